"""What the plots share: colours, sizes, shapes, and labels that stay text."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from torchpic.data.naming import Naming
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, listed, nearest_hint
from torchpic.results.baseline import Baseline
from torchpic.results.model import Model
from torchpic.results.result import PICResult

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#009e73"
COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255")
GREY, INK = "#a9b0b8", "#30363d"
SIZE, TALL, FLAT = (6.4, 4.0), (6.4, 4.8), (6.4, 2.4)
# Users' names are never mathematics or TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
LAMBDA_PDB = r"$\lambda_\mathrm{PDB}$"
_PAGES_NAMING: ContextVar[Naming | None] = ContextVar("pages_naming", default=None)
_LONGEST_LABEL = 30
_MOST_STEPS = 1500


class AutoSizedFigure(Figure):
    """A figure that takes the size which the plot drawn on it asks for."""


def naming(model: Model | None = None) -> Naming:
    """Return the words of the page that is being written, or else those that a model knows."""
    if (words := _PAGES_NAMING.get()) is not None or model is None:
        return words or Naming()
    words, baseline = model.recipe.naming if model.recipe else Naming(), model.fits[0].baseline
    return words.or_else(Naming(time_unit="days")) if baseline and baseline.in_days else words


@contextmanager
def named_by(words: Naming) -> Iterator[None]:
    """Have every plot of the block name the endpoint, the times and the features so."""
    before = _PAGES_NAMING.set(words)
    try:
        yield
    finally:
        _PAGES_NAMING.reset(before)


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Label both axes with words that may be the user's."""
    ax.set_xlabel(x, **AS_TEXT)
    ax.set_ylabel(y if len(y) <= _LONGEST_LABEL else y.replace(" (", "\n(", 1), **AS_TEXT)


def size_for_rows(count: int, least: float = 3.0) -> tuple[float, float]:
    """Return a figure's size, in inches, with room for so many named rows."""
    return SIZE[0], max(least, 1.5 + 0.21 * count)


def prepared(ax: Axes | None, title: str, size: tuple[float, float] = SIZE) -> Axes:
    """Return the caller's axes, or those of a new pyplot figure, titled and without a frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    elif isinstance(ax.figure, AutoSizedFigure):
        ax.figure.set_size_inches(size)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(title, fontsize="medium", fontweight="bold", **AS_TEXT)
    return ax


def check_fitted(result: PICResult) -> Baseline:
    """Return a fit's baseline. Refuse a batch's placeholder for a problem that was not fitted."""
    return result.require_fitted("This problem was not fitted, so it has no plots. ")


def not_in_model(argument: str, given: object, names: Sequence[str]) -> InputError:
    """Refuse the name of a feature or a term that the model lacks."""
    text = f"{argument} is {given!r}, which is not in the model.{nearest_hint(given, names)}"
    has = listed(names) or f"no {argument}"
    return InputError("not_in_model", f"{text} The model has {has}.", **{argument: given})


def say(ax: Axes, message: str) -> Axes:
    """Put words in the place of a plot that has nothing to show."""
    ax.set_axis_off()
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes, **AS_TEXT)
    return ax


def shortened(names: Sequence[str], longest: int = _LONGEST_LABEL) -> list[str]:
    """Cut long names in the middle, and number those that would then look alike.

    >>> shortened(["age", "a" * 20 + "1" + "z" * 20, "a" * 20 + "2" + "z" * 20])
    ['age', 'aaaaaaaaaaaaaaaaa…zzzzzzzzzzzz [1]', 'aaaaaaaaaaaaaaaaa…zzzzzzzzzzzz [2]']
    """
    plain = ["".join(c if c.isprintable() else " " for c in name) for name in names]
    start = min(17, longest - 13)
    cut = [name if len(name) <= longest else f"{name[:start]}…{name[-12:]}" for name in plain]
    counts = Counter(cut)
    return [
        label if counts[label] == 1 else f"{label} [{cut[: at + 1].count(label)}]"
        for at, label in enumerate(cut)
    ]


def row_font(ax: Axes, count: int) -> float:
    """Return the largest font, up to 9 points, in which so many rows fit the axes."""
    return min(9.0, 0.8 * _height_in_points(ax) / max(count, 1))


def headroom(ax: Axes, lines: float) -> float:
    """Return by what factor to raise the top, so that a legend of so many lines clears the data."""
    return 1 / max(0.5, 1 - (12 + 13 * lines) / _height_in_points(ax))


def _height_in_points(ax: Axes) -> float:
    return float(ax.bbox.height * 72 / ax.figure.dpi)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Label the rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), shortened(names), size=row_font(ax, len(names)), **AS_TEXT)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def bars(
    ax: Axes,
    names: Sequence[str],
    values: Sequence[float],
    colours: Sequence[str],
    meanings: Mapping[str, str],
) -> list[Patch]:
    """Draw a bar for each name, and return a legend's entries for the colours that occur."""
    ax.barh(range(len(names)), values, height=0.7, color=colours)
    name_rows(ax, names)
    return [
        Patch(color=colour, label=text) for colour, text in meanings.items() if colour in colours
    ]


def intervals(
    ax: Axes, rows: Array, estimates: Array, colour: str, marker: str = "s", label: str = ""
) -> None:
    """Draw some rows of a forest plot. ``estimates`` holds their middles, lower and upper ends."""
    middle, lower, upper = estimates
    ax.hlines(rows, lower, upper, colour, linewidth=1.5)
    ax.plot(middle, rows, marker, color=colour, markersize=5, label=label)


def finish_forest(ax: Axes, names: Sequence[str], middles: Array, no_effect: float) -> None:
    """Name a forest plot's rows, mark those without an estimate, and draw the line of no effect."""
    for row in np.flatnonzero(np.isnan(middles)):
        ax.text(no_effect, float(row), " no estimate", va="center", size="small", color=INK)
    ax.axvline(no_effect, color=GREY, linewidth=1, zorder=0)
    name_rows(ax, names)


def banded(ax: Axes, x: Array, estimates: Array, colour: Any, *, steps: bool = False) -> Line2D:
    """Draw a curve inside its band. ``estimates`` holds the curve, and the band's two edges."""
    drawn = thinned(len(x))
    x, (middle, lower, upper) = x[drawn], estimates[:, drawn]
    ax.fill_between(x, lower, upper, step="post" if steps else None, color=colour, alpha=0.14, lw=0)
    return ax.plot(x, middle, color=colour, drawstyle="steps-post" if steps else "default")[0]


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], **placing: Any) -> None:
    """Add a legend whose labels are users' text; matplotlib would drop one that starts with _."""
    handles = [handle for handle, _ in entries]
    box = ax.legend(handles, ["-"] * len(entries), frameon=False, fontsize="small", **placing)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **AS_TEXT)
    box.get_title().set(size=8, **AS_TEXT)


def ordered_colours(count: int) -> list[Any]:
    """Return colours for ordered groups, from blue for the lowest to orange for the highest."""
    scale = LinearSegmentedColormap.from_list("risk", [BLUE, GREEN, "#e69f00", ORANGE])
    return list(scale(np.linspace(0, 1, count)))


def thinned(count: int, most: int = _MOST_STEPS) -> Array:
    """Return evenly spread positions: by default, as many of a curve's steps as can be seen."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.intp))
