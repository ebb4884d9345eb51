"""Matching a table's columns and units to those of training, and finding its covariates."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpic.checks.units import TrainingScales, UnitCheck
from torchpic.data import Encoder, Slides
from torchpic.data.encoder import Unseen
from torchpic.data.io.frames import as_pandas
from torchpic.data.recipe import Recipe
from torchpic.deep.arrays import ArrayDataset, Parts
from torchpic.deep.batches import COLUMNS, SLIDES, as_tensor, count_subjects, parts_by_key
from torchpic.inputs.features import (
    Features,
    check_features,
    column_names,
    is_frame,
    repeated_columns,
)
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, listed, nearest_hint, option_name, refusal

_CELLS_AT_ONCE = 1 << 22


def covariate_names(wanted: Sequence[int | str], table: ArrayDataset | None) -> list[int | str]:
    """Return the columns that ``unpenalized`` stands for. Positions count before one-hot coding."""
    if table is None or table.names is None:
        return list(dict.fromkeys(wanted))
    if (encoder := table.encoder) is None:
        return list(dict.fromkeys(column_names(wanted, table.names)))
    names = column_names(wanted, encoder.columns)
    for name in names:
        if name not in encoder.columns and (role := table.roles.get(name.casefold())):
            why = " Each stratum has its own baseline hazard, which adjusts for it already."
            raise InputError(
                "column_has_role",
                f"{option_name('model.unpenalized')} names {name!r}, but that is the column of "
                f"{option_name(f'data.{role}')}, which cannot also be a covariate."
                f"{why * (role == 'strata')} Take it out of one of them.",
                column=name,
                role=role,
            )
    return list(encoder.expand(names))


@dataclass(frozen=True)
class InputLayout:
    """The training table's encoded columns, if named, and its encoder; or the input's parts."""

    names: Sequence[str] | None = None
    encoder: Encoder | None = None
    parts: Parts = None
    # Behind a backbone, the training table's means and ranges, to check new data's units by.
    measured: dict[str, Any] | None = field(default=None, compare=False)
    # How the training table was read, if it came from a file.
    reading: Recipe | None = field(default=None, compare=False)

    @classmethod
    def of(cls, table: ArrayDataset, *, measure: bool = False) -> Self:
        """Take the columns of a training table, and ``measure`` their scale if asked to."""
        measured = None
        if measure and (features := _as_table(table.x)) is not None:
            summaries = [
                np.stack([values.mean(0), values.std(0), values.min(0), values.max(0)])
                for _, values in _blocks(features)
            ]
            measured = {"rows": len(table), "summary": torch.from_numpy(np.hstack(summaries))}
        return cls(table.names, table.encoder, table.parts, measured, table.recipe)

    @property
    def recipe(self) -> Recipe | None:
        """What reads and encodes new subjects. A fold's encoder is not the whole cohort's."""
        if self.encoder is None:
            return None
        return replace(self.reading, encoder=self.encoder) if self.reading else Recipe(self.encoder)

    @property
    def slide_width(self) -> int | None:
        """The width of a patch, if the input is slides; ``names`` then go past the backbone."""
        width = self.parts.get(SLIDES) if isinstance(self.parts, dict) else None
        return width if isinstance(width, int) else None

    def match(self, x: Any) -> Any:
        """Return an input with the keys and all the columns of training, in its order."""
        if isinstance(x, Slides):
            return replace(x, features=self._beside_slides(x.features, len(x)))
        if self.slide_width is not None and self.names:
            bags, given = (x[SLIDES], x.get(COLUMNS)) if isinstance(x, Mapping) else (x, None)
            return {SLIDES: bags, COLUMNS: self._beside_slides(given, count_subjects(bags))}
        if isinstance(self.parts, dict) and isinstance(x, Mapping | tuple):
            given = dict(parts_by_key(x))
            matched = {
                key: _layout_of_part(part).match(given[key])
                for key, part in self.parts.items()
                if key in given
            }
            matched |= {key: part for key, part in given.items() if key not in matched}
            return matched if isinstance(x, Mapping) else tuple(map(matched.get, given))
        if self.names is None or not is_frame(x):
            return x
        frame = as_pandas(x)
        found = self._present(frame.rename(columns=str), "error", encoded=False)
        if lack := self._lack("x", set(self.names) - set(found.columns), None, frame.columns):
            raise refusal(lack)
        return found[list(self.names)]

    def _beside_slides(self, columns: Any, subjects: int) -> Any:
        if columns is None or self.slide_width is None or not self.names:
            columns = pd.DataFrame(index=range(subjects))
        return InputLayout(self.names, self.encoder).match(columns) if self.names else columns

    def align(self, data: Any, needed: Collection[str] | None, unseen: Unseen = "mean") -> Any:
        """Return a dataset with the columns, levels and imputation of training.

        Args:
            needed: The columns that must be there; ``None`` for all. Others are NaN if absent.
            unseen: What a new level gives, as in ``Encoder.transform``.
        """
        if not isinstance(data, ArrayDataset):
            return data
        if isinstance(data.x, Slides):
            table = self.align(replace(data, x=data.x.features), needed, unseen)
            return replace(table, x=replace(data.x, features=table.x))
        if data.names is None:
            return data if data.parts is None else replace(data, x=self.match(data.x))
        if self.names is None:
            if data.encoder is not None:
                raise InputError(
                    "unnamed_columns",
                    f"The model was fitted on columns without names, so those of {data.origin} "
                    "cannot be matched to them. Use SurvivalDataModule.from_arrays.",
                )
            return data
        if data.encoder is self.encoder and data.names == list(self.names):
            return data
        frame, encoded = data.source, self.encoder is not None and data.encoder is self.encoder
        if frame is None or encoded:
            frame = data.x
            if not isinstance(frame, pd.DataFrame):
                frame = pd.DataFrame(as_tensor(frame).cpu().double().numpy(force=True))
            frame = frame.set_axis(data.names, axis=1)
        frame = self._present(frame, unseen, encoded)
        absent = set(self.names) - set(frame.columns)
        aligned = replace(
            data,
            x=frame.reindex(columns=list(self.names)),
            names=list(self.names),
            encoder=self.encoder,
            absent=frozenset(absent),
        )
        if lack := self.lack(aligned, needed):
            raise refusal(lack)
        return aligned

    def check_units(self, x: Any, vouch: Collection[str] | None) -> None:
        """Refuse a matched table that is not on the ``measured`` scale."""
        if self.measured is None or (table := _as_table(x)) is None:
            return
        summary, check = self.measured["summary"].numpy(force=True), UnitCheck(vouch)
        if len(table.names) != summary.shape[1]:
            return
        names, rows = self.names or table.names, self.measured["rows"]
        scales = TrainingScales(names, summary[0], summary[1], summary[2:], rows)
        for at, values in _blocks(table):
            # The network's weights are unknown, so each column has an equal part of its variance.
            check.add(values, scales.take(at), np.full(len(at), len(table.names) ** -0.5))
        check.finish()

    def lack(self, aligned: Any, needed: Collection[str] | None) -> Note | None:
        """Say which of the needed columns an aligned dataset did not have."""
        if not isinstance(aligned, ArrayDataset):
            return None
        given = () if aligned.source is None else aligned.source.columns
        return self._lack(aligned.origin, aligned.absent, needed, given)

    def _lack(
        self, origin: str, absent: Collection[str], needed: Collection[str] | None, given: Any
    ) -> Note | None:
        wanted = (self.names or ()) if needed is None else needed
        if not absent or not (missing := [name for name in wanted if name in absent]):
            return None
        if self.encoder is not None:
            missing = self.encoder.sources(missing)
        others = set(map(str, given)) - set(self.names or ())
        return Note(
            "missing_columns",
            f"{origin} lacks the columns {listed(missing)}, which the model uses."
            f"{nearest_hint(missing[0], others)} Add or rename them.",
            columns=missing,
        )

    def _present(self, frame: pd.DataFrame, unseen: Unseen, encoded: bool) -> pd.DataFrame:
        """Return those of the encoded columns that a frame has, or gives."""
        wanted, encoder = set(self.names or ()), self.encoder
        if twice := [name for name in frame.columns[frame.columns.duplicated()] if name in wanted]:
            raise repeated_columns(twice)
        if encoder is not None and not encoded:
            # A frame that has indicator columns in place of their source is encoded already.
            has_indicators = not (wanted - set(encoder.columns)).isdisjoint(frame.columns)
            if not has_indicators or set(encoder.origins) <= set(frame.columns):
                frame = Recipe(encoder).encode(frame, unseen=unseen)
        return frame[[name for name in frame.columns if name in wanted]]


def _layout_of_part(part: Parts) -> InputLayout:
    return InputLayout(part) if isinstance(part, list) else InputLayout(parts=part)


def _as_table(x: Any) -> Features | None:
    """Return an input that is a table of measurements, or else ``None``.

    Integers are token ids. A tensor that needs a gradient comes from an attribution method, which
    also tries points that are no subject's.
    """
    x = x.features if isinstance(x, Slides) else x
    if isinstance(x, Tensor):
        is_table = x.ndim == 2 and x.is_floating_point() and not x.requires_grad
    else:
        is_table = is_frame(x) or (
            isinstance(x, np.ndarray) and x.ndim == 2 and x.dtype.kind == "f"
        )
    return check_features(x) if is_table and all(x.shape) else None


def _blocks(table: Features) -> Iterator[tuple[Array, Array]]:
    length, width = table.source.shape
    step = max(1, _CELLS_AT_ONCE // length)
    for start in range(0, width, step):
        values = table.source.block(start, start + step).cpu().double().numpy(force=True)
        # Whatever else is wrong with these is refused by name where they are used.
        yield np.arange(start, start + values.shape[1]), np.where(np.isinf(values), np.nan, values)
