"""Two-file studies, and patients with several samples."""

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import (
    CBIOPORTAL,
    GENES,
    IDS,
    X,
    assert_is_clean,
    clean,
    outcomes,
    read,
    save,
    told,
)
from torchpic.data import read_cohort
from torchpic.messages import PICWarning


def by_sample(ids=IDS, label="sample"):
    return pd.DataFrame(X, index=pd.Index(ids, name=label), columns=GENES)[::-1].reset_index()


def by_gene(ids=IDS, label="gene", genes=GENES):
    return pd.DataFrame(X.T[:, ::-1], pd.Index(genes, name=label), ids[::-1]).reset_index()


def join(tmp_path, features, table=None, **options):
    main = save(tmp_path, outcomes() if table is None else table)
    return read(main, features_path=save(tmp_path, features, "features.csv"), **options)


LAYOUTS = {
    "samples in rows": by_sample(),
    "unnamed ids": by_sample(label=" "),
    "ids after row numbers": by_sample().to_csv(),
    "ids last": by_sample(label="barcode")[[*GENES, "barcode"]],
    "a copy of the outcome": clean(),
    "genes in rows": by_gene(),
    "protein array": by_gene(label="Composite.Element.REF"),
    "R's row names": by_gene().to_csv(index=False, sep="\t").removeprefix("gene\t"),
    "genes after row numbers": by_gene().to_csv(),
    "labels last": by_gene().assign(Entrez_Gene_Id=range(5, 17)).iloc[:, ::-1],
    "remarks": by_gene().assign(Remarks="checked"),
    "GCT": "#1.2\n12\t90\n" + by_gene(label="NAME").to_csv(index=False, sep="\t"),
    "GEO": '!Series_title\t"A study"\n'
    + by_gene(label="ID_REF").to_csv(index=False, sep="\t", quoting=2)
    + "!series_matrix_table_end\n",
    "ids in lower case": by_gene([name.lower() for name in IDS]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    assert_is_clean(join(tmp_path, LAYOUTS[layout]))


@pytest.mark.parametrize("strip", ["signs", "rows"])
def test_cbioportal_with_its_comments_stripped(tmp_path, strip):
    options = dict(CBIOPORTAL)
    for key in ("path", "samples_path"):
        lines = options[key].read_text().splitlines()
        lines = lines[4:] if strip == "rows" else [line.lstrip("#") for line in lines]
        options[key] = save(tmp_path, "\n".join(lines), f"{key}.txt")
    assert_is_clean(read_cohort(**options))


def test_samples_that_need_a_samples_file():
    with pytest.raises(ValueError, match=r"No id .* matches.*samples_path="):
        read_cohort(**CBIOPORTAL | {"samples_path": None})


@pytest.mark.parametrize("form", ["{:04d}", "X{}", "{}.0"])
def test_numbered_ids_as_other_programs_write_them(tmp_path, form):
    numbers = [3 * i + 100 for i in range(90)]
    features = by_gene([form.format(number) for number in numbers])
    cohort = join(tmp_path, features, outcomes().assign(id=numbers))
    np.testing.assert_array_equal(cohort.features, X)


def test_loose_match_is_not_made_where_two_ids_would_fit(tmp_path):
    table = outcomes().assign(id=["a-1", "a_1", *IDS[2:]])
    cohort = join(tmp_path, by_sample(["a.1", "b", *IDS[2:]]), table)
    assert cohort.ids.tolist() == IDS[2:]
    assert "Dropped 2 samples that matched no subject: 'b', 'a.1'" in told(cohort)


def test_row_numbers_are_never_joined_on(tmp_path):
    features = by_sample([f"other{i}" for i in range(90)]).to_csv()
    with pytest.raises(ValueError, match="No id"):
        join(tmp_path, features, outcomes().to_csv())
    filtered = by_sample([f"other{i}" for i in range(90)])[5:].to_csv()
    with pytest.raises(ValueError, match="No id"):
        join(tmp_path, filtered, outcomes()[::2].to_csv())


def test_id_columns_that_disagree(tmp_path):
    features = by_sample().assign(matched_id=IDS)
    with pytest.raises(ValueError, match=r"disagree.*features_id="):
        join(tmp_path, features)
    assert_is_clean(join(tmp_path, features, features_id="sample"))


def test_matrix_that_fits_both_ways(tmp_path):
    table = outcomes()[:12]
    features = pd.DataFrame(X[:12], pd.Index(IDS[:12], name="id"), IDS[:12]).reset_index()
    with pytest.raises(ValueError, match=r"features_in="):
        join(tmp_path, features, table)
    np.testing.assert_array_equal(
        join(tmp_path, features, table, features_in="rows").features, X[:12].T
    )
    np.testing.assert_array_equal(
        join(tmp_path, features, table, features_in="columns").features, X[:12]
    )


def test_matrix_without_names(tmp_path):
    with pytest.raises(ValueError, match="have no names"):
        join(tmp_path, by_gene().drop(columns="gene"))


def test_repeated_and_empty_symbols(tmp_path):
    features = by_gene(label="Hugo_Symbol", genes=["A", "A", "", *GENES[3:]])
    cohort = join(tmp_path, features)
    assert list(cohort.features.columns) == ["A#1", "A#2", *GENES[3:]]
    assert "1 feature of 'features.csv' with no name" in told(cohort)
    features.insert(1, "Entrez_Gene_Id", range(50, 62))
    assert_is_clean(join(tmp_path, features), ["A|50", "A|51", "Entrez_Gene_Id:52", *GENES[3:]])


def test_genes_turned_into_dates(tmp_path):
    with pytest.warns(PICWarning, match="'9-Sep'.*turned into dates"):
        join(tmp_path, by_gene(genes=[name.replace("SEPT9", "9-Sep") for name in GENES]))


def test_no_sample_is_complete(tmp_path):
    features, holes = by_gene(), np.arange(12)[:, None] == np.arange(90) % 12
    features.iloc[:, 1:] = features.iloc[:, 1:].mask(holes)
    features[IDS[0]] = np.nan
    cohort = join(tmp_path, features)
    assert cohort.features.isna().sum(axis=1).tolist() == [1] * 89
    assert f"Dropped 1 sample with no values: '{IDS[0]}'" in told(cohort)


def test_stray_word_matters_only_in_a_sample_that_is_used(tmp_path):
    features = by_gene().astype({IDS[5]: object})
    features.loc[2, IDS[5]] = "failed"
    with pytest.raises(ValueError, match=f"Row 4, column '{IDS[5]}'.*'failed'"):
        join(tmp_path, features)
    assert len(join(tmp_path, features, outcomes().drop(index=5))) == 89


def test_clinical_columns_join_the_features(tmp_path):
    table = outcomes().assign(age=np.arange(90) % 7 + 50, sex=["f", "m"] * 45)
    assert list(join(tmp_path, by_gene(), table).features) == ["age", "sex", *GENES]
    assert list(join(tmp_path, by_gene(), table, clinical=["sex"]).features) == ["sex", *GENES]
    assert_is_clean(join(tmp_path, by_gene(), table, clinical=[]))
    with pytest.raises(ValueError, match=r"both have the column 'KRAS'.*clinical="):
        join(tmp_path, by_gene(), table.assign(KRAS=["wt", "mut"] * 45))


@pytest.fixture(
    params=["samples file", "patient column", "repeated id", "repeated sample", "one file"]
)
def twice(request, tmp_path):
    """Options of a study whose first patient has a second sample, higher by 1."""
    values = pd.DataFrame(np.vstack([X, X[0] + 1]), columns=GENES)
    samples, patients = [f"s{i}" for i in range(91)], [*IDS, IDS[0]]
    doubled = pd.concat([outcomes(), outcomes()[:1]], ignore_index=True)
    if request.param == "one file":
        return {"path": save(tmp_path, pd.concat([doubled, values], axis=1))}
    options = {"path": save(tmp_path, outcomes())}
    if request.param == "samples file":
        links = pd.DataFrame({"slide": samples, "owner": patients})
        options["samples_path"] = save(tmp_path, links, "links.csv")
    elif request.param == "patient column":
        save(tmp_path, doubled.rename(columns={"id": "case_id"}).assign(slide_id=samples))
    else:
        samples = patients
    features = values.assign(sample=samples)
    if request.param == "repeated sample":
        features = features.set_index("sample").T.to_csv()
    return options | {"features_path": save(tmp_path, features, "features.csv")}


def test_several_samples_of_one_patient(twice):
    with pytest.raises(ValueError, match=rf"1 patient has several.*{IDS[0]}.*repeated="):
        read(**twice)
    first, mean = read(**twice, repeated="first"), read(**twice, repeated="mean")
    np.testing.assert_array_equal(first.features, X)
    np.testing.assert_allclose(mean.features, X + 0.5 * (np.arange(90) == 0)[:, None])
    assert "dropped 1 more row" in told(first)


def test_repeats_whose_outcomes_differ():
    table = clean().assign(id=[IDS[1], *IDS[1:]])
    with pytest.raises(ValueError, match="disagree on 'time'"):
        read(table, repeated="mean")
    with pytest.warns(PICWarning, match="disagree on 'time'"):
        assert read(table, repeated="first").time[0] == 12.43


def test_ids_that_differ_only_in_case():
    table = clean().assign(id=[IDS[1].lower(), *IDS[1:]])
    assert read(table).subject.tolist() == [IDS[1].lower()] * 2 + IDS[2:]
    assert len(set(read(table, subject="id").subject)) == 90


def test_few_ids_in_common_are_refused_where_they_may_be_chance():
    def joined(ours, theirs, **options):
        features = pd.DataFrame(X, pd.Index(theirs, name="id"), GENES)
        return read(outcomes().assign(id=ours), features_path=features, **options)

    numbers = np.arange(100, 190)
    words = [f"P{number}" for number in range(200)]
    for ours, theirs in (numbers, numbers + 60), (words[:90], words[85:175]):
        with pytest.raises(ValueError, match=r"Most ids .* losses='accept'"):
            joined(ours, theirs)
    for ours, theirs, losses in (
        (numbers, numbers + 60, "accept"),
        (words[:90], words[60:150], "refuse"),
    ):
        with pytest.warns(PICWarning, match="Most ids|Dropped 60 of 90"):
            np.testing.assert_array_equal(joined(ours, theirs, losses=losses).features, X[:30])


def test_mean_of_a_category():
    table = pd.DataFrame({"id": list("aabb"), "time": 1, "event": 1, "site": ["x", "y", "y", None]})
    assert read(table, repeated="mean").features["site"].cat.codes.tolist() == [-1, 1]


def test_sample_given_to_two_patients(tmp_path):
    links = pd.DataFrame({"PATIENT_ID": IDS, "SAMPLE_ID": ["s1"] + [f"s{i}" for i in range(1, 90)]})
    features = by_gene([f"s{i}" for i in range(90)])
    with pytest.raises(ValueError, match=r"Row 3.*gives sample 's1'"):
        join(tmp_path, features, samples_path=save(tmp_path, links, "links.csv"))


def test_tcga_barcodes(tmp_path):
    patients = [name.replace("DEMO", "TCGA") for name in IDS]
    table, samples = outcomes().assign(id=patients), [f"{name}-01A-11R" for name in patients]
    np.testing.assert_array_equal(join(tmp_path, by_gene(samples), table).features, X)
    samples[0] = f"{patients[0]}-11A"
    np.testing.assert_array_equal(join(tmp_path, by_gene(samples), table).features, X[1:])
    samples[0] = f"{patients[1]}-06A"
    with pytest.raises(ValueError, match="1 patient has several"):
        read(clean().assign(id=samples))


def test_a_cohort_says_whether_its_features_were_joined_by_position(tmp_path):
    np.save(tmp_path / "bare.npy", X)
    np.savez(tmp_path / "named.npz", x=X, ids=IDS)
    for name, expected in {"bare.npy": True, "named.npz": False}.items():
        for given in (tmp_path / name, [tmp_path / name]):
            assert read(outcomes(), features_path=given).is_joined_by_position is expected
