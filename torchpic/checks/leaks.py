"""Finding columns that were not known at the start of follow-up.

A true predictor, however strong, acts on the event alone and says little about who is censored
when. A column that was recorded later is related to censoring too. If it reveals the event, it is
high for the events and low for the censored. If it grows with follow-up, it delays both. So each
column gets two score tests, one against the event and one against censoring.

A further sign: a true predictor of who has the event also predicts whose event comes first.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.checks.codes import NARROW
from torchpic.core import likelihood
from torchpic.core.risksets import RiskSets
from torchpic.inputs.clusters import whole_follow_ups
from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import Note, in_command, listed, option

# At most this many columns, those with the highest scores, are examined closely.
MOST_SUSPECTS = 32
_FEWEST_SUBJECTS = 10
_ROWS_LOOKED_AT = 5000
_COLUMNS_AT_ONCE = 1024
# A column is examined if both its z-scores exceed the first number. A finding needs the second.
_SUSPECT_Z = 2.5
_SURE_Z = 3.0
# A column's pull is the mean difference, in standardised ranks, between the subjects who leave and
# those still at risk. It has one pull for the event and one for censoring; the time itself has 0.87
# for both. A column tracks the time if both pulls exceed the first number, and it separates the
# events from the censored if they differ by the second.
_TRACKING = 0.35
_APART = 1.0
# The event indicator has a pull on censoring too. A leak of it has at least this share of that.
_SHARE_OF_EVENT = 0.5
# Rank correlations that no prognostic marker reaches. They work even where nobody is censored.
_WITH_EVENT = 0.8
_WITH_TIME = 0.97
# Likewise, for Pearson's correlation with the time.
_IN_STEP = 0.9
# Two weaker signs: a correlation with the event above the first number, and a correlation with how
# early the events come below the second.
_CLOSE_TO_EVENT = 0.58
_HASTENS = 0.12
# Pairs of limits for a column that delays both the event and censoring. It is a leak if its rank
# correlation with the time, and the z-score of the skew of the rank differences, exceed any pair.
_CLOSE_TO_TIME = ((0.0, 2.0), (0.68, -0.2), (0.88, -1.0))
# If high risk makes a whole group fail, its events come this much sooner, in standardised ranks.
_SOONER = 0.45
# A count of 0 is evidence if minus the log of its probability exceeds this, for a single column.
_SURE_ZERO = 7.0
# Days, weeks, months and years, in either direction.
_UNITS = np.array([1, 7, 12, 30, 30.4375, 365, 365.25, 1 / 7, 1 / 12, 1 / 30.4375, 1 / 365.25])

_FINDINGS = {
    "event": "the values follow the event",
    "time": "the values follow the follow-up time",
    "bound": "the values are bounded by the follow-up time",
    "gaps_event": "the gaps follow the event",
    "gaps_time": "the gaps follow the follow-up time",
}


class Leak(NamedTuple):
    """A column's name, and a key of ``_FINDINGS``."""

    column: str
    finding: str


def probes_of(risk: RiskSets) -> Tensor:
    """Return the residuals of the event and of censoring, and the centred event; ``(batch, 3, n)``.

    They are in input order, and count every subject once, whatever its weight.
    """
    event = (risk.event_weight > 0).double()
    real, log_weight = torch.ones_like(event), None
    if risk.log_weight is not None:
        real = risk.log_weight.isfinite().double()
        log_weight = real.log()
    found = []
    for leaving in (event, real - event):
        plain = replace(
            risk, event_weight=leaving, term_weight=leaving, log_weight=log_weight, tie_share=None
        )
        found.append(likelihood.residuals(plain, likelihood.at_zero(plain)))
    centred = (event - event.sum(-1, keepdim=True) / real.sum(-1, keepdim=True)) * real
    return torch.stack([risk.unsort(probe) for probe in (*found, centred)], dim=1)


def suspicion(products: Tensor, probes: Tensor, size: Tensor, is_binary: Tensor) -> Tensor:
    """Score standardised columns by their ``(batch, 3, p)`` products. 1 or more is suspect."""
    z = products.abs() / probes.norm(dim=-1, keepdim=True).clamp(min=1e-6)
    with_hazard, with_event = (z[:, ::2] / size.sqrt().view(-1, 1, 1)).unbind(dim=1)
    # A true predictor correlates more with the residuals than with the event, and a leak less.
    bare = (z[:, 2] > z[:, 0]) * z[:, 2] / (2 * _SUSPECT_Z)
    both = z[:, :2].amin(dim=1) / _SUSPECT_Z
    # Indicators need a lower bar: one that marks the earliest tenth of events reaches only 0.3.
    with_hazard = with_hazard / torch.where(is_binary, 0.28, 0.7)
    return torch.stack([both, bare, with_hazard, with_event / 0.5]).amax(dim=0)


def find_leaks(
    values: Array, names: Sequence[str], outcomes: Outcomes, probes: Tensor, among: int
) -> list[Leak]:
    """Look at ``(n, k)`` columns on the host, in which NaN is a gap, given ``(3, n)`` probes."""
    probes = probes.unsqueeze(0)
    size, scores = probes.new_tensor([len(outcomes)]), []
    for start in range(0, len(names), _COLUMNS_AT_ONCE):
        block = torch.tensor(
            values[:, start : start + _COLUMNS_AT_ONCE], dtype=torch.float64, device="cpu"
        )
        gaps = block.isnan()
        parts = [(block - block.nanmean(dim=0)).nan_to_num_(0, 0, 0)]
        if gaps.any():
            parts.append(gaps.double() - gaps.double().mean(dim=0))
        products = (probes @ part / part.norm(dim=0) * size.sqrt() for part in parts)
        is_binary = ((block == 0) | (block == 1)).all(dim=0)
        each = [
            suspicion(part.nan_to_num_(0, 0, 0), probes, size, is_binary)[0] for part in products
        ]
        scores.append(torch.stack(each).amax(dim=0))
    best, columns = torch.cat(scores).topk(min(4 * MOST_SUSPECTS, len(names)))
    suspects = sorted(columns[best >= 1].tolist())
    chosen = [names[column] for column in suspects]
    return examine(values[:, suspects].T, chosen, outcomes, probes[0].numpy(), among)


def leaks_of_subjects(features: Features, outcomes: Outcomes) -> list[Leak]:
    """Find the columns whose value in a subject's first episode reveals the final outcome.

    Of a wide table only the first columns are read, which is where the clinical ones are.
    """
    if (found := whole_follow_ups(outcomes)) is None:
        return []
    first, whole = found
    rows = outcomes.rows_of_x[first]
    columns = np.arange(min(len(features.names), _COLUMNS_AT_ONCE))
    values = np.hstack([features.columns(columns[at : at + 16])[rows] for at in columns[::16]])
    vectors: dict[str, Any] = {
        name: torch.tensor(vector[None], device="cpu")
        for name in ("event", "time", "strata", "entry")
        if (vector := getattr(whole, name)) is not None
    }
    (probes,) = probes_of(RiskSets.build(**vectors))
    return find_leaks(
        values, [*map(features.origin, columns.tolist())], whole, probes, len(columns)
    )


def examine(
    columns: Array, names: Sequence[str], outcomes: Outcomes, probes: Array, among: int
) -> list[Leak]:
    """Examine ``(k, n)`` suspect columns, which were picked from ``among`` columns in all."""
    if len(outcomes) < _FEWEST_SUBJECTS or not len(columns) or not outcomes.event.any():
        return []
    rows = np.arange(len(outcomes))
    if len(rows) > _ROWS_LOOKED_AT:
        rows = np.random.default_rng(0).choice(rows, _ROWS_LOOKED_AT, replace=False)
    cohort = _Cohort(outcomes.take(rows), probes[:, rows], among)
    findings = zip(names, (cohort.finding(column[rows]) for column in columns), strict=True)
    return [Leak(name, finding) for name, finding in findings if finding]


def refusal(leaks: Sequence[Leak]) -> Note:
    """Name the columns that would enter a model, and the settings that say what they are."""
    names = list(dict.fromkeys(leak.column for leak in leaks))
    return _note(names, leaks[0].finding, in_model=True)


def worded(leaks: Sequence[Leak]) -> list[Note]:
    """Return one note for each kind of finding, in columns that the model does not use."""
    alike: dict[str, list[str]] = {}
    for column, finding in dict(reversed(leaks)).items():
        alike.setdefault(finding, []).insert(0, column)
    return [_note(names, finding, in_model=False) for finding, names in sorted(alike.items())]


def _note(names: list[str], finding: str, *, in_model: bool) -> Note:
    first, them = (f"in {names[0]!r}, ", "them") if len(names) > 1 else ("", "it")
    harm = f"A model with {them} would seem far better than it is."
    exclude = option("data.exclude", names)
    leave_out = f"set {exclude}" if in_command() else f"drop it from x, or read with {exclude}"
    text = (
        f"{listed(names)} may give the outcome away: {first}{_FINDINGS[finding]}. "
        f"{harm if in_model else 'The model does not use that.'} If it was not known at the start "
        f"of follow-up, {leave_out}. If it was, set {option('model.vouch', names)}."
    )
    return Note("leak", text, columns=names, finding=finding, in_model=in_model)


def _standard_ranks(values: Array) -> Array:
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - (counts - 1) / 2)[place]
    standard: Array = (ranks - ranks.mean()) / (ranks.std() or 1.0)
    return standard


class _Cohort:
    """The tests of one column against one cohort's outcomes."""

    def __init__(self, outcomes: Outcomes, probes: Array, among: int) -> None:
        self._outcomes, self._residuals = outcomes, probes[:2]
        self._leaving = np.stack([outcomes.event, ~outcomes.event])
        self._chance = np.sqrt(2 * np.log(among))
        self._is_wide = among > NARROW
        self._sure_zero = _SURE_ZERO + np.log(among)
        self._ranked = self._ranked_outcomes(np.ones(len(outcomes), dtype=bool))

    def finding(self, values: Array) -> str:
        """Return a key of ``_FINDINGS``, or nothing."""
        known = ~np.isnan(values)
        if not known.all() and (found := self._follows(known, np.ones_like(known))):
            return f"gaps_{found}"
        if known.sum() < _FEWEST_SUBJECTS:
            return ""
        if (values[known] < -1e-6).mean() < 0.02 and self._is_bounded(values, known):
            return "bound"
        if found := self._follows(values, known):
            return found
        if self._is_proportional(values[known], known) or self._cuts_time(values[known], known):
            return "time"
        # Imputing leaves the gaps of a column at one value.
        distinct, counts = np.unique(values[known], return_counts=True)
        has_spike = len(distinct) > 2 and counts.max() > len(values) / 10
        return self._follows(values == distinct[counts.argmax()], known) if has_spike else ""

    def _ranked_outcomes(self, known: Array) -> tuple[Array, Array, Array]:
        """Return the standard ranks of the event, of the time, and of the events' earliness."""
        event, time = self._outcomes.event[known], self._outcomes.time[known]
        return _standard_ranks(event), _standard_ranks(time), -_standard_ranks(time[event])

    def _follows(self, values: Array, known: Array) -> str:
        ranks, leaving = _standard_ranks(values[known]), self._leaving[:, known]
        if np.ptp(ranks) == 0 or not leaving[0].any():
            return ""
        residuals = self._residuals[:, known]
        by_chance = (self._chance + 2) / np.sqrt(len(ranks) - 3)
        event, lateness, earliness = self._ranked if known.all() else self._ranked_outcomes(known)
        with_event, with_time = ranks @ event / len(ranks), ranks @ lateness / len(ranks)
        hastens = np.sign(with_event) * (_standard_ranks(ranks[leaving[0]]) * earliness).mean()
        if abs(with_event) > max(_WITH_EVENT + max(hastens, 0) / 1.5, np.tanh(by_chance)):
            return "event"
        entry = self._outcomes.entry
        with_entry = 0 if entry is None else abs(ranks @ _standard_ranks(entry[known])) / len(ranks)
        # A column that follows the entry time, such as the number of a visit, was known at entry.
        if with_entry > abs(with_time):
            with_time = 0.0
        if abs(with_time) > max(_WITH_TIME, np.tanh(by_chance)):
            return "time"

        z = residuals @ ranks / np.linalg.norm(residuals, axis=1).clip(1e-6)
        pull, event_pull = (
            residuals @ column / leaving.sum(axis=1).clip(1) for column in (ranks, event)
        )
        both_sure = np.abs(z).min() > _SURE_Z and np.abs(z).max() > self._chance + 1
        if both_sure and z[0] * z[1] > 0 and np.abs(pull).min() > _TRACKING:
            # Under a low hazard some subjects still leave early. A value that grows with time is
            # never high for them, which skews the differences between the two ranks.
            cubes = (lateness - np.sign(with_time) * ranks) ** 3
            lopsided = cubes.sum() / np.linalg.norm(cubes)
            if any(abs(with_time) > close and lopsided > skew for close, skew in _CLOSE_TO_TIME):
                return "time"

        # A column that follows the entry more than the event, as a date of birth may, is no leak.
        if with_entry > abs(with_event):
            return ""

        # A leak of the event would have about this z-score against censoring. Far less clears it.
        due = with_event * (residuals[1] @ event) / np.linalg.norm(residuals[1]).clip(1e-6)
        is_cleared = abs(due) > _SURE_Z and z[1] / due < _SHARE_OF_EVENT
        # With nearly all events at one value, their order says nothing.
        has_contrast = (ranks[leaving[0]] != np.median(ranks[leaving[0]])).sum() >= 5
        # The best of thousands of genes may be both a true predictor and lucky, so it needs more.
        margin = self._is_wide / np.sqrt(len(ranks) - 3)
        signs = (
            abs(with_event) > max(_CLOSE_TO_EVENT, np.tanh(by_chance + margin)),
            hastens < _HASTENS and has_contrast and not is_cleared,
            both_sure
            and z[0] * z[1] < 0
            and np.ptp(pull) > _APART
            and abs(pull[1] * event_pull[0]) > _SHARE_OF_EVENT * abs(pull[0] * event_pull[1]),
        )
        ends = ranks == ranks.min(), ranks == ranks.max()
        is_one_way = any(
            self._all_have_it(end, leaving[0], earliness, residuals[1]) for end in ends
        )
        return "event" if sum(signs) > 1 or is_one_way else ""

    def _all_have_it(self, group: Array, event: Array, earliness: Array, censoring: Array) -> bool:
        """Whether a whole group has the event, yet no earlier, as those with a cause of death."""
        if not event[group].all():
            return False
        inside, outside = earliness[group[event]], earliness[~group[event]]
        is_no_sooner = len(outside) >= 5 and inside.mean() - outside.mean() < _SOONER
        by_count = -group.sum() * np.log(event.mean()) * is_no_sooner
        return bool(max(by_count / 2, -censoring[group].sum()) > self._sure_zero)

    def _cuts_time(self, values: Array, known: Array) -> bool:
        """Whether an indicator splits the events at one time, as "died within a year" does."""
        if len(np.unique(values)) != 2 or self._outcomes.entry is not None:
            return False
        event, time = self._outcomes.event[known], self._outcomes.time[known]
        is_high = values == values.max()
        return any(
            min((event & early).sum(), (event & ~early).sum()) >= _FEWEST_SUBJECTS
            and time[early].max() <= time[event & ~early].min()
            for early in (is_high, ~is_high)
        )

    def _is_proportional(self, values: Array, known: Array) -> bool:
        """Whether values grow in step with the time, as the cost of a stay does.

        Without censoring, ranks cannot tell this from a strong predictor. But a predictor is linear
        in the logarithm of the time, and not in the time.
        """
        time, entry = self._outcomes.time[known], self._outcomes.entry
        if not np.ptp(values) or not np.ptp(time):
            return False
        least = max(_IN_STEP, np.tanh((self._chance + 3) / np.sqrt(len(time) - 3)))
        if entry is not None and np.ptp(entry[known]):
            least = max(least, np.corrcoef(values, entry[known])[0, 1])
        # A single shared outlier gives a high correlation too, so most signs must agree as well.
        agree = np.sign(time - np.median(time)) @ np.sign(values - np.median(values))
        return bool(np.corrcoef(values, time)[0, 1] > least and agree > len(time) / 2)

    def _is_bounded(self, values: Array, known: Array) -> bool:
        """Whether, in some unit, values stay below their row's time too often for chance."""
        values, time, entry = values[known], self._outcomes.time[known], self._outcomes.entry
        scaled = _UNITS[:, None] * values * 0.98
        beyond = (scaled > time).sum(axis=1)
        by_luck = np.searchsorted(np.sort(time), scaled).sum(axis=1) / len(time)
        is_bounded = (by_luck > 2 * self._sure_zero) & (beyond < 0.02 * by_luck)
        # A value that stays below the entry time too, such as the age then, was known at entry.
        if entry is not None:
            is_bounded &= (scaled > entry[known]).mean(axis=1) > 0.05
        return bool(is_bounded.any())
