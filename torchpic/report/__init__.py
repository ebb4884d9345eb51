"""Plots, and the page that gathers them. Each plot draws on ``ax``, or on a new figure."""

from torchpic.report.curves import plot_baseline, plot_feature_survival, plot_risk_groups
from torchpic.report.describing import characteristics
from torchpic.report.effects import plot_hazard_ratios, plot_path, plot_ratio_over_time
from torchpic.report.incidence import plot_incidence
from torchpic.report.performance import plot_calibration, plot_gain, plot_validation_groups
from torchpic.report.selection import plot_null, plot_scores, plot_stability, plot_volcano
from torchpic.report.terms import plot_term
from torchpic.report.writing import write_report

__all__ = [
    "characteristics",
    "plot_baseline",
    "plot_calibration",
    "plot_feature_survival",
    "plot_gain",
    "plot_hazard_ratios",
    "plot_incidence",
    "plot_null",
    "plot_path",
    "plot_ratio_over_time",
    "plot_risk_groups",
    "plot_scores",
    "plot_stability",
    "plot_term",
    "plot_validation_groups",
    "plot_volcano",
    "write_report",
]
