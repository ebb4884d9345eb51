"""The volcano plot of the features' marginal associations."""

import numpy as np
from matplotlib.axes import Axes

from torchpic.inputs.vectors import Array
from torchpic.options.checks import check_count, check_number
from torchpic.report import style
from torchpic.results.associations import association_columns
from torchpic.results.result import PICResult

_GRID = 80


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


def _name_points(
    ax: Axes, result: PICResult, shown: Array, z: Array, height: Array, reach: float, top: float
) -> None:
    """Name points in the empty middle, a line each."""
    shown = shown[np.argsort(-height[shown], kind="stable")]
    labels = style.shortened([result.names[at] for at in shown])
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
