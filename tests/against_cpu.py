"""Comparing work on the stand-in for CUDA with the same work on the CPU."""

import dataclasses
import importlib
import itertools
import sys
from collections.abc import Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch

from tests.cuda import CUDA, CudaTensor
from torchpic.core import backend, nulls, products, samplers

# These say where and how a fit was found, or how its file was read.
_MAY_DIFFER = ("device", "steps", "kkt", "encoding")


@contextmanager
def drawing_as_on_cuda():
    """Have the CPU use its random numbers as a GPU does, so that both draw the same null."""
    shuffled = backend.shuffled

    def permutations(count, length, generator, few_kernels=False):
        if few_kernels:
            return torch.rand(count, length, dtype=torch.float64, generator=generator).argsort()
        return torch.stack([torch.randperm(length, generator=generator) for _ in range(count)])

    replacements = {
        backend.permutations: permutations,
        shuffled: lambda values, orders: shuffled(values, orders.argsort()),
        backend.has_matrix_units: lambda _: True,
        samplers.room_for: _asked_of_cuda(samplers.room_for),
        nulls.sizes_alike: _asked_of_cuda(nulls.sizes_alike),
        nulls.takes_shifts: _asked_of_cuda(nulls.takes_shifts),
    }
    # A module that was first imported inside the block would keep the replacements.
    importlib.import_module("torchpic.fitting.batch")
    modules = [module for name, module in sys.modules.items() if name.startswith("torchpic.")]
    with pytest.MonkeyPatch.context() as patch:
        for module, (usual, replacement) in itertools.product(modules, replacements.items()):
            if vars(module).get(usual.__name__) is usual:
                patch.setattr(module, usual.__name__, replacement)
        patch.setattr(products, "_SMALLEST_ON_CPU", products._SMALLEST_ON_GPU)
        yield


def _asked_of_cuda(function):
    """Put CUDA in place of a function's last argument."""
    return lambda *arguments: function(*arguments[:-1], CUDA)


def assert_close_on_host(found, expected, within=2e-4, path="it"):
    """Compare results of any kind, part by part. None may hold a tensor on the device."""
    assert not isinstance(found, CudaTensor), f"{path} was left on the device"
    if isinstance(expected, pd.DataFrame):
        found, expected = found.to_dict(), expected.to_dict()
    elif dataclasses.is_dataclass(expected):
        names = [field.name for field in dataclasses.fields(expected)]
        found, expected = ({name: getattr(of, name) for name in names} for of in (found, expected))
    elif isinstance(expected, list | tuple):
        found, expected = dict(enumerate(found)), dict(enumerate(expected))
    if isinstance(expected, Mapping):
        assert found.keys() == expected.keys(), path
        for key in expected.keys() - _MAY_DIFFER:
            assert_close_on_host(found[key], expected[key], within, f"{path}.{key}")
    elif ".marginals." in path and np.size(np.asarray(expected)) > 1000:
        # Among so many columns, rounding decides whether the odd draw reaches a score.
        assert np.isclose(found, expected, within, within / 10, equal_nan=True).mean() > 0.999, path
    elif isinstance(expected, float | torch.Tensor) or np.asarray(expected).dtype.kind == "f":
        np.testing.assert_allclose(found, expected, rtol=within, atol=within / 10, err_msg=path)
    else:
        assert np.array_equal(found, expected), f"{path} is {found}, not {expected}"
