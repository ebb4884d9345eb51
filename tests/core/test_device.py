"""Fits on the stand-in for CUDA against the CPU's, and tests that wait for a real GPU."""

import numpy as np
import pytest
import torch

import torchpic
from benchmarks import noise
from tests import oracles
from tests.against_cpu import assert_close_on_host, drawing_as_on_cuda
from tests.cuda import FakeCuda
from torchpic.core import nulls
from torchpic.core.solver import Solver
from torchpic.data import open_matrix, simulate
from torchpic.fitting import memory
from torchpic.fitting.memory import Plan

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
ROW, COLUMN = np.arange(80), np.arange(12)
ADJUSTED = {"unpenalized": [0], "weight": 1 + ROW % 3, "strata": ROW % 2}
TERMS = {"smooth": [1, 2], "interactions": [1, 2, 3], "gene_sets": {"set": [4, 5, 6]}}
OPTIONS = {
    **{f"{null} null": {"null": null} for null in nulls.NULLS},
    **{sampler: {"sampler": sampler, "early_stop": True} for sampler in ("shifts", "product")},
    "strata": {"strata": ROW % 2, "ties": "efron", "penalty": "mcp"},
    "late entry": {"entry": ROW % 2 * 1e-9, "penalty": "lasso"},
    "adjusted multiplier": ADJUSTED | {"null": "multiplier"},
    "adjusted riskset": ADJUSTED | {"null": "riskset"},
    "families": {"subject": ROW // 2, "unpenalized": [0], "ties": "efron", "refine": True},
    "refined": {"refine": True},
    "fdr": ADJUSTED | {"fdr": 0.2},
    "unpenalised": {"lam": 0},
    "groups": {"groups": COLUMN // 2, "refine": True},
    "blocks": {"blocks": COLUMN // 6, "predictor": True},
    "terms": TERMS | {"fdr": 0.2, "predictor": True},
    "adjusted terms": TERMS | ADJUSTED | {"blocks": COLUMN // 6},
}


def batch(shape, copies=1):
    """Return two problems with true features and one with none, some times over."""
    data = simulate(80, 7000 if shape == "streamed" else 12, 2, n_outcomes=3)
    data.time[2] = np.random.default_rng(0).exponential(size=80)
    event, time = (np.tile(part, (copies, 1)) for part in (data.event, data.time))
    subset = np.tile([0, 1, 9], copies)[:, None] <= ROW
    if shape == "cohorts":
        parts = [data.x] * len(time), event, time
        return [[whole[rows] for whole, rows in zip(part, subset, strict=True)] for part in parts]
    x = np.stack([data.x] * len(time)) if shape == "stack" else data.x
    return x, event, time, subset if shape == "subsets" else None


def compared(*arguments, **options):
    """Fit a batch on both devices, and return the stand-in and its fits, which must be the same."""
    options = {"n_draws": 39} | options
    with drawing_as_on_cuda():
        on_cpu = torchpic.fit_batch(*arguments, **options)
    with FakeCuda() as gpu:
        on_gpu = torchpic.fit_batch(*arguments, device="cuda", **options)
    assert gpu.counts["kernels"] > 100
    assert_close_on_host(on_gpu, on_cpu)
    return gpu, on_gpu


@pytest.mark.parametrize("case", OPTIONS)
def test_every_option_gives_the_cpus_fit(case):
    _, fits = compared(*batch("subsets"), **OPTIONS[case])
    assert fits[0].selected


@pytest.mark.parametrize("shape", ["shared", "streamed", "stack", "cohorts"])
@pytest.mark.parametrize("covariates", [None, [0]])
def test_every_shape_gives_the_cpus_fit(shape, covariates):
    _, fits = compared(*batch(shape), unpenalized=covariates, predictor=shape == "streamed")
    assert any(fit.confirmed for fit in fits)


@pytest.mark.parametrize("covariates", [None, [0]])
@pytest.mark.parametrize("where", ["on the host", "on disk"])
def test_a_matrix_that_stays_off_the_device_gives_the_cpus_fit(
    where, covariates, tmp_path, monkeypatch
):
    monkeypatch.setattr(memory, "Plan", lambda *plan: Plan(False, False, *plan[2:]))
    data = simulate(80, 7000, 2, n_outcomes=2)
    np.save(tmp_path / "x.npy", data.x)
    x = data.x if where == "on the host" else open_matrix(tmp_path / "x.npy")
    subset = np.array([[0], [9]]) <= ROW
    gpu, fits = compared(x, data.event, data.time, subset, unpenalized=covariates)
    assert fits[0].selected
    assert gpu.counts["uploaded_bytes"] > 2 * data.x.size * 4
    assert bool(gpu.counts["overlapped_uploads"]) == (where == "on disk")


@pytest.mark.parametrize("options", [{}, {"groups": np.arange(520) // 2}], ids=["plain", "groups"])
def test_the_matrix_units_give_the_cpus_fit(options):
    data = simulate(80, 520, 2, n_outcomes=2)
    gpu, fits = compared(data.x, data.event, data.time, n_draws=199, **options)
    assert gpu.flops[torch.bfloat16] >= 2 * 199 * 80 * 520
    assert fits[0].gate_p_value is not None


def test_pools_of_subjects_give_the_cpus_fit():
    data = simulate(1500, 8, 2, censoring=0.9, n_outcomes=2)
    _, fits = compared(data.x, data.event, data.time, unpenalized=[0], strata=np.arange(1500) % 2)
    assert fits[0].selected


def test_the_gate_shuts_as_on_the_cpu():
    group = "A batch with longer follow-up and wider features"
    studies = noise.draw_group(group, np.random.default_rng(0))
    _, fits = compared(**{name: each[:20] for name, each in studies.items()}, check_data=False)
    assert "censoring_gate" in {note.code for fit in fits for note in fit.notes}


@pytest.mark.filterwarnings("ignore::torchpic.PICWarning")
def test_a_feature_whose_carriers_die_first_is_refitted_as_on_the_cpu():
    x, event, time, _ = batch("shared")
    x[:, 5], event[2] = time[2] < np.quantile(time[2], 0.2), True
    _, (fit,) = compared(x, event[2:], time[2:], vouch=["*"])
    assert fit.is_firth
    assert fit.verdicts[0].carriers == 16


@pytest.mark.parametrize(
    ("shape", "options"), [("shared", ADJUSTED), ("stack", {}), ("subsets", {"null": "gaussian"})]
)
def test_kernels_and_transfers_follow_steps_and_not_problems(shape, options, monkeypatch):
    in_steps, step = [], Solver.step

    def counted_step(solver):
        before = gpu.counts["downloads"]
        step(solver)
        in_steps.append(gpu.counts["downloads"] - before)

    monkeypatch.setattr(Solver, "step", counted_step)
    counts = []
    for copies in (1, 5):
        with FakeCuda() as gpu:
            torchpic.fit_batch(*batch(shape, copies), n_draws=39, device="cuda", **options)
        counts.append(np.array([gpu.counts["kernels"], gpu.counts["transfers"]]))
    assert (counts[1] <= 1.15 * counts[0]).all()
    # Two a round of the subproblem, and those of the step's own decisions.
    assert 1 <= max(in_steps[:13]) <= 20


@pytest.mark.parametrize("shape", ["shared", "streamed", "stack", "subsets"])
def test_deterministic_mode_changes_nothing(shape):
    # It also fills fresh memory with NaN, and so finds whatever is read before it is written.
    usual = torchpic.fit_batch(*batch(shape), n_draws=39, **ADJUSTED)
    torch.use_deterministic_algorithms(True)
    try:
        strict = torchpic.fit_batch(*batch(shape), n_draws=39, **ADJUSTED)
    finally:
        torch.use_deterministic_algorithms(False)
    for pair in zip(strict, usual, strict=True):
        oracles.assert_same_fit(*pair)


def test_work_meant_for_an_apple_gpu_is_done_on_the_cpu():
    x, event, time, _ = batch("shared")
    fits = (torchpic.fit(x, event[0], time[0], device=device) for device in ("mps", "cpu"))
    oracles.assert_same_fit(*fits)


def test_an_absent_device_is_refused():
    x, event, time, _ = batch("shared")
    with pytest.raises(ValueError, match=r"device is 'cuda:99', but torch .* finds \d+ CUDA"):
        torchpic.fit_batch(x, event, time, device="cuda:99")
    with pytest.raises(ValueError, match="device is 'gpu'"):
        torchpic.fit(x, event[0], time[0], device="gpu")


@needs_cuda
@pytest.mark.parametrize("shape", ["shared", "stack", "subsets"])
@pytest.mark.parametrize("case", [case for case in OPTIONS if case != "unpenalised"])
def test_cuda_agrees_with_the_cpu(shape, case):
    arguments, options = batch(shape), OPTIONS[case]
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
