import numpy as np
import pytest
import torch

from tests import oracles
from torchpic.core import likelihood
from torchpic.core.intervals import Intervals
from torchpic.core.risksets import RiskSets


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("parts", oracles.DESIGNS)
def test_hessian_equals_autograd_of_the_slow_formula(parts, ties):
    random = np.random.default_rng(0)
    time, event = random.integers(1, 9, 25).astype(float), random.random(25) < 0.7
    design = oracles.random_design(random, time, parts)
    x, beta = torch.tensor(random.normal(size=(25, 3))), torch.tensor([2.0, -1.0, 0.5]).double()
    tensors = {name: torch.tensor(v)[None] for name, v in {"time": time, **design}.items()}
    risk = RiskSets.build(torch.tensor(event)[None], efron=ties == "efron", **tensors)
    at = likelihood.evaluate(risk, risk.sort((x @ beta)[None]))
    expected = torch.autograd.functional.hessian(
        lambda b: oracles.cox_loss(x @ b, event, time, ties=ties, **design), beta
    )
    torch.testing.assert_close(likelihood.hessian(risk, at, x[risk.order].mT)[0], expected)


def test_owners_are_drawn_in_proportion_to_their_mass():
    random = np.random.default_rng(0)
    low, high = np.sort(random.integers(21, size=(2, 21)), axis=0)
    low[0], high[0] = 0, 20
    mass, draws = random.uniform(0.1, 3, 21), 20000
    intervals = Intervals.between(torch.tensor(low)[None], torch.tensor(high)[None])
    evenly = ((torch.arange(draws).double() + 0.5) / draws).expand(21, -1)
    logs, positions = torch.tensor(mass).log()[None] - 900, torch.arange(21)[None]
    (owners,) = intervals.covering_sampler(logs, positions)(evenly)
    for position, drawn in enumerate(owners):
        chances = mass * (low <= position) * (position <= high)
        shares = np.bincount(drawn, minlength=21) / draws
        np.testing.assert_allclose(shares, chances / chances.sum(), atol=2 / draws)
