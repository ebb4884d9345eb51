"""Metrics for predictions and for selections. Outcomes come as ``event, time``."""

from torchpic.metrics.assessment import Assessment, assess
from torchpic.metrics.curves import KaplanMeier, kaplan_meier
from torchpic.metrics.incidence import Incidence, aalen_johansen
from torchpic.metrics.scores import (
    brier_score,
    harrell_c,
    integrated_brier_score,
    time_dependent_auc,
    uno_c,
)
from torchpic.metrics.support import SupportMetrics, support_metrics

__all__ = [
    "Assessment",
    "Incidence",
    "KaplanMeier",
    "SupportMetrics",
    "aalen_johansen",
    "assess",
    "brier_score",
    "harrell_c",
    "integrated_brier_score",
    "kaplan_meier",
    "support_metrics",
    "time_dependent_auc",
    "uno_c",
]
