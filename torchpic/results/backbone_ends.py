"""Telling a backbone's input from its output by their values, where both are equally wide."""

import torch
from torch import Tensor

from torchpic.checks.policy import is_vouched
from torchpic.checks.units import vouching
from torchpic.messages import InputError
from torchpic.results.record import FitRecord

# Data are of the other end if they lie this many times nearer to it, beyond sampling error.
_TIMES_NEARER = 4.0
# A divergence that is only sampling error is about 1 / rows. This many times that is allowed.
_CHANCE = 5.0
# Rows that do not vary, such as a single one, count as having this share of the lesser variance.
_LEAST_VARIANCE = 0.01


def has_ends_alike(record: FitRecord) -> bool:
    """Whether the fit is behind a backbone whose input table is as wide as its output."""
    measured = (record.backbone or {}).get("measured")
    if measured is None or is_vouched(record.names[0], record.options["vouch"]):
        return False
    return bool(measured["summary"].shape[1] == len(record.names))


def refuse_other_end(record: FitRecord, values: Tensor, *, wants_input: bool) -> None:
    """Refuse a matrix whose columns have the means and spreads of the backbone's other end."""
    assert record.backbone is not None
    if not len(values):
        return
    measured = record.backbone["measured"]["summary"].cpu()
    from_input, from_output = _divergences(values.detach(), measured, record)
    wanted, other = (from_input, from_output) if wants_input else (from_output, from_input)
    is_nearer = wanted > _TIMES_NEARER * other + _CHANCE * (1 / len(values) + 1 / record.n)
    if is_nearer or (not wants_input and _is_below_a_relu(values, record)):
        text = (
            "x looks like the backbone's input, but this takes its output. Give module.embed(x), "
            "or give x to the result's prediction_table or validate, which run the backbone."
        )
        if wants_input:
            text = (
                "x looks like the backbone's output, but this takes its input. Give that, or give "
                "x to result.predict or torchpic.validate."
            )
        raise InputError("other_end", f"{text} If x is right as it is, {vouching(['unit_*'])}.")


def _divergences(values: Tensor, measured: Tensor, record: FitRecord) -> list[float]:
    """Return Kullback and Leibler's, as between normals, from the input and from the output."""
    means = torch.stack([measured[0], record.center])
    variances = torch.stack([measured[1], record.scale]).square() + 1e-24
    variance, mean = torch.var_mean(values, dim=0, correction=0)
    ratios = variance.maximum(_LEAST_VARIANCE * variances.amin(dim=0)) / variances
    by_column = (ratios - ratios.log() - 1 + (mean - means).square() / variances) / 2
    # The median keeps a nearly dead unit from deciding.
    return by_column.nanmedian(dim=1).values.tolist()


def _is_below_a_relu(values: Tensor, record: FitRecord) -> bool:
    """Whether a unit that rested at exactly 0 in training is negative, which shows in one row."""
    # Attribution methods take gradients at made-up points.
    if record.limits is None or values.requires_grad:
        return False
    negative = ((record.limits[0] == 0) & (values < 0).any(dim=0)).nonzero()[:, 0]
    return any(record.names[at] == f"unit_{at}" for at in negative.tolist())
