"""The first stage with a trained backbone: backbone and head learn together."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpic.deep.batches import Columns, Rows
from torchpic.deep.extractor import Extractor
from torchpic.deep.options import TrainingOptions
from torchpic.deep.runtime import copy_weights, derived_seed, evaluating, seeded
from torchpic.deep.selection import start_fitting
from torchpic.deep.subjects import Subjects
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, option
from torchpic.nn.head import SparseCoxHead
from torchpic.nn.loss import SqrtCoxLoss
from torchpic.nn.penalty import PICPenalty, ProximalGradient
from torchpic.options.fit import FitOptions

# A whole-cohort step comes once an epoch and has no sampling noise, so it can be far longer.
_DEFAULT_LR = {"cohort": 2e-2, "batch": 1e-3}
_LONGEST_HEAD_STEP = 0.5
_POWER_ITERATIONS = 8
# A pass over the cohort is dear and a step on its embeddings is cheap, so the head takes many.
_HEAD_STEPS = {"cohort": 20, "batch": 1}
# The purposes that seeds are derived for.
_ORDER, _READING, _DROPOUT = range(3)


def make_optimizer(weights: list[Tensor], training: TrainingOptions) -> torch.optim.Optimizer:
    """Return the backbone's optimizer. The head and the solver take their own steps."""
    if training["optimizer"] is not None:
        return training["optimizer"](weights)
    rate = training["backbone_lr"] or _DEFAULT_LR[training["risk_sets"]]
    if weights[0].dtype == torch.float16:
        # The usual epsilon and second moments round to 0 there, and the step becomes NaN.
        return torch.optim.AdamW(weights, rate, betas=(0.9, 0.9), eps=1e-3)
    return torch.optim.AdamW(weights, rate)


@dataclass
class TrainingProgress:
    """What resuming needs beside the backbone's weights and its optimizer."""

    steps: int = 0
    epochs_reviewed: int = 0
    best_epoch: int = 0
    best_loss: float = math.inf
    best_weights: dict[str, Any] | None = None
    lam: float | None = None
    finished: bool = False
    head: dict[str, Tensor] | None = None


class JointTraining:
    """Gives the backbone's gradient a step at a time, and moves the head by proximal steps.

    Every shuffle, augmentation and dropout mask follows from the seed and the step's number, so a
    resumed run, or one on more ranks, takes the same steps.

    Args:
        rows: The subjects that are trained on.
        inner_rows: The subjects that early stopping watches.
    """

    def __init__(
        self,
        extractor: Extractor,
        subjects: Subjects,
        outcomes: Outcomes,
        rows: Rows,
        inner_rows: Rows,
        epochs: int,
        training: TrainingOptions,
        options: FitOptions,
    ) -> None:
        assert extractor.backbone is not None
        self.extractor, self.backbone, self.subjects = extractor, extractor.backbone, subjects
        if outcomes.weight is not None:
            # Their scale shifts the loss under the root, so it is that of `fit`.
            outcomes = replace(outcomes, weight=outcomes.weight / outcomes.weight[rows].mean())
        self._event_share = float(
            np.average(outcomes.event[rows], weights=outcomes.take(rows).weight)
        )
        self.outcomes, self.rows, self.inner_rows = outcomes, rows, inner_rows
        self.epochs, self.training, self.options = epochs, training, options
        whole = training["risk_sets"] == "cohort"
        batches = min(math.ceil(len(rows) / subjects.batch_size), len(rows) // 2)
        self.steps_per_epoch = 1 if whole else batches
        self.head: SparseCoxHead | None = None
        self.progress = TrainingProgress()
        self.logs: dict[str, float] = {}
        self._loss = SqrtCoxLoss(options["ties"])
        self._groups: tuple[int, list[Rows]] | None = None
        self._epoch_reader: Iterator[tuple[Any, Columns]] | None = None

    def goes_on(self) -> bool:
        """Review an epoch that has just ended, and say whether another step is due."""
        progress, patience = self.progress, self.training["patience"]
        epochs = progress.steps // self.steps_per_epoch
        if not progress.finished:
            self._review(epochs)
            stalled = patience is not None and epochs - progress.best_epoch >= patience
            if stalled or epochs >= self.epochs:
                self.finish()
        return not progress.finished

    def finish(self) -> None:
        """End the stage, with the best weights if early stopping has been watching."""
        if self.progress.finished:
            return
        self._review(self.progress.steps // self.steps_per_epoch)
        if self.progress.best_weights is not None:
            self.backbone.load_state_dict(self.progress.best_weights)
        self.subjects.ranks.agree_on_buffers(self.backbone)
        self.progress.best_weights, self._epoch_reader = None, None
        self.progress.finished = True

    def step(self, weights: Sequence[Tensor], loss_scale: float) -> list[Tensor]:
        """Move the head, and return this rank's part of the loss's gradient in ``weights``.

        Args:
            loss_scale: Keeps float16 gradients from underflowing; it is divided out again.
        """
        if self.progress.lam is None:
            self._calibrate()
        batches = self._batches(self.progress.steps)
        rows = np.concatenate(batches)
        own = self.subjects.ranks.share(len(batches))
        # With one batch a rank its graph can simply be kept; with more, they are replayed.
        keep_graph = len(batches) <= self.subjects.ranks.count
        buffers = [] if keep_graph else [buffer.clone() for buffer in self.backbone.buffers()]
        with torch.set_grad_enabled(keep_graph):
            first_pass = list(self._forward(batches))
        pieces = self.subjects.ranks.merge([piece.detach() for piece in first_pass])
        features = self.extractor.join(pieces, self.subjects, rows)
        slopes = self._step_head(features, rows)

        # BatchNorm must count each batch once, so the first pass leaves no trace in it.
        for buffer, before in zip(self.backbone.buffers(), buffers, strict=False):
            buffer.copy_(before)
        slopes_by_batch = (slopes * loss_scale).split([len(batch) for batch in batches])
        totals = [
            torch.zeros_like(w, dtype=torch.promote_types(w.dtype, torch.float32)) for w in weights
        ]
        for job, output in zip(
            own, first_pass if keep_graph else self._forward(batches), strict=True
        ):
            _check_replay(output.detach(), pieces[job])
            parts = torch.autograd.grad(output, weights, slopes_by_batch[job], allow_unused=True)
            for total, part in zip(totals, parts, strict=True):
                if part is not None:
                    total.add_(part, alpha=1 / loss_scale)
        self.progress.steps += 1
        return totals

    def score(self, subjects: Subjects, rows: Rows) -> tuple[Tensor, Outcomes]:
        """Return the log-hazards that the backbone and head give at present."""
        assert self.head is not None
        self.subjects.ranks.agree_on_buffers(self.backbone)
        features, outcomes = self.extractor.embed(subjects, rows, self.options["seed"])
        with evaluating(self.head):
            return self.head(features), outcomes

    def snapshot(self) -> TrainingProgress:
        """Return the progress, which later steps leave alone."""
        return replace(self.progress, head=None if self.head is None else copy_weights(self.head))

    def resume(self, progress: TrainingProgress) -> None:
        """Go on from a ``snapshot``."""
        self.progress = replace(progress, head=None)
        if progress.head is not None:
            self.head = SparseCoxHead(len(progress.head["weight"])).double()
            self.head.load_state_dict(progress.head)

    def _calibrate(self) -> None:
        """Find the level that λ rises to. It only shapes the training; selection has its own."""
        features, outcomes = self.extractor.embed(self.subjects, self.rows, self.options["seed"])
        self.head = SparseCoxHead(features.shape[1]).double()
        self.progress.lam = start_fitting(features, outcomes, self.extractor, self.options).lam

    def _batches(self, step: int) -> list[Rows]:
        """Return the batches whose subjects share risk sets in one step."""
        epoch, place = divmod(step, self.steps_per_epoch)
        if self._groups is None or self._groups[0] != epoch:
            order = np.random.default_rng(derived_seed(self.options["seed"], _ORDER, epoch))
            self._groups = epoch, np.array_split(order.permutation(self.rows), self.steps_per_epoch)
        return self.subjects.batches(self._groups[1][place])

    def _read(self, steps: range) -> Iterator[tuple[Any, Columns]]:
        batches, seeds = [], []
        for step in steps:
            everyones = self._batches(step)
            for job in self.subjects.ranks.share(len(everyones)):
                batches.append(everyones[job])
                seeds.append(derived_seed(self.options["seed"], _READING, step, job))
        return self.subjects.read(batches, seeds)

    def _forward(self, batches: list[Rows]) -> Iterator[Tensor]:
        """Yield the features of this rank's batches; a second call gives the same again."""
        step = self.progress.steps
        place = step % self.steps_per_epoch
        # One reader for a whole epoch lets its workers read ahead.
        if place == 0 or self._epoch_reader is None:
            self._epoch_reader = self._read(range(step, step - place + self.steps_per_epoch))
        for job in self.subjects.ranks.share(len(batches)):
            x, _ = next(self._epoch_reader)
            with seeded(
                derived_seed(self.options["seed"], _DROPOUT, step, job), self.extractor.device
            ):
                features = self.extractor(x, len(batches[job]))
            yield features

    def _step_head(self, features: Tensor, rows: Rows) -> Tensor:
        """Move the head; return the loss's gradient in the features there."""
        head, lam = self.head, self.progress.lam
        assert head is not None
        assert lam is not None
        # A head at zero sends the backbone no gradient, so λ starts at 0.
        half = self.epochs * self.steps_per_epoch / 2
        lam *= min(self.progress.steps / half, 1.0)
        features = features.detach().requires_grad_()
        standard = head.standardize(features)
        root_loss = self._root_loss(rows)

        units = head.in_features - len(self.extractor.bypass)
        penalized, free = (nn.Parameter(part) for part in head.weight.data.tensor_split([units]))
        groups: list[dict[str, Any]] = [
            {"params": [penalized]},
            {"params": [free], "penalized": False},
        ]
        step_size = self._head_step_size(standard.detach())
        optimizer = ProximalGradient(groups, PICPenalty(lam, "scad"), lr=step_size)
        for _ in range(_HEAD_STEPS[self.training["risk_sets"]]):
            optimizer.zero_grad()
            root_loss(standard.detach() @ torch.cat([penalized, free])).backward()
            optimizer.step()
        head.weight.data = torch.cat([penalized, free]).detach()

        loss = root_loss(standard @ head.weight.detach())
        size = float(penalized.count_nonzero())
        self.logs |= {"train_loss": loss.item(), "head_size": size, "head_lam": lam}
        return torch.autograd.grad(loss, features)[0]

    def _head_step_size(self, standard: Tensor) -> float:
        """Return a step short enough for the curvature, which grows with correlated units."""
        direction = standard.norm(dim=0) + standard[0]
        for _ in range(_POWER_ITERATIONS):
            direction = standard.T @ (standard @ nn.functional.normalize(direction, dim=0))
        top_variance = float(direction.norm()) / len(standard)
        null_loss = self._event_share * max(math.log(len(self.rows)) - 1, 1)
        curvature = self._event_share * top_variance / (2 * math.sqrt(null_loss))
        return 1 / max(curvature, 1 / _LONGEST_HEAD_STEP)

    def _root_loss(self, rows: Rows) -> Callable[[Tensor], Tensor]:
        """Return √ℓ of these subjects on the cohort's scale, where λ has its meaning."""
        columns: dict[str, Any] = self.outcomes.take(rows).columns()
        risk_sets = self._loss.risk_sets(**columns)
        if len(rows) == len(self.rows):
            return lambda log_hz: self._loss(log_hz, risk_sets)
        shift = self._event_share * math.log(len(self.rows) / len(rows))
        return lambda log_hz: (self._loss.mean_loss(log_hz, risk_sets).clamp(min=0) + shift).sqrt()

    def _review(self, epochs: int) -> None:
        progress = self.progress
        if self.training["patience"] is None or epochs <= progress.epochs_reviewed:
            return
        progress.epochs_reviewed = epochs
        log_hz, _ = self.score(self.subjects, self.inner_rows)
        outcomes = self.outcomes.take(self.inner_rows)
        loss = self.logs["inner_loss"] = float(self._loss(log_hz, **outcomes.columns()))
        if loss < progress.best_loss:
            progress.best_loss, progress.best_epoch = loss, epochs
            progress.best_weights = copy_weights(self.backbone)


def _check_replay(again: Tensor, first: Tensor) -> None:
    # Loose enough for half-precision kernels that differ with and without a graph.
    if (again - first).norm() > 0.05 * first.norm():
        raise InputError(
            "replay_differs",
            "A batch gave other features when it was replayed, so its gradient would be wrong. "
            "Draw dropout and augmentation from the global generators of torch, NumPy or Python, "
            f"which are seeded for each batch, or set {option('model.risk_sets', 'batch')}.",
        )
