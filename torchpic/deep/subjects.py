"""A cohort that can be read in any order, and read again alike, whatever loader it came in."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    WeightedRandomSampler,
    default_collate,
)
from tqdm import tqdm

from torchpic.data import Matrix, Slides
from torchpic.deep.arrays import ArrayDataset, subject_of
from torchpic.deep.batches import (
    Columns,
    Rows,
    collate,
    count_subjects,
    indexable,
    one_subject,
    parts_of,
    split_batch,
    take,
)
from torchpic.deep.runtime import ALONE, Ranks, derived_seed, seeded
from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import Digests, Roster, input_digests
from torchpic.inputs.vectors import as_vector
from torchpic.messages import InputError
from torchpic.results.saving import content_digest

_Found = TypeVar("_Found")
_SAMPLE = 16
_CELLS_AT_ONCE = 1 << 18


@dataclass
class SubjectReader:
    """The subjects of a loader, each once.

    They are read here, since a trainer's own pass over a loader would pad it with repeats,
    cast its times to half precision, and give no way to hold subjects out or to replay a batch.

    Args:
        seed: Fixes any random augmentation in a pass over the subjects.
    """

    dataset: Any
    positions: Rows
    batch_size: int
    collate_fn: Callable[[Any], Any]
    workers: dict[str, Any]
    ranks: Ranks
    seed: int
    progress: bool = False
    _outcomes: Outcomes | None = field(default=None, init=False)
    _roster: Roster | None = field(default=None, init=False)
    _exact: Digests | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if (table := self.table) is not None:
            table.require_outcomes()
            self._outcomes = table.outcomes.take(self.positions)
            if (slides := self._slides) is not None:
                # They were digested when their files were checked, which spares a pass.
                self._roster = Roster.of(slides.digests()[self.positions], self._outcomes)
                columns = slides.features.to_numpy(np.float64)[self.positions]
                self._exact = self._roster.inputs ^ input_digests(columns, len(self), exact=True)

    @classmethod
    def from_loader(cls, loader: Any, seed: int = 0, ranks: Ranks = ALONE) -> Self:
        """Take a loader's dataset, batch size, collation and workers, and its sampler's subset."""
        if isinstance(loader, list | tuple) and loader and isinstance(loader[0], DataLoader):
            if len(loader) > 1:
                raise InputError(
                    "several_loaders",
                    f"Got {len(loader)} loaders. Join their datasets into one.",
                    count=len(loader),
                )
            loader = loader[0]
        if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
            items, size = _unbatched(loader)
            subjects = cls(items, np.arange(len(items)), size, collate, {}, ranks, seed)
        elif isinstance(loader.dataset, IterableDataset):
            items, size = list(loader.dataset), loader.batch_size or 1
            subjects = cls(items, np.arange(len(items)), size, loader.collate_fn, {}, ranks, seed)
        else:
            (positions, size), workers = sampled(loader, ranks), workers_of(loader)
            subjects = cls(loader.dataset, positions, size, loader.collate_fn, workers, ranks, seed)
        if len(subjects) == 0:
            raise InputError("no_subjects", "The loader holds no subjects.")
        subjects._check_ranks_agree()
        return subjects

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def everyone(self) -> Rows:
        """All the rows."""
        return np.arange(len(self))

    @property
    def arrays(self) -> ArrayDataset | None:
        """The whole cohort, if it lies in memory as it will be read."""
        plain = isinstance(self.dataset, ArrayDataset) and self.collate_fn is collate
        whole = plain and self._slides is None and len(self) == len(self.dataset)
        return self.dataset if whole else None

    @property
    def table(self) -> ArrayDataset | None:
        """The dataset, if its columns reach the module as they are, for all subjects or some."""
        plain = self.collate_fn in (collate, default_collate)
        return self.dataset if plain and isinstance(self.dataset, ArrayDataset) else None

    def label(self, row: int) -> str:
        """Name a subject in a message."""
        position = self.positions[row]
        if isinstance(self.dataset, ArrayDataset) and self.dataset.ids is not None:
            return f"subject {str(self.dataset.ids[position])!r}"
        return f"subject {position}"

    def batches(self, rows: Rows) -> list[Rows]:
        """Cut rows into batches of nearly one size, and as many for each rank where possible."""
        per_rank = math.ceil(len(rows) / self.batch_size / self.ranks.count)
        # BatchNorm cannot train on one subject, so an odd one out joins a pair.
        most = len(rows) if self.batch_size == 1 else max(len(rows) // 2, 1)
        return np.array_split(rows, min(most, per_rank * self.ranks.count))

    def read(self, batches: Sequence[Rows], seeds: Sequence[int]) -> Iterator[tuple[Any, Columns]]:
        """Yield each batch's input and outcomes. Its seed fixes any random augmentation."""
        read: Iterable[tuple[Any, Columns]]
        if (arrays := self.arrays) is not None:
            events = arrays.outcomes.event
            read = ((take(arrays.x, rows), {"event": events[rows]}) for rows in batches)
        else:
            reader = _SeededBatches(self, batches, seeds)
            # With a generator of its own, the loader leaves the global random state alone.
            options: dict[str, Any] = self.workers | {"generator": torch.Generator()}
            read = DataLoader(reader, None, collate_fn=split_batch, **options)
        if self.progress:
            # To a trainer a whole pass is one step, so a long one gets a bar of its own.
            read = tqdm(read, "Batches", len(batches), leave=False, delay=5, disable=None)
        return iter(read)

    def map(
        self, function: Callable[[Any, int], _Found], rows: Rows, seed: int | None = None
    ) -> tuple[list[_Found], Outcomes]:
        """Share out a pass over some subjects; give every rank its results, and their outcomes.

        Args:
            function: Takes a batch's input and its number of subjects.
            seed: Takes the place of the reader's.
        """
        batches, seed = self.batches(rows), self.seed if seed is None else seed
        jobs = self.ranks.share(len(batches))
        read = self.read([batches[job] for job in jobs], [derived_seed(seed, job) for job in jobs])
        # The first whole pass also digests the inputs, so that they need not be read for it.
        digests = self._exact is None and len(rows) == len(self) and not self._matrix
        of_this_rank = []
        for x, read_outcomes in read:
            count = len(read_outcomes["event"])
            exact = input_digests(x, count, exact=True) if digests else None
            of_this_rank.append((function(x, count), read_outcomes, exact))
        found, columns, exacts = zip(*self.ranks.merge(of_this_rank), strict=True)
        if digests:
            self._exact = np.concatenate(exacts)
        if self._outcomes is not None:
            return list(found), self._outcomes.take(rows)
        outcomes = Outcomes.join(columns)
        if (subject := subject_of(self.dataset)) is not None:
            outcomes = replace(outcomes, subject=subject[self.positions[rows]])
        if len(outcomes) == len(self):
            self._outcomes = outcomes
        return list(found), outcomes

    @property
    def roster(self) -> Roster:
        """Everyone's digests, which the first time takes a pass."""
        return self._roster or self._survey()[0]

    @property
    def outcomes(self) -> Outcomes:
        """Everyone's outcomes, which takes a pass only if they are not known."""
        return self._survey()[1] if self._outcomes is None else self._outcomes

    def digests(self) -> dict[str, str]:
        """Return a digest of each part of the data that reads alike every time, by its name."""
        table, found = self.table, {}
        if table is not None:
            found["columns"] = content_digest([table.names, table.parts])
            found["categories"] = content_digest((table.encoder and table.encoder.levels) or {})
        found["outcomes"] = self.outcomes.digest()
        if table is not None and isinstance(table.x, Matrix):
            return found | {"inputs": table.x.take(self.positions).digest()}
        if matrix := self._matrix:
            return found | {"values": column_digests(matrix, self.positions)}
        if self._exact is None:
            self._survey()
        assert self._exact is not None
        if self._slides is not None:
            return found | {"inputs": _digest(self._exact)}
        inputs, alone = self._exact, self._read_alone()
        if alone is None:
            return found
        if np.array_equal(alone, inputs[np.concatenate(self._sample(_SAMPLE)) % len(inputs)]):
            return found | {"inputs": _digest(inputs)}
        # Augmentation is seeded by the batch, so only the sample is alike for every batch size.
        batching = f"inputs in batches of {self.batch_size} on {self.ranks.count} ranks"
        return found | {batching: _digest(inputs), "sampled inputs": _digest(alone)}

    @property
    def _slides(self) -> Slides | None:
        x = None if self.table is None else self.table.x
        return x if isinstance(x, Slides) else None

    @property
    def _matrix(self) -> Features | None:
        return None if self.table is None else self.table.features

    def _survey(self) -> tuple[Roster, Outcomes]:
        digests, self._outcomes = self.map(input_digests, self.everyone)
        self._roster = Roster.of(np.concatenate(digests), self._outcomes)
        return self._roster, self._outcomes

    def _read_alone(self) -> Digests | None:
        """Return the digests of a sample, read one at a time; ``None`` if no two reads agree."""
        sample = self._sample(_SAMPLE)
        read = self.read(sample * 2, [int(row) for (row,) in sample] * 2)
        found = np.concatenate([input_digests(x, 1, exact=True) for x, _ in read]).reshape(2, -1)
        return found[0] if np.array_equal(*found) else None

    def _sample(self, count: int) -> list[Rows]:
        """Return batches of one, spread over the cohort."""
        rows = np.linspace(0, len(self) - 1, min(len(self), count)).astype(np.intp)
        return np.array_split(rows, len(rows))

    def _check_ranks_agree(self) -> None:
        if self.ranks.count == 1:
            return
        if self._outcomes is None:
            read = self.read(self._sample(8), range(8))
            digest = repr([len(self), *(sorted(columns.items()) for _, columns in read)])
        else:
            digest = self._outcomes.digest()
        if len(set(self.ranks.gather(digest))) > 1:
            raise InputError(
                "ranks_differ",
                "The ranks hold different subjects, or hold them in different orders. Give every "
                "rank the whole dataset, and seed any random split; the module shares it out.",
            )


@dataclass
class _SeededBatches(Dataset[Any]):
    subjects: SubjectReader
    batches: Sequence[Rows]
    seeds: Sequence[int]

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, job: int) -> Any:
        dataset = self.subjects.dataset
        positions = self.subjects.positions[self.batches[job]].tolist()
        with seeded(self.seeds[job]):
            many = getattr(dataset, "__getitems__", None)
            items = many(positions) if many else [dataset[position] for position in positions]
            return self.subjects.collate_fn(items)


def column_digests(features: Features, rows: Rows) -> str:
    """Return a checksum of each column's values in some rows, whichever types they came in."""
    length, width = features.source.shape
    # Odd weights, so that no change of a single cell can leave the sum as it was.
    weights = np.frombuffer(hashlib.shake_128(b"rows").digest(8 * len(rows)), "<u8") | np.uint64(1)
    step, sums = max(1, _CELLS_AT_ONCE // length), np.empty(width, dtype="<u8")
    for start in range(0, width, step):
        block = features.source.block(start, min(start + step, width)).cpu().double().numpy()
        # Adding 0.0 turns -0.0 into 0.0.
        bits = ((block if len(rows) == length else block[rows]) + 0.0).view(np.uint64)
        # Copy the sign to a lower bit: in the top bit alone, two changed signs would cancel.
        bits ^= bits >> np.uint64(32)
        sums[start : start + step] = np.einsum("i,ij->j", weights, bits)
    return sums.tobytes().hex()


def changed_columns(then: str, now: str) -> list[int]:
    """Return the positions at which two results of ``column_digests`` differ."""
    first, second = (np.frombuffer(bytes.fromhex(text), "<u8") for text in (then, now))
    return np.flatnonzero(first != second).tolist() if len(first) == len(second) else []


def _digest(digests: Digests) -> str:
    return hashlib.sha256(digests.tobytes()).hexdigest()


def sampled(loader: DataLoader[Any], ranks: Ranks) -> tuple[Rows, int]:
    """Return the positions that a loader can draw, and its batch size."""
    assert loader.batch_sampler is not None
    everyone = np.arange(len(loader.dataset))  # type: ignore[arg-type]
    sampler = getattr(loader.batch_sampler, "sampler", None)
    size = getattr(loader.batch_sampler, "batch_size", None)
    if sampler is None or size is None:
        batches = [list(batch) for batch in loader.batch_sampler]
        size = max(map(len, batches), default=1)
        sampler = [position for batch in batches for position in batch]
    # These three draw a part of their subjects in one pass, and the rest in others.
    if isinstance(sampler, WeightedRandomSampler):
        return np.flatnonzero(sampler.weights.numpy() > 0), size
    if isinstance(sampler, RandomSampler):
        return np.arange(len(sampler.data_source)), size
    if type(sampler) is DistributedSampler:
        return everyone, size
    with seeded(0):
        drawn = np.array([int(position) for position in sampler], dtype=np.intp)
    return np.unique(np.concatenate(ranks.gather(drawn))), size


def workers_of(loader: DataLoader[Any]) -> dict[str, Any]:
    """Return the arguments that give another loader the same worker processes."""
    names = ("num_workers", "worker_init_fn", "multiprocessing_context")
    return {name: getattr(loader, name) for name in names}


def _unbatched(batches: Iterable[Any]) -> tuple[list[Any], int]:
    """Hold ready-made batches, or uncollated subjects, as a list of subjects."""
    items: list[Any] = []
    batch_size = 1
    for batch in batches:
        if np.ndim(parts_of(batch)[1]["event"]) == 0:
            items.append(batch)
            continue
        x, columns = split_batch(batch)
        x, size = indexable(x), len(as_vector("event", columns["event"], count_subjects(x)))
        items += [one_subject(x, columns, row) for row in range(size)]
        batch_size = max(batch_size, size)
    return items, batch_size
