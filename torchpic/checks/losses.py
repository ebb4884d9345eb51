"""Judging whether the subjects who were dropped bias what the others show."""

import math

import numpy as np

from torchpic.inputs.vectors import Array
from torchpic.messages import Note, counted, option

_SEVERAL = 5
_LARGE_SHARE = 0.2
# Events and censorings are lost unevenly if the shares lost differ by this much, and by more
# standard errors than chance gives once in a thousand times.
_UNEVEN_SHARES = 0.1
_UNEVEN_Z = 3.3
# If only the earlier patients had an assay, more of the censored are lost, but without bias. So
# unless the two shares differ by this much, the lost must also have another hazard than the kept.
_FAR_APART = 0.8
_HAZARD_RATIO = 1.5
_HAZARD_Z = 2.6


def find_biased_loss(event: Array, time: Array, is_kept: Array) -> Note | None:
    """Return a note if whether a subject is lost depends on the outcome.

    Args:
        event: 1, 0, or NaN for a gap. A subject with a gap is lost.
        time: Each subject's, or NaN.
        is_kept: The subjects who are lost for no other reason.
    """
    is_lost = ~is_kept | np.isnan(event + time)
    if not is_lost.any():
        return None
    if blank := _blank_for_a_side(event, time):
        return blank
    sides = {"censored": event == 0, "uncensored": event == 1}
    for (side, rows), others in zip(sides.items(), reversed(sides.values()), strict=True):
        if not (gap := _excess_share(is_lost[rows], is_lost[others])):
            continue
        size, lost, timeless = rows.sum(), int(is_lost[rows].sum()), int(np.isnan(time[rows]).sum())
        if 2 * timeless > lost:
            text = (
                f"{timeless:,} of {size:,} {side} subjects have no time, and dropping them biases "
                "the result. The time must be that of the event or, failing that, of the last "
                f"follow-up; if those are two columns, list both in {option('data.time')}."
            )
            return Note("lopsided_loss", text, lost=timeless, side=side)
        if gap > _FAR_APART or _hazards_differ(event, time, is_lost):
            text = (
                f"{lost:,} of {size:,} {side} subjects are lost, but {is_lost[others].sum():,} of "
                f"the other {others.sum():,}, which biases the result."
            )
            return Note("lopsided_loss", text, lost=lost, side=side)
    return None


def find_large_loss(event: Array, time: Array, is_kept: Array) -> Note | None:
    """Return a note if many subjects are lost. The arguments are as for ``find_biased_loss``."""
    lost = int((~is_kept | np.isnan(event + time)).sum())
    if lost < max(_SEVERAL, _LARGE_SHARE * len(is_kept)):
        return None
    text = (
        f"Dropped {lost:,} of {len(is_kept):,} subjects, so the rest may not stand for the "
        "cohort. The notes say why."
    )
    return Note("large_loss", text, lost=lost)


def _blank_for_a_side(event: Array, time: Array) -> Note | None:
    """Spot a status that is written only for the events, or only for the censored."""
    censored, events = int((event == 0).sum()), int((event == 1).sum())
    blank, timed = int(np.isnan(event).sum()), int((np.isnan(event) & ~np.isnan(time)).sum())
    # A few stray codes for the other side must not hide that it is mostly left blank.
    is_many = timed > max(1, _SEVERAL * min(censored, events))
    if events > censored and (is_many or (not censored and blank >= _SEVERAL)):
        meaning = "censored"
    elif events < min(censored, _SEVERAL) and is_many:
        meaning = "event"
    else:
        return None
    remedy = f"If an empty cell means {meaning}, set {option('data.blank_event', meaning)}."
    if not timed:
        remedy = "If they are censored, give each that status and the time of the last follow-up."
    text = (
        f"Dropping the {counted(blank, 'subject')} with no event status leaves "
        f"{counted(events, 'event')} beside {censored:,} censored. {remedy}"
    )
    return Note("blank_events_dropped", text, lost=blank, meaning=meaning)


def _excess_share(is_lost: Array, others_lost: Array) -> float:
    """Return by how much the first group lost the larger share, or 0 if it is not clear."""
    fewest = 2 if is_lost.all() else _SEVERAL
    if is_lost.sum() < fewest or not len(others_lost):
        return 0.0
    share, gap = np.r_[is_lost, others_lost].mean(), is_lost.mean() - others_lost.mean()
    error = math.sqrt(share * (1 - share) * (1 / len(is_lost) + 1 / len(others_lost)))
    is_whole = is_lost.all() and others_lost.mean() < 0.5
    return float(gap) if is_whole or gap > max(_UNEVEN_SHARES, _UNEVEN_Z * error) else 0.0


def _hazards_differ(event: Array, time: Array, is_lost: Array) -> bool:
    """Compare the lost with the kept by the log-rank test, among those who have an outcome."""
    is_known = ~np.isnan(event + time)
    event, time, is_lost = event[is_known], time[is_known], is_lost[is_known]
    at_risk, lost_at_risk = (
        len(times) - np.searchsorted(np.sort(times), time[event == 1])
        for times in (time, time[is_lost])
    )
    shares = lost_at_risk / at_risk
    excess, variance = event[is_lost].sum() - shares.sum(), (shares * (1 - shares)).sum()
    # Peto's estimate of the log hazard ratio is excess / variance.
    least = max(math.log(_HAZARD_RATIO) * variance, _HAZARD_Z * math.sqrt(variance))
    return bool(abs(excess) > least)
