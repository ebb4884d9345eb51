"""Which names stand for one gene. Only the user's files tell: there is no list of symbols here."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

_KEY = "genes"
_ENTREZ = re.compile(r"(?:(?:entrez|gene|locus)[a-z_. ]*:)?0*([1-9]\d*)(?:\.0+)?", re.IGNORECASE)
_ENSEMBL = re.compile(r"(?:[\w. ]+:)?(ENS[A-Z]*GR?\d+)(?:\.\d+(?:_\d+)?)?(_PAR_Y)?")
_GENE_LABEL = re.compile(
    r"(?:hugo|hgnc|entrez|ensembl)[a-z_. ]*|(?:gene|locus)[_. ]?(?:id|name|symbol)?s?|symbol"
    r"|feature_name"
)
# No gene has more in one file.
_MOST_SYMBOLS = 5
_COPY = re.compile(r"#\d+$")
_NO_LABEL = re.compile(r"|[?.-]|NA|-?\d+(?:\.0+)?")


class Gene(NamedTuple):
    """The labels that a gene has been seen under. The first of each sort is the usual one."""

    entrez: tuple[str, ...] = ()
    ensembl: tuple[str, ...] = ()
    symbols: tuple[str, ...] = ()

    @classmethod
    def of(cls, *labels: str) -> "Gene":
        """Sort labels by their form. An id loses its version, and 0 is no id.

        >>> Gene.of("TP53|7157.0", "ENSG00000141510.18", "0")
        Gene(entrez=('7157',), ensembl=('ENSG00000141510',), symbols=('TP53',))
        """
        entrez, ensembl, symbols = [], [], []
        for label in labels:
            *rest, last = _COPY.sub("", label).split("|")
            # An antibody, as in AKT1|Akt_pS473, is not its gene.
            is_split = not rest or _is_id(last) or _is_id(rest[0]) or _NO_LABEL.fullmatch(last)
            for part in [*rest, last] if is_split else [label]:
                if found := _ENSEMBL.fullmatch(part):
                    if found[2]:
                        # The copy on Y has the symbol of the one on X, which holds all the reads.
                        return cls(ensembl=(found[1] + found[2],))
                    ensembl.append(found[1])
                elif found := _ENTREZ.fullmatch(part):
                    entrez.append(found[1])
                elif not _NO_LABEL.fullmatch(part):
                    symbols.append(part)
        return cls(*(tuple(dict.fromkeys(sort)) for sort in (entrez, ensembl, symbols)))

    @property
    def id(self) -> str:
        """Its Entrez id, or else its Ensembl id, or else nothing."""
        return (*self.entrez, *self.ensembl, "")[0]

    def has_ids_like(self, other: "Gene") -> bool:
        """Say whether both have ids of one sort, which then settle whether they are one gene."""
        return bool((self.entrez and other.entrez) or (self.ensembl and other.ensembl))


def _is_id(label: str) -> bool:
    return bool(_ENTREZ.fullmatch(label) or _ENSEMBL.fullmatch(label))


def labelled_genes(names: Sequence[str], beside: Mapping[str, Iterable[str]]) -> dict[str, Gene]:
    """Return the gene of each name, given the columns that stand beside the names, by header."""
    columns = []
    for header, texts in beside.items():
        key = header.casefold()
        # In a GCT file, the description of an Ensembl id is its symbol.
        is_gct = key == "description" and all(name.startswith("ENS") for name in names)
        # HGNC numbers its genes too, and a spreadsheet turns symbols into the numbers of days.
        has_numbers = not re.search("symbol|name|hgnc|hugo", key)
        if is_gct or (_GENE_LABEL.fullmatch(key) and not re.search("transcript|protein", key)):
            columns.append([text * (has_numbers or not text.isdecimal()) for text in texts])
    genes = without_fillers([*map(Gene.of, names, *columns)])
    return {name: gene for name, gene in zip(names, genes, strict=True) if name}


def without_fillers(genes: Sequence[Gene]) -> list[Gene]:
    """Take from a file's genes any Entrez id that only fills the column, as 0 usually does."""
    symbols: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for gene in genes:
        symbols[gene.entrez].update(gene.symbols[:1])
    most = 2 if len(symbols) == 1 else _MOST_SYMBOLS
    return [
        gene._replace(entrez=()) if len(symbols[gene.entrez]) > most else gene for gene in genes
    ]


def pooled(genes: Sequence[Gene]) -> Gene:
    """Return one gene with the labels of all these."""
    sorts = zip(*genes, strict=True)
    return Gene(*(tuple(dict.fromkeys(label for some in sort for label in some)) for sort in sorts))


def identified(genes: Sequence[Gene]) -> list[Gene]:
    """Give each the labels of all that are the same gene, so that just those are equal.

    A shared Entrez id joins, then a shared Ensembl id, then a shared symbol; but none of them
    joins genes that an earlier sort of id tells apart.

    >>> found = identified([Gene.of("MLL3|58508"), Gene.of("KMT2C|58508"), Gene.of("KMT2C")])
    >>> found[2].symbols, found[2].id
    (('MLL3', 'KMT2C'), '58508')
    """
    pools, leaders = [*genes], [*range(len(genes))]

    def leader(at: int) -> int:
        while leaders[at] != at:
            at = leaders[at]
        return at

    for sort in range(len(Gene._fields)):
        bearers = defaultdict(list)
        for at, gene in enumerate(genes):
            for label in gene[sort]:
                bearers[label.casefold()].append(at)
        for some in (some for some in bearers.values() if len(some) > 1):
            same = sorted({*map(leader, some)})
            if any(sum(bool(pools[at][earlier]) for at in same) > 1 for earlier in range(sort)):
                same = [at for at in same if not any(pools[at][:sort])]
            if len(same) > 1:
                pools[same[0]] = pooled([pools[at] for at in same])
                for at in same:
                    leaders[at] = same[0]
    return [pools[leader(at)] for at in range(len(genes))]


@dataclass(frozen=True, repr=False)
class Genes:
    """The table of identities: what a cohort's files say of each gene, beyond its name.

    It is kept as text, which pandas copies for free with a frame's ``attrs``.
    """

    text: str = ""

    def __bool__(self) -> bool:
        return bool(self.text)

    @classmethod
    def of(cls, genes: Mapping[str, Gene]) -> "Genes":
        """Make the table from each gene by its name, which has no data type after it."""
        told = {name: gene for name, gene in genes.items() if gene != Gene(symbols=(name,))}
        return cls(json.dumps(told, separators=(",", ":")) if told else "")

    @staticmethod
    def on(x: Any) -> "Genes":
        """Return the table that ``attach`` left on some features, or an empty one."""
        attrs = getattr(x, "attrs", None)
        text = attrs.get(_KEY) if isinstance(attrs, dict) else None
        return _shared(text if isinstance(text, str) else "")

    def attach(self, frame: Any) -> None:
        """Keep the table in a frame's ``attrs``."""
        if self:
            frame.attrs[_KEY] = self.text

    @cached_property
    def _by_name(self) -> dict[str, Gene]:
        told = json.loads(self.text or "{}")
        return {name: Gene(*map(tuple, sorts)) for name, sorts in told.items()}

    def gene(self, name: str) -> Gene:
        """Return what the table, or else the name alone, says of a gene."""
        return self._by_name.get(name) or Gene.of(name)

    def split(self, column: str) -> tuple[Gene, str]:
        """Return a column's gene, and what follows that in its name, such as ":mutation"."""
        name = column
        while ":" in name and name not in self._by_name and not _is_id(name):
            name = name.rpartition(":")[0]
        return self.gene(name), column[len(name) :]

    def renaming(self, columns: Sequence[str], names: Sequence[str], their: "Genes") -> list[str]:
        """Call another cohort's columns as these are called, where they are the same gene.

        A column that only bears the name of one of these gets its id after that name.

        Args:
            columns: The columns that this table describes.
            names: The other cohort's columns, and ``their`` table.
        """
        if (not (self and their) or self == their) and {*names}.issuperset(columns):
            return [*names]
        return [*_renaming(self, tuple(columns), their, tuple(names))]

    def matched(self, frame: Any, columns: Sequence[str], wanted: Iterable[str]) -> Any:
        """Return a frame of pandas or Polars under the names that ``renaming`` gives it.

        Args:
            wanted: The columns that are needed. If the frame plainly has them, it stays as it is.
        """
        their, names = Genes.on(frame), [*map(str, frame.columns)]
        is_plain = not (self and their) and {*names}.issuperset(wanted)
        if is_plain or (self and self == their):
            return frame
        if (renamed := self.renaming(columns, names, their)) == names:
            return frame
        if not hasattr(frame, "iloc"):
            return frame.rename(dict(zip(names, renamed, strict=True)))
        frame = frame.copy(deep=False)
        frame.columns, frame.attrs = renamed, frame.attrs | {_KEY: self.text}
        return frame


# A prediction asks again for each block of columns.
@lru_cache(maxsize=2)
def _renaming(
    table: Genes, columns: Sequence[str], their: Genes, names: Sequence[str]
) -> list[str]:
    parts = [*map(table.split, columns), *map(their.split, names)]
    genes = identified([gene for gene, _ in parts])
    sides: dict[tuple[Gene, str], tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for at, (gene, (_, rest)) in enumerate(zip(genes, parts, strict=True)):
        if any(gene):
            sides[gene, rest][at >= len(columns)].append(at)
    every, place = [*columns, *names], {name.casefold(): at for at, name in enumerate(columns)}
    for at in range(len(columns), len(every)):
        twin, (gene, rest) = place.get(every[at].casefold()), parts[at]
        if twin is not None and genes[twin] != genes[at] and gene.has_ids_like(parts[twin][0]):
            every[at] = f"{every[at].removesuffix(rest)}|{gene.id}{rest}"
    taken = {*every[len(columns) :]}
    for ours, theirs in sides.values():
        # Where a gene has several columns, only their names tell which is which.
        if len(ours) == len(theirs) == 1 and every[ours[0]] not in taken:
            every[theirs[0]] = every[ours[0]]
    return every[len(columns) :]


# The frames of every fold hold one text, which is parsed once.
_shared = lru_cache(maxsize=4)(Genes)
