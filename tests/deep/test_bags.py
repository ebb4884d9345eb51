import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence

from torchpic.deep.bags import AttentionMIL
from torchpic.deep.blueprints import describe, rebuild
from torchpic.messages import InputError

POOLINGS = pytest.mark.parametrize("pooling", ["attention", "mean"])


def some_bags(sizes=(1, 7, 30), width=6):
    torch.manual_seed(0)
    return [torch.randn(size, width) for size in sizes]


def padded(bags, fill=0.0):
    mask = pad_sequence([torch.ones(len(bag), dtype=torch.bool) for bag in bags], batch_first=True)
    return pad_sequence(bags, batch_first=True, padding_value=fill), mask


def test_it_is_the_gated_attention_of_the_paper():
    bags, net = some_bags((1, 7, 9000, 30)), AttentionMIL(6).double()
    w = {name: value.detach().numpy() for name, value in net.named_parameters()}
    for bag, found, weights in zip(bags, net(bags), net.attention(bags), strict=True):
        h = np.maximum(bag.numpy() @ w["project.weight"].T + w["project.bias"], 0)
        v, u = np.split(h @ w["score.both.weight"].T + w["score.both.bias"], 2, axis=1)
        a = np.exp((np.tanh(v) / (1 + np.exp(-u))) @ w["score.out.weight"][0])
        np.testing.assert_allclose(weights.detach(), a / a.sum())
        expected = (a / a.sum()) @ h @ w["output.weight"].T + w["output.bias"]
        np.testing.assert_allclose(found.detach(), expected)


def test_mean_pooling_weighs_patches_alike():
    bags = some_bags()
    for bag, weights in zip(bags, AttentionMIL(6, pooling="mean").attention(bags), strict=True):
        torch.testing.assert_close(weights, torch.full((len(bag),), 1 / len(bag)))


@POOLINGS
@pytest.mark.parametrize("fill", [0.0, 1e30, float("nan")])
def test_masked_padding_changes_neither_features_nor_gradients(pooling, fill):
    bags, net = some_bags(), AttentionMIL(6, pooling=pooling)
    x, mask = padded(bags, fill)
    expected, weights = net(bags), list(net.parameters())
    for found in net(x, mask), net((x, mask)), net({"patches": x, "mask": mask.float()}):
        torch.testing.assert_close(found, expected)
    slopes = [torch.autograd.grad(y.sum(), weights) for y in (net(x, mask), expected)]
    torch.testing.assert_close(*slopes)
    assert (net.attention(x, mask)[~mask] == 0).all()


@pytest.mark.parametrize("is_padded", [False, True])
def test_patches_are_sampled_in_training_alone(is_padded):
    bags, net = some_bags(), AttentionMIL(6, max_patches=7)
    x = padded(bags, float("nan")) if is_padded else bags
    first, second, whole = net(x), net(x), net.eval()(x)
    torch.testing.assert_close(first[:2], whole[:2])
    assert not torch.allclose(first[2], second[2])
    net.max_patches = None
    torch.testing.assert_close(net(x), whole)


@pytest.mark.parametrize(
    ("x", "code"),
    [
        ([torch.ones(3, 6), torch.ones(0, 6)], "empty_bag"),
        ((torch.ones(2, 3, 6), torch.tensor([[1, 1, 0], [0, 0, 0]])), "empty_bag"),
        ([torch.ones(3, 6), torch.ones(3, 5)], "wrong_shape"),
        (torch.ones(3, 6), "wrong_shape"),
        ((torch.ones(2, 3, 6), torch.ones(2, 4)), "wrong_shape"),
        ({"bags": torch.ones(2, 3, 6), "age": torch.ones(2)}, "wrong_shape"),
    ],
)
def test_bad_bags_are_refused(x, code):
    with pytest.raises(InputError) as caught:
        AttentionMIL(6)(x)
    assert caught.value.code == code


def test_its_recipe_rebuilds_it_with_the_width_and_scale_of_the_data():
    bags, net = [1e4 + 100 * bag for bag in some_bags()], AttentionMIL(hidden=5, pooling="mean")
    net.standardize_like(torch.cat(bags))
    expected, twin = net(bags), rebuild(describe(net))
    twin.load_state_dict(net.state_dict())
    assert torch.equal(twin(bags), expected)


def test_a_large_bag_is_pooled_well_in_half_precision():
    bags, net = some_bags((70_000,)), AttentionMIL(6)
    torch.testing.assert_close(net(bags), net.half()(bags).float(), atol=5e-3, rtol=0)


@POOLINGS
@pytest.mark.parametrize("masked", [False, True])
def test_it_exports_with_any_batch_and_bag_length(pooling, masked):
    net = AttentionMIL(6, pooling=pooling, max_patches=4).eval()
    net.standardize_like(3 + torch.randn(50, 6))
    axes = {0: torch.export.Dim("subjects"), 1: torch.export.Dim("patches")}
    first, other = (padded(some_bags(sizes))[: 1 + masked] for sizes in ((3, 9), (1, 7, 30)))
    program = torch.export.export(net, first, dynamic_shapes=(axes,) * len(first))
    torch.testing.assert_close(program.module()(*other), net(*other))
