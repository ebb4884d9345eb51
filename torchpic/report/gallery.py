"""A page's plots, as pictures to embed and as files for a paper."""

import base64
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import matplotlib as mpl
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpic.report import style

TRAINING = "Training data"
# Text stays text, so the browser's fonts cover every script; the salt makes two runs agree.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "torchpic"}
# Journals and editors want TrueType, and not matplotlib's usual Type 3.
_PDF = {"pdf.fonttype": 42}
# Every name that a plot may have, so that a file in its way is found before any is drawn.
_NAMES = (
    *("null", "scores", "path", "stability", "hazard_ratios", "volcano"),
    *("baseline_survival", "baseline_hazard", "cause_[0-9]*_*"),
    *(
        f"{kind}_{'[0-9]' * digits}"
        for kind in ("feature", "term", "over_time")
        for digits in (1, 2, 3)
    ),
    *("training_risk_groups", "held_out_groups_at_training_cuts"),
    *(
        f"{subjects}_{plot}"
        for subjects in ("held_out", "out_of_fold")
        for plot in ("risk_groups", "calibration", "gain")
    ),
)


def figure_files(folder: str = ".") -> list[str]:
    """Return glob patterns for the files that a page's plots may have in a folder."""
    return [str(Path(folder, f"{name}.{kind}")) for name in _NAMES for kind in ("pdf", "svg")]


class Picture(NamedTuple):
    """A plot's title, its SVG as a ``data:`` address, and whose data it shows."""

    title: str
    address: str
    source: str


@dataclass(frozen=True)
class Gallery:
    """Draws plots, apart from pyplot and the user's style.

    Attributes:
        folder: Where to save each plot as a PDF and an SVG file too.
        prefix: What the files' names start with.
        cause: The endpoint of its plots, if that is one of several causes.
    """

    folder: Path | None = None
    prefix: str = ""
    cause: str | None = None

    def of_cause(self, number: int, name: str) -> "Gallery":
        """Return a gallery that keeps one cause's files apart from the others'."""
        return Gallery(self.folder, f"cause_{number}_", name)

    def draw(
        self,
        name: str,
        plot: Callable[..., Axes],
        *arguments: object,
        source: str = TRAINING,
        size: tuple[float, float] | None = None,
        **options: object,
    ) -> Picture:
        """Call a plot with some arguments and new axes.

        Args:
            name: The stem of its files.
            source: Whose data it shows. That is written into the picture, to travel with it.
            size: In inches; by default what the plot asks for.
        """
        svg, naming = io.BytesIO(), style.naming()
        with mpl.style.context("default"), mpl.rc_context(_SVG | _PDF):  # type: ignore[arg-type]
            kind = style.AutoSizedFigure if size is None else Figure
            figure = kind(figsize=size, layout="constrained")
            with style.named_by(replace(naming, endpoint=self.cause or naming.endpoint)):
                title = plot(*arguments, **options, ax=figure.add_subplot()).get_title()
            if source:
                figure.supxlabel(source, x=0.99, ha="right", size=8, style="italic", c=style.INK)
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
            if self.folder is not None:
                stem = self.folder / f"{self.prefix}{name}"
                stem.with_suffix(".svg").write_bytes(svg.getvalue())
                figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
        compact = base64.b64encode(re.sub(rb">\n +<", b"><", svg.getvalue())).decode()
        return Picture(title, f"data:image/svg+xml;base64,{compact}", source)
