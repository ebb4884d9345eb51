"""The paper's protocol for real data: select on training rows, refit, score the held-out rows."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchpic.core.refit import refit_columns
from torchpic.data.cohort import Cohort
from torchpic.data.encoder import Encoder
from torchpic.fitting.problems import build_risk_sets
from torchpic.fitting.resampling import stratified_subsets
from torchpic.inputs.outcomes import COLUMNS, DESIGN, Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, listed, option, option_name
from torchpic.metrics.scores import harrell_c
from torchpic.results.record import Status
from torchpic.studies.baselines.selection import standardise
from torchpic.studies.runner import DataSet, Row, Runner, derived_seed, quietly
from torchpic.studies.settings import SplitSettings

# Encoded splits are held in groups of about this many numbers (400 MB).
_GROUP_CELLS = 50_000_000


class _EncodedSplit(NamedTuple):
    number: int
    names: list[str]
    train: DataSet
    test: DataSet


def check_splittable(cohort: Cohort, share: float) -> Outcomes:
    """Return the outcomes of a cohort that every method can take and every split can score."""
    if cohort.cause is not None:
        text = (
            f"The methods are compared on one outcome. In place of {option('data.causes')}, "
            f"choose one cause with {option('data.event_values')}."
        )
        raise InputError("options_conflict", text, options=["causes"])
    columns: Row = {name: getattr(cohort, name) for name in COLUMNS}
    outcomes = Outcomes.check(**columns, beside=cohort.features, length=len(cohort))
    for name in outcomes.design:
        unknown = f"the paper's baselines and splits know no {DESIGN[name]}"
        text = f"{option_name(f'data.{name}')} is set, but {unknown}. Leave it out here"
        if name == "subject" and outcomes.has_repeats:
            ids = np.asarray(cohort.ids)[pd.Series(outcomes.subject).duplicated(keep=False)]
            text = (
                f"Among {listed(ids.tolist())}, several rows seem to be one subject's, but "
                f"{unknown}. Keep one row of each subject here"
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


def run_splits(
    name: str, features: pd.DataFrame, outcomes: Outcomes, settings: SplitSettings, runner: Runner
) -> Iterator[Row]:
    """Yield a row for each split and method."""

    def encoded(number: int, held_out: Array) -> _EncodedSplit:
        encoder, parts = Encoder.fit(features.loc[~held_out]), []
        for rows in (~held_out, held_out):
            with quietly():
                x = np.ascontiguousarray(encoder.transform(features.loc[rows], unseen="mean"))
            parts.append(DataSet(x, outcomes.take(rows), derived_seed(seed, number)))
        return _EncodedSplit(number, encoder.names, *parts)

    seed = settings["seed"]
    subsets = stratified_subsets(outcomes.event, settings["splits"], settings["test_share"], seed)
    pending = (encoded(number, held_out) for number, held_out in enumerate(subsets))
    for first in pending:
        splits = [first, *islice(pending, _GROUP_CELLS // (len(outcomes) * len(first.names)))]
        for method in settings["methods"]:
            rows = runner.select(method, [split.train for split in splits], name)
            yield from (row | {"cohort": name} for row in _scored(splits, rows))


def _scored(splits: list[_EncodedSplit], rows: list[Row]) -> Iterator[Row]:
    """Add each selection's Harrell's C on the held-out subjects."""
    for (number, names, train, test), row in zip(splits, rows, strict=True):
        # An empty model ties every pair.
        score = {"c_index": 0.5 if row["size"] == 0 else np.nan, "refit_status": ""}
        if selected := row["selected"]:
            coef, status = _refitted(train.x[:, selected], train.outcomes)
            log_hazard = test.x[:, selected] @ coef
            c_index = harrell_c(log_hazard, test.outcomes.event, test.outcomes.time)
            score = {"c_index": c_index, "refit_status": status.value}
        yield row | score | {"split": number, "selected": [names[at] for at in selected]}


def _refitted(x: Array, outcomes: Outcomes) -> tuple[Array, Status]:
    """Give any method's columns the coefficients, per unit, that a fit would predict with."""
    standard, scale = standardise(x)
    risk, _ = build_risk_sets([outcomes.for_fit()], "breslow", torch.device("cpu"))
    columns = torch.from_numpy(standard)[risk.order].mT.contiguous()
    found = refit_columns(risk, columns, torch.ones_like(columns[..., 0], dtype=torch.bool))
    return found.coef[0].numpy() / scale, Status.CONVERGED if found.is_done else Status.MAX_ITER
