"""A selection, with all that turns a subject's input into the features that it weighs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from torchpic.data import Slides
from torchpic.deep.batches import count_subjects, indexable, labelled, take
from torchpic.deep.columns import InputLayout
from torchpic.deep.extractor import Extractor
from torchpic.deep.runtime import evaluating
from torchpic.deep.subjects import SubjectReader
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, warn
from torchpic.results.record import Status
from torchpic.results.result import PICResult


@dataclass
class Fitted:
    """The layout, then the extractor, then the selection.

    Args:
        selection: A result that takes the extractor's features as they are.
        rows: Positions of the subjects that selection used.
        cohort: The digest of the outcomes of all fitted subjects, if it is known.
        features: The features that selection used, which are not saved.
        result: The selection together with all the rest, once that has been asked for.
    """

    selection: PICResult
    extractor: Extractor
    rows: list[int]
    cohort: str | None = None
    features: Any = None
    result: PICResult | None = None

    @property
    def layout(self) -> InputLayout:
        """The training table's columns."""
        return self.extractor.layout

    @property
    def needed(self) -> list[str] | None:
        """The columns that new subjects must have; ``None`` for all, which a backbone takes."""
        if self.extractor.backbone is not None:
            return None
        return [self.selection.names[position] for position in self.selection.used]

    def vouch_for(self, columns: str | Sequence[str]) -> Self:
        """As ``PICResult.vouch_for``."""
        return replace(self, selection=self.selection.vouch_for(columns), result=None)

    def embed_subjects(self, subjects: SubjectReader) -> tuple[Any, Outcomes]:
        """Return the features and outcomes of other subjects, whose table has been aligned."""
        if subjects.table is not None:
            self.layout.check_units(subjects.table.x, self.selection.options["vouch"])
        return self.extractor.embed(subjects)

    def embed(self, x: Any, batch_size: int = 256) -> Any:
        """Return the features that ``result`` takes; with no backbone that is the input itself."""
        if self.extractor.backbone is None:
            return x
        check_aligned(x=labelled(x))
        self.layout.check_units(x := self.layout.match(x), self.selection.options["vouch"])
        x = indexable(x)
        subjects = count_subjects(x)
        if subjects == 0:
            raise InputError("no_subjects", "x holds no subjects.")
        if isinstance(x, Slides):
            batch_size = min(batch_size, x.batch_size)
        batches = np.array_split(np.arange(subjects), range(batch_size, subjects, batch_size))
        with evaluating(self.extractor.backbone):
            return torch.cat([self.extractor(take(x, rows), len(rows)) for rows in batches])


def warn_unless_converged(result: PICResult) -> None:
    """Repeat, for a model that is being loaded, the warning that its fit gave or held back."""
    if result.status == Status.MAX_ITER or not result.predicts_soundly:
        status = result.status.value
        text = f"The model has the status {status!r}, so its predictions may be far off."
        warn(Note("not_converged", f"{text} {result.reason}", status=status))
