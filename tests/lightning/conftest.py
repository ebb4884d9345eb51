import warnings

import pytest
from torch.utils.data import DataLoader

# Lightning's advice about the machine and its installed packages; every other warning is an error.
ADVICE = (
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
    r"Starting from v1\.9\.0, `tensorboardX`",
    r".* available but not used",
    r"The '\w+' does not have many workers",
)


@pytest.fixture(autouse=True)
def _ignore_advice():
    for message in ADVICE:
        warnings.filterwarnings("ignore", message)


@pytest.fixture(autouse=True)
def _loaders_are_left_unpatched():
    before = DataLoader.__init__
    yield
    assert DataLoader.__init__ is before
