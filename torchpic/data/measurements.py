"""Preparing a table's numeric columns: which transform each gets, and which are left out."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchpic.data.cells import Floats, Mask, Positions
from torchpic.data.counts import are_counts, are_whole, fit_for_logs, sampled
from torchpic.data.data_types import ALTERATIONS, CLINICAL, COPY_NUMBER, MUTATION, UNNAMED
from torchpic.data.io.columns import FrameReader
from torchpic.data.naming import type_name
from torchpic.data.notes import Notes
from torchpic.data.options import LEAST_CARRIERS
from torchpic.data.preparation import LOGS, RANKS, Preparation, Scopes
from torchpic.data.scales import Scales, count_below_zero
from torchpic.messages import counted, in_command, listed, option, option_name
from torchpic.options.checks import bad_option

_DONE = {
    "log": "log2(x + 1)",
    "log_cpm": "log2(counts per million + 1)",
    RANKS: "the normal scores of the training ranks",
}


class Measurements:
    """Learns the transforms and the filters of a preparation from the training rows.

    Attributes:
        scales: The transforms.
        dropped: The option that left out each column.
        reasons: What each filter left out, in words.
        is_dropped: Whether each column was left out.
        means: Each column's, once transformed. A category has none.
        squares: Each column's sum of squares about that mean.
        gaps: Each column's number of missing values.
    """

    def __init__(
        self,
        columns: FrameReader,
        scopes: Scopes,
        categories: Mapping[int, "pd.Categorical[str]"],
        notes: Notes,
    ) -> None:
        self._columns, self._scopes, self._notes = columns, scopes, notes
        width = len(columns.names)
        self._is_numeric = ~np.isin(np.arange(width), [*categories])
        self._is_assayed = self._is_numeric & ~scopes.of_type.get(CLINICAL, np.False_)
        self.scales, self.dropped = Scales(), dict[str, str]()
        self.reasons: list[str] = []
        self.means, self.squares = np.zeros((2, width))
        # The absent are the subjects who have nothing of a column's data type.
        self.gaps, self._carriers, self._absent = np.zeros((3, width), dtype=np.intp)
        self._is_indicator, self._has_carriers, self.is_dropped = np.zeros((3, width), dtype=bool)
        for at, category in categories.items():
            self.gaps[at] = (category.codes < 0).sum()

    def settled(self, preparation: Preparation) -> Preparation:
        """Say which data types a plain transform is for."""
        given, of_type = preparation.transform, self._scopes.of_type
        if not isinstance(given, list) or given == ["none"] or "" in of_type:
            return preparation
        types = [kind for kind, mask in of_type.items() if (mask & self._is_assayed).any()]
        looks = {kind: self._look(of_type[kind] & self._is_numeric, kind) for kind in types}
        chosen: dict[str, Any] = {}
        for step in given:
            suited = [kind for kind in types if kind != MUTATION and looks[kind] != "calls"]
            if step in LOGS and looks.get(COPY_NUMBER) == "other":
                suited.remove(COPY_NUMBER)
            if step in LOGS and len(suited) > 1:
                suited = [kind for kind in suited if looks[kind] == "counts"]
            if not suited:
                example = f"{{{next(iter(types), 'COLUMN')}: {step}}}"
                why = f"{listed([*of_type])} looks as if it needs {step}"
                remedy = f", but none of {why}. Name the data type or column, as in {example}."
                raise bad_option("data.transform", step, remedy)
            for kind in suited:
                chosen.setdefault(kind, []).append(step)
        return replace(preparation, transform=chosen)

    def learn(
        self, preparation: Preparation, kept: Collection[str], counts: Collection[str] | None
    ) -> None:
        """Fill in the attributes.

        Args:
            kept: Columns that no filter may drop.
            counts: Columns that get a logarithm, unless the preparation gives them a transform.
                With ``None``, they are recognised by their values.
        """
        columns, scales, is_ranked = self._columns, self.scales, np.zeros_like(self._is_numeric)
        for key, positions, steps in self._transforms(preparation, counts):
            if steps[0] in LOGS:
                scales.logged += columns.named(positions)
            if steps[0] == "log" and (count := count_below_zero(columns, positions)):
                text = f"Set to 0 the {counted(count, 'value')} between -1 and 0, as batch "
                text += f"correction leaves them, in {self._called(key, positions)}."
                self._notes.add("below_zero", text, count=count)
            if steps[0] == "log_cpm":
                scales.add_library(columns, positions)
            is_ranked[positions] = RANKS in steps
            if steps != ["none"]:
                what = " and then ".join(_DONE[step] for step in steps)
                what += f" of {self._called(key, positions)}"
                text, count = f"Took {what}.", len(positions)
                self._notes.add("transformed", text, steps=steps, count=count, what=what)
        factors = scales.factors(columns, scales.logged)
        self._summarise(factors, preparation)
        self._filter(preparation, kept)
        if len(ranked := np.flatnonzero(is_ranked & ~self.is_dropped)):
            scales.learn_ranks(columns, ranked, factors)
            for span, values in columns.blocks(ranked):
                self._measure(ranked[span], scales.apply(values, scales.ranked[span], factors))

    def _transforms(
        self, preparation: Preparation, counts: Collection[str] | None
    ) -> list[tuple[str, Positions, list[str]]]:
        """Return the transforms that are set, and a logarithm for the counts that have none."""
        usual, is_left = self._is_assayed.copy(), self._is_numeric.copy()
        if isinstance(preparation.transform, list) and "" in self._scopes.of_type:
            positions = np.flatnonzero(usual)
            for span, values in self._columns.blocks(positions):
                usual[positions[span]] = ~_are_indicators(values)
        groups = self._scopes.groups("transform", preparation.transform, usual, self._is_numeric)
        for _, positions, _ in groups:
            is_left[positions] = False
        if counts is not None:
            is_left &= pd.Index(self._columns.names).isin(counts)
        for kind, is_of_kind in self._scopes.of_type.items():
            is_open = is_left & is_of_kind
            positions = self._counts(is_open, kind) if counts is None else np.flatnonzero(is_open)
            if len(positions):
                groups.append((kind, positions, ["log"]))
        return groups

    def _counts(self, is_chosen: Mask, kind: str) -> Positions:
        """Return those of these columns, all of one data type, that hold raw counts."""
        positions = np.flatnonzero(is_chosen)
        if kind in (CLINICAL, COPY_NUMBER) or self._look(is_chosen, kind) != "counts":
            return positions[:0]
        blocks = self._columns.blocks(positions)
        is_fit = np.concatenate([fit_for_logs(values, kind) for _, values in blocks])
        others = self._columns.named(positions[~is_fit])
        where = "" if in_command() else " (of a data module, or of a Preparation for Encoder.fit)"
        but = f", but for {listed(others, 5)}" if others else ""
        # A plain value would take the other columns into the totals.
        per_million = "{PATTERN: log_cpm}, with a pattern of their names," if others else "log_cpm"
        text = (
            f"The {self._noun(kind)}s look like raw counts or other abundances, so they get a "
            f"logarithm{but}. Set {option_name('data.transform')}{where} to {per_million} to allow "
            "for each sample's total too, or to none to keep them as they are."
        )
        self._notes.add("raw_counts", text, type=kind)
        return positions[is_fit]

    def _look(self, is_chosen: Mask, kind: str) -> str:
        """Say whether columns hold "counts" or like abundances, "calls" from -2 to 2, or other."""
        positions = np.flatnonzero(is_chosen)
        if not len(positions) or not len(self._columns):
            return "other"
        sample = positions[sampled(len(positions))]
        values = np.hstack([block for _, block in self._columns.blocks(sample)])
        if not (np.abs(values) > 2).any() and are_whole(values).all():
            return "calls"
        return "counts" if are_counts(values, len(positions), kind) else "other"

    def _noun(self, key: str) -> str:
        is_type = key in self._scopes.of_type and key not in ("", "features")
        return f"{type_name(key)} column" if is_type else "column"

    def _called(self, key: str, positions: Positions) -> str:
        if key and key in self._scopes.of_type:
            return counted(len(positions), self._noun(key))
        names = self._columns.named(positions)
        return listed(names) if len(names) < 4 else f"{len(names):,} columns ({listed(names, 5)})"

    def _measure(self, at: Positions, values: Floats) -> None:
        self.means[at], self.gaps[at] = _means_and_gaps(values)
        centred = values - self.means[at]
        if self.gaps[at].any():
            centred[np.isnan(centred)] = 0
        self.squares[at] = np.einsum("ij,ij->j", centred, centred)

    def _summarise(self, factors: Floats, preparation: Preparation) -> None:
        """Find what the filters need to know of each column, after any logarithm."""
        has_variance = (preparation.min_variance, preparation.top_variance) != (None, None)
        for kind, is_of_kind in self._scopes.of_type.items():
            positions = np.flatnonzero(is_of_kind & self._is_numeric)
            is_absent = np.full(len(self._columns), kind not in ("", CLINICAL))
            is_named = kind not in ("", CLINICAL, UNNAMED)
            for span, values in self._columns.blocks(positions):
                at = positions[span]
                if self.scales:
                    values = self.scales.log(values, self._columns.named(at), factors)
                self._measure(at, values)
                is_absent &= self.gaps[at].all() and np.isnan(values).all(axis=1)
                if is_named or preparation.min_carriers:
                    self._carriers[at] = (values != 0).sum(axis=0) - self.gaps[at]
                if is_named or has_variance:
                    self._is_indicator[at] = _are_indicators(values)
                self._has_carriers[at] = is_named & (self._is_indicator[at] | (kind in ALTERATIONS))
            if not is_absent.all():
                self._absent[positions] = is_absent.sum()

    def _filter(self, preparation: Preparation, kept: Collection[str]) -> None:
        everything = np.ones_like(self._is_numeric)
        is_spread = self._is_assayed & ~self._is_indicator
        carriers, counted_in = preparation.min_carriers, self._is_assayed
        if carriers is None:
            # In a few rows, low counts may all be 0 or 1.
            is_logged = pd.Index(self._columns.names).isin(self.scales.logged)
            carriers, counted_in = LEAST_CARRIERS, self._has_carriers & ~is_logged
        filters: Mapping[str, tuple[Any, Mask, Mask]] = {
            "max_missing": (preparation.max_missing, everything, everything),
            "min_carriers": (carriers or None, counted_in, self._is_numeric),
            "min_variance": (preparation.min_variance, is_spread, self._is_numeric),
            "top_variance": (preparation.top_variance, is_spread, self._is_numeric),
        }
        is_safe = np.array([name in kept for name in self._columns.names], dtype=bool)
        for name, (given, usual, possible) in filters.items():
            for key, positions, limit in self._scopes.groups(name, given, usual, possible):
                left = positions[~self.is_dropped[positions]]
                fails, why = self._failing(name, left, limit)
                if len(lost := left[fails & ~is_safe[left]]):
                    names, kind = self._columns.named(lost), self._noun(key)
                    self.is_dropped[lost] = True
                    self.dropped |= dict.fromkeys(names, name)
                    text = (
                        f"Left out {len(lost):,} of {counted(len(left), kind)} {why} "
                        f"(see {option(f'data.{name}')}): {listed(names, 5)}."
                    )
                    self.reasons.append(text)
                    rule = f"{kind[0].upper()}{kind[1:]}s {why}"
                    self._notes.add("filtered", text, option=name, count=len(lost), rule=rule)

    def _failing(self, name: str, at: Positions, limit: Any) -> tuple[Mask, str]:
        rows = len(self._columns)
        if name == "max_missing":
            shares = (self.gaps[at] - self._absent[at]) / (rows - self._absent[at]).clip(1)
            return shares > limit, f"missing in over {100 * limit:g}% of the subjects"
        if name == "min_carriers":
            return self._carriers[at] < limit, f"with fewer than {counted(limit, 'carrier')}"
        variance = self.squares[at] / (rows - self.gaps[at] - 1).clip(1)
        if name == "min_variance":
            return variance < limit, f"with a variance below {limit:g}"
        places = np.argsort(np.argsort(-variance, kind="stable"))
        return places >= limit, f"outside the {limit:,} of largest variance"


def _are_indicators(values: Floats) -> Mask:
    return np.asarray(((values == 0) | (values == 1) | np.isnan(values)).all(axis=0))


def _means_and_gaps(values: Floats) -> tuple[Floats, Positions]:
    means = values.sum(axis=0) / max(len(values), 1)
    gaps = np.zeros(len(means), dtype=np.intp)
    holed = np.flatnonzero(np.isnan(means))
    if len(holed):
        part = values[:, holed]
        gaps[holed] = np.isnan(part).sum(axis=0)
        # Measured from a value of the column, so that a constant one stays exactly constant.
        origin = np.nan_to_num(np.fmax.reduce(part, axis=0))
        present = np.maximum(len(values) - gaps[holed], 1)
        means[holed] = origin + np.nansum(part - origin, axis=0) / present
    return means, gaps
