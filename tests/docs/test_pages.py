"""The manual's code runs and prints what it shows, and its links lead somewhere."""

import ast
import contextlib
import functools
import io
import re
import shlex
import subprocess
from urllib.parse import unquote

import pytest
import yaml

from tests.docs import pages
from tests.docs.pages import PAGES, ROOT
from torchpic.cli import main


def each(found):
    return pytest.mark.parametrize("page", found, ids=lambda page: str(page.relative_to(ROOT)))


@each([page for page in PAGES if any(not block.not_run for block in pages.blocks(page))])
def test_a_page_runs_and_prints_what_it_shows(page):
    for ran in pages.run(page):
        assert ran.is_as_shown, (
            f"{ran.block} printed:\n{ran.printed}\n"
            f"If that is right, run: python -m tests.docs.pages {page}"
        )
        if ran.block.image and ran.block.language == "python":
            assert ran.figure, f"{ran.block} drew nothing"


@functools.cache
def help_of(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, pytest.raises(SystemExit) as end:
        main([*command, "--help-all"])
    assert end.value.code == 0
    return text.getvalue()


@each([page for page in PAGES if any(block.not_run for block in pages.blocks(page))])
def test_a_block_that_cannot_run_parses_and_has_real_flags(page):
    for block in (block for block in pages.blocks(page) if block.not_run):
        assert block.shown is None, f"{block} shows an output that nothing checks"
        if block.language != "sh":
            {"python": ast.parse, "yaml": yaml.safe_load}[block.language](block.code)
            continue
        subprocess.run(["bash", "-n"], input=block.code, text=True, check=True)
        for words in (shlex.split(line, comments=True) for line in pages.commands(block)):
            if "torchpic" in words:
                words = words[words.index("torchpic") + 1 :]
                known = re.findall(r"--[\w.]+", help_of(*words[: 1 + (words[0] == "study")]))
                assert {word for word in words if word.startswith("--")} <= set(known), block


def links(page):
    """Yield the file and the anchor of each link or image that stays in the project."""
    for token in pages.tokens(page):
        for child in token.children or ():
            target = child.attrs.get("href") or child.attrs.get("src")
            if target and "://" not in target:
                path, _, anchor = unquote(target).partition("#")
                yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    found = pages.tokens(page)
    titles = [found[i + 1].content for i, token in enumerate(found) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@each(PAGES)
def test_links_resolve(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def test_the_readme_lists_every_page_and_every_image_is_shown():
    assert set(PAGES[1:]) <= {path for path, _ in links(ROOT / "README.md")}
    assert set(ROOT.glob("docs/images/*")) <= {path for page in PAGES for path, _ in links(page)}


def test_pages_that_the_code_names_exist():
    for folder in ("benchmarks", "configs", "examples", "torchpic"):
        for path in (*ROOT.glob(f"{folder}/**/*.py"), *ROOT.glob(f"{folder}/**/*.yaml")):
            for name in re.findall(r"docs/[\w/-]+\.\w+", path.read_text(encoding="utf-8")):
                assert (ROOT / name).exists(), path


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("bili  0.474", "bili 0.475\n", True),
        ("bili 0.474", "bili 0.478", False),
        ("bili 0.474", "bili -0.474", False),
        ("5 features", "6 features", False),
        ("KKT 5.3e-13.", "KKT 1e-11.", True),
        ("p 3.2e-07", "p 3.2e-05", False),
        ("took ... s\n...\nend", "took 0.3 s\nmore\nend", True),
        ("b ... a", "a b", False),
        ("a", "a b", False),
        ("b", "a b", False),
        ("", "a", False),
    ],
)
def test_outputs_agree_but_for_last_digits_and_gaps(shown, printed, same):
    assert pages.agrees(shown, printed) is same


def test_a_wrong_output_is_seen_and_renewed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport matplotlib.pyplot as plt\nx = 2\n```\n\n"
        "<!-- not run: it would fail -->\n```python\nx = 1 / 0\n```\n\n"
        "```python\nplt.plot([0, x])\nprint(x + 1)\n```\n\n```text\n4\n```\n\n![A line](line.png)\n"
    )
    assert [ran.is_as_shown for ran in pages.run(page)] == [True, False]
    pages.renew(page)
    assert pages.blocks(page)[-1].shown == "3\n"
    assert (tmp_path / "line.png").exists()
