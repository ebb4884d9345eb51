"""``torchpic inspect``: what a file or a study holds, and a config that fits it."""

import math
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
    describe_series,
    describe_study,
)
from torchpic.cli._paths import data_files, single_file
from torchpic.data import Cohort, Encoder, Outcome, ReadOptions
from torchpic.data.candidates import likely_outcomes, odd_cells, read_candidate
from torchpic.data.cells import Floats, Mask, Texts
from torchpic.data.cohort.samples import barcode_pattern
from torchpic.data.guards.ids import id_candidates, tcga_parts
from torchpic.data.io.table import Table
from torchpic.data.matrix import Matrix, sample_of
from torchpic.data.opening import open_main
from torchpic.data.options import as_names
from torchpic.data.reading import cohort_of
from torchpic.data.rules import joined_missing
from torchpic.data.study import is_study
from torchpic.fitting.stepping import suspects_in
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, collected_warnings, counted, listed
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
        has_endpoint = options.event is not None or bool(likely_outcomes(table))
        if table.is_series:
            describe_series(table, has_endpoint)
        else:
            print(f"{table.source}: {counted(len(table), 'row')} and {len(table.names):,} columns")
        if not has_endpoint and (table.is_series or describe_matrix(table)):
            return

    proposal = _Proposal(table, data)
    proposal.choose_endpoint(options)
    cohort, warned = proposal.read_with_remedies()
    describe_columns(cohort)
    _describe_cohort(cohort, warned, proposal.data["event"])
    model = {"model": {"groups": True}} if proposal.can_group(cohort) else {}
    settings = {"data": proposal.data, **model}
    text = "".join(f"# Check {' '.join(check.split())}.\n" for check in proposal.checks)
    text += yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None)
    if out is not None:
        with single_file(out, "inspect").staged() as folder:
            (folder / out.name).write_text(text, encoding="utf-8")
    how = "Save this as config.yaml, and run" if out is None else f"Wrote {out}. Run"
    print(f"\n# {how}: torchpic fit --config {out or 'config.yaml'}\n{text}", end="")


class _Proposal:
    """A config in the making: its ``data`` options, and the guesses that the user is to check."""

    def __init__(self, table: Table, data: dict[str, Any]) -> None:
        self.table, self.data = table, data
        self.checks: list[str] = []

    def choose_endpoint(self, options: ReadOptions) -> None:
        """Print the likely endpoints, the user's own first, and take the first that has events."""
        found = likely_outcomes(self.table)
        if options.time is not None and options.event is not None:
            others = [outcome for outcome in found if outcome.event != options.event]
            found = [Outcome(options.time, options.event), *others]
        plain = ReadOptions(blank_event=options.blank_event)
        candidates = [(each, options if each.event == options.event else plain) for each in found]
        if candidates and (odd := odd_cells(self.table, *candidates[0])):
            self._set_missing(odd, f"that {listed(odd)} in the endpoint's columns means missing")
        outcome = self._describe_endpoints(candidates, options.event)
        named = {"path": self.data["path"], "time": outcome.time, "event": outcome.event}
        self.data = named | self.data
        if self.table.is_series and options.event is None:
            self.checks.append(f"that {outcome.time!r} is the time to {outcome.event!r}")
        if "_PATIENT" in self.table.names and outcome.time == f"{outcome.event}.time":
            self.data.setdefault("time_unit", "days")
            self.checks.append("time_unit; in Xena's tables it is days")
        if codes := outcome.event_values:
            self.data["event_values"] = codes
            self.checks.append(f"that {listed(codes)} in {outcome.event!r} is the event")

    def _describe_endpoints(
        self, candidates: list[tuple[Outcome, ReadOptions]], users_event: str | None
    ) -> Outcome:
        table, usable, errors, subjects = self.table, [], {}, None
        rows: list[list[str]] = []
        for candidate, settings in candidates:
            try:
                outcome, end = read_candidate(table, candidate, settings)
            except InputError as error:
                if candidate.event == users_event:
                    raise
                errors[wrapped(f"  {candidate.event!r} cannot be read. {error}")] = error
                continue
            named = {key: value for key, value in vars(outcome).items() if value}
            if not rows and not table.is_lenient and (episodes := self._as_episodes(named)):
                subjects = table.text(table.column(episodes["subject"], "subject"))
            known = ~np.isnan(end.event + end.time)
            event, time = end.event[known] == 1, end.time[known]
            median = _median_follow_up(event, time, None if subjects is None else subjects[known])
            guess = "" if outcome.event_values is None else f" = {listed(outcome.event_values)}?"
            columns = f"{' or '.join(as_names(outcome.time))}, {outcome.event}{guess}"
            rows.append([columns, f"{known.sum():,}", f"{event.sum():,}", median])
            usable += [outcome] * bool(event.any())
        if candidates:
            # Only a study's rows are known to be patients.
            unit = "patients" if table.is_lenient and not table.is_series else "rows"
            header = ["time, event", unit, "events", "median follow-up"]
            print("\nEndpoints", *[text_table(header, rows)] * bool(rows), *errors, sep="\n")
        if usable:
            return usable[0]
        message = (
            f"Found no endpoint in {table.source}, whose columns are {listed(table.names, 30)}. "
            "Name one in --data.time and --data.event, and for dates also --data.start."
        )
        raise next(iter(errors.values()), InputError("no_outcome", message))

    def _set_missing(self, values: Any, check: str) -> None:
        self.data["na_values"] = joined_missing(self.data.get("na_values"), values)
        self.table = self.table.with_missing(values)
        self.checks.append(check)

    def _exclude(self, columns: Sequence[str]) -> None:
        self.data["exclude"] = list(dict.fromkeys([*self.data.get("exclude", ()), *columns]))

    def _read(self, **changes: Any) -> Cohort:
        options = {key: value for key, value in self.data.items() if key != "path"}
        return cohort_of(self.table, ReadOptions(**options | changes))

    def _as_episodes(self, changes: dict[str, Any]) -> dict[str, str]:
        """Return the columns of subject and entry, if each patient's rows follow one another."""
        table, data = self.table, self.data
        named = [data.get(key) for key in ("subject", "patient", "id")]
        subject = next(filter(None, named + [table.names[at] for at in id_candidates(table)]), "")
        try:
            if subject and len(set(table.text(table.column(subject, "subject")))) < len(table):
                with collected_warnings():
                    self._read(**changes | {"subject": subject, "entry": None})
        except InputError as error:
            if error.code == "episodes_without_entry":
                return {"subject": subject, "entry": data.get("entry", error.fields["column"])}
        return {}

    def read_with_remedies(self) -> tuple[Cohort, list[Note]]:
        """Read as ``torchpic fit`` will, adding the options that it takes. Return warnings too."""
        for attempt in range(_MOST_REMEDIES):
            try:
                with collected_warnings() as warned:
                    cohort = self._read()
                    encoder = Encoder.fit(cohort.features, types=cohort.types)
            except InputError as error:
                if attempt + 1 == _MOST_REMEDIES or not self._remedy(error):
                    raise
                print(f"\n{wrapped(f'{_WORKS_AROUND} {error}')}")
                continue
            suspects = _suspects(cohort, encoder)
            codes, known = as_missing(suspects.coded), self.data.get("na_values")
            if not codes or joined_missing(known, codes) == known:
                break
            columns = listed([*dict.fromkeys(code.column for code in suspects.coded)])
            self._set_missing(codes, f"that na_values has what means missing in {columns}")
            print(f"\n{wrapped(f'{_WORKS_AROUND} {suspects.refusal()}')}")
        logged = () if isinstance(cohort.features, Matrix) or not cohort.types else encoder.logged
        for kind in dict.fromkeys(cohort.types[name] for name in logged):
            self.data.setdefault("transform", {})[kind] = _logarithm_for(cohort, kind)
        leaked = list(dict.fromkeys(leak.column for leak in suspects.leaked))
        if 0 < len(leaked) < cohort.features.shape[1]:
            self._exclude(leaked)
        return cohort, [*warned, *suspects.notes()]

    def _remedy(self, error: InputError) -> bool:
        """Set the option that gets past a refusal, and say whether there is one."""
        data, checks, column = self.data, self.checks, error.fields.get("column")
        is_repeat = error.code == "repeated_patients"
        pattern = _commonest_tumours(error.fields.get("ids", ())) if is_repeat else None
        if pattern and "keep_samples" not in data:
            data["keep_samples"] = pattern
            checks.append("that keep_samples has the type of tumour to use; 01 is primary")
        elif error.code == "hidden_patients" and column in self.table.names:
            data |= {"patient": column, "repeated": data.get("repeated", "first")}
            checks.append(f"that {column!r} names patients, and each one's first row is right")
        elif is_repeat and "subject" not in data and (episodes := self._as_episodes({})):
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
        elif error.code in _UNREADABLE and column in self.table.names:
            self._exclude([column, *error.fields.get("other_columns", ())])
        else:
            return False
        return True

    def can_group(self, cohort: Cohort) -> bool:
        """Whether there are categories to select whole. A level with no event has no finite fit."""
        events = {
            name: pd.Series(cohort.event).groupby(column.array, observed=True).sum()
            for name, column in sample_of(cohort.features).select_dtypes("category").items()
            if name not in self.data.get("exclude", ()) and column.nunique() > 2
        }
        if thin := [name for name, counts in events.items() if counts.min() < _EVENTS_A_LEVEL]:
            self.checks.append(
                f"the levels of {listed(thin)}: merge those with few events, and then "
                "model.groups can select each category whole"
            )
        return bool(events) and not thin


def _median_follow_up(event: Mask, time: Floats, subjects: Texts | None) -> str:
    if subjects is not None:
        last = pd.Series(time).groupby(subjects).idxmax().to_numpy()
        event, time = event[last], time[last]
    # Counting the censorings as the events gives the follow-up that deaths cut short.
    median = math.inf if event.all() else kaplan_meier(~event, time).median
    return f"{median:,.1f}" if math.isfinite(median) else "-"


def _suspects(cohort: Cohort, encoder: Encoder) -> Suspects:
    """Return the columns that a fit would find wrong. Too few events are for the fit to refuse."""
    with collected_warnings(), suppress(InputError):
        features = check_features(encoder.transform(cohort.features))
        return suspects_in(features, Outcomes.held_by(cohort), DEFAULTS)
    return Suspects()


def _commonest_tumours(samples: Sequence[str]) -> str | None:
    """Return the pattern of one type of tumour, if these barcodes are of several types."""
    code_of = {sample: parts[1] for sample in samples if len(parts := tcga_parts(sample)) > 1}
    counts = Counter(code_of.values())
    tumours = [code for code, _ in counts.most_common() if not code.startswith("1")]
    return barcode_pattern(min(code_of), tumours[0]) if tumours and len(counts) > 1 else None


def _logarithm_for(cohort: Cohort, kind: str) -> str:
    """Choose a transform. Whole numbers are read counts, to be divided by their totals."""
    names = [name for name in cohort.types if cohort.types[name] == kind][:_COLUMNS_SAMPLED]
    values = sample_of(cohort.features).filter(names).select_dtypes("number").to_numpy()
    return "log" if (values % 1 > 0).any() else "log_cpm"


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
