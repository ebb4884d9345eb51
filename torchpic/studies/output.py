"""What a study hands back and writes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from matplotlib.figure import Figure

from torchpic import __version__
from torchpic.files import Output, write_csv
from torchpic.report.style import COLOURS

_TABLES = ("table", "runs", "selected", "limit")
# A colour and a marker for each method.
STYLES = {
    "pic-lasso": (COLOURS[5], "v"),
    "pic-scad": (COLOURS[0], "o"),
    "pic-refined": (COLOURS[2], "D"),
    "cv-lasso": (COLOURS[4], "s"),
    "bic": (COLOURS[1], "^"),
    "cox-bh": (COLOURS[3], "x"),
}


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


def study_output(out: Path, tables: Sequence[str], kept: str | None = None) -> Output:
    """Return the files of a study that has these tables."""
    names = ["config.yaml", "figure.png", "summary.txt", *(f"{name}.csv" for name in tables)]
    return Output(out, "study", names, stale=[f"{name}.csv" for name in _TABLES], kept=kept)


def write_outputs(result: StudyResult, output: Output, settings: Mapping[str, Any]) -> None:
    """Replace the tables, the figure, the text and the settings that repeat them, all together."""
    config = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
    with output.staged() as folder:
        result.figure.savefig(folder / "figure.png", dpi=110)
        for name, table in result.tables.items():
            write_csv(table, folder / f"{name}.csv")
        (folder / "summary.txt").write_text(f"{result.text}\n", encoding="utf-8")
        (folder / "config.yaml").write_text(f"# torchpic=={__version__}\n{config}", "utf-8")


def new_figure(width: float, height: float) -> Figure:
    """Make a figure that pyplot does not know of, so that no window or backend is touched."""
    return Figure(figsize=(width, height), layout="constrained")


def as_text(table: pd.DataFrame, digits: int = 2, missing: str = "-") -> str:
    return table.to_string(index=False, float_format=f"{{:.{digits}f}}".format, na_rep=missing)
