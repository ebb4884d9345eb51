"""Forward selection on the Bayesian information criterion."""

import math
from collections.abc import Sequence

import torch

from torchpic.core import likelihood
from torchpic.inputs.features import ArrayLike
from torchpic.options.checks import check_count
from torchpic.studies.baselines import race
from torchpic.studies.baselines.selection import Selection, Standardised


def forward_bic(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    max_steps: int = 50,
    vouch: Sequence[str] | None = None,
) -> Selection:
    """Add the feature that most lowers ``-2 log partial likelihood + size * log(events)``.

    The search ends when no feature lowers it, after ``max_steps`` features, or when the model
    ranks the outcomes perfectly or all but so; the status is then ``"separated"``.
    ``vouch`` is as in ``fit``.
    """
    check_count("max_steps", max_steps, 1)
    return select(Standardised.of(x, event, time, vouch), max_steps)


def select(data: Standardised, max_steps: int) -> Selection:
    """``forward_bic`` for checked inputs."""
    chosen, saturated = _search(data, max_steps)
    if not chosen:
        return data.selection()
    chosen.sort()
    final = data.fit_unpenalised(chosen)
    status = "separated" if saturated else final.status.value
    return data.selection(chosen, final.coef_std.tolist(), status)


@torch.inference_mode()
def _search(data: Standardised, max_steps: int) -> tuple[list[int], bool]:
    risk = data.risk_sets()
    columns = data.columns(risk)
    # Losses are summed and not doubled, so a feature costs half of log(events).
    price = math.log(data.event.sum()) / 2
    loss = float(likelihood.evaluate(risk, torch.zeros_like(columns[:1])).loss * risk.total)
    chosen: list[int] = []
    coef = columns.new_zeros(0)
    while len(chosen) < max_steps:
        best = race.best_addition(risk, columns, chosen, coef, loss - price)
        if best is None:
            break
        chosen.append(int(best.column))
        coef, loss = best.coef[0], float(best.loss)
        if race.is_saturated(risk, coef @ columns[chosen]):
            return chosen, True
    return chosen, False
