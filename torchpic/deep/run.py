"""One fit from start to end: who is held out, which stage is on, and how to resume it."""

import zlib
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpic.data.cohort.samples import normal_rows
from torchpic.deep.columns import InputLayout, covariate_names
from torchpic.deep.digests import ROUGH, changed_columns, has_digest
from torchpic.deep.extractor import Extractor
from torchpic.deep.fitted import Fitted
from torchpic.deep.guarding import check_input_table, refuse_seen
from torchpic.deep.history import remember_training, trained_on
from torchpic.deep.options import ModuleOptions, TrainingOptions
from torchpic.deep.runtime import copy_weights, seeded, trainable
from torchpic.deep.selection import SEEN, Selection
from torchpic.deep.shares import set_aside
from torchpic.deep.subjects import SubjectReader
from torchpic.deep.terms import refuse_terms_of_units, terms_for_table
from torchpic.deep.training import Training, TrainingProgress
from torchpic.deep.units import measure_input
from torchpic.fitting.frames import check_tissue
from torchpic.inputs.features import is_frame
from torchpic.inputs.overlap import Roster
from torchpic.messages import InputError, listed, option, option_name
from torchpic.options.declaring import declared
from torchpic.options.fit import FitOptions
from torchpic.results.saving import content_digest


@dataclass(frozen=True)
class Progress:
    """Where a run stands, and what it is a run of.

    Args:
        options: Those that decide the result. One that is missing has its default.
        digests: Of the parts of the data, by name. One that is missing is not compared.
        training: The first stage's progress, if there is such a stage.
        selection: The solver's, once it has begun.
        latest_weights: The backbone's, where early stopping has put the best in their place.
    """

    options: dict[str, Any]
    digests: dict[str, str]
    steps_per_epoch: int
    training: TrainingProgress | None
    selection: dict[str, Any] | None
    latest_weights: dict[str, Any] | None = None


class Run:
    """The backbone's training, if there is one, and then selection.

    Args:
        epochs: The most that the training may take: 0 for none, and ``None`` for its default.
        training: Options that are ``settled``.
    """

    def __init__(
        self,
        backbone: nn.Module | None,
        subjects: SubjectReader,
        epochs: int | None,
        training: TrainingOptions,
        options: FitOptions,
    ) -> None:
        table = subjects.table
        if backbone is not None:
            refuse_terms_of_units(options)
        else:
            options = terms_for_table(options, table)
        unpenalized = covariate_names(options["unpenalized"] or (), table)
        self.subjects, self.options = subjects, options | {"unpenalized": unpenalized or None}
        layout = (
            InputLayout() if table is None else InputLayout(table.names, table.encoder, table.parts)
        )
        if table is not None and backbone is not None:
            layout = replace(layout, measured=measure_input(table.x))
        self.extractor = Extractor(backbone, [] if backbone is None else unpenalized, layout)
        self.rows = subjects.everyone
        self.training: Training | None = None
        self.selection: Selection | None = None
        self._trained_rows = self.rows[:0]
        self._resumed: Progress | None = None
        given: dict[str, Any] = {**self.options, **(training if epochs != 0 else {})}
        self._deciding = {
            name: given[name]
            for name, one in declared(ModuleOptions).items()
            if one.changes_result and name in given
        }
        self._digests: dict[str, str] = {}
        # A file's rows have ids, and its reader has chosen among them.
        if table is not None and table.ids is None and is_frame(table.x):
            check_tissue(normal_rows(table.x if table.source is None else table.source), options)
        is_checked = backbone is not None and options["check_data"]
        self._doubts = check_input_table(subjects, self.options) if is_checked else None
        if epochs != 0:
            self._plan_training(epochs, training)
        elif backbone is not None:
            self.extractor.prepare(subjects, self.rows, trained=False)

    def _plan_training(self, epochs: int | None, training: TrainingOptions) -> None:
        subjects, seed = self.subjects, self.options["seed"]
        outcomes, roster = subjects.survey(seed)
        outcomes.for_fit()  # Refuses too few events before anything is trained.
        rows, held_out = set_aside(outcomes, self.rows, training["holdout"], seed, "model.holdout")
        rows = rows[outcomes.case_weights[rows] > 0]
        inner_share = 0.0 if training["patience"] is None else training["inner_share"]
        try:
            rows, inner = set_aside(outcomes, rows, inner_share, seed, "model.inner_share")
        except InputError:
            if training["patience"] != "auto":
                raise
            inner = rows[:0]
        if training["risk_sets"] == "batch" and subjects.batch_size < 2:
            raise InputError(
                "batch_of_one",
                f"{option_name('model.risk_sets')} is 'batch', but a batch of one subject has no "
                f"one to compare it with. Raise {option_name('data.batch_size')}, or set "
                f"{option('model.risk_sets', 'auto')}.",
            )
        # Starting ranks resets the global generator, from which lazy layers draw their weights.
        is_dense, backbone = training["training"] == "dense", self.extractor.backbone
        with seeded(_seed_of(backbone)) if is_dense else nullcontext():
            self.extractor.prepare(subjects, rows, trained=True)
        self.rows = held_out if len(held_out) else self.rows
        self.training = Training(
            self.extractor, subjects, outcomes, rows, inner, epochs, training, self.options
        )
        self._trained_rows = np.concatenate([rows, inner])
        remember_training(self.training.backbone, roster.take(self._trained_rows))
        self._digests = subjects.digests(seed)
        if rough := subjects.rough_digest(seed):
            self._digests[ROUGH] = rough

    def holds_out_any_of(self, others: SubjectReader) -> bool:
        """Whether some of these subjects are in the share that the first stage must not see."""
        if len(self.rows) == len(self.subjects):
            return False
        return self._roster().take(self.rows).has_copies_in(others.survey(0)[1])

    @property
    def steps_per_epoch(self) -> int:
        """Steps that make an epoch."""
        return 1 if self.training is None else self.training.steps_per_epoch

    @property
    def done(self) -> bool:
        """Whether the solver has stopped."""
        return self.selection is not None and self.selection.fitting.done

    def step(
        self, weights: list[Tensor], loss_scale: float
    ) -> tuple[list[Tensor], dict[str, float]]:
        """Take the step that is due; return the gradient in ``weights``, and what to log."""
        if self.training is not None and self.training.goes_on():
            return self.training.step(weights, loss_scale), self.training.logs
        selection = self._begin_selection()
        if not self.done:
            selection.fitting.step()
        return [torch.zeros_like(weight) for weight in weights], selection.logs()

    def interim(self) -> Fitted | None:
        """Return the selection so far, if it has begun."""
        return None if self.selection is None else self._fitted(self.selection, final=False)

    def finish(self) -> tuple[Fitted, Progress]:
        """Return the result, and the progress from which a run that was cut short goes on."""
        cut_short = None
        if self.training is not None and not self.training.progress.finished:
            cut_short = self.progress()
            if self.training.stops_early:
                cut_short = replace(cut_short, latest_weights=copy_weights(self.training.backbone))
            self.training.finish()
        selection = self._begin_selection()
        # The caller's limits bound a backbone's work, but selection always follows that.
        while self.extractor.backbone is not None and not self.done:
            selection.fitting.step()
        return self._fitted(selection, final=True), cut_short or self.progress()

    def progress(self) -> Progress:
        """Return the progress of both stages."""
        training = None if self.training is None else self.training.snapshot()
        digests, solver = self._digests, None
        if self.selection is not None:
            solver = self.selection.fitting.state_dict()
        elif self._resumed is not None:
            digests, solver = self._resumed.digests | digests, self._resumed.selection
        return Progress(self._deciding, digests, self.steps_per_epoch, training, solver)

    def resume(self, progress: Progress) -> None:
        """Go on from the progress of the same run, and refuse that of another."""
        if (progress.training is None) != (self.training is None):
            did = "no" if progress.training is None else "a"
            raise _other_run("backbone", f"another run, which trained {did} backbone")
        for name, now in self._deciding.items():
            if (then := progress.options.get(name, declared(ModuleOptions)[name].default)) != now:
                its = option_name(f"model.{name}")
                raise _other_run(name, f"another run: its {its} was {then!r}, not {now!r}")
        self._check_data(progress.digests)
        if progress.steps_per_epoch != self.steps_per_epoch:
            steps = f"{progress.steps_per_epoch} steps, not {self.steps_per_epoch}"
            raise _other_run("batch_size", f"another batch size: its epoch had {steps}")
        if self.training is not None and progress.training is not None:
            self.training.resume(progress.training)
        self._resumed = progress

    def _check_data(self, saved: dict[str, str]) -> None:
        subjects, seed = self.subjects, self.options["seed"]
        self._digests = self._digests or subjects.digests(seed)
        for name, now in self._digests.items():
            then = saved.get(name, now)
            if then == now or (name == "outcomes" and has_digest(subjects.survey(seed)[0], then)):
                continue
            table = subjects.table
            if name == "values" and table and table.features and (at := changed_columns(then, now)):
                columns = [table.features.names[column] for column in at]
                what = f"other data: the values of {listed(columns)} were others"
                raise _other_run("inputs", what, columns=columns)
            name = name if name in ("columns", "categories", "outcomes") else "inputs"
            raise _other_run(name, f"other data: its {name} were others")

    def _begin_selection(self) -> Selection:
        if self.selection is None:
            seen = self._backbone_saw_selection()
            if seen and self._deciding.get("holdout") != 0:
                refuse_seen(SEEN, "Use a new backbone, or select on other subjects.", self.options)
            head = None if self.training is None else self.training.progress.best_head
            self.selection = Selection(
                self.extractor, self.subjects, self.rows, self.options, seen, self._doubts, head
            )
            # Only now, since the pass that embedded the subjects has also digested them.
            digests = self._digests or self.subjects.digests(self.options["seed"])
            features = self.selection.features
            if self.extractor.backbone is None and self.subjects.arrays:
                features = digests.get("values") or digests.get("inputs")
            self._digests = digests | {"features": content_digest(features)}
            if (resumed := self._resumed) is not None and resumed.selection is not None:
                same = resumed.digests.get("features") == self._digests["features"]
                self.selection.resume(resumed.selection, verified=same)
        return self.selection

    def _backbone_saw_selection(self) -> bool:
        """Whether this run, or an earlier one, trained it on any subject that selection uses."""
        if np.isin(self.rows, self._trained_rows).any():
            return True
        earlier = [] if self.extractor.backbone is None else trained_on(self.extractor.backbone)
        if not earlier:
            return False
        own, selecting = (self._roster().take(rows) for rows in (self._trained_rows, self.rows))
        subject = self.subjects.outcomes(self.options["seed"]).take(self.rows).subject
        others = (Roster.unpack(one) for one in earlier if one != own.packed())
        return any(one.overlaps(selecting, subject) for one in others)

    def _roster(self) -> Roster:
        return self.subjects.survey(self.options["seed"])[1]

    def _fitted(self, selection: Selection, *, final: bool) -> Fitted:
        extractor = Extractor(self.extractor.backbone, self.extractor.bypass, self.extractor.layout)
        rows = self.subjects.positions[selection.rows].tolist()
        cohort = self._digests["outcomes"]
        return Fitted(selection.result(final=final), extractor, rows, cohort, selection.features)


def _seed_of(backbone: nn.Module | None) -> int:
    """Return a seed that follows from the weights drawn so far, and so from the caller's seed."""
    made = [one for one in trainable(backbone) if not nn.parameter.is_lazy(one)]
    digest = content_digest([one.detach().flatten()[:8].cpu().float() for one in made])
    return zlib.crc32(digest.encode())


def _other_run(what: str, of: str, **fields: Any) -> InputError:
    return InputError(
        "other_run",
        f"The checkpoint is of {of}. Resume with the same data and settings, or start without "
        f"{option_name('ckpt_path')}.",
        differs=what,
        **fields,
    )
