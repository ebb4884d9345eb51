"""From visits and outcomes to (entry, time] rows, with values carried forward and never back."""

import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.data.cells import Floats, Positions, mapped
from torchpic.data.cohort.features import Part, typed_frame
from torchpic.data.cohort.losses import check_losses
from torchpic.data.cohort.matching import match_ids
from torchpic.data.cohort.outcomes import named_endings, read_endpoints
from torchpic.data.cohort.repeats import read_subject
from torchpic.data.cohort.times import read_since
from torchpic.data.io.formats import open_table
from torchpic.data.io.frames import Frame
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import Outcome, ReadOptions, named_columns
from torchpic.files import PathLike
from torchpic.messages import InputError, counted, listed, nearest_hint, option, option_name
from torchpic.options.checks import check_choice

OUTCOME_OPTIONS = (
    *("time", "event", "event_values", "causes", "blank_event"),
    *("start", "entry", "losses"),
)
FILE_OPTIONS = ("date_format", "categorical", "sheet", "sep", "decimal", "encoding", "na_values")
_SEVERAL = 5


def merge_visits(
    visits: PathLike | Frame,
    outcomes: PathLike | Frame | None = None,
    *,
    subject: str,
    visit_time: str,
    initial: Mapping[str, Any] | None = None,
    before_first: Literal["missing", "drop"] = "missing",
    **options: Any,
) -> pd.DataFrame:
    """Cut each follow-up at its visits, as R's ``tmerge`` does.

    A value holds from just after its visit until the next visit that has one.

    Args:
        visits: A file or a frame with a row a visit, and a column for each measurement.
        outcomes: One with a row a subject: its outcome, and features that never change. Leave it
            out if every visit's row repeats the outcome.
        subject: The column of ids, in both tables.
        visit_time: The column of the visits' times, or of their dates if ``start`` is set.
        initial: The values that columns have before their first visit, such as 0 for a transplant.
        before_first: Whether follow-up before a subject's first visit stays, with missing values,
            or is dropped, so that the subject enters late.
        **options: Those of ``ReadOptions`` that name the outcome or say how to read a file.
            Without ``time`` and ``event`` the rows have no end, and serve for prediction.

    Returns:
        The columns ``subject`` (named as in the input), ``entry``, ``time``, ``event`` (or
        ``cause``, with ``causes``), and the features. ``attrs["notes"]`` says what was dropped.

    >>> visits = pd.DataFrame({"id": [7, 7], "day": [0, 30], "bili": [1.1, 2.5]})
    >>> ends = pd.DataFrame({"id": [7], "days": [90], "died": [1]})
    >>> merge_visits(visits, ends, subject="id", visit_time="day", time="days", event="died")
      id  entry  time  event  bili
    0  7    0.0  30.0      0   1.1
    1  7   30.0  90.0      1   2.5
    """
    drops = check_choice("before_first", before_first, ("missing", "drop")) == "drop"
    settings, notes = _settings(options), Notes()
    expected = [subject, visit_time, *named_columns(vars(settings))]
    seen = open_table(visits, "main", settings, expected)
    main = seen if outcomes is None else open_table(outcomes, "main", settings, expected)
    notes.extend([*seen.notes, *main.notes])
    subject_at, visit_at = seen.column(subject, "subject"), seen.column(visit_time, "visit_time")
    owner, ids = pd.factorize(_ids(main, main.column(subject, "subject")))
    if main is not seen and (twice := ids[np.bincount(owner) > 1].tolist()):
        text = f"{main.source} has several rows of {listed(twice, 5)}. Give one outcome a subject."
        raise InputError("repeated_patients", text, ids=twice)
    follow_ups, taken = _follow_ups(main, settings, owner, ids, notes)
    spans = _with_follow_up(follow_ups, ids, notes)
    first_rows = np.unique(owner, return_index=True)[1]

    whose, loosened = match_ids(_ids(seen, subject_at), ids)
    for how, count in loosened.items():
        notes.add("matched_visits", f"Matched {counted(count, 'id')} of the visits by {how}.")
    strangers = _without_outcome(whose, seen, subject_at, main, notes)
    start_at = main.optional_column(settings.start, "start")
    when = read_since(
        seen, visit_at, main, start_at, settings.date_format, notes, first_rows[whose]
    )
    with_role = {subject_at, visit_at, *(taken if main is seen else ())}
    measured = _features(seen, np.arange(len(seen)), with_role, settings, notes)
    kept = _visits_in_follow_up(whose, when, spans, ids, seen, visit_at, notes)
    _check_units(whose, when, spans, settings)
    values = _carried(measured.iloc[kept], whose[kept], when[kept], ids)
    rows = _episodes(values.index.to_frame(index=False), spans, drops)
    changing = values.reset_index(drop=True).reindex(rows["visit"]).reset_index(drop=True)
    changing = _with_initial(changing, initial or {})
    _note_unvisited(rows, changing, spans, ids, drops, notes)
    _check_losses(follow_ups, strangers, rows, settings, notes)

    parts = [
        pd.DataFrame({seen.names[subject_at]: ids[rows["who"]]}),
        _outcomes(rows, spans, settings),
    ]
    if main is not seen:
        fixed = _features(
            main, first_rows, {*taken, main.column(subject, "subject")}, settings, notes
        )
        shared = [name for name in fixed.columns if name in changing.columns]
        notes.left_out("also_at_visits", shared, f"of {main.source} that the visits have too")
        parts.append(fixed.drop(columns=shared).iloc[rows["who"]].reset_index(drop=True))
    table = pd.concat([*parts, changing], axis=1)
    if twice := table.columns[table.columns.duplicated()].tolist():
        text = f"The input has a column {listed(twice)}, a name that the result needs. Rename it."
        raise InputError("repeated_columns", text, columns=twice)
    count = rows["who"].nunique()
    notes.add("merged_visits", f"Made {counted(len(rows), 'row')} of {counted(count, 'subject')}.")
    notes.attach_doubts(table)
    table.attrs["notes"] = notes.finish()
    return table


def _settings(options: Mapping[str, Any]) -> ReadOptions:
    known = (*OUTCOME_OPTIONS, *FILE_OPTIONS)
    for name in options.keys() - known:
        text = f"There is no option {name!r} for merging visits.{nearest_hint(name, known)}"
        raise InputError("unknown_option", text, option=name)
    settings = ReadOptions(**options)
    if (settings.time is None) != (settings.event is None):
        text = f"Name the outcome in both {option('data.time')} and {option('data.event')}."
        raise InputError("no_outcome", text)
    return settings


def _ids(table: Table, position: int) -> NDArray[Any]:
    texts = read_subject(table, position, np.ones(len(table), dtype=bool))
    return mapped(lambda text: re.sub(r"^(\d+)\.0$", r"\1", text), texts)


def _follow_ups(
    main: Table, settings: ReadOptions, owner: Positions, ids: NDArray[Any], notes: Notes
) -> tuple[pd.DataFrame, set[int]]:
    """Return each subject's entry, time, ending and event, with any gaps, and their columns."""
    if settings.time is None or settings.event is None:
        start = {main.column(settings.start, "start")} if settings.start else set()
        return pd.DataFrame({"entry": 0.0, "time": np.full(len(ids), np.inf)}), start
    outcome = {settings.event: Outcome(settings.time, settings.event)}
    found, _, taken = read_endpoints(main, outcome, settings, notes)
    (end,) = found.values()
    columns = {"entry": 0.0 if end.entry is None else end.entry, "time": end.time}
    columns["event"] = end.event
    columns["ending"] = end.event if end.cause is None else end.cause + 0 * end.event
    each = pd.DataFrame(columns).groupby(owner)
    if unsure := ids[(each.nunique() > 1).any(axis=1)].tolist():
        text = (
            f"The rows of {listed(unsure, 5)} disagree on the outcome. Repeat the subject's final "
            "outcome in every row, or give a table of outcomes."
        )
        raise InputError("repeats_disagree", text, ids=unsure)
    return each.first(), taken


def _with_follow_up(spans: pd.DataFrame, ids: NDArray[Any], notes: Notes) -> pd.DataFrame:
    is_missing, is_empty = spans.isna().any(axis=1), spans["time"] <= spans["entry"]
    for is_lost, why in ((is_missing, "with no outcome"), (is_empty, "with a follow-up of 0")):
        if lost := ids[is_lost].tolist():
            text = f"Dropped {counted(len(lost), 'subject')} {why}: {listed(lost, 5)}."
            notes.warn("dropped_subjects", text, reason="no_follow_up", ids=lost)
    return spans[~is_missing & ~is_empty]


def _without_outcome(
    whose: Positions, seen: Table, subject_at: int, main: Table, notes: Notes
) -> int:
    """Count, and warn of, the subjects who are only among the visits."""
    if strangers := [*dict.fromkeys(seen.text(subject_at)[whose < 0])]:
        text = f"{main.source} has no outcome for {listed(strangers, 5)}, who had visits."
        if (whose < 0).all():
            raise InputError("no_id_matches", f"{text} No id is in both tables.", ids=strangers)
        notes.warn("visits_without_outcome", f"{text} Those were dropped.", ids=strangers)
    return len(strangers)


def _check_units(
    whose: Positions, when: Floats, spans: pd.DataFrame, settings: ReadOptions
) -> None:
    """Refuse times by which most visits of the censored come after they were last seen."""
    if "event" not in spans or settings.losses == "accept":
        return
    ends = spans.reindex(whose)
    # Visits may well go on after an event such as a relapse.
    is_late = (when > ends["time"])[(ends["event"] == 0) & (when > 0)]
    if is_late.sum() >= _SEVERAL and is_late.mean() > 0.5:
        text = (
            f"{is_late.sum():,} of the {len(is_late):,} later visits of censored subjects come "
            "after the end of follow-up. Give both times in one unit. If they are, and those "
            f"visits are to be dropped, set {option('data.losses', 'accept')}."
        )
        raise InputError("visit_after_end", text)


def _check_losses(
    follow_ups: pd.DataFrame,
    strangers: int,
    rows: pd.DataFrame,
    settings: ReadOptions,
    notes: Notes,
) -> None:
    if "event" not in follow_ups:
        return
    everyone = follow_ups.reindex(range(len(follow_ups) + strangers))
    event, time = everyone["event"].to_numpy(), everyone["time"].to_numpy()
    is_kept = everyone.index.isin(rows["who"])
    # Subjects whose follow-up ended before most first visits bias nothing, given late entry.
    is_early = (
        ~is_kept & ~np.isnan(event) & (time <= rows.groupby("who")["entry"].min().quantile(0.9))
    )
    check_losses({str(settings.event): (event, time)}, ~is_early, is_kept, settings, notes)


def _features(
    table: Table, rows: Positions, taken: set[int], settings: ReadOptions, notes: Notes
) -> pd.DataFrame:
    # A nameless column is the row labels that R and pandas write.
    nameless = {at for at, name in enumerate(table.names) if not name}
    part = Part.of(table, rows, taken | nameless, notes)
    return typed_frame(part, settings.categorical or (), notes=notes)


def _visits_in_follow_up(
    whose: Positions,
    when: Floats,
    spans: pd.DataFrame,
    ids: NDArray[Any],
    seen: Table,
    visit_at: int,
    notes: Notes,
) -> Positions:
    end = spans["time"].reindex(whose).to_numpy()
    if len(undated := np.flatnonzero(np.isnan(when) & ~np.isnan(end))):
        what = f", so a visit of {ids[whose[undated[0]]]!r} has no time. Fill it in, or remove it."
        raise seen.refusal("visit_without_time", undated[0], visit_at, what)
    if late := [*dict.fromkeys(ids[whose[when > end]])]:
        text = (
            f"Dropped {counted(int((when > end).sum()), 'visit')} after the end of follow-up, of "
            f"{listed(late, 5)}. Check their outcomes, and that both times are in one unit."
        )
        notes.warn("visit_after_end", text, ids=late)
    if last := int((when == end).sum()):
        text = (
            f"Dropped {counted(last, 'visit')} at the very end of follow-up, too late to predict."
        )
        notes.add("visit_at_end", text, count=last)
    return np.flatnonzero(when < end)


def _carried(
    measured: pd.DataFrame, whose: Positions, when: Floats, ids: NDArray[Any]
) -> pd.DataFrame:
    """Return the latest value of each column at each visit, in order of subject and time."""
    index = pd.MultiIndex.from_arrays([whose, when], names=["who", "when"])
    values = measured.set_axis(index).sort_index()
    if values.index.has_duplicates:
        repeats = values[values.index.duplicated(keep=False)]
        clashes = repeats.groupby(level=[0, 1]).nunique() > 1
        if clashes.to_numpy().any():
            row, column = np.argwhere(clashes.to_numpy())[0]
            (who, time), name = clashes.index[row], clashes.columns[column]
            text = f"Two visits of {ids[who]!r} at time {time:g} disagree on {name!r}. Keep one."
            raise InputError("visits_disagree", text, ids=[ids[who]], column=name)
    values = values.groupby(level=0).ffill()
    return values[~values.index.duplicated(keep="last")]


def _episodes(visits: pd.DataFrame, spans: pd.DataFrame, drops: bool) -> pd.DataFrame:
    """Return each row's subject, entry and time, and the visit that holds in it, or -1."""
    rows = visits.assign(visit=np.arange(len(visits)))
    if not drops:
        rows = pd.concat([pd.DataFrame({"who": spans.index, "when": -np.inf, "visit": -1}), rows])
    rows["entry"] = np.maximum(rows["when"].to_numpy(), spans["entry"].loc[rows["who"]].to_numpy())
    rows = rows.sort_values(["who", "when"]).drop_duplicates(["who", "entry"], keep="last")
    if rows.empty:
        raise InputError("no_subjects", "No subject has both a follow-up and a visit within it.")
    rows = rows.reset_index(drop=True)
    following = rows.groupby("who")["entry"].shift(-1)
    time = following.fillna(rows["who"].map(spans["time"]))
    return rows.assign(time=time, is_last=following.isna())


def _with_initial(values: pd.DataFrame, initial: Mapping[str, Any]) -> pd.DataFrame:
    for name, value in initial.items():
        if name not in values.columns:
            text = f"{option_name('initial')} names {name!r}, which the visits do not measure."
            raise InputError(
                "unknown_column", text + nearest_hint(name, values.columns), column=name
            )
        column = values[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            value = str(value)
            column = column.cat.set_categories([*dict.fromkeys([value, *column.cat.categories])])
        elif not isinstance(value, int | float | np.number):
            text = f"{option_name('initial')} gives {value!r} to {name!r}. Give a number."
            raise InputError("bad_option", text, option="initial")
        values[name] = column.fillna(value if isinstance(value, str) else float(value))
    return values


def _note_unvisited(
    rows: pd.DataFrame,
    values: pd.DataFrame,
    spans: pd.DataFrame,
    ids: NDArray[Any],
    drops: bool,
    notes: Notes,
) -> None:
    if drops and (lost := ids[spans.index.difference(pd.Index(rows["who"]))].tolist()):
        text = f"Dropped {counted(len(lost), 'subject')} with no visit: {listed(lost, 5)}."
        notes.warn("dropped_subjects", text, reason="no_visit", ids=lost)
    if early := ids[rows["who"][(rows["visit"] < 0) & values.isna().any(axis=1)]].tolist():
        text = (
            f"{counted(len(early), 'subject')} ({listed(early, 5)}) start before any visit. No "
            f"value is carried back, so those are missing. Set {option('initial')}, or "
            f"{option('before_first', 'drop')} to have them enter at their first visit."
        )
        notes.warn("before_first_visit", text, ids=early)


def _outcomes(rows: pd.DataFrame, spans: pd.DataFrame, settings: ReadOptions) -> pd.DataFrame:
    if "ending" not in spans:
        return rows[["entry"]]
    ending = spans["ending"].loc[rows["who"]].to_numpy()
    if settings.causes is None:
        return rows[["entry", "time"]].assign(event=(ending * rows["is_last"]).astype(int))
    cause = named_endings(np.where(rows["is_last"], ending, -1), settings)
    return rows[["entry", "time"]].assign(cause=pd.Series(cause).infer_objects())
