"""What is missing in one column may be a true value in another."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import EVENT, GENES, X, clean, outcomes, read
from torchpic.cli import main
from torchpic.data import Encoder, read_subjects
from torchpic.messages import InputError

CODED = np.resize([0, 1, 2, 0, 1, 2, 1, 9, 2], 90)
TRUE = np.arange(90) % 12
TABLE = clean().assign(q=CODED, nodes=TRUE, time=np.arange(90) + 1)


def test_a_code_is_missing_only_in_its_column():
    frame = TABLE.assign(site=np.resize(["a", "b", "x"], 90), arm=np.resize(["x", "y"], 90))
    cohort = read(frame, na_values={"q": 9, "site": ["x"], "*": [11]})
    assert len(cohort) == 89
    kept, gaps = frame[frame.time != 11], cohort.features.isna()
    np.testing.assert_array_equal(gaps["q"], kept.q == 9)
    np.testing.assert_array_equal(gaps["nodes"], kept.nodes == 11)
    np.testing.assert_array_equal(gaps["site"], kept.site == "x")
    assert not gaps["arm"].any()
    assert len(read(frame, na_values={"time": [9]})) == 89


@pytest.mark.parametrize("layout", ["columns", "rows", "types"])
def test_it_works_in_a_features_file(tmp_path, layout):
    matrix = TABLE.set_index("id")[["q", "nodes", *GENES]]
    (matrix if layout == "columns" else matrix.T).to_csv(path := tmp_path / "x.csv")
    given, name = ({"rna": path, "protein": path}, "q:rna") if layout == "types" else (path, "q")
    options = {"features_path": given, "na_values": {name: [9]}}
    cohort = read(outcomes(), **options)
    encoder = Encoder.fit(cohort.features, types=cohort.types)
    for features in (cohort.features, read_subjects(outcomes(), encoder, **options).features):
        np.testing.assert_array_equal(features[name].isna(), CODED == 9)
        assert features.drop(columns=name).notna().all(axis=None)


def test_only_new_subjects_may_lack_the_column():
    with pytest.raises(InputError, match="na_values names 'qq', which is no column"):
        read(TABLE, na_values={"qq": [9]})
    encoder = Encoder.fit(read(clean()).features)
    np.testing.assert_array_equal(read_subjects(clean(), encoder, na_values={"q": 9}).features, X)


def test_the_refusal_offers_it_and_the_model_replays_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("coded.csv", index=False)
    TABLE.assign(q=TABLE.q.mask(CODED == 9)).to_csv("blank.csv", index=False)
    fit = "fit --data.time time --data.event event --cv.folds 0 --model.unpenalized [q,nodes]"
    assert main(f"{fit} --data.path coded.csv".split()) == 1
    remedy = re.search("--data.na_values '.*?'", capsys.readouterr().err)[0]
    scores = []
    for name, flag in [("coded", remedy), ("blank", "")]:
        assert main(shlex.split(f"{fit} --data.path {name}.csv --out {name} {flag}")) == 0
        assert main(f"predict --model {name} --data {name}.csv --out {name}_p.csv".split()) == 0
        scores.append(pd.read_csv(f"{name}_p.csv"))
    pd.testing.assert_frame_equal(*scores)


def test_a_declared_level_is_not_missing(tmp_path):
    region = np.resize(["AS", "EU", "NA"], 90)
    words = clean().assign(region=region, event=EVENT)
    words.to_csv(path := tmp_path / "new.csv", index=False)
    declared = words.astype({"region": "category"})
    encoder = Encoder.fit(read(declared).features)
    for new in (declared, words, read_subjects(path, encoder).features):
        np.testing.assert_array_equal(encoder.transform(new)["region=NA"], region == "NA")
    assert read(declared, na_values={"region": "NA"}).features["region"].isna().sum() == 30
    # A model that took it for missing goes on doing so.
    imputed = Encoder.fit(words[["region"]]).transform(declared)["region=EU"]
    np.testing.assert_array_equal(imputed[:3], [0, 1, 0.5])
