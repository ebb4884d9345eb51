"""The module paths by which pickles of release 1, such as a joblib file, name their classes."""

import importlib
import sys

_MOVED = {
    "assessment": "metrics.assessment",
    "baseline": "results.baseline",
    "censoring": "fitting.censoring",
    "hazard_ratios": "inference.hazard_ratios",
    "kaplan_meier": "metrics.curves",
    "metrics": "metrics",
    "resampling": "fitting.resampling",
    "result": "results.result",
}

for _old, _new in _MOVED.items():
    sys.modules[f"{__name__}.{_old}"] = importlib.import_module(f"torchpic.{_new}")
