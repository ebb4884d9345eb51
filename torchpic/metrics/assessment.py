"""Every metric that holds for a design, on held-out subjects."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import Note, listed, option
from torchpic.metrics import pairs
from torchpic.metrics.checks import check_follow_up, check_grid
from torchpic.metrics.curves import curve_of
from torchpic.metrics.follow_up import (
    SEEN,
    check_same_unit,
    covered,
    curve_ends,
    default_grid,
    seem_fitted,
    shared_end,
)
from torchpic.metrics.scores import NO_PAIRS, auc_of, average_over, brier_score_of, uno_c_of
from torchpic.results.baseline import Baseline
from torchpic.results.follow_up import past_follow_up
from torchpic.results.new_data import regrouped
from torchpic.results.predictor import Submodel
from torchpic.results.result import PICResult
from torchpic.results.text import Summarised, text_table, wrapped

if TYPE_CHECKING:
    import pandas as pd

_LABELS = {
    "harrell_c": "Harrell's C",
    "harrell_c_se": "Standard error of Harrell's C",
    "uno_c": "Uno's C",
    "mean_auc": "Time-dependent AUC, averaged",
    "integrated_brier_score": "Integrated Brier score",
    "reference_brier_score": "The same for one Kaplan-Meier curve",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Assessment(Summarised):
    """Metrics on held-out subjects. One that does not hold is ``None``, and ``notes`` says why.

    Attributes:
        n: The number of subjects.
        events: The number of events.
        harrell_c: Harrell's C, within strata, and honouring weights and late entry.
        harrell_c_se: Its standard error, by the infinitesimal jackknife.
        uno_c: Uno's C, over the events up to the last of ``times``.
        times: Where ``auc`` and ``brier_score`` were taken.
        auc: The time-dependent AUC at each.
        brier_score: The Brier score at each.
        mean_auc: ``auc`` averaged over time, from the first of ``times`` to the last. Without
            strata, it and ``uno_c`` go on where the default times stop at the training follow-up.
        integrated_brier_score: ``brier_score`` averaged over ``times``. Lower is better.
        reference_brier_score: The same for these subjects' own Kaplan–Meier curve.
        notes: What was left out, and why.
        includes_fitted: Whether some of the subjects seem to be those that were fitted.
    """

    n: int
    events: int
    harrell_c: float | None = None
    harrell_c_se: float | None = None
    uno_c: float | None = None
    times: Tensor | None = None
    auc: Tensor | None = None
    brier_score: Tensor | None = None
    mean_auc: float | None = None
    integrated_brier_score: float | None = None
    reference_brier_score: float | None = None
    notes: tuple[str, ...] = ()
    includes_fitted: bool = False

    def to_dict(self) -> dict[str, float]:
        """Return the single-number metrics that hold, by attribute name."""
        return {name: value for name in _LABELS if (value := getattr(self, name)) is not None}

    def to_frame(self) -> "pd.DataFrame":
        """Return the same as a table, with the columns ``metric`` and ``value``."""
        import pandas as pd

        return pd.DataFrame(list(self.to_dict().items()), columns=["metric", "value"])

    def summary(self) -> str:
        """Describe the metrics in plain text."""
        whom = "Not held out" if self.includes_fitted else "Held out"
        parts = [f"{whom}: {self.n:,} subjects, {self.events:,} events"]
        if rows := labelled_rows(self):
            parts.append(text_table(["metric", "value"], rows))
        return "\n".join([*parts, *(wrapped(f"Note: {note}") for note in self.notes)])

    def __repr__(self) -> str:
        shown = "".join(f", {name}={value:.3f}" for name, value in self.to_dict().items())
        return f"Assessment(n={self.n}, events={self.events}{shown})"


def labelled_rows(assessment: Assessment) -> list[list[str]]:
    """Return each metric's name and value in words."""
    return [[_LABELS[name], f"{value:.3f}"] for name, value in assessment.to_dict().items()]


def assess(
    result: PICResult | Submodel,
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    times: ArrayLike = None,
) -> Assessment:
    """Assess a model on subjects that it has not seen.

    Args:
        result: A fit, its ``predictor``, or a refit's ``model``.
        x: The subjects' features, as ``result.predict`` takes them.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up.
        strata: Needed if the model has strata. Harrell's C then compares within strata, the AUC
            and the Brier score use each stratum's own curve, and Uno's C is left out.
        weight: Case weights. Only Harrell's C is given then.
        entry: Late entry. Only Harrell's C is given then.
        subject: An id for each row. A subject's rows count as one in the standard error.
        times: Where to take the AUC and the Brier score. By default, up to 17 of these subjects'
            event times, from their 10th percentile to their 90th. None may lie past the training
            follow-up; under a tenth of the rows, in strata that ended sooner, are left out.
    """
    scores = result.predict(x)
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    outcomes = check_follow_up(event, time, beside=x, length=len(scores), **design)
    outcomes = regrouped(result.parts()[0], x, outcomes)
    found = assess_scores(result, scores, outcomes, times)
    return replace(found, notes=(*outcomes.notes, *found.notes))


def assess_scores(
    result: PICResult | Submodel, log_hz: Tensor, outcomes: Outcomes, times: ArrayLike = None
) -> Assessment:
    """``assess`` for the model's log-hazards and checked outcomes."""
    record, linear = result.parts()
    scores, baseline = log_hz.cpu().numpy(), linear.baseline
    if outcomes.strata_labels is None or baseline.strata is None:
        # This refuses strata that only the model has, or only the subjects.
        baseline.by_stratum(outcomes.strata_labels, len(outcomes))
    notes, figures = list[Note](), dict[str, Any]()
    for name in record.design:
        if name not in outcomes.columns():
            text = f"The fit had {option(f'data.{name}')}, but these subjects were given none."
            notes.append(Note("design_missing", text, missing=[name]))
    obstacle = unweighable(outcomes)
    if unseen := [s for s in outcomes.strata_labels or () if s not in (baseline.strata or ())]:
        obstacle = obstacle or f"the model has no baseline hazard for the strata {listed(unseen)}"
    index, error = pairs.concordance_and_error(scores, outcomes)
    if np.isnan(index):
        notes.append(NO_PAIRS)
    else:
        figures = {"harrell_c": index, "harrell_c_se": error}
        if obstacle:
            text = f"Uno's C, the AUC and the Brier score are left out: {obstacle}."
            notes.append(Note("metrics_left_out", text))
        else:
            check_same_unit(result, scores, outcomes)
            figures |= _over_time(baseline, scores, outcomes, times, notes)
    if is_seen := seem_fitted(result, outcomes):
        notes.append(SEEN)
    events = int(outcomes.event[outcomes.case_weights > 0].sum())
    return Assessment(
        n=outcomes.n_subjects, events=events, notes=(*notes,), includes_fitted=is_seen, **figures
    )


def unweighable(outcomes: Outcomes) -> str:
    """Say why the metrics that weight for censoring do not hold for a design, if they do not."""
    if outcomes.weight is not None and np.ptp(outcomes.weight) > 0:
        return "their weights for censoring do not allow for case weights"
    if outcomes.has_late_entry:
        return "their weights for censoring do not allow for late entry"
    return ""


def _over_time(
    baseline: Baseline, scores: Array, outcomes: Outcomes, times: ArrayLike, notes: list[Note]
) -> dict[str, Any]:
    """Return the metrics that weight for censoring, and add to ``notes`` what they leave out."""
    event_times = outcomes.time[outcomes.event].astype(np.float64)
    end = shared_end(ends := curve_ends(baseline, outcomes))
    if times is None:
        asked = default_grid(outcomes, notes, end)
        asked = asked if len(asked) else event_times[event_times <= end][:1]
    else:
        asked = np.unique(check_grid(times))
    grid = asked[(asked >= event_times.min()) & (asked < outcomes.time.max())]
    if (latest := (grid if len(grid) else asked).max(initial=0)) > end:
        raise past_follow_up("times", latest, end, is_old=baseline.ends is None)
    if len(grid) < len(asked):
        outside = listed([f"{moment:g}" for moment in np.setdiff1d(asked, grid)])
        text = f"The times {outside} are left out: no event yet, or nobody left."
        notes.append(Note("times_left_out", text))

    figures: dict[str, Any] = {}
    # Ranks need no baseline, so the training follow-up does not limit them.
    whole = default_grid(outcomes, []) if times is None else grid
    if has_strata := len(outcomes.strata_labels or ()) > 1:
        text = "Harrell's C compares within strata, and Uno's C is left out."
        notes.append(Note("within_strata", text))
    elif len(whole := whole if len(whole) else grid):
        figures["uno_c"] = uno_c_of(scores, outcomes, np.nextafter(whole[-1], np.inf))
        figures["mean_auc"] = average_over(whole, auc_of(scores, outcomes, whole))
        if not np.array_equal(whole, grid):
            text = f"Uno's C and the mean AUC need no baseline, so they run to {whole[-1]:.5g}."
            notes.append(Note("time_span", text))
    if not len(grid):
        return figures

    rows = covered(ends, grid, notes)
    scores, outcomes = scores[rows], outcomes.take(rows)
    hazard = baseline.cumulative_hazard(torch.from_numpy(scores), grid, outcomes.stratum_names)
    # Strata have different baselines, so rank by hazard. Clipping keeps its log finite.
    ranked = hazard.clamp(1e-300, 1e300).log().numpy() if has_strata else scores
    auc = auc_of(ranked, outcomes, grid)
    brier = brier_score_of(np.exp(-hazard.numpy()), outcomes, grid)
    pooled = curve_of(outcomes).at(grid).expand(len(outcomes), -1).numpy()
    span = f"run from {grid[0]:.5g} to" if len(grid) > 1 else "are of the one time"
    notes.append(Note("time_span", f"Averages over time {span} {grid[-1]:.5g}."))
    return {
        "times": torch.from_numpy(grid),
        "auc": auc,
        "brier_score": brier,
        "mean_auc": average_over(grid, auc),
        "integrated_brier_score": average_over(grid, brier),
        "reference_brier_score": average_over(grid, brier_score_of(pooled, outcomes, grid)),
    } | figures
