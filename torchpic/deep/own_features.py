"""Embedding held-out subjects with a network that the user trained."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torchpic.core.backend import full_precision
from torchpic.deep.arrays import subject_of, with_subject
from torchpic.deep.batches import Columns
from torchpic.deep.exposure import is_indexed
from torchpic.deep.extractor import join_batches
from torchpic.deep.history import seen_in
from torchpic.deep.own_batches import Embed, Embedder, roster_of
from torchpic.deep.runtime import Ranks, evaluating, seeded
from torchpic.deep.subjects import sampled, workers_of
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import Roster
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError

_BATCH_SIZE = 32
_HALVES = (torch.float16, torch.bfloat16)


@dataclass(frozen=True)
class HeldOutFeatures:
    """The held-out subjects, as a network sees them.

    Args:
        roster: Their digests, taken as those of training batches are.
        layers: The layers whose weights made the features.
    """

    features: Tensor
    outcomes: Outcomes
    roster: Roster | None
    layers: list[nn.Module]

    def is_among(self, packed: Iterable[bytes]) -> bool:
        """Whether some of these subjects are in any of the rosters."""
        return seen_in(packed, self.roster, self.outcomes.subject)


def as_loader(given: Any) -> Any:
    """Return the batches that a loader, a dataset or a function that makes either stands for."""
    given = given() if callable(given) else given
    return DataLoader(given, _BATCH_SIZE) if isinstance(given, Dataset) else given


def embed_each(
    embed: Embed,
    module: nn.Module,
    loader: Any,
    deliver: Callable[[Any], tuple[Any, Any]],
    ranks: Ranks,
    seed: int,
    *,
    trial: bool = False,
) -> HeldOutFeatures:
    """Embed every subject once, in eval mode and at full precision.

    Args:
        deliver: Gives a batch as it is to be embedded, and as a training step would get it.
        trial: Stop after one batch.
    """
    embedder, weights = Embedder(embed, module), _WeightsInUse()
    device = next((weight.device for weight in module.parameters()), torch.device("cpu"))
    found: list[tuple[Tensor, Columns, Roster | None]] = []
    exact = full_precision(device, exact_products=False)
    with seeded(seed % 2**32, device), evaluating(module), _at_least_float32(module), exact:
        for as_read in _each_subject_once(loader, ranks):
            batch, as_in_training = deliver(as_read)
            roster = roster_of(as_in_training)  # First, since embed may change a batch in place.
            with nullcontext() if found else weights:
                found.append((*embedder(batch, as_read), roster))
            if trial:
                break
    if not found:
        raise InputError("no_subjects", "The held-out loader holds no subjects.")
    pieces, columns, rosters = zip(*found, strict=True)
    layers = [
        layer
        for layer in module.modules()
        if any(id(weight) in weights.ids for weight in layer.parameters(recurse=False))
    ]
    # Compiled code hides which weights it uses.
    if not layers or any(isinstance(layer, torch.jit.ScriptModule) for layer in module.modules()):
        layers = list(module.modules())
    roster = None if None in rosters else Roster.join(rosters)
    return HeldOutFeatures(join_batches(pieces), Outcomes.join(columns), roster, layers)


def subject_of_rows(loader: Any, given: ArrayLike, ranks: Ranks) -> Array | None:
    """Return a code for the subject of each embedded row, if the user or the dataset tells it."""
    dataset = loader.dataset if is_indexed(loader) else None
    codes = subject_of(dataset if given is None else with_subject(dataset, given))
    return None if codes is None else codes[sampled(loader, ranks)[0]]


def _each_subject_once(loader: Any, ranks: Ranks) -> Iterable[Any]:
    """Undo shuffling, resampling, ``drop_last`` and a distributed sampler's padding."""
    if not is_indexed(loader):
        streams = isinstance(getattr(loader, "dataset", None), IterableDataset)
        if streams and loader.drop_last:
            return DataLoader(loader.dataset, loader.batch_size, collate_fn=loader.collate_fn)
        batches: Iterable[Any] = loader
        return batches
    positions, size = sampled(loader, ranks)
    options = workers_of(loader) | {"collate_fn": loader.collate_fn}
    return DataLoader(loader.dataset, size, sampler=positions.tolist(), **options)


@contextmanager
def _at_least_float32(module: nn.Module) -> Iterator[None]:
    """Widen half-precision weights for a block, and give the very same ones back."""
    held = [*module.parameters(), *module.buffers()]
    halves = [(tensor, tensor.data) for tensor in held if tensor.dtype in _HALVES]
    try:
        for tensor, half in halves:
            tensor.data = half.float()
        yield
    finally:
        for tensor, half in halves:
            tensor.data = half


class _WeightsInUse(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.ids: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        # Reading a weight's device or shape gives no tensor, and does not count as using it.
        if isinstance(output, Tensor | tuple | list):
            apply_to_collection((args, kwargs), nn.Parameter, lambda used: self.ids.add(id(used)))
        return output
