"""Logarithms, counts per million and normal scores: learned on training rows, and replayed."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from torchpic.data.cells import Floats, Mask, Positions
from torchpic.data.io.columns import FrameReader
from torchpic.data.io.names import NameIndex
from torchpic.messages import InputError, Note, counted, listed, option_name, warn

# The key of a frame's ``attrs`` that says which transforms it has had.
PREPARED = "prepared"
# Every training value is kept for the ranks up to this many in all, which take 24 MB.
_MOST_KNOTS, _LEAST_KNOTS = 2_000_000, 65
# If new data lack genes that held more than these shares of the total count: a warning, a refusal.
_SLIGHT, _TOO_MUCH = 0.01, 0.5
# Batches are corrected on the scale of log(x + 1), which leaves some values between -1 and 0.
FLOOR, _MOST_BELOW_ZERO = -1, 0.2


@dataclass
class Scales:
    """The transforms of a table's numeric columns.

    Attributes:
        logged: The columns that get a logarithm, those of the libraries among them.
        libraries: Columns whose sum is a subject's library size, each with its training share.
        ranked: The columns that get normal scores.
        knots: For each of those, training values in rising order.
        scores: The normal score of each knot.
    """

    logged: list[str] = field(default_factory=list)
    libraries: list[dict[str, float]] = field(default_factory=list)
    ranked: list[str] = field(default_factory=list)
    knots: Floats = field(default_factory=lambda: np.empty((0, 0)))
    scores: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def __bool__(self) -> bool:
        return bool(self.logged or self.ranked)

    @cached_property
    def mark(self) -> str:
        """A fingerprint of the transforms, alike for all encoders that have the same."""
        libraries = [sorted(library) for library in self.libraries]
        state = hashlib.sha256(ascii([sorted(self.logged), libraries, self.ranked]).encode())
        state.update(self.knots[:, :: max(1, self.knots.shape[1] // 8)].tobytes())
        return state.hexdigest()[:16]

    def check_not_prepared(self, columns: FrameReader) -> None:
        """Refuse to transform what has been transformed."""
        if self and PREPARED in columns.frame.attrs:
            text = (
                "This frame has been transformed by another Encoder. Give the table as it was "
                "read; or, to transform it a second time, clear its attrs."
            )
            raise InputError("prepared_already", text)

    @cached_property
    def _library_of(self) -> dict[str, int]:
        """Each logged column's library, or -1."""
        libraries = {name: at for at, library in enumerate(self.libraries) for name in library}
        return dict.fromkeys(self.logged, -1) | libraries

    def companions(self, names: Sequence[str]) -> list[str]:
        """Return the columns that go into the library sizes of these."""
        return [name for at in self._libraries(names) for name in self.libraries[at]]

    def _libraries(self, names: Sequence[str]) -> list[int]:
        return sorted({self._library_of.get(name, -1) for name in names} - {-1})

    def add_library(self, columns: FrameReader, positions: Positions) -> None:
        """Learn a library from the training rows."""
        totals = np.concatenate([np.nansum(v, axis=0) for _, v in columns.blocks(positions)])
        shares = totals / (totals.sum() or 1)
        self.libraries.append(dict(zip(columns.named(positions), shares.tolist(), strict=True)))

    def factors(self, columns: FrameReader, names: Sequence[str]) -> Floats:
        """Return what turns counts into counts per million: a row a subject, a column a library.

        The last column is 1, for a plain logarithm. A count that is not there is taken to have its
        training share of the library.
        """
        factors = np.ones((len(columns), len(self.libraries) + 1))
        for at in self._libraries(names):
            library, index = self.libraries[at], NameIndex(columns.names)
            present = index.present(list(library))
            _check_library(library, present)
            shares = np.array([library[name] for name in present])
            sizes, known = np.zeros(len(columns)), np.full(len(columns), 1.0)
            known -= sum(library[name] for name in library.keys() - {*present})
            for span, values in columns.blocks(np.array(index.require_all(present))):
                _refuse(values < 0, values, present[span])
                sizes += np.nansum(values, axis=1)
                if (gaps := np.isnan(values)).any():
                    known -= gaps @ shares[span]
            factors[:, at] = 1e6 * known / np.where((sizes > 0) & (known > 1e-9), sizes, np.nan)
        return factors

    def log(self, values: Floats, names: Sequence[str], factors: Floats) -> Floats:
        """Return a block of columns with its logarithms taken."""
        at = [place for place, name in enumerate(names) if name in self._library_of]
        if not at:
            return values
        logged, values = [names[place] for place in at], values.copy(order="F")
        part = values[:, at]
        _refuse(part <= FLOOR, part, logged)
        np.maximum(part, 0, out=part)
        if self.libraries:
            part *= factors[:, [self._library_of[name] for name in logged]]
        values[:, at] = np.log2(part + 1)
        return values

    def learn_ranks(self, columns: FrameReader, positions: Positions, factors: Floats) -> None:
        """Keep the order statistics of these columns: all, or as many as a model can carry."""
        self.ranked = columns.named(positions)
        count = min(len(columns), max(_LEAST_KNOTS, _MOST_KNOTS // len(positions)))
        grid = np.linspace(0, 1, count)
        if count < len(columns):
            # Evenly spaced in the normal score, so that interpolation errs by at most one step.
            grid[1:-1] = ndtr(ndtri(0.5 / len(columns)) * (1 - 2 * grid[1:-1]))
        self.knots = np.zeros((len(positions), count))
        self.scores = np.zeros((len(positions), count), dtype=np.float32)
        for span, values in columns.blocks(positions):
            ordered = np.sort(self.log(values, self.ranked[span], factors).T, axis=1)
            sizes = (~np.isnan(ordered)).sum(axis=1, keepdims=True).clip(1)
            ordered[np.isnan(ordered)] = np.inf
            knots = np.take_along_axis(ordered, np.rint(grid * (sizes - 1)).astype(np.intp), 1)
            pair = [torch.from_numpy(np.ascontiguousarray(rows)) for rows in (ordered, knots)]
            ranks = (torch.searchsorted(*pair) + torch.searchsorted(*pair, right=True)).numpy() / 2
            is_empty = np.isinf(knots)
            self.knots[span] = np.where(is_empty, 0, knots)
            self.scores[span] = ndtri(np.where(is_empty, 0.5, ranks / sizes))

    @cached_property
    def _row_of(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.ranked)}

    def apply(self, values: Floats, names: Sequence[str], factors: Floats) -> Floats:
        """Return a block of columns on the model's scale."""
        values = self.log(values, names, factors)
        ranked = [(at, self._row_of[name]) for at, name in enumerate(names) if name in self._row_of]
        values = values.copy(order="F") if ranked else values
        for at, row in ranked:
            scores = np.interp(values[:, at], self.knots[row], self.scores[row])
            values[:, at] = np.where(np.isnan(values[:, at]), np.nan, scores)
        return values

    def state_dict(self) -> dict[str, Any]:
        """Return the state as lists, numbers and two tensors."""
        ranks = {"knots": torch.from_numpy(self.knots), "scores": torch.from_numpy(self.scores)}
        names = {"logged": self.logged, "libraries": self.libraries, "ranked": self.ranked}
        return names | (ranks if self.ranked else {})

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild the transforms."""
        ranks = [state[key].numpy(force=True) for key in ("knots", "scores") if key in state]
        return cls(state["logged"], state["libraries"], state["ranked"], *ranks)


def count_below_zero(columns: FrameReader, positions: Positions) -> int:
    """Count the values that the logarithm takes for 0, and refuse too many."""
    count = sum(np.count_nonzero(values < 0) for _, values in columns.blocks(positions))
    if count > _MOST_BELOW_ZERO * len(columns) * len(positions):
        for span, values in columns.blocks(positions):
            _refuse(values < 0, values, columns.named(positions[span]))
    return int(count)


def _refuse(is_negative: Mask, values: Floats, names: Sequence[str]) -> None:
    if is_negative.any():
        row, place = np.argwhere(is_negative)[0].tolist()
        text = (
            f"Column {names[place]!r} holds {values[row, place]:g} (subject {row + 1}), but the "
            f"logarithm of {option_name('data.transform')} needs counts or other values from 0 up. "
            "Are these logarithms or z-scores already?"
        )
        raise InputError("negative_count", text, column=names[place], row=row + 1)


def _check_library(library: Mapping[str, float], present: Sequence[str]) -> None:
    absent = sorted(library.keys() - {*present}, key=lambda name: (-library[name], name))
    if (share := sum(library[name] for name in absent)) <= _SLIGHT:
        return
    text = (
        f"Counts per million need each subject's total, but the data lack "
        f"{counted(len(absent), 'column')} that held {share:.0%} of it in training "
        f"({listed(absent, 3)})."
    )
    if share > _TOO_MUCH:
        raise InputError("partial_library", f"{text} Give the whole matrix.", share=share)
    warn(Note("partial_library", f"{text} The totals were scaled up to match.", share=share))
