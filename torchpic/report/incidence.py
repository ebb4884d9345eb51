"""The plot of cumulative incidence by risk group."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchpic.inference.training import regrouped
from torchpic.inputs.causes import Cause, Endings, check_endings, trained_causes
from torchpic.inputs.clusters import are_at_risk_together
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, counted, listed
from torchpic.metrics.follow_up import check_same_unit, curve_ends
from torchpic.metrics.incidence import Incidence, incidence_of
from torchpic.report import style
from torchpic.report.curves import group_name, numbers_at_risk
from torchpic.results.competing import CompetingRisks
from torchpic.results.incidence import cumulative_incidence
from torchpic.results.paths import Paths

# A group's mean prediction is that of so many subjects at most, spread evenly over its risks.
_MOST_AVERAGED = 300
_TIMES_DRAWN = 200


class Followed(NamedTuple):
    """Features as each cause's result takes them, and how the rows ended."""

    x: Mapping[Cause, ArrayLike]
    endings: Endings
    outcomes: Outcomes

    @classmethod
    def check(
        cls, model: CompetingRisks, x: ArrayLike, cause: ArrayLike, time: ArrayLike, **design: Any
    ) -> "Followed":
        """Read the causes by the codes of the fit, or by their names."""
        risks = {name: result.predict(x).cpu().numpy() for name, result in model.results.items()}
        first = next(iter(model.results))
        codes = {str(name): name for name in model.results} | trained_causes(model.codes)
        try:
            endings, outcomes = check_endings(cause, time, codes, x, len(risks[first]), **design)
        except InputError as error:
            if error.code == "unlisted_cause":
                error.args = (
                    f"cause holds {listed(error.fields['codes'])}, which the fit did not have. "
                    f"Recode it as one of {listed([*model.results])}, or as 0 for a censoring.",
                )
            raise
        for name, result in model.results.items():
            check_same_unit(result, risks[name], endings.of(name, outcomes))
        outcomes = regrouped(model.results[first], x, outcomes)
        return cls(dict.fromkeys(model.results, x), endings, outcomes)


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
    followed = Followed.check(model, x, cause, time, **design)
    return draw_incidence(model, followed, of, n_groups, ax, at_risk)


def draw_incidence(
    model: CompetingRisks,
    followed: Followed,
    cause: Cause,
    n_groups: int,
    ax: Axes | None,
    at_risk: bool = True,
) -> Axes:
    """``plot_incidence`` for checked subjects."""
    title = f"Incidence of {style.shortened([cause_name(cause)])[0]}, by its risk group"
    ax = style.prepared(ax, title, style.TALL if at_risk else style.SIZE)
    outcomes, colours = followed.outcomes, style.ordered_colours(n_groups)
    groups = model.results[cause].risk_groups(followed.x[cause], n_groups).cpu().numpy()
    groups = np.where(outcomes.case_weights > 0, groups, -1)
    present = np.unique(groups[groups >= 0])
    entries, listing, dashes = [], [], []
    for group in present:
        rows = np.flatnonzero(groups == group)
        members, endings = outcomes.take(rows), followed.endings.take(rows)
        name = "everyone" if len(present) == 1 and group == 0 else group_name(group, n_groups)
        events = counted(int(endings.of(cause, members).event.sum()), "event")
        line = _draw_observed(ax, incidence_of(cause, endings, members), colours[group])
        entries.append((line, f"{name}: {events}"))
        listing.append((name, colours[group], members))
        if (predicted := _mean_prediction(model, followed, cause, rows)) is not None:
            dashes += ax.plot(*predicted, "--", color=colours[group], linewidth=1)
    if dashes:
        entries.append((Line2D([], [], color=style.INK, linestyle="--", lw=1), "predicted"))
    style.legend(ax, entries, loc="upper left", ncols=2)
    top = min(ax.get_ylim()[1], 1.0)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    ax.spines["left"].set_bounds(0, top)
    limits = {"xlim": (0, None), "ylim": (0, top * style.headroom(ax, len(entries) / 2 + 0.5))}
    ax.set(xlabel="Time", ylabel="Cumulative incidence", **limits)
    if at_risk:
        numbers_at_risk(ax, listing, are_at_risk_together(outcomes))
    return ax


def cause_name(cause: Cause) -> str:
    """Name a cause in a sentence."""
    return cause if isinstance(cause, str) else f"cause {cause}"


def _draw_observed(ax: Axes, curve: Incidence, colour: Any) -> Line2D:
    at = style.thinned(len(curve.times) + 1)
    times, heights, lower, upper = (
        np.append(0, part.numpy())[at]
        for part in (curve.times, curve.incidence, curve.lower, curve.upper)
    )
    ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.14, lw=0)
    return ax.step(times, heights, where="post", color=colour)[0]


def _mean_prediction(
    model: CompetingRisks, followed: Followed, cause: Cause, rows: Array
) -> tuple[Array, Array] | None:
    baselines = [one._fitted_baseline() for one in model.results.values()]
    outcomes, known = followed.outcomes.take(rows), baselines[0].strata
    strata = None if known is None else outcomes.stratum_names
    if outcomes.entry is not None or (known and (strata is None or set(strata) - set(known))):
        return None
    each = [result.predict(followed.x[one]) for one, result in model.results.items()]
    log_hz, place = torch.stack(each).cpu()[:, rows], [*model.results].index(cause)
    spread = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_AVERAGED)).round().astype(np.intp)
    some = log_hz[place].numpy().argsort(kind="stable")[spread]
    end = max(curve_ends(baseline, outcomes).min() for baseline in baselines)
    times = np.linspace(0, min(outcomes.time.max(), end), _TIMES_DRAWN)
    strata = None if strata is None else strata[some]
    found = cumulative_incidence(baselines, log_hz[:, some], times, strata, Paths.check(len(some)))
    return times, np.average(found[place].numpy(), axis=0, weights=outcomes.case_weights[some])
