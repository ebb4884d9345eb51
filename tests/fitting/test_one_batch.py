"""Problems with their own rows, sizes or data types share a block, and its checks."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch

import torchpic
from tests import oracles
from tests.cuda import FakeCuda
from torchpic.checks import repeats, wild_cells
from torchpic.data import simulate
from torchpic.fitting import batch

RANDOM = np.random.default_rng(0)
DATA = simulate(120, 30, 3, n_outcomes=4)
SUBSETS = RANDOM.random((4, 120)) < np.array([[0.7], [0.8], [0.9], [2]])
# A type of rare indicators, of which some are constant in each subset, and all in the first.
RARE = (RANDOM.random((120, 12)) < 0.1) & ~SUBSETS[0, :, None]
X = np.hstack([DATA.x, RARE])
BLOCKS = ["clinical"] * 10 + ["genes"] * 20 + ["mutations"] * 12


@pytest.fixture
def calls(monkeypatch):
    """Count the blocks, the searches for twins and the cells that are tested for wildness."""
    counts = Counter()

    def count(owner, name, amount=lambda *_: 1):
        original = getattr(owner, name)

        def counted(*given):
            counts[name] += amount(*given)
            return original(*given)

        monkeypatch.setattr(owner, name, counted)

    count(batch, "BlockFit")
    count(repeats, "_nearest")
    count(wild_cells, "run_tests", lambda values, _: values.numel())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpic.PICWarning)
        yield counts


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("shared", {"predictor": True}),
        ("shared", {"null": "pivotal", "groups": {"pair": [0, 1]}}),
        ("subsets", {}),
        ("subsets", {"unpenalized": [2], "refine": True}),
        ("subsets", {"null": "bonferroni"}),
        ("cohorts", {"lam": 0.06}),
    ],
)
def test_problems_with_blocks_share_a_batch_and_keep_their_weights(calls, shape, options):
    rows = np.ones_like(SUBSETS) if shape == "shared" else SUBSETS
    singles = [(X[at], e[at], t[at]) for e, t, at in zip(DATA.event, DATA.time, rows, strict=True)]
    given = zip(*singles, strict=True) if shape == "cohorts" else (X, DATA.event, DATA.time, rows)
    options = {"blocks": BLOCKS, "n_draws": 99, **options}
    results = torchpic.fit_batch(*given, **options)
    assert calls["BlockFit"] == 1
    assert sum(bool(result.selected) for result in results) >= 3
    for result, single in zip(results, singles, strict=True):
        alone = torchpic.fit(*single, **options)
        oracles.assert_same_fit(result, alone)
        torch.testing.assert_close(
            result.candidates.weights, alone.candidates.weights, rtol=1e-4, atol=0
        )
        ours, theirs = ([f[:4] for f in fit.candidates.families] for fit in (result, alone))
        assert ours == theirs
        ours, theirs = ([verdict.p_value for verdict in fit.verdicts] for fit in (result, alone))
        np.testing.assert_allclose(ours, theirs, rtol=1e-2)


def test_a_screen_with_its_own_rows_is_checked_once_a_matrix(calls):
    random, shape = np.random.default_rng(1), (8, 300)
    x, time = random.lognormal(size=(300, 2000)), random.integers(1, 200, shape)
    subsets = random.random(shape) > 0.1
    torchpic.fit_batch(x, random.random(shape) < 0.6, time, subsets, lam=1.0)
    assert calls["BlockFit"] == 1
    # Once for the twins, and once for the neighbours that tied outcomes are compared with.
    assert calls["_nearest"] == 2
    assert calls["run_tests"] < 0.02 * x.size * len(subsets)


@pytest.mark.parametrize(("as_frame", "device"), [(False, "cpu"), (True, "cuda")])
def test_each_problem_is_told_of_the_faults_in_its_own_rows(calls, as_frame, device):
    random, n = np.random.default_rng(2), 300
    x, event = random.lognormal(size=(n, 600)), random.random((5, n)) < 0.5
    time, subsets = random.exponential(size=(5, n)), random.random((5, n)) > 0.1
    # Problem 0 is sound. The next have a wild cell, a code, a leak, and a row that is given twice.
    subsets[:, :4] = False
    x[0, 7], subsets[1, 0] = 5000.5, True
    x[1, 8], subsets[2, 1] = -999, True
    x[:, 9] = event[3] + random.normal(0, 0.1, n)
    x[2], event[4, 2], time[4, 2], subsets[4, 2:4] = x[3], event[4, 3], time[4, 3], True
    table = pd.DataFrame(x).add_prefix("x") if as_frame else x
    if as_frame:
        table.loc[~event[3], "x10"] = np.nan
    with FakeCuda():
        results = torchpic.fit_batch(table, event, time, subsets, lam=0.2, device=device)

    def said(notes):
        return [(note.code, note.fields.get("columns")) for note in notes]

    assert said([results[2].reason]) == [("missing_code", ["x8"])]
    assert as_frame or results[2].reason.fields["row"] == 1
    leaks = said([*results[3].notes, *filter(None, [results[3].reason])])
    assert {name for code, names in leaks if code == "leak" for name in names} == (
        {"x9", "x10"} if as_frame else {"x9"}
    )
    assert "repeated_rows" in dict(said(results[4].notes))
    assert ["x7" in dict(said(results[at].notes)).get("wild_cells", ()) for at in (0, 1)] == [0, 1]
    for at in (0, 1, 4):
        rows = subsets[at]
        alone = torchpic.fit(table[rows], event[at, rows], time[at, rows], lam=0.2)
        assert said(results[at].notes) == said(alone.notes)


def test_subjects_with_several_samples_are_found_in_the_one_outcome_that_they_share(calls):
    random = np.random.default_rng(3)
    x = random.normal(size=(200, 40)).repeat(2, axis=0) + random.normal(size=(400, 40))
    event, time = random.random((2, 400)) < 0.7, random.integers(1, 300, (2, 400))
    event[1], time[1] = event[1, ::2].repeat(2), time[1, ::2].repeat(2)
    sound, repeated = torchpic.fit_batch(x, event, time, random.random((2, 400)) > 0.3, lam=1.0)
    assert sound.status == "converged"
    assert repeated.reason.code == "repeated_rows"


def test_subsets_far_apart_keep_the_digits_of_their_moments(calls):
    x, site = np.random.default_rng(4).normal(size=(120, 6000)), np.arange(120) % 3
    x[:, 5000] += 1e7 * site
    x[:, 1] = 0.1 * site
    subsets = site == np.arange(3)[:, None]
    results = torchpic.fit_batch(x, DATA.event[0], DATA.time[0], subsets, lam=1.0)
    for result, rows in zip(results, subsets, strict=True):
        np.testing.assert_allclose(result.center, x[rows].mean(axis=0), rtol=1e-12, atol=1e-14)
        np.testing.assert_allclose(result.scale[2:], x[rows, 2:].std(axis=0), rtol=1e-10)
        np.testing.assert_array_equal(result.limits, [x[rows].min(axis=0), x[rows].max(axis=0)])
        assert result.scale[1] == 0


def _screen_on_a_gpu(count, n, p, memory=80e9, **options):
    """Fit outcomes with their own rows and tied times, of which one in ten has a true feature."""
    random = np.random.default_rng(5)
    x, time = random.lognormal(size=(n, p)), random.exponential(300, (count, n))
    x[:, -1] = random.normal(size=n)
    time[::10] *= np.exp(x[:, -1])
    subsets = random.random((count, n)) > random.uniform(0, 0.3, (count, 1))
    given = x, random.random((count, n)) < 0.6, np.ceil(time), subsets
    with FakeCuda(memory=memory) as gpu:
        results = torchpic.fit_batch(*given, device="cuda", early_stop=True, **options)
    assert any(result.selected for result in results)
    return gpu


@pytest.mark.parametrize("options", [{"unpenalized": [0, 1]}, {"blocks": np.arange(20) // 10}])
def test_ten_times_the_problems_take_under_twice_the_kernels_and_transfers(calls, options):
    few, many = (
        _screen_on_a_gpu(count, 100, 20, n_draws=99, **options).counts for count in (30, 300)
    )
    assert many["kernels"] < 2 * few["kernels"]
    assert many["transfers"] < 2 * few["transfers"]


def test_blocks_with_many_covariates_fit_in_what_is_free(calls):
    options = {"n_draws": 19, "unpenalized": range(80), "check_data": False, "max_iter": 2}
    gpu = _screen_on_a_gpu(12, 800, 90, memory=90e6, **options)
    assert calls["BlockFit"] == 2
    assert 0.2 < gpu.peak / 90e6 < 1
