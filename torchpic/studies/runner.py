"""Running the selectors on many data sets: PIC in batches, the baselines in parallel."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from torchpic.fitting.batch import fit_inputs
from torchpic.fitting.cache import Cache, digest
from torchpic.inputs.batches import BatchInput
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import PICWarning
from torchpic.results.result import PICResult
from torchpic.studies.baselines.lasso import load_coxnet
from torchpic.studies.baselines.selection import Floats, Selection, Standardised
from torchpic.studies.settings import METHODS, options_of

# An interruption loses at most one chunk a worker.
_BASELINE_CHUNK, _PIC_CHUNK = 10, 300
# Statuses with no answer, and with an answer whose coefficients are not final.
UNFITTED = ("not_applicable", "no_events", "invalid")
UNSETTLED = ("separated", "max_iter")

Row = dict[str, Any]


class DataSet(NamedTuple):
    """One problem, with the seed of its cross-validation folds."""

    x: Floats
    outcomes: Outcomes
    seed: int


def derived_seed(seed: int, *labels: int) -> int:
    """Give each part of a study its own stream, so that adding a part changes no other."""
    return int(np.random.SeedSequence(seed, spawn_key=labels).generate_state(1)[0])


def quietly() -> AbstractContextManager[object]:
    """Hold back the warnings of single fits, whose statuses the tables count."""
    return warnings.catch_warnings(action="ignore", category=PICWarning)


def fit_each(data_sets: Sequence[DataSet], options: Mapping[str, Any]) -> list[PICResult]:
    """Select on the data sets as one batch, in which those with the same array share a matrix."""
    features = {id(data.x): check_features(data.x) for data in data_sets}
    inputs = [
        BatchInput(features[id(data.x)], data.outcomes, len(data.x), options.get("lam"))
        for data in data_sets
    ]
    # Leaks and repeats were looked for in the whole cohort, and simulated data have none.
    return fit_inputs(inputs, {"check_data": False, **options}, refit=False)


class Runner:
    """Does a study's work, keeps what is finished in a cache, and shows the progress."""

    def __init__(self, settings: Row, cache: Cache, jobs: int, progress: bool) -> None:
        self._settings, self._cache, self._jobs, self._progress = settings, cache, jobs, progress
        self._bar: tqdm[Any]

    @contextmanager
    def working(self, data_sets: int) -> Iterator[None]:
        """Show a bar for so many data sets, each fitted by every method, or else once."""
        methods = self._settings.get("methods", ())
        if "cv-lasso" in methods:
            load_coxnet()  # A missing package should be found now, not an hour in.
        total, is_hidden = data_sets * (len(methods) or 1), not self._progress
        with tqdm(total=total, unit="fit", disable=is_hidden, smoothing=0.05) as self._bar:
            yield

    def finish(
        self, group: str, tasks: Sequence[tuple[str, int, Callable[[], Row]]], jobs: int = 1
    ) -> list[Row]:
        """Return each task's result, from the cache if it is there.

        Args:
            tasks: The key, the number of fits and the work of each.
        """
        saved = {key: self._cache.read(group, key) for key, _, _ in tasks}
        missing = [task for task in tasks if saved[task[0]] is None]
        self._bar.update(sum(fits for key, fits, _ in tasks if saved[key] is not None))
        # A single task does not repay starting a worker.
        jobs = jobs if len(missing) > 1 else 1
        parallel = Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None)
        results = parallel(delayed(work)() for _, _, work in missing)
        for (key, fits, _), result in zip(missing, results, strict=True):
            self._cache.write(group, key, result)
            saved[key] = result
            self._bar.update(fits)
        return [saved[key] for key, _, _ in tasks]

    def select(self, method: str, data_sets: Sequence[DataSet], label: str) -> list[Row]:
        """Return for each data set the fields of a ``Selection``, its size and its CPU seconds."""
        self._bar.set_description(f"{label}, {method}")
        options, tasks = options_of(method, self._settings), []
        # PIC is parallel inside torch.
        size, jobs = (_BASELINE_CHUNK, self._jobs) if METHODS[method].baseline else (_PIC_CHUNK, 1)
        for start in range(0, len(data_sets), size):
            chunk = data_sets[start : start + size]
            parts = (part for x, outcomes, seed in chunk for part in (x, outcomes.digest(), seed))
            work = partial(_run_chunk, method, options, chunk)
            tasks.append((digest(options, *parts), len(chunk), work))
        return [row for result in self.finish(method, tasks, jobs) for row in result["rows"]]


def _run_chunk(method: str, options: Row, chunk: Sequence[DataSet]) -> Row:
    if method == "cv-lasso":
        load_coxnet()  # in a new worker, before the clock starts
    start = time.process_time()
    with quietly():
        if baseline := METHODS[method].baseline:
            selections = [
                baseline(Standardised.of_checked(check_features(x), outcomes, seed), **options)
                for x, outcomes, seed in chunk
            ]
        else:
            selections = [
                Selection(fit.selected, fit.coef_std[fit.selected].tolist(), fit.status.value)
                for fit in fit_each(chunk, options)
            ]
    shared = {"method": method, "cpu_seconds": (time.process_time() - start) / len(chunk)}
    rows: list[Row] = [shared | vars(selection) for selection in selections]
    for row in rows:
        row["size"] = np.nan if row["status"] in UNFITTED else len(row["selected"])
    return {"rows": rows}
