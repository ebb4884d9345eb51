"""How to lay out the work within a memory budget, or why it cannot be done."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchpic.core import drawing, tallies
from torchpic.core.design import DenseSource, Design, HeldDesign, StreamedDesign
from torchpic.core.directions import count_directions
from torchpic.fitting.problems import padded
from torchpic.inputs.features import Features
from torchpic.inputs.vectors import Array
from torchpic.machine import free_host_bytes
from torchpic.messages import TooLargeError, option, option_name
from torchpic.options.fit import FitOptions, draws_needed

# A matrix up to this many elements is held whole in float64; larger ones are streamed.
HELD_AT_MOST = 1 << 19
_GB = 1e9
_SHARE_OF_FREE = 0.8
# Larger blocks of problems are no faster on a CPU, and would starve the progress bar.
_CPU_BLOCK_BYTES = 1 << 28
_CPU_BLOCK_NULL_PRODUCTS = 2e11
_USUAL_WORKING_SET = 32
# A float32 score, and what the sampler and the tally make on the way.
_BYTES_A_DRAWN_NUMBER = 16
_FEWEST_DIRECTIONS = 16


@dataclass(frozen=True)
class Plan:
    """What fits.

    Attributes:
        keep_copy: Whether there is room for a standardised float32 copy of X.
        move_source: Whether there is room for X itself on the device as well.
        block_size: How many problems advance together.
    """

    keep_copy: bool
    move_source: bool
    block_size: int


def free_bytes(device: torch.device) -> float:
    """Return the memory that can still be had on a device."""
    if device.type == "cuda":
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return float(torch.cuda.mem_get_info(device)[0] + reusable)
    return free_host_bytes()


def plan_memory(
    shape: tuple[int, int],
    options: FitOptions,
    device: torch.device,
    *,
    n_problems: int = 1,
    own_rows: bool = False,
    own_matrix: bool = False,
) -> Plan:
    """Plan problems of one shape, or raise an error with the size that they would need.

    Args:
        shape: The largest number of rows, and the number of columns.
        options: The fit's options.
        device: Where the work is done.
        n_problems: How many there are.
        own_rows: Whether each is standardised by itself.
        own_matrix: Whether each has a matrix of its own.
    """
    n, p = shape
    draws = draws_needed(options)
    width = min(p, 2 * n if options["lam"] == 0 else _USUAL_WORKING_SET)
    column_bytes = 8 * 12 * p
    null_bytes = 32 * min(min(draws, 2048) * n, max(n, 1 << 23)) + 4 * min(draws, 2048) * min(
        p, 1024
    )
    block_bytes = 24 * min(n * p, max(n, min(max(32 * n, 1 << 18), 1 << 22)))
    shared = null_bytes + block_bytes + column_bytes + 4 * min(n * min(p, 512), max(n, 1 << 24))
    each = 8 * (n * (40 + 5 * width) + 8 * width**2 + 3 * p + 3 * draws)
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
    keep_copy = not own_matrix and 4 * n * p <= spare
    spare -= 4 * n * p * keep_copy
    move_source = device.type != "cpu" and not own_matrix and 16 * n * p <= spare
    spare -= 8 * n * p * move_source
    # Each further problem joins the null's chunk, until that is full.
    full_chunk = _BYTES_A_DRAWN_NUMBER * drawing.chunk_elements(device)
    block_size = 1 + max(spare / (each + null_bytes), (spare - full_chunk) / each)
    if device.type == "cpu":
        by_work = max(16, _CPU_BLOCK_NULL_PRODUCTS / (n * p * max(draws, 100)))
        block_size = min(block_size, 1 + _CPU_BLOCK_BYTES / each, by_work)
    return Plan(keep_copy, move_source, int(block_size))


def affordable_directions(n: int, p: int, options: FitOptions, device: torch.device) -> int:
    """Return how many principal directions the predictor can have, or raise an error."""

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
    features: Sequence[Features],
    rows: Sequence[Array | None],
    unpenalized: list[int],
    device: torch.device,
    plan: Plan,
    shares: Sequence[Array | None] = (),
) -> Design:
    """Standardise a block's features: all of one matrix, or each small and of one width.

    ``shares`` say, for each problem, what its rows count for.
    """
    preferred = torch.tensor(unpenalized, dtype=torch.int64, device=device)
    source = features[0].source
    length, width = source.shape
    shared = all(one is features[0] for one in features)
    if shared and all(used is None for used in rows) and are_alike(shares):
        features, rows, shares = features[:1], rows[:1], shares[:1]
    listed = [
        np.arange(one.source.shape[0]) if used is None else used
        for one, used in zip(features, rows, strict=True)
    ]
    weights = None
    if any(own is not None for own in shares):
        pairs = zip(listed, shares, strict=True)
        weights = padded([np.ones(len(at)) if own is None else own for at, own in pairs], 0, device)
    if not shared or (len(rows) == 1 and length * width <= HELD_AT_MOST):
        matrices = [
            one.source.block(0, width)[slice(None) if used is None else torch.from_numpy(used)]
            for one, used in zip(features, rows, strict=True)
        ]
        return HeldDesign(matrices, preferred, weights)
    if plan.move_source and isinstance(source, DenseSource):
        source = DenseSource(source.values.to(device))
    if len(rows) == 1 and rows[0] is None:
        return StreamedDesign(source, preferred, keep_copy=plan.keep_copy, shares=weights)
    index = padded(listed, [used[0] for used in listed], device)
    return StreamedDesign(source, preferred, index, [*map(len, listed)], plan.keep_copy, weights)


def are_alike(shares: Sequence[Array | None]) -> bool:
    """Return whether all problems' rows count for the same, so that one design serves them."""
    return all(own is shares[0] or np.array_equal(own, shares[0]) for own in shares)  # type: ignore[arg-type]


def _in_gb(size: float) -> str:
    return f"{size / _GB:,.0f} GB" if size >= 100 * _GB else f"{size / _GB:.3g} GB"


def _too_large(what: str, needed: float, allowed: float, remedy: str) -> TooLargeError:
    return TooLargeError(
        "too_large",
        f"{what} needs about {_in_gb(needed)} of memory, and {_in_gb(allowed)} can be had. "
        f"{remedy}",
        needed=needed,
        allowed=allowed,
    )
