"""Many outcomes or cohorts against one table of features, as one tidy table."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchpic.checks.policy import cautions
from torchpic.core.bases import COLUMN
from torchpic.data import Encoder, Matrix, Preparation, Screen
from torchpic.data.data_types import usual_blocks
from torchpic.fitting.batch import fit_blocks
from torchpic.fitting.cache import Cache, digest
from torchpic.inputs.batches import BatchInput, check_batch
from torchpic.inputs.features import Features, check_features, column_names
from torchpic.inputs.outcomes import COLUMNS, Outcomes
from torchpic.inputs.terms import for_encoded
from torchpic.inputs.vectors import Array
from torchpic.messages import Note
from torchpic.options.fit import FitOptions
from torchpic.results.associations import q_values
from torchpic.results.result import PICResult
from torchpic.results.summary import coefficient_columns
from torchpic.results.verdicts import ranked

Rows = list[dict[str, Any]]
# More cells for a fit's rows: by column, and then by feature.
Cells = dict[str, dict[str, Any]]

_CACHE_GROUP = "screen"
# The null is float32, and its last digits vary with the number of threads.
_DIGITS = 6
_LABELS = ("study", "outcome", "cohort")
# The notes on how a cohort was prepared, which go in the table but call for no warning.
_PREPARED = ("transformed", "filtered", "pooled_levels")
_COEFFICIENTS = ("role", "coef", "coef_std", "marginal_p_value")
# The columns of the table, and the fields of a verdict that fill them.
_OF_A_VERDICT = {
    "confirmed": "confirmed",
    "joint_p_value": "p_value",
    "carriers": "carriers",
    "carrier_events": "carrier_events",
    "untested_because": "reason",
}
_COUNTS = ("carriers", "carrier_events", "imputed", "n", "events", "size")


class Screened(NamedTuple):
    """One finished problem.

    Attributes:
        number: Its position in the screen.
        kept: Whether it was kept from an earlier run.
        rows: Its rows of the table.
        doubts: The codes of those of its notes that call for a warning.
    """

    number: int
    kept: bool
    rows: Rows
    doubts: list[str]


@dataclass(frozen=True)
class Screener:
    """Fits the problems of screens, and saves them after every block.

    Attributes:
        block_size: The most problems in a block; ``None`` for as many as the memory plan allows.
        examine: Gives more cells for each problem, if the table is to have them.
    """

    options: FitOptions
    preparation: Preparation
    cache: Cache
    block_size: int | None
    examine: Callable[[PICResult, Features, Outcomes | Note], Cells] | None = None

    def problems(self, screen: Screen, numbers: Sequence[int]) -> Iterator[Screened]:
        """Yield the problems with these numbers, each as soon as it is finished."""
        # The settings are checked against all subjects, since one cohort may lack a level.
        preparation = self.preparation.for_columns(screen.features.columns)
        whole = Encoder.fit(screen.features, preparation, screen.types)
        cohorts = screen.cohorts or ("",) * len(screen.outcomes)
        for cohort in dict.fromkeys(cohorts[number] for number in numbers):
            # Each cohort is encoded and imputed by itself, whichever of its problems are asked for.
            members = screen.subset[[label == cohort for label in cohorts]].any(axis=0)
            asked_for = [number for number in numbers if cohorts[number] == cohort]
            rows = np.flatnonzero(members) if members.any() else np.arange(len(screen.features))
            yield from self._of_cohort(screen, whole, rows, asked_for)

    def _of_cohort(
        self, screen: Screen, whole: Encoder, rows: Array, numbers: list[int]
    ) -> Iterator[Screened]:
        raw = screen.features if len(rows) == len(screen.features) else screen.features.take(rows)
        wanted = column_names(self.options["unpenalized"], [*map(str, raw.columns)])
        is_whole = raw is screen.features and not (wanted and whole.prepares)
        encoder = whole if is_whole else whole.refit(raw, wanted)
        x, held = encoder.transform(raw), raw.table if isinstance(raw, Matrix) else raw
        covariates, unadjusted = _covariates(encoder, held, wanted)
        notes = [*unadjusted, *(note for note in encoder.notes if note.code in _PREPARED)]
        options = {**self.options, "blocks": usual_blocks(self.options["blocks"], encoder.types)}
        options |= for_encoded(options, encoder.columns, encoder.origins)
        options["unpenalized"] = covariates
        vectors = {
            name: values[np.ix_(np.array(numbers), rows)] if values.ndim == 2 else values[rows]
            for name in (*COLUMNS, "subset")
            if (values := getattr(screen, name)) is not None
        }
        if "strata" in vectors:
            vectors["strata"] = vectors["strata"].astype(str)
        gaps = _gaps(held)

        settings = bearing_on_numbers(options), self.examine is None
        values = x.digest() if isinstance(x, Matrix) else x.to_numpy().T
        shared = digest(values, list(x.columns), *settings, notes, gaps)
        pending, inputs = [], check_batch(x, vectors, self.options["lam"], None)
        for number, problem in zip(numbers, inputs, strict=True):
            outcomes = problem.outcomes
            known_by = outcomes if isinstance(outcomes, str) else outcomes.digest()
            key = digest(shared, problem.size, known_by)
            if (kept := self.cache.read(_CACHE_GROUP, key)) is None:
                pending.append((number, key, problem))
            else:
                yield Screened(number, True, **kept)
        inputs = [problem for _, _, problem in pending]
        for block in self._blocks(inputs, options, x, _with_gaps(encoder, raw, gaps)):
            for position, result in block.items():
                number, key, problem = pending[position]
                if isinstance(raw, Matrix) and result.used:
                    gaps |= _gaps(raw.matched(result.names[at] for at in result.used).to_frame())
                cells = _cells(result, encoder, gaps)
                if self.examine is not None:
                    cells |= self.examine(result, problem.features, problem.outcomes)
                table_rows = _rows(result, cells, notes)
                mended = [Note.of(result.reason)] * result.is_mended
                doubts = sorted({n.code for n in (*unadjusted, *cautions(result.notes), *mended)})
                self.cache.write(_CACHE_GROUP, key, {"rows": table_rows, "doubts": doubts})
                yield Screened(number, False, table_rows, doubts)

    def _blocks(
        self, inputs: list[BatchInput], options: Mapping[str, Any], x: Any, holed: pd.DataFrame
    ) -> Iterator[dict[int, PICResult]]:
        """Do as ``fit_blocks`` does, but keep constant what only its imputed gaps would vary."""
        groups = defaultdict(list)
        for at, problem in enumerate(inputs):
            groups[_flat_but_for_gaps(holed, problem.outcomes)].append(at)
        for flat, places in groups.items():
            some = [inputs[at] for at in places]
            if flat:
                features = check_features(x.assign(**dict.fromkeys(flat, 0.0)))
                some = [replace(problem, features=features) for problem in some]
            for block in fit_blocks(some, options, self.block_size):
                yield {places[at]: result for at, result in block.items()}


def screen_rows(screen: Screen, finished: Iterable[Screened]) -> Rows:
    """Join all problems' rows. An empty model has one row, and so has a skipped outcome."""
    records, rows = [], {problem.number: problem.rows for problem in finished}
    # The readers' warnings, by the outcome that each concerns.
    doubts: dict[str, list[str]] = {}
    for note in map(Note.of, screen.notes):
        for outcome in note.fields.get("outcomes", ()):
            doubts.setdefault(outcome, []).append(note)
    for number, outcome in enumerate(screen.outcomes):
        labels = {"outcome": outcome}
        if screen.cohorts is not None:
            labels["cohort"] = screen.cohorts[number]
        notes = " ".join(filter(None, [rows[number][0]["notes"], *doubts.get(outcome, ())]))
        records += [labels | row | {"notes": notes} for row in rows[number]]
    for outcome, reason in screen.skipped.items():
        labels = {"outcome": outcome} | {k: v for k, v in reason.fields.items() if k in _LABELS}
        records.append({**labels, "status": "skipped", "reason": str(reason)})
    return records


def screen_table(rows: Rows) -> pd.DataFrame:
    """Make the table, with Benjamini and Hochberg's q-values over all its problems."""
    fitted = [row for row in rows if "p_value" in row]
    columns = dict.fromkeys(key for row in fitted + rows for key in row)
    table = pd.DataFrame(rows, columns=[*columns])
    problems = table.groupby([key for key in _LABELS if key in table], dropna=False).ngroup()
    p_values = table["p_value"].astype(float).groupby(problems).first().to_numpy()
    table["q_value"] = _all_rounded(q_values(p_values)[problems])
    tested = int((table["size"].groupby(problems).count() > 0).sum())
    joint = _joint_q_values(table["joint_p_value"].to_numpy(dtype=float, na_value=np.nan), tested)
    table.insert([*table].index("joint_p_value") + 1, "joint_q_value", _all_rounded(joint))
    table["confirmed"] = table["confirmed"].eq(True)
    return table.astype(dict.fromkeys(_COUNTS, "Int64"))


def _joint_q_values(p_values: Array, problems: int) -> Array:
    """Return each term's false discovery rate over the screen, from its adjusted p-value.

    Each problem, empty or not, is expected to give at most t noise terms an adjusted p-value of
    at most t. So it is the problems that count as Benjamini and Hochberg's tests.
    """
    # A p-value of 1 has been cut off, and may stand for any larger bound.
    known = np.where(p_values < 1, p_values, np.nan)
    rates = q_values(known) * problems / max(1, np.count_nonzero(p_values < 1))
    return np.where(p_values == 1, 1.0, np.minimum(rates, 1))


def bearing_on_numbers(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options without the budget, which changes no number, or the number of a GPU."""
    device = str(options["device"] or "cpu").partition(":")[0]
    return {**options, "memory_gb": None, "device": device}


def _covariates(
    encoder: Encoder, raw: pd.DataFrame, names: list[str]
) -> tuple[list[str], list[Note]]:
    """Return a cohort's encoded covariates, and a note for each that it cannot adjust for."""
    columns, encoded, notes = [str(name) for name in raw.columns], [], []
    for name in names:
        if name in columns and (levels := raw[name].nunique()) < 2:
            why = "constant" if levels else "missing throughout"
            text = f"Not adjusted for {name!r}, which is {why} here."
            notes.append(Note("not_adjusted", text, column=name))
        else:
            encoded += encoder.expand([name])
    return encoded, notes


def _gaps(frame: pd.DataFrame) -> dict[str, int]:
    missing = frame.isna().sum()
    return {str(name): int(count) for name, count in missing[missing > 0].items()}


def _with_gaps(encoder: Encoder, raw: Any, gaps: Collection[str]) -> pd.DataFrame:
    """Return the encoded columns that have gaps, not imputed. A matrix on disk sees to its own."""
    pairs = zip(encoder.names, encoder.origins, strict=True)
    names = [name for name, source in pairs if source in gaps]
    if not names or isinstance(raw, Matrix):
        return pd.DataFrame()
    return encoder.transform_with_gaps(raw, names, "error")


def _flat_but_for_gaps(holed: pd.DataFrame, outcomes: Outcomes | Note) -> tuple[str, ...]:
    """Return the columns that, once imputed, would only say who was measured in these rows."""
    if holed.empty or not isinstance(outcomes, Outcomes) or outcomes.rows is None:
        return ()
    values = holed.to_numpy()[outcomes.rows]
    is_flat = np.fmin.reduce(values) == np.fmax.reduce(values)
    return tuple(holed.columns[is_flat & np.isnan(values).any(axis=0)])


def _cells(result: PICResult, encoder: Encoder, gaps: dict[str, int]) -> Cells:
    """Return what the fit itself says of each term.

    Args:
        gaps: The number of missing values in each raw column that has any.
    """
    cells: Cells = {name: {} for name in (*_OF_A_VERDICT, "refit_coef", "imputed", "same_as")}
    for verdict in result.verdicts:
        for column, field in _OF_A_VERDICT.items():
            cells[column][verdict.term] = getattr(verdict, field)
    repeats, refit_coef = result.by_term.duplicates.items(), result.refit_coef
    for term in result.terms:
        if result.is_refitted and term.kind == COLUMN:
            cells["refit_coef"][term.name] = float(refit_coef[term.features[0]])
        sources = encoder.sources(result.names[at] for at in term.features)
        cells["imputed"][term.name] = max(gaps.get(source, 0) for source in sources)
        cells["same_as"][term.name] = "; ".join(name for name, kept in repeats if kept == term.name)
    if encoder.alleles:
        cells["alleles"] = {term.name: encoder.alleles.get(term.name) for term in result.terms}
    return cells


def _rows(result: PICResult, cells: Cells, notes: list[Note]) -> Rows:
    """Return a fit's rows, the strongest terms first and the covariates last."""
    fitted = result.baseline is not None
    names = [verdict.term for verdict in ranked(result.verdicts)]
    result = result.by_term
    columns = coefficient_columns(result, result.used)
    used = columns["feature"]
    cells = {name: dict(zip(used, columns[name], strict=True)) for name in _COEFFICIENTS} | cells
    names += [result.names[at] for at in result.unpenalized]
    problem = {
        "n": result.n,
        "events": result.events if fitted or result.status == "no_events" else None,
        "size": len(result.selected) if fitted else None,
        "lam": result.lam,
        "p_value": result.p_value,
        "null": result.null,
        "guarantee": result.guarantee.value,
        "status": result.status.value,
        "reason": result.reason,
        "notes": " ".join([*notes, *result.notes]),
    }
    rows = (
        {"feature": name or None, **{key: by.get(name) for key, by in cells.items()}, **problem}
        for name in names or [""]
    )
    return [{column: _rounded(cell) for column, cell in row.items()} for row in rows]


def _all_rounded(values: Array) -> Array:
    return np.array([*map(_rounded, values.tolist())], dtype=float)


def _rounded(cell: object) -> object:
    if not isinstance(cell, float):
        return cell
    return float(f"{cell:.{_DIGITS}g}") if math.isfinite(cell) else None
