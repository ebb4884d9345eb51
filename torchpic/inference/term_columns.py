"""The columns on which a model of terms is refitted, and the way back from them to terms.

They are those that people read ratios from: a group's own features, and an interaction's plain
products. A curve comes with its line and an interaction with its sides, selected or not, since
only then does its test ask whether there is a bend or an interaction.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpic.core import bases
from torchpic.inputs.terms import group_labels
from torchpic.messages import Note, listed
from torchpic.results.result import PICResult
from torchpic.results.terms import Term

PARENT = "parent"
# A column of which others leave less than this share of the spread follows from them.
_DEPENDENT = 1e-6


class Column(NamedTuple):
    """One column of a refit: ``offset`` plus ``loadings`` times its term's basis functions.

    Attributes:
        owner: The position, among the model's terms, of the one that brought it in.
        test: The name of the term that it is tested with.
        role: ``"selected"``, ``"unpenalized"`` or ``PARENT``.
        kind: That of the term that it is tested with.
        sd: What it gains when each of its features gains one training standard deviation.
        factors: The feature that it is, or the two of its product; none for a curve or a gene set.
    """

    name: str
    owner: int
    test: str
    role: str
    kind: str
    sd: float
    loadings: Tensor
    offset: float = 0.0
    factors: tuple[int, ...] = ()

    @property
    def has_ratio(self) -> bool:
        """Whether its coefficient means anything by itself."""
        return bool(self.factors)


@dataclass(frozen=True)
class TermColumns:
    """A refit's columns, and the names of those that were left out as following from them."""

    result: PICResult
    columns: tuple[Column, ...]
    left_out: tuple[str, ...] = ()

    @classmethod
    def of(cls, result: PICResult, values: Tensor) -> Self:
        """Choose the columns for subjects with these values of ``result.used``."""
        every = cls(result, tuple(_columns_of(result)))
        made = every.made_from(values)
        made = made - made.mean(dim=0)
        spanned, dependent = made[:, :0], set[int]()
        # Within a term the first column goes, so a category's first level is its reference.
        firsts = {column.test: at for at, column in reversed([*enumerate(every.columns)])}
        for at in sorted(
            range(made.shape[1]), key=lambda at: (firsts[every.columns[at].test], -at)
        ):
            column = made[:, at]
            if column.max() == column.min():
                continue
            rest = column - spanned @ (spanned.T @ column)
            if rest.norm() < _DEPENDENT * column.norm():
                dependent.add(at)
            else:
                spanned = torch.cat([spanned, (rest / rest.norm()).unsqueeze(-1)], dim=-1)
        kept = tuple(column for at, column in enumerate(every.columns) if at not in dependent)
        return cls(result, kept, tuple(every.columns[at].name for at in sorted(dependent)))

    def made_from(self, values: Tensor) -> Tensor:
        """Return the columns ``(n, k)``, from the values of ``result.used``."""
        made = values.new_empty(len(values), len(self.columns))
        for places, term in self._by_owner():
            made[:, places] = term.columns(self._inputs(term, values))
        return made

    def notes(self) -> Iterator[Note]:
        """Say how these columns differ from the selection's."""
        added = (column.test for column in self.columns if column.role == PARENT)
        if parents := list(dict.fromkeys(added)):
            text = f"The refit adds {listed(parents)}, on which a curve or an interaction builds."
            yield Note("parents_added", text, terms=parents)
        if any(column.kind == bases.INTERACTION for column in self.columns):
            text = (
                "A feature in an interaction has its own ratio where the other is at its mean. A "
                "product's ratio multiplies that for each unit of the other."
            )
            yield Note("ratios_at_means", text)
        if curved := [
            self.result.names[t.features[0]] for t in self.result.bent if t.kind == bases.CURVE
        ]:
            text = f"The ratio of {listed(curved)} is only the average slope of its curve."
            yield Note("average_slope", text, columns=curved)
        if self.left_out:
            text = (
                f"The refit leaves out {listed(self.left_out)}, which the other columns determine. "
                "Such a level is its category's reference."
            )
            yield Note("dependent_columns", text, columns=list(self.left_out))

    def tests(self) -> dict[str, list[int]]:
        """Return the positions of each term's columns."""
        found: dict[str, list[int]] = {}
        for at, column in enumerate(self.columns):
            found.setdefault(column.test, []).append(at)
        return found

    def fitted(self, coef: Tensor, values: Tensor, shares: Tensor) -> tuple[Term, ...]:
        """Return the terms with these coefficients, orthonormal under the rows' ``shares``."""
        terms = []
        for places, term in self._by_owner():
            inputs = self._inputs(term, values)
            center = shares @ inputs
            if term.kind == bases.COLUMN:
                given = self.result.terms[self.columns[places[0]].owner]
                terms.append(replace(given, coef=coef[places] * term.scale, center=center))
                continue
            made = term.columns(inputs)
            means = shares @ made
            _, spreads, turn = torch.linalg.svd((made - means) * shares.sqrt()[:, None], False)
            varies = spreads > _DEPENDENT**2 * spreads[0]
            spreads, turn = spreads[varies, None], turn[varies]
            turn = turn * (1 - 2 * (turn[:, -1:] < 0))
            basis = replace(
                term.basis,
                transform=turn / spreads @ term.basis.transform,
                offset=(term.basis.offset - means) @ (turn / spreads).T,
            )
            terms.append(replace(term, coef=(turn * spreads) @ coef[places], basis=basis))
        return tuple(terms)

    def _inputs(self, term: Term, values: Tensor) -> Tensor:
        place = {feature: at for at, feature in enumerate(self.result.used)}
        return values[:, [place[feature] for feature in term.features]]

    def _by_owner(self) -> Iterator[tuple[list[int], Term]]:
        """Yield each term's positions among the columns, and a copy of it that makes those."""
        for owner, term in enumerate(self.result.terms):
            if places := [at for at, column in enumerate(self.columns) if column.owner == owner]:
                loadings = torch.stack([self.columns[at].loadings for at in places])
                offsets = loadings.new_tensor([self.columns[at].offset for at in places])
                basis = replace(term.basis, transform=loadings[None], offset=offsets[None])
                yield places, replace(term, basis=basis, parent_coef_std=None)


def side_names(result: PICResult, term: Term) -> tuple[str, str]:
    """Name the two sides of an interaction, each a feature or a group."""
    known = {*(result.names if result.candidates is None else result.candidates.names)}
    parts = term.name.split(" × ")
    cuts = [(" × ".join(parts[:at]), " × ".join(parts[at:])) for at in range(1, len(parts))]
    return next((cut for cut in cuts if known.issuperset(cut)), cuts[0])


def _columns_of(result: PICResult) -> Iterator[Column]:
    terms = list(enumerate(result.terms))
    straight = {at for _, t in terms if t.kind in (bases.COLUMN, bases.GROUP) for at in t.features}
    together = unpenalised_groups(result)
    for owner, term in terms:
        role = "selected" if term.penalized else "unpenalized"
        if term.kind in (bases.COLUMN, bases.GROUP):
            yield from _plain_columns(
                result, owner, term.features, together.get(term.name, term.name), role
            )
        elif term.kind != bases.GENE_SET:
            names = [result.names[term.features[0]]]
            sides = [term.features] if term.kind == bases.CURVE else term.sides
            for name, side in zip(
                side_names(result, term) if len(sides) > 1 else names, sides, strict=True
            ):
                yield from _plain_columns(
                    result, owner, [f for f in side if f not in straight], name, PARENT
                )
                straight.update(side)
        if term.kind == bases.INTERACTION:
            yield from _products(result, owner)
        elif term.kind in (bases.CURVE, bases.GENE_SET):
            recipes = zip(term.basis.transform[0], term.basis.offset[0].tolist(), strict=True)
            for number, recipe in enumerate(recipes, 1):
                yield Column(
                    f"{term.name} [{number}]", owner, term.name, role, term.kind, 1, *recipe
                )


def unpenalised_groups(result: PICResult) -> dict[str, str]:
    """Return the group of each covariate whose whole group is unpenalised, and so no candidate."""
    if result.candidates is None:
        return {}
    labels = group_labels(result.names, result.options["groups"])
    sizes, taken = Counter(labels[at] for at in result.unpenalized), {*result.candidates.names}
    return {
        result.names[at]: label
        for at in result.unpenalized
        if (label := labels[at]) is not None and sizes[label] > 1 and label not in taken
    }


def _plain_columns(
    result: PICResult, owner: int, features: list[int], test: str, role: str
) -> Iterator[Column]:
    """Yield some of a term's features, in their original units, as columns of the refit."""
    term = result.terms[owner]
    kind = bases.GROUP if test not in (result.names[at] for at in features) else bases.COLUMN
    for feature in features:
        at = term.features.index(feature)
        loadings = _loading(term, at, sd := float(term.scale[at]))
        name, mean = result.names[feature], float(term.center[at])
        yield Column(name, owner, test, role, kind, sd, loadings, mean, (feature,))


def _products(result: PICResult, owner: int) -> Iterator[Column]:
    """Yield the products of an interaction's features, each measured from its mean."""
    term = result.terms[owner]
    count, split = len(term.features), term.basis.split
    pairs = [(left, right) for left in range(split) for right in range(split, count)]
    for at, pair in enumerate(pairs, count):
        factors = tuple(term.features[side] for side in pair)
        name = " × ".join(result.names[feature] for feature in factors)
        loadings = _loading(term, at, sd := float(term.scale[list(pair)].prod()))
        yield Column(name, owner, term.name, "selected", term.kind, sd, loadings, factors=factors)


def _loading(term: Term, ingredient: int, size: float) -> Tensor:
    loadings = torch.zeros_like(term.basis.transform[0, 0])
    loadings[ingredient] = size
    return loadings
