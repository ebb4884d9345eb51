"""λ, its null draws and the zero threshold, without a fit."""

from typing import Unpack

from torch import Tensor

from torchpic.checks import policy
from torchpic.core import nulls
from torchpic.fitting.calibration import Calibration, calibrate
from torchpic.fitting.frames import check_fit, check_table, encoded
from torchpic.fitting.problems import Problem, check_sampler
from torchpic.fitting.stepping import exactly, single_null_fit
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
    # With a given λ no null has to be chosen.
    checked = check_options({**options, "lam": 1.0})
    features, outcomes, checked = check_fit(x, None, checked, **given)
    null = single_null_fit(Problem.pose(features, outcomes, checked), checked)
    with exactly(null.device):
        return float(with_terms(null).null.scores().max())


def _calibrate(x: ArrayLike, given: dict[str, ArrayLike], options: FitOptions) -> Calibration:
    if given["event"] is None or given["time"] is None:
        problem, options = _problem_of_x_alone(x, given, options)
    else:
        features, outcomes, options = check_fit(x, None, options, **given)
        problem = Problem.pose(features, outcomes, options)
    null = single_null_fit(problem, options)
    for note in policy.cautions([*problem.outcomes.notes, *too_few_subjects(problem.outcomes)]):
        warn(note)
    with exactly(null.device):
        return calibrate(with_terms(null).null)


def _problem_of_x_alone(
    x: ArrayLike, given: dict[str, ArrayLike], options: FitOptions
) -> tuple[Problem, FitOptions]:
    """Pose a problem under a null that needs no outcomes, or say what needs them."""
    kind = "pivotal" if options["null"] == "auto" else options["null"]
    given = {**given, "unpenalized": options["unpenalized"]}
    needing_outcomes = [name for name, value in given.items() if value is not None]
    if needing_outcomes or kind not in nulls.NULLS_OF_X_ALONE:
        what = needing_outcomes[0] if needing_outcomes else f"null={kind!r}"
        text = f"With {what}, both event and time are needed. Give them, or x alone."
        raise InputError("outcomes_needed", text)
    check_sampler(options["sampler"], kind, has_strata=False)
    features, options = encoded(check_table(x), options)
    if (size := features.source.shape[0]) < 2:
        text = f"A null needs at least 2 rows, and x has {size}. Give subjects as rows."
        raise InputError("no_subjects", text)
    return Problem.of_features(features, kind), options
