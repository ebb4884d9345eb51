"""A model's selected terms in words, and the genes that carry its gene sets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchpic.core import bases
from torchpic.messages import counted
from torchpic.results.record import FitRecord
from torchpic.results.terms import Family, Term
from torchpic.results.text import p_text, text_table, wrapped
from torchpic.results.verdicts import meaning, ranked, untested_texts

_MOST_SHOWN = 8
# The genes that carry a set are the fewest that make up this much of its score.
_CARRIED = 0.8
_PLURALS = {
    bases.COLUMN: "single columns and groups",
    bases.CURVE: "curves",
    bases.INTERACTION: "interactions",
    bases.GENE_SET: "gene sets",
}


def gene_rows(result: FitRecord, term: Term) -> list[dict[str, Any]]:
    """Return a row for each gene of a selected set, by its share of the set's score."""
    assert result.marginals is not None
    coef, z = term.feature_coef_std.numpy(), result.marginals.z.numpy()[term.features]
    # A gene that is in a group has no z of its own.
    parts = coef**2 if np.isnan(z).any() else coef * z
    shares = parts / (parts.sum() or np.nan)
    order = np.argsort(-parts, kind="stable")
    before = np.cumsum(parts[order]) - parts[order]
    is_needed = np.logical_and.accumulate(before < _CARRIED * parts.sum())
    return [
        {
            "gene_set": term.name,
            "gene": result.names[term.features[at]],
            "coef_std": coef[at],
            "z": z[at],
            "share": shares[at],
            "carries": bool(carries),
        }
        for at, carries in zip(order, is_needed, strict=True)
    ]


def selected_text(result: FitRecord) -> str:
    """List the selected terms, confirmed ones first, and what each wider one is made of."""
    terms = {term.name: term for term in result.terms if term.penalized}
    verdicts, noun = ranked(result.verdicts), "feature" if result.candidates is None else "term"
    header = [noun, "verdict", "adjusted p", *effect_header(result), ""]
    rows, refit = [], result.refit_coef
    for verdict in verdicts:
        effects, tested = effect_cells(result, terms[verdict.term], refit), p_text(verdict.p_value)
        rows.append([verdict.term, verdict.word, tested, *effects, verdict.carriers_text])
    confirmed = sum(verdict.confirmed for verdict in verdicts)
    lines = [f"Selected {counted(len(terms), noun)}, {confirmed or 'none'} of them confirmed:"]
    lines += map(str.rstrip, text_table(header, rows).splitlines())
    remarks = [text for term in terms.values() for text in _details(result, term)]
    if any(len(term.coef) > 1 for term in terms.values()):
        remarks.append("For a term of several columns, the figure is the SD of its log-hazard.")
    if result.is_refitted:
        shrunk = "The coefficients are penalised. " * result.is_penalised
        firth = " with Firth's penalty" * result.is_firth
        remarks.append(f"{shrunk}Predictions use the refit{firth}.")
    remarks += untested_texts(verdicts)
    if not all(verdict.reason for verdict in verdicts):
        remarks.append(meaning(result.options["alpha"], result.fdr))
    return "\n".join([*lines, *(wrapped(_printable(text)) for text in remarks)])


def effect_header(result: FitRecord) -> list[str]:
    """Name the cells of ``effect_cells``."""
    return ["coef per SD", "coef per unit", *["refit per unit"] * result.is_refitted]


def effect_cells(result: FitRecord, term: Term, refit_coef: Tensor) -> list[str]:
    """Word a term's penalised size, and a column's coefficient before and after the refit."""
    if result.model_terms is None:
        size = float(result.used_coef_std[result.used.index(term.features[0])])
    else:
        size = next(other.size for other in result.model_terms if other.name == term.name)
    cells = [f"{size:.3f}", "", *[""] * result.is_refitted]
    if term.kind == bases.COLUMN:
        per_unit = [size / float(term.scale), *refit_coef[term.features].tolist()]
        cells[1:] = (f"{coef:.4g}" for coef in per_unit[: len(cells) - 1])
    if term.name in result.runaway:
        cells[:2] = "-", "-"
    return cells


def shares_text(families: tuple[Family, ...]) -> str:
    """Say how α was shared."""
    each = (
        f"{family.share:.0%} to {_family_name(family)} "
        f"({family.terms:,}, weight {family.weight:.2f})"
        for family in families
    )
    return _printable(f"Shares of alpha: {'; '.join(each)}")


def _family_name(family: Family) -> str:
    if family.block is None:
        return _PLURALS[family.kind]
    of = f"{_PLURALS[family.kind]} of " * (family.kind != bases.COLUMN)
    return f"{of}{family.block} features"


def _details(result: FitRecord, term: Term) -> Iterator[str]:
    if term.kind == bases.GROUP:
        coef = result.refit_coef if result.is_refitted else result.coef
        pairs = zip(term.features, coef[term.features].tolist(), strict=True)
        levels = _some([f"{result.names[at]} {coef:.4g}" for at, coef in pairs])
        yield f"{term.name}, {'refit ' * result.is_refitted}per unit: {levels}."
    elif (knots := term.knots) is not None:
        yield f"{term.name} has knots at {_some([f'{knot:.4g}' for knot in knots.tolist()])}."
    elif term.kind == bases.GENE_SET and result.candidates is not None:
        found, listed = result.candidates.gene_sets.get(term.name, (len(term.features),) * 2)
        rows = [row for row in gene_rows(result, term) if row["carries"]]
        genes = [f"{row['gene']} ({'+' if row['coef_std'] > 0 else '-'})" for row in rows]
        carried = f"; carried by {_some(genes)}" * bool(genes)
        yield f"{term.name}: {found:,} of its {listed:,} genes were found{carried}."


def _some(items: list[str]) -> str:
    more = f" and {len(items) - _MOST_SHOWN:,} more" * (len(items) > _MOST_SHOWN)
    return ", ".join(items[:_MOST_SHOWN]) + more


def _printable(text: str) -> str:
    # Control characters in a name would break the line, or drive the terminal.
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)
