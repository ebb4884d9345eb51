"""The HTML page: which sections each kind of model gets, and their rendering. It fits nothing."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from torchpic.checks.policy import doubts
from torchpic.data.flow import Flow
from torchpic.deep.ensemble import CrossFit
from torchpic.files import Output, PathLike, atomic_path
from torchpic.findings import Findings
from torchpic.messages import PICWarning, counted
from torchpic.report import methods, sections
from torchpic.report.cohort import Analysed, cohort
from torchpic.report.gallery import Gallery, figure_files
from torchpic.report.incidence import cause_name
from torchpic.results.competing import CompetingRisks
from torchpic.results.result import PICResult, Status

# The content of each section, under its name in templates/page.html.
Sections = dict[str, Any]

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("torchpic.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.filters |= {"counted": counted, "thousands": "{:,}".format}


def write_page(
    path: PathLike,
    model: PICResult | CompetingRisks | CrossFit,
    findings: Sequence[Findings],
    *,
    notes: Sequence[str] = (),
    flow: Flow | None = None,
    settings: Mapping[str, Any] | None = None,
    characteristics: pd.DataFrame | None = None,
    horizon: float | None = None,
    figures: PathLike | None = None,
    title: str | None = None,
) -> None:
    """Write the page of a model, from what ``examine`` found. ``write_report`` has the options."""
    first, by_cause = findings[0], []
    with _drawing(figures) as gallery:
        if isinstance(model, CrossFit):
            usual_title, options, findings = "PIC-Cox cross-fitting", first.result.options, []
            shown = _of_folds(model, first, notes, horizon, gallery)
        elif isinstance(model, CompetingRisks):
            usual_title = "PIC-Cox report: competing risks"
            options = first.result.options | {"alpha": model.alpha}
            shown = _of_all_causes(model, findings, gallery) | _of_notes(notes)
            for number, found in enumerate(findings, 1):
                its_notes = [note for note in _notes_on(found) if note not in notes]
                its_sections = _of_hazard(found, notes, horizon, gallery.of_cause(number))
                by_cause.append((found, its_sections | _of_notes(its_notes)))
        else:
            usual_title, options = "PIC-Cox report", model.options
            shown = _of_hazard(first, notes, horizon, gallery)
            shown |= _of_notes([*notes, *_notes_on(first)])
    shown["cohort"] = cohort(Analysed.by(model), flow, characteristics)
    listed = sections.settings(settings or options, findings)
    _render(path, title or usual_title, shown, by_cause, listed)


def write_validation_page(
    path: PathLike,
    model: PICResult | CompetingRisks,
    findings: Sequence[Findings],
    *,
    notes: Sequence[str] = (),
    horizon: float | None = None,
    figures: PathLike | None = None,
) -> None:
    """Write the page of a saved model on another cohort, of whose reading the notes tell."""
    title, by_cause = "PIC-Cox validation", []
    with _drawing(figures) as gallery:
        if isinstance(model, CompetingRisks):
            title, shown = f"{title}: competing risks", _of_all_causes(model, findings, gallery)
            for number, found in enumerate(findings, 1):
                by_cause.append((found, _of_validation(found, horizon, gallery.of_cause(number))))
        else:
            shown = _of_validation(findings[0], horizon, gallery)
    _render(path, title, shown | _of_notes(notes), by_cause, None)


def _of_hazard(
    found: Findings, notes: Sequence[str], horizon: float | None, gallery: Gallery
) -> Sections:
    """Return the sections on a single fit, or on one cause's."""
    result = found.result
    if result.baseline is None:
        return {"alerts": [f"Not fitted ({result.status.value}). {result.reason}"]}
    shown = {
        "alerts": [result.reason],
        "finding": sections.finding(result),
        "headline": sections.headline(found),
        "facts": sections.facts(result),
        "guarantee": sections.guarantee(result),
        "selection": sections.selection(found, gallery),
        "stand_ins": sections.stand_ins(found),
        "terms": sections.terms(found, gallery),
        "hazard_ratios": sections.hazard_ratios(found.refit, gallery),
        "comparisons": sections.comparisons(found, horizon, gallery),
        "associations": sections.associations(result, gallery),
    }
    shown["methods"] = methods.of_hazard(found, notes, has_associations=bool(shown["associations"]))
    # With other causes censored, these curves would overstate a risk. The incidence is drawn.
    if found.cause is None:
        shown["held_out"] = sections.held_out(found, gallery)
        shown["survival"] = sections.survival(found, gallery)
    return shown


def _of_all_causes(
    model: CompetingRisks, findings: Sequence[Findings], gallery: Gallery
) -> Sections:
    return {
        "alerts": [
            f"For {cause_name(cause)}: {result.reason}"
            for cause, result in model.results.items()
            if result.status != Status.CONVERGED
        ],
        "causes": sections.causes(model),
        "guarantee": sections.guarantee(model),
        "incidence": sections.incidence(model, findings, gallery),
    }


def _of_folds(
    model: CrossFit, found: Findings, notes: Sequence[str], horizon: float | None, gallery: Gallery
) -> Sections:
    in_comparison = [note for validation in found.validations for note in validation.notes]
    return {
        "headline": sections.headline(found),
        "verdicts": [*model.verdicts()],
        "comparisons": sections.comparisons(found, horizon, gallery),
        "folds": sections.folds(model),
        "methods": methods.of_folds(len(model.results)),
        **_of_notes([note for note in (*notes, *model.notes) if note not in in_comparison]),
    }


def _of_validation(found: Findings, horizon: float | None, gallery: Gallery) -> Sections:
    return {
        "headline": sections.headline(found),
        "comparisons": sections.comparisons(found, horizon, gallery),
        "model": found.result.summary(),
        "methods": methods.of_hazard(found, ()),
    }


def _notes_on(found: Findings) -> list[str]:
    return [*found.notes, *found.result.notes, *sections.design(found.result)]


def _of_notes(notes: Sequence[str]) -> Sections:
    """Put the doubts at the top, and list the other notes, each once."""
    urgent = doubts(notes)
    rest = [note for note in dict.fromkeys(notes) if note not in urgent]
    return {"warnings": urgent, "data": rest}


@contextmanager
def _drawing(figures: PathLike | None) -> Iterator[Gallery]:
    """Yield a gallery, and then save its plots in the folder, if there is one."""
    files: dict[str, bytes] = {}
    if figures is not None:
        output = Output(Path(figures), "report", figure_files(), option="figures")
        output.prepare()
    # The page states in place whatever these would warn of, and the browser has the glyphs.
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield Gallery(None if figures is None else files)
    if figures is not None:
        with output.staged() as folder:
            for name, content in files.items():
                (folder / name).write_bytes(content)


def _render(
    path: PathLike,
    title: str,
    shown: Sections,
    by_cause: Sequence[tuple[Findings, Sections]],
    settings: sections.Content | None,
) -> None:
    named = [(cause_name(found.cause), its_sections) for found, its_sections in by_cause]
    page = _TEMPLATES.get_template("page.html").render(
        title=title, sections=shown, by_cause=named, settings=settings
    )
    with atomic_path(path) as scratch:
        scratch.write_text(_unwrapped(page), encoding="utf-8", errors="replace")


def _unwrapped(page: str) -> str:
    r"""Undo the templates' line breaks and indents, so that a search finds whole sentences.

    >>> _unwrapped("<p>\n  One\n  two.\n</p>\n\n  <pre>a:\n  b</pre>")
    '<p>One two.</p>\n<pre>a:\n  b</pre>'
    """

    def joined(match: re.Match[str]) -> str:
        if match["pre"]:
            return match["pre"]
        beside_tags = page.endswith(">", 0, match.start()) + page.startswith("<", match.end())
        return (" ", "", "\n")[beside_tags]

    return re.sub(r"(?P<pre><pre.*?</pre>)|\s*\n\s*", joined, page, flags=re.DOTALL).lstrip()
