"""The whole of a run: summary.json, summary.txt, and what in it needs a reader's attention."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from torchpic import __version__
from torchpic.checks.policy import doubts
from torchpic.deep.ensemble import CrossFit
from torchpic.findings.record import Findings
from torchpic.findings.tables import ratio_table
from torchpic.inference.hazard_ratios import has_drift, ph_text
from torchpic.inference.stand_ins import stand_in_text
from torchpic.inference.validation import Validation
from torchpic.messages import Note, listed
from torchpic.results.competing import CompetingRisks
from torchpic.results.model import Model
from torchpic.results.text import wrapped
from torchpic.results.verdicts import meaning, ranked

_VERSIONS = {"version": 1, "torchpic": __version__}


def run_summary(model: Model, findings: Sequence[Findings], notes: Sequence[str]) -> dict[str, Any]:
    """Return the content of summary.json. ``notes`` say what was read and dropped."""
    if isinstance(model, CrossFit):
        summary = _of_folds(model, notes)
    elif isinstance(model, CompetingRisks):
        summary = {
            **_VERSIONS,
            "confirmed": {str(cause): names for cause, names in model.confirmed_names.items()},
            "alpha": model.alpha,
            "p_value": model.p_value,
            "guarantee": model.guarantee.value,
            "causes": {str(found.cause): _of_hazard(found, ()) for found in findings},
            "notes": list(notes),
        }
    else:
        summary = _of_hazard(findings[0], notes)
    return summary | {"warnings": warnings_of(model, findings, notes)}


def validation_summary(validation: Validation | None) -> dict[str, Any] | None:
    """Return the comparison as plain values, with ``None`` for what could not be estimated."""
    if validation is None:
        return None
    summary: dict[str, Any] = {"n": validation.n, "events": validation.events}
    if len(validation.results) > 1:
        summary |= {"folds": validation.n_folds, "repeats": validation.repeats}
        summary["empty_folds"] = validation.empty_folds
    rows = validation.to_frame().set_index("model").to_dict("index")
    summary["models"] = {model: _finite(row) for model, row in rows.items()}
    return summary | {"notes": list(validation.notes)}


def full_text(model: Model, findings: Sequence[Findings], notes: Sequence[str]) -> str:
    """Return the content of summary.txt."""
    warnings = warnings_of(model, findings, notes)
    parts = [
        f"torchpic {__version__}",
        "\n".join(wrapped(note) for note in notes if note not in warnings),
        "\n".join(wrapped(f"Warning: {note}") for note in warnings),
        model.summary(),
    ]
    if not isinstance(model, CrossFit):  # Its own summary has its comparison.
        parts += [part for found in findings for part in _texts(found)]
    return "\n\n".join(filter(None, parts))


def warnings_of(model: Model, findings: Sequence[Findings], notes: Sequence[str]) -> list[Note]:
    """Return the doubts about the data, the fit and its findings, each once."""
    if isinstance(model, CrossFit):
        return doubts([*notes, *model.notes])
    each = {
        found.cause: [*doubts(found.result.notes), *found.result.cautions, *found.warnings]
        for found in findings
    }
    return list(dict.fromkeys([*doubts(notes), *_gathered(each)]))


def remarks_on(model: Model, findings: Sequence[Findings]) -> Iterable[str]:
    """Return what qualifies the figures, or says why some are missing. It may repeat a warning."""
    if isinstance(model, CrossFit):
        return [note for note in model.notes if note not in doubts([note])]
    return _gathered({found.cause: [*_remarks(found)] for found in findings})


def _remarks(found: Findings) -> Iterator[str]:
    if (refit := found.refit) is not None and found.result.used:
        yield from refit.notes
        if refit.drifts:
            text = f"Hazards are not proportional for {listed([*refit.drifts])}: "
            yield Note("not_proportional", f"{text}hazard_ratios.csv has ratios early and late.")
        elif has_drift(refit):
            yield Note("not_proportional", ph_text(refit))
    for validation in found.validations:
        yield from validation.notes
    if found.assessment is not None and found.held_out_comparison is None:
        yield from found.assessment.notes
    yield from found.omissions


def _gathered(by_cause: Mapping[Any, Sequence[str]]) -> Iterator[Note]:
    """Yield each note once. One that only some causes have names them."""
    for note in dict.fromkeys(note for notes in by_cause.values() for note in notes):
        having = [cause for cause, notes in by_cause.items() if note in notes]
        yield Note.of(note).after(f"Cause {listed(having)}: " * (len(having) < len(by_cause)))


def _of_hazard(found: Findings, notes: Sequence[str]) -> dict[str, Any]:
    result, assessment = found.result, found.assessment
    held_out = predictor = None
    if assessment is not None:
        held_out = {"n": assessment.n, "events": assessment.events, **assessment.to_dict()}
    if result.has_predictor:
        status, share = result.predictor.status.value, result.predictor.sparse_share
        predictor = {"status": status, "sparse_share": share}
    return {
        **_VERSIONS,
        "n": result.n,
        "rows": result.n_rows,
        "events": result.events,
        "features": len(result.names),
        **_verdicts(found),
        "selected": result.selected_names,
        "selected_terms": result.selected_terms,
        "hazard_ratios": None if found.refit is None else _records(ratio_table(found)),
        "predicts_with": found.predicts_with,
        "unpenalized": [result.names[position] for position in result.unpenalized],
        "lam": result.lam,
        "null": result.null,
        "p_value": result.p_value,
        "gate_p_value": result.gate_p_value,
        "guarantee": result.guarantee.value,
        "status": result.status.value,
        "kkt": result.kkt,
        "held_out": held_out,
        "notes": list(dict.fromkeys([*notes, *result.notes, *found.omissions])),
        "predictor": predictor,
        "stand_ins": found.stand_ins,
        "cross_validation": validation_summary(found.cross_validation),
        "held_out_comparison": validation_summary(found.held_out_comparison),
    }


def _verdicts(found: Findings) -> dict[str, Any]:
    result, rivals = found.result, found.rivals
    alpha, fdr = result.options["alpha"], result.fdr
    return {
        "confirmed": result.confirmed_names,
        "confirmed_terms": result.confirmed_terms,
        "verdicts": [
            verdict._asdict()
            | _finite({"p_value": verdict.p_value, "statistic": verdict.statistic})
            | {"stand_ins": rivals.get(verdict.term)}
            for verdict in ranked(result.verdicts)
        ],
        "alpha": alpha,
        "fdr": fdr,
        "meaning": meaning(alpha, fdr),
    }


def _of_folds(model: CrossFit, notes: Sequence[str]) -> dict[str, Any]:
    lower, upper = model.c_index_interval
    return {
        **_VERSIONS,
        "n": model.n,
        "events": model.events,
        **_finite({"c_index": model.c_index, "c_index_lower": lower, "c_index_upper": upper}),
        "p_value": model.p_value,
        "folds": _records(model.to_frame()),
        "cross_validation": validation_summary(model.validation),
        "held_out": model.held_out,
        "notes": list(dict.fromkeys([*notes, *model.notes])),
    }


def _records(table: pd.DataFrame) -> Any:
    """Return the rows with ``None`` for NaN and infinity, which JSON cannot hold."""
    known = table.notna() & ~table.isin([math.inf, -math.inf])
    return table.astype(object).where(known, None).to_dict("records")


def _finite(numbers: dict[Any, float]) -> dict[Any, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in numbers.items()}


def _texts(found: Findings) -> Iterator[str]:
    if found.cause is not None:
        yield f"== More on cause {found.cause!r} =="
    if found.stand_ins:
        lines = [
            f"  {name if name.isprintable() else repr(name)}: {stand_in_text(name, candidates)}"
            for name, candidates in found.stand_ins.items()
        ]
        yield "\n".join(["Could another feature take its place?", *map(wrapped, lines)])
    refit = found.refit if found.result.used else None
    for part in (refit, found.cross_validation, found.assessment, found.held_out_comparison):
        if part is not None:
            yield part.summary()
    yield from map(wrapped, found.omissions)
