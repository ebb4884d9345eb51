"""The paper's baselines and experiments, and the same comparison on any cohort."""

from torchpic.studies.api import compare, run_study
from torchpic.studies.bh import cox_bh
from torchpic.studies.bic import forward_bic
from torchpic.studies.lasso import cv_lasso
from torchpic.studies.output import StudyResult
from torchpic.studies.selection import Selection

__all__ = ["Selection", "StudyResult", "compare", "cox_bh", "cv_lasso", "forward_bic", "run_study"]
