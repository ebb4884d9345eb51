"""Plots, and the page that gathers them. Each plot draws on ``ax``, or on a new figure."""

from torchpic.report.curves import plot_baseline, plot_feature_survival, plot_risk_groups
from torchpic.report.effects import plot_hazard_ratios, plot_path
from torchpic.report.page import write_report
from torchpic.report.selection import plot_null, plot_scores, plot_stability

__all__ = [
    "plot_baseline",
    "plot_feature_survival",
    "plot_hazard_ratios",
    "plot_null",
    "plot_path",
    "plot_risk_groups",
    "plot_scores",
    "plot_stability",
    "write_report",
]
