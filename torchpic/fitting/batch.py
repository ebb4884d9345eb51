"""``fit_batch``: many problems that advance together, in blocks under a memory budget."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NoReturn, Unpack

from torch import Tensor
from tqdm.auto import tqdm

from torchpic.checks.policy import cautions, is_vouched
from torchpic.checks.repeats import sketch_together
from torchpic.core.design import Design
from torchpic.core.split import is_stored
from torchpic.fitting.assembly import unfitted_result
from torchpic.fitting.distributed import is_distributed, is_first_rank, shared_out, together
from torchpic.fitting.frames import check_table, encoded_batches
from torchpic.fitting.memory import HELD_AT_MOST, Plan, build_design, plan_memory, share_a_design
from torchpic.fitting.null_fit import NullFit
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import BlockFit, exactly
from torchpic.fitting.terms import one_at_a_time
from torchpic.inputs.batches import BatchInput, check_batch
from torchpic.inputs.features import ArrayLike, find_covariates
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, note_of, warn
from torchpic.options.checks import check_device
from torchpic.options.declaring import takes_options
from torchpic.options.fit import FitOptions, SharedOptions, check_options
from torchpic.options.terms import asked_for
from torchpic.results.record import Status
from torchpic.results.result import PICResult

# Errors that spoil only one problem, with the status that it then gets. Any other error in posing
# a problem comes from the options, which all problems share, and is raised.
_STATUS_AFTER = {"too_few_events": Status.NO_EVENTS} | dict.fromkeys(
    ("repeated_rows", "odd_episodes", "few_subjects", "missing_code"), Status.INVALID
)


@takes_options
def fit_batch(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    subset: ArrayLike = None,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    feature_names: Sequence[str] | None = None,
    lam: float | Sequence[float] | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
    **options: Unpack[SharedOptions],
) -> list[PICResult]:
    """Fit many problems at once. Each result is what ``fit`` gives for that problem alone.

    A problem that cannot be fitted gets the status ``no_events`` or ``invalid`` and a reason,
    and spoils no other. One warning counts the problems that did not converge.

    Args:
        x: One matrix ``(n, p)`` for all, a stack ``(B, n, p)``, or a list of cohorts of any sizes.
        event: ``(n,)`` for all, ``(B, n)``, or a list; so too ``time`` and the design.
        time: Durations.
        subset: Booleans that mark each problem's rows, on which it is standardised and
            calibrated. Other rows may hold anything.
        strata: As in ``fit``.
        weight: As in ``fit``.
        entry: As in ``fit``.
        subject: As in ``fit``.
        feature_names: As in ``fit``.
        lam: One λ for all or one for each, to use instead of the calibrated ones.
        progress: Whether to show a progress bar; by default, for slow work in a terminal.
        distributed: As in ``fit``. The ranks divide the columns, and not the problems.
    """
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    vectors = {"event": event, "time": time, **design, "subset": subset}
    with together(is_distributed(distributed, x)):
        inputs = check_batch(x, vectors, lam, feature_names, check_table)
        results = fit_inputs(inputs, options, progress if is_first_rank() else False)
    warn_of_trouble(results)
    return results


def fit_inputs(
    inputs: list[BatchInput],
    keywords: Mapping[str, Any],
    progress: bool | None = False,
    *,
    refit: bool = True,
) -> list[PICResult]:
    """Fit checked problems, and leave it to the caller to warn.

    Args:
        refit: False spares the refits and verdicts, where only the selections will be read.
    """
    results: dict[int, PICResult] = {}
    with progress_bar(len(inputs), progress) as bar:
        for batch, options in encoded_batches(inputs, _options_of(inputs, keywords)):
            numbers = list(batch)
            for block in fit_blocks(*shared_out([*batch.values()], options), refit=refit):
                results |= {numbers[at]: result for at, result in block.items()}
                bar.update(len(block))
    return [results[number] for number in range(len(inputs))]


def progress_bar(total: int, shown: bool | None, initial: int = 0) -> "tqdm[NoReturn]":
    """Count fits: always, never, or with ``None`` only for slow work in a terminal."""
    disable, delay = (None, 2) if shown is None else (not shown, 0)
    return tqdm(total=total, initial=initial, unit="fit", disable=disable, delay=delay)


def fit_blocks(
    inputs: list[BatchInput],
    keywords: Mapping[str, Any],
    most_at_once: int | None = None,
    refit: bool = True,
) -> Iterator[dict[int, PICResult]]:
    """Yield results by their position in ``inputs``, as each block is finished."""
    options = _options_of(inputs, keywords)
    check_device(options["device"], inputs[0].features.device)
    if options["check_data"] and not is_vouched("subject", options["vouch"]):
        _sketch_shared_matrices(inputs)
    posed = {number: _posed(given, options) for number, given in enumerate(inputs)}
    problems = {number: found for number, found in posed.items() if isinstance(found, Problem)}
    blocks = fit_problems(problems, options, most_at_once, refit)
    yield {number: found for number, found in posed.items() if isinstance(found, PICResult)}
    yield from blocks


def fit_problems(
    problems: dict[int, Problem],
    options: FitOptions,
    most_at_once: int | None = None,
    refit: bool = True,
) -> Iterator[dict[int, PICResult]]:
    """Return the results of numbered problems, in blocks that are fitted as they are asked for."""
    groups = _groups(problems, by_names=bool(asked_for(options)))
    # All are planned first, so that one that is too large is refused before any work is done.
    plans = [_plan([*group.values()], options, most_at_once) for group in groups]
    return chain.from_iterable(map(partial(_fit_group, options, refit), groups, plans))


def _options_of(inputs: list[BatchInput], keywords: Mapping[str, Any]) -> FitOptions:
    lams = [given.lam for given in inputs]
    # The least λ stands for all when memory is planned.
    least = None if None in lams else min(lam or 0.0 for lam in lams)
    return check_options({**keywords, "lam": least})


def _sketch_shared_matrices(inputs: list[BatchInput]) -> None:
    """Look for repeated rows once in each matrix of which several problems have their own rows."""
    cohorts = defaultdict(list)
    for given in inputs:
        outcomes = given.outcomes
        if (
            isinstance(outcomes, Outcomes)
            and outcomes.rows is not None
            and outcomes.subject is None
        ):
            cohorts[id(given.features)].append((given.features, outcomes))
    for sharers in cohorts.values():
        if len(sharers) > 1:
            sketch_together(sharers[0][0], [outcomes for _, outcomes in sharers])


def _posed(given: BatchInput, options: FitOptions) -> Problem | PICResult:
    """Pose a problem or, if its outcomes cannot be fitted, return its result at once."""
    reason, status, events = given.outcomes, Status.INVALID, 0
    if isinstance(reason, Outcomes):
        try:
            with_lam = options | {"lam": given.lam}
            return Problem.pose(given.features, reason, with_lam, given.unpenalized)
        except InputError as error:
            if error.code not in _STATUS_AFTER:
                raise
            reason, status = note_of(error), _STATUS_AFTER[error.code]
            events = error.fields.get("events", 0)
    if given.unpenalized is None:
        # A misspelt covariate is an error even if no problem can be fitted.
        find_covariates(options["unpenalized"], given.features.names)
    return unfitted_result(given.features, options, reason, given.size, events, status)


def _groups(problems: dict[int, Problem], by_names: bool) -> list[dict[int, Problem]]:
    """Gather the problems that can share tensors: of one matrix, or small and alike in shape.

    Args:
        by_names: Whether their columns must have the same names too, as terms are found by name.
    """
    sharers = Counter(id(problem.features) for problem in problems.values())
    groups: dict[object, dict[int, Problem]] = defaultdict(dict)
    for number, problem in problems.items():
        length, width = problem.features.source.shape
        key: object = id(problem.features), tuple(problem.unpenalized)
        if sharers[id(problem.features)] == 1 and length * width <= HELD_AT_MOST:
            # Sizes within a factor of two keep the padding cheap.
            columns = problem.features.names if by_names else width
            key = length.bit_length(), columns, tuple(problem.unpenalized), problem.features.device
        groups[key][number] = problem
    return list(groups.values())


def _plan(problems: list[Problem], options: FitOptions, most_at_once: int | None) -> Plan:
    first, own_rows = problems[0].features, not share_a_design(problems)
    plan = plan_memory(
        (max(problem.features.source.shape[0] for problem in problems), len(first.names)),
        options,
        check_device(options["device"], first.device),
        covariates=len(problems[0].unpenalized),
        n_problems=len(problems),
        own_rows=own_rows,
        own_matrix=any(problem.features is not first for problem in problems),
        is_stored=is_stored(first.source),
    )
    most = 1 if one_at_a_time(options, own_rows) else most_at_once or plan.block_size
    return replace(plan, block_size=min(plan.block_size, most))


def _fit_group(
    options: FitOptions, refit: bool, group: dict[int, Problem], plan: Plan
) -> Iterator[dict[int, PICResult]]:
    numbers = list(group)
    device = check_device(options["device"], group[numbers[0]].features.device)
    one_design = share_a_design(list(group.values()))
    design: Design | None = None
    known_draws: dict[str, Tensor] = {}
    for start in range(0, len(numbers), plan.block_size):
        block = numbers[start : start + plan.block_size]
        problems = [group[number] for number in block]
        with exactly(device):
            if design is None or not one_design:
                design, known_draws = build_design(problems, device, plan), {}
            null = NullFit(design, problems, options)
        results = {}
        for position, reason in null.failures.items():
            features, outcomes = problems[position].features, problems[position].outcomes
            counts = outcomes.n_subjects, int(outcomes.event.sum())
            results[block[position]] = unfitted_result(features, options, reason, *counts)
        if null.alive:
            fitted = BlockFit(null, known_draws).run().results(refit=refit)
            results |= zip((block[at] for at in null.alive), fitted, strict=True)
        yield results


def warn_of_trouble(results: list[PICResult], excused: Collection[int] = ()) -> None:
    """Give one warning for each kind of doubt, and one for the problems that did not converge.

    Args:
        excused: The positions of results whose status does not matter to the caller.
    """
    doubts: dict[str, dict[int, Note]] = defaultdict(dict)
    for number, result in enumerate(results):
        for note in cautions(result.notes):
            doubts[note.code].setdefault(number, note)
    for notes in doubts.values():
        first = min(notes)
        opening = (
            f"In {len(notes):,} of {len(results):,} problems; see their notes. Problem {first}: "
        )
        warn(notes[first].after(opening, problems=list(notes)))
    troubled = [at for at, result in enumerate(results) if result.status != Status.CONVERGED]
    troubled = [at for at in troubled if at not in excused]
    if mended := [at for at in troubled if results[at].is_mended]:
        opening = f"In {len(mended):,} of {len(results):,} problems; see their reasons. "
        reason = Note.of(results[mended[0]].reason)
        warn(reason.after(f"{opening}Problem {mended[0]}: ", problems=mended))
    if troubled := [at for at in troubled if not results[at].is_mended]:
        counts = Counter(results[number].status.value for number in troubled)
        text = (
            f"Of {len(results):,} problems, {len(troubled):,} did not converge "
            f"({', '.join(f'{count:,} {status}' for status, count in counts.items())}); see each "
            f"result's status and reason. Problem {troubled[0]}: {results[troubled[0]].reason}"
        )
        warn(Note("problems_not_converged", text, problems=troubled))
