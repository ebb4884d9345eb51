"""One fit from start to end: who is held out, which stage is on, and how to resume it."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpic.deep.columns import InputLayout, covariate_names
from torchpic.deep.extractor import Extractor
from torchpic.deep.fitted import Fitted
from torchpic.deep.guarding import check_embedded, check_input_table
from torchpic.deep.history import remember_training, trained_on
from torchpic.deep.options import (
    ModuleOptions,
    TrainingOptions,
    refuse_terms_of_units,
    terms_for_table,
)
from torchpic.deep.runtime import copy_weights, seeded, trainable
from torchpic.deep.selection import Seen, Selector, select_behind
from torchpic.deep.shares import set_aside
from torchpic.deep.subjects import SubjectReader, changed_columns
from torchpic.deep.training import Training, TrainingProgress
from torchpic.deep.units import measure_input
from torchpic.fitting.frames import check_tissue
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import Roster
from torchpic.messages import InputError, Note, listed, option, option_name, warn
from torchpic.options.declaring import declared
from torchpic.options.fit import FitOptions
from torchpic.results.saving import content_digest


@dataclass(frozen=True)
class Progress:
    """Where a run stands, and what it is a run of.

    Args:
        options: Those that decide the result. One that is missing is not compared.
        digests: Of the parts of the data, by name. One that is missing is not compared.
        steps_per_epoch: ``None`` if the run may go on with any number.
        training: The first stage's progress, if there is such a stage.
        selection: The solver's, once it has begun.
        latest_weights: The backbone's, where early stopping has put the best in their place.
    """

    options: dict[str, Any]
    digests: dict[str, str]
    steps_per_epoch: int | None
    training: TrainingProgress | None
    selection: dict[str, Any] | None
    latest_weights: dict[str, Any] | None = None


class Run:
    """The backbone's training, if there is one, and then selection.

    Args:
        epochs: The most that the training may take: 0 for none, and ``None`` for its default.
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
        layout = InputLayout()
        if table is not None:
            layout = InputLayout(table.names, table.encoder, table.parts)
        if table is not None and backbone is not None:
            layout = replace(layout, measured=measure_input(table.x))
        self.extractor = Extractor(backbone, [] if backbone is None else unpenalized, layout)
        self.rows = subjects.everyone
        self.training: Training | None = None
        self.selection: Selector | None = None
        self._trained_rows = self.rows[:0]
        self._resumed: Progress | None = None
        given: dict[str, Any] = {**self.options, **(training if epochs != 0 else {})}
        self._deciding = {
            name: given[name]
            for name, declaration in declared(ModuleOptions).items()
            if declaration.changes_result and name in given
        }
        self._digests: dict[str, str] = {}
        # A table with ids came from a file, whose reader has left out any normal tissue.
        if table is not None and table.ids is None:
            check_tissue(table.x if table.source is None else table.source, options)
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
        with seeded(_seed_of(self.extractor.backbone)):
            self.extractor.prepare(subjects, rows, trained=True)
        self.rows = held_out if len(held_out) else self.rows
        self.training = Training(
            self.extractor, subjects, outcomes, rows, inner, epochs, training, self.options
        )
        self._trained_rows = np.concatenate([rows, inner])
        remember_training(self.training.backbone, roster.take(self._trained_rows))
        self._digests = subjects.digests(seed)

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
        # The Trainer's limits are for a backbone's training. Selection behind it always finishes.
        if self.extractor.backbone is not None:
            selection.solve()
        fitted = self._fitted(selection, final=True)
        for note in fitted.selection.cautions if self.subjects.ranks.rank == 0 else ():
            warn(note)
        return fitted, cut_short or self.progress()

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
            if (then := progress.options.get(name, now)) != now:
                setting = option_name(f"model.{name}")
                raise _other_run(name, f"another run: its {setting} was {then!r}, not {now!r}")
        self._check_data(progress.digests)
        if progress.steps_per_epoch not in (None, self.steps_per_epoch):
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
            if then == now:
                continue
            table = subjects.table
            if name == "values" and table and table.features and (at := changed_columns(then, now)):
                columns = [table.features.names[column] for column in at]
                what = f"other data: the values of {listed(columns)} were others"
                raise _other_run("inputs", what, columns=columns)
            name = name if name in ("columns", "categories", "outcomes") else "inputs"
            raise _other_run(name, f"other data: its {name} were others")

    def _begin_selection(self) -> Selector:
        if self.selection is not None:
            return self.selection
        extractor, subjects, seed = self.extractor, self.subjects, self.options["seed"]
        x, outcomes = extractor.features(subjects, self.rows, seed)
        if extractor.backbone is None:
            self.selection = Selector(x, extractor.layout.names, outcomes, self.options)
        else:
            self.selection = self._select_behind_backbone(x, outcomes)
        # The pass that embedded the subjects has digested them too, so this takes no other.
        digests = self._digests or subjects.digests(seed)
        if extractor.backbone is None and subjects.arrays:
            x = digests.get("values") or digests.get("inputs")
        self._digests = digests | {"features": content_digest(x)}
        if (resumed := self._resumed) is not None and resumed.selection is not None:
            same = resumed.digests.get("features") == self._digests["features"]
            self.selection.resume(resumed.selection, same_features=same)
        return self.selection

    def _select_behind_backbone(self, x: Tensor, outcomes: Outcomes) -> Selector:
        extractor, names = self.extractor, self.extractor.names(x.shape[1])
        options = self.options | {
            "unpenalized": names[len(names) - len(extractor.bypass) :] or None,
            "predictor": self.options["predictor"] is not False,
        }
        head = None if self.training is None else self.training.progress.best_head
        others = len(self.subjects) - len(self.rows)
        with_head = head is not None and bool(options["predictor"])
        verdict: Note | Seen = _behind_backbone(outcomes, others, with_head)
        if self._backbone_saw_selection():
            why = "the backbone was trained on the outcomes of the subjects that selection used"
            remedy = "Use a new backbone, or select on other subjects."
            verdict = Seen(why, None if self._deciding.get("holdout") == 0 else remedy)

        def check() -> Sequence[Note]:
            if self._doubts is not None:
                return self._doubts
            return check_embedded(extractor, self.subjects, x, outcomes, self.options)

        selector = select_behind(
            x,
            names,
            outcomes,
            options,
            units=extractor.count_units(len(names)),
            verdict=verdict,
            check=check,
            trained_head=head,
        )
        if not isinstance(verdict, Seen):
            facts = partial(replace, backbone_rows=others, with_trained_head=with_head)
            selector.amendments.append(facts)
        return selector

    def _backbone_saw_selection(self) -> bool:
        """Whether this run, or an earlier one, trained it on any subject that selection uses."""
        if np.isin(self.rows, self._trained_rows).any():
            return True
        earlier = [] if self.extractor.backbone is None else trained_on(self.extractor.backbone)
        if not earlier:
            return False
        trained, selecting = (self._roster().take(rows) for rows in (self._trained_rows, self.rows))
        subject = self.subjects.outcomes(self.options["seed"]).take(self.rows).subject
        others = (Roster.unpack(packed) for packed in earlier if packed != trained.packed())
        return any(roster.overlaps(selecting, subject) for roster in others)

    def _roster(self) -> Roster:
        return self.subjects.survey(self.options["seed"])[1]

    def _fitted(self, selection: Selector, *, final: bool) -> Fitted:
        extractor = Extractor(self.extractor.backbone, self.extractor.bypass, self.extractor.layout)
        rows = self.subjects.positions[self.rows].tolist()
        cohort = self._digests["outcomes"]
        return Fitted(selection.result(final=final), extractor, rows, cohort, selection.features)


def _behind_backbone(outcomes: Outcomes, others: int, with_head: bool) -> Note:
    text = "The backbone must not have been pretrained or chosen on these outcomes."
    if others:
        unit = "" if outcomes.subject is None else " rows"
        text = (
            f"Selected on {outcomes.n_subjects:,} held-out subjects; the backbone was trained on "
            f"the other {others:,}{unit}. {text}"
        )
    if with_head:
        text += " The predictor is averaged with the head from that training."
    return Note("behind_backbone", text, trained_on=others, with_head=with_head)


def _seed_of(backbone: nn.Module | None) -> int:
    """Return a seed that follows from the weights drawn so far, and so from the caller's seed."""
    made = [weight for weight in trainable(backbone) if not nn.parameter.is_lazy(weight)]
    digest = content_digest([weight.detach().flatten()[:8].cpu().float() for weight in made])
    return zlib.crc32(digest.encode())


def _other_run(what: str, of: str, **fields: Any) -> InputError:
    return InputError(
        "other_run",
        f"The checkpoint is of {of}. Resume with the same data and settings, or start without "
        f"{option_name('ckpt_path')}.",
        differs=what,
        **fields,
    )
