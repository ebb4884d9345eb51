"""Running the selectors on many data sets: PIC in batches, the baselines in parallel."""

import time as clock
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray
from tqdm.auto import tqdm

from torchpic.fitting.batch import fit_inputs
from torchpic.fitting.cache import Cache, digest
from torchpic.inputs.batches import BatchInput
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import PICWarning
from torchpic.results.result import PICResult
from torchpic.studies.baselines import bh, bic, lasso
from torchpic.studies.baselines.selection import Selection, Standardised
from torchpic.studies.settings import PIC_OPTIONS, MethodSettings, options_of

# An interruption loses at most one chunk a worker.
_BASELINE_CHUNK, _PIC_CHUNK = 10, 300

Saved = dict[str, Any]


@dataclass(frozen=True)
class DataSet:
    """One problem, with the seed of its cross-validation folds."""

    x: NDArray[np.float64]
    outcomes: Outcomes
    seed: int


def derived_seed(seed: int, *labels: int) -> int:
    """Give each part of a study its own stream, so that adding a part changes no other."""
    return int(np.random.SeedSequence(seed, spawn_key=labels).generate_state(1)[0])


def quietly() -> AbstractContextManager[object]:
    """Hold back the warnings of single fits, whose statuses the tables count."""
    return warnings.catch_warnings(action="ignore", category=PICWarning)


def fit_each(data_sets: Sequence[DataSet], options: Mapping[str, Any]) -> list[PICResult]:
    """Fit the data sets as one batch, in which those with the same array share a matrix."""
    features = {id(data.x): check_features(data.x) for data in data_sets}
    inputs = [
        BatchInput(features[id(data.x)], data.outcomes, len(data.x), options.get("lam"))
        for data in data_sets
    ]
    # Splits and simulated data need no look for leaks and repeats of their own.
    return fit_inputs(inputs, {"check_data": False, **options})


class Runner:
    """Does a study's work, keeps what is finished in ``out/cache`` and shows the progress."""

    def __init__(self, out: Path | None, jobs: int, progress: bool) -> None:
        self._cache = Cache(None if out is None else out / "cache")
        self._cache.clear_scratch()
        self._jobs = jobs
        self._progress = progress
        self._bar: tqdm[Any] = tqdm(disable=True)

    @contextmanager
    def working(self, total: int, methods: Sequence[str] = ()) -> Iterator[None]:
        """Show a bar of ``total`` fits. A missing dependency is found now, not an hour in."""
        if "cv-lasso" in methods:
            lasso.load_coxnet()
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
        options = options_of(method, settings)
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
            [seconds for part in saved for seconds in part["seconds"]],
        )


def _key(options: dict[str, Any], chunk: Sequence[DataSet]) -> str:
    return digest(options, *(part for d in chunk for part in (d.x, d.outcomes.digest(), d.seed)))


def _run_chunk(method: str, options: dict[str, Any], chunk: Sequence[DataSet]) -> Saved:
    if method == "cv-lasso":
        lasso.load_coxnet()  # in a new worker, before the clock starts
    start = clock.process_time()
    with quietly():
        if method in PIC_OPTIONS:
            selections = [_selection(fit) for fit in fit_each(chunk, options)]
        else:
            selections = [_run_baseline(method, options, item) for item in chunk]
    seconds = (clock.process_time() - start) / len(chunk)
    return {"selections": [asdict(item) for item in selections], "seconds": [seconds] * len(chunk)}


def _run_baseline(method: str, options: dict[str, Any], data: DataSet) -> Selection:
    checked = Standardised.of_checked(check_features(data.x), data.outcomes)
    if method == "cv-lasso":
        return lasso.select(checked, seed=data.seed, **options)
    return (bic.select if method == "bic" else bh.select)(checked, **options)


def _selection(fit: PICResult) -> Selection:
    coef = fit.coef_std[fit.selected].tolist()
    return Selection(fit.selected, coef, fit.status.value, fit.selected_names)
