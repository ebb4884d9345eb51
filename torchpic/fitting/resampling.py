"""Selection stability and coefficient paths, each from one batch of fits."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchpic.fitting.batch import fit_inputs, warn_of_trouble
from torchpic.fitting.frames import check_fit
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting, check_whole
from torchpic.inputs.batches import BatchInput
from torchpic.inputs.clusters import by_subject
from torchpic.inputs.features import ArrayLike, Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, to_array
from torchpic.messages import InputError
from torchpic.options.checks import check_count, check_number
from torchpic.options.declaring import takes_options
from torchpic.options.fit import FitOptions, check_options
from torchpic.results.record import Status

if TYPE_CHECKING:
    import pandas as pd

_PATH_POINTS = 30
# For the many fits of a path or of resamples, whose data were checked once and whose predictors
# nobody would see.
_BARE = {"check_data": False, "predictor": False}


@dataclass(frozen=True, eq=False)
class CoefficientPath:
    """Fits over penalty levels. Only the fit at ``lam_pdb`` carries the guarantee.

    Attributes:
        lams: The values of λ, descending, ``lam_pdb`` among them.
        lam_pdb: The calibrated λ.
        names: The features, or the terms, that are ever in the model.
        coef_std: Their coefficients per standard deviation, ``(lams, features)``; for a term
            of several columns, its ``size``.
        statuses: How each fit ended.
    """

    lams: Tensor
    lam_pdb: float
    names: list[str]
    coef_std: Tensor
    statuses: list[Status]

    def to_frame(self) -> "pd.DataFrame":
        """Return one row for each λ and feature."""
        import pandas as pd

        lams = self.lams.numpy().repeat(len(self.names))
        return pd.DataFrame(
            {
                "lam": lams,
                "is_lam_pdb": lams == self.lam_pdb,
                "status": np.repeat([status.value for status in self.statuses], len(self.names)),
                "feature": self.names * len(self.lams),
                "coef_std": self.coef_std.numpy().ravel(),
            }
        )


@takes_options
def coefficient_path(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    lams: Sequence[float] | None = None,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    feature_names: Sequence[str] | None = None,
    **options: Unpack[FitOptions],
) -> CoefficientPath:
    """Fit at many penalty levels. Each is ``fit(lam=...)``, reached from zero as always.

    The other arguments are those of ``fit``, but ``lam``, ``fdr`` and ``refine`` are refused.

    Args:
        x: As in ``fit``.
        event: As in ``fit``.
        time: As in ``fit``.
        lams: By default 30 values, from above λ₀ and λ_PDB down to 0.6 of the lesser.
    """
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    features, outcomes, checked = check_fit(
        x, feature_names, check_options(options), event=event, time=time, **design
    )
    return path_of(features, outcomes, lams, checked)


def path_of(
    features: Features, outcomes: Outcomes, lams: Sequence[float] | None, options: Mapping[str, Any]
) -> CoefficientPath:
    """``coefficient_path`` for checked inputs."""
    for name in ("lam", "fdr", "refine"):
        if options.get(name):
            text = f"A path shows the penalised fit over lams=. Leave {name} out."
            raise InputError("options_conflict", text, options=["lams", name])
    checked = check_options({**options, "lam": None, "predictor": False, "early_stop": False})
    outcomes = replace(check_whole(features, outcomes, checked), notes=())
    checked["check_data"] = False
    calibrated = Fitting(Problem.pose(features, outcomes, checked), checked).run().result()
    if lams is None:
        ends = [end for end in (calibrated.lam, calibrated.zero_threshold) if end > 0] or [1.0]
        lams = np.geomspace(1.05 * max(ends), 0.6 * min(ends), _PATH_POINTS).tolist()
    given = {check_number("lams", lam, 0, low_allowed=True) for lam in to_array(lams).ravel()}
    lams = sorted(given | {calibrated.lam}, reverse=True)
    inputs = [BatchInput(features, outcomes, len(outcomes), lam) for lam in lams]
    results = fit_inputs(inputs, {**checked, **_BARE}, progress=None, refit=False)
    # A given λ skips the gate, so the calibrated fit itself must stand at its λ.
    results[lams.index(calibrated.lam)] = replace(calibrated, notes=())
    warn_of_trouble(results)
    results = [result.by_term for result in results]
    ever = sorted({position for result in results for position in result.used})
    return CoefficientPath(
        lams=torch.from_numpy(np.array(lams)),
        lam_pdb=calibrated.lam,
        names=[results[0].names[position] for position in ever],
        coef_std=torch.stack([result.coef_std[ever] for result in results]),
        statuses=[result.status for result in results],
    )


@takes_options
def selection_stability(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    n_resamples: int = 100,
    fraction: float = 0.8,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    feature_names: Sequence[str] | None = None,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> "pd.DataFrame":
    """Return the share of resamples that select each feature, most stable first.

    A resample holds a fraction of the events and of the censored subjects, without replacement
    and each with all its rows, and is standardised and calibrated by itself. The shares are no
    p-values. The other arguments are those of ``fit_batch``.

    Args:
        x: As in ``fit``.
        event: As in ``fit``.
        time: As in ``fit``.
        n_resamples: How many resamples to fit.
        fraction: The share of subjects in each.

    Returns:
        A row for each penalised feature or term: ``feature``, ``share``, ``selected`` (a count),
        ``resamples`` (how many could be fitted), ``median_coef_std`` (the penalised estimate, where
        selected) and ``confirmed`` (a count).
    """
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    features, outcomes, checked = check_fit(
        x, feature_names, check_options(options), event=event, time=time, **design
    )
    return stability_of(features, outcomes, n_resamples, fraction, checked, progress)


def stability_of(
    features: Features,
    outcomes: Outcomes,
    n_resamples: int,
    fraction: float,
    options: FitOptions,
    progress: bool | None = False,
) -> "pd.DataFrame":
    """``selection_stability`` for checked inputs."""
    import pandas as pd

    n_resamples = check_count("n_resamples", n_resamples, 1)
    fraction = check_number("fraction", fraction, 0, 1)
    outcomes = replace(check_whole(features, outcomes, options), notes=())
    subsets = subject_subsets(outcomes, n_resamples, fraction, options["seed"])
    parts = [outcomes if subset.all() else outcomes.within(subset) for subset in subsets]
    inputs = [BatchInput(features, part, len(part), options["lam"]) for part in parts]
    warn_of_trouble(results := fit_inputs(inputs, {**options, **_BARE}, progress))
    fitted = [result.by_term for result in results if result.baseline is not None]
    if not fitted:
        results[0].require_fitted("No resample could be fitted. ")
    chosen: dict[str, list[float]] = {}
    for result in fitted:
        for position, coef in zip(result.used, result.used_coef_std.tolist(), strict=True):
            chosen.setdefault(result.names[position], []).append(coef)
    # A resample can lack a term that others have, such as the curve of a column with few values.
    every = {id(result.names): result.names for result in fitted}.values()
    places = {name: at for at, name in enumerate(dict.fromkeys(itertools.chain(*every)))}
    counts, medians = np.zeros(len(places), dtype=np.int64), np.full(len(places), np.nan)
    for name, coefs in chosen.items():
        counts[places[name]], medians[places[name]] = len(coefs), np.median(coefs)
    confirmed = Counter(name for result in results for name in result.confirmed_terms)
    table = pd.DataFrame(
        {
            "feature": list(places),
            "share": counts / len(fitted),
            "selected": counts,
            "resamples": len(fitted),
            "median_coef_std": medians,
            "confirmed": [confirmed[name] for name in places],
        }
    ).drop(index=fitted[0].unpenalized)
    return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)


def subject_subsets(outcomes: Outcomes, count: int, fraction: float, seed: int) -> Array:
    """``stratified_subsets`` of whole subjects, by whether they have any event."""
    subject, has_event = by_subject(outcomes, outcomes.event)
    return stratified_subsets(has_event, count, fraction, seed)[:, subject]


def stratified_subsets(event: Array, count: int, fraction: float, seed: int) -> Array:
    """Return ``count`` masks, each with a fraction of the rows of each value of ``event``."""
    # The constant keeps these draws independent of data that were simulated with the same seed.
    random = np.random.default_rng([seed, 0x5B5E7])
    subsets = np.zeros((count, len(event)), dtype=bool)
    groups = [np.flatnonzero(event == kind) for kind in np.unique(event)[::-1]]
    for subset in subsets:
        for group in groups:
            subset[random.choice(group, round(fraction * len(group)), replace=False)] = True
    return subsets
