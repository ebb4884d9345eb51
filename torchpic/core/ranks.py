"""Exchanges among processes that run one fit in step.

Every exchange opens with a roll call, in which each rank says which step it is at. So a rank that
has failed, or gone another way, stops the others at once, and no data are ever mismatched.
"""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

_Item = TypeVar("_Item")
# In place of a step, from a rank that has failed.
_FAILED = -1


class BrokenOff(Exception):
    """The ranks cannot go on together. The arguments are a code and the reason."""


class RankGroup:
    """The ranks of a Gloo group. All must make the same calls, in the same order."""

    def __init__(self, group: Any) -> None:
        self._group = group
        self.rank, self.count = dist.get_rank(group), dist.get_world_size(group)
        self.on_machine = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))

    def joined(self, part: Tensor, dim: int = -1, asked: Tensor | None = None) -> Tensor:
        """Concatenate every rank's tensor. They may differ in length along ``dim``.

        Args:
            asked: The positions that the ranks answer for, which must be the same on all.
        """
        mine = part.movedim(dim, 0).cpu()
        step = f"{mine.dtype}{mine.shape[1:]}{None if asked is None else asked.tolist()}"
        lengths = self._roll_call(zlib.crc32(step.encode()), len(mine))
        whole = mine.new_empty(sum(lengths), *mine.shape[1:])
        pieces = whole.split(lengths)
        pieces[self.rank].copy_(mine)
        with _watched():
            for rank, piece in enumerate(pieces):
                if piece.numel():
                    # As bytes, since Gloo knows only some types.
                    dist.broadcast(piece.flatten().view(torch.uint8), rank, self._group)
        return whole.to(part.device).movedim(0, dim)

    def largest(self, values: Tensor) -> Tensor:
        """Return the maxima over the ranks."""
        return self.joined(values.unsqueeze(0), 0).amax(dim=0)

    def summed(self, values: Tensor) -> Tensor:
        """Return the sums over the ranks."""
        return self.joined(values.unsqueeze(0), 0).sum(dim=0)

    def gathered(self, mine: _Item, what: str) -> list[_Item]:
        """Return every rank's object."""
        self._roll_call(zlib.crc32(what.encode()))
        return self._objects(mine)

    def fail(self, reason: str) -> None:
        """Have the other ranks raise ``BrokenOff`` with this reason, at their next exchange."""
        self._answers(_FAILED, 0)
        self._objects(reason)

    def close(self) -> None:
        """Hang up. A group whose threads outlive the interpreter can abort the process."""
        dist.destroy_process_group(self._group)
        del self._group

    def _roll_call(self, step: int, length: int = 0) -> list[int]:
        """Check that all ranks are at this step, and return the lengths that they announce."""
        steps, lengths = self._answers(step, length)
        if _FAILED in steps:
            rank = steps.index(_FAILED)
            raise BrokenOff("rank_failed", f"Rank {rank} failed: {self._objects('')[rank]}")
        if len(set(steps)) > 1:
            raise BrokenOff(
                "ranks_out_of_step",
                "The ranks went different ways in one fit. Run the same program on all, with "
                "the same kind of processor and the same number of threads.",
            )
        return lengths

    def _answers(self, step: int, length: int) -> list[list[int]]:
        answers = torch.empty(self.count, 2, dtype=torch.int64, device="cpu")
        with _watched():
            dist.all_gather([*answers], answers.new_tensor([step, length]), self._group)
        return answers.T.tolist()

    def _objects(self, mine: _Item) -> list[_Item]:
        found: list[Any] = [None] * self.count
        with _watched():
            dist.all_gather_object(found, mine, self._group)
        return found


@contextmanager
def _watched() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        reason = "Another rank died or stopped answering, so this one stops too. See its log."
        raise BrokenOff("rank_lost", reason) from error


# The ranks that share the running fit, if any do.
SHARING: ContextVar[RankGroup | None] = ContextVar("sharing", default=None)
