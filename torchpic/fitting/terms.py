"""From a null fit on features to one on terms, and how the terms share α.

A *family* is the terms of one data type and one kind, with groups counted among single columns.
Each kind has a share of α, which its data types divide equally. Within a family, the weights of
terms of different widths come from χ². Between families they come from pilot draws of the null,
since products, splines and rare mutations all have heavier tails than χ².
"""

import copy
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.core import bases, nulls, shares
from torchpic.core.backend import permutations, seeded_generator
from torchpic.core.design import Design
from torchpic.core.groups import GroupPenalty, Pilot
from torchpic.core.samplers import NullModel
from torchpic.fitting.expansion import Expansion, expand
from torchpic.fitting.memory import build_design, plan_memory
from torchpic.fitting.null_fit import NullFit
from torchpic.fitting.problems import Problem, choose_null
from torchpic.inputs.features import Features
from torchpic.inputs.terms import Wanted, find_terms
from torchpic.options.terms import asked_for
from torchpic.results.terms import Family

# Each kind's part of α. The threshold grows only with the root of the log of a share, so a small
# part costs curves and pairs little, and leaves straight effects nearly all their power.
_PARTS = {bases.COLUMN: 16, bases.GENE_SET: 8, bases.CURVE: 1, bases.INTERACTION: 1}
# With no more pairs than features, as when a treatment is paired with each, the pairs are a
# question that the user asked and not a blanket search, so they get this larger part.
_FEW_PAIRS_PART = 8
_MIXED = "mixed"
_PILOT_DRAWS = 999
# The pilot draws cannot measure a tail smaller than this. Beyond it, χ² extrapolates.
_RAREST = 0.012
# A family's scale is at least this share of the largest. It would be near 0 if the strata or the
# covariates determined the family's columns.
_LEAST_SCALE = 0.05
# Beyond this many cells of derived columns, no float32 copy is kept.
_COPIED_AT_MOST = 1 << 24


@dataclass(frozen=True, eq=False)
class Terms:
    """What is needed to report a fit on terms in the user's features.

    Attributes:
        raw: The features as they were given.
        wanted: What the options asked for.
        expansion: The terms' columns; ``None`` where they are just the features.
        kinds: Each term's position in ``bases.KINDS``, ``(terms,)`` like the next two.
        types: Its data type.
        shares: Its share of α; 0 if it cannot be selected.
        penalty: Their widths and weights.
        families: Their sizes, shares and weights.
    """

    raw: Features
    wanted: Wanted
    expansion: Expansion
    kinds: Tensor
    types: Tensor
    shares: Tensor
    penalty: GroupPenalty
    families: tuple[Family, ...]


class OnTerms(NamedTuple):
    """A null fit that the solver can take, and its terms unless they are just its features."""

    null: NullFit
    terms: Terms | None

    def column_shares(self) -> Tensor:
        """Return the share of α that each column's term has, ``(batch, columns)``."""
        if self.terms is not None:
            return self.terms.shares[self.terms.penalty.term].expand(len(self.null.alive), -1)
        each = 1 / self.null.candidates().double().unsqueeze(-1)
        return each.expand(-1, self.null.design.columns.scale.shape[1])

    def dense_parts(self) -> Tensor | None:
        """Return a mask for each data type, over the columns of single features and groups."""
        if self.terms is None:
            return None
        penalty, terms = self.terms.penalty, self.terms
        term = penalty.term[terms.kinds[penalty.term] <= bases.KINDS.index(bases.GROUP)]
        is_dense, types = terms.shares[term] > 0, terms.types[term]
        present = types[is_dense].unique() if is_dense.any() else types[:1]
        return is_dense & (types == present.unsqueeze(-1))

    def covariate_groups(self) -> list[list[int]]:
        """Return, for each group with several unpenalised columns, their places among those."""
        covariates = self.null.living[0].unpenalized
        groups = () if self.terms is None else self.terms.wanted.groups.values()
        places = ([covariates.index(at) for at in group if at in covariates] for group in groups)
        return [group for group in places if len(group) > 1]

    def prices(self) -> Tensor | None:
        """Return what each column adds to a selection's price and to its count, ``(2, columns)``.

        A term's price is minus the log of its share of α. Its columns divide both equally.
        """
        if self.terms is None:
            return None
        penalty = self.terms.penalty
        each = -self.terms.shares.log().nan_to_num_(neginf=0.0)
        return torch.stack([each, torch.ones_like(each)]).div_(penalty.widths)[:, penalty.term]


def one_at_a_time(options: Mapping[str, Any], own_rows: bool) -> bool:
    """Whether problems have terms or weights of their own, and so cannot share a penalty."""
    asked = asked_for(options)
    return bool(asked) and (own_rows or asked != ["groups"])


def with_terms(null: NullFit) -> OnTerms:
    """Put terms in the features' place. The problems must share their features and rows."""
    if not asked_for(null.options):
        return OnTerms(null, None)
    problem = null.living[0]
    wanted = find_terms(problem.features, null.options)
    if wanted.is_plain:
        null.notes = {at: [*null.notes.get(at, ()), *wanted.notes] for at in null.alive}
        return OnTerms(null, None)
    expansion = expand(problem, null.design.columns, wanted)
    widths, kinds, types = _describe(expansion, wanted)
    names = np.array(expansion.names, dtype=object).repeat(widths.numpy(force=True))
    features = replace(problem.features, source=expansion, names=tuple(names))

    wide = copy.copy(null)
    wide.problems = [replace(narrow, features=features) for narrow in null.problems]
    if expansion.bases:
        wide.design = _design(wide, wide.living[0], widths, kinds)
    even = GroupPenalty.of(null.penalty, widths, torch.ones_like(widths).double())
    can_enter = wide.design.columns.usable[0, even.first]
    can_enter[expansion.grouped + problem.unpenalized] = False
    # Each term's family, as a code of its data type and its kind; -1 if it cannot be selected.
    codes = types * len(bases.KINDS) + kinds * (kinds != bases.KINDS.index(bases.GROUP))
    codes = codes.where(can_enter, -1)
    weights, by_chi, share, families = _weigh(wide, even, codes, [*wanted.type_names, _MIXED])
    # Studentised scores follow χ² closely, so the gate needs no weights from pilot draws.
    wide.gate_penalty = even.reweighted(by_chi)
    weights[problem.unpenalized] = 1.0
    wide.penalty = penalty = even.reweighted(weights)
    terms = Terms(problem.features, wanted, expansion, kinds, types, share, penalty, families)
    return OnTerms(wide, terms)


def _describe(expansion: Expansion, wanted: Wanted) -> tuple[Tensor, Tensor, Tensor]:
    """Return each term's width, kind and data type. Mixed inputs get an extra type."""
    of_features = torch.from_numpy(wanted.types).to(expansion.places.device)
    counts = of_features.new_tensor([len(of_features), *map(len, expansion.bases)])
    widths = counts.new_tensor([1, *(basis.width for basis in expansion.bases)])
    kinds = counts.new_tensor([0, *(bases.KINDS.index(basis.kind) for basis in expansion.bases)])
    ranges = (of_features[basis.inputs].aminmax(dim=-1) for basis in expansion.bases)
    types = [torch.where(low == high, low, len(wanted.type_names)) for low, high in ranges]
    return (
        widths.repeat_interleave(counts),
        kinds.repeat_interleave(counts),
        torch.cat([of_features, *types]),
    )


def _design(null: NullFit, problem: Problem, widths: Tensor, kinds: Tensor) -> Design:
    device, (length, width) = widths.device, problem.features.source.shape
    plan = plan_memory((length, width), null.options, device)
    derived = width - int((kinds == 0).sum())
    plan = replace(plan, keep_copy=plan.keep_copy and length * derived <= _COPIED_AT_MOST)
    # A group of rank 1 duplicates its own features. They cannot enter, so it must be kept.
    is_narrow = (kinds == bases.KINDS.index(bases.GROUP)) & (widths == 1)
    preferred = problem.unpenalized + (widths.cumsum(0) - 1)[is_narrow].tolist()
    return build_design([problem], device, plan, preferred)


def _weigh(
    null: NullFit, penalty: GroupPenalty, codes: Tensor, type_names: list[str]
) -> tuple[Tensor, Tensor, Tensor, tuple[Family, ...]]:
    """Return each term's weight, its weight by χ² alone and its share of α, and the families."""
    distinct, counts = (part.tolist() for part in codes[codes >= 0].unique(return_counts=True))
    kinds = [bases.KINDS[code % len(bases.KINDS)] for code in distinct]
    of_kind = _shares_of_kinds(kinds, counts, len(null.living[0].unpenalized))
    by_chi, each = torch.full_like(penalty.weights, torch.inf), torch.zeros_like(penalty.weights)
    families, scales = [], []
    for code, kind, count in zip(distinct, kinds, counts, strict=True):
        members, share = codes == code, of_kind[kind]
        single, by_chi[members] = shares.width_weights(share / count, penalty.widths[members])
        each[members] = share / count
        alone = penalty.reweighted(by_chi.where(members, torch.inf))
        scales.append(_null_scale(null, alone, share) if len(distinct) > 1 else 1.0)
        name = type_names[code // len(bases.KINDS)] if len(type_names) > 2 else None
        families.append(Family(name, kind, count, share, single))

    least = _LEAST_SCALE * max(scales, default=1.0) or 1.0
    scaled = [(family, max(scale, least)) for family, scale in zip(families, scales, strict=True)]
    # Weights are relative to the lightest family of single columns, or else the lightest of all.
    singles = [(family.kind != bases.COLUMN, family.weight * scale) for family, scale in scaled]
    unit, weights = min(singles, default=(False, 1.0))[1], by_chi.clone()
    for code, (_, scale) in zip(distinct, scaled, strict=True):
        weights[codes == code] *= scale / unit
    families = [family._replace(weight=family.weight * scale / unit) for family, scale in scaled]
    return weights, by_chi, each, tuple(families)


def _shares_of_kinds(kinds: list[str], counts: list[int], covariates: int) -> dict[str, float]:
    """Given each family's kind and size, return the share of α that one of each kind has."""
    terms: Counter[str] = Counter()
    for kind, count in zip(kinds, counts, strict=True):
        terms[kind] += count
    parts = {kind: _PARTS[kind] for kind in terms}
    if 0 < terms[bases.INTERACTION] <= terms[bases.COLUMN] + covariates:
        parts[bases.INTERACTION] = _FEW_PAIRS_PART
    return {kind: part / sum(parts.values()) / kinds.count(kind) for kind, part in parts.items()}


def _null_scale(null: NullFit, family: GroupPenalty, share: float) -> float:
    """Return the λ at which noise selects from a family with its share of α.

    Args:
        family: A penalty in which only that family's terms have finite weights.
    """
    problem, options = null.living[0], null.options
    kind = problem.null or choose_null(options["null"], problem.outcomes, bool(problem.unpenalized))
    if kind == "bonferroni":
        return 1.0
    generator = seeded_generator(options["seed"], "weights", null.device)
    pilot = copy.copy(null)
    if kind == "permutation":
        pilot.model = _shuffled(null.model, generator)
    penalty, seed = Pilot(**vars(family)), generator.initial_seed()
    draws = pilot.draw(kind, [0], penalty=penalty, n_draws=_PILOT_DRAWS, seed=seed)
    if (alpha := share * shares.REFERENCE_ALPHA) >= _RAREST:
        return float(nulls.quantile(draws, alpha))
    return float(nulls.quantile(draws, _RAREST) / family.union_level(_RAREST))


def _shuffled(model: NullModel, generator: torch.Generator) -> NullModel:
    """Shuffle the outcomes within strata.

    The null stays exact only if the weights do not depend on which outcome goes with which row.
    """
    order = model.risk.order
    dealt = permutations(1, order.shape[1], generator)
    if model.strata is not None:
        strata = model.strata.gather(-1, order.gather(-1, dealt))
        dealt = dealt.gather(-1, strata.argsort(dim=-1, stable=True))
    return replace(model, risk=replace(model.risk, order=order.gather(-1, dealt)))
