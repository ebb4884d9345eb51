"""The selected terms as the page opens with them: each with its verdict, ratio and stand-ins."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torchpic.core import bases
from torchpic.data.data_types import ALTERATIONS
from torchpic.data.naming import Naming
from torchpic.findings import Findings
from torchpic.findings.ratios import counted_allele, counted_features, unit_of, usual_scale
from torchpic.inference.hazard_ratios import ratio_text, terms_of, with_ratios
from torchpic.results.result import PICResult
from torchpic.results.terms import Term
from torchpic.results.verdicts import Verdict, ranked

_MOST_LEVELS, _MOST_STAND_INS = 6, 3


class Ratio(NamedTuple):
    """A hazard ratio with any interval, and what it is per."""

    text: str
    per: str


class Headline(NamedTuple):
    """One selected term in words.

    Attributes:
        phrase: What goes with another risk, such as "higher age" or "TP53 (mutation)".
        direction: 1 if the risk is then higher, -1 if lower, and 0 if the term has no one sign.
        ratios: One for each of its columns that has one, unless those are many.
        stand_ins: ``None`` if they were not sought.
    """

    name: str
    verdict: Verdict
    phrase: str
    direction: int
    ratios: list[Ratio]
    stand_ins: str | None


def headlines(found: Findings, naming: Naming) -> list[Headline]:
    """Word each selected term, from the best supported down."""
    result, rows = found.result, []
    terms = {term.name: term for term in result.terms}
    bent = {at for term in result.bent for at in term.features}
    for verdict in ranked(result.verdicts):
        term, name = terms[verdict.term], naming.term(verdict.term)
        phrase, direction, ratios = name, 0, _ratios(found, term, verdict, naming)
        if term.kind == bases.CURVE:
            phrase = naming.term(result.names[term.features[0]])
        elif term.is_linear and not bent.isdisjoint(term.features):
            ratios = [Ratio(text, f"{per}, on average") for text, per in ratios]
        elif term.kind == bases.COLUMN and term.size:
            # The verdict is on the selection's sign, which a ratio from other subjects may lack.
            direction = int(result.coef_std[term.features[0]].sign())
            phrase = _more_of(result, term, verdict, naming)
        rivals = (found.stand_ins or {}).get(term.name)
        stand_ins = None if rivals is None else _stand_ins_text(term.name, rivals, naming)
        rows.append(Headline(name, verdict, phrase, direction, ratios, stand_ins))
    return rows


def across_folds(results: Sequence[PICResult]) -> list[tuple[str, int, int]]:
    """Return each term with the numbers of folds that confirm it and that select it."""
    selected = Counter(name for result in results for name in result.selected_terms)
    confirmed = Counter(name for result in results for name in result.confirmed_terms)
    rows = [(name, confirmed[name], count) for name, count in selected.items()]
    return sorted(rows, key=lambda row: row[1:], reverse=True)


def _more_of(result: PICResult, term: Term, verdict: Verdict, naming: Naming) -> str:
    """Word a column's higher values, as in "higher age", "ascites = 1" or "TP53 (mutation)"."""
    name, limits = naming.term(term.name), result.limits
    if allele := counted_allele(result, term.name):
        return f"allele {allele} of {name}"
    if verdict.carriers is None or limits is None:
        return f"higher {name}"
    if "=" in name or (
        naming.types.get(term.name) in ALTERATIONS and limits[1, term.features[0]] == 1
    ):
        return name
    return f"{name} = {limits[1, term.features[0]]:g}"


def _ratios(found: Findings, term: Term, verdict: Verdict, naming: Naming) -> list[Ratio]:
    """Take a term's ratios from the refit, or else a column's from the model, with no interval."""
    result, refit = found.result, found.refit
    if refit is None:
        if term.kind != bases.COLUMN or not result.predicts_soundly:
            return []
        sd = float(term.scale)
        is_per_unit = verdict.carriers is not None or term.name in counted_features(result, naming)
        ratio = float((term.coef / (sd if is_per_unit else 1)).exp())
        step = unit_of(result, term.name) if is_per_unit else f"SD of {sd:.3g}"
        return [Ratio(f"{ratio:.3g}", f"per {step}")]
    logs, is_per_unit_each = usual_scale(refit, naming)
    owners, ratios = terms_of(refit), []
    places = [at for at in with_ratios(refit) if owners[at] == term.name]
    for at in places if len(places) <= _MOST_LEVELS else ():
        unit = unit_of(result, refit.names[at])
        per = f"per {unit}" if is_per_unit_each[at] else f"per SD of {refit.sd[at]:.3g}"
        if refit.names[at] != term.name:
            per = f"{per}, for {naming.term(refit.names[at])}"
        ratios.append(Ratio(ratio_text(logs[:, at]), per))
    return ratios


def _stand_ins_text(name: str, candidates: Mapping[str, float], naming: Naming) -> str:
    others = [
        f"{naming.term(other)} {f'{share:.0%}' if share >= 0.005 else '<1%'}"
        for other, share in candidates.items()
        if other != name
    ]
    more = f" and {len(others) - _MOST_STAND_INS:,} more" * (len(others) > _MOST_STAND_INS)
    return ", ".join(others[:_MOST_STAND_INS]) + more or "none"
