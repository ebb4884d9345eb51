"""Each score's own spread, which holds even where the features predict censoring.

A score's variance has two estimates: O, the sum of x² over the events, and E, its sum over the
expected events. The spread is (√O + 2√E) / 3. For a count of events among a few carriers, a score
over that is close to the root of the likelihood ratio, so both of its tails are nearly normal.
"""

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchpic.core import backend, likelihood
from torchpic.core.design import Design, columns_at_once
from torchpic.core.drawing import Sampler, SpreadScorer
from torchpic.core.penalties import Penalty, Positions
from torchpic.core.products import Divisor, multiplied, times
from torchpic.core.risksets import group_sums
from torchpic.core.samplers import NullModel
from torchpic.core.split import SplitDesign

# A column that is constant, or that the strata determine, has only rounding for its score.
_LEAST_SPREAD = 0.01


class Spreads:
    """The spreads of a batch of problems without weights or covariates.

    The columns of a term share one spread, so that it does not depend on how they are coded.
    """

    def __init__(self, model: NullModel, penalty: Penalty) -> None:
        risk, self._penalty = model.risk, penalty
        self._events = risk.unsort(risk.event_weight).float()
        self._expected = risk.unsort(model.at.expected).float()
        self._residuals = risk.unsort(likelihood.residuals(risk, model.at))
        self._strata = model.strata

    def of_columns(self, values: Tensor, rows: Tensor, columns: Positions) -> Tensor:
        """Return the spreads ``(rows, k)`` of float32 values ``(1 or rows, n, k)``."""
        size = values.shape[1]
        counts = torch.stack([self._events[rows, :size], self._expected[rows, :size]], dim=1)
        sums = times(counts)(self._squares(values, rows, columns)).exact()
        return _spread(*sums.unbind(dim=1))

    def of_design(self, design: Design, problems: Tensor, rows: Tensor, size: int) -> Tensor:
        """Return every column's spread, for rows that are these problems of the design."""
        if isinstance(design, SplitDesign):
            # Each rank reads its share of the columns, and only the spreads are sent.
            here = copy.copy(self)
            here._penalty = self._penalty.within(design.split.span)
            return design.split.ranks.joined(here.of_design(design.part, problems, rows, size))
        step = columns_at_once(size)
        spans = self._penalty.spans(design.columns.scale.shape[1], step)
        at_once = max(1, backend.chunk_elements(rows.device) // (size * spans[0].stop))

        def of_chunk(chunk: Tensor, some: Tensor) -> Tensor:
            parts = [self.of_columns(design.block(chunk, s, size), some, s) for s in spans]
            return torch.cat(parts, dim=-1)

        return torch.cat([*map(of_chunk, problems.split(at_once), rows.split(at_once))])

    def shuffled(self, shuffles: Callable[[Tensor], Sampler]) -> Sampler:
        """Return the sampler of scores over their spreads.

        Args:
            shuffles: Makes the sampler of ``(batch, n)`` vectors, with the same shuffles always.
        """
        scores, events, expected = map(shuffles, (self._residuals, self._events, self._expected))

        def spreads(cells: slice, rows: Tensor) -> SpreadScorer:
            over_events, over_expected = events.scorer(cells, rows), expected.scorer(cells, rows)

            def of_block(block: Tensor, span: slice) -> Divisor:
                squares = self._squares(block, rows, span)
                sums = over_events(squares), over_expected(squares)
                return lambda multiply: _spread(*(multiplied(part, multiply) for part in sums))

            return of_block

        centred_rows = 0 if self._strata is None else self._strata.shape[1]
        return replace(scores, held=3 * scores.held, spreads=spreads, mapped_rows=centred_rows)

    def _squares(self, values: Tensor, rows: Tensor, columns: Positions) -> Tensor:
        if self._strata is not None:
            strata = self._strata[rows, : values.shape[1]].unsqueeze(1)
            values = values.mT.expand(len(rows), -1, -1)
            sizes = group_sums(torch.ones_like(values[:, :1]), strata)
            values = (values - group_sums(values, strata.expand_as(values)).div_(sizes)).mT
        return self._penalty.mean_squares(values, columns)


def _spread(over_events: Tensor, over_expected: Tensor) -> Tensor:
    """Overwrite both sums. Rounding can leave them below 0."""
    events, expected = (sums.clamp_(min=0).sqrt_() for sums in (over_events, over_expected))
    return events.lerp_(expected, 2 / 3).clamp_(min=_LEAST_SPREAD)
