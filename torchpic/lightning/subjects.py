"""A cohort that can be read in any order, and read again alike, whatever loader it came in."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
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

from torchpic.data import Encoder
from torchpic.lightning.batches import (
    Outcomes,
    Rows,
    collate,
    count_subjects,
    is_one_subject,
    split_batch,
    take,
)
from torchpic.lightning.overlap import Roster, input_digests
from torchpic.lightning.runtime import Ranks, derived_seed, seeded


@dataclass
class ArrayDataset(Dataset[Any]):
    """Subjects held in memory, with the names, ids and encoder of the table that they came from.

    Args:
        source: That table before encoding, for a model that has an encoder of its own.
        origin: What messages call it.
        roles: The ``--data.*`` option of each column that is no feature, by its folded name.
        absent: Columns of ``x`` that the table did not have, and that hold NaN.
    """

    x: Any
    outcomes: Outcomes
    names: list[str] | None = None
    ids: Sequence[object] | None = None
    encoder: Encoder | None = None
    source: pd.DataFrame | None = None
    origin: str = "x"
    roles: Mapping[str, str] = field(default_factory=dict)
    absent: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if count_subjects(self.x) != len(self.outcomes):
            raise ValueError(
                f"x has {count_subjects(self.x):,} rows but event has {len(self.outcomes):,}. "
                "Give one of each for each subject."
            )
        if self.names is None and isinstance(self.x, pd.DataFrame):
            self.names = [str(name) for name in self.x.columns]

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, row: int) -> tuple[Any, ...]:
        design = {name: column[row] for name, column in self.outcomes.columns().items()}
        subject = (take(self.x, row), design.pop("event"), design.pop("time"))
        return (*subject, design) if design else subject

    def subset(self, rows: Rows) -> "ArrayDataset":
        """Return some of the subjects."""
        x = self.x.iloc[rows] if isinstance(self.x, pd.DataFrame) else take(self.x, rows)
        ids = None if self.ids is None else [self.ids[row] for row in rows]
        source = None if self.source is None else self.source.iloc[rows]
        return replace(self, x=x, outcomes=self.outcomes.take(rows), ids=ids, source=source)


@dataclass
class Subjects:
    """The subjects of a loader, each once.

    The module reads them itself. Lightning's own pass over a loader would pad it with repeats,
    cast its times to half precision, and give no way to hold subjects out or to replay a batch.
    """

    dataset: Any
    positions: Rows
    batch_size: int
    ranks: Ranks
    collate_fn: Callable[[Any], Any] = collate
    workers: dict[str, Any] = field(default_factory=dict)
    progress: bool = False

    @classmethod
    def from_loader(cls, loader: Any, ranks: Ranks) -> "Subjects":
        """Take a loader's dataset, batch size, collation and workers, and its sampler's subset."""
        if isinstance(loader, list | tuple) and loader and isinstance(loader[0], DataLoader):
            if len(loader) > 1:
                raise ValueError(f"Got {len(loader)} loaders. Join their datasets into one.")
            loader = loader[0]
        if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
            items, batch_size = _unbatched(loader)
            subjects = cls(items, np.arange(len(items)), batch_size, ranks)
        elif isinstance(loader.dataset, IterableDataset):
            items = list(loader.dataset)
            size = loader.batch_size or 1
            subjects = cls(items, np.arange(len(items)), size, ranks, loader.collate_fn)
        else:
            options = ("num_workers", "worker_init_fn", "multiprocessing_context")
            workers = {name: getattr(loader, name) for name in options}
            positions, size = _sampled(loader, ranks)
            subjects = cls(loader.dataset, positions, size, ranks, loader.collate_fn, workers)
        if len(subjects) == 0:
            raise ValueError("The loader holds no subjects.")
        subjects._check_ranks_agree()
        return subjects

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def arrays(self) -> ArrayDataset | None:
        """The whole cohort, if it lies in memory as it will be read."""
        plain = isinstance(self.dataset, ArrayDataset) and self.collate_fn is collate
        return self.dataset if plain and len(self) == len(self.dataset) else None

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

    def read(self, batches: Sequence[Rows], seeds: Sequence[int]) -> Iterator[tuple[Any, Outcomes]]:
        """Yield each batch's input and outcomes. Its seed fixes any random augmentation."""
        read: Iterable[tuple[Any, Outcomes]]
        if (arrays := self.arrays) is not None:
            read = ((take(arrays.x, rows), arrays.outcomes.take(rows)) for rows in batches)
        else:
            reader = _SeededBatches(self, batches, seeds)
            # With a generator of its own, the loader leaves the global random state alone.
            own = torch.Generator()
            read = DataLoader(reader, None, collate_fn=split_batch, generator=own, **self.workers)
        if self.progress:
            # To the Trainer a whole pass is one step, so a long one gets a bar of its own.
            read = tqdm(read, "Batches", len(batches), leave=False, delay=5, disable=None)
        return iter(read)

    def read_share(self, rows: Rows, seed: int) -> Iterator[tuple[Any, Outcomes]]:
        """Yield this rank's batches of some subjects."""
        batches = self.batches(rows)
        own = self.ranks.share(len(batches))
        return self.read([batches[job] for job in own], [derived_seed(seed, job) for job in own])

    def survey(self, seed: int) -> tuple[Outcomes, Roster]:
        """Return everyone's outcomes and digests, which takes a pass over the dataset."""
        batches = self.read_share(np.arange(len(self)), seed)
        own = [(outcomes, Roster.of(x, outcomes)) for x, outcomes in batches]
        outcomes, rosters = zip(*self.ranks.merge(own), strict=True)
        return Outcomes.join(outcomes), Roster.join(rosters)

    def input_fingerprint(self, roster: Roster) -> str | None:
        """Return a digest of the inputs for any batch size; ``None`` if no two reads agree."""
        digests = roster.inputs
        if self.arrays is None:
            # Augmentation is seeded by the batch, so a sample is read again, one at a time.
            sample = np.linspace(0, len(self) - 1, min(len(self), 16)).astype(np.intp)
            read = self.read(np.array_split(sample, len(sample)) * 2, sample.tolist() * 2)
            digests, again = np.concatenate([input_digests(x, 1) for x, _ in read]).reshape(2, -1)
            if (digests != again).any():
                return None
        return hashlib.sha256(digests.tobytes()).hexdigest()

    def _check_ranks_agree(self) -> None:
        if self.ranks.count == 1:
            return
        sample = np.linspace(0, len(self) - 1, min(len(self), 8)).astype(np.intp)
        read = self.read(np.array_split(sample, len(sample)), range(len(sample)))
        own = (len(self), Outcomes.join([outcomes for _, outcomes in read]).fingerprint())
        if len(set(self.ranks.gather(own))) > 1:
            raise ValueError(
                "The ranks hold different subjects, or hold them in different orders. Give every "
                "rank the whole dataset, and seed any random split; the module shares it out."
            )


@dataclass
class _SeededBatches(Dataset[Any]):
    subjects: Subjects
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


def _sampled(loader: DataLoader[Any], ranks: Ranks) -> tuple[Rows, int]:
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


def _unbatched(batches: Iterable[Any]) -> tuple[list[Any], int]:
    """Hold ready-made batches, or uncollated subjects, as a list of subjects."""
    items: list[Any] = []
    batch_size = 1
    for batch in batches:
        if is_one_subject(batch):
            items.append(batch)
            continue
        held = ArrayDataset(*split_batch(batch))
        items += [held[row] for row in range(len(held))]
        batch_size = max(batch_size, len(held))
    return items, batch_size
