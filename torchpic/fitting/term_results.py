"""From a result on terms' columns to one that takes the features, and names its terms."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchpic.core import bases
from torchpic.core.bases import Basis
from torchpic.core.tallies import Marginals
from torchpic.fitting.assembly import separation
from torchpic.fitting.terms import OnTerms, Terms
from torchpic.messages import Note, counted, listed
from torchpic.results.record import Mixture
from torchpic.results.result import PICResult
from torchpic.results.terms import Candidates, Term
from torchpic.results.verdicts import Refitted

_CPU = torch.device("cpu")


def on_features(fitted: OnTerms, results: list[PICResult]) -> list[PICResult]:
    """Return the results as they are, unless the fit was on terms."""
    if fitted.terms is None:
        return results
    translator = _Translator(fitted.terms)
    return [translator.translate(result, row) for row, result in enumerate(results)]


class _Translator:
    """Turns a *wide* result, with a feature for each column of each term, into the user's."""

    def __init__(self, terms: Terms) -> None:
        penalty = terms.penalty
        self._terms, self._expansion, self._width = terms, terms.expansion, len(terms.raw.names)
        self._term, self._first = penalty.term.cpu(), penalty.first.cpu()
        self._widths, self._kinds = penalty.widths.cpu(), terms.kinds.cpu()
        self._weights = penalty.weights.where(terms.shares > 0, torch.inf).cpu()
        self._weights = self._weights.expand(len(terms.families), -1)
        # Terms are listed by kind, but a group takes the place of its first feature.
        sections = self._kinds * (self._kinds != bases.KINDS.index(bases.GROUP))
        places = terms.expansion.places.cpu()
        places = places + sections * (places.max() + 1)
        places[terms.expansion.grouped] = -1
        self._listed = places.argsort(stable=True)[len(terms.expansion.grouped) :]
        self._place = torch.full_like(places, -1)
        self._place[self._listed] = torch.arange(len(self._listed), device=_CPU)
        self._names = tuple(terms.expansion.names[at] for at in self._listed.tolist())

    def translate(self, wide: PICResult, row: int) -> PICResult:
        p, grouped = self._width, {*self._expansion.grouped}
        terms = tuple(self._terms_of(wide, wide.used, wide.coef_std))
        selected = {
            at for term in terms if term.penalized for at in _brought_in(term, wide.unpenalized)
        }
        used = sorted(selected.union(wide.unpenalized))
        assert wide.marginals is not None
        candidates = self._candidates(wide, wide.marginals, row)
        is_alone = self._place[:p] >= 0
        return replace(
            wide,
            names=self._terms.raw.names,
            selected=sorted(selected),
            used_coef_std=self._linear_part(terms)[used],
            center=wide.center[:p],
            scale=wide.scale[:p],
            limits=None if wide.limits is None else wide.limits[:, :p],
            repeats={a: b for a, b in wide.repeats.items() if max(a, b) < p and a not in grouped},
            scores=self._best_scores(wide),
            marginals=Marginals(*(test[:p].where(is_alone, torch.nan) for test in wide.marginals)),
            notes=(*wide.notes, *self._notes(candidates)),
            reason=_reason(wide, terms, self._terms.raw.names),
            runaway=tuple(dict.fromkeys(wide.runaway)),
            mixture=None if wide.mixture is None else self._mixture(wide, wide.mixture),
            refitted=wide.refitted and self._refitted(wide, wide.refitted),
            model_terms=terms,
            candidates=candidates,
        )

    def _terms_of(self, wide: PICResult, columns: list[int], coef: Tensor) -> Iterator[Term]:
        """Yield the terms that have these columns, in the order in which terms are listed."""
        terms = self._term[columns].unique()
        for term in terms[self._place[terms].argsort()].tolist():
            name, first = self._expansion.names[term], int(self._first[term])
            if term < self._width:
                is_penalised = term not in wide.unpenalized
                given = float(coef[term]), is_penalised, wide.center, wide.scale
                yield Term.of_column(name, term, *given)
                continue
            span = slice(first, first + int(self._widths[term]))
            basis = _standardised(self._expansion.basis_at(first).to(_CPU), wide, span)
            inputs = basis.inputs[0]
            yield Term(
                name, coef[span].clone(), True, wide.center[inputs], wide.scale[inputs], basis
            )

    def _linear_part(self, terms: tuple[Term, ...]) -> Tensor:
        coef = torch.zeros(self._width, dtype=torch.float64, device=_CPU)
        for term in terms:
            coef.index_add_(0, term.basis.inputs[0], term.feature_coef_std)
        return coef

    def _refitted(self, wide: PICResult, refitted: Refitted) -> Refitted:
        """Turn the refit into terms. An added feature goes to the first that builds on it."""
        coef = torch.zeros_like(wide.scale).index_copy_(0, refitted.used, refitted.coef_std)
        terms = list(self._terms_of(wide, wide.used, coef))
        coef[wide.used] = 0
        for at, term in enumerate(terms):
            if not term.is_linear:
                terms[at] = replace(term, parent_coef_std=coef[term.features])
                coef[term.features] = 0
        linear = self._linear_part(tuple(terms))
        used = linear.nonzero().squeeze(-1)
        return refitted._replace(used=used, coef_std=linear[used], terms=tuple(terms))

    def _mixture(self, wide: PICResult, mixture: Mixture) -> Mixture:
        coef = torch.zeros_like(wide.scale).index_copy_(0, mixture.used, mixture.coef_std)
        terms = tuple(
            self._terms_of(wide, mixture.used[mixture.used >= self._width].tolist(), coef)
        )
        linear = coef[: self._width] + self._linear_part(terms)
        bent = tuple(term for term in terms if not term.is_linear)
        is_used = linear != 0
        is_used[[at for term in bent for at in term.features]] = True
        used = is_used.nonzero().squeeze(-1)
        return replace(mixture, used=used, coef_std=linear[used], bent=bent)

    def _best_scores(self, wide: PICResult) -> Tensor:
        """Return, for each feature, the highest score of a term that would have it selected."""
        best = wide.scores[: self._width].clone()
        is_free = torch.zeros_like(best, dtype=torch.bool)
        is_free[wide.unpenalized] = True
        for basis, start in zip(self._expansion.bases, self._expansion.starts, strict=False):
            inputs = basis.inputs.cpu()
            scores = wide.scores[start : start + len(basis) * basis.width : basis.width, None]
            is_brought_in = ~is_free[inputs] | is_free[inputs].all(dim=-1, keepdim=True)
            best.scatter_reduce_(0, inputs.flatten(), (scores * is_brought_in).flatten(), "amax")
        return best

    def _candidates(self, wide: PICResult, marginals: Marginals, row: int) -> Candidates:
        listed, wanted = self._listed, self._terms.wanted
        first, renamed = self._first[listed], self._expansion.set_names
        pairs = first.new_tensor([*wide.repeats.items()]).view(-1, 2)
        repeats = self._place[self._term[pairs]]
        return Candidates(
            names=self._names,
            kinds=self._kinds[listed].to(torch.int8),
            widths=self._widths[listed].int(),
            weights=self._weights[row, listed],
            scores=wide.scores[first],
            z=marginals.z[first],
            p_values=marginals.p_values[first],
            repeats=dict(repeats[(repeats >= 0).all(dim=-1)].tolist()),
            families=self._terms.families[row],
            gene_sets={renamed.get(name, name): counts for name, counts in wanted.genes.items()},
        )

    def _notes(self, candidates: Candidates) -> Iterator[Note]:
        wanted, names = self._terms.wanted, self._terms.raw.names
        yield from wanted.notes
        curves = (basis for basis in self._expansion.bases if basis.kind == bases.CURVE)
        curved = {at for basis in curves for at in basis.inputs[:, 0].tolist()}
        if straight := [names[at] for at in wanted.curves or () if at not in curved]:
            text = (
                f"There is no curve for {listed(straight)}: a curve needs "
                f"{bases.LEAST_DISTINCT} distinct values."
            )
            yield Note("no_curve", text, columns=straight)
        if sizes := candidates.gene_sets:
            found, genes = map(sum, zip(*sizes.values(), strict=True))
            small = [name for name, columns in wanted.sets.items() if len(columns) < 2]
            left_out = f" Left out, with fewer than two: {listed(small, 4)}." * bool(small)
            text = (
                f"Of the genes in {counted(len(sizes), 'gene set')}, {found / genes:.0%} "
                f"are columns of x.{left_out}"
            )
            yield Note("genes_found", text, found=found, listed=genes, left_out=small)


def _reason(wide: PICResult, terms: tuple[Term, ...], names: tuple[str, ...]) -> str:
    """Return the reason. If coefficients ran away, name each term once, and a category's level."""
    blamed, remedy = list(dict.fromkeys(wide.runaway)), ""
    for term in (term for term in terms if term.kind == bases.GROUP and term.name in blamed):
        per_unit = (term.feature_coef_std / term.scale).abs()
        # If the reference level is the one without events, all coefficients run away together.
        is_reference = per_unit.amin() > per_unit.amax() / 2
        level = f"level {names[term.features[per_unit.argmax()]]!r}"
        level = "reference level" if is_reference else level
        remedy += (
            f". If {term.name!r} is a category and its {level} "
            "has no events, merge that with another"
        )
    if not remedy and len(blamed) == len(wide.runaway):
        return wide.reason
    return separation(blamed, wide.is_refitted, remedy)


def _brought_in(term: Term, unpenalized: list[int]) -> list[int]:
    """Return a term's features without the covariates, unless it is made of covariates alone."""
    return [at for at in term.features if at not in unpenalized] or term.features


def _standardised(basis: Basis, wide: PICResult, span: slice) -> Basis:
    """Fold into a basis the centring and scaling that the design applied to its columns."""
    center, scale = wide.center[span], wide.scale[span]
    transform, offset = basis.transform / scale.unsqueeze(-1), (basis.offset - center) / scale
    return replace(basis, transform=transform, offset=offset)
