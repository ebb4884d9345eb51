"""``examine``: refit a model, seek its stand-ins, cross-validate it, and try it on others."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torchpic.deep.ensemble import CrossFit
from torchpic.findings import limits, repeating
from torchpic.findings.record import AnyModel, Findings, Sample
from torchpic.inference.external import compare_on, is_on_other_scale
from torchpic.inference.folds import Folds
from torchpic.inference.refitting import refit_on
from torchpic.inference.stand_ins import stand_ins_on
from torchpic.messages import (
    InputError,
    Note,
    collected_warnings,
    in_command,
    note_of,
    option,
    warn,
)
from torchpic.metrics.assessment import assess_scores
from torchpic.results.competing import CompetingRisks
from torchpic.results.new_data import all_features
from torchpic.results.result import PICResult


def examine(
    model: AnyModel,
    training: Sample | None = None,
    held_out: Sample | None = None,
    *,
    refitting: Sample | None = None,
    folds: Folds | bool = True,
    device: Any = None,
    known: Mapping[str, Any] | None = None,
) -> list[Findings]:
    """Return the findings on each of a model's hazards.

    A step that the subjects do not allow leaves a note, and the others go on. Nothing is warned
    of, since the findings hold the warnings.

    Args:
        training: The subjects that made the selection.
        held_out: Other subjects, on whom to assess the model.
        refitting: Other subjects, on whom to estimate the hazard ratios.
        folds: Those of the cross-validation, or whether to make the usual ones if that is quick.
        device: Where to fit the folds.
        known: Fields of ``Findings`` that the caller has already, and that are not worked out.
    """
    if isinstance(model, CrossFit):
        # Its folds have been assessed, and there is no one selection to refit.
        return [Findings(result=model.results[0], cross_validation=model.validation)]
    hazards = model.results.items() if isinstance(model, CompetingRisks) else [(None, model)]
    findings = []
    for cause, result in hazards:
        found = Findings(result=result, cause=cause, **(known or {}))
        if result.options["predictor"] is None and not result.has_predictor:
            found = replace(found, notes=(_predictor_skipped(),))
        with collected_warnings() as warned:
            if training is not None and result.baseline is not None:
                sample = _checked(result, training.of(cause))
                found = replace(found, training=sample)
                found = _with_refit(found, sample, refitting and refitting.of(cause))
                found = _with_stand_ins(found, sample)
                found = _with_resampling(found, sample)
                found = _with_cross_validation(found, sample, folds, device)
            if held_out is not None and result.baseline is not None:
                found = _with_held_out(found, held_out.of(cause))
        findings.append(replace(found, warnings=tuple(dict.fromkeys(warned))))
    return findings


def _predictor_skipped() -> Note:
    remedy = option("model.predictor", "true" if in_command() else True)
    text = f"No predictor: it would take more than seconds. {remedy} fits it."
    return Note("predictor_skipped", text)


def _checked(result: PICResult, training: Sample) -> Sample:
    """Match and encode the features once, for all the steps."""
    table = training.x if training.table is None else training.table
    try:
        return replace(training, x=all_features(result, training.x), table=table)
    except InputError:
        # The columns that the model uses are enough for the refit and the plots.
        return replace(training, table=table)


def _with_refit(found: Findings, training: Sample, others: Sample | None) -> Findings:
    if found.refit is not None:
        return found
    sample = others or training
    try:
        refit = refit_on(found.result, sample.x, sample.outcomes, held_out=others is not None)
    except InputError as error:
        return _with_failure(found, note_of(error).after("No hazard ratios: "))
    return replace(found, refit=refit)


def _with_stand_ins(found: Findings, training: Sample) -> Findings:
    if found.stand_ins is not None:
        return found
    result, opening = found.result, "Stand-ins were not sought: "
    if why := limits.why_no_stand_ins(result):
        return replace(found, why_no_stand_ins=Note("no_stand_ins", opening + why))
    try:
        stand_ins = stand_ins_on(result, training.x, training.outcomes) if result.selected else {}
    except InputError as error:
        return replace(found, why_no_stand_ins=note_of(error).after(opening))
    return replace(found, stand_ins=stand_ins)


def _with_resampling(found: Findings, training: Sample) -> Findings:
    """Add the path and the stability, which need every column and enough events in a subsample."""
    if found.coefficient_path is None and limits.allows_path(found.result):
        with suppress(InputError):
            found = replace(found, coefficient_path=repeating.along_path(found.result, training))
    if found.stability is None and limits.allows_stability(found.result):
        with suppress(InputError):
            found = replace(found, stability=repeating.on_subsamples(found.result, training))
    return found


def _with_cross_validation(
    found: Findings, training: Sample, folds: Folds | bool, device: Any
) -> Findings:
    if found.cross_validation is not None or folds is False:
        return found
    result, opening = found.result, "Not cross-validated: "
    if folds is True and (why := limits.why_no_folds(result)):
        return replace(found, notes=(*found.notes, Note("not_cross_validated", opening + why)))
    try:
        if folds is True:
            folds = Folds.of(limits.FOLDS, training.outcomes, seed=result.options["seed"])
        return replace(found, cross_validation=repeating.in_folds(result, training, folds, device))
    except InputError as error:
        note = Note("not_cross_validated", f"{opening}{error}", cause=error.code)
        return _with_failure(found, note)


def _with_held_out(found: Findings, others: Sample) -> Findings:
    result, found = found.result, replace(found, held_out=others)
    try:
        # Its survival curves would overstate the risk of one cause among several.
        if found.assessment is None and found.cause is None:
            assessment = assess_scores(result, result.predict(others.x), others.outcomes)
            found = replace(found, assessment=assessment)
        has_pairs = found.assessment is None or found.assessment.harrell_c is not None
        if found.held_out_comparison is None and has_pairs:
            comparison = compare_on(result, others.x, others.outcomes)
            found = replace(found, held_out_comparison=comparison)
    except InputError as error:
        if is_on_other_scale(error):
            raise
        return _with_failure(found, note_of(error).after("Not assessed on the held-out subjects: "))
    return found


def _with_failure(found: Findings, note: Note) -> Findings:
    """Note a step that was tried and failed, which is also worth a warning."""
    warn(note)
    return replace(found, notes=(*found.notes, note))
