"""Which other features could take a selected feature's place."""

from collections.abc import Mapping

import numpy as np
import torch

from torchpic.core.bases import COLUMN
from torchpic.core.rivals import Rivals
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import exactly, single_null_fit
from torchpic.inputs.features import ArrayLike, Features, check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.options.checks import check_number
from torchpic.options.fit import check_options
from torchpic.results.new_data import all_features, regrouped
from torchpic.results.result import PICResult

_MOST_LISTED = 10
_LEADERS = 3


def stand_ins(
    result: PICResult,
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    level: float = 0.95,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
) -> dict[str, dict[str, float]]:
    """Find, for each selected feature, the fewest features that hold the evidence for its place.

    Among correlated features, the selected one is often a neighbour of the one that matters. Each
    feature is weighed by its Bayes factor, given the other selected features and the covariates.
    This assumes that one feature belongs in the place, and that it was measured.

    Only single columns have stand-ins. Groups, curves, interactions and gene sets stay in the
    model as they are, and so do the features that a curve or an interaction is made of.

    Args:
        result: The fit that made the selection. Its rule for ties is kept.
        x: The subjects' features, as ``result.predict`` takes them, but with every column.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up.
        level: The share of the evidence that each set holds at least.
        strata: Needed if the fit had strata.
        weight: Needed if the fit had weights.
        entry: Needed if the fit had late entry.
        subject: Needed if the fit had it.

    Returns:
        ``{selected name: {candidate name: probability}}``, most probable first. A feature that is
        alone in its set is pinned down. Duplicates come together, and share the evidence.

    >>> from torchpic import fit
    >>> from torchpic.data import load_cohort
    >>> pbc = load_cohort("pbc")
    >>> data = pbc.features, pbc.event, pbc.time
    >>> list(stand_ins(fit(*data), *data)["bili"])
    ['bili']
    """
    result.require_fitted("This problem was not fitted, so it has no stand-ins. ")
    features = all_features(result, x)
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    outcomes = Outcomes.check(event, time, beside=x, length=features.source.shape[0], **design)
    level = check_number("level", level, 0, 1)
    return stand_ins_on(result, features, regrouped(result, x, outcomes), level)


def stand_ins_on(
    result: PICResult, x: ArrayLike, outcomes: Outcomes, level: float = 0.95
) -> dict[str, dict[str, float]]:
    """``stand_ins`` for a fitted problem and checked outcomes."""
    features = all_features(result, x)
    outcomes.check_covers(result.design)
    places, others = result.selected, result.unpenalized
    if result.candidates is not None and (places := _single_columns(result)):
        features, others = _beside_terms(result, features, places)
    if not places:
        return {}
    kept = {name: result.options[name] for name in ("ties", "memory_gb")}
    options = check_options({"lam": 1.0, **kept})
    null = single_null_fit(Problem.pose(features, outcomes, options, []), options)
    original = null.design.columns.original[0].numpy(force=True)
    with exactly(null.positions.device):
        rivals = Rivals(null.design, null.model.risk, places, others)
        return {
            result.names[at]: _fewest(chances.numpy(force=True), original, features.names, level)
            for at, chances in zip(places, rivals.probabilities(), strict=True)
        }


def _single_columns(result: PICResult) -> list[int]:
    """Return the selected features that are terms by themselves, and in no curve or pair."""
    bent = {at for term in result.bent for at in term.features}
    alone = (term for term in result.terms if term.penalized and term.kind == COLUMN)
    return [term.features[0] for term in alone if term.features[0] not in bent]


def _beside_terms(
    result: PICResult, features: Features, places: list[int]
) -> tuple[Features, list[int]]:
    """Append the columns of the wider terms, and return all that stay in every model.

    A group's columns are blanked, since none of them could have been selected by itself.
    """
    width, wider = len(result.names), [term for term in result.terms if term.kind != COLUMN]
    singles = (term.features[0] for term in result.terms if term.kind == COLUMN)
    staying = [at for at in singles if at not in places]
    alone = {*result.by_term.names}
    grouped = [at for at, name in enumerate(result.names) if name not in alone]
    if not wider and not grouped:
        return features, staying
    values = features.source.block(0, width).cpu().double()
    made = torch.cat([values, *(term.columns(values[:, term.features]) for term in wider)], dim=1)
    made[:, grouped] = 0
    names = [f"{term.name} [{at + 1}]" for term in wider for at in range(len(term.coef))]
    return check_features(made, [*result.names, *names]), [*staying, *range(width, made.shape[1])]


def stand_in_text(name: str, candidates: Mapping[str, float]) -> str:
    """Word one selected feature's set for a summary.

    >>> stand_in_text("a", {"a": 0.99}), stand_in_text("a", {"b": 0.6, "a": 0.37})
    ('pinned down', 'stand-ins: b (0.60), a (0.37)')
    """
    if list(candidates) == [name]:
        return "pinned down"
    # Control characters in a name would break the line, or drive the terminal.
    shown = [f"{n if n.isprintable() else repr(n)} ({p:.2f})" for n, p in candidates.items()]
    if 0 < len(shown) <= _MOST_LISTED:
        return f"stand-ins: {', '.join(shown)}"
    leaders = f", led by {', '.join(shown[:_LEADERS])}" * bool(shown)
    return f"not pinned down: {len(shown):,} candidates{leaders}"


def _fewest(
    chances: Array, original: Array, names: tuple[str, ...], level: float
) -> dict[str, float]:
    """Take the likeliest distinct columns up to ``level``, and share each among its repeats."""
    order = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances)]
    kept = order[: np.searchsorted(chances[order].cumsum(), level) + 1]
    members = np.flatnonzero(np.isin(original, kept))
    shares = (chances / np.bincount(original, minlength=len(names)).clip(min=1))[original[members]]
    return {names[members[at]]: float(shares[at]) for at in np.argsort(-shares, kind="stable")}
