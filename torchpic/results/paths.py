"""Features that change with time: the stretch of its subject's life for which each row holds."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpic.inputs.features import ArrayLike
from torchpic.inputs.vectors import Array, as_vector, check_numbers, code_strata
from torchpic.messages import InputError, option


@dataclass(frozen=True)
class Paths:
    """A row holds in ``(start, stop]``: until its subject's next row, or for ever.

    Attributes:
        owner: Each row's subject, numbered in order of appearance.
    """

    owner: Tensor
    start: Tensor
    stop: Tensor

    @classmethod
    def check(cls, count: int, entry: ArrayLike = None, subject: ArrayLike = None) -> Self:
        """Chain each subject's rows by their entries. By default a row is a subject."""
        start, stop = np.full(count, -np.inf), np.full(count, np.inf)
        if entry is not None:
            start = check_numbers("entry", as_vector("entry", entry, count)).astype(np.float64)
        owner: Array = np.arange(count)
        if subject is not None:
            codes, labels = code_strata(as_vector("subject", subject, count), name="subject")
            owner = np.unique(codes, return_index=True)[1].argsort().argsort()[codes]
            order = np.lexsort((start, owner))
            follows = owner[order[1:]] == owner[order[:-1]]
            earlier, later = order[:-1][follows], order[1:][follows]
            stop[earlier] = start[later]
            if len(tied := np.flatnonzero(stop == start)):
                who = labels[codes[tied[0]]]
                raise InputError(
                    "rows_overlap",
                    f"Several rows of subject {who!r} start at once, so they are no path through "
                    f"time. Give each its own start in {option('data.entry')}, or leave out "
                    f"{option('data.subject')} to predict each row alone.",
                    subject=who,
                )
        return cls(*map(torch.from_numpy, (owner, start, stop)))

    def __len__(self) -> int:
        return int(self.owner.max()) + 1 if len(self.owner) else 0

    def sum_before(self, values: Tensor) -> Tensor:
        """Return, for each row, the sum of the values of its subject's earlier rows."""
        order = torch.from_numpy(np.lexsort((self.start.numpy(), self.owner.numpy())))
        owner, before = self.owner[order], values[order].cumsum(dim=0) - values[order]
        before = before - before[torch.searchsorted(owner, owner)]
        return torch.empty_like(values).index_copy_(0, order, before)

    def blocks(self, most_rows: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield about so many rows at a time, of whole subjects, with their subjects from 0."""
        owner, order = self.owner.sort(stable=True)
        start = 0
        while start < len(order):
            last = owner[min(start + most_rows, len(order)) - 1]
            stop = int(torch.searchsorted(owner, last, right=True))
            yield order[start:stop], owner[start:stop] - owner[start]
            start = stop
