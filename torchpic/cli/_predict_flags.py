"""The flags of ``torchpic predict``."""

# ruff: noqa: RUF009 (_flag returns a dataclass field, and not a default value)
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from torchpic.cli._config import Parser
from torchpic.data import FileOptions, ReadOptions
from torchpic.data.options import as_names
from torchpic.data.recipe import OUTCOME_OPTIONS
from torchpic.options.checks import bad_option, check_number
from torchpic.options.declaring import declared

USUAL_OUT = "predictions.csv"
_SLIDE_HELPS = {
    "slides_path": "The folder of feature files, for a model that was fitted on slides.",
    "slide": "Column that names each row's slides. Found by default.",
    "patient": "Column of the patients, whose slides are pooled. Found by default.",
    "slides_key": "The array that holds the features in those files. Found by default.",
    "missing_slides": "Whether to refuse or to drop the slides that have no file.",
}


def _flag(text: str, **settings: Any) -> Any:
    """Declare a field of ``Request`` that has a flag of its name, with these settings."""
    return field(metadata={"help": text, **settings})


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the flags ask for. The three dictionaries hold only the options that were given.

    Attributes:
        times: The times as they were typed, which name their columns.
        reading: The options for the files of features.
        outcome: The options for the outcome's columns.
        slides: The options that only a model of slides takes.
    """

    data: str | None
    reading: dict[str, Any]
    outcome: dict[str, Any]
    slides: dict[str, Any]
    model: Path = _flag("The model.pt that torchpic fit wrote, or its folder.", required=True)
    out: Path = _flag("The table to write.", default=USUAL_OUT)
    times: list[str] = _flag("Add the survival past each of these times.", nargs="+", default=[])
    standardize: bool | list[str] = _flag(
        "For another platform: give columns their training mean and spread, over this cohort. "
        "Name them, with * and ?; by default the penalised ones with over two values, and with a "
        "features file only its own.",
        type=bool | list[str],
        nargs="?",
        const=True,
        default=False,
    )
    fill_absent: bool = _flag(
        "Give the training mean to columns that the data lack, and report their weight.",
        action="store_true",
    )
    vouch: list[str] = _flag(
        "Columns that are right as they are, although they seem to be in other units than in "
        'training; by name, or by a pattern with *. "time" stands for the outcome\'s times.',
        type=list[str],
        default=[],
    )
    horizon: float | None = _flag(
        "The time of the calibration plot; by default about the median event time.",
        type=float | None,
    )
    figures: bool = _flag("Save the assessment's plots as PDF and SVG too.", action="store_true")
    trust: list[str] = _flag(
        "Packages that the backbone may come from.", type=list[str], default=[], is_common=False
    )
    attention: str | None = _flag(
        "A folder in which to write, for each slide, its patches' coordinates and attention.",
        is_common=False,
    )


_FLAGS = {entry.name: entry.metadata for entry in fields(Request) if entry.metadata}


def parse_flags(argv: Sequence[str]) -> Request:
    """Parse and check the command line."""
    # To the parser, "data" is the name of a section, and so cannot also be a flag.
    flags = _parser().parse_args([re.sub(r"^--data(?==|$)", "--data.path", word) for word in argv])
    given = {name: value for name, value in flags.data.items() if value is not None}
    if "censor_at" in given:
        given["censor_at"] = float(given["censor_at"])
    if patterns := as_names(given.get("keep_samples")):
        given["keep_samples"] = re.findall("[^,]+", ",".join(patterns))

    def among(*names: str) -> dict[str, Any]:
        return {name: given[name] for name in names if name in given}

    asked, model = {name: flags[name] for name in _FLAGS}, Path(flags.model).expanduser()
    asked["model"] = model / "model.pt" if model.is_dir() else model
    asked["out"] = out = Path(flags.out).expanduser()
    if out.is_dir():
        raise bad_option("out", str(out), ", which is a folder. Give a file, such as x.csv.")
    asked["times"] = _times(flags.times)
    if flags.horizon is not None:
        asked["horizon"] = check_number("horizon", flags.horizon, 0)
    return Request(
        **asked,
        data=given.get("path"),
        reading=among("strata", "study", *declared(FileOptions)),
        outcome=among("losses", *OUTCOME_OPTIONS),
        slides=among(*_SLIDE_HELPS),
    )


def _parser() -> Parser:
    parser = Parser(
        prog="torchpic predict",
        description="Score new subjects with a saved model, and assess it if they have outcomes. "
        "The --data options that say what the data mean are by default those of training.",
        epilog="  --data  is short for --data.path.",
    )
    add = parser.add_flag
    add("--data.path", help="A table with the model's columns, or a study.")
    for name, settings in _FLAGS.items():
        add(f"--{name}", **settings)
    add(
        "--data.censor_at",
        type=float | Literal["inf"] | None,
        help="End follow-up at this time. With inf, the horizon of training is not applied.",
        is_common=False,
    )
    add(
        "--data.study",
        help="For a model of several studies, the one that these subjects are of, or 'new study'. "
        "By default that whose files these are, and else a new one, scaled on its own subjects.",
        is_common=False,
    )
    names = {"strata", *OUTCOME_OPTIONS, *declared(FileOptions)} - {"censor_at"}
    parser.add_options(ReadOptions, "data", names, has_defaults=False)
    for name, text in _SLIDE_HELPS.items():
        add(f"--data.{name}", help=text, is_common=name == "slides_path")
    parser.add_argument("--config", action="config", help="A YAML file of these settings.")
    return parser


def _times(words: Sequence[object]) -> list[str]:
    """Take ``365 730``, ``365,730`` or ``[365,730]``."""
    typed = " ".join(map(str, words))
    times = re.findall(r"[^\s,\[\]]+", typed)
    try:
        for time in times:
            float(time)
    except ValueError:
        raise bad_option("times", typed, ". Give numbers, such as 365 730.") from None
    return times
