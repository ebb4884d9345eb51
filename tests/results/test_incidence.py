"""Predicted incidence against the product over every event time."""

import numpy as np
import pytest
import torch

from torchpic.results import incidence
from torchpic.results.baseline import Baseline
from torchpic.results.paths import Paths


def baselines_of(rng, causes, events, decimals):
    """Two strata, whose steps are those of subjects who are all followed to their events."""
    found = []
    for _ in range(causes):
        times = [np.unique(rng.random(count).round(decimals)) for count in (events, 40)]
        steps = [1 / causes / np.arange(len(some), 0, -1) for some in times]
        logs = np.log(np.concatenate([some.cumsum() for some in steps]))
        bounds = (0, len(times[0]), len(logs))
        found.append(
            Baseline(torch.tensor(np.hstack(times)), torch.tensor(logs), bounds, ("a", "b"))
        )
    return found


def step_by_step(baselines, log_hz, times, strata, paths):
    owner, start, stop = paths.owner.numpy(), paths.start.numpy(), paths.stop.numpy()
    curves = [
        [map(np.array, map(torch.Tensor.tolist, b.curve(s))) for s in "ab"] for b in baselines
    ]
    jumps = [[dict(zip(t, np.diff(h, prepend=0), strict=True)) for t, h in two] for two in curves]
    found, free = np.zeros((len(baselines), len(paths), len(times))), np.ones(len(paths))
    risks, is_a = np.exp(log_hz.numpy().clip(max=500)), strata == "a"
    for moment in np.unique(np.hstack([baseline.times.numpy() for baseline in baselines])):
        rows = risks * [np.where(is_a, a.get(moment, 0), b.get(moment, 0)) for a, b in jumps]
        rows *= (start < moment) & (moment <= stop)
        steps = np.stack([np.bincount(owner, cause) for cause in rows])
        steps /= steps.sum(axis=0).clip(min=1)
        found += (free * steps)[..., None] * (moment <= times)
        free *= 1 - steps.sum(axis=0)
    return found


@pytest.mark.parametrize(
    ("causes", "spread", "decimals", "has_paths"),
    [(1, 1, 9, False), (2, 1, 9, False), (2, 5, 3, False), (3, 2, 3, True), (6, 2, 9, False)],
)
def test_it_is_the_product_over_all_event_times(causes, spread, decimals, has_paths, monkeypatch):
    monkeypatch.setattr(incidence, "_CELLS_AT_ONCE", 1 << 14)
    rng, n = np.random.default_rng(0), 2500
    baselines = baselines_of(rng, causes, 1500 // causes, decimals)
    log_hz = torch.tensor(spread * rng.normal(size=(causes, n)) - 1)
    log_hz[0, :4] = torch.tensor([-800, 800, 30, -30])
    strata, times = np.where(rng.random(n) < 0.9, "a", "b"), np.array([0.9, 0, 0.5, 0.5, 1])
    along = (rng.random(n) ** 3, rng.integers(0, n, n)) if has_paths else ()
    given = baselines, log_hz, times, strata, Paths.check(n, *along)
    found = incidence.cumulative_incidence(*given)
    np.testing.assert_allclose(found, step_by_step(*given), rtol=0, atol=1e-10)


def test_few_of_the_steps_are_taken_one_at_a_time(monkeypatch):
    cells, exact = [], incidence.from_steps
    monkeypatch.setattr(incidence, "from_steps", lambda s: cells.append(s[0].numel()) or exact(s))
    rng, n = np.random.default_rng(0), 20_000
    log_hz = torch.tensor(rng.normal(size=(2, n)))
    incidence.cumulative_incidence(
        baselines_of(rng, 2, n // 2, 9), log_hz, 0.5, "a", Paths.check(n)
    )
    assert sum(cells) < 0.03 * n * n / 2
