"""Preparing a table's numeric columns: which transform each gets, and which are left out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchpic.data.cells import Floats, Mask, Positions
from torchpic.data.data_types import COPY_NUMBER
from torchpic.data.io.columns import Columns
from torchpic.data.notes import Notes
from torchpic.data.options import LEAST_CARRIERS
from torchpic.data.preparation import CLINICAL, LOGS, MUTATION, RANKS, Preparation, Scopes
from torchpic.data.scales import FLOOR, Scales, count_below_zero
from torchpic.messages import counted, in_command, listed, option, option_name
from torchpic.options.checks import bad_option

_DONE = {
    "log": "log2(x + 1)",
    "log_cpm": "log2(counts per million + 1)",
    RANKS: "the normal scores of the training ranks",
}
# What a data type looks like is judged on this many of its columns.
_SAMPLE = 400
# No logarithm of a measurement is this large.
_LARGE = 50
# A lone table, or one with categories, may be clinical: a few skewed laboratory values are fine.
_LEAST_COLUMNS, _LEAST_IF_MIXED = 8, 100


@dataclass
class Summary:
    """What the filters know of each column, after any logarithm. A category has only gaps."""

    means: Floats
    gaps: Positions
    carriers: Positions
    # Sums of squares about the means.
    squares: Floats
    is_indicator: Mask
    # Subjects who have nothing of a column's data type, and so do not count against it.
    absent: Positions

    @classmethod
    def empty(cls, width: int) -> Self:
        """Return the summary of columns that have not been looked at."""
        kinds = float, np.intp, np.intp, float, bool, np.intp
        return cls(*(np.zeros(width, kind) for kind in kinds))

    def add(self, at: Positions, values: Floats) -> None:
        """Take in the means, the gaps and the spreads of some columns."""
        self.means[at], self.gaps[at] = _means_and_gaps(values)
        centred = values - self.means[at]
        if self.gaps[at].any():
            centred[np.isnan(centred)] = 0
        self.squares[at] = np.einsum("ij,ij->j", centred, centred)


class Measurements:
    """The numeric columns of the training rows."""

    def __init__(self, columns: Columns, scopes: Scopes, is_numeric: Mask) -> None:
        self.columns, self.scopes, self.is_numeric = columns, scopes, is_numeric
        self.is_assayed = is_numeric & ~scopes.of_type.get(CLINICAL, np.False_)

    def settled(self, preparation: Preparation, notes: Notes) -> Preparation:
        """Say which data types a plain transform is for, and warn of counts that get none."""
        given = preparation.transform
        types = [t for t, own in self.scopes.of_type.items() if (own & self.is_assayed).any()]
        if isinstance(given, list) and given != ["none"] and "" not in self.scopes.of_type:
            looks = {kind: self._look(self.scopes.of_type[kind]) for kind in types}
            chosen: dict[str, Any] = {}
            for step in given:
                suited = [t for t in types if t != MUTATION and looks[t] != "calls"]
                if step in LOGS and looks.get(COPY_NUMBER) == "other":
                    suited.remove(COPY_NUMBER)
                if step in LOGS and len(suited) > 1:
                    suited = [kind for kind in suited if looks[kind] == "counts"]
                if not suited:
                    example = f"{{{next(iter(types), 'COLUMN')}: {step}}}"
                    why = f"{listed([*self.scopes.of_type])} looks as if it needs {step}"
                    remedy = f", but none of {why}. Name the data type or column, as in {example}."
                    raise bad_option("data.transform", step, remedy)
                for kind in suited:
                    chosen.setdefault(kind, []).append(step)
            preparation = replace(preparation, transform=chosen)
        is_left = self.is_assayed.copy()
        for _, own, _ in self._transforms(preparation):
            is_left[own] = False
        for kind in types:
            is_own = self.scopes.of_type[kind]
            is_mixed = not kind or not self.is_numeric[is_own].all()
            if self._look(is_own & is_left, is_mixed=is_mixed) == "counts":
                _warn_of_counts(kind, notes)
        return preparation

    def _look(self, is_chosen: Mask, *, is_mixed: bool = False) -> str:
        """Say whether columns hold "counts" or like abundances, "calls" from -2 to 2, or other."""
        positions = np.flatnonzero(is_chosen & self.is_numeric)
        sample = positions[:: max(1, -(-len(positions) // _SAMPLE))]
        if not len(sample) or not len(self.columns):
            return "other"
        values = np.hstack([block for _, block in self.columns.blocks(sample)])
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        is_whole: Mask = ~np.any(values % 1 > 0, axis=0)
        if is_whole.all() and not ((low < -2) | (high > 2)).any():
            return "calls"
        # Beside the genes of a lone table there may be an age or a stage.
        is_varied = (high > 1) | (low < 0) | ~is_whole
        if is_varied.sum() < _LEAST_COLUMNS or (low[is_varied] <= FLOOR).mean() > 0.05:
            return "other"
        if not (large := is_varied & (high > _LARGE)).sum() > 0.2 * is_varied.sum():
            return "other"
        part = values[:, large]
        is_skewed = (np.nanmean(part, axis=0) > np.nanmedian(part, axis=0)).mean() > 0.8
        is_wide = not is_mixed or len(positions) >= _LEAST_IF_MIXED
        is_counted = is_whole[is_varied].mean() > 0.9 and (is_wide or large.sum() >= _LEAST_COLUMNS)
        return "counts" if is_counted or (is_skewed and is_wide) else "other"

    def _transforms(self, preparation: Preparation) -> list[tuple[str, Positions, list[str]]]:
        usual = self.is_assayed
        if isinstance(preparation.transform, list) and "" in self.scopes.of_type:
            usual, positions = usual.copy(), np.flatnonzero(usual)
            for span, values in self.columns.blocks(positions):
                usual[positions[span]] = ~_are_indicators(values)
        return self.scopes.groups("transform", preparation.transform, usual, self.is_numeric)

    def learn(
        self, preparation: Preparation, summary: Summary, kept: Collection[str], notes: Notes
    ) -> tuple[Scales, dict[str, str]]:
        """Fill in the summary; return the transforms, and the option that drops each column.

        Args:
            kept: Columns that no filter may drop.
        """
        names, groups = self.columns.names, self._transforms(preparation)
        scales, is_ranked = Scales(), np.zeros(len(names), dtype=bool)
        for key, own, steps in groups:
            if steps[0] in LOGS:
                scales.logged += [names[at] for at in own.tolist()]
            if steps[0] == "log" and (count := count_below_zero(self.columns, own)):
                text = f"Took for 0 the {counted(count, 'value')} between -1 and 0, as batch "
                text += f"correction leaves them, in {self._called(key, own)}."
                notes.add("below_zero", text, count=count)
            if steps[0] == "log_cpm":
                scales.add_library(self.columns, own)
            is_ranked[own] = RANKS in steps
            if steps != ["none"]:
                what = " and then ".join(_DONE[step] for step in steps)
                what += f" of {self._called(key, own)}"
                notes.add("transformed", f"Took {what}.", steps=steps, count=len(own), what=what)
        factors = scales.factors(self.columns, scales.logged)
        self._summarise(summary, scales, factors, preparation)
        is_dropped, dropped = self._filter(preparation, summary, kept, notes)
        if len(ranked := np.flatnonzero(is_ranked & ~is_dropped)):
            scales.learn_ranks(self.columns, ranked, factors)
            for span, values in self.columns.blocks(ranked):
                scores = scales.apply(values, scales.ranked[span], factors)
                summary.add(ranked[span], scores)
        return scales, dropped

    def _noun(self, key: str) -> str:
        is_type = key in self.scopes.of_type and key not in ("", "features")
        return f"{key} column" if is_type else "column"

    def _called(self, key: str, positions: Positions) -> str:
        if key and key in self.scopes.of_type:
            return counted(len(positions), self._noun(key))
        names = [self.columns.names[at] for at in positions.tolist()]
        return listed(names) if len(names) < 4 else f"{len(names):,} columns ({listed(names, 5)})"

    def _summarise(
        self, summary: Summary, scales: Scales, factors: Floats, preparation: Preparation
    ) -> None:
        has_variance = (preparation.min_variance, preparation.top_variance) != (None, None)
        for kind, own in self.scopes.of_type.items():
            positions = np.flatnonzero(own & self.is_numeric)
            is_absent = np.full(len(self.columns), kind not in ("", CLINICAL))
            for span, values in self.columns.blocks(positions):
                at = positions[span]
                if scales:
                    values = scales.log(values, [self.columns.names[k] for k in at], factors)
                summary.add(at, values)
                is_absent &= summary.gaps[at].all() and np.isnan(values).all(axis=1)
                if kind == MUTATION or preparation.min_carriers:
                    summary.carriers[at] = (values != 0).sum(axis=0) - summary.gaps[at]
                if has_variance:
                    summary.is_indicator[at] = _are_indicators(values)
            if not is_absent.all():
                summary.absent[positions] = is_absent.sum()

    def _filter(
        self, preparation: Preparation, summary: Summary, kept: Collection[str], notes: Notes
    ) -> tuple[Mask, dict[str, str]]:
        names, everything = self.columns.names, np.ones_like(self.is_numeric)
        is_spread = self.is_assayed & ~summary.is_indicator
        carriers: Any = preparation.min_carriers
        if carriers is None and MUTATION in self.scopes.of_type:
            carriers = {MUTATION: LEAST_CARRIERS}
        filters: Mapping[str, tuple[Any, Mask, Mask]] = {
            "max_missing": (preparation.max_missing, everything, everything),
            "min_carriers": (carriers or None, self.is_assayed, self.is_numeric),
            "min_variance": (preparation.min_variance, is_spread, self.is_numeric),
            "top_variance": (preparation.top_variance, is_spread, self.is_numeric),
        }
        is_safe = np.array([name in kept for name in names], dtype=bool)
        is_dropped = ~everything
        dropped: dict[str, str] = {}
        for name, (given, usual, possible) in filters.items():
            for key, own, limit in self.scopes.groups(name, given, usual, possible):
                left = own[~is_dropped[own]]
                fails, why = _failing(name, summary, left, limit, len(self.columns))
                if len(lost := left[fails & ~is_safe[left]]):
                    is_dropped[lost] = True
                    dropped |= {names[at]: name for at in lost.tolist()}
                    kind = self._noun(key)
                    text = (
                        f"Left out {len(lost):,} of {counted(len(left), kind)} {why} "
                        f"(see {option(f'data.{name}')}): {listed([names[k] for k in lost], 5)}."
                    )
                    rule = f"{kind.capitalize()}s {why}"
                    notes.add("filtered", text, option=name, count=len(lost), rule=rule)
        return is_dropped, dropped


def _failing(name: str, summary: Summary, at: Positions, limit: Any, rows: int) -> tuple[Mask, str]:
    if name == "max_missing":
        shares = (summary.gaps[at] - summary.absent[at]) / (rows - summary.absent[at]).clip(1)
        return shares > limit, f"missing in over {100 * limit:g}% of the subjects"
    if name == "min_carriers":
        return summary.carriers[at] < limit, f"with fewer than {counted(limit, 'carrier')}"
    variance = summary.squares[at] / (rows - summary.gaps[at] - 1).clip(1)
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


def _warn_of_counts(kind: str, notes: Notes) -> None:
    where = "" if in_command() else " in a Preparation or a data module"
    text = (
        f"The {f'{kind} columns' if kind not in ('', 'features') else 'features'} look like raw "
        "counts, or other abundances with no logarithm taken, so a few large values will drive "
        f"the fit. Set {option_name('data.transform')}{where} to log_cpm for counts, to log for "
        "normalised values such as TPM or RSEM, or to none to keep them as they are."
    )
    notes.warn("raw_counts", text, type=kind)
