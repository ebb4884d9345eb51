"""The refit: a Cox model on a few columns with no sparse penalty, for a batch of problems.

It is the plain estimate, unless that has no finite value or the events are few for the columns.
Then it is Firth's, which adds half the log determinant of the information to the log likelihood.
That estimate is always finite, and lacks the plain one's leading bias away from 0.

Losses here are sums over the events, and not means.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchpic.core import likelihood, quadratic
from torchpic.core.descent import Objective, descend, inverse_on
from torchpic.core.likelihood import Likelihood
from torchpic.core.risksets import RiskSets
from torchpic.core.rows import Rows

# With fewer events than this for each column, a fit is crowded.
EVENTS_A_COLUMN = 10
# Relative to an ordinary standardised column's information: what is added to keep a factor
# definite, and the remainder below which a column follows from earlier ones.
_RIDGE = 1e-12
_DEPENDENT = 1e-9
# The plain descent stops early, since one exact Newton step follows it.
_PLAIN_TOL = 1e-10
_FIRTH_TOL = 1e-16
# Where a coefficient runs away, that step still moves the log-hazards apart by about 1, or else its
# variance is beyond this many times an ordinary one's.
_RUNAWAY_SPREAD = 0.1
_RUNAWAY_VARIANCE = 1e9
# Beside one that runs away, a coefficient with more variance than this starts again from 0 too.
_SOUND_VARIANCE = 1e6
# A loss under this for each event ranks the outcomes perfectly, but for ties.
_PERFECT_LOSS = 0.25


@dataclass(frozen=True)
class Refits(Rows):
    """Each problem's refit.

    Attributes:
        coef: The coefficients, ``(batch, k)``; 0 where ``member`` is false.
        member: The columns that were estimated, which do not follow from earlier ones.
        information: The plain loss's Hessian at ``coef``, ``(batch, k, k)``.
        least_loss: The lowest that the plain loss gets, ``(batch,)`` like the rest.
        is_firth: Whether ``coef`` is Firth's estimate.
        is_done: Whether it converged.
    """

    coef: Tensor
    member: Tensor
    information: Tensor
    least_loss: Tensor
    is_firth: Tensor
    is_done: Tensor


def is_crowded(risk: RiskSets, columns: Tensor | int) -> Tensor:
    """Whether each problem has too few events for a plain fit of this many columns."""
    return (~risk.is_censored).sum(dim=-1) < EVENTS_A_COLUMN * columns


def refit_columns(
    risk: RiskSets,
    columns: Tensor,
    member: Tensor,
    start: Tensor | None = None,
    *,
    minds_crowding: bool = True,
) -> Refits:
    """Fit the ``member`` ones of sorted, standardised ``(batch, k, n)`` columns.

    Args:
        start: Finite coefficients near the answer, if any are known.
        minds_crowding: If false, Firth's estimate is taken only where the plain one runs away.
    """
    start = torch.zeros_like(columns[..., 0]) if start is None else start * member
    ordinary = risk.event_weight.sum(dim=-1, keepdim=True)
    first = _information(risk, _at(risk, columns, start), columns)
    first.diagonal(dim1=-2, dim2=-1).add_(ordinary, alpha=_RIDGE)
    factor = torch.linalg.cholesky_ex(quadratic.restricted(first, member)).L
    member = member & (factor.diagonal(dim1=-2, dim2=-1).square() > _DEPENDENT * ordinary)
    start, guess = start * member, inverse_on(first, member)
    ranges = ranges_of(columns)
    plain = descend(partial(objective_of, risk, columns, None), start, guess, _PLAIN_TOL, ranges)

    at = _at(risk, columns, plain.point)
    information = _information(risk, at, columns)
    covariance = inverse_on(information, member)
    step = likelihood.residuals(risk, at).unsqueeze(1) @ columns.mT @ covariance
    # Only subjects who are at risk at some event count, since the others' hazards are free.
    is_at_risk = (at.expected > 0).unsqueeze(1)
    moved = (step @ columns).mul_(is_at_risk).abs_().amax(dim=-1)
    variance = covariance.diagonal(dim1=-2, dim2=-1) * ordinary
    # Log-hazards this far apart spoil the information. Either the outcomes are ranked perfectly, or
    # an outlier is to blame, which would mislead Firth's penalty too.
    is_wide = likelihood.log_span(risk, at) > likelihood.MAX_LOG_SPAN
    is_trusted = ~is_wide | (plain.value < _PERFECT_LOSS * ordinary[:, 0])
    is_finite = (variance < _RUNAWAY_VARIANCE).all(dim=-1) & (moved[:, 0] < _RUNAWAY_SPREAD)
    is_firth = ~is_finite | is_wide | is_crowded(risk, member.sum(dim=-1) * minds_crowding)
    coef, is_done = plain.point + step.squeeze(1), plain.is_done

    if len(rows := is_firth.nonzero().squeeze(-1)):
        risk, columns, kept = risk.select(rows), columns[rows], member[rows]
        is_sound = (variance < _SOUND_VARIANCE) | is_finite.unsqueeze(-1)
        start = coef.where(is_sound & ~is_wide.unsqueeze(-1), 0.0)[rows]
        guess = inverse_on(_information(risk, _at(risk, columns, start), columns), kept)
        objectives = partial(objective_of, risk, columns, kept)
        firth = descend(objectives, start, guess, _FIRTH_TOL, ranges[rows])
        coef[rows], is_done[rows] = firth.point, firth.is_done
        information[rows] = _information(risk, _at(risk, columns, firth.point), columns)
    return Refits(coef, member, information, plain.value, is_firth, is_done & is_trusted)


def ranges_of(columns: Tensor) -> Tensor:
    """Return each column's greatest value less its least."""
    return columns.amax(dim=-1) - columns.amin(dim=-1)


def objective_of(risk: RiskSets, columns: Tensor, firth: Tensor | None, rows: Tensor) -> Objective:
    """Return the loss of some problems, with Firth's penalty over the columns in ``firth``."""
    if len(rows) < len(columns):
        risk, columns = risk.select(rows), columns[rows]
        firth = None if firth is None else firth[rows]

    def objective(coef: Tensor) -> tuple[Tensor, Tensor]:
        at = _at(risk, columns, coef)
        loss, downhill = at.loss * risk.total, likelihood.residuals(risk, at)
        if firth is not None:
            bonus, slopes = _half_log_determinant(risk, at, columns, firth)
            loss, downhill = loss - bonus, downhill + slopes
        return loss, (downhill.unsqueeze(1) @ columns.mT).squeeze(1).neg_()

    return objective


def evaluated(risk: RiskSets, log_hz: Tensor) -> Likelihood:
    """Evaluate the likelihood, off the log scale if these log-hazards allow it."""
    low, high = log_hz.aminmax()
    return likelihood.evaluate(risk, log_hz, float(high - low) < likelihood.room_for_narrow(risk))


def _at(risk: RiskSets, columns: Tensor, coef: Tensor) -> Likelihood:
    return evaluated(risk, (coef.unsqueeze(1) @ columns).squeeze(1))


def _information(risk: RiskSets, at: Likelihood, columns: Tensor) -> Tensor:
    return likelihood.hessian(risk, at, columns).mul_(risk.total.view(-1, 1, 1))


def _half_log_determinant(
    risk: RiskSets, at: Likelihood, columns: Tensor, member: Tensor
) -> tuple[Tensor, Tensor]:
    """Return half the log determinant of the information, and its gradient in the log-hazards.

    With the columns whitened, a subject's slope is how much further it lies from each risk set's
    mean than that set's subjects do on average, in squared distance, summed over its shares.
    """
    information = quadratic.restricted(_information(risk, at, columns), member)
    factor, is_definite = quadratic.inverse_factor(information)
    white = (factor * member.unsqueeze(-2)) @ columns
    squares = white.square().sum(dim=1, keepdim=True)
    averages = likelihood.risk_set_means(risk, at, torch.cat([white, squares], dim=1))
    means, mean_squares = averages[:, :-1], averages[:, -1:]
    rest = 2 * means.square().sum(dim=1, keepdim=True) - mean_squares
    amounts = torch.cat([means, rest], dim=1).mul_(risk.term_weight.unsqueeze(1))
    shares = likelihood.share_out(risk, at, amounts)
    slopes = at.expected * squares[:, 0] - 2 * (white * shares[:, :-1]).sum(dim=1) + shares[:, -1]
    half = -factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
    return half.where(is_definite, -torch.inf), slopes / 2
