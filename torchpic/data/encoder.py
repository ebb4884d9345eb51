"""From a table to numbers: preparing, coding and imputing, learned once and replayed."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchpic.data.categories import OTHER, learn_categories, without_labels
from torchpic.data.cells import Floats, Positions, Texts, as_slice, find_levels
from torchpic.data.clinical import merge
from torchpic.data.counts import are_counts, sampled
from torchpic.data.data_types import ALTERATIONS, CLINICAL, UNNAMED
from torchpic.data.io import limits
from torchpic.data.io.columns import FrameReader
from torchpic.data.io.frames import Frame
from torchpic.data.io.names import NameIndex
from torchpic.data.matrix import Matrix
from torchpic.data.measurements import Measurements
from torchpic.data.notes import Notes
from torchpic.data.options import including
from torchpic.data.preparation import Preparation, Scopes
from torchpic.data.scales import PREPARED, Scales
from torchpic.data.study_scales import StudyScales
from torchpic.inputs.features import ENCODED, materialised, plain_numbers, repeated_columns
from torchpic.inputs.genes import Genes
from torchpic.messages import (
    InputError,
    Note,
    WrongTypeError,
    counted,
    listed,
    nearest_hint,
    option,
    option_name,
    warn,
)
from torchpic.options.checks import check_choice

# A state with steps has a version of its own, so that a reader that would skip them refuses it.
_PLAIN, _WITH_STEPS = 1, "1+steps"
Unseen = Literal["error", "mean"]


@dataclass
class _Steps:
    """What an ``Encoder`` does before it codes and imputes.

    Attributes:
        preparation: The settings, to learn from again in a fold.
        merges: The merges of levels, by category.
        pooled: The levels that went into "Other", by category.
        dropped: The option that left out each column.
        studies: How the rows were scaled as they were read, if several studies were stacked.
    """

    preparation: Preparation = field(default_factory=Preparation)
    merges: dict[str, Any] = field(default_factory=dict)
    pooled: dict[str, list[str]] = field(default_factory=dict)
    scales: Scales = field(default_factory=Scales)
    dropped: dict[str, str] = field(default_factory=dict)
    studies: StudyScales | None = None

    def __bool__(self) -> bool:
        return (
            bool(self.scales or self.dropped or self.studies) or self.preparation != Preparation()
        )


class Encoder:
    """Turns a table with categories and gaps into numbers. Make one with ``Encoder.fit``.

    A category becomes one indicator, ``column=level``, for each level but its first. A missing
    value becomes the training mean of its column, or of each of its indicators. Raw counts get a
    logarithm, and dates, ids and free text are left out. A ``Preparation`` adds transforms and
    filters. A transformed column keeps its name, and the encoded frame says in its ``attrs`` that
    it is prepared, so that a model does not transform it again.

    Attributes:
        columns: Names of the source columns, with those that a filter left out.
        names: Names of the encoded columns.
        levels: Each category's levels; the first is the reference.
        types: Each source column's data type, if they have any.
        notes: What was prepared, coded and imputed in the training rows.
        spreads: The training standard deviation of each encoded column that is numeric; ``None``
            in a model that was saved without them.
        genes: The ids and other symbols of the columns' genes, by which new data are matched.
        alleles: For the variants of a ``.bed``, the counted allele and the other one.

    >>> frame = pd.DataFrame({"age": [50.0, None, 70.0], "stage": ["I", "II", "II"]})
    >>> Encoder.fit(frame).transform(frame)
        age  stage=II
    0  50.0       0.0
    1  60.0       1.0
    2  70.0       1.0
    """

    types: dict[str, str]

    def __init__(
        self,
        columns: Sequence[str],
        levels: Mapping[str, Sequence[str]],
        means: Sequence[float] | Floats,
        notes: Sequence[str] = (),
        *,
        types: Mapping[str, str] | None = None,
        _steps: _Steps | None = None,
    ) -> None:
        self.types, self._steps = dict(types or {}), _steps or _Steps()
        self.spreads: Floats | None = None
        self.alleles: dict[str, str] = {}
        self.genes = Genes()
        self.columns = list(columns)
        self.levels = {column: list(found) for column, found in levels.items()}
        self.notes = tuple(map(Note.of, notes))
        self._means = np.array(means, dtype=np.float64)
        self._sources: list[str] = []
        self.names: list[str] = []
        for column in self.columns:
            if column in self._steps.dropped:
                continue
            made = self._indicators(column) if column in self.levels else [column]
            self.names += made
            self._sources += [column] * len(made)
        self._position = {name: position for position, name in enumerate(self.names)}
        if len(self._position) < len(self.names) or len(set(self.columns)) < len(self.columns):
            counts = Counter(self.columns) | Counter(self.names)
            raise repeated_columns([name for name, count in counts.items() if count > 1])

    def __repr__(self) -> str:
        return f"Encoder({len(self.columns):,} columns to {len(self.names):,})"

    @property
    def origins(self) -> list[str]:
        """The source column of each encoded column."""
        return list(self._sources)

    @property
    def prepares(self) -> bool:
        """Whether it does more than code and impute, or might if it learned from other rows."""
        return bool(self._steps) or not {*ALTERATIONS}.isdisjoint(self.types.values())

    @property
    def changes_columns(self) -> bool:
        """Whether it transforms or leaves out any column."""
        return bool(self._steps.scales or self._steps.dropped)

    @property
    def studies(self) -> StudyScales | None:
        """How the training rows were scaled, if they were of several studies."""
        return self._steps.studies

    @property
    def logged(self) -> list[str]:
        """The columns that get a logarithm."""
        return self._steps.scales.logged

    def transforms_any(self, columns: Iterable[str]) -> bool:
        """Say whether any of these gets a logarithm or ranks."""
        return not {*self.logged, *self._steps.scales.ranked}.isdisjoint(columns)

    def _indicators(self, column: str) -> list[str]:
        return [f"{column}={level}" for level in self.levels[column][1:]]

    @staticmethod
    def is_needed(frame: Frame) -> bool:
        """Say, quickly, whether a frame has words, categories, gaps or raw counts.

        >>> Encoder.is_needed(pd.DataFrame({"age": [50.0, None]}))
        True
        """
        if StudyScales.of_frame(frame) and ENCODED not in getattr(frame, "attrs", ()):
            return True  # The model must know that it takes scaled columns.
        values = plain_numbers(materialised(frame))
        if values is None or (values.dtype.kind == "f" and np.isnan(values.min(initial=0))):
            return True
        if ENCODED in getattr(frame, "attrs", ()):
            return False
        width = values.shape[1]
        return are_counts(values[:, sampled(width)].astype(np.float64, copy=False), width, "")

    @classmethod
    def unchanged(cls, columns: Sequence[str]) -> "Encoder":
        """Return an encoder that passes numeric columns on, gaps and all, for a model to fill."""
        return cls(columns, {}, np.full(len(columns), np.nan))

    @classmethod
    def fit(
        cls,
        frame: Frame,
        preparation: Preparation | None = None,
        types: Mapping[str, str] | None = None,
    ) -> "Encoder":
        """Learn levels, means and any preparation from these rows.

        Args:
            frame: The training rows. Text and category columns are categories.
            preparation: Transforms and filters, and what to do with the levels of categories.
            types: Each column's data type, as in ``Cohort.types``. One not listed is clinical.
        """
        encoder, notes = cls.learn(frame, preparation, types)
        notes.finish()
        return encoder

    def refit(self, frame: Frame, kept: Collection[str] = ()) -> "Encoder":
        """Learn the same again from other rows, such as a fold's.

        Args:
            frame: The rows, not yet encoded.
            kept: Columns, source or encoded, that no filter may leave out, such as covariates.
        """
        if kept and self.prepares:
            index = NameIndex(self.columns)
            found = (
                self._sources[self._position[name]] if name in self._position else name
                for name in kept
            )
            kept = {self.columns[at] for at in map(index.find, found) if at is not None}
        return self.learn(frame, self._steps.preparation, self.types, kept, self)[0]

    @classmethod
    def learn(
        cls,
        frame: Frame,
        preparation: Preparation | None,
        types: Mapping[str, str] | None,
        kept: Collection[str] = (),
        whole: "Encoder | None" = None,
    ) -> tuple["Encoder", Notes]:
        """Do as ``fit`` does, but return the notes without raising their warnings.

        Args:
            kept: Source columns that no filter may leave out.
            whole: The encoder of the whole cohort, if these rows are a part of it. It settles
                which columns are features and which are counts, since fewer rows may mislead.
        """
        if not isinstance(preparation := preparation or Preparation(), Preparation):
            text = f"preparation is a {type(preparation).__name__}. Give a Preparation."
            raise WrongTypeError("wrong_type", text)
        if isinstance(frame, Matrix):
            _refuse_preparing(frame, preparation)
            encoder, notes = cls.learn(frame.table, preparation, types, kept, whole)
            return encoder._followed_by(frame, types), notes
        columns, notes, studies = FrameReader(frame), Notes(), StudyScales.of_frame(frame)
        if studies:
            _refuse_after_scaling(preparation)
        if whole is not None and whole.columns:
            columns = columns.without({*columns.names} - {*whole.columns})
        else:
            columns = without_labels(columns, preparation, notes)
        names, counts = columns.names, None if whole is None else whole.logged
        scopes = Scopes(names, types or {}, is_strict=whole is None)
        categories, merges, pooled = learn_categories(columns, preparation, scopes, notes)
        numeric = Measurements(columns, scopes, categories, notes)
        if whole is None:
            preparation = numeric.settled(preparation)
            counts = [] if ENCODED in columns.frame.attrs else None
        numeric.learn(preparation, kept, counts)
        numeric.scales.check_not_prepared(columns)

        # A source column gives one encoded column, one for each level but the first, or none.
        widths = np.ones(len(names), dtype=np.intp)
        widths[[*categories]] = [len(found.categories[1:]) for found in categories.values()]
        widths[numeric.is_dropped] = 0
        means, ends = numeric.means.repeat(widths), widths.cumsum()
        for at, category in categories.items():
            if widths[at]:
                sizes = np.bincount(category.codes[category.codes >= 0])
                means[ends[at] - widths[at] : ends[at]] = sizes[1:] / sizes.sum()
        if categories:
            limits.check_shape("The one-hot coded table", len(columns), len(means))
        if numeric.dropped and not len(means):
            text = " ".join(numeric.reasons)
            raise InputError("no_features", f"The filters leave no feature. {text} Loosen them.")
        levels = {names[at]: list(found.categories) for at, found in categories.items()}
        coded = {name: found for name, found in levels.items() if name not in numeric.dropped}
        _note_coding(names, coded, numeric.gaps * ~numeric.is_dropped, len(columns), notes)
        kinds = {name: types.get(name, CLINICAL) for name in names} if types else {}
        steps = _Steps(preparation, merges, pooled, numeric.scales, numeric.dropped, studies)
        encoder = cls(names, levels, means, notes, types=kinds, _steps=steps)
        encoder.spreads = np.sqrt(numeric.squares / max(len(columns), 1)).repeat(widths)
        encoder.genes = Genes.on(frame) or (Genes() if whole is None else whole.genes)
        return encoder, notes

    def _followed_by(self, matrix: Matrix, types: Mapping[str, str] | None) -> "Encoder":
        """Add a matrix's stored columns, whose means only the fit's pass over them finds."""
        names = [*matrix.stored_names]
        unknown = np.full(len(names), np.nan)
        kinds = self.types | {name: types.get(name, UNNAMED) for name in names} if types else {}
        parts = [*self.columns, *names], self.levels, np.r_[self._means, unknown], self.notes
        encoder = Encoder(*parts, types=kinds, _steps=self._steps)
        encoder.spreads, encoder.alleles = np.r_[self.spreads, unknown], matrix.alleles
        encoder.genes = self.genes or Genes.of(matrix.file.genes)
        return encoder

    def transform(
        self, frame: Frame, columns: Iterable[str] | None = None, *, unseen: Unseen = "error"
    ) -> Any:
        """Encode rows as float64 columns. A ``Matrix`` stays one, and keeps its file's gaps.

        Args:
            frame: Rows to encode, of pandas or Polars. Its columns are matched by label, and
                its row labels are kept.
            columns: The encoded columns wanted, all by default. Only their sources are needed.
            unseen: Whether a level that training did not see is an error, or is imputed like a
                missing value, with a warning.
        """
        check_choice("unseen", unseen, ("error", "mean"))
        if isinstance(frame, Matrix):
            names = self.names if columns is None else [*map(str, columns)]
            matrix = frame.matched(names, self.alleles, self)
            stored = {*matrix.stored_names}
            if self.transforms_any(stored):
                return self.transform(
                    frame.matched(self.needed(names), trained=self).to_frame(), names, unseen=unseen
                )
            held = [name for name in names if name not in stored]
            return replace(matrix, table=self.transform(frame.table, held, unseen=unseen))
        return self._encoded(frame, columns, unseen, imputes=True)

    def transform_with_gaps(
        self, frame: Frame, columns: Iterable[str], unseen: str
    ) -> pd.DataFrame:
        """Do as ``transform`` does, but leave missing values as NaN."""
        return self._encoded(frame, columns, unseen, imputes=False)

    def available(self, frame: Frame) -> list[str]:
        """Return the encoded columns whose sources a frame has."""
        if frame.columns.tolist() == self.columns:
            return self.names
        frame = self.genes.matched(frame, self.columns, self.columns)
        present = set(NameIndex([*map(str, frame.columns)]).present(self.columns))
        pairs = zip(self.names, self._sources, strict=True)
        return [name for name, source in pairs if source in present]

    def _encoded(
        self, frame: Frame, columns: Iterable[str] | None, unseen: str, *, imputes: bool
    ) -> pd.DataFrame:
        given = FrameReader(frame)
        names = self.names if columns is None else list(map(str, columns))
        renamed = self.genes.matched(given.frame, self.columns, self.needed(names))
        if renamed is not given.frame:
            given = FrameReader(renamed)
        wanted = np.array(self._positions(names), dtype=np.intp)
        sources = [self._sources[position] for position in wanted.tolist()]
        found = np.array(NameIndex(given.names).require_all(sources), dtype=np.intp)
        if self.studies:
            self.studies.check_scaled(given.frame, sources)
        is_coded = np.array([source in self.levels for source in sources], dtype=bool)
        indicators, numeric = np.flatnonzero(is_coded).tolist(), np.flatnonzero(~is_coded)
        values = np.empty((len(given), len(names)), order="F")

        def fill(places: Positions, block: Floats) -> None:
            if imputes and (gaps := np.isnan(block)).any():
                block = np.where(gaps, self._means[wanted[places]], block)
            values[:, as_slice(places)] = block

        scales = self._pending_scales(given)
        measured = [sources[place] for place in numeric.tolist()]
        factors = scales.factors(given, measured)
        for span, block in given.blocks(found[numeric]):
            fill(numeric[span], scales.apply(block, measured[span], factors) if scales else block)
        coded = {sources[place]: int(found[place]) for place in indicators}
        table = given.table([*coded.values()])
        codes = {
            source: self._codes(source, table.levels(at, self.known_levels(source)), unseen)
            for at, source in enumerate(coded)
        }
        for place in indicators:
            source = sources[place]
            level = self.levels[source].index(names[place][len(source) + 1 :])
            column = np.where(np.isnan(codes[source]), np.nan, codes[source] == level)
            fill(np.array([place]), column[:, None])
        encoded = pd.DataFrame(values, index=given.frame.index, columns=names, copy=False)
        self.mark(encoded)
        if indicators:
            # So that a fit can name the level that has no column.
            first = {source: f"{source}={self.levels[source][0]}" for source in codes}
            encoded.attrs["references"] = {names[at]: first[sources[at]] for at in indicators}
        return encoded

    def mark(self, encoded: pd.DataFrame) -> None:
        """Note in a frame's ``attrs`` that it is encoded, so that it is not transformed again."""
        encoded.attrs[ENCODED] = True
        if self.studies:
            self.studies.mark(encoded)
        self.genes.attach(encoded)
        if self._steps.scales:
            encoded.attrs[PREPARED] = self._steps.scales.mark

    def _pending_scales(self, given: FrameReader) -> Scales:
        """Return the transforms that a frame has yet to get."""
        scales = self._steps.scales
        if not scales or given.frame.attrs.get(PREPARED) == scales.mark:
            return Scales()
        scales.check_not_prepared(given)
        return Scales() if self._has_indicators(given.names) else scales

    def _has_indicators(self, names: Sequence[str]) -> bool:
        """Say whether a frame has a category's indicators in place of it, and so is encoded."""
        given = set(names)
        absent = self.levels.keys() - given
        return any(not given.isdisjoint(self._indicators(category)) for category in absent)

    def is_prepared(self, frame: pd.DataFrame) -> bool:
        """Say whether a frame has been transformed already, so that no transform can be learned."""
        is_encoded = PREPARED in frame.attrs or self._has_indicators([*map(str, frame.columns)])
        return self.changes_columns and is_encoded

    def widened(self, others: Sequence["Encoder"]) -> "Encoder":
        """Return an encoder for reading only, which keeps each column that any other one keeps."""
        used = {source for other in others for source in other._sources}
        dropped = {name: why for name, why in self._steps.dropped.items() if name not in used}
        steps = replace(self._steps, dropped=dropped)
        wide = Encoder(self.columns, self.levels, [], types=self.types, _steps=steps)
        # Reading asks how often each gene was altered.
        means = {n: m for e in (*others, self) for n, m in zip(e.names, e._means, strict=False)}
        wide._means = np.array([means.get(name, 0.0) for name in wide.names])
        wide.genes = self.genes
        return wide

    def means_of(self, names: Iterable[str]) -> Floats:
        """Return the training means of these encoded columns."""
        return self._means[self._positions(names)]

    def known_levels(self, source: str) -> list[str]:
        """Return a category's levels, followed by the rare ones that were pooled."""
        return [*self.levels[source], *self._steps.pooled.get(source, ())]

    def _codes(self, source: str, column: Texts, unseen: str) -> Floats:
        if source in self._steps.merges:
            column = merge(source, column, self._steps.merges[source])
        levels, has_pool = self.levels[source], source in self._steps.pooled
        pool = find_levels([OTHER], levels)[0] if has_pool else None
        codes, texts = pd.factorize(column)
        places = find_levels([*texts], self.known_levels(source))
        if new := [text for text, at in zip(texts, places, strict=True) if text and at is None]:
            row = int(np.argmax(column == new[0])) + 1
            problem = (
                f"Column {source!r} holds {listed(new)} (first in subject {row}), which training "
                f"did not see; its levels were {listed(self.levels[source])}."
            )
            facts = {"column": source, "row": row, "levels": new}
            if unseen == "error" and not has_pool:
                message = f"{problem} Correct it, or empty the cell to have it imputed."
                raise InputError("unseen_level", message, **facts)
            done = "pooled with the rare ones" if has_pool else "imputed as missing"
            warn(Note("unseen_level", f"{problem} It was {done}.", **facts))
        found = [
            None if not text else pool if at is None or at >= len(levels) else at
            for text, at in zip(texts, places, strict=True)
        ]
        return np.array(found, dtype=np.float64)[codes]

    def _positions(self, names: Iterable[str]) -> list[int]:
        try:
            return [self._position[str(name)] for name in names]
        except KeyError as error:
            name = error.args[0]
            message = f"There is no feature {name!r}.{nearest_hint(name, self.names)}"
            raise InputError("unknown_feature", message, column=name) from None

    def sources(self, names: Iterable[str]) -> list[str]:
        """Return the source columns of these encoded columns, each once."""
        return list(dict.fromkeys(self._sources[position] for position in self._positions(names)))

    def needed(self, names: Iterable[str], among: Sequence[str] | None = None) -> list[str]:
        """Return ``sources``, and the other counts that go into their counts per million.

        Args:
            names: Encoded columns.
            among: The columns that there are. Counts that are not among them are done without.
        """
        sources = self.sources(names)
        others = self._steps.scales.companions(sources)
        if self.studies and among is not None:
            others = self.studies.companions(sources)
        others = others if among is None or not others else NameIndex(among).present(others)
        return list(dict.fromkeys([*sources, *others]))

    def expand(self, names: Iterable[str]) -> list[str]:
        """Return the encoded columns that these names stand for: a category gives them all."""
        choices = [*self.levels, *self.names, *self._steps.dropped]
        index = NameIndex(list(dict.fromkeys(choices)))
        expanded: list[str] = []
        for name in names:
            position = index.find(name)
            if position is None:
                message = (
                    f"There is no feature {name!r}.{nearest_hint(name, choices)} If it was left "
                    f"out of a file, set {including(name)}; if of a frame, make it a category."
                )
                raise InputError("unknown_feature", message, column=name)
            found = index.names[position]
            if (cause := self._steps.dropped.get(found)) is not None:
                message = (
                    f"{option_name(f'data.{cause}')} left out {found!r}, which is asked for. "
                    "Loosen it, or do without that column."
                )
                raise InputError("filtered_feature", message, column=found, option=cause)
            expanded += self._indicators(found) if found in self.levels else [found]
        return list(dict.fromkeys(expanded))

    def state_dict(self) -> dict[str, Any]:
        """Return the state as plain lists, numbers and text, and tensors for any ranks."""
        more: dict[str, Any] = {"types": dict(self.types)} if self.types else {}
        if self.spreads is not None:
            more["spreads"] = self.spreads.tolist()
        if self.alleles:
            more["alleles"] = dict(self.alleles)
        if self.genes:
            more["genes"] = self.genes.text
        if self._steps:
            settings = {k: v for k, v in vars(self._steps.preparation).items() if v is not None}
            scales = self._steps.scales.state_dict()
            more["steps"] = vars(self._steps) | {"preparation": settings, "scales": scales}
            if studies := more["steps"].pop("studies"):
                more["steps"]["studies"] = studies.state_dict()
        return {
            "version": _WITH_STEPS if self._steps else _PLAIN,
            "columns": list(self.columns),
            "levels": {column: list(found) for column, found in self.levels.items()},
            "means": self._means.tolist(),
            "notes": list(map(str, self.notes)),
            **more,
        }

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "Encoder":
        """Rebuild an encoder from its ``state_dict``."""
        if state.get("version") not in (_PLAIN, _WITH_STEPS):
            message = (
                f"The encoding has format version {state.get('version')!r}, and this release "
                f"reads version {_PLAIN}. Upgrade torchpic."
            )
            raise InputError("newer_format", message, version=state.get("version"))
        steps = dict(state.get("steps", {}))
        if steps:
            steps["preparation"] = Preparation(**steps["preparation"])
            steps["scales"] = Scales.from_state_dict(steps["scales"])
        if "studies" in steps:
            steps["studies"] = StudyScales.from_state_dict(steps["studies"])
        parts = (state[key] for key in ("columns", "levels", "means", "notes"))
        encoder = cls(*parts, types=state.get("types"), _steps=_Steps(**steps))
        encoder.spreads = np.array(state["spreads"]) if "spreads" in state else None
        encoder.alleles = dict(state.get("alleles", {}))
        encoder.genes = Genes(state.get("genes", ""))
        return encoder


def _refuse_preparing(matrix: Matrix, preparation: Preparation) -> None:
    """Refuse a transform or a filter that is not for the columns of a matrix's table alone."""
    index = NameIndex([*map(str, matrix.table.columns)])
    for name, given in preparation.of_measurements.items():
        is_scoped = isinstance(given, Mapping)
        if not (is_scoped and all(key == CLINICAL or index.fitting(key) for key in given)):
            load = f"load it with {option('data.on_disk', False)} or to_frame()"
            remedy = "filter it with PLINK" if matrix.alleles else load
            text = (
                f"{option_name(f'data.{name}')} does not work on {matrix.file.source}, which stays "
                f"on disk. Name only the table's columns in it, or {remedy}."
            )
            raise InputError("options_conflict", text, options=[name, "on_disk"])


def _refuse_after_scaling(preparation: Preparation) -> None:
    """Refuse what needs the columns as they were before each study was scaled."""
    for name in [name for name in preparation.of_measurements if name != "max_missing"]:
        remedy = "Give it to read_cohort" if name == "transform" else "Leave it out"
        text = (
            f"{option_name(f'data.{name}')} does not work on several studies once they are scaled, "
            f"when every variance is 1. {remedy}."
        )
        raise InputError("options_conflict", text, options=[name, "path"])


def _note_coding(
    columns: list[str], levels: dict[str, list[str]], gaps: Positions, rows: int, notes: Notes
) -> None:
    coded = [f"{column}={found[0]}" for column, found in levels.items() if len(found) > 1]
    if coded:
        message = (
            f"One-hot coded {counted(len(coded), 'column')}, against the reference "
            f"{'level' if len(coded) == 1 else 'levels'} {listed(coded, limit=30)}."
        )
        notes.add("one_hot_coded", message, references=coded)
    if single := [column for column, found in levels.items() if len(found) < 2]:
        message = f"Left out, with fewer than two levels: {listed(single)}."
        notes.add("left_out_columns", message, reason="one_level", columns=single)
    if gaps.any():
        worst = np.argsort(-gaps, kind="stable")[: min(np.count_nonzero(gaps), 5)]
        most = ", ".join(f"{columns[j]!r} ({gaps[j]:,} of {rows:,})" for j in worst)
        message = (
            f"Imputed {counted(int(gaps.sum()), 'missing value')} in "
            f"{counted(int(np.count_nonzero(gaps)), 'column')} by the training mean; most in "
            f"{most}."
        )
        notes.add("imputed", message, count=int(gaps.sum()))
