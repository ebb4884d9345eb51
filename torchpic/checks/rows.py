"""Checking that rows are independent, as the null assumes, or else grouped by subject."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchpic.checks import repeats
from torchpic.checks.codes import check_times
from torchpic.checks.episodes import check_episodes, check_event_ends_episodes
from torchpic.checks.policy import is_vouched
from torchpic.inputs.clusters import few_subjects, subject_imbalance
from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import Note, counted, option, refusal

# Up to this share of repeated rows, the level moves by less than its Monte Carlo error.
_HARMLESS = 0.01


def checked_rows(features: Features, outcomes: Outcomes, options: Mapping[str, Any]) -> Outcomes:
    """Group the rows that clearly belong to one subject, and refuse rows with any other fault."""
    if not options["check_data"]:
        return outcomes
    used, vouch = _counted(outcomes), options["vouch"]
    if not is_vouched("time", vouch):
        check_times(used)
    if outcomes.subject is not None:
        check_episodes(used, vouch)
    elif outcomes.entry is not None:
        check_event_ends_episodes(used, _alike(features, used), vouch)
    if is_vouched("subject", vouch):
        return outcomes
    if options["lam"] is None and (imbalance := subject_imbalance(used)):
        remedy = f" To select all the same, set {option('model.vouch', ['subject'])}."
        raise refusal(few_subjects(used, imbalance, remedy))
    if isinstance(found := _settled(features, outcomes), Note):
        raise refusal(found)
    return found


def grouped(features: Features, outcomes: Outcomes) -> Outcomes:
    """Group the rows that clearly belong to one subject. Any refusal is left to the fit."""
    found = _settled(features, outcomes)
    return found if isinstance(found, Outcomes) and found.subject is not None else outcomes


def _alike(features: Features, outcomes: Outcomes) -> Array:
    """Give equal numbers to rows with the same label or, if no label repeats, the same features."""
    if features.row_ids is not None:
        return features.row_ids[outcomes.rows_of_x]
    return np.unique(repeats.Sketch.of(features, outcomes.rows).keys, return_inverse=True)[1]


def _counted(outcomes: Outcomes) -> Outcomes:
    """Leave out the rows of weight 0, which may hold anything."""
    is_whole = outcomes.weight is None or outcomes.weight.all()
    return outcomes if is_whole else outcomes.within(outcomes.case_weights > 0)


def _settled(features: Features, outcomes: Outcomes) -> Outcomes | Note:
    """Return the outcomes with repeated rows grouped, or a refusal if the grouping is unclear."""
    used = _counted(outcomes)
    if outcomes.subject is not None or (found := repeats.find_repeats(features, used)) is None:
        return outcomes
    links = repeats.plain_links(features, used)
    subject = _components(links, len(used))
    first = np.unique(subject, return_index=True)[1]
    count = len(first)
    if not len(links) or repeats.find_repeats(features, used.within(first)) is not None:
        return repeats.refusal(found)
    example = repeats.example(used.rows_of_x[links])
    if len(used) - count <= _HARMLESS * len(used) and not _are_copies(features, used, links):
        text = (
            f"{counted(len(used) - count, 'row')} of {len(used):,} may repeat another, such as "
            f"{example}. That is too few to change the level, so all count as independent."
        )
        return _noted(outcomes, Note("similar_rows", text, count=len(used) - count))
    text = (
        f"Rows with the same outcome and the same label or nearly the same features, such as "
        f"{example}, count as one subject: {len(used):,} rows of {counted(count, 'subject')}. To "
        f"group them yourself, give each row's id in {option('data.subject')}."
    )
    every = count + np.arange(len(outcomes))
    every[outcomes.case_weights > 0] = subject
    note = Note("repeated_rows", text, subjects=int(count), rows=len(used))
    return _noted(replace(outcomes, subject=every), note)


def _components(links: Array, size: int) -> Array:
    # Imported here because it is slow to import, and most cohorts have no repeats.
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(links)), links.T), shape=(size, size))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _are_copies(features: Features, outcomes: Outcomes, links: Array) -> bool:
    values = repeats.Sketch.of(features, outcomes.rows).values
    return bool((values[links[:, 0]] == values[links[:, 1]]).all())


def _noted(outcomes: Outcomes, note: Note) -> Outcomes:
    return replace(outcomes, notes=tuple(dict.fromkeys([*outcomes.notes, note])))
