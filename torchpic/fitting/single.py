"""``fit``."""

from collections.abc import Sequence
from typing import Unpack

from torchpic.fitting.distributed import is_distributed, shared_cohort, together
from torchpic.fitting.frames import check_fit
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.features import ArrayLike
from torchpic.options.declaring import takes_options
from torchpic.options.fit import FitOptions, check_options
from torchpic.results.result import PICResult


@takes_options
def fit(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    feature_names: Sequence[str] | None = None,
    distributed: bool | None = None,
    **options: Unpack[FitOptions],
) -> PICResult:
    """Select the features that drive survival, and estimate their effects.

    Args:
        x: Subjects by features: a tensor, an array, a memory map, a SciPy sparse matrix or a
            DataFrame. It is standardised here, and left as it is. A frame's words and categories
            are one-hot coded, its gaps imputed and raw counts logged, here and in predictions.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up.
        strata: A label for each subject. Each stratum has its own baseline hazard.
        weight: Case weights. They are rescaled to mean 1, and 0 drops a row.
        entry: Late entry. A subject is at risk when ``entry < t <= time``.
        subject: An id for each row, where rows are not independent: episodes of one follow-up,
            recurrent events, several samples, or the members of a family or a matched set.
        feature_names: By default a DataFrame's columns, or ``x0``, ``x1`` and so on.
        distributed: Whether the ranks under ``torchrun`` share this fit, each reading a range of
            the columns. All must make the same call, and all get the result. By default they
            share the fit of a matrix from ``open_matrix``, and no other.

    >>> from torchpic.data import load_cohort
    >>> pbc = load_cohort("pbc")
    >>> fit(pbc.features, pbc.event, pbc.time).selected_names
    ['age', 'edema', 'bili', 'albumin', 'copper', 'stage']
    """
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    with together(is_distributed(distributed, x)):
        features, outcomes, checked = check_fit(
            x, feature_names, check_options(options), event=event, time=time, **design
        )
        features, checked = shared_cohort(features, outcomes, checked)
        return Fitting(Problem.pose(features, outcomes, checked), checked).run().result()
