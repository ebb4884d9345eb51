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


@pytest.fixture
def rendered():
    """Ask for this to have a report's plots laid out and rendered."""


@pytest.fixture(autouse=True)
def _plots_are_drawn_but_not_rendered(request, monkeypatch):
    """Rendering takes most of a report's time, so a page holds what its plots show as text."""
    render = Figure.savefig

    def describe(figure, target, **options):
        if not (isinstance(target, io.BytesIO) and "metadata" in options):
            return render(figure, target, **options)
        for ax in figure.axes:
            points = [line.get_xydata().round(9).tolist() for line in ax.lines]
            target.write(repr([points, [text.get_text() for text in ax.texts]]).encode())
        return None

    if "rendered" not in request.fixturenames:
        monkeypatch.setattr(Figure, "savefig", describe)


@pytest.fixture(scope="session")
def pbc_data():
    cohort = load_cohort("pbc")
    return cohort.features, cohort.event, cohort.time
