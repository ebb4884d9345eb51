"""The Cox estimates of some columns, with their usual errors, as if nothing had chosen them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchpic.core.descent import Objective, descend, inverse_on
from torchpic.core.refit import EVENTS_A_COLUMN, Refits, objective_of, ranges_of, refit_columns
from torchpic.core.risksets import RiskSets
from torchpic.fitting.problems import build_risk_sets
from torchpic.inference.covariance import Inference, infer
from torchpic.inputs.outcomes import Outcomes

CPU = torch.device("cpu")
# A spread under this share of a column's size is rounding.
_CONSTANT = 1e-14
# Profiles are costly in a model of more columns than this. There only rare features get one.
_FEW_COLUMNS = 10
_CELLS_AT_ONCE = 1 << 19
_SECANT_STEPS = 12
_PROFILE_TOL = 1e-4


@dataclass(frozen=True)
class Estimates:
    """A refit of the columns that can be estimated. Its tensors are per standard deviation.

    Attributes:
        width: How many columns were given.
        kept: The positions of those that are not constant, and do not follow from others.
        scale: Their standard deviations.
        columns: Their sorted, standardised values, ``(1, k, n)``.
    """

    width: int
    kept: list[int]
    scale: Tensor
    risk: RiskSets
    columns: Tensor
    refits: Refits
    inference: Inference

    @classmethod
    def of(
        cls,
        values: Tensor,
        outcomes: Outcomes,
        ties: str,
        robust: bool,
        *,
        order: list[int] | None = None,
        minds_crowding: bool = True,
    ) -> Self | None:
        """Fit ``(n, width)`` values; ``None`` if no column can be estimated.

        Of columns that determine each other, the last in ``order`` is left out.
        """
        center, scale = values.mean(dim=0), (values - values.mean(dim=0)).square().mean(0).sqrt()
        varies = (scale > _CONSTANT * center.abs()).tolist()
        if not (kept := [at for at in order or range(len(varies)) if varies[at]]):
            return None
        risk, _ = build_risk_sets([outcomes], ties, CPU)
        columns = ((values - center) / scale)[risk.order[0]].T[kept].unsqueeze(0)
        every = torch.ones_like(columns[..., 0], dtype=torch.bool)
        refits = refit_columns(risk, columns, every, minds_crowding=minds_crowding)
        if not refits.member.all():
            kept = [at for at, is_in in zip(kept, refits.member[0], strict=True) if is_in]
            if not kept:
                return None
            columns, every = columns[:, refits.member[0]], every[:, refits.member[0]]
            refits = refit_columns(risk, columns, every, minds_crowding=minds_crowding)
        inference = infer(risk, outcomes, columns, refits.coef[0], robust)
        if refits.is_firth:
            # Where carriers have no events their residuals vanish, and so would a robust error.
            lacking = refits.information[0].inverse().diagonal() - inference.covariance.diagonal()
            inference.covariance.diagonal().add_(lacking.clamp(min=0))
        return cls(len(varies), kept, scale[kept], risk, columns, refits, inference)

    @property
    def coef(self) -> Tensor:
        """The log hazard ratios per unit, ``(width,)``; NaN for a column that was left out."""
        return self.widened(self.refits.coef[0] / self.scale)

    @property
    def covariance(self) -> Tensor:
        """Their covariance matrix."""
        per_unit = self.inference.covariance / torch.outer(self.scale, self.scale)
        return self.widened(self.widened(per_unit).T)

    def widened(self, values: Tensor, fill: float = torch.nan) -> Tensor:
        """Spread a last axis over the kept columns into one over all of them."""
        wide = values.new_full((*values.shape[:-1], self.width), fill)
        wide[..., self.kept] = values
        return wide

    def places(self, positions: list[int]) -> list[int]:
        """Return where the kept ones of some columns are in the tensors."""
        return [self.kept.index(at) for at in positions if at in self.kept]

    def stretch(self, quantile: float, first: int = 0) -> Tensor:
        """Return the multiples of each standard error that give the usual limits and test.

        They are for the lower limit, the upper one and the test of 0, ``(3, width)``. Beside a
        plain estimate they are 1, as for Wald. Beside Firth's they follow the profile of the
        penalised likelihood, which is lopsided where events are few. Columns before ``first``
        get no profile.
        """
        stretch = self.scale.new_ones(3, len(self.kept))
        if self.refits.is_firth:
            columns = self.columns[0]
            is_carrier = columns != columns.median(dim=-1, keepdim=True).values
            is_rare = (is_carrier & ~self.risk.is_censored).sum(dim=-1) < EVENTS_A_COLUMN
            wanted = (is_rare | (len(self.kept) <= _FEW_COLUMNS)).nonzero().squeeze(-1)
            wanted = wanted[wanted.new_tensor(self.kept)[wanted] >= first]
            for places in wanted.split(max(1, _CELLS_AT_ONCE // self.columns.numel())):
                if len(places):
                    stretch[:, places] = self._profile(places, quantile)
        return self.widened(stretch, 1.0)

    def _profile(self, places: Tensor, quantile: float) -> Tensor:
        """Return ``stretch`` for some columns of Firth's fit."""
        coef, information = self.refits.coef[0], self.refits.information[0]
        held, by_model = places.repeat(3), information.inverse()
        se = self.inference.covariance.diagonal().sqrt()[held]
        design_effect = se.square() / by_model.diagonal()[held]
        free = torch.arange(len(coef), device=CPU) != held.unsqueeze(-1)
        inverse = inverse_on(information.expand(len(held), -1, -1), free)
        least, _ = self._firth_objectives(1)(held[:1] * 0)(coef.unsqueeze(0))

        reach = quantile * se[: len(places)]
        distance = torch.cat([-reach, reach, -coef[places]])
        shift = by_model[held] * (distance / by_model.diagonal()[held]).unsqueeze(-1)
        stretch, rows = torch.ones_like(se), torch.arange(len(held), device=CPU)
        ranges = ranges_of(self.columns).expand(len(held), -1)
        step = earlier_miss = torch.zeros_like(se)
        # The root of the likelihood ratio is nearly a power of the distance. So secants between
        # their logs reach the limits in a few steps. The test of 0 needs none.
        for _ in range(_SECANT_STEPS):
            objectives = self._firth_objectives(len(rows))
            found = descend(objectives, coef + shift, inverse[rows], _PROFILE_TOL**2, ranges)
            root = (2 * (found.value - least) / design_effect[rows]).sqrt()
            # Beside a column that orders all the times, rounding ends the profile early.
            is_sound = found.is_done & root.isfinite() & (root > _PROFILE_TOL)
            distance = shift.gather(-1, held[rows, None]).squeeze(-1).abs()
            stretch[rows[is_sound]] = (distance / (se[rows] * root))[is_sound]
            miss = (root / quantile).log()
            going = is_sound & (rows < 2 * len(places)) & (miss.abs() > _PROFILE_TOL)
            if not going.any():
                break
            power = ((miss - earlier_miss) / step).clamp(0.3, 10).where(step != 0, 1.0)
            rows, earlier_miss, step = rows[going], miss[going], (-miss / power)[going].clamp(-2, 1)
            shift = (found.point - coef)[going] * step.exp().unsqueeze(-1)
        return stretch.view(3, -1)

    def _firth_objectives(self, copies: int) -> Callable[[Tensor], Objective]:
        """Return the penalised loss as ``descend`` takes it, for some copies of the problem."""
        rows = self.risk.order.new_zeros(copies)
        columns = self.columns.expand(copies, -1, -1)
        return partial(objective_of, self.risk.select(rows), columns, self.refits.member[rows])


def usual_limits(coef: Tensor, se: Tensor, stretch: Tensor, quantile: float) -> Tensor:
    """Return estimates with their lower and upper limits, ``(3, k)``."""
    down, up = quantile * se * stretch[:2]
    return torch.stack([coef, coef - down, coef + up])
