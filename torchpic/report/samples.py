"""The subjects that a caller gives to the report, checked."""

import warnings
from collections.abc import Mapping
from typing import Any

from torchpic.findings import Sample
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import DESIGN
from torchpic.messages import InputError, PICWarning, listed
from torchpic.metrics.checks import check_follow_up
from torchpic.metrics.follow_up import check_same_unit
from torchpic.results.competing import CompetingRisks
from torchpic.results.new_data import regrouped
from torchpic.results.result import PICResult

_NEEDED = "x", "event", "time"


def sample_of(
    model: PICResult | CompetingRisks, given: Mapping[str, ArrayLike], argument: str
) -> Sample | None:
    """Check features and outcomes that are given by their names; ``None`` if none are."""
    if not hasattr(given, "items"):
        text = f"{argument} is a {type(given).__name__}. Give a mapping with {listed(_NEEDED)}."
        raise InputError("incomplete_subjects", text, given=[])
    present = {key: values for key, values in given.items() if values is not None}
    if not present:
        return None
    if not {*_NEEDED} <= present.keys() <= {*_NEEDED, *DESIGN}:
        raise InputError(
            "incomplete_subjects",
            f"{argument} was given {listed([*present])}. Give {listed(_NEEDED)} together, with "
            f"any of {listed([*DESIGN])}.",
            given=[*present],
        )
    if isinstance(model, CompetingRisks):
        return sample_of_causes(model, cause=present.pop("event"), **present)
    # A problem that was not fitted has a page all the same, and its data may be the reason.
    if model.baseline is None:
        return None
    x = present.pop("x")
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        length = len(model.predict(x))
    return Sample(x, regrouped(model, x, check_follow_up(**present, beside=x, length=length)))


def sample_of_causes(
    model: CompetingRisks, x: ArrayLike, cause: ArrayLike, time: ArrayLike, **design: Any
) -> Sample:
    """Read the causes by the codes of the fit, or by their names."""
    risks = {name: result.predict(x).cpu().numpy() for name, result in model.results.items()}
    first = next(iter(model.results))
    endings, outcomes = model.check_endings(x, cause, time, **design)
    for name, result in model.results.items():
        check_same_unit(result, risks[name], endings.of(name, outcomes))
    return Sample(x, regrouped(model.results[first], x, outcomes), endings)
