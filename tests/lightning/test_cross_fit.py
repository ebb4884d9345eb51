"""Cross-fitting: honest risks, one p-value, the user's own folds, files and resumption."""

import copy
import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import TensorDataset

import torchpic
from tests.lightning.test_subject import visits
from tests.released.stored import FROZEN
from torchpic.inference.fold_tests import combined, fold_test
from torchpic.inputs.outcomes import Outcomes
from torchpic.lightning import MLP, CrossFit, PICCoxModule, SurvivalDataModule, cross_fit
from torchpic.metrics import harrell_c, integrated_brier_score
from torchpic.options.fit import check_options

N = 150
LABELS = np.arange(N) % 3


def cohort(seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(N, 4))
    return x, random.random(N) < 0.8, random.exponential(np.exp(-1.5 * x[:, 0]))


def arrays(*given, **options):
    return SurvivalDataModule.from_arrays(*(given or cohort()), **options)


def tiny(**options):
    return PICCoxModule(MLP(4, [8], 4), backbone_epochs=2, n_draws=100, **options)


def linear(**options):
    return PICCoxModule(n_draws=100, **options)


def code_of(*args, **options):
    with pytest.raises(torchpic.PICError) as caught:
        cross_fit(*args, **options)
    return caught.value.code


def within_folds(risk, event, time, fold):
    """Harrell's C, pair by pair."""
    pairs = event[:, None] & (time[:, None] < time) & (fold[:, None] == fold)
    return (((risk[:, None] > risk) + 0.5 * (risk[:, None] == risk)) * pairs).sum() / pairs.sum()


@pytest.fixture(scope="module")
def folds():
    return cross_fit(tiny, arrays(), LABELS)


def test_each_risk_is_from_its_own_folds_predictor_and_new_ones_from_all(folds):
    x, event, time = cohort()
    each = torch.stack([one.result.predictor.predict(one.embed(x)) for one in folds.modules])
    torch.testing.assert_close(folds.out_of_fold, each[LABELS, np.arange(N)], atol=1e-5, rtol=0)
    torch.testing.assert_close(folds.predict(x), each.mean(dim=0))
    expected = within_folds(folds.out_of_fold.numpy(), event, time, LABELS)
    assert folds.c_index == pytest.approx(expected)
    assert folds.c_index_interval[0] < folds.c_index < folds.c_index_interval[1]
    assert f"{folds.c_index:.3f}" in folds.summary()


def test_a_folds_outcomes_reach_every_model_but_its_own(folds):
    x, event, time = cohort()
    _, other_event, other_time = cohort(1)
    own = LABELS == 1
    event[own], time[own] = other_event[own], other_time[own]
    changed = cross_fit(tiny, arrays(x, event, time), LABELS)
    assert torch.equal(changed.out_of_fold[own], folds.out_of_fold[own])
    assert (changed.out_of_fold[~own] != folds.out_of_fold[~own]).all()


def test_one_file_holds_it_all(folds, tmp_path):
    x = cohort(1)[0]
    folds.save(tmp_path / "folds.pt")
    loaded = torchpic.load(tmp_path / "folds.pt")
    assert isinstance(loaded, CrossFit)
    assert torch.equal(loaded.predict(x), folds.predict(x))
    assert torch.equal(loaded.predict_survival(x, [1]), folds.predict_survival(x, [1]))
    assert torch.equal(loaded.out_of_fold, folds.out_of_fold)
    assert torch.equal(loaded.modules[2](torch.tensor(x)), folds.modules[2](torch.tensor(x)))
    assert loaded.summary() == folds.summary()
    with pytest.raises(torchpic.PICError, match="a model for each fold"):
        torchpic.PICResult.from_state_dict(torch.load(tmp_path / "folds.pt", weights_only=True))


def test_a_file_of_folds_opens_and_predicts_without_lightning():
    program = (
        "import sys, pandas, torchpic\n"
        "torchpic.load('runs/folds/model.pt').predict(pandas.read_csv('cohort.csv'))\n"
        "print(sorted({'lightning', 'pytorch_lightning', 'torchpic.deep'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=FROZEN, capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "['torchpic.deep']"


def test_an_earlier_releases_finished_fold_is_neither_used_nor_replaced(tmp_path):
    kept = Path(shutil.copy(FROZEN / "fold_0.pt", tmp_path))
    with pytest.raises(torchpic.PICError, match="differed in its release of torchpic"):
        cross_fit(tiny, arrays(), LABELS, resume_dir=tmp_path)
    assert kept.read_bytes() == (FROZEN / "fold_0.pt").read_bytes()


@pytest.mark.parametrize("namespace", ["pytorch_lightning", "lightning.pytorch"])
def test_a_killed_run_goes_on_at_its_fold(folds, tmp_path, namespace):
    started, dying = [], [2]

    class Killer(importlib.import_module(namespace).Callback):
        def on_train_start(self, trainer, module):
            assert type(trainer).__module__.startswith(namespace)
            started.append(module)
            if len(started) in dying:
                raise MemoryError

    options = {"resume_dir": tmp_path, "trainer": {"callbacks": [Killer()]}}
    with pytest.raises(MemoryError):
        cross_fit(tiny, arrays(), LABELS, **options)
    resumed = cross_fit(tiny, arrays(), LABELS, **options)
    assert len(started) == 2 + 2
    assert torch.equal(resumed.out_of_fold, folds.out_of_fold)
    assert resumed.p_value == folds.p_value
    x, event, time = cohort()
    x[7, 2] += 1e-3
    for other in (
        (tiny, arrays(x, event, time), LABELS),
        (tiny, arrays(), LABELS[::-1]),
        (lambda: tiny(backbone_lr=0.1), arrays(), LABELS),
        (lambda: PICCoxModule(MLP(4, [9], 4), backbone_epochs=2, n_draws=100), arrays(), LABELS),
    ):
        assert code_of(*other, **options) == "other_run"
    (tmp_path / "fold_1.pt").write_bytes(b"cut")
    with pytest.raises(torchpic.PICError, match=r"fold_1\.pt is damaged\. Remove it"):
        cross_fit(tiny, arrays(), LABELS, **options)


def test_what_would_carry_over_between_folds_is_refused(folds):
    backbone, module = MLP(4), tiny()
    assert code_of(lambda: module, arrays()) == "shared_backbone"
    assert code_of(lambda: PICCoxModule(backbone), arrays()) == "shared_backbone"
    trained = folds.modules[0].backbone
    assert code_of(lambda: PICCoxModule(copy.deepcopy(trained)), arrays()) == "trained_backbone"
    assert code_of(module, arrays()) == "wrong_type"
    assert code_of(tiny, arrays(val_share=0.2)) == "options_conflict"
    assert code_of(lambda: tiny(predictor=False), arrays()) == "options_conflict"


def test_a_subject_keeps_its_rows_and_lies_in_one_fold():
    x, event, time, ids = visits(160)
    items = TensorDataset(*map(torch.tensor, (x, event, time)))
    data = SurvivalDataModule.from_dataset(items, 256, subject=ids)
    found = cross_fit(lambda: PICCoxModule(MLP(6, [4], 4), backbone_epochs=1), data, 3)
    assert (pd.Series(found.fold).groupby(ids).nunique() == 1).all()
    risk, fold = found.out_of_fold.numpy(), found.fold.numpy()
    assert found.n == 160
    assert found.c_index == pytest.approx(within_folds(risk, event, time, fold))
    assert code_of(linear, data, np.arange(len(ids)) % 3) == "subject_in_two_folds"
    assert code_of(linear, data, [(np.arange(100), np.arange(100, 150))]) == "subject_in_two_folds"


def test_folds_too_small_for_their_test_are_named():
    x, event, time, ids = visits()
    with pytest.warns(torchpic.PICWarning, match="4 of the 4 folds have fewer"):
        found = cross_fit(linear, arrays(x, event, time, subject=ids), 4)
    assert "asymptotic test" in found.summary()


@pytest.fixture
def table(tmp_path):
    x, event, time = cohort()
    frame = pd.DataFrame(x, columns=list("abcd")).assign(event=event.astype(int), time=time)
    frame.insert(0, "patient_id", [f"P{row}" for row in range(N)])
    frame["site"] = ["alone", *["north", "south"] * (N // 2)][:N]
    frame.loc[::7, "b"] = np.nan
    frame.to_csv(tmp_path / "cohort.csv", index=False)
    return frame, SurvivalDataModule(str(tmp_path / "cohort.csv"), time="time", event="event")


def test_a_file_is_encoded_inside_each_fold(table):
    frame, data = table
    found = cross_fit(lambda: linear(unpenalized=["c"]), data, LABELS)
    for number, result in enumerate(found.results):
        assert result.encoder.state_dict()["means"][1] == pytest.approx(
            frame.b[number != LABELS].mean()
        )
        assert ("alone" in result.encoder.levels["site"]) == (number != 0)
    assert found.p_value < 0.01
    assert found.c_index > 0.7
    assert found.predict(frame).isfinite().all()
    with pytest.raises(torchpic.PICError, match="west"):
        found.predict(frame.assign(site="west"))


def test_other_subjects_assess_the_mean():
    x, event, time = cohort(1)
    found = cross_fit(linear, arrays(val_data=(x, event, time)), 2)
    expected = within_folds(found.predict(x).numpy(), event, time, np.zeros(N))
    assert found.held_out["c_index"] == pytest.approx(expected)
    check = found.validate(x, event, time)
    assert check.c_index["predictor"] == pytest.approx(expected)
    assert check.c_index_interval["predictor"][0] == pytest.approx(found.held_out["c_index_lower"])
    selections = np.mean([result.predict(x).numpy() for result in found.results], axis=0)
    assert check.c_index["selection"] == pytest.approx(harrell_c(selections, event, time))
    curves = [result.predictor.predict_survival(x, check.times) for result in found.results]
    brier = integrated_brier_score(np.mean(curves, axis=0), event, time, check.times)
    assert check.integrated_brier_score["predictor"] == pytest.approx(brier)
    assert torch.equal(found.predict(found.embed(x)[np.arange(5)]), found.predict(x)[:5])
    with pytest.raises(torchpic.PICError, match="subjects that were cross-fitted"):
        found.validate(*cohort())
    with pytest.warns(torchpic.PICWarning, match="seems to hold subjects that were fitted"):
        cross_fit(linear, arrays(val_data=[part[:40] for part in cohort()]), 2)


def write_clam(folder, ids, labels, **replaced):
    folder.mkdir(exist_ok=True)
    for fold in range(3):
        rest = ids[labels != fold]
        parts = {"train": rest[10:], "val": rest[:10], "test": ids[labels == fold]} | replaced
        parts = {name: pd.Series(list(one)) for name, one in parts.items()}
        pd.DataFrame(parts).to_csv(folder / f"splits_{fold}.csv")
        (folder / f"splits_{fold}_descriptor.csv").write_text(",train\nx,1\n")
    return folder


def test_split_files_give_the_folds_that_they_name(table, tmp_path):
    frame, data = table
    expected = cross_fit(linear, data, LABELS).out_of_fold
    folder = write_clam(tmp_path / "clam", frame.patient_id, LABELS)
    pd.DataFrame({"case": frame.patient_id, "fold": LABELS})[::-1].to_csv(tmp_path / "folds.csv")
    for given in (folder, str(tmp_path / "folds.csv")):
        assert torch.equal(cross_fit(linear, data, given).out_of_fold, expected)
    with pytest.warns(torchpic.PICWarning, match="No fold assesses 100"):
        one = cross_fit(linear, data, folder / "splits_1.csv")
    assert torch.equal(one.out_of_fold[LABELS == 1], expected[LABELS == 1])
    assert one.out_of_fold[LABELS != 1].isnan().all()
    write_clam(folder, frame.patient_id, LABELS, val=["P0"])
    assert code_of(linear, data, folder) == "subject_in_two_folds"
    write_clam(folder, frame.patient_id + "x", LABELS)
    assert code_of(linear, data, folder) == "no_id_matches"
    assert code_of(linear, data, tmp_path / "absent") == "no_split_files"
    assert code_of(linear, arrays(), folder) == "no_ids"


def test_a_folds_test_holds_its_level_with_several_rows_a_subject():
    options, p_values = check_options({}), []
    for seed in range(100):
        x, event, time, ids = visits(40, seed)
        outcomes = Outcomes.check(event, time, subject=ids)
        p_values.append(fold_test(x[:, 0], x[:, :0], outcomes, options).p_value)
    # The test counts one direction of two, so a tenth are expected.
    assert 2 <= (np.array(p_values) <= 0.2).sum() <= 19


def test_risks_that_point_the_wrong_way_are_no_evidence():
    x, event, time = cohort()
    outcomes, options = Outcomes.check(event, time), check_options({})
    assert fold_test(x[:, 0], x[:, :0], outcomes, options) == (1e-4, True)
    assert fold_test(-x[:, 0], x[:, :0], outcomes, options).p_value == 1
    assert fold_test(x[:, 0] + 0.1 * x[:, 1], x[:, :1], outcomes, options).p_value > 0.01


def test_one_outlying_risk_does_not_blunt_a_folds_test():
    x, event, time = cohort()
    x[time.argmax(), 0] = 1e4
    assert fold_test(x[:, 0], x[:, :0], Outcomes.check(event, time), check_options({})) == (
        1e-4,
        True,
    )


def test_the_rule_holds_where_dependence_is_at_its_worst():
    # Five uniform p-values that are never small together.
    even = (np.arange(1000) + 0.5) / 1000
    whole = np.array([combined(row) for row in (even[:, None] + np.arange(5) / 5) % 1])
    assert (whole <= 0.05).mean() == pytest.approx(0.05)
