"""A page as text, for tests of what it says."""

import base64
import html
import re
import tempfile
from pathlib import Path

from torchpic.report import write_report

# An id or a file named ZQ; a flag, a keyword or an option's key; a path; a row's number.
PRIVATE = re.compile(
    r"(?i:zq)\S*|--[a-z]\S*|\b(?:data|model|cv|report)\.[a-z_]+|[a-z]_[a-z]+=\S*"
    r"|\S*\.(?:csv|txt|pt)\b|pytest-\S*|\brows? \d+"
)


def words_of(path):
    """Return all that a page shows, with the text in its plots last."""
    page = Path(path).read_text(encoding="utf-8").partition("<main>")[2]
    plots = [base64.b64decode(code).decode() for code in re.findall(r'base64,([^"]*)', page)]
    drawn = [text for plot in plots for text in re.findall(r">([^<>]+)</text>", plot) or [plot]]
    return " ".join(html.unescape(" ".join([re.sub("<.*?>", " ", page), *drawn])).split())


def page_of(result, **options):
    with tempfile.TemporaryDirectory() as folder:
        write_report(path := Path(folder, "page.html"), result, **options)
        return html.unescape(path.read_text(encoding="utf-8"))
