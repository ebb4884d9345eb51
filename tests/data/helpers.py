"""Small files for the tests of reading, and the cohort that they all should give."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchpic.data import read_cohort

INPUTS = Path(__file__).parent / "inputs"
CLEAN_TEXT = (INPUTS / "clean.csv").read_text()

# Read without pandas or the package, so that it can judge both.
HEADER, *ROWS = csv.reader(CLEAN_TEXT.splitlines())
IDS = [row[0] for row in ROWS]
GENES = HEADER[3:]
TIME = np.array([float(row[1]) for row in ROWS])
EVENT = np.array([row[2] == "1" for row in ROWS])
X = np.array([[float(cell) for cell in row[3:]] for row in ROWS])

CBIOPORTAL = {
    "path": INPUTS / "cbioportal/data_clinical_patient.txt",
    "features_path": INPUTS / "cbioportal/data_mrna.txt",
    "samples_path": INPUTS / "cbioportal/data_clinical_sample.txt",
    "time": "OS_MONTHS",
    "event": "OS_STATUS",
}
XENA = {
    "path": INPUTS / "xena/survival.tsv",
    "features_path": INPUTS / "xena/expression.tsv",
    "time": "OS.time",
    "event": "OS",
}


def outcomes():
    return pd.DataFrame({"id": IDS, "time": TIME, "event": EVENT.astype(int)})


def clean():
    return pd.concat([outcomes(), pd.DataFrame(X, columns=GENES)], axis=1)


def save(folder, content, name="cohort.csv"):
    """Write text, bytes or a frame, and return the path."""
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False, lineterminator="\n")
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def save_anndata(path, **parts):
    anndata = pytest.importorskip("anndata")
    # pandas 3 holds text in a type that anndata writes only when asked.
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.AnnData(**parts).write_h5ad(path)


def read(path, **options):
    return read_cohort(path, **{"time": "time", "event": "event"} | options)


def assert_is_clean(cohort, names=GENES, tolerance=0):
    """Check every value against the clean file, in any order of subjects."""
    rows = [IDS.index(name[:12]) for name in cohort.ids]
    assert sorted(rows) == list(range(90))
    assert list(cohort.features.columns) == list(names)
    np.testing.assert_allclose(cohort.features.to_numpy(), X[rows], rtol=tolerance)
    np.testing.assert_array_equal(cohort.time, TIME[rows])
    np.testing.assert_array_equal(cohort.event, EVENT[rows])


def told(cohort):
    return "\n".join(cohort.notes)
