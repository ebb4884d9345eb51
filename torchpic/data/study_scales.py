"""Each study's own scale: learned when cohorts are stacked, and replayed for new subjects."""

import hashlib
import os
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from torchpic.data.cells import Floats
from torchpic.data.counts import are_counts, fit_for_logs, sampled
from torchpic.data.io.archives import ENDINGS, Folder, is_archive
from torchpic.data.io.columns import FrameReader
from torchpic.data.io.names import NameIndex
from torchpic.data.measurements import Measurements
from torchpic.data.notes import Notes
from torchpic.data.preparation import Preparation, Scopes
from torchpic.data.scales import Scales
from torchpic.inputs.outcomes import NEW_STUDY
from torchpic.messages import InputError, counted, listed, option
from torchpic.options.checks import check_choice

# With fewer subjects, a study's means and spreads are mostly noise.
LEAST_SUBJECTS = 10
# The key of a frame's ``attrs`` that says that its columns are scaled within studies.
_SCALED = "scaled_within_studies"
# Columns that were counts in training are judged as a matrix of this width, however few they are.
_WIDE = 1000
# Rounding to so many decimals gives whole numbers back.
_DECIMALS = 10


@dataclass(frozen=True, eq=False)
class StudyScale:
    """One study's transforms, and its columns' means and standard deviations after them.

    Attributes:
        files: The file from which each of its data types was taken.
        digest: The ``digest_of`` its path, by which it is known again.
    """

    transforms: Scales
    columns: list[str]
    center: Floats
    spread: Floats
    rows: int
    files: dict[str, str] = field(default_factory=dict)
    digest: str = ""

    @classmethod
    def of(cls, frame: pd.DataFrame, transforms: Scales, columns: list[str]) -> Self:
        """Measure some columns of a study."""
        values = pd.DataFrame(_transformed(frame, transforms, columns))
        # A constant column becomes 0, and not its rounding errors.
        spread = values.std(ddof=0).where(values.min() < values.max(), np.inf)
        return cls(transforms, columns, values.mean().to_numpy(), spread.to_numpy(), len(frame))

    def scaled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a frame with those of the columns that it has on this scale."""
        names, center, spread = self._of(frame)
        return _with(frame, names, (_transformed(frame, self.transforms, names) - center) / spread)

    def unscaled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Undo ``scaled``, but for the transforms."""
        names, center, spread = self._of(frame)
        values = frame[names].to_numpy() * np.nan_to_num(spread, posinf=0) + center
        return _with(frame, names, values.round(_DECIMALS))

    def _of(self, frame: pd.DataFrame) -> tuple[list[str], Floats, Floats]:
        has = pd.Index(self.columns).isin(frame.columns)
        return [*compress(self.columns, has)], self.center[has], self.spread[has]


def transformed_by(transforms: Iterable[Scales]) -> list[str]:
    """Return the columns that get a logarithm or ranks in any study."""
    return [*{name for each in transforms for name in (*each.logged, *each.ranked)}]


def _with(frame: pd.DataFrame, names: list[str], values: Floats) -> pd.DataFrame:
    changed = pd.DataFrame(values, index=frame.index, columns=names, copy=False)
    return pd.concat([changed, frame.drop(columns=names)], axis=1)[frame.columns]


def _transformed(frame: pd.DataFrame, transforms: Scales, names: list[str]) -> Floats:
    factors = transforms.factors(FrameReader(frame), names)
    return transforms.apply(frame[names].to_numpy(dtype=np.float64), names, factors)


def learn_transforms(
    frame: pd.DataFrame, types: Mapping[str, str], transform: Any, notes: Notes, *, is_new: bool
) -> tuple[Scales, Any]:
    """Learn the transforms that are asked for, and a logarithm for any other raw counts.

    Returns:
        Those, and ``transform`` with the data types that a plain one is for.
    """
    columns = FrameReader(frame.select_dtypes("number"))
    scopes, said = Scopes(columns.names, types, is_strict=not is_new), Notes()
    numeric = Measurements(columns, scopes, {}, said)
    settled = numeric.settled(Preparation(transform=transform, min_carriers=0))
    numeric.learn(settled, (), None)
    notes.take_over(said, without="filtered")
    return numeric.scales, settled.transform


@dataclass(frozen=True, eq=False)
class StudyScales:
    """How the studies of a stacked cohort were scaled.

    Attributes:
        by_name: Each study's scale.
        types: The data type of each scaled column, if they have any.
        transform: The option of that name, which a new cohort gets too.
    """

    by_name: dict[str, StudyScale]
    types: dict[str, str]
    transform: Any = None

    @property
    def columns(self) -> list[str]:
        """The columns that are scaled. Indicators, other codes and categories are not."""
        return next(iter(self.by_name.values())).columns

    @staticmethod
    def of_frame(x: Any) -> "StudyScales | None":
        """Return the scales that ``mark`` left on some features."""
        return getattr(getattr(x, "attrs", {}).get(_SCALED), "scales", None)

    def mark(self, frame: pd.DataFrame) -> None:
        """Note in a frame's ``attrs`` that it is scaled, and how."""
        frame.attrs[_SCALED] = mark = _Mark(listed([*self.by_name]))
        mark.scales = self

    def check_scaled(self, frame: pd.DataFrame, wanted: Collection[str]) -> None:
        """Refuse columns as a study has them, which a model would take for scaled ones."""
        if _SCALED not in frame.attrs and (raw := [*{*wanted}.intersection(self.columns)]):
            text = (
                f"The model takes {listed(sorted(raw), 3)} scaled within each study, and this "
                "frame is not known to be. Give result.recipe.read(x).features, with study=NAME "
                f"for subjects of {listed([*self.by_name])}; or, for a whole new cohort, use "
                "standardize=True in validate or adapt. An array is taken as scaled."
            )
            raise InputError("not_scaled", text, columns=sorted(raw))

    def companions(self, sources: Sequence[str]) -> list[str]:
        """Return the columns that show whether these are raw counts, and give their totals."""
        kinds = {self.types.get(name) for name in {*sources}.intersection(self.columns)}
        return [name for name in self.columns if self.types.get(name) in kinds]

    def name_of(self, path: Any, given: str | None) -> str:
        """Return the training study that is given or that a path holds, or else "new study"."""
        if given is not None:
            return check_choice("data.study", given, [*self.by_name, NEW_STUDY])
        if not (digest := digest_of(path)):
            return NEW_STUDY
        if same := [name for name, scale in self.by_name.items() if scale.digest == digest]:
            return same[0]
        parts = name_parts(path)
        for name in self.by_name.keys() & {"/".join(parts[at:]) for at in range(len(parts))}:
            text = (
                f"These data have the name of the training study {name!r}, but other contents. "
                f"Set {option('data.study')} to {name!r} if they are of that study, and measured "
                f"alike, or else to {NEW_STUDY!r}."
            )
            raise InputError("unclear_study", text, study=name)
        return NEW_STUDY

    def scaled(self, frame: pd.DataFrame, study: str | None, notes: Notes) -> pd.DataFrame:
        """Scale subjects as their training study was, or else as a study of their own."""
        if _SCALED in frame.attrs:
            return frame
        present = NameIndex(labels := [*map(str, frame.columns)]).present(self.columns)
        found = NameIndex(labels).require_all(present)
        frame = frame.rename(columns=dict(zip(frame.columns[found], present, strict=True)))
        if study in self.by_name:
            text = f"Took these for subjects of the training study {study!r}, and scaled them so."
            notes.add("scaled_as_study", text, study=study)
            scaled = self.by_name[study].scaled(frame)
        else:
            scaled = self._on_its_own(frame[present], notes).scaled(frame) if present else frame
        scaled.attrs = dict(frame.attrs)
        self.mark(scaled)
        return scaled

    def _on_its_own(self, frame: pd.DataFrame, notes: Notes) -> StudyScale:
        if len(frame) < LEAST_SUBJECTS:
            text = (
                f"The model's features are scaled within each study, which takes {LEAST_SUBJECTS} "
                f"subjects, but these data have {len(frame)}. Give the whole cohort or, if these "
                f"are of {listed([*self.by_name])}, say which in {option('data.study')}."
            )
            raise InputError("too_few_subjects", text, subjects=len(frame))
        transforms = learn_transforms(frame, self.types, self.transform, notes, is_new=True)[0]
        were_counts = {name for each in self.by_name.values() for name in each.transforms.logged}
        if self.transform is None and not transforms:
            counts = frame.loc[:, frame.columns.isin(were_counts)]
            values = counts.to_numpy(dtype=np.float64)
            if are_counts(values[:, sampled(values.shape[1])], _WIDE, "counts"):
                transforms = Scales([*counts.columns[fit_for_logs(values, "counts")]])
        text = (
            f"Scaled {counted(frame.shape[1], 'column')} within this cohort, as a new study. So "
            f"each prediction depends on the other subjects. If they are of "
            f"{listed([*self.by_name])}, say which in {option('data.study')}."
        )
        notes.add("scaled_as_new_study", text, count=frame.shape[1])
        return StudyScale.of(frame, transforms, [*frame.columns])

    def as_read(self, frame: pd.DataFrame, study: str) -> pd.DataFrame:
        """Return one study's rows in its own units, without the columns that any transforms."""
        transformed = transformed_by(each.transforms for each in self.by_name.values())
        return self.by_name[study].unscaled(frame.drop(columns=transformed, errors="ignore"))

    def studies_in(self, strata: NDArray[Any] | None) -> NDArray[Any] | None:
        """Return each row's study, if these are strata as ``crossed`` makes them."""
        if strata is None:
            return None
        labels, codes = np.unique(strata, return_inverse=True)
        names = sorted(self.by_name, key=len, reverse=True)
        found = [
            next((name for name in names if f"{label}, ".startswith(f"{name}, ")), None)
            for label in labels
        ]
        return None if None in found else np.array(found)[codes]

    def state_dict(self) -> dict[str, Any]:
        """Return the state as lists, numbers and tensors."""
        by_name = {
            name: {
                "transforms": scale.transforms.state_dict(),
                "moments": torch.from_numpy(np.stack([scale.center, scale.spread])),
                "rows": scale.rows,
                "files": scale.files,
                "digest": scale.digest,
            }
            for name, scale in self.by_name.items()
        }
        return vars(self) | {"by_name": by_name, "columns": self.columns}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild the scales."""
        by_name = {}
        for name, saved in state["by_name"].items():
            transforms = Scales.from_state_dict(saved["transforms"])
            center, spread = saved["moments"].numpy(force=True)
            rest = (saved[key] for key in ("rows", "files", "digest"))
            by_name[name] = StudyScale(transforms, state["columns"], center, spread, *rest)
        return cls(by_name, state["types"], state["transform"])


class _Mark(str):
    """Text, so that a frame can still be written to any file, which pandas need not copy."""

    scales: StudyScales

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def crossed(study: str, strata: NDArray[Any] | None, rows: int) -> NDArray[Any]:
    """Return the strata of one study's rows: its name, followed by any others."""
    return np.full(rows, study) if strata is None else np.char.add(f"{study}, ", strata)


def check_stratified(x: Any, strata: Any, rows: Sized | None = None) -> None:
    """Refuse to fit more than one study of a stacked cohort, or of its rows, with one baseline."""
    if strata is not None or not (scales := StudyScales.of_frame(x)):
        return
    if len(x if rows is None else rows) > max(each.rows for each in scales.by_name.values()):
        text = (
            f"x holds the studies {listed([*scales.by_name])}, which each need their own baseline "
            "hazard. Give strata=cohort.strata."
        )
        raise InputError("design_missing", text, missing=["strata"])


def digest_of(path: Any) -> str:
    """Return a digest of a file, or of a study's clinical files. A frame has none."""
    if not isinstance(path, str | os.PathLike) or not (whole := Path(path).expanduser()).exists():
        return ""
    digest, files = hashlib.sha256(), [whole]
    if whole.is_dir() or is_archive(whole):
        folder = Folder(whole, lambda file: "clinical" in file.name.lower(), depth=3)
        files = [folder.files[name] for name in sorted(folder.files)]
    for file in files:
        with file.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest() if files else ""


def name_parts(path: Any) -> list[str]:
    """Return a study's folders and then its name, without the file's ending. A frame has none.

    >>> name_parts("/data/luad_tcga.tar.gz")[-2:], name_parts("/data/a.1.csv.gz")[-1]
    (['data', 'luad_tcga'], 'a.1')
    """
    if not isinstance(path, str | os.PathLike):
        return []
    whole = Path(os.path.abspath(Path(path).expanduser()))
    name = whole.name
    if not whole.is_dir():
        archives = (name[: -len(end)] for end in ENDINGS if name.lower().endswith(end))
        name = next(archives, Path(name.removesuffix(".gz")).stem)
    return [*whole.parts[1:-1], name]
