"""``write_report``: check the arguments, have the model examined, and write its page."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from torchpic.data.flow import Flow
from torchpic.data.naming import Naming
from torchpic.deep.ensemble import CrossFit
from torchpic.files import PathLike
from torchpic.findings import Sample, examine
from torchpic.fitting.resampling import CoefficientPath
from torchpic.inference.hazard_ratios import Refit
from torchpic.inference.validation import Validation
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import DESIGN
from torchpic.messages import InputError, Note, PICWarning, WrongTypeError, listed
from torchpic.metrics.assessment import Assessment
from torchpic.metrics.checks import check_follow_up
from torchpic.options.checks import check_number
from torchpic.report.describing import usual_table
from torchpic.report.incidence import sample_of_causes
from torchpic.report.log import USERS_TEXT
from torchpic.report.page import naming_of, write_page
from torchpic.results.competing import CompetingRisks
from torchpic.results.new_data import regrouped
from torchpic.results.result import PICResult

_NEEDED = "x", "event", "time"


def write_report(
    path: PathLike,
    result: PICResult | CompetingRisks | CrossFit,
    x: ArrayLike = None,
    event: ArrayLike = None,
    time: ArrayLike = None,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    refit: Refit | None = None,
    held_out: Mapping[str, ArrayLike] | None = None,
    assessment: Assessment | None = None,
    coefficient_path: CoefficientPath | None = None,
    stability: pd.DataFrame | None = None,
    notes: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    title: str | None = None,
    validation: Validation | bool = True,
    stand_ins: Mapping[str, Mapping[str, float]] | None = None,
    horizon: float | None = None,
    figures: PathLike | None = None,
    characteristics: pd.DataFrame | None = None,
    endpoint: str | None = None,
    time_unit: str | None = None,
) -> None:
    """Write one self-contained HTML page. A failure leaves an earlier file whole.

    The result alone is enough; each further argument adds to the page.

    Args:
        path: The file to write.
        result: A fit. For that of ``fit_competing``, ``event`` holds the causes, here and in
            ``held_out``, and the page works out each cause's refit and validation itself.
            That of ``cross_fit`` brings its own assessment, and takes no subjects.
        x: The features of the subjects that made the selection, as ``result.predict`` takes them.
        event: Their events; likewise the next five, as they were given to the fit.
        time: Their times.
        strata: Their strata.
        weight: Their weights.
        entry: Their entry times.
        subject: Their ids, where a subject has several rows.
        refit: The hazard ratios to show; by default those of a refit on ``x``.
        held_out: Other subjects, under the keys ``x``, ``event`` and ``time``, and ``strata``,
            ``weight``, ``entry`` and ``subject`` if the fit had them.
        assessment: The metrics to show; by default those of ``held_out``.
        coefficient_path: The path to show; by default made from ``x``, if that is small.
        stability: The table of ``selection_stability``; by default likewise.
        notes: A cohort's ``notes``, which the page words anew without ids, files or options. They
            also bring its endpoint and unit of time. Plain text is printed as it is.
        settings: What to show as the settings; by default the fit's options.
        title: The page's heading.
        validation: The comparison of the models to show, from ``cross_validate``, ``validate`` or
            cross-fitting. By default ``x`` is cross-validated, if that takes seconds; ``False``
            leaves it out.
        stand_ins: Those of ``torchpic.stand_ins``; by default found from ``x``, if that is small.
        horizon: The time of the calibration plot; by default about the median event time.
        figures: A folder in which to save every plot as PDF and as SVG, with its text as text.
            It replaces only the unedited plots of an earlier call.
        characteristics: The table of ``characteristics``; by default that of the clinical
            columns of ``x``, or of all in a narrow frame.
        endpoint: What to call it, such as ``"overall survival"``. By default what the cohort, the
            model or the name of ``event`` says.
        time_unit: Such as ``"months"``; by default found likewise.
    """
    if not isinstance(validation, Validation | bool | None):
        text = f"validation is a {type(validation).__name__}. Give a Validation, or False."
        raise WrongTypeError("wrong_type", text)
    compared = validation if isinstance(validation, Validation) else None
    known: dict[str, Any] = {
        "refit": refit,
        "assessment": assessment,
        "coefficient_path": coefficient_path,
        "stability": stability,
        "stand_ins": stand_ins,
    }
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    given = {"x": x, "event": event, "time": time} | design
    if isinstance(result, CrossFit):
        _refuse_for("folds", **known, **given, held_out=held_out, validation=compared)
        if result.validation is None:
            text = "A saved file holds no outcomes to plot. Write the report right after cross_fit."
            raise InputError("no_outcomes", text)
    elif isinstance(result, CompetingRisks):
        _refuse_for("competing causes", **known, horizon=horizon, validation=compared)
    elif refit is not None and _term_names(refit.selection) != _term_names(result):
        text = "refit has other features than result. Give refit.selection as result."
        raise InputError("other_features", text)
    if compared is not None:
        known["cross_validation" if len(compared.results) > 1 else "held_out_comparison"] = compared
    horizon = None if horizon is None else check_number("horizon", horizon, 0)
    notes = [notes] if isinstance(notes, str) else notes
    notes = [note if isinstance(note, Note) else Note(USERS_TEXT, str(note)) for note in notes]

    training = others = None
    if not isinstance(result, CrossFit):
        training = _sample(result, given, "write_report")
        others = _sample(result, held_out or {}, "held_out")
    if training is not None:
        training.outcomes.check_covers(result.fits[0].design)
    if others is not None and "strata" in result.fits[0].design:
        others.outcomes.check_covers(["strata"])
    flow = Flow.among(notes)
    naming = Naming(endpoint, time_unit).or_else(naming_of(result, flow, notes))
    naming = naming.or_else(_named_in(event, time)).or_else(Naming.of_frame(x))
    if characteristics is None and training is not None:
        groups = {"Fitted": (training.x, training.outcomes)}
        groups |= {} if others is None else {"Held out": (others.x, others.outcomes)}
        characteristics = usual_table(result, groups, types=naming.types)

    write_page(
        path,
        result,
        examine(result, training, others, folds=validation in (True, None), known=known),
        notes=notes,
        flow=flow,
        settings=settings,
        characteristics=characteristics,
        horizon=horizon,
        figures=figures,
        title=title,
        naming=naming,
    )


def _sample(
    model: PICResult | CompetingRisks, given: Mapping[str, ArrayLike], argument: str
) -> Sample | None:
    """Check features and outcomes that are given by their names; ``None`` if none are."""
    if not hasattr(given, "items"):
        text = f"{argument} is a {type(given).__name__}. Give a mapping with {listed(_NEEDED)}."
        raise InputError("incomplete_subjects", text, given=[])
    present = {key: values for key, values in given.items() if values is not None}
    if not present:
        return None
    if not {*_NEEDED} <= present.keys() <= {*_NEEDED, *DESIGN}:
        raise InputError(
            "incomplete_subjects",
            f"{argument} was given {listed([*present])}. Give {listed(_NEEDED)} together, with "
            f"any of {listed([*DESIGN])}.",
            given=[*present],
        )
    if isinstance(model, CompetingRisks):
        return sample_of_causes(model, cause=present.pop("event"), **present)
    # A problem that was not fitted has a page all the same, and its data may be the reason.
    if model.baseline is None:
        return None
    x = present.pop("x")
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        length = len(model.predict(x))
    return Sample(x, regrouped(model, x, check_follow_up(**present, beside=x, length=length)))


def _named_in(event: ArrayLike, time: ArrayLike) -> Naming:
    """Return what the names of two series say."""
    names = (getattr(series, "name", None) for series in (event, time))
    return Naming.in_columns(*(name if isinstance(name, str) else None for name in names))


def _term_names(result: PICResult) -> list[str]:
    return [term.name for term in result.terms]


def _refuse_for(kind: str, **of_one_fit: Any) -> None:
    if given := [name for name, value in of_one_fit.items() if value is not None]:
        text = f"Leave out {listed(given)}, which is for one fit and not for {kind}."
        raise InputError("options_conflict", text, options=given)
