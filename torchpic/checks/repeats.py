"""Finding rows that are not independent subjects, although no id says so.

Every null assumes independent rows: if each row is given twice, most fits to noise select
something. Tied times and identical rows of a few categories are ordinary, though. So each test
compares the suspect pairs of rows with control pairs: rows at adjacent times, or the next nearest.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.core.backend import full_precision
from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import Note, counted, option

# Distances use at most 48 columns, picked from the first 32 and from 96 evenly spaced others.
_SKETCH_WIDTH, _FIRST_COLUMNS, _SPACED_COLUMNS = 48, 32, 96
_ROWS_FOR_SHAPES = 1000
# Limits on the pairs of rows that share an outcome, and on the random control pairs (strangers).
_MOST_PAIRS, _STRANGERS_A_PAIR, _MOST_STRANGERS = 1 << 20, 20, 1 << 21
_PAIRS_AT_ONCE = 1 << 16

# More rows than this with one outcome are a heap of tied times, and not one subject.
_MOST_ROWS = 16
_FEWEST_ROWS = 12
# Nearest neighbours are found for a sample of rows, sized to need about this many distances.
_DISTANCES = 1 << 21
_LEAST_LOOKED_AT = 48
# The evidence needed: minus the log of the chance of a false alarm, or else a z-score.
_SURE = 14.0
_SURE_Z = 5.0
# Tied events are alike if their distances rank this far below the middle of the others'.
_CLOSER = 0.1
# Two rows are twins if their distance is below this share of the distance to ordinary neighbours.
_TWIN_DISTANCE = 0.35
# Smaller squared distances are lost in float32.
_ROUNDING = 0.01


class Repeats(NamedTuple):
    """A sign of repeated subjects, and ``(k, 2)`` rows of x that show it."""

    sign: str
    pairs: Array


class Sketch:
    """Some standardised columns of a cohort, ``(n, k)``, and which rows are near each other."""

    # The share of the usual evidence that is asked for.
    strictness = 1.0

    def __init__(self, values: Array) -> None:
        self.values = np.ascontiguousarray(values, dtype=np.float32)

    @staticmethod
    def of(features: Features, rows: Array | None) -> "Sketch":
        """Sketch some rows of a matrix, or all."""
        if rows is None and "sketch" in features.read:
            whole: Sketch = features.read["sketch"]
            return whole
        values = _read_columns(features)
        values = values if rows is None else values[torch.from_numpy(rows)]
        sample = values[:: len(values) // _ROWS_FOR_SHAPES + 1].double().numpy()
        with np.errstate(all="ignore"):
            center, scale = sample.mean(axis=0), sample.std(axis=0)
            # Columns about as heavy-tailed as a Gaussian tell rows apart best.
            oddness = np.abs(np.log(np.square(np.square((sample - center) / scale)).mean(0) / 3))
            kept = np.argsort(oddness, kind="stable")[:_SKETCH_WIDTH]
            kept = np.sort(kept[np.isfinite(oddness[kept])])
        chosen = values[:, torch.from_numpy(kept)].double()
        chosen = chosen.sub_(torch.from_numpy(center[kept])).div_(torch.from_numpy(scale[kept]))
        sketch = Sketch(chosen.float().nan_to_num_(0, 0, 0).numpy())
        if rows is None:
            features.read["sketch"] = sketch
        return sketch

    @property
    def keys(self) -> Array:
        """A number for each row, which is equal for equal rows."""
        return np.asarray(
            (self.values * np.sqrt(np.arange(2, self.values.shape[1] + 2))).sum(axis=1)
        )

    def distances(self, first: Array, second: Array) -> Array:
        """Return the squared distance within each pair of rows."""
        parts = np.array_split(np.stack([first, second]), len(first) // _PAIRS_AT_ONCE + 1, axis=1)
        squares = [np.square(self.values[a] - self.values[b]).sum(axis=1) for a, b in parts]
        return np.concatenate(squares)

    @cached_property
    def twins(self) -> tuple[Array, int]:
        """The pairs too close for chance in the continuous columns, and the sample's size."""
        sample = np.sort(self.values[:: max(1, len(self.values) // 500)], axis=0)
        tenth = max(_MOST_ROWS // 2, len(sample) // 10)
        is_continuous = (sample[tenth:] != sample[:-tenth]).all(axis=0)
        values = self.values if is_continuous.all() else self.values.compress(is_continuous, axis=1)
        nothing = np.empty((0, 2), dtype=np.intp)
        # A few columns of whole numbers, such as age and blood pressure, coincide by chance.
        ties = (np.diff(sample[:, is_continuous], axis=0) == 0).mean(axis=0)
        distinct = len(sample) * (1 - ties) / (ties + 1e-3)
        if np.log(distinct / 3).sum() < 2 * np.log(len(values)) + _SURE / 2:
            return nothing, len(values)
        rows, near, squares = _nearest(values)
        reach = near.shape[1] // 2
        if values.shape[1] < 3 or reach < 4 or not squares[:, reach].all():
            return nothing, len(rows)
        # How fast distances grow with rank gives the dimension, and so the chance of a close pair.
        dimension = 2 * np.log(2) / np.log(squares[:, -1] / squares[:, reach]).mean().clip(1e-3)
        ratio = np.sqrt(
            np.square(values[rows] - values[near[:, 0]]).sum(axis=1) / squares[:, reach]
        )
        by_chance = (np.exp(-_SURE) / (reach * len(rows))) ** (1 / dimension)
        is_twin = (ratio < min(_TWIN_DISTANCE, by_chance)) & (squares[:, reach] > _ROUNDING)
        return np.stack([rows, near[:, 0]], axis=1)[is_twin], len(rows)

    @cached_property
    def neighbours(self) -> tuple[Array, Array]:
        """A sample of rows, and the nearest neighbours of each."""
        return _nearest(self.values)[:2]


class _PartOfSketch(Sketch):
    """Some rows of a sketch without twins. It lacks some neighbours, so it asks less evidence."""

    strictness = 0.5

    def __init__(self, whole: Sketch, places: Array) -> None:
        self._whole, self._places = whole, places
        self.twins = np.empty((0, 2), dtype=np.intp), len(places)

    def distances(self, first: Array, second: Array) -> Array:
        return self._whole.distances(self._places[first], self._places[second])

    @cached_property
    def neighbours(self) -> tuple[Array, Array]:
        # The last row stands in for the neighbours that are not of this part.
        back = np.full(len(self._whole.values), -1)
        back[self._places] = np.arange(len(self._places))
        rows, near = (back[found] for found in self._whole.neighbours)
        return rows[rows >= 0], near[rows >= 0]


def sketch_together(features: Features, cohorts: Sequence[Outcomes]) -> None:
    """Sketch the rows of many cohorts once, so that few of them need a sketch of their own."""
    is_used = np.zeros(features.source.shape[0], dtype=bool)
    for outcomes in cohorts:
        is_used[outcomes.rows_of_x[outcomes.case_weights > 0]] = True
    is_used &= _read_columns(features).isfinite().all(dim=1).numpy()
    if is_used.sum() < _FEWEST_ROWS:
        return
    sketch = Sketch.of(features, np.flatnonzero(is_used))
    pairs, looked_at = sketch.twins
    # In a long table twins are sought for a sample of rows, and each cohort has another sample.
    if not len(pairs) and (looked_at == is_used.sum() or np.diff(np.sort(sketch.keys)).all()):
        features.read["shared sketch"] = sketch, np.where(is_used, is_used.cumsum() - 1, -1)


def _read_columns(features: Features) -> Tensor:
    if "columns" not in features.read:
        source, width = features.source, len(features.names)
        columns = torch.from_numpy(sketched_columns(width))
        some = source.block(0, width) if len(columns) == width else source.take(columns)
        features.read["columns"] = some.cpu()
    values: Tensor = features.read["columns"]
    return values


def sketched_columns(width: int) -> Array:
    """Return the positions of the columns among which a sketch chooses."""
    if width <= _FIRST_COLUMNS + _SPACED_COLUMNS:
        return np.arange(width)
    spaced = np.linspace(_FIRST_COLUMNS, width - 1, _SPACED_COLUMNS).astype(np.intp)
    return np.concatenate([np.arange(_FIRST_COLUMNS), spaced])


def find_repeats(features: Features, outcomes: Outcomes) -> Repeats | None:
    """Return the first sign that some rows are of one subject, if there is any."""
    if len(outcomes) < _FEWEST_ROWS:
        return None
    if outcomes.rows is not None and "shared sketch" in features.read:
        whole, places = features.read["shared sketch"]
        places = places[outcomes.rows]
        is_covered = places.min() >= 0 and 2 * len(places) >= len(whole.values)
        if is_covered and not _first_sign(_PartOfSketch(whole, places), features.row_ids, outcomes):
            return None
    return _first_sign(Sketch.of(features, outcomes.rows), features.row_ids, outcomes)


def _first_sign(sketch: Sketch, ids: Array | None, outcomes: Outcomes) -> Repeats | None:
    if not len(sketch.twins[0]) and np.diff(np.sort(outcomes.time)).all():
        return None
    ending = _endings(outcomes)
    sign, pairs = "nearly the same features", _twins(sketch, outcomes, ending)
    if not len(pairs) and ending.max() + 1 < len(ending):
        sign, pairs = "one label and one outcome", _same_label(ids, outcomes, ending)
    if not len(pairs) and ending.max() + 1 < len(ending):
        sign, pairs = "one outcome and similar features", _alike_in_ties(sketch, outcomes, ending)
        pairs = pairs if len(pairs) else _tied_neighbours(sketch, ending)
        if not len(pairs):
            sign, pairs = "one outcome, beyond what ties explain", _too_tied(outcomes, ending)
    if not len(pairs):
        return None
    return Repeats(sign, np.unique(np.sort(outcomes.rows_of_x[pairs]), axis=0))


def plain_links(features: Features, outcomes: Outcomes) -> Array:
    """Return the pairs with the same outcome, and the same label or unusually close features."""
    sketch, ending = Sketch.of(features, outcomes.rows), _endings(outcomes)
    twins = _twins(sketch, outcomes, ending)
    links = [twins[ending[twins[:, 0]] == ending[twins[:, 1]]]]
    links.append(_same_label(features.row_ids, outcomes, ending))
    order = ending.argsort(kind="stable")
    # In that order, each row is paired with those after it that share its outcome.
    later = np.bincount(ending).cumsum()[ending[order]] - np.arange(len(order)) - 1
    if 0 < (count := int(later.sum())) <= _MOST_PAIRS:
        first = np.arange(len(order)).repeat(later)
        second = first + 1 + np.arange(count) - (later.cumsum() - later).repeat(later)
        tied = np.stack([order[first], order[second]], axis=1)
        draws = min(_STRANGERS_A_PAIR * count + 1000, _MOST_STRANGERS)
        strangers = np.random.default_rng(0).integers(len(order), size=(draws, 2))
        strangers = strangers[ending[strangers[:, 0]] != ending[strangers[:, 1]]]
        nearest = sketch.distances(*strangers.T).min(initial=np.inf)
        within = sketch.distances(*tied.T)
        is_close = within < nearest / 2
        # With many pairs that are neither clearly close nor clearly apart, no grouping is safe.
        if ((within < nearest) & ~is_close).sum() > 2 + is_close.sum() / 100 and not len(links[1]):
            return tied[:0]
        links.append(tied[is_close])
    return np.concatenate(links)


def example(pairs: Array) -> str:
    """Name the first of some pairs of rows."""
    first, second = min(map(sorted, pairs[:1000].tolist()))
    return f"rows {first} and {second} (counting from 0)"


def refusal(found: Repeats) -> Note:
    """Say that some rows repeat subjects, although it is unclear which."""
    text = (
        f"Some rows look like repeated subjects: at least {counted(len(found.pairs), 'pair')} of "
        f"rows with {found.sign}, such as {example(found.pairs)}. Noise would then be selected far "
        f"too often. Give each row's subject in {option('data.subject')}; if the rows are "
        f"independent, set {option('model.vouch', ['subject'])}."
    )
    return Note("repeated_rows", text, pairs=found.pairs[:100].tolist())


def _nearest(values: Array) -> tuple[Array, Array, Array]:
    """Return a sample of rows, their nearest neighbours in order, and the squared distances."""
    size = len(values)
    random = np.random.default_rng(0)
    count = min(size, max(_LEAST_LOOKED_AT, _DISTANCES // size))
    # Shuffled, so that the order of the file does not decide between equally near rows.
    order = random.permutation(size)
    shuffled, reach = values.take(order, axis=0), min(2 * _MOST_ROWS, size // 3)
    lengths = np.einsum("ij,ij->i", shuffled, shuffled)
    # In torch, because NumPy's threads would compete with torch's for the cores.
    rows = torch.from_numpy(shuffled)
    with full_precision(rows.device):
        squares = torch.from_numpy(lengths).addmm(rows[:count], rows.T, alpha=-2)
    squares.diagonal().fill_(torch.inf)
    found, near = (part.numpy() for part in squares.topk(reach, largest=False))
    return order[:count], order[near], (found + lengths[:count, None]).clip(0)


def _endings(outcomes: Outcomes) -> Array:
    """Number the distinct outcomes: first the censorings by time, and then the events by time."""
    rank = np.unique(outcomes.time, return_inverse=True)[1]
    codes = outcomes.event * len(rank) + rank
    return np.asarray((np.bincount(codes) > 0).cumsum()[codes] - 1)


def _surprise(observed: float, expected: float) -> float:
    """Return a bound on minus the log of the chance of so large a Poisson count."""
    if observed <= expected:
        return 0.0
    return float(observed * np.log(observed / expected) - observed + expected)


def _twins(sketch: Sketch, outcomes: Outcomes, ending: Array) -> Array:
    """Return near-identical rows that share their outcome, or all if there are many."""
    pairs, looked_at = sketch.twins
    if outcomes.entry is not None:
        # Episodes of one follow-up are never at risk together, which the null allows for.
        pairs = pairs[outcomes.entry[pairs].max(axis=1) < outcomes.time[pairs].min(axis=1)]
    are_many = len(pairs) >= max(6, looked_at / 20)
    return pairs.compress(are_many | (ending[pairs[:, 0]] == ending[pairs[:, 1]]), axis=0)


def _same_label(ids: Array | None, outcomes: Outcomes, ending: Array) -> Array:
    """Return pairs with the same label and outcome. Labels alone repeat in concatenated tables."""
    if ids is None:
        return np.empty((0, 2), dtype=np.intp)
    ids = ids[outcomes.rows_of_x]
    order = ids.argsort(kind="stable")
    pairs = np.stack([order[:-1], order[1:]], axis=1)[np.diff(ids[order]) == 0]
    agree = ending[pairs[:, 0]] == ending[pairs[:, 1]]
    by_chance = np.square(np.bincount(ending) / len(ending)).sum() * len(pairs)
    is_sure = _surprise(agree.sum(), by_chance + 1e-9) > _SURE
    return np.asarray(pairs[agree & is_sure])


def _in_sequence(ending: Array, is_wanted: Array | None = None) -> tuple[Array, Array]:
    """Pair adjacent rows in the order of their outcomes, and mark the pairs within small ties."""
    shuffle = np.random.default_rng(0).permutation(len(ending))
    shuffle = shuffle if is_wanted is None else shuffle[is_wanted[shuffle]]
    order = shuffle[ending[shuffle].argsort(kind="stable")]
    pairs = np.stack([order[:-1], order[1:]], axis=1)
    first, second = ending[pairs].T
    return pairs, (first == second) & (np.bincount(ending)[first] <= _MOST_ROWS)


def _alike_in_ties(sketch: Sketch, outcomes: Outcomes, ending: Array) -> Array:
    """Return pairs of tied events, if their features are closer than those at adjacent times."""
    # Only events count: subjects censored on the same day often entered together, and are alike.
    pairs, is_tied = _in_sequence(ending, outcomes.event)
    tied, others = pairs[is_tied], pairs[np.diff(ending[pairs])[:, 0] > 0]
    if len(tied) < 3 or len(others) < _FEWEST_ROWS:
        return tied[:0]
    within, between = sketch.distances(*tied.T), np.sort(sketch.distances(*others.T))
    below, up_to = (np.searchsorted(between, within, side) for side in ("left", "right"))
    place = (below + up_to) / (2 * len(between))
    z = (0.5 - place.mean()) * np.sqrt(12 / (1 / len(tied) + 1 / len(others)))
    # Minus the log of the chance that the closest pairs of all would all be tied ones.
    closest = (up_to == 0).sum() * np.log1p(len(others) / len(tied))
    if closest > sketch.strictness * _SURE:
        return tied.compress(up_to == 0, axis=0)
    is_sure = min(z / _SURE_Z, (0.5 - place.mean()) / _CLOSER) > sketch.strictness**0.5
    return tied.compress((place < 0.5) & is_sure, axis=0)


def _tied_neighbours(sketch: Sketch, ending: Array) -> Array:
    """Return nearest neighbours with the same outcome, if farther neighbours seldom share one."""
    rows, near = sketch.neighbours
    shares = ending[near] == ending[rows, None]
    expected = (shares[:, near.shape[1] // 2 :].sum(axis=0).mean() + 1) * 1.5
    # Both rows of a pair may count it.
    is_sure = _surprise(shares[:, 0].sum() / 2, expected / 2) > sketch.strictness * _SURE
    return np.stack([rows, near[:, 0]], axis=1).compress(shares[:, 0] & is_sure, axis=0)


def _too_tied(outcomes: Outcomes, ending: Array) -> Array:
    """Return tied rows, if times are too finely recorded to tie so often."""
    gaps, nothing = np.diff(np.unique(outcomes.time)), np.empty((0, 2), dtype=np.intp)
    sizes = np.bincount(ending)
    groups = int(((sizes > 1) & (sizes <= _MOST_ROWS)).sum())
    if groups < max(_FEWEST_ROWS, len(sizes) / 5) or not len(gaps):
        return nothing
    # The ties that chance explains are estimated from the times that lie one step apart on the
    # grid, and from those that an event shares with a censoring, as at scheduled visits.
    next_steps = int((gaps < 1.5 * np.quantile(gaps, 0.03)).sum())
    mixed = len(sizes) - len(gaps) - 1
    if _surprise(groups, 1 + next_steps + 4 * mixed) <= _SURE:
        return nothing
    # Repeated rows tie events and censorings alike. Ties on one side only come from coarse dates.
    ties = [
        (sizes[ending[side]] > 1).mean() for side in (outcomes.event, ~outcomes.event) if side.any()
    ]
    event_gaps = np.diff(np.unique(outcomes.time[outcomes.event]))
    if len(event_gaps) < 2 or min(ties) < max(ties) / 2:
        return nothing
    pairs, is_tied = _in_sequence(ending)
    is_sure = (event_gaps < 1.5 * np.quantile(event_gaps, 0.03)).mean() < 0.5
    return pairs.compress(is_tied & is_sure, axis=0)
