"""Workbooks, typed tables, AnnData and embeddings."""

import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from tests.data.helpers import (
    EVENT,
    GENES,
    IDS,
    TIME,
    X,
    assert_is_clean,
    clean,
    outcomes,
    read,
    save,
    save_anndata,
)

NUMBERED = [f"x{j}" for j in range(12)]


def test_data_frame_with_ids_in_its_index_is_left_alone():
    frame = clean().set_index("id")
    cohort = read(frame, na_values=[-1])
    assert_is_clean(cohort)
    cohort.features.iloc[0, 0] = cohort.time[0] = -5
    pd.testing.assert_frame_equal(frame, clean().set_index("id"))


def test_workbook_with_a_title_and_other_sheets(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "study.XLSX"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["A made-up cohort"]}).to_excel(book, sheet_name="Notes")
        clean().to_excel(book, sheet_name="All", index=False, startrow=2, startcol=1)
        book.sheets["All"]["A1"] = "Export"
    assert_is_clean(read(path))
    with pytest.raises(ValueError, match=r"sheets of .* are 'Notes', 'All'"):
        read(path, sheet="Data")


def test_two_sheets_as_two_files(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "study.xlsx"
    with pd.ExcelWriter(path) as book:
        outcomes().to_excel(book, sheet_name="Train", index=False)
        outcomes()[:5].to_excel(book, sheet_name="Test", index=False)
        pd.DataFrame(X.T, index=GENES, columns=IDS).to_excel(book, sheet_name="Genes")
    with pytest.raises(ValueError, match=r"Name one in sheet="):
        read(path)
    assert_is_clean(read(path, sheet="train", features_path=path, key="Genes"))


def test_text_cell_that_may_hold_thousands(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "study.xlsx"
    pd.DataFrame({"time": [3, 4], "event": [1, 0], "x": ["1.234", "5.000"]}).to_excel(path)
    with pytest.raises(ValueError, match=r"decimal="):
        read(path)
    assert read(path, decimal=",").features["x"].tolist() == [1234, 5000]


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    clean().set_index("id").to_parquet(tmp_path / "a.parquet")
    assert_is_clean(read(tmp_path / "a.parquet"))
    outcomes().assign(vector=list(X)).to_parquet(tmp_path / "b.parquet")
    assert_is_clean(read(tmp_path / "b.parquet"), [f"vector_{j}" for j in range(12)])


def test_stata_with_value_labels(tmp_path):
    frame = clean().rename(columns={"HLA-DRB1": "HLA"}).assign(arm=np.arange(90) % 3 + 1)
    labels = {"event": {0: "alive", 1: "dead"}, "arm": {1: "placebo", 2: "low", 3: "high"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    assert_is_clean(read(tmp_path / "a.dta", exclude=["arm"]), frame.columns[3:-1])
    assert list(read(tmp_path / "a.dta").features["arm"].cat.categories) == [
        "placebo",
        "low",
        "high",
    ]


@pytest.fixture(scope="module")
def h5ad(tmp_path_factory):
    path = tmp_path_factory.mktemp("anndata") / "study.h5ad"
    sparse = pytest.importorskip("scipy.sparse")
    save_anndata(
        path,
        X=sparse.csr_matrix(X),
        obs=outcomes().set_index("id").rename_axis(None).assign(sex=["f", "m"] * 45),
        var=pd.DataFrame(index=GENES),
        layers={"doubled": 2 * X},
        obsm={"X_pca": X[:, :2]},
    )
    return path


def test_anndata(h5ad, tmp_path):
    assert_is_clean(read(h5ad, clinical=[]))
    assert list(read(h5ad).features.columns) == ["sex", *GENES]
    np.testing.assert_array_equal(read(h5ad, key="doubled", clinical=[]).features, 2 * X)
    assert list(read(h5ad, key="obsm/X_pca").features.columns) == ["sex", "X_pca_0", "X_pca_1"]
    assert_is_clean(read(save(tmp_path, outcomes()[::-1]), features_path=h5ad))
    with pytest.raises(ValueError, match=r"no matrix 'pca'.*'layers/doubled', 'obsm/X_pca'"):
        read(h5ad, key="pca")


def test_anndata_row_numbers_are_no_ids(tmp_path):
    save_anndata(tmp_path / "a.h5ad", X=X)
    cohort = read(outcomes().assign(id=range(1, 91)), features_path=tmp_path / "a.h5ad")
    np.testing.assert_array_equal(cohort.features, X)


def test_missing_value_as_r_stores_it():
    frame = clean()
    frame["KRAS"] = np.r_[np.array([0x7FF00000000007A2]).view(np.float64), X[1:, 10]]
    assert read(frame).features.isna().sum().sum() == 1


def save_safetensors(path, **arguments):
    pytest.importorskip("safetensors.torch").save_file(filename=path, **arguments)


BACKWARDS = torch.tensor(X[::-1].copy())
BY_ID = {name: torch.tensor(row) for name, row in zip(IDS[::-1], X[::-1].tolist(), strict=True)}
EMBEDDINGS = {
    "a.npy": lambda path: np.save(path, X),
    "a.npz": lambda path: np.savez(path, ids=IDS[::-1], embeddings=X[::-1]),
    "by_id.npz": lambda path: np.savez(path, **dict(zip(IDS, X, strict=True))),
    "a.pt": lambda path: torch.save(torch.tensor(X, requires_grad=True), path),
    "ids.pt": lambda path: torch.save({"slide_id": IDS[::-1], "features": BACKWARDS}, path),
    "by_id.pt": lambda path: torch.save(BY_ID, path),
    "by_id.safetensors": lambda path: save_safetensors(path, tensors=BY_ID),
    "half.safetensors": lambda path: save_safetensors(
        path, tensors={"x": BACKWARDS.bfloat16()}, metadata={"ids": json.dumps(IDS[::-1])}
    ),
}


@pytest.mark.parametrize("name", EMBEDDINGS)
def test_embeddings(tmp_path, name):
    EMBEDDINGS[name](tmp_path / name)
    cohort = read(save(tmp_path, outcomes()), features_path=tmp_path / name)
    assert_is_clean(cohort, NUMBERED, tolerance=2**-8 if "half" in name else 1e-7)


def test_archive_with_its_own_outcomes_and_names(tmp_path):
    np.savez(tmp_path / "a.npz", id=IDS, time=TIME, event=EVENT, x=X, y=-X, feature_names=GENES)
    with pytest.raises(ValueError, match=r"'x', 'y'.*key="):
        read(tmp_path / "a.npz")
    assert_is_clean(read(tmp_path / "a.npz", key="x"))


def test_rows_without_ids_stay_aligned_when_a_subject_is_dropped(tmp_path):
    np.save(tmp_path / "a.npy", X)
    table = outcomes()
    table.loc[3, "time"] = np.nan
    cohort = read(table, features_path=tmp_path / "a.npy")
    np.testing.assert_array_equal(cohort.features, np.delete(X, 3, axis=0))
    with pytest.raises(ValueError, match="has 90 rows, against 89"):
        read(table.dropna(), features_path=tmp_path / "a.npy")


def test_patch_embeddings_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((90, 4, 3)))
    with pytest.raises(ValueError, match=r"shape \(90, 4, 3\).*Pool"):
        read(outcomes(), features_path=tmp_path / "a.npy")


class Witness:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt", "a.pkl", "a.csv"])
def test_nothing_is_unpickled(tmp_path, name):
    witness, path = Witness(tmp_path / "ran"), tmp_path / name
    writers = {
        "a.npy": lambda: np.save(path, np.array([witness])),
        "a.npz": lambda: np.savez(path, x=X, ids=np.array([witness])),
        "a.pt": lambda: torch.save({"x": witness}, path),
    }
    writers.get(name, lambda: path.write_bytes(pickle.dumps(witness)))()
    with pytest.raises(ValueError, match="never loaded"):
        read(outcomes(), features_path=path)
    assert not witness.path.exists()


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "h5ad", "npz", "pt", "safetensors"])
def test_damaged_file_is_named(tmp_path, suffix):
    with pytest.raises((ValueError, ImportError), match=f"'a.{suffix}'"):
        read(save(tmp_path, "id,time\n" * 40, f"a.{suffix}"))


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [
        ("xlsx", "openpyxl", "excel"),
        ("h5ad", "anndata", "anndata"),
        ("safetensors", "safetensors", "safetensors"),
    ],
)
def test_missing_extra_gets_an_install_hint(tmp_path, monkeypatch, suffix, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install .*\[{extra}\]"):
        read(save(tmp_path, "x", f"a.{suffix}"))


def test_wrong_path_gets_the_nearest(tmp_path):
    save(tmp_path, "x")
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'cohort\.csv'"):
        read(tmp_path / "cohrt.csv")
    with pytest.raises(ValueError, match=r"is the folder .*'cohort\.csv'"):
        read(tmp_path)
