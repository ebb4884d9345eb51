"""Finding, among the features, what ``groups``, ``smooth`` and the like name."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from torchpic.inputs.features import (
    Features,
    are_default,
    category_of,
    column_names,
    find_covariates,
    unknown_column,
)
from torchpic.inputs.genes import Gene, Genes, identified
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, TooLargeError, counted, listed, option, option_name
from torchpic.options.terms import asked_for

MOST_PAIRS = 2_000_000
MOST_IN_A_GROUP = 1_000
OTHER = "other"


@dataclass(frozen=True)
class Wanted:
    """The terms that the options ask for, by the positions of their columns.

    Attributes:
        groups: Each group of several columns, by its name.
        curves: The columns that are listed for a curve; ``None`` for all that are in no group.
        pairs: ``(k, 2)``. A group is given by its first column.
        sets: Each gene set's columns.
        genes: How many of its genes were found, and how many it lists.
        types: Each column's data type, as a position in ``type_names``.
        notes: What to tell the user.
    """

    groups: dict[str, list[int]]
    curves: list[int] | None
    pairs: Array
    sets: dict[str, list[int]]
    genes: dict[str, tuple[int, int]]
    types: Array
    type_names: list[str]
    notes: list[Note]

    @property
    def is_plain(self) -> bool:
        """Whether all this comes to single columns of one type."""
        is_derived = self.groups or self.curves != [] or len(self.pairs) or self.sets
        return not is_derived and len(self.type_names) < 2


def find_terms(features: Features, options: Mapping[str, Any]) -> Wanted:
    """Look up checked options."""
    finder, notes = _Finder(features.names, features.references), []
    finder.groups = _groups(finder.labels("groups", options["groups"]))
    if options["groups"] is True and not finder.categories:
        text = (
            f"{option('model.groups', True)} made no group: no columns are named as a category's "
            "indicators are, such as 'stage=II'. An Encoder names them so, as does "
            "pandas.get_dummies(prefix_sep='=')."
        )
        notes.append(Note("no_categories", text))
    types = [OTHER if kind is None else kind for kind in finder.labels("blocks", options["blocks"])]
    codes = {name: code for code, name in enumerate(dict.fromkeys(types))}
    smooth = options["smooth"]
    given = options["gene_sets"]
    sets, genes = _sets(finder, given, features.genes) if given else ({}, {})
    return Wanted(
        groups=finder.groups,
        curves=None if smooth is True else sorted({*finder.all("smooth", smooth or ())}),
        pairs=_pairs(finder, options["interactions"]),
        sets=sets,
        genes=genes,
        types=np.array([codes[name] for name in types]),
        type_names=list(codes),
        notes=notes,
    )


def group_labels(names: tuple[str, ...], groups: Any) -> list[str | None]:
    """Return each column's group, if it has any, under a checked option ``groups``."""
    return _Finder(names, {}).labels("groups", groups)


def for_encoded(
    options: Mapping[str, Any], columns: Sequence[str], kept: Collection[str]
) -> dict[str, Any]:
    """Return the options on terms as they hold for a table after one-hot coding.

    Args:
        options: Their positions, and their lists of labels, count the columns before coding.
        columns: Those columns.
        kept: The ones that the coding has kept.
    """
    lost = {*columns}.difference(kept)

    def named(key: str, given: Sequence[str | int]) -> list[str]:
        return [name for name in column_names(given, columns, key) if name not in lost]

    found = {key: options[key] for key in asked_for(options)}
    for key, given in found.items():
        at = f"model.{key}"
        if isinstance(given, bool):
            continue
        if key == "gene_sets":
            if _are_positions(given, columns):
                found[key] = {name: named(at, genes) for name, genes in given.items()}
        elif key == "smooth":
            found[key] = named(at, given)
        elif key == "interactions" and given and isinstance(given[0], list):
            found[key] = [pair for item in given if len(pair := named(at, item)) == 2]
        elif key == "interactions":
            among = named(at, given)
            found[key] = among if len(among) > 1 or len(given) == 1 else []
        elif isinstance(given, dict):
            lists = {
                str(label): named(at, item)
                for label, item in given.items()
                if isinstance(item, list)
            }
            each = (
                (named(at, [name]), item) for name, item in given.items() if str(name) not in lists
            )
            found[key] = lists | {name[0]: label for name, label in each if name}
        elif len(given) == len(columns):
            found[key] = {
                n: label for n, label in zip(columns, given, strict=True) if n not in lost
            }
    return found


class _Finder:
    """Finds columns by position, name, category, group or wildcard."""

    def __init__(self, names: tuple[str, ...], references: Mapping[str, str]) -> None:
        self.names, self._references = names, references
        self.groups: dict[str, list[int]] = {}

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    @cached_property
    def categories(self) -> dict[str, list[int]]:
        """Each categorical column's indicators, which an ``Encoder`` names ``column=level``."""
        found = defaultdict(list)
        for at, name in enumerate(self.names):
            source, sign, _ = name.partition("=")
            if name in self._references:
                found[category_of(name, self._references[name])].append(at)
            elif sign and not self._references and source[-1:] not in "<>!":
                found[source].append(at)
        return dict(found)

    def find(self, key: str, column: str | int) -> list[int]:
        if not isinstance(column, str):
            return find_covariates([column], self.names, f"model.{key}")
        if column in self.position:
            return [self.position[column]]
        if found := self.categories.get(column) or self.groups.get(column):
            return found
        if "*" in column:
            pattern = "*".join(part.replace("[", "[[]") for part in column.split("*"))
            found = [at for at, name in enumerate(self.names) if fnmatchcase(name, pattern)]
        if not found:
            others = [*self.categories, *self.groups]
            raise unknown_column(f"model.{key}", column, self.names, others)
        return found

    def all(self, key: str, columns: Sequence[str | int]) -> list[int]:
        return [at for column in columns for at in self.find(key, column)]

    def labels(self, key: str, given: Any) -> list[str | None]:
        """Return each column's label, from any form of ``groups`` or ``blocks``."""
        if isinstance(given, list):
            if len(given) != len(self.names):
                raise InputError(
                    "wrong_length",
                    f"{option_name(f'model.{key}')} has {counted(len(given), 'label')}, but x has "
                    f"{counted(len(self.names), 'column')}. Give one label a column, or a mapping "
                    "from labels to lists of columns.",
                    argument=key,
                )
            return [None if label is None else str(label) for label in given]
        labels: list[str | None] = [None] * len(self.names)
        entries: Mapping[Any, Any] = self.categories if given is True else given or {}
        for name, value in entries.items():
            label, columns = (name, value) if isinstance(value, list) else (value, [name])
            label = None if label is None else str(label)
            positions: list[int] = value if given is True else self.all(key, columns)
            for at in positions:
                if labels[at] not in (None, label):
                    raise InputError(
                        "overlapping_labels",
                        f"{option_name(f'model.{key}')} puts {self.names[at]!r} in both "
                        f"{labels[at]!r} and {label!r}. Keep one; only "
                        f"{option_name('model.gene_sets')} may overlap.",
                        column=self.names[at],
                    )
                labels[at] = label
        return labels


def _groups(labels: Sequence[str | None]) -> dict[str, list[int]]:
    """Return the columns of each label that several have."""
    groups = defaultdict(list)
    for column, label in enumerate(labels):
        if label is not None:
            groups[label].append(column)
    for name, columns in groups.items():
        if len(columns) > MOST_IN_A_GROUP:
            raise TooLargeError(
                "group_too_wide",
                f"The group {name!r} has {len(columns):,} columns, and the limit is "
                f"{MOST_IN_A_GROUP:,}: each costs a degree of freedom. For a pathway use "
                f"{option_name('model.gene_sets')}, and for a data type "
                f"{option_name('model.blocks')}.",
                group=name,
                columns=len(columns),
            )
    return {name: columns for name, columns in groups.items() if len(columns) > 1}


def _pairs(finder: _Finder, given: Any) -> Array:
    if not given:
        return np.zeros((0, 2), dtype=np.int64)
    leader = np.arange(len(finder.names))
    for columns in finder.groups.values():
        leader[columns] = columns[0]

    def leaders(columns: Sequence[str | int]) -> Array:
        return np.unique(leader[finder.all("interactions", columns)])

    if given is True or not isinstance(given[0], list):
        among = np.unique(leader) if given is True else leaders(given)
        _refuse_many(len(among) * (len(among) - 1) // 2)
        pairs: Array = among[np.stack(np.triu_indices(len(among), 1), axis=1)]
    else:
        sides = [(leaders([left]), leaders([right])) for left, right in given]
        _refuse_many(sum(len(left) * len(right) for left, right in sides))
        for pair, (left, right) in zip(given, sides, strict=True):
            if len(left) == len(right) == 1 and left == right:
                raise _no_pairs(f"lists {pair}, which are one feature or of one group.")
        grids = [np.stack(np.meshgrid(*pair, indexing="ij"), -1).reshape(-1, 2) for pair in sides]
        pairs = np.concatenate(grids)
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        unordered = pairs.min(axis=1) * len(leader) + pairs.max(axis=1)
        pairs = pairs[np.sort(np.unique(unordered, return_index=True)[1])]
    if not len(pairs) and given is not True:
        example = option("model.interactions", [["treatment", "*"]])
        raise _no_pairs(
            "names no two different features. List at least two, or give pairs: "
            f"{example} pairs one with all others."
        )
    return pairs


def _no_pairs(fault: str) -> InputError:
    remedy = f"For a feature with itself use {option_name('model.smooth')}."
    return InputError("no_pairs", f"{option_name('model.interactions')} {fault} {remedy}")


def _refuse_many(count: int) -> None:
    if count > MOST_PAIRS:
        raise TooLargeError(
            "too_many_pairs",
            f"{option_name('model.interactions')} asks for {count:,} pairs, and the limit is "
            f"{MOST_PAIRS:,}. List the columns to pair among themselves, at most 2,000, or list "
            "pairs. Choose them without looking at these outcomes.",
            pairs=count,
            limit=MOST_PAIRS,
        )


def _are_positions(sets: Mapping[str, Sequence[str | int]], names: Sequence[str]) -> bool:
    """Whole numbers are Entrez ids, unless the columns have no names and are that many."""
    numbers = {gene for genes in sets.values() for gene in genes if isinstance(gene, int)}
    return are_default(names) and all(0 <= number < len(names) for number in numbers)


def _columns_of_genes(
    members: Collection[str], names: Sequence[str], table: Genes
) -> dict[str, tuple[int, ...]]:
    """Return each gene's columns in every data type: by its name or id, or else by its symbol."""
    genes = [table.split(name)[0] for name in names]
    # Without a table nothing is pooled, and the symbols of mice and humans stay apart.
    genes = identified(genes) if table else genes
    by_label = defaultdict(list)
    for at, (name, gene) in enumerate(zip(names, genes, strict=True)):
        for label in {name, name.rpartition(":")[0] or name, *chain(*gene)}:
            by_label[label].append(at)
    found = {}
    for member in members:
        gene = Gene.of(member)
        columns = [at for label in gene.entrez + gene.ensembl for at in by_label.get(label, ())]
        alike = (at for symbol in gene.symbols for at in by_label.get(symbol, ()))
        columns = columns or [at for at in alike if not gene.has_ids_like(genes[at])]
        found[member] = tuple(sorted({*columns, *by_label.get(member, ())}))
    return found


def _sets(
    finder: _Finder, sets: Mapping[str, Sequence[str | int]], table: Genes
) -> tuple[dict[str, list[int]], dict[str, tuple[int, int]]]:
    """Return each set's columns, and its counts of genes that were found and that it lists."""
    are_positions = _are_positions(sets, finder.names)
    members = {gene for genes in sets.values() for gene in genes}
    columns_of = _columns_of_genes({*map(str, members)}, finder.names, table)
    found, counts = {}, {}
    for name, listing in sets.items():
        # A gene that is listed by two of its labels counts once.
        each = {
            (gene,)
            if are_positions and isinstance(gene, int)
            else columns_of[str(gene)] or str(gene)
            for gene in listing
        }
        present = [columns for columns in each if isinstance(columns, tuple)]
        found[name] = sorted({at for columns in present for at in columns})
        counts[name] = len(present), len(each)
    if all(len(columns) < 2 for columns in found.values()):
        genes = list(dict.fromkeys(gene for genes in sets.values() for gene in genes))
        folded = {name.casefold() for name in finder.names}
        why = "Both must use one kind of name, such as symbols, Entrez ids or Ensembl ids."
        if any(found.values()):
            why = "Check that x holds the sets' genes, under the same kind of name."
        elif any(isinstance(gene, int) for gene in genes) and not are_default(finder.names):
            why += " A number is a position only where the columns have no names."
        elif any(str(gene).casefold() in folded for gene in genes):
            why = "Some differ only in case, as the symbols of mice and humans do."
        raise InputError(
            "no_genes_found",
            f"No set in {option_name('model.gene_sets')} has two genes that are columns of x. The "
            f"sets hold {listed(genes, 4)}, and the columns are {listed(finder.names, 4)}. {why}",
        )
    return found, counts
