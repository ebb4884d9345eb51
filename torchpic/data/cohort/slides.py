"""From a table's rows to patients, each with the files of all their slides."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, compress
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from torchpic.data.cells import Mask, Positions, Texts, level_key, mapped
from torchpic.data.clinical import Chosen
from torchpic.data.cohort.join import linked_patients
from torchpic.data.cohort.repeats import group_by_patient
from torchpic.data.cohort.samples import all_fitting, choose, fitting, normal_tissue
from torchpic.data.guards.ids import named_ids, patient_column, tcga_parts, tcga_patient
from torchpic.data.io.formats import open_links
from torchpic.data.io.slides import find_slides, slide_name
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.files import PathLike
from torchpic.messages import (
    InputError,
    MissingFileError,
    counted,
    listed,
    nearest_hint,
    option,
    option_name,
)
from torchpic.options.checks import bad_option, check_choice

_SLIDE_COLUMN = re.compile("slide|wsi|file", re.IGNORECASE)


@dataclass(frozen=True)
class SlideOptions:
    """Where the slides are, as ``SurvivalDataModule`` documents it."""

    slides_path: str
    slide: str | None = None
    slides_key: str | None = None
    missing_slides: Literal["refuse", "drop"] = "refuse"
    val_slides_path: str | None = None

    def __post_init__(self) -> None:
        check_choice("data.missing_slides", self.missing_slides, ("refuse", "drop"))

    @classmethod
    def check(
        cls,
        slides_path: PathLike | None,
        slide: str | None,
        slides_key: str | None,
        missing_slides: Literal["refuse", "drop"],
        val_slides_path: PathLike | None,
        val_path: PathLike | None,
    ) -> "SlideOptions | None":
        """Take what a user set, and refuse what would have no effect."""
        if val_slides_path is not None and val_path is None:
            remedy = f", but {option_name('data.val_path')} gives no table for them."
            raise bad_option("data.val_slides_path", str(val_slides_path), remedy)
        other = None if val_slides_path is None else os.fspath(val_slides_path)
        if slides_path is not None:
            return cls(os.fspath(slides_path), slide, slides_key, missing_slides, other)
        given = {"slide": slide, "slides_key": slides_key, "val_slides_path": other}
        for name, value in given.items():
            if value is not None:
                remedy = f", but there are no slides. Set {option_name('data.slides_path')}."
                raise bad_option(f"data.{name}", value, remedy)
        return None

    def for_validation(self) -> "SlideOptions":
        """Return the options for the slides of ``val_path``."""
        return replace(self, slides_path=self.val_slides_path or self.slides_path)


@dataclass(frozen=True)
class Patients:
    """A table with one row a patient.

    Attributes:
        table: Its notes include those on pooling.
        rows_read: The number of rows before pooling.
        id_at: Its column of ids, which are all different.
        slide_at: The column that named the slides.
        paths: The files of each id that has any, sorted.
        varying: The columns that differed between a patient's rows, each with such a patient.
        patterns: Those of ``keep_samples`` that chose among the slides.
    """

    table: Table
    rows_read: int
    id_at: int
    slide_at: int
    paths: dict[str, list[Path]]
    varying: dict[str, str]
    patterns: list[str]

    @property
    def has_slide(self) -> Mask:
        """Whether each row has a slide."""
        return np.array([name in self.paths for name in self.table.text(self.id_at)], dtype=bool)

    def check_varying(self, used: Collection[str], repeated: str, notes: Notes) -> None:
        """Refuse a column in use that differs within a patient, unless the first row is to hold."""
        if not (columns := [name for name in self.varying if name in used]):
            return
        text = (
            f"The rows of a patient, such as {self.varying[columns[0]]!r}, differ in "
            f"{listed(columns)}"
        )
        if repeated != "first":
            text += f". To take each patient's first row, set {option('data.repeated', 'first')}."
            raise InputError("repeats_disagree", text, columns=columns)
        notes.add("settled_repeats", f"{text}; the first row of each was used.", columns=columns)


def one_row_a_patient(
    table: Table,
    slides: SlideOptions,
    options: FileOptions,
    patient: str | None,
    must_agree: Collection[str],
    *,
    is_new: bool = False,
) -> Patients:
    """Find each row's files, apply ``where`` and ``keep_samples``, and pool a patient's rows.

    Args:
        patient: The column of patients, if the user named one.
        must_agree: The columns, such as the outcome's, that a patient's rows may not differ in.
        is_new: As in ``Chosen``.
    """
    files, rows_read, notes = find_slides(slides.slides_path), len(table), Notes()
    notes.take_over(table.notes)
    patient_at = patient_column(table) if patient is None else table.column(patient, "patient")
    id_at = table.optional_column(options.id, "id")
    slide_at, named = _name_slides(table, files, slides, {patient_at, id_at}, notes)

    cells = table.text(slide_at)
    owners = [table.text(at) for at in (patient_at, id_at) if at is not None]
    links = open_links(options, Notes())
    if links is not None and (linked := linked_patients([*owners, cells][0], links)) is not None:
        owners.append(linked)
    barcodes = [tcga_patient(row[0]) if row and tcga_parts(row[0]) else "" for row in named]
    groups = group_by_patient([*owners, cells, np.array(barcodes, dtype=object)], None)
    # A pooled row is named by the id column if one was given, else by its patient, else its slide.
    id_at = next(at for at in (id_at, patient_at, slide_at) if at is not None)
    ids = np.where(table.text(id_at) != "", table.text(id_at), cells)
    ids = np.where(ids != "", ids, table.row_names())

    unused = sorted(files.keys() - {name for row in named for name in row})
    is_kept = np.ones(len(table), dtype=bool)
    if options.where:
        # Applied row by row, since a column such as the stain differs between slides.
        chosen = Chosen(table, options, of_rows := Notes(), is_new=is_new)
        notes.take_over(of_rows, without="merged_levels")  # Reading the pooled table notes these.
        is_kept = _meeting_conditions(chosen, groups, ids, named, notes)
    of_kept = np.array([*dict.fromkeys(chain(*compress(named, is_kept)))], dtype=object)
    fits = fitting(options, of_kept, slide_name)
    unwanted = set(of_kept[~choose(of_kept, normal_tissue(of_kept), fits, "slide", notes)])
    is_emptied = np.array([bool(row) and unwanted.issuperset(row) for row in named])
    is_kept &= ~(is_emptied & np.isin(groups, groups[is_kept & ~is_emptied]))
    rows = np.flatnonzero(is_kept)
    named = [[name for name in named[row] if name not in unwanted] for row in rows]
    named = _without_missing(named, files, slides, notes)

    table, groups = table.take(rows), pd.factorize(groups[rows])[0]
    first = np.unique(groups, return_index=True)[1]
    called = ids[rows][first][groups]
    _refuse_shared(named, called, owners[0][rows] if owners else called)
    agreeing = [at for name in must_agree if (at := table.index.find(name)) is not None]
    if patient_at is not None:
        is_told = (table.text(patient_at) != "") | (np.array(barcodes)[rows] != "")
        is_nameless = ~np.isin(groups, groups[is_told]) & np.array([*map(bool, named)])
        _check_nameless(table, patient_at, is_nameless, None if is_new else agreeing, notes)

    pooled: dict[str, set[str]] = {name: set() for name in called}
    for name, of_row in zip(called, named, strict=True):
        pooled[name].update(of_row)
    paths = {name: [files[slide] for slide in sorted(bag)] for name, bag in pooled.items() if bag}
    if not paths:
        raise InputError("no_subjects", f"No row of {table.source} names a slide that is there.")
    differing = _differing_rows(table, first[groups])
    for at in [at for at in differing if at in agreeing]:
        row = differing[at][0]
        whose, other = called[row], first[groups[row]]
        what = (
            f", but row {table.rows[other]}, which is also of {whose!r}, holds "
            f"{table.verbatim(at)[other]!r}. A patient's rows must agree there, so correct them."
        )
        raise table.refusal("repeats_disagree", row, at, what)
    varying = {table.names[at]: called[rows[0]] for at, rows in differing.items()}
    _note_pooling(paths, unused, bool(owners) or any(barcodes), notes)

    kept = table.take(first)
    kept.values[:, id_at] = np.nan
    names = [name or "id" if at == id_at else name for at, name in enumerate(table.names)]
    kept = replace(kept, names=names, texts=kept.texts | {id_at: called[first]}, notes=notes)
    return Patients(kept, rows_read, id_at, slide_at, paths, varying, [*fits])


def _meeting_conditions(
    chosen: Chosen, groups: Positions, ids: Texts, named: Sequence[list[str]], notes: Notes
) -> Mask:
    """Note the patients who have no row left and the slides of the others, and flag the rest."""
    stays = np.isin(groups, groups[chosen.is_kept])
    is_leaver = ~stays & ~pd.Index(groups).duplicated()
    slides = np.array(["; ".join(row) for row in named], dtype=object)
    for is_lost, why in chosen.losses:
        notes.dropped("where", ids[is_lost & is_leaver], "subject", why)
        notes.dropped("where", slides[is_lost & stays & (slides != "")], "slide", why)
    return chosen.is_kept


def chosen_files(folder: PathLike, options: FileOptions, notes: Notes) -> dict[str, Path]:
    """Return the slides of a folder that ``keep_samples`` keeps, where there is no table."""
    files = find_slides(folder)
    names = np.array([*files], dtype=object)
    fits = all_fitting(options, names, slide_name)
    is_kept = choose(names, normal_tissue(names), fits, "slide", notes)
    return {name: files[name] for name in names[is_kept]}


def _check_nameless(
    table: Table, patient_at: int, is_nameless: Mask, outcome: Sequence[int] | None, notes: Notes
) -> None:
    """Warn of slides with no patient. Refuse one whose outcome is that of another row too."""
    if not is_nameless.any():
        return
    name, rows = table.names[patient_at], table.rows[is_nameless].tolist()
    text = f"{name!r} is blank in {counted(len(rows), 'row')} of {table.source}"
    if outcome is not None:
        ends = pd.DataFrame({at: mapped(level_key, table.text(at)) for at in outcome})
        if len(shared := table.rows[is_nameless & ends.duplicated(keep=False).to_numpy()]):
            text += (
                f", and row {shared[0]} has the outcome of another, so may be the same patient's. "
                f"Fill it in, or leave those rows out with {option('data.where', {name: '*'})}."
            )
            raise InputError("missing_patient", text, column=name, rows=rows)
    text += f", such as row {rows[0]}, so each was taken for another patient."
    notes.warn("missing_patient", text, column=name, rows=rows)


def _name_slides(
    table: Table,
    files: Mapping[str, Path],
    slides: SlideOptions,
    owners: Collection[int | None],
    notes: Notes,
) -> tuple[int, list[list[str]]]:
    """Return the column that names the slides, and each row's slides."""
    if slides.slide is not None:
        candidates = [table.column(slides.slide, "slide")]
    else:
        named = [at for at in owners if at is not None] + named_ids(table)
        candidates = sorted({*named, *(at for at in table.texts if at < 100 or table.is_wordy(at))})
    by_column = {at: [_listed_in(cell, files) for cell in table.text(at)] for at in candidates}
    by_start = set()
    for at, by_row in by_column.items():
        is_id = len(set(table.text(at))) == len(table) and not _SLIDE_COLUMN.search(table.names[at])
        if (at in owners or is_id) and not all(name in files for row in by_row for name in row):
            by_column[at] = _starting_with(table.text(at), files)
            by_start.add(at)

    def rank(at: int) -> tuple[bool, int, bool]:
        found = len(files.keys() & {name for row in by_column[at] for name in row})
        # A column of slides says more than the patients' ids, even if some of its files are gone.
        return found > 0 and bool(_SLIDE_COLUMN.search(table.names[at])), found, at not in by_start

    best = max(candidates, key=rank, default=None)
    if best is None or not rank(best)[1]:
        where = "No column" if slides.slide is None else f"Nothing in column {slides.slide!r}"
        raise InputError(
            "no_slide_column",
            f"{where} of {table.source} names a file of {slides.slides_path!r}, which holds "
            f"{listed([file.name for file in files.values()], 3)}. Set {option('data.slide')} to "
            f"the column of slides, among {listed(table.names, 12)}.",
        )
    how = "whose names start with the ids in" if best in by_start else "named in"
    text = f"Took the files {how} {table.names[best]!r} (see {option('data.slide')})."
    notes.add("slide_column", text, column=table.names[best])
    return best, by_column[best]


def _listed_in(cell: str, files: Mapping[str, Path]) -> list[str]:
    """Return the slide that a cell names, or the several that it lists."""
    parts = [slide_name(part.strip(" []'\"")) for part in re.split("[;,|]", cell)]
    found = sum(part in files for part in parts)
    is_list = found > 1 or (slide_name(cell) not in files and (found or cell.startswith("[")))
    return [name for name in (parts if is_list else [slide_name(cell)]) if name]


def _starting_with(ids: Texts, files: Mapping[str, Path]) -> list[list[str]]:
    """Give each file to the longest id that its name starts with, up to a sign such as - or _."""
    found: dict[str, list[str]] = {tcga_patient(text): [] for text in ids}
    for name in files:
        starts = [name[: sign.start()] for sign in re.finditer(r"[\W_]|$", name)]
        owners = [key for key in (tcga_patient(name), *reversed(starts)) if key and key in found]
        if owners:
            found[owners[0]].append(name)
    return [(found[tcga_patient(text)] or [text]) if text else [] for text in ids]


def _without_missing(
    named: list[list[str]], files: Mapping[str, Path], slides: SlideOptions, notes: Notes
) -> list[list[str]]:
    wanted = dict.fromkeys(name for row in named for name in row)
    missing = [name for name in wanted if name not in files]
    if missing and slides.missing_slides == "refuse":
        raise MissingFileError(
            "missing_slides",
            f"{slides.slides_path!r} has no file for {len(missing):,} of "
            f"{counted(len(wanted), 'slide')}: {listed(missing, 50)}."
            f"{nearest_hint(missing[0], files.keys() - wanted.keys())} Add them, or set "
            f"{option('data.missing_slides', 'drop')}.",
            slides=missing,
            path=slides.slides_path,
        )
    notes.dropped("no_file", missing, "slide", "with no file")
    return [[name for name in row if name in files] for row in named]


def _refuse_shared(named: Sequence[list[str]], called: Texts, owners: Texts) -> None:
    seen: dict[str, str] = {}
    for of_row, name, owner in zip(named, called, owners, strict=True):
        for slide in of_row:
            if (other := seen.setdefault(slide, owner or name)) != (owner or name):
                raise InputError(
                    "shared_slide",
                    f"The slide {slide!r} is given to both {other!r} and {owner or name!r}. A "
                    "slide has one patient, so correct the table.",
                    slide=slide,
                )


def _differing_rows(table: Table, leaders: Positions) -> dict[int, Positions]:
    """Return, for each column that has any, the rows that differ from their patient's first."""
    later = np.flatnonzero(leaders != np.arange(len(table)))
    values, first = table.values[later], table.values[leaders[later]]
    differs = (values != first) & ~(pd.isna(values) & pd.isna(first))
    for at in table.texts:
        keys = mapped(level_key, table.text(at))
        differs[:, at] = keys[later] != keys[leaders[later]]
        if differs[:, at].any() and not table.is_wordy(at):
            with suppress(InputError):  # One number may be spelt in two ways.
                numbers = table.numbers(at)
                differs[:, at] &= numbers[later] != numbers[leaders[later]]
    return {int(at): later[differs[:, at]] for at in np.flatnonzero(differs.any(axis=0))}


def _note_pooling(
    paths: dict[str, list[Path]], unused: list[str], is_told: bool, notes: Notes
) -> None:
    slides = len(set(chain(*paths.values())))
    text = f"Found {counted(slides, 'slide')} of {counted(len(paths), 'patient')}."
    if several := sum(len(bag) > 1 for bag in paths.values()):
        text += f" Pooled the slides of the {several:,} with more than one."
    if not is_told:
        text += f" Each row was taken for another patient (see {option('data.patient')})."
    notes.add("slides", text, slides=slides, patients=len(paths))
    if unused:
        text = f"Passed over {counted(len(unused), 'file')} of no row: {listed(unused, 3)}."
        notes.add("unused_slides", text, slides=unused)
