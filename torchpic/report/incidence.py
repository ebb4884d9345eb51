"""The plot of cumulative incidence by risk group."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchpic.findings import Sample
from torchpic.inputs.causes import Cause
from torchpic.inputs.clusters import are_at_risk_together
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, counted, listed
from torchpic.metrics.follow_up import check_same_unit, curve_ends
from torchpic.metrics.incidence import incidence_of
from torchpic.report import style
from torchpic.report.curves import RiskGroup, numbers_at_risk, split_into_groups
from torchpic.results.competing import CompetingRisks
from torchpic.results.incidence import cumulative_incidence
from torchpic.results.new_data import regrouped
from torchpic.results.paths import Paths

# A group's mean prediction is that of so many subjects at most, spread evenly over its risks.
_MOST_AVERAGED = 300
_TIMES_DRAWN = 200


def plot_incidence(
    model: CompetingRisks,
    x: ArrayLike,
    cause: ArrayLike,
    time: ArrayLike,
    *,
    of: Cause | None = None,
    ax: Axes | None = None,
    n_groups: int = 3,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    at_risk: bool = False,
) -> Axes:
    """Draw the incidence ``of`` one cause, by default the first, in each of its risk groups.

    Steps are Aalen and Johansen's estimates, with pointwise 95% bands. Dashes are the model's mean
    predictions, which are left out with ``entry``, or without the fit's ``strata``. The other
    arguments are those of ``fit_competing`` and ``plot_risk_groups``.
    """
    of = next(iter(model.results)) if of is None else of
    if of not in model.results:
        text = f"of is {of!r}, but the causes are {listed([*model.results])}."
        raise InputError("unknown_cause", text, cause=of)
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    sample = sample_of_causes(model, x, cause, time, **design)
    return draw_incidence(model, [sample] * len(model.fits), of, ax, n_groups, at_risk)


def sample_of_causes(
    model: CompetingRisks, x: ArrayLike, cause: ArrayLike, time: ArrayLike, **design: Any
) -> Sample:
    """Check some subjects against a model of competing causes."""
    endings, outcomes = model.check_endings(x, cause, time, **design)
    for name, result in model.results.items():
        check_same_unit(result, result.predict(x).cpu().numpy(), endings.of(name, outcomes))
    return Sample(x, regrouped(model.fits[0], x, outcomes), endings)


def draw_incidence(
    model: CompetingRisks,
    samples: Sequence[Sample],
    cause: Cause,
    ax: Axes | None,
    n_groups: int = 3,
    at_risk: bool = True,
) -> Axes:
    """``plot_incidence`` for checked subjects, given with the features that each cause takes."""
    title = f"Incidence of {style.shortened([cause_name(cause)])[0]}, by its risk group"
    ax = style.prepared(ax, title, style.TALL if at_risk else style.SIZE)
    sample = samples[[*model.results].index(cause)]
    assert sample.endings is not None
    outcomes = replace(sample.outcomes, event=sample.endings.any_event)
    labels = model.results[cause].risk_groups(sample.x, n_groups)
    groups, entries, dashes = split_into_groups(labels, outcomes, n_groups), [], []
    for group in groups:
        endings = sample.endings.take(group.rows)
        curve = incidence_of(cause, endings, group.outcomes)
        parts = curve.times, curve.incidence, curve.lower, curve.upper
        steps = np.stack([np.append(0, part.numpy()) for part in parts])
        line = style.banded(ax, steps[0], steps[1:], group.colour, steps=True)
        events = counted(int(endings.of(cause, group.outcomes).event.sum()), "event")
        entries.append((line, f"{group.name}: {events}"))
        if (predicted := _mean_prediction(model, samples, cause, group)) is not None:
            dashes += ax.plot(*predicted, "--", color=group.colour, linewidth=1)
    if dashes:
        entries.append((Line2D([], [], color=style.INK, linestyle="--", lw=1), "predicted"))
    style.legend(ax, entries, loc="upper left", ncols=2)
    top = min(ax.get_ylim()[1], 1.0)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    ax.spines["left"].set_bounds(0, top)
    limits = {"xlim": (0, None), "ylim": (0, top * style.headroom(ax, len(entries) / 2 + 0.5))}
    ax.set(**limits)
    naming = replace(style.naming(model), endpoint=cause_name(cause))
    style.label_axes(ax, naming.time_axis, naming.with_endpoint("Cumulative incidence"))
    if at_risk:
        numbers_at_risk(ax, groups, are_at_risk_together(outcomes))
    return ax


def cause_name(cause: Cause) -> str:
    """Name a cause in a sentence."""
    return cause if isinstance(cause, str) else f"cause {cause}"


def _mean_prediction(
    model: CompetingRisks, samples: Sequence[Sample], cause: Cause, group: RiskGroup
) -> tuple[Array, Array] | None:
    baselines = [result.require_fitted() for result in model.fits]
    outcomes, known = group.outcomes, baselines[0].strata
    strata = None if known is None else outcomes.stratum_names
    if outcomes.entry is not None or (known and (strata is None or set(strata) - set(known))):
        return None
    each = [result.predict(sample.x) for result, sample in zip(model.fits, samples, strict=True)]
    log_hz, place = torch.stack(each).cpu()[:, group.rows], [*model.results].index(cause)
    spread = style.thinned(len(group.rows), _MOST_AVERAGED)
    some = log_hz[place].numpy().argsort(kind="stable")[spread]
    end = max(curve_ends(baseline, outcomes).min() for baseline in baselines)
    times = np.linspace(0, min(outcomes.time.max(), end), _TIMES_DRAWN)
    strata = None if strata is None else strata[some]
    found = cumulative_incidence(baselines, log_hz[:, some], times, strata, Paths.check(len(some)))
    return times, np.average(found[place].numpy(), axis=0, weights=outcomes.case_weights[some])
