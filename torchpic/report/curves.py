"""Plots over time: the model's curves, and those that subjects really followed."""

from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchpic.core import bases
from torchpic.data.naming import Naming
from torchpic.findings import Sample
from torchpic.inputs.clusters import are_at_risk_together, are_episodes
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.metrics.checks import check_follow_up
from torchpic.metrics.curves import KaplanMeier, curve_of
from torchpic.options.checks import check_choice
from torchpic.report import style
from torchpic.results.baseline import Baseline
from torchpic.results.new_data import model_columns
from torchpic.results.result import PICResult

_MOST_STRATA = 60
_MOST_MARKS = 150
_BY_RISK = "Kaplan–Meier by risk group"
_SEPARATED = "The fit is separated, so its curves mean nothing."


class RiskGroup(NamedTuple):
    """The rows of one risk group, with their outcomes, and how the plots show them."""

    name: str
    colour: Any
    rows: Array
    outcomes: Outcomes


def plot_baseline(result: PICResult, *, ax: Axes | None = None, kind: str = "survival") -> Axes:
    """Draw the ``"survival"`` or cumulative ``"hazard"`` at the features' means, by stratum."""
    baseline = style.check_fitted(result)
    is_hazard = check_choice("kind", kind, ("survival", "hazard")) == "hazard"
    strata = _strata_by_size(baseline)
    some = f" ({_MOST_STRATA} of {len(strata):,} strata)" * (len(strata) > _MOST_STRATA)
    ax = style.prepared(ax, f"Baseline {'cumulative hazard' if is_hazard else 'survival'}{some}")
    if not result.predicts_soundly:
        return style.say(ax, _SEPARATED)
    few, lines = len(strata) <= len(style.COLOURS), []
    for rank, stratum in enumerate(strata[:_MOST_STRATA]):
        times, hazard = _baseline_curve(baseline, stratum)
        look = {"color": style.COLOURS[rank]} if few else {"color": style.BLUE, "alpha": 0.35}
        lines.append(_steps(ax, times, hazard if is_hazard else np.exp(-hazard), **look))
    if few and len(strata) > 1:
        labels = style.shortened([str(stratum) for stratum in strata])
        style.legend(ax, list(zip(lines, labels, strict=True)), title="Stratum")
    label, top = ("Cumulative hazard", None) if is_hazard else ("Survival", 1.02)
    _time_axes(ax, style.naming(result), label, top)
    return ax


def plot_feature_survival(
    result: PICResult,
    x: ArrayLike,
    feature: str | int | None = None,
    *,
    ax: Axes | None = None,
    stratum: object = None,
) -> Axes:
    """Draw predicted survival across one feature's quartiles, with the others at their means.

    The curves are for the middle of each quarter of the subjects, or for each value of a feature
    that has at most four.

    Args:
        result: A fit, or a refit's ``model``.
        x: Subjects' features, as ``result.predict`` takes them.
        feature: A feature of the model, by name or position; by default the strongest.
        ax: Where to draw.
        stratum: Whose baseline to use; by default the one with the most event times.
    """
    baseline = style.check_fitted(result)
    if feature is None and not result.used:
        return style.say(style.prepared(ax, "Survival by feature"), "No feature was selected.")
    position = strongest(result)[0] if feature is None else _position(result, feature)
    column = model_columns(x, result, [position])[:, 0].numpy()
    naming = style.naming(result)
    ax = style.prepared(ax, style.shortened([naming.term(result.names[position])])[0])
    if not result.predicts_soundly:
        return style.say(ax, _SEPARATED)
    strata = _strata_by_size(baseline)
    # Where there are many, as with matched pairs, a stratum's name may be a subject's id.
    is_nameless = stratum is None and len(strata) > len(style.COLOURS)
    stratum = strata[0] if stratum is None else stratum
    times, _ = _baseline_curve(baseline, stratum)
    values = typical_values(column)
    log_hz = (values - float(result.center[position])) * float(result.risk_coef[position])
    for term in result.bent:
        settings = result.center.repeat(len(values), 1)
        settings[:, position] = settings.new_tensor(values)
        log_hz += term.log_hazard(settings[:, term.features]).numpy()
    each = None if stratum is None else [stratum] * len(values)
    hazards = baseline.cumulative_hazard(torch.from_numpy(log_hz), times, each).numpy()
    lines = [
        _steps(ax, times, np.exp(-hazard), color=colour)
        for hazard, colour in zip(hazards, style.ordered_colours(len(values)), strict=True)
    ]
    style.legend(ax, list(zip(lines, distinct_texts(values), strict=True)), loc="best")
    _time_axes(ax, naming, "Survival", 1.02)
    if len(strata) > 1:
        name = f"stratum {style.shortened([str(stratum)])[0]}"
        where = "the stratum with most events" if is_nameless else name
        ax.set_xlabel(f"{naming.time_axis}, in {where}", **style.AS_TEXT)
    return ax


def plot_risk_groups(
    result: PICResult,
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    ax: Axes | None = None,
    n_groups: int = 3,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    at_risk: bool = False,
) -> Axes:
    """Draw the Kaplan–Meier curve of each of ``result.risk_groups``, pooled over any strata.

    Bands are pointwise 95% intervals, and ticks mark censorings. On the training subjects the
    groups lie further apart than they will on new ones. The curves honour ``weight``, ``entry``
    and ``subject``. ``at_risk`` adds, below the axis, how many subjects of each group are at risk.
    """
    style.check_fitted(result)
    groups = result.risk_groups(x, n_groups)
    outcomes = check_follow_up(
        event, time, beside=x, length=len(groups), weight=weight, entry=entry, subject=subject
    )
    return draw_kaplan_meier(
        ax, _BY_RISK, style.naming(result), groups, outcomes, n_groups, at_risk, not result.used
    )


def draw_sample(result: PICResult, sample: Sample, ax: Axes) -> Axes:
    """``plot_risk_groups`` for checked subjects, as the page has it."""
    groups, naming = result.risk_groups(sample.x, 3), style.naming(result)
    return draw_kaplan_meier(
        ax, _BY_RISK, naming, groups, sample.outcomes, 3, True, not result.used
    )


def split_into_groups(labels: Tensor, outcomes: Outcomes, n_groups: int) -> list[RiskGroup]:
    """Return the groups that have members, from the lowest risk up, without rows of weight 0."""
    group_of = np.where(outcomes.case_weights > 0, labels.cpu().numpy(), -1)
    present, colours = np.unique(group_of[group_of >= 0]), style.ordered_colours(n_groups)
    words = {2: ("low", "high"), 3: ("low", "middle", "high")}.get(n_groups)
    groups = []
    for label in present:
        name = f"{words[label]} risk" if words else f"group {label}"
        name = "everyone" if present.tolist() == [0] else name
        rows = np.flatnonzero(group_of == label)
        groups.append(RiskGroup(name, colours[label], rows, outcomes.take(rows)))
    return groups


def draw_kaplan_meier(
    ax: Axes | None,
    title: str,
    naming: Naming,
    labels: Tensor,
    outcomes: Outcomes,
    n_groups: int,
    at_risk: bool = True,
    is_empty_model: bool = False,
) -> Axes:
    """Draw the curve of each group. ``labels`` gives each row's."""
    ax = style.prepared(ax, title, style.TALL if at_risk else style.SIZE)
    groups = split_into_groups(labels, outcomes, n_groups)
    if is_empty_model:
        groups = [group._replace(name="empty model") for group in groups]
    # The end of an episode is rarely a censoring, so episodes get no ticks.
    has_ticks, is_by_row = not are_episodes(outcomes), are_at_risk_together(outcomes)
    entries = []
    for name, colour, _, members in groups:
        size = f"{len(members):,} rows" if is_by_row else f"{members.n_subjects:,} subjects"
        line = _kaplan_meier_steps(ax, curve_of(members), colour, has_ticks)
        entries.append((line, f"{name}: {size}, {members.event.sum():,} events"))
    style.legend(ax, entries, loc="upper right")
    # The legend gets room of its own, since the curves can fill any corner.
    _time_axes(ax, naming, "Survival", style.headroom(ax, len(entries) * (1.3 if at_risk else 1)))
    if at_risk:
        numbers_at_risk(ax, groups, is_by_row)
    return ax


def numbers_at_risk(ax: Axes, groups: list[RiskGroup], is_by_row: bool) -> None:
    """Count subjects or else rows, unweighted, under each tick of the time axis."""
    end = ax.get_xlim()[1]
    ticks = [t for t in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, end) if 0 <= t <= end]
    ax.set_xticks(ticks)

    def write(text: str, time: float, line: int, shift: int = 0, **look: Any) -> None:
        place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "va": "top", "size": 8.5}
        offset = shift, -34 - 12 * line
        ax.annotate(text, (time, 0), offset, textcoords="offset points", **place, **look)

    write("Rows at risk" if is_by_row else "At risk", 0, 0, -20, ha="right", weight="bold")
    for line, (name, colour, _, members) in enumerate(groups, 1):
        write(name, 0, line, -20, ha="right", color=colour)
        for tick in ticks:
            is_in = members.time >= tick
            if members.entry is not None:
                is_in &= (members.entry < tick) | (members.entry == 0)
            write(f"{is_in.sum():,}", tick, line, ha="center")


def strongest(result: PICResult) -> list[int]:
    """Return the selected features by size of effect; the covariates, if none was selected."""
    sizes = result.coef_std.abs()
    for term in result.bent:
        sizes[term.features] += abs(term.size)
    return sorted(result.selected or result.unpenalized, key=lambda at: -float(sizes[at]))


def free_to_vary(result: PICResult) -> list[int]:
    """Return the selected features that can vary alone, unlike a level; the confirmed first."""
    alone = {term.features[0] for term in result.terms if term.kind in (bases.COLUMN, bases.CURVE)}
    free = [at for at in strongest(result) if at in alone and at in result.selected]
    confirmed = {*result.confirmed}
    return sorted(free, key=lambda at: at not in confirmed)


def _position(result: PICResult, feature: str | int) -> int:
    names = [result.names[position] for position in result.used]
    if feature in names:
        return result.used[names.index(str(feature))]
    if feature in result.used:
        return int(feature)
    raise style.not_in_model("feature", feature, names)


def typical_values(column: Array) -> Array:
    """Return the middle of each quarter of a column, or all its values if it has at most four."""
    distinct, counts = np.unique(column, return_counts=True)
    if len(distinct) <= 4:
        return distinct
    shares = [0.125, 0.375, 0.625, 0.875]
    values = np.unique(np.quantile(column, shares, method="inverted_cdf"))
    if len(values) > 1:
        return values
    # Nearly everyone shares one value, as with a rare count, so the rest show the contrast.
    rest = column[column != distinct[counts.argmax()]]
    return np.union1d(values, np.quantile(rest, [0.25, 0.75], method="inverted_cdf"))


def distinct_texts(values: Array) -> list[str]:
    """Write numbers with the digits that tell them apart."""
    for digits in range(4 if np.abs(values).max() >= 1000 else 3, 18):
        if len({*(texts := [f"{value:.{digits}g}" for value in values])}) == len(values):
            break
    return texts


def _strata_by_size(baseline: Baseline) -> list[str | None]:
    labels, sizes = baseline.strata or (None,), np.diff(baseline.bounds)
    return [labels[at] for at in np.argsort(-sizes, kind="stable")]


def _baseline_curve(baseline: Baseline, stratum: object) -> tuple[Array, Array]:
    times, hazard = (np.append(0, part.numpy()) for part in baseline.curve(stratum))
    return times, hazard


def _steps(ax: Axes, times: Array, heights: Array, **look: Any) -> Line2D:
    drawn = style.thinned(len(times))
    return ax.step(times[drawn], heights[drawn], where="post", **look)[0]


def _kaplan_meier_steps(ax: Axes, curve: KaplanMeier, colour: Any, has_ticks: bool) -> Line2D:
    times = np.append(0, curve.times.numpy())
    survival, lower, upper = (
        np.append(1, part.numpy()) for part in (curve.survival, curve.lower, curve.upper)
    )
    # Survival 0 has no interval, but the band must still reach the last step.
    lower, upper = (np.where(survival > 0, end, np.roll(end, 1)) for end in (lower, upper))
    if has_ticks and len(marks := 1 + np.flatnonzero(curve.censored.numpy())) <= _MOST_MARKS:
        ax.plot(times[marks], survival[marks], "|", color=colour, markersize=5, mew=0.7)
    return style.banded(ax, times, np.stack([survival, lower, upper]), colour, steps=True)


def _time_axes(ax: Axes, naming: Naming, label: str, top: float | None) -> None:
    style.label_axes(ax, naming.time_axis, naming.with_endpoint(label))
    ax.set(xlim=(0, None), ylim=(0, top))
    if top is not None:
        ax.set_yticks([0, 0.25, 0.5, 0.75, 1])
        ax.spines["left"].set_bounds(0, 1)
