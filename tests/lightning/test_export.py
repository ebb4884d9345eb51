"""``to_module`` and ``explain``."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import TensorDataset

import torchpic
from tests.lightning.helpers import arrays, cohort, network, noisy_network, train
from torchpic.lightning import MLP, AttentionMIL, PICCoxModule, SurvivalDataModule

X, EVENT, TIME = cohort()
QUICK = {"lam": 0.03, "predictor": True}
BATCH, PATCHES = torch.export.Dim("batch"), torch.export.Dim("patches")


def exported(plain, example, shapes):
    return torch.export.export(plain, example, dynamic_shapes=shapes)


def in_onnx_runtime(program, *inputs):
    runtime = pytest.importorskip("onnxruntime")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The exporter's own deprecations.
        model = torch.onnx.export(program, verbose=False).model_proto.SerializeToString()
    session = runtime.InferenceSession(model)
    feed = {one.name: x.numpy() for one, x in zip(session.get_inputs(), inputs, strict=True)}
    return torch.from_numpy(session.run(None, feed)[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: PICCoxModule(unpenalized=[4], **QUICK),
        lambda: PICCoxModule(noisy_network(), freeze_backbone=True, **QUICK),
        lambda: PICCoxModule(
            MLP(hidden=[8], out_features=4), False, 2, unpenalized=[4, 1], **QUICK
        ),
    ],
    ids=["no backbone", "frozen", "trained, with covariates"],
)
def test_it_gives_the_modules_scores_and_their_gradient_and_exports(make):
    torch.manual_seed(0)
    module = train(make(), arrays())
    plain, expected = module.to_module(), module(X)
    assert module.result.selected
    assert not any(layer.training for layer in plain.modules())
    torch.testing.assert_close(plain(X), expected)
    dense = module.result.predictor.predict(module.embed(X))
    torch.testing.assert_close(module.to_module("predictor")(X.numpy()), dense)
    program = exported(plain, (X[:3],), ({0: BATCH},))
    torch.testing.assert_close(program.module()(X), expected)
    assert torch.autograd.gradcheck(module.to_module().double(), X[:3].double().requires_grad_())
    with torch.no_grad():
        for weight in module.parameters():
            weight.zero_()
    torch.testing.assert_close(plain(X), expected)


def test_an_empty_selection_gives_zeros_and_a_gradient_of_zero():
    x = X.clone().requires_grad_()
    scores = train(PICCoxModule(lam=9.0), arrays()).to_module()(x)
    scores.sum().backward()
    assert scores.shape == (121,)
    assert not scores.any()
    assert not x.grad.any()


@pytest.mark.parametrize("backbone", [None, lambda: MLP(hidden=[8], out_features=4)])
def test_a_table_with_categories_and_gaps_also_from_saved_files(backbone, tmp_path):
    torch.manual_seed(0)
    frame = pd.DataFrame(X.double().numpy(), columns=list("abcdef"))
    frame["stage"] = np.array(["I", "II", "III"])[np.arange(121) % 3]
    frame.loc[0, ["a", "stage"]] = None
    frame.assign(event=EVENT.int(), time=TIME).to_csv(tmp_path / "cohort.csv", index=False)
    module = PICCoxModule(backbone and backbone(), False, 2, unpenalized=["stage", "a"], **QUICK)
    data = SurvivalDataModule(tmp_path / "cohort.csv", time="time", event="event")
    expected = train(module, data)(frame)
    module.trainer.save_checkpoint(tmp_path / "last.ckpt")
    module.result.save(tmp_path / "model.pt")
    by_hand = torch.cat([X, torch.eye(3)[torch.arange(121) % 3, 1:]], dim=1)
    by_hand[0, [0, 6, 7]] = torch.nan
    for loaded in (
        PICCoxModule.load_from_checkpoint(tmp_path / "last.ckpt"),
        PICCoxModule.from_result(torchpic.load(tmp_path / "model.pt")),
    ):
        plain = loaded.to_module()
        assert plain.input_names == [*"abcdef", "stage=II", "stage=III"]
        torch.testing.assert_close(plain(frame.iloc[:, ::-1]), expected)
        torch.testing.assert_close(plain(by_hand), expected, atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="'stage=II'"):
        plain(X)
    if backbone:
        found = in_onnx_runtime(exported(plain, (by_hand[:3],), ({0: BATCH},)), by_hand)
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.fixture(scope="module")
def slides():
    """Bags in which patch ``row % 5`` carries the risk, an age, and a module fitted on both."""
    torch.manual_seed(0)
    bags = [0.1 * torch.randn(5 + row % 7, 6) for row in range(121)]
    for row, bag in enumerate(bags):
        bag[row % 5] = 3 * X[row]
    x = {"bags": bags, "age": X[:, 5]}
    backbone = AttentionMIL(6, hidden=16, out_features=6)
    module = PICCoxModule(backbone, freeze_backbone=True, unpenalized=["age"], **QUICK)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        return x, train(module, SurvivalDataModule.from_arrays(x, EVENT, TIME, 32))


def test_bags_as_a_list_or_padded_and_in_onnx_at_another_size(slides):
    x, module = slides
    plain, expected = module.to_module(), module(x)
    padded = pad_sequence(x["bags"], batch_first=True, padding_value=torch.nan)
    inputs = padded, ~padded[..., 0].isnan(), x["age"][:, None]
    torch.testing.assert_close(plain(x), expected)
    torch.testing.assert_close(plain(*inputs), expected, atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match="'age'"):
        plain(x["bags"])
    example = padded[:2, :4].clone(), inputs[1][:2, :4].clone(), inputs[2][:2].clone()
    program = exported(plain, example, ({0: BATCH, 1: PATCHES}, {0: BATCH, 1: PATCHES}, {0: BATCH}))
    torch.testing.assert_close(in_onnx_runtime(program, *inputs), expected, atol=1e-4, rtol=0)
    plain(padded.requires_grad_(), *inputs[1:]).sum().backward()
    assert torch.equal(padded.grad.abs().sum(dim=2) > 0, inputs[1])


def test_explain_names_the_extreme_subjects_from_any_form_of_data():
    module = train(PICCoxModule(network(), freeze_backbone=True, **QUICK), data := arrays())
    table, result = module.explain(X, subjects=3), module.result
    assert list(table["feature"].unique()) == result.selected_names
    for unit, name in zip(result.selected, result.selected_names, strict=True):
        values, own = module.backbone(X)[:, unit].detach().double(), table[table["feature"] == name]
        rows = [*values.topk(3).indices.tolist(), *values.topk(3, largest=False).indices.tolist()]
        assert own["row"].tolist() == rows
        assert own["end"].tolist() == ["high"] * 3 + ["low"] * 3
        part = (values - values.mean())[rows] * result.coef[unit]
        np.testing.assert_allclose(own["log_hazard"], part, atol=1e-5)
    for other in (data, TensorDataset(X, EVENT, TIME)):
        pd.testing.assert_frame_equal(module.explain(other, subjects=3), table, atol=1e-5)
    named = module.explain(pd.DataFrame(X.numpy()).rename(index="P{}".format), subjects=3)
    assert named["subject"].tolist() == [f"P{row}" for row in table["row"]]


def test_explain_finds_the_planted_patch_and_the_shares_add_up(slides):
    x, module = slides
    best = module.explain(x, subjects=2, patches=1)
    assert len(best) == 4 * len(module.result.selected) > 0
    # Other patches are all alike, so at one end at least the planted one stands out.
    is_planted = (best["patch"] == best["row"] % 5).groupby([best["feature"], best["end"]]).all()
    assert is_planted.groupby("feature").any().all()
    groups = module.explain(x, subjects=2, patches=99).groupby(["feature", "end", "rank"])
    np.testing.assert_allclose(groups["patch_z"].sum(), groups["z"].first(), atol=1e-4)
    np.testing.assert_allclose(groups["attention"].sum(), 1, atol=1e-5)


def test_what_cannot_work_is_refused():
    with pytest.raises(RuntimeError, match="Nothing has been selected"):
        PICCoxModule().to_module()
    module = train(PICCoxModule(lam=0.1, predictor=False), arrays())
    for call, code in [
        (lambda: module.to_module("predictor"), "no_predictor"),
        (lambda: module.to_module("dense"), "bad_option"),
        (lambda: module.to_module()(X[:, :5]), "wrong_shape"),
        (lambda: module.explain(X), "no_backbone"),
    ]:
        with pytest.raises(torchpic.PICError) as caught:
            call()
        assert caught.value.code == code
