"""A table of the subjects' characteristics, as a paper's first table has them."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchpic.data.cells import Texts, as_texts, to_category
from torchpic.data.data_types import CLINICAL
from torchpic.data.encoder import Encoder
from torchpic.data.io.columns import FrameReader
from torchpic.data.io.frames import Frame, as_pandas
from torchpic.data.matrix import Matrix
from torchpic.data.study_scales import StudyScales
from torchpic.inputs.features import ArrayLike, is_frame
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import as_vector, code_strata
from torchpic.metrics.checks import check_follow_up
from torchpic.metrics.curves import curve_of
from torchpic.results.model import Model

# The report's table is kept to this size. Of a wide table without types, most columns are genes.
_MOST_COLUMNS, _MOST_ROWS, _WIDE = 10, 24, 60
_USUAL = re.compile(r"(?i)(?<![a-z])(?:age|sex|gender|stage|grade|trt|treatment|arm)(?![a-z])")
# Where there are many levels they may be ids, so one is named only if it has so many subjects.
_LEAST_NAMED = 5
_MOST_LEVELS = 10
# Numbers with so few values are codes, such as a stage.
_MOST_CODES = 5


def characteristics(
    x: Frame,
    event: ArrayLike,
    time: ArrayLike,
    *,
    by: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
) -> pd.DataFrame:
    """Describe a cohort: its events, its follow-up and each column of ``x``.

    Args:
        x: The columns to describe, with their categories and gaps.
        event: As in ``fit``.
        time: As in ``fit``.
        by: A label for each row, such as a trial's arm, for a column each.
        entry: As in ``fit``.
        subject: As in ``fit``. Each subject is described by its first row.

    Returns:
        Text, under ``characteristic``, ``level``, and ``All`` or each label.

    >>> from torchpic.data import load_cohort
    >>> lung = load_cohort("lung")
    >>> characteristics(lung.features[["age"]], lung.event, lung.time).iloc[[1, -1]]
      characteristic           level         All
    1         Events                   121 (72%)
    3            age  median (Q1–Q3)  64 (57–70)
    """
    frame = as_pandas(x)
    outcomes = check_follow_up(
        event, time, beside=x, length=len(frame), entry=entry, subject=subject
    )
    groups = {"All": (frame, outcomes)}
    if by is not None:
        codes, labels = code_strata(as_vector("by", by, len(frame)), name="by")
        rows = {label: np.flatnonzero(codes == code) for code, label in enumerate(labels)}
        groups = {label: (frame.iloc[at], outcomes.take(at)) for label, at in rows.items()}
    return _table_of(groups, [*map(str, frame.columns)])


def usual_table(
    model: Model,
    groups: Mapping[str, tuple[Any, Outcomes]],
    encoder: Encoder | None = None,
    types: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Describe a fit's subjects by a few clinical columns, with those that it uses first.

    Args:
        groups: Each group's table and outcomes. Of an array, only the outcomes are described.
        types: Each column's data type; by default the encoder's.
    """
    if encoder is None and model.recipe is not None:
        encoder = model.recipe.encoder
    frames: dict[str, tuple[pd.DataFrame, Outcomes]] = {}
    for name, (x, outcomes) in groups.items():
        x = x.table if isinstance(x, Matrix) else x
        frame = as_pandas(x) if is_frame(x) else pd.DataFrame(index=range(len(outcomes)))
        frames |= _in_studies(name, frame, outcomes, encoder)
    origin = {name: name for name in model.fits[0].names}
    if encoder is not None:
        spreads = np.ones(len(encoder.names)) if encoder.spreads is None else encoder.spreads
        encoded = zip(encoder.names, encoder.origins, spreads, strict=True)
        origin = {name: source for name, source, spread in encoded if spread or name != source}
        types = types or encoder.types
    # A column that was no candidate may hold the subjects' ids.
    candidates = {*origin.values()}
    columns = [str(name) for name in next(iter(frames.values()))[0] if str(name) in candidates]
    used = {origin.get(result.names[at]) for result in model.fits for at in result.used}
    if types:
        columns = [name for name in columns if types.get(name) == CLINICAL]
    elif len(columns) > _WIDE:
        columns = [name for name in columns if name in used or (encoder and name in encoder.levels)]
    wanted = sorted(columns, key=lambda name: (name not in used, not _USUAL.search(name)))
    table = _table_of(frames, wanted[:_MOST_COLUMNS])
    # Whole columns go from the end until it fits.
    cut = {*table["characteristic"][_MOST_ROWS:]}
    table = table[~table["characteristic"].isin(cut)]
    table.attrs["left_out"] = len(columns) - len({*wanted[:_MOST_COLUMNS]} - cut)
    return table


def _in_studies(
    group: str, frame: pd.DataFrame, outcomes: Outcomes, encoder: Encoder | None
) -> dict[str, tuple[pd.DataFrame, Outcomes]]:
    """Part a group by study, if it has several, each in its own units again."""
    studies = StudyScales.of_frame(frame) or (encoder and encoder.studies)
    if not studies or (study_of := studies.studies_in(outcomes.stratum_names)) is None:
        return {group: (frame, outcomes)}
    parts = {}
    for name in dict.fromkeys(study_of.tolist()):
        rows = np.flatnonzero(study_of == name)
        as_read = studies.as_read(frame.take(rows), name)
        parts[name if group == "Fitted" else f"{name}: {group}"] = as_read, outcomes.take(rows)
    return parts


def _table_of(
    groups: Mapping[str, tuple[pd.DataFrame, Outcomes]], columns: Sequence[str]
) -> pd.DataFrame:
    """``characteristics`` for checked groups. A column that a group lacks is missing there."""
    frames, outcomes = zip(*groups.values(), strict=True)
    ends = [*map(_outcome_cells, outcomes)]
    rows = [[name, "", *(cells[name] for cells in ends)] for name in ends[0]]
    firsts, readers = [*map(_first_rows, outcomes)], [*map(FrameReader, frames)]
    places = [{name: at for at, name in enumerate(reader.names)} for reader in readers]
    strata = [group.stratum_names for group in outcomes]
    if all(names is not None for names in strata):
        texts = [as_texts(np.asarray(names)[at]) for names, at in zip(strata, firsts, strict=True)]
        rows += [["Stratum", *cells] for cells in _levels(texts, ())]
    for name in columns:
        parts = [
            reader.frame.iloc[first, place[name]] if name in place else pd.Series(np.nan, first)
            for reader, first, place in zip(readers, firsts, places, strict=True)
        ]
        rows += [[name, *cells] for cells in _described(parts)]
    return pd.DataFrame(rows, columns=["characteristic", "level", *groups])


def _first_rows(outcomes: Outcomes) -> Any:
    """Return each subject's earliest row."""
    if outcomes.subject is None:
        return np.arange(len(outcomes))
    order = np.argsort(outcomes.time, kind="stable")
    return order[np.unique(outcomes.subject[order], return_index=True)[1]]


def _outcome_cells(outcomes: Outcomes) -> dict[str, str]:
    events, last, entry = int(outcomes.event.sum()), np.arange(len(outcomes)), outcomes.entry
    cells = {"Subjects": f"{outcomes.n_subjects:,}", "Events": _counted(events, len(outcomes))}
    if outcomes.subject is not None:
        order = np.argsort(-outcomes.time.astype(np.float64), kind="stable")
        last = order[np.unique(outcomes.subject[order], return_index=True)[1]]
        entry = None if entry is None else entry[_first_rows(outcomes)]
        cells |= {"Rows": f"{len(outcomes):,}", "Events": f"{events:,}"}
    is_censored = ~outcomes.event[last]
    median = math.inf
    if is_censored.any():
        median = curve_of(Outcomes(is_censored, outcomes.time[last], entry=entry)).median
    return cells | {"Median follow-up": _number(median) if median < math.inf else "not reached"}


def _described(parts: list["pd.Series[Any]"]) -> Iterator[list[str]]:
    """Yield the rows of one column: a level or a statistic, and then a cell for each group."""
    if any(part.dtype.kind in "mM" for part in parts):
        return
    tables = [FrameReader(part.to_frame()).table([0]) for part in parts]
    if any(table.categories or table.is_wordy(0) for table in tables):
        texts = [table.text(0) for table in tables]
        known = [cells[cells != ""] for cells in texts]
        yield from _levels(known, tables[0].categories.get(0, ()))
    else:
        known = [values[~np.isnan(values)] for values in (table.numbers(0) for table in tables)]
        distinct = np.unique(np.concatenate(known))
        if len(distinct) > _MOST_CODES or not len(distinct):
            yield ["median (Q1–Q3)", *map(_quartiles, known)]
        elif {*distinct} <= {0, 1}:
            yield ["1", *(_counted(int(values.sum()), len(values)) for values in known)]
        else:
            yield from _levels([as_texts(values.tolist()) for values in known], ())
    gaps = [len(part) - len(values) for part, values in zip(parts, known, strict=True)]
    if any(gaps):
        yield ["missing", *(f"{count:,}" for count in gaps)]


def _levels(texts: list[Texts], order: Sequence[str]) -> Iterator[list[str]]:
    category = to_category(np.concatenate(texts), order)
    levels, sizes = list(category.categories), [len(cells) for cells in texts]
    pieces = np.split(np.asarray(category.codes), np.cumsum(sizes)[:-1])
    counts = np.array([np.bincount(codes, minlength=len(levels)) for codes in pieces]).T
    if len(levels) > _MOST_LEVELS:
        by_size = np.argsort(-counts.sum(axis=1), kind="stable")
        named = min(_MOST_LEVELS - 1, int((counts.sum(axis=1) >= _LEAST_NAMED).sum()))
        common, rare = np.sort(by_size[:named]), by_size[named:]
        levels = [*(levels[at] for at in common), f"{len(rare):,} {'rarer ' * bool(named)}levels"]
        counts = np.vstack([counts[common], counts[rare].sum(axis=0)])
    for level, by_group in zip(levels, counts.tolist(), strict=True):
        yield [level, *map(_counted, by_group, sizes)]


def _counted(count: int, total: int) -> str:
    if not total:
        return "-"
    share = f"{count / total:.0%}"
    is_rounded_away = 0 < count < total and share in ("0%", "100%")
    return f"{count:,} ({('<1%' if share == '0%' else '>99%') if is_rounded_away else share})"


def _quartiles(values: Any) -> str:
    if not len(values):
        return "-"
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    # Enough digits to tell the quartiles apart, as for a year or a pH.
    digits = 3 + int(
        np.clip(np.log10(max(abs(middle), 1e-300) / (high - low or np.inf) + 1) - 0.5, 0, 5)
    )
    ends = (_number(end, digits) for end in (low, high))
    return f"{_number(middle, digits)} ({(' to ' if low < 0 else '–').join(ends)})"


def _number(value: float, digits: int = 3) -> str:
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
