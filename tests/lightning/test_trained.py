"""A trained backbone: the two-pass gradient, and what is kept from the held-out share."""

import math
import random

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpic
from tests.lightning.helpers import arrays, assert_same, cohort, network, noisy_network, train
from torchpic.deep import heads
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule
from torchpic.messages import PICWarning

X, EVENT, TIME = cohort()


class FirstStep(Callback):
    """Records the first step's batches, random states, head and gradient."""

    def __init__(self, backbone):
        self.calls, self.gradient = [], None
        self.hook = backbone.register_forward_pre_hook(self.record)

    def record(self, backbone, inputs):
        if backbone.training:
            self.calls.append((inputs[0], torch.get_rng_state(), torch.is_grad_enabled()))

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if self.gradient is None:
            self.hook.remove()
            self.gradient = [weight.grad.clone() for weight in module.backbone.parameters()]
            self.buffers = [buffer.clone() for buffer in module.backbone.buffers()]
            self.loss = float(trainer.callback_metrics["train_loss"])


def first_step(backbone, batch_size, trainer_options=(), risk_sets="cohort"):
    step, move = FirstStep(backbone), heads.DenseHead.step

    def recorded(head, *arguments):
        if step.gradient is None:
            step.head = head.coef
        return move(head, *arguments)

    module = PICCoxModule(backbone, backbone_epochs=1, risk_sets=risk_sets, patience=None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(heads.DenseHead, "step", recorded)
        patch.setattr(heads, "_MOST_DROPOUT", 0.0)
        train(module, arrays(batch_size), callbacks=[step], **dict(trainer_options))
    return step, module


def one_graph(backbone, step):
    """Return ℓ of the recorded batches by the obvious sum, and their rows."""
    outputs, rows = [], []
    with torch.random.fork_rng():
        for x, state, with_graph in step.calls:
            if with_graph:
                torch.set_rng_state(state)
                outputs.append(backbone(x))
                rows += torch.cdist(x.double(), X.double()).argmin(dim=1).tolist()
    z = torch.cat(outputs)
    log_hz = (z - z.mean(0)) @ step.head
    at_risk = TIME[rows][None, :] >= TIME[rows][:, None]
    terms = (at_risk * log_hz.exp()).sum(dim=1).log() - log_hz
    return (terms * EVENT[rows]).mean(), rows


@pytest.mark.parametrize(
    ("make", "batch_size"),
    [(noisy_network, 16), (noisy_network, None), (lambda: network(6, nn.Dropout(0.3)), 1)],
)
def test_two_passes_give_the_gradient_and_buffers_of_one_graph(make, batch_size):
    twin = make().double()
    step, module = first_step(make().double(), batch_size)
    loss, rows = one_graph(twin, step)
    loss.sqrt().backward()
    assert sorted(rows + module.selection_rows) == list(range(121))
    assert max(len(x) for x, _, _ in step.calls) <= (batch_size or 121)
    assert step.gradient[0].norm() > 1e-3
    torch.testing.assert_close(
        step.gradient, [w.grad for w in twin.parameters()], atol=1e-12, rtol=0
    )
    torch.testing.assert_close(step.buffers, list(twin.buffers()), atol=1e-12, rtol=0)


def test_a_batchs_own_risk_sets_are_put_on_the_cohorts_scale():
    twin = noisy_network().double()
    step, module = first_step(noisy_network().double(), 16, risk_sets="batch")
    loss, rows = one_graph(twin, step)
    training = sorted(set(range(121)) - set(module.selection_rows))
    shift = EVENT[training].double().mean() * math.log(len(training) / len(rows))
    root = (loss + shift).sqrt()
    root.backward()
    assert step.loss == pytest.approx(root.item())
    torch.testing.assert_close(step.gradient, [weight.grad for weight in twin.parameters()])


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"precision": "bf16-mixed"},
        lambda: {"precision": "bf16-true"},
        lambda: {"precision": "16-true"},
        lambda: {"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 256.0))},
    ],
)
def test_half_precision_changes_the_gradient_only_by_rounding(options):
    exact, _ = first_step(network(), 16)
    step, module = first_step(network(), 16, options())
    assert (step.gradient[0] - exact.gradient[0]).norm() < 0.1 * exact.gradient[0].norm()
    rows = module.selection_rows
    expected = torchpic.fit(module.embed(X[rows]), EVENT[rows], TIME[rows])
    assert module.result.lam == pytest.approx(expected.lam, rel=0.01)


@pytest.mark.parametrize("risk_sets", ["auto", "cohort", "batch"])
def test_selection_is_fit_on_the_held_out_share_which_training_never_sees(risk_sets):
    def run(x, time):
        module = PICCoxModule(noisy_network(), risk_sets=risk_sets, patience=2, backbone_epochs=5)
        return train(module, SurvivalDataModule.from_arrays(x, EVENT, time, 32))

    module = run(X, TIME)
    rows = module.selection_rows
    assert EVENT[rows].sum() == round(0.3 * int(EVENT.sum()))
    assert not torch.equal(module.backbone[0].weight, noisy_network()[0].weight)
    expected = torchpic.fit(module.backbone(X[rows]).detach(), EVENT[rows], TIME[rows])
    assert_same(module.result, expected, atol=1e-4)

    x, time = X.clone(), TIME.clone()
    x[rows], time[rows] = -X[rows] + 1, TIME[rows].flip(0)
    weights = run(x, time).backbone.state_dict()
    torch.testing.assert_close(weights, module.backbone.state_dict(), atol=0, rtol=0)


class Record(Callback):
    def __init__(self):
        self.logs, self.weights = [], []

    def on_train_batch_end(self, trainer, module, *_):
        self.logs.append({name: float(value) for name, value in trainer.callback_metrics.items()})
        self.weights.append(module.backbone[0].weight.detach().clone())


def test_early_stopping_keeps_the_best_weights_and_selection_leaves_them_alone():
    record = Record()
    module = PICCoxModule(
        network(), backbone_epochs=200, backbone_lr=0.1, patience=3, risk_sets="cohort"
    )
    train(
        module, arrays(), callbacks=[record], gradient_clip_val=1, gradient_clip_algorithm="value"
    )
    training = [logs for logs in record.logs if "objective" not in logs]
    best = int(np.argmin([logs["inner_loss"] for logs in training[1:]]))
    assert len(training) == best + 1 + 3 < 200
    assert torch.equal(module.backbone[0].weight, record.weights[best])
    assert module.result.status == "converged"


def test_the_users_optimizer_is_used():
    module = PICCoxModule(network(), backbone_epochs=4, optimizer=lambda w: torch.optim.SGD(w, 0.0))
    train(module, arrays())
    assert torch.equal(module.backbone[0].weight, network()[0].weight)


@pytest.mark.parametrize(
    "options",
    [
        {"max_epochs": 2},
        {"max_steps": 3, "accumulate_grad_batches": 2, "gradient_clip_val": 0.1},
        {"callbacks": [EarlyStopping("val_c_index", min_delta=1, patience=1, mode="max")]},
    ],
)
def test_selection_follows_however_the_trainer_stops(options):
    module = PICCoxModule(network(), risk_sets="batch")
    train(module, arrays(32, val_data=cohort(seed=1)), **options)
    assert module.trainer.global_step <= 6
    assert (module.result.status, module.result.guarantee) == ("converged", "exact")


def test_with_no_held_out_share_there_is_no_guarantee():
    with pytest.warns(PICWarning, match="backbone was trained on the outcomes"):
        result = train(PICCoxModule(network(), backbone_epochs=2, holdout=0), arrays()).result
    assert (result.guarantee, result.n) == ("none", 121)


def test_too_few_held_out_events_are_refused_before_any_training():
    backbone = network()
    backbone.register_forward_hook(lambda *_: pytest.fail("The backbone ran."))
    data = SurvivalDataModule.from_arrays(X, torch.arange(121) < 10, TIME)
    with pytest.raises(ValueError, match="holdout sets aside 30% of 121 subjects, with 3 events"):
        train(PICCoxModule(backbone), data)


@pytest.mark.parametrize("risk_sets", ["auto", "cohort", "batch"])
def test_pairs_with_no_event_and_an_odd_one_out_are_fine(risk_sets):
    data = SurvivalDataModule.from_arrays(X, torch.arange(121) % 6 == 0, TIME, 2)
    module = train(PICCoxModule(noisy_network(), backbone_epochs=1, risk_sets=risk_sets), data)
    assert len(module.selection_rows) == 121 - 85
    assert module(X).isfinite().all()


def test_covariates_and_the_design_pass_through_both_stages():
    design = {"strata": np.array(["a", "b"] * 61)[:121], "weight": np.linspace(0, 2, 121)}
    design["entry"] = TIME.numpy() - 60
    data = SurvivalDataModule.from_arrays(X, EVENT, TIME, 32, **design)
    module = train(PICCoxModule(network(5), backbone_epochs=3, unpenalized=[2], ties="efron"), data)
    rows = module.selection_rows
    features = module.embed(X[rows])
    assert torch.equal(features[:, 5].float(), X[rows, 2])
    design = {name: column[rows] for name, column in design.items()}
    expected = torchpic.fit(
        features, EVENT[rows], TIME[rows], unpenalized=[5], ties="efron", **design
    )
    assert_same(module.result, expected, atol=1e-4)


class Augmented(TensorDataset):
    def __getitem__(self, row):
        x, event, time = super().__getitem__(row)
        return x + torch.randn(6) * random.random() + np.random.normal(size=6), event, time


def test_random_augmentation_is_replayed_and_the_global_random_state_is_untouched():
    def weights(workers):
        loader = DataLoader(Augmented(X, EVENT, TIME), 32, shuffle=True, num_workers=workers)
        return train(PICCoxModule(noisy_network(), backbone_epochs=1), loader).backbone.state_dict()

    before = torch.get_rng_state(), random.getstate(), np.random.get_state()[1].tolist()
    torch.testing.assert_close(weights(0), weights(1), atol=0, rtol=0)
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (random.getstate(), np.random.get_state()[1].tolist())


def test_randomness_that_cannot_be_replayed_is_refused():
    backbone, own = network(), torch.Generator()
    backbone.register_forward_pre_hook(lambda _, x: x[0] + torch.randn(x[0].shape, generator=own))
    with pytest.raises(ValueError, match="when it was replayed"):
        train(PICCoxModule(backbone), arrays(16))


def test_the_mlp_infers_its_width_and_ignores_the_columns_units():
    def scores(x):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            module = PICCoxModule(MLP(hidden=[8], out_features=4), backbone_epochs=3)
            return train(module, SurvivalDataModule.from_arrays(x, EVENT, TIME))(x)

    assert scores(X).std() > 0.1
    torch.testing.assert_close(scores(X.double() * 50 + 1e9), scores(X), atol=1e-3, rtol=0)


def test_a_non_linear_risk_is_learned():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(4000, 10, generator=generator)
    risk = 1.5 * (x[:, 0].abs() - x[:, 1].abs())
    time = torch.empty(4000).exponential_(generator=generator) / risk.exp()
    event = torch.ones(4000, dtype=torch.bool)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = PICCoxModule(MLP(10))
    train(module, SurvivalDataModule.from_arrays(x[:3000], event[:3000], time[:3000], 256))

    def concordance(scores):
        earlier = time[3000:, None] < time[None, 3000:]
        return (scores[:, None] > scores[None, :])[earlier].double().mean()

    assert concordance(module(x[3000:])) > concordance(risk[3000:]) - 0.05
    assert len(module.result.selected) <= 16
