"""One fit from start to end: who is held out, which stage is on, and how to resume it."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchpic.deep import history
from torchpic.deep.columns import InputLayout, covariate_names
from torchpic.deep.extractor import Extractor
from torchpic.deep.fitted import Fitted
from torchpic.deep.guarding import check_embedded, check_input_table
from torchpic.deep.options import (
    ModuleOptions,
    TrainingOptions,
    refuse_terms_of_units,
    terms_for_table,
)
from torchpic.deep.runtime import copy_weights, on_host
from torchpic.deep.selection import Selector
from torchpic.deep.subjects import SubjectReader, changed_columns
from torchpic.deep.training import Logs, Training
from torchpic.fitting.frames import check_tissue
from torchpic.inputs.features import OnDisk, needs_memory
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, listed, option_name, warn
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
    training: dict[str, Any] | None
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
            if table is not None and isinstance(table.x, OnDisk):
                raise needs_memory("A backbone")
        else:
            options = terms_for_table(options, table)
        unpenalized = covariate_names(options["unpenalized"] or (), table)
        self.subjects, self.options = subjects, options | {"unpenalized": unpenalized or None}
        has_backbone = backbone is not None
        layout = InputLayout() if table is None else InputLayout.of(table, measure=has_backbone)
        self.extractor = Extractor(backbone, unpenalized if has_backbone else [], layout)
        self.rows = subjects.everyone
        self.training: Training | None = None
        self.selection: Selector | None = None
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
            check_tissue(table.as_read, options)
        is_checked = has_backbone and options["check_data"]
        self._doubts = check_input_table(subjects, self.options) if is_checked else None
        if epochs != 0:
            if options["fdr"] is not None and not training["holdout"]:
                text = (
                    f"{option_name('model.fdr')} is set, but {option_name('model.holdout')} is 0. "
                    "No rate holds on the subjects that trained the backbone, so hold some out."
                )
                raise InputError("options_conflict", text, options=["fdr", "holdout"])
            self.training = Training(self.extractor, subjects, epochs, training, options)
            self.rows = self.training.held_out if training["holdout"] else self.rows
            self._digests = subjects.digests()
        elif backbone is not None:
            self.extractor.prepare(subjects, self.rows, trained=False)

    def holds_out_any_of(self, others: SubjectReader) -> bool:
        """Whether some of these subjects are in the share that the first stage must not see."""
        holds_out = len(self.rows) < len(self.subjects)
        return holds_out and self.subjects.roster.take(self.rows).has_copies_in(others.roster)

    @property
    def steps_per_epoch(self) -> int:
        """Steps that make an epoch."""
        return 1 if self.training is None else self.training.steps_per_epoch

    @property
    def done(self) -> bool:
        """Whether the solver has stopped."""
        return self.selection is not None and self.selection.done

    def step(self, weights: list[Tensor], loss_scale: float) -> tuple[list[Tensor], Logs]:
        """Take the step that is due; return the gradient in ``weights``, and what to log."""
        if self.training is not None and self.training.goes_on():
            return self.training.step(weights, loss_scale)
        solver = self._begin_selection()
        solver.step()
        now = solver.solution
        state = {"objective": now.objective, "kkt": now.kkt, "size": now.selected.sum()}
        logs = {name: float(value) for name, value in state.items()}
        return [torch.zeros_like(weight) for weight in weights], logs

    def fitted(self, *, final: bool = False) -> Fitted:
        """Return the selection as it stands. Only a final one has the refit and predictor."""
        selection = self._begin_selection()
        (result,) = selection.results(is_last=final)
        extractor = replace(self.extractor, precision=nullcontext)
        rows = self.subjects.positions[self.rows].tolist()
        return Fitted(result, extractor, rows, self._digests["outcomes"], selection.features)

    def finish(self) -> tuple[Fitted, Progress]:
        """Return the result, and the progress from which a run that was cut short goes on."""
        cut_short = None
        if self.training is not None and not self.training.progress.finished:
            cut_short = self.progress()
            if self.training.stops_early:
                cut_short = replace(cut_short, latest_weights=copy_weights(self.training.backbone))
            self.training.finish()
        # The Trainer's limits are for a backbone's training. Selection behind it always finishes.
        if self.extractor.backbone is not None:
            self._begin_selection().run()
        fitted = self.fitted(final=True)
        for note in fitted.selection.cautions if self.subjects.ranks.rank == 0 else ():
            warn(note)
        return fitted, cut_short or self.progress()

    def progress(self) -> Progress:
        """Return the progress of both stages."""
        training = None if self.training is None else self.training.state_dict()
        digests, solver = self._digests, None
        if self.selection is not None:
            solver = on_host(self.selection.state_dict())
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
            raise _other_run("batch_size", f"a run with another batch size: its epoch had {steps}")
        if self.training is not None and progress.training is not None:
            self.training.load_state_dict(progress.training)
        self._resumed = progress

    def _check_data(self, saved: dict[str, str]) -> None:
        table, self._digests = self.subjects.table, self._digests or self.subjects.digests()
        for name, now in self._digests.items():
            then = saved.get(name, now)
            if then == now:
                continue
            if name == "values" and table and table.features and (at := changed_columns(then, now)):
                columns = [table.features.names[column] for column in at]
                what = f"a run on other data: the values of {listed(columns)} differ"
                raise _other_run("inputs", what, columns=columns)
            name = name if name in ("columns", "categories", "outcomes") else "inputs"
            raise _other_run(name, f"a run on other data: its {name} differ")

    def _begin_selection(self) -> Selector:
        if self.selection is not None:
            return self.selection
        extractor, subjects = self.extractor, self.subjects
        x, outcomes = extractor.embed(subjects, self.rows)
        if extractor.backbone is None:
            self.selection = Selector(x, extractor.layout.names, outcomes, self.options)
        else:
            self.selection = self._select_behind_backbone(x, outcomes)
        # The pass that embedded the subjects has digested them too, so this takes no other.
        digests = self._digests or subjects.digests()
        if extractor.backbone is None and subjects.arrays:  # The features are the table itself.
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
        selector = Selector(x, names, outcomes, options, extractor.count_units(len(names)), head)
        why = "the backbone was trained on the outcomes of the subjects that selection used"
        others = len(self.subjects) - len(self.rows)
        if self.training is not None and not others:
            selector.void_guarantee(why, remedy=None)
        elif self._was_seen_earlier(outcomes):
            selector.void_guarantee(why, "Use a new backbone, or select on other subjects.")
        else:
            with_head = head is not None and bool(options["predictor"])
            selector.notes.append(_behind_backbone(outcomes, others, with_head))
            selector.facts = {"backbone_rows": others, "with_trained_head": with_head}
        if self._doubts is None and options["check_data"]:
            self._doubts = check_embedded(extractor, self.subjects, x, outcomes, self.options)
        selector.notes += self._doubts or ()
        return selector

    def _was_seen_earlier(self, selecting: Outcomes) -> bool:
        """Whether another run trained the backbone on any subject that selection uses."""
        of_this_run = None if self.training is None else self.training.roster
        rosters = history.trained_on(self.extractor.backbone)
        if not (earlier := [packed for packed in rosters if packed != of_this_run]):
            return False
        return history.seen_in(earlier, self.subjects.roster.take(self.rows), selecting.subject)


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


def _other_run(what: str, of: str, **fields: Any) -> InputError:
    return InputError(
        "other_run",
        f"The checkpoint is from {of}. Resume with the same data and settings, or start without "
        f"{option_name('ckpt_path')}.",
        differs=what,
        **fields,
    )
