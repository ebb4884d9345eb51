"""Looking for leaks, codes and wild cells in a block of problems.

Moments and a few products pick the suspects, which are pairs of a problem and a column. All pairs
are then tested together on the device, and only the findings come to the host.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from torchpic.checks import codes, leaks, wild_cells
from torchpic.checks.hidden import first_columns, hidden_columns
from torchpic.checks.leak_signs import FINDINGS, Cohorts
from torchpic.checks.masked import Ranking
from torchpic.checks.policy import Suspects
from torchpic.core.backend import spans
from torchpic.core.design import Design, columns_at_once
from torchpic.fitting.memory import cells_under_test
from torchpic.fitting.null_fit import NullFit
from torchpic.fitting.problems import build_risk_sets, padded
from torchpic.inputs.clusters import whole_follow_ups
from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import Note
from torchpic.results.record import FitRecord

_ROWS_FOR_LEAKS = 5000
# Fewer suspect cells than this are tested sooner than they could be ruled out.
_FEW_CELLS = 1 << 17
# A matrix that lies by rows is slow to read in narrower blocks.
_LEAST_COLUMNS = 32

# Gives some columns' names, and their ``(k, n)`` values in these rows of x.
_Table = Callable[[Features, Array], tuple[list[str], Array]]


def look_at(null: NullFit) -> list[Suspects]:
    """Return each living problem's suspect columns, apart from those that are vouched for."""
    suspects = [Suspects() for _ in null.alive]
    if not null.options["check_data"]:
        return suspects
    probes = leaks.probes_of(null.model.risk)
    _for_hidden_leaks(null, probes, suspects)
    _for_leaks(null, probes, suspects)
    # Odd values belong to the design's groups: one for each problem, or one for all.
    scale = null.design.columns.scale
    groups, is_wild = [Suspects() for _ in range(len(scale))], torch.zeros_like(scale).bool()
    if not null.problems[0].features.is_genotypes:
        _for_wild_cells(null, _open_tests(null), groups, is_wild)
    _for_codes(null, groups, is_wild)
    for found, position in zip(suspects, null.alive, strict=True):
        group = groups[position if len(groups) > 1 else 0]
        found.wild, found.coded = group.wild, group.coded
    return [found.without(null.options["vouch"]) for found in suspects]


def why_wrong(result: FitRecord, features: Features, suspects: Suspects) -> Note | None:
    """Return why a result must be refused, if it must. A predictor uses every column."""
    return suspects.refusal(None if result.mixture else {*map(features.origin, result.used)})


def _pieces(count: int, cells_of_each: int, device: torch.device) -> list[slice]:
    return spans(0, count, max(1, cells_under_test(device) // cells_of_each))


def _raw(design: Design, problems: Tensor, index: Tensor, order: Tensor | None = None) -> Tensor:
    """Return a column of each of some problems in its own units, in all rows or in ``order``."""
    columns, index = design.columns, index.unsqueeze(-1)
    center, scale = (columns.at(each, problems, index) for each in (columns.center, columns.scale))
    values = design.gather(index, None, problems).squeeze(1)
    values = torch.addcmul(center, values if order is None else values.gather(-1, order), scale)
    # Whole numbers are made whole again, after the rounding of standardising them.
    whole = values.round()
    return whole.where((values - whole).abs_() < 1e-13 * (center.abs() + scale), values)


def _for_hidden_leaks(null: NullFit, probes: Tensor, suspects: list[Suspects]) -> None:
    """Find the leaks that no single column of the design shows.

    They are in derived columns, such as a pattern of gaps, or in a subject's first episode.
    """
    problems, among = null.living, len(null.living[0].features.names)
    cohorts = [(each.features, each.outcomes.rows_of_x, each.outcomes) for each in problems]
    for row, leak in _leaks_in(hidden_columns, cohorts, probes, among):
        suspects[row].leaked.append(leak)
    rows, cohorts = [], []
    for row, problem in enumerate(problems):
        if (whole := whole_follow_ups(problem.outcomes)) is not None:
            rows.append(row)
            cohorts.append((problem.features, problem.outcomes.rows_of_x[whole[0]], whole[1]))
    if rows:
        risk, _ = build_risk_sets([outcomes for *_, outcomes in cohorts], "breslow", null.device)
        for row, leak in _leaks_in(first_columns, cohorts, leaks.probes_of(risk)):
            suspects[rows[row]].leaked.append(leak)


def _leaks_in(
    table: _Table,
    cohorts: Sequence[tuple[Features, Array, Outcomes]],
    probes: Tensor,
    among: int | None = None,
) -> Iterator[tuple[int, leaks.Leak]]:
    """Look in a table of each matrix, for cohorts that each have some rows of a matrix."""
    matrices = {id(features): features for features, *_ in cohorts}
    is_used = {key: np.zeros(each.source.shape[0], bool) for key, each in matrices.items()}
    for features, rows, _ in cohorts:
        is_used[id(features)][rows] = True
    tables = {key: table(each, np.flatnonzero(is_used[key])) for key, each in matrices.items()}
    if not (width := max(len(names) for names, _ in tables.values())):
        return
    # The tables are put end to end, so that they reach the device in one transfer.
    joined = np.full((width, sum(map(np.count_nonzero, is_used.values()))), np.nan)
    places, start = {}, 0
    for key, (_, part) in tables.items():
        joined[: len(part), start : start + part.shape[1]] = part
        places[key], start = start + is_used[key].cumsum() - 1, start + part.shape[1]
    values, device = torch.from_numpy(joined).to(probes.device), probes.device
    place = padded([places[id(features)][rows] for features, rows, _ in cohorts], -1, device)
    probes, is_shared = probes[..., : place.shape[1]], bool((place == place[0]).all())
    scores = probes.new_empty(len(place), width)
    for span in _pieces(width, place.shape[1], device):
        cells = (span.stop - span.start) * place.shape[1]
        for some in [slice(None)] if is_shared else _pieces(len(place), cells, device):
            at = place[:1] if is_shared else place[some]
            block, is_real = values[span][:, at].transpose(0, 1), (at >= 0).unsqueeze(1)
            scores[some, span] = leaks.suspicion_with_gaps(block, is_real, probes[some])

    def read(rows: Tensor, index: Tensor, order: Tensor) -> Tensor:
        return values[index.unsqueeze(-1), place[rows].gather(-1, order)]

    outcomes = [outcomes for *_, outcomes in cohorts]
    found = _examine(scores, 4 * leaks.MOST_SUSPECTS, read, outcomes, probes, among or width)
    for row, column, finding in sorted(found):
        yield row, leaks.Leak(tables[id(cohorts[row][0])][0][column], finding)


def _for_leaks(null: NullFit, probes: Tensor, suspects: list[Suspects]) -> None:
    """Rank all columns by their products with the probes, and examine the most suspect."""
    design, problems = null.design, null.living
    products = null.correlate(probes)
    sizes = probes.new_tensor([len(problem.outcomes) for problem in problems])
    # The kurtosis is 1 plus the squared skew only for a column with two values.
    is_binary = design.columns.kurtosis - design.columns.skew.square() - 1 < 1e-6
    is_binary = design.columns.per_problem(is_binary, null.positions)
    scores = leaks.suspicion(products, probes, sizes, is_binary)

    def read(rows: Tensor, index: Tensor, order: Tensor) -> Tensor:
        return _raw(design, null.positions[rows], index, order)

    given = read, [problem.outcomes for problem in problems], probes
    for row, column, finding in _examine(scores, leaks.MOST_SUSPECTS, *given, scores.shape[1]):
        suspects[row].leaked.append(leaks.Leak(problems[row].features.origin(column), finding))


def _examine(
    scores: Tensor,
    most: int,
    read: Callable[[Tensor, Tensor, Tensor], Tensor],
    outcomes: Sequence[Outcomes],
    probes: Tensor,
    among: int,
) -> list[tuple[int, int, str]]:
    """Return the cohort, the column and the finding of each leak among the most suspect columns.

    Args:
        read: Gives the values of pairs of a cohort and a column, in some of the cohort's rows.
    """
    best, index = scores.topk(min(most, scores.shape[1]))
    rows, rank = (best >= 1).nonzero(as_tuple=True)
    if not len(rows):
        return []
    index, device = index[rows, rank], scores.device
    samples = [(each, _sample(len(each))) for each in outcomes]
    order = padded([sample for _, sample in samples], 0, device)

    def ranking(name: str) -> Ranking:
        vectors = ((getattr(each, name), sample) for each, sample in samples)
        parts = [at * np.nan if full is None else full[at] * 1.0 for full, at in vectors]
        return Ranking(padded(parts, np.nan, device))

    cohorts = Cohorts(
        event=padded([each.event[sample] for each, sample in samples], False, device),
        time=ranking("time"),
        entry=None if all(each.entry is None for each in outcomes) else ranking("entry"),
        residuals=probes[:, :2].take_along_dim(order.unsqueeze(1), -1),
        among=among,
    )
    found = torch.zeros_like(rows)
    for some in _pieces(len(rows), max(3 * order.shape[1], probes.shape[-1] // 4), device):
        values = read(rows[some], index[some], order[rows[some]])
        found[some] = cohorts.select(rows[some]).findings(values)
    leaked = torch.stack([rows, index, found], dim=-1)[found > 0].tolist()
    return [(row, column, FINDINGS[finding]) for row, column, finding in leaked]


@functools.lru_cache(maxsize=64)
def _sample(size: int) -> Array:
    if size <= _ROWS_FOR_LEAKS:
        return np.arange(size)
    return np.random.default_rng(0).choice(size, _ROWS_FOR_LEAKS, replace=False)


def _sizes(null: NullFit) -> Tensor:
    """Return the number of rows in each group of the design, ``(groups, 1)``."""
    scale = null.design.columns.scale
    return scale.new_tensor([[len(problem.outcomes)] for problem in null.problems[: len(scale)]])


def _suspect_columns(
    null: NullFit, groups: Tensor, index: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """Yield ranges of pairs of a group and a column, with their values. NaN is padding."""
    is_padding = torch.arange(null.model.risk.order.shape[1], device=null.device) >= _sizes(null)
    for some in _pieces(len(groups), is_padding.shape[1], null.device):
        values = _raw(null.design, groups[some], index[some])
        yield some, values.masked_fill_(is_padding[groups[some]], torch.nan)


def _cell(null: NullFit, group: float, column: float, place: float) -> tuple[str, int]:
    """Return a cell's column by name, and its row of x."""
    problem = null.problems[int(group)]
    rows = problem.outcomes.rows
    return problem.features.names[int(column)], int(place if rows is None else rows[int(place)])


def _for_wild_cells(null: NullFit, tests: Tensor, found: list[Suspects], is_wild: Tensor) -> None:
    """Run some tests for wild cells, add what they find, and mark its columns in ``is_wild``."""
    columns = null.design.columns
    # Pairs come column by column, so that neighbours read the same part of the matrix.
    index, groups, test = tests.permute(2, 0, 1).nonzero(as_tuple=True)
    if not len(index):
        return
    shares, places, wildest = columns.scale.new_empty(3, len(index))
    for some, values in _suspect_columns(null, groups, index):
        shares[some], place = wild_cells.run_tests(values, test[some])
        places[some], wildest[some] = place, values.gather(-1, place.unsqueeze(-1)).squeeze(-1)
    is_wild.index_put_((groups, index), shares > 0, accumulate=True)
    # The wildest cell is an extreme, whose value is known without rounding.
    wildest = columns.limits[groups, (wildest > columns.center[groups, index]).long(), index]
    cells = torch.stack([groups, index, places, shares, wildest], dim=-1)[shares > 0].tolist()
    # Of a column's tests, the first that finds anything counts.
    for _, ((group, column, place, share, value), *_) in groupby(cells, lambda cell: cell[:2]):
        cell = wild_cells.WildCell(share, *_cell(null, group, column, place), value)
        found[int(group)].wild.append(cell)


def _open_tests(null: NullFit) -> Tensor:
    """Mark the tests for wild cells that the moments, and one look at the matrix, leave open."""
    columns, device = null.design.columns, null.device
    is_coded = codes.are_suspect(columns.limits, False).any(dim=1)
    tests = wild_cells.possible_tests(columns, _sizes(null), is_coded)
    problems = null.problems[: len(tests)]
    source = problems[0].features.source
    if any(p.features.source is not source or p.outcomes.shares is not None for p in problems):
        return tests
    if int(tests.count_nonzero()) * source.shape[0] < _FEW_CELLS:
        return tests
    is_member = np.zeros((len(problems), source.shape[0]), dtype=bool)
    for marks, problem in zip(is_member, problems, strict=True):
        marks[problem.outcomes.rows_of_x] = True
    members = torch.from_numpy(is_member).to(device).float()
    moments = torch.cat([torch.stack([columns.center, columns.scale], dim=1), columns.limits], 1)
    suspects = tests.any(dim=1).any(dim=0).nonzero().squeeze(-1).cpu()
    step = _pieces(len(suspects), source.shape[0] // 4 + 1, device)[0].stop
    for some in suspects.split(max(step, columns_at_once(4 * source.shape[0], _LEAST_COLUMNS))):
        first, stop = int(some[0]), int(some[-1]) + 1
        # A range of columns is read far faster than a list of them.
        is_dense = stop - first < 2 * len(some)
        index = slice(first, stop) if is_dense else some.to(device)
        values = (source.block(first, stop) if is_dense else source.take(some)).to(device)
        tests[..., index] = wild_cells.rule_out(
            tests[..., index], values, members, moments[..., index]
        )
    return tests


def _for_codes(null: NullFit, found: list[Suspects], is_wild: Tensor) -> None:
    """Add each group's codes for "missing", which are among its columns' extremes."""
    columns = null.design.columns
    is_suspect = codes.are_suspect(columns.limits, is_wild) & (columns.scale > 0).unsqueeze(1)
    index, groups, end = is_suspect.permute(2, 0, 1).nonzero(as_tuple=True)
    if not len(index):
        return
    extremes, places = columns.limits[groups, end, index], torch.empty_like(index)
    for some, values in _suspect_columns(null, groups, index):
        value = extremes[some].unsqueeze(-1)
        place = (values - value).abs_().nan_to_num_(torch.inf).argmin(dim=-1, keepdim=True)
        values = value.where(values == values.gather(-1, place), values)
        is_code = codes.are_codes(values, extremes[some], columns.scale.shape[1])
        places[some] = place.squeeze(-1).where(is_code, -1)
    cells = torch.stack([groups, index, places, extremes], dim=-1)[places >= 0].tolist()
    for _, ((group, column, place, code), *_) in groupby(cells, lambda cell: cell[:2]):
        found[int(group)].coded.append(codes.Code(*_cell(null, group, column, place), code))
