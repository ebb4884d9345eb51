"""What needs a reader's attention: warnings, and remarks on what is missing or uncertain."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from torchpic.checks.policy import doubts
from torchpic.deep.ensemble import CrossFit
from torchpic.findings.record import AnyModel, Findings
from torchpic.inference.hazard_ratios import has_drift, ph_text
from torchpic.messages import Note, listed


def warnings_of(model: AnyModel, findings: Sequence[Findings], notes: Sequence[str]) -> list[Note]:
    """Return the doubts about the data, the fit and its findings, each once."""
    if isinstance(model, CrossFit):
        return doubts([*notes, *model.notes])
    of_hazards = _by_cause(findings, lambda found: (*_of_fit(found), *found.warnings))
    return list(dict.fromkeys([*doubts(notes), *of_hazards]))


def remarks_on(model: AnyModel, findings: Sequence[Findings]) -> list[Note]:
    """Return what qualifies the figures, or says why some are missing. It may repeat a warning."""
    if isinstance(model, CrossFit):
        warnings = doubts(model.notes)
        return [Note.of(note) for note in model.notes if note not in warnings]
    return _by_cause(findings, _remarks)


def _of_fit(found: Findings) -> list[Note]:
    return [*doubts(found.result.notes), *found.result.cautions]


def _remarks(found: Findings) -> Iterator[str]:
    if (refit := found.refit) is not None and found.result.used:
        yield from refit.notes
        if has_drift(refit):
            yield Note("not_proportional", ph_text(refit))
    for validation in found.validations:
        yield from validation.notes
    if found.assessment is not None and found.held_out_comparison is None:
        yield from found.assessment.notes
    yield from found.omissions


def _by_cause(
    findings: Sequence[Findings], notes_of: Callable[[Findings], Iterable[str]]
) -> list[Note]:
    """Gather the hazards' notes, each once. One that only some causes have names them."""
    causes: dict[str, list[object]] = {}
    for found in findings:
        for note in dict.fromkeys(notes_of(found)):
            causes.setdefault(note, []).append(found.cause)
    return [
        Note.of(note).after("" if len(having) == len(findings) else f"Cause {listed(having)}: ")
        for note, having in causes.items()
    ]
