"""``torchpic predict``: score new subjects with a saved model."""

import argparse
import glob
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchpic.cli import _predict_causes, _predict_folds
from torchpic.cli._paths import data_files, is_chosen, source_of
from torchpic.cli._predict_assessment import (
    OUTCOME_OPTIONS,
    assess,
    assessment_paths,
    write_assessment_files,
)
from torchpic.cli._predict_flags import USUAL_OUT, flag_times, flag_value, flag_words, parse_flags
from torchpic.cli._predict_inputs import (
    NewInput,
    as_in_training,
    embed_table,
    encoder_of,
    main_table,
)
from torchpic.cli._predict_paths import read_paths
from torchpic.cli._predict_slides import attended_slides, embed_slides, is_for_slides
from torchpic.data import Encoder, Subjects, read_subjects
from torchpic.deep import saving
from torchpic.deep.ensemble import Ensemble, concordance_text, holds_folds
from torchpic.deep.fitted import warn_unless_converged
from torchpic.files import Output, write_csv, write_json
from torchpic.inference.external import check_adaptable, doubts
from torchpic.messages import InputError, Note, listed, warn
from torchpic.options.checks import bad_option, check_number
from torchpic.results.competing import CompetingRisks
from torchpic.results.paths import Paths
from torchpic.results.prediction import RiskModel
from torchpic.results.result import PICResult, Status
from torchpic.results.saving import holds_causes
from torchpic.results.saving import read as read_file


def main(argv: Sequence[str]) -> None:
    """Write each subject's id, log-hazard, risk group and survival, and any assessment."""
    arguments = parse_flags(argv)
    options: dict[str, Any] = {
        name.removeprefix("data."): flag_value(name, value)
        for name, value in vars(arguments).items()
        if name.startswith("data.") and value is not None
    }
    model, out = Path(arguments.model).expanduser(), Path(arguments.out).expanduser()
    model = model / "model.pt" if model.is_dir() else model
    outcome = {name: options.pop(name) for name in OUTCOME_OPTIONS if name in options}
    outcome |= {"losses": options["losses"]} if "losses" in options else {}
    if out.is_dir():
        raise bad_option("out", str(out), ", which is a folder. Give a file, such as x.csv.")
    given = options | {"path": arguments.data, "model": str(model)}
    output = _output(arguments, argv, source_of(given, out))
    output.prepare({"model": [str(model)], **data_files(given)})
    if arguments.horizon is not None:
        check_number("horizon", arguments.horizon, 0)
    times, is_own = flag_times(arguments.times), "keep_samples" in options
    while True:
        try:
            return _predict(options, model, arguments, outcome, times, output)
        except InputError as error:
            if error.code != "no_sample_fits" or is_own:
                raise
            options["keep_samples"] = error.fields["others"] or None
            text = (
                f"Training kept the samples that fit {error.fields['pattern']!r}, but no new one "
                "does, so that pattern is not applied. Choose others with --data.keep_samples."
            )
            warn(Note("condition_not_applied", text, option="keep_samples"))


def _predict(
    options: dict[str, Any],
    model: Path,
    arguments: argparse.Namespace,
    outcome: dict[str, Any],
    times: dict[str, float],
    output: Output,
) -> None:
    out = Path(arguments.out).expanduser()
    vouch = flag_words(arguments.vouch)
    if holds_folds(state := read_file(model)):
        folds = Ensemble.from_state(state, None, arguments.trust).vouch_for(vouch)
        _predict_by_folds(folds, arguments, options, outcome, times, output)
        return
    if holds_causes(state):
        causes = CompetingRisks.from_state_dict(state).vouch_for(vouch)
        _predict_by_causes(causes, arguments, options, outcome, times, output)
        return
    result = PICResult.from_state_dict(state).vouch_for(vouch)
    reading, has_slides = saving.reading_of(result), is_for_slides(result, arguments, options)
    if arguments.standardize is not None or arguments.fill_absent:
        check_adaptable(result)
    table = main_table(result, arguments.data, options)
    if has_slides:
        subjects, x, notes = NewInput(*embed_slides(result, arguments, options))
    else:
        assert table is not None
        subjects, x, notes = embed_table(result, table, arguments, options)
    if any(note.code == "predictor_left_out" for note in notes):
        result = replace(result, mixture=None)
    along, how = read_paths(subjects, table, reading, outcome)
    predictions = _predictions(result, x, subjects, times, along)
    validation, read = assess(
        result, x, subjects, table, reading.get("outcome", {}), outcome, notes
    )

    paths = assessment_paths(out)
    with output.staged() as folder:
        write_csv(predictions, folder / out.name)
        if validation is not None:
            missing = getattr(x, "attrs", {}).get("missing_weight")
            own = assessment_paths(folder / out.name)
            write_assessment_files(own, validation, [*subjects.notes, *read], missing, arguments)
    warn_unless_converged(result)
    if result.has_predictor and result.predictor.status != Status.CONVERGED:
        warn(Note("predictor_not_converged", "The predictor did not converge, so may be far off."))
    # To score the training table is no mistake, and its summary says what that is worth.
    for note in doubts(notes if validation is None else validation.notes):
        if note.code != "assessed_on_fitted":
            warn(note)
    told = [] if validation else [note for note in notes if note not in doubts(notes)]
    told += how
    print(*subjects.notes, *told, *read, f"Wrote {len(subjects):,} predictions to {out}", sep="\n")
    if validation is not None:
        print(f"\n{validation.summary()}\n\nWrote {paths['html']}, and its .csv and .json")


def _predict_by_causes(
    model: CompetingRisks,
    arguments: argparse.Namespace,
    options: dict[str, Any],
    outcome: dict[str, Any],
    times: dict[str, float],
    output: Output,
) -> None:
    first, out = next(iter(model.results.values())), Path(arguments.out).expanduser()
    is_for_slides(first, arguments, options)
    if arguments.horizon is not None:
        text = "--horizon does not work with competing causes, whose plots show all times."
        raise InputError("options_conflict", text, options=["horizon", "model"])
    table = main_table(first, arguments.data, options)
    assert table is not None
    # The causes may use different data types, and must keep the same subjects.
    alike = options | {"every_type": True}
    read = {
        cause: embed_table(one, table, arguments, alike) for cause, one in model.results.items()
    }
    notes = [*dict.fromkeys(n for one in read.values() for n in (*one.subjects.notes, *one.notes))]
    if any(Note.of(note).code == "predictor_left_out" for note in notes):
        bare = {cause: replace(result, mixture=None) for cause, result in model.results.items()}
        model = replace(model, results=bare)
    subjects = replace(next(iter(read.values())).subjects, notes=tuple(notes))
    x = {cause: one.x for cause, one in read.items()}
    reading, paths = saving.reading_of(first), assessment_paths(out)
    along, how = read_paths(subjects, table, reading, outcome) if times else (None, [])
    predictions = _predict_causes.predictions(model, x, subjects, times, along)
    with output.staged() as folder:
        write_csv(predictions, folder / out.name)
        own = assessment_paths(folder / out.name)
        both = reading.get("outcome", {}), outcome
        told = _predict_causes.assess(model, x, subjects, table, both, own, arguments)
    for result in model.results.values():
        warn_unless_converged(result)
    for note in doubts([*dict.fromkeys(note for one in read.values() for note in one.notes)]):
        warn(note)
    print(*notes, *how, f"Wrote {len(subjects):,} predictions to {out}", *told, sep="\n")
    if paths["html"].exists():
        print(f"\nWrote {paths['html']}, and its .csv and .json")


def _predict_by_folds(
    folds: Ensemble,
    arguments: argparse.Namespace,
    options: dict[str, Any],
    outcome: dict[str, Any],
    times: dict[str, float],
    output: Output,
) -> None:
    first, out = folds.results[0], Path(arguments.out).expanduser()
    for flag in ("standardize", "horizon", "figures"):
        if getattr(arguments, flag) not in (None, False):
            text = f"--{flag} does not work with a cross-fitted model. Leave it out."
            raise InputError("options_conflict", text, options=[flag, "model"])
    has_slides = is_for_slides(first, arguments, options)
    table = main_table(first, arguments.data, options)
    if has_slides:
        subjects: Subjects = attended_slides(first, folds._fitted, arguments, options)
        x: Any = subjects
    else:
        assert table is not None
        encoder = folds._encoder or encoder_of(first)
        # A column that the whole cohort's filters drop may pass those of a fold.
        own = [one.layout.encoder or encoder for one in folds._fitted] * encoder.prepares
        known = as_in_training(first, arguments.data, options)
        wide = encoder.widened(own)
        subjects = read_subjects(table, wide, skip_absent=arguments.fill_absent, **known)
        x = (
            _with_absent_columns(subjects.features, wide)
            if arguments.fill_absent
            else subjects.features
        )
        x = x if folds._encoder else encoder.transform(x)
    along, how = read_paths(subjects, table, saving.reading_of(first), outcome)
    predictions = _predict_folds.predictions(folds, x, subjects, times, along)
    usual, paths = saving.reading_of(first).get("outcome", {}), assessment_paths(out)
    risk = predictions.iloc[:, 1]
    numbers, notes = _predict_folds.assessment(folds, risk, subjects, table, usual, outcome)
    with output.staged() as folder:
        write_csv(predictions, folder / out.name)
        if numbers is not None:
            write_json(numbers, folder / paths["json"].name)
    print(*subjects.notes, *how, *notes, f"Wrote {len(subjects):,} predictions to {out}", sep="\n")
    if numbers is not None:
        print(f"\n{concordance_text(numbers)}\n\nWrote {paths['json']}")


def _output(arguments: argparse.Namespace, argv: Sequence[str], source: str) -> Output:
    """Return the predictions' file, with those of an assessment."""
    out = Path(arguments.out).expanduser()
    beside = {kind: glob.escape(path.name) for kind, path in assessment_paths(out).items()}
    figures = beside.pop("figures")
    names = [glob.escape(out.name), *beside.values()]
    if arguments.figures:
        # Only now, since predicting needs no matplotlib.
        from torchpic.report.gallery import figure_files

        names += figure_files(figures)
    stale, is_default = [*names, f"{figures}/*"], not is_chosen(arguments.out, USUAL_OUT, argv)
    return Output(out.parent, "predict", names, stale, source=source, is_default=is_default)


def _with_absent_columns(features: pd.DataFrame, encoder: Encoder) -> pd.DataFrame:
    """Add, as gaps for each fold to impute, the columns that a table lacks."""
    sources = list(dict.fromkeys(encoder.origins))
    features = features.reindex(columns=features.columns.union(sources, sort=False))
    if empty := [name for name in sources if features[name].isna().all()]:
        text = (
            f"The training mean stands in for {listed(empty)}, which this cohort does not measure."
        )
        warn(Note("missing_weight", text, columns=empty, shares={}))
    return features


def _predictions(
    result: PICResult, x: Any, subjects: Subjects, times: dict[str, float], paths: Paths | None
) -> pd.DataFrame:
    columns = _columns(result, x, subjects.strata, times, paths)
    if result.has_predictor:
        own = _columns(result.predictor, x, subjects.strata, times, paths)
        # Programs pick the selection's curve by the "survival_" in its columns' names.
        columns |= {f"predictor_{n.replace('survival_', 'surv_')}": v for n, v in own.items()}
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    table.insert(0, subjects.id_column or "id", subjects.ids, allow_duplicates=True)
    return table


def _columns(
    model: RiskModel, x: Any, strata: Any, times: dict[str, float], paths: Paths | None
) -> dict[str, Any]:
    along = {} if paths is None else {"entry": paths.start, "subject": paths.owner}
    each = slice(None) if paths is None else paths.owner
    columns = {
        "log_hazard": model.predict(x),
        "risk_group": model.risk_groups(x),
        "median_survival": model.predict_median(x, strata, **along)[each],
    }
    if times:
        survival = model.predict_survival(x, list(times.values()), strata, **along)[each]
        columns |= {f"survival_{word}": survival[:, at] for at, word in enumerate(times)}
    return columns
