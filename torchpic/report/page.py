"""Rendering the HTML page from what ``examine`` found. The templates hold all that it says."""

import json
import math
import platform
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import yaml

from torchpic import __version__
from torchpic.checks.policy import doubts
from torchpic.data.flow import Flow
from torchpic.data.naming import Naming
from torchpic.deep.ensemble import CrossFit
from torchpic.files import Output, PathLike, atomic_path
from torchpic.findings import Findings
from torchpic.findings.ratios import early_and_late
from torchpic.inference import hazard_ratios
from torchpic.inference.validation import worded_table
from torchpic.messages import Note, PICWarning, counted
from torchpic.metrics.assessment import labelled_rows
from torchpic.options.terms import asked_for
from torchpic.report import (
    curves,
    effects,
    headlines,
    incidence,
    log,
    performance,
    selection,
    style,
    tables,
    terms,
)
from torchpic.report.cohort import Analysed, stages
from torchpic.report.gallery import TRAINING, Gallery, figure_files
from torchpic.results import summary, verdicts
from torchpic.results.competing import CompetingRisks
from torchpic.results.model import Model
from torchpic.results.text import p_text

_MOST_ENTRIES = 200
_PACKAGES = ("torch", "pytorch-lightning", "torchsurv", "numpy", "pandas", "matplotlib")

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("torchpic.report"),
    autoescape=True,
    extensions=["jinja2.ext.do"],
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.tests["nan"] = math.isnan
_TEMPLATES.filters |= {
    "cause_name": incidence.cause_name,
    "counted": counted,
    "joined": lambda words: " and ".join(filter(None, [", ".join(words[:-1]), words[-1]])),
    "named_in": lambda positions, result: style.naming().terms(
        result.names[at] for at in positions
    ),
    "note": Note.of,
    "p_text": p_text,
    "thousands": "{:,}".format,
}
_TEMPLATES.globals |= {
    "TRAINING": TRAINING,
    "version": __version__,
    "doubts": doubts,
    "early_and_late": early_and_late,
    "labelled_rows": labelled_rows,
    "naming": style.naming,
    "worded_table": worded_table,
    "ratios": hazard_ratios,
    "summary": summary,
    "verdicts": verdicts,
    "tables": tables,
    "headlines": headlines,
    "log": log,
    "curves": curves,
    "effects": effects,
    "incidence": incidence,
    "performance": performance,
    "selection": selection,
    "terms": terms,
}


def write_page(
    path: PathLike,
    model: Model,
    findings: Sequence[Findings],
    *,
    notes: Sequence[str] = (),
    flow: Flow | None = None,
    settings: Mapping[str, Any] | None = None,
    characteristics: pd.DataFrame | None = None,
    horizon: float | None = None,
    figures: PathLike | None = None,
    title: str | None = None,
    naming: Naming | None = None,
    is_validation: bool = False,
) -> None:
    """Write the page of a model. ``write_report`` describes the options.

    Args:
        naming: The words to use; by default those of ``naming_of``.
        is_validation: Write the shorter page of a saved model on another cohort.
    """
    options = findings[0].result.options
    if isinstance(model, CompetingRisks):
        options = options | {"alpha": model.alpha}
    versions = [f"torchpic {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{package} {metadata.version(package)}" for package in _PACKAGES]
    options = {name: value for name, value in options.items() if value is not None}
    naming = naming or naming_of(model, flow, notes)
    with ExitStack() as stack:
        stack.enter_context(style.named_by(naming))
        gallery = Gallery()
        if figures is not None:
            output = Output(Path(figures), "report", figure_files(), option="figures")
            output.prepare()
            gallery = Gallery(stack.enter_context(output.staged()))
        # The page states in place whatever these would warn of, and the browser has the glyphs.
        stack.enter_context(warnings.catch_warnings(action="ignore", category=PICWarning))
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        page = _TEMPLATES.get_template("page.html").render(
            model=model,
            findings=findings,
            has_causes=isinstance(model, CompetingRisks),
            has_folds=isinstance(model, CrossFit),
            is_validation=is_validation,
            title=title,
            notes=[*notes, *_notes_on(model, findings, is_validation)],
            stages=[] if flow is None else stages(flow, Analysed.by(model)),
            characteristics=characteristics,
            horizon=horizon,
            gallery=gallery,
            config=_as_yaml(settings or options),
            versions=versions,
            system=platform.system(),
        )
    with atomic_path(path) as scratch:
        scratch.write_text(_unwrapped(page), encoding="utf-8", errors="replace")


write_validation_page = partial(write_page, is_validation=True)


def naming_of(model: Model, flow: Flow | None, notes: Sequence[str]) -> Naming:
    """Return what the reader knew of the endpoint and the features, or else what the model does."""
    naming, baseline = flow.naming if flow else Naming(), model.fits[0].baseline
    # After reading, a script may have turned days into years.
    if flow and baseline and not np.isin(baseline.times.numpy(), flow.times).all():
        naming = replace(naming, time_unit=None)
    naming = naming.or_else(style.naming(model))
    read = [note.fields["column"] for note in map(Note.of, notes) if note.code == "event_coding"]
    if flow is None and read and read[0].casefold() != (naming.event_column or "").casefold():
        # A saved model is being tried on another endpoint than its own.
        endpoint = Naming.in_columns(read[0], None).endpoint
        return replace(naming, endpoint=endpoint, event_column=read[0])
    return naming


def _notes_on(model: Model, findings: Sequence[Findings], is_validation: bool) -> list[str]:
    """Gather the notes of the fits and the later steps, but for those that a section shows."""
    compared = [validation for found in findings for validation in found.validations]
    notes: list[str] = []
    for found in findings:
        notes += [note.as_warned() if note in found.warnings else note for note in found.notes]
    notes += [n for each in compared for n in doubts(each.notes) if n not in each.cautions]
    if is_validation:
        return notes
    if isinstance(model, CrossFit):
        return [*notes, *(note for note in model.notes if note not in compared[0].notes)]
    return [*notes, *(note for result in model.fits for note in result.notes)]


def _as_yaml(settings: Mapping[str, Any]) -> str:
    """Give only the size of a long option on terms, since gene sets can name millions of genes."""
    shown = dict(settings)
    for key in asked_for(settings):
        parts = settings[key].values() if isinstance(settings[key], dict) else [settings[key]]
        count = sum(len(part) if isinstance(part, list) else 1 for part in parts)
        if count > _MOST_ENTRIES:
            shown[key] = f"{count:,} entries, which the saved model holds"
    plain = json.dumps(shown, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    return yaml.safe_dump(json.loads(plain), sort_keys=False, allow_unicode=True)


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
