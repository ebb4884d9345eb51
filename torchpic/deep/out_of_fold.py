"""Assessing each fold by the model that never saw it, and all the folds together."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.checks.policy import doubts
from torchpic.deep.assessment import check_assessed
from torchpic.deep.batches import Rows
from torchpic.deep.fitted import Fitted
from torchpic.deep.subjects import Subjects
from torchpic.inference.fold_tests import FoldTest, combined, fold_test
from torchpic.inference.validation import Fold, Validation, validate, worded_table
from torchpic.inputs.clusters import group_shares
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import outcome_digests, seem_among
from torchpic.inputs.vectors import Array
from torchpic.messages import PICWarning
from torchpic.metrics.curves import normal_quantile
from torchpic.metrics.pairs import concordance, concordance_and_influence
from torchpic.options.fit import FitOptions


class Scored(NamedTuple):
    """A fold's log-hazards, and its test."""

    fold: Fold
    test: FoldTest


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What the folds showed, in plain values. ``CrossFit`` documents them."""

    n: int
    events: int
    fold: Tensor
    out_of_fold: Tensor
    c_index: float
    c_index_interval: tuple[float, float]
    p_value: float | None
    is_exact: bool
    has_covariates: bool
    fold_p_values: list[float]
    fold_c_indices: list[float]
    comparison: tuple[list[str], list[list[str]]]
    notes: tuple[str, ...]
    outcome_digests: Tensor
    held_out: dict[str, float] | None = None
    shares: Tensor | None = None

    def seem_to_include(self, outcomes: Outcomes) -> bool:
        """Whether some of these subjects seem to be of the cohort, and so no test of the mean."""
        return seem_among(outcomes, self.outcome_digests.numpy())


def score_fold(fitted: Fitted, subjects: Subjects, rows: Rows, options: FitOptions) -> Scored:
    """Score the subjects of a fold, which are these rows of the cohort."""
    result = fitted.selection
    x, outcomes = fitted.extractor.features(subjects, subjects.everyone, options["seed"])
    features = check_features(x, result.names)
    with warnings.catch_warnings():
        # A fold's odd values are the cohort's own, and on its scale.
        warnings.simplefilter("ignore", PICWarning)
        fold = Fold.scored(rows, result, features)
    risk, covariates = fold.log_hazards["predictor"].numpy(), features.columns(result.unpenalized)
    of_covariates = covariates @ result.predictor.coef[result.unpenalized].numpy()
    return Scored(fold, fold_test(risk - of_covariates, covariates, outcomes, options))


def assess_folds(
    scored: Sequence[Scored], outcomes: Outcomes, notes: Sequence[str]
) -> tuple[Findings, Validation]:
    """Put the folds together."""
    folds, p_values = [one.fold for one in scored], [one.test.p_value for one in scored]
    labels, risks = torch.full((len(outcomes),), -1), torch.full((len(outcomes),), torch.nan)
    risks = risks.double()
    for number, fold in enumerate(folds):
        labels[fold.rows], risks[fold.rows] = number, fold.log_hazards["predictor"]
    assessed = np.flatnonzero(labels.numpy() >= 0)
    among = [fold._replace(rows=np.searchsorted(assessed, fold.rows)) for fold in folds]
    validation = validate(among, outcomes.take(assessed))
    of_fits = (note for fold in folds for note in fold.result.notes)
    notes = [*notes, *{note.code: note for note in doubts(of_fits)}.values(), *validation.notes]
    shares = group_shares(outcomes)
    findings = Findings(
        n=validation.n,
        events=validation.events,
        fold=labels,
        out_of_fold=risks,
        c_index=validation.c_index["predictor"],
        c_index_interval=validation.c_index_interval["predictor"],
        p_value=combined(p_values),
        is_exact=all(one.test.is_exact for one in scored),
        has_covariates=bool(folds[0].result.unpenalized),
        fold_p_values=p_values,
        fold_c_indices=[
            concordance(fold.log_hazards["predictor"].numpy(), outcomes.take(fold.rows))
            for fold in folds
        ],
        comparison=worded_table(validation),
        notes=tuple(notes),
        outcome_digests=torch.from_numpy(np.sort(outcome_digests(outcomes.event, outcomes.time))),
        shares=None if shares is None else torch.from_numpy(shares),
    )
    return findings, validation


def assess_mean(models: Sequence[Fitted], others: Subjects, seed: int) -> dict[str, float]:
    """Return the C-index of the mean of the predictors, on subjects from outside the cohort."""
    risks = []
    for fitted in models:
        own = replace(others, dataset=fitted.layout.align(others.dataset, None))
        check_assessed(fitted, own)
        x, outcomes = fitted.extractor.features(own, own.everyone, seed)
        risks.append(fitted.selection.predictor.predict(x).cpu().numpy())
    return concordance_summary(np.mean(risks, axis=0), outcomes)


def concordance_summary(risk: Array, outcomes: Outcomes) -> dict[str, float]:
    """Return the C-index of a model that was fitted on others, with its 95% interval."""
    c_index, influence = concordance_and_influence(risk, outcomes)
    reach = normal_quantile(0.95) * float(np.linalg.norm(influence))
    return {
        "n": outcomes.n_subjects,
        "events": int(outcomes.event.sum()),
        "c_index": c_index,
        "c_index_lower": max(c_index - reach, 0.0),
        "c_index_upper": min(c_index + reach, 1.0),
    }
