"""Every setting of the readers. Each field is also a ``--data.*`` flag and a YAML key."""

import codecs
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeGuard, cast

from torchpic.data.rules import (
    Conditions,
    Levels,
    Missing,
    check_conditions,
    check_levels,
    missing_by_column,
)
from torchpic.inputs.features import OnDisk, is_frame
from torchpic.messages import InputError, nearest_hint, option, option_name
from torchpic.options.checks import (
    as_given,
    as_list,
    bad_option,
    check_flag,
    check_number,
    choice,
    count,
    refused_option,
)
from torchpic.options.declaring import Checked, Option, declared, documented

Names = str | Sequence[str]
EventCode = bool | int | float | str

LEAST_CARRIERS = 5

_OF_THE_ENCODER = (
    "transform",
    "min_variance",
    "top_variance",
    "max_missing",
    "pool_rare",
    "reference",
)
_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_ROLES = ("id", "patient", "time", "event", "start", "strata", "weight", "entry", "subject")


def as_names(given: Names | None) -> list[str]:
    """Return what an option that takes one column or several holds."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [str(given)]
    return [str(name) for name in given]


def as_paths(given: Names | Mapping[str, str] | None) -> list[str]:
    """Return the files in an option that takes one, several, or several by name."""
    if is_frame(given) or isinstance(given, OnDisk):
        return []
    return as_names([*given.values()] if isinstance(given, Mapping) else given)


def is_one_table(given: object) -> TypeGuard[Any]:
    """Say whether ``features_path`` is one file or a frame, rather than none or several."""
    return isinstance(given, str | OnDisk) or is_frame(given)


def _check_files(key: str, given: Any) -> Any:
    """Make plain text of one path, of several, or of paths by name. A frame stays as it is."""
    if is_one_table(given) or isinstance(given, os.PathLike):
        return as_given(key, given)
    paths = as_list(given.values() if isinstance(given, Mapping) else given)
    if any(map(is_frame, paths)):
        remedy = "Join the frames, or write each to a file."
        raise refused_option(key, f"takes several files, but only one frame. {remedy}")
    if isinstance(given, Mapping):
        return {str(name): str(path) for name, path in given.items()} or None
    return as_names(paths) or None


def _as_list(key: str, given: Any) -> list[Any]:
    return as_list([*given] if isinstance(given, Mapping) else given)


def _check_missing(key: str, given: Any) -> Any:
    return missing_by_column(given) if isinstance(given, Mapping) else _as_list(key, given)


def _check_patterns(key: str, given: list[str] | str) -> list[str]:
    # A list such as [*-01,*-06] is not valid YAML, so arrives as text.
    if isinstance(given, str) and given.startswith("[") and given.endswith("]"):
        given = [part.strip(" '\"") for part in given[1:-1].split(",") if part.strip()]
    if not (patterns := as_names(given)):
        raise bad_option(key, given, ". Give a pattern, such as *-01A.")
    return patterns


def _check_separator(key: str, given: str) -> str:
    separator = _SEPARATOR_WORDS.get(given.lower(), given)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise bad_option(key, separator, "; give one character, tab or space.")
    return separator


def _check_encoding(key: str, given: str) -> str:
    try:
        codecs.lookup(given)
    except LookupError:
        remedy = ". Give a known encoding, such as cp1252, cp1250, utf-16 or shift_jis."
        raise bad_option(key, given, remedy) from None
    return given


def _check_horizon(key: str, given: Any) -> float | None:
    return None if given == math.inf else check_number(key, given, 0)


def optional(
    help: str, check: Callable[[str, Any], Any] = as_given, *, is_common: bool = False
) -> Any:
    """Declare a field that is empty by default."""
    return Option(None, check, help, is_common=is_common).field()


def one_of(choices: Sequence[str], help: str) -> Any:
    """Declare a field that takes one of these words, by default the first."""
    return Option(choices[0], choice(choices), help).field()


@documented
@dataclass(frozen=True, kw_only=True)
class FileOptions(Checked):
    """How to read and join files, for fitting and for prediction alike."""

    id: str | None = optional(
        "Column of the main table that names its rows. By default it is found from the column "
        "names, or from the ids of the features file.",
        is_common=True,
    )
    features_path: list[str] | dict[str, str] | str | None = optional(
        "A second file, of features or a MAF, that is joined to the main table by id. Or one for "
        "each data type, as in [FILE, FILE] or {rna: FILE, protein: FILE}.",
        _check_files,
        is_common=True,
    )
    features_id: str | None = optional(
        "Column of the features file that names its rows: samples, or features where these are in "
        "rows. Found by default."
    )
    features_in: Literal["auto", "rows", "columns"] = one_of(
        ("auto", "rows", "columns"),
        "Whether the features file holds its features in rows or in columns.",
    )
    on_disk: bool | None = optional(
        "Whether the features file is read where it lies, or loaded. By default a .bed stays on "
        "disk, and so does a .npy, HDF5, .h5ad or Zarr matrix of over 67 million numbers that "
        "needs no transform or filter.",
        check_flag,
    )
    samples_path: str | None = optional("A table that gives each sample's patient.")
    keep_samples: list[str] | str | None = optional(
        "Use only the samples whose ids fit one of these patterns, with * and ?. Normal tissue is "
        "left out, unless a pattern is * or fits nothing else.",
        _check_patterns,
    )
    repeated: Literal["refuse", "first", "mean"] = one_of(
        ("refuse", "first", "mean"),
        "What to do with several rows or samples of one patient: refuse them, keep the first, or "
        "take their mean.",
    )
    types: list[str] | None = optional(
        "The data types to take from a study, such as [clinical, expression, mutation, cna, "
        "fusion, protein], or its files. By default all but those that few patients have.",
        lambda _, types: as_names(types),
    )
    tumors: Literal["primary", "any"] = one_of(
        ("primary", "any"),
        "Whether a study's patient needs a primary tumour, or any will do in its absence.",
    )
    missing_types: Literal["drop", "keep"] = one_of(
        ("drop", "keep"),
        "Whether to drop the patients who lack a data type, or to keep them and impute it.",
    )
    losses: Literal["refuse", "accept"] = one_of(
        ("refuse", "accept"),
        "Whether to refuse or accept dropping rows where that seems to bias the result, as when "
        "most of the censored have no time or no features.",
    )
    mutation_classes: list[str] | None = optional(
        "The classes in a MAF that count, such as [non_silent, 5'Flank], or all. By default those "
        "that cBioPortal counts or, outside a study, those that change the protein and TERT's "
        "promoter. [default, germline] or [default, tagged] adds calls that a tag rules out.",
        lambda _, classes: as_names(classes),
    )
    sequenced_path: str | None = optional(
        "A case list, or a file of ids, of the samples that a MAF covers. By default the study's."
    )
    sheet: str | None = optional("Sheet of the main table, if it is in an Excel workbook.")
    key: str | None = optional(
        "Part of the file that holds the features: a layer or an obsm entry of an AnnData file, "
        "an array of an HDF5, Zarr, .npz, .pt or .safetensors file, or a sheet of a workbook."
    )
    sep: str | None = optional(
        "Field separator: one character, or tab or space. Found by default.", _check_separator
    )
    decimal: Literal[".", ","] | None = optional(
        "Decimal mark, for a file whose numbers (1,234) leave it open.", choice((".", ","))
    )
    encoding: str | None = optional(
        "Encoding of text files that are not UTF-8, such as cp1252, cp1251 or utf-16.",
        _check_encoding,
        is_common=True,
    )
    header_row: int | None = optional(
        "Row of the main table that holds the column names, from 1. Found by default.", count(1)
    )
    na_values: Missing | None = optional(
        "Further spellings of a missing value: a list for every column, or by column, as in "
        "{grade: [9]}, where * stands for every column.",
        _check_missing,
    )
    where: Conditions | None = optional(
        "Keep the rows of the main table that meet a condition for each of these columns: a value "
        "or pattern, a list of them, or tests, as in {SEX: Female, AGE: {at_least: 18}}. The tests "
        "are is, not, above, at_least, below, at_most and or_missing.",
        check_conditions,
        is_common=True,
    )
    levels: Levels | None = optional(
        "Each of these columns' levels in order, or each new level with the values and patterns "
        "that it merges, as in {STAGE: {I: [IA, IB], II: [IIA, IIB]}}. The first is the reference, "
        "and a level named NA is missing. No pattern cuts a stage or a grade in two: I* fits IA, "
        "but not IVA.",
        check_levels,
    )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Make the options, with the nearest match for a misspelt name."""
        known = declared(cast(type, cls))
        for name in sorted(keywords.keys() - known.keys()):
            flag = option_name(f"data.{name}")
            message = f"There is no option {flag}.{nearest_hint(name, known)}"
            if name in _OF_THE_ENCODER:
                message = (
                    f"{flag} is learned from the training rows, so reading does not take it. Give "
                    "it in a Preparation, to Encoder.fit or cross_validate."
                )
            raise InputError("unknown_option", message, option=name)
        return cls(**keywords)


@documented
@dataclass(frozen=True, kw_only=True)
class ReadOptions(FileOptions):
    """How to read a cohort: its outcome, its design, its features and its files."""

    time: list[str] | str | None = optional(
        "Column of follow-up times, or of end dates if start is set. Several columns hold the time "
        "of the event and of the last follow-up, as the GDC gives them.",
        is_common=True,
    )
    event: str | None = optional("Column that says whether the event happened.", is_common=True)
    event_values: list[EventCode] | None = optional(
        "The codes in the event column that mean the event; all others are censored. Not needed "
        "for 0/1, true/false, yes/no, dead/alive or 1:DECEASED.",
        _as_list,
        is_common=True,
    )
    causes: list[EventCode] | dict[Any, str | int] | None = optional(
        "For competing risks, the codes in the event column that are causes: a list such as [1,2], "
        "or each code with its name. A code named censored is no cause.",
        is_common=True,
    )
    blank_event: Literal["missing", "censored", "event"] = one_of(
        ("missing", "censored", "event"),
        "What an empty cell of the event column means. If it is censored, the column may also be "
        "the date or the time of the event.",
    )
    start: str | None = optional(
        "Column of start dates. The follow-up time is then counted in days."
    )
    endpoint: str | None = optional(
        "What the report calls the endpoint, such as 'overall survival' or relapse. By default "
        "what the event column's name says, as OS_STATUS does."
    )
    time_unit: str | None = optional(
        "The unit of the times, such as months, for the report's text and axes. By default what "
        "the time column's name says, as OS_MONTHS does, or days between dates."
    )
    date_format: str | None = optional(
        "Form of the dates in strptime's codes, where day and month could be swapped."
    )
    strata: list[str] | str | None = optional(
        "Column of strata, each with its own baseline hazard. With several columns, each "
        "combination of their values is a stratum.",
        is_common=True,
    )
    weight: str | None = optional("Column of case weights.")
    entry: str | None = optional("Column of entry times, or of entry dates, for late entry.")
    subject: str | None = optional(
        "Column that says which rows are not independent: a patient's episodes, events or samples, "
        "or the members of a family or a matched set. All rows are kept. If rows only seem to be "
        "repeated, name a column of distinct ids.",
        is_common=True,
    )
    patient: str | None = optional(
        "Column of the main table that names each row's patient, where rows are samples. Found by "
        "default."
    )
    include: list[str] | None = optional(
        "Use only these features: names, or patterns with * and ?. A name in full also brings back "
        "a column that was left out as an id or another endpoint; ['*', NAME] keeps the other "
        "features too.",
        _as_list,
        is_common=True,
    )
    exclude: list[str] | None = optional(
        "Leave out these features: names or patterns.", _as_list, is_common=True
    )
    clinical: list[str] | None = optional(
        "Beside a features file, the columns of the main table to use as features too. All of them "
        "by default; [] for none.",
        _as_list,
    )
    categorical: list[str] | None = optional(
        "Columns to take as categories although they hold numbers.", _as_list, is_common=True
    )
    censor_at: float | None = optional(
        "End everyone's follow-up at this time; later events count as censored there.",
        _check_horizon,
    )
    min_carriers: int | None = optional(
        "Leave out the columns, other than clinical ones, that are non-zero in fewer subjects than "
        "this. By default 5, for mutations, copy number, fusions and other data types' indicators.",
        count(0),
    )


def including(column: str, included: Sequence[str] | None = None) -> str:
    """Spell the setting that brings a column back, and keeps the other features too.

    >>> including("site_id")
    "include=['*', 'site_id']"
    """
    return option("data.include", [*(included or ["*"]), column])


def named_columns(options: Mapping[str, Any]) -> dict[str, str]:
    """Return the columns that these options give a role, each with the option that does."""
    return {name: role for role in _ROLES for name in as_names(options.get(role))}


@dataclass(frozen=True)
class Outcome:
    """The columns of one endpoint.

    Args:
        time: Column of follow-up times, or of end dates if start is set. Several columns
            hold the time of the event and of the last follow-up, as the GDC gives them.
        event: Column that says whether the event happened.
        event_values: The codes that mean the event; by default, those of the data options.
        start: Column of start dates; by default, that of the data options.
    """

    time: list[str] | str
    event: str
    event_values: list[EventCode] | None = None
    start: str | None = None
