"""Labels are never ignored, ordinary inputs work, and each warning comes once."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchpic
from tests.lightning.helpers import assert_same, cohort, network, train, trainer
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule
from torchpic.messages import PICError
from torchpic.metrics import harrell_c

from_arrays = SurvivalDataModule.from_arrays
X, EVENT, TIME = cohort()
IDS = [f"P{row}" for row in range(121)]
FRAME = pd.DataFrame(X.double().numpy(), IDS, list("abcdef"))
PARTS = {"left": FRAME[list("abc")], "right": FRAME[list("def")]}


class Joined(nn.Module):
    def forward(self, parts):
        return torch.cat(list(parts.values() if isinstance(parts, dict) else parts), dim=1)


def frozen(backbone, data):
    return train(PICCoxModule(backbone, freeze_backbone=True, n_draws=99), data)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: from_arrays(FRAME, pd.Series(EVENT, IDS)[::-1], TIME),
        lambda: from_arrays(FRAME[1:], EVENT[1:], pd.Series(TIME, IDS)[:-1]),
        lambda: from_arrays(PARTS, EVENT, TIME, weight=pd.Series(1.0, IDS[::-1])),
        lambda: from_arrays(PARTS | {"age": FRAME["a"][::-1]}, EVENT, TIME),
        lambda: from_arrays((FRAME, FRAME[::-1]), EVENT, TIME),
        lambda: from_arrays(X, EVENT, TIME, val_data=(FRAME, EVENT, pd.Series(TIME, IDS)[::-1])),
        lambda: from_arrays(FRAME, EVENT, TIME, feature_names=list("bacdef")),
        lambda: frozen(Joined(), from_arrays(PARTS, EVENT, TIME))(
            PARTS | {"left": PARTS["left"][::-1]}
        ),
    ],
)
def test_labels_that_disagree_are_refused(attempt):
    with pytest.raises(PICError) as refused:
        attempt()
    assert refused.value.code == "labels_differ"


@pytest.mark.parametrize("kind", [dict, tuple])
def test_the_frames_of_an_input_in_parts_are_matched_by_key_and_column(kind, tmp_path):
    x, event, time = cohort(seed=1)
    new = pd.DataFrame(x.numpy(), columns=FRAME.columns)
    own, other = PARTS, {"right": new[list("fde")], "left": new[list("cba")]}
    if kind is tuple:
        own, other = tuple(own.values()), (other["left"], other["right"])
    module = frozen(Joined(), from_arrays(own, EVENT, TIME, val_data=(other, event, time)))
    expected = torchpic.fit(X, EVENT, TIME, n_draws=99).predict(x)
    index = float(module.trainer.callback_metrics["val_c_index"])
    assert index == pytest.approx(harrell_c(expected, event, time))
    module.result.save(tmp_path / "model.pt")
    loaded = PICCoxModule.from_result(torchpic.load(tmp_path / "model.pt"), Joined())
    torch.testing.assert_close(loaded(other), expected)
    (scores,) = trainer().predict(loaded, from_arrays(other, event, time))
    torch.testing.assert_close(scores, expected)
    with pytest.raises(ValueError, match="lacks the columns 'a'"):
        loaded({"left": new[["b", "c"]]} if kind is dict else (new[["b", "c"]], new))


def test_a_frame_for_validation_keeps_its_names_beside_a_named_array():
    x, event, time = cohort(seed=1)
    new = pd.DataFrame(x.numpy(), columns=FRAME.columns).iloc[:, ::-1]
    data = from_arrays(X, EVENT, TIME, feature_names=FRAME.columns, val_data=(new, event, time))
    module = train(PICCoxModule(n_draws=99), data)
    index = float(module.trainer.callback_metrics["val_c_index"])
    assert index == pytest.approx(harrell_c(module(x), event, time))


def in_polars(frame):
    return pytest.importorskip("polars").DataFrame({name: frame[name].to_numpy() for name in frame})


def in_odd_types(frame):
    odd = frame.astype({"a": "Float64", "b": object, "d": pd.SparseDtype(float)})
    return odd.assign(c=frame["c"].map(Decimal))


@pytest.mark.parametrize("held", [in_polars, in_odd_types])
@pytest.mark.parametrize("epochs", [None, 2], ids=["linear", "backbone"])
def test_any_frame_with_durations_and_two_strata_columns_equals_plain_arrays(held, epochs):
    def fitted(x, time, strata):
        module = PICCoxModule(epochs and network(), backbone_epochs=epochs or 0, n_draws=99)
        return train(module, from_arrays(x, EVENT, time, 32, strata=strata, val_share=0.2))

    by = pd.DataFrame({"sex": np.arange(121) % 2, "site": np.arange(121) // 61}, IDS)
    plain = fitted(FRAME, TIME, 2 * by["sex"] + by["site"])
    days = pd.Series(pd.to_timedelta(TIME.numpy(), unit="D"), IDS)
    module = fitted(held(FRAME), days, in_polars(by) if held is in_polars else by)
    assert_same(module.result, plain.result, atol=1e-6)
    assert len(module.result.baseline.strata) == 4
    assert torch.equal(module.result.baseline.times, plain.result.baseline.times)
    torch.testing.assert_close(module(held(FRAME)[list("fedcba")]), plain(FRAME))


def test_a_datasets_items_may_hold_durations_and_a_dict_of_strata():
    def items(strata):
        days = pd.to_timedelta(TIME.numpy(), unit="D")
        return [(X[at], EVENT[at], days[at], {"strata": strata(at)}) for at in range(121)]

    data = SurvivalDataModule.from_dataset(items(lambda at: {"a": at % 2, "b": "xy"[at // 61]}))
    expected = torchpic.fit(X, EVENT, TIME, strata=np.arange(121) % 2 * 2 + np.arange(121) // 61)
    assert_same(train(PICCoxModule(), data).result, expected)
    with pytest.raises(ValueError, match="several strata as a dict"):
        train(PICCoxModule(), SurvivalDataModule.from_dataset(items(lambda at: (at % 2, 1)), 2))


@pytest.mark.parametrize("kind", ["linear", "frozen", "trained"])
def test_a_leak_and_a_code_in_a_table_are_refused(kind):
    frame = FRAME.assign(f=EVENT.numpy() * 1.0)
    frame.loc["P3", "e"] = -999
    data = from_arrays(frame, EVENT, TIME)

    def make(**options):
        backbone = None if kind == "linear" else MLP(hidden=[4], out_features=4)
        return PICCoxModule(backbone, kind == "frozen", 3, lam=0.3, **options)

    train(make(check_data=False), data)
    with pytest.raises(ValueError, match="'e' holds -999"):
        train(make(), data)
    with pytest.raises(ValueError, match="'f' may give the outcome away"):
        train(make(vouch=["e"]), data)


@pytest.mark.parametrize("epochs", [0, 2], ids=["frozen", "trained"])
def test_three_slides_a_patient_are_refused_behind_a_backbone(epochs):
    x, event, time = (part.repeat_interleave(3, dim=0) for part in cohort(s=0))
    x = x + 0.05 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    module = PICCoxModule(nn.Sequential(nn.Flatten(), network()), False, epochs, n_draws=99)
    loader = DataLoader(list(zip(x.view(-1, 2, 3), event, time, strict=True)), 64)
    with pytest.raises(ValueError, match=r"repeated subjects.*subject="):
        train(module, loader)


def test_strangers_with_one_discrete_input_are_not_taken_for_repeats():
    _, event, time = cohort(n=300, s=0)
    tokens = torch.randint(6, (300, 3), generator=torch.Generator().manual_seed(0))
    torch.manual_seed(0)
    module = PICCoxModule(nn.Sequential(nn.Embedding(6, 2), nn.Flatten(), network()), True)
    assert train(module, from_arrays(tokens, event, time)).result.guarantee == "exact"


def test_a_learned_unit_that_leaks_sends_the_user_to_the_input():
    x = torch.cat([EVENT[:, None].float(), cohort()[0][:, 1:]], dim=1).view(-1, 2, 3)
    module = PICCoxModule(nn.Flatten(), lam=1.0)
    loader = DataLoader(list(zip(x, EVENT, TIME, strict=True)), 64)
    with pytest.raises(ValueError, match=r"'unit_0'.*network's input.*vouch=\['unit_\*'\]"):
        train(module, loader)
    assert train(PICCoxModule(nn.Flatten(), lam=1.0, vouch=["unit_*"]), loader).result.n == len(x)
