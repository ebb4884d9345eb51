"""The covariates, the selection and the predictor side by side, on subjects that they never saw."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.clusters import group_cuts, group_shares
from torchpic.inputs.features import ArrayLike, check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, PICWarning, counted, listed
from torchpic.metrics import pairs
from torchpic.metrics.assessment import unweighable
from torchpic.metrics.checks import check_grid
from torchpic.metrics.curves import curve_of, normal_quantile
from torchpic.metrics.follow_up import (
    check_same_unit,
    covered,
    curve_ends,
    default_grid,
    shared_end,
)
from torchpic.metrics.scores import average_over, brier_score_of
from torchpic.options.checks import check_choice, check_count
from torchpic.options.fit import check_options
from torchpic.results.follow_up import past_follow_up
from torchpic.results.predictor import Submodel
from torchpic.results.record import Status
from torchpic.results.result import PICResult
from torchpic.results.text import Summarised, text_table, wrapped

_COVERAGE = 0.95
_Interval = tuple[float, float]


class Fold(NamedTuple):
    """Some subjects, the fit that never saw them, and each of its models' log-hazards for them.

    Attributes:
        averaged: If the log-hazards are the mean of several fits', each of those. The curves are
            then the mean of theirs, and ``result`` is the first.
    """

    rows: Array
    result: PICResult
    log_hazards: dict[str, Tensor]
    repeat: int = 0
    averaged: Sequence["Fold"] = ()

    @classmethod
    def scored(cls, rows: Array, result: PICResult, x: ArrayLike, repeat: int = 0) -> "Fold":
        """Predict for ``x``, which holds just these rows of the cohort that was fitted."""
        # The rows are of the cohort itself, so they are in its units however odd they look.
        with warnings.catch_warnings(action="ignore", category=PICWarning):
            return cls(rows, result, _log_hazards(result.vouch_for("*"), x, len(rows)), repeat)

    def survival(self, model: str, outcomes: Outcomes, grid: Array) -> Array:
        """Return a model's curves for this fold's rows, given the outcomes of all rows."""
        if self.averaged:
            curves = [fit.survival(model, outcomes, grid) for fit in self.averaged]
            return np.asarray(np.mean(curves, axis=0))
        if (fitted := models_of(self.result).get(model)) is None or fitted.baseline is None:
            # Without any covariate, that model is the Kaplan-Meier curve.
            return np.tile(curve_of(outcomes).at(grid).numpy(), (len(self.rows), 1))
        baseline, strata = fitted.baseline, outcomes.stratum_names
        labels = None if strata is None or baseline.strata is None else strata[self.rows]
        hazards = baseline.cumulative_hazard(self.log_hazards[model], grid, labels)
        return hazards.neg_().exp_().numpy()


def _log_hazards(result: PICResult, x: ArrayLike, rows: int) -> dict[str, Tensor]:
    found = {"covariates": torch.zeros(rows, dtype=torch.float64, device="cpu")}
    return found | {name: model.predict(x).cpu() for name, model in models_of(result).items()}


def models_of(result: PICResult) -> dict[str, PICResult | Submodel]:
    """Return the models that a fit holds."""
    models: dict[str, PICResult | Submodel] = {"selection": result}
    if result.covariates_alone is not None:
        models = {"covariates": Submodel(result, result.covariates_alone), **models}
    return models | ({"predictor": result.predictor} if result.has_predictor else {})


def slopes_of(model: PICResult | Submodel) -> Array:
    """Return each feature's slope per standard deviation, with any that a bent term holds."""
    slopes = model.risk_coef_std
    for term in model.bent:
        if term.parent_coef_std is not None:
            slopes[term.features] += term.parent_coef_std
    return slopes.numpy()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison:
    """The figures of a ``Validation``. They hold no subject's outcome, and so can be saved."""

    n: int
    events: int
    c_index: dict[str, float]
    c_index_interval: dict[str, _Interval]
    gain: dict[str, float]
    gain_interval: dict[str, _Interval]
    integrated_brier_score: dict[str, float]
    calibration_slope: dict[str, float]

    def to_frame(self) -> pd.DataFrame:
        """Return one row a model."""
        table = pd.DataFrame({"model": list(self.c_index)})
        for name in ("c_index", "gain", "integrated_brier_score", "calibration_slope"):
            table[name] = table["model"].map(getattr(self, name))
            if intervals := getattr(self, f"{name}_interval", None):
                table[[f"{name}_lower", f"{name}_upper"]] = [intervals[m] for m in self.c_index]
        return table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Validation(Comparison, Summarised):
    """How well each model predicts for subjects that it never saw.

    Each dict has the keys ``"covariates"`` (the unpenalised ones alone), ``"selection"`` and, if
    it was fitted, ``"predictor"``. Risks are compared within a fold only, and within strata. A
    model without any column scores 0.5. What cannot be estimated is NaN, and ``notes`` says why.

    Attributes:
        n: The number of subjects.
        events: The number of events.
        c_index: Harrell's C, over the pairs of all folds, and averaged over repeats.
        c_index_interval: Its 95% interval.
        gain: The C-index less that of the covariates, on the same pairs.
        gain_interval: Its 95% interval.
        integrated_brier_score: The Brier score averaged over ``times``. Lower is better.
        calibration_slope: The Cox coefficient of the log-hazard. Below 1, risks are too extreme.
        times: From the 10th percentile of the event times to the 90th, within ``follow_up``.
        empty_folds: How many folds selected nothing.
        results: Each fold's fit, repeat by repeat.
        notes: What was left out, and why.
        includes_fitted: Whether some of the subjects seem to be those that were fitted.
        cautions: Those of the notes that ``validate`` warns of.
    """

    times: Tensor
    empty_folds: int
    results: list[PICResult]
    notes: tuple[str, ...]
    _folds: Sequence[Fold]
    _outcomes: Outcomes
    includes_fitted: bool = False
    cautions: tuple[str, ...] = ()

    @property
    def outcomes(self) -> Outcomes:
        """The outcomes of the rows that were assessed."""
        return self._outcomes

    @property
    def repeats(self) -> int:
        """How often the folds go through all subjects."""
        return self._folds[-1].repeat + 1

    @property
    def n_folds(self) -> int:
        """The number of folds in a repeat; 1 for a model that was assessed on other subjects."""
        return len(self._folds) // self.repeats

    @property
    def has_covariates(self) -> bool:
        """Whether ``gain`` is over covariates, and not over chance."""
        return any(result.unpenalized for result in self.results)

    @property
    def n_rows(self) -> int:
        """The number of rows, of which a subject may have several."""
        return len(self._outcomes)

    @property
    def follow_up(self) -> float:
        """Up to when nine rows in ten have a curve, by their stratum and their fold's model."""
        return shared_end(_curve_ends(self._folds, self._outcomes))

    @property
    def folds(self) -> Tensor:
        """Each row's fold, from 0: ``(rows,)``, or ``(repeats, rows)`` if there are several."""
        return _one_or_all(_labels(self._folds))

    @property
    def out_of_fold(self) -> dict[str, Tensor]:
        """Each model's log-hazards, in the shape of ``folds``. They compare within a fold only."""
        return {name: _one_or_all(_risks(self._folds, name)) for name in self.c_index}

    def risk_groups(self, n_groups: int = 3, model: str | None = None) -> Tensor:
        """Return groups from 0 (lowest risk) up, in the shape of ``folds``.

        They are cut at quantiles of each fold's own log-hazards, which takes no event. A subject's
        rows count as one, and episodes by their length. ``model`` is by default the predictor, or
        else the selection.
        """
        n_groups, name = check_count("n_groups", n_groups, 1), self.model_name(model)
        shares, groups = group_shares(self._outcomes), []
        for fold in self._folds:
            risks = fold.log_hazards[name].numpy()
            cuts = group_cuts(risks, n_groups, None if shares is None else shares[fold.rows])
            groups.append(np.searchsorted(cuts + pairs.TIED_SCORES, risks))
        return _one_or_all(_by_row(self._folds, groups))

    def predict_survival(self, times: ArrayLike, model: str | None = None) -> Tensor:
        """Return out-of-fold chances of surviving, in the shape of ``folds`` by ``len(times)``.

        They are NaN after the training follow-up of a row's stratum.
        """
        self.check_followed("times", (grid := check_grid(times)).max())
        chances = _survival(self._folds, self.model_name(model), self._outcomes, grid)
        chances[:, _curve_ends(self._folds, self._outcomes)[:, None] < grid] = np.nan
        return _one_or_all(chances)

    def summary(self) -> str:
        """Describe the comparison in plain text."""
        how = "Not held out" if self.includes_fitted else "Held out"
        if len(self._folds) > 1:
            repeats = f", {self.repeats} times" if self.repeats > 1 else ""
            how = f"Cross-validated ({self.n_folds} folds{repeats})"
        heading = f"{how}: {self.n:,} subjects, {self.events:,} events"
        notes = (wrapped(f"Note: {note}") for note in self.notes)
        return "\n".join([heading, text_table(*worded_table(self)), *notes])

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value:.3f}" for name, value in self.c_index.items())
        return f"Validation(n={self.n}, c_index: {shown})"

    def check_followed(self, key: str, time: float) -> None:
        """Refuse a time past ``follow_up``, which was given in the option ``key``."""
        if time > self.follow_up:
            is_old = self.results[0]._fitted_baseline().ends is None
            raise past_follow_up(key, time, self.follow_up, is_old=is_old)

    def model_name(self, model: str | None = None) -> str:
        """Check a model's name. By default it is the predictor, or else the selection."""
        if model == "predictor" and model not in self.c_index:
            raise InputError("no_predictor", "There is no predictor. Ask for predictor=True.")
        names = list(self.c_index)
        return names[-1] if model is None else check_choice("model", model, names)


def worded_table(comparison: Comparison) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the comparison, as text."""
    rows = []
    for name, *numbers in comparison.to_frame().itertuples(index=False):
        c_index = "{:.3f} ({:.3f}, {:.3f})".format(*numbers[:3])
        gain = "" if name == "covariates" else "{:+.3f} ({:+.3f}, {:+.3f})".format(*numbers[3:6])
        others = ["-" if np.isnan(number) else f"{number:.3f}" for number in numbers[6:]]
        rows.append([name, c_index, gain, *others])
    return ["model", "C-index (95% CI)", "gain over covariates", "Brier", "slope"], rows


def validate(
    folds: Sequence[Fold], outcomes: Outcomes, instability: Mapping[str, float] | None = None
) -> Validation:
    """Compare the models of folds that cover every subject once a repeat.

    Args:
        instability: For each model, the share of its log-hazards' variance that is noise from its
            training subjects; by default all of it. Each fold's outcomes train the other folds'
            models, so this share counts twice in the variance of a C-index.
    """
    names = [name for name in folds[0].log_hazards if all(name in f.log_hazards for f in folds)]
    within, notes = [_by_fold(outcomes, labels) for labels in _labels(folds)], list[Note]()
    c_index, influence, slope = {}, {}, {}
    for name in names:
        risks = _risks(folds, name)
        indices, influences = zip(*map(pairs.concordance_and_influence, risks, within), strict=True)
        c_index[name], influence[name] = float(np.mean(indices)), np.mean(influences, axis=0)
        slope[name] = float(np.mean([*map(_slope, risks, within)]))

    def interval(name: str, middle: float, influence: Array, least: float) -> _Interval:
        widening = (1 + (instability or {}).get(name, 1.0) * (len(folds) > 1)) ** 0.5
        reach = normal_quantile(_COVERAGE) * widening * float(np.linalg.norm(influence))
        return max(middle - reach, least), min(middle + reach, 1.0)

    gain, alone = {n: c_index[n] - c_index["covariates"] for n in names}, influence["covariates"]
    grid, brier = _brier_scores(folds, names, outcomes, notes)
    empty = sum(not fold.result.selected for fold in folds)
    if empty and len(folds) > 1:
        text = (
            f"Nothing was selected in {empty} of {counted(len(folds), 'fold')}. There the "
            "selection scores as the covariates do, or 0.5 if there are none."
        )
        notes.append(Note("empty_folds", text, count=empty))
    return Validation(
        n=outcomes.n_subjects,
        events=int(outcomes.event[outcomes.case_weights > 0].sum()),
        c_index=c_index,
        c_index_interval={n: interval(n, c_index[n], influence[n], 0.0) for n in names},
        gain=gain,
        gain_interval={n: interval(n, gain[n], influence[n] - alone, -1.0) for n in names},
        integrated_brier_score=dict.fromkeys(names, np.nan) | brier,
        calibration_slope=slope,
        times=torch.from_numpy(grid),
        empty_folds=empty,
        results=[fold.result for fold in folds],
        notes=tuple(notes),
        _folds=folds,
        _outcomes=outcomes,
    )


def validate_on(result: PICResult, x: ArrayLike, outcomes: Outcomes) -> Validation:
    """Compare one fit's models on other subjects."""
    log_hazards = _log_hazards(result, x, len(outcomes))
    return validate_mean([Fold(np.arange(len(outcomes)), result, log_hazards)], outcomes)


def validate_mean(fits: Sequence[Fold], outcomes: Outcomes) -> Validation:
    """Compare the means of the models of some fits, which each scored all these subjects."""
    first = fits[0]
    outcomes.check_covers([name for name in first.result.design if name == "strata"])
    check_same_unit(first.result, first.log_hazards["selection"].numpy(), outcomes)
    means = {
        name: torch.stack([fit.log_hazards[name] for fit in fits]).mean(dim=0)
        for name in first.log_hazards
    }
    return validate([first._replace(log_hazards=means, averaged=fits)], outcomes)


def _one_or_all(by_repeat: Array) -> Tensor:
    return torch.from_numpy(by_repeat[0] if len(by_repeat) == 1 else by_repeat)


def _by_row(folds: Sequence[Fold], values: Iterable[Array]) -> Array:
    """Lay out each fold's values for its rows as ``(repeats, rows, ...)``."""
    rows = np.concatenate([fold.rows for fold in folds]).reshape(folds[-1].repeat + 1, -1)
    order = rows.argsort() + rows.shape[1] * np.arange(len(rows))[:, None]
    return np.asarray(np.concatenate([*values])[order])


def _labels(folds: Sequence[Fold]) -> Array:
    labels = _by_row(folds, (np.full(len(fold.rows), at) for at, fold in enumerate(folds)))
    return np.asarray(labels - labels.min(axis=1, keepdims=True))


def _risks(folds: Sequence[Fold], model: str) -> Array:
    return _by_row(folds, (fold.log_hazards[model].double().numpy() for fold in folds))


def _survival(folds: Sequence[Fold], model: str, outcomes: Outcomes, grid: Array) -> Array:
    return _by_row(folds, (fold.survival(model, outcomes, grid) for fold in folds))


def _by_fold(outcomes: Outcomes, labels: Array) -> Outcomes:
    """Make each fold, of each stratum, a stratum."""
    crossed = labels if outcomes.strata is None else labels * len(outcomes) + outcomes.strata
    present, codes = np.unique(crossed, return_inverse=True)
    return replace(outcomes, strata=codes, strata_labels=tuple(map(str, present)))


def _curve_ends(folds: Sequence[Fold], outcomes: Outcomes) -> Array:
    ends = np.full(len(outcomes), np.inf)
    for fold in folds:
        baselines = [fit.result._fitted_baseline() for fit in fold.averaged or [fold]]
        in_fold = np.max([curve_ends(baseline, outcomes) for baseline in baselines], 0)[fold.rows]
        ends[fold.rows] = np.minimum(ends[fold.rows], in_fold)
    return ends


def _brier_scores(
    folds: Sequence[Fold], names: list[str], outcomes: Outcomes, notes: list[Note]
) -> tuple[Array, dict[str, float]]:
    """Return the grid and each model's integrated score, and add to ``notes`` what is left out."""
    grid = default_grid(outcomes, notes, shared_end(ends := _curve_ends(folds, outcomes)))
    opening = "The Brier score is left out: "
    if obstacle := unweighable(outcomes) or ("there are too few event times" * (not len(grid))):
        notes.append(Note("metrics_left_out", f"{opening}{obstacle}."))
        return grid, {}
    try:
        chances = {name: _survival(folds, name, outcomes, grid) for name in names}
    except InputError as error:
        if error.code != "unseen_strata":
            raise
        unseen = listed(error.fields["strata"])
        text = f"{opening}a model has no baseline hazard for strata that it never saw ({unseen})."
        notes.append(Note(error.code, text, **error.fields))
        return grid, {}
    rows, scores = covered(ends, grid, notes), {}
    for name, repeats in chances.items():
        curves = [brier_score_of(repeat[rows], outcomes.take(rows), grid) for repeat in repeats]
        scores[name] = float(np.mean([average_over(grid, curve) for curve in curves]))
    return grid, scores


def plain_fit(x: Array, outcomes: Outcomes, **given: object) -> PICResult | None:
    """Fit risks, with no check of the data and no warning. None if they cannot be fitted."""
    options = check_options({"check_data": False, **given})
    try:
        problem = Problem.pose(check_features(x), outcomes, options)
        return Fitting(problem, options).run().results(refit=False)[0]
    except InputError:
        return None


def _slope(risks: Array, within: Outcomes) -> float:
    result = plain_fit(risks[:, None], within, lam=0)
    if result is None or result.status != Status.CONVERGED or not result.selected:
        return np.nan
    return float(result.coef[0])
