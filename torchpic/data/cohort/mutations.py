"""From a list of changes to a table with a row a sample and a column a gene."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchpic.data.cells import Floats, Mask, Positions, Texts, level_key, mapped
from torchpic.data.cohort.tables import zero_matrix
from torchpic.data.io import limits
from torchpic.data.io.maf import CLASS, SAMPLE, STATUS, VALUE, Changes
from torchpic.data.io.numbers import read_numbers
from torchpic.data.io.table import Table
from torchpic.data.matching import match_samples
from torchpic.data.notes import Notes
from torchpic.messages import InputError, counted, listed, nearest_hint, option
from torchpic.options.checks import bad_option

# The classes of the MAF specification, of Oncotator and of VEP, in lower case and letters only.
_NON_SILENT = re.compile(
    r"(?:missense|nonsense|nonstop)(?:mutation)?|(?:frameshift|inframe)(?:del|ins)?|splicesite\w*"
    r"|translationstartsite|startcodon\w+|stopcodon\w+|denovostart(?:in|outof)frame"
    r"|(?:missense|frameshift|spliceacceptor|splicedonor|proteinaltering)variant|stopgained"
    r"|(?:start|stop)lost|inframe(?:insertion|deletion)|transcriptablation"
)
_SILENT = re.compile(
    r"silent|igr|[35](?:utr|flank)|(?:linc)?rna|noncoding\w+|(?:synonymous|intron|spliceregion"
    r"|[35]primeutr|(?:up|down)streamgene|intergenic|stopretained)(?:variant)?"
)
_OTHER_CLASSES = ("fusion", "targetedregion", "exon", "unknown", "na", "")
_MANY_UNKNOWN = 0.05
# cBioPortal does not load these either.
_NO_MUTATION = ("wildtype", "none", "loh", "uncalled")
# An exome has dozens of changes, so many samples with none are a sign of a file that ends early.
_MANY_CHANGES = 20
_MANY_WITHOUT = 0.2
_BEYOND_CHANCE = np.log(1e-4)


@dataclass
class Sequenced:
    """Whom and what a MAF covers, as far as other files tell.

    Attributes:
        samples: The samples that were sequenced; empty if no file lists them.
        source: What to call the list.
        is_given: Whether the user gave the list.
        panels: The genes of the samples that were sequenced on a known panel.
        unknown_panels: The samples of each panel in use whose genes no file lists.
        is_mixed: Whether the samples differ in their panels.
    """

    samples: Sequence[str] = ()
    source: str = ""
    is_given: bool = False
    panels: Mapping[str, frozenset[str]] = field(default_factory=dict)
    unknown_panels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    is_mixed: bool = False


def mutation_table(
    changes: Changes,
    sequenced: Sequenced,
    classes: Sequence[str] | None,
    genes: Sequence[str] | None,
    notes: Notes,
) -> Table:
    """Return 1 where a sequenced sample has a change of these classes in a gene, and else 0.

    Args:
        genes: The genes wanted, mutated or not. By default, those with a carrier.
    """
    samples, rows = _samples(changes, sequenced, notes)
    changes = _in_one_spelling(changes, genes or (), notes)
    is_counted = _is_counted(changes, classes, notes) & _is_named(changes, notes)
    found = sorted(set(changes.genes[is_counted]))
    names = found if genes is None else list(genes)
    if unmutated := sorted(set(names).difference(found)):
        message = (
            f"{changes.source} has no such mutation in {counted(len(unmutated), 'gene')} "
            f"({listed(unmutated, 5)}), so each is 0 in every sequenced sample."
        )
        notes.add("unmutated_genes", message, genes=unmutated)
    if sequenced.unknown_panels and (sequenced.is_mixed or unmutated):
        message = (
            f"No file lists the genes of the study's panels ({listed([*sequenced.unknown_panels])}"
            "), so a gene that a sample's panel lacks counts as unmutated, unless the calls show "
            "that it is not on it. Put cBioPortal's data_gene_panel_*.txt files in the study's "
            "folder."
        )
        notes.warn("unknown_panels", message, panels=list(sequenced.unknown_panels))
    table = _zeros(changes.source, samples, names)
    cells = table.values[:, 1:]
    columns = pd.Index(names, dtype=object).get_indexer(pd.Index(changes.genes, dtype=object))
    is_counted &= columns >= 0
    cells[rows[is_counted], columns[is_counted]] = 1
    blank_off_panels(cells, samples, names, sequenced.panels, changes.source, notes)
    if sequenced.is_mixed:
        _blank_never_called(cells, samples, names, sequenced.unknown_panels, notes)
    return table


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
            f"No panel in use lists {listed(renamed, 5)} of {source}, perhaps for a change of "
            "symbol. Each counts as covered by the panels whose samples have a call in it."
        )
        notes.add("unlisted_genes", message, genes=renamed)


def copy_number_table(changes: Changes, notes: Notes) -> Table:
    """Spread long copy number. A pair with no row is missing, or 0 in a file that lists no 0."""
    rows, samples = pd.factorize(changes.samples)
    numbers, problem, row = read_numbers(texts := changes.columns[VALUE], ".", told=True)
    if problem or np.isinf(numbers).any():
        word = texts[row if problem else np.argmax(np.isinf(numbers))]
        message = f"Column {VALUE!r} of {changes.source} holds {word!r}. Give numbers."
        raise InputError("not_a_number", message, column=VALUE, value=word)
    changes = _in_one_spelling(changes, (), notes)
    is_named = _is_named(changes, notes)
    columns, names = pd.factorize(changes.genes[is_named], sort=True)
    table = _zeros(changes.source, list(samples), list(names))
    values = table.values
    if (numbers == 0).any():
        values[:] = np.nan
    cells, numbers = (rows[is_named], columns + 1), numbers[is_named]
    values[cells] = numbers
    if len(clashes := np.flatnonzero((values[cells] != numbers) & ~np.isnan(numbers))):
        gene, sample = names[columns[clashes[0]]], samples[cells[0][clashes[0]]]
        message = f"{changes.source} gives {gene!r} two values in {sample!r}. Remove one."
        raise InputError("repeats_disagree", message, ids=[sample])
    return table


def _in_one_spelling(changes: Changes, known: Sequence[str], notes: Notes) -> Changes:
    """Spell each gene as a model does, or as most rows do: C1orf35 and C1ORF35 are one."""
    by_frequency = [gene for gene, _ in Counter(changes.genes.tolist()).most_common()]
    spelling = {level_key(gene): gene for gene in reversed([*known, *by_frequency])}
    others = {gene: new for gene in by_frequency if (new := spelling[level_key(gene)]) != gene}
    if not others:
        return changes
    pairs = ", ".join(f"{old!r} as {new!r}" for old, new in [*others.items()][:5])
    notes.add("merged_spellings", f"In {changes.source}, read {pairs}.", spellings=[*others])
    return replace(changes, genes=mapped(lambda gene: others.get(gene, gene), changes.genes))


def _zeros(source: str, samples: Sequence[str], genes: Sequence[str]) -> Table:
    limits.check_shape(source, len(samples), len(genes))
    return zero_matrix(source, samples, ["SAMPLE_ID", *genes])


def _samples(changes: Changes, sequenced: Sequenced, notes: Notes) -> tuple[list[str], Positions]:
    """Return every sequenced sample, and the place among them of each row's."""
    codes, present = pd.factorize(changes.samples)
    if "" in present:
        message = f"{changes.source} has rows with no {SAMPLE!r}. Fill them in, or remove them."
        raise InputError("no_ids", message)
    known = list(sequenced.samples or changes.sequenced)
    where = sequenced.source if sequenced.samples else f"the comment atop {changes.source}"
    if not known:
        if not len(present):
            raise InputError("no_rows", f"There are no mutations in {changes.source}.")
        message = (
            f"Nothing lists the sequenced samples, so only the {len(present):,} with a row in "
            f"{changes.source} count as sequenced. List all in {option('data.sequenced_path')}."
        )
        notes.add("no_case_list", message, samples=len(present))
        return list(present), codes
    places = match_samples(present, np.array(known, dtype=object)).positions
    if len(present) and (places < 0).all():
        message = (
            f"No sample of {changes.source} ({listed(list(present), 2)}) is among those of {where} "
            f"({listed(known, 2)}). Give a list with the same ids in "
            f"{option('data.sequenced_path')}."
        )
        raise InputError("no_id_matches", message)
    without = len(known) - len(set(places.tolist()) - {-1})
    unlisted = present[places < 0].tolist()
    places[places < 0] = len(known) + np.arange(len(unlisted))
    more = f" So were {len(unlisted):,} that it lacks, since they have rows." if unlisted else ""
    message = (
        f"By {where}, {counted(len(known), 'sample')} were sequenced, {without:,} of them with no "
        f"row in {changes.source}.{more}"
    )
    everyone = known + unlisted
    is_exome = not len(present) or np.median(np.bincount(codes)) >= _MANY_CHANGES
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
    notes.add("sequenced_samples", message, samples=len(known), without=without)
    return everyone, places[codes]


def _class_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def _terms(name: str) -> list[str]:
    """VEP lists all the effects of a change."""
    return [*map(_class_key, re.split("[;,&]", name))]


def _is_counted(changes: Changes, wanted: Sequence[str] | None, notes: Notes) -> Mask:
    classes = changes.columns[CLASS]
    counts = Counter(classes.tolist())
    keys = {_class_key(str(name)) for name in wanted or ["non_silent"]}
    present = {term for name in counts for term in _terms(name)} | {"all", "nonsilent"}
    for name in wanted or ():
        key = _class_key(str(name))
        if not (key in present or _NON_SILENT.fullmatch(key) or _SILENT.fullmatch(key)):
            why = f", but {changes.source} has {listed(sorted(counts), 20)}."
            raise bad_option("data.mutation_classes", name, why + nearest_hint(name, counts))

    def is_wanted(key: str) -> bool:
        is_named = bool(keys & {"all", key, re.sub("(?:mutation|variant)$", "", key)})
        return is_named or ("nonsilent" in keys and _NON_SILENT.fullmatch(key) is not None)

    taken = [name for name in counts if any(map(is_wanted, _terms(name)))]
    others = [name for name, _ in counts.most_common() if name not in taken]
    is_counted = pd.Index(classes, dtype=object).isin(taken)
    if STATUS in changes.columns:
        statuses = changes.columns[STATUS]
        uncalled = [name for name in set(statuses) if name.casefold() in _NO_MUTATION]
        is_counted = is_counted & ~pd.Index(statuses, dtype=object).isin(uncalled)
        others += sorted(uncalled)
    left = f", and left out {listed(others, 12)}" if others else ""
    message = (
        f"Counted {is_counted.sum():,} of {counted(len(classes), 'mutation')} in {changes.source}"
        f"{left} (see {option('data.mutation_classes')})."
    )
    unknown = [name for name in counts if name not in taken and not _is_known(name)]
    if wanted is None and sum(counts[name] for name in unknown) > _MANY_UNKNOWN * len(classes):
        setting = option("data.mutation_classes", ["non_silent", *unknown])
        message = (
            f"{changes.source} has the classes {listed(unknown, 12)}, which may change the protein "
            f"or not. To count them, set {setting}; leave out any that should not count."
        )
        raise InputError("mutation_classes", message, unknown=unknown)
    notes.add("mutation_classes", message, counted=taken, left_out=others)
    return is_counted


def _is_known(name: str) -> bool:
    """Whether a class that does not count by default is one that the portals use."""
    return any(_SILENT.fullmatch(term) or term in _OTHER_CLASSES for term in _terms(name))


def _is_named(changes: Changes, notes: Notes) -> Mask:
    is_named = np.asarray(changes.genes != "", dtype=bool)
    if count := int((~is_named).sum()):
        message = f"Left out {counted(count, 'row')} of {changes.source} with no gene."
        notes.add("nameless_features", message, count=count)
    return is_named
