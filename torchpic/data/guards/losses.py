"""Warning where the subjects who were dropped could bias the fit."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from torchpic.data.cells import Floats, Mask
from torchpic.data.notes import Notes
from torchpic.messages import Note, counted, listed, option

_SEVERAL = 5
_LARGE_SHARE = 0.2
# Events and censorings are lost unevenly if the shares lost differ by this much, and by more
# standard errors than chance gives once in a thousand times.
_UNEVEN_SHARES = 0.1
_UNEVEN_Z = 3.3


def warn_of_losses(
    outcomes: Mapping[str, tuple[Floats, Floats]], is_counted: Mask, is_kept: Mask, notes: Notes
) -> None:
    """Warn of each outcome's gravest loss, in one line for all outcomes that share its kind.

    Args:
        outcomes: Each outcome's events and times, with NaN for gaps.
        is_counted: The rows that stand for a subject whom the user did not choose to leave out.
        is_kept: The rows in use, for some outcome.
    """
    found: dict[str, dict[str, Note]] = {}
    for name, (event, time) in outcomes.items():
        if note := next(_losses(event[is_counted], time[is_counted], is_kept[is_counted]), None):
            found.setdefault(note.code, {})[name] = note
    for code, by_name in found.items():
        (name, note), *others = by_name.items()
        opening = f"In the outcome {name!r}: " if len(outcomes) > 1 else ""
        more = f" The like goes for {listed(list(by_name)[1:])}." if others else ""
        notes.warn(code, f"{opening}{note}{more}", **note.fields, outcomes=list(by_name))


def _losses(event: Floats, time: Floats, is_kept: Mask) -> Iterator[Note]:
    sides = {"censored": event == 0, "uncensored": event == 1}
    is_lost = ~is_kept | np.isnan(event + time)
    blank = int((np.isnan(event) & ~np.isnan(time)).sum())
    rare, common = sorted(sides, key=lambda side: sides[side].sum())
    # One stray 0 does not show that the blanks are anything but the censored.
    if sides[common].any() and blank > _SEVERAL * sides[rare].sum():
        meaning = "censored" if rare == "censored" else "event"
        message = (
            f"Dropped {counted(blank, 'subject')} with a time but no event status, which leaves "
            f"{sides[rare].sum():,} {rare} beside {sides[common].sum():,} {common}. If an empty "
            f"cell means {meaning}, set {option('data.blank_event', meaning)}."
        )
        yield Note("blank_events_dropped", message, lost=blank)
    for (side, rows), others in zip(sides.items(), reversed(sides.values()), strict=True):
        size, timeless, lost = int(rows.sum()), int(np.isnan(time[rows]).sum()), is_lost[rows].sum()
        is_uneven = _is_uneven(is_lost[rows], is_lost[others])
        if timeless >= _SEVERAL and (2 * timeless > size or (is_uneven and 2 * timeless > lost)):
            message = (
                f"{timeless:,} of {size:,} {side} subjects have no time, and dropping them biases "
                "the fit. The time must be that of the event or, failing that, of the last "
                f"follow-up; if those are two columns, list both in {option('data.time')}."
            )
            yield Note("lopsided_loss", message, lost=timeless, side=side)
        if is_uneven:
            message = (
                f"Dropped {lost:,} of {size:,} {side} subjects, but {is_lost[others].sum():,} of "
                f"the other {others.sum():,}, which biases the fit. The notes say why."
            )
            yield Note("lopsided_loss", message, lost=int(lost), side=side)
    if is_lost.sum() >= max(_SEVERAL, _LARGE_SHARE * len(is_lost)):
        message = (
            f"Dropped {is_lost.sum():,} of {len(is_lost):,} subjects, so the rest may not stand "
            "for the cohort. The notes say why."
        )
        yield Note("large_loss", message, lost=int(is_lost.sum()))


def _is_uneven(is_lost: Mask, others_lost: Mask) -> bool:
    """Say whether the first group lost clearly the larger share."""
    if is_lost.sum() < _SEVERAL or not len(others_lost):
        return False
    share, gap = np.r_[is_lost, others_lost].mean(), is_lost.mean() - others_lost.mean()
    error = math.sqrt(share * (1 - share) * (1 / len(is_lost) + 1 / len(others_lost)))
    return bool(gap > max(_UNEVEN_SHARES, _UNEVEN_Z * error))
