"""The sections on prediction, terms, associations and stand-ins."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from torchpic.core import bases
from torchpic.inference.external import doubts
from torchpic.inference.hazard_ratios import Refit
from torchpic.inference.stand_ins import stand_in_text
from torchpic.inference.validation import Validation, worded_table
from torchpic.messages import option
from torchpic.report import curves, performance, style, terms
from torchpic.report.extras import Subjects
from torchpic.report.markup import TRAINING, bullets, element, figure, section, table, wrap
from torchpic.report.volcano import plot_volcano
from torchpic.results.associations import association_columns
from torchpic.results.result import PICResult
from torchpic.results.text import p_text

_STRONGEST, _MOST_TERMS = 10, 12
_TERM_CAPTIONS = {
    bases.GROUP: "A group's columns enter together. Any counts are of rows.",
    bases.CURVE: "The feature's line and curve together. It is straight beyond the outer knots.",
    bases.INTERACTION: "Without the interaction, these would be parallel.",
    bases.GENE_SET: "The fewest genes that make up 80% of the score. None is a finding by itself.",
}


def headline(result: PICResult, validation: Validation | None) -> str:
    """Say in a sentence what the best model achieves."""
    if validation is None or ((name := validation._named(None)) == "selection" and not result.used):
        remedy = f"Many small effects can still predict: {option('model.predictor', True)} tries."
        return remedy * (not result.selected and not result.has_predictor)
    (lower, upper), gain = validation.c_index_interval[name], validation.gain[name]
    whose = performance.whose(validation).replace("training", "on the training")
    text = (
        f"{whose.capitalize()}, the {name} has a C-index of "
        f"{validation.c_index[name]:.3f} (95% CI {lower:.3f} to {upper:.3f})"
    )
    least, most = validation.gain_interval[name]
    if not performance.has_covariates(validation) or np.isnan(gain):
        return text + ", which chance could give" * (lower <= 0.5 <= upper) + "."
    return f"{text}: {gain:+.3f} ({least:+.3f} to {most:+.3f}) against the covariates alone."


def comparison(validation: Validation, horizon: float | None) -> str:
    """Return the table of the models and its plots."""
    whose, outcomes = performance.whose(validation), validation._outcomes
    repeats, count = validation.folds.numel() // validation.n_rows, len(validation.results)
    about, stem = f"{validation.n:,} subjects with {validation.events:,} events", "held_out"
    cuts = "Groups are the thirds of these subjects' log-hazards."
    if count > 1:
        stem = "out_of_fold"
        about += f", in {count // repeats} folds{f', drawn {repeats} times' * (repeats > 1)}"
        about += ". Each subject is scored by models that were fitted without it"
        cuts = "Groups are the thirds of each fold's log-hazards."
    cuts += " Strata are pooled." * (outcomes.strata is not None)
    first = " From the first repeat." * (repeats > 1)
    legend = (
        "Covariates are the unpenalised columns alone; a model without columns scores 0.5. The "
        "Brier score is integrated over time, and lower is better. A calibration slope below 1 "
        "means that risks are too extreme."
    )
    plots = [
        figure(
            partial(performance.plot_validation_groups, validation),
            f"{stem}_risk_groups",
            cuts + first,
            style.TALL,
        ),
        figure(
            partial(performance.plot_calibration, validation, horizon),
            f"{stem}_calibration",
            f"Subjects are grouped by their predicted chance; bars are 95% intervals.{first}",
            style.TALL,
        ),
        figure(partial(performance.plot_gain, validation), f"{stem}_gain", size=style.FLAT),
    ]
    urgent = doubts(validation.notes)
    titles = {"out of fold": "Cross-validation", "held out": "Validation on other subjects"}
    return section(
        titles.get(whose, "On the training subjects"),
        *(element("p", note, "caution") for note in urgent),
        element("p", f"{about}."),
        table(*worded_table(validation)),
        element("p", legend, "aside"),
        bullets(note for note in validation.notes if note not in urgent),
        wrap("div", plots, "plots"),
    )


def wider_terms(result: PICResult, refit: Refit | None, training: Subjects | None) -> str:
    """Draw each selected term that is more than a single column."""
    wider = [term for term in result.terms if term.kind != bases.COLUMN]
    wider.sort(key=lambda term: -abs(term.size))
    about, source = "These are the selection's own, penalised estimates.", TRAINING
    fit: Refit | PICResult = result
    if refit is not None and refit.coef.isfinite().any():
        fit, source = refit, "" if refit.held_out else TRAINING
        about = f"From the refit, with pointwise {100 * refit.level:g}% intervals. {refit.caveat}"
    plots = [
        figure(
            partial(terms.plot_term, fit, None if training is None else training.x, term.name),
            f"term_{rank}",
            _TERM_CAPTIONS[term.kind],
            terms.size_of(term),
            TRAINING if term.kind == bases.GENE_SET else source,
        )
        for rank, term in enumerate(wider[:_MOST_TERMS], 1)
    ]
    has_effects = any(term.kind != bases.GENE_SET for term in wider)
    about = f"The model's other features are at their means. {about}" * has_effects
    about += f" The {len(plots)} strongest of {len(wider):,} are drawn." * (len(wider) > len(plots))
    return section("Terms", element("p", about.strip()), wrap("div", plots, "plots"))


def stand_ins(result: PICResult, found: Mapping[str, Mapping[str, float]] | str | None) -> str:
    """Say of each selected feature whether others could take its place, or why that is unknown."""
    if isinstance(found, str) or not found:
        return section("Stand-ins", element("p", found or "", "aside"))
    names = [result.names[at] for at in curves.strongest(result)]
    rows = [[name, stand_in_text(name, found[name])] for name in names if name in found]
    legend = (
        "Among correlated features, the selected one can be a neighbour of the one that matters. "
        "Each set is the fewest features that hold the evidence for a place, with their shares."
    )
    legend += " Only single columns have stand-ins." * (result.candidates is not None)
    listing = wrap("div", [table(["selected", "who could take its place"], rows)], "wordy")
    return section("Stand-ins", listing, element("p", legend, "aside"))


def associations(result: PICResult) -> str:
    """Show the volcano and the strongest features, if the fit has their p-values."""
    noun, result = "feature" if result.candidates is None else "term", result.by_term
    columns, _ = association_columns(result)
    if not (count := np.count_nonzero(~np.isnan(columns["p_value"]))):
        return ""
    order = np.lexsort((-np.abs(columns["z"]), columns["p_value"]))[: min(count, _STRONGEST)]
    rows = [
        [result.names[at], f"{columns['z'][at]:+.2f}".replace("+nan", "-")]
        + [p_text(columns[name][at]) for name in ("p_value", "q_value", "p_adjusted")]
        for at in order
    ]
    about = (
        f"{np.count_nonzero(columns['q_value'] <= 0.1):,} of {count:,} {noun}s have q ≤ 0.1. "
        f"Each is tested alone{', given the covariates' * bool(result.unpenalized)}, so one that "
        "only follows another is among them."
    )
    volcano = figure(partial(plot_volcano, result), "volcano", source=TRAINING)
    listing = table([noun, "z", "p", "q", "adjusted p"], rows)
    return section("Associations", element("p", about), wrap("div", [volcano, listing], "plots"))
