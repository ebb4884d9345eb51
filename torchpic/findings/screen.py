"""A run on one screen: what was read, what was found, and what needs attention.

Whatever is cut here is in summary.txt.
"""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

from torchpic.data.flow import Flow
from torchpic.deep.ensemble import CrossFit
from torchpic.findings.record import Findings
from torchpic.inference.hazard_ratios import ratio_rows
from torchpic.inference.validation import worded_table
from torchpic.messages import Note, counted, listed
from torchpic.results.competing import CompetingRisks
from torchpic.results.model import Model
from torchpic.results.record import Status
from torchpic.results.result import PICResult
from torchpic.results.summary import gate_text, near_misses, subjects_text
from torchpic.results.text import p_text, text_table

_WIDTH = 100
_READING_LINES, _TERM_LINES = 10, 10
# Of a long account of the reading, these notes are always shown. They say what the fit is about.
_FIRST_NOTES = ("read", "event_coding", "kept", "set_aside", "losses", "chosen_types")
# So is every note with these codes, since it changes what a hazard ratio means.
_EVERY_NOTE = ("set_aside", "transformed", "imputed")
# These follow where there is room. They say what became of the columns.
_NEXT_NOTES = ("merged_levels", "filtered", "left_out_columns")


def paragraph(text: str, opening: str = "") -> str:
    """Wrap a text to the screen, without breaking a path or a flag."""
    indent = " " * (len(opening) or 2)
    return textwrap.fill(
        opening + text,
        _WIDTH,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def what_was_read(notes: Sequence[str], flow: Flow | None) -> str:
    """Return a reader's notes or, if they are too long, the main ones and a count of the rest."""
    every = [*map(Note.of, notes)]
    if _height(every) <= _READING_LINES:
        return "\n".join(map(paragraph, every))
    codes = [note.code for note in every]
    if flow is not None and flow.dropped:
        each = (f"{counted(len(lost.ids), lost.noun)} {lost.why}" for lost in flow.dropped)
        at = codes.index("kept") if "kept" in codes else len(every)
        every.insert(at, Note("losses", f"Dropped {'; '.join(each)}."))
    # A validation file has notes of the same codes, which come later.
    first = [next((note for note in every if note.code == code), None) for code in _FIRST_NOTES]
    shown = [note for note in every if note in first or note.code in _EVERY_NOTE]
    for note in (note for code in _NEXT_NOTES for note in every if note.code == code):
        if _height([*shown, note]) <= _READING_LINES:
            shown.append(note)
    rest = sum(note not in shown for note in every)
    lines = [paragraph(note) for note in every if note in shown]
    return "\n".join([*lines, f"summary.txt has {counted(rest, 'more note')} on the data."])


def what_was_found(model: Model, findings: Sequence[Findings]) -> str:
    """Return the selections with their hazard ratios, the guarantee, and how well they predict."""
    if isinstance(model, CrossFit):
        folds = counted(len(model.results), "fold")
        heading = f"Cross-fitted ({folds}): {model.n:,} subjects, {model.events:,} events"
        sentences = [*model.verdicts(), *model.selections()]
        return "\n".join([heading, *_prediction(findings), *map(paragraph, sentences)])
    assert isinstance(model, PICResult | CompetingRisks)
    most = max(_TERM_LINES // len(findings), 3)
    lines = [line for found in findings for line in _selection(found, most)]
    if any(found.stand_ins for found in findings):
        lines.append("Stand-ins are other features that could take a selected feature's place.")
    refits = [found.refit for found in findings if found.refit and found.result.selected]
    lines += dict.fromkeys(paragraph(refit.caveat) for refit in refits)
    parts = lines, [*_guarantee(model)], [*_prediction(findings)]
    return "\n\n".join("\n".join(part) for part in parts if part)


def what_needs_attention(warnings: int, remarks: Sequence[str]) -> str:
    """List the remarks, after a pointer to the warnings, which are printed as they arise."""
    items = [f"{counted(warnings, 'warning')} above."] * bool(warnings) + [*remarks]
    lines = [paragraph(item, "  - ") for item in items]
    return "\n".join(["Needs attention:", *lines]) if lines else ""


def where_the_rest_is(folder: Path, names: Sequence[str]) -> str:
    """Say where to read on, and name the files that were written."""
    first = f"Open {folder / 'report.html'} for the plots, or summary.txt for all the numbers."
    written = f"Wrote {', '.join(names)} in {folder}"
    return f"{paragraph(first)}\n{paragraph(written)}"


def _height(notes: Sequence[str]) -> int:
    return sum(paragraph(note).count("\n") + 1 for note in notes)


def _selection(found: Findings, most: int) -> Iterator[str]:
    """Yield one hazard's heading, and at most so many of its strongest terms."""
    result, view = found.result, found.result.by_term
    noun = "feature" if result.candidates is None else "term"
    terms = sorted((term for term in result.terms if term.penalized), key=lambda t: -abs(t.size))
    opening = "Selected" if found.cause is None else f"Cause {found.cause!r}: selected"
    amount = counted(len(terms), noun) if terms else f"no {noun}"
    among = f"on {subjects_text(result)} with {counted(result.events, 'event')}"
    yield paragraph(f"{opening} {amount} of {len(view.names) - len(view.unpenalized):,}, {among}.")
    ratios = {row[0]: row[1:3] for row in ratio_rows(found.refit)} if found.refit else {}
    rivals = {
        name: str(len(candidates.keys() - {name}) or "none")
        for name, candidates in (found.stand_ins or {}).items()
    }
    sizes = {term.name: f"{term.size:.3f}" for term in terms[:most]}
    rows = [
        [name, size, *ratios.get(name, ("-", "-")), rivals.get(name, "-")]
        for name, size in sizes.items()
    ]
    if rows:
        header = [noun, "coef per SD", "HR per unit (95% CI)", "HR per SD (95% CI)", "stand-ins"]
        yield text_table(header, rows)
    yield from map(paragraph, _about_selection(result, len(terms) - len(rows)))


def _about_selection(result: PICResult, cut: int) -> Iterator[str]:
    view = result.by_term
    if cut:
        yield f"  and {cut:,} weaker, which summary.txt lists."
    if not result.selected and (misses := near_misses(view, 3)):
        yield f"The nearest misses: {listed([view.names[at] for at in misses])}."
    if not result.selected and (gate := gate_text(result)):
        yield f"{gate}."
    if any(len(term.coef) > 1 for term in result.terms if term.penalized):
        yield "For a term of several columns, coef is the SD of its log-hazard, and has no sign."
    if result.unpenalized:
        yield f"Adjusted for {listed([result.names[at] for at in result.unpenalized])}."
    if result.backbone_rows:
        yield f"The features come from a backbone that {result.backbone_rows:,} other rows trained."
    elif result.backbone is not None:
        yield "The features come from a backbone."
    if result.status != Status.CONVERGED:
        yield f"Status: {result.status.value} after {result.steps} steps."


def _guarantee(model: PICResult | CompetingRisks) -> Iterator[str]:
    if model.p_value is not None:
        claim = "no feature matters" + " to any cause" * isinstance(model, CompetingRisks)
        yield f"P-value of '{claim}': {p_text(model.p_value)}"
    yield paragraph(f"Guarantee: {model.guarantee_text[0].lower()}{model.guarantee_text[1:]}")


def _prediction(findings: Sequence[Findings]) -> Iterator[str]:
    """Yield one table of every C-index, if there is any."""
    header, rows = ["prediction by", "C-index (95% CI)", "gain over covariates"], []
    for found in findings:
        cause = "" if found.cause is None else f"cause {found.cause!r}, "
        for validation in found.validations:
            whom = f"held out ({validation.n:,} subjects)"
            if validation is found.cross_validation:
                whom = f"out of fold ({counted(validation.n_folds, 'fold')})"
            elif validation.includes_fitted:
                whom = "on fitted subjects"
            rows += [
                [f"{cause}{name}, {whom}", c_index, gain]
                for name, c_index, gain, *_ in worded_table(validation)[1]
                if name != "covariates"
            ]
    if rows:
        width = 3 if findings[0].result.unpenalized else 2
        yield text_table(header[:width], [row[:width] for row in rows])
