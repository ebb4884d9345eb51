"""The numbers, tables and pictures of each section, for the macros of templates/sections.html."""

import json
import platform
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import yaml

from torchpic import __version__
from torchpic.core import bases
from torchpic.deep.ensemble import CrossFit
from torchpic.findings import Findings, Sample
from torchpic.inference import hazard_ratios as ratios
from torchpic.inference.external import doubts
from torchpic.inference.hazard_ratios import Refit
from torchpic.inference.stand_ins import stand_in_text
from torchpic.inference.validation import worded_table
from torchpic.messages import option
from torchpic.metrics.assessment import labelled_rows
from torchpic.options.terms import asked_for
from torchpic.report import curves, effects, performance
from torchpic.report.gallery import TRAINING, Gallery, Picture
from torchpic.report.incidence import cause_name, draw_incidence
from torchpic.report.selection import plot_null, plot_scores, plot_stability, scored_features
from torchpic.report.terms import plot_term
from torchpic.report.volcano import plot_volcano
from torchpic.results.associations import association_columns
from torchpic.results.competing import CompetingRisks
from torchpic.results.record import Status
from torchpic.results.result import PICResult
from torchpic.results.summary import coefficient_columns, gate_text, near_misses
from torchpic.results.text import p_text

# A macro's arguments, by their names.
Content = dict[str, Any]

_MOST_NAMED, _MOST_PLOTS, _MOST_IN_FOREST, _MOST_ASSOCIATIONS = 12, 12, 80, 10
_MOST_ENTRIES = 200
_RISK_GROUPS = 3
_PANEL_SIZE = (4.0, 3.0)
_PACKAGES = ("torch", "pytorch-lightning", "torchsurv", "numpy", "pandas", "matplotlib")


def finding(result: PICResult) -> Content:
    """Name what was selected, or what came nearest."""
    result = result.by_term
    names = [result.names[at] for at in curves.strongest(result)] if result.selected else []
    return {
        "selected": names[:_MOST_NAMED],
        "more": len(names[_MOST_NAMED:]),
        "near_misses": [result.names[at] for at in near_misses(result, 3)],
    }


def causes(model: CompetingRisks) -> Content:
    """List each cause's selection."""
    rows = [
        [cause_name(cause), f"{result.events:,}", ", ".join(result.selected_terms) or "nothing"]
        for cause, result in model.results.items()
    ]
    return {"rows": rows, "p_value": model.p_value}


def headline(found: Findings) -> str:
    """Say in a sentence what the best model achieves."""
    result, validation = found.result, next(iter(found.validations), None)
    if validation is None or (validation.model_name(None) == "selection" and not result.used):
        remedy = f"Many small effects can still predict: {option('model.predictor', True)} tries."
        return "" if result.selected or result.has_predictor else remedy
    name = validation.model_name(None)
    (lower, upper), gain = validation.c_index_interval[name], validation.gain[name]
    whose = performance.whose(validation).replace("training", "on the training")
    text = (
        f"{whose.capitalize()}, the {name} has a C-index of "
        f"{validation.c_index[name]:.3f} (95% CI {lower:.3f} to {upper:.3f})"
    )
    if not validation.has_covariates or np.isnan(gain):
        return f"{text}, which chance could give." if lower <= 0.5 <= upper else f"{text}."
    least, most = validation.gain_interval[name]
    return f"{text}: {gain:+.3f} ({least:+.3f} to {most:+.3f}) against the covariates alone."


def facts(result: PICResult) -> Content:
    """Give the fit's main numbers, and whether its p-value is the least that the draws allow."""
    draws, p_value = result.null_draws, result.p_value
    is_at_floor = draws is not None and p_value is not None and p_value * (len(draws) + 1) < 1.5
    return {"result": result, "is_at_floor": is_at_floor}


def incidence(
    model: CompetingRisks, findings: Sequence[Findings], gallery: Gallery
) -> list[Picture]:
    """Draw each cause's incidence, in the training subjects and in any others."""
    by_cause = [*zip(model.results, findings, strict=True)]
    training = {cause: found.training for cause, found in by_cause if found.training}
    others = {cause: found.held_out for cause, found in by_cause if found.held_out}
    compared = [found.held_out_comparison for found in findings]
    if not training and any(validation and validation.includes_fitted for validation in compared):
        training, others = others, {}
    pictures = []
    for stem, samples, source in (("training", training, TRAINING), ("held_out", others, "")):
        for number, cause in enumerate(samples, 1):
            plot = partial(draw_incidence, model, samples, cause, _RISK_GROUPS)
            pictures.append(gallery.of_cause(number).draw(f"{stem}_incidence", plot, source=source))
    return pictures


def design(result: PICResult) -> list[str]:
    """Say how the fit treated strata, weights, entry times, subjects and a backbone."""
    sentences = []
    if "strata" in result.design and result.baseline is not None:
        count = len(result.baseline.strata or ())
        sentences.append(f"Each of {count:,} strata has its own baseline.")
    if "weight" in result.design:
        sentences.append("Subjects count by their case weights.")
    if "entry" in result.design:
        whose = "Rows" if "subject" in result.design else "Subjects"
        sentences.append(f"{whose} are at risk from their entry times on.")
    if "subject" in result.design:
        sentences.append(
            "A subject's rows count as one in the null, the intervals and every split."
        )
    if {"entry", "subject"} <= {*result.design}:
        sentences.append(
            "Risk groups are of rows, so a subject can pass from one to another. A predicted curve "
            "holds a row's values from time 0 on."
        )
    if result.backbone is not None:
        sentences.append("The penalised features are a backbone's outputs, not measured variables.")
    return sentences


def selection(found: Findings, gallery: Gallery) -> Content:
    """Show the coefficients or the near misses, and the evidence for them."""
    result, path, stability = found.result.by_term, found.coefficient_path, found.stability
    positions = [*result.unpenalized, *near_misses(result)]
    if result.selected:
        positions = [*curves.strongest(result), *result.unpenalized]
    columns, rows = coefficient_columns(result, positions), []
    for at, role in enumerate(columns["role"]):
        sizes = f"{columns['coef_std'][at]:.3f}", f"{columns['coef'][at]:.4g}".replace("nan", "-")
        test = f"{columns['score'][at]:.4f}", p_text(columns["marginal_p_value"][at])
        if role == "unpenalized":
            role, test = "unpenalised", ("-", "-")
        rows.append([columns["feature"][at], role, *sizes, *test])
    optional = {"the coefficient path": path, "selection stability": stability}
    has_null, has_stability = result.null_draws is not None, stability is not None
    return {
        "found": found,
        "rows": rows,
        "gate": gate_text(result),
        "null": has_null and gallery.draw("null", plot_null, result),
        "scores": scored_features(result) and gallery.draw("scores", plot_scores, result),
        "path": path is not None and gallery.draw("path", effects.plot_path, path),
        "stability": has_stability and gallery.draw("stability", plot_stability, stability, result),
        "absent": [name for name, given in optional.items() if given is None],
    }


def stand_ins(found: Findings) -> Content:
    """Say of each selected feature whether others could take its place."""
    result, candidates = found.result, found.stand_ins or {}
    names = [result.names[at] for at in curves.strongest(result)]
    rows = [[name, stand_in_text(name, candidates[name])] for name in names if name in candidates]
    return {"found": found, "rows": rows}


def terms(found: Findings, gallery: Gallery) -> Content | None:
    """Draw each selected term that is more than a single column."""
    wider = [term for term in found.result.terms if term.kind != bases.COLUMN]
    if not wider:
        return None
    wider.sort(key=lambda term: -abs(term.size))
    refit = found.refit if found.refit and found.refit.coef.isfinite().any() else None
    plot = partial(plot_term, refit or found.result, found.training and found.training.x)
    pictures = []
    for rank, term in enumerate(wider[:_MOST_PLOTS], 1):
        # The genes of a set are those of the selection, whoever was refitted.
        source = "" if refit and refit.held_out and term.kind != bases.GENE_SET else TRAINING
        pictures.append((term.kind, gallery.draw(f"term_{rank}", plot, term.name, source=source)))
    has_effects = any(term.kind != bases.GENE_SET for term in wider)
    return {"pictures": pictures, "count": len(wider), "has_effects": has_effects, "refit": refit}


def hazard_ratios(refit: Refit | None, gallery: Gallery) -> Content | None:
    """Show the refit."""
    if refit is None or not refit.names:
        return None
    kind, has_estimates, forest = ratios.interval_kind(refit), refit.coef.isfinite().any(), None
    if has_estimates and 0 < len(ratios.with_ratios(refit)) <= _MOST_IN_FOREST:
        source = "" if kind == "held out" else TRAINING
        forest = gallery.draw("hazard_ratios", effects.plot_hazard_ratios, refit, source=source)
    return {
        "heading": ratios.heading(refit),
        "refit": refit,
        "is_optimistic": kind == "optimistic",
        "tables": ratios.worded_tables(refit) if has_estimates else [],
        "proportionality": ratios.ph_text(refit),
        "forest": forest,
    }


def comparisons(found: Findings, horizon: float | None, gallery: Gallery) -> list[Content]:
    """Show the models side by side, out of fold and on other subjects."""
    # Curves of one cause, with the others censored, would overstate its risk.
    has_curves, draw, each = found.cause is None, partial(gallery.draw, source=""), []
    for validation in found.validations:
        stem = "out_of_fold" if len(validation.results) > 1 else "held_out"
        groups = partial(performance.plot_validation_groups, validation)
        calibration = partial(performance.plot_calibration, validation, horizon)
        content = {
            "whose": performance.whose(validation),
            "validation": validation,
            "scores": worded_table(validation),
            "cautions": doubts(validation.notes),
            "groups": has_curves and draw(f"{stem}_risk_groups", groups),
            "calibration": has_curves and draw(f"{stem}_calibration", calibration),
            "gain": draw(f"{stem}_gain", performance.plot_gain, validation),
        }
        each.append(content)
    return each


def held_out(found: Findings, gallery: Gallery) -> Content:
    """Show the selection's metrics on other subjects, and their curves."""
    result, name = found.result, "held_out_groups_at_training_cuts"
    return {
        "found": found,
        "rows": found.assessment and labelled_rows(found.assessment),
        "groups": found.held_out and _risk_groups(result, found.held_out, gallery, name, ""),
    }


def associations(result: PICResult, gallery: Gallery) -> Content | None:
    """Show the volcano and the strongest features, if the fit has their p-values."""
    by_term = result.by_term
    columns, _ = association_columns(by_term)
    if not (tested := np.count_nonzero(~np.isnan(columns["p_value"]))):
        return None
    order = np.lexsort((-np.abs(columns["z"]), columns["p_value"]))
    rows = [
        [by_term.names[at], f"{columns['z'][at]:+.2f}".replace("+nan", "-")]
        + [p_text(columns[name][at]) for name in ("p_value", "q_value", "p_adjusted")]
        for at in order[: min(tested, _MOST_ASSOCIATIONS)]
    ]
    return {
        "result": result,
        "associated": np.count_nonzero(columns["q_value"] <= 0.1),
        "tested": tested,
        "rows": rows,
        "volcano": gallery.draw("volcano", plot_volcano, by_term),
    }


def survival(found: Findings, gallery: Gallery) -> Content:
    """Show the model's curves, and those that the training subjects followed."""
    result, training = found.result, found.training
    has_curves = result.status != Status.SEPARATED
    baselines = [
        gallery.draw(f"baseline_{kind}", partial(curves.plot_baseline, result, kind=kind))
        for kind in (("survival", "hazard") if has_curves else ())
    ]
    features, panels = [], []
    if training is not None and result.selected and has_curves:
        # A level of a category, or a gene of a set, cannot vary while the others stay put.
        alone = {t.features[0] for t in result.terms if t.kind in (bases.COLUMN, bases.CURVE)}
        features = [at for at in curves.strongest(result) if at in alone]
        plot = partial(curves.plot_feature_survival, result, training.x)
        for rank, at in enumerate(features[:_MOST_PLOTS], 1):
            panels.append(gallery.draw(f"feature_{rank}", plot, at, size=_PANEL_SIZE))
    return {
        "result": result,
        "baselines": baselines,
        "groups": training and _risk_groups(result, training, gallery, "training_risk_groups"),
        "panels": panels,
        "count": len(features),
    }


def folds(model: CrossFit) -> list[list[Any]]:
    """Return a row for each fold of a cross-fitting."""
    return [
        [fold, f"{size:,}", f"{c_index:.3f}", p_text(p_value), selected, status]
        for fold, size, c_index, p_value, selected, status in model.to_frame().to_numpy()
    ]


def settings(given: Mapping[str, Any], findings: Sequence[Findings]) -> Content:
    """List what it takes to repeat the run."""
    versions = [f"torchpic {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{package} {metadata.version(package)}" for package in _PACKAGES]
    plain = json.loads(json.dumps(_abridged(given), default=_plain))
    return {
        "findings": findings,
        "config": yaml.safe_dump(plain, sort_keys=False, allow_unicode=True),
        "versions": versions,
        "system": platform.system(),
    }


def _risk_groups(
    result: PICResult, sample: Sample, gallery: Gallery, name: str, source: str = TRAINING
) -> Picture:
    labels = result.risk_groups(sample.x, _RISK_GROUPS)
    plot = partial(curves.draw_risk_groups, result, labels, sample.outcomes, _RISK_GROUPS)
    return gallery.draw(name, plot, source=source)


def _abridged(given: Mapping[str, Any]) -> dict[str, Any]:
    """Give only the size of a long option on terms. Gene sets can name millions of genes."""
    shown = dict(given)
    for key in asked_for(given):
        parts = given[key].values() if isinstance(given[key], dict) else [given[key]]
        count = sum(len(part) if isinstance(part, list) else 1 for part in parts)
        if count > _MOST_ENTRIES:
            shown[key] = f"{count:,} entries, which the saved model holds"
    return shown


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
