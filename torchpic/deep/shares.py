"""Setting subjects aside: for selection, early stopping, validation or an honest refit."""

import numpy as np

from torchpic.deep.batches import Rows
from torchpic.deep.runtime import derived_seed
from torchpic.fitting.resampling import stratified_subsets
from torchpic.inputs.causes import Endings
from torchpic.inputs.clusters import by_subject
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, option_name

# With fewer events than this, a share can neither select nor assess.
LEAST_EVENTS = 5


def set_aside(
    outcomes: Outcomes,
    rows: Rows,
    share: float,
    seed: int,
    key: str,
    endings: Endings | None = None,
) -> tuple[Rows, Rows]:
    """Split rows at random, stratified on the event; return the rest, then the share.

    A subject's rows stay together.

    Args:
        key: The option that asked for the split, such as ``model.holdout``.
        endings: Competing causes, on which to stratify instead.
    """
    if share == 0:
        return rows, rows[:0]
    name = key.rpartition(".")[2]
    outcomes = outcomes.take(rows)
    subject, event = by_subject(outcomes, outcomes.event)
    if endings is not None:
        event = np.full(len(event), -1)
        np.maximum.at(event, subject, endings.places[rows])
    (aside,) = stratified_subsets(event, 1, share, derived_seed(seed, *name.encode()))
    _, counts = by_subject(outcomes, outcomes.event & (outcomes.case_weights > 0))
    inside, outside = int(counts[aside].sum()), int(counts[~aside].sum())
    if min(inside, outside) < LEAST_EVENTS:
        raise InputError(
            "share_has_few_events",
            f"{option_name(key)} sets aside {share:.0%} of {len(event):,} subjects, with {inside} "
            f"events, and leaves {outside}; each part needs at least {LEAST_EVENTS}. Change it, "
            "or use a cohort with more events.",
            option=name,
            events=[inside, outside],
        )
    return rows[~aside[subject]], rows[aside[subject]]
