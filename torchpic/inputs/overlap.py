"""Telling whether two sets of subjects share some, whatever their order and number types."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import betainc
from torch import Tensor

from torchpic.inputs.outcomes import Outcomes

Digests = NDArray[np.int64]

# This many values of an image or a slide suffice to recognise it.
_MOST_VALUES = 4096
# Unrelated cohorts from one population fail a test once in 3,000 times, and there are three tests.
_SHUFFLES = 2999


@dataclass(frozen=True, eq=False)
class Roster:
    """A digest of each subject's input, and one of its time and event."""

    inputs: Digests
    outcomes: Digests

    @classmethod
    def of(cls, inputs: Digests, outcomes: Outcomes) -> Self:
        """Take the subjects' ``input_digests`` and outcomes."""
        return cls.of_columns(inputs, outcomes.event, outcomes.time)

    @classmethod
    def of_columns(cls, inputs: Digests, event: NDArray[Any], time: NDArray[Any]) -> Self:
        """Do the same for outcomes that have not been checked."""
        return cls(inputs, outcome_digests(event, time))

    @classmethod
    def join(cls, parts: Sequence["Roster"]) -> Self:
        """Put batches end to end."""
        return cls(*np.concatenate([(part.inputs, part.outcomes) for part in parts], axis=1))

    def take(self, rows: NDArray[np.intp]) -> Self:
        """Return some of the subjects."""
        return type(self)(self.inputs[rows], self.outcomes[rows])

    @property
    def is_coarse(self) -> bool:
        """Whether subjects with different outcomes share an input, so that it identifies nobody."""
        return len(np.unique(self.inputs)) < len(np.unique(self.inputs ^ self.outcomes))

    def packed(self) -> bytes:
        """Return a form that is plain, hashable and free of the subjects' order."""
        order = np.lexsort([self.inputs, self.outcomes])
        return np.stack([self.inputs[order], self.outcomes[order]]).astype("<i8").tobytes()

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        """Undo ``packed``."""
        return cls(*np.frombuffer(packed, "<i8").reshape(2, -1))

    def has_copies_in(self, other: "Roster") -> bool:
        """Whether subjects agree in both input and outcome, and not by chance."""
        ours, others = self.inputs ^ self.outcomes, other.inputs ^ other.outcomes
        # Where no two subjects have the same input, a single match cannot be chance.
        if all(len(np.unique(roster.inputs)) == len(roster.inputs) for roster in (self, other)):
            return bool(np.isin(ours, others).any())
        return _beyond_chance(ours, others)

    def overlaps(self, other: "Roster", subject: NDArray[Any] | None = None) -> bool:
        """Whether some are the same subjects, perhaps under another endpoint or preprocessing.

        Args:
            subject: The subject of each of the other's rows, if that is known.
        """
        return (
            self.has_copies_in(other)
            or (subject is not None and _are_parted(self.outcomes, other.outcomes, subject))
            or _beyond_chance(self.inputs, other.inputs)
            or _beyond_chance(self.outcomes, other.outcomes)
        )


def outcome_digests(event: NDArray[Any], time: NDArray[Any]) -> Digests:
    """Return a number for each subject's event and time."""
    # Rounded, so that times which went through float32 are still the same.
    digests: Digests = 2 * time.astype(np.float32).view(np.int32).astype(np.int64) + event
    return digests


def seem_among(outcomes: Outcomes, known: Digests) -> bool:
    """Whether subjects seem to include some of those whose ``outcome_digests`` are known."""
    return _beyond_chance(known, outcome_digests(outcomes.event, outcomes.time))


def _are_parted(known: Digests, new: Digests, subject: NDArray[Any]) -> bool:
    """Whether some subjects seem to have rows both here and among the known ones.

    Their events then match known ones far more often than they match other subjects'.
    A split by rows looks like any random split, so only the subjects' ids can show it.
    """
    new = np.unique(np.stack([new, subject])[:, new % 2 == 1], axis=1)[0]
    known = np.unique(known[known % 2 == 1])
    if not (shared := int(np.isin(new, known).sum())):
        return False
    counts = np.unique(new, return_counts=True)[1]
    ties = int((counts * (counts - 1) // 2).sum())
    # The chance that so many of all the ties lie across the sets, given their share of the pairs.
    across = len(known) / (len(known) + (len(new) - 1) / 2)
    return bool(betainc(shared, ties + 1, across) < 1 / (_SHUFFLES + 1))


def _beyond_chance(first: Digests, second: Digests) -> bool:
    """Whether two sets agree better than every one of many random splits of their union.

    Coarse times and discrete inputs tie between any two cohorts, but then also within each.
    """
    _, codes, counts = np.unique(np.r_[first, second], return_inverse=True, return_counts=True)

    def agreement(chosen: NDArray[np.intp]) -> float:
        inside = np.bincount(chosen, minlength=len(counts))
        return float((inside * (counts - inside) / counts).sum())

    found, generator = agreement(codes[: len(first)]), np.random.default_rng(0)
    shuffled = (generator.permutation(codes)[: len(first)] for _ in range(_SHUFFLES))
    return all(agreement(chosen) < found - 1e-9 for chosen in shuffled)


def input_digests(x: Any, subjects: int, *, exact: bool = False) -> Digests:
    """Return a number for each subject of a batch; parts that have no row a subject are ignored.

    Args:
        exact: Take every bit of every value, and not only enough to know the subject again.
    """
    digests = [hashlib.blake2b(digest_size=8) for _ in range(subjects)]
    for part in _parts(x, subjects):
        for digest, item in zip(digests, part, strict=True):
            digest.update(_as_bytes(item, exact))
    return np.frombuffer(b"".join(digest.digest() for digest in digests), "<i8")


def _parts(x: Any, subjects: int) -> Iterator[Any]:
    if isinstance(x, Mapping):
        x = tuple(x[key] for key in sorted(x, key=str))
    if isinstance(x, Tensor | np.ndarray):
        if x.ndim and len(x) == subjects:
            yield _as_array(x)
    elif isinstance(x, list | tuple):
        if len(x) == subjects and (isinstance(x, list) or isinstance(x[0], str)):
            yield x
        else:
            for part in x:
                yield from _parts(part, subjects)


def _as_array(values: Any) -> Any:
    if isinstance(values, Tensor) and values.layout == torch.strided and not values.is_nested:
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return values


def _as_bytes(item: Any, exact: bool) -> bytes:
    if isinstance(item, str):
        return item.encode(errors="replace")
    item = _as_array(item)
    if not isinstance(item, np.ndarray | np.number) or item.dtype.kind not in "biuf":
        return b""
    values = np.ravel(item).astype(np.float32, copy=False)
    # Values that float32 holds give one digest in whichever type they come.
    if exact and item.dtype != np.float32 and not np.array_equal(values, np.ravel(item), True):
        values = np.ravel(item).astype(np.float64)
    if len(values) and values[-1] == 0:
        # How far a subject is padded depends on its batch.
        is_set = values[::-1] != 0
        values = values[: len(values) - int(is_set.argmax()) if is_set.any() else 0]
    return values[:: 1 if exact else len(values) // _MOST_VALUES + 1].tobytes()
