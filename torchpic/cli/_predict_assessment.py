"""What ``torchpic predict`` adds for a cohort that has outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchpic import __version__
from torchpic.cli._predict_inputs import NewInput
from torchpic.data.cohort.outcomes import named_endings
from torchpic.data.lookup import read_outcomes
from torchpic.data.notes import Notes
from torchpic.deep.ensemble import CrossFit
from torchpic.files import write_csv, write_json
from torchpic.findings import Findings, Sample
from torchpic.findings.summaries import validation_summary
from torchpic.inference.external import is_on_other_scale, validate
from torchpic.inference.validation import Validation
from torchpic.inputs.causes import Endings, trained_causes
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, collected_warnings, not_yet_printed, note_of, warn
from torchpic.results.competing import CompetingRisks, by_cause, hazards

# Predicting has warned of the first. The second is no mistake here, and heads the comparison.
_NOT_WARNED_AGAIN = ("far_from_training", "assessed_on_fitted")


@dataclass(frozen=True)
class Assessed:
    """A model's comparison on the new subjects that have outcomes.

    Attributes:
        validations: The comparison for each cause, or under ``None`` if no causes compete.
    """

    new: NewInput
    sample: Sample
    validations: dict[Any, Validation]

    def summary(self) -> str:
        """Describe each comparison, without the notes that have been printed as warnings."""
        parts = []
        for cause, validation in self.validations.items():
            text = replace(validation, notes=tuple(not_yet_printed(validation.notes))).summary()
            parts.append(text if cause is None else f"== Cause {cause!r} ==\n{text}")
        return "\n\n".join(parts)

    def write(self, paths: dict[str, Path], notes: Sequence[str]) -> None:
        """Write the comparison as a table, as JSON and as a page, with these notes on reading."""
        # Only now, since predicting needs no matplotlib.
        from torchpic.report.page import write_validation_page

        model, features, request = self.new.model, self.new.features, self.new.request
        validations = {cause: features.noted_in(each) for cause, each in self.validations.items()}
        numbers: dict[str, Any]
        if isinstance(model, CompetingRisks):
            table = by_cause({cause: each.to_frame() for cause, each in validations.items()})
            numbers = {"causes": {str(c): validation_summary(v) for c, v in validations.items()}}
        else:
            table = validations[None].to_frame()
            numbers = validation_summary(validations[None]) or {}
        if isinstance(model, CrossFit):
            # The figures of the mean predictor, which is what the column log_hazard holds.
            mean = numbers["models"]["predictor"]
            numbers |= {key: mean[key] for key in ("c_index", "c_index_lower", "c_index_upper")}
        write_csv(table, paths["csv"])
        every_note = [*notes, *(note for each in validations.values() for note in each.notes)]
        numbers["missing_weight"] = getattr(features.x, "attrs", {}).get("missing_weight")
        numbers["notes"] = [*dict.fromkeys(every_note)]
        write_json({"version": 1, "torchpic": __version__, **numbers}, paths["json"])
        findings = [
            Findings(
                result=fit,
                cause=cause,
                held_out=self.sample.of(cause),
                held_out_comparison=validations.get(cause),
            )
            for cause, fit in hazards(model).items()
        ]
        write_validation_page(
            paths["html"],
            model,
            findings,
            notes=notes,
            horizon=request.horizon,
            figures=paths["figures"] if request.figures else None,
        )


def assessment_paths(out: Path) -> dict[str, Path]:
    """Name the assessment's files, and its folder of figures, after the predictions."""
    ends = {"csv": ".csv", "json": ".json", "html": ".html", "figures": "_figures"}
    return {kind: out.with_name(f"{out.stem}.assessment{end}") for kind, end in ends.items()}


def assess(new: NewInput) -> tuple[Assessed | None, list[Note]]:
    """Return the comparison if the table has usable outcomes, and the notes on reading them.

    Outcomes that cannot be used cost only the assessment. That is worth a warning if the user named
    their columns.
    """
    notes = Notes()
    try:
        if (read := _read_outcomes(new, notes)) is None:
            return None, []
        sample, columns = read
        with collected_warnings() as warnings:
            found = validate(new.model, sample.x, **columns)
    except InputError as error:
        if is_on_other_scale(error):
            raise
        note = note_of(error).after("Not assessed: ")
        if new.request.outcome:
            warn(note)
        return None, [note]
    for note in warnings:
        if note.code not in _NOT_WARNED_AGAIN:
            notes.warn(note.code, note, **note.fields)
    validations = found if isinstance(found, dict) else {None: found}
    return Assessed(new, sample, validations), list(notes.finish())


def _read_outcomes(new: NewInput, notes: Notes) -> tuple[Sample, dict[str, Any]] | None:
    """Return the subjects who have outcomes, and those as ``validate`` takes them."""
    model, recipe, subjects = new.model, new.recipe, new.subjects
    if isinstance(model, CompetingRisks):
        with_causes = replace(recipe.options, causes=trained_causes(model.codes))
        recipe = replace(recipe, options=with_causes)
    options = recipe.outcome_options(new.table, new.request.outcome, notes)
    if options is None or new.table is None:
        return None
    options = replace(options, **new.conditions)
    rows, read = read_outcomes(new.table, subjects.id_column, [*subjects.ids], options, notes)
    columns: dict[str, Any] = dict(read)
    if subjects.strata is not None:
        columns["strata"] = subjects.strata[rows]
    cause = columns.pop("cause", None)
    x = new.features.x
    sample = Sample(getattr(x, "iloc", x)[rows], Outcomes.check(**columns))
    if not isinstance(model, CompetingRisks):
        return sample, columns
    causes = options.causes
    endings = None if causes is None else Endings.of_names(named_endings(cause, options), causes)
    if endings is None or set(endings.causes) != set(model.results):
        text = f"--data.causes must name the model's causes, {[*model.results]}."
        raise InputError("other_causes", text)
    return replace(sample, endings=endings), columns | {"event": endings}
