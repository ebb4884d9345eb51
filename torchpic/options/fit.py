"""The options of a fit. Every function, class and command that fits takes them from here.

To add one, add a field to the narrowest set that it bears on.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import torch

from torchpic.core.nulls import NULLS, SAMPLERS, quantile_rank
from torchpic.core.penalties import KINDS
from torchpic.messages import InputError, option, option_name
from torchpic.options import checks
from torchpic.options.checks import choice, count, number
from torchpic.options.declaring import Option, checked
from torchpic.options.terms import TermOptions

# Declared apart, so that the Lightning module can reuse it with another default.
PREDICTOR = Option(
    False,
    lambda key, wanted: None if wanted is None else checks.check_flag(key, wanted),
    "Whether to fit the predictor too: the best risk score, from all features. It never changes "
    "the selection. If left empty, it is fitted where that takes seconds.",
    changes_result=False,
    is_common=True,
)


def _check_null(key: str, value: object) -> str:
    if isinstance(value, str) and value == "release1":
        remedy = (
            f", which has been removed. Use {option(key, 'auto')}, or name the null that it chose: "
            "'riskset' with late entry, or with strata beside covariates or weights; 'multiplier' "
            "with covariates or weights alone; and otherwise 'permutation'."
        )
        raise checks.bad_option(key, value, remedy)
    return checks.check_choice(key, value, ("auto", *NULLS))


class DesignOptions(TermOptions, total=False):
    """What the model without any penalised feature, and its scores, depend on."""

    ties: Annotated[
        str,
        Option("breslow", choice(checks.TIES), 'The rule for tied times: "breslow" or "efron".'),
    ]
    unpenalized: Annotated[
        Sequence[str | int] | None,
        Option(
            None,
            checks.check_columns,
            "Covariates that are always in the model, by name or position. A table's column is "
            "named or counted before one-hot coding. They bypass a backbone.",
            is_common=True,
        ),
    ]
    device: Annotated[
        str | torch.device | None,
        Option(
            None,
            lambda _, device: str(device),
            "Where to work; by default where the features lie, or on the Trainer's GPU.",
            is_common=True,
            changes_result=False,
        ),
    ]
    memory_gb: Annotated[
        float | None,
        Option(
            None,
            number(0),
            "The budget for working memory; by default most of what is free.",
            changes_result=False,
        ),
    ]
    vouch: Annotated[
        Sequence[str] | None,
        Option(
            None,
            checks.check_names,
            "Columns that are right as they are, although they look like a leak of the outcome or "
            "hold a code such as -999; by name, or by a wildcard. Other refusals, as of odd "
            "episodes, say which word to list here to overrule them.",
            is_common=True,
            changes_result=False,
        ),
    ]
    check_data: Annotated[
        bool,
        Option(
            True,
            checks.check_flag,
            "Whether to look for leaks, codes, odd episodes and rows that repeat a subject.",
            changes_result=False,
        ),
    ]


class NullOptions(DesignOptions, total=False):
    """What the null's draws depend on."""

    null: Annotated[
        str,
        Option(
            "auto",
            _check_null,
            'The null that sets λ: "permutation", "score", "multiplier", "riskset", "pivotal", '
            '"gaussian" or "bonferroni". "auto" takes the first, behind a gate for features that '
            "predict censoring, where it is exact, and else the second.",
        ),
    ]
    sampler: Annotated[
        str,
        Option(
            "auto",
            choice(SAMPLERS),
            'How the permutation null is drawn: "shifts", by a Hadamard transform, or "product", '
            'by shuffles and a matrix product. "auto" takes the faster for the shape and device. '
            "The level is the same.",
        ),
    ]
    n_draws: Annotated[int, Option(2000, count(1), "How many draws of the null set λ.")]
    seed: Annotated[
        int,
        Option(
            0,
            count(0),
            "Seeds the null's draws, and any split, batches and dropout.",
            is_common=True,
        ),
    ]


class LambdaOptions(NullOptions, total=False):
    """What the calibrated λ depends on."""

    alpha: Annotated[
        float,
        Option(
            0.05,
            number(0, 1),
            "The chance of selecting anything when no feature matters.",
            is_common=True,
        ),
    ]


class SharedOptions(LambdaOptions, total=False):
    """What all the problems of a batch share."""

    penalty: Annotated[
        str, Option("scad", choice(KINDS), '"scad", "mcp" or "lasso".', is_common=True)
    ]
    concavity: Annotated[
        float | None, Option(None, lambda _, given: given, "SCAD's a (3.7) or MCP's γ (3).")
    ]
    refine: Annotated[
        bool,
        Option(
            False,
            checks.check_flag,
            "Whether to go on from a fit that is not empty to the best nearby subset.",
            is_common=True,
        ),
    ]
    fdr: Annotated[
        float | None,
        Option(
            None,
            number(0, 1),
            "A false discovery rate, such as 0.1, at which to select a longer list. It turns "
            "refine on and sets its price. If it is below alpha, it lowers alpha to match.",
            is_common=True,
        ),
    ]
    dip: Annotated[
        bool,
        Option(
            True,
            checks.check_flag,
            "Whether a SCAD or MCP fit that is not empty looks for a better minimum, by way of a "
            "slightly lower λ.",
        ),
    ]
    early_stop: Annotated[
        bool,
        Option(
            False,
            checks.check_flag,
            "Whether to stop drawing the null, often after 32 draws, once the fit is all but sure "
            "to be empty. The p-value stays valid; λ is then an estimate, and a borderline "
            "selection is lost a few times in a million. torchpic screen does so by default.",
        ),
    ]
    predictor: Annotated[bool | None, PREDICTOR]
    max_iter: Annotated[int, Option(500, count(1), "The most solver steps.", changes_result=False)]
    tol: Annotated[float, Option(1e-9, number(0), "The KKT violation at which the solver stops.")]


class FitOptions(SharedOptions, total=False):
    """Every option of a fit."""

    lam: Annotated[
        float | None,
        Option(
            None,
            number(0, low_allowed=True),
            "A λ to use instead of the calibrated one, with no guarantee. 0 gives the "
            "unpenalised fit.",
        ),
    ]


def check_options(given: Mapping[str, Any]) -> FitOptions:
    """Return every option as plain Python, checked by itself and against the others."""
    options = checked(FitOptions, given)
    options["concavity"] = checks.check_concavity(options["penalty"], options["concavity"])
    level = option_name("model.alpha")
    if (fdr := options["fdr"]) is not None:
        if options["lam"] is not None:
            raise InputError(
                "options_conflict",
                f"{option_name('model.fdr')} starts from the calibrated fit, so it cannot hold "
                f"with a given {option_name('model.lam')}. Leave one of them out.",
                options=["fdr", "lam"],
            )
        options["refine"] = True
        # On pure noise every selection is false, so the false discovery rate is α.
        if fdr < options["alpha"]:
            options["alpha"], level = fdr, option_name("model.fdr")
    alpha, n_draws = options["alpha"], options["n_draws"]
    if draws_needed(options) and quantile_rank(alpha, n_draws) > n_draws:
        least = math.ceil(1 / alpha - 1 - 1e-9)
        raise InputError(
            "too_few_draws",
            f"{level} is {alpha:g}, too small for {option('model.n_draws', n_draws)}. Raise "
            f"{option_name('model.n_draws')} to at least {least:,}, or raise {level}.",
            least=least,
        )
    return options


def draws_needed(options: FitOptions) -> int:
    """Return how many draws of the null a fit makes."""
    is_drawn = options["lam"] is None and options["null"] != "bonferroni"
    return options["n_draws"] * is_drawn


DEFAULTS = check_options({})
