"""The paper's protocol for real data: select on training rows, refit, score the held-out rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpic.data.cohort import Cohort
from torchpic.data.encoder import Encoder
from torchpic.fitting.batch import fit_batch
from torchpic.fitting.resampling import stratified_subsets
from torchpic.metrics.scores import harrell_c
from torchpic.studies.runner import DataSet, Runner, derived_seed, quietly
from torchpic.studies.selection import UNFITTED, Selection
from torchpic.studies.settings import SplitSettings

# Encoded splits are held in groups of about this many numbers (400 MB).
_GROUP_CELLS = 50_000_000


@dataclass(frozen=True)
class _Split:
    number: int
    names: list[str]
    train: DataSet
    test: DataSet


def check_cohort(cohort: Cohort, settings: SplitSettings) -> None:
    for design in ("strata", "weight", "entry"):
        if getattr(cohort, design) is not None:
            raise ValueError(
                f"--data.{design} is set, but the paper's baselines and splits know no strata, "
                "weights or late entry. Leave it out here; torchpic fit takes it."
            )
    events = int(cohort.event.sum())
    held_out = round(settings.test_share * events)
    if min(held_out, events - held_out) < 2:
        raise ValueError(
            f"test_share {settings.test_share} holds out {held_out} of {events} events, and each "
            "side needs at least 2. Change it, or use a cohort with more events."
        )


def run_splits(
    name: str, cohort: Cohort, settings: SplitSettings, runner: Runner
) -> Iterator[dict[str, Any]]:
    """Yield a row for each split and method."""
    for splits in _groups(cohort, settings):
        training = [split.train for split in splits]
        for method in settings.methods:
            selections, seconds = runner.select(method, training, settings, name)
            scores = _scores(splits, selections)
            for split, selection, cpu, score in zip(
                splits, selections, seconds, scores, strict=True
            ):
                yield {
                    "cohort": name,
                    "method": method,
                    "split": split.number,
                    "status": selection.status,
                    "size": np.nan if selection.status in UNFITTED else len(selection.selected),
                    **score,
                    "cpu_seconds": cpu,
                    "selected": [split.names[j] for j in selection.selected],
                }


def _groups(cohort: Cohort, settings: SplitSettings) -> Iterator[list[_Split]]:
    group: list[_Split] = []
    held_out = stratified_subsets(cohort.event, settings.splits, settings.test_share, settings.seed)
    for number, rows in enumerate(held_out):
        group.append(_make_split(cohort, number, rows, derived_seed(settings.seed, number)))
        cells = len(group) * len(cohort) * len(group[0].names)
        if cells >= _GROUP_CELLS or number == settings.splits - 1:
            yield group
            group = []


def _make_split(cohort: Cohort, number: int, held_out: NDArray[np.bool_], fold_seed: int) -> _Split:
    train, test = cohort.take(~held_out), cohort.take(held_out)
    encoder = Encoder.fit(train.features)

    def encoded(part: Cohort) -> DataSet:
        with quietly():
            x = encoder.transform(part.features, unseen="mean").to_numpy()
        return DataSet(np.ascontiguousarray(x), part.event, part.time, fold_seed)

    return _Split(number, encoder.names, encoded(train), encoded(test))


def _scores(splits: Sequence[_Split], selections: Sequence[Selection]) -> list[dict[str, Any]]:
    """Refit each selection without a penalty, and take Harrell's C on the held-out rows."""
    scores: list[dict[str, Any]] = [
        # An empty model ties every pair.
        {"c_index": np.nan if selection.status in UNFITTED else 0.5, "refit_status": ""}
        for selection in selections
    ]
    places = [place for place, selection in enumerate(selections) if selection.selected]
    if not places:
        return scores
    with quietly():
        refits = fit_batch(
            [splits[place].train.x[:, selections[place].selected] for place in places],
            [splits[place].train.event for place in places],
            [splits[place].train.time for place in places],
            lam=0,
            progress=False,
        )
    for place, refit in zip(places, refits, strict=True):
        test = splits[place].test
        with quietly():
            log_hazard = refit.predict(test.x[:, selections[place].selected])
        scores[place] = {
            "c_index": harrell_c(log_hazard, test.event, test.time),
            "refit_status": refit.status.value,
        }
    return scores
