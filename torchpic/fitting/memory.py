"""How to lay out the work within a memory budget, or why it cannot be done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchpic.core import backend, tallies
from torchpic.core.design import DenseSource, Design, HeldDesign, StreamedDesign
from torchpic.core.directions import count_directions
from torchpic.core.ranks import SHARING
from torchpic.core.split import SplitDesign, SplitSource
from torchpic.core.stored import Stored, StoredDesign
from torchpic.fitting.problems import Problem, padded
from torchpic.machine import free_host_bytes
from torchpic.messages import TooLargeError, option, option_name
from torchpic.options.fit import FitOptions, draws_needed

# A matrix up to this many elements is held whole in float64; larger ones are streamed.
HELD_AT_MOST = 1 << 19
_GB = 1e9
_SHARE_OF_FREE = 0.8
# Larger blocks of problems are no faster on a CPU, and the progress bar would seldom move.
_CPU_BLOCK_BYTES = 1 << 29
_CPU_BLOCK_NULL_PRODUCTS = 2e11
_DRAWS_WITH_EARLY_STOP = 250
# But each block reads all of X several times, which takes this many problems to pay for.
_LEAST_CPU_BLOCK = 24
_USUAL_WORKING_SET, _USUAL_TERMS = 32, 16
# For each drawn score: the float32 itself, and the sampler's and the tally's temporaries.
_BYTES_A_DRAWN_NUMBER = 16
# The data checks test this many cells at a time, each with its temporaries.
_CPU_CELLS_UNDER_TEST, _GPU_CELLS_UNDER_TEST = 1 << 17, 1 << 21
_BYTES_A_TESTED_CELL = 128
# How many float64 copies there are at once of a model's columns, and of their square. The refit's
# Firth penalty needs the most. The null model holds its covariates meanwhile.
_COPIES_OF_COLUMNS, _COPIES_OF_SQUARE = 12, 8
# The most numbers of a stored matrix in memory at once: a slab, the short list and a panel.
_HELD_OF_A_FILE = 5 << 26
_FEWEST_DIRECTIONS = 16


@dataclass(frozen=True)
class Plan:
    """What there is room for.

    Attributes:
        keep_copy: Whether there is room for a standardised float32 copy of X.
        move_source: Whether there is room for X itself on the device as well.
        block_size: How many problems advance together.
    """

    keep_copy: bool
    move_source: bool
    block_size: int


def free_bytes(device: torch.device) -> float:
    """Return the free memory of a device: the least of any rank's, so that all plan alike."""
    if device.type == "cuda":
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = float(torch.cuda.mem_get_info(device)[0] + reusable)
    else:
        free = free_host_bytes()
    if (ranks := SHARING.get()) is None:
        return free
    return min(ranks.gathered(free / (ranks.on_machine if device.type == "cpu" else 1), "memory"))


def cells_under_test(device: torch.device) -> int:
    """Return how many cells the data checks test at a time."""
    return _CPU_CELLS_UNDER_TEST if device.type == "cpu" else _GPU_CELLS_UNDER_TEST


def plan_memory(
    shape: tuple[int, int],
    options: FitOptions,
    device: torch.device,
    *,
    covariates: int = 0,
    n_problems: int = 1,
    own_rows: bool = False,
    own_matrix: bool = False,
    is_stored: bool = False,
) -> Plan:
    """Plan problems of one shape, or raise an error with the size that they would need.

    Args:
        shape: The largest number of rows, and the number of columns.
        options: The fit's options.
        device: Where the work is done.
        covariates: How many columns are unpenalised.
        n_problems: How many problems there are.
        own_rows: Whether each is standardised by itself.
        own_matrix: Whether each has a matrix of its own.
        is_stored: Whether the matrix is read from a file.
    """
    n, p = shape
    draws = draws_needed(options)
    width = min(p, 2 * n if options["lam"] == 0 else covariates + _USUAL_WORKING_SET)
    column_bytes = 8 * 12 * p
    null_bytes = 32 * min(min(draws, 2048) * n, max(n, 1 << 23)) + 4 * min(draws, 2048) * min(
        p, 1024
    )
    block_bytes = 24 * min(n * p, max(n, min(max(32 * n, 1 << 18), 1 << 22)))
    # Bytes that a block needs once, that it needs for each problem, and that all results take.
    shared = null_bytes + block_bytes + column_bytes + 4 * min(n * min(p, 512), max(n, 1 << 24))
    shared += 4 * min(n * p, _HELD_OF_A_FILE) * is_stored
    each = 8 * n * (40 + _COPIES_OF_COLUMNS * width + covariates)
    # The verdicts fit a model without each selected term.
    each += 8 * (_COPIES_OF_SQUARE + _USUAL_TERMS) * width**2 + 8 * (3 * p + 3 * draws)
    each += tallies.bytes_needed(p)
    each += column_bytes * own_rows + 32 * n * p * own_matrix
    results = (
        n_problems * 8 * (p * (3 + 4 * own_rows + 2 * bool(options["predictor"])) + draws + 2 * n)
    )

    what = f"Fitting {n_problems:,} × {n:,} subjects × {p:,} features with {draws:,} draws"
    host_free = free_bytes(torch.device("cpu"))
    if results > host_free:
        raise _too_large(what, results, host_free, "Fit fewer problems a call, or use fewer draws.")
    free = host_free - results if device.type == "cpu" else free_bytes(device)
    budget = _budget(free, options)
    if shared + each > budget:
        remedy = (
            f"Raise {option_name('model.memory_gb')}, free some memory, or use fewer features "
            "or draws."
        )
        raise _too_large(what, shared + each, budget, remedy)

    spare = budget - shared - each
    cells = n * p / (1 if (ranks := SHARING.get()) is None else ranks.count)
    keep_copy = not (own_matrix or is_stored) and 4 * cells <= spare
    spare -= 4 * cells * keep_copy
    move_source = device.type != "cpu" and not (own_matrix or is_stored) and 16 * cells <= spare
    spare -= 8 * cells * move_source
    # Each further problem needs room for its draws too, but never more than a full chunk in all.
    # Before the draws, that room serves the checks, and the copies that find a problem's limits.
    tested = _BYTES_A_TESTED_CELL * min(n * p, cells_under_test(device)) * options["check_data"]
    passing = max(null_bytes, tested, 16 * min(n * p, 8 * cells_under_test(device)) * own_rows)
    full_chunk = _BYTES_A_DRAWN_NUMBER * backend.chunk_elements(device)
    block_size = 1 + max(spare / (each + passing), (spare - full_chunk) / each)
    if device.type == "cpu" and not is_stored:
        usual_draws = _DRAWS_WITH_EARLY_STOP if options["early_stop"] else max(draws, 100)
        by_work = _CPU_BLOCK_NULL_PRODUCTS / (n * p * usual_draws)
        enough = max(_LEAST_CPU_BLOCK, min(_CPU_BLOCK_BYTES / each, by_work))
        block_size = min(block_size, enough)
    return Plan(keep_copy, move_source, int(block_size))


def affordable_directions(n: int, p: int, options: FitOptions, device: torch.device) -> int:
    """Return how many principal directions the predictor has memory for, or raise an error."""

    def needed(count: int) -> int:
        return 8 * (n * (6 * count + 300) + 6 * count**2)

    count, budget = count_directions(n, p), _budget(free_bytes(device), options)
    while count > _FEWEST_DIRECTIONS and needed(count) > budget:
        count = max(_FEWEST_DIRECTIONS, count * 3 // 4)
    if needed(count) > budget:
        remedy = (
            f"Raise {option_name('model.memory_gb')}, or set {option('model.predictor', False)}."
        )
        raise _too_large(f"The predictor of {n:,} subjects", needed(count), budget, remedy)
    return count


def _budget(free: float, options: FitOptions) -> float:
    allowed = options["memory_gb"]
    return _SHARE_OF_FREE * free if allowed is None else min(free, allowed * _GB)


def build_design(
    problems: Sequence[Problem],
    device: torch.device,
    plan: Plan,
    preferred: list[int] | None = None,
) -> Design:
    """Standardise a block's features: all of one matrix, or each small and of one width.

    Args:
        preferred: The columns to keep among repeats; by default the covariates.
    """
    first = problems[0]
    preferred = first.unpenalized if preferred is None else preferred
    kept = torch.tensor(preferred, dtype=torch.int64, device=device)
    if isinstance(shared := first.features.source, SplitSource):
        places, is_here = shared.split.places(kept)
        part = build_design(_on_this_rank(problems), device, plan, places[is_here].tolist())
        return SplitDesign(part, shared.split, kept)
    problems = problems[:1] if share_a_design(problems) else problems
    source, outcomes = first.features.source, [problem.outcomes for problem in problems]
    length, width = source.shape
    shares = None
    if any(part.shares is not None for part in outcomes):
        each = [np.ones(len(part)) if part.shares is None else part.shares for part in outcomes]
        shares = padded(each, 0, device)
    one_matrix = all(problem.features is first.features for problem in problems)
    if not one_matrix or (len(problems) == 1 and length * width <= HELD_AT_MOST):
        matrices = []
        for problem in problems:
            values, used = problem.features.source.block(0, width), problem.outcomes.rows
            matrices.append(values if used is None else values[torch.from_numpy(used)])
        return HeldDesign(matrices, kept, shares)
    if plan.move_source and isinstance(source, DenseSource):
        source = DenseSource(source.values.to(device))
    index = sizes = None
    if len(problems) > 1 or first.outcomes.rows is not None:
        rows = [np.arange(length) if part.rows is None else part.rows for part in outcomes]
        index, sizes = padded(rows, [used[0] for used in rows], device), [*map(len, rows)]
    if isinstance(source, Stored):
        return StoredDesign(source, kept, index, sizes, shares)
    return StreamedDesign(source, kept, index, sizes, plan.keep_copy, shares)


def _on_this_rank(problems: Sequence[Problem]) -> list[Problem]:
    """Return the problems with only this rank's columns. Those that shared a matrix still do."""
    parts = {
        id(features): replace(features, source=features.source.part)
        for features in (problem.features for problem in problems)
        if isinstance(features.source, SplitSource)
    }
    return [replace(problem, features=parts[id(problem.features)]) for problem in problems]


def share_a_design(problems: Sequence[Problem]) -> bool:
    """Whether all problems use every row of one matrix, and standardise it in the same way."""
    features, shares = problems[0].features, problems[0].outcomes.shares
    return all(
        problem.features is features
        and problem.outcomes.rows is None
        and (problem.outcomes.shares is shares or np.array_equal(problem.outcomes.shares, shares))  # type: ignore[arg-type]
        for problem in problems
    )


def _in_gb(size: float) -> str:
    return f"{size / _GB:,.0f} GB" if size >= 100 * _GB else f"{size / _GB:.3g} GB"


def _too_large(what: str, needed: float, allowed: float, remedy: str) -> TooLargeError:
    return TooLargeError(
        "too_large",
        f"{what} needs about {_in_gb(needed)} of memory, and {_in_gb(allowed)} is available. "
        f"{remedy}",
        needed=needed,
        allowed=allowed,
    )
