"""Plots of a term's effect: a curve, an interaction, a category's levels, a gene set's genes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from torchpic.core import bases
from torchpic.inference.hazard_ratios import Refit, has_estimates, log_contrast
from torchpic.inference.term_columns import side_names, unpenalised_groups
from torchpic.inputs.features import ArrayLike, references_of
from torchpic.inputs.vectors import Array
from torchpic.report import style
from torchpic.report.curves import distinct_texts, typical_values
from torchpic.results.new_data import model_columns
from torchpic.results.result import PICResult
from torchpic.results.term_tables import gene_rows
from torchpic.results.terms import Term

_MOST_ROWS = 25
_MOST_LINES = 6
_GRID, _MOST_IN_RUG = 100, 500
# The outer half percent on each side would stretch the axes for a few subjects.
_DRAWN = (0.005, 0.995)
_ROUNDING = 1e-6
_LABEL = "Log hazard ratio"

# From settings of some features, and a reference for them, to estimates and limits, (3, k).
_Effect = Callable[[list[int], Array, Array], Array]


class _Side(NamedTuple):
    """A feature or a group: a few of its settings, and many if it is continuous."""

    name: str
    features: list[int]
    settings: Array
    labels: list[str]
    grid: Array | None = None
    observed: Array | None = None

    @property
    def reference(self) -> Array:
        if self.grid is None:
            return np.asarray(self.settings[0])
        middle = np.median(self.grid if self.observed is None else self.observed)
        return np.array(
            [float(f"{middle:.3g}" if np.ptp(self.grid) > abs(middle) / 10 else middle)]
        )


def plot_term(
    fit: Refit | PICResult, x: ArrayLike = None, term: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw what a term does to the log-hazard, with the model's other features at their means.

    A curve is drawn with its line, and an interaction as curves at a few values of its other side.
    A category shows its levels, and a gene set the genes that carry it.

    Args:
        fit: A refit, whose pointwise intervals are drawn too; or a fit, as it predicts.
        x: Subjects' features, for the range, the rug and the levels' counts.
        term: Its name; by default the strongest.
        ax: Where to draw.
    """
    result = fit.selection if isinstance(fit, Refit) else fit
    style.check_fitted(result)
    if term is None and not result.terms:
        return style.say(style.prepared(ax, "Terms"), "No term was selected.")
    found = _find(result, term)
    has_rows = found.kind in (bases.GROUP, bases.GENE_SET)
    size = style.size_for_rows(min(len(found.features) + 1, _MOST_ROWS) * has_rows, style.SIZE[1])
    ax = style.prepared(ax, style.shortened([style.naming(result).term(found.name)])[0], size)
    if found.kind == bases.GENE_SET:
        return _draw_genes(ax, result, found)
    if not (has_estimates(fit) if isinstance(fit, Refit) else fit.predicts_soundly):
        return style.say(ax, "The fit is separated, so its sizes mean nothing.")
    values, references = None, _references(result, x)
    if x is not None:
        values = model_columns(x, result, result.used).numpy()
    effect = _effect_of(fit, result)
    if found.kind == bases.INTERACTION:
        pairs = zip(side_names(result, found), found.sides, strict=True)
        sides = [_side(result, name, features, values, references) for name, features in pairs]
        along, across = sorted(sides, key=lambda side: (side.grid is None, -len(side.settings)))
        return _draw_interaction(ax, effect, along, across)
    name = found.name if found.kind == bases.GROUP else result.names[found.features[0]]
    side = _side(result, name, found.features, values, references, found)
    return _draw_levels(ax, effect, side) if side.grid is None else _draw_curve(ax, effect, side)


def wider_terms(result: PICResult) -> list[Term]:
    """Return the model's terms that are more than a single column, from the strongest down."""
    wider = (term for term in result.terms if term.kind != bases.COLUMN)
    return sorted(wider, key=lambda term: -abs(term.size))


def _find(result: PICResult, name: str | None) -> Term:
    if name is None:
        return max(result.terms, key=lambda term: (term.penalized, abs(term.size)))
    known = {term.name: term for term in result.terms}
    labels = unpenalised_groups(result)
    if members := [known[column] for column, label in labels.items() if label == name]:
        # Each unpenalised column is a term by itself, so the term of their group is made here.
        inputs = torch.cat([term.basis.inputs for term in members], dim=1)
        basis = replace(members[0].basis, kind=bases.GROUP, inputs=inputs)
        known.setdefault(name, replace(members[0], name=name, basis=basis))
    if name not in known:
        raise style.not_in_model("term", name, [*known])
    return known[name]


def _effect_of(fit: Refit | PICResult, result: PICResult) -> _Effect:
    place = {feature: at for at, feature in enumerate(result.used)}

    def effect(features: list[int], settings: Array, reference: Array) -> Array:
        values = result.center[result.used].repeat(len(settings) + 1, 1)
        values[:, [place[at] for at in features]] = torch.tensor(np.vstack([reference, settings]))
        if isinstance(fit, Refit):
            return log_contrast(fit, values[1:], values[:1]).numpy()
        parts = [t.log_hazard(values[:, [place[at] for at in t.features]]) for t in result.terms]
        log_hz = torch.stack(parts).sum(dim=0).numpy()
        return np.vstack([log_hz[1:] - log_hz[0], np.full((2, len(settings)), np.nan)])

    return effect


def _references(result: PICResult, x: ArrayLike) -> dict[str, str]:
    """Return each indicator's reference level, where an encoder has named it."""
    coded = {} if result.recipe is None else result.recipe.encoder.levels
    saved = {
        f"{name}={level}": f"{name}={levels[0]}"
        for name, levels in coded.items()
        for level in levels
    }
    return {**references_of(x), **saved}


def _side(
    result: PICResult,
    name: str,
    features: list[int],
    values: Array | None,
    references: Mapping[str, str],
    term: Term | None = None,
) -> _Side:
    center, scale = result.center[features].numpy(), result.scale[features].numpy()
    seen = None if values is None else values[:, [result.used.index(at) for at in features]]
    names = [result.names[at] for at in features]
    are_flags = all(column in references for column in names) or _are_flags(center, scale, seen)
    if names == [name]:
        name = style.naming(result).term(name)
        if seen is None:
            knots = None if term is None else term.knots
            ends = center + scale * [-2, 2] if knots is None else knots.numpy()[[0, -1]]
            few = center + scale * [-1, 0, 1]
        else:
            ends, few = np.quantile(seen, _DRAWN), typical_values(seen[:, 0])
        few = np.array([0.0, 1.0]) if are_flags else few
        is_discrete = are_flags or (seen is not None and len(np.unique(seen)) == len(few))
        grid = None if is_discrete else np.linspace(ends[0], ends[1], _GRID)
        return _Side(name, features, few[:, None], distinct_texts(few), grid, seen)
    if are_flags and (center.sum() if seen is None else seen.sum(axis=1).max()) < 1 + _ROUNDING:
        settings = np.eye(len(features))
        labels = [column.removeprefix(f"{name}=") for column in names]
        if center.sum() < 1 - _ROUNDING:
            settings = np.vstack([0 * center, settings])
            labels = [references.get(names[0], "reference").removeprefix(f"{name}="), *labels]
        return _Side(name, features, settings, labels, None, seen)
    labels = ["all at their means", *(f"{column} +1 SD" for column in names)]
    return _Side(name, features, np.vstack([center, center + np.diag(scale)]), labels)


def _are_flags(center: Array, scale: Array, values: Array | None) -> bool:
    """Whether columns hold only 0 and 1, but for gaps that were filled with their means."""
    if np.allclose(scale**2, center * (1 - center)):
        return True
    if values is None or not ((center > 0) & (center < 1)).all():
        return False
    return bool((np.isin(values, (0, 1)) | np.isclose(values, center)).all())


def _draw_curve(ax: Axes, effect: _Effect, side: _Side) -> Axes:
    assert side.grid is not None
    found = effect(side.features, side.grid[:, None], side.reference)
    style.banded(ax, side.grid, found, style.BLUE)
    _along(ax, side, f"{_LABEL}, against {side.reference[0]:g}")
    return ax


def _draw_levels(ax: Axes, effect: _Effect, side: _Side) -> Axes:
    found = effect(side.features, side.settings, side.reference)
    labels = side.labels
    if side.observed is not None:
        counts = _carriers(side).sum(axis=0)
        labels = [f"{label} ({count:,})" for label, count in zip(labels, counts, strict=True)]
    strongest = 1 + np.argsort(-np.abs(found[0, 1:]), kind="stable")[: _MOST_ROWS - 1]
    shown = [0, *sorted(strongest.tolist())]
    style.intervals(ax, np.arange(1, len(shown)), found[:, shown[1:]], style.BLUE)
    ax.plot(0, 0, "s", color=style.INK, markerfacecolor="white", markersize=5)
    style.finish_forest(ax, [labels[at] for at in shown], found[0, shown], 0)
    some = f"; the {len(shown)} strongest of {len(labels):,}" * (len(shown) < len(labels))
    ax.set_xlabel(f"{_LABEL}, against the first row{some}")
    return ax


def _draw_interaction(ax: Axes, effect: _Effect, along: _Side, across: _Side) -> Axes:
    features, reference = along.features + across.features, np.r_[along.reference, across.reference]
    settings = along.settings[:_MOST_ROWS] if along.grid is None else along.grid[:, None]
    count = min(len(across.settings), _MOST_LINES)
    colours = style.COLOURS[:count] if across.grid is None else style.ordered_colours(count)
    entries = []
    for at, (setting, colour) in enumerate(zip(across.settings, colours, strict=False)):
        found = effect(features, np.c_[settings, np.tile(setting, (len(settings), 1))], reference)
        if along.grid is not None:
            entries.append(style.banded(ax, along.grid, found, colour))
            continue
        if along.observed is not None and across.observed is not None and across.grid is None:
            carriers = np.sum(_carriers(along) & _carriers(across)[:, [at]], axis=0)
            found[:, carriers[:_MOST_ROWS] == 0] = np.nan
        places = np.arange(len(settings)) + 0.4 * (at - (count - 1) / 2) / count
        ax.vlines(places, found[1], found[2], colour, linewidth=1.2)
        entries += ax.plot(places, found[0], "s:", color=colour, markersize=5, linewidth=1)
    if along.grid is None:
        ax.set_xticks(
            range(len(settings)), style.shortened(along.labels[:_MOST_ROWS]), **style.AS_TEXT
        )
        ax.tick_params(axis="x", rotation=90 * (len(settings) > 6))
    _along(ax, along, _LABEL)
    some = f" ({count} of {len(across.settings):,})" * (count < len(across.settings))
    labelled = list(zip(entries, style.shortened(across.labels), strict=False))
    title = style.shortened([across.name])[0] + some
    style.legend(ax, labelled, loc="upper center", ncols=min(count, 4), title=title)
    low, high = ax.get_ylim()
    ax.set_ylim(low, low + (high - low) * style.headroom(ax, 2 + (count > 4)))
    return ax


def _draw_genes(ax: Axes, result: PICResult, term: Term) -> Axes:
    every = gene_rows(result, term)
    rows = [row for row in every if row["carries"]][:_MOST_ROWS]
    meanings = {style.ORANGE: "raises the hazard", style.BLUE: "lowers it"}
    colours = [style.ORANGE if row["coef_std"] > 0 else style.BLUE for row in rows]
    names, shares = [row["gene"] for row in rows], [row["share"] for row in rows]
    kinds = style.bars(ax, names, shares, colours, meanings)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set_xlabel(f"Share of the set's score: the {len(rows)} strongest of {len(every):,} genes")
    ax.legend(handles=kinds, loc="lower right", frameon=False, fontsize="small")
    return ax


def _carriers(side: _Side) -> Array:
    """Return whether each row is at each setting, ``(n, k)``."""
    assert side.observed is not None
    return np.stack([(side.observed == row).all(axis=1) for row in side.settings], axis=1)


def _along(ax: Axes, side: _Side, label: str) -> None:
    """Finish axes whose x is a side, with a rug if that is continuous."""
    ax.axhline(0, color=style.GREY, linewidth=1, zorder=0)
    ax.set_xlabel(style.shortened([side.name])[0], **style.AS_TEXT)
    ax.set_ylabel(label)
    if side.grid is not None and side.observed is not None:
        values = np.sort(side.observed[:, 0])
        values = values[:: 1 + len(values) // _MOST_IN_RUG]
        low, high = ax.get_ylim()
        ax.vlines(values, 0, 0.03, style.INK, lw=0.5, alpha=0.5, transform=ax.get_xaxis_transform())
        ax.set(xlim=side.grid[[0, -1]], ylim=(low - 0.04 * (high - low), high))
