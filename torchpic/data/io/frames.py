"""From frames in memory, of pandas or Polars and in any dtype, to a table."""

from decimal import Decimal
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from torchpic.data.cells import MISSING, NOT_A_NUMBER, Floats, as_text, as_texts
from torchpic.data.io.numbers import MOST_CODES
from torchpic.data.io.table import Table
from torchpic.messages import InputError

_NUMBERS = (Real, Decimal, np.bool_)


class Frame(Protocol):
    """A DataFrame of pandas or Polars."""

    @property
    def columns(self) -> Any: ...


def as_pandas(frame: Any) -> pd.DataFrame:
    """Return a frame as pandas has it. Polars' own conversion rounds long ids that have gaps."""
    if isinstance(frame, pd.DataFrame):
        return frame
    if not hasattr(frame, "lazy"):
        message = f"Got a {type(frame).__name__}. Give a DataFrame of pandas or Polars."
        raise InputError("not_a_frame", message, type=type(frame).__name__)
    columns = frame.lazy().collect().get_columns()
    return pd.DataFrame({column.name: _from_polars(column) for column in columns})


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind in ("Enum", "Categorical"):
        return pd.Categorical(
            column.to_list(), list(column.dtype.categories) if kind == "Enum" else None
        )
    # With gaps, NumPy would round long ids to floats.
    is_exact = column.dtype.is_integer() and not column.null_count() and "128" not in kind
    if is_exact or column.dtype.is_float() or kind in ("Duration", "Date", "Datetime"):
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype=object)


def table_from_frame(frame: pd.DataFrame, source: str, names: list[str] | None = None) -> Table:
    """Make a table of typed columns.

    Unless the columns' ``names`` are given, an index that says more than the row's place is kept.
    """
    index = frame.index
    if names is None and (
        any(name is not None for name in index.names) or index.dtype.kind not in "iu"
    ):
        labels = index.to_frame(index=False)
        labels.columns = pd.Index(["" if name is None else name for name in index.names])
        labels = labels.loc[:, [name not in frame.columns for name in labels.columns]]
        frame = pd.concat([labels, frame.reset_index(drop=True)], axis=1)
    is_numeric = np.array([dtype.kind in "biuf" for dtype in frame.dtypes.tolist()], dtype=bool)
    texts, categories = {}, {}
    numeric = frame if is_numeric.all() else frame.iloc[:, is_numeric]
    values = numbers = with_quiet_gaps(numeric.to_numpy(dtype=np.float64, na_value=np.nan))
    if not is_numeric.all():
        values = np.full(frame.shape, np.nan, order="F")
        values[:, is_numeric] = numbers
    for position in np.flatnonzero(~is_numeric).tolist():
        column = frame.iloc[:, position]
        if column.dtype.kind == "m":
            values[:, position] = column.dt.total_seconds() / 86_400
            continue
        if str(column.dtype).startswith("dictionary"):  # Arrow's categories.
            column = column.astype(object).astype("category")
        is_coded = isinstance(column.dtype, pd.CategoricalDtype)
        cells = (column.cat.categories if is_coded else column).tolist()
        rows = column.cat.codes.to_numpy() if is_coded else np.arange(len(cells))
        # The last entry serves the code -1, which is missing.
        found = _as_numbers([*cells, None])
        if found is None:
            texts[position] = as_texts([*cells, None])[rows]
        else:
            values[:, position] = found[rows]
        if is_coded and (found is None or not _is_measurement(found[:-1])):
            categories[position] = list(as_texts(cells))
    return Table(
        source=source,
        names=names or [as_text(name) for name in frame.columns.tolist()],
        values=values,
        texts=texts,
        rows=np.arange(1, len(frame) + 1),
        # From the frame, since floats cannot hold long whole-number ids.
        written=lambda positions: [as_texts(frame.iloc[:, at].tolist()) for at in positions],
        categories=categories,
    )


def _as_numbers(cells: list[Any]) -> Floats | None:
    """Read objects that are numbers or gaps. Written out, 1.234 could pass for thousands."""
    numbers = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if isinstance(cell, _NUMBERS) and not isinstance(cell, np.timedelta64):
            numbers[row] = float(cell)
        elif (text := as_text(cell).casefold()) not in MISSING and text not in NOT_A_NUMBER:
            return None
    return None if np.isnan(numbers).all() else numbers


def _is_measurement(levels: Floats) -> bool:
    """Say whether numbers are too many and too fine to be the codes of a category."""
    return len(levels) > MOST_CODES and bool((levels > np.floor(levels)).any())


def with_quiet_gaps(values: Floats) -> Floats:
    """Replace R's NA, a signalling NaN on which every sum would warn, by the usual one."""
    gaps = np.isnan(values)
    return np.where(gaps, np.nan, values) if gaps.any() else values
