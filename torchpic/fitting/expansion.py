"""A problem's features, followed by the columns of its terms, which are made as they are read."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpic.core import bases
from torchpic.core.bases import Basis
from torchpic.core.columns import Columns, inverse_scale
from torchpic.core.design import Source
from torchpic.fitting.problems import Problem
from torchpic.inputs.terms import Wanted
from torchpic.inputs.vectors import Array

_CELLS_AT_ONCE = 1 << 18
# Inputs that are each read this often, as in all pairs, are worth a standardised copy.
_READ_OFTEN = 8


class _Inputs:
    """Standardised features, by rows of ``(..., n)``."""

    def __init__(self, source: Source, columns: Columns, reads: int) -> None:
        self._source, self._center = source, columns.center[0]
        self._inverse, self._copy = inverse_scale(columns.scale[0]), None
        if reads >= _READ_OFTEN * source.shape[1]:
            self._copy = self[torch.arange(source.shape[1], device=self._center.device)]

    def __getitem__(self, inputs: Tensor) -> Tensor:
        flat = inputs.flatten()
        if self._copy is not None:
            return torch.unflatten(self._copy.index_select(0, flat), 0, inputs.shape)
        values = self._source.take(flat).T.to(self._center) - self._center[flat, None]
        return torch.unflatten(values.mul_(self._inverse[flat, None]).contiguous(), 0, inputs.shape)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A ``Source``. Its terms are each feature by itself, and then those of each basis.

    Attributes:
        raw: The features.
        inputs: The same, standardised.
        bases: How the other terms are made, in the order of their columns.
        starts: The first column of each, and then the number of columns.
        names: Each term's name.
        places: Each term's sort key among those of its kind, for tables.
        grouped: The features that enter only as part of a group.
        set_names: Each gene set's name as a term, which differs if a feature has that name.
    """

    raw: Source
    inputs: _Inputs
    bases: list[Basis]
    starts: list[int]
    names: list[str]
    places: Tensor
    grouped: list[int]
    set_names: dict[str, str]

    @property
    def shape(self) -> tuple[int, int]:
        return self.raw.shape[0], self.starts[-1]

    def block(self, start: int, stop: int) -> Tensor:
        if stop <= self.starts[0]:
            return self.raw.block(start, stop)
        built = self.places.new_empty(stop - start, self.shape[0], dtype=torch.float64)
        if start < self.starts[0]:
            built[: self.starts[0] - start] = self.raw.block(start, self.starts[0]).T
        for at in range(max(0, bisect.bisect_right(self.starts, start) - 1), len(self.bases)):
            basis, origin = self.bases[at], self.starts[at]
            if origin >= stop:
                break
            first, end = max(start, origin) - origin, min(stop, self.starts[at + 1]) - origin
            terms = basis.select(slice(first // basis.width, -(-end // basis.width)))
            made = self._columns(terms).flatten(0, 1)[first % basis.width :][: end - first]
            built[origin + first - start : origin + end - start] = made
        return built.T

    def take(self, columns: Tensor) -> Tensor:
        columns = columns.to(self.places.device)
        built = columns.new_empty(len(columns), self.shape[0], dtype=torch.float64)
        owner = torch.searchsorted(columns.new_tensor(self.starts), columns, right=True) - 1
        for at in owner.unique().tolist():
            (where,) = (owner == at).nonzero(as_tuple=True)
            if at < 0:
                built[where] = self.raw.take(columns[where]).T.to(built)
                continue
            basis, offsets = self.bases[at], columns[where] - self.starts[at]
            terms, which = (offsets // basis.width).unique(return_inverse=True)
            built[where] = self._columns(basis.select(terms))[which, offsets % basis.width]
        return built.T

    def shortcut(self, vectors: Tensor) -> tuple[slice, Tensor]:
        """Multiply by many pairs of single features, by way of Zᵀ diag(v) Z."""
        for basis, start in zip(self.bases, self.starts, strict=False):
            if basis.split and basis.inputs.shape[1] == 2 and len(basis) >= self.starts[0]:
                left, right = (side.unique(return_inverse=True) for side in basis.inputs.T)
                if len(left[0]) * len(right[0]) > _READ_OFTEN * len(basis):
                    continue
                # Only rows that the vectors leave out can hold NaN.
                a, b = (self.inputs[side[0]].nan_to_num_(0, 0, 0).T for side in (left, right))
                both = (a.T * vectors.unsqueeze(-2) @ b)[..., left[1], right[1]]
                parts = [(vectors @ a)[..., left[1]], (vectors @ b)[..., right[1]], both]
                found = (torch.stack(parts, dim=-1) * basis.transform[:, 0]).sum(dim=-1)
                return slice(start, start + len(basis)), found
        return slice(0, 0), vectors[..., :0]

    def basis_at(self, column: int) -> Basis:
        """Return the basis of the term that has this column, which must be a derived one."""
        at = bisect.bisect_right(self.starts, column) - 1
        term = (column - self.starts[at]) // self.bases[at].width
        return self.bases[at].select(slice(term, term + 1))

    def _columns(self, basis: Basis) -> Tensor:
        parts = (basis.select(some) for some in _chunks(basis.inputs, self.shape[0]))
        made = [part.columns(self.inputs[part.inputs]) for part in parts]
        return made[0] if len(made) == 1 else torch.cat(made)


@dataclass(frozen=True)
class _PendingTerms:
    """Terms of one kind and shape that are still to be learned."""

    kind: str
    inputs: Array
    names: Sequence[str]
    places: Array
    split: int = 0


def expand(problem: Problem, columns: Columns, wanted: Wanted) -> Expansion:
    """Learn the terms from a problem's own rows, on which ``columns`` was measured."""
    source, outcomes, device = problem.features.source, problem.outcomes, columns.scale.device
    taken = {*problem.features.names}
    set_names = {name: _apart(name, "set", taken) for name in wanted.sets}
    renamed = replace(wanted, sets={set_names[name]: genes for name, genes in wanted.sets.items()})
    requests = list(_requests(problem, columns, renamed, taken))
    inputs = _Inputs(source, columns, sum(request.inputs.size for request in requests))
    rows = slice(None) if outcomes.rows is None else torch.from_numpy(outcomes.rows).to(device)
    shares = np.ones(len(outcomes)) if outcomes.shares is None else outcomes.shares
    weights = torch.from_numpy(shares / shares.sum()).to(device)
    learned: list[tuple[Basis, _PendingTerms, Array]] = []
    for request in requests:
        of_width = defaultdict(list)
        positions = torch.from_numpy(request.inputs).to(device)
        for some in _chunks(positions, source.shape[0]):
            z = inputs[positions[some]][..., rows]
            for kept, basis in bases.learn(
                request.kind, positions[some], z, weights, request.split
            ):
                of_width[basis.width].append((kept + some.start, basis))
        for parts in of_width.values():
            which = torch.cat([part[0] for part in parts]).numpy(force=True)
            learned.append((Basis.joined([part[1] for part in parts]), request, which))
    # Terms of one width are put side by side, so that the penalty takes their norms at once.
    learned.sort(key=lambda entry: (bases.KINDS.index(entry[0].kind), entry[0].width))
    width = source.shape[1]
    places = np.concatenate([np.arange(width), *(request.places[at] for _, request, at in learned)])
    groups = [basis.inputs.flatten() for basis, *_ in learned if basis.kind == bases.GROUP]
    return Expansion(
        raw=source,
        inputs=inputs,
        bases=[basis for basis, *_ in learned],
        starts=[*itertools.accumulate((len(b) * b.width for b, *_ in learned), initial=width)],
        names=[*problem.features.names, *(r.names[at] for _, r, kept in learned for at in kept)],
        places=torch.from_numpy(places).to(device),
        grouped=torch.cat(groups).tolist() if groups else [],
        set_names=set_names,
    )


def _chunks(inputs: Tensor, length: int) -> list[slice]:
    step = max(1, _CELLS_AT_ONCE // (inputs.shape[1] * length))
    return [slice(start, start + step) for start in range(0, len(inputs), step)]


def _apart(name: str, kind: str, taken: set[str]) -> str:
    """Take a name that no other term has."""
    while name in taken:
        name = f"{name} ({kind})"
    taken.add(name)
    return name


def _requests(
    problem: Problem, columns: Columns, wanted: Wanted, taken: set[str]
) -> Iterator[_PendingTerms]:
    names, varies = problem.features.names, (columns.scale[0] > 0).numpy(force=True)
    is_penalised = varies.copy()
    is_penalised[problem.unpenalized] = False
    # A group goes by the position of its first column.
    groups = {members[0]: members for members in wanted.groups.values()}
    labels = {members[0]: _apart(name, "group", taken) for name, members in wanted.groups.items()}
    penalised = [[at for at in members if is_penalised[at]] for members in groups.values()]
    named = zip(labels.values(), penalised, strict=True)
    yield from _by_size(bases.GROUP, [(name, kept, kept[0]) for name, kept in named if kept])

    in_groups = [at for members in groups.values() for at in members]
    curves = (
        np.setdiff1d(np.arange(len(names)), in_groups) if wanted.curves is None else wanted.curves
    )
    yield from _by_size(
        bases.CURVE,
        [(_apart(f"{names[at]} (curve)", "term", taken), [at], at) for at in curves if varies[at]],
    )

    sides = {first: [at for at in members if varies[at]] for first, members in groups.items()}
    original = columns.original[0].numpy(force=True)
    side_names = [labels.get(at, name) for at, name in enumerate(names)]
    for request in _pairs(wanted.pairs, sides, side_names, varies, original):
        yield replace(request, names=[_apart(name, "pair", taken) for name in request.names])

    sets = {name: [at for at in genes if is_penalised[at]] for name, genes in wanted.sets.items()}
    yield from _by_size(
        bases.GENE_SET,
        [(name, genes, at) for at, (name, genes) in enumerate(sets.items()) if len(genes) > 1],
    )


def _by_size(kind: str, terms: list[tuple[str, list[int], int]]) -> Iterator[_PendingTerms]:
    """Gather terms, each a name, its inputs and its place, by their number of inputs."""
    alike = defaultdict(list)
    for term in terms:
        alike[len(term[1])].append(term)
    for same in alike.values():
        names, inputs, places = zip(*same, strict=True)
        yield _PendingTerms(kind, np.array(inputs), names, np.array(places))


def _pairs(
    pairs: Array, sides: dict[int, list[int]], labels: list[str], varies: Array, original: Array
) -> Iterator[_PendingTerms]:
    """Gather pairs by the sizes of their sides, each a feature or a group's varying columns."""
    sizes = varies.astype(np.int64)
    members = (
        np.arange(len(sizes)).repeat(max([1, *map(len, sides.values())])).reshape(len(sizes), -1)
    )
    for leader, side in sides.items():
        sizes[leader], members[leader, : len(side)] = len(side), side
    left, right = pairs.T
    # A feature times its own repeat is a curve, and no interaction.
    is_square = (original[left] == original[right]) & (sizes[left] == 1) & (sizes[right] == 1)
    shapes = np.where(is_square, 0, sizes[left] * (sizes.max() + 1) + sizes[right])
    for shape in np.unique(shapes).tolist():
        first, second = divmod(shape, int(sizes.max()) + 1)
        if first and second:
            places = np.flatnonzero(shapes == shape)
            inputs = np.hstack([members[left[places], :first], members[right[places], :second]])
            names = [f"{labels[a]} × {labels[b]}" for a, b in pairs[places].tolist()]
            yield _PendingTerms(bases.INTERACTION, inputs, names, places, first)
