"""What ``torchpic fit`` prints and writes."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from torchpic import __version__
from torchpic.cli._assessment import validation_summary, write_json
from torchpic.cli._fit_validation import cross_validated
from torchpic.data.study import is_study
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.assessment import NO_METRICS
from torchpic.deep.folds import as_read
from torchpic.files import Output, write_csv
from torchpic.inference.external import compare_on
from torchpic.inference.refitting import refit_on
from torchpic.inference.stand_ins import stand_in_text
from torchpic.inference.validation import Validation
from torchpic.inputs.features import check_features
from torchpic.inputs.vectors import Array
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.messages import InputError, Note, note_of, option
from torchpic.metrics.assessment import Assessment, assess_scores
from torchpic.options.terms import asked_for
from torchpic.report import write_report
from torchpic.report.describing import usual_table
from torchpic.report.extras import StandIns, Subjects, quick_stand_ins
from torchpic.report.gallery import figure_files
from torchpic.results.associations import association_columns, write_ranked_list
from torchpic.results.result import PICResult
from torchpic.results.text import wrapped

OUTPUTS = (
    "model.pt",
    "coefficients.csv",
    "hazard_ratios.csv",
    "summary.json",
    "config.yaml",
    "report.html",
    # These are written by the runs that have them.
    "terms.csv",
    "genes.csv",
    "predictor.csv",
    "comparison.csv",
    "out_of_fold.csv",
    "associations.csv",
    "associations.rnk",
    "stand_ins.csv",
    "drivers.csv",
)
FIGURES = "report_figures"


def fit_output(out: Path, settings: dict[str, Any], kept: str | None) -> Output:
    """Return the run's files, without those that its settings rule out."""
    data, model = settings["data"], settings["model"]
    has_types = data["features_path"] is not None or is_study(data["path"] or "")
    is_possible = {
        "terms.csv": has_types or asked_for(model),
        "genes.csv": model["gene_sets"],
        "drivers.csv": model["backbone"],
    }
    names = [name for name in OUTPUTS if is_possible.get(name, True)]
    names += figure_files(FIGURES) if settings["report"]["figures"] else []
    return Output(out, "fit", names, stale=[*OUTPUTS, *figure_files(FIGURES)], kept=kept)


def write_config(folder: Path, settings: dict[str, Any]) -> None:
    """Write the config that repeats the run."""
    config = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
    (folder / "config.yaml").write_text(f"# torchpic {__version__}\n{config}", encoding="utf-8")


def what_was_written(scratch: Path, output: Output) -> str:
    """Return the run's last line, while its files are still staged."""
    names = [name for name in (*OUTPUTS, FIGURES) if name != output.kept]
    written = ", ".join(name for name in names if (scratch / name).exists())
    return f"Wrote {written} in {output.folder}"


def write_outputs(
    output: Output,
    module: PICCoxModule,
    data: SurvivalDataModule,
    settings: dict[str, Any],
    folds: Array | None = None,
) -> None:
    """Replace the outputs as a set, and print the summary."""
    result = module.result
    selecting = _selection_subjects(module, data.train_data)
    honest = _subjects(module, data.refit_data)
    hazard_ratios = refit_on(result, *(honest or selecting), held_out=honest is not None)
    held_out = _held_out(module, data)
    assessment = held_out and assess_scores(result, result.predict(held_out.x), held_out.outcomes)
    compared = None
    if held_out and assessment and assessment.harrell_c is not None:
        compared = compare_on(result, *held_out)
    crossed = cross_validated(module, data, settings, folds)
    # A frame would be matched to the model's names, and so copied.
    rivals = quick_stand_ins(result, selecting._replace(x=check_features(selecting.x)))
    skipped = [one for one in (_why_no_predictor(result), crossed, rivals) if isinstance(one, Note)]
    validation = crossed if isinstance(crossed, Validation) else None
    stand_ins = None if isinstance(rivals, Note) else rivals

    with output.staged() as folder:
        result.with_recipe(data.recipe).save(folder / "model.pt")
        write_csv(result.to_frame(), folder / "coefficients.csv")
        write_csv(hazard_ratios.to_frame(), folder / "hazard_ratios.csv")
        if module.backbone is not None:
            # A row's position among those fitted is not its place in the file.
            write_csv(module.explain(data).drop(columns="row"), folder / "drivers.csv")
        skipped += _write_findings(folder, result, stand_ins)
        _write_comparison(folder, data, validation, compared)
        summary = fit_summary(result, [*data.notes, *result.notes, *skipped], assessment)
        summary["stand_ins"] = stand_ins
        summary["cross_validation"] = validation_summary(validation)
        summary["held_out_comparison"] = validation_summary(compared)
        write_json(summary, folder / "summary.json")
        write_config(folder, settings)
        write_report(
            folder / "report.html",
            result,
            **_named(selecting),
            refit=hazard_ratios,
            held_out=held_out and _named(held_out),
            assessment=assessment,
            notes=[*data.notes, *(note for note in skipped if note is not rivals)],
            settings=what_was_set(settings),
            validation=validation or False,
            stand_ins=stand_ins,
            horizon=settings["report"]["horizon"],
            characteristics=described(result, data),
            figures=folder / FIGURES if settings["report"]["figures"] else None,
        )
        written = what_was_written(folder, output)
    # Only now, so that a closed pipe loses no file.
    print(f"\n{result.summary()}")
    if stand_ins:
        print("\nCould another feature take its place?")
        for name, candidates in stand_ins.items():
            shown = name if name.isprintable() else repr(name)
            print(wrapped(f"  {shown}: {stand_in_text(name, candidates)}"))
    for part in (hazard_ratios if result.used else None, validation, assessment, compared):
        if part is not None:
            print(f"\n{part.summary()}")
    print(*(f"\n{wrapped(note)}" for note in skipped), sep="", end="\n" * bool(skipped))
    print(f"\n{written}")


def described(result: PICResult, data: SurvivalDataModule) -> pd.DataFrame:
    """Return the characteristics of each part of the cohort, from its columns as they were read."""
    parts = {"Fitted": data.train_data, "Refit": data.refit_data, "Held out": data.val_data}
    groups = {name: (as_read(one), one.outcomes) for name, one in parts.items() if one is not None}
    return usual_table(result, groups, data.train_data.encoder)


def _why_no_predictor(result: PICResult) -> Note | None:
    if result.has_predictor or result.options["predictor"] is not None:
        return None
    text = f"No predictor: it would take more than seconds. {option('model.predictor', 'true')}"
    return Note("predictor_skipped", f"{text} fits it.")


def _write_findings(folder: Path, result: PICResult, stand_ins: StandIns | None) -> list[Note]:
    """Write the tables that have a row a feature, and say which could not be written."""
    if result.candidates is not None:
        write_csv(result.term_table(all_terms=True), folder / "terms.csv")
    if len(genes := result.gene_table()):
        write_csv(genes, folder / "genes.csv")
    if result.has_predictor:
        write_csv(result.predictor.to_frame(), folder / "predictor.csv")
    if stand_ins:
        rows = [
            (name, *rival, len(found) == 1 and name in found)
            for name, found in stand_ins.items()
            for rival in found.items()
        ]
        table = pd.DataFrame(rows, columns=["feature", "candidate", "probability", "pinned_down"])
        write_csv(table, folder / "stand_ins.csv")
    columns, gap = association_columns(result.by_term)
    notes = [] if gap is None else [gap]
    if not np.isnan([columns["z"], columns["p_value"]]).all():
        write_csv(pd.DataFrame(columns), folder / "associations.csv")
    if not np.isnan(z := association_columns(result)[0]["z"]).all():
        try:
            write_ranked_list(result.names, z, folder / "associations.rnk")
        except InputError as error:
            notes.append(note_of(error).after("There is no associations.rnk. "))
    return notes


def _write_comparison(
    folder: Path, data: SurvivalDataModule, crossed: Validation | None, held_out: Validation | None
) -> None:
    kinds = {"out of fold": crossed, "held out": held_out}
    if tables := {kind: one.to_frame() for kind, one in kinds.items() if one is not None}:
        table = pd.concat(tables, names=["subjects"]).reset_index(level=0)
        write_csv(table, folder / "comparison.csv")
    if crossed is None:
        return
    repeats, outcomes = crossed.folds.numel() // crossed.n_rows, data.train_data.outcomes
    columns = {"repeat": np.arange(repeats).repeat(crossed.n_rows), "fold": crossed.folds}
    if outcomes.entry is not None:
        columns["entry"] = np.tile(outcomes.entry, repeats)
    columns |= {"time": np.tile(outcomes.time, repeats)}
    columns |= {"event": np.tile(outcomes.event, repeats).astype(int)}
    columns |= {f"{name}_log_hazard": risks for name, risks in crossed.out_of_fold.items()}
    columns["risk_group"] = crossed.risk_groups()
    table = pd.DataFrame({name: np.asarray(values).ravel() for name, values in columns.items()})
    ids = [*data.train_data.ids] * repeats
    table.insert(0, data.id_column or "id", ids, allow_duplicates=True)
    write_csv(table, folder / "out_of_fold.csv")


def _held_out(module: PICCoxModule, data: SurvivalDataModule) -> Subjects | None:
    fitted = module._ready()
    table = fitted.layout.align(data.val_data, [])
    # The fit has warned of this already, and its model is worth keeping.
    if lack := fitted.layout.lack(table, fitted.needed):
        table, data.notes = None, (*data.notes, lack.after(NO_METRICS))
    if table is not None and table.absent:
        # Left as gaps, they would be imputed for the predictor without a word.
        return Subjects(table.x.drop(columns=list(table.absent)), table.outcomes)
    return _subjects(module, table)


def _subjects(module: PICCoxModule, table: ArrayDataset | None) -> Subjects | None:
    return None if table is None else Subjects(module.embed(table.x), table.outcomes)


def _named(subjects: Subjects) -> dict[str, Any]:
    return {"x": subjects.x, **subjects.outcomes.columns()}


def _selection_subjects(module: PICCoxModule, table: ArrayDataset) -> Subjects:
    rows = np.array(module.selection_rows)
    # Embedded again on another device, or at another precision, they would not be quite the same.
    features = module._ready().features
    if features is None:
        features = module.embed(table.subset(rows).x)
    return Subjects(features, table.outcomes.take(rows))


def what_was_set(settings: dict[str, Any]) -> dict[str, Any]:
    """Leave out the many settings that are empty."""
    return {
        name: what_was_set(value) if name in ("trainer", "model", "data") else value
        for name, value in settings.items()
        if value is not None
    }


def fit_summary(
    result: PICResult, notes: list[str], assessment: Assessment | None
) -> dict[str, Any]:
    """Return what summary.json says of one fit."""
    return {
        "version": 1,
        "torchpic": __version__,
        "n": result.n,
        "rows": result.n_rows,
        "events": result.events,
        "features": len(result.names),
        "selected": result.selected_names,
        "selected_terms": result.selected_terms,
        "unpenalized": [result.names[position] for position in result.unpenalized],
        "lam": result.lam,
        "null": result.null,
        "p_value": result.p_value,
        "gate_p_value": result.gate_p_value,
        "guarantee": result.guarantee.value,
        "status": result.status.value,
        "kkt": result.kkt,
        "held_out": None
        if assessment is None
        else {"n": assessment.n, "events": assessment.events, **assessment.to_dict()},
        "notes": list(dict.fromkeys(notes)),
        "predictor": None
        if not result.has_predictor
        else {
            "status": result.predictor.status.value,
            "sparse_share": result.predictor.sparse_share,
        },
    }
