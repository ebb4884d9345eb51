"""An Apple GPU has no float64. Here the meta device plays one, with real values behind it."""

import pytest
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data import DataLoader, TensorDataset

import torchpic
from tests.lightning.helpers import assert_same, cohort, network, trainer
from torchpic.core import backend
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule

X, EVENT, TIME = cohort()
GPU = torch.device("meta")


class OnGPU(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        made = cls._make_wrapper_subclass(
            cls, values.shape, values.stride(), dtype=values.dtype, device=GPU
        )
        made.values_ = values
        return made

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
        there = [isinstance(one, OnGPU) for one in tensors if one.ndim or isinstance(one, OnGPU)]
        if not function.__name__.startswith(("copy_", "index")):
            assert len(set(there)) <= 1, f"{function} mixes devices"
        goes_there = kwargs["device"] == GPU if kwargs.get("device") else any(there)
        if kwargs.get("device") == GPU:
            kwargs["device"] = torch.device("cpu")
        plain_args, kwargs = tree_map_only(OnGPU, lambda one: one.values_, (args, kwargs))
        out = function(*plain_args, **kwargs)
        if function.__name__.partition(".")[0].endswith("_") and out is plain_args[0]:
            return args[0]
        return tree_map_only(torch.Tensor, OnGPU, out) if goes_there else out


class WithGPU(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return OnGPU.__torch_dispatch__(function, types, args, kwargs)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


@pytest.fixture
def gpu(monkeypatch):
    autocast, tensor, module = torch.autocast, torch.tensor, torch.get_device_module
    monkeypatch.setattr(backend, "_WITHOUT_FLOAT64", ("meta",))
    # What the meta device lacks, or does without dispatching.
    monkeypatch.setattr(torch, "autocast", lambda _, **how: autocast("cpu", **how))
    monkeypatch.setattr(
        torch, "get_device_module", lambda kind: torch if kind == "meta" else module(kind)
    )
    monkeypatch.setattr(torch, "tensor", lambda *a, device=None, **k: tensor(*a, **k).to(device))
    return WithGPU()


def on_gpu():
    return trainer(accelerator=Accelerator(), strategy=SingleDeviceStrategy(GPU))


def test_the_stand_in_refuses_what_the_device_would(gpu):
    with gpu:
        assert X.to(GPU).sum().item() == X.sum().item()
        for attempt in (lambda: TIME.to(GPU), lambda: X.to(GPU).double()):
            with pytest.raises(TypeError, match="no float64"):
                attempt()
        with pytest.raises(AssertionError, match="mixes devices"):
            X.to(GPU) + X


def mlp():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return MLP(6, [8], 4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: PICCoxModule(n_draws=39),
        lambda: PICCoxModule(network(), freeze_backbone=True, n_draws=39),
        lambda: PICCoxModule(mlp(), backbone_epochs=2, patience=3, n_draws=39),
        lambda: PICCoxModule(
            network(5), backbone_epochs=1, unpenalized=[1], risk_sets="batch", n_draws=39
        ),
    ],
    ids=["raw", "frozen", "trained", "by batches"],
)
@pytest.mark.filterwarnings("ignore:for .* copying from a non-meta parameter")
def test_the_module_fits_and_predicts_there_as_on_the_cpu(make, gpu):
    data = SurvivalDataModule.from_arrays(X.double(), EVENT, TIME, 64, val_data=cohort(seed=1))
    usual, module = make(), make()
    trainer().fit(usual, data)
    with gpu:
        on_gpu().fit(module, data)
        scores = on_gpu().predict(module, DataLoader(TensorDataset(X.double(), EVENT, TIME), 64))
        # Indexing by a list, as covariates need, is beyond the stand-in.
        given_there = module.to(GPU)(X if module.hparams.unpenalized else X.to(GPU))
    assert_same(module.result, usual.result, atol=1e-4)
    for found in (torch.cat(scores), given_there):
        torch.testing.assert_close(found, usual(X), atol=1e-4, rtol=0)


def test_the_head_keeps_its_exact_statistics_on_the_cpu(gpu):
    result = torchpic.fit(X, EVENT, TIME, n_draws=39)
    with gpu:
        fixed = result.to_head().to(GPU)(X.to(GPU)).cpu()
        model = nn.Sequential(network(), torchpic.SparseCoxHead(5)).to(GPU)
        (model(X.to(GPU)) * X[:, 0].to(GPU)).sum().backward()
        gradient, center = model[1].weight.grad.cpu(), model[1].center
    torch.testing.assert_close(fixed, result.predict(X).float())
    units = network()(X).detach()
    assert (center.dtype, center.device.type) == (torch.float64, "cpu")
    torch.testing.assert_close(center, units.double().mean(dim=0))
    expected = X[:, 0] @ ((units - units.mean(0)) / units.std(0, correction=0))
    torch.testing.assert_close(gradient, expected, atol=1e-3, rtol=0)
