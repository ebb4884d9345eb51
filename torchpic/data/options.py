"""Every setting of the readers. Each field is also a ``--data.*`` flag and a YAML key."""

import codecs
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, TypeGuard

from torchpic.data.rules import (
    Conditions,
    Levels,
    Missing,
    check_conditions,
    check_levels,
    missing_by_column,
)
from torchpic.inputs.features import is_frame
from torchpic.messages import InputError, nearest_hint, option, option_name
from torchpic.options.checks import bad_option, check_count, check_number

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
_CHOICES = {
    "features_in": ("auto", "rows", "columns"),
    "repeated": ("refuse", "first", "mean"),
    "blank_event": ("missing", "censored", "event"),
    "decimal": (None, ".", ","),
    "tumors": ("primary", "any"),
    "missing_types": ("drop", "keep"),
    "losses": ("refuse", "accept"),
}
_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_ROLES = ("id", "patient", "time", "event", "start", "strata", "weight", "entry", "subject")
_LISTS = ("na_values", "event_values", "include", "exclude", "clinical", "categorical")
_LISTS_OF_WORDS = ("types", "mutation_classes")


def as_names(given: Names | None) -> list[str]:
    """Return what an option that takes one column or several holds."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [str(given)]
    return [str(name) for name in given]


def _patterns(given: list[str] | str) -> list[str]:
    # A list such as [*-01,*-06] is not valid YAML, so arrives as text.
    if isinstance(given, str) and given.startswith("[") and given.endswith("]"):
        given = [part.strip(" '\"") for part in given[1:-1].split(",") if part.strip()]
    patterns = [given] if isinstance(given, str) else [str(pattern) for pattern in given]
    if not patterns:
        raise bad_option("data.keep_samples", given, ". Give a pattern, such as *-01A.")
    return patterns


def as_paths(given: Names | Mapping[str, str] | None) -> list[str]:
    """Return the files in an option that takes one, several, or several by name."""
    if is_frame(given):
        return []
    return as_names([*given.values()] if isinstance(given, Mapping) else given)


def is_one_table(given: object) -> TypeGuard[Any]:
    """Say whether ``features_path`` is one file or a frame, rather than none or several."""
    return isinstance(given, str) or is_frame(given)


def _files(given: Any) -> Any:
    """Make plain text of one path, of several, or of paths by name. A frame stays as it is."""
    if is_one_table(given):
        return given
    if isinstance(given, Iterable):
        given = given if isinstance(given, Mapping) else list(given)
        if any(map(is_frame, given.values() if isinstance(given, Mapping) else given)):
            message = (
                f"{option_name('data.features_path')} takes several files, but only one frame. "
                "Join the frames, or write each to a file."
            )
            raise InputError("bad_option", message, option="features_path")
    if isinstance(given, Mapping):
        return {str(name): str(path) for name, path in given.items()} or None
    return as_names(given) or None


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How to read and join files, for fitting and for prediction alike.

    Args:
        id: Column of the main table that names its rows. By default it is found from the
            column names, or from the ids of the features file.
        features_path: A second file, of features or a MAF, that is joined to the main table by
            id. Or one for each data type, as in [FILE, FILE] or {rna: FILE, protein: FILE}.
        features_id: Column of the features file that names its rows: samples, or features
            where these are in rows. Found by default.
        features_in: Whether the features file holds its features in rows or in columns.
        samples_path: A table that gives each sample's patient.
        keep_samples: Use only the samples whose ids fit one of these patterns, with * and ?.
            Normal tissue is left out, unless a pattern is * or fits nothing else.
        repeated: What to do with several rows or samples of one patient: refuse them, keep
            the first, or take their mean.
        types: The data types to take from a study, such as [clinical, expression, mutation, cna,
            protein, methylation], or its files. By default all but those that few patients have.
        tumors: Whether a study's patient needs a primary tumour, or any will do in its absence.
        missing_types: Whether to drop the patients who lack a data type, or to keep them and
            impute it.
        losses: Whether to refuse or accept dropping rows where that seems to bias the result, as
            when most of the censored have no time or no features.
        mutation_classes: The classes in a MAF that count, such as [non_silent, 5'Flank], or all.
            By default those that change the protein.
        sequenced_path: A case list, or a file of ids, of the samples that a MAF covers. By default
            the study's own.
        sheet: Sheet of the main table, if it is in an Excel workbook.
        key: Part of the file that holds the features: a layer or an obsm entry of an AnnData
            file, an array of a .npz, .pt or .safetensors file, or a sheet of a workbook.
        sep: Field separator: one character, or tab or space. Found by default.
        decimal: Decimal mark, for a file whose numbers (1,234) leave it open.
        encoding: Encoding of text files that are not Unicode, such as cp1251.
        header_row: Row of the main table that holds the column names, from 1. Found by default.
        na_values: Further spellings of a missing value: a list for every column, or by column, as
            in {grade: [9]}, where * stands for every column.
        where: Keep the rows of the main table that meet a condition for each of these columns: a
            value or pattern, a list of them, or tests, as in {SEX: Female, AGE: {at_least: 18}}.
            The tests are is, not, above, at_least, below, at_most and or_missing.
        levels: Each of these columns' levels in order, or each new level with the values and
            patterns that it merges, as in {STAGE: {I: [IA, IB], II: [IIA, IIB]}}. The first is the
            reference, and a level named NA is missing. No pattern cuts a stage or a grade in two:
            I* fits IA, but not IVA.
    """

    id: str | None = None
    features_path: list[str] | dict[str, str] | str | None = None
    features_id: str | None = None
    features_in: Literal["auto", "rows", "columns"] = "auto"
    samples_path: str | None = None
    keep_samples: list[str] | str | None = None
    repeated: Literal["refuse", "first", "mean"] = "refuse"
    types: list[str] | None = None
    tumors: Literal["primary", "any"] = "primary"
    missing_types: Literal["drop", "keep"] = "drop"
    losses: Literal["refuse", "accept"] = "refuse"
    mutation_classes: list[str] | None = None
    sequenced_path: str | None = None
    sheet: str | None = None
    key: str | None = None
    sep: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    header_row: int | None = None
    na_values: Missing | None = None
    where: Conditions | None = None
    levels: Levels | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, os.PathLike):
                object.__setattr__(self, name, os.fspath(value))
            elif name == "na_values" and isinstance(value, Mapping):
                object.__setattr__(self, name, missing_by_column(value))
            elif name in _LISTS and value is not None:
                several = hasattr(value, "__iter__") and not isinstance(value, str)
                object.__setattr__(self, name, list(value) if several else [value])
            elif name in _LISTS_OF_WORDS and value is not None:
                object.__setattr__(self, name, as_names(value))
            elif name == "features_path":
                object.__setattr__(self, name, _files(value))
            elif name in _CHOICES and value not in _CHOICES[name]:
                choices = ", ".join(repr(choice) for choice in _CHOICES[name] if choice)
                raise bad_option(f"data.{name}", value, f"; it must be one of {choices}.")
        for name, check in {"where": check_conditions, "levels": check_levels}.items():
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(given))
        if self.keep_samples is not None:
            object.__setattr__(self, "keep_samples", _patterns(self.keep_samples))
        if self.sep is not None:
            object.__setattr__(self, "sep", _SEPARATOR_WORDS.get(self.sep.lower(), self.sep))
            if len(self.sep) != 1 or not self.sep.isascii() or self.sep in '"\r\n':
                raise bad_option("data.sep", self.sep, "; give one character, tab or space.")
        if self.header_row is not None and self.header_row < 1:
            raise bad_option("data.header_row", self.header_row, "; rows count from 1.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                remedy = ". Give a known encoding, such as cp1252, cp1251, gbk or shift_jis."
                raise bad_option("data.encoding", self.encoding, remedy) from None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Make the options, with the nearest match for a misspelt name."""
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name in _OF_THE_ENCODER and name not in known:
                message = (
                    f"{option_name(f'data.{name}')} is learned from the training rows, so reading "
                    "does not take it. Give it in a Preparation, to Encoder.fit or cross_validate."
                )
                raise InputError("unknown_option", message, option=name)
            if name not in known:
                message = (
                    f"There is no option {option_name(f'data.{name}')}.{nearest_hint(name, known)}"
                )
                raise InputError("unknown_option", message, option=name)
        return cls(**keywords)


@dataclass(frozen=True, kw_only=True)
class ReadOptions(FileOptions):
    """How to read a cohort: its outcome, its design, its features and its files.

    Args:
        time: Column of follow-up times, or of end dates if start is set. Several columns
            hold the time of the event and of the last follow-up, as the GDC gives them.
        event: Column that says whether the event happened.
        event_values: The codes in the event column that mean the event; all others are
            censored. Not needed for 0/1, true/false, yes/no, dead/alive or 1:DECEASED.
        causes: For competing risks, the codes in the event column that are causes: a list such
            as [1,2], or each code with its name. A code named censored is no cause.
        blank_event: What an empty cell of the event column means. If it is censored, the column
            may also be the date or the time of the event.
        start: Column of start dates. The follow-up time is then counted in days.
        date_format: Form of the dates in strptime's codes, where day and month could be swapped.
        strata: Column of strata, each with its own baseline hazard. With several columns, each
            combination of their values is a stratum.
        weight: Column of case weights.
        entry: Column of entry times, or of entry dates, for late entry.
        subject: Column that says which rows are not independent: a patient's episodes, events
            or samples, or the members of a family or a matched set. They all stay. The column of
            ids says that all rows are independent.
        patient: Column of the main table that names each row's patient, where rows are
            samples. Found by default.
        include: Use only these features: names, or patterns with * and ?. A name in full also
            brings back a column that was left out as an id or another endpoint; ['*', NAME] keeps
            the other features too.
        exclude: Leave out these features: names or patterns.
        clinical: Beside a features file, the columns of the main table to use as features too.
            All of them by default; [] for none.
        categorical: Columns to take as categories although they hold numbers.
        censor_at: End everyone's follow-up at this time; later events count as censored there.
        min_carriers: Leave out the mutations, and other columns that are not clinical, that are
            non-zero in fewer subjects than this. By default 5, for mutations only.
    """

    time: list[str] | str | None = None
    event: str | None = None
    event_values: list[EventCode] | None = None
    causes: list[EventCode] | dict[Any, str | int] | None = None
    blank_event: Literal["missing", "censored", "event"] = "missing"
    start: str | None = None
    date_format: str | None = None
    strata: list[str] | str | None = None
    weight: str | None = None
    entry: str | None = None
    subject: str | None = None
    patient: str | None = None
    include: list[str] | None = None
    exclude: list[str] | None = None
    clinical: list[str] | None = None
    categorical: list[str] | None = None
    censor_at: float | None = None
    min_carriers: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.censor_at is not None:
            is_off = self.censor_at == math.inf
            horizon = None if is_off else check_number("data.censor_at", self.censor_at, 0)
            object.__setattr__(self, "censor_at", horizon)
        if self.min_carriers is not None:
            check_count("data.min_carriers", self.min_carriers, 0)


def including(column: str, included: Sequence[str] | None = None) -> str:
    """Spell the setting that brings a column back, and keeps the other features too.

    >>> including("site_id")
    "include=['*', 'site_id']"
    """
    return option("data.include", [*(included or ["*"]), column])


def named_columns(options: Mapping[str, Any]) -> dict[str, str]:
    """Return the columns that these options give a role, each with the option that does."""
    return {name: role for role in _ROLES for name in as_names(options.get(role))}


# jsonargparse takes a flag's help from the docstring of the class that it is given.
if ReadOptions.__doc__ and FileOptions.__doc__:
    ReadOptions.__doc__ = ReadOptions.__doc__.rstrip() + FileOptions.__doc__.partition("Args:")[2]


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
