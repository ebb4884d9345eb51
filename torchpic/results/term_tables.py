"""A model's selected terms in words, and the genes that carry its gene sets."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchpic.core import bases
from torchpic.messages import counted
from torchpic.results.record import FitRecord
from torchpic.results.terms import Family, Term
from torchpic.results.text import text_table, wrapped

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
    """List the selected terms, and then what each wider one is made of."""
    terms = [term for term in result.terms if term.penalized]
    rows = []
    for term in terms:
        per_unit = f"{term.size / float(term.scale):.4g}" if term.kind == bases.COLUMN else ""
        rows.append([term.name, str(len(term.coef)), f"{term.size:.3f}", per_unit])
    table = text_table(["term", "df", "coef per SD", "coef per unit"], rows)
    lines = [f"Selected {counted(len(terms), 'term')}:", *map(str.rstrip, table.splitlines())]
    if any(len(term.coef) > 1 for term in terms):
        lines.append(
            "With df above 1, the figure is the SD of the term's log-hazard, and has no sign."
        )
    lines += [wrapped(_printable(text)) for term in terms for text in _details(result, term)]
    return "\n".join(lines)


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
        pairs = zip(term.features, (term.feature_coef_std / term.scale).tolist(), strict=True)
        yield f"{term.name}, per unit: {_some([f'{result.names[at]} {v:.4g}' for at, v in pairs])}."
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
