"""Random state, modes and ranks: what must not depend on how a trainer is set up."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from lightning_utilities.core.apply_func import apply_to_collection
from torch import nn

_Item = TypeVar("_Item")


def derived_seed(seed: int, *path: int) -> int:
    """Return an independent seed for each place, such as a step and a batch, in a run."""
    return int(np.random.SeedSequence([seed % 2**64, len(path), *path]).generate_state(1)[0])


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed Python, NumPy and torch for a block, then give the caller's random state back."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = [] if device is None or device.type == "cpu" else [device]
    kind = devices[0].type if devices else "cuda"
    try:
        with torch.random.fork_rng(devices, device_type=kind):
            random.seed(seed)
            np.random.seed(seed)
            torch.default_generator.manual_seed(seed)
            if devices:
                torch.get_device_module(kind).manual_seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Run in eval mode with no graph, then give every layer its own mode back."""
    modes = [(layer, layer.training) for layer in network.modules()]
    network.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for layer, training in modes:
            layer.training = training


@contextmanager
def placed(network: nn.Module | None, device: torch.device | None) -> Iterator[None]:
    """Move a network that a Trainer has left on the CPU to a device, for a block."""
    if network is None or device is None:
        yield
        return
    network.to(device)
    try:
        yield
    finally:
        network.cpu()


def on_host(state: _Item) -> _Item:
    """Return nested state with its tensors on the CPU, wherever ``map_location`` has put them."""
    moved: _Item = apply_to_collection(state, torch.Tensor, torch.Tensor.cpu)
    return moved


def trainable(network: nn.Module | None) -> list[torch.Tensor]:
    """Return the weights that take a gradient."""
    weights = () if network is None else network.parameters()
    return [weight for weight in weights if weight.requires_grad]


def made(weights: Iterable[torch.Tensor]) -> list[torch.Tensor]:
    """Leave out the weights of lazy layers that have yet to see an input."""
    return [weight for weight in weights if not nn.parameter.is_lazy(weight)]


def copy_weights(network: nn.Module) -> dict[str, Any]:
    """Return a ``state_dict`` on the CPU that later steps leave alone."""
    return {
        name: value.to("cpu", copy=True) if isinstance(value, torch.Tensor) else value
        for name, value in network.state_dict().items()
    }


@dataclass(frozen=True)
class Ranks:
    """This process's place among those that share a cohort."""

    rank: int = 0
    count: int = 1

    @classmethod
    def of(cls, trainer: Any) -> Self:
        """Return the place that a Trainer gives."""
        return cls(trainer.global_rank, trainer.world_size)

    def share(self, jobs: int) -> range:
        """Return the jobs that fall to this rank. None is repeated to even out the shares."""
        return range(self.rank, jobs, self.count)

    def gather(self, mine: _Item) -> list[_Item]:
        """Return every rank's object."""
        if self.count == 1:
            return [mine]
        gathered: list[Any] = [None] * self.count
        dist.all_gather_object(gathered, mine)
        return gathered

    def merge(self, mine: list[_Item]) -> list[_Item]:
        """Put the results of every rank's ``share`` back in the order of the jobs."""
        shares = self.gather(mine)
        jobs = sum(map(len, shares))
        return [shares[job % self.count][job // self.count] for job in range(jobs)]

    def agree_on_buffers(self, network: nn.Module) -> None:
        """Give every rank the first one's running statistics, as DDP does before a step."""
        if self.count > 1:
            for buffer in network.buffers():
                dist.broadcast(buffer, src=0)


ALONE = Ranks()
