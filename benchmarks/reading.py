"""Time the reading of a text matrix, either way round, against ``pandas.read_csv``.

    python -m benchmarks.reading [--samples 500] [--features 20000] [--repeats 3]
                                 [--endpoints 200]

Our time is a whole ``read_cohort``: both files, the join, the types and the check for leaks.
pandas reads the matrix alone. The two alternate, and each row gives the least CPU time.
A second table times ``read_screen`` on so many endpoints, and on ten times as many.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from torchpic.data import Encoder, read_cohort, read_screen

LAYOUTS = (
    "genes in rows",
    "genes in columns",
    "genes in rows, 2% NA",
    "genes in rows, 17 digits",
    "one file, as R quotes it",
)


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def write_matrix(path: Path, header: list[str], labels: list[str], cells: np.ndarray) -> None:
    with path.open("w") as file:
        file.write("\t".join(header) + "\n")
        for label, row in zip(labels, cells, strict=True):
            file.write(label + "\t" + "\t".join(row) + "\n")


def write_study(folder: Path, layout: str, samples: int, features: int) -> dict[str, object]:
    """Write ``matrix.tsv`` and its outcomes, and return the arguments of ``read_cohort``."""
    rng = np.random.default_rng(0)
    # Drawn from a pool, since formatting ten million numbers takes longer than the benchmark.
    form = ".17g" if "digits" in layout else ".4f"
    pool = np.array([format(value, form) for value in rng.normal(8, 2, 50_000)], dtype=object)
    if "NA" in layout:
        pool[:1000] = "NA"
    cells = rng.choice(pool, (samples, features))
    ids, genes = [f"S-{i}" for i in range(samples)], [f"GENE{j}" for j in range(features)]
    outcomes = [f"{rng.exponential(30):.2f}\t{rng.integers(2)}" for _ in ids]
    matrix, clinical = folder / "matrix.tsv", folder / "clinical.tsv"
    if "one file" in layout:
        header = [f'"{name}"' for name in ("id", "time", "event", *genes)]
        labels = [f'"{name}"\t{outcome}' for name, outcome in zip(ids, outcomes, strict=True)]
        write_matrix(matrix, header, labels, cells)
        return {"path": matrix}
    write_matrix(clinical, ["id", "time", "event"], ids, np.array(outcomes)[:, None])
    if "rows" in layout:
        write_matrix(matrix, ["gene", *ids], genes, cells.T)
    else:
        write_matrix(matrix, ["id", *genes], ids, cells)
    return {"path": clinical, "features_path": matrix}


def write_screen(path: Path, samples: int, endpoints: int) -> None:
    """Write a table of 20 features, with a time and a status for each endpoint."""
    rng = np.random.default_rng(0)
    columns = {f"GENE{j}": rng.normal(size=samples).round(4) for j in range(20)}
    for k in range(endpoints):
        columns[f"E{k}_MONTHS"] = rng.exponential(30, samples).round(2)
        columns[f"E{k}_STATUS"] = rng.integers(2, size=samples)
    pd.DataFrame(columns).to_csv(path, sep="\t", index=False)


def time_screens(samples: int, endpoints: int) -> None:
    print("\n| Endpoints | `read_screen` | For each endpoint |\n|---|---|---|")
    for count in (endpoints, 10 * endpoints):
        with tempfile.TemporaryDirectory() as name:
            write_screen(path := Path(name) / "screen.tsv", samples, count)
            taken = seconds(partial(read_screen, path, time="*_MONTHS", event="*_STATUS"))
        print(f"| {count:,} | {taken:.2f} s | {1000 * taken / count:.1f} ms |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--features", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--endpoints", type=int, default=200)
    parser.add_argument("--layouts", nargs="*", choices=LAYOUTS, default=LAYOUTS)
    settings = parser.parse_args()
    print(f"{settings.samples:,} × {settings.features:,}, pandas {pd.__version__}\n")
    print("| Layout | `pandas.read_csv` | `read_cohort` | Ratio | `Encoder`: fit and transform |")
    print("|---|---|---|---|---|")
    for layout in settings.layouts:
        with tempfile.TemporaryDirectory() as name:
            files = write_study(Path(name), layout, settings.samples, settings.features)
            theirs = partial(pd.read_csv, Path(name) / "matrix.tsv", sep="\t")
            ours = partial(read_cohort, time="time", event="event", **files)
            frame = ours().features
            assert frame.shape == (settings.samples, settings.features)
            pairs = [(seconds(theirs), seconds(ours)) for _ in range(settings.repeats)]
        base, read = np.min(pairs, axis=0)
        encode = seconds(lambda frame=frame: Encoder.fit(frame).transform(frame))
        print(f"| {layout} | {base:.2f} s | {read:.2f} s | {read / base:.2f} | {encode:.2f} s |")
    time_screens(settings.samples, settings.endpoints)


if __name__ == "__main__":
    main()
