"""Statistics of many ``(m, n)`` columns at once, each over the cells that a mask marks.

Other cells may hold anything. So columns of cohorts of any sizes, with any gaps, make one tensor.
"""

import torch
from torch import Tensor

from torchpic.core.risksets import tie_bounds
from torchpic.core.rows import Rows


def mean(values: Tensor, mask: Tensor) -> Tensor:
    """Return each column's mean; NaN if it has no cell."""
    return values.double().where(mask, 0.0).sum(dim=-1) / mask.sum(dim=-1)


def least(values: Tensor, mask: Tensor) -> Tensor:
    """Return each column's least value."""
    return values.where(mask, torch.inf).amin(dim=-1)


def greatest(values: Tensor, mask: Tensor) -> Tensor:
    """Return each column's greatest value."""
    return values.where(mask, -torch.inf).amax(dim=-1)


def centred(values: Tensor, mask: Tensor) -> Tensor:
    """Subtract each column's mean, and put 0 in the other cells."""
    return (values.double() - mean(values, mask).unsqueeze(-1)).where(mask, 0.0)


def standardised(values: Tensor, mask: Tensor) -> Tensor:
    """Give each column the mean 0 and, unless it is constant, the variance 1."""
    values = centred(values, mask)
    spread = values.norm(dim=-1) / mask.sum(dim=-1).double().sqrt()
    return values.div_(spread.where(spread > 0, 1.0).unsqueeze(-1))


class Ranking(Rows):
    """Columns that are sorted once, and can then be ranked within any mask. NaN sorts last."""

    def __init__(self, values: Tensor) -> None:
        self.values = values
        self.sorted, self.order = values.nan_to_num(nan=torch.inf).sort(dim=-1)
        self.first, self.last = tie_bounds(self.sorted)

    def running(self, mask: Tensor) -> Tensor:
        """Count the marked cells before each place in sorted order, ``(m, n + 1)``."""
        return torch.constant_pad_nd(mask.gather(-1, self.order).cumsum(dim=-1), (1, 0))

    def standard_ranks(self, mask: Tensor) -> Tensor:
        """Return standardised ranks, with ties at their mean rank."""
        running = self.running(mask)
        doubled = running.gather(-1, self.first) + running[:, 1:].gather(-1, self.last)
        return standardised(doubled.scatter(-1, self.order, doubled), mask)

    def median(self, mask: Tensor) -> Tensor:
        """Return each column's median, ``(m, 1)``."""
        running = self.running(mask)[:, 1:].contiguous()
        middle = torch.cat([running[:, -1:] + 1, running[:, -1:] + 2], dim=-1) // 2
        places = torch.searchsorted(running, middle).clamp_(max=running.shape[1] - 1)
        return self.sorted.gather(-1, places).mean(dim=-1, keepdim=True)

    def counts(self, mask: Tensor) -> Tensor:
        """Return how often each value occurs, at its first place in sorted order; 0 elsewhere."""
        marked = mask.gather(-1, self.order).long()
        return torch.zeros_like(marked).scatter_add_(-1, self.first, marked)

    def distinct(self, mask: Tensor) -> Tensor:
        """Return how many different values each column has."""
        return (self.counts(mask) > 0).sum(dim=-1)
