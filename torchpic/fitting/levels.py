"""The penalty level, its null draws and the zero threshold, without a fit."""

from collections.abc import Sequence
from typing import TypedDict, Unpack

import torch
from torch import Tensor

from torchpic.core import nulls
from torchpic.fitting.calibration import Levels
from torchpic.fitting.problems import check_problem
from torchpic.fitting.single import exactly, features_design, single_null_fit
from torchpic.inputs.features import ArrayLike, check_features
from torchpic.options.fit import FitOptions


class DesignKeywords(TypedDict, total=False):
    """What ``fit`` takes about the study's design and the machine."""

    strata: ArrayLike
    weight: ArrayLike
    entry: ArrayLike
    ties: str
    unpenalized: Sequence[str | int] | None
    device: str | torch.device | None
    memory_gb: float | None


def lambda_pdb(
    x: ArrayLike,
    event: ArrayLike = None,
    time: ArrayLike = None,
    *,
    alpha: float = 0.05,
    n_draws: int = 2000,
    null: str = "auto",
    seed: int = 0,
    **design: Unpack[DesignKeywords],
) -> float:
    """Return the level at which a fit to pure noise is empty with probability 1 − α.

    With outcomes this is the level that ``fit`` would use, and the arguments are its own.
    Without them it is the paper's pivotal level.
    """
    settings = {"alpha": alpha, "n_draws": n_draws, "null": null, "seed": seed}
    return float(_levels(x, event, time, {**settings, **design}).lam)


def null_statistics(
    x: ArrayLike,
    event: ArrayLike = None,
    time: ArrayLike = None,
    *,
    n_draws: int = 2000,
    null: str = "auto",
    seed: int = 0,
    **design: Unpack[DesignKeywords],
) -> Tensor:
    """Return the draws of which ``lambda_pdb`` is a quantile, ``(n_draws,)`` on the CPU."""
    # No quantile is taken, and α = 0.5 suits any number of draws.
    settings = {"alpha": 0.5, "n_draws": n_draws, "null": null, "seed": seed}
    draws = _levels(x, event, time, {**settings, **design}).draws
    if draws is None:
        raise ValueError(
            "null='bonferroni' is a closed-form bound and has no draws. "
            "Use null='gaussian' for the distribution that it bounds."
        )
    return draws[0].cpu()


def zero_threshold(
    x: ArrayLike, event: ArrayLike, time: ArrayLike, **design: Unpack[DesignKeywords]
) -> float:
    """Return λ₀, the least level at which a fit selects nothing."""
    # Any given level spares the choice of a null.
    options, vectors = _split({**design, "lam": 1.0})
    null = single_null_fit(check_problem(x, event, time, options, **vectors), options)
    with exactly(null.positions.device):
        return float(null.scores().max())


def _split(keywords: dict[str, ArrayLike]) -> tuple[FitOptions, dict[str, ArrayLike]]:
    vectors = {name: keywords.pop(name, None) for name in ("strata", "weight", "entry")}
    return FitOptions.from_keywords(**keywords), vectors


def _levels(
    x: ArrayLike, event: ArrayLike, time: ArrayLike, keywords: dict[str, ArrayLike]
) -> Levels:
    options, vectors = _split(keywords)
    if event is not None and time is not None:
        null = single_null_fit(check_problem(x, event, time, options, **vectors), options)
        with exactly(null.positions.device):
            return null.levels()

    kind = "pivotal" if options.null == "auto" else options.null
    given = {"event": event, "time": time, "unpenalized": options.unpenalized, **vectors}
    wanting = [name for name, value in given.items() if value is not None]
    if wanting or kind not in nulls.NULLS_OF_X_ALONE:
        what = wanting[0] if wanting else f"null={kind!r}"
        raise ValueError(f"With {what}, both event and time are needed. Give them, or x alone.")
    features = check_features(x)
    size = features.source.shape[0]
    if size < 2:
        raise ValueError(f"A null needs at least 2 rows, and x has {size}. Give subjects as rows.")
    design = features_design(features, options)
    if kind == "bonferroni":
        return Levels(
            nulls.bonferroni_level(options.alpha, size, design.columns.usable.sum()), None
        )
    with exactly(design.columns.scale.device):
        draws = nulls.draw_from_features(kind, design, [0], size, options.n_draws, options.seed)
    return Levels(nulls.quantile(draws, options.alpha), draws)
