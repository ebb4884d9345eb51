"""The page of competing causes: their incidence together, and then each cause's own evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from torchpic.inference.external import compare_on, is_on_other_scale
from torchpic.inference.hazard_ratios import Refit
from torchpic.inference.refitting import refit_on
from torchpic.inference.validation import Validation, worded_table
from torchpic.inputs.causes import Cause
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, note_of
from torchpic.report import evidence, extras, markup, performance, sections, style
from torchpic.report.cohort import End, cohort
from torchpic.report.describing import usual_table
from torchpic.report.extras import StandIns, Subjects
from torchpic.report.incidence import Followed, cause_name, draw_incidence
from torchpic.report.markup import bullets, element, figure, section, table, wrap
from torchpic.report.methods import methods_text
from torchpic.results.competing import CompetingRisks
from torchpic.results.result import Guarantee, PICResult, Status
from torchpic.results.text import p_text

TITLE = "PIC-Cox report: competing risks"
_RISK_GROUPS = 3


@dataclass
class Findings:
    """What the subjects say of one cause's fit."""

    refit: Refit | None = None
    stand_ins: StandIns | Note | None = None
    crossed: Validation | None = None
    held_out: Validation | None = None
    notes: list[Note] = field(default_factory=list)


def examine(
    model: CompetingRisks,
    training: Followed | None,
    held_out: Followed | None = None,
    *,
    honest: Followed | None = None,
    folds: Array | bool = True,
    source: Any = None,
) -> dict[Cause, Findings]:
    """Refit and validate each cause.

    Args:
        honest: Other subjects, on whom to refit.
        folds: The folds, or whether to cross-validate if that takes seconds.
        source: The training table before encoding, if that is not its ``x``.
    """
    found = {cause: Findings() for cause in model.results}
    for cause, result in model.results.items():
        own = found[cause]
        if training is not None:
            subjects = _of(cause, training)
            own.stand_ins = extras.quick_stand_ins(result, subjects)
            try:
                own.refit = refit_on(result, *_of(cause, honest or training), honest is not None)
            except InputError as error:
                own.notes.append(note_of(error).after("No hazard ratios: "))
            raw = subjects if source is None else subjects._replace(x=source)
            if isinstance(crossed := _cross_validated(result, raw, folds), Note):
                own.notes.append(crossed)
            else:
                own.crossed = crossed
        if held_out is not None:
            try:
                own.held_out = compare_on(result, *_of(cause, held_out))
            except InputError as error:
                if is_on_other_scale(error):
                    raise
                own.notes.append(note_of(error).after("Not assessed on the held-out subjects: "))
    return found


def parts(
    model: CompetingRisks,
    found: Mapping[Cause, Findings],
    training: Followed | None,
    held_out: Followed | None,
    notes: Sequence[str],
    settings: Mapping[str, Any] | None,
    described: pd.DataFrame | None = None,
) -> list[str]:
    """Return the page's sections; ``described`` is the table of characteristics."""
    first = next(iter(model.results.values()))
    if described is None and training is not None:
        subjects = next(iter(training.x.values())), training.outcomes
        described = usual_table(pooled(model), {"Fitted": subjects})
    urgent = [note for note in sections.warnings_in(first, notes) if note in notes]
    made = [
        *(element("p", note, "warning") for note in urgent),
        _overview(model),
        cohort(End.of(pooled(model)), notes, described),
        _incidence(model, training, held_out),
        section("Data", bullets(note for note in notes if note not in urgent)),
    ]
    for number, (cause, result) in enumerate(model.results.items(), 1):
        with markup.naming_figures(f"cause_{number}_"):
            made += _one_cause(cause, result, found[cause], training, notes)
    shared = first.options | {"alpha": model.alpha}
    return [*made, sections.settings_section(settings or shared)]


def assessment(
    model: CompetingRisks,
    others: Followed,
    found: Mapping[Cause, Validation],
    notes: Sequence[str],
) -> list[str]:
    """Return the sections of a page on other subjects."""
    is_fitted = any(performance.whose(one) == "training data" for one in found.values())
    made = [_overview(model), _incidence(model, *((others, None) if is_fitted else (None, others)))]
    for cause, validation in found.items():
        made += [element("h1", f"The hazard of {cause_name(cause)}"), _comparison(validation)]
    return [*made, section("Data", bullets(notes))]


def pooled(model: CompetingRisks) -> PICResult:
    """Return what describes the cohort: a fit with every cause's events and columns."""
    results = [*model.results.values()]
    selected = sorted({at for one in results for at in one.selected})
    return replace(results[0], selected=selected, events=sum(one.events for one in results))


def _of(cause: Cause, followed: Followed) -> Subjects:
    return Subjects(followed.x[cause], followed.endings.of(cause, followed.outcomes))


def _cross_validated(
    result: PICResult, training: Subjects, folds: Array | bool
) -> Validation | Note | None:
    if isinstance(folds, bool):
        return extras.quick_validation(result, training) if folds else None
    return extras.validation_on(result, training, folds)


def _overview(model: CompetingRisks) -> str:
    rows = [
        [cause_name(cause), f"{one.events:,}", ", ".join(one.selected_terms) or "nothing"]
        for cause, one in model.results.items()
    ]
    lead = f"{len(rows)} causes compete, and the first to come ends follow-up." * (len(rows) > 1)
    if model.p_value is not None:
        lead += f" The p-value of “no feature matters to any cause” is {p_text(model.p_value)}."
    is_void = model.guarantee == Guarantee.NONE
    kind = "No" if is_void else model.guarantee.value.capitalize()
    promise = f"{kind} guarantee:{model.guarantee_text.partition(':')[2]}"
    return "".join(
        [
            *(
                element("p", f"For {cause_name(cause)}: {one.reason}", "alert")
                for cause, one in model.results.items()
                if one.status != Status.CONVERGED
            ),
            element("p", lead.strip(), "lead"),
            wrap("div", [table(["cause", "events", "selected"], rows)], "wordy"),
            element("p", promise, "caution" if is_void else "promise"),
        ]
    )


def _incidence(model: CompetingRisks, training: Followed | None, held_out: Followed | None) -> str:
    plots = []
    for followed, stem, source, caption in (
        (training, "training", markup.TRAINING, "These subjects made the selection."),
        (held_out, "held_out", "", "On held-out subjects, at the training cuts."),
    ):
        for number, cause in enumerate(model.results if followed else (), 1):
            assert followed is not None
            draw = partial(draw_incidence, model, followed, cause, _RISK_GROUPS)
            name = f"cause_{number}_{stem}_incidence"
            plots.append(figure(draw, name, caption, style.TALL, source))
    legend = (
        "Groups are the thirds of each cause's training log-hazards, with any strata pooled. Steps "
        "are the observed incidence, with 95% bands. A feature also moves a cause's incidence by "
        "way of the other causes, so a hazard ratio does not tell it alone."
    )
    return section(
        "Cumulative incidence",
        wrap("div", plots, "plots"),
        element("p", legend * bool(plots), "aside"),
    )


def _one_cause(
    cause: Cause, result: PICResult, own: Findings, training: Followed | None, notes: Sequence[str]
) -> list[str]:
    compared = [one for one in (own.crossed, own.held_out) if one is not None]
    associations = evidence.associations(result)
    methods = methods_text(
        result,
        compared,
        notes,
        has_stand_ins=isinstance(own.stand_ins, dict) and bool(own.stand_ins),
        has_associations=bool(associations),
    )
    opening = (
        f"We modelled the cause-specific hazard of {cause_name(cause)}, with the other causes "
        "censored and α shared equally among the causes. Cumulative incidence is Aalen and "
        "Johansen's product of all the causes' hazards."
    )
    return [
        element("h1", f"The hazard of {cause_name(cause)}"),
        sections.overview(result, (), evidence.headline(result, next(iter(compared), None))),
        sections.data(result, own.notes),
        sections.selected(result, None, None),
        evidence.stand_ins(result, own.stand_ins),
        evidence.wider_terms(result, own.refit, training and _of(cause, training)),
        sections.ratios(own.refit),
        *map(_comparison, compared),
        associations,
        section("Methods", element("p", f"{opening} {methods}")),
    ]


def _comparison(validation: Validation) -> str:
    """The table alone: curves of one cause with the others censored would overstate it."""
    about = (
        f"{validation.n:,} subjects with {validation.events:,} events. These figures judge this "
        "cause's hazard, with the others censored, and not its incidence."
    )
    return section(
        f"Prediction, {performance.whose(validation).replace('training', 'on the training')}",
        element("p", about),
        table(*worded_table(validation)),
        bullets(validation.notes),
    )
