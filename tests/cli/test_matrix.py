"""The commands on a features file that stays on disk."""

import re

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.cli.quick import without_page
from tests.data.genotypes import write_bed
from torchpic.cli import main
from torchpic.data import Matrix

N, P = 500, 300
IDS, NAMES = [str(1000 + 7 * at) for at in range(N)], [f"rs{at}" for at in range(P)]
FILES = ["--data.path", "train.csv", "--data.features_path", "x.bed"]
MODEL = ["--model.unpenalized", "[age,sex]", "--model.n_draws", "100"]
OUTCOME = ["--data.time", "a_time", "--data.event", "a_event", "--data.exclude", "[b_*]"]


@pytest.fixture(scope="module", autouse=True)
def table(tmp_path_factory):
    """Write the files, and return all that they hold as one frame."""
    random = np.random.default_rng(0)
    calls = random.binomial(2, 0.3, (N, P)).astype(float)
    table = pd.DataFrame({"age": random.normal(60, 8, N), "sex": random.choice(["F", "M"], N)})
    for name, variant in (("a", 3), ("b", 200)):
        table[f"{name}_time"] = random.exponential(np.exp(-calls[:, variant]))
        table[f"{name}_event"] = (random.random(N) < 0.8) * 1
    calls[random.random(calls.shape) < 0.05] = np.nan
    table = table.assign(FID=IDS, IID=IDS).sample(frac=1, random_state=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("matrix"))
        without_page(patch)
        write_bed(folder / "x.bed", calls, IDS, NAMES)
        write_bed(folder / "swapped.bed", 2 - calls[:, ::-1], IDS, NAMES[::-1], "G", "A")
        table[:400].to_csv("train.csv", index=False)
        table[400:][["IID", "age", "sex"]].to_csv("new.csv", index=False)
        yield table.join(pd.DataFrame(calls, columns=NAMES))


def test_fit_and_predict_give_what_one_frame_does_and_never_load_it(table, monkeypatch, capsys):
    widths, to_frame = [], Matrix.to_frame
    monkeypatch.setattr(Matrix, "to_frame", lambda x: widths.append(x.shape[1]) or to_frame(x))
    more = ["--model.predictor", "false", "--cv.folds", "2", "--out", "run"]
    assert main(["fit", *FILES, *OUTCOME, *MODEL, *more]) == 0
    new = ["--data", "new.csv", "--data.features_path", "swapped.bed"]
    assert main(["predict", "--model", "run/model.pt", *new, "--out", "out.csv"]) == 0
    assert max(widths) < P / 2

    x, train = table[["age", "sex", *NAMES]], table[:400]
    options = {"unpenalized": ["age", "sex"], "n_draws": 100}
    expected = torchpic.fit(x[:400], train.a_event, train.a_time, **options)
    assert torchpic.load("run/model.pt").selected_names == expected.selected_names == ["rs3"]
    np.testing.assert_allclose(
        pd.read_csv("out.csv").log_hazard, expected.predict(x[400:]), atol=1e-5
    )
    ratios = pd.read_csv("run/hazard_ratios.csv", index_col="feature").loc["rs3"]
    assert ratios.alleles == "A/G"
    assert re.search(rf"rs3 .* {ratios.hr_per_unit:.2f} .* copy of A", capsys.readouterr().out)
    assert pd.read_csv("run/stand_ins.csv").candidate.tolist() == ["rs3"]
    assert len(pd.read_csv("run/out_of_fold.csv")) == 400


def test_a_screen_counts_the_gaps_and_resumes(table, capsys):
    words = ["screen", *FILES, "--data.time", "*_time", "--data.event", "*_event", *MODEL]
    assert main([*words, "--out", "screen"]) == main([*words, "--out", "screen"]) == 0
    assert "0 fitted now, 2 kept" in capsys.readouterr().out
    found = pd.read_csv("screen/screen.csv").query("confirmed")
    assert found.feature.tolist() == ["rs3", "rs200"]
    assert found.imputed.tolist() == table[:400][["rs3", "rs200"]].isna().sum().tolist()


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("--cross_fit", "2", "Cross-fitting, unlike cross-validation, needs the features in"),
        ("--model.backbone", "MLP", "A backbone needs the features in memory"),
        ("--data.max_missing", "0.1", "--data.max_missing does not work on 'x.bed'"),
        ("--data.categorical", "[rs1]", "names 'rs1' of 'x.bed', which stays on disk"),
    ],
)
def test_what_needs_memory_is_refused_by_name(flag, value, message, capsys):
    assert main(["fit", *FILES, *OUTCOME, flag, value, "--out", "refused"]) == 1
    assert message in " ".join(capsys.readouterr().err.split())
