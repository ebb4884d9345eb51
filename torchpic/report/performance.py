"""Plots of a ``Validation``: how the models do on subjects that they never saw."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchpic.inference.validation import Validation
from torchpic.inputs.clusters import episode_shares, group_cuts
from torchpic.messages import InputError
from torchpic.metrics.curves import curve_of
from torchpic.options.checks import check_count, check_number
from torchpic.report import curves, style

_MODEL_COLOURS = {"covariates": style.INK, "selection": style.BLUE, "predictor": style.ORANGE}
_EVENTS_A_POINT, _MOST_POINTS = 20, 10


class CalibrationPoint(NamedTuple):
    """One group's mean predicted chance of the event, and its Kaplan–Meier estimate."""

    predicted: float
    observed: float
    lower: float
    upper: float


def plot_validation_groups(
    validation: Validation, *, ax: Axes | None = None, model: str | None = None, n_groups: int = 3
) -> Axes:
    """Draw the Kaplan–Meier curves of ``validation.risk_groups``, with the numbers at risk.

    Args:
        validation: From ``cross_validate`` or ``validate``. Of several repeats the first is drawn.
        ax: Where to draw.
        model: ``"covariates"``, ``"selection"`` or ``"predictor"``; by default the last there is.
        n_groups: How many groups.
    """
    name = validation.model_name(model)
    labels = validation.risk_groups(n_groups, name).reshape(-1, validation.n_rows)[0]
    title = f"Risk groups of the {name}, {whose(validation)}"
    naming = style.naming(validation.results[0])
    return curves.draw_kaplan_meier(ax, title, naming, labels, validation.outcomes, n_groups)


def plot_calibration(
    validation: Validation,
    horizon: float | None = None,
    *,
    ax: Axes | None = None,
    model: str | None = None,
    n_groups: int | None = None,
) -> Axes:
    """Draw the observed against the predicted chance of the event by some time.

    Subjects are grouped by their predicted chance. Each group's Kaplan–Meier estimate has a 95%
    interval, and a group that nobody follows up to the horizon is left out.

    Args:
        validation: From ``cross_validate`` or ``validate``. Of several repeats the first is drawn.
        horizon: That time; by default about the median of the event times. It must lie within
            ``validation.follow_up``.
        ax: Where to draw.
        model: Whose predictions; by default the selection's and the predictor's.
        n_groups: How many groups; by default one for every 20 events, from 3 to 10.
    """
    horizon = _horizon_of(validation, horizon)
    usual = min(max(validation.events // _EVENTS_A_POINT, 3), _MOST_POINTS)
    n_groups = usual if n_groups is None else check_count("n_groups", n_groups, 1)
    names = [*validation.c_index][1:] if model is None else [validation.model_name(model)]
    naming = style.naming(validation.results[0])
    ax = style.prepared(
        ax, f"Calibration at {naming.time(horizon)}, {whose(validation)}", style.TALL
    )
    try:
        points = {name: calibration_points(validation, name, horizon, n_groups) for name in names}
    except InputError as error:
        if error.code != "unseen_strata":
            raise
        return style.say(ax, "Some subjects' strata have no baseline in the model.")
    if not any(points.values()):
        return style.say(ax, f"Nobody was followed up to {naming.time(horizon)}.")
    for name, found in points.items():
        predicted, observed, lower, upper = np.reshape(found, (-1, 4)).T
        colour = _MODEL_COLOURS[name]
        ax.vlines(predicted, lower, upper, colour, linewidth=1, alpha=0.6)
        ax.plot(predicted, observed, "o-", color=colour, markersize=5, linewidth=1, label=name)
    top = min(1.0, 1.1 * np.nanmax([point for found in points.values() for point in found]) + 0.01)
    ax.plot([0, top], [0, top], "--", color=style.GREY, zorder=0, label="perfect")
    ax.set(xlim=(0, 1.02 * top), ylim=(0, 1.02 * top))
    chance = naming.with_endpoint("Predicted chance of the event")
    style.label_axes(ax, chance, "Observed (Kaplan–Meier)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    return ax


def plot_gain(validation: Validation, *, ax: Axes | None = None) -> Axes:
    """Draw each model's gain in C-index over the covariates alone, with its 95% interval."""
    over = "the covariates" if validation.has_covariates else "chance"
    ax = style.prepared(ax, f"Gain over {over}, {whose(validation)}", style.FLAT)
    names = [*validation.c_index][1:]
    if np.isnan(alone := validation.c_index["covariates"]):
        return style.say(ax, "The covariates alone were not assessed.")
    for row, name in enumerate(names):
        gain, (lower, upper) = validation.gain[name], validation.gain_interval[name]
        style.intervals(ax, np.array([row]), np.c_[[gain, lower, upper]], _MODEL_COLOURS[name])
        text = f"{gain:+.3f} ({lower:+.3f}, {upper:+.3f})"
        place = {"xytext": (0, 8), "textcoords": "offset points", "ha": "center"}
        ax.annotate(text, (gain, row), size="small", **place)  # type: ignore[arg-type]
    labels = [f"{name}, C = {validation.c_index[name]:.3f}" for name in names]
    style.finish_forest(ax, labels, np.array([validation.gain[name] for name in names]), 0)
    ax.margins(x=0.15)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.set_xlabel(f"C-index less that of {over} ({alone:.3f}), with 95% intervals")
    return ax


def calibration_points(
    validation: Validation, model: str, horizon: float, n_groups: int
) -> list[CalibrationPoint]:
    """Return the groups that were followed up to the horizon, from the lowest chance up."""
    chances = (
        1 - validation.predict_survival([horizon], model).reshape(-1, validation.n_rows)[0].numpy()
    )
    # The chance is NaN where training follow-up in a row's stratum ended before the horizon.
    weights = np.where(np.isnan(chances), 0, validation.outcomes.case_weights)
    counts, shares = weights > 0, episode_shares(validation.outcomes, horizon)
    cuts = group_cuts(chances[counts], n_groups, None if shares is None else shares[counts])
    groups, points = np.where(counts, np.searchsorted(cuts + 1e-12, chances), -1), []
    weights = weights if shares is None else weights * shares
    for group in np.unique(groups[weights > 0]):
        curve = curve_of(validation.outcomes.take(groups == group))
        if curve.times[-1] < horizon and curve.survival[-1] > 0:
            continue
        step = int((curve.times <= horizon).sum())
        ends = [1 - np.append(1, end)[step] for end in (curve.survival, curve.upper, curve.lower)]
        mean = np.average(chances[groups == group], weights=weights[groups == group])
        points.append(CalibrationPoint(float(mean), *ends))
    return points


def _horizon_of(validation: Validation, horizon: float | None) -> float:
    """Return the horizon that was given, or else about the median event time that is covered."""
    outcomes, end = validation.outcomes, validation.follow_up
    if horizon is not None:
        validation.check_followed("report.horizon", check_number("report.horizon", horizon, 0))
        return horizon
    times = outcomes.time[outcomes.event]
    if np.median(times) > end and (times <= end).any():
        times = times[times <= end]
    return min(float(f"{np.median(times):.2g}"), end)


def whose(validation: Validation) -> str:
    """Say which subjects were assessed: "training data", "out of fold" or "held out"."""
    if validation.includes_fitted:
        return "training data"
    return "out of fold" if len(validation.results) > 1 else "held out"
