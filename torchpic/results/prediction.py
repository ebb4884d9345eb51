"""Predictions from a linear log-hazard and a baseline, which every fitted model shares."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpic.checks.policy import is_vouched
from torchpic.checks.units import FEWEST_ROWS, TrainingScales, UnitCheck, vouching
from torchpic.core.columns import inverse_scale
from torchpic.inputs.features import (
    ArrayLike,
    Features,
    OnDisk,
    check_features,
    is_frame,
    materialised,
)
from torchpic.inputs.labels import check_aligned
from torchpic.messages import InputError, listed
from torchpic.options.checks import check_count, check_names
from torchpic.results.follow_up import within_follow_up
from torchpic.results.new_data import matched_on_disk, model_columns
from torchpic.results.paths import Paths
from torchpic.results.record import FitRecord, Linear

_TIED = 1e-9
_CELLS_AT_ONCE, _READ_AT_ONCE = 1 << 22, 1 << 24


class RiskModel:
    """A model that predicts."""

    def parts(self) -> tuple[FitRecord, Linear]:
        """Return the fit that knows the features, and this model's own coefficients."""
        raise NotImplementedError

    @property
    def risk_coef_std(self) -> Tensor:
        """The log hazard ratios that it predicts with, per standard deviation, ``(p,)``."""
        record, linear = self.parts()
        return torch.zeros_like(record.scale).index_copy_(0, linear.used, linear.coef_std)

    @property
    def risk_coef(self) -> Tensor:
        """The same per unit of each feature. Curves and interactions come on top."""
        return self.risk_coef_std * inverse_scale(self.parts()[0].scale)

    def predict(self, x: ArrayLike) -> Tensor:
        """Return log-hazards ``(n,)``, whose mean over the training subjects is 0.

        A DataFrame's columns are matched by name, and it needs only those that the model uses.
        Columns in other units than in training are refused; see ``vouch_for``.
        """
        return _beside(x, self._log_hazards(x))

    def predict_cumulative_hazard(
        self,
        x: ArrayLike,
        times: ArrayLike,
        strata: ArrayLike = None,
        *,
        entry: ArrayLike = None,
        subject: ArrayLike = None,
    ) -> Tensor:
        """Return minus the log of ``predict_survival``."""
        check_aligned(x=x, strata=strata, entry=entry, subject=subject)
        baseline, log_hz = self.parts()[1].baseline, self._log_hazards(x)
        paths = Paths.check(len(log_hz), entry, subject)
        is_plain = entry is None and subject is None
        hazard = baseline.cumulative_hazard(log_hz, times, strata, None if is_plain else paths)
        return _beside(x, within_follow_up(hazard, [baseline], times, strata, paths))

    def predict_survival(
        self,
        x: ArrayLike,
        times: ArrayLike,
        strata: ArrayLike = None,
        *,
        entry: ArrayLike = None,
        subject: ArrayLike = None,
    ) -> Tensor:
        """Return the chances of surviving past the times, ``(n, len(times))``.

        Args:
            x: Features, as ``predict`` takes them.
            times: One time or several, within the training follow-up. A subject whose stratum
                was followed for less has NaN after that.
            strata: Needed if the fit had strata.
            entry: When each row starts to hold. The chances are then those of a subject who is
                alive at its first entry.
            subject: Chains rows into paths. Each holds until its subject's next entry, and the
                last for ever. The answer has a row a subject, in order of first appearance.
        """
        hazard = self.predict_cumulative_hazard(x, times, strata, entry=entry, subject=subject)
        return hazard.neg_().exp_()

    def predict_median(
        self,
        x: ArrayLike,
        strata: ArrayLike = None,
        *,
        entry: ArrayLike = None,
        subject: ArrayLike = None,
    ) -> Tensor:
        """Return when each curve of ``predict_survival`` reaches a half; infinite if never."""
        check_aligned(x=x, strata=strata, entry=entry, subject=subject)
        baseline, log_hz = self.parts()[1].baseline, self._log_hazards(x)
        paths = Paths.check(len(log_hz), entry, subject)
        return _beside(x, baseline.median(log_hz, strata, paths))

    def risk_groups(self, x: ArrayLike, n_groups: int = 3) -> Tensor:
        """Return groups from 0 (lowest risk) up, cut at quantiles of the *training* log-hazards."""
        n_groups, quantiles = check_count("n_groups", n_groups, 1), self.parts()[1].score_quantiles
        places = [round((len(quantiles) - 1) * k / n_groups) for k in range(1, n_groups)]
        cuts = quantiles[torch.tensor(places, dtype=torch.int64, device=quantiles.device)]
        # The margin keeps rounding from splitting subjects who are tied at a cut.
        return _beside(x, torch.searchsorted(cuts + _TIED, self._log_hazards(x)))

    def _log_hazards(self, x: ArrayLike) -> Tensor:
        record, linear = self.parts()
        # Behind a backbone the input is checked, and the learned features are not.
        learned = ["unit_*"] * (not record.options["check_data"])
        # Attribution methods take gradients at made-up inputs, whose units must not be checked.
        vouch = ["*"] if getattr(x, "requires_grad", False) else record.options["vouch"]
        limits = None if record.limits is None else record.limits.numpy()
        moments = record.center.numpy(), record.scale.numpy()
        scales = TrainingScales(record.names, *moments, limits, record.n_rows)
        parts, check = [], UnitCheck(vouch, learned)
        _refuse_empty_columns(x, record, linear.used, vouch)
        weights = linear.coef_std.abs()
        for term in linear.bent:
            weights[torch.isin(linear.used, term.basis.inputs)] += abs(term.size)
            if term.parent_coef_std is not None:
                places = torch.searchsorted(linear.used, term.basis.inputs[0])
                weights.index_add_(0, places, term.parent_coef_std.abs())
        needed = {at for term in linear.bent for at in term.features}
        kept: dict[int, Tensor] = {}
        for span, values in _column_blocks(x, record, linear.used.tolist()):
            used = linear.used[span]
            if needed:
                kept |= {at: values[:, k] for k, at in enumerate(used.tolist()) if at in needed}
            standardised = (values - record.center[used]) / record.scale[used]
            parts.append(standardised @ linear.coef_std[span])
            check.add(values.numpy(force=True), scales.take(used.numpy()), weights[span].numpy())
        try:
            check.finish()
        except InputError as error:
            if record.encoder is not None and record.encoder.changes_columns and not is_frame(x):
                error.args = (
                    f"{error} An array is taken as prepared; give raw values in a frame.",
                )
            raise
        for term in linear.bent:
            parts.append(term.log_hazard(torch.stack([kept[at] for at in term.features], dim=1)))
        return torch.stack(parts).sum(dim=0)


def vouched(options: dict[str, Any], columns: str | Sequence[str]) -> dict[str, Any]:
    """Return a fit's options, with these columns added to ``vouch``."""
    return options | {"vouch": [*(options["vouch"] or ()), *(check_names("vouch", columns) or ())]}


def _refuse_empty_columns(
    x: ArrayLike, record: FitRecord, used: Tensor, vouch: Sequence[str] | None
) -> None:
    """A frame's gaps are imputed, but a column of nothing else is as good as absent."""
    if isinstance(x, OnDisk) and len(used) * x.shape[0] <= _READ_AT_ONCE:
        x = matched_on_disk(x, record, used.tolist()).to_frame()
    if not (is_frame(x) and hasattr(x, "iloc")) or len(x) < FEWEST_ROWS:
        return
    gaps = x.loc[:, x.iloc[:1].isna().to_numpy()[0]].isna().all()
    blank = {str(name) for name in gaps.index[gaps] if not is_vouched(str(name), vouch)}
    names = [record.names[at] for at in used.tolist()] if blank else []
    # An indicator is named after its category.
    if empty := sorted(blank & {*names, *(name.partition("=")[0] for name in names)}):
        text = (
            f"No subject has a value for {listed(empty)}, which the model uses. Fill them in or, "
            f"to have the training means stand in, {vouching(empty)}."
        )
        raise InputError("empty_columns", text, columns=empty)


def _column_blocks(
    x: ArrayLike, record: FitRecord, used: list[int]
) -> Iterator[tuple[slice, Tensor]]:
    """Yield the used columns, a few at a time of a matrix that may not fit in memory."""
    step, x = max(1, len(used)), materialised(x)
    if isinstance(x, OnDisk):
        step = max(1, _READ_AT_ONCE // x.shape[0])
    elif len(getattr(x, "shape", ())) == 2 and not is_frame(x):
        x = check_features(x)
    if isinstance(x, Features):
        # A view of some training rows reads each column whole, so the longer length counts.
        step = max(1, _CELLS_AT_ONCE // max(record.n, x.source.shape[0]))
    for start in range(0, max(1, len(used)), step):
        span = slice(start, start + step)
        yield span, model_columns(x, record, used[span])


def _beside(x: ArrayLike, values: Tensor) -> Tensor:
    on_gpu = isinstance(x, Tensor) and x.is_cuda
    return values.to(x.device) if on_gpu else values
