"""``fit``."""

from collections.abc import Sequence
from typing import Unpack

from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import check_cohort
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
    **options: Unpack[FitOptions],
) -> PICResult:
    """Select the features that drive survival, and estimate their effects.

    Args:
        x: Subjects by features: a tensor, an array, a memory map, a SciPy sparse matrix or a
            DataFrame. It is standardised here, and left as it is.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up.
        strata: A label for each subject. Each stratum has its own baseline hazard.
        weight: Case weights. They are rescaled to mean 1, and 0 drops a row.
        entry: Late entry. A subject is at risk when ``entry < t <= time``.
        subject: An id for each row, where rows are not independent: episodes of one follow-up,
            recurrent events, several samples, or the members of a family or a matched set.
        feature_names: By default a DataFrame's columns, or ``x0``, ``x1`` and so on.

    >>> from torchpic.data import load_cohort
    >>> pbc = load_cohort("pbc")
    >>> fit(pbc.features, pbc.event, pbc.time).selected_names
    ['age', 'edema', 'bili', 'albumin', 'copper', 'stage']
    """
    checked = check_options(options)
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    cohort = check_cohort(x, event, time, feature_names, **design)
    return Fitting(Problem.pose(*cohort, checked), checked).run().result()
