"""The sections of the page."""

import json
import platform
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import metadata
from typing import TYPE_CHECKING, Any

import yaml

from torchpic import __version__
from torchpic.checks.policy import doubts
from torchpic.core import bases
from torchpic.fitting.resampling import CoefficientPath
from torchpic.inference import hazard_ratios
from torchpic.inference.hazard_ratios import Refit
from torchpic.messages import Note
from torchpic.metrics.assessment import Assessment, labelled_rows
from torchpic.options.terms import asked_for
from torchpic.report import curves, effects, selection, style
from torchpic.report.extras import Subjects
from torchpic.report.markup import TRAINING, bullets, element, figure, section, table, wrap
from torchpic.results.result import Guarantee, PICResult, Status
from torchpic.results.summary import coefficient_columns, gate_text, near_misses
from torchpic.results.text import p_text

if TYPE_CHECKING:
    import pandas as pd

_MOST_NAMED, _MOST_PANELS, _MOST_IN_FOREST = 12, 12, 80
_RISK_GROUPS = 3
_training_figure = partial(figure, source=TRAINING)
_MOST_SET = 200
_PANEL_SIZE = (4.0, 3.0)
_PACKAGES = ("torch", "pytorch-lightning", "torchsurv", "numpy", "pandas", "matplotlib")


def warnings_in(result: PICResult, notes: Sequence[str]) -> list[Note]:
    """Return the doubts about the data, the fit's and the reader's, each once."""
    return doubts([*result.notes, *notes])


def overview(result: PICResult, notes: Sequence[str], achieved: str) -> str:
    """Say what was found, under which promise, and how well it predicts."""
    if result.baseline is None:
        return element("p", f"Not fitted ({result.status.value}). {result.reason}", "alert")
    features, result = len(result.names), result.by_term
    names = [result.names[at] for at in curves.strongest(result)] if result.selected else []
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    finding = f"Selected: {', '.join(names[:_MOST_NAMED])}{more}."
    if not names:
        finding = "No feature was selected. That does not show that none matters."
        if misses := [result.names[at] for at in near_misses(result, 3)]:
            finding += f" The nearest misses: {', '.join(misses)}."
    facts = {
        "subjects": f"{result.n:,}",
        **({"rows": f"{result.n_rows:,}"} if result.extra_rows else {}),
        "events": f"{result.events:,}",
        "features": f"{features:,}",
        **({} if result.candidates is None else {"terms": f"{len(result.names):,}"}),
        "selected": f"{len(result.selected):,}",
        "penalty level λ": f"{result.lam:.3g}",
    }
    if result.p_value is not None:
        draws = 0 if result.null_draws is None else len(result.null_draws)
        at_floor = draws > 0 and result.p_value * (draws + 1) < 1.5
        floor = f", the least that {draws:,} draws can show" * at_floor
        facts[f"p-value of “no feature matters”{floor}"] = p_text(result.p_value)
    cards = (wrap("div", [element("b", v), element("span", k)]) for k, v in facts.items())
    kind = "No" if result.guarantee == Guarantee.NONE else result.guarantee.value.capitalize()
    promise = f"{kind} guarantee:{result.guarantee_text.partition(':')[2]}"
    return "".join(
        [
            element("p", result.reason, "alert"),
            *(element("p", note, "warning") for note in warnings_in(result, notes)),
            element("p", finding, "lead"),
            element("p", achieved, "lead"),
            wrap("div", cards, "facts"),
            element("p", promise, "caution" if result.guarantee == Guarantee.NONE else "promise"),
        ]
    )


def data(result: PICResult, notes: Sequence[str]) -> str:
    """List what was read and dropped."""
    facts = []
    if "strata" in result.design and result.baseline is not None:
        facts.append(f"Each of {len(result.baseline.strata or ()):,} strata has its own baseline.")
    if "weight" in result.design:
        facts.append("Subjects count by their case weights.")
    if "entry" in result.design:
        whose = "Rows" if "subject" in result.design else "Subjects"
        facts.append(f"{whose} are at risk from their entry times on.")
    if "subject" in result.design:
        facts.append("A subject's rows count as one in the null, the intervals and every split.")
    if {"entry", "subject"} <= {*result.design}:
        facts.append(
            "Risk groups are of rows, so a subject can pass from one to another. A predicted curve "
            "holds a row's values from time 0 on."
        )
    if result.backbone is not None:
        facts.append("The penalised features are a backbone's outputs, not measured variables.")
    above = warnings_in(result, notes)
    texts = dict.fromkeys([*notes, *result.notes, *facts])
    return section("Data", bullets(text for text in texts if text not in above))


def selected(
    result: PICResult, path: CoefficientPath | None, stability: "pd.DataFrame | None"
) -> str:
    """Show the coefficients or the near misses, and the evidence for them."""
    noun, result = "feature" if result.candidates is None else "term", result.by_term
    misses = [] if result.selected else near_misses(result)
    positions = [*curves.strongest(result)] * bool(result.selected) + result.unpenalized + misses
    rows = [
        [
            name,
            role.replace("penalized", "penalised"),
            f"{per_sd:.3f}",
            f"{per_unit:.4g}".replace("nan", "-"),
        ]
        + (["-", "-"] if role == "unpenalized" else [f"{score:.4f}", p_text(p_value)])
        for name, role, per_unit, per_sd, score, p_value in _rows(result, positions)
    ]
    plots = []
    if result.null_draws is not None:
        caption = "Something is selected when the observed λ₀ lies right of the dashed line."
        if gate := gate_text(result):
            caption += f" {gate}."
        plots.append(_training_figure(partial(selection.plot_null, result), "null", caption))
    if shown := selection.scored_features(result):
        caption = (
            "A feature past the line is left out when others explain it away; one short of it "
            "can be selected once others are in."
        )
        size = _at_least_usual(style.size_for_rows(len(shown)))
        draw = partial(selection.plot_scores, result)
        plots.append(_training_figure(draw, "scores", caption, size))
    if path is not None:
        caption = "The fit at each penalty level. Only the dashed level is calibrated."
        caption += " These fits are not refined." * result.options["refine"]
        draw = partial(effects.plot_path, path)
        plots.append(_training_figure(draw, "path", caption, effects.path_size(path)))
    if stability is not None:
        caption = f"The whole selection, repeated on {stability['resamples'].max()} subsamples."
        size = _at_least_usual(
            style.size_for_rows(len(selection.stable_features(stability, result)))
        )
        draw = partial(selection.plot_stability, stability, result)
        plots.append(_training_figure(draw, "stability", caption, size))
    absent = {"the coefficient path": path is None, "selection stability": stability is None}
    missing = " and ".join(name for name, is_absent in absent.items() if is_absent)
    why_missing = f"Not drawn: {missing}. Compute that in Python and give it to write_report."
    legend = (
        "Coefficients are the model's own log hazard ratios. The score and its p-value look at "
        "each feature alone, adjusted for having looked at all; they do not test the coefficient."
    )
    if result.candidates is not None:
        legend += " A term of several columns has the SD of its log-hazard, which has no sign."
    return section(
        "Selection",
        table([noun, "role", "coef per SD", "coef per unit", "score", "adjusted p"], rows),
        element("p", legend * bool(rows), "aside"),
        wrap("div", plots, "plots"),
        element("p", why_missing * bool(missing), "aside"),
    )


def ratios(refit: Refit | None) -> str:
    """Show the refit."""
    if refit is None or not refit.names:
        return ""
    parts = [element("p", hazard_ratios.heading(refit))]
    parts += [element("p", note, "caution") for note in refit.notes]
    if refit.coef.isfinite().any():
        optimistic = hazard_ratios.interval_kind(refit) == "optimistic"
        parts += [
            element("p", refit.caveat, "caution" if optimistic else "promise"),
            *(table(*one) for one in hazard_ratios.worded_tables(refit)),
            element("p", hazard_ratios.ph_text(refit)),
        ]
        if 0 < (count := len(hazard_ratios.with_ratios(refit))) <= _MOST_IN_FOREST:
            size = style.size_for_rows(count)
            source = "" if hazard_ratios.interval_kind(refit) == "held out" else TRAINING
            draw = partial(effects.plot_hazard_ratios, refit)
            forest = figure(draw, "hazard_ratios", size=size, source=source)
            parts.append(wrap("div", [forest], "plots"))
    return section("Hazard ratios", *parts)


def survival(result: PICResult, training: Subjects | None) -> str:
    """Show the model's curves, and the training subjects' own."""
    plots, panels, about_panels = [], [], ""
    if result.status != Status.SEPARATED:
        caption = "For a subject with every feature at its mean."
        if result.bent:
            caption = "For a subject with the mean log-hazard."
        for kind in ("survival", "hazard"):
            baseline = partial(curves.plot_baseline, result, kind=kind)
            plots.append(_training_figure(baseline, f"baseline_{kind}", caption))
    if training is not None:
        caption = "On the subjects that made the selection, so the gaps are optimistic."
        plots.append(_risk_groups(result, training, caption * bool(result.selected), TRAINING))
    if training is not None and result.selected and result.status != Status.SEPARATED:
        draw = partial(curves.plot_feature_survival, result, training.x)
        # A level of a category, or a gene of a set, does not move by itself.
        apart = {t.features[0] for t in result.terms if t.kind in (bases.COLUMN, bases.CURVE)}
        features = [at for at in curves.strongest(result) if at in apart]
        panels = [
            _training_figure(partial(draw, at), f"feature_{rank}", size=_PANEL_SIZE)
            for rank, at in enumerate(features[:_MOST_PANELS], 1)
        ]
        about_panels = (
            "Predicted survival across each feature's quartiles, with the others at their means"
            + f", for the {_MOST_PANELS} strongest" * (len(features) > _MOST_PANELS)
            + ":"
        )
    return section(
        "Survival",
        wrap("div", plots, "plots"),
        element("p", about_panels * bool(panels)),
        wrap("div", panels, "panels"),
    )


def held_out(result: PICResult, assessment: Assessment | None, subjects: Subjects | None) -> str:
    """Show the metrics, and the held-out subjects' curves."""
    parts, plots = [], []
    if assessment is not None:
        parts = [
            element("p", f"{assessment.n:,} subjects with {assessment.events:,} events."),
            table(["metric", "value"], labelled_rows(assessment)),
            bullets(assessment.notes),
        ]
    if subjects is not None:
        plots = [_risk_groups(result, subjects, "On held-out subjects, at the training cuts.")]
    return section(
        "The selection on held-out subjects", wrap("div", [wrap("div", parts), *plots], "plots")
    )


def repeat(result: PICResult, settings: Mapping[str, Any] | None) -> str:
    """List what it takes to repeat the run."""
    source = "given by hand" if result.null is None else f"from the {result.null} null"
    run = (
        f"Seed {result.options['seed']}; λ = {result.lam:.6g}, {source}; status "
        f"{result.status.value} after {result.steps} steps, KKT violation {result.kkt:.1e}."
    )
    return settings_section(settings or result.options, run)


def settings_section(settings: Mapping[str, Any], run: str = "") -> str:
    """List the settings and the versions."""
    versions = [f"torchpic {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{package} {_version(package)}" for package in _PACKAGES]
    plain = json.loads(json.dumps(_abridged(settings), default=_plain))
    return section(
        "Settings",
        element("p", run),
        element("pre", yaml.safe_dump(plain, sort_keys=False, allow_unicode=True)),
        element("p", f"Written with {', '.join(versions)}, on {platform.system()}.", "aside"),
    )


def _rows(result: PICResult, positions: list[int]) -> list[tuple[Any, ...]]:
    columns = coefficient_columns(result, positions)
    wanted = "feature", "role", "coef", "coef_std", "score", "marginal_p_value"
    return list(zip(*(columns[name] for name in wanted), strict=True))


def _risk_groups(result: PICResult, subjects: Subjects, caption: str, source: str = "") -> str:
    draw = partial(
        curves.draw_risk_groups,
        result,
        result.risk_groups(subjects.x, _RISK_GROUPS),
        subjects.outcomes,
        _RISK_GROUPS,
    )
    pooled = " Strata are pooled." * ("strata" in result.design)
    name = "training_risk_groups" if source else "held_out_groups_at_training_cuts"
    return figure(draw, name, (caption + pooled).strip(), style.TALL, source)


def _at_least_usual(size: tuple[float, float]) -> tuple[float, float]:
    return size[0], max(size[1], style.SIZE[1])


def _abridged(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Give only the size of a long option on terms. Gene sets can name millions of genes."""
    shown = dict(settings)
    for key in asked_for(settings):
        parts = given.values() if isinstance(given := settings[key], dict) else [given]
        if (count := sum(len(one) if isinstance(one, list) else 1 for one in parts)) > _MOST_SET:
            shown[key] = f"{count:,} entries, which the saved model holds"
    return shown


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(unknown)"
