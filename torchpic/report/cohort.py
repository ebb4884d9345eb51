"""The page's first section: the flow of subjects from the files to the fit, and who they are."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from torchpic.messages import Note, counted
from torchpic.report.extras import has_fixed_backbone
from torchpic.report.markup import element, section, table, wrap
from torchpic.results.result import PICResult

_CAPTION = (
    "Counts with their share of those who have a value, or medians with their quartiles; "
    "unweighted, and before any imputing. Follow-up is by the reverse Kaplan–Meier method."
)


class Stage(NamedTuple):
    """How many are left at some point, and how many were lost on the way there, and why."""

    losses: list[tuple[int, str]]
    left: str


class End(NamedTuple):
    """Those who reached the fit, what was done with them, and what with any others."""

    subjects: int
    events: int | None
    done: str = "fitted"
    rest: str = "not given to the fit"

    @classmethod
    def of(cls, result: PICResult) -> "End":
        """Count one fit's subjects."""
        end = cls(result.n, None if result.baseline is None else result.events)
        if result.backbone is None or has_fixed_backbone(result):
            return end
        return end._replace(done="used for selection", rest="used to train the backbone only")


def flow(notes: Sequence[str], end: End) -> list[Stage]:
    """Follow the subjects through a reader's notes; nothing, unless those tell of reading."""
    every = [*map(Note.of, notes)]
    codes = [note.code for note in every]
    if "read" not in codes or "kept" not in codes:
        return []
    # Notes of the same kinds on a validation file come later.
    reading = every[codes.index("read") : codes.index("kept") + 1]
    if not reading or "rows" not in reading[0].fields or "subjects" not in reading[-1].fields:
        return []
    rows, kept = reading[0].fields["rows"], reading[-1].fields["subjects"]
    losses = list(_losses(reading))
    kept_rows = reading[-1].fields.get("rows", kept)
    if (repeats := rows - sum(count for count, _ in losses) - kept_rows) > 0:
        losses.append((repeats, "further rows of the same subjects"))
    is_by_row = repeats != 0 or kept_rows != kept or "dropped_rows" in codes
    is_by_row |= _are_samples(reading)
    stages = [Stage([], f"{counted(rows, 'row' if is_by_row else 'subject')} in the files")]

    aside = [
        (note.fields["count"], f"set aside for {note.fields.get('purpose', 'later')}")
        for note in every
        if note.code == "set_aside"
    ]
    if (rest := kept - sum(count for count, _ in aside) - end.subjects) > 0:
        aside.append((rest, end.rest))
    if (aside and losses) or kept_rows != kept:
        whom = f"{counted(kept_rows, 'row')} of " * (kept_rows != kept) + counted(kept, "subject")
        stages.append(Stage(losses, f"{whom} in the cohort"))
        losses = []
    events = "" if end.events is None else f", with {counted(end.events, 'event')}"
    last = f"{counted(end.subjects, 'subject')} {end.done}{events}"
    return [*stages, Stage(aside or losses, last)]


def _are_samples(reading: Sequence[Note]) -> bool:
    """Whether ``keep_samples`` named rows of the main table, whose patients may have others."""
    chosen = (note for note in reading if note.fields.get("reason") == "keep_samples")
    samples = {name for note in chosen for name in note.fields["ids"]}
    lost = (note.fields["ids"] for note in reading if note.code == "dropped_subjects")
    return not all(map(samples.isdisjoint, lost))


def _losses(reading: Sequence[Note]) -> Iterator[tuple[int, str]]:
    for note in reading:
        if note.code in ("dropped_subjects", "dropped_rows"):
            yield len(note.fields["ids"]), note.fields.get("why", note.fields["reason"])


def cohort(end: End, notes: Sequence[str], described: pd.DataFrame | None) -> str:
    """Return the section."""
    boxes = []
    for stage in flow(notes, end):
        lost = (element("li", f"{count:,} {why}") for count, why in stage.losses)
        if stage.losses:
            boxes.append(wrap("div", [element("b", "Left out"), wrap("ul", lost)], "lost"))
        boxes.append(element("div", stage.left, "stage"))
    parts = [wrap("div", boxes, "flow")]
    if described is not None:
        rows, last = [], None
        for name, level, *cells in described.astype(str).itertuples(index=False):
            rows.append(["" if name == last else name, level, *cells])
            last = name
        header = ["Characteristic", "", *map(str, described.columns[2:])]
        more = described.attrs.get("left_out", 0)
        caption = _CAPTION + f" {counted(more, 'further column')} left out." * bool(more)
        parts.append(wrap("div", [table(header, rows), element("p", caption, "aside")], "people"))
    return section("Cohort", wrap("div", parts, "cohort"))
