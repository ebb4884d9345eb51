"""``torchpic inspect``: what a file or a study holds, and a config that fits it."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from torchpic.checks.codes import as_missing
from torchpic.checks.policy import Suspects
from torchpic.cli._config import Parser
from torchpic.cli._inspect_files import (
    describe_changes,
    describe_columns,
    describe_matrix,
    describe_study,
)
from torchpic.cli._paths import data_files, single_file
from torchpic.data import Cohort, Encoder, Outcome, ReadOptions
from torchpic.data.candidates import likely_outcomes, odd_cells, read_candidate
from torchpic.data.cells import Floats, Mask, Texts
from torchpic.data.cohort.samples import barcode_pattern
from torchpic.data.guards.ids import id_candidates, tcga_parts
from torchpic.data.io.table import Table
from torchpic.data.opening import open_main
from torchpic.data.options import as_names
from torchpic.data.reading import cohort_of
from torchpic.data.rules import joined_missing
from torchpic.data.study import is_study
from torchpic.fitting.stepping import suspects_in
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, PICWarning, counted, listed
from torchpic.metrics import kaplan_meier
from torchpic.options.fit import DEFAULTS
from torchpic.results.text import text_table, wrapped

_ABOUT_COLUMNS = ("left_out_columns", "leak", "wild_cells", "nameless_column", "genes_as_dates")
# These are told in the tables above the notes.
_TOLD = ("read", "skipped_rows", "id_column", "unread_files", "chosen_types")
_UNREADABLE = ("not_a_number", "too_many_levels", "infinite_value", "unclear_decimal")
_MOST_REMEDIES, _COLUMNS_SAMPLED = 20, 1000
_EVENTS_A_LEVEL = 3
_WORKS_AROUND = "The config works around this:"


def _parser() -> Parser:
    parser = Parser(
        prog="torchpic inspect",
        description="Show what a table or a study holds, and print a config that fits it.",
    )
    add = parser.add_flag
    add("path", type=str, metavar="PATH", help="A table, or a study's folder or .tar.gz.")
    add("--out", type=str | None, help="Write the config to this file too.")
    parser.add_options(ReadOptions, "data")
    return parser


def main(argv: Sequence[str]) -> None:
    """Print the patients, data types, endpoints and suspect columns, and then the config."""
    config = _parser().parse_args([word for word in argv if word != "--data.path"])
    path, options = config.path, ReadOptions(**config.data.as_dict())
    data = {"path": path} | {
        field.name: getattr(options, field.name)
        for field in fields(options)
        if getattr(options, field.name) != field.default
    }
    out = None if config.out is None else Path(config.out).expanduser()
    if out is not None:
        single_file(out, "inspect").prepare(data_files(data))
    if is_study(path):
        try:
            table, types = describe_study(Path(path).expanduser(), options)
        except InputError as error:
            if error.code == "only_mafs" and describe_changes(path, options):
                return
            raise
        data |= {"types": types}
    elif describe_changes(path, options):
        return
    else:
        table, options = open_main(path, options)
        print(f"{table.source}: {counted(len(table), 'row')} and {len(table.names):,} columns")
        if options.event is None and not likely_outcomes(table) and describe_matrix(table):
            return

    checks = []
    candidates = _candidates(table, options)
    if candidates and (odd := odd_cells(table, *candidates[0])):
        table = _with_missing(table, odd, data)
        checks.append(f"that {listed(odd)} in the endpoint's columns means missing")
    outcome = _describe_endpoints(table, candidates, options, data)
    if outcome.event_values is not None:
        checks.append(f"that {listed(outcome.event_values)} in {outcome.event!r} is the event")
    data = {"path": path, "time": outcome.time, "event": outcome.event} | data
    data |= {"event_values": outcome.event_values} if outcome.event_values else {}
    cohort, warned = _read_with_remedies(table, data, checks)
    describe_columns(cohort)
    _describe_cohort(cohort, warned, data["event"])

    model = {"model": {"groups": True}} if _can_group(cohort, data, checks) else {}
    settings = {"data": data, **model}
    text = "".join(f"# Check {' '.join(check.split())}.\n" for check in checks)
    text += yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None)
    if out is not None:
        with single_file(out, "inspect").staged() as folder:
            (folder / out.name).write_text(text, encoding="utf-8")
    how = "Save this as config.yaml, and run" if out is None else f"Wrote {out}. Run"
    print(f"\n# {how}: torchpic fit --config {out or 'config.yaml'}\n{text}", end="")


def _candidates(table: Table, options: ReadOptions) -> list[tuple[Outcome, ReadOptions]]:
    """Return each likely endpoint with the options for it; first, any that the user names."""
    found = likely_outcomes(table)
    if options.time is not None and options.event is not None:
        others = [outcome for outcome in found if outcome.event != options.event]
        found = [Outcome(options.time, options.event), *others]
    plain = ReadOptions(blank_event=options.blank_event)
    return [(outcome, options if outcome.event == options.event else plain) for outcome in found]


def _with_missing(table: Table, values: Any, data: dict[str, Any]) -> Table:
    data["na_values"] = joined_missing(data.get("na_values"), values)
    return table.with_missing(values)


def _describe_endpoints(
    table: Table,
    candidates: list[tuple[Outcome, ReadOptions]],
    options: ReadOptions,
    data: dict[str, Any],
) -> Outcome:
    """Print the candidates, and return the first that can be read."""
    rows: list[list[str]] = []
    usable, problems, errors, subjects = [], [], [], None
    for candidate, settings in candidates:
        try:
            outcome, end = read_candidate(table, candidate, settings)
        except InputError as error:
            if candidate.event == options.event:
                raise
            errors.append(error)
            problems.append(wrapped(f"  {candidate.event!r} cannot be read. {error}"))
            continue
        known = ~np.isnan(end.event + end.time)
        event, time = end.event[known] == 1, end.time[known]
        if not rows and not table.is_lenient:
            subjects = _episodes_subjects(table, data | _naming(outcome))
        median = _median_follow_up(event, time, None if subjects is None else subjects[known])
        guess = "" if outcome.event_values is None else f" = {listed(outcome.event_values)}?"
        rows.append(
            [
                f"{' or '.join(as_names(outcome.time))}, {outcome.event}{guess}",
                f"{known.sum():,}",
                f"{event.sum():,}",
                f"{median:,.1f}" if math.isfinite(median) else "-",
            ]
        )
        usable += [outcome] * bool(event.any())
    if rows or problems:
        # Only a download's rows are known to be patients.
        unit = "patients" if table.is_lenient else "rows"
        header = ["time, event", unit, "events", "median follow-up"]
        print("\nEndpoints", *[text_table(header, rows)] * bool(rows), *problems, sep="\n")
    if errors and not usable:
        raise errors[0]
    if not usable:
        raise InputError(
            "no_outcome",
            f"Found no endpoint in {table.source}, whose columns are {listed(table.names, 30)}. "
            "Name one in --data.time and --data.event, and for dates also --data.start.",
        )
    return usable[0]


def _naming(outcome: Outcome) -> dict[str, Any]:
    codes = {"event_values": outcome.event_values} if outcome.event_values else {}
    return {"time": outcome.time, "event": outcome.event, **codes}


def _episodes_subjects(table: Table, data: dict[str, Any]) -> Texts | None:
    """Return each row's subject, if the rows are episodes."""
    name = _subject_column(table, data)
    if name is None or (position := table.index.find(name)) is None:
        return None
    ids = table.text(position)
    return ids if len(set(ids)) < len(ids) and _as_episodes(table, data) else None


def _median_follow_up(event: Mask, time: Floats, subjects: Texts | None) -> float:
    if subjects is not None:
        last = pd.Series(time).groupby(subjects).idxmax().to_numpy()
        event, time = event[last], time[last]
    # Counting the censorings as the events gives the follow-up that deaths cut short.
    return kaplan_meier(~event, time).median if not event.all() else math.inf


def _subject_column(table: Table, data: dict[str, Any]) -> str | None:
    named = [data.get(key) for key in ("subject", "patient", "id")]
    return next(filter(None, [*named, *(table.names[c] for c in id_candidates(table))]), None)


def _read(table: Table, data: dict[str, Any]) -> Cohort:
    return cohort_of(table, ReadOptions(**{k: data[k] for k in data if k != "path"}))


def _as_episodes(table: Table, data: dict[str, Any]) -> dict[str, str]:
    """Return the columns of subject and entry, if each patient's rows follow one another."""
    if (subject := _subject_column(table, data)) is None:
        return {}
    try:
        with warnings.catch_warnings(action="ignore"):
            _read(table, data | {"subject": subject, "entry": None})
    except InputError as error:
        if error.code == "episodes_without_entry":
            return {"subject": subject, "entry": data.get("entry", error.fields["column"])}
    return {}


def _read_with_remedies(
    table: Table, data: dict[str, Any], checks: list[str]
) -> tuple[Cohort, list[Note]]:
    """Read as ``torchpic fit`` will, and add to ``data`` the options that this takes."""
    for attempt in range(_MOST_REMEDIES):
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                cohort = _read(table, data)
                encoder = Encoder.fit(cohort.features, types=cohort.types)
            suspects = _suspects(cohort, encoder)
            codes, known = as_missing(suspects.coded), data.get("na_values")
            if codes and joined_missing(known, codes) != known:
                table = _with_missing(table, codes, data)
                columns = list(dict.fromkeys(code.column for code in suspects.coded))
                checks.append(f"that na_values has what means missing in {listed(columns)}")
                print(f"\n{wrapped(f'{_WORKS_AROUND} {suspects.refusal()}')}")
                continue
            break
        except InputError as error:
            column = error.fields.get("column")
            if attempt + 1 == _MOST_REMEDIES:
                raise
            is_repeat = error.code == "repeated_patients"
            pattern = _commonest_tumours(error.fields.get("ids", ())) if is_repeat else None
            if pattern and "keep_samples" not in data:
                data["keep_samples"] = pattern
                checks.append("that keep_samples has the type of tumour to use; 01 is primary")
            elif error.code == "hidden_patients" and column in table.names:
                data |= {"patient": column, "repeated": data.get("repeated", "first")}
                checks.append(f"that {column!r} names patients, and each one's first row is right")
            elif is_repeat and "subject" not in data and (episodes := _as_episodes(table, data)):
                data |= episodes
                checks.append("that each row's values were known at its entry")
            elif error.code == "episodes_without_entry":
                data["entry"] = column
            elif is_repeat and "repeated" not in data:
                data["repeated"] = "first"
                checks.append("that each patient's first row is the one to use")
            elif error.code == "blank_events_dropped" and "blank_event" not in data:
                data["blank_event"] = error.fields["meaning"]
                checks.append(f"that an empty cell of {data['event']!r} is as blank_event says")
            elif error.code == "no_common_patients" and "missing_types" not in data:
                data["missing_types"] = "keep"
            elif error.code in _UNREADABLE and column in table.names:
                _exclude(data, [column, *error.fields.get("other_columns", ())])
            else:
                raise
            print(f"\n{wrapped(f'{_WORKS_AROUND} {error}')}")
    warned = [found.message for found in caught if isinstance(found.message, PICWarning)]
    for kind in dict.fromkeys(cohort.types[name] for name in encoder.logged if cohort.types):
        data.setdefault("transform", {})[kind] = _logarithm_for(cohort, kind)
    leaked = list(dict.fromkeys(leak.column for leak in suspects.leaked))
    if 0 < len(leaked) < cohort.features.shape[1]:
        _exclude(data, leaked)
    return cohort, [*(Note.of(warning.args[0]) for warning in warned), *suspects.notes()]


def _suspects(cohort: Cohort, encoder: Encoder) -> Suspects:
    """Return the columns that a fit would find wrong. Too few events are for the fit to refuse."""
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        features = check_features(encoder.transform(cohort.features))
        return suspects_in(features, Outcomes.held_by(cohort), DEFAULTS)
    return Suspects()


def _can_group(cohort: Cohort, data: dict[str, Any], checks: list[str]) -> bool:
    """Whether there are categories to select whole. A level without events has no finite fit."""
    categories = cohort.features.select_dtypes("category")
    is_event = pd.Series(cohort.event, index=categories.index)
    events = {
        name: is_event.groupby(column.array, observed=True).sum()
        for name, column in categories.items()
        if name not in data.get("exclude", ()) and column.nunique() > 2
    }
    if thin := [name for name, counts in events.items() if counts.min() < _EVENTS_A_LEVEL]:
        checks.append(
            f"the levels of {listed(thin)}: merge those with few events, and then "
            "model.groups can select each category whole"
        )
    return bool(events) and not thin


def _commonest_tumours(samples: Sequence[str]) -> str | None:
    """Return the pattern of one type of tumour, if these barcodes are of several types."""
    code_of = {sample: parts[1] for sample in samples if len(parts := tcga_parts(sample)) > 1}
    counts = Counter(code_of.values())
    tumours = [code for code, _ in counts.most_common() if not code.startswith("1")]
    return barcode_pattern(min(code_of), tumours[0]) if tumours and len(counts) > 1 else None


def _logarithm_for(cohort: Cohort, kind: str) -> str:
    """Choose a transform. Whole numbers are read counts, to be divided by their totals."""
    names = [name for name in cohort.types if cohort.types[name] == kind][:_COLUMNS_SAMPLED]
    values = cohort.features[names].select_dtypes("number").to_numpy()
    return "log" if (values % 1 > 0).any() else "log_cpm"


def _exclude(data: dict[str, Any], columns: Sequence[str]) -> None:
    data["exclude"] = list(dict.fromkeys([*data.get("exclude", ()), *columns]))


def _describe_cohort(cohort: Cohort, warned: list[Note], event: str) -> None:
    """Print the reader's notes and the warnings."""
    notes = [*map(Note.of, dict.fromkeys([*cohort.notes, *warned]))]
    sections = {
        "Suspect columns": [note for note in notes if note.code in _ABOUT_COLUMNS],
        f"The cohort for {event!r}": [
            note for note in notes if note.code not in (*_ABOUT_COLUMNS, *_TOLD)
        ],
    }
    for title, section in sections.items():
        lines = [wrapped(f"  {'Warning: ' * (note in warned)}{note}") for note in section]
        print(
            f"\n{title}", *(line.replace("\n", "\n  ") for line in lines or ["  None."]), sep="\n"
        )
