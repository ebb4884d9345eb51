"""Finding columns that were not known at the start of follow-up.

A true predictor, however strong, acts on the event alone and says little about who is censored
when. A column that was recorded later is related to censoring too. If it reveals the event, it is
high for the events and low for the censored. If it grows with follow-up, it delays both. So each
column gets two score tests, one against the event and one against censoring.

A further sign: a true predictor of who has the event also predicts whose event comes first.

Products with all columns pick the suspects here, and ``leak_signs`` then examines those.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.checks import masked
from torchpic.core import likelihood
from torchpic.core.risksets import RiskSets
from torchpic.messages import Note, in_command, listed, option

# At most this many columns, those with the highest scores, are examined closely.
MOST_SUSPECTS = 32
# A column is examined if both its z-scores exceed this.
_SUSPECT_Z = 2.5

_FINDINGS = {
    "event": "the values follow the event",
    "time": "the values follow the follow-up time",
    "bound": "the values are bounded by the follow-up time",
    "gaps_event": "the gaps follow the event",
    "gaps_time": "the gaps follow the follow-up time",
}


class Leak(NamedTuple):
    """A column's name, and a key of ``_FINDINGS``."""

    column: str
    finding: str


def probes_of(risk: RiskSets) -> Tensor:
    """Return the residuals of the event and of censoring, and the centred event; ``(batch, 3, n)``.

    They are in input order, and count every subject once, whatever its weight.
    """
    event = (risk.event_weight > 0).double()
    real, log_weight = torch.ones_like(event), None
    if risk.log_weight is not None:
        real = risk.log_weight.isfinite().double()
        log_weight = real.log()
    found = []
    for leaving in (event, real - event):
        plain = replace(
            risk, event_weight=leaving, term_weight=leaving, log_weight=log_weight, tie_share=None
        )
        found.append(likelihood.residuals(plain, likelihood.at_zero(plain)))
    centred = (event - event.sum(-1, keepdim=True) / real.sum(-1, keepdim=True)) * real
    return torch.stack([risk.unsort(probe) for probe in (*found, centred)], dim=1)


def suspicion(products: Tensor, probes: Tensor, size: Tensor, is_binary: Tensor) -> Tensor:
    """Score standardised columns by their ``(batch, 3, p)`` products. 1 or more is suspect."""
    z = products.abs() / probes.norm(dim=-1, keepdim=True).clamp(min=1e-6)
    with_hazard, with_event = (z[:, ::2] / size.sqrt().view(-1, 1, 1)).unbind(dim=1)
    # A true predictor correlates more with the residuals than with the event, and a leak less.
    bare = (z[:, 2] > z[:, 0]) * z[:, 2] / (2 * _SUSPECT_Z)
    both = z[:, :2].amin(dim=1) / _SUSPECT_Z
    # Indicators need a lower bar: one that marks the earliest tenth of events reaches only 0.3.
    with_hazard = with_hazard / torch.where(is_binary, 0.28, 0.7)
    return torch.stack([both, bare, with_hazard, with_event / 0.5]).amax(dim=0)


def suspicion_with_gaps(values: Tensor, is_real: Tensor, probes: Tensor) -> Tensor:
    """Return ``suspicion`` of ``(1 or batch, k, n)`` columns or, if higher, of their gaps (NaN).

    Args:
        is_real: Which rows are no padding, ``(1 or batch, 1, n)``.
    """
    is_gap, size = values.isnan() & is_real, is_real.sum(dim=-1).double()
    is_binary = ((values == 0) | (values == 1) | ~is_real).all(dim=-1)
    scores = []
    for part in (masked.centred(values, is_real & ~is_gap), masked.centred(is_gap, is_real)):
        products = probes @ part.mT * (size.sqrt() / part.norm(dim=-1)).unsqueeze(1)
        scores.append(suspicion(products.nan_to_num_(0, 0, 0), probes, size, is_binary))
    return torch.maximum(*scores)


def refusal(leaks: Sequence[Leak]) -> Note:
    """Name the columns that would enter a model, and the settings that say what they are."""
    names = list(dict.fromkeys(leak.column for leak in leaks))
    return _note(names, leaks[0].finding, in_model=True)


def worded(leaks: Sequence[Leak]) -> list[Note]:
    """Return one note for each kind of finding, in columns that the model does not use."""
    alike: dict[str, list[str]] = {}
    for column, finding in dict(reversed(leaks)).items():
        alike.setdefault(finding, []).insert(0, column)
    return [_note(names, finding, in_model=False) for finding, names in sorted(alike.items())]


def _note(names: list[str], finding: str, *, in_model: bool) -> Note:
    first, them = (f"in {names[0]!r}, ", "them") if len(names) > 1 else ("", "it")
    harm = f"A model with {them} would seem far better than it is."
    exclude = option("data.exclude", names)
    leave_out = f"set {exclude}" if in_command() else f"drop it from x, or read with {exclude}"
    text = (
        f"{listed(names)} may give the outcome away: {first}{_FINDINGS[finding]}. "
        f"{harm if in_model else 'The model does not use that.'} If it was not known at the start "
        f"of follow-up, {leave_out}. If it was, set {option('model.vouch', names)}."
    )
    return Note("leak", text, columns=names, finding=finding, in_model=in_model)
