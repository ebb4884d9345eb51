"""``examine``: refit a model, seek its stand-ins, cross-validate it, and try it on others."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torchpic.deep.ensemble import CrossFit
from torchpic.findings import limits, repeating, tables
from torchpic.findings.held_out_ratios import predicting_with
from torchpic.findings.ratios import usual_scale
from torchpic.findings.record import Findings, Sample
from torchpic.fitting.screening import Cells
from torchpic.inference.by_study import ratios_by_study
from torchpic.inference.external import compare_on, is_on_other_scale
from torchpic.inference.folds import Folds
from torchpic.inference.refitting import refit_on
from torchpic.inference.stand_ins import stand_ins_on
from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, collected_warnings, note_of
from torchpic.metrics.assessment import assess_scores
from torchpic.results.competing import CompetingRisks, hazards
from torchpic.results.model import Model
from torchpic.results.new_data import all_features, regrouped
from torchpic.results.result import PICResult


def examine(
    model: Model,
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
        refitting: Other subjects, on whom to estimate the hazard ratios. A calibrated fit then
            predicts with those: ``examined`` returns that model.
        folds: Those of the cross-validation, or whether to make the usual ones if that is quick.
        device: Where to fit the folds.
        known: Fields of ``Findings`` that the caller has already, and that are not worked out.
    """
    if isinstance(model, CrossFit):
        # Its folds have been assessed, and there is no one selection to refit.
        return [Findings(result=model.results[0], cross_validation=model.validation)]
    findings = []
    for cause, result in hazards(model).items():
        found = Findings(result=result, cause=cause, **(known or {}))
        if why := limits.why_no_predictor(result):
            found.notes.append(why)
        with collected_warnings() as found.warnings:
            if training is not None and result.baseline is not None:
                sample = found.training = _encoded(found, training.of(cause))
                for_ratios = refitting.of(cause) if refitting else sample
                _refit(found, for_ratios, bool(refitting))
                _refit_in_studies(found, for_ratios)
                _seek_stand_ins(found, sample)
                _resample(found, sample)
                _cross_validate(found, sample, folds, device)
                if refitting and found.refit and result.used and result.null is not None:
                    found.result = predicting_with(found.refit, sample)
            if held_out is not None and result.baseline is not None:
                found.held_out = held_out.of(cause)
                _assess(found, found.held_out)
        findings.append(found)
    return findings


def examined(model: Model, findings: Sequence[Findings]) -> Model:
    """Return the model that the findings describe."""
    if isinstance(model, CompetingRisks):
        results: dict[Any, PICResult] = {found.cause: found.result for found in findings}
        return replace(model, results=results)
    return model if isinstance(model, CrossFit) else findings[0].result


def screen_cells(result: PICResult, x: Features, outcomes: Outcomes | Note) -> Cells:
    """Return the hazard ratios and stand-ins of one problem of a screen, if it selected any."""
    found = Findings(result=result)
    if result.selected and isinstance(outcomes, Outcomes):
        with collected_warnings():  # The fit's notes are in the table already.
            sample = Sample(x, regrouped(result, x, outcomes))
            _refit(found, sample, is_held_out=False)
            _seek_stand_ins(found, sample)
    return tables.by_feature(found)


def _encoded(found: Findings, training: Sample) -> Sample:
    """Match and encode the features once, for all the steps."""
    x, table = training.x, training.x if training.table is None else training.table
    # If some are missing, those that the model uses are enough for the refit and the plots.
    with suppress(InputError):
        x = all_features(found.result, x)
    return replace(training, x=x, table=table)


def _refit(found: Findings, sample: Sample, is_held_out: bool) -> None:
    try:
        found.refit = found.refit or refit_on(found.result, sample.x, sample.outcomes, is_held_out)
    except InputError as error:
        _note_failure(found, note_of(error).after("No hazard ratios: "))


def _refit_in_studies(found: Findings, sample: Sample) -> None:
    refit, recipe = found.refit, found.result.recipe
    if refit is None or recipe is None or not (studies := recipe.encoder.studies):
        return
    if (study_of := studies.studies_in(sample.outcomes.stratum_names)) is not None and refit.names:
        is_per_unit = usual_scale(refit, recipe.naming)[1]
        table = ratios_by_study(refit, sample.x, sample.outcomes, study_of, is_per_unit)
        found.by_study = table if len(table) else None


def _seek_stand_ins(found: Findings, training: Sample) -> None:
    if found.stand_ins is not None:
        return
    result = found.result
    if why := limits.why_no_stand_ins(result):
        found.why_no_stand_ins = why
        return
    try:
        found.stand_ins = (
            stand_ins_on(result, training.x, training.outcomes) if result.selected else {}
        )
    except InputError as error:
        found.why_no_stand_ins = note_of(error).after("Stand-ins were not sought: ")


def _resample(found: Findings, training: Sample) -> None:
    """Add the path and the stability, which need every column and enough events in a subsample."""
    if found.coefficient_path is None and limits.allows_path(found.result):
        with suppress(InputError):
            found.coefficient_path = repeating.along_path(found.result, training)
    if found.stability is None and limits.allows_stability(found.result):
        with suppress(InputError):
            found.stability = repeating.on_subsamples(found.result, training)


def _cross_validate(found: Findings, training: Sample, folds: Folds | bool, device: Any) -> None:
    if found.cross_validation is not None or folds is False:
        return
    result, opening = found.result, "Not cross-validated: "
    if folds is True and (why := limits.why_no_folds(result)):
        found.notes.append(why)
        return
    try:
        if folds is True:
            folds = Folds.of(limits.FOLDS, training.outcomes, seed=result.options["seed"])
        found.cross_validation = repeating.in_folds(result, training, folds, device)
    except InputError as error:
        _note_failure(found, Note("not_cross_validated", f"{opening}{error}", cause=error.code))


def _assess(found: Findings, others: Sample) -> None:
    result = found.result
    try:
        # Its survival curves would overstate the risk of one cause among several.
        if found.assessment is None and found.cause is None:
            found.assessment = assess_scores(result, result.predict(others.x), others.outcomes)
        has_pairs = found.assessment is None or found.assessment.harrell_c is not None
        if found.held_out_comparison is None and has_pairs:
            found.held_out_comparison = compare_on(result, others.x, others.outcomes)
    except InputError as error:
        if is_on_other_scale(error):
            raise
        _note_failure(found, note_of(error).after("Not assessed on the held-out subjects: "))


def _note_failure(found: Findings, note: Note) -> None:
    """Note a step that was tried and failed, which is also worth a warning."""
    found.notes.append(note)
    found.warnings.append(note)
