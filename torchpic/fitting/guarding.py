"""Looking for leaks, codes and wild cells in a block of problems.

A few batched products pick the suspects, and only those columns come to the host.
"""

from collections import defaultdict

import numpy as np
from torch import Tensor

from torchpic.checks import codes, leaks, wild_cells
from torchpic.checks.hidden import hidden_columns
from torchpic.checks.policy import Suspects
from torchpic.fitting.null_fit import NullFit
from torchpic.inputs.features import Features
from torchpic.messages import Note
from torchpic.results.record import FitRecord

_CELLS_AT_ONCE = 1 << 18


def look_at(null: NullFit) -> list[Suspects]:
    """Return each living problem's suspect columns, apart from those that are vouched for."""
    suspects = [Suspects() for _ in null.alive]
    if not null.options["check_data"]:
        return suspects
    probes = leaks.probes_of(null.model.risk)
    _for_hidden_leaks(null, probes, suspects)
    _for_leaks(null, probes, suspects)
    _for_odd_values(null, suspects)
    return [found.without(null.options["vouch"]) for found in suspects]


def why_wrong(result: FitRecord, features: Features, suspects: Suspects) -> Note | None:
    """Return why a result must be refused, if it must. A predictor uses every column."""
    return suspects.refusal(None if result.mixture else {*map(features.origin, result.used)})


def _for_hidden_leaks(null: NullFit, probes: Tensor, suspects: list[Suspects]) -> None:
    """Find the leaks that no single column of the design shows, such as a pattern of gaps."""
    for row, problem in enumerate(null.living):
        features, outcomes = problem.features, problem.outcomes
        names, values = hidden_columns(features)
        if names:
            values = values if outcomes.rows is None else values[:, outcomes.rows]
            on_host, among = probes[row, :, : len(outcomes)].cpu(), len(features.names)
            suspects[row].leaked += leaks.find_leaks(values.T, names, outcomes, on_host, among)
        suspects[row].leaked += leaks.leaks_of_subjects(features, outcomes)


def _for_leaks(null: NullFit, probes: Tensor, suspects: list[Suspects]) -> None:
    """Rank all columns by their products with the probes, and examine the most suspect."""
    design, problems = null.design, null.living
    products = design.correlate(probes, null.positions)
    sizes = probes.new_tensor([len(problem.outcomes) for problem in problems])
    # The kurtosis is 1 plus the squared skew only for a column with two values.
    is_binary = design.columns.kurtosis - design.columns.skew.square() - 1 < 1e-6
    is_binary = design.columns.per_problem(is_binary, null.positions)
    scores = leaks.suspicion(products, probes, sizes, is_binary)
    best, index = scores.topk(min(leaks.MOST_SUSPECTS, scores.shape[1]))
    counts = (best >= 1).sum(dim=-1).tolist()
    if not any(counts):
        return
    index = index[:, : max(counts)]
    values = design.gather(index, None, null.positions)
    scale, center = (
        design.columns.at(moment, null.positions, index).unsqueeze(-1)
        for moment in (design.columns.scale, design.columns.center)
    )
    raw, on_host = (values * scale + center).numpy(force=True), probes.numpy(force=True)
    for row, (problem, count, at) in enumerate(zip(problems, counts, index.tolist(), strict=True)):
        if count:
            features, size = problem.features, len(problem.outcomes)
            columns = raw[row, :count, :size], [*map(features.origin, at[:count])]
            suspects[row].leaked += leaks.examine(
                *columns, problem.outcomes, on_host[row, :, :size], len(features.names)
            )


def _for_odd_values(null: NullFit, suspects: list[Suspects]) -> None:
    """Look for wild cells and codes, in the columns whose moments or limits suggest them."""
    columns, problems = null.design.columns, null.living
    is_heavy = columns.usable & wild_cells.are_suspect(columns.skew, columns.kurtosis)
    is_coded = codes.are_suspect(*columns.limits.numpy(force=True).swapaxes(0, 1))
    is_coded &= (columns.scale > 0).numpy(force=True)
    is_odd = is_heavy.numpy(force=True) | is_coded
    # Problems that share one design have the same values, so only the first is looked at.
    is_shared = len(is_odd) == 1
    sharers: dict[int, list[int]] = defaultdict(list)
    for row, problem in enumerate(problems[:1] if is_shared else problems):
        sharers[id(problem.features)].append(row)
    for rows in sharers.values():
        features = problems[rows[0]].features
        groups = [0] if is_shared else [null.alive[row] for row in rows]
        positions = np.flatnonzero(is_odd[groups].any(axis=0))
        step = max(1, _CELLS_AT_ONCE // features.source.shape[0])
        for start in range(0, len(positions), step):
            part = positions[start : start + step]
            values = features.columns(part)
            for row, group in zip(rows, groups, strict=True):
                chosen, used = is_odd[group, part], problems[row].outcomes.rows
                names = [features.names[at] for at in part[chosen]]
                wild = wild_cells.find_wild_cells(values[:, chosen], names, used)
                closely = is_coded[group, part[chosen]] | np.isin(names, [c.column for c in wild])
                found = (
                    codes.find_code(column, names[at], used, len(features.names))
                    for at, column in zip(
                        np.flatnonzero(closely), values.T[chosen][closely], strict=True
                    )
                )
                suspects[row].wild += wild
                suspects[row].coded += filter(None, found)
    for other in suspects[1:] if is_shared else ():
        other.wild, other.coded = suspects[0].wild, suspects[0].coded
