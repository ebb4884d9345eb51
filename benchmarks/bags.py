"""Simulated bags of patches, of which a tenth carry the subject's risk."""

import torch
from torch import Tensor


def simulate_bags(
    subjects: int = 320,
    seed: int = 0,
    *,
    width: int = 64,
    patches: tuple[int, int] = (40, 200),
    marker: float = 3.0,
    signal: float = 1.5,
) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
    """Return the bags, events, times and true log-hazards, which are standard normal.

    Patches are standard normal. A tenth of a bag's, its "tumour", are shifted by ``marker`` along
    one direction, and by ``signal`` times the log-hazard along another. Test subjects must come
    from the same call, since the directions follow from the seed.
    """
    generator = torch.Generator().manual_seed(seed)
    marking, carrying = torch.linalg.qr(torch.randn(width, 2, generator=generator)).Q.T
    risk, bags = torch.randn(subjects, generator=generator), []
    for own in risk:
        size = int(torch.randint(patches[0], patches[1] + 1, (), generator=generator))
        bag = torch.randn(size, width, generator=generator)
        tumour = torch.randperm(size, generator=generator)[: max(size // 10, 1)]
        bag[tumour] += marker * marking + signal * own * carrying
        bags.append(bag)
    death = torch.empty(subjects).exponential_(generator=generator) / risk.exp()
    censoring = 3 * torch.empty(subjects).exponential_(generator=generator)
    return bags, death <= censoring, torch.minimum(death, censoring), risk
