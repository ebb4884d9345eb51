"""One fit from start to end: who is held out, which stage is on, and how to resume it."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpic.inputs.outcomes import Outcomes
from torchpic.lightning.columns import Layout, covariate_names
from torchpic.lightning.extractor import Extractor
from torchpic.lightning.fitted import Fitted
from torchpic.lightning.history import remember_training
from torchpic.lightning.joint import JointTraining, Schedule
from torchpic.lightning.runtime import copy_weights, plain
from torchpic.lightning.selection import Selection, Training
from torchpic.lightning.shares import set_aside
from torchpic.lightning.subjects import Subjects
from torchpic.options.fit import FitOptions, deciding
from torchpic.results.result import PICResult


class Run:
    """The backbone's training, if there is a ``schedule``, and then selection."""

    def __init__(
        self,
        backbone: nn.Module | None,
        subjects: Subjects,
        schedule: Schedule | None,
        options: FitOptions,
    ) -> None:
        table = subjects.table
        self.encoder = None if table is None else table.encoder
        unpenalized = covariate_names(options["unpenalized"] or (), table)
        options = {**options, "unpenalized": unpenalized or None}
        self.subjects, self.options = subjects, options
        bypass = [] if backbone is None else unpenalized
        self.extractor = Extractor(backbone, bypass, None if table is None else table.names)
        self.rows = everyone = np.arange(len(subjects))
        self.joint: JointTraining | None = None
        self.selection: Selection | None = None
        self._training: Training | None = None
        self._resumed_selection: dict[str, Any] | None = None
        self._settings = deciding(options)
        if schedule is not None:
            self._plan_training(schedule)
        elif backbone is not None:
            self.extractor.prepare(subjects, everyone, trained=False)

    def _plan_training(self, schedule: Schedule) -> None:
        subjects, seed = self.subjects, self.options["seed"]
        outcomes, roster = subjects.survey(seed)
        Outcomes.check(**outcomes.columns()).for_fit()
        training, held_out = set_aside(outcomes, self.rows, schedule.holdout, seed, "holdout")
        if outcomes.weight is not None:
            training = training[outcomes.weight[training] > 0]
        inner_share = 0.0 if schedule.patience is None else schedule.inner_share
        training, inner = set_aside(outcomes, training, inner_share, seed, "inner_share")
        if schedule.risk_sets == "batch" and subjects.batch_size < 2:
            raise ValueError(
                "risk_sets is 'batch', but a batch of one subject has no one to compare it with. "
                "Raise batch_size, or set risk_sets='cohort'."
            )
        self.extractor.prepare(subjects, training, trained=True)
        self.rows = held_out if len(held_out) else self.rows
        self.joint = JointTraining(
            self.extractor, subjects, outcomes, training, inner, schedule, self.options
        )
        self._training = Training(outcomes, roster, np.concatenate([training, inner]))
        remember_training(self.joint.backbone, roster.take(self._training.rows))
        self._settings |= plain(asdict(schedule)) | {"outcomes": outcomes.fingerprint()}
        self._settings["inputs"] = subjects.input_fingerprint(roster)
        self._settings["steps an epoch"] = self.joint.steps_per_epoch
        # More epochs may be asked for on resuming.
        del self._settings["backbone_epochs"]

    @property
    def layout(self) -> Layout:
        """The training table's columns."""
        return Layout(self.extractor.columns, self.encoder)

    def holds_out_any_of(self, others: Subjects) -> bool:
        """Whether some of these subjects are in the share that the first stage must not see."""
        if self._training is None or len(self.rows) == len(self.subjects):
            return False
        return self._training.roster.take(self.rows).has_copies_in(others.survey(0)[1])

    @property
    def steps_per_epoch(self) -> int:
        """Steps that the Trainer is to count in an epoch."""
        return 1 if self.joint is None else self.joint.steps_per_epoch

    @property
    def done(self) -> bool:
        """Whether the solver has stopped."""
        return self.selection is not None and self.selection.fitting.done

    def step(
        self, weights: list[Tensor], loss_scale: float
    ) -> tuple[list[Tensor], dict[str, float]]:
        """Take the step that is due; return the gradient in ``weights``, and what to log."""
        if self.joint is not None and self.joint.goes_on():
            return self.joint.step(weights, loss_scale), self.joint.logs
        selection = self._begin_selection()
        if not self.done:
            selection.fitting.step()
        return [torch.zeros_like(weight) for weight in weights], selection.logs()

    def interim(self) -> Fitted | None:
        """Return the selection so far, if it has begun."""
        return None if self.selection is None else self._fitted(self.selection.interim_result())

    def finish(self) -> tuple[Fitted, dict[str, Any]]:
        """Return the result, and the state from which a run that was cut short goes on."""
        cut_short = self.joint is not None and not self.joint.progress.finished
        state = self.state_dict()
        if self.joint is not None:
            if cut_short and self.joint.schedule.patience is not None:
                # Early stopping is about to put the best weights in the place of the latest.
                state["latest_weights"] = copy_weights(self.joint.backbone)
            self.joint.finish()
        selection = self._begin_selection()
        # The Trainer's limits bound a backbone's work, but selection always follows that.
        while self.extractor.backbone is not None and not self.done:
            selection.fitting.step()
        return self._fitted(selection.result()), state if cut_short else self.state_dict()

    def state_dict(self) -> dict[str, Any]:
        """Return the progress of both stages."""
        selection = self.selection
        return {
            "settings": self._settings,
            "joint": None if self.joint is None else self.joint.state_dict(),
            "selection": self._resumed_selection
            if selection is None
            else selection.fitting.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a checkpoint of the same run."""
        saved = state["settings"]
        # Inputs come last, since a change in them is the least telling one.
        names = sorted((saved.keys() | self._settings.keys()) - {"inputs"})
        for name in [*names, "inputs"]:
            then, now = saved.get(name), self._settings.get(name)
            if then != now:
                is_data = name in ("outcomes", "inputs")
                change = "were others" if is_data else f"was {then!r}, not {now!r}"
                raise ValueError(
                    f"The checkpoint is of another run: its {name} {change}. Resume with the same "
                    "data and settings, or start without ckpt_path."
                )
        if self.joint is not None:
            self.joint.load_state_dict(state["joint"])
        self._resumed_selection = state["selection"]

    def _begin_selection(self) -> Selection:
        if self.selection is None:
            self.selection = Selection(
                self.extractor, self.subjects, self.rows, self.options, self._training
            )
            if self._resumed_selection is not None:
                self.selection.fitting.load_state_dict(self._resumed_selection)
        return self.selection

    def _fitted(self, result: PICResult) -> Fitted:
        extractor = Extractor(
            self.extractor.backbone, self.extractor.bypass, self.extractor.columns
        )
        assert self.selection is not None
        rows = self.subjects.positions[self.rows].tolist()
        cohort, features = self.selection.cohort, self.selection.features
        return Fitted(result, extractor, self.encoder, rows, cohort, features)
