"""A penalty on wider terms is one more class: the solver and the nulls take it as they are."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import torchpic
from tests import oracles
from torchpic.core.penalties import Penalty
from torchpic.data import simulate
from torchpic.fitting import calibration

WIDTH = 3


@dataclass(frozen=True)
class Triples(Penalty):
    """Columns 0 to 2 are a term, 3 to 5 the next, and so on. Slow and obvious."""

    def _same(self, values, columns):
        if not isinstance(columns, torch.Tensor):
            columns = torch.arange(values.shape[-1])
        term = columns // WIDTH
        return (term.unsqueeze(-1) == term.unsqueeze(-2)).to(values.dtype)

    def sizes(self, coef, columns=None):
        return (coef.square().unsqueeze(-2) @ self._same(coef, columns)).squeeze(-2).sqrt()

    def _direction(self, coef, columns):
        return (coef / self.sizes(coef, columns)).nan_to_num(0.0)

    def value(self, coef, lam, columns=None):
        return self.height(self.sizes(coef, columns), lam) * self._direction(coef, columns) ** 2

    def dual_norms_(self, scores, columns=None):
        return self.sizes(scores, columns)

    def strongest(self, norms, count):
        terms = norms[:, ::WIDTH].topk(min(count, norms.shape[1] // WIDTH)).indices
        columns = (terms.unsqueeze(-1) * WIDTH + torch.arange(WIDTH)).flatten(1)
        return norms.gather(-1, columns), columns, torch.arange(columns.shape[1]) // WIDTH

    def kkt_distances(self, gradient, coef, slope, member, columns):
        pull = (gradient + slope * self._direction(coef, columns)) * member
        return (self.sizes(pull, columns) - slope * (self.sizes(coef, columns) == 0)) * member

    def bend_(self, matrix, coef, concavity, columns):
        along = self._direction(coef, columns)
        outer = (concavity * along).unsqueeze(-1) * along.unsqueeze(-2)
        matrix -= outer * self._same(coef, columns)

    def minimise(self, model, rounds, columns):
        step, point = 1 / torch.linalg.eigvalsh(model.matrix).max(), model.start
        for _ in range(100):
            gradient = model.gradient + ((point - model.start).unsqueeze(1) @ model.matrix)[:, 0]
            point = (point - step * gradient) * model.member
            sizes = (self.sizes(point, columns) - step * model.slope).clamp(min=0)
            point = self._direction(point, columns) * sizes
        return point


@pytest.mark.parametrize("kind", ["lasso", "scad"])
def test_a_group_penalty_needs_no_other_solver_or_null(kind, monkeypatch):
    data = simulate(120, 45, 3, seed=1)
    singly = torchpic.fit(data.x, data.event, data.time, n_draws=199)
    monkeypatch.setattr(calibration, "penalty_of", lambda _: Triples.named(kind))
    result = torchpic.fit(data.x, data.event, data.time, n_draws=199)

    terms = {column // WIDTH for column in singly.selected}
    assert result.selected == [column for column in range(45) if column // WIDTH in terms]
    # The same shuffles, under a norm that lies between the largest entry and √3 times that.
    ratio = result.null_draws / singly.null_draws
    assert 1 < ratio.min() <= ratio.max() < WIDTH**0.5

    coef = result.coef_std.clone().requires_grad_()
    standardised = (torch.tensor(data.x) - result.center) / result.scale
    oracles.cox_loss(standardised @ coef, data.event, data.time).sqrt().backward()
    gradient, coef = coef.grad.view(-1, WIDTH).numpy(), coef.detach().view(-1, WIDTH).numpy()
    sizes = np.linalg.norm(coef, axis=1, keepdims=True)
    inside = sizes[:, 0] > 0
    pull = oracles.penalty_slope(sizes[inside], result.lam, kind) * coef[inside] / sizes[inside]
    np.testing.assert_allclose(gradient[inside], -pull, atol=1e-8)
    assert np.linalg.norm(gradient[~inside], axis=1).max() < result.lam
