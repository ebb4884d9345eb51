"""When a problem that is going to be empty may stop drawing its null."""

from typing import NamedTuple

import torch
from torch import Tensor

# A problem with a p-value of exactly α gives up at a check with at most this chance.
_CHANCE_OF_A_LOSS = 2e-6


class Enough(NamedTuple):
    """The rule by which problems stop early. Stopping can only ever empty a fit.

    Attributes:
        bars: Each problem's λ₀, less what rounding may take off a draw that ties with it.
        alpha: The level.
        certain: A fit is sure to be empty once this many draws have reached its bar.
    """

    bars: Tensor
    alpha: float
    certain: int

    def stops(self, draws: Tensor, rows: Tensor, n_drawn: int) -> Tensor:
        """Return which of these rows may stop, given their ``n_drawn`` draws among NaNs."""
        counts = torch.arange(n_drawn + 1, dtype=torch.float64, device="cpu")
        reaching = torch.distributions.Binomial(n_drawn, counts.new_tensor(self.alpha))
        chance_of_more = 1 - reaching.log_prob(counts).exp().cumsum(dim=0)
        futile = 1 + int((chance_of_more > _CHANCE_OF_A_LOSS).sum())
        return (draws >= self.bars[rows].unsqueeze(-1)).sum(dim=-1) >= min(futile, self.certain)
