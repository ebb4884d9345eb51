"""The terms of a fitted model, and what is known of all those that it could have had."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import bases
from torchpic.core.bases import Basis


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """One term of a model: a column, a group, a curve, an interaction or a gene set.

    Attributes:
        name: Such as ``"stage"``, ``"age (curve)"`` or ``"age × bili"``.
        coef: The coefficients of its columns, ``(d,)``. On the training data those columns have
            mean 0 and variance 1, and are uncorrelated.
        penalized: False for an unpenalised covariate.
        center: The training means of its features, ``(m,)``.
        scale: Their standard deviations.
        parent_coef_std: For a refitted curve or interaction, the slopes ``(m,)`` of those of its
            features that the refit added for its sake. ``log_hazard`` includes them.
    """

    name: str
    coef: Tensor
    penalized: bool
    center: Tensor
    scale: Tensor
    # For the package's own use.
    basis: Basis
    parent_coef_std: Tensor | None = None

    @classmethod
    def of_column(
        cls, name: str, at: int, coef: float, penalized: bool, center: Tensor, scale: Tensor
    ) -> "Term":
        """Make the term of the feature at position ``at``, given all features' means and scales."""
        unit = center.new_ones(1, 1)
        basis = Basis(bases.COLUMN, unit.long() * at, unit.unsqueeze(-1), unit * 0)
        return cls(name, unit[0] * coef, penalized, center[[at]], scale[[at]], basis)

    @property
    def kind(self) -> str:
        """``"column"``, ``"group"``, ``"curve"``, ``"interaction"`` or ``"gene_set"``."""
        return self.basis.kind

    @property
    def features(self) -> list[int]:
        """The positions, among x's own columns, of those that it is made of."""
        return [int(position) for position in self.basis.inputs[0].tolist()]

    @property
    def sides(self) -> tuple[list[int], list[int]]:
        """An interaction's features on each side. A side is a column or a group."""
        return self.features[: self.basis.split], self.features[self.basis.split :]

    @property
    def knots(self) -> Tensor | None:
        """A curve's knots, in its feature's units. Beyond the outer two it is a line."""
        return None if self.basis.knots is None else self.center + self.scale * self.basis.knots[0]

    @property
    def is_linear(self) -> bool:
        """Whether it is a weighted sum of its features, and so part of the result's ``coef``."""
        return self.kind not in (bases.CURVE, bases.INTERACTION)

    @property
    def size(self) -> float:
        """The training SD of its log-hazard, without parents. A single column's has a sign."""
        is_signed = len(self.coef) == 1 and self.kind in (bases.COLUMN, bases.INTERACTION)
        return float(self.coef[0] if is_signed else self.coef.norm())

    @property
    def feature_coef_std(self) -> Tensor:
        """What it adds to each of its features' ``coef_std``, ``(m,)``; 0 unless it is linear."""
        return self.coef @ self.basis.transform[0] if self.is_linear else self.center * 0

    @property
    def slopes_std(self) -> Tensor:
        """What it adds to its features' own slopes in a table of hazard ratios, ``(m,)``.

        There, an interaction is a plain product, and its sides' slopes are those at the means.
        """
        slopes = (self.coef @ self.basis.transform[0])[: len(self.center)]
        slopes = slopes * (self.kind != bases.CURVE)
        return slopes if self.parent_coef_std is None else slopes + self.parent_coef_std

    def columns(self, values: Tensor) -> Tensor:
        """Return its columns ``(n, d)``, from the values of its features ``(n, m)``."""
        return self.basis.columns(((values - self.center) / self.scale).T.unsqueeze(0))[0].T

    def log_hazard(self, values: Tensor) -> Tensor:
        """Return its part of the log-hazard ``(n,)``, from the same values."""
        log_hz = self.columns(values) @ self.coef
        if self.parent_coef_std is None:
            return log_hz
        return log_hz + ((values - self.center) / self.scale) @ self.parent_coef_std

    def __repr__(self) -> str:
        return f"Term({self.name!r}, kind={self.kind!r}, size={self.size:.3g})"


class Family(NamedTuple):
    """The terms of one data type and kind: their count, their share of α, one column's weight."""

    block: str | None
    kind: str
    terms: int
    share: float
    weight: float


@dataclass(frozen=True, eq=False)
class Candidates:
    """Every term that a fit weighed, features and groups first. Each tensor is ``(terms,)``.

    Attributes:
        names: Their names.
        kinds: Their positions in ``bases.KINDS``.
        widths: Their numbers of columns.
        weights: What λ is multiplied by; infinite for a term that could not be selected.
        scores: The least λ at which each would stay out of the null model.
        z: Its score in its null's standard deviations. Only that of one column has a sign.
        p_values: Its own p-value.
        repeats: For each term that duplicates another, the position of the one that was kept.
        families: How α was shared.
        gene_sets: For each set, how many of its genes were found, and how many it lists.
    """

    names: tuple[str, ...]
    kinds: Tensor
    widths: Tensor
    weights: Tensor
    scores: Tensor
    z: Tensor
    p_values: Tensor
    repeats: dict[int, int]
    families: tuple[Family, ...]
    gene_sets: dict[str, tuple[int, int]]

    def kind_names(self, positions: list[int] | slice = slice(None)) -> list[str]:
        """Return some terms' kinds."""
        return [bases.KINDS[code] for code in self.kinds[positions].tolist()]

    def weighed(self) -> tuple[Tensor, Tensor]:
        """Return the widths and the weights of the terms that could be selected."""
        finite = torch.isfinite(self.weights)
        return self.widths[finite], self.weights[finite]
