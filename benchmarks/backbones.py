"""Measure what docs/measurements/backbones.md reports of a sparse head on a trained backbone.

python -m benchmarks.backbones {noise,nonlinear,cohort,memory} [--runs N]
"""

import argparse
import logging
import math
import multiprocessing
import resource
import statistics
import warnings

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.utils.data import Dataset

import torchpic
from torchpic.data import Encoder, load_cohort
from torchpic.fitting.resampling import stratified_subsets
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule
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


def noise(runs: int = 400) -> None:
    """Count the runs that select anything, held out and on the same backbone's training rows."""
    found = {"the held-out share": 0, "the training subjects": 0}
    for seed in range(runs):
        torch.manual_seed(seed)
        x, (event, time) = torch.randn(500, 10), outcomes(torch.zeros(500))
        module = train(
            PICCoxModule(MLP(10), seed=seed), SurvivalDataModule.from_arrays(x, event, time)
        )
        seen = np.setdiff1d(np.arange(500), module.selection_rows)
        naive = torchpic.fit(module.embed(x[seen]), event[seen], time[seen], seed=seed)
        found["the held-out share"] += bool(module.result.selected)
        found["the training subjects"] += bool(naive.selected)
    for subjects, count in found.items():
        print(f"Selecting on {subjects}: {count} of {runs} ({count / runs:.3f})")
    print(f"Standard error at a rate of 0.05: {math.sqrt(0.05 * 0.95 / runs):.3f}")


def nonlinear(runs: int = 5) -> None:
    """Fit 3,000 subjects whose risk is 1.5 (|x1| - |x2|), and test on 10,000 more."""
    rows: dict[str, list[tuple[float, int]]] = {}
    for seed in range(runs):
        torch.manual_seed(seed)
        x = torch.randn(13_000, 10)
        risk = 1.5 * (x[:, 0].abs() - x[:, 1].abs())
        event, time = outcomes(risk)
        data = SurvivalDataModule.from_arrays(x[:3000], event[:3000], time[:3000], 256)
        test = event[3000:], time[3000:]
        rows.setdefault("true risk", []).append((harrell_c(risk[3000:], *test), 2))
        for name, module in {
            "MLP, whole-cohort risk sets": PICCoxModule(MLP(10), seed=seed),
            "MLP, per-batch risk sets": PICCoxModule(MLP(10), risk_sets="batch", seed=seed),
            "linear fit": PICCoxModule(seed=seed),
        }.items():
            index = harrell_c(train(module, data)(x[3000:]), *test)
            rows.setdefault(name, []).append((index, len(module.result.selected)))
    report(rows)


def dense_head(x: torch.Tensor, event: torch.Tensor, time: torch.Tensor, seed: int) -> nn.Module:
    """Train the same MLP with a dense head and torchsurv's loss, stopped early on 15% of rows."""
    from torchsurv.loss.cox import neg_partial_log_likelihood

    backbone = MLP(x.shape[1], dropout=0.1)
    backbone.standardize_like(x)
    network = nn.Sequential(backbone, nn.Linear(32, 1, bias=False), nn.Flatten(0))
    optimizer = torch.optim.AdamW(network.parameters(), lr=1e-3)
    inner = torch.from_numpy(stratified_subsets(event.numpy(), 1, 0.15, seed + 1000)[0])
    rows, best = (~inner).nonzero()[:, 0], (math.inf, 0, {})

    def loss(subjects: torch.Tensor) -> torch.Tensor:
        scores = network(x[subjects])
        return neg_partial_log_likelihood(scores, event[subjects], time[subjects], "breslow")

    for epoch in range(100):
        network.train()
        for batch in rows[torch.randperm(len(rows))].tensor_split(math.ceil(len(rows) / 256)):
            optimizer.zero_grad()
            loss(batch).backward()
            optimizer.step()
        with torch.no_grad():
            network.eval()
            if (inner_loss := float(loss(inner))) < best[0]:
                best = inner_loss, epoch, {k: v.clone() for k, v in network.state_dict().items()}
        if epoch - best[1] >= 5:
            break
    network.load_state_dict(best[2])
    return network.requires_grad_(False)


def cohort(runs: int = 10) -> None:
    """Compare sparse, dense and linear on 80/20 splits of two real cohorts."""
    for name in ("support2", "rott2"):
        subjects, rows = load_cohort(f"survset:{name}"), {}
        event, time = torch.tensor(subjects.event), torch.tensor(subjects.time)
        for seed, test in enumerate(stratified_subsets(subjects.event, runs, 0.2, seed=1)):
            torch.manual_seed(seed)
            encoder = Encoder.fit(subjects.features[~test])
            x = torch.tensor(encoder.transform(subjects.features, unseen="mean").to_numpy())
            training = x[~test], event[~test], time[~test]
            data = SurvivalDataModule.from_arrays(*training, 512)
            sparse = PICCoxModule(MLP(dropout=0.1), backbone_epochs=40, patience=5, seed=seed)
            for label, model in {
                "sparse head": train(sparse, data),
                "dense head": dense_head(*training, seed),
                "linear fit": train(PICCoxModule(seed=seed), data),
            }.items():
                size = len(model.result.selected) if isinstance(model, PICCoxModule) else 32
                index = harrell_c(model(x[test]), event[test], time[test])
                rows.setdefault(label, []).append((index, size))
        print(f"{name}: {len(event):,} subjects, {x.shape[1]} columns")
        report(rows)
        gaps = [
            d - s for (d, _), (s, _) in zip(rows["dense head"], rows["sparse head"], strict=True)
        ]
        error = statistics.stdev(gaps) / math.sqrt(runs)
        print(f"  dense minus sparse: mean {statistics.mean(gaps):.4f}, standard error {error:.4f}")


def report(rows: dict[str, list[tuple[float, int]]]) -> None:
    for name, runs in rows.items():
        indices, sizes = zip(*runs, strict=True)
        print(
            f"  {name:<28} median C {statistics.median(indices):.3f} ({min(indices):.3f} to "
            f"{max(indices):.3f}), size {statistics.median(sizes):g} ({min(sizes)} to {max(sizes)})"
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
        module = PICCoxModule(cnn, backbone_epochs=1, n_draws=99)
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
    parser.add_argument("figure", choices=["noise", "nonlinear", "cohort", "memory"])
    parser.add_argument("--runs", type=int)
    arguments = parser.parse_args()
    # Selecting on the training subjects often separates, and some splits lack a rare level.
    warnings.filterwarnings("ignore", category=torchpic.PICWarning)
    warnings.filterwarnings("ignore", "Ties in `time` detected")
    counted = arguments.runs is not None and arguments.figure != "memory"
    globals()[arguments.figure](*[arguments.runs] if counted else [])
