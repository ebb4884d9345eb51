"""Curves hold only as long as somebody was followed in training."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpic.inputs.features import ArrayLike
from torchpic.messages import InputError, Note, option_name, warn
from torchpic.results.baseline import Baseline
from torchpic.results.paths import Paths

# Times up to this multiple of the follow-up are allowed, since plots round their grids up.
_ROUNDED_UP = 1.15


def past_follow_up(key: str, time: float, end: float, *, is_old: bool = False) -> InputError:
    """Refuse an option's time, at which the model says nothing.

    Args:
        is_old: The model was saved without the end of its follow-up.
    """
    what = "its last training event" if is_old else "where its training follow-up ends"
    refit = " Or fit it again, so that it knows how much longer subjects were followed." * is_old
    return InputError(
        "past_follow_up",
        f"{option_name(key)} holds {time:g}, but the model says nothing after {end!r}, {what}. "
        f"Keep {option_name(key)} within that, in the unit of training.{refit}",
        time=time,
        end=end,
    )


def within_follow_up(
    curves: Tensor, baselines: Sequence[Baseline], times: ArrayLike, strata: ArrayLike, paths: Paths
) -> Tensor:
    """Return curves ``(..., subjects, times)`` with NaN where their stratum's follow-up is over.

    A time that is past the follow-up of every stratum is refused. Both allow 15% more.

    Args:
        baselines: Those that made the curves, of which the one that reaches furthest counts.
    """
    # An infinite time asks for a curve's last value.
    asked = baselines[0].checked_times(times).nan_to_num(posinf=0)
    count = len(paths.owner)
    each = [asked.new_tensor(b.follow_up)[b.positions(strata, count)] for b in baselines]
    ends = torch.stack(each).amax(dim=0)
    # Only a row that still holds after its stratum's end leaves its subject's curve unknown.
    ends = ends.where(ends < paths.stop, torch.inf)
    first = ends.new_full((len(paths),), torch.inf).scatter_reduce_(0, paths.owner, ends, "amin")
    if not (is_late := asked > _ROUNDED_UP * first[:, None]).any():
        return curves
    latest, end = float(asked.max()), float(first.min())
    if baselines[0].ends is None:
        text = (
            f"The last training event was at {end:g}, and this model is too old to know how much "
            f"longer subjects were followed. Its curves are held flat up to {latest:g}, which is "
            "right only if they were. Fit it again to know."
        )
        warn(Note("times_after_last_event", text, last=end))
        return curves
    longest = max(max(baseline.follow_up) for baseline in baselines)
    if latest > _ROUNDED_UP * longest:
        raise past_follow_up("times", latest, longest)
    text = (
        f"In some strata the training follow-up ends before {latest:g}, the first at {end:g}. "
        "Their subjects have NaN from then on."
    )
    warn(Note("stratum_follow_up_ends", text, end=end, subjects=int(is_late.any(dim=1).sum())))
    return curves.masked_fill_(is_late, torch.nan)
