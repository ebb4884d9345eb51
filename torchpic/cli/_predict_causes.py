"""What ``torchpic predict`` does with a model of competing causes."""

import argparse
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchpic import __version__
from torchpic.cli._predict_assessment import not_assessed, outcomes_in
from torchpic.data import Subjects
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.files import write_csv, write_json
from torchpic.findings.summaries import validation_summary
from torchpic.inference.external import compare_on, doubts, is_on_other_scale
from torchpic.inference.validation import Validation
from torchpic.inputs.causes import Cause, trained_causes
from torchpic.messages import InputError, Note, PICWarning, note_of, warn
from torchpic.results.competing import CompetingRisks, by_cause
from torchpic.results.follow_up import within_follow_up
from torchpic.results.incidence import cumulative_incidence
from torchpic.results.paths import Paths
from torchpic.results.prediction import RiskModel


def predictions(
    model: CompetingRisks,
    x: Mapping[Cause, Any],
    subjects: Subjects,
    times: dict[str, float],
    paths: Paths | None,
) -> pd.DataFrame:
    """Return a row a subject, with each cause's log-hazard, risk group and incidences."""
    columns = _columns(model.results, x, subjects.strata, times, paths)
    if all(result.has_predictor for result in model.results.values()):
        dense = {cause: result.predictor for cause, result in model.results.items()}
        own = _columns(dense, x, subjects.strata, times, paths)
        columns |= {f"predictor_{name}": values for name, values in own.items()}
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    table.insert(0, subjects.id_column or "id", subjects.ids, allow_duplicates=True)
    return table


def _columns(
    models: Mapping[Cause, RiskModel],
    x: Mapping[Cause, Any],
    strata: Any,
    times: dict[str, float],
    paths: Paths | None,
) -> dict[str, Any]:
    columns = {f"log_hazard_{cause}": one.predict(x[cause]) for cause, one in models.items()}
    log_hz = torch.stack([*columns.values()])
    columns |= {f"risk_group_{cause}": one.risk_groups(x[cause]) for cause, one in models.items()}
    if not times:
        return columns
    baselines = [one._parts()[1].baseline for one in models.values()]
    paths = Paths.check(log_hz.shape[1]) if paths is None else paths
    found = cumulative_incidence(baselines, log_hz, [*times.values()], strata, paths)
    found = within_follow_up(found, baselines, [*times.values()], strata, paths)
    for word, then in zip(times, found[:, paths.owner].unbind(dim=-1), strict=True):
        columns |= {f"incidence_{c}_{word}": one for c, one in zip(models, then, strict=True)}
        columns[f"event_free_{word}"] = (1 - then.sum(dim=0)).clamp(min=0)
    return columns


def assess(
    model: CompetingRisks,
    x: Mapping[Cause, Any],
    subjects: Subjects,
    table: Table | None,
    outcome: tuple[dict[str, Any], dict[str, Any]],
    paths: dict[str, Path],
    arguments: argparse.Namespace,
) -> list[str]:
    """Write the assessment, if the table has outcomes, and return what there is to say.

    Args:
        outcome: The outcome's options in training, and those that the user typed.
    """
    usual, given = outcome
    read = Notes()
    try:
        usual = usual | {"causes": trained_causes(model.codes)}
        if (known := outcomes_in(subjects, table, usual, given, read)) is None:
            return []
        rows, outcomes, endings = known
        if endings is None or set(endings.causes) != set(model.results):
            text = f"--data.causes must name the model's causes, {[*model.results]}."
            raise InputError("other_causes", text)
    except InputError as error:
        return [*not_assessed(error, is_asked_for=bool(given))]
    # Only now, since predicting needs no matplotlib.
    from torchpic.findings import Findings, Sample
    from torchpic.report.page import write_validation_page

    notes: list[Note] = [*read.finish()]
    samples = {cause: Sample(own.iloc[rows], outcomes, endings) for cause, own in x.items()}
    found: dict[Cause, Validation] = {}
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        for cause, result in model.results.items():
            try:
                found[cause] = compare_on(result, samples[cause].x, endings.of(cause, outcomes))
            except InputError as error:
                if is_on_other_scale(error):
                    raise
                notes.append(note_of(error).after(f"Cause {cause!r} was not assessed: "))
    if not found:
        return [*notes]
    for note in dict.fromkeys(note for one in found.values() for note in doubts(one.notes)):
        if note.code != "assessed_on_fitted":
            warn(note)
    write_csv(by_cause({cause: one.to_frame() for cause, one in found.items()}), paths["csv"])
    each = {str(cause): validation_summary(one) for cause, one in found.items()}
    write_json(
        {"version": 1, "torchpic": __version__, "causes": each, "notes": notes}, paths["json"]
    )
    figures = paths["figures"] if arguments.figures else None
    findings = [
        Findings(
            result=result,
            cause=cause,
            held_out=samples[cause].of(cause),
            held_out_comparison=found.get(cause),
        )
        for cause, result in model.results.items()
    ]
    told = [*subjects.notes, *notes]
    write_validation_page(paths["html"], model, findings, notes=told, figures=figures)
    return [*notes, *(f"\n== Cause {cause!r} ==\n{one.summary()}" for cause, one in found.items())]
