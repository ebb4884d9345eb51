"""Slow, obvious formulas that share no code with the package."""

import json
from pathlib import Path

import numpy as np
import torch

REFERENCE = Path(__file__).parent / "reference"
FITS = json.loads((REFERENCE / "fits.json").read_text())


def cox_loss(log_hz, event, time, strata=None, weight=None, entry=None, ties="breslow"):
    """The negative log partial likelihood over the total weight, one event time at a time."""
    event, time = np.asarray(event, dtype=bool), np.asarray(time)
    strata = np.zeros(len(time)) if strata is None else np.asarray(strata)
    entry = np.full(len(time), -np.inf) if entry is None else np.asarray(entry)
    weight = np.ones(len(time)) if weight is None else np.asarray(weight, dtype=float)
    # A row for each logarithm. Autograd is slow through a loop, but not through one product.
    rows, factors = [], []
    for stratum, moment in set(zip(strata[event], time[event], strict=True)):
        at_risk = (strata == stratum) & (entry < moment) & (time >= moment)
        failing = (strata == stratum) & (time == moment) & event
        for earlier in range(failing.sum()):
            gone = earlier / failing.sum() * failing if ties == "efron" else 0
            rows.append(weight * at_risk - weight * gone)
            factors.append(weight[failing].mean())
    log_hz = log_hz.double()
    sums = torch.tensor(np.reshape(rows, (-1, len(time)))) @ log_hz.exp()
    total = torch.tensor(np.array(factors)) @ sums.log() - torch.tensor(weight * event) @ log_hz
    return total / weight.sum()


def penalty_slope(size, lam, kind):
    if kind == "lasso":
        return np.full_like(size, lam)
    if kind == "mcp":
        return np.maximum(lam - size / 3, 0)
    return np.where(size <= lam, lam, np.maximum(3.7 * lam - size, 0) / 2.7)


def penalty_value(size, lam, kind):
    if kind == "lasso":
        return lam * size
    if kind == "mcp":
        return np.where(size <= 3 * lam, lam * size - size**2 / 6, 1.5 * lam**2)
    bent = (7.4 * lam * size - size**2 - lam**2) / 5.4
    return np.where(size <= lam, lam * size, np.where(size <= 3.7 * lam, bent, 2.35 * lam**2))


def standardised(x):
    x = np.asarray(x, dtype=float)
    return (x - x.mean(axis=0)) / x.std(axis=0)


def root_loss_and_gradient(coef_std, x, event, time, **design):
    coef = torch.as_tensor(coef_std).clone().requires_grad_()
    root = cox_loss(torch.tensor(standardised(x)) @ coef, event, time, **design).sqrt()
    return root.item(), torch.autograd.grad(root, coef)[0].numpy()


def kkt_violation(result, x, event, time, **design):
    coef = result.coef_std.numpy()
    _, gradient = root_loss_and_gradient(coef, x, event, time, **design)
    slope = penalty_slope(np.abs(coef), result.lam, result.options["penalty"])
    slope[result.unpenalized] = 0
    excess = np.where(coef == 0, abs(gradient) - slope, abs(gradient + slope * np.sign(coef)))
    return max(excess.max(), 0)


def random_design(random, time, parts):
    """Strata, weights of mean 1 and entry times, as named in ``parts``."""
    weight = random.uniform(0.5, 2, len(time))
    every = {
        "strata": random.integers(3, size=len(time)),
        "weight": weight / weight.mean(),
        "entry": np.floor(time * random.uniform(0, 0.9, len(time))),
    }
    return {name: every[name] for name in parts}


DESIGNS = [(), ("strata",), ("weight",), ("entry",), ("strata", "weight", "entry")]


def assert_same_fit(one, other, atol=1e-7):
    assert (one.selected, one.status, one.null) == (other.selected, other.status, other.null)
    assert (one.n, one.events) == (other.n, other.events)
    np.testing.assert_allclose(one.lam, other.lam, rtol=1e-5)
    np.testing.assert_allclose(one.coef_std, other.coef_std, atol=atol)
