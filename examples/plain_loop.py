"""PIC-Cox on PBC in a hand-written torch loop: the lasso first, then SCAD from there."""

import torch

import torchpic
from torchpic.data import load_cohort

pbc = load_cohort("pbc")
x = torch.tensor(pbc.features.to_numpy())
x = (x - x.mean(dim=0)) / x.std(dim=0, correction=0)

lam = torchpic.lambda_pdb(x, n_draws=50_000)  # the paper's level, about 0.0407
criterion = torchpic.SqrtCoxLoss()
risk_sets = criterion.risk_sets(pbc.event, pbc.time)
beta = torch.zeros(x.shape[1], dtype=x.dtype, requires_grad=True)

for kind in ("lasso", "scad"):
    optimizer = torchpic.ProximalGradient([beta], torchpic.PICPenalty(lam, kind), lr=1.0)
    for _ in range(300):
        optimizer.zero_grad()
        # The penalty is not added here: the optimizer applies it, which gives exact zeros.
        criterion(x @ beta, risk_sets).backward()
        optimizer.step()

for name, coefficient in zip(pbc.features, beta.tolist(), strict=True):
    if coefficient != 0:
        print(f"{name:<8} {coefficient:6.3f}")
