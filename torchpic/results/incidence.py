"""Cumulative incidence from the hazards of competing causes (Aalen and Johansen)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpic.inputs.features import ArrayLike
from torchpic.results.baseline import Baseline
from torchpic.results.paths import Paths

_CELLS_AT_ONCE = 1 << 20
# Keeps the sum of the causes' steps finite.
_LARGEST_LOG_STEP = 600.0


def cumulative_incidence(
    baselines: Sequence[Baseline], log_hz: Tensor, times: ArrayLike, strata: ArrayLike, paths: Paths
) -> Tensor:
    """Return ``(causes, subjects, times)`` for log-hazards ``(causes, rows)``."""
    asked = baselines[0].checked_times(times)
    grid = torch.cat([baseline.times for baseline in baselines]).unique()
    grid = grid[grid <= (asked.max() if len(asked) else -torch.inf)]
    reached = torch.searchsorted(grid, asked, right=True)
    stratum = baselines[0].positions(strata, log_hz.shape[1])
    parts = [log_hz.new_zeros(len(baselines), 0, len(asked))]
    for rows, owner in paths.blocks(max(1, _CELLS_AT_ONCE // (len(baselines) * (len(grid) + 1)))):
        present, place = stratum[rows].unique(return_inverse=True)
        log_steps = torch.stack([one.log_steps(grid, present.tolist()) for one in baselines])
        own = (log_steps[:, place] + log_hz[:, rows, None]).clamp_(max=_LARGEST_LOG_STEP).exp_()
        own *= (paths.start[rows, None] < grid) & (grid <= paths.stop[rows, None])
        steps = own.new_zeros(len(own), int(owner[-1]) + 1, len(grid)).index_add_(1, owner, own)
        parts.append(from_steps(steps)[..., reached])
    return torch.cat(parts, dim=1)


def from_steps(steps: Tensor) -> Tensor:
    """Return the incidences before and after each of the hazards' steps ``(causes, ..., times)``.

    Steps that sum to over 1, as a high risk can have where few are left, are scaled down to it.

    >>> from_steps(torch.tensor([[0.5, 0.0], [0.0, 0.5]])).tolist()
    [[0.0, 0.5, 0.5], [0.0, 0.0, 0.25]]
    """
    total = steps.sum(dim=0)
    free = torch.nn.functional.pad((1 - total).clamp_(min=0).cumprod(dim=-1), (1, 0), value=1)
    gains = steps * (free[..., :-1] / total.clamp(min=1))
    return torch.nn.functional.pad(gains.cumsum_(dim=-1), (1, 0))
