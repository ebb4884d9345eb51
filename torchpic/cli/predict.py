"""``torchpic predict``: score new subjects with a saved model."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchpic.cli import _predict_causes, _predict_folds
from torchpic.cli._assessment import figures_in, write_json
from torchpic.cli._predict_assessment import (
    OUTCOME_OPTIONS,
    assess,
    assessment_paths,
    write_assessment_files,
)
from torchpic.cli._predict_flags import flag_times, flag_value, parse_flags
from torchpic.cli._predict_inputs import (
    NewInput,
    as_in_training,
    embed_table,
    encoder_of,
    main_table,
)
from torchpic.cli._predict_paths import read_paths
from torchpic.cli._predict_slides import attended_slides, embed_slides, is_for_slides
from torchpic.data import Subjects, read_subjects
from torchpic.data.options import as_paths
from torchpic.deep import saving
from torchpic.deep.ensemble import Ensemble, concordance_text, holds_folds
from torchpic.deep.fitted import warn_unless_converged
from torchpic.files import staged, write_csv
from torchpic.inference.external import check_adaptable, doubts
from torchpic.messages import InputError, Note, listed, warn
from torchpic.options.checks import check_number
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
    inputs = [model, arguments.data, *as_paths(options.get("features_path"))]
    inputs += [options.get("samples_path"), options.get("sequenced_path")]
    _check_out(out, inputs)
    if arguments.horizon is not None:
        check_number("horizon", arguments.horizon, 0)
    times, is_own = flag_times(arguments.times), "keep_samples" in options
    while True:
        try:
            return _predict(options, model, arguments, outcome, times)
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
) -> None:
    out = Path(arguments.out).expanduser()
    if holds_folds(state := read_file(model)):
        folds = Ensemble.from_state(state, None, arguments.trust)
        _predict_by_folds(folds, arguments, options, outcome, times)
        return
    if holds_causes(state):
        _predict_by_causes(
            CompetingRisks.from_state_dict(state), arguments, options, outcome, times
        )
        return
    result = PICResult.from_state_dict(state)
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
    with staged(out.parent, stale=[*paths.values(), *figures_in(paths["figures"])]) as folder:
        write_csv(predictions, folder / out.name)
        if validation is not None:
            missing = getattr(x, "attrs", {}).get("missing_weight")
            own = assessment_paths(folder / out.name)
            write_assessment_files(own, validation, [*subjects.notes, *read], missing, arguments)
    warn_unless_converged(result)
    if result.has_predictor and result.predictor.status != Status.CONVERGED:
        warn(Note("predictor_not_converged", "The predictor did not converge, so may be far off."))
    _warn_of_late_times(result, subjects, times)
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
    with staged(out.parent, stale=[*paths.values(), *figures_in(paths["figures"])]) as folder:
        write_csv(predictions, folder / out.name)
        own = assessment_paths(folder / out.name)
        both = reading.get("outcome", {}), outcome
        told = _predict_causes.assess(model, x, subjects, table, both, own, arguments)
    for result in model.results.values():
        warn_unless_converged(result)
    for note in doubts([*dict.fromkeys(note for one in read.values() for note in one.notes)]):
        warn(note)
    last = max(model.results.values(), key=lambda one: float(one._fitted_baseline().times.max()))
    _warn_of_late_times(last, subjects, times)
    print(*notes, *how, f"Wrote {len(subjects):,} predictions to {out}", *told, sep="\n")
    if paths["html"].exists():
        print(f"\nWrote {paths['html']}, and its .csv and .json")


def _predict_by_folds(
    folds: Ensemble,
    arguments: argparse.Namespace,
    options: dict[str, Any],
    outcome: dict[str, Any],
    times: dict[str, float],
) -> None:
    first, out = folds.results[0], Path(arguments.out).expanduser()
    for flag in ("standardize", "fill_absent", "horizon", "figures"):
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
        own = [one.layout.encoder or encoder for one in folds._fitted] * encoder._prepares
        known = as_in_training(first, arguments.data, options)
        subjects = read_subjects(table, encoder._widened(own), **known)
        x = subjects.features if folds._encoder else encoder.transform(subjects.features)
    along, how = read_paths(subjects, table, saving.reading_of(first), outcome)
    predictions = _predict_folds.predictions(folds, x, subjects, times, along)
    usual, paths = saving.reading_of(first).get("outcome", {}), assessment_paths(out)
    risk = predictions.iloc[:, 1]
    numbers, notes = _predict_folds.assessment(folds, risk, subjects, table, usual, outcome)
    with staged(out.parent, stale=[*paths.values(), *figures_in(paths["figures"])]) as folder:
        write_csv(predictions, folder / out.name)
        if numbers is not None:
            write_json(numbers, folder / paths["json"].name)
    last = max(folds.results, key=lambda one: float(one.predictor.baseline.times.max()))
    _warn_of_late_times(last, subjects, times)
    print(*subjects.notes, *how, *notes, f"Wrote {len(subjects):,} predictions to {out}", sep="\n")
    if numbers is not None:
        print(f"\n{concordance_text(numbers)}\n\nWrote {paths['json']}")


def _check_out(out: Path, inputs: list[Any]) -> None:
    if out.is_dir():
        raise InputError(
            "bad_option",
            f"--out is {str(out)!r}, which is a folder. Give a file, such as x.csv.",
            option="out",
            value=str(out),
        )
    given = {Path(path).expanduser().resolve() for path in inputs if path}
    for path in (out, *assessment_paths(out).values()):
        if path.resolve() in given:
            raise InputError(
                "output_replaces_input",
                f"--out would write {str(path)!r}, which is one of the inputs. Give another file.",
                path=str(path),
            )


def _warn_of_late_times(result: PICResult, subjects: Subjects, times: dict[str, float]) -> None:
    assert result.baseline is not None
    ends = {}
    for stratum in [None] if subjects.strata is None else dict.fromkeys(subjects.strata.tolist()):
        steps, _ = result.baseline.curve(stratum)
        ends[stratum] = float(steps[-1]) if len(steps) else 0.0
    stratum = min(ends, key=ends.__getitem__)
    if late := [word for word, time in times.items() if time > ends[stratum]]:
        where = "" if stratum is None else f" of stratum {stratum!r}"
        text = (
            f"--times holds {listed(late)}, after the last training event{where}, at "
            f"{ends[stratum]:g}. Survival is held flat from there on, so it is likely too high. "
            "Are the times in the training data's unit?"
        )
        warn(Note("times_after_last_event", text, times=late, last=ends[stratum]))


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
