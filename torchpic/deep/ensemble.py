"""The folds' models as one predictor, with what their assessment showed, and its saved form."""

import copy
import math
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchpic import __version__
from torchpic.data import Encoder, Slides
from torchpic.data.io.frames import as_pandas
from torchpic.data.recipe import Recipe
from torchpic.deep import saving
from torchpic.deep.batches import COLUMNS, as_tensor, labelled
from torchpic.deep.columns import InputLayout
from torchpic.deep.fitted import Fitted, warn_unless_converged
from torchpic.deep.out_of_fold import OutOfFold
from torchpic.files import PathLike
from torchpic.inference.validation import Comparison, Fold, Validation, validate_mean, worded_table
from torchpic.inputs.clusters import group_cuts
from torchpic.inputs.features import ArrayLike, is_frame
from torchpic.inputs.labels import check_aligned
from torchpic.messages import InputError, Note, PICWarning, counted, refusal
from torchpic.metrics.checks import check_follow_up
from torchpic.metrics.scores import NO_PAIRS
from torchpic.options.checks import check_count
from torchpic.results import saving as files
from torchpic.results.follow_up import within_follow_up
from torchpic.results.model import Model, Times, as_table, of_predictor, risk_columns
from torchpic.results.paths import Paths
from torchpic.results.result import PICResult
from torchpic.results.text import p_text, text_table, wrapped

if TYPE_CHECKING:
    from torchpic.lightning.module import PICCoxModule

_CELLS_AT_ONCE = 1 << 22


@dataclass(frozen=True, eq=False)
class FoldRisks:
    """Each fold's log-hazards for the same subjects. Index it with positions to keep some."""

    folds: Sequence[Fold]

    def __len__(self) -> int:
        return len(self.folds[0].rows)

    def __getitem__(self, rows: Any) -> Self:
        folds = []
        for fold in self.folds:
            kept = {name: risks[rows] for name, risks in fold.log_hazards.items()}
            folds.append(Fold(np.arange(len(kept["predictor"])), fold.result, kept))
        return type(self)(folds)

    def survival(self, times: ArrayLike, strata: ArrayLike, paths: Paths) -> Tensor:
        """Return the mean chance of surviving past each time that any fold followed up to."""
        baselines = [fold.result.predictor.baseline for fold in self.folds]
        curves = self._mean_curves(times, strata, paths)
        return within_follow_up(curves, baselines, times, strata, paths)

    def median(self, strata: ArrayLike, paths: Paths) -> Tensor:
        """Return the time at which each subject's mean curve first reaches a half, or infinity."""
        times = [fold.result.predictor.baseline.times.double() for fold in self.folds]
        steps = torch.cat(times).unique()
        steps_above = [torch.zeros(0, dtype=torch.int64)]
        for rows, owner in paths.blocks(max(1, _CELLS_AT_ONCE // len(steps))):
            labels = None if strata is None else np.asarray(strata)[rows.numpy()]
            block = Paths(owner, paths.start[rows], paths.stop[rows])
            steps_above.append((self[rows]._mean_curves(steps, labels, block) > 0.5).sum(dim=1))
        return torch.cat([steps, steps.new_tensor([torch.inf])])[torch.cat(steps_above)]

    def _mean_curves(self, times: ArrayLike, strata: ArrayLike, paths: Paths) -> Tensor:
        total = torch.zeros(())
        for fold in self.folds:
            baseline, risks = fold.result.predictor.baseline, fold.log_hazards["predictor"]
            total = total + baseline.cumulative_hazard(risks, times, strata, paths).neg_().exp_()
        return total / len(self.folds)


class CrossFit(OutOfFold, Model):
    """A model for each fold, how they did on subjects that they never saw, and their mean.

    Each model has learned features of its own, so their selections must not be pooled.

    Attributes:
        out_of_fold: Each row's log-hazard, ``(n,)``, by the predictor that never saw it; NaN if
            no fold assessed it. Those of one fold compare best.
        fold: The fold that assessed each row, from 0; or -1.
        c_index: Harrell's C of these risks, over the pairs within folds.
        c_index_interval: Its 95% interval.
        p_value: Of "the inputs do not matter", or add nothing to the unpenalised covariates: K
            times the least of the K ``fold_p_values``. ``None`` if rows seem to be repeated.
        fold_p_values: Each fold's test of its out-of-fold risks.
        n: The number of subjects assessed.
        events: The number of their events.
        held_out: If the data have ``val_data`` or ``val_path``, the mean predictor's
            ``c_index`` there, with ``c_index_lower``, ``c_index_upper``, ``n`` and ``events``.
        results: Each fold's ``PICResult``.
        fitted: The same, ready to take raw input.
        encoder: That of the whole cohort, which knows every category that any fold does.
        notes: What looked wrong, and what was left out.
    """

    def __init__(
        self,
        results: Sequence[PICResult],
        fitted: Sequence[Fitted],
        findings: OutOfFold,
        encoder: Encoder | None,
    ) -> None:
        super().__init__(**vars(findings))
        self.results, self.fitted, self.encoder = list(results), list(fitted), encoder
        self.n, self.events = self.comparison.n, self.comparison.events
        self.c_index = self.comparison.c_index["predictor"]
        self.c_index_interval = self.comparison.c_index_interval["predictor"]

    @property
    def validation(self) -> Validation | None:
        """The covariates, the selection and the predictor side by side, on the assessed rows.

        It holds the outcomes, which are not saved, so after ``load`` it is ``None``. Its figures
        stay in ``comparison``.
        """
        return self.comparison if isinstance(self.comparison, Validation) else None

    @cached_property
    def modules(self) -> "list[PICCoxModule]":
        """Each fold's module. Its ``selection_rows`` count within that fold's training rows."""
        # Only now, since loading and predicting need no Lightning.
        from torchpic.lightning.module import PICCoxModule

        backbones = [fitted.extractor.backbone for fitted in self.fitted]
        return list(map(PICCoxModule.from_result, self.results, backbones))

    def write_report(
        self, path: PathLike, *, horizon: float | None = None, figures: PathLike | None = None
    ) -> None:
        """Write one self-contained HTML page. The options are those of ``write_report``."""
        # Only now, since fitting needs no matplotlib.
        from torchpic.report.writing import write_report

        settings = files.plain(dict(self.modules[0].hparams))
        write_report(path, self, settings=settings, horizon=horizon, figures=figures)

    @property
    def fits(self) -> list[PICResult]:
        """The same as ``results``."""
        return self.results

    @property
    def recipe(self) -> Recipe | None:
        """How the cohort was read, with its ``encoder``."""
        recipe = self.results[0].recipe
        return recipe and replace(recipe, encoder=self.encoder or recipe.encoder)

    def with_recipe(self, recipe: Recipe) -> Self:
        """Return a copy that reads new subjects by this recipe. Each fold keeps its encoder."""
        changed = self._copy()
        changed.encoder = recipe.encoder
        changed.results = [
            result.with_recipe(replace(recipe, encoder=(result.recipe or recipe).encoder))
            for result in self.results
        ]
        return changed

    def vouch_for(self, columns: str | Sequence[str]) -> Self:
        """As ``PICResult.vouch_for``, for every fold."""
        vouched = self._copy()
        vouched.results = [result.vouch_for(columns) for result in self.results]
        vouched.fitted = [fitted.vouch_for(columns) for fitted in self.fitted]
        return vouched

    def _copy(self) -> Self:
        """Return a shallow copy, without the modules, which were built for this one's results."""
        copied = copy.copy(self)
        vars(copied).pop("modules", None)
        return copied

    def without_predictor(self) -> Self:
        """Refuse, since a cross-fitting predicts by the mean of its folds' predictors."""
        text = "A cross-fitting needs its predictors. For a selection, take one of its results."
        raise InputError("no_predictor", text)

    def embed(self, x: Any) -> FoldRisks:
        """Run every fold's backbone once. The other methods take the answer in place of ``x``."""
        if isinstance(x, FoldRisks):
            return x
        folds = []
        for fitted, encoded in zip(self.fitted, self._inputs(x), strict=True):
            result, features = fitted.selection, fitted.embed(encoded)
            # The predictor weighs every feature, so it checks their units for all the models.
            rows = np.arange(len(result.predictor.predict(features)))
            folds.append(Fold.scored(rows, result, features))
        return FoldRisks(folds)

    def predict(self, x: Any) -> Tensor:
        """Return the mean of the folds' predictors: log-hazards ``(n,)`` for new subjects.

        For the cohort's own subjects use ``out_of_fold``, since most models have seen them.
        """
        return torch.stack([fold.log_hazards["predictor"] for fold in self.embed(x).folds]).mean(0)

    def predict_survival(
        self,
        x: Any,
        times: ArrayLike,
        strata: ArrayLike = None,
        *,
        entry: ArrayLike = None,
        subject: ArrayLike = None,
    ) -> Tensor:
        """Return the mean of the folds' chances of surviving, as ``PICResult`` gives its own."""
        check_aligned(x=labelled(x), strata=strata, entry=entry, subject=subject)
        risks = self.embed(x)
        return risks.survival(times, strata, Paths.check(len(risks), entry, subject))

    def predict_median(
        self,
        x: Any,
        strata: ArrayLike = None,
        *,
        entry: ArrayLike = None,
        subject: ArrayLike = None,
    ) -> Tensor:
        """Return when each curve of ``predict_survival`` reaches a half; infinite if never."""
        check_aligned(x=labelled(x), strata=strata, entry=entry, subject=subject)
        risks = self.embed(x)
        return risks.median(strata, Paths.check(len(risks), entry, subject))

    def risk_groups(self, x: Any, n_groups: int = 3) -> Tensor:
        """Return groups from 0 (lowest risk) up, cut at quantiles of the out-of-fold risks."""
        known, shares = ~self.out_of_fold.isnan(), self.shares
        cuts = group_cuts(
            self.out_of_fold[known].numpy(),
            check_count("n_groups", n_groups, 1),
            None if shares is None else shares[known].numpy(),
        )
        return torch.searchsorted(torch.from_numpy(cuts), self.predict(x))

    def prediction_table(
        self,
        x: Any,
        times: Times = (),
        strata: ArrayLike = None,
        *,
        entry: ArrayLike = None,
        subject: ArrayLike = None,
    ) -> pd.DataFrame:
        """Return the columns that ``torchpic predict`` writes, with a row for each row of x.

        Those with and without ``predictor_`` both hold the mean of the folds' predictors.
        """
        check_aligned(x=labelled(x), strata=strata, entry=entry, subject=subject)
        columns = risk_columns(self, self.embed(x), times, strata, entry, subject)
        return as_table(columns | of_predictor(columns), x)

    def _embedded(self, x: Any, **beside: ArrayLike) -> Any:
        """Return x as it is, since every method here takes the backbones' input."""
        return x

    def compare_on(
        self, x: Any, event: ArrayLike, time: ArrayLike, design: dict[str, Any]
    ) -> Validation:
        """Assess the mean of the folds' models on other subjects, for ``validate``.

        Subjects of the cross-fitted cohort are refused, since most of the models have seen them.
        """
        risks = self.embed(x)
        outcomes = check_follow_up(event, time, beside=labelled(x), length=len(risks), **design)
        if self.seem_to_include(outcomes):
            raise InputError(
                "assessed_on_fitted",
                "These seem to include subjects that were cross-fitted, whom most of the models "
                "have seen. Use their out-of-fold risks, and leave them out to assess the others.",
            )
        validation = validate_mean(risks.folds, outcomes)
        if math.isnan(validation.c_index["predictor"]):
            raise refusal(NO_PAIRS)
        return replace(validation, notes=(*outcomes.notes, *validation.notes))

    def _inputs(self, x: Any) -> Iterator[Any]:
        """Yield the input as each fold would have encoded it."""
        whole = self.encoder
        if whole is None or not whole.names:
            yield from (x for _ in self.fitted)
        elif isinstance(x, Slides):
            yield from (replace(x, features=table) for table in self._inputs(x.features))
        elif isinstance(x, dict) and COLUMNS in x:
            yield from (x | {COLUMNS: table} for table in self._inputs(x[COLUMNS]))
        elif self.fitted[0].layout.slide_width is not None and isinstance(x, list):
            yield from (x for _ in self.fitted)  # Bags alone: ``embed`` names any absent columns.
        else:
            if not is_frame(x) and np.shape(x)[1:] != (len(whole.names),):
                text = (
                    f"x has shape {tuple(np.shape(x))}, and the model {len(whole.names)} columns."
                )
                raise InputError("wrong_shape", f"{text} Give a frame with the table's columns.")
            frame = x if is_frame(x) else pd.DataFrame(as_tensor(x).numpy(), columns=whole.names)
            if whole.changes_columns and (not is_frame(x) or whole.is_prepared(as_pandas(x))):
                text = "Each fold has its own transforms and filters, so give the table as it was"
                raise InputError("prepared_already", f"{text} read: a frame, not yet encoded.")
            encoded = InputLayout(whole.names, whole).match(frame)  # Refuses what no fold knows.
            is_raw = whole.changes_columns or set(whole.levels) <= set(map(str, frame.columns))
            for fitted in self.fitted:
                encoder = fitted.layout.encoder
                assert encoder is not None
                # A rare category of the cohort may be new to one fold's model.
                with warnings.catch_warnings(action="ignore", category=PICWarning):
                    table = Recipe(encoder).encode(frame, unseen="mean") if is_raw else encoded
                yield table if is_raw else table[encoder.names]

    def to_frame(self) -> pd.DataFrame:
        """Return one row a fold: its size, C-index and p-value, and how its model's fit ended."""
        numbers = range(len(self.results))
        columns = {
            "fold": numbers,
            "rows": [int((self.fold == number).sum()) for number in numbers],
            "c_index": self.fold_c_indices,
            "p_value": self.fold_p_values,
            "selected": [len(result.selected) for result in self.results],
            "confirmed": [len(result.confirmed) for result in self.results],
            "status": [result.status.value for result in self.results],
        }
        return pd.DataFrame(columns)

    def summary(self) -> str:
        """Describe the assessment in plain text."""
        header, rows = worded_table(self.comparison)
        if not self.results[0].unpenalized:
            header, *rows = ([*row[:2], *row[3:]] for row in (header, *rows[1:]))
        folds = counted(len(self.results), "fold")
        heading = f"Cross-fitted ({folds}): {self.n:,} subjects, {self.events:,} events"
        sentences = [
            *self.verdicts(),
            *self.selections(),
            *(f"Note: {note}" for note in self.notes),
        ]
        return "\n".join([heading, text_table(header, rows), *map(wrapped, sentences)])

    def selections(self, most: int = 12) -> list[str]:
        """Say how many folds confirmed and selected each term, unless each learned its features."""
        if self.results[0].backbone is not None:
            return []
        kinds = {
            "Confirmed": [result.confirmed_terms for result in self.results],
            "Selected": [result.selected_terms for result in self.results],
        }
        sentences = []
        for kind, by_fold in kinds.items():
            counts = Counter(name for names in by_fold for name in names)
            shown = [f"{name!r} in {count}" for name, count in counts.most_common(most)]
            shown += [f"and {len(counts) - most:,} more"] * (len(counts) > most)
            sentences.append(f"{kind}, of {len(by_fold)} folds: {', '.join(shown) or 'nothing'}.")
        return sentences

    def verdicts(self) -> Iterator[str]:
        """Word the p-value, and the C-index on any other subjects."""
        if self.p_value is None:
            yield (
                "There is no p-value, since some rows seem to be of one subject. If they lie in "
                "different folds, the C-index is too high as well."
            )
        else:
            is_adjusted, is_exact = self.results[0].unpenalized, self.is_exact
            claim = "add nothing to the covariates" if is_adjusted else "do not matter"
            yield (
                f'The p-value of "the inputs {claim}" is {p_text(self.p_value)}, from each '
                f"fold's {'exact' if is_exact else 'asymptotic'} test of its out-of-fold risks."
            )
        if self.held_out is not None:
            yield (
                "On these {n:,} subjects, with {events:,} events, the mean of the predictors has a "
                "C-index of {c_index:.3f} ({c_index_lower:.3f}, {c_index_upper:.3f}). "
                "That is optimistic if the folds were trained on any of them."
            ).format(**self.held_out)

    def __repr__(self) -> str:
        p_value = None if self.p_value is None else float(f"{self.p_value:.3g}")
        numbers = f"folds={len(self.results)}, n={self.n}, c_index={self.c_index:.3f}"
        return f"{type(self).__name__}({numbers}, p_value={p_value})"

    def state_dict(self) -> dict[str, Any]:
        """Return all the folds' models and their assessment, as plain values and tensors."""
        findings = {field.name: getattr(self, field.name) for field in fields(OutOfFold)}
        figures = {field.name: getattr(self.comparison, field.name) for field in fields(Comparison)}
        notes = [(note.code, str(note), note.fields) for note in map(Note.of, self.notes)]
        return {
            "format": files.FOLDS_FORMAT,
            "version": files.VERSION,
            "torchpic": __version__,
            "models": [result.state_dict() for result in self.results],
            "findings": files.plain(findings | {"comparison": figures, "notes": notes}),
            "encoding": self.encoder and self.encoder.state_dict(),
        }

    @classmethod
    def load(
        cls,
        path: PathLike,
        make_backbone: Callable[[], nn.Module] | None = None,
        *,
        trust: Collection[str] = (),
    ) -> Self:
        """Read what ``save`` or ``torchpic fit`` wrote. Nothing in the file is run.

        Args:
            make_backbone: Gives a new instance of a backbone of your own, for each fold's weights.
            trust: Installed packages whose classes the file may name as its backbone.
        """
        return cls.from_state(files.read(path), make_backbone, trust)

    @classmethod
    def from_state(
        cls, state: Any, make_backbone: Callable[[], nn.Module] | None, trust: Collection[str]
    ) -> Self:
        """``load`` for a file that has been read."""
        if not isinstance(state, dict) or state.get("format") != files.FOLDS_FORMAT:
            text = (
                "This file was not written by cross_fit. A single model opens with torchpic.load."
            )
            raise InputError("not_a_model", text)
        state = files.migrated(state)
        results = [PICResult.from_state_dict(model) for model in state["models"]]
        backbones = [make_backbone() if make_backbone else None for _ in results]
        if make_backbone and len(set(map(id, backbones))) < len(backbones):
            text = "make_backbone returned one network twice. Build a new one in each call."
            raise InputError("shared_backbone", text)
        pairs = zip(results, backbones, strict=True)
        fitted = [saving.from_result(result, backbone, trust)[0] for result, backbone in pairs]
        for result in results:
            warn_unless_converged(result)
        encoder = state["encoding"] and Encoder.from_state_dict(state["encoding"])
        saved = state["findings"]
        notes = tuple(Note(code, text, **facts) for code, text, facts in saved["notes"])
        findings = replace(
            OutOfFold(**saved), comparison=Comparison(**saved["comparison"]), notes=notes
        )
        return cls(results, fitted, findings, encoder)
