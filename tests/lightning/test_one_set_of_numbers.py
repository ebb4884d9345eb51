"""Every route from a calibrated fit to a risk gives the refit's, and verdicts follow it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from torch import nn

import torchpic
from tests.lightning.helpers import arrays, network, train, trainer
from tests.lightning.test_export import BATCH, exported, in_onnx_runtime
from torchpic.data import simulate
from torchpic.lightning import PICCoxModule, SurvivalDataModule, cross_fit
from torchpic.sklearn import PICCox

RANDOM = np.random.default_rng(1)
X = RANDOM.normal(size=(400, 6))
RISK = 0.8 * X[:, 0] + 0.7 * X[:, 1] ** 2 + 0.8 * X[:, 2] * X[:, 3]
TIME, EVENT = RANDOM.exponential(np.exp(-RISK)), RANDOM.random(400) < 0.8
Y, INPUT = Surv.from_arrays(EVENT, TIME), torch.from_numpy(X)
# The lasso always shrinks, so its coefficients are never the refit's.
PLAIN = {"penalty": "lasso", "n_draws": 199}
BENT = PLAIN | {"smooth": True, "interactions": True}


def data():
    return SurvivalDataModule.from_arrays(INPUT, EVENT, TIME)


def peer_of(result, x=X, y=Y):
    """scikit-survival's Cox model on the selected terms, and the features that they build on."""
    x = torch.as_tensor(x).double()
    bent = [term.columns(x[:, term.features]) for term in result.bent]
    columns = torch.cat([x[:, result.used], *bent], dim=1).numpy()
    columns = columns - columns.mean(axis=0)
    return CoxPHSurvivalAnalysis(tol=1e-14).fit(columns, y), columns


@pytest.mark.parametrize("options", [PLAIN, BENT], ids=["plain", "bent"])
def test_every_route_gives_the_refits_risks(options, tmp_path):
    module, fitter = PICCoxModule(**options), trainer()
    fitter.fit(module, datamodule=data())
    fitter.save_checkpoint(tmp_path / "last.ckpt")
    module.result.save(tmp_path / "model.pt")
    result, estimator = module.result, PICCox(**options).fit(X, Y)
    assert not torch.allclose(result.coef, result.risk_coef, atol=0.05)
    if options is BENT:
        added = {term.kind for term in result.bent if term.parent_coef_std.any()}
        assert added == {"curve", "interaction"}
    loaded, plain = torchpic.load(tmp_path / "model.pt"), module.to_module()
    routes = {
        "fit": torchpic.fit(X, EVENT, TIME, **options).predict(X),
        "forward": module(INPUT),
        "predict_step": torch.cat(trainer().predict(module, datamodule=data())),
        "checkpoint": PICCoxModule.load_from_checkpoint(tmp_path / "last.ckpt")(INPUT),
        "file": PICCoxModule.from_result(loaded).to_module()(INPUT),
        "table": loaded.prediction_table(X)["log_hazard"],
        "export": (program := exported(plain, (INPUT[:3],), ({0: BATCH},))).module()(INPUT),
        "estimator": estimator.predict(X),
    }
    if options is PLAIN:
        routes["head"] = result.to_head()(INPUT).detach()
        routes["coef_"] = (X - X.mean(axis=0)) @ estimator.coef_
    else:
        routes["onnx"] = in_onnx_runtime(program, INPUT)
    peer, columns = peer_of(result)
    for name, risks in routes.items():
        np.testing.assert_allclose(risks, peer.predict(columns), atol=1e-5, err_msg=name)
    curves = estimator.predict_survival_function(X[:5], return_array=True)
    expected = peer.predict_survival_function(columns[:5], return_array=True)
    np.testing.assert_allclose(curves, expected, atol=1e-5)
    at_zero = estimator.predict_survival(np.zeros((1, 6)), [0.5])
    assert estimator.baseline_survival_(0.5) == pytest.approx(at_zero.item())
    assert np.flatnonzero(estimator.confirmed_).tolist() == result.confirmed != []


def test_a_fit_that_the_trainer_cuts_short_predicts_as_its_checkpoint_does(tmp_path):
    module = PICCoxModule(**PLAIN)
    with pytest.warns(torchpic.PICWarning, match="before it was done"):
        train(module, data(), max_steps=1, enable_checkpointing=True, default_root_dir=tmp_path)
    with pytest.warns(torchpic.PICWarning, match="max_iter"):
        loaded = PICCoxModule.load_from_checkpoint(*tmp_path.rglob("*.ckpt"))
    assert module.result.selected
    torch.testing.assert_close(loaded(INPUT), module(INPUT))


def test_behind_a_backbone_the_refit_is_of_the_held_out_subjects():
    torch.manual_seed(0)
    backbone = nn.Sequential(nn.Linear(6, 16), nn.ReLU(), nn.Linear(16, 3))
    module = train(PICCoxModule(backbone, backbone_epochs=30, **PLAIN), data())
    result, rows = module.result, module.selection_rows
    peer, columns = peer_of(result, module.embed(INPUT[rows]), Y[rows])
    for risks in (module(INPUT[rows]), module.to_module()(INPUT[rows])):
        np.testing.assert_allclose(risks, peer.predict(columns), atol=1e-5)
    parts = module.explain(INPUT, subjects=400).query("end == 'high'").groupby("row")["log_hazard"]
    np.testing.assert_allclose(parts.sum(), module(INPUT), atol=1e-5)
    alone = torchpic.fit(module.embed(INPUT[rows]), EVENT[rows], TIME[rows], **PLAIN)
    p_values = [[verdict.p_value for verdict in fit.verdicts] for fit in (result, alone)]
    np.testing.assert_allclose(*p_values, rtol=1e-4, equal_nan=False)


def test_features_learned_on_the_same_outcomes_get_no_verdict():
    with pytest.raises(torchpic.PICError, match="No rate holds"):
        train(PICCoxModule(network(), holdout=0, fdr=0.1), arrays())
    module = PICCoxModule(network(), backbone_epochs=5, holdout=0, n_draws=199)
    with warnings.catch_warnings(action="ignore", category=torchpic.PICWarning):
        result = train(module, arrays()).result
    assert result.selected
    assert not result.confirmed
    assert all(np.isnan(v.p_value) and "trained on the" in v.reason for v in result.verdicts)


def test_fdr_reaches_the_fit_through_every_adapter():
    made = simulate(300, 40, 12, sizes=(0.15, 0.35), seed=0)
    given, options = (made.x, made.event, made.time), {"fdr": 0.2, "n_draws": 199}
    expected = torchpic.fit(*given, **options).selected
    assert len(expected) > len(torchpic.fit(*given, n_draws=199).selected)
    module = PICCoxModule(nn.Identity(), freeze_backbone=True, **options)
    assert train(module, SurvivalDataModule.from_arrays(*given)).result.selected == expected
    estimator = PICCox(**options).fit(made.x, Surv.from_arrays(made.event, made.time))
    assert estimator.get_support(indices=True).tolist() == expected
    check = torchpic.cross_validate(*given, 2, predictor=False, **options)
    assert [fit.options["fdr"] for fit in check.results] == [0.2, 0.2]


def test_folds_and_resamples_count_their_verdicts():
    labels, frame = np.arange(400) % 2, pd.DataFrame(X, columns=list("abcdef"))
    table = SurvivalDataModule.from_arrays(frame, EVENT, TIME)
    folds = cross_fit(lambda: PICCoxModule(**PLAIN), table, labels)
    check = torchpic.cross_validate(frame, EVENT, TIME, labels, **PLAIN)
    torch.testing.assert_close(folds.validation.out_of_fold, check.out_of_fold, atol=1e-5, rtol=0)
    assert folds.to_frame()["confirmed"].tolist() == [len(fit.confirmed) for fit in check.results]
    assert "Confirmed, of 2 folds: 'a' in 2" in folds.summary()
