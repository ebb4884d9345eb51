"""Run the manual's code blocks. ``python -m tests.docs.pages [PAGE ...]`` renews what they show.

A page runs from top to bottom, in one scratch folder and one Python namespace:

- ``python`` is executed, and ``sh`` is run line by line, ``torchpic`` in this process.
- ``yaml`` is written to the file that its first line names, as in ``# screen.yaml``.
- ``text`` right after a block is its output. There ``...`` stands for anything.
- An image right after a Python block, or after its output, is the figure that it drew.
- ``<!-- not run: REASON -->`` before a block has it parsed only.

Sybil and pytest's doctests make each block a separate test, so parallel workers would run it
without the blocks before it. They also cannot write outputs back into a page.
"""

import contextlib
import io
import math
import re
import shlex
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
from markdown_it import MarkdownIt
from matplotlib.figure import Figure

from torchpic import PICWarning
from torchpic.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


@dataclass
class Block:
    page: Path
    line: int
    language: str
    code: str
    not_run: str | None
    shown: str | None = None
    shown_lines: slice | None = None
    image: Path | None = None

    def __str__(self):
        return f"{self.page}:{self.line}"


@dataclass
class Ran:
    block: Block
    printed: str
    figure: Figure | None

    @property
    def is_as_shown(self):
        return self.block.shown is None or agrees(self.block.shown, self.printed)


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page):
    """Return the code blocks, each with the output and the image that follow it."""
    found, reason, last = [], None, None
    for token in tokens(page):
        if token.type in ("paragraph_open", "paragraph_close"):
            continue
        if token.type == "fence" and token.info != "text":
            last = Block(page, token.map[0] + 1, token.info, token.content, reason)
            found.append(last)
        elif token.type == "fence" and last:
            last.shown, last.shown_lines = token.content, slice(token.map[0] + 1, token.map[1] - 1)
        else:
            if last and token.children and token.children[0].type == "image":
                last.image = page.parent / token.children[0].attrs["src"]
            last = None
        marker = re.fullmatch(r"<!-- not run: (.+) -->\s*", token.content)
        reason = marker and marker[1]
    return found


def commands(block):
    return [line for line in block.code.replace("\\\n", " ").splitlines() if line.strip()]


def run(page):
    """Run a page in a scratch folder that looks like a clone, and return what each block did."""
    plt.switch_backend("agg")
    namespace, done = {"__name__": "__main__"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in ("configs", "examples", "tests", "torchpic"):
            Path(name).symlink_to(ROOT / name)
        for block in blocks(page):
            if block.not_run:
                continue
            with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
                # Lightning gives advice that depends on the machine.
                warnings.simplefilter("ignore", UserWarning)
                warnings.simplefilter("error", PICWarning)
                RUNNERS[block.language](block, namespace)
            done.append(Ran(block, printed.getvalue(), plt.gcf() if plt.get_fignums() else None))
            plt.close("all")
    return done


def _run_python(block, namespace):
    # The blank lines make a traceback point at the page's own line.
    exec(compile("\n" * block.line + block.code, block.page, "exec"), namespace)


def _run_shell(block, _):
    for line in commands(block):
        program, *words = shlex.split(line, comments=True)
        if program == "torchpic":
            assert main(words) == 0, f"{block}: {line}"
        elif program == "python":
            # The tests' interpreter, since their environment need not be on the PATH.
            print(subprocess.check_output([sys.executable, *words], text=True), end="")
        else:
            print(subprocess.check_output(line, shell=True, text=True), end="")


def _write_yaml(block, _):
    name = re.match(r"# (\S+\.yaml)\n", block.code)
    assert name, f"{block}: name the file in the first line"
    assert f"--config {name[1]}" in block.page.read_text(encoding="utf-8"), f"{block}: unused"
    Path(name[1]).write_text(block.code, encoding="utf-8")


RUNNERS = {"python": _run_python, "sh": _run_shell, "yaml": _write_yaml}


def agrees(shown, printed):
    """Compare outputs, but for spacing, last digits and what ``...`` leaves out."""

    def words(text):
        return re.findall(rf"{NUMBER}|[^\W\d]+|\S", text)

    real, parts, position = words(printed), shown.split("..."), 0
    for index, part in enumerate(map(words, parts)):
        starts = [
            start
            for start in range(position, len(real) - len(part) + 1)
            if (index > 0 or start == 0)
            and (index < len(parts) - 1 or start + len(part) == len(real))
            and all(map(_same_word, part, real[start : start + len(part)]))
        ]
        if not starts:
            return False
        position = starts[0] + len(part)
    return True


def _same_word(shown, real):
    decimal = re.fullmatch(r"-?\d+\.(\d+)(?:e([-+]?\d+))?", shown)
    if not (decimal and re.fullmatch(NUMBER, real)):
        return shown == real
    last_digit = 10.0 ** (int(decimal[2] or 0) - len(decimal[1]))
    # Below the solver's tolerance a number is rounding noise.
    return math.isclose(
        float(shown), float(real), rel_tol=1e-6, abs_tol=max(1.5 * last_digit, 1e-9)
    )


def renew(page):
    """Redraw a page's plots, and put the whole real output where the shown one is wrong."""
    lines = page.read_text(encoding="utf-8").splitlines()
    for ran in reversed(run(page)):
        if ran.figure and ran.block.image:
            ran.figure.savefig(ran.block.image, dpi=100, bbox_inches="tight")
        if not ran.is_as_shown:
            lines[ran.block.shown_lines] = map(str.rstrip, ran.printed.splitlines())
            print(f"{ran.block}: new output")
    page.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        renew(path)
