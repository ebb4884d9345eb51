"""Records of a batch, from which some problems can be taken."""

import copy
from typing import Self

from torch import Tensor


class Rows:
    """A record in which every tensor, and every such record, has one row a problem."""

    def select(self, rows: Tensor | slice) -> Self:
        """Keep some rows."""
        some = copy.copy(self)
        for name, held in vars(self).items():
            if isinstance(held, Tensor | Rows):
                vars(some)[name] = held[rows] if isinstance(held, Tensor) else held.select(rows)
        return some
