"""``write_report``: work out what the page can show, and write it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchpic.files import PathLike, atomic_path
from torchpic.fitting import resampling
from torchpic.inference.hazard_ratios import Refit
from torchpic.inference.refitting import refit_on
from torchpic.inputs.features import ArrayLike, Features, check_features
from torchpic.inputs.outcomes import DESIGN
from torchpic.messages import InputError, PICWarning, listed
from torchpic.metrics.assessment import Assessment, assess_scores
from torchpic.metrics.checks import check_follow_up
from torchpic.options.fit import DEFAULTS, FitOptions, check_options
from torchpic.report import markup, sections
from torchpic.report.sections import Subjects
from torchpic.results.new_data import used_columns
from torchpic.results.result import Guarantee, PICResult, Status

if TYPE_CHECKING:
    import pandas as pd

# The path and the stability take tens of fits, which stay within seconds up to this much work.
_PATH_WORK, _STABILITY_WORK = 2_000_000, 250_000
_RESAMPLES, _SHARE = 50, 0.8
_NEEDED = "x", "event", "time"


def write_report(
    path: PathLike,
    result: PICResult,
    x: ArrayLike = None,
    event: ArrayLike = None,
    time: ArrayLike = None,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    refit: Refit | None = None,
    held_out: Mapping[str, ArrayLike] | None = None,
    assessment: Assessment | None = None,
    coefficient_path: resampling.CoefficientPath | None = None,
    stability: "pd.DataFrame | None" = None,
    notes: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    title: str | None = None,
) -> None:
    """Write one self-contained HTML page. A failure leaves an earlier file whole.

    The result alone is enough; each further argument adds to the page.

    Args:
        path: The file to write.
        result: A fit.
        x: The features of the subjects that made the selection, as ``result.predict`` takes them.
        event: Their events; likewise the next four, as they were given to the fit.
        time: Their times.
        strata: Their strata.
        weight: Their weights.
        entry: Their entry times.
        refit: The hazard ratios to show; by default those of a refit on ``x``.
        held_out: Other subjects, under the keys ``x``, ``event`` and ``time``, and ``strata``,
            ``weight`` and ``entry`` if the fit had them.
        assessment: The metrics to show; by default those of ``held_out``.
        coefficient_path: The path to show; by default made from ``x``, if that is small.
        stability: The table of ``selection_stability``; by default likewise.
        notes: What was read and dropped, such as a cohort's ``notes``.
        settings: What to show as the settings; by default the fit's options.
        title: The page's heading.
    """
    design = {"strata": strata, "weight": weight, "entry": entry}
    training = _subjects("write_report", result, {"x": x, "event": event, "time": time} | design)
    others = _subjects("held_out", result, held_out or {})
    if training is not None:
        training.outcomes.check_covers(result.design)
    if refit is not None and refit.names != tuple(result.names[at] for at in result.used):
        raise InputError(
            "other_features",
            "refit has other features than result. Give refit.selection as result.",
        )
    texts = [notes] if isinstance(notes, str) else [str(note) for note in notes]
    parts = [sections.overview(result), sections.data(result, texts)]
    # The page states in place whatever these would warn of, and the browser has the glyphs.
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        if result.baseline is not None:
            if refit is None and training is not None:
                refit = refit_on(result, training.x, training.outcomes)
            if assessment is None and others is not None:
                assessment = assess_scores(result, result.predict(others.x), others.outcomes)
            if coefficient_path is None and training is not None:
                coefficient_path = _quick_path(result, training)
            if stability is None and training is not None:
                stability = _quick_stability(result, training)
            parts += [
                sections.selected(result, coefficient_path, stability),
                sections.ratios(refit),
                sections.held_out(result, assessment, others),
                sections.survival(result, training),
            ]
    page = markup.document(title or "PIC-Cox report", [*parts, sections.repeat(result, settings)])
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _subjects(name: str, result: PICResult, given: Mapping[str, ArrayLike]) -> Subjects | None:
    present = {key: values for key, values in given.items() if values is not None}
    if present and not {*_NEEDED} <= present.keys() <= {*_NEEDED, *DESIGN}:
        raise InputError(
            "incomplete_subjects",
            f"{name} was given {listed([*present])}. Give {listed(_NEEDED)} together, with any of "
            f"{listed([*DESIGN])}.",
            given=[*present],
        )
    # A problem that was not fitted has a page all the same, and its data may be the reason.
    if not present or result.baseline is None:
        return None
    x = present.pop("x")
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        length = len(result.predict(x))
    return Subjects(x, check_follow_up(**present, beside=x, length=length))


def _quick_path(result: PICResult, training: Subjects) -> resampling.CoefficientPath | None:
    if _work(result) > _PATH_WORK or (features := _all_features(result, training)) is None:
        return None
    options = _options(result) | {"refine": False}
    return resampling.path_of(features, training.outcomes, None, options)


def _quick_stability(result: PICResult, training: Subjects) -> "pd.DataFrame | None":
    work = _work(result) * max(1, result.options["n_draws"] / DEFAULTS["n_draws"])
    if work > _STABILITY_WORK or (features := _all_features(result, training)) is None:
        return None
    try:
        return resampling.stability_of(
            features, training.outcomes, _RESAMPLES, _SHARE, _options(result)
        )
    except InputError:
        # A cohort can be just large enough to fit, and none of its subsamples.
        return None


def _work(result: PICResult) -> int:
    """Guess one fit's cost from its sizes. A clock would make the page differ between runs."""
    has_intervals = not {"strata", "entry"}.isdisjoint(result.design)
    return result.n * (len(result.names) + 60 + len(result.used) ** 2) * (6 if has_intervals else 1)


def _all_features(result: PICResult, training: Subjects) -> Features | None:
    """Return the fit's own features, if it is sound and calibrated and they are all here."""
    if result.status != Status.CONVERGED or result.guarantee == Guarantee.NONE:
        return None
    every = [*range(len(result.names))]
    try:
        x = used_columns(training.x, result.names, every, result.named, result.encoding)
    except ValueError:
        # The rest of the page needs only the columns that the model uses.
        return None
    return check_features(x, result.names)


def _options(result: PICResult) -> FitOptions:
    # What looks wrong in the data is in the result's notes already.
    own = {"device": None, "unpenalized": result.unpenalized, "check_data": False}
    return check_options(result.options | own)
