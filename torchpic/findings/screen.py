"""A run on one screen: what was read, what was found, and what needs attention.

Whatever is cut here is in summary.txt.
"""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

from torchpic.data.flow import Flow
from torchpic.data.naming import Naming
from torchpic.deep.ensemble import CrossFit
from torchpic.findings.limits import is_usable
from torchpic.findings.ratios import early_and_late, unit_of, usual_scale
from torchpic.findings.record import Findings
from torchpic.inference.hazard_ratios import Refit, interval_kind, ratio_text, with_ratios
from torchpic.inference.validation import worded_table
from torchpic.messages import Note, counted, listed
from torchpic.results.competing import CompetingRisks
from torchpic.results.model import Model
from torchpic.results.result import PICResult
from torchpic.results.summary import gate_text, near_misses, subjects_text
from torchpic.results.text import p_text, text_table
from torchpic.results.verdicts import Verdict, meaning, ranked, untested_texts

_WIDTH = 100
_READING_LINES, _TERM_LINES = 10, 12
# Of a long account of the reading, these notes are always shown. They say what the fit is about.
_FIRST_NOTES = ("read", "event_coding", "kept", "set_aside", "losses", "chosen_types")
# So is every note with these codes, since it changes what a hazard ratio means.
_EVERY_NOTE = ("set_aside", "transformed", "scaled_within_studies", "imputed")
# These follow where there is room. They say what became of the columns.
_NEXT_NOTES = ("merged_levels", "filtered", "left_out_columns")
# The refit's own caveat also speaks of its p-values, which are not those on the screen.
_AFTER_SELECTION = (
    "The intervals allow for the selection. The HRs do not, and tend to be too strong."
)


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
    """Return the verdicts with their hazard ratios, the guarantee, and how well they predict."""
    if isinstance(model, CrossFit):
        folds = counted(len(model.results), "fold")
        heading = f"Cross-fitted ({folds}): {model.n:,} subjects, {model.events:,} events"
        sentences = [*model.verdicts(), *model.selections()]
        return "\n".join([heading, *_prediction(findings), *map(paragraph, sentences)])
    assert isinstance(model, PICResult | CompetingRisks)
    most = max(_TERM_LINES // len(findings), 4)
    lines = [line for found in findings for line in _selection(found, most)]
    legends = (_legend(found) for found in findings if found.result.selected)
    lines += dict.fromkeys(paragraph(text) for legend in legends for text in legend)
    parts = lines, [*_guarantee(model)], [*_prediction(findings)]
    return "\n\n".join("\n".join(part) for part in parts if part)


def what_needs_attention(warnings: int, remarks: Sequence[str]) -> str:
    """List the remarks, after a pointer to the warnings, which are printed as they arise."""
    items = [f"{counted(warnings, 'warning')} above."] * bool(warnings) + [*remarks]
    lines = [paragraph(item, "  - ") for item in items]
    return "\n".join(["Needs attention:", *lines]) if lines else ""


def where_the_rest_is(folder: Path) -> str:
    """Say where to read on."""
    return paragraph(f"Wrote the model and tables in {folder}. Open report.html or summary.txt.")


def _height(notes: Sequence[str]) -> int:
    return sum(paragraph(note).count("\n") + 1 for note in notes)


def _selection(found: Findings, most: int) -> Iterator[str]:
    """Yield one hazard's heading, and its terms on at most so many lines, the confirmed first."""
    result, view = found.result, found.result.by_term
    noun = "feature" if result.candidates is None else "term"
    verdicts = ranked(result.verdicts)
    opening = "Selected" if found.cause is None else f"Cause {found.cause!r}: selected"
    amount = counted(len(verdicts), noun) if verdicts else f"no {noun}"
    rate = f" at a false discovery rate of {fdr:g}" if (fdr := result.fdr) else ""
    among = f"on {subjects_text(result)} with {counted(result.events, 'event')}"
    candidates = len(view.names) - len(view.unpenalized)
    tally = f": {_tally(verdicts)}" * bool(verdicts)
    yield paragraph(f"{opening} {amount} of {candidates:,}{rate}, {among}{tally}.")
    shown = verdicts[:most]
    while len(table := _table(found, noun, shown)) > most + 1:
        shown.pop()
    yield from table if shown else ()
    if cut := verdicts[len(shown) :]:
        yield f"  and {len(cut):,} weaker ({_tally(cut)}), which summary.txt lists."
    yield from map(paragraph, [*untested_texts(verdicts), *_about_selection(result)])


def _tally(verdicts: Sequence[Verdict]) -> str:
    confirmed = sum(verdict.confirmed for verdict in verdicts)
    tentative = len(verdicts) - confirmed
    return f"{confirmed or 'none'} confirmed" + f", {tentative} tentative" * bool(tentative)


def _table(found: Findings, noun: str, verdicts: Sequence[Verdict]) -> list[str]:
    """Return a header, a line a term, and under that any carriers and ratios early and late."""
    view, rivals = found.result.by_term, found.rivals
    pairs = zip(view.used, view.used_coef_std.tolist(), strict=True)
    sizes = {view.names[at]: f"{size:.3f}" for at, size in pairs} | dict.fromkeys(view.runaway, "-")
    rows, details = [], []
    for verdict in verdicts:
        ratio, per, drift = _ratio(found.refit, verdict.term)
        tested = [verdict.term, verdict.word, p_text(verdict.p_value)]
        rows.append([*tested, ratio, per, sizes[verdict.term]])
        details.append("; ".join(filter(None, [verdict.carriers_text, drift])))
    header = [noun, "verdict", "adjusted p", "HR (95% CI)", "per", "coef", "stand-ins"]
    for has_room in (True, False):
        whole = [[*row, _stand_ins(rivals.get(row[0]), has_room)] for row in rows]
        heading, *each = text_table(header, whole).split("\n")
        if len(heading) <= _WIDTH:
            break
    lines = [heading]
    for line, detail in zip(each, details, strict=True):
        lines += [line, *paragraph(detail, "    ").splitlines()] if detail else [line]
    return lines


def _ratio(refit: Refit | None, term: str) -> tuple[str, str, str]:
    """Word a term's hazard ratio, what that is per, and any ratios early and late."""
    if refit is None or term not in (refit.names[at] for at in with_ratios(refit)):
        return "-", "", ""
    recipe, at, drift_text = refit.selection.recipe, refit.names.index(term), ""
    naming = recipe.naming if recipe else Naming()
    if term in refit.drifts:
        early, late, _ = early_and_late(refit, term, naming)
        drift_text = f"HR {early} up to time {refit.drifts[term].cut:g}, and {late} after"
    logs, is_per_unit = usual_scale(refit, naming)
    per = unit_of(refit.selection, term) if is_per_unit[at] else "SD"
    return ratio_text(logs[:, at]), per, drift_text


def _stand_ins(rivals: list[str] | None, has_room: bool) -> str:
    """Name the likeliest and count the others, or else count them all."""
    if not rivals:
        return "-" if rivals is None else "none"
    others = f" +{len(rivals) - 1:,}" * (len(rivals) > 1)
    return rivals[0] + others if has_room else f"{len(rivals):,}"


def _legend(found: Findings) -> Iterator[str]:
    """Say what the table's columns mean."""
    result = found.result
    if not all(verdict.reason for verdict in result.verdicts):
        each = " The levels are those of each cause." * (found.cause is not None)
        yield meaning(result.options["alpha"], result.fdr) + each
    stand_ins = "Stand-ins could take a feature's place. " * bool(found.stand_ins)
    fitted = "penalised, " * result.is_penalised
    predicting = "the HRs" if found.ratios_predict else found.predicts_with + " coefficients"
    if found.predicts_with == "held-out refit" and found.refit is not None:
        predicting += f", which are from {found.refit.model.n:,} other subjects"
    yield f"{stand_ins}coef is {fitted}per SD. Predictions use {predicting}."
    if found.refit is not None:
        is_corrected = interval_kind(found.refit) == "after selection"
        yield _AFTER_SELECTION if is_corrected else found.refit.caveat


def _about_selection(result: PICResult) -> Iterator[str]:
    view = result.by_term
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
    if not is_usable(result):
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
