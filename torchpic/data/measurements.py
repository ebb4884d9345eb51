"""Preparing a table's numeric columns: which transform each gets, and which are left out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchpic.data.cells import Floats, Mask, Positions
from torchpic.data.counts import are_counts, are_whole, fit_for_logs, sampled
from torchpic.data.data_types import CLINICAL, COPY_NUMBER, MUTATION
from torchpic.data.io.columns import FrameReader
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

    def __init__(self, columns: FrameReader, scopes: Scopes, is_numeric: Mask) -> None:
        self.columns, self.scopes, self.is_numeric = columns, scopes, is_numeric
        self.is_assayed = is_numeric & ~scopes.of_type.get(CLINICAL, np.False_)
        self._types = [t for t, mask in scopes.of_type.items() if (mask & self.is_assayed).any()]

    def settled(self, preparation: Preparation) -> Preparation:
        """Say which data types a plain transform is for."""
        given, types = preparation.transform, self._types
        if isinstance(given, list) and given != ["none"] and "" not in self.scopes.of_type:
            looks = {kind: self._look(self.scopes.of_type[kind], kind) for kind in types}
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
        return preparation

    def raw_counts(self, preparation: Preparation, notes: Notes) -> list[str]:
        """Return the columns of counts for which no transform is set, and so get a logarithm."""
        is_left, found = self.is_assayed.copy(), []
        for _, transformed, _ in self._transforms(preparation):
            is_left[transformed] = False
        for kind in self._types:
            is_of_kind = self.scopes.of_type[kind] & is_left
            if kind != COPY_NUMBER and self._look(is_of_kind, kind) == "counts":
                positions = np.flatnonzero(is_of_kind)
                blocks = self.columns.blocks(positions)
                is_fit = np.concatenate([fit_for_logs(values, kind) for _, values in blocks])
                names = np.array(self.columns.names, dtype=object)[positions]
                found += names[is_fit].tolist()
                _note_counts(self._noun(kind), kind, names[~is_fit].tolist(), notes)
        return found

    def _look(self, is_chosen: Mask, kind: str) -> str:
        """Say whether columns hold "counts" or like abundances, "calls" from -2 to 2, or other."""
        positions = np.flatnonzero(is_chosen & self.is_numeric)
        if not len(positions) or not len(self.columns):
            return "other"
        sample = positions[sampled(len(positions))]
        values = np.hstack([block for _, block in self.columns.blocks(sample)])
        if not (np.abs(values) > 2).any() and are_whole(values).all():
            return "calls"
        return "counts" if are_counts(values, len(positions), kind) else "other"

    def _transforms(self, preparation: Preparation) -> list[tuple[str, Positions, list[str]]]:
        usual = self.is_assayed
        if isinstance(preparation.transform, list) and "" in self.scopes.of_type:
            usual, positions = usual.copy(), np.flatnonzero(usual)
            for span, values in self.columns.blocks(positions):
                usual[positions[span]] = ~_are_indicators(values)
        return self.scopes.groups("transform", preparation.transform, usual, self.is_numeric)

    def _with_counts(
        self, preparation: Preparation, counts: Collection[str]
    ) -> list[tuple[str, Positions, list[str]]]:
        """Return the transforms that are set, and a logarithm for the counts that have none."""
        groups, wanted = self._transforms(preparation), set(counts)
        is_left = np.array([name in wanted for name in self.columns.names], dtype=bool)
        for _, positions, _ in groups:
            is_left[positions] = False
        for kind, is_of_kind in self.scopes.of_type.items():
            if len(positions := np.flatnonzero(is_left & is_of_kind & self.is_numeric)):
                groups.append((kind, positions, ["log"]))
        return groups

    def learn(
        self,
        preparation: Preparation,
        summary: Summary,
        kept: Collection[str],
        counts: Collection[str],
        notes: Notes,
    ) -> tuple[Scales, dict[str, str]]:
        """Fill in the summary; return the transforms, and the option that drops each column.

        Args:
            kept: Columns that no filter may drop.
            counts: Columns that get a logarithm, unless the preparation gives them a transform.
        """
        names, groups = self.columns.names, self._with_counts(preparation, counts)
        scales, is_ranked = Scales(), np.zeros(len(names), dtype=bool)
        for key, positions, steps in groups:
            if steps[0] in LOGS:
                scales.logged += [names[at] for at in positions.tolist()]
            if steps[0] == "log" and (count := count_below_zero(self.columns, positions)):
                text = f"Set to 0 the {counted(count, 'value')} between -1 and 0, as batch "
                text += f"correction leaves them, in {self._called(key, positions)}."
                notes.add("below_zero", text, count=count)
            if steps[0] == "log_cpm":
                scales.add_library(self.columns, positions)
            is_ranked[positions] = RANKS in steps
            if steps != ["none"]:
                what = " and then ".join(_DONE[step] for step in steps)
                what += f" of {self._called(key, positions)}"
                notes.add(
                    "transformed", f"Took {what}.", steps=steps, count=len(positions), what=what
                )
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
        for kind, is_of_kind in self.scopes.of_type.items():
            positions = np.flatnonzero(is_of_kind & self.is_numeric)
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
            for key, positions, limit in self.scopes.groups(name, given, usual, possible):
                left = positions[~is_dropped[positions]]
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


def _note_counts(noun: str, kind: str, others: list[str], notes: Notes) -> None:
    where = "" if in_command() else " (of a data module, or of a Preparation for Encoder.fit)"
    but = f", but for {listed(others, 5)}" if others else ""
    # A plain value would take the other columns into the totals.
    per_million = "{PATTERN: log_cpm}, with a pattern of their names," if others else "log_cpm"
    text = (
        f"The {noun}s look like raw counts or other abundances, so they get a logarithm{but}. Set "
        f"{option_name('data.transform')}{where} to {per_million} to allow for each sample's total "
        "too, or to none to keep them as they are."
    )
    notes.add("raw_counts", text, type=kind)
