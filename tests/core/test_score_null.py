"""The score null's map against its definition, one event at a time."""

import numpy as np
import pytest
import torch

from tests.oracles import DESIGNS, random_design
from torchpic.core import likelihood
from torchpic.core.samplers import NullModel
from torchpic.core.score_null import ScoreMap
from torchpic.fitting.problems import build_risk_sets
from torchpic.inputs.outcomes import Outcomes

CPU = torch.device("cpu")


def by_definition(x, z, log_hz, outcomes):
    """Return each subject's corrected score residuals, times 2 n √ℓ."""
    n, weight = len(outcomes), outcomes.case_weights
    strata = np.zeros(n) if outcomes.strata is None else outcomes.strata
    entry = np.full(n, -1) if outcomes.entry is None else outcomes.entry
    owns = np.eye(outcomes.n_subjects)[
        np.arange(n) if outcomes.subject is None else outcomes.subject
    ].T
    residuals, hessian, shrinkage = np.zeros((n, n)), np.zeros((n, n)), np.zeros((2, len(owns)))
    for k in np.flatnonzero(outcomes.event):
        moment = outcomes.time[k]
        risk = (
            weight
            * np.exp(log_hz)
            * (strata == strata[k])
            * (entry < moment)
            * (outcomes.time >= moment)
        )
        share = risk / risk.sum()
        residuals += weight[k] * (np.eye(n)[k] - share)[:, None] * (np.eye(n) - share)
        hessian += weight[k] * (np.diag(share) - np.outer(share, share))
        own = owns @ share
        shrinkage += weight[k] * own * (1 - own) * np.stack([own, np.ones_like(own)])
    leverage = shrinkage[0] / shrinkage[1].clip(1e-9)
    if z.size:
        hat = hessian @ z @ np.linalg.solve(z.T @ hessian @ z, z.T @ hessian)
        x = x - z @ np.linalg.solve(z.T @ hessian @ z, z.T @ hessian @ x)
        fitted = np.maximum(owns @ hat.diagonal(), (owns @ hat @ owns.T).diagonal())
        leverage += fitted / (owns @ hessian.diagonal()).clip(1e-9)
    return (owns @ residuals @ x).T / np.sqrt(1 - leverage.clip(0, 0.75))


def mapped(problems):
    """Map a batch of ``(x, z, log_hz, outcomes)``, padded with each one's first row."""
    risk, strata = build_risk_sets([one[3] for one in problems], "breslow", CPU)
    length = risk.order.shape[1]

    def stacked(part):
        rows = [
            one[part][np.r_[: len(one[3]), [0] * (length - len(one[3]))].astype(int)]
            for one in problems
        ]
        return torch.from_numpy(np.stack(rows))

    z = stacked(1).mT
    z = z.gather(-1, risk.order.unsqueeze(1).expand_as(z)) if z.shape[1] else None
    model = NullModel(risk, likelihood.evaluate(risk, risk.sort(stacked(2))), z, strata)
    found = ScoreMap(model, max(one[3].n_subjects for one in problems))(stacked(0).mT)
    return (found * model.divisor().unsqueeze(1)).numpy()


def problem(n, parts, covariates, is_clustered, spread=1.0):
    random = np.random.default_rng(n)
    time, z = random.integers(1, 15, n).astype(float), random.normal(size=(n, covariates))
    design = random_design(random, time, parts)
    design["subject"] = random.integers(n // 2, size=n) if is_clustered else None
    outcomes = Outcomes.check(random.random(n) < 0.7, time, **design).for_fit()
    return random.normal(size=(n, 3)), z, random.normal(size=n) - spread * time, outcomes


@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("covariates", [0, 2])
@pytest.mark.parametrize("parts", DESIGNS)
def test_a_padded_batch_is_mapped_as_defined(parts, covariates, is_clustered):
    problems = [problem(n, parts, covariates, is_clustered, 0.1) for n in (40, 29)]
    for found, one in zip(mapped(problems), problems, strict=True):
        count = one[3].n_subjects
        np.testing.assert_allclose(found[:, :count], by_definition(*one), atol=1e-3)
        assert not found[:, count:].any()


def test_hazards_too_far_apart_for_differences_of_sums():
    one = problem(60, ("strata", "entry"), 0, False, spread=5)
    np.testing.assert_allclose(mapped([one])[0], by_definition(*one), atol=1e-3)
