"""A page as text, for tests of what it says."""

import html
import tempfile
from pathlib import Path

from torchpic.report import write_report


def page_of(result, **options):
    with tempfile.TemporaryDirectory() as folder:
        write_report(path := Path(folder, "page.html"), result, **options)
        return html.unescape(path.read_text(encoding="utf-8"))
