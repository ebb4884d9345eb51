"""Whose outcomes a backbone has been trained on, so that selecting on them voids the guarantee.

The record lies on each layer that has weights. It thus follows a copy, a slice or a wrapper.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchpic.deep.runtime import made
from torchpic.inputs.overlap import Roster
from torchpic.inputs.vectors import Array

_ATTRIBUTE = "_torchpic_trained_on"
# A layer's weights before a training, in brief, if they are known; and that training's roster.
_Entry = tuple[tuple[float, ...] | None, bytes]
# Each layer's weights in brief, and its record, at some moment.
Snapshot = dict[nn.Module, tuple[tuple[float, ...], tuple[_Entry, ...]]]


def snapshot(network: nn.Module) -> Snapshot:
    """Return how a network stands before a training whose subjects are not yet known."""
    return {layer: (_in_brief(layer), _entries(layer)) for layer in _weighted_layers(network)}


def changed_since(before: Snapshot, layers: Iterable[nn.Module] | None = None) -> bool:
    """Whether any weight has changed, in these layers or in all. A new layer counts as changed."""
    weighted = (layer for layer in layers or before if list(layer.parameters(recurse=False)))
    return any(layer not in before or before[layer][0] != _in_brief(layer) for layer in weighted)


def remember_since(before: Snapshot, rosters: Sequence[bytes]) -> None:
    """Note whom a network is trained on. Layers that do not change ignore the entry."""
    for layer, (brief, entries) in before.items() if rosters else ():
        vars(layer)[_ATTRIBUTE] = (*entries, *((brief, packed) for packed in rosters))


def trained_on(network: nn.Module | list[nn.Module] | None) -> list[bytes]:
    """Return the packed roster of each training that has marked a network, or a list of layers."""
    layers = network.modules() if isinstance(network, nn.Module) else network or ()
    return list(dict.fromkeys(packed for layer in layers for _, packed in _entries(layer)))


def seen_in(rosters: Iterable[bytes], subjects: Roster | None, subject: Array | None) -> bool:
    """Whether any packed roster holds some of these rows, whose ``subject`` codes may be known."""
    return subjects is not None and any(
        Roster.unpack(packed).overlaps(subjects, subject) for packed in rosters
    )


def as_tensors(rosters: Iterable[bytes]) -> list[Tensor]:
    """Return packed rosters in the form that a file holds."""
    return [torch.from_numpy(np.frombuffer(packed, "<i8").astype(np.int64)) for packed in rosters]


def as_packed(saved: Iterable[Tensor]) -> list[bytes]:
    """Undo ``as_tensors``."""
    return [roster.cpu().numpy().astype("<i8").tobytes() for roster in saved]


def restore_history(backbone: nn.Module, saved: Iterable[Tensor]) -> None:
    """Add the record that came with some weights."""
    loaded = [(None, packed) for packed in as_packed(saved)]
    for layer in _weighted_layers(backbone) if loaded else ():
        # They go first, because `_entries` drops all entries after one whose training was undone.
        vars(layer)[_ATTRIBUTE] = tuple(dict.fromkeys([*loaded, *vars(layer).get(_ATTRIBUTE, ())]))


def _entries(layer: nn.Module) -> tuple[_Entry, ...]:
    """Return a layer's record, without what was undone by putting earlier weights back."""
    entries: tuple[_Entry, ...] = vars(layer).get(_ATTRIBUTE, ())
    befores = [before for before, _ in entries]
    if any(befores) and (now := _in_brief(layer)) in befores:
        return entries[: befores.index(now)]
    return entries


def _in_brief(layer: nn.Module) -> tuple[float, ...]:
    """Return the sum and the norm of each of a layer's own weights, to tell if they change."""
    weights = (weight.detach().cpu().double() for weight in made(layer.parameters(recurse=False)))
    return tuple(float(total) for weight in weights for total in (weight.sum(), weight.norm()))


def _weighted_layers(backbone: nn.Module) -> Iterator[nn.Module]:
    return (layer for layer in backbone.modules() if list(layer.parameters(recurse=False)))
