"""The options that every way of fitting shares."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import torch

from torchpic.core.nulls import NULLS, quantile_rank
from torchpic.messages import nearest_hint
from torchpic.options import checks as settings


class FitKeywords(TypedDict, total=False):
    """``FitOptions`` as keyword arguments, but for ``lam``."""

    penalty: str
    concavity: float | None
    alpha: float
    n_draws: int
    null: str
    ties: str
    unpenalized: Sequence[str | int] | None
    refine: bool
    seed: int
    max_iter: int
    tol: float
    device: str | torch.device | None
    memory_gb: float | None


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """How to fit. Values are checked, and stored as plain Python.

    Args:
        penalty: ``"scad"``, ``"mcp"`` or ``"lasso"``.
        concavity: SCAD's a (3.7 by default) or MCP's γ (3).
        alpha: The chance of selecting anything when no feature matters.
        n_draws: How many draws of the null set the penalty level.
        null: ``"auto"``, ``"permutation"``, ``"multiplier"``, ``"riskset"``, ``"pivotal"``,
            ``"gaussian"`` or ``"bonferroni"``.
        lam: A penalty level to use instead, with no guarantee. 0 gives the unpenalised fit.
        ties: ``"breslow"`` or ``"efron"``.
        unpenalized: Columns that are always in the model, by name or position.
        refine: Whether to go on from a non-empty fit to the best nearby subset.
        seed: Seeds the null's draws.
        max_iter: The most solver steps.
        tol: The KKT violation at which to stop.
        device: Where to work; by default where the features lie.
        memory_gb: The budget for working memory; by default most of what is free.
    """

    penalty: str = "scad"
    concavity: float | None = None
    alpha: float = 0.05
    n_draws: int = 2000
    null: str = "auto"
    lam: float | None = None
    ties: str = "breslow"
    unpenalized: Sequence[str | int] | None = None
    refine: bool = False
    seed: int = 0
    max_iter: int = 500
    tol: float = 1e-9
    device: str | None = None
    memory_gb: float | None = None

    def __post_init__(self) -> None:
        plain: dict[str, Any] = {
            "concavity": settings.check_concavity(self.penalty, self.concavity),
            "penalty": str(self.penalty),
            "alpha": settings.check_number("alpha", self.alpha, 0, 1),
            "n_draws": settings.check_count("n_draws", self.n_draws, 1),
            "null": settings.check_choice("null", self.null, ("auto", *NULLS)),
            "ties": settings.check_choice("ties", self.ties, settings.TIES),
            "unpenalized": _column_list(self.unpenalized),
            "refine": bool(self.refine),
            "seed": settings.check_count("seed", self.seed, 0),
            "max_iter": settings.check_count("max_iter", self.max_iter, 1),
            "tol": settings.check_number("tol", self.tol, 0),
            "device": None if self.device is None else str(self.device),
        }
        if self.refine not in (True, False):
            raise ValueError(f"refine is {self.refine!r}. Give True or False.")
        if self.lam is not None:
            plain["lam"] = settings.check_number("lam", self.lam, 0, low_allowed=True)
        if self.memory_gb is not None:
            plain["memory_gb"] = settings.check_number("memory_gb", self.memory_gb, 0)
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        draws = self.lam is None and self.null != "bonferroni"
        if draws and quantile_rank(self.alpha, self.n_draws) > self.n_draws:
            raise ValueError(
                f"alpha is {self.alpha:g}, too small for n_draws={self.n_draws}. Raise n_draws to "
                f"at least {math.ceil(1 / self.alpha - 1 - 1e-9):,}, or raise alpha."
            )

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "FitOptions":
        """Make options, and suggest the nearest name for an unknown one."""
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - known:
            raise TypeError(f"There is no option {name!r}.{nearest_hint(name, known)}")
        return cls(**keywords)


def _column_list(columns: Any) -> list[str | int] | None:
    if columns is None:
        return None
    if hasattr(columns, "tolist"):
        columns = columns.tolist()
    if isinstance(columns, str | numbers.Number):
        columns = [columns]
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | numbers.Integral):
            raise ValueError(f"unpenalized holds {column!r}. List column names or positions.")
    return [str(column) if isinstance(column, str) else int(column) for column in columns] or None
