"""Plots of the sizes of effects: hazard ratios, also over time, and coefficients along λ."""

from itertools import compress
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from torchpic.findings.ratios import step_of, usual_scale
from torchpic.fitting.resampling import CoefficientPath
from torchpic.inference.hazard_ratios import (
    Refit,
    interval_label,
    log_interval,
    ratio_text,
    roles,
    terms_of,
    with_ratios,
)
from torchpic.inference.term_columns import PARENT
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, WrongTypeError, listed
from torchpic.options.checks import check_choice
from torchpic.report import style

_MOST_NAMED_LINES = 30
# In inches. Beside narrower axes, there is no room for the numbers.
_FOREST_WIDTH, _ROOM_FOR_NUMBERS = 8.0, 4.5
_ROLES = {
    "selected": ("confirmed", style.BLUE, "s"),
    "unpenalized": ("covariate", style.INK, "D"),
    PARENT: ("added for a term", style.GREY, "o"),
}


def plot_hazard_ratios(refit: Refit, *, ax: Axes | None = None, per: str = "sd") -> Axes:
    """Draw a forest plot of a refit's hazard ratios, per ``"sd"`` or per ``"unit"``.

    An indicator, or a call of copy number, is always per unit. Confirmed terms come first, and
    tentative ones have hollow markers.
    """
    _check_refit(refit)
    is_all_per_unit = check_choice("per", per, ("sd", "unit")) == "unit"
    shown, naming = with_ratios(refit), style.naming(refit.selection)
    ax = style.prepared(
        ax, "Hazard ratios", (_FOREST_WIDTH, style.size_for_rows(len(shown) + 2)[1])
    )
    if not shown:
        return style.say(
            ax, "No term has one ratio." if refit.names else "No feature was selected."
        )
    if not refit.coef.isfinite().any():
        return style.say(ax, f"The refit has no estimates (status: {refit.status.value}).")
    logs, is_per_unit = usual_scale(refit, naming)
    if is_all_per_unit:
        logs, is_per_unit = log_interval(refit, "unit"), torch.ones_like(is_per_unit)
    role, is_tentative = np.array(roles(refit)), _are_tentative(refit)
    order = np.lexsort((-logs[0].numpy(), is_tentative, role != "selected"))
    order = order[np.isin(order, shown)]
    # The bound keeps a ratio per unit of a tiny unit on an axis that float64 can hold.
    ratios = np.exp(logs.numpy()[:, order].clip(-200, 200))
    for name, (kind, colour, marker) in _ROLES.items():
        if len(rows := np.flatnonzero(role[order] == name)):
            is_hidden = name == "selected" and is_tentative[order][rows].all()
            style.intervals(ax, rows, ratios[:, rows], colour, marker, "" if is_hidden else kind)
    if len(rows := np.flatnonzero(is_tentative[order])):
        ax.plot(ratios[0, rows], rows, "s", c=style.BLUE, mfc="white", ms=5, label="tentative")
    style.finish_forest(ax, naming.terms(refit.names[at] for at in order), ratios[0], 1)
    ax.set_xscale("log")
    _plain_log_ticks(ax.xaxis)
    scales = ["per unit" if is_per_unit[at] else "per SD" for at in order]
    is_mixed, has_room = len({*scales}) > 1, ax.bbox.width > _ROOM_FOR_NUMBERS * ax.figure.dpi
    place: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "va": "center"}
    for row, (at, scale) in enumerate(zip(order, scales, strict=True)):
        text = " ".join(compress([ratio_text(logs[:, at]), scale], [has_room, is_mixed]))
        ax.annotate(text, (1.02, row), size=style.row_font(ax, len(order)), **place)
    quantity = naming.with_endpoint("Hazard ratio" if is_mixed else f"Hazard ratio {scales[0]}")
    interval = f"{100 * refit.level:g}% intervals, {interval_label(refit)}"
    ax.set_xlabel(f"{quantity}\n{interval}", size="small", **style.AS_TEXT)
    # The legend gets a row of its own, since the intervals can fill any corner.
    ax.set_ylim(len(order) - 0.4, -1.8)
    look = {
        "ncols": 4,
        "edgecolor": "none",
        "framealpha": 1,
        "handletextpad": 0,
        "columnspacing": 1,
    }
    ax.legend(loc="upper left", borderaxespad=0.2, fontsize="small", **look)
    return ax


def plot_ratio_over_time(
    refit: Refit, feature: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw how a feature's hazard ratio changes over follow-up, with its pointwise band.

    Steps show the ratios early and late, and a dashed line the one ratio of the table. As in
    ``plot_hazard_ratios``, they are per standard deviation, but an indicator's are per unit.

    Args:
        refit: From ``torchpic.refit``.
        feature: One whose hazards are not proportional; by default the first in ``refit.drifts``.
        ax: Where to draw.
    """
    _check_refit(refit)
    if feature is None and not refit.drifts:
        return style.say(style.prepared(ax, "Over time"), "No ratio was found to change.")
    feature = next(iter(refit.drifts)) if feature is None else feature
    if feature not in refit.drifts:
        text = f"{feature!r} has no ratio over time. Only a feature whose hazards are not "
        text += f"proportional has one, and those are: {listed([*refit.drifts]) or 'none'}."
        raise InputError("no_drift", text, feature=feature)
    drift, naming = refit.drifts[feature], style.naming(refit.selection)
    step, per = step_of(refit, feature, naming)
    ax = style.prepared(ax, f"{style.shortened([naming.term(feature)])[0]}, over time")
    times, whole = np.asarray(drift.times), refit.coef[refit.names.index(feature)]
    curve, early, late, whole = (
        np.exp(step * np.asarray(logs)) for logs in (drift.curve, drift.early, drift.late, whole)
    )
    band = f"over time, with {100 * refit.level:g}% band"
    style.banded(ax, times, curve, style.BLUE).set_label(band)
    ends = [times[0], drift.cut], [drift.cut, times[-1]]
    ax.hlines([early[0], late[0]], *ends, style.ORANGE, label="early and late")
    ax.axhline(float(whole), color=style.INK, linestyle="--", linewidth=1, label="on average")
    ax.axhline(1, color=style.GREY, linewidth=1, zorder=0)
    ax.set(yscale="log", xlim=(0, None))
    low, high = ax.get_ylim()
    ax.set_ylim(low, low * (high / low) ** style.headroom(ax, 1))
    _plain_log_ticks(ax.yaxis)
    style.label_axes(ax, naming.time_axis, naming.with_endpoint(f"Hazard ratio per {per}"))
    ax.legend(loc="upper center", ncols=3, frameon=False, fontsize="small")
    return ax


def _check_refit(refit: object) -> None:
    if not isinstance(refit, Refit):
        raise WrongTypeError(
            "not_a_refit", "Hazard ratios come from a refit. Give torchpic.refit(result, x, ...)."
        )


def _are_tentative(refit: Refit) -> Array:
    """Flag the refit's columns whose terms were selected, but not confirmed."""
    tentative = {verdict.term for verdict in refit.selection.verdicts if not verdict.confirmed}
    return np.array([term in tentative for term in terms_of(refit)], dtype=bool)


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
        ax.set_xscale("log")
        _plain_log_ticks(ax.xaxis)
    ax.invert_xaxis()
    settled = np.flatnonzero(np.isfinite(coef[:, 0]))
    blank = "; blank where the fit did not converge" * (len(settled) < len(lams))
    ax.set(xlabel=f"Penalty level λ{blank}", ylabel="Coefficient per standard deviation")
    if len(named) and len(settled):
        names = style.naming().terms(path.names[column] for column in named)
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


def _plain_log_ticks(axis: Axis) -> None:
    """Give a logarithmic axis a few ticks in plain decimals, at any span."""
    low, high = sorted(axis.get_view_interval())
    steps = [(7, (1, 1.5, 2, 3, 5, 7)), (150, (1, 2, 5)), (3000, (1, 3)), (np.inf, (1,))]
    if high / low < 3:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=next(s for t, s in steps if high / low < t)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
