"""Where release 1's pickles look for ``Selection``."""

from torchpic.studies.baselines.selection import Selection

__all__ = ["Selection"]
