"""Looking for leaks, repeated rows and wild cells where a backbone stands before the fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpic.checks import leaks
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.extractor import Extractor
from torchpic.deep.subjects import Subjects
from torchpic.fitting.guarding import Findings, look_at
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import exactly, single_null_fit
from torchpic.inputs.features import Features, check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import Roster
from torchpic.messages import InputError, Note
from torchpic.options.fit import FitOptions

_CHECK_THE_INPUT = (
    "The network makes that of its input, so check that all of the input was known at the start "
    "of follow-up."
)


def doubts_behind_backbone(
    extractor: Extractor, subjects: Subjects, features: Any, outcomes: Outcomes, options: FitOptions
) -> list[Note]:
    """Return what looks wrong in a whole cohort, part of which gave selection these features."""
    table = subjects.table
    # A table tells more than what the backbone makes of it, and has names that the user knows.
    if table and (columns := table.features) and (table.names or _is_real(columns)):
        whole = table.outcomes.within(subjects.positions)
        if found := look(columns, whole, options):
            return found.notes(columns.names)
    names = extractor.names(features.shape[1])
    found = look(check_features(features, names), outcomes, options) or Findings()
    # The slides' reader has pooled each patient's rows and looked for copies, which spares a pass.
    if len(outcomes) < len(subjects) and extractor.layout.slide_width is None:
        # A patient's rows may lie on both sides of the split. Trained units would seem to leak.
        features, outcomes = extractor.embed(subjects, subjects.everyone, options["seed"])
        found.repeated = (look(check_features(features), outcomes, options) or found).repeated
    roster = subjects.survey(options["seed"])[1] if found.repeated else None
    units = names[: len(names) - len(extractor.bypass) - len(extractor.joined)]
    return notes_on_units(found, units, outcomes, roster)


def notes_on_units(
    found: Findings, units: Sequence[str], outcomes: Outcomes, roster: Roster | None
) -> list[Note]:
    """Word the findings in features of which some are learned, and drop those that mislead there.

    Args:
        outcomes: Those of the rows that ``found.repeated`` counts.
        roster: The digests of the network's inputs, if they are known.
    """
    learned = set(units)
    of_units = [leak for leak in found.leaked if leak.column in learned]
    kept = Findings(
        leaked=[leak for leak in found.leaked if leak.column not in learned],
        repeated=[note for note in found.repeated if _are_subjects(note, outcomes, roster)],
        # A unit that few subjects set off is no error in the data.
        wild=[cell for cell in found.wild if cell.column not in learned],
    )
    return [*leaks.worded(of_units, remedy=_CHECK_THE_INPUT), *kept.notes(())]


def _are_subjects(repeats: Note, outcomes: Outcomes, roster: Roster | None) -> bool:
    """Tell repeated subjects from twins that coarse inputs or dead units make of strangers."""
    if roster is not None and roster.is_coarse:
        return False
    times = outcomes.time[np.array(repeats.fields["pairs"])]
    return bool((times[:, 0] == times[:, 1]).mean() > 0.5)


def is_news(note: Note, table: ArrayDataset | None) -> bool:
    """Whether a note says more than the warnings that reading the table gave."""
    if note.code != "leak" or table is None or table.encoder is None:
        return True
    said = {name for one in table.notes if one.code == "leak" for name in one.fields["columns"]}
    columns = [name for name in note.fields["columns"] if name in table.encoder.names]
    return not columns or not said.issuperset(table.encoder.sources(columns))


def _is_real(features: Features) -> bool:
    """Tell measurements from the ids of tokens."""
    return features.source.block(0, 1).is_floating_point()


def look(features: Features, outcomes: Outcomes, options: FitOptions) -> Findings | None:
    """Return what looks wrong in some features, or ``None`` if a fit would refuse them."""
    options = options | {"lam": 1.0, "unpenalized": None}
    try:
        null = single_null_fit(Problem.pose(features, outcomes, options), options)
    except InputError:  # A backbone may take what a fit does not, such as gaps.
        return None
    with exactly(null.positions.device):
        return look_at(null)[0]
