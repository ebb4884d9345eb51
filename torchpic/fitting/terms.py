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
from torchpic.fitting.calibration import alike_rows
from torchpic.fitting.distributed import split_alike, unsplit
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
        kinds: Each term's position in ``bases.KINDS``, ``(terms,)`` like the next.
        types: Its data type.
        shares: Its share of α, or 0 if it cannot be selected; ``(terms,)``, or ``(batch, terms)``
            where each problem has its own rows.
        penalty: Their widths and weights.
        families: Each problem's, with their sizes, shares and weights.
    """

    raw: Features
    wanted: Wanted
    expansion: Expansion
    kinds: Tensor
    types: Tensor
    shares: Tensor
    penalty: GroupPenalty
    families: list[tuple[Family, ...]]


class OnTerms(NamedTuple):
    """A null fit that the solver can take, and its terms unless they are just its features."""

    null: NullFit
    terms: Terms | None

    def column_shares(self) -> Tensor:
        """Return the share of α that each column's term has, ``(batch, columns)``."""
        if self.terms is not None:
            return self.terms.shares[..., self.terms.penalty.term].expand(len(self.null.alive), -1)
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
    """Whether problems cannot share their terms' columns, or those may be too many for a batch.

    A group's columns are learned from a problem's rows, and so are a predictor's data types.
    """
    asked = {*asked_for(options)}
    if not own_rows:
        return bool(asked - {"groups", "blocks"})
    return bool(asked - {"blocks"}) or (bool(asked) and options["predictor"] is not False)


def with_terms(null: NullFit) -> OnTerms:
    """Put terms in the features' place. The problems must not be ``one_at_a_time``."""
    if not asked_for(null.options):
        return OnTerms(null, None)
    problem = null.living[0]
    wanted = find_terms(problem.features, null.options)
    if wanted.is_plain:
        null.notes = {at: [*null.notes.get(at, ()), *wanted.notes] for at in null.alive}
        return OnTerms(null, None)
    expansion = expand(unsplit(problem), null.design.columns, wanted)
    widths, kinds, types = _describe(expansion, wanted)
    wide = copy.copy(null)
    if expansion.bases:
        names = np.array(expansion.names, dtype=object).repeat(widths.numpy(force=True))
        source = split_alike(problem.features.source, expansion, widths)
        features = replace(problem.features, source=source, names=tuple(names))
        wide.problems = [replace(narrow, features=features) for narrow in null.problems]
        wide.design = _design(wide, wide.living[0], widths, kinds)
    even = GroupPenalty.of(null.penalty, widths, torch.ones_like(widths).double())
    columns = wide.design.columns
    can_enter = columns.per_problem(columns.usable, null.positions)[:, even.first]
    can_enter[:, expansion.grouped + problem.unpenalized] = False
    # Each term's family, as a code of its data type and its kind.
    codes = types * len(bases.KINDS) + kinds * (kinds != bases.KINDS.index(bases.GROUP))
    type_names = [*wanted.type_names, _MIXED]
    weights, by_chi, share, families = _weigh(wide, even, codes, can_enter, type_names)
    # Studentised scores follow χ² closely, so the gate needs no weights from pilot draws.
    wide.gate_penalty = even.reweighted(by_chi.squeeze(0))
    weights[:, problem.unpenalized] = 1.0
    wide.penalty = penalty = even.reweighted(weights.squeeze(0))
    share = share.squeeze(0)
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
    plan = plan_memory((length, width), null.options, device, covariates=len(problem.unpenalized))
    derived = width - int((kinds == 0).sum())
    plan = replace(plan, keep_copy=plan.keep_copy and length * derived <= _COPIED_AT_MOST)
    # A group of rank 1 duplicates its own features. They cannot enter, so it must be kept.
    is_narrow = (kinds == bases.KINDS.index(bases.GROUP)) & (widths == 1)
    preferred = problem.unpenalized + (widths.cumsum(0) - 1)[is_narrow].tolist()
    return build_design([problem], device, plan, preferred)


def _weigh(
    null: NullFit, penalty: GroupPenalty, codes: Tensor, can_enter: Tensor, type_names: list[str]
) -> tuple[Tensor, Tensor, Tensor, list[tuple[Family, ...]]]:
    """Return each term's weight, its weight by χ² alone and its share of α, and the families.

    Args:
        can_enter: Which terms can be selected, ``(1 or batch, terms)`` like the second and third
            results. The weights and the families are each problem's own.
    """
    distinct, family = codes.unique(return_inverse=True)
    kinds = [bases.KINDS[code % len(bases.KINDS)] for code in distinct.tolist()]
    counts = codes.new_zeros(len(can_enter), len(kinds)).index_add_(-1, family, can_enter.long())
    covariates = len(null.living[0].unpenalized)
    parts = [_shares_of_families(kinds, each, covariates) for each in counts.tolist()]
    of_family = penalty.weights.new_tensor(parts)
    of_term = (of_family / counts).where(counts > 0, 1.0)
    widths, which = torch.cat([codes.new_ones(1), penalty.widths]).unique(return_inverse=True)
    norms = shares.norms_at(of_term, widths)
    by_chi = norms[:, family, which[1:]].where(can_enter, torch.inf)

    batch = len(null.alive)
    is_present, scales = (counts > 0).expand(batch, -1), of_family.new_ones(batch, len(kinds))
    for at, its_shares in enumerate(zip(*parts * (batch // len(parts)), strict=True)):
        if rivalled := {row: share for row, share in enumerate(its_shares) if 0 < share < 1}:
            alone = penalty.reweighted(by_chi.where(family == at, torch.inf).squeeze(0))
            scales[:, at] = _null_scales(null, alone, rivalled)
    least = _LEAST_SCALE * (scales * is_present).amax(dim=-1, keepdim=True)
    scales = scales.maximum(least.where(least > 0, 1.0))
    # Weights are relative to the lightest family of single columns, or else the lightest of all.
    is_single = is_present & is_present.new_tensor([kind == bases.COLUMN for kind in kinds])
    may_be_unit = is_single.where(is_single.any(dim=-1, keepdim=True), is_present)
    unit = (norms[..., 0] * scales).where(may_be_unit, torch.inf).amin(dim=-1, keepdim=True)
    scales /= unit.nan_to_num_(posinf=1.0)

    names = [type_names[code // len(bases.KINDS)] for code in distinct.tolist()]
    labels = [*zip(names if len(type_names) > 2 else [None] * len(names), kinds, strict=True)]
    figures = torch.stack(torch.broadcast_tensors(counts, of_family, norms[..., 0] * scales), -1)
    families = [
        tuple(
            Family(*label, int(count), share, weight)
            for label, (count, share, weight) in zip(labels, found, strict=True)
            if count
        )
        for found in figures.tolist()
    ]
    return by_chi * scales[:, family], by_chi, of_term[:, family] * can_enter, families


def _shares_of_families(kinds: list[str], counts: list[int], covariates: int) -> list[float]:
    """Given each family's kind and size, return its share of α; 0 if it is empty."""
    present = [kind for kind, count in zip(kinds, counts, strict=True) if count]
    terms: Counter[str] = Counter()
    for kind, count in zip(kinds, counts, strict=True):
        terms[kind] += count
    parts = {kind: _PARTS[kind] for kind in present}
    if 0 < terms[bases.INTERACTION] <= terms[bases.COLUMN] + covariates:
        parts[bases.INTERACTION] = _FEW_PAIRS_PART
    return [
        parts[kind] / sum(parts.values()) / present.count(kind) if count else 0.0
        for kind, count in zip(kinds, counts, strict=True)
    ]


def _null_scales(null: NullFit, family: GroupPenalty, of_alpha: dict[int, float]) -> Tensor:
    """Return the λ at which noise selects from a family with its share of α, ``(batch,)``.

    Args:
        family: A penalty in which only that family's terms have finite weights.
        of_alpha: Its share, in the rows that are to be drawn. The others get 1.
    """
    options, pilot = null.options, copy.copy(null)
    pilot.problems = [_with_null(problem, options["null"]) for problem in null.problems]
    scales = torch.ones_like(null.model.at.loss)
    for alike, group in alike_rows(pilot).items():
        if alike.kind == "bonferroni" or not (rows := [row for row in group if row in of_alpha]):
            continue
        generator = seeded_generator(options["seed"], "weights", null.device)
        pilot.model = null.model
        if alike.kind == "permutation":
            sizes = [len(problem.outcomes) for problem in null.living]
            pilot.model = _shuffled(null.model, sizes, alike.sizes[-1], generator)
        settings = {"n_draws": _PILOT_DRAWS, "seed": generator.initial_seed()}
        draws = pilot.draw(alike.kind, rows, None, None, penalty=Pilot(**vars(family)), **settings)
        for share in {of_alpha[row] for row in rows}:
            places = [at for at, row in enumerate(rows) if of_alpha[row] == share]
            where = null.where([rows[at] for at in places])
            alpha = share * shares.REFERENCE_ALPHA
            scales[where] = nulls.quantile(draws[places], max(alpha, _RAREST))
            if alpha < _RAREST:
                scales[where] /= family.select(where).union_level(_RAREST)
    return scales


def _with_null(problem: Problem, wanted: str) -> Problem:
    """Choose a null even for a problem whose λ is given."""
    kind = problem.null or choose_null(wanted, problem.outcomes, bool(problem.unpenalized))
    return replace(problem, null=kind)


def _shuffled(
    model: NullModel, sizes: list[int], room: int, generator: torch.Generator
) -> NullModel:
    """Shuffle the outcomes within strata, alike for all problems with up to ``room`` rows.

    The null stays exact only if the weights do not depend on which outcome goes with which row.
    """
    order, length = model.risk.order, model.risk.order.shape[1]
    beyond = torch.arange(room, max(room, length), device=order.device)
    dealt = torch.cat([permutations(1, room, generator)[0], beyond])
    dealt = dealt[dealt < length].expand_as(order)
    # The padding comes last, as a stratum of its own.
    strata = (dealt >= order.new_tensor(sizes).unsqueeze(-1)) * length
    if model.strata is not None:
        strata += model.strata.gather(-1, order.gather(-1, dealt))
    dealt = dealt.gather(-1, strata.argsort(dim=-1, stable=True))
    return replace(model, risk=replace(model.risk, order=order.gather(-1, dealt)))
