"""A frozen backbone: embed once, then `fit`."""

import copy

import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchpic
from tests.lightning.helpers import arrays, assert_same, cohort, network, noisy_network, train
from torchpic.lightning import HuggingFaceBackbone, PICCoxModule, SurvivalDataModule

X, EVENT, TIME = cohort()


def frozen(backbone, data, **options):
    return train(PICCoxModule(backbone, freeze_backbone=True, **options), data)


def test_embeds_each_subject_once_in_eval_mode_and_equals_fit():
    backbone = noisy_network()
    before, sizes = copy.deepcopy(backbone).eval(), []
    hook = backbone.register_forward_hook(lambda _, x, out: sizes.append(len(out)))
    module = frozen(backbone, arrays(16))
    hook.remove()
    assert sum(sizes) == 121
    assert max(sizes) <= 16
    expected = torchpic.fit(before(X).detach(), EVENT, TIME)
    assert expected.selected
    assert_same(module.result, expected, atol=1e-5)
    torch.testing.assert_close(backbone.state_dict(), before.state_dict(), atol=0, rtol=0)
    torch.testing.assert_close(
        module(X.double().numpy()), module.result.predict(before(X).detach())
    )


class MeanOfBag(nn.Module):
    def forward(self, bags):
        return torch.stack([bag.mean(dim=0) for bag in bags])


class MeanOfTokens(nn.Module):
    def forward(self, tokens, attention_mask):
        return (tokens * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True)


class TakesDict(nn.Module):
    def forward(self, batch):
        return torch.cat([batch["left"], batch["right"]], dim=1)


BAGS = [x.expand(1 + row % 4, 6) for row, x in enumerate(X)]
INPUTS = {
    "bags": (MeanOfBag(), BAGS),
    "text": (MeanOfTokens(), [{"tokens": b, "attention_mask": torch.ones(len(b))} for b in BAGS]),
    "dict": (TakesDict(), [{"left": x[:2], "right": x[2:]} for x in X]),
    "images": (nn.Flatten(), X.reshape(-1, 1, 2, 3)),
}


@pytest.mark.parametrize("kind", INPUTS)
def test_inputs_of_every_kind(kind):
    backbone, inputs = INPUTS[kind]
    items = list(zip(inputs, EVENT, TIME, strict=True))
    expected = torchpic.fit(X, EVENT, TIME)
    for data in (
        SurvivalDataModule.from_arrays(inputs, EVENT, TIME, 16),
        SurvivalDataModule.from_dataset(items, 16),
        DataLoader(items, 1, shuffle=True),
    ):
        module = frozen(backbone, data)
        assert_same(module.result, expected, atol=1e-5)
    torch.testing.assert_close(module(inputs), expected.predict(X), atol=1e-4, rtol=0)


def test_unpenalised_covariates_bypass_the_backbone_and_join_the_head():
    frame = pd.DataFrame(X.double().numpy(), columns=["a", "age", "c", "d", "e", "f"])
    frame["age"] += 1e9
    rest, age, backbone = X[:, [0, 2, 3, 4, 5]], torch.tensor(frame["age"]), network(5)
    features = torch.column_stack([backbone(rest).detach().double(), age])
    expected = torchpic.fit(features, EVENT, TIME, unpenalized=[5])
    for x in (frame, {"scan": rest, "age": age}):
        data = SurvivalDataModule.from_arrays(x, EVENT, TIME, 32)
        module = frozen(backbone, data, unpenalized=["age"])
        assert_same(module.result, expected, atol=1e-5)
        assert module.result.names[5] == "age"
        new = x[x.columns[::-1]] if x is frame else x
        torch.testing.assert_close(module(new), expected.predict(features), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        frozen(backbone, data, unpenalized=["aeg"])


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x[:, 0], r"has shape \(121,\).*\(121, features\)"),
        (lambda x: x[:, :, None], r"has shape \(121, 6, 1\)"),
        (lambda x: x.mean(0, keepdim=True), r"has shape \(1, 6\)"),
        (lambda x: {"out": x}, "is a dict"),
        (lambda x: x.where(x != X[17, 2], torch.nan), "'unit_2' of subject 17 is nan"),
    ],
)
def test_a_bad_output_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        frozen(Apply(function), arrays())


def test_a_frozen_backbone_can_be_trained_afterwards_even_if_the_fit_failed():
    backbone = network()
    frozen(backbone, arrays())
    with pytest.raises(ValueError, match="is nan"):
        frozen(backbone, SurvivalDataModule.from_arrays(X * torch.nan, EVENT, TIME))
    assert all(weight.requires_grad for weight in backbone.parameters())


def test_selection_runs_to_its_end_even_in_one_epoch():
    module = train(PICCoxModule(nn.Identity(), freeze_backbone=True), arrays(), max_epochs=1)
    assert_same(module.result, torchpic.fit(X, EVENT, TIME))


def test_dead_units_are_left_out_without_a_warning():
    result = frozen(Apply(lambda x: torch.cat([x, 0 * x], dim=1)), arrays()).result
    assert_same(result, torchpic.fit(torch.cat([X, 0 * X], dim=1), EVENT, TIME))
    assert result.selected == torchpic.fit(X, EVENT, TIME).selected


def test_the_hugging_face_wrapper_ignores_padding(tmp_path):
    transformers = pytest.importorskip("transformers")
    config = transformers.BertConfig(
        vocab_size=9, hidden_size=8, num_hidden_layers=1, num_attention_heads=1, intermediate_size=8
    )
    model = transformers.BertModel(config).eval()
    model.save_pretrained(tmp_path)
    (tmp_path / "vocab.txt").write_text(
        "[PAD]\n[UNK]\n[CLS]\n[SEP]\n[MASK]\nold\nyoung\nill\nwell\n"
    )
    features = HuggingFaceBackbone(str(tmp_path)).eval()(["old", "young ill well"])
    for row, tokens in enumerate([[2, 5, 3], [2, 6, 7, 8, 3]]):
        alone = model(torch.tensor([tokens])).last_hidden_state[0].mean(dim=0)
        torch.testing.assert_close(features[row], alone)
