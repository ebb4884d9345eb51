"""The paper's protocol for real data: select on training rows, refit, score the held-out rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchpic.data.cohort import Cohort
from torchpic.data.encoder import Encoder
from torchpic.fitting.resampling import stratified_subsets
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import COLUMNS, DESIGN, Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, listed, option, option_name
from torchpic.metrics.scores import harrell_c
from torchpic.studies.baselines.selection import UNFITTED, Selection, check_independent
from torchpic.studies.runner import DataSet, Runner, derived_seed, fit_each, quietly
from torchpic.studies.settings import SplitSettings

# Encoded splits are held in groups of about this many numbers (400 MB).
_GROUP_CELLS = 50_000_000


@dataclass(frozen=True)
class _EncodedSplit:
    number: int
    names: list[str]
    train: DataSet
    test: DataSet


def check_splittable(cohort: Cohort, settings: SplitSettings) -> Outcomes:
    """Return the outcomes of a cohort that every method can take and every split can score."""
    columns: dict[str, Any] = {name: getattr(cohort, name) for name in COLUMNS}
    outcomes = Outcomes.check(**columns, beside=cohort.features, length=len(cohort))
    share = settings["test_share"]
    grouped = [note for note in map(Note.of, cohort.notes) if note.code == "grouped_rows"]
    for name in outcomes.design:
        unknown = f"the paper's baselines and splits know no {DESIGN[name]}"
        text = f"{option_name(f'data.{name}')} is set, but {unknown}. Leave it out here"
        if name == "subject" and grouped:
            text = (
                f"Among {listed(grouped[0].fields['ids'])}, several rows seem to be one subject's, "
                f"but {unknown}. Keep one row of each subject here"
            )
        raise InputError("design_not_supported", f"{text}; fit takes it.", option=name)
    events = int(outcomes.event.sum())
    held_out = round(share * events)
    if min(held_out, events - held_out) < 2:
        raise InputError(
            "too_few_events",
            f"{option('test_share', share)} holds out {held_out} of {events} events, and each "
            "side needs at least 2. Change it, or use a cohort with more events.",
            events=events,
        )
    return outcomes


def doubts_about(features: pd.DataFrame, outcomes: Outcomes, settings: SplitSettings) -> list[Note]:
    """Refuse leaks and repeated rows, which flatter every method on the held-out subjects."""
    with quietly():
        x = check_features(Encoder.fit(features).transform(features))
        return check_independent(x, outcomes, settings["vouch"])


def run_splits(
    name: str, features: pd.DataFrame, outcomes: Outcomes, settings: SplitSettings, runner: Runner
) -> Iterator[dict[str, Any]]:
    """Yield a row for each split and method."""
    for splits in _groups(features, outcomes, settings):
        training = [split.train for split in splits]
        for method in settings["methods"]:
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


def _groups(
    features: pd.DataFrame, outcomes: Outcomes, settings: SplitSettings
) -> Iterator[list[_EncodedSplit]]:
    group: list[_EncodedSplit] = []
    count, seed = settings["splits"], settings["seed"]
    held_out = stratified_subsets(outcomes.event, count, settings["test_share"], seed)
    for number, rows in enumerate(held_out):
        group.append(_make_split(features, outcomes, number, rows, derived_seed(seed, number)))
        cells = len(group) * len(outcomes) * len(group[0].names)
        if cells >= _GROUP_CELLS or number == count - 1:
            yield group
            group = []


def _make_split(
    features: pd.DataFrame, outcomes: Outcomes, number: int, held_out: Array, fold_seed: int
) -> _EncodedSplit:
    encoder = Encoder.fit(features.loc[~held_out])

    def encoded(rows: Array) -> DataSet:
        with quietly():
            x = encoder.transform(features.loc[rows], unseen="mean").to_numpy()
        return DataSet(np.ascontiguousarray(x), outcomes.take(rows), fold_seed)

    return _EncodedSplit(number, encoder.names, encoded(~held_out), encoded(held_out))


def _scores(
    splits: Sequence[_EncodedSplit], selections: Sequence[Selection]
) -> list[dict[str, Any]]:
    """Refit each selection without a penalty, and take Harrell's C on the held-out rows."""
    scores: list[dict[str, Any]] = [
        # An empty model ties every pair.
        {"c_index": np.nan if selection.status in UNFITTED else 0.5, "refit_status": ""}
        for selection in selections
    ]
    places = [place for place, selection in enumerate(selections) if selection.selected]
    if not places:
        return scores
    narrowed = [
        replace(splits[place].train, x=splits[place].train.x[:, selections[place].selected])
        for place in places
    ]
    for place, refit in zip(places, fit_each(narrowed, {"lam": 0}), strict=True):
        test = splits[place].test
        with quietly():
            # These rows are of the same cohort, and so in its units.
            log_hazard = refit.vouch_for("*").predict(test.x[:, selections[place].selected])
        scores[place] = {
            "c_index": harrell_c(log_hazard, **test.outcomes.columns()),
            "refit_status": refit.status.value,
        }
    return scores
