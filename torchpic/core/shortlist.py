"""The strongest columns of a matrix on disk, so that the solver's steps need not read it."""

import torch
from torch import Tensor

from torchpic.core.design import Design
from torchpic.core.groups import GroupPenalty
from torchpic.core.penalties import Penalty
from torchpic.core.solver import least_bar

# Each problem lists this share of the columns, and at least so many. A column that is left out
# then starts at about half of λ or less.
_SHARE_LISTED, _FEWEST_LISTED = 0.01, 256
# In numbers: a first list, and the solver's residuals that wait for their check.
_ROOM, _MOST_UNCHECKED = 1 << 26, 1 << 25


def shortlist_of(
    design: Design, problems: Tensor, penalty: Penalty, scores: Tensor, lam: Tensor
) -> "Shortlist | None":
    """Return a short list if the design is read from a file, and each column is a term."""
    if not design.is_stored or isinstance(penalty, GroupPenalty):
        return None
    bars = least_bar(lam)
    return Shortlist(design, problems, scores, bars) if bool((bars > 0).all()) else None


class Shortlist(Design):
    """A design in which only the columns that are listed have scores.

    One pass then scores the others at every point where the solver asked. If none was high enough
    to enter there, the fit is the very one that the whole design gives.

    Args:
        problems: Their positions in the design, ``(batch,)``.
        scores: Each column's score at the start, ``(batch, p)``.
        bars: The least score that could let a column into each one's fit, above 0.
    """

    def __init__(self, whole: Design, problems: Tensor, scores: Tensor, bars: Tensor) -> None:
        positions = problems.tolist()
        self._whole, self.columns, self._sizes = whole, whole.columns, whole._sizes
        self._bars = bars.new_ones(max(positions) + 1).index_copy_(0, problems, bars)
        self._room = max(_FEWEST_LISTED, _ROOM // max(map(whole.size, positions)))
        self._is_listed = torch.zeros_like(scores[0], dtype=torch.bool)
        self._reached = torch.zeros_like(scores[0])
        self._held: Design | None = None
        self._asked: list[tuple[Tensor, Tensor]] = []
        each = max(_FEWEST_LISTED, round(_SHARE_LISTED * scores.shape[1]))
        self._add((scores / bars.unsqueeze(-1)).amax(dim=0), min(each * len(bars), self._room))

    def correlate(self, vectors: Tensor, problems: Tensor) -> Tensor:
        # Where memory cannot hold the columns that matter, every step reads the file.
        if self._count > 2 * self._room:
            return self._whole.correlate(vectors, problems)
        self._held = self._held or self._whole.restricted(self._is_listed)
        if self._count < len(self._is_listed):
            self._asked.append((vectors, problems))
        if sum(asked.numel() for asked, _ in self._asked) > _MOST_UNCHECKED:
            self._check()
        return self._held.correlate(vectors, problems)

    def gather(self, index: Tensor, order: Tensor | None, problems: Tensor) -> Tensor:
        return self._whole.gather(index, order, problems)

    def block(self, problems: Tensor, span: slice, size: int) -> Tensor:
        return self._whole.block(problems, span, size)

    def has_missed(self) -> bool:
        """Say whether a column that was not listed could have entered. If so, it is listed now."""
        self._check()
        reached, self._reached = self._reached, torch.zeros_like(self._reached)
        if missed := bool((reached >= 1).any()):
            # The next fit may take another way, so the columns that came near are listed too.
            self._add(reached, _FEWEST_LISTED)
        return missed

    def _check(self) -> None:
        if self._asked:
            vectors, problems = (torch.cat(parts) for parts in zip(*self._asked, strict=True))
            scores = self._whole.correlate(vectors, problems).abs_() / self._bars[problems, None]
            self._reached.clamp_(min=scores.amax(dim=0).masked_fill_(self._is_listed, 0))
        self._asked = []

    def _add(self, strength: Tensor, count: int) -> None:
        self._is_listed[strength.topk(min(count, len(strength))).indices] = True
        self._is_listed |= strength >= 1
        self._count = int(self._is_listed.sum())
        self._held = None
