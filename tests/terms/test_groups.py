import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chi2

import torchpic
from tests import oracles
from torchpic.core.groups import GroupPenalty
from torchpic.core.penalties import Penalty
from torchpic.data import simulate

WIDTHS = np.array([3, 1, 4, 2, 1, 9, 3, 1])
LABELS = np.arange(len(WIDTHS)).repeat(WIDTHS)
WEIGHTS = np.sqrt(chi2.isf(0.05 / len(WIDTHS), WIDTHS) / chi2.isf(0.05 / len(WIDTHS), 1))


@pytest.fixture(scope="module")
def data(outcomes_of):
    random = np.random.default_rng(0)
    x = random.normal(size=(110, len(LABELS))) + 0.6 * random.normal(size=(110, 1))
    return x, *outcomes_of(x[:, [0, 1, 3, 8, 9]] @ [0.9, -0.8, 0.7, 0.4, -0.4])


def orthonormal(x, labels=LABELS):
    parts = (oracles.standardised(x[:, labels == label]) for label in np.unique(labels))
    return np.hstack([np.linalg.qr(part)[0] * len(x) ** 0.5 for part in parts])


def test_the_group_lasso_is_adelie_s():
    saved = json.loads((oracles.REFERENCE / "group_lasso.json").read_text())
    x, event, time = (np.array(saved[name]) for name in ("x", "event", "time"))
    sizes = []
    for level, log_hz in zip(saved["levels"], saved["log_hazards"], strict=True):
        root = oracles.cox_loss(torch.tensor(log_hz), event, time).sqrt().item()
        result = torchpic.fit(
            x, event, time, groups=saved["groups"], penalty="lasso", lam=level / (2 * root)
        )
        np.testing.assert_allclose(result.predict(x), log_hz, atol=1e-6)
        sizes.append(len(result.selected_terms))
    assert 0 < sizes[0] < sizes[-1]


@pytest.mark.parametrize(
    ("kind", "parts"), [("mcp", ()), ("lasso", ("entry",)), *(("scad", d) for d in oracles.DESIGNS)]
)
def test_a_fit_is_a_stationary_point_of_the_weighted_penalty(data, kind, parts):
    x, event, time = data
    design = oracles.random_design(np.random.default_rng(1), time * 100, parts)
    result = torchpic.fit(x, event, time * 100, groups=LABELS, penalty=kind, lam=0.03, **design)

    q = orthonormal(x)
    coef = np.linalg.lstsq(q, result.predict(x).numpy(), rcond=None)[0]
    _, gradient = oracles.root_loss_and_gradient(coef, q, event, time * 100, **design)
    assert result.status == "converged"
    assert len(result.selected_terms) > 1
    for label, weight in enumerate(WEIGHTS):
        own, pull = coef[label == LABELS], gradient[label == LABELS]
        size = np.linalg.norm(own, keepdims=True)
        assert (size > 1e-9) == np.isin(np.flatnonzero(label == LABELS), result.selected).all()
        if size > 1e-9:
            slope = oracles.penalty_slope(size, result.lam * weight, kind)
            np.testing.assert_allclose(pull, -slope * own / size, atol=1e-7)
        else:
            assert np.linalg.norm(pull) <= result.lam * weight


@pytest.mark.parametrize(
    "null", ["permutation", "multiplier", "riskset", "pivotal", "gaussian", "bonferroni"]
)
def test_every_null_takes_the_norm_within_a_group(data, null):
    x, event, time = data
    result = torchpic.fit(x, event, time, groups=LABELS, null=null, n_draws=999)
    _, gradient = oracles.root_loss_and_gradient(np.zeros(len(LABELS)), orthonormal(x), event, time)
    norms = np.sqrt(np.bincount(LABELS, gradient**2))
    np.testing.assert_allclose(result.term_table(all_terms=True)["score"], norms / WEIGHTS, 1e-5)
    # The weights give every term the same chance, so λ is as for that many single columns.
    single = torchpic.lambda_pdb(
        np.random.default_rng(2).normal(size=(110, 8)), *data[1:], null=null
    )
    assert result.lam == pytest.approx(single, rel=1e-9 if null == "bonferroni" else 0.08)
    assert result.lam == torchpic.lambda_pdb(x, event, time, groups=LABELS, null=null, n_draws=999)
    assert torchpic.zero_threshold(x, event, time, groups=LABELS) == result.zero_threshold
    assert result.p_value < 0.05
    assert result.associations()["p_value"].between(0, 1).all()


def test_lambda_needs_no_outcomes(data):
    with_outcomes = torchpic.lambda_pdb(*data, groups=LABELS, null="pivotal")
    assert torchpic.lambda_pdb(data[0], groups=LABELS) == with_outcomes


def test_groups_of_one_column_are_the_plain_fit(pbc_data):
    plain = torchpic.fit(*pbc_data, n_draws=199)
    result = torchpic.fit(*pbc_data, n_draws=199, groups=range(17), blocks=["one"] * 17)
    assert torch.equal(result.coef, plain.coef)
    assert torch.equal(result.null_draws, plain.null_draws)
    assert result.selected_terms == plain.selected_terms == plain.selected_names
    assert result.candidates is None


@pytest.mark.parametrize("options", [{"predictor": True}, {"interactions": True, "refine": True}])
def test_no_coding_of_a_category_changes_a_prediction(table, options):
    frame, event, time = table
    found = []
    for order, kept in [("I II III IV", 1), ("III IV I II", 1), ("II I IV III", 0)]:
        stage = pd.Categorical(frame["stage"], order.split())
        coded = pd.get_dummies(stage, dtype=float).to_numpy()[:, kept:]
        # Helmert's contrasts, for the coding that has every level.
        coded = coded if kept else coded @ np.triu(np.ones((4, 4)))[:, [2, 0, 1, 0, 3]]
        x = np.hstack([coded, frame[["bili", "dose"]]])
        labels = ["stage"] * coded.shape[1] + ["bili", "dose"]
        result = torchpic.fit(x, event, time, groups=labels, n_draws=199, **options)
        assert result.selected_terms[0] == "stage"
        assert len(result.terms[0].coef) == 3
        model = result.predictor if result.has_predictor else result
        found.append(model.predict(x))
    for other in found[1:]:
        np.testing.assert_allclose(other, found[0], atol=1e-6)


@pytest.mark.parametrize("options", [{"unpenalized": ["stage"]}, {"subject": np.arange(260) // 2}])
def test_no_reference_level_changes_the_predictor(table, options):
    frame, event, time = table
    found = []
    for order in ("I II III IV", "III IV I II"):
        stage = pd.Categorical(frame["stage"], order.split())
        x = frame[["bili", "dose"]].assign(stage=stage)
        x = pd.get_dummies(x, prefix_sep="=", drop_first=True, dtype=float)
        result = torchpic.fit(x, event, time, groups=True, predictor=True, n_draws=99, **options)
        found.append(result.predictor.predict(x))
        ends = result.mixture.score_quantiles[[0, -1]]
        np.testing.assert_allclose(found[-1].aminmax(), ends, atol=1e-6)
    np.testing.assert_allclose(*found, atol=1e-9)


def test_a_group_of_rank_one_keeps_its_name_and_all_its_columns(outcomes_of):
    random = np.random.default_rng(3)
    male = random.random(120) < 0.5
    x = np.column_stack([male, ~male, np.ones(120), random.normal(size=120)])
    result = torchpic.fit(x, *outcomes_of(1.5 * male), groups=["sex"] * 3 + [None], n_draws=199)
    plain = torchpic.fit(x[:, [0, 3]], *outcomes_of(1.5 * male), n_draws=199)
    assert (result.selected_terms, result.selected) == (["sex"], [0, 1])
    np.testing.assert_allclose(result.predict(x), plain.predict(x[:, [0, 3]]), atol=1e-6)


def test_a_batch_gives_what_single_fits_give():
    data = simulate(90, 24, 3, n_outcomes=4, seed=2)
    subset = np.arange(90) % 7 != np.arange(4)[:, None]
    for rows, options in [(None, {"refine": True}), (subset, {}), (None, {"smooth": [1]})]:
        options |= {"groups": LABELS, "n_draws": 99}
        batch = torchpic.fit_batch(data.x, data.event, data.time, rows, **options)
        for at, result in enumerate(batch):
            own = slice(None) if rows is None else rows[at]
            alone = torchpic.fit(data.x[own], data.event[at][own], data.time[at][own], **options)
            oracles.assert_same_fit(result, alone, atol=1e-6)
        assert any(result.selected for result in batch)


def test_refinement_finds_masked_groups_whole(outcomes_of):
    random = np.random.default_rng(4)
    x, labels = random.normal(size=(130, 80)), np.arange(80) // 2
    given = x, *outcomes_of(x[:, :16] @ random.choice([-1.0, 1.0], 16) * 1.4)
    plain, refined = (
        torchpic.fit(*given, groups=labels, dip=False, refine=refine) for refine in (False, True)
    )
    assert 0 < len(plain.selected) < 16
    assert refined.selected == list(range(16))
    unpenalised = torchpic.fit(x[:, :16], *given[1:], lam=0)
    np.testing.assert_allclose(refined.coef[:16], unpenalised.coef, atol=1e-6)


def test_no_span_cuts_a_term():
    widths = torch.tensor([1] * 5 + [3] * 4 + [9, 1, 2, 2])
    penalty = GroupPenalty.of(Penalty.named("scad"), widths, torch.ones(len(widths)))
    for step in (1, 4, 7, 100):
        spans = penalty.spans(31, step)
        assert [at for span in spans for at in range(31)[span]] == list(range(31))
        assert {span.start for span in spans} <= set(penalty.first.tolist())


@pytest.mark.parametrize("kind", ["lasso", "scad"])
def test_a_plain_loop_with_groups_reaches_the_fit(data, kind):
    x, event, time = data
    result = torchpic.fit(x, event, time, groups=LABELS, penalty=kind, lam=0.04, dip=False)
    q, coef = torch.tensor(orthonormal(x)), torch.zeros(len(LABELS), dtype=torch.float64)
    penalty = torchpic.PICPenalty(0.04, kind, groups=LABELS)
    optimizer = torchpic.ProximalGradient([coef.requires_grad_()], penalty, lr=2.5)
    loss, outcomes = torchpic.SqrtCoxLoss(), (torch.tensor(event), torch.tensor(time))
    for _ in range(300):
        optimizer.zero_grad()
        loss(q @ coef, *outcomes).backward()
        optimizer.step()
    np.testing.assert_allclose((q @ coef).detach(), result.predict(x), atol=2e-3)
    assert coef.nonzero().flatten().tolist() == result.selected
    sizes = np.sqrt(np.bincount(LABELS, coef.detach().numpy() ** 2))
    expected = oracles.penalty_value(sizes, 0.04 * WEIGHTS, kind).sum()
    assert penalty(coef).item() == pytest.approx(expected)
    assert torch.autograd.grad(penalty(coef), coef)[0].isfinite().all()


def test_adamw_takes_whole_groups_and_saves_them():
    target = torch.tensor([1.0, 0.01, 0.05, -0.05, 0.0])
    coef, penalty = torch.ones(5, requires_grad=True), torchpic.PICPenalty(0.2, groups=[*"aabbc"])
    optimizer = torchpic.ProximalAdamW([{"params": [coef], "penalty": penalty}], lr=0.05)
    for _ in range(150):
        optimizer.zero_grad()
        ((coef - target).square().sum() / 2).backward()
        optimizer.step()
    assert (coef != 0).tolist() == [True, True, False, False, False]
    other = torchpic.ProximalAdamW([coef])
    other.load_state_dict(optimizer.state_dict())
    assert other.param_groups[0]["penalty"].groups == [0, 0, 1, 1, 2]
    with pytest.raises(ValueError, match="groups has 5 labels"):
        penalty(torch.ones(4))


@pytest.mark.parametrize(("rare", "named"), [(0, "its reference level"), (2, "its level 'x1'")])
def test_a_level_with_no_events_is_named(outcomes_of, rare, named):
    level = np.random.default_rng(6).integers(4, size=120)
    event, time = outcomes_of(1.5 * (level == 1))
    x, options = np.eye(4)[level, 1:], {"groups": ["stage"] * 3, "check_data": False}
    with pytest.warns(torchpic.PICWarning, match=f"of 'stage' have no finite.*{named} has no"):
        result = torchpic.fit(x, event & (level != rare), time, **options)
    assert result.status == "separated"
