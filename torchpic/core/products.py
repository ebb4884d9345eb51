"""A null's product of draws and columns, in float32 or on a device's matrix units.

The units multiply in bfloat16, whose error has a bound. Every score that could be its draw's
largest within that bound is computed again in float32, while its columns are still at hand. So
each draw of the zero threshold is what float32 alone would give. For a tally, so is every score of
a column that looks significant, or that is discrete, since rounding would break its ties.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import backend

# The largest relative error of rounding to bfloat16.
_ROUNDING = 2.0**-8
# That of each addition, in the units' float32 sums and in the float32 product, if both truncate.
_ADDITION = 2.0**-22
# A score is rounded once more on its way out. A spread, the root of a sum of products that are not
# negative, is off by at most half of three roundings and its additions.
_OF_A_SCORE, _OF_A_RATIO = 1.01 * _ROUNDING, 3 * _ROUNDING
# Outside these sizes, rounding the columns and scoring again would cost more than the units save.
# A CPU's units gain less than a GPU's, so they need more rows and columns.
_FEWEST_DRAWS, _MOST_ROWS = 128, 8192
_SMALLEST_ON_CPU, _SMALLEST_ON_GPU = (256, 2048), (1, 512)
# A score that is computed by itself costs about as much as this many in a product.
_COST_OF_A_PAIR = 64
# A column counts as discrete if, among so many of its first rows, so many repeat the row before.
_FIRST_ROWS, _REPEATS = 64, 4


@dataclass(frozen=True, eq=False)
class Vectors:
    """Float32 draws ``(1 or chunk, draws, n)``."""

    values: Tensor

    @cached_property
    def rounded(self) -> Tensor:
        """The draws in bfloat16."""
        return self.values.bfloat16()

    @cached_property
    def error(self) -> Tensor:
        """Cauchy and Schwarz's bound on the error of a bfloat16 product with a unit column."""
        both = self.values, self.values - self.rounded
        length, lost = (torch.linalg.vector_norm(part, dim=-1).amax(dim=-1) for part in both)
        of_length = _ROUNDING + _ADDITION * self.values.shape[-1]
        error: Tensor = length * of_length + lost * (1 + _ROUNDING)
        return error.view(-1, 1, 1)


@dataclass(frozen=True)
class Product:
    """Draws and float32 columns ``(1 or chunk, n, k)`` that are yet to be multiplied."""

    vectors: Vectors
    columns: Tensor

    def exact(self, draws: Tensor | None = None) -> Tensor:
        """Return the float32 scores of all draws, or of those at ``(chunk, m)`` positions."""
        values = self.vectors.values
        if draws is not None:
            values = _of_draws(values, draws)
        return _multiply(values, self.columns)

    def rough(self, kept_exact: Tensor | None = None) -> Tensor:
        """Return the units' scores, but float32 ones in the columns of a ``(chunk, k)`` mask."""
        scores = _multiply(self.vectors.rounded, self.columns.bfloat16()).float()
        if kept_exact is None:
            return scores
        marked = kept_exact.unsqueeze(1).float().topk(int(kept_exact.sum(dim=-1).amax()))
        # A problem with fewer such columns repeats the first column, which is always among them.
        index = marked.indices * (marked.values > 0)
        exact = _multiply(self.vectors.values, self.columns.take_along_dim(index, -1))
        return scores.scatter_(-1, index.expand_as(exact), exact)

    def some(self, draws: Tensor, places: Tensor) -> Tensor:
        """Return ``exact(draws)`` at ``(pairs, 3)`` places, and 0 elsewhere."""
        values, columns = self.vectors.values, self.columns.mT
        all_draws, all_columns = values.flatten(0, 1), columns.contiguous().flatten(0, 1)
        draws, scores = _flat(draws, values), values.new_zeros(*draws.shape, columns.shape[1])
        at_once = max(1, backend.chunk_elements(values.device) // (2 * values.shape[-1]))
        for problem, draw, column in (part.unbind(-1) for part in places.split(at_once)):
            first_column = problem * columns.shape[1] if len(columns) > 1 else 0
            terms = all_draws.index_select(0, draws[problem, draw])
            terms *= all_columns.index_select(0, first_column + column)
            scores[problem, draw, column] = terms.sum(dim=-1)
        return scores

    def errors(self) -> Tensor:
        """Bound each column's error in ``rough``, less its last rounding; ``(…, 1, k)``."""
        return self.vectors.error * _lengths(self.columns)

    def are_discrete(self) -> Tensor:
        """Return which columns have few values, ``(1 or chunk, k)``."""
        first = self.columns[:, :_FIRST_ROWS]
        return (first[:, 1:] == first[:, :-1]).sum(dim=1) >= _REPEATS


class Flipped(NamedTuple):
    """Scores that are sums of columns' entries with random signs, so their spread is known.

    Attributes:
        scores: Those scores.
        columns: What the signs multiply, ``(chunk, entries, k)``.
        by_model: The spreads that the model expects, ``(chunk, 1, k)``.
    """

    scores: Tensor | Product
    columns: Tensor
    by_model: Tensor


# Scores ``(chunk, draws, k)`` to overwrite, or what gives them.
Scores = Tensor | Product | Flipped
# Given a way to multiply products out, returns what the scores are divided by.
Divisor = Callable[[Callable[[Product], Tensor]], Tensor]


class Sizes(NamedTuple):
    """The dual norms of a block's scores.

    Attributes:
        values: All of them, ``(chunk, draws, k)``.
        largest: Each draw's largest so far, ``(chunk, draws)``, to float32's precision.
        spreads: Their root mean squares over all possible draws, ``(chunk, k)``, where known.
        by_model: Those that the model expects, likewise.
    """

    values: Tensor
    largest: Tensor
    spreads: Tensor | None = None
    by_model: Tensor | None = None


def times(vectors: Tensor) -> Callable[[Tensor], Product]:
    """Score columns by one product with ``(draws, n)`` or ``(chunk, draws, n)`` vectors."""
    return partial(Product, Vectors(vectors if vectors.ndim == 3 else vectors[None]))


def multiplied(scores: Scores, multiply: Callable[[Product], Tensor] = Product.exact) -> Tensor:
    """Return scores as a tensor."""
    scores = scores.scores if isinstance(scores, Flipped) else scores
    return multiply(scores) if isinstance(scores, Product) else scores


def measure(
    scores: Scores,
    divisor: Divisor | None,
    dual_norms_: Callable[[Tensor], Tensor],
    so_far: Tensor,
    width: int,
    notable: Callable[[Tensor | None], Tensor] | None,
) -> Sizes:
    """Multiply out a block's scores, on the matrix units if that pays, and take their sizes.

    Args:
        so_far: Each draw's largest size in the earlier blocks, ``(chunk, draws)``.
        width: How many columns all blocks have together.
        notable: For a tally: given any known spreads, tells which columns look significant.
    """

    def sizes_by(multiply: Callable[[Product], Tensor]) -> tuple[Tensor, Tensor | None]:
        sizes = dual_norms_(multiplied(scores, multiply))
        divided_by = None if divisor is None else divisor(multiply)
        return sizes if divided_by is None else sizes.div_(divided_by), divided_by

    def of_each_problem(values: Tensor) -> Tensor:
        return dual_norms_(values.expand(len(so_far), -1, -1).clone())

    spreads = by_model = kept_exact = None
    if isinstance(scores, Flipped):
        spreads = of_each_problem(_lengths(scores.columns)).squeeze(1)
        by_model = of_each_problem(scores.by_model).squeeze(1)
        scores = scores.scores
    product = scores if isinstance(scores, Product) and _suits_units(scores, width) else None
    if product is not None and notable is not None:
        kept_exact = notable(spreads) | product.are_discrete()
        kept_exact[:, 0] = True
    if product is None or (kept_exact is not None and kept_exact.all()):
        sizes, _ = sizes_by(Product.exact)
        return Sizes(sizes, so_far.maximum(sizes.amax(dim=-1)), spreads, by_model)

    sizes, divided_by = sizes_by(partial(Product.rough, kept_exact=kept_exact))
    errors = of_each_problem(product.errors())
    errors = (errors if divided_by is None else errors / divided_by).amax(dim=-1)
    relative = _OF_A_SCORE if divisor is None else _OF_A_RATIO
    draws, places = _contenders(sizes, errors, relative, so_far)
    if draws.numel():
        is_sparse = len(places) * _COST_OF_A_PAIR < draws.numel() * sizes.shape[-1]
        again = partial(Product.some, places=places) if is_sparse else Product.exact
        exact, _ = sizes_by(partial(again, draws=draws))
        so_far = so_far.scatter(-1, draws, so_far.gather(-1, draws).maximum(exact.amax(dim=-1)))
    return Sizes(sizes, so_far, spreads, by_model)


def _suits_units(product: Product, width: int) -> bool:
    (_, draws, length), device = product.vectors.values.shape, product.columns.device
    rows, columns = _SMALLEST_ON_CPU if device.type == "cpu" else _SMALLEST_ON_GPU
    pays = draws >= _FEWEST_DRAWS and rows <= length <= _MOST_ROWS and width >= max(columns, length)
    return pays and backend.has_matrix_units(device)


def _contenders(
    sizes: Tensor, errors: Tensor, relative: float, so_far: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the draws whose largest size may lie in this block, and the places where it may.

    Every problem gets as many draws as the one that needs the most. A term's columns have one
    size, so all or none of them are among the places.
    """
    found = sizes.amax(dim=-1)
    margin = errors + relative * (errors + found)
    excess = found + margin - so_far
    draws = excess.topk(int((excess > 0).sum(dim=-1).amax()), sorted=False).indices
    least = (so_far.maximum(found - margin) - margin).gather(-1, draws)
    return draws, (_of_draws(sizes, draws) >= least.unsqueeze(-1)).nonzero()


def _lengths(columns: Tensor) -> Tensor:
    # Torch's norm is slow along any axis but the last.
    return columns.square().sum(dim=1, keepdim=True).sqrt_()


def _of_draws(values: Tensor, draws: Tensor) -> Tensor:
    # Selecting whole rows is several times as fast as a gather.
    rows = values.flatten(0, 1).index_select(0, _flat(draws, values).flatten())
    return rows.view(*draws.shape, values.shape[-1])


def _flat(draws: Tensor, values: Tensor) -> Tensor:
    """Turn ``(chunk, m)`` positions of draws into rows of ``values.flatten(0, 1)``."""
    return draws + values.shape[1] * torch.arange(len(values), device=draws.device).unsqueeze(-1)


def _multiply(vectors: Tensor, columns: Tensor) -> Tensor:
    if len(columns) == 1 and columns.device.type == "cpu":
        # A CPU packs the shared columns once for one tall product, and again for each of a batch.
        return vectors @ columns[0]
    chunk = max(len(vectors), len(columns))
    return torch.bmm(vectors.expand(chunk, -1, -1), columns.expand(chunk, -1, -1))
