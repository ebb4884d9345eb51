"""From a list of changes to a table with a row a sample and a column a gene."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchpic.data.cells import Floats, Positions, Texts, level_key
from torchpic.data.cohort.calls import counted_fusions, counted_mutations, named_rows
from torchpic.data.cohort.genes import Trained, named_rows_alike, unfound_genes
from torchpic.data.cohort.tables import zero_matrix
from torchpic.data.data_types import COPY_NUMBER, FUSION, MUTATION
from torchpic.data.io import limits
from torchpic.data.io.maf import CASE_LISTS, VALUE, Changes
from torchpic.data.io.numbers import read_numbers
from torchpic.data.io.table import Table
from torchpic.data.matching import match_samples, merged_depths
from torchpic.data.naming import type_name
from torchpic.data.notes import Notes
from torchpic.inputs.genes import Gene
from torchpic.messages import InputError, counted, listed, option

# An exome has dozens of changes, so many samples with none are a sign of a file that ends early.
_MANY_CHANGES = 20
_MANY_WITHOUT = 0.2
# No panel has as many genes.
_EXOME_FROM = 2_000
_BEYOND_CHANCE = np.log(1e-4)


@dataclass
class Sequenced:
    """Whom and what a list of changes covers, as far as other files tell.

    Attributes:
        samples: The samples that were sequenced; empty if no file lists them.
        source: What to call the list.
        is_given: Whether the user gave the list.
        is_assumed: Whether the list is of another data type, or of all samples.
        panels: The genes of the samples that were sequenced on a known panel.
        unknown_panels: The samples of each panel in use whose genes no file lists.
        is_mixed: Whether the samples differ in their panels.
    """

    samples: Sequence[str] = ()
    source: str = ""
    is_given: bool = False
    is_assumed: bool = False
    panels: Mapping[str, frozenset[str]] = field(default_factory=dict)
    unknown_panels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    is_mixed: bool = False


def changes_table(
    changes: Changes,
    sequenced: Sequenced,
    classes: Sequence[str] | None,
    genes: Trained | None,
    notes: Notes,
) -> Table:
    """Return a row for each sequenced sample: its copy numbers, or else 1 where a gene is altered.

    Args:
        classes: The classes of mutation that count.
        genes: A model's genes, which get a column if they are altered or can be taken for
            unaltered. By default, those with a carrier.
    """
    if changes.kind == COPY_NUMBER:
        return _copy_number_table(changes, sequenced, notes)
    if not sequenced.samples and not changes.sequenced:
        # cBioPortal pools the aliquots of a sample.
        merged = merged_depths(changes.samples, by_sample=changes.meta is not None)
        changes = replace(changes, samples=merged)
    samples, rows = _samples(changes, sequenced, notes)
    changes, known = named_rows_alike(changes, genes, notes)
    on_panels, told = _as_on_panels(known, sequenced.panels), len(notes)
    if changes.kind == FUSION:
        is_counted = counted_fusions(changes, notes)
    else:
        is_counted = counted_mutations(changes, classes, notes)
    found = sorted(set(changes.genes[is_counted]))
    if not (names := found) and genes is None:
        message = " ".join([f"No {changes.kind} of {changes.source} counts.", *notes[told:]])
        raise InputError("no_features", message)
    if genes is not None:
        is_exome = _is_exome(changes, samples, sequenced)
        unfound = unfound_genes(changes, known, genes, len(samples), on_panels, is_exome, notes)
        names = [name for name in genes.types if name not in unfound]
    if unmutated := sorted(set(names).difference(found)):
        message = (
            f"{changes.source} has no such {changes.kind} in {counted(len(unmutated), 'gene')} "
            f"({listed(unmutated, 5)}), so each is 0 in every sequenced sample."
        )
        notes.add("unmutated_genes", message, genes=unmutated)
    if sequenced.unknown_panels and (sequenced.is_mixed or unmutated):
        message = (
            f"No file lists the genes of the study's panels ({listed([*sequenced.unknown_panels])}"
            "), so a gene that a sample's panel lacks counts as unaltered, unless the calls show "
            "that it is not on it. Put cBioPortal's data_gene_panel_*.txt files in the study's "
            "folder."
        )
        notes.warn("unknown_panels", message, panels=list(sequenced.unknown_panels))
    table = _zeros(changes.source, samples, names, known)
    cells = table.values[:, 1:]
    columns = pd.Index(names, dtype=object).get_indexer(pd.Index(changes.genes, dtype=object))
    is_counted &= columns >= 0
    cells[rows[is_counted], columns[is_counted]] = 1
    symbols = [on_panels.get(name, name) for name in names]
    blank_off_panels(cells, samples, symbols, sequenced.panels, changes.source, notes)
    if sequenced.is_mixed:
        _blank_never_called(cells, samples, names, sequenced.unknown_panels, notes)
    return table


def _as_on_panels(
    genes: Mapping[str, Gene], panels: Mapping[str, frozenset[str]]
) -> dict[str, str]:
    """Return the symbol or id under which the panels list each of these genes, if they do."""
    keys = {level_key(gene) for panel in {*panels.values()} for gene in panel}
    labels = ((name, (name, *gene.symbols, gene.id)) for name, gene in genes.items() if keys)
    return {name: text for name, some in labels for text in some[::-1] if level_key(text) in keys}


def _is_exome(changes: Changes, samples: Sequence[str], sequenced: Sequenced) -> bool | None:
    """Say whether any sample was sequenced for all genes, if anything tells."""
    others = {*samples}.difference(sequenced.panels)
    if not others:
        return False
    # In a study of cBioPortal, a sample that has no panel has an exome.
    is_declared = changes.meta and others.difference(*sequenced.unknown_panels.values())
    return True if is_declared or len({*changes.genes}) >= _EXOME_FROM else None


def _blank_never_called(
    cells: Floats,
    samples: Sequence[str],
    genes: Sequence[str],
    panels: Mapping[str, Sequence[str]],
    notes: Notes,
) -> None:
    """Treat a gene as absent from a panel that never calls it, if other panels often do."""
    calls, covered = np.nansum(cells, axis=0), (~np.isnan(cells)).sum(axis=0)
    for panel, members in panels.items():
        rows = np.flatnonzero(pd.Index(samples).isin(members))
        # The log of the chance that every call would fall on the other samples.
        log_chance = calls * np.log1p(-len(rows) / (covered + 1).clip(len(rows) + 1))
        absent = np.flatnonzero(~cells[rows].any(axis=0) & (log_chance < _BEYOND_CHANCE))
        cells[np.ix_(rows, absent)] = np.nan
        if names := [genes[at] for at in absent.tolist()]:
            message = (
                f"No sample of the panel {panel!r} has a call in {listed(names, 5)}, as others "
                "often do, so those count as missing there."
            )
            notes.add("never_called", message, panel=panel, genes=names)


def blank_off_panels(
    cells: Floats,
    samples: Sequence[str] | Texts,
    genes: Sequence[str] | Texts,
    panels: Mapping[str, frozenset[str]],
    source: str,
    notes: Notes,
) -> None:
    """Turn each 0 into a gap where the sample's panel lacks the gene."""
    rows_of: dict[frozenset[str], list[int]] = {}
    for row, sample in enumerate(samples):
        if sample in panels:
            rows_of.setdefault(panels[sample], []).append(row)
    if not rows_of:
        return
    keys = pd.Index([*map(level_key, genes)], dtype=object)
    is_on = {panel: keys.isin([*map(level_key, panel)]) for panel in rows_of}
    is_unlisted = ~np.any([*is_on.values()], axis=0)
    is_renamed, gaps = np.zeros(len(genes), dtype=bool), 0
    for panel, rows in rows_of.items():
        values = cells[rows]
        # Under another symbol (MLL2 for KMT2D), a gene would be left with carriers alone.
        is_called = is_unlisted & (np.abs(values) > 0).any(axis=0)
        is_gap = (values == 0) & ~(is_on[panel] | is_called)
        cells[rows] = np.where(is_gap, np.nan, values)
        is_renamed, gaps = is_renamed | is_called, gaps + int(is_gap.sum())
    if gaps:
        message = f"In {source}, {counted(gaps, 'value')} off a sample's panel count as missing."
        notes.add("off_panel", message, count=gaps)
    if renamed := [genes[at] for at in np.flatnonzero(is_renamed).tolist()]:
        message = (
            f"No panel in use lists {listed(renamed, 5)} of {source}, as happens with a changed "
            "symbol or a partner in a fusion. Each counts as covered by the panels whose samples "
            "have a call in it."
        )
        notes.add("unlisted_genes", message, genes=renamed)


def _copy_number_table(changes: Changes, sequenced: Sequenced, notes: Notes) -> Table:
    """Spread long copy number. A pair with no row is missing, or 0 in a file that lists no 0."""
    numbers, problem, row = read_numbers(texts := changes.columns[VALUE], ".", told=True)
    if problem or np.isinf(numbers).any():
        word = texts[row if problem else np.argmax(np.isinf(numbers))]
        message = f"Column {VALUE!r} of {changes.source} holds {word!r}. Give numbers."
        raise InputError("not_a_number", message, column=VALUE, value=word)
    changes, known = named_rows_alike(changes, None, notes)
    # In a file that lists zeros too, a sample with no row has no values.
    has_zeros, is_named = (numbers == 0).any(), named_rows(changes, notes)
    codes, present = pd.factorize(changes.samples)
    samples, rows = ([*present], codes) if has_zeros else _samples(changes, sequenced, notes)
    columns, names = pd.factorize(changes.genes[is_named], sort=True)
    table = _zeros(changes.source, samples, list(names), known)
    values = table.values
    if has_zeros:
        values[:] = np.nan
    cells, numbers = (rows[is_named], columns + 1), numbers[is_named]
    values[cells] = numbers
    if len(clashes := np.flatnonzero((values[cells] != numbers) & ~np.isnan(numbers))):
        gene, sample = names[columns[clashes[0]]], samples[cells[0][clashes[0]]]
        message = f"{changes.source} gives {gene!r} two values in {sample!r}. Remove one."
        raise InputError("repeats_disagree", message, ids=[sample])
    return table


def _zeros(
    source: str, samples: Sequence[str], names: Sequence[str], genes: dict[str, Gene]
) -> Table:
    limits.check_shape(source, len(samples), len(names))
    return replace(zero_matrix(source, samples, ["SAMPLE_ID", *names]), genes=genes)


def _samples(changes: Changes, sequenced: Sequenced, notes: Notes) -> tuple[list[str], Positions]:
    """Return every sequenced sample, and the place among them of each row's."""
    codes, present = pd.factorize(changes.samples)
    if "" in present:
        message = f"{changes.source} has rows with no sample. Fill them in, or remove them."
        raise InputError("no_ids", message)
    known = list(sequenced.samples or changes.sequenced)
    where = sequenced.source if sequenced.samples else f"the comment atop {changes.source}"
    is_maf, kind = changes.kind == MUTATION, type_name(changes.kind)
    tested = "sequenced" if is_maf else f"tested for {kind}{'s' * (changes.kind == FUSION)}"
    place = option("data.sequenced_path")
    place = place if is_maf else f"case_lists/cases_{CASE_LISTS[changes.kind]}.txt, beside it"
    if not known:
        if not len(present):
            raise InputError("no_rows", f"There are no rows of data in {changes.source}.")
        message = (
            f"Nothing lists the samples that were {tested}, so only the {len(present):,} with a "
            f"row in {changes.source} count. List all in {place}."
        )
        code = "no_case_list" if is_maf else f"no_{changes.kind}_list"
        notes.add(code, message, samples=len(present))
        return list(present), codes
    places = match_samples(present, np.array(known, dtype=object)).positions
    if len(present) and (places < 0).all():
        message = (
            f"No sample of {changes.source} ({listed(list(present), 2)}) is among those of {where} "
            f"({listed(known, 2)}). Give a list with the same ids in {place}."
        )
        raise InputError("no_id_matches", message)
    without = len(known) - len(set(places.tolist()) - {-1})
    unlisted = present[places < 0].tolist()
    places[places < 0] = len(known) + np.arange(len(unlisted))
    more = f" So were {len(unlisted):,} that it lacks, since they have rows." if unlisted else ""
    were = f"are taken to have been {tested}" if sequenced.is_assumed else f"were {tested}"
    message = (
        f"By {where}, {counted(len(known), 'sample')} {were}, {without:,} of them with no row in "
        f"{changes.source}.{more}"
    )
    everyone = known + unlisted
    is_exome = is_maf and (not len(present) or np.median(np.bincount(codes)) >= _MANY_CHANGES)
    if is_exome and without >= max(5, _MANY_WITHOUT * len(known)) and not sequenced.is_given:
        message += (
            " That is too many to have no mutation, so they count as not sequenced: the file may "
            f"be cut short. If they were, give the list in {option('data.sequenced_path')}."
        )
        if not len(present):
            raise InputError("no_rows", message)
        notes.warn("many_without_mutations", message, samples=without)
        with_rows, places = np.unique(places, return_inverse=True)
        return [everyone[place] for place in with_rows], places[codes]
    facts = {"samples": len(everyone), "without": without, "tested": tested}
    if sequenced.is_assumed:
        notes.warn("assumed_tested", f"{message} If not all were, list them in {place}.", **facts)
    else:
        notes.add("sequenced_samples" if is_maf else "tested_samples", message, **facts)
    return everyone, places[codes]
