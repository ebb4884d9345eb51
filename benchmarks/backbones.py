"""Measure the accuracy, false selections and memory of backbones, for docs/measurements/.

python -m benchmarks.backbones {accuracy,noise,memory} [--runs N] [--first SEED] [--data NAME ...]
"""

import argparse
import logging
import math
import multiprocessing
import resource
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.utils.data import Dataset

import torchpic
from benchmarks.bags import simulate_bags, write_slides
from torchpic.data import Encoder, load_cohort
from torchpic.deep.batches import take
from torchpic.deep.runtime import copy_weights
from torchpic.fitting.resampling import stratified_subsets
from torchpic.lightning import MLP, AttentionMIL, PICCoxModule, SurvivalDataModule, cross_fit
from torchpic.metrics import harrell_c


def train(module: PICCoxModule, data: SurvivalDataModule) -> PICCoxModule:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        Trainer(accelerator="cpu", max_epochs=-1, barebones=True).fit(module, datamodule=data)
    return module


def outcomes(risk: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Draw exponential times, of which a quarter to a third are censored."""
    death = torch.empty_like(risk).exponential_() / risk.exp()
    censoring = 3 * torch.empty_like(risk).exponential_()
    return death <= censoring, torch.minimum(death, censoring)


def noise(runs: int = 400, data: Sequence[str] = ("table", "slides"), first: int = 0) -> None:
    """Count the runs that select anything, held out and on the same backbone's training rows."""
    for name in data:
        found: Counter[str] = Counter()
        for done, seed in enumerate(range(first, first + runs), 1):
            torch.manual_seed(seed)
            with tempfile.TemporaryDirectory() as folder:
                module, cohort = NOISE[name](seed, Path(folder))
                train(module, cohort)
                subjects = cohort.train_data
                seen = subjects.subset(np.setdiff1d(range(len(subjects)), module.selection_rows))
                ended = seen.outcomes.event, seen.outcomes.time
                naive = torchpic.fit(module.embed(seen.x), *ended, seed=seed)
            found["held out"] += bool(module.result.selected)
            found["held out, p <= 0.2"] += module.result.p_value <= 0.2
            found["trained on"] += bool(naive.selected)
            if done % 20 == 0 or done == runs:
                print(f"{name}, {done} runs: {dict(found)}", flush=True)
    print(f"Standard error at a rate of 0.05: {math.sqrt(0.05 * 0.95 / runs):.3f}")


def noise_table(seed: int, folder: Path) -> tuple[PICCoxModule, SurvivalDataModule]:
    data = SurvivalDataModule.from_arrays(torch.randn(200, 10), *outcomes(torch.zeros(200)))
    return PICCoxModule(MLP(10), seed=seed, predictor=False), data


def noise_slides(seed: int, folder: Path) -> tuple[PICCoxModule, SurvivalDataModule]:
    """Overfit in a few epochs, which is quick, and hard on the split."""
    options = {"backbone_epochs": 5, "backbone_lr": 0.02, "patience": None, "predictor": False}
    return PICCoxModule(AttentionMIL(), seed=seed, **options), write_slides(folder, 100, 0.0, seed)


NOISE = {"table": noise_table, "slides": noise_slides}


class Case(NamedTuple):
    """Training and test subjects, each ``(x, event, time)``, and the test subjects' true risk."""

    training: tuple
    test: tuple
    backbone: Callable[[], nn.Module]
    batch_size: int
    risk: torch.Tensor | None = None


def draw(name: str, seed: int) -> Case:
    """Simulate a cohort, or split one of SurvSet's 80/20."""
    torch.manual_seed(seed)
    if name == "bags":
        *cohort, risk = simulate_bags(1320, seed)
        return Case(*_cut(cohort, 320), partial(AttentionMIL, 64), 32, risk[320:])
    if name.startswith("nonlinear"):
        size = int(name.partition(":")[2] or 3000)
        x = torch.randn(size + 10_000, 10)
        risk = 1.5 * (x[:, 0].abs() - x[:, 1].abs())
        return Case(*_cut([x, *outcomes(risk)], size), partial(MLP, 10), 256, risk[size:])
    subjects = load_cohort(f"survset:{name}")
    (test,) = stratified_subsets(subjects.event, 1, 0.2, seed)
    encoder = Encoder.fit(subjects.features[~test])
    x = encoder.transform(subjects.features, unseen="mean").to_numpy()
    order = np.argsort(test, kind="stable")
    cohort = [torch.tensor(part[order]) for part in (x, subjects.event, subjects.time)]
    return Case(*_cut(cohort, int((~test).sum())), partial(MLP, x.shape[1]), 256)


def _cut(cohort: list, at: int) -> tuple[tuple, tuple]:
    return tuple(part[:at] for part in cohort), tuple(part[at:] for part in cohort)


def dense_head(case: Case, seed: int) -> dict[str, torch.Tensor]:
    """Train on everyone with torchsurv's loss: AdamW at 0.003, patience 12 on 15% of them."""
    from torchsurv.loss.cox import neg_partial_log_likelihood

    (x, event, time), backbone = case.training, case.backbone()
    backbone.standardize_like(torch.cat(x) if isinstance(x, list) else x)
    network = nn.Sequential(backbone, nn.Linear(32, 1, bias=False), nn.Flatten(0))
    optimizer = torch.optim.AdamW(network.parameters(), lr=3e-3)
    inner = torch.from_numpy(stratified_subsets(event.numpy(), 1, 0.15, seed + 1000)[0])
    rows, best = (~inner).nonzero()[:, 0], (math.inf, 0, {})

    def loss(subjects: torch.Tensor) -> torch.Tensor:
        scores = network(take(x, subjects.numpy()))
        return neg_partial_log_likelihood(scores, event[subjects], time[subjects], "breslow")

    for epoch in range(200):
        steps = math.ceil(len(rows) / case.batch_size)
        for batch in rows[torch.randperm(len(rows))].tensor_split(steps):
            optimizer.zero_grad()
            loss(batch).backward()
            optimizer.step()
        with torch.no_grad():
            if (inner_loss := float(loss(inner.nonzero()[:, 0]))) < best[0]:
                best = inner_loss, epoch, copy_weights(network)
        if epoch - best[1] >= 12:
            break
    network.load_state_dict(best[2])
    return {"dense head": network.requires_grad_(False)(case.test[0])}


def default_module(case: Case, seed: int) -> dict[str, torch.Tensor]:
    """Fit with no option set but the seed."""
    module = PICCoxModule(case.backbone(), seed=seed)
    train(module, SurvivalDataModule.from_arrays(*case.training, case.batch_size))
    result, features = module.result, module.embed(case.test[0])
    return {
        "sparse head": result.predict(features),
        "predictor": result.predictor.predict(features),
    }


def cross_fitted(case: Case, seed: int) -> dict[str, torch.Tensor]:
    """Take the mean of five folds' predictors."""
    data = SurvivalDataModule.from_arrays(*case.training, case.batch_size)
    folds = cross_fit(lambda: PICCoxModule(case.backbone(), seed=seed), data, seed=seed)
    return {"cross_fit": folds.predict(case.test[0])}


# The defaults were chosen on other cohorts, another non-linear risk and other seeds of the bags.
SIMULATED = ("bags", "nonlinear:200", "nonlinear", "nonlinear:50000")
DATA = (*SIMULATED, "grace", "LeukSurv", "Aids2", "rott2", "nwtco", "flchain", "support2")


def accuracy(runs: int = 5, data: Sequence[str] = DATA, first: int = 0, folds: bool = True) -> None:
    """Print each mean test C-index, and its paired difference from the dense head's."""
    for name in data:
        found: dict[str, list[float]] = {}
        for seed in range(first, first + runs):
            case = draw(name, seed)
            scores = {} if case.risk is None else {"true risk": case.risk}
            for rival in [dense_head, default_module] + [cross_fitted] * folds:
                torch.manual_seed(seed)
                scores |= rival(case, seed)
            for label, log_hz in scores.items():
                found.setdefault(label, []).append(harrell_c(log_hz, *case.test[1:]))
            print(name, seed, *(f"{one[-1]:.4f}" for one in found.values()), flush=True)
        print(f"{name}: {len(case.training[1]):,} training subjects, {runs} seeds")
        for label, indices in found.items():
            gaps = np.subtract(indices, found["dense head"])
            error = gaps.std(ddof=1) / math.sqrt(runs)
            print(
                f"  {label:<12} {np.mean(indices):.3f} {gaps.mean():+.3f} ± {error:.3f}", flush=True
            )


class Images(Dataset):
    """Made as they are read, so that the inputs take no memory."""

    def __init__(self, subjects: int) -> None:
        self.event, self.time = outcomes(torch.zeros(subjects))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, row: int) -> tuple[torch.Tensor, ...]:
        return torch.randn(1, 48, 48), self.event[row], self.time[row]


def peak_rise(subjects: int, batch_size: int) -> float:
    """Return how far a fit raises this process's peak memory above a tiny fit's, in MB."""
    peaks = []
    for count, size in ((40, 2), (subjects, batch_size)):
        torch.manual_seed(0)
        layers = nn.Conv2d(1, 32, 3), nn.ReLU(), nn.Conv2d(32, 32, 1), nn.ReLU()
        cnn = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())
        module = PICCoxModule(cnn, backbone_epochs=1, n_draws=99, risk_sets="cohort", patience=None)
        train(module, SurvivalDataModule.from_dataset(Images(count), size))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)  # Linux: in kB.
    return peaks[1] - peaks[0]


def memory() -> None:
    """Fit a small CNN on 48 x 48 images, each case in a new process."""
    cases = [(500, 16), (8000, 16), (500, 64), (8000, 64), (500, 500), (2000, 2000)]
    for subjects, batch_size in cases:
        with multiprocessing.get_context("fork").Pool(1) as pool:
            rise = pool.apply(peak_rise, (subjects, batch_size))
        print(f"{subjects:>6,} subjects, batches of {batch_size:>5,}: +{rise:,.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=["accuracy", "noise", "memory"])
    parser.add_argument("--runs", type=int)
    parser.add_argument("--first", type=int, help="The first seed.")
    parser.add_argument("--folds", action=argparse.BooleanOptionalAction, help="Cross-fit too.")
    kinds = "For noise: table or slides. For accuracy: bags, nonlinear[:N] or SurvSet's names."
    parser.add_argument("--data", nargs="+", help=kinds)
    arguments = vars(parser.parse_args())
    # Selecting on the training subjects often separates, and some splits lack a rare level.
    warnings.filterwarnings("ignore", category=torchpic.PICWarning)
    warnings.filterwarnings("ignore", "Ties in `time` detected")
    figure = globals()[arguments.pop("figure")]
    figure(**{name: value for name, value in arguments.items() if value is not None})
