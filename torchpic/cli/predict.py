"""``torchpic predict``: score new subjects with a saved model."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd
from docstring_parser import parse

from torchpic.cli._predict_slides import embed_slides, is_for_slides, slide_flags
from torchpic.data import Encoder, FileOptions, Subjects, read_subjects
from torchpic.deep import saving
from torchpic.deep.fitted import warn_unless_converged
from torchpic.files import write_csv
from torchpic.messages import InputError, Note, listed, nearest_hint, warn
from torchpic.results.result import PICResult, load


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(
            "bad_option", f"{message[0].upper()}{message[1:]}. See torchpic predict --help."
        )


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="torchpic predict",
        description="Score new subjects with a saved model. No outcome is needed.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    flags = [
        add("--model", required=True, help="The model.pt that torchpic fit wrote, or its folder."),
        add("--data", "--data.path", help="A table with the model's columns."),
        add("--out", default="predictions.csv", help="The table to write (%(default)s)."),
        add("--times", nargs="+", default=[], help="Add the survival past each of these times."),
        add("--trust", nargs="+", default=[], help="Packages that the backbone may come from."),
        add("--data.strata", nargs="+", help="Columns of strata; by default the training data's."),
        *slide_flags(parser),
    ]
    helps = {entry.arg_name: entry.description for entry in parse(FileOptions.__doc__ or "").params}
    for field in fields(FileOptions):
        kind: dict[str, Any] = {"type": int} if field.type == int | None else {}
        if "list[" in str(field.type):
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
    """Write each subject's id, log-hazard, risk group and survival."""
    arguments = _parse(argv)
    options: dict[str, Any] = {
        name.removeprefix("data."): _value(name, value)
        for name, value in vars(arguments).items()
        if name.startswith("data.") and value is not None
    }
    model, out = Path(arguments.model).expanduser(), Path(arguments.out).expanduser()
    model = model / "model.pt" if model.is_dir() else model
    inputs = [model, arguments.data, options.get("features_path"), options.get("samples_path")]
    if any(given and out.resolve() == Path(given).expanduser().resolve() for given in inputs):
        raise InputError(
            "output_replaces_input",
            f"--out is {str(out)!r}, which is one of the inputs. Give another file.",
            path=str(out),
        )
    if out.is_dir():
        raise InputError(
            "bad_option",
            f"--out is {str(out)!r}, which is a folder. Give a file, such as x.csv.",
            option="out",
            value=str(out),
        )
    times = _times(arguments.times)

    result = load(model)
    if is_for_slides(result, arguments, options):
        subjects, x = embed_slides(result, arguments, options)
    else:
        subjects, x = _embed_table(result, arguments, options)
    write_csv(_predictions(result, x, subjects, times), out)
    warn_unless_converged(result)
    _warn_of_late_times(result, subjects, times)
    print(*subjects.notes, f"Wrote {len(subjects):,} predictions to {out}", sep="\n")


def _value(flag: str, value: Any) -> Any:
    # One column's name may hold a comma.
    is_names = flag == "data.strata" and not value[0].startswith("[")
    return _listed(value) if isinstance(value, list) and not is_names else value


def _embed_table(
    result: PICResult, arguments: argparse.Namespace, options: dict[str, Any]
) -> tuple[Subjects, Any]:
    encoder, reading = _encoder(result), saving.reading_of(result)
    needed = encoder.names if result.backbone else [result.names[at] for at in result.used]
    subjects = _read(arguments.data, encoder, needed, reading, options)
    x: Any = encoder.transform(subjects.features, needed)
    if result.backbone:
        x = saving.from_result(result, None, arguments.trust)[0].embed(x)
    elif not result.named:
        x = x.reindex(columns=list(result.names), fill_value=0.0)
    return subjects, x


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


def _read(
    path: str, encoder: Encoder, needed: list[str], reading: dict[str, Any], options: dict[str, Any]
) -> Subjects:
    usual = {name: reading.get(name) for name in ("strata", "na_values")}
    # A layer or an array's name means nothing in a file of another kind.
    if Path(options.get("features_path", path)).suffix.lower() == reading.get("suffix"):
        usual["key"] = reading["key"]
    return read_subjects(path, encoder, needed, usual_id=reading.get("id"), **(usual | options))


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
    result: PICResult, x: Any, subjects: Subjects, times: dict[str, float]
) -> pd.DataFrame:
    strata = subjects.strata
    columns = {
        "log_hazard": result.predict(x),
        "risk_group": result.risk_groups(x),
        "median_survival": result.predict_median(x, strata),
    }
    if times:
        survival = result.predict_survival(x, list(times.values()), strata)
        columns |= {f"survival_{word}": survival[:, at] for at, word in enumerate(times)}
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    table.insert(0, subjects.id_column or "id", subjects.ids, allow_duplicates=True)
    return table
