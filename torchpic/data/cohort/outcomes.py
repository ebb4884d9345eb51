"""Finding each outcome's columns, and reading them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpic.data.cells import NOT_A_NUMBER, Floats, Mask, level_key
from torchpic.data.clinical import censored
from torchpic.data.cohort.events import EventColumn, known_meaning
from torchpic.data.cohort.times import OutcomeColumns, read_times
from torchpic.data.guards.endpoints import is_endpoint
from torchpic.data.io.dates import looks_like_dates
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import Outcome, ReadOptions
from torchpic.inputs.causes import cause_names
from torchpic.messages import InputError, Note, listed, note_of, option, option_name
from torchpic.options.checks import bad_option


@dataclass
class Endpoint:
    """One outcome for each row of the main table. NaN marks what is missing."""

    event: Floats
    time: Floats
    entry: Floats | None
    event_name: str
    time_name: str
    # With competing causes: each row's position among them, or -1.
    cause: Floats | None = None
    # The codes that count as censored because the option ``causes`` does not list them.
    unlisted_codes: Sequence[str] = ()
    # The upper quartile of the times, before any ``censor_at``.
    usual_time: float = 0.0


def read_endpoints(
    table: Table,
    outcomes: Mapping[str, Outcome],
    options: ReadOptions,
    notes: Notes,
    among: Mask | None = None,
) -> tuple[dict[str, Endpoint], dict[str, Note], set[int]]:
    """Return the outcomes that can be read, why the others cannot, and the columns of all.

    Args:
        among: The rows to read. The others count as missing, whatever they hold.
    """
    columns = {name: _find(table, outcome, options) for name, outcome in outcomes.items()}
    taken = {at for times, *rest in columns.values() for at in (*times, *rest) if at is not None}
    table.read_ahead(taken)
    if among is not None and not among.all():
        table = table.take(np.flatnonzero(among))
    endpoints, errors, is_quiet = {}, {}, len(outcomes) > 1
    for name, outcome in outcomes.items():
        try:
            end = _read(table, outcome, columns[name], options, notes, is_quiet)
            endpoints[name] = end if among is None else _spread(end, among)
        except InputError as error:
            errors[name] = error
    if not endpoints:
        raise next(iter(errors.values()))
    return endpoints, {name: note_of(error) for name, error in errors.items()}, taken


def named_outcome(table: Table, options: ReadOptions) -> Outcome:
    """Return the outcome that the options name, or say which columns it could be."""
    if options.time is not None and options.event is not None:
        return Outcome(options.time, options.event)
    absent = [option(f"data.{key}") for key in ("time", "event") if getattr(options, key) is None]
    names = likely_outcomes(table)
    message = f"Name the outcome's columns in {' and '.join(absent)}. {table.source} has {names}."
    raise InputError("no_outcome", message)


def likely_outcomes(table: Table) -> str:
    """List a table's columns, those that may hold an outcome first."""
    likely = re.compile("time|month|day|surv|status|event|dea[dt]|cens|^os$", re.IGNORECASE)
    return listed(sorted(table.names, key=lambda name: not likely.search(name)), 12)


def _spread(end: Endpoint, among: Mask) -> Endpoint:
    places = np.where(among, among.cumsum() - 1, -1)
    arrays: dict[str, Any] = {
        name: np.append(values, np.nan)[places]
        for name, values in vars(end).items()
        if isinstance(values, np.ndarray)
    }
    return replace(end, **arrays)


def _find(table: Table, outcome: Outcome, options: ReadOptions) -> OutcomeColumns:
    times = [table.column(name, "time") for name in table.named(outcome.time)]
    event = table.column(outcome.event, "event")
    if not times:
        raise bad_option("data.time", outcome.time, ". Name one column or more.")
    start = table.optional_column(outcome.start or options.start, "start")
    return OutcomeColumns(times, event, start, table.optional_column(options.entry, "entry"))


def _read(
    table: Table,
    outcome: Outcome,
    at: OutcomeColumns,
    options: ReadOptions,
    notes: Notes,
    is_quiet: bool,
) -> Endpoint:
    name, texts = table.names[at.event], table.text(at.event)
    codes = options.event_values if outcome.event_values is None else outcome.event_values
    if at.times == [at.event]:
        message = (
            f"{option_name('data.time')} and {option_name('data.event')} both name {name!r}. "
            "Change one."
        )
        raise InputError("time_is_event", message, column=name)
    cause, unlisted = None, list[str]()
    if options.causes is not None:
        if codes is not None or options.blank_event == "event":
            other = option_name("data.blank_event" if codes is None else "data.event_values")
            message = f"{option('data.causes')} says which rows are events, so leave out {other}."
            raise InputError("options_conflict", message, options=["causes", "event_values"])
        cause, unlisted = EventColumn(table, at.event, notes).causes(options.causes)
        event, cause = np.minimum(cause + 1, 1), np.nan_to_num(cause, nan=-1)
    elif at.event in at.times or (codes is None and looks_like_dates(texts, compact=True)):
        if options.blank_event != "censored":
            message = (
                f"Column {name!r} holds times or dates, not codes. If they are those of the "
                "events, and the others are censored, set "
                f"{option('data.blank_event', 'censored')}."
            )
            raise InputError("times_as_events", message, column=name)
        event = np.array([np.nan if text.casefold() in NOT_A_NUMBER else 1.0 for text in texts])
    else:
        event = EventColumn(table, at.event, notes).events(codes, is_quiet)
    if options.blank_event != "missing":
        event[texts == ""] = options.blank_event == "event"
        message = f"Empty cells of {name!r} were read as {options.blank_event!r}."
        notes.add("blank_events", message, column=name, rows=int((texts == "").sum()))
    time, entry = read_times(table, at, event, options.date_format, notes)
    usual = float(np.quantile(time[time > 0], 0.75)) if (time > 0).any() else 0.0
    if options.censor_at is not None:
        cause = None if cause is None else np.where(time > options.censor_at, -1, cause)
        event, time = censored(event, time, options.censor_at, name, notes)
    time_name = " or ".join(table.names[k] for k in at.times)
    return Endpoint(event, time, entry, name, time_name, cause, unlisted, usual)


def named_endings(places: Floats, options: ReadOptions) -> NDArray[Any]:
    """Return each row's cause by name, and 0 for a censoring."""
    names = np.array([*cause_names(options.causes or ()), 0], dtype=object)
    return names[places.astype(np.intp)]


def pair_columns(table: Table, time: str, event: str) -> tuple[dict[str, Outcome], dict[str, Note]]:
    """Pair the columns that two patterns fit, and say why each that is left over is no outcome."""
    if time.count("*") != 1 or event.count("*") != 1:
        remedy = "; to pair columns, each needs one *, as in '*_MONTHS' and '*_STATUS'."
        raise bad_option(
            "data.time", time, f" and {option_name('data.event')} is {event!r}{remedy}"
        )
    times, events = _fitting(table, time), _fitting(table, event)
    by_folded = {stem.casefold(): stem for stem in events}
    partners = {stem: stem if stem in events else by_folded.get(stem.casefold()) for stem in times}
    paired = {
        stem: Outcome(times[stem], events[partner]) for stem, partner in partners.items() if partner
    }
    if not paired:
        raise InputError(
            "no_outcome",
            f"No pair of columns in {table.source} fits {option('data.time', time)} and "
            f"{option('data.event', event)}. Its columns are {listed(table.names, 12)}.",
        )
    used = {*times.values(), *(outcome.event for outcome in paired.values())}
    # A bare * fits every column, and *_STATUS fits ER_STATUS too.
    spare = {stem: name for stem, name in events.items() if name not in used and event != "*"}
    alone = {
        stem: (name, event) for stem, name in times.items() if stem not in paired and time != "*"
    }
    position = {name: at for at, name in enumerate(table.names)}
    table.read_ahead(position[name] for name in spare.values())
    alone |= {
        stem: (name, time) for stem, name in spare.items() if _has_events(table, position[name])
    }
    return paired, {
        stem: Note(
            "unpaired_column",
            f"No column {pattern.replace('*', stem)!r} goes with {name!r}. If another does, pair "
            f"them in {option('data.outcomes')}.",
            column=name,
        )
        for stem, (name, pattern) in alone.items()
    }


def _fitting(table: Table, pattern: str) -> dict[str, str]:
    """Return the columns that a pattern fits, in any case and with any joiner, by their stems."""
    exact = re.escape(pattern).replace(r"\*", "(.+)")
    loose = re.sub(r"\\[ .\-]|_", "[ _.-]", exact)
    found: dict[str, str] = {}
    for fits in (re.compile(form, re.IGNORECASE).fullmatch for form in (exact, loose)):
        for name in table.names:
            if match := fits(name):
                found.setdefault(match[1], name)
    return found


def _has_events(table: Table, position: int) -> bool:
    codes = set(table.text(position)) - {""}
    is_coded = any(known_meaning(level_key(code)) is not None for code in codes)
    return (is_coded and len(codes) <= 4) or is_endpoint(table, position)
