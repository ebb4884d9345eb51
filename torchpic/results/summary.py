"""A result in words and as a table."""

from typing import Any

import numpy as np

from torchpic.core import bases
from torchpic.messages import counted
from torchpic.results import term_tables
from torchpic.results.record import FitRecord, Mixture
from torchpic.results.text import p_text, text_table, wrapped
from torchpic.results.verdicts import Verdict, ranked, verdict_columns

_NEAR_MISSES = 5
_PENALTY_NAMES = {"scad": "SCAD", "mcp": "MCP", "lasso": "lasso"}
_CONDITIONS = {
    "permutation": "at any sample size, provided that event and censoring times are both "
    "independent of the features (within strata, if there are any)",
    "multiplier": "in large samples, provided that the Cox model holds for any unpenalised "
    "covariates and that censoring is not informative",
    "riskset": "in large samples, provided that the Cox model holds for any unpenalised "
    "covariates and that censoring and entry are not informative",
    "score": "with many subjects and events, provided that subjects are independent of each other "
    "and that censoring and entry are not informative",
    "pivotal": "in large samples, provided that event and censoring times are both independent "
    "of the features. With skewed or rare features the chance can be far higher",
    **dict.fromkeys(
        ("gaussian", "bonferroni"),
        "in the limit of many subjects, provided that event and censoring times are both "
        "independent of the features. That limit comes slowly: with a few hundred subjects the "
        "chance is over twice as high, and with skewed or rare features higher still",
    ),
}


def guarantee_text(result: FitRecord) -> str:
    """State the promise on noise with its conditions, or why there is none."""
    if result.voided_because:
        return f"None: {result.voided_because.rstrip('.')}."
    if result.baseline is None:
        return "None: the problem was not fitted."
    if result.null is None:
        return "None: the penalty level was given by hand."
    no_bound = "This is no bound on false discoveries once some features do matter."
    return (
        f"{result.guarantee.value.capitalize()}: if no penalised feature matters, the chance of "
        f"selecting any is at most {result.options['alpha']:g}, "
        f"{_CONDITIONS[result.null]}. {_beyond_conditions(result)}"
        f"{'' if result.fdr else no_bound}"
    ).rstrip()


def gate_text(result: FitRecord) -> str:
    """Say what the gate for features that predict censoring did, or why it could not."""
    if result.gate_p_value is not None:
        test = "a score had to pass on the scale of its own spread too"
        if result.gate_null == "score":
            test = "the features predict censoring, so the fit had to beat the score null too"
        verdict = "" if result.selected else ", and did not"
        return f"Gate: {test} (p = {p_text(result.gate_p_value)}){verdict}"
    if not _has_gate(result) or result.selected:
        return ""
    return (
        "Gate: not run on an empty fit. If the features predict censoring, shuffling can miss what "
        "the score null finds"
    )


def _has_gate(result: FitRecord) -> bool:
    is_default = result.options["null"] == "auto" and result.null == "permutation"
    return is_default and result.events < result.n


def _beyond_conditions(result: FitRecord) -> str:
    """Say what the promise rests on if censoring depends on the features."""
    if result.gate_null == "studentised" and _has_gate(result):
        return "If censoring does depend on them, it rests on the gate, and is approximate. "
    if result.gate_null == "score" and result.gate_p_value is not None:
        return (
            "Censoring does depend on them here, so it rests on the score null, in large samples. "
        )
    return ""


def coefficient_columns(result: FitRecord, positions: list[int]) -> dict[str, Any]:
    """Return the columns of the coefficient table, for some features."""
    roles = dict.fromkeys(result.selected, "selected")
    roles |= dict.fromkeys(result.unpenalized, "unpenalized")
    p_values = result.marginal_p_values
    return {
        "feature": [result.names[position] for position in positions],
        "role": [roles.get(position, "not selected") for position in positions],
        "coef": result.coef.numpy()[positions],
        "coef_std": result.coef_std.numpy()[positions],
        "score": result.scores.numpy()[positions],
        "marginal_p_value": (
            np.full(len(positions), np.nan) if p_values is None else p_values.numpy()[positions]
        ),
    }


def feature_columns(result: FitRecord, positions: list[int]) -> dict[str, Any]:
    """Return those columns, with the refit's coefficient and the verdict of the strongest term."""
    made_of = {term.name: term.features for term in result.model_terms or ()}
    place = {result.names[at]: at for at in result.selected}
    strongest: dict[int, Verdict] = {}
    for verdict in ranked(result.verdicts):
        for at in made_of.get(verdict.term) or [place[verdict.term]]:
            strongest.setdefault(at, verdict)
    selected, refit = {*result.selected}, result.refit_coef.numpy()
    verdicts = verdict_columns([strongest[at] if at in selected else None for at in positions])
    return coefficient_columns(result, positions) | {"refit_coef": refit[positions]} | verdicts


def term_columns(result: FitRecord, all_terms: bool) -> dict[str, Any]:
    """Return the columns of the table of terms."""
    view, found = result.by_term, result.candidates
    rows = list(range(len(view.names))) if all_terms else view.used
    fitted = coefficient_columns(view, rows)
    sizes = {term.name: term.size for term in result.terms}
    verdicts = {verdict.term: verdict for verdict in result.verdicts}
    columns: dict[str, Any] = {
        "term": fitted["feature"],
        "kind": [bases.COLUMN] * len(rows) if found is None else found.kind_names(rows),
        "role": fitted["role"],
        "df": np.ones(len(rows), dtype=np.int32) if found is None else found.widths.numpy()[rows],
        "weight": np.ones(len(rows)) if found is None else found.weights.numpy()[rows],
        "size": np.array([sizes.get(name, 0.0) for name in fitted["feature"]]),
        "score": fitted["score"],
        "p_adjusted": fitted["marginal_p_value"],
        **verdict_columns([*map(verdicts.get, fitted["feature"])]),
    }
    if found is not None and found.gene_sets:
        genes: list[Any] = [found.gene_sets.get(name, (np.nan, np.nan)) for name in columns["term"]]
        columns["genes_found"], columns["genes_listed"] = np.reshape(genes, (-1, 2)).T
    return columns


def near_misses(result: FitRecord, count: int = _NEAR_MISSES) -> list[int]:
    """Return the positions of the unselected features with the highest scores."""
    scores = result.scores.numpy().copy()
    scores[result.used] = 0
    return [int(at) for at in np.argsort(-scores, kind="stable")[:count] if scores[at] > 0]


def summarise(result: FitRecord) -> str:
    """Describe a result in plain text."""
    if result.baseline is None:
        return wrapped(f"Not fitted ({result.status.value}). {result.reason}")
    refined = ", refined" if result.options["refine"] else ""
    if result.fdr:
        refined = f", false discovery rate {result.fdr:g}"
    heading = (
        f"PIC-Cox ({_PENALTY_NAMES[result.options['penalty']]}{refined}): {subjects_text(result)}, "
        f"{result.events:,} events, {len(result.names):,} features"
    )
    if result.candidates is not None:
        heading += f", {counted(len(result.candidates.names), 'term')}"
    parts = [heading, *_findings(result), _calibration(result)]
    if result.mixture is not None:
        parts.append(predictor_text(result, result.mixture))
    parts += [wrapped(f"Note: {note}") for note in result.notes]
    return "\n\n".join(parts)


def subjects_text(result: FitRecord) -> str:
    """Count the subjects, and their rows where those are more."""
    rows = f" in {result.n_rows:,} rows" * (result.n_rows > result.n)
    return counted(result.n, "subject") + rows


def predictor_text(result: FitRecord, mixture: Mixture) -> str:
    """Describe a predictor in one paragraph."""
    share = f", with {mixture.sparse_share:.0%} on those that single out the selection"
    return wrapped(
        f"Predictor: Bayesian Cox models on {counted(len(mixture.used), 'feature')}, averaged by "
        f"their evidence{share * bool(result.selected)}. The guarantee is not about it."
        f"{'' if mixture.converged else ' It did not converge.'}"
    )


def _findings(result: FitRecord) -> list[str]:
    view = result.by_term
    noun = "feature" if view is result else "term"
    parts = [f"No {noun} was selected."]
    if result.selected:
        parts = [term_tables.selected_text(result)]
    elif misses := near_misses(view):
        columns, rows = coefficient_columns(view, misses), []
        for at, score, p in zip(misses, columns["score"], columns["marginal_p_value"], strict=True):
            share = f"{score / result.lam:.0%}" if result.lam else ""
            rows.append([view.names[at], f"{score:.4f}", share, p_text(p)])
        table = text_table([noun, "score", "of lambda", "adjusted p"], rows)
        parts[0] += f" The near misses:\n{table}"
    if result.unpenalized:
        parts.append("Unpenalised covariates:\n" + _covariates(result))
    return parts


def _covariates(result: FitRecord) -> str:
    terms, refit = [term for term in result.terms if not term.penalized], result.refit_coef
    rows = [[term.name, *term_tables.effect_cells(result, term, refit)] for term in terms]
    return text_table(["feature", *term_tables.effect_header(result)], rows)


def _calibration(result: FitRecord) -> str:
    source = "given" if result.null is None else f"{result.null} null"
    if result.null_draws is not None:
        source += f", {len(result.null_draws):,} draws, seed {result.options['seed']}"
    lines = [f"Lambda: {result.lam:.4g} ({source}); empty from {result.zero_threshold:.4g} up"]
    if result.candidates is not None and len(result.candidates.families) > 1:
        lines.append(term_tables.shares_text(result.candidates.families))
    if (p_value := result.p_value) is not None:
        at_floor = result.null_draws is not None and p_value * (len(result.null_draws) + 1) < 1.5
        floor = " (the least that these draws can show)" * at_floor
        lines.append(f"P-value of 'no feature matters': {p_text(p_value)}{floor}")
    if gate := gate_text(result):
        lines.append(gate)
    promise = guarantee_text(result)
    lines.append(f"Guarantee: {promise[0].lower()}{promise[1:]}")
    lines.append(
        f"Status: {result.status.value} after {result.steps} steps, KKT violation "
        f"{result.kkt:.1e}. {result.reason}".rstrip()
    )
    return "\n".join(map(wrapped, lines))
