"""A study from folder to report, against pandas reading its files: python -m benchmarks.study"""

import argparse
import contextlib
import io
import resource
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.measure import in_new_process, seconds
from examples.simulate_study import simulate
from torchpic.cli import fit, main

DATA = {"time": "OS_MONTHS", "event": "OS_STATUS", "transform": "log"}
SIZES = ["1000x5000", "250x20000", "500x20000", "1000x20000"]


def read_by_pandas(folder, low_memory):
    for path in folder.glob("data_*.txt"):
        pd.read_csv(path, sep="\t", comment="#", low_memory=low_memory)


def measure(folder):
    """Time the command's stages, and only then pandas, so that the peak is the command's own."""
    stages, out = {}, folder.with_name("run")

    def timed(name, function):
        def call(*arguments):
            start = time.perf_counter()
            found = function(*arguments)
            stages[name] = time.perf_counter() - start
            return found

        return call

    fit.read_with_folds = timed("read and prepare", fit.read_with_folds)
    fit._fit = timed("fit", fit._fit)
    # At the largest size the default is no cross-validation, so the others must match.
    words = ["fit", f"--data.path={folder}", f"--out={out}", "--cv.folds=0"]
    words += [f"--data.{key}={value}" for key, value in DATA.items()]
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        whole = seconds(lambda: main(words))
        assert (out / "report.html").exists()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        pandas = min(seconds(partial(read_by_pandas, folder, low)) for low in (True, False))
    stages |= {"outputs": whole - sum(stages.values()), "pandas": pandas}
    return stages | {"(whole - fit) / pandas": (whole - stages["fit"]) / pandas, "peak GB": peak}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", default=SIZES, help="Each as PATIENTSxGENES.")
    for size in parser.parse_args().sizes:
        patients, genes = map(int, size.split("x"))
        with tempfile.TemporaryDirectory() as scratch:
            folder, rows = Path(scratch, "study"), patients * genes // 200
            simulate(folder, patients, genes, rows, maf_columns=110, extras=False)
            row = in_new_process(measure, folder)
        print(size, *(f"{name} {value:.2f}" for name, value in row.items()), sep=", ", flush=True)
