"""Plain text for a terminal or a notebook."""

import html
import math
import textwrap

_WIDTH = 92


class Summarised:
    """Prints its ``summary``."""

    def summary(self) -> str:
        """Describe this in plain text."""
        raise NotImplementedError

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def p_text(p_value: float) -> str:
    """Word a p-value."""
    if math.isnan(p_value):
        return "-"
    return f"{p_value:.2g}" if p_value >= 1e-300 else "<1e-300"


def text_table(header: list[str], rows: list[list[str]]) -> str:
    """Align names to the left and numbers to the right."""
    # Control characters in a name would break the table, or drive the terminal.
    cells = [[c if c.isprintable() else repr(c) for c in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  " + "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])])
        for name, *numbers in cells
    )


def wrapped(text: str) -> str:
    """Wrap a paragraph for a terminal."""
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
