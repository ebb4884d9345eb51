"""Who is at risk when. Times are ranked here once and exactly; all else uses the ranks."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchpic.core.intervals import Intervals
from torchpic.core.rows import Rows
from torchpic.core.strata import StrataTable


@dataclass(frozen=True)
class RiskSets(Rows):
    """The risk sets of a batch of problems.

    Subjects are sorted by stratum and then from the latest time down. Every tensor is
    ``(batch, n)`` in that order, but for ``total``. A subject of weight 0 is padding.

    Attributes:
        order: The input row at each position.
        first: The first position with the same stratum and time.
        last: The last such position.
        event_weight: The weight of each event, and 0 for a censored subject.
        term_weight: The weight of each position's log risk sum in the loss.
        log_weight: The logs of the case weights, if there are any.
        tie_share: Under Efron's rule, the share of the tied events that has left the risk set.
        at_risk: With strata or late entry, the positions at which each subject is at risk.
        total: The sum of the weights, or the number of subjects, ``(batch,)``.
        subject: Where a subject can have several rows, each row's, from 0 up.
        by_stratum: A faster way to the sums of ``at_risk``, if ``with_shortcuts`` found one.
        may_tie: False if that found no ties.
    """

    order: Tensor
    first: Tensor
    last: Tensor
    event_weight: Tensor
    term_weight: Tensor
    log_weight: Tensor | None
    tie_share: Tensor | None
    at_risk: Intervals | None
    total: Tensor
    subject: Tensor | None = None
    by_stratum: StrataTable | None = None
    may_tie: bool = True

    @classmethod
    def build(
        cls,
        event: Tensor,
        time: Tensor,
        *,
        strata: Tensor | None = None,
        weight: Tensor | None = None,
        entry: Tensor | None = None,
        efron: bool = False,
        order: Tensor | None = None,
    ) -> "RiskSets":
        """Rank the outcomes, each ``(batch, n)``. Strata are codes from 0 up.

        A caller who has the rows from the latest time down may pass them as ``order``.
        """
        batch, length = time.shape
        order = time.argsort(dim=-1, descending=True, stable=True) if order is None else order
        key = time.gather(-1, order)
        reach = None
        if strata is not None or entry is not None:
            key, order, reach = _rank_with_reach(key, order, strata, entry)
        first, last = tie_bounds(key)

        event_weight = event.gather(-1, order).double()
        total = event_weight.new_full((batch,), length)
        log_weight = None
        if weight is not None:
            weight = weight.gather(-1, order).double()
            event_weight, total, log_weight = event_weight * weight, weight.sum(-1), weight.log()
        term_weight, tie_share = event_weight, None
        if efron:
            term_weight, tie_share = _efron_terms(event_weight, first, last)
        at_risk = None if reach is None else Intervals.between(first, reach)
        return cls(
            order, first, last, event_weight, term_weight, log_weight, tie_share, at_risk, total
        )

    def with_shortcuts(self, only_strata: Tensor | None) -> "RiskSets":
        """Check once whether there are no ties, or only strata, since either makes sums cheaper.

        Args:
            only_strata: The strata's codes in input order, if there is no late entry.
        """
        if only_strata is None:
            return replace(self, may_tie=not torch.equal(self.first, self.last))
        table = StrataTable.of(self.sort(only_strata), self.first, self.last)
        return replace(self, by_stratum=table)

    @cached_property
    def is_censored(self) -> Tensor:
        """Which positions hold no event."""
        return self.event_weight == 0

    @cached_property
    def root_term_weight(self) -> Tensor:
        """The square root of ``term_weight``."""
        return self.term_weight.sqrt()

    def sort(self, values: Tensor) -> Tensor:
        """Put ``(batch, n)`` values from input order into this object's order."""
        return values.gather(-1, self.order)

    def unsort(self, values: Tensor) -> Tensor:
        """Put ``(batch, n)`` values back into input order."""
        return values.scatter(-1, self.order, values)

    def intervals(self) -> Intervals:
        """Return the positions at which each subject is at risk, in any design."""
        if self.at_risk is not None:
            return self.at_risk
        # The intervals end before the padding, so that draws from them do not depend on its length.
        real = (
            torch.ones_like(self.first) if self.log_weight is None else self.log_weight.isfinite()
        )
        return Intervals.between(self.first, self.first.clamp(min=real.sum(-1, keepdim=True) - 1))

    def stops(self) -> Tensor:
        """Return the position after the last at which each subject is at risk."""
        lengths = self.sum_while_at_risk(torch.ones_like(self.event_weight).unsqueeze(1))
        return self.first + lengths.squeeze(1).long()

    def log_sum_at_risk(self, logs: Tensor) -> Tensor:
        """Sum over each position's risk set, on the log scale; ``(batch, n)``."""
        if (sums := self._sums) is not None:
            return sums.log_sum_covering(logs)
        return self._at_tie(logs.logcumsumexp(dim=-1), self.last)

    def sum_at_risk(self, values: Tensor) -> Tensor:
        """Sum over each position's risk set, ``(batch, k, n)``."""
        if (sums := self._sums) is not None:
            return sums.sum_covering(values)
        return self._at_tie(values.cumsum(dim=-1), self.last.unsqueeze(1))

    def log_sum_while_at_risk(self, logs: Tensor) -> Tensor:
        """Sum over the positions where each subject is at risk, on the log scale."""
        if (sums := self._sums) is not None:
            return sums.log_sum_within(logs)
        return self._turned_back(logs.flip(-1).logcumsumexp(dim=-1).unsqueeze(1)).squeeze(1)

    def sum_while_at_risk(self, values: Tensor) -> Tensor:
        """Sum over the positions where each subject is at risk, ``(batch, k, n)``."""
        if (sums := self._sums) is not None:
            return sums.sum_within(values)
        return self._turned_back(values.flip(-1).cumsum_(dim=-1))

    @property
    def _sums(self) -> StrataTable | Intervals | None:
        return self.at_risk if self.by_stratum is None else self.by_stratum

    def _at_tie(self, running: Tensor, end: Tensor) -> Tensor:
        return running.gather(-1, end.expand_as(running)) if self.may_tie else running

    def _turned_back(self, running: Tensor) -> Tensor:
        if not self.may_tie:
            return running.flip(-1)
        return running.gather(-1, self._first_from_the_end.expand_as(running))

    @cached_property
    def _first_from_the_end(self) -> Tensor:
        return (self.first.shape[1] - 1 - self.first).unsqueeze(1)

    def sum_over_ties(self, values: Tensor) -> Tensor:
        """Sum over each position's group of ties, ``(batch, n)`` or ``(batch, k, n)``."""
        first = self.first if values.ndim == 2 else self.first.unsqueeze(1).expand_as(values)
        return group_sums(values, first)


def group_sums(values: Tensor, group: Tensor) -> Tensor:
    """Give each value the sum of its group along the last axis; groups are codes below n."""
    return torch.zeros_like(values).scatter_add_(-1, group, values).gather(-1, group)


def tie_bounds(key: Tensor) -> tuple[Tensor, Tensor]:
    """Return, for sorted keys, the first and the last position that has the same key."""
    position = torch.arange(key.shape[-1], device=key.device)
    starts = key != key.roll(1, dims=-1)
    first = (starts * position).cummax(dim=-1).values
    # A scatter is cheaper than a second running maximum taken from the far end.
    ends = first.scatter_reduce(-1, first, position.expand_as(first), "amax")
    return first, ends.gather(-1, first)


def _rank_with_reach(
    descending: Tensor, order: Tensor, strata: Tensor | None, entry: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Regroup by stratum, and find the last position at which each subject is at risk."""
    length = order.shape[-1]
    ascending = descending.flip(-1).contiguous()

    def later_than(moments: Tensor) -> Tensor:
        return length - torch.searchsorted(ascending, moments.contiguous(), right=True)

    key = later_than(descending)
    bound = torch.full_like(key, length) if entry is None else later_than(entry.gather(-1, order))
    if strata is not None:
        offset = strata.gather(-1, order) * (length + 1)
        key, regrouped = (key + offset).sort(dim=-1, stable=True)
        order, bound = order.gather(-1, regrouped), (bound + offset).gather(-1, regrouped)
    return key, order, torch.searchsorted(key, bound) - 1


def _efron_terms(event_weight: Tensor, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """Give tied events their mean weight, as R's ``coxph`` does, and their shares l / d."""
    is_event = (event_weight > 0).double()
    running = is_event.cumsum(dim=-1)
    earlier = running - is_event
    before_group = earlier.gather(-1, first)
    each = is_event / (running.gather(-1, last) - before_group).clamp_(min=1)
    return group_sums(event_weight, first) * each, (earlier - before_group) * each
