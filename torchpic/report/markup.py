"""Pieces of HTML. Every text is escaped here, and nowhere else."""

import base64
import html
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import resources

import matplotlib as mpl
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpic.report import style

# The page runs no script and fetches nothing, whatever a name may hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Text stays text, so the browser's fonts cover every script; the salt makes two runs agree.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "torchpic"}
# Journals and editors want TrueType, and not matplotlib's usual Type 3.
_PDF = {"pdf.fonttype": 42}
_FILES: ContextVar[dict[str, bytes] | None] = ContextVar("figure_files", default=None)
_PREFIX: ContextVar[str] = ContextVar("figure_prefix", default="")
TRAINING = "Training data"


def element(tag: str, text: object, css: str = "") -> str:
    """Wrap text in a tag."""
    return wrap(tag, [html.escape(str(text))], css)


def wrap(tag: str, parts: Iterable[str], css: str = "") -> str:
    """Wrap markup in a tag; nothing gives nothing."""
    inside, attribute = "".join(parts), f' class="{css}"' * bool(css)
    return f"<{tag}{attribute}>{inside}</{tag}>\n" if inside or tag in ("td", "th") else ""


def section(title: str, *parts: str) -> str:
    """Return a titled section, unless it is empty."""
    return wrap("section", [element("h2", title), *parts]) if any(parts) else ""


def bullets(texts: Iterable[object]) -> str:
    """Return a list."""
    return wrap("ul", (element("li", text) for text in texts))


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a table whose first column names the rows, unless it has none."""
    head = wrap("thead", [wrap("tr", (element("th", cell) for cell in header))])
    body = wrap("tbody", (wrap("tr", (element("td", cell) for cell in row)) for row in rows))
    return wrap("div", [wrap("table", [head, body])], "scroll") if rows else ""


@contextmanager
def keeping_figures(wanted: bool) -> Iterator[dict[str, bytes]]:
    """Yield a dict that, if wanted, gets each figure as a PDF and an SVG file, by their names."""
    files: dict[str, bytes] = {}
    before = _FILES.set(files if wanted else None)
    try:
        yield files
    finally:
        _FILES.reset(before)


@contextmanager
def naming_figures(prefix: str) -> Iterator[None]:
    """Start the files of the block's figures with a prefix, for sections that a page repeats."""
    before = _PREFIX.set(prefix)
    try:
        yield
    finally:
        _PREFIX.reset(before)


def figure(
    draw: Callable[..., Axes],
    name: str,
    caption: str = "",
    size: tuple[float, float] = style.SIZE,
    source: str = "",
) -> str:
    """Draw a plot, apart from pyplot and the user's style, and embed it.

    Args:
        name: The stem of its files.
        source: Whose data it shows. That is written into the picture, to travel with it.
    """
    picture, name = io.BytesIO(), _PREFIX.get() + name
    with mpl.style.context("default"), mpl.rc_context(_SVG | _PDF):  # type: ignore[arg-type]
        canvas = Figure(figsize=size, layout="constrained")
        title = draw(ax=canvas.add_subplot()).get_title()
        if source:
            canvas.supxlabel(source, x=0.99, ha="right", size=8, style="italic", color=style.INK)
        canvas.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
        if (files := _FILES.get()) is not None:
            canvas.savefig(pdf := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
            files |= {f"{name}.svg": picture.getvalue(), f"{name}.pdf": pdf.getvalue()}
    compact = re.sub(rb">\n +<", b"><", picture.getvalue())
    address = f"data:image/svg+xml;base64,{base64.b64encode(compact).decode()}"
    image = f'<img alt="{html.escape(title)}" src="{address}">'
    caption = f"{source}. {caption}" if source and caption else caption
    return wrap("figure", [image, element("figcaption", caption)])


def document(title: str, parts: Iterable[str]) -> str:
    """Return the whole page."""
    css = resources.files("torchpic.report").joinpath("page.css").read_text(encoding="utf-8")
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        element("title", title),
        wrap("style", [css]),
    ]
    body = wrap("body", [wrap("main", [element("h1", title), *parts])])
    return f'<!doctype html>\n<html lang="en">\n{wrap("head", head)}{body}</html>\n'
