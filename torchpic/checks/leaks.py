"""Finding columns that were not known at the start of follow-up.

However strong a true predictor is, it acts on the event alone, and says little of who is censored
when. A column that was written down later says much: one that gives the event away marks the
events and spares the censored, and one that grows with follow-up puts off both. So each column is
scored twice, against the event and against censoring. And a true predictor that marks who has the
event also marks whose comes first.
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

# So many columns at most, those with the best scores, get a close look.
MOST_SUSPECTS = 32
_FEWEST_SUBJECTS = 10
_ROWS_LOOKED_AT = 5000
_COLUMNS_AT_ONCE = 1024
# In standard errors: both scores, for a close look; and, beyond what chance gives, for a warning.
_SUSPECT_Z = 2.5
_SURE_Z = 3.0
# In standard deviations of the ranks: how far those who leave lie from those who stay at risk.
# The follow-up time itself has 0.87 for both ways of leaving.
_TRACKING = 0.35
_APART = 1.0
# Of the pull on censoring that the event itself would have.
_SHARE_OF_EVENT = 0.5
# Correlations that prognostic markers do not reach, for cohorts whose censoring shows nothing.
_WITH_EVENT = 0.8
_WITH_TIME = 0.97
# The same for the values themselves, and not their ranks.
_IN_STEP = 0.9
# A weaker one is a sign, if the column hardly correlates with how early the events come.
_CLOSE_TO_EVENT = 0.58
_HASTENS = 0.12
# For a column that puts off both ways of leaving: correlations with the time, each with the skew,
# in standard errors, that a hazard of that strength would stay below.
_CLOSE_TO_TIME = ((0.0, 2.0), (0.68, -0.2), (0.88, -1.0))
# In standard deviations of the events' ranks: a group that all fail by risk fails sooner.
_SOONER = 0.45
# Minus the log of the chance that a count is 0 by luck, in one column.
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
    return torch.stack([risk.unsort(one) for one in (*found, centred)], dim=1)


def suspicion(products: Tensor, probes: Tensor, size: Tensor, is_binary: Tensor) -> Tensor:
    """Score standardised columns by their ``(batch, 3, p)`` products; from 1 up, look closely."""
    z = products.abs() / probes.norm(dim=-1, keepdim=True).clamp(min=1e-6)
    with_hazard, with_event = (z[:, ::2] / size.sqrt().view(-1, 1, 1)).unbind(dim=1)
    # A hazard shows in the residuals more than in the bare event, and a leak the other way round.
    bare = (z[:, 2] > z[:, 0]) * z[:, 2] / (2 * _SUSPECT_Z)
    both = z[:, :2].amin(dim=1) / _SUSPECT_Z
    # An indicator of the earliest tenth of the events correlates with the residuals by 0.3.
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
        products = (probes @ one / one.norm(dim=0) * size.sqrt() for one in parts)
        is_binary = ((block == 0) | (block == 1)).all(dim=0)
        each = [suspicion(one.nan_to_num_(0, 0, 0), probes, size, is_binary)[0] for one in products]
        scores.append(torch.stack(each).amax(dim=0))
    best, columns = torch.cat(scores).topk(min(4 * MOST_SUSPECTS, len(names)))
    suspects = sorted(columns[best >= 1].tolist())
    chosen = [names[column] for column in suspects]
    return examine(values[:, suspects].T, chosen, outcomes, probes[0].numpy(), among)


def leaks_of_subjects(features: Features, outcomes: Outcomes) -> list[Leak]:
    """Find the columns whose first episodes tell how follow-up ends, which no one row shows.

    Of a wide table only the first columns are read, which is where the clinical ones are.
    """
    if (found := whole_follow_ups(outcomes)) is None:
        return []
    first, whole = found
    rows = first if outcomes.rows is None else outcomes.rows[first]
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
    """Look closely at ``(k, n)`` columns that were the most suspect ``among`` so many."""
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
    text = (
        f"{_described(names, leaks[0].finding)} A model with {'it' if len(names) == 1 else 'them'} "
        f"would seem far better than it is. {_remedy(names)}"
    )
    return Note("leak", text, columns=names, finding=leaks[0].finding, in_model=True)


def worded(leaks: Sequence[Leak]) -> list[Note]:
    """Return one note for each kind of finding, in columns that the model does not use."""
    alike: dict[str, list[str]] = {}
    for column, finding in dict(reversed(leaks)).items():
        alike.setdefault(finding, []).insert(0, column)
    return [
        Note(
            "leak",
            f"{_described(names, finding)} The model does not use that. {_remedy(names)}",
            columns=names,
            finding=finding,
            in_model=False,
        )
        for finding, names in sorted(alike.items())
    ]


def _described(names: list[str], finding: str) -> str:
    first = f"in {names[0]!r}, " * (len(names) > 1)
    return f"{listed(names)} may give the outcome away: {first}{_FINDINGS[finding]}."


def _remedy(names: list[str]) -> str:
    exclude = option("data.exclude", names)
    leave_out = f"set {exclude}" if in_command() else f"drop it from x, or read with {exclude}"
    return (
        f"If it was not known at the start of follow-up, {leave_out}. If it was, set "
        f"{option('model.vouch', names)}."
    )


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
        residuals, by_chance = (
            self._residuals[:, known],
            (self._chance + 2) / np.sqrt(len(ranks) - 3),
        )
        event, lateness, earliness = self._ranked if known.all() else self._ranked_outcomes(known)
        with_event, with_time = ranks @ event / len(ranks), ranks @ lateness / len(ranks)
        hastens = np.sign(with_event) * (_standard_ranks(ranks[leaving[0]]) * earliness).mean()
        if abs(with_event) > max(_WITH_EVENT + max(hastens, 0) / 1.5, np.tanh(by_chance)):
            return "event"
        entry = self._outcomes.entry
        with_entry = 0 if entry is None else abs(ranks @ _standard_ranks(entry[known])) / len(ranks)
        # What grows with the time so far, such as the number of a visit, was known at entry.
        if with_entry > abs(with_time):
            with_time = 0.0
        if abs(with_time) > max(_WITH_TIME, np.tanh(by_chance)):
            return "time"

        z = residuals @ ranks / np.linalg.norm(residuals, axis=1).clip(1e-6)
        pull, event_pull = (residuals @ one / leaving.sum(axis=1).clip(1) for one in (ranks, event))
        both_sure = np.abs(z).min() > _SURE_Z and np.abs(z).max() > self._chance + 1
        if both_sure and z[0] * z[1] > 0 and np.abs(pull).min() > _TRACKING:
            # A low hazard still lets some leave early, but what takes time to grow does not.
            cubes = (lateness - np.sign(with_time) * ranks) ** 3
            lopsided = cubes.sum() / np.linalg.norm(cubes)
            if any(abs(with_time) > close and lopsided > skew for close, skew in _CLOSE_TO_TIME):
                return "time"

        # So was what tells the entry better than the event, as a date of birth may.
        if with_entry > abs(with_event):
            return ""

        # Where the event itself pulls clearly on censoring, so must a column that follows it.
        due = with_event * (residuals[1] @ event) / np.linalg.norm(residuals[1]).clip(1e-6)
        is_cleared = abs(due) > _SURE_Z and z[1] / due < _SHARE_OF_EVENT
        # With nearly all events at one value, their order says nothing.
        has_contrast = (ranks[leaving[0]] != np.median(ranks[leaving[0]])).sum() >= 5
        # The best of thousands of genes is a true predictor and lucky too.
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
        """Whether a whole group has the event, as by a cause of death, and yet no sooner."""
        if not event[group].all():
            return False
        inside, outside = earliness[group[event]], earliness[~group[event]]
        is_no_sooner = len(outside) >= 5 and inside.mean() - outside.mean() < _SOONER
        by_count = -group.sum() * np.log(event.mean()) * is_no_sooner
        return bool(max(by_count / 2, -censoring[group].sum()) > self._sure_zero)

    def _cuts_time(self, values: Array, known: Array) -> bool:
        """Whether an indicator parts the events at one time, as "died within a year" does."""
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

        Without censoring, ranks cannot tell that from a strong predictor, which acts on its log.
        """
        time, entry = self._outcomes.time[known], self._outcomes.entry
        if not np.ptp(values) or not np.ptp(time):
            return False
        least = max(_IN_STEP, np.tanh((self._chance + 3) / np.sqrt(len(time) - 3)))
        if entry is not None and np.ptp(entry[known]):
            least = max(least, np.corrcoef(values, entry[known])[0, 1])
        # One outlier in both gives such a correlation too.
        agree = np.sign(time - np.median(time)) @ np.sign(values - np.median(values))
        return bool(np.corrcoef(values, time)[0, 1] > least and agree > len(time) / 2)

    def _is_bounded(self, values: Array, known: Array) -> bool:
        """Whether, in some unit, no value passes its own time though many pass other rows'."""
        values, time, entry = values[known], self._outcomes.time[known], self._outcomes.entry
        scaled = _UNITS[:, None] * values * 0.98
        beyond = (scaled > time).sum(axis=1)
        by_luck = np.searchsorted(np.sort(time), scaled).sum(axis=1) / len(time)
        is_bounded = (by_luck > 2 * self._sure_zero) & (beyond < 0.02 * by_luck)
        # What cannot pass the time of entry, such as the age then, was known at entry.
        if entry is not None:
            is_bounded &= (scaled > entry[known]).mean(axis=1) > 0.05
        return bool(is_bounded.any())
