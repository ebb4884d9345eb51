"""What a fit found, as numbers. ``PICResult`` adds what can be done with them."""

import enum
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchpic.checks import policy
from torchpic.core import nulls, shares
from torchpic.core.columns import inverse_scale
from torchpic.core.tallies import Marginals
from torchpic.messages import Note, refusal
from torchpic.results.baseline import Baseline
from torchpic.results.terms import Candidates, Term
from torchpic.results.verdicts import MOST_COLUMNS_AT_A_GIVEN_LAMBDA, Refitted, Verdict

if TYPE_CHECKING:
    from torchpic.data.encoder import Encoder
    from torchpic.data.recipe import Recipe


class Status(enum.StrEnum):
    """How a fit ended. The last two occur only in a batch; ``fit`` raises instead."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    SEPARATED = "separated"
    NO_EVENTS = "no_events"
    INVALID = "invalid"


class Guarantee(enum.StrEnum):
    """In what sense a fit to pure noise would be empty with probability 1 − α."""

    EXACT = "exact"
    ASYMPTOTIC = "asymptotic"
    NONE = "none"


@dataclass(frozen=True, eq=False)
class Linear:
    """A model's columns, their coefficients, its baseline, and its training log-hazards' spread.

    The curves and interactions in ``bent`` come on top. Their features are among the ``used``.
    """

    used: Tensor
    coef_std: Tensor
    baseline: Baseline
    score_quantiles: Tensor
    bent: tuple[Term, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True, eq=False)
class Mixture(Linear):
    """The predictor. ``variance`` is that of its dense part's prior, averaged as the models are."""

    sparse_share: float
    variance: float
    converged: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitRecord:
    """A fitted sparse Cox model. Its tensors are float64 and on the CPU.

    Attributes:
        names: Every feature's name.
        selected: The sorted positions of the selected features: those of every selected term.
        unpenalized: The sorted positions of the unpenalised covariates.
        center: Each feature's training mean, ``(p,)``.
        scale: Its standard deviation, with divisor n; 0 for a constant column.
        scores: Each penalised feature's score in the null model, or that of its best term. The
            largest is λ₀.
        lam: λ, the penalty level.
        null: The null that set it, or ``None`` if it was given.
        null_draws: That null's draws, if it has any.
        kkt: The largest violation of the first-order conditions.
        steps: How many steps the solver took.
        status: How the fit ended.
        reason: What went wrong and what to do, as a ``Note``; empty if it converged.
        guarantee: Whether noise would give an empty fit; ``guarantee_text`` gives its conditions.
        notes: What was left out or looks wrong, a ``Note`` each.
        gate_p_value: The gate's p-value, which a selection had to bring down to α as well;
            ``None`` where the gate did not run.
        n: The number of subjects.
        events: The number of events.
        options: The fit's options.
        baseline: The baseline hazard of the model that predicts; ``None`` for a problem that could
            not be fitted.
    """

    names: tuple[str, ...]
    selected: list[int]
    unpenalized: list[int]
    center: Tensor
    scale: Tensor
    scores: Tensor
    lam: float
    null: str | None
    null_draws: Tensor | None
    kkt: float
    steps: int
    status: Status
    reason: str
    guarantee: Guarantee
    notes: tuple[str, ...]
    n: int
    events: int
    options: dict[str, Any]
    baseline: Baseline | None
    gate_p_value: float | None = None
    # The remaining fields are for the package's own use.
    # Whether the user named the features.
    named: bool
    # Which of strata, weight, entry and subject the fit was given.
    design: tuple[str, ...]
    # The penalised coefficients of the ``used`` columns, per standard deviation.
    used_coef_std: Tensor
    # For each column that duplicates another, the position of the one that was kept.
    repeats: dict[int, int]
    # Evenly spaced quantiles of the training log-hazards, which bound the risk groups.
    score_quantiles: Tensor
    # Why the guarantee was withdrawn, if it was.
    voided_because: str = ""
    # The gate's test: "studentised", or "score" in some stored models.
    gate_null: str = "studentised"
    # How many more rows there are than subjects.
    extra_rows: int = 0
    # Each feature's least and greatest training value, (2, p), if they are known.
    limits: Tensor | None = None
    # Columns, named as before one-hot coding, that seem to give the outcome away.
    leaks: tuple[str, ...] = ()
    # The columns, or terms, whose coefficients have no finite and unique value.
    runaway: tuple[str, ...] = ()
    # The unpenalised covariates whose coefficients only a weak prior keeps finite.
    held_finite: tuple[str, ...] = ()
    # How many other rows trained the backbone: 0 if it is fixed, and None if there is no backbone,
    # if the user trained it, or if it saw the subjects that selection used.
    backbone_rows: int | None = None
    # Whether the predictor is averaged with the head under which the backbone was trained.
    with_trained_head: bool = False
    # Read it as ``recipe``.
    encoding: "Recipe | None" = None
    backbone: dict[str, Any] | None = None
    mixture: Mixture | None = None
    covariates_alone: Linear | None = None
    marginals: Marginals | None = None
    # What predicts in place of the penalised coefficients, if λ was calibrated.
    refitted: Refitted | None = None
    # Read them as ``verdicts``.
    tested: tuple[Verdict, ...] = ()
    # These two are None unless the fit had other terms than single columns of one type.
    model_terms: tuple[Term, ...] | None = None
    candidates: Candidates | None = None

    @property
    def has_fixed_backbone(self) -> bool:
        """Whether the features came from a backbone that learned nothing from these outcomes."""
        return self.backbone_rows == 0

    @property
    def cautions(self) -> list[Note]:
        """What the fit warns of: the notes that need attention, and ``reason`` if there is one."""
        unfinished = [] if self.status == Status.CONVERGED else [Note.of(self.reason)]
        return [*policy.cautions(self.notes), *unfinished]

    def require_fitted(self, opening: str = "", **fields: Any) -> Baseline:
        """Return the baseline, or raise ``reason`` after ``opening`` if the fit was refused."""
        if self.baseline is None:
            raise refusal(Note.of(self.reason).after(opening, **fields))
        return self.baseline

    @property
    def recipe(self) -> "Recipe | None":
        """How the training data were read and encoded; ``None`` if they were plain numbers."""
        return self.encoding

    @property
    def encoder(self) -> "Encoder | None":
        """What makes this fit's features of a frame; ``None`` for arrays, or behind a backbone."""
        return None if self.recipe is None or self.backbone is not None else self.recipe.encoder

    @property
    def n_rows(self) -> int:
        """The number of rows, of which a subject may have several."""
        return self.n + self.extra_rows

    @property
    def selected_names(self) -> list[str]:
        """The names of the selected features."""
        return [self.names[position] for position in self.selected]

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the model that predicts. Their log-hazards sum to its own."""
        if self.model_terms is not None:
            return (self.refitted and self.refitted.terms) or self.model_terms
        coefs, selected = self.used_risk_coef_std.tolist(), {*self.selected}
        return tuple(
            Term.of_column(self.names[at], at, coef, at in selected, self.center, self.scale)
            for at, coef in zip(self.used, coefs, strict=True)
        )

    @property
    def selected_terms(self) -> list[str]:
        """The names of the selected terms, such as ``"age (curve)"`` or ``"age × bili"``."""
        if self.model_terms is None:
            return self.selected_names
        return [term.name for term in self.model_terms if term.penalized]

    @property
    def bent(self) -> tuple[Term, ...]:
        """The curves and interactions among ``terms``, which ``coef`` leaves out."""
        terms = () if self.model_terms is None else self.terms
        return tuple(term for term in terms if not term.is_linear)

    @property
    def verdicts(self) -> tuple[Verdict, ...]:
        """Whether each selected term holds up given the others, in their order."""
        tested = {verdict.term: verdict for verdict in self.tested}
        found = (tested.get(name, Verdict(name)) for name in self.selected_terms)
        reason = self.voided_because.rstrip(".") or ("" if tested else self._why_untested())
        return tuple(verdict.withheld(reason) if reason else verdict for verdict in found)

    @property
    def confirmed_terms(self) -> list[str]:
        """The names of the selected terms whose adjusted p-values are at most α."""
        return [verdict.term for verdict in self.verdicts if verdict.confirmed]

    @property
    def confirmed(self) -> list[int]:
        """The sorted positions of the selected features that are in a confirmed term."""
        names = {*self.confirmed_terms}
        if self.model_terms is None:
            return [at for at in self.selected if self.names[at] in names]
        inside = {at for term in self.model_terms if term.name in names for at in term.features}
        return [at for at in self.selected if at in inside]

    @property
    def confirmed_names(self) -> list[str]:
        """The names of the confirmed features."""
        return [self.names[position] for position in self.confirmed]

    @property
    def fdr(self) -> float | None:
        """The false discovery rate of the selection, if one was asked for and can be claimed."""
        return None if self.guarantee == Guarantee.NONE else self.options.get("fdr")

    @property
    def is_penalised(self) -> bool:
        """Whether ``coef`` is shrunk, which it is not at λ = 0 or after refinement."""
        return self.lam > 0 and not self.options["refine"]

    @property
    def is_refitted(self) -> bool:
        """Whether it predicts with a refit and not with ``coef``, as a calibrated fit does."""
        return self.refitted is not None

    @property
    def is_firth(self) -> bool:
        """Whether that refit needed Firth's penalty."""
        return self.refitted is not None and self.refitted.is_firth

    @property
    def predicts_soundly(self) -> bool:
        """Whether no coefficient that it predicts with has run away."""
        return self.status != Status.SEPARATED if self.refitted is None else self.refitted.is_done

    @property
    def is_mended(self) -> bool:
        """Whether a coefficient of the selection ran away, but the refit is finite."""
        return bool(self.runaway) and self.predicts_soundly

    @property
    def used_risk_coef_std(self) -> Tensor:
        """The coefficients with which the ``used`` columns predict, per standard deviation."""
        if self.refitted is None:
            return self.used_coef_std
        coef = torch.zeros_like(self.scale).index_copy_(0, *self.refitted[:2])
        return coef[self.used]

    @property
    def refit_coef(self) -> Tensor:
        """The refit's log hazard ratios per unit, as ``refit`` lists them; NaN if there is none."""
        if self.refitted is None:
            return torch.full_like(self.scale, torch.nan)
        slopes = torch.zeros_like(self.scale)
        for term in self.terms:
            slopes[term.features] += term.slopes_std
        return slopes * inverse_scale(self.scale)

    @property
    def by_term(self) -> Self:
        """The fit with each candidate term as a feature, for tables and plots of scores.

        A term's coefficient is its penalised ``size``, and only a single column has a scale. The
        view of a fit on terms cannot predict.
        """
        found = self.candidates
        if found is None or found.names is self.names:
            return self
        place = {name: at for at, name in enumerate(found.names)}
        terms = sorted(self.model_terms or (), key=lambda term: place[term.name])
        alone = [at for at, name in enumerate(self.names) if name in place]
        center, scale = torch.full_like(found.scores, torch.nan).repeat(2, 1)
        where = [place[self.names[at]] for at in alone]
        center[where], scale[where] = self.center[alone], self.scale[alone]
        return replace(
            self,
            names=found.names,
            selected=[place[term.name] for term in terms if term.penalized],
            unpenalized=[place[term.name] for term in terms if not term.penalized],
            used_coef_std=found.scores.new_tensor([term.size for term in terms]),
            center=center,
            scale=scale,
            scores=found.scores,
            repeats=found.repeats,
            marginals=Marginals(found.z, found.p_values),
        )

    @property
    def used(self) -> list[int]:
        """The sorted positions of the columns in the model, selected or unpenalised."""
        return sorted({*self.selected, *self.unpenalized})

    @property
    def coef_std(self) -> Tensor:
        """The penalised log hazard ratios per standard deviation, ``(p,)``, without ``bent``."""
        coef = self.scores.new_full(self.scores.shape, torch.nan if self.baseline is None else 0.0)
        return coef.index_copy_(0, self._positions(self.used), self.used_coef_std)

    @property
    def coef(self) -> Tensor:
        """The penalised log hazard ratios per unit of each feature, ``(p,)``, without ``bent``."""
        return (self.coef_std * inverse_scale(self.scale)).where(~self.scale.isnan(), torch.nan)

    @property
    def duplicates(self) -> dict[str, str]:
        """For each column that repeats another, up to sign and units, the one that was kept."""
        return {self.names[repeat]: self.names[kept] for repeat, kept in self.repeats.items()}

    @property
    def zero_threshold(self) -> float:
        """λ₀, the least λ at which nothing is selected."""
        return float(self.scores.max())

    @property
    def p_value(self) -> float | None:
        """The p-value of "no penalised feature matters"; ``None`` where there is no guarantee."""
        p_values = self._p_values(self.scores.amax(dim=0, keepdim=True))
        return None if p_values is None else float(p_values)

    @property
    def marginal_p_values(self) -> Tensor | None:
        """Each feature's own p-value, adjusted for all features, ``(p,)``; NaN if unpenalised."""
        p_values = self._p_values(self.scores)
        if p_values is None:
            return None
        p_values[list(self.repeats)] = p_values[list(self.repeats.values())]
        return p_values.index_fill_(0, self._positions(self.unpenalized), torch.nan)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if self.__dataclass_fields__.keys() - state.keys():
            text = "Another release pickled this model. Open it there, call its save, and use load."
            raise refusal(Note("old_pickle", text))
        vars(self).update(state)

    def _why_untested(self) -> str:
        if self.null is None and self.lam == 0:
            return "without a penalty nothing was chosen, so the hazard ratios' own tests apply"
        if self.null is None and len(self.selected) > MOST_COLUMNS_AT_A_GIVEN_LAMBDA:
            return f"at a given λ, at most {MOST_COLUMNS_AT_A_GIVEN_LAMBDA} columns are tested"
        return "the fit is unfinished, or an earlier release saved it"

    def _positions(self, positions: list[int]) -> Tensor:
        return torch.tensor(positions, dtype=torch.int64, device=self.scores.device)

    def _p_values(self, scores: Tensor) -> Tensor | None:
        if self.guarantee == Guarantee.NONE:
            return None
        if self.null_draws is None and self.candidates is not None:
            sizes = scores / nulls.gaussian_unit(self.n)
            return shares.union_bound(sizes, *self.candidates.weighed())
        if self.null_draws is None:
            candidates = int((self.scale > 0).sum()) - len(self.repeats)
            both_tails = torch.special.erfc(scores / nulls.gaussian_unit(self.n) / 2**0.5)
            bound: Tensor = (max(candidates, 1) * both_tails).clamp(max=1)
            return bound
        return nulls.p_values(self.null_draws, scores).clamp_(min=self.gate_p_value or 0.0)
