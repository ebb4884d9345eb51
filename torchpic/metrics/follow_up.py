"""New subjects' times beside a model's: their unit, and how far they can be assessed."""

import numpy as np

from torchpic.checks.policy import is_vouched
from torchpic.checks.time_unit import check_time_unit
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import Roster, seem_among
from torchpic.inputs.vectors import Array
from torchpic.messages import Note, counted
from torchpic.results.baseline import Baseline
from torchpic.results.prediction import RiskModel

SEEN = Note(
    "assessed_on_fitted",
    "These subjects share their event times with the training data, so they seem to include "
    "those that were fitted. This is no validation: its figures are optimistic.",
)
_GRID_QUANTILES = np.linspace(0.1, 0.9, 17)


def default_grid(outcomes: Outcomes, notes: list[Note], end: float = np.inf) -> Array:
    """Return up to 17 event times, from their 10th percentile to their 90th.

    If those pass the ``end`` of the training follow-up, only earlier events count. A note is added.
    """
    times = outcomes.time[outcomes.event].astype(np.float64)
    if (_percentiles(times, outcomes) > end).any():
        text = f"Scores of the curves stop at {end:g}, where the training follow-up ends."
        notes.append(Note("cut_at_follow_up", text, end=end))
        times = times[times <= end]
    return _percentiles(times, outcomes)


def _percentiles(times: Array, outcomes: Outcomes) -> Array:
    if len(times):
        times = np.unique(np.quantile(times, _GRID_QUANTILES, method="inverted_cdf"))
    return times.compress(times < outcomes.time.max())


def curve_ends(baseline: Baseline, outcomes: Outcomes) -> Array:
    """Return how long each row's stratum was followed in training; the longest if it is new."""
    ends = dict(zip(baseline.strata or [""], baseline.follow_up, strict=True))
    each = np.array([ends.get(name, max(ends.values())) for name in outcomes.strata_labels or [""]])
    return each[np.zeros(len(outcomes), int) if outcomes.strata is None else outcomes.strata]


def shared_end(ends: Array) -> float:
    """Return the last time at which nine rows in ten still have a curve.

    The least of the ends would let one short stratum limit the assessment of all the others.
    """
    return float(np.quantile(ends, 0.1, method="inverted_cdf"))


def covered(ends: Array, grid: Array, notes: list[Note]) -> Array:
    """Mark the rows whose curves reach every time of a grid, and add a note on the others."""
    if count := int((ends < grid.max()).sum()):
        text = (
            f"Scores over time leave out {counted(count, 'row')}, in strata whose training "
            f"follow-up ends before {grid.max():g}."
        )
        notes.append(Note("short_strata_left_out", text, rows=count))
    return np.asarray(ends >= grid.max())


def check_same_unit(model: RiskModel, log_hz: Array, outcomes: Outcomes) -> None:
    """Refuse times that are in another unit than the model's."""
    record, linear = model.parts()
    baseline, names = linear.baseline, None
    if is_vouched("time", record.options.get("vouch")) or (baseline.in_days and outcomes.in_days):
        return
    if len(known := baseline.strata or ()) > 1:
        if (names := outcomes.stratum_names) is None:
            return
        rows = np.isin(names, known)
        outcomes, log_hz, names = outcomes.take(rows), log_hz[rows], names[rows]
    if not len(outcomes):
        return
    strata = [(rows.numpy(), at) for rows, at in baseline.by_stratum(names, len(outcomes))]

    def hazard_by(times: Array) -> Array:
        hazard = np.empty(len(times))
        for rows, position in strata:
            steps, logs = (part.numpy() for part in baseline.steps_of(position))
            # Straight between the steps, since a short follow-up may end before the first.
            hazard[rows] = np.interp(
                times[rows], np.r_[0, steps], np.r_[0, np.exp(logs.clip(max=300))]
            )
        return hazard

    end = max(baseline.follow_up[at] for _, at in strata)
    check_time_unit(outcomes, np.exp(log_hz.clip(max=300)), hazard_by, end, record.events)


def rounded(times: Array) -> Array:
    """Drop the last digits of times, which change when a table is saved as text and read again."""
    mantissa, exponent = np.frexp(times.astype(np.float64))
    return np.asarray(np.ldexp(mantissa.round(11), exponent))


def seem_fitted(model: RiskModel, outcomes: Outcomes) -> bool:
    """Whether subjects seem to include the training ones, by the event times that a model keeps."""
    record, linear = model.parts()
    times = outcomes.time[outcomes.event & (outcomes.case_weights > 0)]
    old, new = np.unique(rounded(linear.baseline.times.numpy())), np.unique(rounded(times))
    shared, fewer = len(np.intersect1d(old, new)), min(len(old), len(new))
    is_same = len(times) == record.events and shared == len(old) == len(new)
    # Coarse times, such as whole months, agree between any two cohorts.
    is_fine = len(old) > 0.7 * record.events and len(new) > 0.7 * len(times) and fewer >= 10
    if is_same or (is_fine and shared > 0.9 * fewer):
        return True
    # Behind a backbone, the baseline lacks the subjects that only trained that backbone.
    saved = record.backbone["trained_on"] if record.backbone and len(times) else ()
    rosters = (Roster.unpack(packed.cpu().numpy().astype("<i8").tobytes()) for packed in saved)
    return any(seem_among(outcomes, roster.outcomes) for roster in rosters)
