"""How well a selection finds a known truth."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torchpic.messages import InputError, listed


@dataclass(frozen=True, kw_only=True)
class SupportMetrics:
    """A selection beside the truth.

    Attributes:
        exact_recovery: Whether they are the same set.
        true_positive_rate: The share of the true features that was selected; 1 if there are none.
        false_discovery_rate: The share of the selected features that is false; 0 if there are
            none. Its mean over data sets is the false discovery rate proper.
        f1: Twice the true selections over the two sizes' sum; 1 if both are empty.
    """

    exact_recovery: bool
    true_positive_rate: float
    false_discovery_rate: float
    f1: float


def support_metrics(selected: Iterable[int | str], truth: Iterable[int | str]) -> SupportMetrics:
    """Compare selected features with the true ones, both by position or both by name.

    >>> support_metrics([0, 1, 7, 8], [0, 1]).false_discovery_rate
    0.5
    """
    found, true = _feature_set("selected", selected), _feature_set("truth", truth)
    if len({isinstance(feature, str) for feature in found | true}) > 1:
        raise InputError(
            "names_and_positions",
            "selected and truth mix names with positions. Give result.selected with positions, "
            "or result.selected_names with names.",
        )
    hits = len(found & true)
    return SupportMetrics(
        exact_recovery=found == true,
        true_positive_rate=hits / len(true) if true else 1.0,
        false_discovery_rate=(len(found) - hits) / len(found) if found else 0.0,
        f1=2 * hits / (len(found) + len(true)) if found or true else 1.0,
    )


def _feature_set(name: str, features: Any) -> set[int | str]:
    items = features.tolist() if hasattr(features, "tolist") else features
    items = [items] if isinstance(items, str | numbers.Number) else list(items)
    is_odd = any(isinstance(f, bool) or not isinstance(f, str | numbers.Integral) for f in items)
    if is_odd or len(set(items)) < len(items):
        raise InputError(
            "bad_value",
            f"{name} holds {listed(items)}. Give each feature once, by position or name; "
            "for a mask or coefficients, use numpy.flatnonzero.",
            argument=name,
        )
    return set(items)
