"""``write_report``: work out what the page can show, and write it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpic.files import Output, PathLike, atomic_path
from torchpic.fitting import resampling
from torchpic.inference.external import compare_on
from torchpic.inference.hazard_ratios import Refit
from torchpic.inference.refitting import refit_on
from torchpic.inference.training import regrouped
from torchpic.inference.validation import Validation
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import DESIGN
from torchpic.messages import InputError, PICWarning, WrongTypeError, listed
from torchpic.metrics.assessment import Assessment, assess_scores
from torchpic.metrics.checks import check_follow_up
from torchpic.options.checks import check_number
from torchpic.report import causes, cohort, evidence, extras, markup, sections
from torchpic.report.describing import usual_table
from torchpic.report.extras import Subjects
from torchpic.report.incidence import Followed
from torchpic.report.methods import methods_text
from torchpic.results.competing import CompetingRisks
from torchpic.results.result import PICResult

if TYPE_CHECKING:
    import pandas as pd

_NEEDED = "x", "event", "time"
# The plots' names, so that a file in their way is found before any is drawn.
_FIGURES = (
    *("null", "scores", "path", "stability", "hazard_ratios", "volcano"),
    *("baseline_survival", "baseline_hazard", "cause_[0-9]*_*"),
    *(f"{kind}_{'[0-9]' * digits}" for kind in ("feature", "term") for digits in (1, 2, 3)),
    *("training_risk_groups", "held_out_groups_at_training_cuts"),
    *(
        f"{subjects}_{plot}"
        for subjects in ("held_out", "out_of_fold")
        for plot in ("risk_groups", "calibration", "gain")
    ),
)


def write_report(
    path: PathLike,
    result: PICResult | CompetingRisks,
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
    coefficient_path: resampling.CoefficientPath | None = None,
    stability: "pd.DataFrame | None" = None,
    notes: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    title: str | None = None,
    validation: Validation | bool = True,
    stand_ins: Mapping[str, Mapping[str, float]] | None = None,
    horizon: float | None = None,
    figures: PathLike | None = None,
    characteristics: "pd.DataFrame | None" = None,
) -> None:
    """Write one self-contained HTML page. A failure leaves an earlier file whole.

    The result alone is enough; each further argument adds to the page.

    Args:
        path: The file to write.
        result: A fit. For that of ``fit_competing``, ``event`` holds the causes, here and in
            ``held_out``, and the page works out each cause's refit and validation itself.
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
        notes: What was read and dropped, such as a cohort's ``notes``.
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
    """
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    given = {"x": x, "event": event, "time": time} | design
    texts = (
        [notes] if isinstance(notes, str) else [n if isinstance(n, str) else str(n) for n in notes]
    )
    if isinstance(result, CompetingRisks):
        of_one = {"refit": refit, "assessment": assessment, "coefficient_path": coefficient_path}
        _refuse_for_causes(
            **of_one,
            stability=stability,
            stand_ins=stand_ins,
            horizon=horizon,
            validation=None if isinstance(validation, bool) else validation,
        )
        pair = _followed("write_report", result, given), _followed("held_out", result, held_out)
        with page(path, title or causes.TITLE, figures) as parts:
            each = causes.examine(result, *pair, folds=validation is not False)
            parts += causes.parts(result, each, *pair, texts, settings, characteristics)
        return
    training = _subjects("write_report", result, given)
    others = _subjects("held_out", result, held_out or {})
    if training is not None:
        training = training._replace(outcomes=regrouped(result, training.x, training.outcomes))
        training.outcomes.check_covers(result.design)
    if refit is not None and _term_names(refit.selection) != _term_names(result):
        raise InputError(
            "other_features",
            "refit has other features than result. Give refit.selection as result.",
        )
    if not isinstance(validation, Validation | bool | None):
        text = f"validation is a {type(validation).__name__}. Give a Validation, or False."
        raise WrongTypeError("wrong_type", text)
    horizon = None if horizon is None else check_number("horizon", horizon, 0)
    with page(path, title or "PIC-Cox report", figures) as parts:
        if characteristics is None and training is not None:
            groups = {"Fitted": training} | ({} if others is None else {"Held out": others})
            characteristics = usual_table(result, groups)
        opening = cohort.cohort(cohort.End.of(result), texts, characteristics)
        if result.baseline is None:
            parts += [sections.overview(result, texts, ""), opening, sections.data(result, texts)]
            parts.append(sections.repeat(result, settings))
            return
        rivals: Mapping[str, Mapping[str, float]] | str | None = stand_ins
        compared = [validation] if isinstance(validation, Validation) else []
        if training is not None:
            if refit is None:
                refit = refit_on(result, training.x, training.outcomes)
            if coefficient_path is None:
                coefficient_path = extras.quick_path(result, training)
            if stability is None:
                stability = extras.quick_stability(result, training)
            if rivals is None:
                rivals = extras.quick_stand_ins(result, training)
            if validation is True or validation is None:
                found = extras.quick_validation(result, training)
                if isinstance(found, Validation):
                    compared.append(found)
                else:
                    texts.append(found)
        if others is not None:
            if assessment is None:
                assessment = assess_scores(result, result.predict(others.x), others.outcomes)
            is_shown = any(len(one.results) == 1 for one in compared)
            if assessment.harrell_c is not None and not is_shown:
                compared.append(compare_on(result, others.x, others.outcomes))
        has_stand_ins = bool(rivals) and not isinstance(rivals, str)
        associations = evidence.associations(result)
        methods = methods_text(
            result,
            compared,
            texts,
            has_stand_ins=has_stand_ins,
            has_associations=bool(associations),
        )
        parts += [
            sections.overview(result, texts, evidence.headline(result, next(iter(compared), None))),
            opening,
            sections.data(result, texts),
            sections.selected(result, coefficient_path, stability),
            evidence.stand_ins(result, rivals),
            evidence.wider_terms(result, refit, training),
            sections.ratios(refit),
            *(evidence.comparison(one, horizon) for one in compared),
            sections.held_out(result, assessment, others),
            associations,
            sections.survival(result, training),
            markup.section("Methods", markup.element("p", methods)),
            sections.repeat(result, settings),
        ]


def write_assessment(
    path: PathLike,
    validation: Validation,
    notes: Sequence[str],
    horizon: float | None,
    figures: PathLike | None,
) -> None:
    """Write the page of one fit on another cohort, of whose reading ``notes`` tell."""
    (result,) = validation.results
    methods = methods_text(result, [validation], ())
    urgent = [note for note in sections.warnings_in(result, notes) if note in notes]
    with page(path, "PIC-Cox validation", figures) as parts:
        parts += [
            *(markup.element("p", note, "warning") for note in urgent),
            markup.element("p", evidence.headline(result, validation), "lead"),
            evidence.comparison(validation, horizon),
            markup.section("Data", markup.bullets(note for note in notes if note not in urgent)),
            markup.section("The model", markup.element("pre", result.summary(), "plain")),
            markup.section("Methods", markup.element("p", methods)),
        ]


def figure_files(folder: str = ".") -> list[str]:
    """Return glob patterns for the files that a page's plots may have in a folder."""
    return [str(Path(folder, f"{name}.{kind}")) for name in _FIGURES for kind in ("pdf", "svg")]


@contextmanager
def page(path: PathLike, title: str, figures: PathLike | None) -> Iterator[list[str]]:
    """Yield a list for the page's parts, and then write it and its figures."""
    parts: list[str] = []
    if figures is not None:
        output = Output(Path(figures), "report", figure_files(), option="figures")
        output.prepare()
    # The page states in place whatever these would warn of, and the browser has the glyphs.
    with (
        warnings.catch_warnings(action="ignore", category=PICWarning),
        markup.keeping_figures(figures is not None) as files,
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield parts
    if figures is not None:
        with output.staged() as folder:
            for name, content in files.items():
                (folder / name).write_bytes(content)
    with atomic_path(path) as scratch:
        scratch.write_text(markup.document(title, parts), encoding="utf-8", errors="replace")


def _term_names(result: PICResult) -> list[str]:
    return [term.name for term in result.terms]


def _refuse_for_causes(**of_one_fit: Any) -> None:
    if given := [name for name, value in of_one_fit.items() if value is not None]:
        text = f"Leave out {listed(given)}, which is for one fit and not for competing causes."
        raise InputError("options_conflict", text, options=given)


def _followed(
    name: str, model: CompetingRisks, given: Mapping[str, ArrayLike] | None
) -> Followed | None:
    if not (present := _complete(name, given or {})):
        return None
    followed = Followed.check(model, cause=present.pop("event"), **present)
    if name != "held_out":
        followed.outcomes.check_covers(next(iter(model.results.values())).design)
    return followed


def _complete(name: str, given: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
    if not hasattr(given, "items"):
        text = f"{name} is a {type(given).__name__}. Give a mapping with {listed(_NEEDED)}."
        raise InputError("incomplete_subjects", text, given=[])
    present = {key: values for key, values in given.items() if values is not None}
    if present and not {*_NEEDED} <= present.keys() <= {*_NEEDED, *DESIGN}:
        raise InputError(
            "incomplete_subjects",
            f"{name} was given {listed([*present])}. Give {listed(_NEEDED)} together, with any of "
            f"{listed([*DESIGN])}.",
            given=[*present],
        )
    return present


def _subjects(name: str, result: PICResult, given: Mapping[str, ArrayLike]) -> Subjects | None:
    present = _complete(name, given)
    # A problem that was not fitted has a page all the same, and its data may be the reason.
    if not present or result.baseline is None:
        return None
    x = present.pop("x")
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        length = len(result.predict(x))
    return Subjects(x, check_follow_up(**present, beside=x, length=length))
