"""Rows of one subject in the refit, the metrics, and every kind of split."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchpic
from torchpic.fitting import resampling

R = json.loads((Path(__file__).parents[1] / "reference" / "clusters.json").read_text())


def families(count=60, seed=0):
    random = np.random.default_rng(seed)
    family = random.permutation(np.arange(count).repeat(3))
    x = random.normal(size=(len(family), 4)) + random.normal(size=(count, 4))[family]
    time = random.exponential(size=len(family)) / np.exp(x[:, 0])
    return (x, random.random(len(family)) < 0.7, time), np.char.add("f", family.astype(str))


@pytest.mark.parametrize("which", range(3))
@pytest.mark.parametrize("study", ["cgd", "rats"])
def test_robust_errors_and_concordance_are_those_of_r(study, which):
    table, expected = R[study]["data"], R[study]["fits"][which]
    data = np.array([table[name] for name in expected["columns"]]).T, table["event"], table["time"]
    design = {"subject": table["subject"], "entry": table.get("entry")}
    design["weight"] = table["weight"] if expected["weighted"] else None
    design["strata"] = table["strata"] if expected["stratified"] else None
    result = torchpic.fit(*data, **design, lam=0, ties=expected["ties"], check_data=False)
    found = torchpic.refit(result, *data, **design)
    assert result.n == found.model.n == len(set(table["subject"]))
    assert result.coef.tolist() == pytest.approx(expected["coef"], abs=1e-6)
    assert found.robust
    assert found.se.tolist() == pytest.approx(expected["se"], rel=1e-6)
    scores = torchpic.metrics.assess(result, *data, **design)
    assert scores.n == result.n
    assert scores.harrell_c == pytest.approx(expected["c_index"], abs=1e-6)
    assert scores.harrell_c_se == pytest.approx(expected["c_index_se"], rel=1e-6)


@pytest.mark.parametrize("study", ["cgd", "rats"])
def test_the_robust_kaplan_meier_band_is_that_of_r(study):
    table, expected = R[study]["data"], R[study]["curve"]
    design = {name: table.get(name) for name in ("weight", "entry", "subject")}
    curve = torchpic.metrics.kaplan_meier(table["event"], table["time"], **design)
    for name, values in expected.items():
        assert getattr(curve, name)[curve.events > 0].tolist() == pytest.approx(values, abs=1e-6)


def test_copies_of_rows_narrow_no_interval():
    (x, event, time), _ = families()
    once, twice = np.arange(len(x)), np.arange(len(x)).repeat(2)
    found = []
    for rows in (once, twice):
        data = x[rows], event[rows], time[rows]
        result = torchpic.fit(*data, subject=rows, lam=0)
        errors = torchpic.refit(result, *data, subject=rows)
        low, high = torchpic.validate(
            result, data[0], data[1], data[2] * 1.01, subject=rows
        ).c_index_interval["selection"]
        found.append([*errors.se.tolist(), *errors.ph_p_values.tolist(), low, high])
    assert found[1] == pytest.approx(found[0], rel=1e-6)


def test_a_refit_without_the_subjects_is_refused():
    data, family = families()
    result = torchpic.fit(*data, subject=family, lam=0)
    with pytest.raises(ValueError, match=r"several rows a subject.*subject="):
        torchpic.refit(result, *data)


def test_no_split_parts_a_subject(monkeypatch):
    data, family = families(80)
    options = {"subject": family, "n_draws": 99}

    def is_whole(rows):
        return set(np.unique(family[rows], return_counts=True)[1]) == {3}

    assert is_whole(torchpic.split_refit(*data, **options).rows)
    check = torchpic.cross_validate(*data, folds=3, repeats=2, predictor=False, **options)
    assert (check.n, check.folds.shape) == (80, (2, 240))
    assert all(is_whole(folds == fold) for folds in check.folds.numpy() for fold in range(3))
    with pytest.raises(ValueError, match="one subject, but lie in folds"):
        torchpic.cross_validate(*data, folds=np.arange(240) % 3, **options)

    seen, fit_inputs = [], resampling.fit_inputs
    monkeypatch.setattr(
        resampling,
        "fit_inputs",
        lambda inputs, *rest: fit_inputs(seen.extend(inputs) or inputs, *rest),
    )
    assert torchpic.selection_stability(*data, 4, **options)["feature"][0] == "x0"
    assert [is_whole(one.outcomes.rows) for one in seen] == [True] * 4
