import os

import pytest
import torch

from torchpic.data import load_cohort

if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers that each used every core would spend their time waiting for one another.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(scope="session")
def pbc_data():
    cohort = load_cohort("pbc")
    return cohort.features, cohort.event, cohort.time
