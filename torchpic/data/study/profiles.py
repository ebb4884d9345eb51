"""A study's matrices: whom each covers, which version of a type to take, and which types."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from torchpic.data.cells import Mask, Texts, tidy
from torchpic.data.cohort.genes import Trained
from torchpic.data.cohort.mutations import Sequenced, blank_off_panels, changes_table
from torchpic.data.cohort.orient import is_label_name
from torchpic.data.cohort.sources import case_list, read_matrix
from torchpic.data.data_types import COPY_NUMBER, FUSION, MUTATION
from torchpic.data.io.formats import open_table
from torchpic.data.io.lines import find_separator, is_comment, read_start, records
from torchpic.data.io.maf import Changes, list_kind, read_changes, split_ids
from torchpic.data.io.table import Table
from torchpic.data.matching import match_samples
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.data.study.catalog import PANELS, Catalog, DataFile
from torchpic.data.study.clinical import SAMPLE_ID, Samples, id_column
from torchpic.messages import InputError, counted

_WHOLE_EXOME = ("", "WES", "WXS", "WGS", "WXS/WGS")
# The columns of the panel matrix that may be for each kind of list.
_PANEL_COLUMNS = {
    MUTATION: ["mutations"],
    COPY_NUMBER: ["cna", "gistic"],
    FUSION: ["structural_variants", "fusion"],
}
_INFINITE = {sign + word for sign in ("", "-") for word in ("Inf", "inf", "Infinity")}


class Profile:
    """One data file, of which as little is read as each question needs."""

    def __init__(self, file: DataFile, kind: str, catalog: Catalog, options: FileOptions) -> None:
        self.file, self.kind = file, kind
        self._catalog, self._options = catalog, options

    @cached_property
    def _form(self) -> str | None:
        # A file of mutations may also be a matrix of 0 and 1, unless its meta file says MAF.
        is_maf = self.file.meta.get("datatype", "").upper() == "MAF"
        return list_kind(self.file.path, self._options.encoding) or (MUTATION if is_maf else None)

    @cached_property
    def _changes(self) -> Changes:
        changes = read_changes(self.file.path, self._options.encoding)
        return replace(changes, meta=self.file.meta)

    def _listed(self, kind: str) -> Sequenced:
        """Return the samples in a kind's case list, or else in its column of the panel matrix."""
        options = self._options
        if kind != MUTATION and self._catalog.of_kind(MUTATION):
            options = replace(options, sequenced_path=None)
        if (listed := case_list(options, self._catalog.case_list(kind))).samples:
            return listed
        panel_of, source = self._panel_of(kind)
        return Sequenced(list(panel_of), source)

    @cached_property
    def _sequenced(self) -> Sequenced:
        kind = self._form or COPY_NUMBER
        sequenced, panel_of = self._listed(kind), self._panel_of(kind)[0]
        # Most tumours have no fusion, so the samples with a row cannot be all that were tested.
        if kind == FUSION and not sequenced.samples:
            sequenced = self._listed(MUTATION)
            known = np.array(sequenced.samples, dtype=object)
            if (match_samples(self._changes.samples, known).positions < 0).any():
                sequenced = Sequenced(self._catalog.samples, "the study's list of all samples")
            sequenced.is_assumed = True
        tested = sequenced.samples or [*(self._changes.samples if self._form else self.samples)]
        if not panel_of and (panel := self.file.meta.get("gene_panel")):
            panel_of = dict.fromkeys(tested, panel)
        defined = self._catalog.panel_files.values()
        genes = {told["stable_id"]: frozenset(split_ids(told["gene_list"])) for told in defined}
        sequenced.panels = {at: genes[name] for at, name in panel_of.items() if name in genes}
        used = set(panel_of.values())
        sequenced.unknown_panels = {
            name: [sample for sample, panel in panel_of.items() if panel == name]
            for name in sorted(used - genes.keys() - {*_WHOLE_EXOME})
        }
        # A sample with no panel has its whole exome sequenced.
        used |= {""} if set(sequenced.samples) - panel_of.keys() else set()
        sequenced.is_mixed = len({"" if name in _WHOLE_EXOME else name for name in used}) > 1
        return sequenced

    def _panel_of(self, kind: str) -> tuple[dict[str, str], str]:
        if (path := self._catalog.first(PANELS)) is None:
            return {}, ""
        usual = _PANEL_COLUMNS[kind]
        table = open_table(path, "samples", self._options, [SAMPLE_ID, *usual])
        is_mine = kind == (self._form or COPY_NUMBER) and "stable_id" in self.file.meta
        found = map(table.index.find, [self.file.meta["stable_id"], *usual] if is_mine else usual)
        at = next((at for at in found if at is not None), None)
        if at is None:
            return {}, ""
        pairs = zip(table.text(id_column(table, SAMPLE_ID)), table.text(at), strict=True)
        return {sample: panel for sample, panel in pairs if panel}, table.source

    @cached_property
    def samples(self) -> Texts:
        """The ids of the samples that it covers."""
        if self._form is None:
            lines = read_start(self.file.path, self._options.encoding)
            sep = find_separator(lines[:20])
            rows = (line for line in lines if sep in line and not is_comment(line))
            header = next(records([max(rows, key=lambda line: line.count(sep), default="")], sep))
            names = map(tidy, header.split("\t"))
            return np.array([name for name in names if not is_label_name(name)], dtype=object)
        known = np.array(self._sequenced.samples or self._changes.sequenced, dtype=object)
        present = pd.unique(self._changes.samples)
        return np.concatenate([known, present[match_samples(present, known).positions < 0]])

    @property
    def is_empty(self) -> bool:
        """Whether it is a list of fusions with no rows, as a study has if none was found."""
        return self._form == FUSION and not len(self._changes.samples)

    def covers(self, samples: Samples) -> Mask:
        """Flag the study's samples that it has."""
        found = match_samples(self.samples, samples.ids).positions
        return np.isin(np.arange(len(samples.ids)), found)

    def patients(self, samples: Samples) -> set[str]:
        """Return the patients for whom it has a sample that may be used."""
        samples = samples.including(self.samples)
        return set(samples.owners[self.covers(samples) & samples.is_eligible])

    def read(self, genes: Trained | None, notes: Notes) -> Table:
        """Read the whole file."""
        if self._form is None:
            table = read_matrix(self.file.path, None, self._options, (), genes, notes)
            _check_last_row(table)
            _blank_infinite(table, notes)
        else:
            classes = self._options.mutation_classes
            table = changes_table(self._changes, self._sequenced, classes, genes, notes)
        if self.file.kind == COPY_NUMBER and self._catalog.panel_files:
            return _with_gaps_off_panels(table, self._sequenced.panels, notes)
        return table


def _with_gaps_off_panels(
    table: Table, panels: Mapping[str, frozenset[str]], notes: Notes
) -> Table:
    """MSK's matrices of copy number hold 0 for the genes that a sample's panel lacks."""
    if table.matrix_start is not None:
        cells = table.values[:, 1:]
        blank_off_panels(cells, table.text(0), table.names[1:], panels, table.source, notes)
        return table
    columns = [at for at, name in enumerate(table.names) if name in panels]
    if not columns or (symbols := table.index.find("Hugo_Symbol")) is None:
        return table
    cells, samples = np.array([*map(table.numbers, columns)]), [table.names[k] for k in columns]
    blank_off_panels(cells, samples, table.verbatim(symbols), panels, table.source, notes)
    values = table.values.copy(order="K")
    values[:, columns] = cells.T
    texts = {at: column for at, column in table.texts.items() if table.names[at] not in panels}
    return replace(table, values=values, texts=texts)


def _blank_infinite(table: Table, notes: Notes) -> None:
    """Take infinite values for missing. Downloads have them, such as for the logarithm of 0."""
    is_infinite = np.isinf(table.values)
    count = np.count_nonzero(is_infinite)
    if count:
        table.values = np.where(is_infinite, np.nan, table.values)
    for at, texts in table.texts.items():
        if not is_label_name(table.names[at]) and (words := {*texts} & _INFINITE):
            is_word = np.isin(texts, [*words])
            table.texts[at], count = np.where(is_word, "", texts), count + is_word.sum()
    if count:
        message = f"Took {counted(int(count), 'infinite value')} of {table.source} for missing."
        notes.warn("infinite_values", message, count=int(count))


def _check_last_row(table: Table) -> None:
    """Refuse a footnote. Studies have none, so it is a gene whose values were cut off."""
    if (row := table.footer_row) is not None:
        message = f"Row {row} of {table.source} has no values. The file may be cut short."
        raise InputError("ragged_row", message, row=row)


def best_version(versions: Sequence[Profile], samples: Samples) -> Profile:
    """Take measured or discrete values before others, then most patients, then the best unit."""

    def standing(profile: Profile) -> tuple[int, bool, bool]:
        name = profile.file.name.lower()
        return profile.file.scale[0], not profile.file.meta, "mskcc" in name or "merged_m" in name

    def rank(profile: Profile) -> tuple[int, bool, bool, int]:
        # For a Git LFS pointer, patients() raises an error that asks for the real file.
        name, size = profile.file.name.lower(), profile.file.path.stat().st_size
        return -len(profile.patients(samples)), "count" in name, "pkm" in name, size

    best = [profile for profile in versions if standing(profile) == min(map(standing, versions))]
    return best[0] if len(best) == 1 else min(best, key=rank)
