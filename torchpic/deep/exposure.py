"""Whom a user's own training has shown to a network, as far as its loaders and batches tell."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from itertools import zip_longest
from typing import Any

import numpy as np
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, Subset

from torchpic.deep.batches import Rows
from torchpic.deep.own_batches import roster_of
from torchpic.deep.runtime import ALONE, Ranks
from torchpic.deep.subjects import sampled
from torchpic.inputs.overlap import Roster

# If an epoch leaves subjects out, later ones are digested too, but only so many, as it takes time.
_MOST_PASSES = 3


class Exposure:
    """Digests the batches of the first passes over some loaders.

    Attributes:
        finished: The packed rosters of the passes before ``finish``.
        shares_items: Whether their loaders draw on the same items as the held-out one.
    """

    def __init__(self) -> None:
        self.finished: list[bytes] = []
        self.shares_items = False
        # A run that resumes within an epoch may not announce that pass.
        self._passes: list[list[Roster]] = [[]]
        self._datasets: list[int] = []
        self._passes_left = _MOST_PASSES
        self._is_watching = True

    def begin_pass(self, loaders: Any, ranks: Ranks) -> None:
        """Watch the coming pass, unless the earlier ones have shown these subjects."""
        datasets = [getattr(loader, "dataset", loader) for loader in each_loader(loaders)]
        if (known := list(map(id, datasets))) != self._datasets:
            self._datasets, self._passes_left = known, _MOST_PASSES
        elif self._passes_left and all(isinstance(dataset, Sized) for dataset in datasets):
            shown = sum(len(batch.inputs) for batch in self._passes[-1]) * ranks.count
            self._passes_left *= shown < sum(map(len, datasets))
        self._is_watching = self._passes_left > 0
        if self._is_watching:
            self._passes_left -= 1
            self._passes.append([])

    def see(self, batch: Any) -> None:
        """Take note of a batch."""
        if self._is_watching and (roster := roster_of(batch)) is not None:
            self._passes[-1].append(roster)

    def finish(self, loaders: Any, held_out: Any, ranks: Ranks) -> None:
        """Pool what the ranks have seen, and compare the loaders with the held-out one."""
        self.finished += self.rosters(ranks)
        self._passes, self.shares_items = [[]], _share_items(loaders, held_out, ranks)

    def rosters(self, ranks: Ranks = ALONE) -> list[bytes]:
        """Return each pass's packed roster, over all ranks.

        Passes stay apart: together they would repeat every subject, and that hides an overlap.
        """
        passes = zip_longest(*ranks.gather(self._passes), fillvalue=())
        batches = ([batch for share in shares for batch in share] for shares in passes)
        return list(
            dict.fromkeys(_each_once(Roster.join(shown)).packed() for shown in batches if shown)
        )


def _each_once(roster: Roster) -> Roster:
    """Drop what a sampler drew again, unless inputs are so coarse that subjects share them."""
    first = np.unique(roster.inputs, return_index=True)[1]
    can_tell = len(np.unique(roster.outcomes)) > 1
    return roster.take(first) if can_tell and not roster.is_coarse else roster


def each_loader(loaders: Any) -> Iterator[Any]:
    """Yield the loaders in a dict or a list of them."""
    parts = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    if isinstance(parts, list | tuple) and any(isinstance(part, DataLoader) for part in parts):
        for part in parts:
            yield from each_loader(part)
    elif loaders is not None:
        yield loaders


def is_indexed(loader: Any) -> bool:
    """Whether a loader draws batches of positions from a dataset, and comes to an end."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return False
    batches = loader.batch_sampler
    return isinstance(getattr(batches, "sampler", batches), Sized)


def _share_items(loaders: Any, held_out: Any, ranks: Ranks) -> bool:
    """Whether any of the loaders draws an item of a dataset that ``held_out`` draws too."""
    if not is_indexed(held_out):
        return any(loader is held_out for loader in each_loader(loaders))
    kept = list(_sources(held_out.dataset, sampled(held_out, ranks)[0]))
    for loader in filter(is_indexed, each_loader(loaders)):
        # Run the loader's sampler only if it draws on one of the same datasets.
        roots = {id(root) for root, _ in _sources(loader.dataset, np.arange(0))}
        if any(id(root) in roots for root, _ in kept):
            drawn = list(_sources(loader.dataset, sampled(loader, ranks)[0]))
            if any(a is b and np.isin(i, j).any() for a, i in kept for b, j in drawn):
                return True
    return False


def _sources(dataset: Any, positions: Rows) -> Iterator[tuple[Any, Rows]]:
    """Trace positions through subsets and concatenations to the datasets that hold the items."""
    if isinstance(dataset, Subset):
        yield from _sources(dataset.dataset, np.asarray(dataset.indices)[positions])
    elif isinstance(dataset, ConcatDataset):
        ends: Sequence[int] = dataset.cumulative_sizes
        for part, start, end in zip(dataset.datasets, [0, *ends], ends, strict=False):
            yield from _sources(part, positions[(start <= positions) & (positions < end)] - start)
    else:
        yield dataset, positions
