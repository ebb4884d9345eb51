import copy

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import torchpic
from torchpic import PICPenalty, ProximalAdamW, SqrtCoxLoss
from torchpic.data import load_cohort
from torchpic.messages import InputError

LAM = 0.0407
PUBLISHED = {"age": 0.303, "edema": 0.264, "bili": 0.473, "albumin": -0.307}
PUBLISHED |= {"copper": 0.304, "stage": 0.376}
every_kind = pytest.mark.parametrize("kind", ["lasso", "scad", "mcp"])


@pytest.fixture(scope="module")
def pbc():
    cohort = load_cohort("pbc")
    x = torch.tensor(cohort.features.to_numpy())
    return (x - x.mean(dim=0)) / x.std(dim=0, correction=0), cohort


def descend(pbc, start, penalty, steps, lr=0.02):
    (x, cohort), criterion, beta = pbc, SqrtCoxLoss(), nn.Parameter(start.clone())
    risk_sets = criterion.risk_sets(cohort.event, cohort.time)
    optimizer = ProximalAdamW([{"params": [beta], "penalty": penalty}], lr=lr)
    for _ in range(steps):
        optimizer.zero_grad()
        criterion(x @ beta, risk_sets).backward()
        optimizer.step()
    return beta.detach()


def solved(pbc, kind):
    return torchpic.fit(pbc[0], pbc[1].event, pbc[1].time, penalty=kind, lam=LAM).coef_std


def assert_same(found, expected, atol):
    assert torch.equal(found != 0, expected != 0)
    torch.testing.assert_close(found, expected, atol=atol, rtol=0)


def test_it_converges_to_the_lasso_of_fit(pbc):
    found = descend(pbc, torch.zeros(17).double(), PICPenalty(LAM, "lasso"), 400)
    assert_same(found, solved(pbc, "lasso"), 1e-5)


@every_kind
def test_the_solution_of_fit_is_a_fixed_point(pbc, kind):
    expected = solved(pbc, kind)
    assert_same(descend(pbc, expected, PICPenalty(LAM, kind), 100), expected, 1e-5)


def test_it_converges_to_the_published_fit(pbc):
    published = torch.tensor([PUBLISHED.get(name, 0.0) for name in pbc[1].features]).double()
    start = 0.8 * published + 0.02
    assert_same(descend(pbc, start, PICPenalty(LAM), 400), published, 1e-3)


def test_from_zero_scad_reaches_a_stationary_point(pbc):
    (x, cohort), penalty = pbc, PICPenalty(LAM)
    beta = descend(pbc, torch.zeros(17).double(), penalty, 400).requires_grad_()
    (SqrtCoxLoss()(x @ beta, cohort.event, cohort.time) + penalty(beta)).backward()
    assert 0 < beta.count_nonzero() < 10
    assert beta.grad[beta != 0].abs().max() < 1e-4
    assert beta.grad[beta == 0].abs().max() <= LAM


@every_kind
@pytest.mark.parametrize("lr", [1e-4, 0.1, 100.0])
def test_zero_is_kept_exactly_where_the_gradient_is_within_lambda(kind, lr):
    beta = nn.Parameter(torch.zeros(6))
    optimizer = ProximalAdamW([{"params": [beta], "penalty": PICPenalty(0.04, kind)}], lr=lr)
    for _ in range(30):
        beta.grad = 0.04 * torch.tensor([0.0, 1e-6, 0.999, -0.999, 1.001, -1.001])
        optimizer.step()
    assert beta.sign().tolist() == [0, 0, 0, 0, -1, 1]


def network(dtype=torch.float32):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 1, bias=False)).to(dtype)


def groups(net, penalty):
    return [{"params": net[0].parameters()}, {"params": net[2].parameters(), "penalty": penalty}]


def loss_of(net):
    x = torch.randn(64, 5, generator=torch.Generator().manual_seed(1))
    return (net(x.to(net[0].weight.dtype))[:, 0].float() - x[:, 0]).square().mean()


def train(net, optimizer, steps, scheduler=None):
    for _ in range(steps):
        optimizer.zero_grad()
        optimizer.step(lambda: loss_of(net).backward())
        if scheduler:
            scheduler.step()
    return net.state_dict()


@pytest.mark.parametrize("options", [{}, {"amsgrad": True, "weight_decay": 0.3, "eps": 1e-3}])
def test_without_a_penalty_it_is_adamw_under_a_scheduler_too(options):
    def run(kind, penalty=None):
        net = network()
        given = groups(net, penalty)
        given[1]["weight_decay"] = 0.1
        optimizer = kind(given, **options)
        return train(net, optimizer, 30, torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, 30))

    expected = run(torch.optim.AdamW)
    torch.testing.assert_close(run(ProximalAdamW), expected, atol=0, rtol=0)
    torch.testing.assert_close(run(ProximalAdamW, PICPenalty(0.0)), expected)


def test_a_penalised_group_has_no_weight_decay_unless_it_asks():
    optimizer = ProximalAdamW(groups(network(), PICPenalty(0.1)), weight_decay=0.2)
    assert [group["weight_decay"] for group in optimizer.param_groups] == [0.2, 0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_saved_state_resumes_exactly(dtype, tmp_path):
    net, twin, penalty = network(dtype), network(dtype), PICPenalty(9.0, "mcp", 2.0)
    optimizer = ProximalAdamW(groups(net, PICPenalty(0.05, "mcp", 2.0)), lr=0.01)
    twin.load_state_dict(train(net, optimizer, 10))
    torch.save(optimizer.state_dict(), tmp_path / "state.pt")
    resumed = ProximalAdamW(groups(twin, penalty))
    resumed.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert resumed.param_groups[1]["penalty"] is penalty
    assert copy.deepcopy(resumed).param_groups[1]["penalty"].lam == 0.05
    expected = train(net, optimizer, 10)
    torch.testing.assert_close(train(twin, resumed, 10), expected, atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_parameters_add_up_steps_that_they_could_not_hold(dtype):
    beta = nn.Parameter(torch.ones(1, dtype=dtype))
    optimizer = ProximalAdamW([beta], lr=1e-4, weight_decay=0)
    for start in (1.0, 0.5):
        beta.data.fill_(start)
        for _ in range(300):
            beta.grad = torch.full_like(beta, 1e-4)
            optimizer.step()
        assert beta.item() == pytest.approx(start - 0.03, abs=0.003)


def test_loss_scaling_leaves_the_penalty_its_size():
    net, twin, scaler = network(), network(), torch.amp.GradScaler("cpu", init_scale=1024.0)
    expected = train(twin, ProximalAdamW(groups(twin, PICPenalty(0.2, "lasso")), lr=0.02), 60)
    optimizer = ProximalAdamW(groups(net, PICPenalty(0.2, "lasso")), lr=0.02)
    for _ in range(60):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = loss_of(net)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
    assert 0 < net[2].weight.count_nonzero() < 8
    assert_same(net[2].weight.data, expected["2.weight"], 0.01)


class Module(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = network()

    def training_step(self, batch):
        return loss_of(self.net)

    def configure_optimizers(self):
        optimizer = ProximalAdamW(groups(self.net, PICPenalty(0.2)), lr=0.05)
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.7)]


@pytest.mark.filterwarnings("ignore:.*(many workers|available but not used|model summary)")
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true"])
def test_lightning_steps_it_and_resumes_it(precision, tmp_path):
    def fit(epochs, ckpt_path=None):
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
        trainer = pl.Trainer(accelerator="cpu", max_epochs=epochs, precision=precision, **quiet)
        loader = torch.utils.data.DataLoader(range(10))
        trainer.fit(Module(), loader, ckpt_path=ckpt_path, weights_only=True)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return trainer.lightning_module.net[2].weight.data

    fit(2)
    expected = fit(4)
    assert 0 < expected.count_nonzero() < 8
    assert torch.equal(fit(4, tmp_path / "2.ckpt"), expected)


@pytest.mark.parametrize(
    "bad", [{"penalty": 0.1}, {"penality": PICPenalty(0.1)}, {"lr": -1}, {"betas": (0.9, 1)}]
)
def test_bad_groups_are_refused(bad):
    with pytest.raises(InputError) as caught:
        ProximalAdamW([{"params": network().parameters(), **bad}])
    assert caught.value.fields["option"] in bad
