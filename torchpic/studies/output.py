"""What a study hands back."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """The outcome of a study or a comparison.

    Attributes:
        tables: By file name. ``"table"`` is the main one; ``"runs"``, where there is one, has a
            row for each fit.
        figure: The study's figure.
        text: The main table, laid out for a terminal, with its notes.
        settings: The keywords that repeat the run.
    """

    tables: dict[str, pd.DataFrame]
    figure: Figure
    text: str
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """The main table."""
        return self.tables["table"]

    def __repr__(self) -> str:
        return self.text


def panels(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, Any]:
    """Return a figure and its grid of axes. It is not pyplot's, so no window opens."""
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, grid


def as_text(table: pd.DataFrame, digits: int = 2, missing: str = "-") -> str:
    return table.to_string(index=False, float_format=f"{{:.{digits}f}}".format, na_rep=missing)
