"""Measure the peak memory of a fit on large slides, for a cohort and for one a tenth its size.

python -m benchmarks.slides [--slides 500] [--suffix {.pt,.npy,.h5}] [--batch_size 4]

The slides have 10,000 × 1,024 float32 features, and are hard links to ten files of noise. Each
link is opened and held like a file of its own, so this spares the disk and not the memory.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.backbones import train
from benchmarks.measure import in_new_process, peak_megabytes
from torchpic.lightning import AttentionMIL, PICCoxModule, SurvivalDataModule

SHAPE, DISTINCT = (10_000, 1_024), 10


def write_slide(path: Path) -> None:
    features = torch.randn(SHAPE)
    if path.suffix == ".pt":
        torch.save(features, path)
    elif path.suffix == ".npy":
        np.save(path, features.numpy())
    else:
        import h5py

        with h5py.File(path, "w") as file:
            file["features"] = features.numpy()


def peak_of_fit(folder: Path, slides: int, batch_size: int) -> float:
    """Check every file, train for one epoch on 512 patches a slide, and select on whole slides."""
    table, names = folder / "table.csv", [f"s{slide}.svs" for slide in range(slides)]
    time = np.random.default_rng(0).exponential(size=slides)
    pd.DataFrame({"slide_id": names, "time": time, "event": 1}).to_csv(table, index=False)
    warnings.simplefilter("ignore")
    data = SurvivalDataModule(
        str(table),
        slides_path=str(folder),
        time="time",
        event="event",
        batch_size=batch_size,
        num_workers=0,  # So that one process holds all that is loaded.
    )
    module = PICCoxModule(AttentionMIL(max_patches=512), backbone_epochs=1)
    return peak_megabytes(lambda: train(module, data))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--slides", type=int, default=500)
    parser.add_argument("--suffix", choices=(".pt", ".npy", ".h5"), default=".pt")
    parser.add_argument("--batch_size", type=int, default=4)
    given, megabytes = parser.parse_args(), 4 * SHAPE[0] * SHAPE[1] / 1e6
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name, f"s{slide}{given.suffix}") for slide in range(given.slides)]
        for slide, path in enumerate(paths):
            if slide < DISTINCT:
                write_slide(path)
            else:
                path.hardlink_to(paths[slide % DISTINCT])
        print(f"One batch: {given.batch_size * megabytes:,.0f} MB")
        for slides in (given.slides // 10, given.slides):
            peak = in_new_process(peak_of_fit, Path(name), slides, given.batch_size)
            print(f"{slides} slides, {slides * megabytes:,.0f} MB: the peak rose by {peak:,.0f} MB")


if __name__ == "__main__":
    main()
