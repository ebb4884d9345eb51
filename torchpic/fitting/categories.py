"""Categories, among the unpenalised covariates, in which nobody or everybody has the event.

With no event a category's coefficient has no finite maximum. That is routine in a small cohort, so
such columns get a weak Gaussian prior, and the user is told.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.inputs.vectors import Array
from torchpic.messages import Note, counted, listed

# The prior's standard deviation, for the log hazard ratio between a column's extremes.
PRIOR_SD = 2.5
_REMEDY = "Merge it with a neighbouring category, or stratify on the covariate."
_HELD = (
    f"A weak prior (standard deviation {PRIOR_SD}) keeps the selection finite, and Firth's penalty "
    "the refit, so the sizes of these coefficients mean little:"
)


class Category(NamedTuple):
    """A category in which nobody or everybody has the event, and the covariates that code it."""

    name: str
    size: int
    has_events: bool
    columns: list[int]


def weak_prior(covariates: Tensor) -> Tensor:
    """Return the prior's precision for each of ``(..., k, n)`` standardised columns."""
    return ((covariates.amax(dim=-1) - covariates.amin(dim=-1)) / PRIOR_SD).square()


def may_be_one_sided(
    covariates: Tensor, names: Sequence[tuple[str, ...]], event: Tensor, is_real: Tensor
) -> Tensor:
    """Mark the problems in which ``one_sided`` may find something.

    Args:
        covariates: ``(batch, k, n)``.
        names: Each problem's.
        event: ``(batch, 1, n)``, like ``is_real``, which is false for padding.
    """
    high = covariates == covariates.amax(dim=-1, keepdim=True)
    is_binary = (high | (covariates == covariates.amin(dim=-1, keepdim=True))).all(dim=-1)
    high &= is_binary.unsqueeze(-1)
    are_named_alike = len(set(names)) == 1
    stems = np.array([_stem(name) if are_named_alike else "" for name in names[0]])
    are_kin = torch.from_numpy(stems[:, None] == stems).to(covariates.device, torch.float32)
    # Whatever family an indicator is in, these subjects are in its reference category.
    groups = torch.stack([high, are_kin @ high.float() == 0]) & is_real
    is_mixed = (groups & event).any(dim=-1) & (groups & ~event).any(dim=-1)
    return (is_binary & ~is_mixed.all(dim=0)).any(dim=-1)


def _stem(name: str) -> str:
    # As the Encoder and pandas name indicators: stage=II, stage_II.
    return name.partition("=")[0] if "=" in name else name.rpartition("_")[0]


def one_sided(
    covariates: Array, names: Sequence[str], references: Mapping[str, str], event: Array
) -> list[Category]:
    """Find the categories with all events or none in ``(k, n)`` columns, references included."""
    high = covariates == covariates.max(axis=1, keepdims=True)
    low = covariates == covariates.min(axis=1, keepdims=True)
    found = []
    for family in _families(np.flatnonzero((high | low).all(axis=1)).tolist(), high, names):
        indicators = [names[at] for at in family]
        reference = f"The reference category (none of {listed(indicators)})"
        if indicators[0] in references:
            reference = f"The reference category {references[indicators[0]]!r}"
        members = [(f"The category {names[at]!r}", high[at], [at]) for at in family]
        for name, rows, columns in (*members, (reference, ~high[family].any(axis=0), family)):
            has_events = bool(event[rows].any())
            # A column that equals the event gets no prior, so that its fit fails and is refused.
            is_the_event = (rows == event).all() or (rows != event).all()
            if rows.any() and not is_the_event and (not has_events or event[rows].all()):
                found.append(Category(name, int(rows.sum()), has_events, columns))
    return [] if event.all() else found


def _families(binary: list[int], high: Array, names: Sequence[str]) -> Iterator[list[int]]:
    """Yield the runs of indicators that exclude each other, as those of one variable do."""
    stems = {at: _stem(names[at]) for at in binary}
    family: list[int] = []
    for at in sorted(binary, key=stems.__getitem__):
        if family and (stems[at] != stems[family[0]] or high[family][:, high[at]].any()):
            yield family
            family = []
        family.append(at)
    if family:
        yield family


def worded(categories: Sequence[Category], held: Array, names: Sequence[str]) -> list[Note]:
    """Return a note on each category, and one on any other covariates that have the prior."""
    notes, unexplained = [], set(np.flatnonzero(held).tolist())
    for name, size, has_events, columns in categories:
        finite = [names[at] for at in columns if held[at]]
        unexplained -= set(columns)
        effect = f"{_HELD} {listed(finite)}. {_REMEDY}" if finite else "Its estimate is finite."
        text = (
            f"{name} has no {'survivors' if has_events else 'events'} among its "
            f"{counted(size, 'subject')}. {effect}"
        )
        notes.append(Note("one_sided_category", text, subjects=size, columns=finite))
    if finite := [names[at] for at in sorted(unexplained)]:
        text = f"Unpenalised covariates separate the outcomes. {_HELD} {listed(finite)}."
        notes.append(Note("covariates_held_finite", text, columns=finite))
    return notes
