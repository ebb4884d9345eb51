"""Matrices that stay on disk: what is read, and that fits on them are those of arrays."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import torch
import zarr
from bed_reader import open_bed
from scipy import sparse

import torchpic
from tests.cuda import FakeCuda
from tests.data.genotypes import write_bed
from torchpic.core import shortlist
from torchpic.data import open_matrix, read_cohort, simulate
from torchpic.data.cohort import sources
from torchpic.data.imputing import Imputed
from torchpic.data.io import stored

N, P = 803, 900
IDS, NAMES = [f"s{at}" for at in range(N)], [f"rs{at}" for at in range(P)]


def imputed(calls):
    return np.where(np.isnan(calls), np.nanmean(calls, axis=0), calls)


@pytest.fixture(scope="module")
def calls():
    random = np.random.default_rng(0)
    calls = random.binomial(2, random.uniform(0.05, 0.5, P), (N, P)).astype(float)
    calls[random.random(calls.shape) < 0.03] = np.nan
    return calls


@pytest.fixture(scope="module")
def table(calls):
    random, x = np.random.default_rng(1), imputed(calls)
    age, sex = random.normal(60, 8, N), random.choice(["F", "M"], N)
    hazard = 0.8 * (x[:, 3] - x[:, 400] + x[:, 899]) + 0.04 * age
    time = random.exponential(np.exp(hazard.mean() - hazard))
    columns = {"age": age, "sex": sex, "time": time, "event": random.random(N) < 0.7}
    return pd.DataFrame(columns, index=pd.Index(IDS, name="IID"))


@pytest.fixture(scope="module")
def bed(calls, tmp_path_factory):
    return write_bed(tmp_path_factory.mktemp("plink") / "calls.bed", calls)


@pytest.fixture(scope="module")
def result(bed, table):
    x = open_matrix(bed).beside(table[["age", "sex"]])
    return torchpic.fit(x, table.event, table.time, unpenalized=["age", "sex"], n_draws=200)


@pytest.fixture
def passes(monkeypatch):
    """Count the columns that are read in runs, in passes over the file."""
    read, begin = [], Imputed._begin_reading

    def counted(self, span):
        read.append((span.stop - span.start) / self.shape[1])
        return begin(self, span)

    monkeypatch.setattr(Imputed, "_begin_reading", counted)
    return read


def as_anndata(x):
    return anndata.AnnData(x, obs=pd.DataFrame(index=IDS), var=pd.DataFrame(index=NAMES))


def write_hdf5(path, x, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("study/x", data=x, **options)
        file["study/ids"], file["feature_names"] = IDS, NAMES


WRITERS = {
    "x.bed": write_bed,
    "x.npy": np.save,
    "columns.npy": lambda path, x: np.save(path, np.asfortranarray(x, dtype=">f4")),
    "turned.npy": lambda path, x: np.save(path, np.ascontiguousarray(x.T)),
    "x.h5": lambda path, x: write_hdf5(path, x, chunks=(100, 30), compression="gzip"),
    "turned.h5": lambda path, x: write_hdf5(path, x.T),
    "x.zarr": lambda path, x: zarr.create_array(path, data=x, chunks=(500, 70)),
    "dense.h5ad": lambda path, x: as_anndata(x).write_h5ad(path),
    "csr.h5ad": lambda path, x: as_anndata(sparse.csr_matrix(x)).write_h5ad(path),
    "csc.h5ad": lambda path, x: as_anndata(sparse.csc_matrix(x)).write_h5ad(path),
    "anndata.zarr": lambda path, x: as_anndata(sparse.csc_matrix(x)).write_zarr(path),
}


@pytest.mark.filterwarnings("ignore:Writing zarr v2")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_its_numbers_in_runs_and_scattered(name, calls, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "SLAB", N * 250)
    monkeypatch.setattr(stored, "_SWEEP", P * 300)
    WRITERS[name](tmp_path / name, calls)
    matrix = open_matrix(tmp_path / name, features_in="rows" if "turned" in name else "columns")
    assert matrix.shape == (N, P)
    if not name.endswith((".npy", "x.zarr")):
        assert (matrix.ids, matrix.names) == (IDS, NAMES)
    rows, columns = np.array([802, 5, 6, 5]), np.array([700, 3, 899, 3])
    np.testing.assert_array_equal(matrix[rows, columns].to_frame(), calls[np.ix_(rows, columns)])
    source = matrix[1:].as_features().source
    found = torch.cat([source.block(start, start + 400) for start in range(0, P, 400)], dim=1)
    # The mean in a genotype's gap is rounded as a number near 2 is.
    rounding = 2**-24 if name == "x.bed" else 0
    np.testing.assert_allclose(found, imputed(calls[1:]), rtol=1e-7, atol=rounding)
    np.testing.assert_array_equal(source.take(torch.from_numpy(columns)), found[:, columns])
    share = matrix[1:].as_features().source.within(slice(333, 777))
    np.testing.assert_allclose(share.block(0, 444), found[:, 333:777], rtol=1e-7)
    np.testing.assert_allclose(share.take(torch.tensor([443, 0])), found[:, [776, 333]], rtol=1e-7)


@pytest.mark.parametrize("length", [4, 5, 6, 7])
def test_runs_of_a_bed_are_what_bed_reader_decodes(length, calls, tmp_path):
    path = write_bed(tmp_path / "few.bed", calls[:length], IDS[:length])
    found = open_matrix(path).read(slice(2, P))
    np.testing.assert_array_equal(found, open_bed(path).read()[:, 2:])


def assert_same_fit(found, expected):
    assert found.selected == expected.selected
    assert found.lam == pytest.approx(expected.lam, rel=1e-5)
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-5)
    np.testing.assert_allclose(found.scores, expected.scores, atol=1e-6)


def test_a_bed_fits_as_its_numbers_in_an_array_do_in_few_passes(bed, calls, table, passes):
    found = torchpic.fit(open_matrix(bed), table.event, table.time, n_draws=200)
    expected = torchpic.fit(imputed(calls), table.event.values, table.time.values, n_draws=200)
    assert_same_fit(found, expected)
    assert found.selected_names == ["rs3", "rs400", "rs899"]
    # The moments, the leaks with the scores, the null, and one check of the solver's steps.
    assert found.steps > 5
    assert sum(passes) < 4.01


def test_covariates_beside_it_fit_as_one_frame_does(result, calls, table):
    frame = table[["age", "sex"]].join(pd.DataFrame(calls, IDS, NAMES))
    options = {"unpenalized": ["age", "sex"], "n_draws": 200}
    expected = torchpic.fit(frame, table.event, table.time, **options)
    assert_same_fit(result, expected)
    np.testing.assert_allclose(result.predict(frame), expected.predict(frame), atol=1e-5)


def test_a_column_that_the_short_list_lacks_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(shortlist, "_FEWEST_LISTED", 1)
    random = np.random.default_rng(0)
    x = random.normal(size=(N, P))
    # The second has no score at first: it only takes the noise out of the first.
    signal, x[:, 1] = x[:, 0].copy(), 0.8 * x[:, 1]
    x[:, 0] += x[:, 1]
    time, event = random.exponential(np.exp(-signal)), np.ones(N, bool)
    np.save(tmp_path / "x.npy", x)
    found = torchpic.fit(open_matrix(tmp_path / "x.npy"), event, time, n_draws=200)
    assert found.scores[1] < found.scores.quantile(0.98)
    assert found.selected == [0, 1]
    assert_same_fit(found, torchpic.fit(x, event, time, n_draws=200))


def test_a_gpu_gets_pinned_blocks_and_never_the_whole(bed, table, monkeypatch):
    monkeypatch.setattr("torchpic.core.stored._GPU_READ", 100 * N)
    given = open_matrix(bed), table.event, table.time
    with FakeCuda() as gpu:
        found = torchpic.fit(*given, lam=0.03, device="cuda")
    expected = torchpic.fit(*given, lam=0.03)
    assert found.selected == expected.selected != []
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-6)
    assert gpu.counts["overlapped_uploads"] >= 2 * P // 100


@pytest.mark.parametrize("own_rows", [False, True])
def test_one_read_serves_all_outcomes(own_rows, bed, calls, passes):
    data = simulate(x=imputed(calls), s=2, n_outcomes=12)
    subset = np.random.default_rng(0).random((12, N)) < 0.95 if own_rows else None
    outcomes, options = (data.event, data.time, subset), {"unpenalized": [7], "n_draws": 1000}
    found = torchpic.fit_batch(open_matrix(bed), *outcomes, **options)
    assert sum(passes) < 5.01
    for pair in zip(found, torchpic.fit_batch(imputed(calls), *outcomes, **options), strict=True):
        assert_same_fit(*pair)


def test_new_subjects_are_matched_by_name_and_allele(result, calls, table, tmp_path):
    # Carriers alone, whose own mean is not the training mean.
    rows = np.flatnonzero(~(calls[:, 3] == 0))[:150]
    ids, new = [IDS[row] for row in rows], calls[rows][:, ::-1].copy()
    frame = table.iloc[rows, :2].join(pd.DataFrame(imputed(calls), IDS, NAMES))
    is_swapped = np.arange(P) % 2 == 0
    new[:, is_swapped] = 2 - new[:, is_swapped]
    alleles = np.where(is_swapped, "G", "A"), np.where(is_swapped, "A", "G")
    path = write_bed(tmp_path / "new.bed", new, ids, NAMES[::-1], *alleles)
    result.save(tmp_path / "model.pt")
    model = torchpic.load(tmp_path / "model.pt").vouch_for("*")
    found = model.predict(open_matrix(path).beside(table.iloc[rows, :2]))
    np.testing.assert_allclose(found, model.predict(frame), atol=1e-6)


def test_a_model_of_a_table_refuses_genotypes_whose_alleles_it_cannot_know(calls, tmp_path):
    ids = [f"new{at}" for at in range(len(calls))]
    matrix = open_matrix(write_bed(tmp_path / "new.bed", calls, ids, NAMES))
    frame = matrix.to_frame().iloc[:, :3]
    time = np.random.default_rng(0).exponential(size=len(frame))
    result = torchpic.fit(frame, time > 0.2, time, lam=0)
    with pytest.raises(ValueError, match="does not know which alleles"):
        result.predict(matrix)
    assert result.predict(matrix.to_frame()).equal(result.predict(frame))


def test_other_alleles_and_unclear_strands_are_refused(calls, table, tmp_path):
    def matrix(name, first, second):
        return open_matrix(write_bed(tmp_path / name, calls[:, :5], IDS, NAMES[:5], first, second))

    trained = matrix("a.bed", list("AAAAA"), list("GGGTG"))
    result = torchpic.fit(trained, table.event, table.time, n_draws=200)
    assert result.selected_names == ["rs3"]
    with pytest.raises(ValueError, match="'rs3' is A/C there, and was A/T"):
        result.predict(matrix("b.bed", list("AAAAA"), list("GGGCG")))
    with pytest.raises(ValueError, match="'rs0' on the other strand"):
        result.predict(matrix("c.bed", list("TTTTT"), list("CCCAC")))
    # PLINK writes 0 for an allele that it has not seen.
    assert result.predict(matrix("d.bed", "0", list("GGGTG"))).equal(result.predict(trained))


def test_refit_stand_ins_and_folds_are_those_of_a_frame(result, bed, calls, table):
    matrix = open_matrix(bed).beside(table[["age", "sex"]])
    outcomes, frame = (table.event, table.time), matrix.to_frame()
    ratios = [torchpic.refit(result, x, *outcomes).to_frame() for x in (matrix, frame)]
    pd.testing.assert_frame_equal(*ratios)
    found, expected = (torchpic.stand_ins(result, x, *outcomes) for x in (matrix, frame))
    assert all(found[name] == pytest.approx(expected[name]) for name in expected)
    options = {"unpenalized": ["sex"], "n_draws": 100, "predictor": False}
    found, expected = (torchpic.cross_validate(x, *outcomes, 2, **options) for x in (matrix, frame))
    assert found.c_index == pytest.approx(expected.c_index)


def test_a_cohort_is_joined_by_id_and_can_stay_on_disk(calls, table, tmp_path, monkeypatch):
    write_hdf5(path := tmp_path / "x.h5", np.nan_to_num(calls, nan=-9))
    options = {"time": "time", "event": "event", "exclude": ["rs1*"], "na_values": [-9]}
    subjects = table.iloc[::-2].reset_index()
    loaded = read_cohort(subjects, features_path=path, **options)
    monkeypatch.setattr(sources, "LOADED_UP_TO", N)
    cohort = read_cohort(subjects, features_path=path, **options)
    assert cohort.features.ids == cohort.ids.tolist() == IDS[::-2]
    assert cohort.types == loaded.types
    pd.testing.assert_frame_equal(
        cohort.take([3, 1]).features.to_frame(), loaded.take([3, 1]).features
    )


def test_repeated_ids_and_variants_get_names_of_their_own(calls, tmp_path):
    path = tmp_path / "x.bed"
    write_bed(path, calls[:2, :3], ["1", "1"], ["rs1", ".", "rs2"], "G", "A", ["a", "b"])
    matrix = open_matrix(path)
    assert (matrix.ids, matrix.names) == (["a_1", "b_1"], ["rs1", "0:0:A:G", "rs2"])


def test_ids_may_hold_spaces_between_tabs(calls, tmp_path):
    path = write_bed(tmp_path / "x.bed", calls[:1, :1], ["a"], ["rs1"])
    path.with_suffix(".fam").write_bytes(b'f\t"P 007"\t0\t0\t1\t-9\t1.5\r\n')
    path.with_suffix(".bim").write_text("1\tAPOE e4\t0\t5\tC\tT\n")
    matrix = open_matrix(path)
    assert (matrix.ids, matrix.alleles) == (["P 007"], {"APOE e4": "C/T"})


DAMAGE = {
    r"cut short: it has 180,\d+ bytes": lambda bed: bed.write_bytes(bed.read_bytes()[:-1]),
    "lacks its .fam file": lambda bed: bed.with_suffix(".fam").unlink(),
    "lacks its .bim file": lambda bed: bed.with_suffix(".bim").unlink(),
    "too long.*1 sample of its .fam": lambda bed: bed.with_suffix(".fam").write_text("0 a 0 0 0 0"),
    "Line 1 of 'x.bim' has 2 fields": lambda bed: bed.with_suffix(".bim").write_text("1 rs1\n"),
    "genomic intervals": lambda bed: bed.write_text("chr1\t1\t100\n"),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_bed_is_refused_with_the_cause(message, calls, tmp_path):
    DAMAGE[message](path := write_bed(tmp_path / "x.bed", calls))
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        open_matrix(path)


def test_ids_that_do_not_fit_are_refused(bed, table):
    matrix, strangers = open_matrix(bed), table.rename(index=lambda name: f"other {name}")
    with pytest.raises(ValueError, match=r"No id matches a subject.*'s0'.*'other s0'"):
        matrix.beside(strangers)
    with pytest.raises(ValueError, match=r"No id in 'calls.bed' matches 'IID'"):
        read_cohort(strangers.reset_index(), features_path=bed, time="time", event="event")
    with pytest.raises(ValueError, match="lacks 1 subject: 'other s0'"):
        matrix[["s1", "other s0"]]
    with pytest.raises(ValueError, match="same index labels in a different order"):
        torchpic.fit(matrix, table.event[::-1], table.time[::-1])


def test_a_file_that_changes_is_not_read(calls, tmp_path):
    matrix = open_matrix(path := write_bed(tmp_path / "x.bed", calls))
    write_bed(path, calls[:8], IDS[:8])
    with pytest.raises(ValueError, match="changed since it was opened"):
        matrix.to_frame()


def test_row_numbers_and_ids_that_are_numbers_are_not_mixed_up(calls, table, tmp_path):
    matrix = open_matrix(write_bed(tmp_path / "x.bed", calls[:9], [*"123456789"]))
    subjects = table.iloc[:9].assign(IID=range(1, 10)).reset_index(drop=True)
    for numbered in (subjects, subjects[subjects.index.astype(str).isin(matrix.ids)]):
        with pytest.raises(ValueError, match="may count its rows"):
            matrix.beside(numbered)
    subjects = subjects.set_index("IID").iloc[[4, 2]]
    assert matrix.beside(subjects).ids == matrix[[4, 2]].ids == ["5", "3"]
    for ids in (subjects.index, subjects.index.to_series(), [1000015]):
        with pytest.raises(ValueError, match="may be ids"):
            matrix[ids]


def test_a_variant_with_gaps_and_its_mirror_image_are_duplicates(calls, table, tmp_path):
    path = write_bed(tmp_path / "x.bed", np.c_[calls[:, :450], 2 - calls[:, :450]])
    found = torchpic.fit(open_matrix(path), table.event, table.time, n_draws=100)
    assert found.duplicates == dict(zip(NAMES[450:], NAMES, strict=False))


@pytest.mark.parametrize("name", ["x.bed", "x.npy"])
def test_a_variant_that_a_subset_lacks_is_not_selected_for_its_gaps(name, calls, table, tmp_path):
    x, subset = calls[:, :20].copy(), np.arange(N) < [[600], [N]]
    x[:600, 7] = np.where(table.time[:600] < table.time.quantile(0.1), np.nan, 0)
    WRITERS[name](tmp_path / name, x)
    outcomes = np.tile(table.event, (2, 1)), np.tile(table.time, (2, 1)), subset
    some, whole = torchpic.fit_batch(open_matrix(tmp_path / name), *outcomes, n_draws=100)
    assert some.selected == [3]
    assert some.scale[7] == 0 < whole.scale[7]
