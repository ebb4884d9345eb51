"""The checks of the data where a backbone stands before the fit."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchpic.checks import repeats
from torchpic.checks.policy import Suspects, is_vouched
from torchpic.checks.rows import checked_rows
from torchpic.data import Slides
from torchpic.deep.extractor import Extractor
from torchpic.deep.subjects import SubjectReader
from torchpic.fitting.stepping import suspects_in
from torchpic.inputs.features import Features, check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import Roster
from torchpic.messages import InputError, Note, option, refusal
from torchpic.options.fit import FitOptions


def check_input_table(subjects: SubjectReader, options: FitOptions) -> Sequence[Note] | None:
    """Check a backbone's input before any training, and return ``None`` unless it is a table.

    A table tells more than what the backbone makes of it, and has names that the user knows.
    """
    table = subjects.table
    columns = table.features if table else None
    if table is None or columns is None or not (table.names or _is_real(columns)):
        return None
    whole = table.outcomes.within(subjects.positions)
    if (suspects := _suspects(columns, whole, options)) is None:
        return None
    found = checked_rows(columns, whole, options)
    # A data module groups the rows before it splits them, but a loader of one's own does not.
    is_grouped = whole.subject is None and found.subject is not None
    if is_grouped and (signs := repeats.find_repeats(columns, whole)):
        raise refusal(repeats.refusal(signs))
    if reason := suspects.refusal():
        raise refusal(reason)
    return [*found.notes[len(whole.notes) :], *suspects.notes()]


def check_embedded(
    extractor: Extractor,
    subjects: SubjectReader,
    features: Any,
    outcomes: Outcomes,
    options: FitOptions,
) -> Sequence[Note]:
    """Check a whole cohort whose input is no table, by the features that selection has of it."""
    names = extractor.names(features.shape[1])
    units = names[: extractor.count_units(len(names))]
    notes = check_units(check_features(features, names), units, outcomes, options)
    if (table := subjects.table) is not None and isinstance(table.x, Slides) and table.names:
        # The table beside the slides still shows its gaps and categories.
        beside = check_features(table.x.features), table.outcomes.within(subjects.positions)
        if reason := (_suspects(*beside, options) or Suspects()).refusal():
            raise refusal(reason)
    # The slides' reader has pooled each patient's rows and looked for copies, which spares a pass.
    if len(outcomes) < len(subjects) and extractor.layout.slide_width is None:
        # A patient's rows may lie on both sides of the split.
        features, outcomes = extractor.embed(subjects)
    check_repeats(check_features(features), outcomes, options, lambda: subjects.roster)
    return notes


def check_units(
    features: Features, units: Sequence[str], outcomes: Outcomes, options: FitOptions
) -> Sequence[Note]:
    """Check features of which some are learned, and return the doubts that remain."""
    found, learned = _suspects(features, outcomes, options) or Suspects(), set(units)
    if leaked := [leak.column for leak in found.leaked if leak.column in learned]:
        vouch = ["unit_*"] if leaked[0].startswith("unit_") else leaked
        text = (
            f"The learned feature {leaked[0]!r} may give the outcome away, and a model with it "
            "would seem far better than it is. Take out of the network's input what was not known "
            "at the start of follow-up. If all of it was known then, set "
            f"{option('model.vouch', vouch)}."
        )
        raise InputError("leak", text, columns=leaked, in_model=True)
    # A learned unit that is far out for a few subjects is no sign of an error in the data.
    found.coded = [code for code in found.coded if code.column not in learned]
    found.wild = [cell for cell in found.wild if cell.column not in learned]
    if reason := found.refusal():
        raise refusal(reason)
    return found.notes()


def check_repeats(
    features: Features, outcomes: Outcomes, options: FitOptions, roster: Callable[[], Roster | None]
) -> None:
    """Refuse repeated subjects among learned features, and odd episodes.

    Args:
        roster: Gives the digests of the inputs. It may take a pass, so it is called only on doubt.
    """
    if outcomes.subject is not None or is_vouched("subject", options["vouch"]):
        checked_rows(features, outcomes, options)
    elif signs := repeats.find_repeats(features, outcomes.within(outcomes.case_weights > 0)):
        times, digests = outcomes.time[signs.pairs], roster()
        # Inputs with few distinct values give different subjects the same features.
        if not (digests and digests.is_coarse) and np.mean(times[:, 0] == times[:, 1]) > 0.5:
            raise refusal(repeats.refusal(signs))


def _is_real(features: Features) -> bool:
    """Tell measurements from the ids of tokens."""
    return features.source.block(0, 1).is_floating_point()


def _suspects(features: Features, outcomes: Outcomes, options: FitOptions) -> Suspects | None:
    try:
        return suspects_in(features, outcomes, options)
    except InputError:  # A backbone may take what a fit does not, such as gaps.
        return None
