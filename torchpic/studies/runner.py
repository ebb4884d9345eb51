"""Running the selectors on many data sets: PIC in batches, the baselines in parallel."""

import time as clock
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray
from tqdm.auto import tqdm

from torchpic.fitting.batch import fit_batch
from torchpic.fitting.cache import Cache, digest
from torchpic.messages import PICWarning
from torchpic.studies.bh import cox_bh
from torchpic.studies.bic import forward_bic
from torchpic.studies.lasso import cv_lasso, load_coxnet
from torchpic.studies.selection import Selection
from torchpic.studies.settings import PIC_OPTIONS, MethodSettings

# An interruption loses at most one chunk a worker.
_BASELINE_CHUNK, _PIC_CHUNK = 10, 300

Saved = dict[str, Any]


@dataclass(frozen=True)
class DataSet:
    """One problem, with the seed of its cross-validation folds."""

    x: NDArray[np.float64]
    event: NDArray[np.bool_]
    time: NDArray[np.float64]
    seed: int


def derived_seed(seed: int, *labels: int) -> int:
    """Give each part of a study its own stream, so that adding a part changes no other."""
    return int(np.random.SeedSequence(seed, spawn_key=labels).generate_state(1)[0])


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the warnings of single fits, whose statuses the tables count."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PICWarning)
        yield


class Runner:
    """Does a study's work, keeps what is finished in ``out/cache`` and shows the progress."""

    def __init__(self, out: Path | None, jobs: int, progress: bool) -> None:
        self._cache = Cache(None if out is None else out / "cache")
        self._jobs = jobs
        self._progress = progress
        self._bar: tqdm[Any] = tqdm(disable=True)

    @contextmanager
    def working(self, total: int, methods: Sequence[str] = ()) -> Iterator[None]:
        """Show a bar of ``total`` fits. A missing dependency is found now, not an hour in."""
        if "cv-lasso" in methods:
            load_coxnet()
        with tqdm(total=total, unit="fit", disable=not self._progress, smoothing=0.05) as self._bar:
            yield

    def remembered(self, group: str, key: str, fits: int, work: Callable[[], Saved]) -> Saved:
        """Return the saved result of ``work``, doing it first if need be."""
        saved: Saved | None = self._cache.read(group, key)
        if saved is None:
            saved = work()
            self._cache.write(group, key, saved)
        self._bar.update(fits)
        return saved

    def select(
        self, method: str, data_sets: Sequence[DataSet], settings: MethodSettings, label: str
    ) -> tuple[list[Selection], list[float]]:
        """Return each data set's selection and its share of the CPU seconds."""
        self._bar.set_description(f"{label}, {method}")
        options = settings.options_of(method)
        size = _PIC_CHUNK if method in PIC_OPTIONS else _BASELINE_CHUNK
        chunks = [data_sets[start : start + size] for start in range(0, len(data_sets), size)]
        keys = [_key(options, chunk) for chunk in chunks]
        saved = [self._cache.read(method, key) for key in keys]
        missing = [place for place, found in enumerate(saved) if found is None]
        self._bar.update(len(data_sets) - sum(len(chunks[place]) for place in missing))

        # PIC is parallel inside torch, and one chunk does not repay starting a worker.
        jobs = 1 if method in PIC_OPTIONS or len(missing) < 2 else self._jobs
        tasks = (delayed(_run_chunk)(method, options, chunks[place]) for place in missing)
        finished = Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None)(tasks)
        for place, result in zip(missing, finished, strict=True):
            self._cache.write(method, keys[place], result)
            saved[place] = result
            self._bar.update(len(chunks[place]))
        return (
            [Selection(**fields) for part in saved for fields in part["selections"]],
            [
                part["cpu_seconds"] / len(part["selections"])
                for part in saved
                for _ in part["selections"]
            ],
        )


def _key(options: dict[str, Any], chunk: Sequence[DataSet]) -> str:
    return digest(options, *(part for d in chunk for part in (d.x, d.event, d.time, d.seed)))


def _run_chunk(method: str, options: dict[str, Any], chunk: Sequence[DataSet]) -> Saved:
    if method == "cv-lasso":
        load_coxnet()  # in a new worker, before the clock starts
    start = clock.process_time()
    with quietly():
        if method in PIC_OPTIONS:
            selections = _run_pic(options, chunk)
        elif method == "cv-lasso":
            selections = [cv_lasso(d.x, d.event, d.time, seed=d.seed, **options) for d in chunk]
        else:
            selector = forward_bic if method == "bic" else cox_bh
            selections = [selector(d.x, d.event, d.time, **options) for d in chunk]
    return {
        "selections": [asdict(selection) for selection in selections],
        "cpu_seconds": clock.process_time() - start,
    }


def _run_pic(options: dict[str, Any], chunk: Sequence[DataSet]) -> list[Selection]:
    x: Any = [d.x for d in chunk]
    event: Any = [d.event for d in chunk]
    time: Any = [d.time for d in chunk]
    if all(each is x[0] for each in x):
        x, event, time = x[0], np.stack(event), np.stack(time)
    return [
        Selection(
            fit.selected, fit.coef_std[fit.selected].tolist(), fit.status.value, fit.selected_names
        )
        for fit in fit_batch(x, event, time, progress=False, **options)
    ]
