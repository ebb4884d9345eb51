"""The baseline hazard, and the curves that follow from it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, as_vector, code_strata, in_days, is_duration, to_array
from torchpic.messages import InputError, Note, listed, option, refusal
from torchpic.results.paths import Paths

NO_STRATA = Note(
    "strata_unused", "strata was given, but the model was fitted without. Leave it out."
)


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard of a subject whose features are at the training means.

    It is Breslow's estimator, or Efron's version of it under ``ties="efron"``.

    Attributes:
        times: The distinct event times, ascending within each stratum.
        log_cumulative_hazard: The log of the cumulative hazard at each.
        bounds: Where each stratum starts in those two, and where the last one ends.
        strata: The strata's labels, or ``None`` for a fit without strata.
        in_days: Whether the training times were durations, which count as days.
        ends: The last time, of an event or a censoring, in each stratum. Older files lack them.
    """

    times: Tensor
    log_cumulative_hazard: Tensor
    bounds: tuple[int, ...]
    strata: tuple[str, ...] | None
    in_days: bool = False
    ends: tuple[float, ...] | None = None

    @classmethod
    def from_steps(cls, outcomes: Outcomes, order: Array, log_steps: Array) -> "Baseline":
        """Add up the events' steps, which come in the order of the risk sets."""
        is_event = outcomes.event[order]
        rows, log_steps = order[is_event], log_steps[is_event]
        cuts, ends = [0, len(rows)], outcomes.time[order].max(keepdims=True).astype(np.float64)
        if outcomes.strata is not None:
            codes = np.arange(outcomes.strata.max() + 2)
            cuts = np.searchsorted(outcomes.strata[rows], codes).tolist()
            ends = np.zeros(len(codes) - 1)
            np.maximum.at(ends, outcomes.strata[order], outcomes.time[order])
        times, logs, bounds = [], [], [0]
        for start, stop in pairwise(cuts):
            ascending = outcomes.time[rows[start:stop]][::-1].astype(np.float64)
            last_of_tie = np.ones(len(ascending), dtype=bool)
            last_of_tie[:-1] = ascending[1:] != ascending[:-1]
            times.append(ascending[last_of_tie])
            logs.append(np.logaddexp.accumulate(log_steps[start:stop][::-1])[last_of_tie])
            bounds.append(bounds[-1] + len(times[-1]))
        joined = (torch.from_numpy(np.concatenate(part)) for part in (times, logs))
        design = outcomes.strata_labels, outcomes.in_days, tuple(ends.tolist())
        return cls(next(joined), next(joined), tuple(bounds), *design)

    def curve(self, stratum: object = None) -> tuple[Tensor, Tensor]:
        """Return one stratum's event times, and its cumulative hazard at each."""
        ((_, position),) = self.by_stratum(None if stratum is None else [stratum], 1)
        times, logs = self.steps_of(position)
        return times, logs.exp()

    def cumulative_hazard(
        self, log_hz: Tensor, times: ArrayLike, strata: ArrayLike, paths: Paths | None = None
    ) -> Tensor:
        """Return ``(subjects, times)``: 0 before the first event, and flat after the last."""
        asked = self.checked_times(times)
        hazard = log_hz.new_empty(len(log_hz), len(asked))
        for rows, position in self.by_stratum(strata, len(log_hz)):
            if paths is None:
                gathered = self._reached(position, asked)
            else:
                start = self._reached(position, paths.start[rows, None])
                stop = self._reached(position, paths.stop[rows, None].minimum(asked))
                gathered = _log_gain(start, stop)
            hazard[rows] = (log_hz[rows].unsqueeze(-1) + gathered).exp()
        if paths is None:
            return hazard
        return hazard.new_zeros(len(paths), len(asked)).index_add_(0, paths.owner, hazard)

    def checked_times(self, times: ArrayLike) -> Tensor:
        """Return the times at which to predict, as float64."""
        asked = in_days(np.atleast_1d(to_array(times)))
        if asked.ndim != 1 or asked.dtype.kind not in "iuf" or np.isnan(asked).any():
            text = f"times is {times!r}. Give one number or a list of them, without NaN."
            raise InputError("bad_value", text, argument="times")
        if not self.in_days and is_duration(to_array(times)):
            text = (
                "times holds durations, which count as days, but the model was fitted on plain "
                "numbers, whose unit it does not know. Give times as numbers in that unit."
            )
            raise InputError("unit_unknown", text)
        return torch.from_numpy(asked.astype(np.float64))

    @property
    def follow_up(self) -> tuple[float, ...]:
        """Up to when each stratum's curve holds: its end, or in an older file its last event."""
        if self.ends is not None:
            return self.ends
        return tuple(float(self.times[b - 1]) if b > a else 0.0 for a, b in pairwise(self.bounds))

    def positions(self, strata: ArrayLike, count: int) -> Tensor:
        """Return the position of each subject's stratum."""
        found = self.times.new_empty(count, dtype=torch.int64)
        for rows, position in self.by_stratum(strata, count):
            found[rows] = position
        return found

    def log_steps(self, grid: Tensor, positions: list[int]) -> Tensor:
        """Return the log of what the hazard gains up to each time of a grid, for these strata."""
        ends = torch.cat([grid.new_full((1,), -torch.inf), grid])
        logs = torch.stack([self._reached(position, ends) for position in positions])
        return _log_gain(logs[:, :-1], logs[:, 1:])

    def median(self, log_hz: Tensor, strata: ArrayLike, paths: Paths | None = None) -> Tensor:
        """Return the first time at which survival is at most a half; infinite if it never is."""
        paths = Paths.check(len(log_hz)) if paths is None else paths
        groups = self.by_stratum(strata, len(log_hz))
        start, stop, median = (torch.empty_like(log_hz) for _ in range(3))
        for rows, position in groups:
            start[rows] = self._reached(position, paths.start[rows])
            stop[rows] = self._reached(position, paths.stop[rows])
        # The median is reached at a hazard of log 2, so a row's gain can be capped at 1. That keeps
        # one huge gain from swamping the running sum over all subjects.
        gains = (log_hz + _log_gain(start, stop)).exp_().clamp_(max=1)
        lacking = np.log(2) - paths.sum_before(gains)
        needed = start.logaddexp(lacking.log() - log_hz)
        # However large a hazard is, its median is at an event time after the row starts.
        needed = needed.maximum(start.nextafter(start.new_tensor(torch.inf)))
        for rows, position in groups:
            steps, logs = self.steps_of(position)
            reached = torch.searchsorted(logs, needed[rows])
            median[rows] = torch.cat([steps, steps.new_full((1,), torch.inf)])[reached]
        median[(lacking <= 0) | (median > paths.stop)] = torch.inf
        never = median.new_full((len(paths),), torch.inf)
        return never.scatter_reduce_(0, paths.owner, median, "amin")

    def _reached(self, position: int, times: Tensor) -> Tensor:
        """Return the log cumulative hazard of the stratum at a position, at any times."""
        steps, logs = self.steps_of(position)
        from_start = torch.cat([logs.new_full((1,), -torch.inf), logs])
        return from_start[torch.searchsorted(steps, times, right=True)]

    def steps_of(self, position: int) -> tuple[Tensor, Tensor]:
        """Return the event times and log cumulative hazards of the stratum at a position."""
        span = slice(self.bounds[position], self.bounds[position + 1])
        return self.times[span], self.log_cumulative_hazard[span]

    def by_stratum(self, strata: ArrayLike, count: int) -> list[tuple[Tensor, int]]:
        """Return the subjects of each stratum that has any, with its position."""
        if strata is None:
            if len(self.strata or ()) > 1:
                raise InputError(
                    "design_missing",
                    "The model has a baseline hazard for each of the strata "
                    f"{listed(self.strata or ())}. Give {option('data.strata')}, with one label "
                    "a subject.",
                    missing=["strata"],
                )
            return [(torch.arange(count, device="cpu"), 0)]
        if self.strata is None:
            raise refusal(NO_STRATA)
        if not hasattr(strata, "keys") and to_array(strata).ndim == 0:
            strata = np.repeat(to_array(strata), count)
        codes, labels = code_strata(as_vector("strata", strata, count))
        known = {label: position for position, label in enumerate(self.strata)}
        if unseen := [label for label in labels if label not in known]:
            raise InputError(
                "unseen_strata",
                f"strata holds {listed(unseen)}, which the model never saw, so it has no baseline "
                f"hazard there. Use {listed(self.strata)}, or predict() for log-hazards.",
                strata=unseen,
            )
        members = torch.from_numpy(codes.argsort(kind="stable")).split(np.bincount(codes).tolist())
        return [(rows, known[label]) for rows, label in zip(members, labels, strict=True)]


def _log_gain(before: Tensor, after: Tensor) -> Tensor:
    """Return log(exp(after) − exp(before)), which is −∞ where nothing is gained."""
    return torch.where(after > before, after + (-(before - after).expm1()).log(), -torch.inf)
