"""Looking for leaks, repeated rows and wild cells in a block of problems.

A few batched products pick the suspects, and only those columns come to the host.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from torchpic.checks import leaks, repeats, wild_cells
from torchpic.fitting.null_fit import NullFit
from torchpic.inputs import clusters
from torchpic.messages import Note
from torchpic.results.record import FitRecord

_CELLS_AT_ONCE = 1 << 18
_CAUTIONS = (
    "leak",
    "repeated_rows",
    "few_subjects",
    "odd_episodes",
    "wild_cells",
    "one_sided_category",
    "covariates_held_finite",
    "predictor_not_converged",
)


@dataclass
class Findings:
    """What looks wrong in one problem's data."""

    leaked: list[leaks.Leak] = field(default_factory=list)
    repeated: list[Note] = field(default_factory=list)
    episodes: list[Note] = field(default_factory=list)
    wild: list[wild_cells.WildCell] = field(default_factory=list)

    def notes(self, used: Sequence[str]) -> list[Note]:
        """Word them for a model that uses these columns."""
        of_rows = *self.repeated, *self.episodes
        return [*leaks.worded(self.leaked, used), *of_rows, *wild_cells.worded(self.wild)]


def cautions(result: FitRecord) -> list[Note]:
    """Return the notes that are also warnings."""
    return [note for note in map(Note.of, result.notes) if note.code in _CAUTIONS]


def look_at(null: NullFit, only_repeats: bool = False) -> list[Findings]:
    """Return the findings of each living problem."""
    findings = [Findings() for _ in null.alive]
    if null.options["check_data"]:
        every = _for_leaks, _for_leaks_of_subjects, _for_repeats, _for_wild_cells
        for look in (_for_repeats,) if only_repeats else every:
            look(null, findings)
    return findings


def _for_leaks(null: NullFit, findings: list[Findings]) -> None:
    design, problems = null.design, [null.problems[position] for position in null.alive]
    probes = leaks.probes_of(null.model.risk)
    products = design.correlate(probes, null.positions)
    sizes = probes.new_tensor([len(problem.outcomes) for problem in problems])
    scores = leaks.suspicion(products, probes, sizes)
    best, index = scores.topk(min(leaks.MOST_SUSPECTS, scores.shape[1]))
    counts = (best >= 1).sum(dim=-1).tolist()
    if not any(counts):
        return
    index = index[:, : max(counts)]
    values = design.gather(index, None, null.positions)
    scale, center = (
        design.columns.at(one, null.positions, index).unsqueeze(-1)
        for one in (design.columns.scale, design.columns.center)
    )
    raw, on_host = (values * scale + center).numpy(force=True), probes.numpy(force=True)
    for row, (problem, count, at) in enumerate(zip(problems, counts, index.tolist(), strict=True)):
        if count:
            names, size = problem.features.names, len(problem.outcomes)
            suspects = raw[row, :count, :size], [names[column] for column in at[:count]]
            findings[row].leaked = leaks.examine(
                *suspects, problem.outcomes, on_host[row, :, :size], len(names)
            )


def _for_leaks_of_subjects(null: NullFit, findings: list[Findings]) -> None:
    for position, own in zip(null.alive, findings, strict=True):
        features, outcomes = null.problems[position].features, null.problems[position].outcomes
        found = leaks.leaks_of_subjects(features.columns, features.names, outcomes)
        own.leaked += [one for one in found if one.column not in dict(own.leaked)]


def _for_repeats(null: NullFit, findings: list[Findings]) -> None:
    columns = null.design.columns
    positions = null.positions if len(columns.scale) > 1 else null.positions[:1]
    # Columns about as heavy-tailed as a Gaussian tell rows apart best.
    oddness = torch.where(columns.usable, (columns.kurtosis / 3).log().abs(), torch.inf)
    width = min(repeats.SKETCH_WIDTH, oddness.shape[1])
    index = columns.per_problem(oddness, positions).topk(width, largest=False).indices
    values = null.design.gather(index, None, positions).float().mT.numpy(force=True)
    sketch = None
    for row, position in enumerate(null.alive):
        outcomes = null.problems[position].outcomes
        if sketch is None or len(values) > 1:
            sketch = repeats.Sketch(values[row, : len(outcomes)])
        findings[row].episodes = clusters.odd_episodes(outcomes)
        findings[row].repeated = repeats.find_repeats(
            sketch, outcomes, null.problems[position].features.row_ids
        )


def _for_wild_cells(null: NullFit, findings: list[Findings]) -> None:
    columns = null.design.columns
    is_heavy = (columns.usable & wild_cells.are_suspect(columns.skew, columns.kurtosis)).numpy(
        force=True
    )
    is_shared = len(is_heavy) == 1
    sharers: dict[int, list[int]] = defaultdict(list)
    for row, position in enumerate(null.alive[:1] if is_shared else null.alive):
        sharers[id(null.problems[position].features)].append(row)
    for rows in sharers.values():
        features = null.problems[null.alive[rows[0]]].features
        heavy = is_heavy[[0] if is_shared else [null.alive[row] for row in rows]]
        suspects = np.flatnonzero(heavy.any(axis=0))
        step = max(1, _CELLS_AT_ONCE // features.source.shape[0])
        for start in range(0, len(suspects), step):
            part = suspects[start : start + step]
            values = features.columns(part)
            for row, own in zip(rows, heavy[:, part], strict=True):
                names = [features.names[column] for column in part[own]]
                used = null.problems[null.alive[row]].outcomes.rows
                findings[row].wild += wild_cells.find_wild_cells(values[:, own], names, used)
    for other in findings[1:] if is_shared else ():
        other.wild = findings[0].wild
