"""Selecting on held-out subjects behind a network that the user trained."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torchpic.core.backend import full_precision
from torchpic.deep.batches import Columns
from torchpic.deep.exposure import is_indexed
from torchpic.deep.grouping import subject_of, with_subject
from torchpic.deep.guarding import (
    check_units,
    refuse_repeats,
    refuse_seen,
    repeated_inputs,
    unguaranteed,
)
from torchpic.deep.own_batches import Embed, Embedder, roster_of
from torchpic.deep.predictor import steadied
from torchpic.deep.runtime import Ranks, evaluating, seeded
from torchpic.deep.subjects import sampled
from torchpic.fitting.guarding import cautions
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.features import ArrayLike, Features, check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import Roster
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note
from torchpic.options.fit import FitOptions
from torchpic.results.result import PICResult, Status

TRAINED = "the network was trained on subjects that selection used"
CHOSEN = "the network's weights were chosen by validating on subjects that selection used"
_BATCH_SIZE = 32


@dataclass(frozen=True)
class Embedded:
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
        own, subject = self.roster, self.outcomes.subject
        return own is not None and any(Roster.unpack(one).overlaps(own, subject) for one in packed)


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
) -> Embedded:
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
    if len(widths := sorted({piece.shape[1] for piece in pieces})) > 1:
        text = f"embed gave {widths[0]} features for one batch and {widths[-1]} for another."
        raise InputError("varying_width", f"{text} Pool over what varies.", widths=widths)
    layers = [
        layer
        for layer in module.modules()
        if any(id(weight) in weights.ids for weight in layer.parameters(recurse=False))
    ]
    # Compiled code hides which weights it uses.
    if not layers or any(isinstance(one, torch.jit.ScriptModule) for one in module.modules()):
        layers = list(module.modules())
    roster = None if None in rosters else Roster.join(rosters)
    return Embedded(torch.cat(pieces), Outcomes.join(columns), roster, layers)


def subject_of_rows(loader: Any, given: ArrayLike, ranks: Ranks) -> Array | None:
    """Return a code for the subject of each embedded row, if the user or the dataset tells it."""
    dataset = loader.dataset if is_indexed(loader) else None
    codes = subject_of(dataset if given is None else with_subject(dataset, given))
    return None if codes is None else codes[sampled(loader, ranks)[0]]


def named_features(embedded: Embedded, names: Sequence[str] | None) -> Features:
    """Return the features under the user's names, or as ``unit_0`` and so on."""
    units = [f"unit_{unit}" for unit in range(embedded.features.shape[1])]
    return check_features(embedded.features, units if names is None else names)


def select_on(
    embedded: Embedded, names: Sequence[str] | None, options: FitOptions, void: str | None
) -> tuple[PICResult, list[Note]]:
    """Return the selection, and what to warn of.

    Args:
        void: Why there is no guarantee, if there is none.
    """
    if void:
        remedy = "Hold out subjects that neither training nor validation uses."
        refuse_seen(void, remedy, options, in_validation=void == CHOSEN)
    features, outcomes = named_features(embedded, names), embedded.outcomes
    unchecked = options | {"check_data": False}
    fitting = Fitting(Problem.pose(features, outcomes, unchecked), unchecked)
    while not fitting.done:
        fitting.step()
    (result,) = fitting.results()
    result = steadied(result, embedded.features, outcomes, len(result.names))
    text = (
        f"Selected on {outcomes.n_subjects:,} held-out subjects. The network must not have "
        "been trained or chosen on their outcomes."
    )
    notes = [] if void else [Note("behind_backbone", text)]
    if options["check_data"]:
        if signs := repeated_inputs(features, outcomes, options):
            refuse_repeats(signs, outcomes, embedded.roster)
        notes += check_units(features, features.names, outcomes, options)
    result = replace(result, notes=(*notes, *result.notes))
    result = unguaranteed(result, void, in_validation=void == CHOSEN) if void else result
    doubts = cautions(result)
    if result.status != Status.CONVERGED:
        doubts.append(Note.of(result.reason))
    return result, doubts


def _each_subject_once(loader: Any, ranks: Ranks) -> Iterable[Any]:
    """Undo shuffling, resampling, ``drop_last`` and a distributed sampler's padding."""
    if not is_indexed(loader):
        streams = isinstance(getattr(loader, "dataset", None), IterableDataset)
        if streams and loader.drop_last:
            return DataLoader(loader.dataset, loader.batch_size, collate_fn=loader.collate_fn)
        batches: Iterable[Any] = loader
        return batches
    positions, size = sampled(loader, ranks)
    shared = ("collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context")
    options = {name: getattr(loader, name) for name in shared}
    return DataLoader(loader.dataset, size, sampler=np.asarray(positions).tolist(), **options)


@contextmanager
def _at_least_float32(module: nn.Module) -> Iterator[None]:
    """Widen half-precision weights for a block, and give the very same ones back."""
    held = [*module.parameters(), *module.buffers()]
    halves = [(one, one.data) for one in held if one.dtype in (torch.float16, torch.bfloat16)]
    try:
        for one, half in halves:
            one.data = half.float()
        yield
    finally:
        for one, half in halves:
            one.data = half


class _WeightsInUse(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.ids: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        # Asking a weight for its device is no use of it.
        if isinstance(output, Tensor | tuple | list):
            apply_to_collection((args, kwargs), nn.Parameter, lambda one: self.ids.add(id(one)))
        return output
