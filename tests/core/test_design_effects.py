"""Each term's own design effect, where subjects have several rows."""

import numpy as np
import pandas as pd
import pytest

import torchpic
from torchpic.core import design_effects
from torchpic.fitting.frames import check_fit
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import single_null_fit
from torchpic.options.fit import check_options

SUBJECT = np.arange(60).repeat(8)
QUICK = {"n_draws": 199, "check_data": False, "subject": SUBJECT}


def study(seed, effects=(0.8,)):
    """Forty features of the rows, of which the first act, twenty of the subjects, and a frailty."""
    random = np.random.default_rng(seed)
    x = np.c_[random.standard_normal((480, 40)), random.standard_normal((60, 20))[SUBJECT]]
    log_hz = x[:, : len(effects)] @ effects + 1.2 * random.standard_normal(60)[SUBJECT]
    death, leaving = random.exponential(size=480) / np.exp(log_hz), random.exponential(3, 480)
    return pd.DataFrame(x).add_prefix("x"), death < leaving, np.minimum(death, leaving)


def test_the_effects_are_those_of_the_slow_formula():
    x, event, time = study(0)
    given = {"event": event, "time": time, "subject": SUBJECT}
    features, outcomes, options = check_fit(x, None, check_options({}), **given)
    null = single_null_fit(Problem.pose(features, outcomes, options), options)
    found = design_effects.of_terms(null.design, null.model.risk, null.model.at, null.positions)[0]

    at_risk = time >= time[event, None]
    shares = at_risk / at_risk.sum(axis=1, keepdims=True)
    increments, values = np.eye(480)[event] - shares, x.to_numpy()
    by_row = increments.sum(axis=0)[:, None] * values - increments.T @ shares @ values
    by_subject = (by_row.reshape(60, 8, -1).sum(axis=1) ** 2).sum(axis=0)
    by_events = ((values[event] - shares @ values) ** 2).sum(axis=0)
    by_model = (shares @ values**2 - (shares @ values) ** 2).sum(axis=0)
    slow = (by_subject / np.maximum(by_events, by_model)).clip(min=1)
    np.testing.assert_allclose(found, slow, rtol=1e-8)
    assert found[1:40].mean() < 1.2 < 2.5 < found[40:].mean()


@pytest.mark.parametrize("effects", [(0.8,), (1.0,) * 8], ids=["one", "masking"])
def test_refinement_adds_no_noise_of_the_subjects(effects):
    x, event, time = zip(*(study(seed, effects) for seed in range(30)), strict=True)
    options = QUICK | {"subject": [SUBJECT] * 30, "refine": True}
    found = [one.selected for one in torchpic.fit_batch([*x], [*event], [*time], **options)]
    true = [*range(len(effects))]
    found = [selected for selected in found if set(selected) & set(true)]
    assert len(found) >= 20
    # At a rate of 0.05, more than 5 of 30 come once in 300 runs.
    assert sum(selected != true for selected in found) <= 5


@pytest.mark.parametrize("groups", [None, {"pair": ["x41", "x42"], "mixed": ["x2", "x43"]}])
def test_nothing_depends_on_the_order_of_the_columns(groups):
    x, *outcomes = study(1, (0.8, 0.3))
    found = []
    for frame in (x, x[x.columns[::-1]]):
        result = torchpic.fit(frame, *outcomes, **QUICK, refine=True, predictor=True, groups=groups)
        rivals = torchpic.stand_ins(result, frame, *outcomes, 0.999, subject=SUBJECT)
        z = result.associations().set_index("feature")["z"].sort_index()
        found.append((set(result.selected_names), rivals, z, result.predictor.predict(frame)))
    (selected, rivals, z, risks), second = found
    assert selected == second[0] == {"x0", "x1"}
    for name, chances in rivals.items():
        assert second[1][name] == pytest.approx(chances, abs=1e-6)
    np.testing.assert_allclose(z, second[2], atol=1e-4)
    np.testing.assert_allclose(risks, second[3], atol=1e-4)


def test_noise_of_the_subjects_does_not_stand_in_for_a_feature_of_the_rows():
    places = 0
    for seed in range(6):
        data = study(seed, (0.8, 0.35))
        result = torchpic.fit(*data, **QUICK, refine=True)
        if rivals := torchpic.stand_ins(result, *data, subject=SUBJECT).get("x1"):
            places += 1
            assert next(iter(rivals)) == "x1"
    assert places >= 3
