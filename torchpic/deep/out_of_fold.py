"""Assessing each fold by the model that never saw it, and all the folds together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpic.checks.policy import doubts
from torchpic.deep.batches import Rows
from torchpic.deep.fitted import Fitted
from torchpic.deep.runtime import placed
from torchpic.deep.subjects import SubjectReader
from torchpic.inference.fold_tests import FoldTest, combined, fold_test
from torchpic.inference.folds import Folds
from torchpic.inference.validation import Comparison, Fold, validate
from torchpic.inputs.clusters import FEWEST_SUBJECTS, group_shares, too_few_subjects
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import outcome_digests, seem_among
from torchpic.messages import Note
from torchpic.metrics.curves import normal_quantile
from torchpic.metrics.pairs import concordance, concordance_and_error
from torchpic.options.fit import FitOptions


@dataclass(kw_only=True, eq=False, repr=False)
class OutOfFold:
    """A cross-fitting's ``Validation``, and what that lacks. ``CrossFit`` documents the rest.

    Attributes:
        comparison: The ``Validation`` of the assessed rows. Only its figures are saved.
        is_exact: Whether every fold's test is exact.
        outcome_digests: Sorted, to tell later whether other subjects are of this cohort.
        shares: How much of a subject each row is, unless each is one.
    """

    comparison: Comparison
    fold: Tensor
    out_of_fold: Tensor
    p_value: float | None
    is_exact: bool
    fold_p_values: list[float]
    fold_c_indices: list[float]
    notes: tuple[str, ...]
    outcome_digests: Tensor
    held_out: dict[str, float] | None = None
    shares: Tensor | None = None

    def seem_to_include(self, outcomes: Outcomes) -> bool:
        """Whether some of these subjects seem to be of the cohort that was cross-fitted."""
        return seem_among(outcomes, self.outcome_digests.numpy())


def too_small_to_test(folds: Folds, outcomes: Outcomes) -> list[Note]:
    """Return a note if some folds have too few subjects for the null of their test."""
    small = [split.name for split in folds.splits if too_few_subjects(outcomes.take(split.test))]
    text = (
        f"With several rows a subject, a fold's test needs {FEWEST_SUBJECTS} subjects, and "
        f"{len(small)} of the {len(folds.splits)} folds have fewer, or very unequal ones. Their "
        "p-values count as 1, whatever the data show. Use fewer folds."
    )
    return [Note("small_folds", text, folds=small)] if small else []


def score_fold(
    fitted: Fitted, subjects: SubjectReader, rows: Rows, options: FitOptions
) -> tuple[Fold, FoldTest]:
    """Score and test the subjects of a fold, which are these rows of the cohort."""
    result, (x, outcomes) = fitted.selection, fitted.extractor.embed(subjects)
    features = check_features(x, result.names)
    fold = Fold.scored(rows, result, features)
    risk, covariates = fold.log_hazards["predictor"].numpy(), features.columns(result.unpenalized)
    of_covariates = covariates @ result.predictor.coef[result.unpenalized].numpy()
    return fold, fold_test(risk - of_covariates, covariates, outcomes, options)


def assess_folds(
    scored: Sequence[tuple[Fold, FoldTest]], outcomes: Outcomes, notes: Sequence[str]
) -> OutOfFold:
    """Put the folds together. Rows that no fold assessed are left out of the comparison."""
    folds, tests = zip(*scored, strict=True)
    labels, risks = np.full(len(outcomes), -1), np.full(len(outcomes), np.nan)
    for number, fold in enumerate(folds):
        labels[fold.rows], risks[fold.rows] = number, fold.log_hazards["predictor"].numpy()
    assessed = np.flatnonzero(labels >= 0)
    renumbered = [fold._replace(rows=np.searchsorted(assessed, fold.rows)) for fold in folds]
    validation = validate(renumbered, outcomes.take(assessed))
    first_doubts: dict[str, Note] = {}
    for note in doubts(note for fold in folds for note in fold.result.notes):
        first_doubts.setdefault(note.code, note)
    p_values, shares = [test.p_value for test in tests], group_shares(outcomes)
    return OutOfFold(
        comparison=validation,
        fold=torch.from_numpy(labels),
        out_of_fold=torch.from_numpy(risks),
        p_value=combined(p_values),
        is_exact=all(test.is_exact for test in tests),
        fold_p_values=p_values,
        fold_c_indices=[concordance(risks[fold.rows], outcomes.take(fold.rows)) for fold in folds],
        notes=(*notes, *first_doubts.values(), *validation.notes),
        outcome_digests=torch.from_numpy(np.sort(outcome_digests(outcomes.event, outcomes.time))),
        shares=None if shares is None else torch.from_numpy(shares),
    )


def assess_mean(
    models: Sequence[Fitted], others: SubjectReader, device: torch.device | None
) -> dict[str, float]:
    """Return the mean predictor's C-index on other subjects, with its 95% interval."""
    risks = []
    for fitted in models:
        aligned = replace(others, dataset=fitted.layout.align(others.dataset, None))
        with placed(fitted.extractor.backbone, device):
            x, outcomes = fitted.embed_subjects(aligned)
        risks.append(fitted.selection.predictor.predict(x).cpu().numpy())
    c_index, error = concordance_and_error(np.mean(risks, axis=0), outcomes)
    reach = normal_quantile(0.95) * error
    return {
        "n": outcomes.n_subjects,
        "events": int(outcomes.event.sum()),
        "c_index": c_index,
        "c_index_lower": max(c_index - reach, 0.0),
        "c_index_upper": min(c_index + reach, 1.0),
    }
