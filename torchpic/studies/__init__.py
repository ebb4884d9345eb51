"""The paper's baselines and experiments, and the same comparison on any cohort."""

from torchpic.studies.api import compare, run_study
from torchpic.studies.baselines.bh import cox_bh
from torchpic.studies.baselines.bic import forward_bic
from torchpic.studies.baselines.lasso import cv_lasso
from torchpic.studies.baselines.selection import Selection
from torchpic.studies.output import StudyResult

__all__ = ["Selection", "StudyResult", "compare", "cox_bh", "cv_lasso", "forward_bic", "run_study"]
