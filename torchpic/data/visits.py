"""From visits and outcomes to (entry, time] rows, with values carried forward and never back."""

import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.data.cells import Floats, Mask, Positions, mapped
from torchpic.data.cohort.features import Part, typed_frame
from torchpic.data.cohort.losses import check_losses
from torchpic.data.cohort.outcomes import named_endings, named_outcome, read_endpoints
from torchpic.data.cohort.repeats import read_subject
from torchpic.data.cohort.times import read_since
from torchpic.data.io.formats import open_table
from torchpic.data.io.frames import Frame
from torchpic.data.io.table import Table
from torchpic.data.matching import match_ids
from torchpic.data.notes import Notes
from torchpic.data.options import ReadOptions, named_columns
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
    known = (*OUTCOME_OPTIONS, *FILE_OPTIONS)
    for name in options.keys() - known:
        text = f"There is no option {name!r} for merging visits.{nearest_hint(name, known)}"
        raise InputError("unknown_option", text, option=name)
    settings = ReadOptions(**options)
    expected = [subject, visit_time, *named_columns(vars(settings))]
    seen = open_table(visits, "main", settings, expected)
    main = seen if outcomes is None else open_table(outcomes, "main", settings, expected)
    merge = _Merge(seen, main, subject, settings)
    merge.read_visits(visit_time)
    return merge.table(initial or {}, drops)


class _Merge:
    """The steps of ``merge_visits``, in order. A subject goes by its position in ``ids``."""

    def __init__(self, seen: Table, main: Table, subject: str, settings: ReadOptions) -> None:
        """Read the ``follow_ups``, with any gaps, and the ``spans`` of those that have none."""
        self.seen, self.main, self.settings, self.notes = seen, main, settings, Notes()
        self.notes.extend([*seen.notes, *main.notes])
        self.subject_at, id_at = seen.column(subject, "subject"), main.column(subject, "subject")
        owner, self.ids = pd.factorize(_ids(main, id_at))
        if main is not seen and (twice := self.ids[np.bincount(owner) > 1].tolist()):
            text = f"{main.source} has several rows of {listed(twice, 5)}. Give one row a subject."
            raise InputError("repeated_patients", text, ids=twice)
        self.first_rows = np.unique(owner, return_index=True)[1]
        self.start_at = main.optional_column(settings.start, "start")
        self.taken = {id_at, self.start_at}
        self.has_outcome = settings.time is not None or settings.event is not None
        ends = pd.DataFrame({"entry": 0.0, "time": np.full(len(self.ids), np.inf)})
        self.follow_ups = ends = self._read_outcomes(owner) if self.has_outcome else ends
        is_missing, is_empty = ends.isna().any(axis=1), ends["time"] <= ends["entry"]
        self._warn_of_dropped(is_missing, "no_follow_up", "with no outcome")
        self._warn_of_dropped(is_empty, "no_follow_up", "with a follow-up of 0")
        self.spans = ends[~is_missing & ~is_empty]

    def _read_outcomes(self, owner: Positions) -> pd.DataFrame:
        """Return each subject's entry, time, event and ending."""
        outcome = {"": named_outcome(self.main, self.settings)}
        found, _, taken = read_endpoints(self.main, outcome, self.settings, self.notes)
        end, self.taken = found[""], self.taken | taken
        columns = {"entry": 0.0 if end.entry is None else end.entry, "time": end.time}
        ending = end.event if end.cause is None else end.cause + 0 * end.event
        each = pd.DataFrame(columns | {"event": end.event, "ending": ending}).groupby(owner)
        if unsure := self.ids[(each.nunique() > 1).any(axis=1)].tolist():
            text = (
                f"The rows of {listed(unsure, 5)} disagree on the outcome. Repeat the subject's "
                "final outcome in every row, or give a table of outcomes."
            )
            raise InputError("repeats_disagree", text, ids=unsure)
        return each.first()

    def _warn_of_dropped(self, subjects: Any, reason: str, why: str) -> None:
        if lost := self.ids[subjects].tolist():
            text = f"Dropped {counted(len(lost), 'subject')} {why}: {listed(lost, 5)}."
            self.notes.warn("dropped_subjects", text, reason=reason, ids=lost, why=why)

    def _features(self, table: Table, rows: Positions, taken: set[int | None]) -> pd.DataFrame:
        # A nameless column is the row labels that R and pandas write.
        nameless = {at for at, name in enumerate(table.names) if not name}
        part = Part.of(table, rows, taken | nameless, self.notes)
        return typed_frame(part, self.settings.categorical or (), notes=self.notes)

    def read_visits(self, visit_time: str) -> None:
        """Find the latest ``values`` at each visit within follow-up, by subject and time."""
        seen, main, notes = self.seen, self.main, self.notes
        visit_at = seen.column(visit_time, "visit_time")
        whose, loosened = match_ids(_ids(seen, self.subject_at), self.ids)
        for how, count in loosened.items():
            notes.add("matched_visits", f"Matched {counted(count, 'id')} of the visits by {how}.")
        self.strangers = strangers = [*dict.fromkeys(seen.text(self.subject_at)[whose < 0])]
        if strangers:
            text = f"{main.source} has no outcome for {listed(strangers, 5)}, who had visits."
            if (whose < 0).all():
                raise InputError("no_id_matches", f"{text} No id is in both tables.", ids=strangers)
            notes.warn("visits_without_outcome", f"{text} Those were dropped.", ids=strangers)
        date_format, rows = self.settings.date_format, self.first_rows[whose]
        when = read_since(seen, visit_at, main, self.start_at, date_format, notes, rows)
        with_role = {self.subject_at, visit_at, *(self.taken if main is seen else ())}
        measured = self._features(seen, np.arange(len(seen)), with_role)
        index = pd.MultiIndex.from_arrays([whose, when], names=["who", "when"])
        values = measured.set_axis(index)[self._in_follow_up(whose, when, visit_at)].sort_index()
        clashes = values[values.index.duplicated(keep=False)].groupby(level=[0, 1]).nunique() > 1
        if clashes.to_numpy().any():
            row, column = np.argwhere(clashes.to_numpy())[0]
            (who, time), name = clashes.index[row], clashes.columns[column]
            subject = self.ids[who]
            text = f"Two visits of {subject!r} at time {time:g} disagree on {name!r}. Keep one."
            raise InputError("visits_disagree", text, ids=[subject], column=name)
        self.values = values.groupby(level=0).ffill()[~values.index.duplicated(keep="last")]

    def _in_follow_up(self, whose: Positions, when: Floats, visit_at: int) -> Mask:
        """Flag the visits before the end of follow-up, and refuse times in different units."""
        ends, ids = self.spans.reindex(whose), self.ids[whose]
        end = ends["time"].to_numpy()
        if len(undated := np.flatnonzero(np.isnan(when) & ~np.isnan(end))):
            what = f", so a visit of {ids[undated[0]]!r} has no time. Fill it in, or remove it."
            raise self.seen.refusal("visit_without_time", undated[0], visit_at, what)
        if late := [*dict.fromkeys(ids[when > end])]:
            # Visits may well go on after an event such as a relapse, but not after censoring.
            is_late = (when > end)[(ends["event"] == 0) & (when > 0)]
            are_most_late = is_late.sum() >= _SEVERAL and is_late.mean() > 0.5
            if are_most_late and self.settings.losses != "accept":
                text = (
                    f"{is_late.sum():,} of the {len(is_late):,} later visits of censored subjects "
                    "come after the end of follow-up. Give both times in one unit. If they are, "
                    f"and those visits are to be dropped, set {option('data.losses', 'accept')}."
                )
                raise InputError("visit_after_end", text)
            text = (
                f"Dropped {counted(int((when > end).sum()), 'visit')} after the end of follow-up, "
                f"of {listed(late, 5)}. Check their outcomes, and that both times are in one unit."
            )
            self.notes.warn("visit_after_end", text, ids=late)
        if last := int((when == end).sum()):
            text = f"Dropped {counted(last, 'visit')} at the end of follow-up, too late to count."
            self.notes.add("visit_at_end", text, count=last)
        return when < end

    def table(self, initial: Mapping[str, Any], drops: bool) -> pd.DataFrame:
        """Cut the follow-ups at the visits, and give each row its outcome and its values."""
        ids, notes, spans = self.ids, self.notes, self.spans
        rows = _episodes(self.values.index.to_frame(index=False), spans, drops)
        changing = self.values.reset_index(drop=True).reindex(rows["visit"]).reset_index(drop=True)
        changing = _with_initial(changing, initial)
        self._warn_of_dropped(np.setdiff1d(spans.index, rows["who"]), "no_visit", "with no visit")
        if early := ids[rows["who"][(rows["visit"] < 0) & changing.isna().any(axis=1)]].tolist():
            text = (
                f"{counted(len(early), 'subject')} ({listed(early, 5)}) start before any visit. No "
                f"value is carried back, so those are missing. Set {option('initial')}, or "
                f"{option('before_first', 'drop')} to have them enter at their first visit."
            )
            notes.warn("before_first_visit", text, ids=early)
        subjects = pd.DataFrame({self.seen.names[self.subject_at]: ids[rows["who"]]})
        parts = [subjects, rows[["entry"]]]
        if self.has_outcome:
            self._check_losses(rows)
            parts.append(self._endings(rows))
        if self.main is not self.seen:
            fixed = self._features(self.main, self.first_rows, self.taken)
            shared = [name for name in fixed.columns if name in changing.columns]
            why = f"of {self.main.source} that the visits have too"
            notes.left_out("also_at_visits", shared, why)
            parts.append(fixed.drop(columns=shared).iloc[rows["who"]].reset_index(drop=True))
        table = pd.concat([*parts, changing], axis=1)
        if twice := table.columns[table.columns.duplicated()].tolist():
            text = f"The input has a column {listed(twice)}, a name that the result needs."
            raise InputError("repeated_columns", f"{text} Rename it.", columns=twice)
        whom = counted(rows["who"].nunique(), "subject")
        notes.add("merged_visits", f"Made {counted(len(rows), 'row')} of {whom}.")
        notes.attach_doubts(table)
        table.attrs["notes"] = notes.finish()
        return table

    def _check_losses(self, rows: pd.DataFrame) -> None:
        everyone = self.follow_ups.reindex(range(len(self.ids) + len(self.strangers)))
        event, time = everyone["event"].to_numpy(), everyone["time"].to_numpy()
        is_kept = everyone.index.isin(rows["who"])
        usual_entry = rows.groupby("who")["entry"].min().quantile(0.9)
        # Subjects whose follow-up ended before most first visits bias nothing, given late entry.
        is_early = ~is_kept & ~np.isnan(event) & (time <= usual_entry)
        ends = {str(self.settings.event): (event, time)}
        check_losses(ends, ~is_early, is_kept, self.settings, self.notes)

    def _endings(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return each row's time, and the event or cause that ends a subject's last row."""
        ending = self.spans["ending"].loc[rows["who"]].to_numpy()
        if self.settings.causes is None:
            return rows[["time"]].assign(event=(ending * rows["is_last"]).astype(int))
        cause = named_endings(np.where(rows["is_last"], ending, -1), self.settings)
        return rows[["time"]].assign(cause=pd.Series(cause).infer_objects())


def _ids(table: Table, position: int) -> NDArray[Any]:
    texts = read_subject(table, position, np.ones(len(table), dtype=bool))
    return mapped(lambda text: re.sub(r"^(\d+)\.0$", r"\1", text), texts)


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
