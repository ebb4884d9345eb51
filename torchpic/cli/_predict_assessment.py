"""What ``torchpic predict`` writes for a cohort that has outcomes."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from docstring_parser import parse

from torchpic import __version__
from torchpic.data import ReadOptions, Subjects
from torchpic.data.cohort.outcomes import named_endings
from torchpic.data.io.table import Table
from torchpic.data.lookup import read_outcomes
from torchpic.data.notes import Notes
from torchpic.data.options import as_names
from torchpic.files import write_csv, write_json
from torchpic.findings.summaries import validation_summary
from torchpic.inference.external import compare_on, is_on_other_scale
from torchpic.inference.validation import Validation
from torchpic.inputs.causes import Endings
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, PICWarning, listed, note_of, option, warn
from torchpic.results.result import PICResult

# Each of the outcome's two columns, with the options that say how to read it.
_READ_WITH = {
    "time": ("start", "date_format", "entry"),
    "event": ("event_values", "causes", "blank_event"),
}
OUTCOME_OPTIONS = (
    "time",
    "event",
    *_READ_WITH["time"],
    *_READ_WITH["event"],
    "weight",
    "subject",
    "censor_at",
)


def assessment_flags(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """Add the flags of the outcome and of its assessment."""
    helps = {entry.arg_name: entry.description for entry in parse(ReadOptions.__doc__ or "").params}
    add, flags = parser.add_argument, []
    for name in OUTCOME_OPTIONS:
        kind: dict[str, Any] = {"nargs": "+"} if name in ("time", "event_values", "causes") else {}
        kind |= {"type": float} if name == "censor_at" else {}
        text = f"{helps[name]} By default as in training."
        flags.append(add(f"--data.{name}", help=text, metavar="X", **kind))
    horizon = "The time of the calibration plot; by default about the median event time."
    figures = "Save the assessment's plots as PDF and SVG too."
    return [
        *flags,
        add("--horizon", type=float, help=horizon),
        add("--figures", action="store_true", help=figures),
    ]


def assessment_paths(out: Path) -> dict[str, Path]:
    """Name the assessment's files, and its folder of figures, after the predictions."""
    ends = {"csv": ".csv", "json": ".json", "html": ".html", "figures": "_figures"}
    return {kind: out.with_name(f"{out.stem}.assessment{end}") for kind, end in ends.items()}


def assess(
    result: PICResult,
    x: Any,
    subjects: Subjects,
    table: Table | None,
    usual: dict[str, Any],
    given: dict[str, Any],
    notes: Sequence[Note],
) -> tuple[Validation | None, list[Note]]:
    """Return the comparison, if the table has usable outcomes, and the notes on reading them.

    Args:
        usual: The outcome's options in training.
        given: Those that the user typed. With any, failing is worth a warning.
        notes: What was done to the features.
    """
    read = Notes()
    try:
        if (known := outcomes_in(subjects, table, usual, given, read)) is None:
            return None, []
        rows, outcomes, _ = known
        x = x.iloc[rows] if hasattr(x, "iloc") else x[rows]
        # Predicting has said what there is to say of the features.
        with warnings.catch_warnings(action="ignore", category=PICWarning):
            found = compare_on(result, x, outcomes, notes)
    except InputError as error:
        return None, not_assessed(error, is_asked_for=bool(given))
    return found, list(read.finish())


def outcomes_in(
    subjects: Subjects,
    table: Table | None,
    usual: dict[str, Any],
    given: dict[str, Any],
    read: Notes,
) -> tuple[Any, Outcomes, Endings | None] | None:
    """Return the rows with outcomes, those, and any causes; ``None`` if there is no sign of any."""
    options = _outcome_options(table, usual, given, read)
    if options is None or table is None:
        return None
    rows, columns = read_outcomes(table, subjects.id_column, [*subjects.ids], options, read)
    strata = None if subjects.strata is None else subjects.strata[rows]
    endings = None
    if options.causes is not None:
        endings = Endings.of_names(named_endings(columns.pop("cause"), options), options.causes)
    given = {**columns, "strata": strata}
    return rows, Outcomes.check(**given), endings


def not_assessed(error: InputError, *, is_asked_for: bool) -> list[Note]:
    """Warn of why there is no assessment if one was asked for, or else return that as a note."""
    if is_on_other_scale(error):
        raise error
    note = note_of(error).after("Not assessed: ")
    if is_asked_for:
        warn(note)
    return [] if is_asked_for else [note]


def _outcome_options(
    table: Table | None, usual: dict[str, Any], given: dict[str, Any], notes: Notes
) -> ReadOptions | None:
    """Lay the user's options over the training run's; ``None`` if there is no sign of outcomes."""
    usual = {name: value for name, value in usual.items() if value is not None}
    for role, followers in _READ_WITH.items():
        # Another column need not be coded alike.
        if role in given and as_names(given[role]) != as_names(usual.get(role)):
            usual = {name: value for name, value in usual.items() if name not in followers}
    options = usual | given

    def has(role: str) -> bool:
        names = as_names(options.get(role))
        return table is not None and any(table.index.find(name) is not None for name in names)

    if not given and not has("time") and not has("event"):
        return None
    if table is None or "time" not in options or "event" not in options:
        flags = f"{option('data.time')} and {option('data.event')}"
        raise InputError("no_outcome", f"Give a table, and its outcome's columns in {flags}.")
    inherited = [role for role in ("weight", "entry", "subject") if role in usual.keys() - given]
    if absent := [role for role in inherited if not has(role)]:
        names = [options.pop(role) for role in absent]
        text = f"Training had {listed(names)} for its {' and '.join(absent)}; this table has not."
        notes.add("design_missing", text, missing=absent)
    return ReadOptions(**options)


def write_assessment_files(
    paths: dict[str, Path],
    validation: Validation,
    notes: Sequence[str],
    missing_weight: dict[str, float] | None,
    arguments: argparse.Namespace,
) -> None:
    """Write the comparison as a table, as JSON and as a page."""
    # Only now, since predicting needs no matplotlib.
    from torchpic.findings import Findings
    from torchpic.report.page import write_validation_page

    write_csv(validation.to_frame(), paths["csv"])
    summary = {"version": 1, "torchpic": __version__, **(validation_summary(validation) or {})}
    summary |= {"missing_weight": missing_weight, "notes": [*notes, *validation.notes]}
    write_json(summary, paths["json"])
    figures = paths["figures"] if arguments.figures else None
    (result,), horizon = validation.results, arguments.horizon
    findings = [Findings(result=result, held_out_comparison=validation)]
    write_validation_page(
        paths["html"], result, findings, notes=notes, horizon=horizon, figures=figures
    )
