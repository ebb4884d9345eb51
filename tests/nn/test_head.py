import copy

import pytest
import torch

import torchpic
from torchpic.data.simulation import simulate
from torchpic.nn.head import SparseCoxHead


def features(rows=50, width=4, seed=0):
    return torch.randn(rows, width, generator=torch.Generator().manual_seed(seed)) * 3 + 5


@pytest.fixture
def head():
    head = SparseCoxHead(4)
    head.weight.data = torch.tensor([0.5, 0.0, -1.0, 0.0])
    head(features())
    return head


def test_training_mode_standardises_with_divisor_n(head):
    x = features(seed=1)
    expected = (x - x.mean(0)) / x.std(0, correction=0) @ head.weight
    torch.testing.assert_close(head(x), expected)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_rescaling_the_input_changes_nothing(head, factor):
    torch.testing.assert_close(head(features() * factor), head(features()))


def test_the_weight_is_the_only_parameter_and_starts_at_zero():
    ((name, weight),) = SparseCoxHead(3).named_parameters()
    assert (name, weight.tolist()) == ("weight", [0, 0, 0])


def test_eval_mode_and_a_batch_of_one_use_the_stored_statistics(head):
    seen, new = features(), features(seed=2)
    expected = (new - seen.mean(0)) / seen.std(0, correction=0) @ head.weight
    torch.testing.assert_close(head(new[:1]), expected[:1])
    torch.testing.assert_close(head.eval()(new), expected)


def test_a_dead_unit_adds_nothing_and_gets_no_gradient():
    head = SparseCoxHead(4)
    head.weight.data.fill_(1)
    x = features()
    x[:, 1], x[:, 3] = 0.0, 0.1
    x.requires_grad_()
    head(x).square().sum().backward()
    assert x.grad.isfinite().all()
    assert not x.grad[:, [1, 3]].any()
    assert not head.weight.grad[[1, 3]].any()
    woken = x.detach() + torch.tensor([0, 9, 0, 9])
    torch.testing.assert_close(head.eval()(woken), head(x))


def test_gradcheck(head):
    assert torch.autograd.gradcheck(head.double(), features(6).double().requires_grad_())


def test_a_plain_loop_gives_exact_zeros():
    data = simulate(200, 12, 2, seed=3)
    x, event, time = (torch.tensor(part) for part in (data.x, data.event, data.time))
    head = SparseCoxHead(12)
    penalty = torchpic.PICPenalty(0.06, "lasso")
    optimizer = torchpic.ProximalGradient(head.parameters(), penalty, lr=3.0)
    for _ in range(200):
        optimizer.zero_grad()
        torchpic.SqrtCoxLoss()(head(x), event, time).backward()
        optimizer.step()
    result = torchpic.fit(x, event, time, lam=0.06, penalty="lasso")
    assert head.selected == result.selected == list(data.support)
    torch.testing.assert_close(head.weight.double(), result.coef_std, atol=1e-3, rtol=0)


def test_a_result_converts_also_for_features_near_1e9():
    data = simulate(150, 6, 2, seed=1)
    x = torch.tensor(data.x) + 1e9
    x[:, min(set(range(6)) - set(data.support))] = 7.0
    result = torchpic.fit(x, data.event, data.time)
    assert result.selected == list(data.support)
    torch.testing.assert_close(result.to_head()(x), result.predict(x))
    fresh = SparseCoxHead(6).eval()
    fresh.load_state_dict(result.to_head().state_dict())
    torch.testing.assert_close(fresh(x), result.predict(x), atol=1e-5, rtol=0)


def test_half_precision_rounds_neither_statistics_nor_scores(head):
    expected = head.eval()(features())
    half = copy.deepcopy(head).to(torch.bfloat16)
    assert torch.equal(half.center, head.center)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(half(features()), expected)


def test_export_takes_any_number_of_subjects(head):
    shapes = {"x": {0: torch.export.Dim("subjects")}}
    exported = torch.export.export(head.eval(), (features(),), dynamic_shapes=shapes).module()
    torch.testing.assert_close(exported(features(7, seed=4)), head(features(7, seed=4)))


@pytest.mark.parametrize("training", [True, False])
def test_compiles_to_one_graph(head, training):
    twin = copy.deepcopy(head.train(training))
    compiled = torch.compile(twin, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(features(seed=5)), head(features(seed=5)))
    torch.testing.assert_close(twin.state_dict(), head.state_dict())


def test_a_wrong_width_is_named(head):
    with pytest.raises(ValueError, match=r"\(subjects, 4\), but got \(50, 3\)"):
        head(features(width=3))
