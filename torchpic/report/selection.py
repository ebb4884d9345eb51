"""Plots of why features were selected, how firmly, and what else goes with the outcome."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, listed
from torchpic.options.checks import check_count, check_number
from torchpic.report import style
from torchpic.results.associations import association_columns
from torchpic.results.result import PICResult
from torchpic.results.summary import near_misses

_MOST_SELECTED, _OTHERS = 40, 8
_GRID = 80
_MEANINGS = {style.BLUE: "selected", style.GREY: "not selected"}


def plot_null(result: PICResult, *, ax: Axes | None = None) -> Axes:
    """Draw the null distribution of λ₀, with the penalty level and the λ₀ of the data."""
    style.check_fitted(result)
    ax = style.prepared(ax, "The data against pure noise")
    if result.null_draws is None:
        source = "was given" if result.null is None else "is Bonferroni's bound"
        return style.say(ax, f"λ = {result.lam:.3g} {source}, so no null was drawn.")
    draws, observed = result.null_draws.numpy(), result.zero_threshold
    right = 1.06 * max(draws.max(), observed) or 1.0
    # Rare features give a null with few distinct values, whose bars must still have a width.
    edges = np.arange(draws.min(), draws.max() + right / 50, max(np.ptp(draws) / 40, right / 150))
    counts, _ = np.histogram(draws, edges)
    ax.stairs(counts, edges, fill=True, color=style.GREY, label=f"{result.null} null")
    level = f"{style.LAMBDA_PDB} = {result.lam:.3g} (α = {result.options['alpha']:g})"
    is_shut = result.gate_p_value is not None and not result.selected
    source = ", by the gate" * is_shut
    p_value = "" if result.p_value is None else f" (p = {result.p_value:.2g}{source})"
    ax.vlines(result.lam, 0, counts.max(), style.ORANGE, "--", label=level)
    ax.vlines(observed, 0, counts.max(), style.BLUE, label=f"observed λ₀ = {observed:.3g}{p_value}")
    ax.set(xlim=(0, right), ylim=(0, style.headroom(ax, 3) * counts.max()), ylabel="Draws")
    ax.set_xlabel("λ₀, the least penalty that selects nothing")
    ax.legend(loc="upper right", frameon=False, fontsize="small")
    return ax


def plot_scores(result: PICResult, *, ax: Axes | None = None, others: int = _OTHERS) -> Axes:
    """Draw the features' scores in the null model against the penalty level.

    A score looks at one feature alone. One above the line is left out when others explain it
    away, and one below can be selected once others are in.

    Args:
        result: A fit.
        ax: Where to draw.
        others: How many of the best unselected features to show beside the selected ones.
    """
    style.check_fitted(result)
    noun, result = "feature" if result.candidates is None else "term", result.by_term
    shown, scores = scored_features(result, check_count("others", others, 0)), result.scores.numpy()
    candidates = len(result.names) - len(result.unpenalized)
    some = f" ({len(shown)} of {candidates:,})" * (0 < len(shown) < candidates)
    size = style.size_for_rows(len(shown), style.SIZE[1])
    ax = style.prepared(ax, f"{noun.capitalize()} scores{some}", size)
    if not shown:
        return style.say(ax, "No penalised feature to show.")
    names = style.naming(result).terms(result.names[position] for position in shown)
    colours = [style.BLUE if at in result.selected else style.GREY for at in shown]
    kinds = style.bars(ax, names, scores[shown].tolist(), colours, _MEANINGS)
    name = "λ" if result.null is None else style.LAMBDA_PDB
    line = ax.axvline(result.lam, color=style.ORANGE, linestyle="--", label=name)
    # Whichever of the bars and the line reach further, the corner stays free for the legend.
    reach = max(1.05 * scores.max(), 1.6 * max(result.lam, scores[shown[-min(3, len(shown))]]))
    ax.set(xlim=(0, reach), xlabel=f"Score of the {noun} alone")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.legend(handles=[*kinds, line], loc="lower right", frameon=False, fontsize="small")
    return ax


def plot_stability(
    stability: pd.DataFrame,
    result: PICResult | None = None,
    *,
    ax: Axes | None = None,
    others: int = _OTHERS,
) -> Axes:
    """Draw how often each feature is selected in resamples.

    Args:
        stability: The table of ``torchpic.selection_stability``.
        result: The fit to all subjects, whose selection is marked. Without it, the features
            that most resamples select are marked.
        ax: Where to draw.
        others: How many of the most frequent unmarked features to show as well.
    """
    shown = _stable_features(stability, result, check_count("others", others, 0))
    ax = style.prepared(ax, "Selection stability", style.size_for_rows(len(shown), style.SIZE[1]))
    if shown.empty:
        return style.say(ax, "No feature was selected in any resample.")
    names, shares = style.naming(result).terms(map(str, shown["feature"])), shown["share"].tolist()
    colours = [style.BLUE if is_marked else style.GREY for is_marked in shown["marked"]]
    kinds = style.bars(ax, names, shares, colours, _MEANINGS)
    ax.set(xlim=(0, 1), xlabel="Share of resamples that select it")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    if result is not None and not shown["marked"].all():
        ax.legend(handles=kinds, loc="lower right", fontsize="small", edgecolor="none")
    return ax


def plot_volcano(
    result: PICResult, *, ax: Axes | None = None, q: float = 0.1, named: int = 10
) -> Axes:
    """Draw each feature's own p-value against its signed score, given the covariates.

    These associations are marginal: a feature that only follows another stands as high.
    After a fit on terms the points are the terms of one column, since a wider term has no sign.

    Args:
        result: A fit.
        ax: Where to draw.
        q: Features with a q-value up to this are coloured.
        named: How many to name: the selected ones first, and then the strongest.
    """
    style.check_fitted(result)
    q, named = check_number("q", q, 0, 1), check_count("named", named, 0)
    ax = style.prepared(ax, "Marginal associations")
    result = result.by_term
    columns, _ = association_columns(result)
    z, height = columns["z"], -np.log10(columns["p_value"].clip(1e-300))
    if not (is_known := np.isfinite(z + height)).any():
        return style.say(ax, "This fit has no p-values for its features.")
    reach, top = 1.1 * max(np.abs(z[is_known]).max(), 2), max(height[is_known].max(), 2)
    is_selected = np.isin(np.arange(len(z)), result.selected)
    is_found = columns["q_value"] <= q
    kinds = (
        (~is_found & ~is_selected, style.GREY, f"q > {q:g}"),
        (is_found & ~is_selected, style.ORANGE, f"q ≤ {q:g}, not selected"),
        (is_selected, style.BLUE, "selected"),
    )
    for is_kind, colour, label in kinds:
        if len(members := np.flatnonzero(is_kind & is_known)):
            # Of points that would cover each other one is drawn, which keeps the file small.
            cells = np.round(np.c_[z[members] / reach, height[members] / top] * _GRID)
            drawn = members[np.unique(cells, axis=0, return_index=True)[1]]
            label += f" ({len(members):,})"
            ax.plot(z[drawn], height[drawn], "o", color=colour, markersize=4, mew=0, label=label)
    order = np.lexsort((-height, ~is_selected))
    _name_points(ax, result, order[is_known[order]][:named], z, height, reach, top)
    ax.set(xlim=(-reach, reach), ylim=(0, 1.2 * top), ylabel="−log₁₀ of the feature's own p-value")
    ax.set_xlabel("Signed score z; above 0, higher values go with earlier events")
    ax.legend(loc="upper center", ncols=3, frameon=False, fontsize="small", handletextpad=0)
    return ax


def scored_features(result: PICResult, others: int = _OTHERS) -> list[int]:
    """Return the positions that ``plot_scores`` shows, from the highest score down."""
    scores = result.scores.numpy()
    selected = sorted(result.selected, key=lambda at: -scores[at])[:_MOST_SELECTED]
    return sorted(selected + near_misses(result, others), key=lambda at: -scores[at])


def _stable_features(
    stability: pd.DataFrame, result: PICResult | None, others: int
) -> pd.DataFrame:
    """Return the rows that ``plot_stability`` shows, from the highest share down."""
    if result is not None:
        result = result.by_term
        _check_same_features(stability["feature"].tolist(), result)
    table = stability.sort_values("share", ascending=False, kind="stable")
    shares = table["share"].to_numpy()
    marked = shares > 0.5 if result is None else np.isin(table["feature"], result.selected_names)
    rivals = ~marked & (shares > 0)
    shown = marked & (marked.cumsum() <= _MOST_SELECTED) | rivals & (rivals.cumsum() <= others)
    return table.assign(marked=marked).iloc[np.flatnonzero(shown)]


def _check_same_features(names: list[str], result: PICResult) -> None:
    """Refuse a table under other names, which would show the selection as not selected."""
    missing = [name for name in result.selected_names if name not in names]
    if missing and not {*names} <= {*result.names}:
        raise InputError(
            "other_features",
            f"stability has other features than result, and lacks the selected {listed(missing)}. "
            "Make both from the same columns, under the same names.",
            columns=missing,
        )


def _name_points(
    ax: Axes, result: PICResult, shown: Array, z: Array, height: Array, reach: float, top: float
) -> None:
    """Name points in the empty middle, a line each."""
    shown = shown[np.argsort(-height[shown], kind="stable")]
    labels = style.shortened(style.naming(result).terms(result.names[at] for at in shown))
    gap = min(0.07, 0.8 / max(len(shown), 1))
    for line, (at, label) in enumerate(zip(shown, labels, strict=True)):
        side = 1 if z[at] > 0 else -1
        leader = {"arrowstyle": "-", "color": style.GREY, "lw": 0.5, "relpos": (side > 0, 0.5)}
        ax.annotate(
            label,
            (z[at], height[at]),
            (0.02 * side * reach, top * (1 - gap * line)),
            arrowprops=leader,
            ha="left" if side > 0 else "right",
            va="center",
            color=style.BLUE if at in result.selected else style.INK,
            size=8,
            **style.AS_TEXT,
        )
