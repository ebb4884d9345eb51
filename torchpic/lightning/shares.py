"""Setting subjects aside: for selection, early stopping, validation or an honest refit."""

from torchpic.fitting.resampling import stratified_subsets
from torchpic.inputs.vectors import check_events
from torchpic.lightning.batches import Outcomes, Rows
from torchpic.lightning.runtime import derived_seed

# With fewer, next to nothing can be selected or assessed, and the training would be wasted.
LEAST_EVENTS = 5


def check_share(name: str, share: float) -> float:
    """Return a share of the subjects, which must leave some over."""
    if not 0 <= share < 1:
        raise ValueError(f"{name} is {share}, but it must be at least 0 and below 1.")
    return float(share)


def set_aside(
    outcomes: Outcomes, rows: Rows, share: float, seed: int, name: str
) -> tuple[Rows, Rows]:
    """Split rows at random, stratified on the event; return the rest, then the share.

    Args:
        name: The option that asked for the split.
    """
    if share == 0:
        return rows, rows[:0]
    had_event = check_events(outcomes.event[rows], rows).copy()
    (aside,) = stratified_subsets(had_event, 1, share, derived_seed(seed, *name.encode()))
    if outcomes.weight is not None:
        had_event &= outcomes.weight[rows] > 0
    inside, outside = int(had_event[aside].sum()), int(had_event[~aside].sum())
    if min(inside, outside) < LEAST_EVENTS:
        raise ValueError(
            f"{name} sets aside {share:.0%} of {len(rows):,} subjects, with {inside} events, and "
            f"leaves {outside}; each part needs at least {LEAST_EVENTS}. Change {name}, or use "
            "a cohort with more events."
        )
    return rows[~aside], rows[aside]
