"""The flags of ``torchpic predict``."""

import argparse
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any, NoReturn

import yaml
from docstring_parser import parse

from torchpic.cli._predict_assessment import (
    assessment_flags,
)
from torchpic.cli._predict_slides import slide_flags
from torchpic.data import FileOptions
from torchpic.messages import InputError, nearest_hint

STEPS = ("where", "levels")
USUAL_OUT = "predictions.csv"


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


def parse_flags(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line. An unknown flag gets the nearest known one as a hint."""
    parser = _Parser(
        prog="torchpic predict",
        description="Score new subjects with a saved model. Assess it, if they have outcomes.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    flags = [
        add("--model", required=True, help="The model.pt that torchpic fit wrote, or its folder."),
        add("--data", "--data.path", help="A table with the model's columns, or a study."),
        add("--out", default=USUAL_OUT, help="The table to write (%(default)s)."),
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
        add(
            "--vouch",
            nargs="+",
            default=[],
            metavar="COLUMN",
            help="Columns that are right as they are, although they seem to be in other units than "
            'in training; by name, or by a pattern with *. "time" stands for the outcome\'s times.',
        ),
        *assessment_flags(parser),
        *slide_flags(parser),
    ]
    helps = {entry.arg_name: entry.description for entry in parse(FileOptions.__doc__ or "").params}
    for field in fields(FileOptions):
        kind: dict[str, Any] = {"type": int} if field.type == int | None else {}
        if field.name in STEPS:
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


def flag_value(flag: str, value: Any) -> Any:
    """Return what the readers take for the words of a ``--data`` flag."""
    if flag == "data.causes" and value[0].startswith("{"):
        with suppress(ValueError):
            return json.loads(" ".join(value))
        pairs = (pair.partition(":") for pair in " ".join(value).strip("{}").split(","))
        return {code.strip(): name.strip() for code, _, name in pairs}
    if flag == "data.na_values" and value[0].startswith("{"):
        return _plain_words(flag, value)
    if flag == "data.features_path":
        is_yaml = value[0].startswith(("[", "{"))
        return _plain_words(flag, value) if is_yaml else value if value[1:] else value[0]
    # One column's name may hold a comma.
    is_names = flag in ("data.strata", "data.time") and not value[0].startswith("[")
    return flag_words(value) if isinstance(value, list) and not is_names else value


def _plain_words(flag: str, words: Sequence[str]) -> Any:
    try:
        return _plain_data(" ".join(words))
    except argparse.ArgumentTypeError as error:
        raise InputError("bad_option", f"--{flag}: {error}.") from None


def flag_words(words: Sequence[str]) -> list[str]:
    """Take ``a b`` and, as ``torchpic fit`` does, ``[a,b]`` or ``["a, b"]``."""
    if words and words[0].startswith('["'):
        with suppress(ValueError):
            return [*map(str, json.loads(" ".join(words)))]
    parts = (part.strip("[] ") for word in words for part in word.split(","))
    return [part for part in parts if part]


def flag_times(words: Sequence[str]) -> dict[str, float]:
    """Return each time under the word that gave it."""
    try:
        return {word: float(word) for word in flag_words(words)}
    except ValueError:
        raise InputError(
            "bad_option",
            f"--times is {' '.join(words)!r}. Give numbers, such as 365 730.",
            option="times",
            value=list(words),
        ) from None
