"""The former home of two functions, until their callers have moved."""

from torchpic.results.new_data import all_features, regrouped

__all__ = ["all_features", "regrouped"]
