"""The HTML page: which sections each kind of model gets, and their rendering. It fits nothing."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from torchpic.checks.policy import doubts
from torchpic.data.flow import Flow
from torchpic.deep.ensemble import CrossFit
from torchpic.files import Output, PathLike, atomic_path
from torchpic.findings import Findings
from torchpic.findings.record import AnyModel
from torchpic.messages import PICWarning, counted
from torchpic.report import methods, sections
from torchpic.report.cohort import Analysed, cohort
from torchpic.report.gallery import Gallery, figure_files
from torchpic.report.incidence import cause_name
from torchpic.results.competing import CompetingRisks
from torchpic.results.record import Status
from torchpic.results.text import p_text

# The content of each section, under its name in templates/page.html.
Sections = dict[str, Any]

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("torchpic.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.filters |= {
    "cause_name": cause_name,
    "counted": counted,
    "p_text": p_text,
    "thousands": "{:,}".format,
}


def write_page(
    path: PathLike,
    model: AnyModel,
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
    usual_title, options = "PIC-Cox report", findings[0].result.options
    of_hazard, fitted = partial(_of_hazard, notes, horizon), findings
    if isinstance(model, CompetingRisks):
        usual_title, options = f"{usual_title}: competing risks", options | {"alpha": model.alpha}
    elif isinstance(model, CrossFit):
        usual_title, of_hazard = "PIC-Cox cross-fitting", partial(_of_folds, model, horizon)
        fitted = []  # The table of the folds says how each fit ended.
    shared = {
        "title": title or usual_title,
        "cohort": cohort(Analysed.by(model), flow, characteristics),
        "settings": sections.settings(settings or options, fitted),
    }
    _write(path, model, findings, of_hazard, shared, notes, figures)


def write_validation_page(
    path: PathLike,
    model: AnyModel,
    findings: Sequence[Findings],
    *,
    notes: Sequence[str] = (),
    horizon: float | None = None,
    figures: PathLike | None = None,
) -> None:
    """Write the page of a saved model on another cohort, of whose reading the notes tell."""
    title = "PIC-Cox validation" + ": competing risks" * isinstance(model, CompetingRisks)
    of_hazard = partial(_of_validation, model, horizon)
    _write(path, model, findings, of_hazard, {"title": title}, notes, figures)


def _write(
    path: PathLike,
    model: AnyModel,
    findings: Sequence[Findings],
    of_hazard: Callable[[Findings, Gallery], Sections],
    shared: Sections,
    notes: Sequence[str],
    figures: PathLike | None,
) -> None:
    """Write the sections that all hazards share, and each hazard's: under its name, if several."""
    gallery, by_cause = Gallery(None if figures is None else {}), {}
    if figures is not None:
        output = Output(Path(figures), "report", figure_files(), option="figures")
        output.prepare()
    # The page states in place whatever these would warn of, and the browser has the glyphs.
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        if isinstance(model, CompetingRisks):
            for number, found in enumerate(findings, 1):
                its_sections = of_hazard(found, gallery.of_cause(number))
                its_notes = [note for note in its_sections["notes"] if note not in notes]
                by_cause[found.cause] = _with_notes(its_sections, its_notes)
            shown = _with_notes(_of_all_causes(model, findings, gallery), notes)
        else:
            shown = of_hazard(findings[0], gallery)
            shown = _with_notes(shown, [*notes, *shown["notes"]])
    page = _TEMPLATES.get_template("page.html").render(page=shared | shown, by_cause=by_cause)
    if gallery.files is not None:
        with output.staged() as folder:
            for name, content in gallery.files.items():
                (folder / name).write_bytes(content)
    with atomic_path(path) as scratch:
        scratch.write_text(_unwrapped(page), encoding="utf-8", errors="replace")


def _of_hazard(
    notes: Sequence[str], horizon: float | None, found: Findings, gallery: Gallery
) -> Sections:
    """Return the sections on a single fit, or on one cause's."""
    result = found.result
    its_notes = [*found.notes, *result.notes, *sections.design(result)]
    if result.baseline is None:
        alert = f"Not fitted ({result.status.value}). {result.reason}"
        return {"alerts": [alert], "notes": its_notes}
    shown = {
        "notes": its_notes,
        "alerts": [result.reason],
        "finding": sections.finding(result),
        "headline": sections.headline(found),
        "facts": sections.facts(result),
        "guarantee": result,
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
        "guarantee": model,
        "incidence": sections.incidence(model, findings, gallery),
    }


def _of_folds(
    model: CrossFit, horizon: float | None, found: Findings, gallery: Gallery
) -> Sections:
    shown_below = [note for validation in found.validations for note in validation.notes]
    return {
        "notes": [*doubts(model.notes), *(note for note in model.notes if note not in shown_below)],
        "headline": sections.headline(found),
        "verdicts": [*model.verdicts()],
        "comparisons": sections.comparisons(found, horizon, gallery),
        "folds": sections.folds(model),
        "methods": methods.of_folds(len(model.results)),
    }


def _of_validation(
    model: AnyModel, horizon: float | None, found: Findings, gallery: Gallery
) -> Sections:
    if isinstance(model, CrossFit):
        summary, text = model.summary(), methods.of_folds(len(model.results), found.validations)
    else:
        summary, text = found.result.summary(), methods.of_hazard(found, ())
    return {
        "notes": found.notes,
        "headline": sections.headline(found),
        "comparisons": sections.comparisons(found, horizon, gallery),
        "model": summary,
        "methods": text,
    }


def _with_notes(shown: Sections, notes: Sequence[str]) -> Sections:
    """Add the doubts at the top, and the other notes as a list, each once."""
    urgent = doubts(notes)
    rest = [note for note in dict.fromkeys(notes) if note not in urgent]
    return shown | {"warnings": urgent, "data": rest}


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
