"""Fitting, results and their use. The public names are exported by ``torchpic``."""
