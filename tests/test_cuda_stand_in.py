"""The stand-in for CUDA refuses what CUDA would, counts truly, and leaves nothing behind."""

import io

import numpy as np
import pytest
import torch

import torchpic
from tests.cuda import CUDA, FakeCuda
from torchpic.core import likelihood
from torchpic.data import simulate

MISTAKES = {
    "a host operand": (lambda there: there + torch.ones(3), "same device"),
    "a forgotten device": (lambda there: torch.cat([there, torch.zeros(1)]), "same device"),
    "a sum on the host": (lambda there: torch.zeros(()).add_(there.sum()), "same device"),
    "a host tensor indexed": (lambda there: torch.ones(3)[there > 0], "same device"),
    "a host index gathered": (lambda there: there.gather(0, torch.arange(2)), "same device"),
    "NumPy": (np.asarray, "to numpy"),
    "a host generator": (lambda there: there.normal_(generator=torch.Generator()), "generator"),
    "a device generator": (lambda _: torch.rand(1, generator=torch.Generator("cuda")), "generator"),
    "an integer product": (lambda there: there.long() @ there.long(), "has no dot"),
    "a median's place": (lambda there: there.median(dim=0), "no deterministic"),
    "a second card": (lambda there: there.to("cuda:1"), "ordinal"),
    "too much memory": (lambda there: there.repeat(1000), "out of memory"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_it_refuses(mistake):
    attempt, message = MISTAKES[mistake]
    with FakeCuda(memory=1000), pytest.raises((RuntimeError, TypeError), match=message):
        attempt(torch.ones(3, device="cuda"))


def test_a_mistake_planted_in_a_fit_fails_there_alone(monkeypatch):
    data, evaluate = simulate(60, 5, 1), likelihood.evaluate

    def forgetful(risk, scores, *args, **kwargs):
        return evaluate(risk, scores + torch.zeros(scores.shape), *args, **kwargs)

    monkeypatch.setattr(likelihood, "evaluate", forgetful)
    torchpic.fit(data.x, data.event, data.time, n_draws=19)
    with FakeCuda(), pytest.raises(RuntimeError, match="same device"):
        torchpic.fit(data.x, data.event, data.time, n_draws=19, device="cuda")


def test_it_counts():
    with FakeCuda() as gpu:
        left = torch.ones(4, 8).pin_memory().to("cuda", non_blocking=True)
        right = torch.tensor([[1.0]] * 8, device="cuda")
        assert (left.bfloat16() @ right.bfloat16()).T.sum().item() == 32
        del left
    assert gpu.counts == {
        "kernels": 5,
        "transfers": 3,
        "uploads": 2,
        "downloads": 1,
        "overlapped_uploads": 1,
        "uploaded_bytes": 160,
    }
    assert (gpu.flops, gpu.calls["mm"]) == ({torch.bfloat16: 64}, 1)
    assert (gpu.held, gpu.peak) == (32, 160 + 80 + 8 + 2)


def test_gradients_autocast_and_random_numbers_are_the_devices():
    layer, host_state = torch.nn.Linear(3, 2), torch.get_rng_state()
    with FakeCuda():
        layer.cuda()
        x = torch.rand(5, 3, device="cuda")
        with torch.autocast("cuda", torch.bfloat16):
            assert layer(x).dtype == torch.bfloat16
        layer(x).sum().backward()
        assert layer.weight.grad.device == CUDA
        torch.testing.assert_close(layer.weight.grad[0].cpu(), x.cpu().sum(dim=0))
    assert torch.equal(torch.get_rng_state(), host_state)


def test_a_file_remembers_the_device():
    def loaded(**how):
        return [part.is_cuda for part in torch.load(io.BytesIO(file.getvalue()), **how)]

    with FakeCuda():
        torch.save([torch.ones(2), torch.ones(2).cuda()], file := io.BytesIO())
        assert loaded() == [False, True]
        assert loaded(map_location="cuda") == [True, True]
    assert loaded(map_location="cpu") == [False, False]


def test_it_leaves_nothing_behind():
    def patched():
        return torch.Generator, torch.load, torch.autocast.__init__, torch.cuda.is_available

    before = patched()
    with FakeCuda():
        there = torch.ones(3, device="cuda")
    assert patched() == before
    assert not torch._C._len_torch_dispatch_stack() + torch._C._len_torch_function_stack()
    with pytest.raises(RuntimeError, match="left on the device"):
        there.sum()
