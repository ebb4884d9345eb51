"""Orthonormal columns made from a few features: of a group, a curve, a pair or a gene set.

A term's columns are linear in some *ingredients* of its standardised inputs: the inputs themselves,
and for a curve its splines, for a pair its products. Terms of one kind and shape are made together.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpic.core.backend import seeded_generator
from torchpic.core.rows import Rows

COLUMN, GROUP, CURVE, INTERACTION, GENE_SET = KINDS = (
    "column",
    "group",
    "curve",
    "interaction",
    "gene_set",
)
# Harrell's places for five knots.
KNOT_QUANTILES = (0.05, 0.275, 0.5, 0.725, 0.95)
LEAST_DISTINCT = 10
# A gene set has its mean, and this many principal components of what the mean leaves.
_COMPONENTS = 2
# A direction with less than this share of its ingredients' variance is rounding.
_DEPENDENT = 1e-10
_CONSTANT = 1e-12


@dataclass(frozen=True, eq=False)
class Basis(Rows):
    """How to make the columns of k terms, each with m inputs, f ingredients and d columns.

    Attributes:
        kind: One of ``KINDS``.
        inputs: The features' positions, ``(k, m)``.
        transform: From ingredients to columns, ``(k, d, f)``.
        offset: What centres the columns, ``(k, d)``.
        knots: A curve's, in standard deviations from the mean, ``(k, 5)``.
        split: How many of an interaction's inputs belong to its first side.
    """

    kind: str
    inputs: Tensor
    transform: Tensor
    offset: Tensor
    knots: Tensor | None = None
    split: int = 0

    def __len__(self) -> int:
        return self.inputs.shape[0]

    @property
    def width(self) -> int:
        """Each term's number of columns."""
        return self.offset.shape[1]

    @classmethod
    def joined(cls, parts: Sequence["Basis"]) -> "Basis":
        """Put terms of one kind and shape together."""
        names = parts[0]._tensors()
        joined: Any = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **joined)

    def to(self, device: torch.device) -> "Basis":
        """Return the same on a device."""
        return replace(self, **{name: held.to(device) for name, held in self._tensors().items()})

    def _tensors(self) -> dict[str, Any]:
        return {name: held for name, held in vars(self).items() if isinstance(held, Tensor)}

    def columns(self, z: Tensor) -> Tensor:
        """Make the columns ``(k, d, n)`` from the standardised inputs ``(k, m, n)``."""
        offset = self.offset.unsqueeze(-1)
        if self.kind == INTERACTION and z.shape[1] == 2:
            # There can be millions of these, and tiny matrix products are slow.
            (left, right), (a, b, both) = z.split(1, dim=1), self.transform.split(1, dim=-1)
            return torch.addcmul(offset, a, left).addcmul_(torch.addcmul(b, both, left), right)
        return torch.baddbmm(offset, self.transform, _ingredients(z, self.knots, self.split))


def learn(
    kind: str, inputs: Tensor, z: Tensor, shares: Tensor, split: int = 0
) -> Iterator[tuple[Tensor, Basis]]:
    """Yield the positions of the terms of each rank, with their basis. Rank 0 is left out.

    A curve and a pair are made orthogonal to their own inputs, so that neither can stand in for a
    straight effect.

    Args:
        kind: Any but ``COLUMN``.
        inputs: ``(k, m)``.
        z: Their standardised training values, ``(k, m, n)``.
        shares: Each row's weight, ``(n,)``. They sum to 1.
        split: As in ``Basis``.
    """
    knots, kept = None, torch.arange(len(z), device=z.device)
    if kind == CURVE:
        knots, has_enough = _knots(z[:, 0], shares)
        kept, inputs, z, knots = (part[has_enough] for part in (kept, inputs, z, knots))
    parts = _ingredients(z, knots, split)
    means = parts @ shares
    weighted = (parts - means.unsqueeze(-1)).mul_(shares.sqrt())
    if kind == GENE_SET:
        summary = _summarising(weighted)
        transform, ranks = _whitening(summary @ weighted, 0)
        transform = transform @ summary
    else:
        transform, ranks = _whitening(weighted, 0 if kind == GROUP else z.shape[1])
    for rank in ranks[ranks > 0].unique().tolist():
        terms = (ranks == rank).nonzero().squeeze(-1)
        rows = transform[terms, -rank:]
        # A single column rises with its last ingredient, so that its sign means something.
        rows = turned(rows, weighted[terms]) if rank > 1 else rows * (1 - 2 * (rows[..., -1:] < 0))
        offset = -(rows * means[terms].unsqueeze(1)).sum(dim=-1)
        their_knots = None if knots is None else knots[terms]
        yield kept[terms], Basis(kind, inputs[terms], rows, offset, their_knots, split)


def _ingredients(z: Tensor, knots: Tensor | None, split: int) -> Tensor:
    if split:
        products = z[:, :split, None] * z[:, None, split:]
        return torch.cat([z, products.flatten(1, 2)], dim=1)
    if knots is None:
        return z
    # Beyond the last knot the usual cubes would cancel with large rounding, so use their tangents.
    knots = knots.unsqueeze(-1)
    last, inner = knots[:, -1:], knots[:, :-1]
    past, beyond = (torch.minimum(z, last) - inner).clamp(min=0), (z - last).clamp(min=0)
    bends = past.square() * (past + 3 * beyond) / (last - inner)
    return torch.cat([z, (bends[:, :-1] - bends[:, -1:]) / (last - knots[:, :1])], dim=1)


def _knots(z: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's knots, chosen among its values, and whether it has enough distinct ones."""
    values, order = z.sort(dim=-1)
    is_new = torch.nn.functional.pad(values.diff(dim=-1) > 0, (1, 0), value=True)
    distinct = is_new.sum(dim=-1, keepdim=True)
    # The slack keeps rounding in the running sum from choosing between two neighbours.
    wanted = (z.new_tensor(KNOT_QUANTILES) - 1e-9).repeat(len(z), 1)

    def quantiles(weights: Tensor) -> Tensor:
        return values.gather(-1, torch.searchsorted(weights.cumsum(dim=-1), wanted))

    knots = quantiles(shares[order])
    # A common value, as in a count with many zeros, would take several knots.
    are_apart = (knots.diff(dim=-1) > 0).all(dim=-1, keepdim=True)
    knots = torch.where(are_apart, knots, quantiles(is_new.double() / distinct))
    return knots, distinct[:, 0] >= LEAST_DISTINCT


def _whitening(weighted: Tensor, parents: int) -> tuple[Tensor, Tensor]:
    """Return rows that make the later ingredients orthonormal and free of the first ``parents``.

    Of each term's rows only the last few count, as many as its rank, which is returned too.
    """
    gram = weighted @ weighted.mT
    unit = gram.diagonal(dim1=-2, dim2=-1).clamp(min=_CONSTANT).rsqrt()
    gram = gram * unit.unsqueeze(-1) * unit.unsqueeze(-2)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    residual = identity[parents:].expand(len(gram), -1, -1)
    if parents:
        inverse = torch.linalg.pinv(gram[:, :parents, :parents], atol=_DEPENDENT, hermitian=True)
        residual = residual - gram[:, parents:, :parents] @ inverse @ identity[:parents]
    values, vectors = torch.linalg.eigh(residual @ gram @ residual.mT)
    rows = (vectors * values.clamp(min=_DEPENDENT).rsqrt().unsqueeze(-2)).mT @ residual
    return rows * unit.unsqueeze(-2), (values > _DEPENDENT).sum(dim=-1)


def _summarising(weighted: Tensor) -> Tensor:
    """Return the loadings of a set's mean and of the leading components of the rest."""
    mean = weighted.new_full((len(weighted), 1, weighted.shape[1]), 1 / weighted.shape[1])
    score = mean @ weighted
    along = weighted @ score.mT / score.square().sum(dim=-1, keepdim=True).clamp(min=_CONSTANT)
    rest = weighted - along * score
    if rest.shape[1] <= rest.shape[2]:
        leading = torch.linalg.eigh(rest @ rest.mT).eigenvectors[..., -_COMPONENTS:]
    else:
        leading = rest @ torch.linalg.eigh(rest.mT @ rest).eigenvectors[..., -_COMPONENTS:]
    return torch.cat([mean, leading.mT], dim=1)


def turned(transform: Tensor, weighted: Tensor) -> Tensor:
    """Rotate a term's columns to a position that depends on their span alone, not on the coding.

    Terms with the same span then have the same columns, and are found to be duplicates.
    """
    generator = seeded_generator(0, "bases", transform.device)
    shape = weighted.shape[-1], transform.shape[1]
    probes = torch.randn(shape, generator=generator, dtype=torch.float64, device=transform.device)
    turn, triangle = torch.linalg.qr(transform @ (weighted @ probes))
    found: Tensor = (turn * (1 - 2 * (triangle.diagonal(dim1=-2, dim2=-1) < 0)).unsqueeze(-2)).mT
    return found @ transform
