"""Settings of the studies. The defaults are the paper's; each field is a flag and a YAML key."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, TypedDict

import numpy as np

from torchpic.messages import InputError, UnknownOptionError, listed, note_of, option_name, refusal
from torchpic.options.checks import bad_option, check_count, choice, count, number
from torchpic.options.declaring import Option, checked, declared
from torchpic.options.fit import FitOptions, check_options
from torchpic.report.style import COLOURS
from torchpic.studies.baselines import bh, bic, lasso
from torchpic.studies.baselines.selection import Selection


class Method(NamedTuple):
    """A selector, and how tables and figures show it.

    Attributes:
        options: For PIC, its fixed options. For a baseline, the name of its one setting.
        baseline: Selects on ``Standardised`` data, unless the method is PIC.
    """

    label: str
    colour: str
    marker: str
    options: dict[str, Any] | str
    baseline: Callable[..., Selection] | None = None


METHODS = {
    "pic-lasso": Method("PIC-lasso", COLOURS[5], "v", {"penalty": "lasso"}),
    "pic-scad": Method("PIC-SCAD", COLOURS[0], "o", {"penalty": "scad"}),
    "pic-refined": Method("PIC refined", COLOURS[2], "D", {"penalty": "scad", "refine": True}),
    "pic-fdr": Method("PIC at an FDR", COLOURS[6], "P", {"penalty": "scad"}),
    "cv-lasso": Method("CV lasso", COLOURS[4], "s", "folds", lasso.select),
    "bic": Method("BIC", COLOURS[1], "^", "max_steps", bic.select),
    "cox-bh": Method("Cox+BH", COLOURS[3], "x", "fdr", bh.select),
}
LABELS = {name: method.label for name, method in METHODS.items()}
DEFAULT_METHODS = [name for name in METHODS if name != "pic-fdr"]
_FIT = declared(FitOptions)
# A quick run has this many runs, splits and sizes.
_QUICK = 3

_Check = Callable[[str, Any], Any]


def _list_of(check: _Check, identity: Callable[[Any], object] = lambda value: value) -> _Check:
    def check_list(key: str, values: Any) -> list[Any]:
        if not isinstance(values, list | tuple) or not values:
            raise bad_option(key, values, "; give a list with at least one entry.")
        plain = [check(key, value) for value in values]
        seen = [identity(value) for value in plain]
        if twice := [entry for place, entry in enumerate(seen) if entry in seen[:place]]:
            raise bad_option(key, values, f", with {listed(twice)} more than once; give each once.")
        return plain

    return check_list


class Regime(TypedDict):
    """One design of the phase transition: subjects, features, and numbers of true features."""

    n: int
    p: int
    s: list[int]


def _check_regime(key: str, given: Any) -> Regime:
    if not isinstance(given, Mapping) or given.keys() != {"n", "p", "s"}:
        raise bad_option(key, given, "; give each regime n, p and a list s.")
    n, p = check_count("n", given["n"], 10), check_count("p", given["p"], 1)
    sizes = _list_of(count(0))("s", given["s"])
    if max(sizes) > p:
        text = f"In {option_name(key)}, s holds {max(sizes)}, but p is only {p}; lower it."
        raise InputError("bad_option", text, option="regimes", value=dict(given))
    return {"n": n, "p": p, "s": sizes}


class Settings(TypedDict):
    """What all studies share."""

    seed: Annotated[
        int, replace(_FIT["seed"], help="Fixes the data, the splits, the folds and the null draws.")
    ]
    alpha: Annotated[float, _FIT["alpha"]]
    n_draws: Annotated[int, _FIT["n_draws"]]


class MethodSettings(Settings):
    """What the comparisons of selectors share."""

    methods: Annotated[
        list[str],
        Option(DEFAULT_METHODS, _list_of(choice([*LABELS])), f"Any of {', '.join(LABELS)}."),
    ]
    null: Annotated[str, replace(_FIT["null"], default="pivotal")]
    sampler: Annotated[str, _FIT["sampler"]]
    dip: Annotated[bool, _FIT["dip"]]
    folds: Annotated[int, Option(10, count(2), "Folds of the cross-validated lasso.")]
    max_steps: Annotated[int, Option(50, count(1), "Most features that forward BIC may add.")]
    fdr: Annotated[
        float, Option(0.05, number(0, 1), "The false discovery rate of cox-bh and of pic-fdr.")
    ]


class PivotalitySettings(Settings):
    """Null statistics across censoring levels, and their Gaussian limit."""

    n: Annotated[int, Option(200, count(10), "Subjects.")]
    p: Annotated[int, Option(50, count(1), "Features.")]
    runs: Annotated[
        int,
        Option(5000, count(100), "Null data sets for each censoring level, and draws for each n."),
    ]
    censoring: Annotated[
        list[float], Option([0.3, 0.5, 0.7, 0.9], _list_of(number(0, 1)), "The censoring levels.")
    ]
    limit_n: Annotated[
        list[int],
        Option(
            [50, 200, 1000, 5000, 25000],
            _list_of(count(10)),
            "Numbers of subjects at which to compare the null with its Gaussian limit.",
        ),
    ]


class PhaseTransitionSettings(MethodSettings):
    """Support recovery as the number of true features grows."""

    regimes: Annotated[
        list[Regime],
        Option(
            [
                {"n": 100, "p": 100, "s": [0, 2, 4, 6, 8, 10, 12, 14]},
                {"n": 250, "p": 50, "s": [0, 2, 8, 16, 25, 30, 35]},
            ],
            _list_of(_check_regime, "{n} x {p}".format_map),
            "The designs, each with n subjects, p features and a list s of how many are true.",
        ),
    ]
    runs: Annotated[int, Option(300, count(1), "Data sets for each s.")]
    sizes: Annotated[
        tuple[float, float],
        Option(
            (1.0, 3.0),
            lambda _, sizes: tuple(np.ravel(sizes).tolist()),  # ``simulate`` checks them
            "Range of the true effects, per standard deviation.",
        ),
    ]
    censoring: Annotated[
        float, Option(0.3, number(0, 1, low_allowed=True), "Expected share of censored subjects.")
    ]
    correlation: Annotated[
        float, Option(0.0, number(0, 1, low_allowed=True), "Correlation of neighbouring features.")
    ]


class SplitSettings(MethodSettings):
    """Model size and held-out concordance over random splits."""

    splits: Annotated[int, Option(100, count(1), "Number of splits, each stratified on the event.")]
    test_share: Annotated[float, Option(0.3, number(0, 1), "Share of subjects held out.")]
    vouch: Annotated[list[str] | None, _FIT["vouch"]]


class CohortsSettings(SplitSettings):
    """The splits of the paper's real cohorts."""

    cohorts: Annotated[
        list[str],
        Option(
            ["lung", "gbsg", "pbc", "nki70", "mcl"],
            _list_of(lambda _, name: str(name)),
            "Built-in cohorts, or survset:NAME.",
        ),
    ]


class PBCSettings(MethodSettings):
    """Every method on all of PBC."""

    lam: Annotated[
        float | None,
        Option(
            0.0407,
            lambda key, lam: None if lam is None else _FIT["lam"].check(key, lam),
            "PIC's penalty level; null to draw it. The default is the pivotal level without its "
            "Monte Carlo error, which matters here because age lies near the boundary.",
        ),
    ]


def check_settings(kind: type, given: Mapping[str, Any], quick: bool = False) -> dict[str, Any]:
    """Return all of a study's settings as plain Python; with ``quick``, cut down to seconds."""
    try:
        settings: dict[str, Any] = deepcopy(checked(kind, given))
    except UnknownOptionError as error:
        # run_study and compare raise a ValueError, not a TypeError, for a misspelt name.
        raise refusal(note_of(error)) from None
    check_options(of_the_fit(settings))
    if "pic-fdr" in settings.get("methods", ()):
        check_options(options_of("pic-fdr", settings))
    if quick:
        for name in settings.keys() & {"runs", "splits"}:
            settings[name] = min(settings[name], 300 if kind is PivotalitySettings else _QUICK)
        if "limit_n" in settings:
            settings["limit_n"] = sorted(settings["limit_n"])[:_QUICK]
        for regime in settings.get("regimes", ()):
            regime["s"] = sorted(regime["s"])[:_QUICK]
    return settings


def options_of(method: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return every setting that bears on a method's answer for given data."""
    options = METHODS[method].options
    if isinstance(options, str):
        return {options: settings[options]}
    if method == "pic-fdr":
        options = options | {"fdr": settings["fdr"]}
    return options | of_the_fit(settings)


def of_the_fit(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that are options of a fit. Only two methods take a study's ``fdr``."""
    return {name: value for name, value in settings.items() if name in _FIT and name != "fdr"}
