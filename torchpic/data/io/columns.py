"""A frame's columns as numbers or as text, a few at a time, so that a wide one is never copied."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from torchpic.data.cells import Floats, Positions, as_slice
from torchpic.data.io.frames import Frame, as_pandas, table_from_frame
from torchpic.data.io.table import Table
from torchpic.messages import InputError

_CELLS_AT_ONCE = 1 << 20


class FrameReader:
    """Reads a frame by the positions of its columns."""

    def __init__(self, frame: Frame) -> None:
        self.frame = as_pandas(frame)
        self.names = [str(name) for name in self.frame.columns.tolist()]

    def __len__(self) -> int:
        return len(self.frame)

    def named(self, positions: Positions | list[int]) -> list[str]:
        """Return the names of some columns."""
        return [self.names[at] for at in positions]

    def without(self, names: Collection[str]) -> "FrameReader":
        """Return the other columns."""
        if not names:
            return self
        return FrameReader(self.frame.iloc[:, [name not in names for name in self.names]])

    def not_plain(self) -> list[int]:
        """Return the columns whose type is not one of numbers."""
        return [at for at, dtype in enumerate(self.frame.dtypes) if dtype.kind not in "biuf"]

    def table(self, positions: Positions | list[int]) -> Table:
        """Return some columns as a table."""
        part: pd.DataFrame = self.frame.iloc[:, as_slice(positions)]
        names, dtypes = self.named(positions), part.dtypes.tolist()
        if dated := [dtype for dtype in set(dtypes) if dtype.kind == "M"]:
            name = names[dtypes.index(dated[0])]
            message = (
                f"Column {name!r} holds dates. Turn it into a number, such as days, or leave it "
                "out."
            )
            raise InputError("dates_as_feature", message, column=name)
        table = table_from_frame(part, "the table", names)
        table.mark = "."
        return table

    def blocks(self, positions: Positions) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of these columns as floats, which may be views of the frame."""
        step = max(1, _CELLS_AT_ONCE // max(1, len(self)))
        for start in range(0, len(positions), step):
            span = slice(start, start + step)
            yield span, _numbers(self.table(positions[span]))


def _numbers(table: Table) -> Floats:
    remedy = "Correct it or make it missing; or give the column the category type before fitting"
    for position in table.texts:
        table.values[:, position] = table.numbers(position, remedy)
    remedy = "Correct it, or make it missing to have it imputed"
    table.check_finite(table.values, range(len(table)), range(len(table.names)), remedy)
    return np.asarray(table.values)
