import numpy as np
import pytest
import scipy.sparse
import torch

import torchpic
from tests import oracles
from torchpic import PICWarning
from torchpic.core import samplers
from torchpic.data import simulate
from torchpic.fitting import batch

DATA = simulate(90, 25, 3, n_outcomes=5, correlation=0.5)
TIME = np.ceil(10 * np.log1p(DATA.time))
SUBSETS = np.random.default_rng(0).random((5, 90)) < np.linspace(0.75, 1, 5)[:, None]
OPTIONS = [
    ((), {}),
    ((), {"lam": 0.05, "penalty": "mcp"}),
    ((), {"null": "pivotal", "refine": True}),
    ((), {"null": "gaussian"}),
    ((), {"null": "riskset"}),
    (("strata",), {"ties": "efron"}),
    (("weight",), {"unpenalized": [1], "refine": True}),
    (("strata", "weight"), {"unpenalized": [1], "null": "multiplier"}),
    (("strata", "weight", "entry"), {"unpenalized": [1], "ties": "efron"}),
]


@pytest.mark.parametrize("shape", ["shared", "stack", "cohorts", "subsets"])
@pytest.mark.parametrize(("parts", "options"), OPTIONS)
def test_each_result_equals_the_single_fit(shape, parts, options):
    random = np.random.default_rng(1)
    rows = SUBSETS if shape in ("cohorts", "subsets") else np.ones_like(SUBSETS)
    whole = [
        {"x": DATA.x, "event": event, "time": time, **oracles.random_design(random, time, parts)}
        for event, time in zip(DATA.event, TIME, strict=True)
    ]
    singles = [{k: v[used] for k, v in one.items()} for one, used in zip(whole, rows, strict=True)]
    if shape == "cohorts":
        given = {name: [one[name] for one in singles] for name in whole[0]}
    else:
        given = {name: np.stack([one[name] for one in whole]) for name in whole[0]}
        given |= {} if shape == "stack" else {"x": DATA.x, "subset": rows}
    results = torchpic.fit_batch(**given, n_draws=99, **options)
    assert sum(bool(result.selected) for result in results) >= 3
    for result, one in zip(results, singles, strict=True):
        single = torchpic.fit(**one, n_draws=99, **options)
        oracles.assert_same_fit(result, single)
        curves = [
            m.predict_survival(one["x"], [5, 20], one.get("strata")) for m in (result, single)
        ]
        torch.testing.assert_close(*curves, atol=1e-6, rtol=0)


def test_wide_sparse_subsets_are_standardised_on_their_own_rows():
    x = np.random.default_rng(0).poisson(0.3, (90, 6000)).astype(float)
    data = simulate(x=x[:, :5], s=2)
    x[~SUBSETS[0], :5] = 1e9
    x[SUBSETS[0], 5] = 3
    (result, _) = torchpic.fit_batch(
        scipy.sparse.csr_array(x), data.event, data.time, np.stack([SUBSETS[0]] * 2), n_draws=39
    )
    single = torchpic.fit(*(part[SUBSETS[0]] for part in (x, data.event, data.time)), n_draws=39)
    assert single.selected
    oracles.assert_same_fit(result, single)
    assert result.notes == single.notes == ("Constant columns stay at 0: 'x5'.",)


def test_cohorts_may_differ_in_width_and_share_a_matrix():
    matrices = [DATA.x, DATA.x[:, :9], DATA.x, simulate(90, 6000).x, DATA.x[:, 3:12]]
    results = torchpic.fit_batch(matrices, DATA.event, TIME, n_draws=39)
    for result, *arguments in zip(results, matrices, DATA.event, TIME, strict=True):
        oracles.assert_same_fit(result, torchpic.fit(*arguments, n_draws=39))


def test_a_small_budget_gives_blocks_the_same_results_and_one_pivotal_null(monkeypatch, capsys):
    arguments, options = (DATA.x, DATA.event, TIME), {"null": "pivotal", "n_draws": 99}
    usual, calls = torchpic.fit_batch(*arguments, **options), []

    def counted(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: calls.append(name) or original(*a))

    counted(samplers, "pivotal"), counted(batch, "NullFit"), counted(batch, "build_design")
    results = torchpic.fit_batch(*arguments, memory_gb=0.001, progress=True, **options)
    assert calls.count("NullFit") > 1
    assert calls.count("pivotal") == calls.count("build_design") == 1
    assert "5/5" in capsys.readouterr().err
    for pair in zip(results, usual, strict=True):
        oracles.assert_same_fit(*pair)


def test_a_problem_that_cannot_be_fitted_spoils_no_other(tmp_path):
    x, event, time = np.stack([DATA.x] * 5), DATA.event.copy(), DATA.time.copy()
    event[0], x[1, 4, 2], time[2, 7], x[3, :, 0] = False, np.nan, -1, time[3].argsort().argsort()
    with (
        pytest.warns(PICWarning, match=r"3 did not converge \(1 no_events, 2 invalid\)"),
        pytest.warns(PICWarning, match="Problem 3: The coefficients of 'x0' have no finite"),
    ):
        results = torchpic.fit_batch(x, event, time, check_data=False)
    assert "at least 2 events" in results[0].reason
    assert "'x2' of x holds nan in row 4" in results[1].reason
    assert "time holds -1.0 in row 7" in results[2].reason
    oracles.assert_same_fit(results[4], torchpic.fit(x[4], event[4], time[4]))
    results[0].save(tmp_path / "none.pt")
    unfitted = torchpic.load(tmp_path / "none.pt")
    assert (unfitted.selected, unfitted.p_value, unfitted.guarantee) == ([], None, "none")
    assert unfitted.coef.isnan().all()
    with pytest.raises(ValueError, match="not fitted"):
        unfitted.predict(DATA.x)


@pytest.mark.parametrize("junk", [np.nan, -np.inf, 1e300])
def test_rows_outside_a_subset_may_hold_anything(junk):
    x, time = DATA.x.copy(), np.where(SUBSETS[:2], DATA.time[:2], np.nan)
    x[~SUBSETS[:2].any(axis=0)] = junk
    # Three more problems use those rows, so the junk is most of what the batch sees.
    event, time = np.vstack([DATA.event[:2], DATA.event[:3]]), np.vstack([time, DATA.time[:3]])
    subsets = np.vstack([SUBSETS[:2], np.ones((3, 90), dtype=bool)])
    with pytest.warns(PICWarning, match="3 invalid"):
        results = torchpic.fit_batch(x, event, time, subsets, lam=0.06)[:2]
    clean = torchpic.fit_batch(DATA.x, DATA.event[:2], DATA.time[:2], SUBSETS[:2], lam=0.06)
    for pair in zip(results, clean, strict=True):
        oracles.assert_same_fit(*pair)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"event": None}, "event has the shape"),
        ({"time": TIME[:3]}, "event has 5, time has 3"),
        ({"time": TIME.T}, r"time has the shape \(90, 5\), but x has 90 rows"),
        ({"subset": SUBSETS.astype(int)}, "Give booleans"),
        ({"x": [DATA.x] * 4 + [DATA.x[:50]]}, "Problem 4: event has the shape"),
    ],
)
def test_shapes_that_do_not_fit_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        torchpic.fit_batch(**{"x": DATA.x, "event": DATA.event, "time": TIME} | change)


def test_stability_counts_the_single_fits(pbc_data):
    from torchpic.fitting.resampling import stratified_subsets

    x, event, time = pbc_data
    table = torchpic.selection_stability(*pbc_data, 8, 0.6, n_draws=99, unpenalized=["sex"])
    subsets = stratified_subsets(event, 8, 0.6, seed=0)
    assert set((subsets & event).sum(axis=1)) == {67}
    fits = [torchpic.fit(x[s], event[s], time[s], n_draws=99, unpenalized=["sex"]) for s in subsets]
    shares = {
        name: np.mean([name in one.selected_names for one in fits]) for name in x if name != "sex"
    }
    assert dict(zip(table.feature, table.share, strict=True)) == shares
    assert table.share.is_monotonic_decreasing


def test_a_path_starts_empty_and_marks_the_calibrated_fit(pbc_data):
    path, calibrated = torchpic.coefficient_path(*pbc_data), torchpic.fit(*pbc_data)
    assert not path.coef_std[0].any()
    marked = path.to_frame().query("is_lam_pdb and coef_std != 0")
    assert marked.feature.tolist() == calibrated.selected_names
    np.testing.assert_allclose(marked.coef_std, calibrated.coef_std[calibrated.selected], atol=1e-7)


def test_an_empty_cohort_is_one_without_events():
    with pytest.warns(PICWarning, match="1 no_events"):
        results = torchpic.fit_batch(
            *([part, part[:0]] for part in (DATA.x, DATA.event[0], TIME[0]))
        )
    assert [result.status for result in results] == ["converged", "no_events"]
