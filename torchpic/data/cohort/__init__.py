"""Tables to a cohort: joins, outcome coding and features. Here is what the readers return."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from torchpic.data.flow import Flow
from torchpic.messages import Note


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Subjects:
    """Features of some subjects, one row each.

    Attributes:
        features: Float and category columns, not yet encoded or imputed. If reading raised
            warnings, its ``attrs["doubts"]`` holds them, for the fit's result. Where the
            features file stays on disk, this is a ``Matrix``.
        ids: Each row's id, as text; its number from 1 if the data have no ids.
        id_column: The column that the ids came from, if any.
        strata: Each row's stratum, as text; from several columns, such as "sex=F, site=1".
        study: Each row's study, if several were stacked. The strata then start with it.
        patient: Each row's patient, where anything tells it, and else its id.
        notes: What was read, matched and dropped: a sentence each, with a ``code`` and ``fields``.
        types: Each feature's data type, such as "clinical" or "mutation". Empty for a lone table.
        flow: How many rows were read, lost and kept. None for subjects read for prediction.
        study_files: For a study, the name of the file that each data type was taken from.
        is_joined_by_position: Whether a features file had no ids, so was joined row by row.
    """

    features: pd.DataFrame
    ids: NDArray[Any]
    id_column: str | None = None
    strata: NDArray[Any] | None = None
    study: NDArray[Any] | None = None
    patient: NDArray[Any] | None = None
    notes: tuple[str, ...] = ()
    types: Mapping[str, str] = field(default_factory=dict)
    flow: Flow | None = None
    study_files: Mapping[str, str] = field(default_factory=dict)
    is_joined_by_position: bool = False

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        noun = "subjects" if getattr(self, "subject", None) is None else "rows"
        size = f"{len(self):,} {noun}, {self.features.shape[1]:,} features"
        return "\n  ".join([f"{type(self).__name__}: {size}", *self.notes])

    def take(self, rows: ArrayLike) -> Self:
        """Return the subjects at these positions, or under this mask."""
        chosen = np.arange(len(self))[np.atleast_1d(rows)]
        arrays: dict[str, Any] = {
            name: value[..., chosen]
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        return replace(self, features=self.features.take(chosen).reset_index(drop=True), **arrays)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cohort(Subjects):
    """Subjects with one outcome.

    Attributes:
        event: Whether each subject had the event.
        time: Each subject's follow-up time.
        weight: Case weights.
        entry: Entry times.
        subject: Each row's subject, as text, where rows are not independent.
        cause: With the option ``causes``, what ended each row: 0, or a cause's code or name.
            ``event`` is then that of any cause.
        unlisted_codes: The codes of the event column that ``causes`` does not list.
    """

    event: NDArray[np.bool_]
    time: NDArray[np.float64]
    weight: NDArray[np.float64] | None = None
    entry: NDArray[np.float64] | None = None
    subject: NDArray[Any] | None = None
    cause: NDArray[Any] | None = None
    unlisted_codes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Screen(Subjects):
    """Many problems on one table of features, in the shapes that ``fit_batch`` takes.

    Attributes:
        outcomes: Each problem's outcome.
        cohorts: Each problem's cohort, if there is a cohort column.
        event: ``(problems, subjects)``.
        time: ``(problems, subjects)``; finite everywhere, but meaningless outside ``subset``.
        subset: ``(problems, subjects)``; which subjects belong to each problem.
        weight: Case weights.
        entry: Entry times.
        subject: Each row's subject, as text, where rows are not independent.
        skipped: The outcomes that were asked for but cannot be used, each with the reason. One that
            is refused in a single cohort is called as in "OS in BRCA".
    """

    outcomes: tuple[str, ...]
    cohorts: tuple[str, ...] | None
    event: NDArray[np.bool_]
    time: NDArray[np.float64]
    subset: NDArray[np.bool_]
    weight: NDArray[np.float64] | None = None
    entry: NDArray[np.float64] | None = None
    subject: NDArray[Any] | None = None
    cause: NDArray[Any] | None = None
    unlisted_codes: tuple[str, ...] = ()
    skipped: Mapping[str, Note] = field(default_factory=dict)
