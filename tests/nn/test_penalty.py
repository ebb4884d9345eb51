import copy

import numpy as np
import pytest
import torch

import torchpic
from tests import oracles
from torchpic import PICPenalty, ProximalGradient, SqrtCoxLoss

every_kind = pytest.mark.parametrize("kind", ["lasso", "scad", "mcp"])


@every_kind
def test_value_and_slope_follow_the_textbook(kind):
    beta = torch.linspace(-2, 2, 80, dtype=torch.float64, requires_grad=True)
    value = PICPenalty(0.4, kind)(beta)
    value.backward()
    size = beta.detach().abs().numpy()
    assert value.item() == pytest.approx(oracles.penalty_value(size, 0.4, kind).sum())
    np.testing.assert_allclose(beta.grad.abs(), oracles.penalty_slope(size, 0.4, kind), atol=1e-12)


@every_kind
@pytest.mark.parametrize("step", [0, 0.1, 1, 2.69, 2.7, 2.9, 3, 3.5, 5, 40])
def test_prox_is_no_worse_than_a_grid_search(kind, step):
    points = np.random.default_rng(0).uniform(-5, 5, (300, 1))

    def cost(b):
        return (b - points) ** 2 / 2 + step * oracles.penalty_value(np.abs(b), 0.4, kind)

    found = PICPenalty(0.4, kind).prox(torch.tensor(points), step).numpy()
    assert (cost(found)[:, 0] <= cost(np.linspace(-5, 5, 10001)).min(axis=1) + 1e-12).all()


def test_a_plain_loop_reaches_rs_lasso_with_exact_zeros(pbc_data):
    frame, event, time = pbc_data
    x = torch.tensor(oracles.standardised(frame))
    beta, loss = torch.zeros(17, dtype=torch.float64, requires_grad=True), SqrtCoxLoss()
    optimizer = ProximalGradient([beta], PICPenalty(0.0407, "lasso"), lr=1.0)
    ranked = loss.risk_sets(event, time)
    for _ in range(250):
        optimizer.zero_grad()
        loss(x @ beta, ranked).backward()
        optimizer.step()
    found = {name: value for name, value in zip(frame, beta.tolist(), strict=True) if value != 0}
    expected = oracles.FITS["pbc"]["coef_std_at_lambda_0.0407"]["lasso"]
    assert found == pytest.approx(expected, abs=1e-5)


def test_groups_can_go_unpenalised_and_a_copy_still_steps():
    free, shrunk = (torch.nn.Parameter(torch.tensor([0.5])) for _ in range(2))
    groups = [{"params": [free], "penalized": False}, {"params": [shrunk]}]
    optimizer = copy.deepcopy(ProximalGradient(groups, PICPenalty(1.0), lr=1.0))
    free, shrunk = (group["params"][0] for group in optimizer.param_groups)
    optimizer.step(lambda: (0.25 * (free + shrunk)).sum().backward())
    assert (free.item(), shrunk.item()) == (0.25, 0.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((-1,), "lam is -1"), ((1, "scat"), "Did you mean 'scad'"), ((1, "scad", 2), "above 2")],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        torchpic.PICPenalty(*arguments)


def test_the_level_is_part_of_the_state():
    resumed = PICPenalty(0.0)
    resumed.load_state_dict(PICPenalty(0.3).state_dict())
    assert resumed.lam == 0.3
