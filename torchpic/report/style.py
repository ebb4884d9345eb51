"""What the plots share: colours, sizes, and labels that stay text."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from torchpic.inputs.vectors import Array
from torchpic.messages import Note, refusal
from torchpic.results.result import PICResult

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#009e73"
COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255")
GREY, INK = "#a9b0b8", "#30363d"
SIZE, TALL, FLAT = (6.4, 4.0), (6.4, 4.8), (6.4, 2.4)
# Users' names are never mathematics or TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
LAMBDA_PDB = r"$\lambda_\mathrm{PDB}$"
_LONGEST_LABEL = 30
_MOST_STEPS = 1500


def size_for_rows(count: int) -> tuple[float, float]:
    """Return a figure's size, in inches, with room for so many named rows."""
    return SIZE[0], max(3.0, 1.5 + 0.21 * count)


def prepared(ax: Axes | None, title: str, size: tuple[float, float] = SIZE) -> Axes:
    """Return the caller's axes, or those of a new pyplot figure, titled and without a frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(title, fontsize="medium", fontweight="bold", **AS_TEXT)
    return ax


def check_fitted(result: PICResult) -> None:
    """Refuse a batch's placeholder for a problem that could not be fitted."""
    if result.baseline is None:
        raise refusal(
            Note.of(result.reason).after("This problem was not fitted, so it has no plots. ")
        )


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


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], **placing: Any) -> None:
    """Add a legend whose labels are users' text; matplotlib would drop one that starts with _."""
    handles = [handle for handle, _ in entries]
    box = ax.legend(handles, ["-"] * len(entries), frameon=False, fontsize="small", **placing)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **AS_TEXT)


def ordered_colours(count: int) -> list[Any]:
    """Return colours for ordered groups, from blue for the lowest to orange for the highest."""
    scale = LinearSegmentedColormap.from_list("risk", [BLUE, GREEN, "#e69f00", ORANGE])
    return list(scale(np.linspace(0, 1, count)))


def thinned(count: int) -> Array:
    """Return the positions to draw of a curve's steps: all, or as many as a picture can show."""
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_STEPS)).round().astype(np.intp))
