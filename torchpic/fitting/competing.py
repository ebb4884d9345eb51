"""``fit_competing``: one problem for each cause, in one batch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from torchpic.checks.episodes import check_events_end_follow_up
from torchpic.checks.rows import checked_rows
from torchpic.fitting.batch import fit_problems
from torchpic.fitting.distributed import is_distributed, shared_out, together
from torchpic.fitting.frames import check_studies, check_table, encoded
from torchpic.fitting.guarding import why_wrong
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import suspects_in
from torchpic.inputs.batches import BatchInput
from torchpic.inputs.causes import Cause, Causes, Endings, check_endings
from torchpic.inputs.features import ArrayLike, Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, listed, note_of, refusal, warn
from torchpic.options.declaring import takes_options
from torchpic.options.fit import FitOptions, check_options
from torchpic.results.competing import CompetingRisks
from torchpic.results.result import PICResult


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
    distributed: bool | None = None,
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
        distributed: As in ``fit``.
    """
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    with together(is_distributed(distributed, x)):
        table, checked = check_table(x, feature_names), check_options(options)
        check_studies(table, strata, checked)
        features, checked = encoded(table, checked)
        found = check_endings(cause, time, causes, x, features.source.shape[0], **design)
        return fit_causes(features, *found, checked)


def fit_causes(
    features: Features, endings: Endings, outcomes: Outcomes, options: FitOptions
) -> CompetingRisks:
    """``fit_competing`` for checked values."""
    endings.check_events(outcomes)
    count = len(endings.causes)
    each = [BatchInput(features, endings.of(c, outcomes), len(outcomes)) for c in endings.causes]
    each, options = shared_out(each, options)
    features = each[0].features
    # The rows are checked once, with any cause as the event, so that all have the same subjects.
    outcomes = checked_rows(features, outcomes, options)
    if count > 1 and options["check_data"]:
        check_events_end_follow_up(outcomes, options["vouch"])
    try:
        shared = check_options(options | {"alpha": options["alpha"] / count})
    except InputError as error:
        raise refusal(note_of(error).after(f"For each of {count} causes, ")) from None
    problems = {
        number: Problem.of_checked_rows(features, endings.of(cause, outcomes), shared)
        for number, cause in enumerate(endings.causes)
    }
    fitted = {
        at: result for block in fit_problems(problems, shared) for at, result in block.items()
    }
    results = {cause: fitted[number] for number, cause in enumerate(endings.causes)}
    # A column can give away who had any event without giving away any single cause.
    suspects = suspects_in(features, outcomes, options) if count > 1 else None
    for cause, result in results.items():
        result.require_fitted(f"Cause {cause!r}: ", cause=cause)
        if suspects and (reason := why_wrong(result, features, suspects)):
            raise refusal(reason)
    _warn_of_trouble(results)
    noted = {cause: _noted(result, cause, endings) for cause, result in results.items()}
    return CompetingRisks(noted, options["alpha"], endings.named)


def _warn_of_trouble(results: dict[Cause, PICResult]) -> None:
    """Give each warning once, and name its causes unless it holds for all."""
    doubted: dict[Note, list[Cause]] = {}
    for cause, result in results.items():
        for note in result.cautions:
            doubted.setdefault(note, []).append(cause)
    for note, causes in doubted.items():
        opening = "" if len(causes) == len(results) else f"Cause {listed(causes)}: "
        warn(note.after(opening, causes=causes))


def _noted(result: PICResult, cause: Cause, endings: Endings) -> PICResult:
    """Note in a result that it is cause-specific, in case it is saved or used by itself."""
    if not (others := [other for other in endings.causes if other != cause]):
        return result
    text = (
        f"This is the hazard of cause {cause!r}, with {', '.join(map(repr, others))} censored. One "
        "minus its survival overstates its cumulative incidence."
    )
    return replace(result, notes=(*result.notes, Note("cause_specific", text, cause=cause)))
