"""The loss, the head and the penalty under torch.func and torch.compile."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional

from tests import oracles
from torchpic import PICPenalty, SparseCoxHead, SqrtCoxLoss
from torchpic.messages import InputError

N = 12
close = partial(torch.testing.assert_close, rtol=1e-9, atol=1e-11)
both_ties = pytest.mark.parametrize("ties", ["breslow", "efron"])
plain_and_full = pytest.mark.parametrize("parts", [oracles.DESIGNS[0], oracles.DESIGNS[-1]])


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def outcomes(parts, seed=0, n=N):
    random = np.random.default_rng(seed)
    time = random.integers(1, 6, n).astype(float)
    given = {"event": random.random(n) < 0.7, "time": time}
    return given | oracles.random_design(random, time, parts)


def tensors(given):
    return {name: torch.from_numpy(values) for name, values in given.items()}


def normal(*shape):
    return torch.from_numpy(np.random.default_rng(shape).normal(size=shape))


def slow_root(given, ties="breslow"):
    return lambda scores: oracles.cox_loss(scores, ties=ties, **given).sqrt()


def value_and_gradient(loss, scores):
    scores = scores.clone().requires_grad_()
    value = loss(scores)
    return value.detach(), torch.autograd.grad(value, scores)[0]


@both_ties
@pytest.mark.parametrize(
    ("ranked", "parts"),
    [(True, ()), (True, oracles.DESIGNS[-1]), *((False, d) for d in oracles.DESIGNS)],
)
def test_transforms_agree_with_the_slow_formula(ranked, parts, ties):
    given, loss, scores = outcomes(parts), SqrtCoxLoss(ties), normal(3, N)
    arguments = {"event": loss.risk_sets(**given)} if ranked else tensors(given)
    mean = partial(oracles.cox_loss, ties=ties, **given)
    for method, slow in ((loss, slow_root(given, ties)), (loss.mean_loss, mean)):
        fast = partial(method, **arguments)
        each = [value_and_gradient(slow, row) for row in scores]
        values, gradients = map(torch.stack, zip(*each, strict=True))
        close(func.vmap(fast)(scores), values)
        close(func.vmap(fast, in_dims=1)(scores.T), values)
        close(func.vmap(func.grad(fast))(scores), gradients)
        close(func.grad(lambda rows, fast=fast: func.vmap(fast)(rows).sum())(scores), gradients)
        close(func.grad(fast)(scores[0]), gradients[0])
        close(func.jacrev(fast)(scores[0]), gradients[0])
        close(func.jvp(fast, (scores[0],), (scores[1],)), (values[0], gradients[0] @ scores[1]))
        close(func.hessian(fast)(scores[0]), functional.hessian(slow, scores[0]))


@both_ties
@plain_and_full
def test_every_route_to_a_higher_derivative_agrees(parts, ties):
    given, (scores, direction) = outcomes(parts), normal(2, N)
    fast, slow = partial(SqrtCoxLoss(ties), **given), slow_root(given, ties)
    hessian = functional.hessian(slow, scores)
    for outer in (func.jacfwd, func.jacrev):
        for inner in (func.jacfwd, func.jacrev):
            close(outer(inner(fast))(scores), hessian)
    close(functional.hessian(fast, scores), hessian)
    close(functional.hessian(fast, scores, vectorize=True), hessian)
    close(functional.hvp(fast, scores, direction)[1], hessian @ direction)
    close(func.vmap(func.hessian(fast))(torch.stack([direction, scores]))[1], hessian)
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(fast(forward_ad.make_dual(scores, direction))).tangent
    close(slope, value_and_gradient(slow, scores)[1] @ direction)

    def third(loss):
        along = partial(functional.vhp, loss, v=direction, create_graph=True)
        return value_and_gradient(lambda at: along(at)[1] @ direction, scores)[1]

    close(third(fast), third(slow))


def test_a_hook_on_the_scores_runs_once_when_the_graph_is_kept():
    given, scores = outcomes(()), normal(N).requires_grad_()
    scores.register_hook(lambda gradient: 2 * gradient)
    (doubled,) = torch.autograd.grad(SqrtCoxLoss()(scores, **given), scores, create_graph=True)
    close(doubled, 2 * value_and_gradient(slow_root(given), scores.detach())[1])


@both_ties
@plain_and_full
@pytest.mark.parametrize("shape", [(1,), (4,), (2, 2), (1, 3), (3, 1)])
def test_vmap_takes_each_problem_with_its_own_outcomes(shape, parts, ties):
    count = int(np.prod(shape))
    problems, scores = [outcomes(parts, seed) for seed in range(count)], normal(count, N)
    # The problems differ in kind too: the first has no ties.
    problems[0]["time"] += np.arange(N) / 100
    stacked = {
        name: torch.tensor(np.stack([one[name] for one in problems])).unflatten(0, shape)
        for name in problems[0]
    }
    mapped = func.grad_and_value(lambda row, given: SqrtCoxLoss(ties)(row, **given))
    for _ in shape:
        mapped = func.vmap(mapped)
    gradients, values = mapped(scores.unflatten(0, shape), stacked)
    for at, given in enumerate(problems):
        found = values.flatten()[at], gradients.view(-1, N)[at]
        close(found, value_and_gradient(slow_root(given, ties), scores[at]))


def test_vmap_maps_the_events_alone_beside_text_strata():
    given, scores = outcomes(()) | {"strata": ["a", "b"] * (N // 2)}, normal(N)
    events = np.stack([given.pop("event"), np.arange(N) < 9])
    found = func.vmap(partial(SqrtCoxLoss(), scores, **given))(torch.from_numpy(events))
    close(found, torch.stack([slow_root(given | {"event": one})(scores) for one in events]))


@both_ties
@plain_and_full
@pytest.mark.parametrize("ranked", [False, True])
def test_compiles_whole_with_risk_sets_and_in_parts_without(ranked, parts, ties):
    loss = SqrtCoxLoss(ties)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=ranked)
    # Other outcomes of one length, and then of another.
    for seed, n in enumerate([N, N, 2 * N]):
        given, scores = outcomes(parts, seed, n), normal(n)
        arguments = {"event": loss.risk_sets(**given)} if ranked else tensors(given)
        found = value_and_gradient(partial(compiled, **arguments), scores)
        close(found, value_and_gradient(slow_root(given, ties), scores))


def test_transforms_compile_too():
    given, loss, scores = outcomes(oracles.DESIGNS[-1]), SqrtCoxLoss("efron"), normal(2, N)
    ranked, slow = loss.risk_sets(**given), partial(oracles.cox_loss, ties="efron", **given)
    whole = partial(torch.compile, backend="aot_eager", fullgraph=True)
    gradient = func.grad(lambda row: loss.mean_loss(row, ranked))
    close(whole(func.vmap(gradient))(scores)[1], value_and_gradient(slow, scores[1])[1])
    close(whole(func.jacrev(gradient))(scores[0]), functional.hessian(slow, scores[0]))


@pytest.mark.parametrize(
    ("event", "weight"), [([0, 0], None), ([1], None), ([1, 1], [0, 0]), ([1, 1], [0.1, 0.1])]
)
def test_a_loss_of_zero_or_less_has_no_slope_under_a_transform(event, weight):
    loss = partial(SqrtCoxLoss(), event=event, time=range(len(event)), weight=weight)
    gradient, value = func.grad_and_value(loss)(torch.ones(len(event), 1))
    assert (value.item(), value.dtype) == (0, torch.float32)
    assert gradient.tolist() == [[0]] * len(event)
    assert not func.hessian(loss)(torch.ones(len(event))).any()


def test_far_outliers_keep_their_derivatives_until_float64_cannot():
    loss = partial(SqrtCoxLoss().mean_loss, event=[1, 1, 1, 0], time=[1, 2, 3, 4])
    rest = partial(oracles.cox_loss, event=[1, 1, 0], time=[2, 3, 4])
    scores = torch.tensor([2000, 0.3, -0.2, 0.1], dtype=torch.float64)
    close(func.hessian(loss)(scores)[1:, 1:], 3 / 4 * functional.hessian(rest, scores[1:]))
    scores[0] = 1e5
    close(func.grad(loss)(scores)[1:], 3 / 4 * value_and_gradient(rest, scores[1:])[1])
    with pytest.raises(InputError) as refused:
        func.hessian(loss)(scores)
    assert refused.value.code == "scores_too_far_apart"


def test_bad_input_is_named_under_a_transform():
    loss, scores = SqrtCoxLoss(), torch.tensor([[0, 0, 0], [0, torch.nan, 0]])
    ranked = loss.risk_sets([1, 1, 0], [1, 2, 3])
    with pytest.raises(ValueError, match="log_hz holds nan in row 1"):
        func.vmap(loss, in_dims=(0, None))(scores, ranked)
    with pytest.raises(ValueError, match="log_hz holds nan in row 1"):
        torch.compile(loss, backend="aot_eager", fullgraph=True)(scores[1], ranked)
    with pytest.raises(ValueError, match="time holds nan in row 1"):
        func.vmap(partial(loss, scores[0], [1, 1, 0]))(scores)


def head_and_features():
    head = SparseCoxHead(3).double()
    head.weight.data = normal(3)
    return head, 5 + 2 * normal(N, 3)


@pytest.mark.parametrize("training", [False, True])
def test_a_whole_step_compiles_to_the_eager_numbers(training):
    (head, x), loss, penalty = head_and_features(), SqrtCoxLoss(), PICPenalty(0.3)
    ranked, twin = loss.risk_sets(**outcomes(())), copy.deepcopy(head.train(training))

    def objective(head):
        return loss(head(x), ranked) + penalty(head.weight)

    compiled = torch.compile(objective, backend="aot_eager", fullgraph=True)
    # More levels than the compiler will compile anew for.
    for penalty.lam in np.linspace(0.6, 0.1, 12):
        compiled(head).backward()
        objective(twin).backward()
        close(head.weight.grad, twin.weight.grad)
    close(head.state_dict(), twin.state_dict())


@pytest.mark.parametrize("training", [False, True])
def test_the_head_works_under_transforms_and_they_leave_its_statistics(training):
    (head, x), given, weights = head_and_features(), outcomes(()), normal(2, 3)
    before = copy.deepcopy(head.train(training).state_dict())

    def objective(weight, x):
        return SqrtCoxLoss()(func.functional_call(head, {"weight": weight}, x), **given)

    found = func.vmap(func.grad(objective))(weights, torch.stack([x, x.flip(0)]))[0]
    seen = torch.tensor(oracles.standardised(x.numpy())) if training else x
    close(found, value_and_gradient(lambda w: slow_root(given)(seen @ w), weights[0])[1])
    close(head.state_dict(), before)


@pytest.mark.parametrize("kind", ["scad", "mcp", "lasso"])
def test_the_penalty_works_under_transforms(kind):
    penalty, beta = PICPenalty(0.4, kind), normal(4, 5)
    size, sign = beta.abs().numpy(), beta.sign()
    gradient, value = func.vmap(func.grad_and_value(penalty))(beta)
    close(value.numpy(), oracles.penalty_value(size, 0.4, kind).sum(axis=1))
    close(gradient, sign * torch.tensor(oracles.penalty_slope(size, 0.4, kind)))
    close(func.vmap(partial(penalty.prox, step=0.5))(beta), penalty.prox(beta, 0.5))
    compiled = torch.compile(penalty.prox, backend="aot_eager", fullgraph=True)
    for step in (0.5, 0.25, 4.0):
        close(compiled(beta, step), penalty.prox(beta, step))
