"""Runs of ``torchpic fit`` without the page, whose plots take most of their time."""

from torchpic.cli import _fit_outputs
from torchpic.findings import limits


def without_page(patch, content=""):
    patch.setattr(_fit_outputs, "write_page", lambda path, *_, **__: path.write_text(content))
    # Only the page shows these.
    patch.setattr(limits, "allows_path", lambda _: False)
    patch.setattr(limits, "allows_stability", lambda _: False)
