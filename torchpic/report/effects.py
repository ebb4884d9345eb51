"""Plots of the sizes of effects: hazard ratios, and coefficients along the penalty."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from torchpic.fitting.resampling import CoefficientPath
from torchpic.inference.hazard_ratios import Refit, interval_kind, log_interval, roles, with_ratios
from torchpic.inference.term_columns import PARENT
from torchpic.inputs.vectors import Array
from torchpic.messages import WrongTypeError
from torchpic.options.checks import check_choice
from torchpic.report import style

_MOST_NAMED_LINES = 30
_ROLES = {
    "selected": ("selected", style.BLUE, "s"),
    "unpenalized": ("unpenalised", style.INK, "D"),
    PARENT: ("added for a term", style.GREY, "o"),
}
_CAVEATS = {
    "optimistic": "optimistic: the same subjects chose the features",
    "held out": "from subjects that played no part in selection",
    "no selection": "with no selection",
}


def plot_hazard_ratios(refit: Refit, *, ax: Axes | None = None, per: str = "sd") -> Axes:
    """Draw a forest plot of a refit's hazard ratios, per ``"sd"`` or per ``"unit"``."""
    if not isinstance(refit, Refit):
        raise WrongTypeError(
            "not_a_refit", "Hazard ratios come from a refit. Give torchpic.refit(result, x, ...)."
        )
    unit = {"sd": "standard deviation", "unit": "unit"}[check_choice("per", per, ("sd", "unit"))]
    shown = with_ratios(refit)
    ax = style.prepared(ax, "Hazard ratios", style.size_for_rows(len(shown)))
    if not shown:
        return style.say(
            ax, "No term has one ratio." if refit.names else "No feature was selected."
        )
    if not refit.coef.isfinite().any():
        return style.say(ax, f"The refit has no estimates (status: {refit.status.value}).")
    role, logs = np.array(roles(refit))[shown], log_interval(refit, per).numpy()[:, shown]
    is_free = role != "selected"
    order = np.lexsort((-logs[0], is_free))
    # The bound keeps a ratio per unit of a tiny unit on an axis that float64 can hold.
    ratios = np.exp(logs[:, order].clip(-200, 200))
    for name, (kind, colour, marker) in _ROLES.items():
        if len(rows := np.flatnonzero(role[order] == name)):
            style.intervals(ax, rows, ratios[:, rows], colour, marker, kind)
    style.finish_forest(ax, [refit.names[shown[at]] for at in order], ratios[0], 1)
    _log_axis(ax)
    ax.set_xlabel(
        f"Per {unit}, with {100 * refit.level:g}% intervals\n({_CAVEATS[interval_kind(refit)]})",
        size="small",
    )
    if is_free.any():
        ax.legend(frameon=False, fontsize="small")
    return ax


def plot_path(path: CoefficientPath, *, ax: Axes | None = None) -> Axes:
    """Draw the coefficients as the penalty falls, and name those in the model at λ_PDB."""
    named = _named_lines(path)
    size = style.SIZE[0], max(style.SIZE[1], 1.2 + 0.17 * len(named))
    ax = style.prepared(ax, "Coefficient path", size)
    if not len(path.names):
        return style.say(ax, "No feature enters at these penalty levels.")
    lams, coef = np.asarray(path.lams), np.asarray(path.coef_std).copy()
    # Past a separation, or short of convergence, the sizes mean nothing.
    coef[[status != "converged" for status in path.statuses]] = np.nan
    others = np.delete(coef, named, axis=1)
    if others.size:
        gaps = np.vstack([others, np.full(others.shape[1], np.nan)])
        along = np.tile([*lams, np.nan], others.shape[1])
        ax.plot(along, gaps.T.ravel(), color=style.GREY, linewidth=0.8)
    colours = [style.COLOURS[rank % len(style.COLOURS)] for rank in range(len(named))]
    for column, colour in zip(named, colours, strict=True):
        ax.plot(lams, coef[:, column], color=colour, linewidth=1.5)
    ax.axvline(path.lam_pdb, color=style.INK, linestyle="--", linewidth=1)
    ax.text(path.lam_pdb, 1, f" {style.LAMBDA_PDB}", va="top", transform=ax.get_xaxis_transform())
    ax.margins(x=0, y=0.1)
    if lams.min() > 0:
        _log_axis(ax)
    ax.invert_xaxis()
    settled = np.flatnonzero(np.isfinite(coef[:, 0]))
    blank = "; blank where the fit did not converge" * (len(settled) < len(lams))
    ax.set(xlabel=f"Penalty level λ{blank}", ylabel="Coefficient per standard deviation")
    if len(named) and len(settled):
        names = [path.names[column] for column in named]
        _name_ends(ax, names, colours, lams[settled[-1]], coef[settled[-1], named])
    return ax


def _named_lines(path: CoefficientPath) -> list[int]:
    """Return the path's columns to name: those in at λ_PDB, or else the first to enter."""
    lams, coef = np.asarray(path.lams), np.asarray(path.coef_std)
    if not len(path.names):
        return []
    there = np.abs(coef[np.abs(lams - path.lam_pdb).argmin()])
    if there.any():
        return [int(at) for at in np.argsort(-there)[:_MOST_NAMED_LINES] if there[at] > 0]
    return [int(at) for at in (coef != 0).argmax(axis=0).argsort(kind="stable")[:5]]


def _name_ends(ax: Axes, names: list[str], colours: list[str], end: float, heights: Array) -> None:
    """Name lines in the right margin, pushed apart so that no two names overlap."""
    bottom, top = ax.get_ylim()
    order, size = heights.argsort(), style.row_font(ax, len(names))
    gap = min(1 / len(names), 1.3 * size * ax.figure.dpi / 72 / ax.bbox.height)
    steps = gap * np.arange(len(names))
    slack = (heights[order] - bottom) / (top - bottom) - steps
    pushed = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    places, labels = pushed.clip(gap / 2, 1 - steps[-1] - gap / 2) + steps, style.shortened(names)
    for at, place in zip(order, places, strict=True):
        leader = {"arrowstyle": "-", "color": colours[at], "lw": 0.5, "relpos": (0, 0.5)}
        ax.annotate(
            labels[at],
            (end, heights[at]),
            (1.07, place),
            textcoords="axes fraction",
            arrowprops=leader | {"patchA": None, "shrinkB": 0, "linestyle": ":"},
            annotation_clip=False,
            va="center",
            color=colours[at],
            size=size,
            **style.AS_TEXT,
        )


def _log_axis(ax: Axes) -> None:
    """Make x logarithmic, with a few ticks in plain decimals at any span."""
    ax.set_xscale("log")
    low, high = sorted(ax.get_xlim())
    steps = [(7, (1, 1.5, 2, 3, 5, 7)), (150, (1, 2, 5)), (np.inf, (1,))]
    if high / low < 3:
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=next(s for t, s in steps if high / low < t)))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
