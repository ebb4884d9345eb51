"""Giving each gene one name: in a list of changes, across data types, and across cohorts."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from torchpic.data.cohort import Subjects
from torchpic.data.data_types import CLINICAL, UNNAMED, counterparts, gene_of
from torchpic.data.encoder import Encoder
from torchpic.data.io.maf import ENSEMBL, ENTREZ, Changes
from torchpic.data.naming import Naming
from torchpic.data.notes import Notes
from torchpic.inputs.genes import Gene, Genes, identified, pooled, without_fillers
from torchpic.messages import counted, listed

_S = TypeVar("_S", bound=Subjects)
# That no subject has a gene altered is no surprise, if its chance is at least this.
_UNSURPRISING = 0.05
# A gene that training never saw altered stands out with this many carriers, and this share.
_MANY_CARRIERS, _LARGE_SHARE = 3, 0.05


@dataclass(frozen=True)
class Trained:
    """The columns that a model was given: their data types, their genes and their means."""

    types: Mapping[str, str] = field(default_factory=dict)
    genes: Genes = field(default_factory=Genes)
    means: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, encoder: Encoder) -> "Trained":
        """Return what an encoder learned. A column that it left out has no mean."""
        means = dict(zip(encoder.names, encoder.means_of(encoder.names).tolist(), strict=True))
        return cls(encoder.types, encoder.genes, means)

    def of_type(self, kind: str) -> "Trained":
        """Return the genes of one data type, each under its name in its file."""
        names = {column: gene_of(column, kind) for column, its in self.types.items() if its == kind}
        means = {name: self.means.get(column, 0.0) for column, name in names.items()}
        return Trained(dict.fromkeys(means, kind), self.genes, means)


def named_rows_alike(
    changes: Changes, trained: Trained | None, notes: Notes
) -> tuple[Changes, dict[str, Gene]]:
    """Name each row's gene as a model does, or as most rows do; also return each name's gene."""
    blank = np.full(len(changes.genes), "", dtype=object)
    labels = changes.genes, *(changes.columns.get(name, blank) for name in (ENTREZ, ENSEMBL))
    rows = [*zip(*labels, strict=True)]
    seen = [row for row, _ in Counter(rows).most_common() if row[0]]
    # The column Gene holds other things than Ensembl ids too, such as RefSeq's or Entrez's.
    written = [
        Gene.of(name, entrez, other * other.startswith("ENS")) for name, entrez, other in seen
    ]
    known = {} if trained is None else {name: trained.genes.gene(name) for name in trained.types}
    same = identified([*known.values(), *without_fillers(written)])
    name_of = {gene: name for name, gene in reversed([*zip(known, same, strict=False)])}
    genes = same[len(known) :]
    first = dict(reversed([*zip(genes, (row[0] for row in seen), strict=True)]))
    others = {gene: (*gene.symbols, name)[0] for gene, name in first.items() if gene not in name_of}
    name_of |= _told_apart(others, known)
    # A model's gene that has no id was made of all the rows with its symbol.
    by_symbol = {name for name, gene in known.items() if not gene.id}
    names = {
        row: row[0] if row[0] in by_symbol else name_of[gene]
        for row, gene in zip(seen, genes, strict=True)
    }
    note_renamed(((row[0], name) for row, name in names.items()), changes.source, notes)
    table = {name: gene for gene, name in name_of.items()} | dict(zip(known, same, strict=False))
    renamed = np.array([names.get(row, "") for row in rows], dtype=object)
    return replace(changes, genes=renamed), table


def _told_apart(names: Mapping[Gene, str], taken: Iterable[str] = ()) -> dict[Gene, str]:
    """Add its id to each name that several genes have."""
    counts = Counter([*names.values(), *taken])
    return {
        gene: f"{name}|{gene.id}" if counts[name] > 1 and gene.id else name
        for gene, name in names.items()
    }


def note_renamed(pairs: Iterable[tuple[str, str]], source: str, notes: Notes) -> None:
    """Say which genes of a file go by another name, given each one's old and new name."""
    if changed := [(old, new) for old, new in dict.fromkeys(pairs) if old != new]:
        shown = ", ".join(f"{old!r} as {new!r}" for old, new in changed[:5])
        more = f", and {len(changed) - 5:,} more likewise" * (len(changed) > 5)
        message = f"In {source}, read {shown}{more}."
        notes.add("merged_spellings", message, spellings=[old for old, _ in changed])


def unfound_genes(
    changes: Changes,
    genes: Mapping[str, Gene],
    trained: Trained,
    samples: int,
    on_panels: Collection[str],
    is_exome: bool | None,
    notes: Notes,
) -> set[str]:
    """Return those of a model's genes with no row that cannot be taken for unaltered.

    Args:
        samples: How many were sequenced.
        on_panels: The genes that a panel in use lists.
        is_exome: Whether any sample was sequenced for all genes; ``None`` if nothing tells.
    """
    carriers = Counter(gene for gene, _ in {*zip(changes.genes, changes.samples, strict=True)})
    # A gene that is new to the model may be one of the model's under another symbol.
    strangers = [name for name in carriers if name and name not in trained.types]
    most: dict[tuple[bool, bool, bool], tuple[int, Gene]] = {}
    for name in sorted(strangers, key=lambda name: (carriers[name], name)):
        gene = genes[name]
        most[bool(gene.entrez), bool(gene.ensembl), name in on_panels] = carriers[name], gene
    # An id may have been replaced, so a symbol under another one leaves the matter open.
    symbols = {symbol for name in strangers for symbol in genes[name].symbols}
    unfound, assumed = set(), []
    for name in (name for name in trained.types if name not in carriers):
        share = trained.means[name]
        rivals = [
            count
            for (*_, is_listed), (count, gene) in most.items()
            if not gene.has_ids_like(genes[name]) and not (is_listed and name in on_panels)
        ]
        is_covered, rival = name in on_panels or is_exome, max(rivals, default=0)
        if (1 - share) ** samples < _UNSURPRISING:
            is_credible = is_covered and rival < share * samples / 3
        else:
            stands_out = rival >= max(_MANY_CARRIERS, _LARGE_SHARE * samples)
            is_credible = is_covered is not False and not stands_out
        if not is_credible or symbols.intersection(genes[name].symbols):
            unfound.add(name)
        elif share and (rivals or not is_covered):
            assumed.append(name)
    if assumed:
        message = (
            f"{changes.source} never names {counted(len(assumed), 'gene')} of the model "
            f"({listed(assumed, 5)}). Each is taken for unaltered, as is likely among "
            f"{counted(samples, 'sample')}; that is wrong if it was not sequenced, or has another "
            "symbol there."
        )
        uncovered = [name for name in assumed if not (name in on_panels or is_exome)]
        notes.add("assumed_unaltered", message, genes=assumed, uncovered=uncovered)
    return unfound


def named_across(files: Sequence[Mapping[str, Gene]]) -> tuple[list[dict[str, str]], Genes]:
    """Give each gene the symbol of the first file that has one, and no two genes one name.

    Args:
        files: The genes of each data type, by their names.

    Returns:
        Each file's new names by the old, and the table. Names that are no bare symbol stay, as do
        those of a gene that the file has twice.
    """
    same = iter(identified([gene for file in files for gene in file.values()]))
    found = [{name: next(same) for name in file} for file in files]
    usual: dict[Gene, str] = {}
    free = []
    for file in found:
        counts = Counter(file.values())
        free.append({n for n, gene in file.items() if n in gene.symbols and counts[gene] == 1})
        usual = {gene: name for name, gene in file.items() if name in free[-1]} | usual
    pairs = [*zip(found, free, strict=True)]
    fixed = {name: gene for file, some in pairs for name, gene in file.items() if name not in some}
    usual = _told_apart(usual, (n for n, gene in fixed.items() if usual.get(gene) != n))
    names = [
        {n: usual[gene] if n in some else n for n, gene in file.items()} for file, some in pairs
    ]
    return names, Genes.of(fixed | {name: gene for gene, name in usual.items()})


def named_alike(cohorts: Sequence[_S]) -> list[_S]:
    """Rename cohorts' features, so that a gene of a data type has one name in all of them.

    It is that of the first cohort to have the gene. Each cohort gets the table of all.
    """
    clinical = {name for c in cohorts for name, kind in c.types.items() if kind == CLINICAL}
    genes: dict[str, Gene] = {}
    # Each column's name, by its data type, its gene and what follows that, such as ":deletion".
    columns: dict[str, dict[tuple[str, str], str]] = defaultdict(dict)
    named = []
    for cohort in cohorts:
        their, types = Genes.on(cohort.features), cohort.types
        of_type: dict[str, dict[str, str]] = defaultdict(dict)
        for column in cohort.features.columns:
            if (kind := types.get(column, UNNAMED)) != CLINICAL:
                of_type[kind][column] = gene_of(column, kind)
        before, new = counterparts([*of_type], {kind: kind for kind in columns}), {}
        for kind, gene_in in of_type.items():
            earlier, names = columns[before.get(kind, kind)], [*dict.fromkeys(gene_in.values())]
            ours = [*dict.fromkeys(name for name, _ in earlier)]
            renamed = dict(zip(names, Genes.of(genes).renaming(ours, names, their), strict=True))
            taken = {name for some in columns.values() for name in some.values()}
            taken = set() if kind == UNNAMED else taken | clinical
            for column, name in gene_in.items():
                gene, rest = renamed[name], column[len(name) :]
                usual = f"{gene}{rest}:{kind}" if gene + rest in taken else gene + rest
                new[column] = earlier.setdefault((gene, rest.removesuffix(f":{kind}")), usual)
                genes[gene] = pooled([genes.get(gene, Gene()), their.gene(name)])
        named.append(new)
    table = Genes.of(genes)
    return [_renamed(cohort, new, table) for cohort, new in zip(cohorts, named, strict=True)]


def _renamed(cohort: _S, names: Mapping[str, str], genes: Genes) -> _S:
    features = cohort.features.copy(deep=False)
    features.columns = pd.Index([names.get(name, name) for name in features.columns], dtype=object)
    types = {names.get(name, name): kind for name, kind in cohort.types.items()}
    genes.attach(features)
    Naming(types=types).attach_types(features)
    flow = cohort.flow and replace(cohort.flow, naming=replace(cohort.flow.naming, types=types))
    return replace(cohort, features=features, types=types, flow=flow)
