"""``fit_competing``: one problem for each cause, in one batch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from torchpic.checks.episodes import check_events_end_follow_up
from torchpic.checks.policy import Suspects
from torchpic.checks.rows import checked_rows
from torchpic.fitting.batch import fit_inputs
from torchpic.fitting.frames import check_table, encoded
from torchpic.fitting.guarding import cautions
from torchpic.fitting.stepping import suspects_in
from torchpic.inputs.batches import BatchInput
from torchpic.inputs.causes import Cause, Causes, Endings, check_endings
from torchpic.inputs.features import ArrayLike, Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, listed, note_of, refusal, warn
from torchpic.options.declaring import takes_options
from torchpic.options.fit import FitOptions, check_options
from torchpic.results.competing import CompetingRisks
from torchpic.results.result import PICResult, Status


@takes_options
def fit_competing(
    x: ArrayLike,
    cause: ArrayLike,
    time: ArrayLike,
    *,
    causes: Causes | None = None,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    feature_names: Sequence[str] | None = None,
    **options: Unpack[FitOptions],
) -> CompetingRisks:
    """Select the features that drive each of several causes, of which the first ends follow-up.

    Each cause is fitted with the others censored, and has an equal share of ``alpha``.

    Args:
        x: As in ``fit``.
        cause: What ended each row: 0 or ``"censored"``, or else a cause's number or name.
        time: Durations from 0 up.
        causes: The codes that are causes, as a list or as ``{code: name}``; all others are
            censored. Codes that share a name are one cause.
        strata: As in ``fit``; so too the next four.
        weight: Case weights.
        entry: Late entry.
        subject: Which rows belong together.
        feature_names: The columns' names.
    """
    features, checked = encoded(check_table(x, feature_names), check_options(options))
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    found = check_endings(cause, time, causes, x, features.source.shape[0], **design)
    return fit_causes(features, *found, checked)


def fit_causes(
    features: Features, endings: Endings, outcomes: Outcomes, options: FitOptions
) -> CompetingRisks:
    """``fit_competing`` for checked values."""
    endings.check_events(outcomes)
    count = len(endings.causes)
    # For all causes at once, so that each has the same subjects.
    outcomes = checked_rows(features, outcomes, options)
    if count > 1 and options["check_data"]:
        check_events_end_follow_up(outcomes, options["vouch"])
    try:
        shared = check_options(options | {"alpha": options["alpha"] / count})
    except InputError as error:
        raise refusal(note_of(error).after(f"For each of {count} causes, ")) from None
    inputs = [
        BatchInput(features, endings.of(cause, outcomes), len(outcomes), options["lam"])
        for cause in endings.causes
    ]
    results = dict(zip(endings.causes, fit_inputs(inputs, shared), strict=True))
    # A column that tells who had any event shows in no single cause, where the others are censored.
    is_checked = count > 1 and options["check_data"]
    of_any = suspects_in(features, outcomes, options) if is_checked else Suspects()
    for cause, result in results.items():
        if result.baseline is None:
            raise refusal(Note.of(result.reason).after(f"Cause {cause!r}: ", cause=cause))
        used = None if result.has_predictor else {*map(features.origin, result.used)}
        if reason := of_any.refusal(used):
            raise refusal(reason)
    _warn_of_trouble(results)
    noted = {cause: _noted(result, cause, endings) for cause, result in results.items()}
    return CompetingRisks(noted, options["alpha"], endings.named)


def _warn_of_trouble(results: dict[Cause, PICResult]) -> None:
    doubted: dict[Note, list[Cause]] = {}
    for cause, result in results.items():
        unsettled = [Note.of(result.reason)] * (result.status != Status.CONVERGED)
        for note in (*cautions(result), *unsettled):
            doubted.setdefault(note, []).append(cause)
    for note, causes in doubted.items():
        opening = "" if len(causes) == len(results) else f"Cause {listed(causes)}: "
        warn(note.after(opening, causes=causes))


def _noted(result: PICResult, cause: Cause, endings: Endings) -> PICResult:
    """Have a result say what it is, even when it travels alone."""
    if not (others := [other for other in endings.causes if other != cause]):
        return result
    text = (
        f"This is the hazard of cause {cause!r}, with {', '.join(map(repr, others))} censored. One "
        "minus its survival overstates its cumulative incidence."
    )
    return replace(result, notes=(*result.notes, Note("cause_specific", text, cause=cause)))
