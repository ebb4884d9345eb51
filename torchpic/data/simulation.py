"""Survival data with a known truth, in the design of the paper's simulations."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchpic.messages import InputError
from torchpic.options.checks import bad_option, check_choice, check_count

Floats = NDArray[np.float64]

_LOG_BASELINE_HAZARD = np.log(0.1)
# Past this, a time would leave the range of float64.
_MAX_LOG_HAZARD = 600.0


@dataclass(frozen=True)
class Simulation:
    """Simulated data and its truth. With ``n_outcomes``, all but ``x`` gain a leading axis.

    Attributes:
        x: Features, ``(n, p)``.
        event: Whether the event was seen, ``(n,)``.
        time: Time of the event or of censoring, ``(n,)``.
        coef: True coefficients in the units of ``x``, ``(p,)``.
        coef_std: True coefficients per standard deviation, ``(p,)``.
        support: Sorted positions of the features that matter, ``(s,)``.
    """

    x: Floats
    event: NDArray[np.bool_]
    time: Floats
    coef: Floats
    coef_std: Floats
    support: NDArray[np.int64]


def simulate(
    n: int | None = None,
    p: int | None = None,
    s: int = 0,
    *,
    x: ArrayLike | None = None,
    sizes: tuple[float, float] = (1.0, 3.0),
    censoring: float = 0.3,
    correlation: float = 0.0,
    structure: Literal["autoregressive", "equal"] = "autoregressive",
    n_outcomes: int | None = None,
    seed: int = 0,
) -> Simulation:
    """Draw exponential times of rate ``0.1 * exp(eta)``, with independent exponential censoring.

    Args:
        n: Number of subjects. Leave out with ``x``.
        p: Number of features. Leave out with ``x``.
        s: Number of features that matter. They are chosen at random and get random signs.
        x: Features to use in place of standardised Gaussian ones. Constant columns never matter.
        sizes: Range of the uniform effect sizes, in log-hazard per standard deviation.
        censoring: Expected share of censored subjects; the rate is solved for each outcome.
        correlation: Correlation of the Gaussian features.
        structure: ``"autoregressive"`` gives columns j and k ``correlation ** abs(j - k)``;
            ``"equal"`` gives every pair ``correlation``.
        n_outcomes: Draw this many independent truths and outcomes on the one ``x``.
            Asking for more leaves the first ones as they were.
        seed: Fixes everything. The features depend on neither ``s`` nor the outcome settings.

    >>> data = simulate(100, 20, 3, n_outcomes=5)
    >>> data.x.shape, data.time.shape, data.support.shape
    ((100, 20), (5, 100), (5, 3))
    """
    check_count("s", s, 0)
    check_count("seed", seed, 0)
    count = 1 if n_outcomes is None else check_count("n_outcomes", n_outcomes, 1)
    if np.shape(sizes) != (2,) or not 0 < sizes[0] <= sizes[1] < np.inf:
        raise bad_option("sizes", sizes, "; give (low, high) with 0 < low <= high.")
    if not 0 <= censoring < 1:
        raise bad_option("censoring", censoring, "; give a share from 0 to below 1, like 0.3.")

    feature_seed, outcome_seed = np.random.SeedSequence(seed).spawn(2)
    if x is None:
        shape = (check_count("n", n, 2), check_count("p", p, 1))
        features = _gaussian(np.random.default_rng(feature_seed), shape, correlation, structure)
    else:
        features = _given(x, n, p, correlation)
    n, p = features.shape
    varying = np.flatnonzero(np.ptp(features, axis=0) > 0)
    if s > len(varying):
        raise bad_option("s", s, f", but only {len(varying)} features vary; lower s.")

    coef, coef_std = np.zeros((count, p)), np.zeros((count, p))
    support = np.empty((count, s), dtype=np.int64)
    log_hazard, waits = np.empty((count, n)), np.empty((2, count, n))
    for run, rng in enumerate(map(np.random.default_rng, outcome_seed.spawn(count))):
        chosen = support[run] = np.sort(rng.choice(varying, s, replace=False))
        columns = features[:, chosen] - features[:, chosen].mean(axis=0)
        coef_std[run, chosen] = rng.uniform(*sizes, s) * rng.choice([-1.0, 1.0], s)
        coef[run, chosen] = coef_std[run, chosen] / columns.std(axis=0)
        log_hazard[run] = _LOG_BASELINE_HAZARD + columns @ coef[run, chosen]
        waits[:, run] = rng.standard_exponential((2, n))
    if (largest := np.abs(log_hazard).max()) > _MAX_LOG_HAZARD:
        message = (
            f"sizes {sizes!r} with s={s} give a log-hazard of {largest:.0f}, whose time no float "
            "can hold; lower sizes or s."
        )
        raise InputError("bad_option", message, option="sizes")

    event_time = waits[0] * np.exp(-log_hazard)
    censoring_time = np.full_like(event_time, np.inf)
    if censoring > 0:
        censoring_time = waits[1] * np.exp(-_log_censoring_rate(log_hazard, censoring))
    event, time = event_time <= censoring_time, np.minimum(event_time, censoring_time)
    runs = 0 if n_outcomes is None else slice(None)
    return Simulation(features, event[runs], time[runs], coef[runs], coef_std[runs], support[runs])


def _gaussian(
    rng: np.random.Generator, shape: tuple[int, int], correlation: float, structure: str
) -> Floats:
    check_choice("structure", structure, ("autoregressive", "equal"))
    if not 0 <= correlation < 1:
        raise bad_option("correlation", correlation, "; give a number from 0 to below 1.")
    x = rng.standard_normal(shape)
    if structure == "equal":
        x *= np.sqrt(1 - correlation)
        x += np.sqrt(correlation) * rng.standard_normal((shape[0], 1))
    elif correlation > 0:
        for j in range(1, shape[1]):
            x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    x -= x.mean(axis=0)
    x /= x.std(axis=0)
    return x


def _given(x: ArrayLike, n: int | None, p: int | None, correlation: float) -> Floats:
    if correlation != 0:
        raise bad_option("correlation", correlation, ", but x is given; leave one of them out.")
    try:
        features = np.asarray(x, dtype=np.float64)
    except (TypeError, ValueError) as error:
        message = f"x must hold only numbers ({error}); encode it first."
        raise InputError("not_a_number", message) from error
    if features.ndim != 2 or features.shape[0] < 2:
        message = f"x has shape {features.shape}; give (n, p) with at least two subjects."
        raise InputError("not_a_matrix", message, shape=features.shape)
    for name, asked, actual in zip("np", (n, p), features.shape, strict=True):
        if asked not in (None, actual):
            raise bad_option(name, asked, f", but x has shape {features.shape}; leave it out.")
    if not np.isfinite(features).all():
        row, column = np.argwhere(~np.isfinite(features))[0]
        message = (
            f"x holds {features[row, column]} in row {row}, column {column}; impute or drop it."
        )
        raise InputError("not_finite", message, row=int(row), column=int(column))
    return features


def _log_censoring_rate(log_hazard: Floats, share: float) -> Floats:
    """Solve mean(c / (c + hazard)) = share for log c in each row, by bisection."""
    log_odds = np.log(share / (1 - share))
    low = log_hazard.min(axis=1, keepdims=True) + log_odds
    high = log_hazard.max(axis=1, keepdims=True) + log_odds
    for _ in range(32):
        middle = (low + high) / 2
        censored = (1 + np.tanh((middle - log_hazard) / 2)).mean(axis=1, keepdims=True) / 2
        low, high = np.where(censored < share, (middle, high), (low, middle))
    return np.asarray((low + high) / 2)
