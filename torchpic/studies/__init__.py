"""The paper's baselines and experiments, and the same comparison on any cohort."""

from torchpic.studies.bh import cox_bh
from torchpic.studies.bic import forward_bic
from torchpic.studies.lasso import cv_lasso
from torchpic.studies.selection import Selection

__all__ = ["Selection", "cox_bh", "cv_lasso", "forward_bic"]
