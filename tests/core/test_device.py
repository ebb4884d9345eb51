"""What can be shown about the GPU path without a GPU, and tests that wait for one."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpic
from benchmarks import measure
from tests import oracles
from torchpic.core import likelihood
from torchpic.core.penalties import Penalty
from torchpic.core.risksets import RiskSets
from torchpic.core.solver import Solver
from torchpic.data import simulate
from torchpic.fitting.verdicts import judge

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
ROW = np.arange(80)
OPTIONS = [
    {},
    {"null": "pivotal", "refine": True},
    {"null": "gaussian", "penalty": "mcp"},
    {"null": "bonferroni"},
    {"strata": ROW % 2, "ties": "efron"},
    {"unpenalized": [0], "weight": 1 + ROW % 3},
    {"unpenalized": [0], "weight": 1 + ROW % 3, "strata": ROW % 2},
    {"weight": 1 + ROW % 3, "strata": ROW % 2, "null": "multiplier"},
    {"subject": ROW // 2, "strata": ROW % 2, "unpenalized": [0], "ties": "efron"},
]


def batch(shape, count, p=12):
    data = simulate(80, 7000 if shape == "streamed" else p, 2, n_outcomes=count)
    x = np.stack([data.x] * count) if shape == "stack" else data.x
    subset = np.arange(count)[:, None] % 3 <= ROW if shape == "subsets" else None
    return x, data.event, data.time, subset


def repeated(shape, copies):
    x, *each = batch(shape, 3)
    each = [None if one is None else np.tile(one, (copies, 1)) for one in each]
    return np.tile(x, (copies, 1, 1)) if shape == "stack" else x, *each


every_shape = pytest.mark.parametrize("shape", ["shared", "streamed", "stack", "subsets"])


# What raises on CUDA under Trainer(deterministic=True), on some torch from 2.8 up.
NOT_DETERMINISTIC = ("median.dim", "nanmedian.dim", "kthvalue", "histc", "bincount", "put")


class RejectMeta(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        for tensor in tree_leaves((args, kwargs, out)):
            assert not getattr(tensor, "is_meta", False), f"{function} forgot its device"
        assert not function.__name__.startswith(NOT_DETERMINISTIC), f"CUDA may refuse {function}"
        return out


class CountSyncs(TorchDispatchMode):
    SYNCING = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "_linalg_check_errors")

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        by_mask = name.startswith(("index.", "index_put")) and any(
            getattr(index, "dtype", None) == torch.bool for index in args[1]
        )
        self.count += by_mask or any(word in name for word in self.SYNCING)
        return function(*args, **(kwargs or {}))


class CountTransfers(TorchFunctionMode):
    def __init__(self, counter):
        super().__init__()
        self.counter = counter

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.counter.count += function.__name__ in ("tolist", "cpu", "numpy")
        return function(*args, **(kwargs or {}))


@every_shape
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
def test_every_allocation_names_its_device(shape, options):
    arguments = batch(shape, 3)
    with torch.device("meta"), RejectMeta():
        results = torchpic.fit_batch(*arguments, n_draws=39, **options)
    assert any(result.selected for result in results)


def test_the_loss_and_predictions_name_their_devices_and_the_check_can_fail():
    data = simulate(80, 12, 2)
    scores = torch.zeros(80, requires_grad=True)
    with torch.device("meta"), RejectMeta():
        torchpic.SqrtCoxLoss("efron")(scores, data.event, data.time // 1, ROW % 2).backward()
        torchpic.fit(data.x, data.event, data.time, n_draws=39).predict_survival(data.x, [1.0])
        with pytest.raises(AssertionError, match="forgot its device"):
            torch.zeros(1)
        with pytest.raises(AssertionError, match="CUDA may refuse"):
            scores.nanmedian(dim=0)


@every_shape
def test_deterministic_mode_changes_nothing(shape):
    # It also fills fresh memory with NaN, and so finds whatever is read before it is written.
    usual = torchpic.fit_batch(*batch(shape, 3), n_draws=39, **OPTIONS[6])
    torch.use_deterministic_algorithms(True)
    try:
        strict = torchpic.fit_batch(*batch(shape, 3), n_draws=39, **OPTIONS[6])
    finally:
        torch.use_deterministic_algorithms(False)
    for pair in zip(strict, usual, strict=True):
        oracles.assert_same_fit(*pair)


def test_work_meant_for_an_apple_gpu_is_done_on_the_cpu():
    x, event, time, _ = batch("shared", 1)
    fits = (torchpic.fit(x, event[0], time[0], device=device) for device in ("mps", "cpu"))
    oracles.assert_same_fit(*fits)


@pytest.mark.parametrize("parts", [(), ("strata", "weight", "entry")])
def test_kernels_hold_no_cpu_operand(parts):
    with FakeTensorMode():
        values = torch.empty(3, 20, dtype=torch.float64, device="meta")
        design = {name: values.long() if name == "strata" else values for name in parts}
        risk = RiskSets.build(values > 0, values, efron=True, **design)
        at = dataclasses.replace(likelihood.evaluate(risk, values), bands=2)
        columns = values.unsqueeze(1).repeat(1, 4, 1)
        outputs = [
            likelihood.hessian(risk, at, columns),
            likelihood.hessian_product(risk, at, columns),
            Penalty.named("scad").shrunk(values, 0.5, 0.1),
        ]
    assert [tuple(one.shape) for one in outputs] == [(3, 4, 4), (3, 4, 20), (3, 20)]
    assert all(one.device.type == "meta" for one in outputs)


@every_shape
@pytest.mark.parametrize(
    "options", [OPTIONS[0], OPTIONS[2], OPTIONS[6]], ids=["plain", "gaussian", "design"]
)
def test_host_syncs_grow_with_neither_problems_nor_draws(shape, options, monkeypatch):
    def syncs(copies, n_draws):
        counter, in_steps, in_verdicts, step = CountSyncs(), [], [], Solver.step

        def counted_step(solver):
            before = counter.count
            step(solver)
            in_steps.append(counter.count - before)

        def counted_judge(*arguments):
            before = counter.count
            found = judge(*arguments)
            in_verdicts.append(counter.count - before)
            return found

        with monkeypatch.context() as patch, counter, CountTransfers(counter):
            patch.setattr("torchpic.fitting.stepping.judge", counted_judge)
            patch.setattr(Solver, "step", counted_step)
            # It is given arrays that are on the host already.
            patch.setattr("torchpic.checks.repeats.find_repeats", lambda *_: None)
            torchpic.fit_batch(*repeated(shape, copies), n_draws=n_draws, **options)
        # Two a round of the subproblem, and those of the step's own decisions.
        assert 1 <= max(in_steps[:13]) <= 20
        return counter.count - sum(in_steps) - sum(in_verdicts), sum(in_verdicts)

    few, many = syncs(1, 39), syncs(5, 200)
    assert many[0] <= few[0] <= 70
    # The refit's steps depend on the selection, and so on the draws.
    assert 0 < many[1] <= syncs(1, 200)[1]


@pytest.mark.parametrize(
    "options", [OPTIONS[0], OPTIONS[4], OPTIONS[6]], ids=["plain", "strata", "design"]
)
def test_operations_follow_chunks_and_steps_and_not_problems(options):
    few, many = (
        measure.operations(
            functools.partial(torchpic.fit_batch, *repeated("shared", copies), **options)
        )
        for copies in (1, 30)
    )
    assert many <= 1.15 * few


def test_an_absent_device_is_refused():
    x, event, time, _ = batch("shared", 1)
    with pytest.raises(ValueError, match=r"device is 'cuda:99', but torch .* finds \d+ CUDA"):
        torchpic.fit_batch(x, event, time, device="cuda:99")
    with pytest.raises(ValueError, match="device is 'gpu'"):
        torchpic.fit(x, event[0], time[0], device="gpu")


@needs_cuda
@every_shape
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
def test_cuda_agrees_with_the_cpu(shape, options):
    arguments = batch(shape, 3)
    on_gpu = torchpic.fit_batch(*arguments, device="cuda", **options)
    on_cpu = torchpic.fit_batch(*arguments, **options)
    at_level = torchpic.fit_batch(*arguments, lam=[one.lam for one in on_gpu], **options)
    for gpu, cpu, same_level in zip(on_gpu, on_cpu, at_level, strict=True):
        # The two devices draw different random numbers.
        assert gpu.lam == pytest.approx(cpu.lam, rel=0.08)
        np.testing.assert_allclose(gpu.coef_std, same_level.coef_std, atol=1e-6)


@needs_cuda
def test_cuda_streams_what_it_cannot_hold():
    data = simulate(500, 40000, 3)
    arguments = data.x, data.event, data.time
    torchpic.fit(data.x[:, :9], *arguments[1:], device="cuda")
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    streamed = torchpic.fit(*arguments, device="cuda", memory_gb=0.06)
    assert torch.cuda.max_memory_allocated() - before < data.x.size * 4
    oracles.assert_same_fit(streamed, torchpic.fit(*arguments, device="cuda"))
