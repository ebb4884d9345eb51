import json

import numpy as np
import pytest
import torch

from tests import oracles
from torchpic import SqrtCoxLoss

CASES = json.loads((oracles.REFERENCE / "loss_cases.json").read_text())
both_ties = pytest.mark.parametrize("ties", ["breslow", "efron"])


def random_case(seed, parts, n=30):
    random = np.random.default_rng(seed)
    time = random.integers(1, 12, n).astype(float)
    log_hz = torch.tensor(random.normal(0, 2, n), requires_grad=True)
    return log_hz, random.random(n) < 0.7, time, oracles.random_design(random, time, parts)


@both_ties
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-5)])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_matches_r_in_value_and_gradient(case, ties, dtype, tolerance):
    log_hz = torch.tensor(case["log_hz"], dtype=dtype, requires_grad=True)
    design = {name: case[name] for name in ("strata", "weight", "entry") if name in case}
    total = sum(case.get("weight", [1] * len(log_hz)))
    loss = SqrtCoxLoss(ties)(log_hz, case["event"], case["time"], **design)
    loss.backward()
    root = (case[f"nll_{ties}"] / total) ** 0.5
    gradient = np.array(case[f"grad_{ties}"]) / (2 * total * root or np.inf)
    assert loss.dtype == dtype
    assert loss.item() == pytest.approx(root, rel=tolerance, abs=1e-10)
    np.testing.assert_allclose(log_hz.grad, gradient, rtol=tolerance, atol=1e-9)


@both_ties
@pytest.mark.parametrize("parts", oracles.DESIGNS)
@pytest.mark.parametrize("n", [2, 3, 16, 17, 70])
def test_equals_the_slow_formula(n, parts, ties):
    for seed in range(4):
        log_hz, event, time, design = random_case(seed, parts, n)
        fast = SqrtCoxLoss(ties).mean_loss(log_hz, event, time, **design)
        slow = oracles.cox_loss(log_hz, event, time, ties=ties, **design)
        torch.testing.assert_close(fast, slow, rtol=0, atol=1e-12)
        gradients = [torch.autograd.grad(loss, log_hz)[0] for loss in (fast, slow)]
        torch.testing.assert_close(*gradients, rtol=0, atol=1e-12)


@both_ties
@pytest.mark.parametrize("parts", [oracles.DESIGNS[0], oracles.DESIGNS[-1]])
def test_first_and_second_derivatives_pass_gradcheck(parts, ties):
    log_hz, event, time, design = random_case(0, parts, n=14)
    loss = SqrtCoxLoss(ties)
    ranked = loss.risk_sets(event, time, **design)
    assert torch.autograd.gradcheck(lambda scores: loss(scores, ranked), log_hz)
    assert torch.autograd.gradgradcheck(lambda scores: loss(scores, ranked), log_hz)


@both_ties
def test_row_order_a_shift_and_a_change_of_clock_alter_nothing(ties):
    log_hz, event, time, _ = random_case(1, ())
    loss, order = SqrtCoxLoss(ties), np.random.default_rng(0).permutation(len(time))
    expected = loss(log_hz, event, time)
    torch.testing.assert_close(loss(log_hz[order], event[order], time[order]), expected)
    torch.testing.assert_close(loss(log_hz + 500, event, time), expected)
    torch.testing.assert_close(loss(log_hz, event, np.log(time) - 5), expected)
    torch.testing.assert_close(loss(log_hz, event, time.astype(np.int64) + 2**60), expected)


def test_takes_a_column_of_scores_and_outcomes_of_any_type():
    log_hz, event, time, _ = random_case(2, ())
    column = log_hz.detach().unsqueeze(1).requires_grad_()
    loss = SqrtCoxLoss()(column, torch.tensor(event).float(), torch.tensor(time).int())
    loss.backward()
    assert loss.item() == SqrtCoxLoss()(log_hz, event, time).item()
    assert column.grad.shape == column.shape


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_scores_are_worked_in_full(dtype):
    log_hz, event, time, _ = random_case(3, ())
    half = log_hz.detach().to(dtype).requires_grad_()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        loss = SqrtCoxLoss()(half, event, time + 70000)
    loss.backward()
    assert (loss.dtype, half.grad.dtype) == (torch.float32, dtype)
    assert loss.item() == pytest.approx(oracles.cox_loss(half.double(), event, time).sqrt().item())


@pytest.mark.parametrize(
    ("event", "weight"), [([0, 0], None), ([1], None), ([1, 1], [0, 0]), ([1, 1], [0.1, 0.1])]
)
def test_a_loss_of_zero_or_less_stays_on_the_graph(event, weight):
    log_hz = torch.ones(len(event), requires_grad=True)
    loss = SqrtCoxLoss()(log_hz, event, range(len(event)), weight=weight)
    loss.backward()
    assert loss.item() == 0
    assert log_hz.grad.tolist() == [0] * len(event)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_hz": torch.tensor([0, torch.nan, 0])}, "log_hz holds nan in row 1"),
        ({"log_hz": torch.tensor([0, 0, -torch.inf])}, "log_hz holds -inf in row 2"),
        ({"log_hz": torch.zeros(3, 2)}, r"shape \(3, 2\)"),
        ({"event": [1, 2, 2]}, r"event holds 1 \(1 rows\), 2 \(2 rows\)"),
        ({"event": [1, 0]}, "event has the shape"),
        ({"time": [1, np.inf, 2]}, "time holds inf in row 1"),
        ({"weight": [1, -1, 1]}, "weight holds -1.0 in row 1"),
        ({"entry": [0, 2, 0]}, "entry holds 2 in row 1"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"log_hz": torch.zeros(3), "event": [1, 1, 0], "time": [1, 2, 3]}
    with pytest.raises(ValueError, match=message):
        SqrtCoxLoss()(**arguments | change)


def test_risk_sets_of_another_tie_rule_are_refused():
    ranked = SqrtCoxLoss("efron").risk_sets([1, 1], [1, 1])
    with pytest.raises(ValueError, match="built for ties='efron'"):
        SqrtCoxLoss()(torch.zeros(2), ranked)
