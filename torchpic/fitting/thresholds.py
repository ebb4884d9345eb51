"""λ, its null draws and the zero threshold, without a fit."""

from typing import Unpack

import numpy as np
from torch import Tensor

from torchpic.checks import policy
from torchpic.core import nulls
from torchpic.fitting.calibration import Calibration, calibrate
from torchpic.fitting.frames import check_fit, check_table, encoded
from torchpic.fitting.null_fit import NullFit, null_request
from torchpic.fitting.problems import Problem, check_sampler
from torchpic.fitting.stepping import exactly, features_design, single_null_fit
from torchpic.fitting.terms import with_terms
from torchpic.inputs.clusters import too_few_subjects
from torchpic.inputs.features import ArrayLike
from torchpic.messages import InputError, warn
from torchpic.options.declaring import takes_options
from torchpic.options.fit import (
    DesignOptions,
    FitOptions,
    LambdaOptions,
    NullOptions,
    check_options,
)
from torchpic.options.terms import asked_for


@takes_options
def lambda_pdb(
    x: ArrayLike,
    event: ArrayLike = None,
    time: ArrayLike = None,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    **options: Unpack[LambdaOptions],
) -> float:
    """Return the λ at which a fit to pure noise is empty with probability 1 − α.

    With outcomes this is the λ that ``fit`` would use, and the arguments are its own.
    Without them it is the paper's pivotal λ.
    """
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    given = {"event": event, "time": time, **design}
    return float(_calibrate(x, given, check_options(options)).lam)


@takes_options
def null_statistics(
    x: ArrayLike,
    event: ArrayLike = None,
    time: ArrayLike = None,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    **options: Unpack[NullOptions],
) -> Tensor:
    """Return the draws of which ``lambda_pdb`` is a quantile, ``(n_draws,)`` on the CPU."""
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    given = {"event": event, "time": time, **design}
    # No quantile is taken, and α = 0.5 suits any number of draws.
    draws = _calibrate(x, given, check_options({"alpha": 0.5, **options})).draws
    if draws is None:
        raise InputError(
            "no_draws",
            "null='bonferroni' is a closed-form bound and has no draws. "
            "Use null='gaussian' for the distribution that it bounds.",
        )
    return draws[0].cpu()


@takes_options
def zero_threshold(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    **options: Unpack[DesignOptions],
) -> float:
    """Return λ₀, the least λ at which a fit selects nothing."""
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    given = {"event": event, "time": time, **design}
    # Any given λ spares the choice of a null.
    null = _null_fit(x, given, check_options({**options, "lam": 1.0}))
    with exactly(null.positions.device):
        return float(with_terms(null).null.scores().max())


def _null_fit(x: ArrayLike, given: dict[str, ArrayLike], options: FitOptions) -> NullFit:
    features, outcomes, options = check_fit(x, None, options, **given)
    return single_null_fit(Problem.pose(features, outcomes, options), options)


def _calibrate(x: ArrayLike, given: dict[str, ArrayLike], options: FitOptions) -> Calibration:
    if given["event"] is not None and given["time"] is not None:
        null = _null_fit(x, given, options)
        with exactly(null.positions.device):
            outcomes = null.problems[0].outcomes
            for note in policy.cautions([*outcomes.notes, *too_few_subjects(outcomes)]):
                warn(note)
            return calibrate(with_terms(null).null)

    kind = "pivotal" if options["null"] == "auto" else options["null"]
    alpha = options["alpha"]
    given = {**given, "unpenalized": options["unpenalized"]}
    wanting = [name for name, value in given.items() if value is not None]
    if wanting or kind not in nulls.NULLS_OF_X_ALONE:
        what = wanting[0] if wanting else f"null={kind!r}"
        text = f"With {what}, both event and time are needed. Give them, or x alone."
        raise InputError("outcomes_needed", text)
    check_sampler(options["sampler"], kind, has_strata=False)
    features, options = encoded(check_table(x), options)
    size = features.source.shape[0]
    if size < 2:
        text = f"A null needs at least 2 rows, and x has {size}. Give subjects as rows."
        raise InputError("no_subjects", text)
    if asked_for(options):
        # These nulls never look at the outcomes, so any will do.
        anyhow = {"event": np.ones(size, dtype=bool), "time": np.arange(size)}
        return _calibrate(features, anyhow, options | {"null": kind, "check_data": False})
    design = features_design(features, options)
    if kind == "bonferroni":
        return Calibration(nulls.bonferroni_level(alpha, size, design.columns.usable.sum()), None)
    with exactly(design.columns.scale.device):
        draws = nulls.draw_from_features(null_request(kind, size, options), design, [0])
    return Calibration(nulls.quantile(draws, alpha), draws)
