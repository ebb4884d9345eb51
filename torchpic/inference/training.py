"""The subjects that made a selection, given again for a refit, stand-ins or a report."""

from torchpic.checks.rows import grouped
from torchpic.inputs.features import ArrayLike, Features, check_features, is_frame, repeated_ids
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError
from torchpic.results.new_data import model_columns
from torchpic.results.result import PICResult


def all_features(result: PICResult, x: ArrayLike) -> Features:
    """Find all of the model's columns. A matrix is not copied, since it may not fit in memory."""
    row_ids = repeated_ids(x) if is_frame(x) else None
    if is_frame(x):
        x = model_columns(x, result, range(len(result.names)))
    features = check_features(x)
    # This refuses a matrix of another width.
    model_columns(features, result, result.used)
    return Features(features.source, result.names, result.named, row_ids=row_ids)


def regrouped(result: PICResult, x: ArrayLike, outcomes: Outcomes) -> Outcomes:
    """Group the rows that are plainly one subject's, as the fit did or would."""
    is_checked = result.options.get("check_data", True) and "subject" not in (
        result.options.get("vouch") or ()
    )
    if outcomes.subject is not None or not (is_checked or "subject" in result.design):
        return outcomes
    try:
        return grouped(all_features(result, x), outcomes)
    except InputError:
        # With only the model's own columns, a fit that needs the subjects asks for them.
        return outcomes
