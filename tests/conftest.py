import gc
import io
import os

import pytest
import torch
from matplotlib.figure import Figure

from torchpic.data import load_cohort

if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers that each used every core would spend their time waiting for one another.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

# Torch and its peers leave so many objects that sweeping them took a tenth of the suite's time.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    """Workers take the tests in any order, so none may inherit another's random state."""
    torch.default_generator.manual_seed(0)
    # A command leaves these behind, and every later Trainer would seed itself from them.
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        os.environ.pop(name, None)


RENDER = Figure.savefig


@pytest.fixture
def rendered(monkeypatch):
    """Ask for this to have a report's plots laid out and rendered."""
    monkeypatch.setattr(Figure, "savefig", RENDER)


@pytest.fixture(scope="session", autouse=True)
def _plots_are_drawn_but_not_rendered():
    """Rendering takes most of a report's time, so a page holds what its plots show as text."""

    def describe(figure, target, **options):
        if not (isinstance(target, io.BytesIO) and "metadata" in options):
            return RENDER(figure, target, **options)
        for ax in figure.axes:
            points = [line.get_xydata().round(9).tolist() for line in ax.lines]
            target.write(repr([points, [text.get_text() for text in ax.texts]]).encode())
        return None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", describe)
        yield


@pytest.fixture(scope="session")
def pbc_data():
    cohort = load_cohort("pbc")
    return cohort.features, cohort.event, cohort.time
