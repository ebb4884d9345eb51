"""Intervals and p-values that allow for the selection.

A term is selected when its z clears a bar. Given that, z is a normal with the band between minus
and plus the bar cut out. That law gives the p-value, and the limit on the side of no effect. It
would also draw in the other limit, even past the estimate, so that one is not taken from it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from torchpic.core import bases, likelihood, shares, verdicts
from torchpic.core.refinement import CROWDING, price
from torchpic.core.refit import evaluated
from torchpic.inference.estimates import Estimates
from torchpic.results.result import PICResult

# These four were chosen by simulation; see docs/method/inference.md.
# Terms that chance let in raise the others' likelihood ratios by this times their own over events.
_OVERFITTING = 1.5
# A given λ is taken to ask up to this many times the score that it would ask of one term alone.
_LOW_LAMBDA = 2.0
# A plain estimate runs high by this share of itself, times the other columns over the events.
_INFLATION = 0.4
# Where a term only just got in, others like it were missed, which dilute it by up to this share.
_DILUTION = 0.125
_BISECTIONS = 40
# The χ tails of larger statistics underflow.
_LARGEST_Z = 37.0


class Bar(NamedTuple):
    """By how much a selected term cleared the selection.

    Attributes:
        places: The positions of its estimated columns in the refit.
        z: The root of its likelihood ratio, over the crowding factor and any design effect.
        height: The least ``z`` at which it would still have been selected.
        widening: The root of the crowding factor, by which its errors grow.
        inflation: The factor by which crowding may have overstated its coefficients.
        dilution: The factor by which terms that were missed may have understated them.
    """

    places: list[int]
    z: float
    height: float
    widening: float
    inflation: float
    dilution: float

    @property
    def p_value(self) -> float:
        """The chance that a selected term with no effect has so large a ``z``."""
        sizes = torch.tensor([self.z, self.height], dtype=torch.float64, device="cpu")
        sizes -= max(0.0, self.height - _LARGEST_Z)
        beyond, selected = shares.chi_tail(sizes, sizes.new_tensor(len(self.places)))
        return float(beyond / selected)


def find_bars(result: PICResult, fit: Estimates, terms: dict[str, list[int]]) -> dict[str, Bar]:
    """Return the bar of each selected term, given the positions of its columns in the refit."""
    terms = {name: places for name, at in terms.items() if (places := fit.places(at))}
    if not terms:
        return {}
    inside = fit.refits.member.new_zeros(len(terms), len(fit.kept))
    for row, places in zip(inside, terms.values(), strict=True):
        row[places] = True
    z = verdicts.statistics(fit.risk, fit.columns, fit.refits, inside[None])[0].nan_to_num().sqrt()
    view, widths = result.by_term, inside.sum(dim=-1)
    positions = [view.names.index(name) for name in terms]
    lams = torch.full_like(z, result.lam)
    if result.candidates is not None:
        lams *= result.candidates.weights[positions]
    heights = z * _needed_share(fit, list(terms.values()), lams)
    if result.options.get("refine"):
        # The search starts once any term passes λ, so that is a bar only for one that did so alone.
        passed = view.scores > result.lam
        heights *= passed[positions] & (passed[view.selected].sum() == 1)
    # This is the price under refinement. Otherwise it is the verdict's bar, which stands in for the
    # gate, and for what λ asks of a term while the others are still shrunk.
    alpha, fdr = result.options["alpha"], result.options.get("fdr")
    share = _shares_of_alpha(result, positions, widths)
    cost = price(share, widths, z.new_tensor(len(terms) - 1), alpha, fdr).sqrt()
    if result.null is None and not result.options.get("refine"):
        cost = cost.fmin(_LOW_LAMBDA * heights)
    heights = heights.fmax(cost).fmin(z)

    # The part of each likelihood ratio that the selection alone would explain.
    luck = z.square() - least_mean(z, heights, 0).clamp(min=0).square()
    dilution = 1 + _DILUTION * (luck / z.square()).nan_to_num()
    events = (~fit.risk.is_censored).sum()
    crowd = (len(fit.kept) - widths.double()) / events
    widening = (1 + CROWDING * crowd).sqrt()
    inflation = 1 + _INFLATION * crowd * ~fit.refits.is_firth
    if fdr is not None or result.null is None:
        # These bars let in noise by design, and noise is chosen for how well it fits with the rest.
        overfit = (1 + _OVERFITTING * (luck.sum() - luck) / events).sqrt()
        z, widening = z / overfit, widening * overfit
    figures = torch.stack([z, heights.fmin(z), widening, inflation, dilution], dim=-1).tolist()
    return {
        name: Bar([fit.kept[place] for place in places], *row)
        for (name, places), row in zip(terms.items(), figures, strict=True)
    }


def _needed_share(fit: Estimates, terms: list[list[int]], lams: Tensor) -> Tensor:
    """Return the share of its score, given the other terms, that each term needed to pass λ.

    A share holds for a rare feature too, whose score is far from normal.
    """
    coef, columns, found = fit.refits.coef[0], fit.columns[0], []
    covariance = fit.refits.information[0].inverse()
    for places, lam in zip(terms, lams, strict=True):
        net = torch.linalg.solve(covariance[places][:, places], covariance[places]) @ columns
        without = evaluated(fit.risk, (coef @ columns - coef[places] @ net).unsqueeze(0))
        score = net @ likelihood.residuals(fit.risk, without)[0]
        correlation = columns[places] @ columns[places].T / columns.shape[-1]
        size = (score @ torch.linalg.solve(correlation, score)).sqrt()
        found.append(2 * lam * fit.risk.total * without.loss.clamp(min=0).sqrt() / size)
    return torch.cat(found)


def _shares_of_alpha(result: PICResult, positions: list[int], widths: Tensor) -> Tensor:
    """Return some candidate terms' shares of α."""
    if (candidates := result.candidates) is None:
        count = int((result.scale > 0).sum()) - len(result.repeats) - len(result.unpenalized)
        return result.scale.new_full(widths.shape, 1 / max(count, 1))
    # A result does not record a term's data type, but only one family gives it its weight.
    families = candidates.families
    each = candidates.weights.new_tensor([family.share / family.terms for family in families])
    single = each.new_tensor([family.weight for family in families])
    tails, degrees = each * shares.REFERENCE_ALPHA, candidates.widths[positions, None].double()
    weights = single * shares.chi_quantile(tails, degrees) / -torch.special.ndtri(tails / 2)
    kinds = widths.new_tensor([bases.KINDS.index(family.kind) for family in families])
    gaps = (weights - candidates.weights[positions, None]).abs()
    return each[gaps.where(kinds == candidates.kinds[positions, None], torch.inf).argmin(dim=-1)]


def least_mean(z: Tensor, height: Tensor, quantile: float) -> Tensor:
    """Return the lower limit for the mean of a normal that came out at ``z``, past its bar.

    With no bar that is ``z`` less the ``quantile``. A quantile of 0 gives a median estimate.
    """
    log_tail = log_ndtr(z.new_tensor(-quantile))
    low, high = -height - quantile - 1, z - quantile
    for _ in range(_BISECTIONS):
        mean = (low + high) / 2
        selected = torch.logaddexp(log_ndtr(mean - height), log_ndtr(-mean - height))
        is_rejected = log_ndtr(mean - z) - selected < log_tail
        low, high = mean.where(is_rejected, low), high.where(is_rejected, mean)
    return high


def column_figures(bars: dict[str, Bar], usual_z: Tensor) -> Tensor:
    """Return each column's own figures of a ``Bar``, ``(5, k)``. Unselected ones clear any bar."""
    figures = usual_z.new_ones(5, len(usual_z))
    figures[0], figures[1] = torch.inf, 0
    for bar in bars.values():
        figures[:, bar.places] = usual_z.new_tensor(bar[1:]).unsqueeze(-1)
        if len(bar.places) > 1:
            # A column had to supply only what the rest of its term left wanting.
            figures[0, bar.places] = z = usual_z[bar.places] / bar.widening
            figures[1, bar.places] = (z.square() - bar.z**2 + bar.height**2).clamp(min=0).sqrt()
    return figures


def p_values(bars: dict[str, Bar], usual_z: Tensor) -> Tensor:
    """Return each column's p-value, which is never below its usual one."""
    z, height, *_ = column_figures(bars, usual_z)
    given_selection: Tensor = (log_ndtr(-z) - log_ndtr(-height)).exp()
    return given_selection.maximum(torch.special.erfc(usual_z / math.sqrt(2)))


def limits(bars: dict[str, Bar], usual: Tensor, usual_z: Tensor, quantile: float) -> Tensor:
    """Widen ``(3, k)`` estimates and limits. They then exclude 0 just where ``p_values`` does."""
    if not (places := [at for bar in bars.values() for at in bar.places]):
        return usual
    z, height, widening, inflation, dilution = column_figures(bars, usual_z)[:, places]
    least, coef = least_mean(z, height, quantile), usual[0, places]
    size, near, far = usual[:, places].where(coef >= 0, -usual[[0, 2, 1]][:, places])
    # The usual limit stands for a mean of z less the quantile, and no effect for a mean of 0.
    # Going by those two points, and not by the error, suits a lopsided likelihood.
    shrunk = near * least * widening / (z * widening - quantile) / inflation
    beyond = near.fmin(least.clamp(max=0) * widening * size / usual_z[places])
    near = shrunk.where((least > 0) & (near > 0), beyond)
    far = (size + widening * (far - size)) * dilution
    found = usual.clone()
    found[1:, places] = torch.stack([near, far]).where(coef >= 0, -torch.stack([far, near]))
    return found


def contrast_limits(
    bars: dict[str, Bar], usual: Tensor, gaps: Tensor, coef: Tensor, quantile: float
) -> Tensor:
    """Widen the ``(3, n)`` estimates and limits of ``(n, k)`` combinations of the coefficients.

    Each term may be overstated or understated by some share, for which the limits make room.
    """
    widenings, shifts = usual.new_ones(1, len(gaps)), usual.new_zeros(1, len(gaps))
    for bar in bars.values():
        if (is_in := (gaps[:, bar.places] != 0).any(dim=-1)).any() and bar.z > 0:
            least = least_mean(coef.new_tensor(bar.z), coef.new_tensor(bar.height), quantile)
            least_share = (least + quantile) / (bar.z * bar.inflation)
            part = gaps[:, bar.places] @ coef[bar.places]
            shifts = torch.vstack([shifts, (1 - least_share) * part, (1 - bar.dilution) * part])
            widenings = widenings.where(~is_in, widenings.clamp(min=bar.widening))
    middle, lower, upper = usual[0] + widenings * (usual - usual[0])
    return torch.stack(
        [middle, lower - shifts.clamp(min=0).sum(dim=0), upper - shifts.clamp(max=0).sum(dim=0)]
    )
