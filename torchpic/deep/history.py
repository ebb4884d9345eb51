"""Whose outcomes a backbone has been trained on, so that selecting on them voids the guarantee.

The record lies on each layer that has weights. It thus follows a copy, a slice or a wrapper.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from torchpic.deep.overlap import Roster

_ATTRIBUTE = "_torchpic_trained_on"
# A layer's weights before a training, in brief, if they are known; and that training's roster.
_Entry = tuple[tuple[float, ...] | None, bytes]


def remember_training(backbone: nn.Module, roster: Roster) -> None:
    """Note whom a backbone is about to be trained on."""
    packed = roster.packed()
    for layer in _weighted_layers(backbone):
        vars(layer)[_ATTRIBUTE] = (*_entries(layer), (_in_brief(layer), packed))


def trained_on(backbone: nn.Module) -> list[bytes]:
    """Return the packed roster of each training that has left its mark on the weights."""
    return list(dict.fromkeys(one for layer in backbone.modules() for _, one in _entries(layer)))


def saved_history(backbone: nn.Module | None) -> list[Tensor]:
    """Return the record as tensors."""
    rosters = [] if backbone is None else trained_on(backbone)
    return [torch.from_numpy(np.frombuffer(one, "<i8").astype(np.int64)) for one in rosters]


def restore_history(backbone: nn.Module, saved: Iterable[Tensor]) -> None:
    """Add the record that came with some weights."""
    loaded = [(None, one.cpu().numpy().astype("<i8").tobytes()) for one in saved]
    for layer in _weighted_layers(backbone) if loaded else ():
        # First, since these weights owe nothing to the layer's own past, and never lapse with it.
        vars(layer)[_ATTRIBUTE] = tuple(dict.fromkeys([*loaded, *vars(layer).get(_ATTRIBUTE, ())]))


def _entries(layer: nn.Module) -> tuple[_Entry, ...]:
    """Return a layer's record, without what was undone by putting earlier weights back."""
    entries: tuple[_Entry, ...] = vars(layer).get(_ATTRIBUTE, ())
    befores = [before for before, _ in entries]
    if any(befores) and (now := _in_brief(layer)) in befores:
        return entries[: befores.index(now)]
    return entries


def _in_brief(layer: nn.Module) -> tuple[float, ...]:
    weights = (weight.detach().cpu().double() for weight in layer.parameters(recurse=False))
    return tuple(float(total) for one in weights for total in (one.sum(), one.norm()))


def _weighted_layers(backbone: nn.Module) -> Iterator[nn.Module]:
    return (layer for layer in backbone.modules() if list(layer.parameters(recurse=False)))
