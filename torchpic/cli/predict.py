"""``torchpic predict``: score new subjects with a saved model."""

import argparse
import math
import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import pandas as pd
import yaml
from docstring_parser import parse

from torchpic.cli import _predict_causes, _predict_folds
from torchpic.cli._assessment import figures_in, write_json
from torchpic.cli._predict_assessment import (
    OUTCOME_OPTIONS,
    assess,
    assessment_flags,
    assessment_paths,
    write_assessment_files,
)
from torchpic.cli._predict_paths import read_paths
from torchpic.cli._predict_slides import attended_slides, embed_slides, is_for_slides, slide_flags
from torchpic.data import Encoder, FileOptions, Subjects, read_subjects
from torchpic.data.data_types import data_types_in
from torchpic.data.io.table import Table
from torchpic.data.options import as_names, as_paths
from torchpic.data.study import is_study
from torchpic.data.subjects import open_main
from torchpic.deep import saving
from torchpic.deep.ensemble import Ensemble, concordance_text, holds_folds
from torchpic.deep.fitted import warn_unless_converged
from torchpic.files import staged, write_csv
from torchpic.inference.external import adapted, check_adaptable, doubts, predictor_left_out
from torchpic.messages import InputError, Note, listed, nearest_hint, warn
from torchpic.options.checks import check_number
from torchpic.results.competing import CompetingRisks
from torchpic.results.paths import Paths
from torchpic.results.prediction import RiskModel
from torchpic.results.result import PICResult, Status
from torchpic.results.saving import holds_causes
from torchpic.results.saving import read as read_file

_STEPS = ("where", "levels")


class _Input(NamedTuple):
    """New subjects, their features as the result takes them, and what was done to those."""

    subjects: Subjects
    x: Any
    notes: Sequence[Note] = ()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(
            "bad_option", f"{message[0].upper()}{message[1:]}. See torchpic predict --help."
        )


def _plain_data(text: str) -> Any:
    try:
        return yaml.safe_load(text) or {}
    except yaml.YAMLError:
        raise argparse.ArgumentTypeError(f"{text!r} is not YAML") from None


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="torchpic predict",
        description="Score new subjects with a saved model. Assess it, if they have outcomes.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    flags = [
        add("--model", required=True, help="The model.pt that torchpic fit wrote, or its folder."),
        add("--data", "--data.path", help="A table with the model's columns, or a study."),
        add("--out", default="predictions.csv", help="The table to write (%(default)s)."),
        add("--times", nargs="+", default=[], help="Add the survival past each of these times."),
        add("--trust", nargs="+", default=[], help="Packages that the backbone may come from."),
        add("--data.strata", nargs="+", help="Columns of strata; by default the training data's."),
        add(
            "--standardize",
            nargs="*",
            metavar="COLUMN",
            help="For another platform: give columns their training mean and spread, over this "
            "cohort. Name them, with * and ?; by default the penalised ones with over two "
            "values, and with a features file only its own.",
        ),
        add(
            "--fill_absent",
            action="store_true",
            help="Give the training mean to columns that the data lack, and report their weight.",
        ),
        *assessment_flags(parser),
        *slide_flags(parser),
    ]
    helps = {entry.arg_name: entry.description for entry in parse(FileOptions.__doc__ or "").params}
    for field in fields(FileOptions):
        kind: dict[str, Any] = {"type": int} if field.type == int | None else {}
        if field.name in _STEPS:
            kind = {"type": _plain_data}
        elif "list[" in str(field.type):
            kind = {"nargs": "+"}
        flags.append(add(f"--data.{field.name}", help=helps.get(field.name), metavar="X", **kind))
    known = [option for flag in flags for option in flag.option_strings]
    for word in argv:
        if word.startswith("--") and (option := word.partition("=")[0]) not in (*known, "--help"):
            raise InputError(
                "unknown_option",
                f"There is no option {option!r}.{nearest_hint(option, known)}",
                option=option,
            )
    return parser.parse_args(argv)


def main(argv: Sequence[str]) -> None:
    """Write each subject's id, log-hazard, risk group and survival, and any assessment."""
    arguments = _parse(argv)
    options: dict[str, Any] = {
        name.removeprefix("data."): _value(name, value)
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
    times, is_own = _times(arguments.times), "keep_samples" in options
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
    table = _main_table(result, arguments.data, options)
    if has_slides:
        subjects, x, notes = _Input(*embed_slides(result, arguments, options))
    else:
        assert table is not None
        subjects, x, notes = _embed_table(result, table, arguments, options)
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
    table = _main_table(first, arguments.data, options)
    assert table is not None
    # The causes may use different data types, and must keep the same subjects.
    alike = options | {"every_type": True}
    read = {
        cause: _embed_table(one, table, arguments, alike) for cause, one in model.results.items()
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
    table = _main_table(first, arguments.data, options)
    if has_slides:
        subjects: Subjects = attended_slides(first, folds._fitted, arguments, options)
        x: Any = subjects
    else:
        assert table is not None
        encoder = folds._encoder or _encoder(first)
        # A column that the whole cohort's filters drop may pass those of a fold.
        own = [one.layout.encoder or encoder for one in folds._fitted] * encoder._prepares
        known = _as_in_training(first, arguments.data, options)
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


def _value(flag: str, value: Any) -> Any:
    if flag == "data.causes" and value[0].startswith("{"):
        pairs = (pair.partition(":") for pair in " ".join(value).strip("{}").split(","))
        return {code.strip(): name.strip() for code, _, name in pairs}
    if flag == "data.features_path":
        is_yaml = value[0].startswith(("[", "{"))
        return _plain_files(" ".join(value)) if is_yaml else value if value[1:] else value[0]
    # One column's name may hold a comma.
    is_names = flag in ("data.strata", "data.time") and not value[0].startswith("[")
    return _listed(value) if isinstance(value, list) and not is_names else value


def _plain_files(text: str) -> Any:
    try:
        return _plain_data(text)
    except argparse.ArgumentTypeError as error:
        raise InputError("bad_option", f"--data.features_path: {error}.") from None


def _main_table(result: PICResult, path: str | None, options: dict[str, Any]) -> Table | None:
    has_slides = saving.layout_of(result).slide_width is not None
    if path is None or (has_slides and Path(path).expanduser().is_dir()):
        return None
    known = _as_in_training(result, path, options)
    if (kept := saving.reading_of(result).get("keep_samples")) and "keep_samples" not in known:
        print(f"Training kept only samples like {listed(kept)}; to do so, set --data.keep_samples.")
    files = {field.name: known[field.name] for field in fields(FileOptions) if field.name in known}
    named = [*as_names(known["usual_id"]), *as_names(known["strata"])]
    encoder, versions = _encoder(result), saving.reading_of(result).get("files")
    return open_main(path, FileOptions(**files), [*encoder.columns, *named], encoder, versions)


def _embed_table(
    result: PICResult, table: Table, arguments: argparse.Namespace, options: dict[str, Any]
) -> _Input:
    encoder, options = _encoder(result), _as_in_training(result, arguments.data, options)
    skips = arguments.fill_absent
    which = arguments.standardize is not None and (_listed(arguments.standardize) or True)
    # Beside a features file, the main table is clinical, and knows no platform.
    is_beside = "features_path" in options or is_study(arguments.data)
    clinical = table.index.present(encoder.names) if is_beside and which else []
    if result.backbone:
        subjects = read_subjects(table, encoder, skip_absent=skips, **options)
        fitted = saving.from_result(result, None, arguments.trust)[0]
        if not which and not skips:
            return _Input(subjects, fitted.embed(encoder.transform(subjects.features)))
        inputs, notes = adapted(result, subjects.features, which, skips, clinical)
        return _Input(subjects, fitted.embed(inputs), notes)

    def read(used: list[int]) -> _Input:
        needed = [result.names[at] for at in used]
        subjects = read_subjects(table, encoder, needed, skip_absent=skips, **options)
        if not which and not skips:
            x = encoder.transform(subjects.features, needed)
            if not result.named:
                x = x.reindex(columns=list(result.names), fill_value=0.0)
            return _Input(subjects, x)
        model = result if used is everything else replace(result, mixture=None)
        return _Input(subjects, *adapted(model, subjects.features, which, skips, clinical))

    everything = sorted({*result.used, *(result.predictor.used if result.has_predictor else ())})
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = read(everything)
            if result.has_predictor:
                result.predictor.predict(found.x)
    except InputError as error:
        if everything == result.used:
            raise
        # What only the predictor lacks must not cost the selection its predictions.
        return (found := read(result.used))._replace(
            notes=[*found.notes, predictor_left_out(error)]
        )
    for one in caught:
        if getattr(one.message, "code", None) != "far_from_training":
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    _warn_of_blank_subjects(result, encoder, found.subjects)
    return found


def _warn_of_blank_subjects(result: PICResult, encoder: Encoder, subjects: Subjects) -> None:
    """The reader looked at all of the predictor's columns, and not at the selection's alone."""
    sources = encoder.sources(result.names[at] for at in result.used)
    gaps = subjects.features.isna()
    is_blank = gaps.reindex(columns=sources, fill_value=True).all(axis=1) & ~gaps.all(axis=1)
    if sources and (blank := subjects.ids[is_blank.to_numpy()].tolist()):
        text = (
            f"Every feature that the selection uses is missing for {listed(blank, 5)}, so its "
            "prediction there is only that of an average subject."
        )
        warn(Note("empty_subjects", text, ids=blank))


def _listed(words: Sequence[str]) -> list[str]:
    """Take ``a b`` and, as ``torchpic fit`` does, ``[a,b]``."""
    parts = (part.strip("[] ") for word in words for part in word.split(","))
    return [part for part in parts if part]


def _times(words: Sequence[str]) -> dict[str, float]:
    try:
        return {word: float(word) for word in _listed(words)}
    except ValueError:
        raise InputError(
            "bad_option",
            f"--times is {' '.join(words)!r}. Give numbers, such as 365 730.",
            option="times",
            value=list(words),
        ) from None


def _encoder(result: PICResult) -> Encoder:
    layout = saving.layout_of(result)
    if layout.encoder is not None:
        return layout.encoder
    names = layout.names if result.backbone else result.names
    if names is None:
        raise InputError(
            "unnamed_columns",
            "This model's backbone was not fitted on a table with named columns. Predict in "
            "Python, with PICCoxModule.from_result(torchpic.load(path)).",
        )
    # A model that was fitted on arrays imputed nothing, so a gap stays one and is refused.
    return Encoder(names, {}, [math.nan] * len(names))


def _as_in_training(result: PICResult, path: str, options: dict[str, Any]) -> dict[str, Any]:
    reading = saving.reading_of(result)
    usual = {name: reading.get(name) for name in ("strata", "na_values", *_STEPS)}
    replayed = ("missing_types", "mutation_classes", *["tumors"] * is_study(path))
    # For a model of one plain table or matrix, each sample is scored unless the user chooses.
    has_slides = saving.layout_of(result).slide_width is not None
    if has_slides or is_study(path) or data_types_in(_encoder(result).types):
        replayed += ("keep_samples", "repeated")
    usual |= {name: reading[name] for name in replayed if name in reading}
    # A layer or an array's name means nothing in a file of another kind.
    if Path(as_paths(options.get("features_path") or path)[0]).suffix.lower() == reading.get(
        "suffix"
    ):
        usual["key"] = reading["key"]
    return usual | {"usual_id": reading.get("id")} | options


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
