"""Every route through Lightning, on the stand-in for CUDA and against the CPU."""

import copy
import pickle
from functools import partial

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpic
from benchmarks.bags import simulate_bags
from tests.against_cpu import assert_close_on_host, drawing_as_on_cuda
from tests.cuda import CUDA, FakeCuda
from tests.lightning.helpers import arrays, cohort, network, noisy_network, train, trainer
from tests.lightning.own_module import Own
from torchpic.lightning import (
    MLP,
    AttentionMIL,
    PICCoxModule,
    PICSelection,
    SurvivalDataModule,
    cross_fit,
)

X, EVENT, TIME = cohort()
QUICK = {"n_draws": 39, "predictor": False}
TRAINED = QUICK | {"backbone_epochs": 2}

pytestmark = pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")


class OnlyOnGPU(nn.Module):
    """Stands for a layer whose kernel is for CUDA alone, or is far too slow without it."""

    def forward(self, x):
        assert x.is_cuda or not torch.cuda.is_available(), "embedded off the device"
        return x


def on_both(work):
    """Return what some work gives on the stand-in, which must be what it gives on the CPU."""
    with drawing_as_on_cuda():
        torch.manual_seed(0)
        expected = work("cpu")
    with FakeCuda() as gpu:
        torch.manual_seed(0)
        found = work("cuda")
    assert gpu.counts["kernels"] > 100
    assert_close_on_host(found, expected, within=2e-3)
    return found


def with_validation():
    return arrays(32, val_data=cohort(seed=1))


def bags():
    return SurvivalDataModule.from_arrays(*simulate_bags(120, width=4, patches=(3, 6))[:3], 32)


ROUTES = {
    "raw": (lambda: PICCoxModule(unpenalized=[0], smooth=[1], **QUICK), with_validation, {}),
    "frozen": (lambda: PICCoxModule(network(), True, n_draws=39), with_validation, {}),
    "replayed": (lambda: PICCoxModule(noisy_network(), **TRAINED), lambda: arrays(8), {}),
    "by batches": (
        lambda: PICCoxModule(MLP(hidden=[8]), unpenalized=[1], risk_sets="batch", **TRAINED),
        with_validation,
        {"gradient_clip_val": 0.1},
    ),
    "bags": (lambda: PICCoxModule(AttentionMIL(), **TRAINED), bags, {}),
    "bfloat16": (lambda: PICCoxModule(network(), **TRAINED), arrays, {"precision": "bf16-mixed"}),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.filterwarnings("ignore:The data for assessment")
def test_the_module_fits_assesses_and_predicts_as_on_the_cpu(route):
    make_module, make_data, settings = ROUTES[route]

    def work(device):
        module, data = make_module(), make_data()
        run = trainer(accelerator=device, **settings)
        run.fit(module, data)
        assert module.result.options["device"] == (str(CUDA) if device == "cuda" else None)
        tested, predicted = run.test(module, data, verbose=False), run.predict(module, data)
        x = module.to(device).to_module().encode(data.train_data.x)
        plain = module.to_module()(x).cpu()
        return module.result, tested, predicted, module(x).cpu(), plain

    on_both(work)


def test_float16_with_its_gradient_scaler_trains_nearly_as_float32_does():
    def trained(precision):
        module = PICCoxModule(network(), optimizer=partial(torch.optim.SGD, lr=0.1), **TRAINED)
        return train(module, arrays(), accelerator="cuda", precision=precision).backbone[0].weight

    with FakeCuda() as gpu:
        half, full = trained("16-mixed"), trained("32-true")
    assert gpu.flops[torch.float16]
    assert (half - full).norm() < 0.05 * (network()[0].weight - full).norm()


def test_a_checkpoint_that_is_loaded_onto_the_device_predicts_there(tmp_path):
    module, run = PICCoxModule(MLP(hidden=[8]), backbone_epochs=1, n_draws=39), trainer()
    run.fit(module, arrays())
    run.save_checkpoint(tmp_path / "a.ckpt")
    with FakeCuda():
        loaded = PICCoxModule.load_from_checkpoint(tmp_path / "a.ckpt", map_location="cuda")
        scores = loaded(X.cuda()).cpu(), loaded.to_module("predictor")(X.cuda()).cpu()
        assert loaded.device == CUDA
        assert_close_on_host(loaded.result, module.result)
        assert_close_on_host(loaded.explain(X), module.explain(X))
        loaded.result.save(tmp_path / "model.pt")
        moved = copy.deepcopy(module)
        moved.load_state_dict(loaded.state_dict())
        pickled = pickle.dumps(loaded.cpu())
    assert_close_on_host(scores, (module(X), module.to_module("predictor")(X)))
    assert_close_on_host(torchpic.load(tmp_path / "model.pt"), module.result)
    assert_close_on_host(pickle.loads(pickled)(X), module(X))


@pytest.mark.parametrize("stopped_in", ["training", "selection"])
@pytest.mark.filterwarnings("ignore:You.re resuming from a checkpoint")
def test_a_run_resumes_there(stopped_in, tmp_path):
    def run(*callbacks, path=None):
        module = PICCoxModule(noisy_network() if stopped_in == "training" else None, **TRAINED)
        saving = {"callbacks": list(callbacks), "enable_checkpointing": bool(callbacks)}
        return train(module, arrays(), path, accelerator="cuda", **saving).result

    with FakeCuda():
        whole = run(ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1))
        assert_close_on_host(run(path=tmp_path / "step=2.ckpt"), whole, within=1e-7)


def test_a_fit_that_takes_no_step_selects_while_on_the_device(tmp_path):
    def run(*callbacks, path=None):
        module = PICCoxModule(network(6, OnlyOnGPU()), **TRAINED)
        saving = {"callbacks": list(callbacks), "enable_checkpointing": bool(callbacks)}
        stopping = trainer(accelerator="cuda", max_steps=3 if callbacks else 2, **saving)
        stopping.fit(module, arrays(), ckpt_path=path)
        assert "_run_stage" not in vars(stopping)
        return module.result

    with FakeCuda():
        run(ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1))
        assert_close_on_host(run(path=tmp_path / "step=2.ckpt"), run(), within=1e-7)


def test_the_callback_selects_while_on_the_device_as_on_the_cpu(tmp_path):
    training, held_out = (DataLoader(TensorDataset(*cohort(seed=seed)), 64) for seed in (0, 1))

    def work(device):
        selection = PICSelection("encoder", held_out, **QUICK)
        module, folder = Own(network(6, OnlyOnGPU())), tmp_path / device
        saver = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
        run = trainer(
            accelerator=device,
            max_epochs=2,
            callbacks=[selection, saver],
            enable_checkpointing=True,
        )
        run.fit(module, training, training)
        last = selection.result
        run.validate(module, training, ckpt_path=folder / "epoch=0.ckpt", verbose=False)
        earlier = selection.result
        assert earlier.lam != last.lam
        assert "_run_stage" not in vars(run)
        checkpoint = torch.load(folder / "epoch=1.ckpt", map_location=device)
        selection.load_state_dict(checkpoint["callbacks"][selection.state_key])
        return last, earlier, selection.result

    on_both(work)


def test_the_callback_knows_the_subjects_that_it_saw_on_the_device():
    training, same = (DataLoader(TensorDataset(*cohort()), 64) for _ in range(2))
    with FakeCuda():
        run = trainer(accelerator="cuda", max_epochs=1, callbacks=[PICSelection("encoder", same)])
        with pytest.raises(torchpic.PICError, match="trained on"):
            run.fit(Own(network()), training, training)


def test_cross_fitting_embeds_every_subject_on_the_device():
    def make_module():
        return PICCoxModule(network(6, OnlyOnGPU()), backbone_epochs=1, n_draws=39)

    def work(device):
        model = cross_fit(make_module, with_validation(), 2, trainer={"accelerator": device})
        return model.out_of_fold, model.p_value, model.held_out

    on_both(work)
