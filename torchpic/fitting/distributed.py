"""One fit over the ranks that ``torchrun`` starts: how they meet, and check that they agree."""

import atexit
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchpic import __version__
from torchpic.core.design import DenseSource, Source
from torchpic.core.ranks import SHARING, BrokenOff, RankGroup
from torchpic.core.split import Split, SplitSource, within
from torchpic.fitting.problems import Problem
from torchpic.inputs.batches import BatchInput
from torchpic.inputs.features import Features, OnDisk
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, PICError, RankError, counted, option, option_name
from torchpic.options.checks import check_device, check_flag
from torchpic.options.fit import FitOptions
from torchpic.results.saving import content_digest

# A rank that dies is noticed at once. These limits are for one that never comes, or goes silent.
MINUTES_TO_JOIN = 5.0
_LONGEST_STEP = timedelta(hours=2)
# The ranks compare this many cells of a matrix, since none is to read all of a large one.
_COMPARED_CELLS = 1 << 22
# Values that differ are quoted up to this length, which two digests exceed.
_SHOWN_AT_MOST = 120
_OUTCOMES = {"rows": "subset"} | {
    name: name for name in ("event", "time", "strata", "weight", "entry", "subject")
}


def count_ranks() -> int:
    """Return how many processes were started together with this one."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size()
    return int(os.environ.get("WORLD_SIZE", "1")) if "RANK" in os.environ else 1


def is_distributed(wanted: bool | None, x: object) -> bool:
    """Whether any ranks are to share the fit of x. They may well be fitting unrelated arrays."""
    return isinstance(x, OnDisk) if wanted is None else check_flag("distributed", wanted)


def is_first_rank() -> bool:
    """Whether this process is to speak for those that share its fit."""
    return (ranks := SHARING.get()) is None or ranks.rank == 0


@contextmanager
def together(is_wanted: bool) -> Iterator[None]:
    """Have all ranks share the fits of a block. If it fails on one, it fails on all."""
    if not is_wanted or count_ranks() == 1:
        yield
        return
    ranks = RankGroup(_new_group())
    before = SHARING.set(ranks)
    try:
        yield
        ranks.gathered(None, "the end")
    except BrokenOff as error:
        raise RankError(*error.args) from error.__cause__
    except Exception as error:
        with suppress(BrokenOff):
            ranks.fail(str(error) if isinstance(error, PICError) else repr(error))
        raise
    finally:
        SHARING.reset(before)
        ranks.close()


def _new_group() -> Any:
    """Return a group for one fit. Little travels between ranks, so Gloo serves for GPUs too."""
    patience = timedelta(minutes=MINUTES_TO_JOIN)
    try:
        if not dist.is_initialized():
            dist.init_process_group("gloo", timeout=patience)
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        # The ranks meet first, since the fit's group would wait long for one that never comes.
        is_gloo = dist.get_backend() == "gloo"
        meeting = None if is_gloo else dist.new_group(backend="gloo", timeout=patience)
        dist.monitored_barrier(meeting, patience)
        group = dist.new_group(backend="gloo", timeout=_LONGEST_STEP)
        if meeting is not None:
            dist.destroy_process_group(meeting)
        return group
    except RuntimeError as error:
        raise RankError(
            "rank_lost",
            f"Another rank died, or did not join this fit within {MINUTES_TO_JOIN:g} minutes. "
            f"Start the fit on every rank. {_for_separate_fits()}",
        ) from error


def shared_cohort(
    features: Features, outcomes: Outcomes, options: FitOptions
) -> tuple[Features, FitOptions]:
    """``shared_out`` for one problem."""
    (shared,), options = shared_out([BatchInput(features, outcomes, len(outcomes))], options)
    return shared.features, options


def shared_out(inputs: list[BatchInput], options: Any) -> tuple[list[BatchInput], Any]:
    """Inside ``together``, check that all ranks have these problems, and divide their columns."""
    if (ranks := SHARING.get()) is None:
        return inputs, options
    matrices = {id(given.features): given.features for given in inputs}
    wanted, lies_on = options["device"], inputs[0].features.device
    if wanted == "cuda" and "LOCAL_RANK" in os.environ:
        wanted = f"cuda:{os.environ['LOCAL_RANK']}"
    device = check_device(wanted, lies_on)
    _refuse_differences(ranks, _describe(inputs, [*matrices.values()], options, device, ranks))
    shared = {key: _split(features, ranks) for key, features in matrices.items()}
    if "cuda" in (device.type, lies_on.type):
        options = options | {"device": str(device)}
    return [replace(given, features=shared[id(given.features)]) for given in inputs], options


def unsplit(problem: Problem) -> Problem:
    """Return a problem of which this rank can read any column by itself."""
    if not isinstance(source := problem.features.source, SplitSource):
        return problem
    return replace(problem, features=replace(problem.features, source=source.whole))


def split_alike(source: Source, terms: Source, widths: Tensor) -> Source:
    """Divide terms of these widths among the ranks that share ``source``, if any do."""
    if not isinstance(source, SplitSource):
        return terms
    starts = [0, *itertools.accumulate(widths.tolist())]
    return SplitSource(terms, Split.evenly(source.split.ranks, starts))


def _split(features: Features, ranks: RankGroup) -> Features:
    if (width := features.source.shape[1]) < ranks.count:
        text = f"x has {counted(width, 'column')} for {ranks.count} ranks. Start fewer ranks."
        raise InputError("too_many_ranks", text, ranks=ranks.count, columns=width)
    split = Split.evenly(ranks, range(width + 1))
    return replace(features, source=SplitSource(features.source, split))


def _describe(
    inputs: Sequence[BatchInput],
    matrices: Sequence[Features],
    options: Mapping[str, Any],
    device: torch.device,
    ranks: RankGroup,
) -> dict[str, str]:
    """Return what the ranks must agree on, as text or as digests."""
    shapes = dict.fromkeys("{:,} × {:,}".format(*x.source.shape) for x in matrices)
    facts = {
        "the versions": f"torchpic {__version__} with torch {torch.__version__}",
        # Another kind of device draws other random numbers from the same seed.
        "the device": torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu",
        "the number of problems": f"{len(inputs):,}",
        "the shape of x": ", ".join(shapes),
        "the columns' names": content_digest([x.names for x in matrices]),
        "the values of x": _digest(part for x in matrices for part in _sample(x.source, ranks)),
        "lam, by problem": content_digest([given.lam for given in inputs]),
    }
    for field, name in _OUTCOMES.items():
        vectors = (getattr(given.outcomes, field, None) for given in inputs)
        facts[name] = _digest(torch.tensor([] if v is None else v.copy()) for v in vectors)
    named = options.keys() - {"device"}
    return facts | {option_name(f"model.{name}"): repr(options[name]) for name in sorted(named)}


def _digest(parts: Iterable[Tensor]) -> str:
    return content_digest([content_digest(part.double()) for part in parts])


def _sample(source: Source, ranks: RankGroup) -> Iterator[Tensor]:
    """Yield all of a small matrix, and of a large one some rows or columns, as it lies."""
    length, width = source.shape
    if length * width <= _COMPARED_CELLS:
        yield source.block(0, width)
    elif isinstance(source, DenseSource) and source.values.stride(1) == 1:
        yield from source.values[:: math.ceil(length * width / _COMPARED_CELLS)]
    else:
        step = max(1, _COMPARED_CELLS // (length * ranks.count))
        for start in Split.evenly(ranks, range(width + 1)).cuts[:-1]:
            # The whole source might read far more than it is asked for, and keep that.
            yield within(source, slice(start, min(start + step, width))).block(0, step)


def _refuse_differences(ranks: RankGroup, mine: dict[str, str]) -> None:
    first, *others = ranks.gathered(mine, "the inputs")
    for rank, other in enumerate(others, 1):
        if differing := [what for what in first if first[what] != other.get(what)]:
            what = differing[0]
            both = f" ({first[what]} and {other.get(what)})"
            raise InputError(
                "ranks_differ",
                f"Ranks 0 and {rank} differ in {what}{both * (len(both) < _SHOWN_AT_MOST)}. Give "
                "every rank the same data and options; each takes its share itself. "
                f"{_for_separate_fits()}",
                rank=rank,
                differs=differing,
            )


def _for_separate_fits() -> str:
    return f"For a separate fit on each rank, set {option('distributed', False)}."
