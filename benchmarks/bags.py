"""Simulated bags of patches, of which a tenth carry the subject's risk."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpic.lightning import SurvivalDataModule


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


def write_slides(folder: Path, patients: int, effect: float, seed: int) -> SurvivalDataModule:
    """Write one to three small slides a patient, and a table with a row a slide.

    A patient's patches share a mean, by which a network would know the patient again if a split
    parted the slides. The log-hazard is ``effect`` times the first of its eight entries.
    """
    random, rows = np.random.default_rng(seed), []
    for patient, mean in enumerate(random.normal(size=(patients, 8))):
        death, end = random.exponential([np.exp(-effect * mean[0]), 3])
        for slide in range(random.integers(1, 4)):
            patches = mean + random.normal(size=(random.integers(5, 15), 8))
            np.save(folder / f"{patient}_{slide}.npy", patches.astype(np.float32))
            rows.append(
                [f"P{patient}", f"{patient}_{slide}.svs", min(death, end), int(death < end)]
            )
    path = folder / "clinical.csv"
    pd.DataFrame(rows, columns=["case_id", "slide_id", "time", "dead"]).to_csv(path, index=False)
    return SurvivalDataModule(str(path), slides_path=str(folder), time="time", event="dead")
