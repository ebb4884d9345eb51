"""The module on raw features, where it must be `fit` a step at a time."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import CSVLogger
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)
from torchsurv.metrics.cindex import ConcordanceIndex

import torchpic
from tests.lightning.helpers import arrays, assert_same, cohort, network, train, trainer
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.messages import PICWarning

X, EVENT, TIME = cohort()


@pytest.fixture(scope="module")
def expected():
    result = torchpic.fit(X, EVENT, TIME)
    assert len(result.selected) == 2
    return result


@pytest.mark.filterwarnings("ignore:`max_epochs` was not set")
def test_a_plain_trainer_stops_by_itself_and_leaves_a_checkpoint(expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, plain = PICCoxModule(), Trainer(accelerator="cpu")
    plain.fit(module, datamodule=arrays())
    assert_same(module.result, expected)
    assert 1 < plain.global_step == plain.current_epoch < 40
    (path,) = tmp_path.rglob("*.ckpt")
    loaded = PICCoxModule.load_from_checkpoint(path, weights_only=True)
    assert torch.equal(loaded(X), expected.predict(X))


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, EVENT, TIME, strict=True)


SOURCES = {
    "one a batch": lambda: arrays(1),
    "uneven batches": lambda: arrays(32),
    "shuffled": lambda: DataLoader(TensorDataset(X, EVENT, TIME), 16, shuffle=True, drop_last=True),
    "resampled": lambda: DataLoader(
        TensorDataset(X, EVENT, TIME), 16, sampler=WeightedRandomSampler(1 + EVENT.double(), 50)
    ),
    "torchsurv's": lambda: DataLoader([(x, (e, t)) for x, e, t in Stream()], 16),
    "uncollated": lambda: DataLoader(TensorDataset(X, EVENT, TIME), None),
    "ready-made": lambda: list(DataLoader(TensorDataset(X, EVENT, TIME), 50)),
    "streamed": lambda: DataLoader(Stream(), 16),
    "streamed dataset": lambda: SurvivalDataModule.from_dataset(Stream()),
    "own loader": lambda: DataLoader(arrays().train_data, 16),
    "sparse": lambda: SurvivalDataModule.from_arrays(scipy.sparse.coo_matrix(X), EVENT, TIME),
}


@pytest.mark.parametrize("source", SOURCES)
def test_equals_fit_however_the_subjects_come(source, expected):
    assert_same(train(PICCoxModule(), SOURCES[source]()).result, expected, atol=1e-7)


def test_a_sampler_of_a_subset_keeps_the_others_out():
    rows = list(range(0, 121, 2))
    loader = DataLoader(TensorDataset(X, EVENT, TIME), 8, sampler=SubsetRandomSampler(rows))
    module = train(PICCoxModule(), loader)
    assert_same(module.result, torchpic.fit(X[rows], EVENT[rows], TIME[rows]))
    assert module.selection_rows == rows


DESIGN = {
    "strata": np.array(["north", "south", "west"])[np.arange(121) % 3],
    "weight": np.linspace(0, 2, 121),
    "entry": TIME.numpy() - 5 - np.arange(121),
}


@pytest.mark.parametrize(
    ("options", "design"),
    [
        ({"penalty": "mcp", "concavity": 2.5, "alpha": 0.2, "n_draws": 300, "seed": 4}, []),
        ({"unpenalized": ["c"], "ties": "efron"}, []),
        ({"refine": True, "null": "pivotal"}, []),
        ({"lam": 0.01, "penalty": "lasso"}, ["weight"]),
        ({"unpenalized": [0]}, ["strata", "weight", "entry"]),
    ],
)
def test_every_option_works_as_in_fit(options, design, tmp_path):
    frame, time = pd.DataFrame(X.numpy(), columns=list("abcdef")), TIME // 3 * 3 + 3
    design = {name: DESIGN[name] for name in design}
    expected = torchpic.fit(frame, EVENT, time, **design, **options, predictor=True)
    data = SurvivalDataModule.from_arrays(frame, EVENT, time, **design)
    result = train(PICCoxModule(**options), data).result
    assert_same(result, expected)
    result.save(tmp_path / "model.pt")
    assert torchpic.load(tmp_path / "model.pt").summary() == expected.summary()


def test_the_design_may_come_in_a_loaders_batches():
    items = [
        (X[i], EVENT[i], TIME[i], {name: column[i] for name, column in DESIGN.items()})
        for i in range(121)
    ]
    expected = torchpic.fit(X, EVENT, TIME, **DESIGN)
    for data in (DataLoader(items, 16, shuffle=True), SurvivalDataModule.from_dataset(items)):
        assert_same(train(PICCoxModule(), data).result, expected)


@pytest.mark.parametrize("precision", ["bf16-true", "16-true", "bf16-mixed", "64-true"])
def test_no_precision_rounds_a_time_or_the_null(precision, expected):
    class MakesTensors(torch.utils.data.Dataset):
        def __len__(self):
            return 121

        def __getitem__(self, row):
            return X[row], bool(EVENT[row]), torch.tensor(float(TIME[row]))

    result = train(PICCoxModule(), DataLoader(MakesTensors(), 32), precision=precision).result
    assert_same(result, expected)
    assert torch.equal(result.null_draws, expected.null_draws)


def test_logs_each_step_and_held_out_metrics(expected, tmp_path):
    x, event, time = X[::2], EVENT[::2], TIME[::2]
    module = train(PICCoxModule(), arrays(val_data=(x, event, time)), logger=CSVLogger(tmp_path))
    logs = pd.read_csv(next(tmp_path.rglob("metrics.csv")))
    assert logs["kkt"].count() == module.trainer.global_step
    last = logs.ffill().iloc[-1]
    assert last["size"] == 2
    assert last["kkt"] < 1e-8 < logs["kkt"].dropna().iloc[0]
    assert last["objective"] < logs["objective"].dropna().iloc[0]
    assert last["val_c_index"] == pytest.approx(
        ConcordanceIndex()(expected.predict(x), event, time)
    )
    assert 0 < last["val_brier"] < 0.2
    loader = DataLoader(TensorDataset(x, event, time), 7)
    (tested,) = trainer(precision="bf16-true").test(module, loader, verbose=False)
    assert tested == pytest.approx({f"test_{k}": last[f"val_{k}"] for k in ("c_index", "brier")})
    assert torch.allclose(torch.cat(trainer().predict(module, loader)), expected.predict(x))


def test_predict_goes_through_a_data_modules_subjects_in_order():
    data = SurvivalDataModule("builtin:lung", batch_size=50, strata="sex")
    module = train(PICCoxModule(lam=0.01), data)
    scores = torch.cat(trainer().predict(module, datamodule=data))
    torch.testing.assert_close(scores, module.result.predict(data.train_data.x))


def test_val_share_is_stratified_and_kept_from_the_fit():
    data = arrays(val_share=0.25)
    result = train(PICCoxModule(), data).result
    assert data.val_data.outcomes.event.sum() == round(0.25 * int(EVENT.sum()))
    assert result.n == 121 - len(data.val_data)
    assert not set(data.val_data.outcomes.time) & set(data.train_data.outcomes.time)


def test_a_trainer_that_stops_first_leaves_a_result_that_says_so():
    with pytest.warns(PICWarning):
        module = train(PICCoxModule(), arrays(), max_steps=1)
    assert (module.trainer.global_step, module.result.status) == (1, "max_iter")


def test_noise_gives_an_empty_model_at_once():
    module = train(PICCoxModule(), SurvivalDataModule.from_arrays(*cohort(s=0)))
    assert (module.result.selected, module.trainer.global_step) == ([], 1)


def test_a_second_fit_starts_anew(expected):
    module = train(PICCoxModule(), SurvivalDataModule.from_arrays(*cohort(seed=5)))
    assert_same(train(module, arrays()).result, expected)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: PICCoxModule(alpha=2), "alpha"),
        (lambda: PICCoxModule(holdout=1), "holdout is 1"),
        (lambda: PICCoxModule(risk_sets="all"), "risk_sets is 'all'"),
        (lambda: arrays(0), "batch_size is 0"),
        (lambda: SurvivalDataModule("builtin:pbc", tiem="t"), "Did you mean 'time'"),
        (lambda: SurvivalDataModule.from_arrays(X[:9], EVENT, TIME), "x has 9 rows"),
        (lambda: SurvivalDataModule.from_arrays(X, EVENT, TIME[:9]), r"time has the shape \(9,\)"),
        (
            lambda: SurvivalDataModule.from_arrays(X, EVENT, TIME.bfloat16()),
            "time is torch.bfloat16",
        ),
        (lambda: train(PICCoxModule(), DataLoader(TensorDataset(X, TIME))), r"\(x, event, time\)"),
        (
            lambda: train(PICCoxModule(), SurvivalDataModule.from_arrays(X, EVENT + 1, TIME)),
            "event",
        ),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_there_is_no_result_before_a_fit():
    with pytest.raises(RuntimeError, match=r"Trainer\.fit first"):
        _ = PICCoxModule().result


@pytest.mark.parametrize("backbone", [lambda: None, network])
def test_the_predictor_is_fitted_unless_it_is_declined(backbone):
    assert train(PICCoxModule(backbone(), backbone_epochs=2), arrays()).result.has_predictor
    declined = PICCoxModule(backbone(), backbone_epochs=2, predictor=False)
    assert not train(declined, arrays()).result.has_predictor
