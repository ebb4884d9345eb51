"""Predictions from a linear log-hazard and a baseline, which every fitted model shares."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchpic.inputs.features import ArrayLike, Features, check_features, is_frame, materialised
from torchpic.inputs.labels import check_aligned
from torchpic.messages import Note, in_command, listed, warn
from torchpic.options.checks import check_count
from torchpic.results.new_data import used_columns
from torchpic.results.paths import Paths
from torchpic.results.record import FitRecord, Linear

_ABSURDLY_FAR = 50
# Half of all values beyond this many standard deviations is another platform or another unit.
_TYPICALLY_FAR = 3
_TIED = 1e-9
_CELLS_AT_ONCE = 1 << 22


class RiskModel:
    """A model that predicts."""

    def _parts(self) -> tuple[FitRecord, Linear]:
        """Return the fit that knows the features, and this model's own coefficients."""
        raise NotImplementedError

    def predict(self, x: ArrayLike) -> Tensor:
        """Return log-hazards ``(n,)``, whose mean over the training subjects is 0.

        A DataFrame's columns are matched by name, and it needs only those that the model uses.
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
        """Return minus the log of ``predict_survival``. It stays flat after the last event."""
        check_aligned(x=x, strata=strata, entry=entry, subject=subject)
        baseline, log_hz = self._parts()[1].baseline, self._log_hazards(x)
        is_plain = entry is None and subject is None
        paths = None if is_plain else Paths.check(len(log_hz), entry, subject)
        return _beside(x, baseline.cumulative_hazard(log_hz, times, strata, paths))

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
            times: One time or several.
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
        baseline, log_hz = self._parts()[1].baseline, self._log_hazards(x)
        paths = Paths.check(len(log_hz), entry, subject)
        return _beside(x, baseline.median(log_hz, strata, paths))

    def risk_groups(self, x: ArrayLike, n_groups: int = 3) -> Tensor:
        """Return groups from 0 (lowest risk) up, cut at quantiles of the *training* log-hazards."""
        n_groups, quantiles = check_count("n_groups", n_groups, 1), self._parts()[1].score_quantiles
        places = [round((len(quantiles) - 1) * k / n_groups) for k in range(1, n_groups)]
        cuts = quantiles[torch.tensor(places, dtype=torch.int64, device=quantiles.device)]
        # The margin keeps rounding from splitting subjects who are tied at a cut.
        return _beside(x, torch.searchsorted(cuts + _TIED, self._log_hazards(x)))

    def _log_hazards(self, x: ArrayLike) -> Tensor:
        record, linear = self._parts()
        parts, typical, count = [], [], 0
        far: dict[int, float] = {}
        needed = {at for term in linear.bent for at in term.features}
        kept: dict[int, Tensor] = {}
        for span, values in _column_blocks(x, record, linear.used.tolist()):
            used = linear.used[span]
            if needed:
                kept |= {at: values[:, k] for k, at in enumerate(used.tolist()) if at in needed}
            standardised = (values - record.center[used]) / record.scale[used]
            parts.append(standardised @ linear.coef_std[span])
            if standardised.numel():
                sizes = standardised.abs_()
                count += sizes.numel()
                typical.append(float((sizes > _TYPICALLY_FAR).double().mean()))
                # No training subject lies more than √n standard deviations out.
                is_far = sizes.amax(dim=0) > max(_ABSURDLY_FAR, 2 * record.n**0.5)
                far |= dict(zip(used[is_far].tolist(), sizes.amax(0)[is_far].tolist(), strict=True))
        question = "from the training mean. Are they on the scale of the training data?"
        if in_command():
            question += " For another platform, see --standardize."
        if names := [record.names[position] for position in far]:
            text = (
                f"Values of {listed(names)} lie up to {max(far.values()):,.0f} standard deviations"
            )
            warn(Note("far_from_training", f"{text} {question}", columns=names))
        elif count >= 20 and sum(typical) > len(typical) / 2:
            text = f"Most values lie over {_TYPICALLY_FAR} standard deviations {question}"
            warn(Note("far_from_training", text, columns=[]))
        for term in linear.bent:
            parts.append(term.log_hazard(torch.stack([kept[at] for at in term.features], dim=1)))
        return torch.stack(parts).sum(dim=0)


def _column_blocks(
    x: ArrayLike, record: FitRecord, used: list[int]
) -> Iterator[tuple[slice, Tensor]]:
    """Yield the used columns, a few at a time of a matrix that may not fit in memory."""
    step, x = max(1, len(used)), materialised(x)
    if isinstance(x, Features) or (len(getattr(x, "shape", ())) == 2 and not is_frame(x)):
        x = check_features(x)
        # Of some rows, all are read first.
        step = max(1, _CELLS_AT_ONCE // max(record.n, x.source.shape[0]))
    for start in range(0, max(1, len(used)), step):
        span = slice(start, start + step)
        yield span, used_columns(x, record.names, used[span], record.named, record.encoding)


def _beside(x: ArrayLike, values: Tensor) -> Tensor:
    on_gpu = isinstance(x, Tensor) and x.is_cuda
    return values.to(x.device) if on_gpu else values
