"""The principal directions of one problem's features, from passes over blocks of its columns.

A prior that is the same for every standardised feature is the same in any rotation of them. So
min(n, p) directions carry the whole dense model, and no matrix of max(n, p)² is ever made.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core.backend import seeded_generator
from torchpic.core.design import Design

# Up to this many directions are found exactly. Past it, about half as many leading ones are kept.
EXACT_UP_TO = 2048
_LEADING = 1024
_POWER_STEPS = 2
# A Gram matrix of float32 products resolves no eigenvalue below this share of the largest.
_RESOLVED = 1e-5

_Blocks = Callable[[], Iterator[Tensor]]


class Directions(NamedTuple):
    """With X the p dense columns, ``scores`` is (X V)ᵀ / √p for orthonormal V; ``(r, n)``.

    Attributes:
        scores: Each subject's place along each direction.
        duals: Where only leading directions are kept, the same shape, with V = Xᵀ dualsᵀ / √p.
    """

    scores: Tensor
    duals: Tensor | None

    def to_subjects(self, weights: Tensor) -> Tensor:
        """Return a, ``(n,)``, for which Xᵀa / p are the coefficients with these ``weights``."""
        if self.duals is not None:
            return weights @ self.duals
        return (weights / self.scores.square().sum(dim=-1)) @ self.scores


def count_directions(n: int, p: int) -> int:
    """Return the most directions that a matrix of this shape gets."""
    return min(n, p) if min(n, p) <= EXACT_UP_TO else _LEADING


def find_directions(
    design: Design, problem: int, size: int, dense: Tensor, most: int
) -> Directions:
    """Return up to ``most`` directions of the columns that the mask ``dense`` marks."""
    # A data type's columns are adjacent, so only their range is read.
    marked = dense.nonzero().flatten().tolist() or [0]
    span = slice(marked[0], marked[-1] + 1)
    width = span.stop - span.start

    def blocks() -> Iterator[Tensor]:
        start = span.start
        for block in design.blocks(problem, span):
            yield block * dense[start : (start := start + block.shape[1])]

    count = dense.sum().clamp(min=1).double()
    is_whole = most >= min(size, width)
    # To find all directions and drop some costs less than to iterate for most of them.
    if size <= width and (is_whole or size <= min(2 * most, EXACT_UP_TO)):
        gram = count.new_zeros(size, size)
        for block in blocks():
            gram += block @ block.T
        values, vectors = (part[..., -most:] for part in _resolved(gram / count))
        scores = (vectors * values.sqrt()).T
        return Directions(scores, None if is_whole else scores / values.unsqueeze(-1))
    if not is_whole:
        return _leading(blocks, size, most, count)
    rows = [torch.cat([left.T @ right for right in blocks()], dim=-1) for left in blocks()]
    _, vectors = _resolved(torch.cat(rows).double())
    scores, start = count.new_zeros(vectors.shape[1], size), 0
    for block in blocks():
        scores.addmm_(vectors[start : start + block.shape[1]].T, block.T.double())
        start += block.shape[1]
    return Directions(scores.div_(count.sqrt()), None)


def _resolved(gram: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(gram)
    kept = (values > _RESOLVED * values[-1]).nonzero().squeeze(-1)
    return values[kept], vectors[:, kept]


def _leading(blocks: _Blocks, size: int, most: int, count: Tensor) -> Directions:
    """Subspace iteration, and then Nyström's factor, which is X times orthonormal columns."""

    def through_gram(basis: Tensor) -> Tensor:
        product = torch.zeros_like(basis)
        for block in blocks():
            product.addmm_(block, block.T @ basis)
        return product

    generator = seeded_generator(0, "directions", count.device)
    basis = torch.randn(size, most, generator=generator, device=count.device, dtype=torch.float32)
    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr(through_gram(basis)).Q
    product, basis = through_gram(basis).double() / count, basis.double()
    values, vectors = _resolved(basis.T @ product)
    whitening = (vectors / values.sqrt()).T
    return Directions(whitening @ product.T, whitening @ basis.T)
