"""The first stage with a trained backbone: backbone and head learn together."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchpic.lightning.batches import Outcomes, Rows
from torchpic.lightning.extractor import Extractor
from torchpic.lightning.runtime import copy_weights, derived_seed, evaluating, seeded
from torchpic.lightning.selection import start_fitting
from torchpic.lightning.shares import check_share
from torchpic.lightning.subjects import Subjects
from torchpic.messages import PICWarning
from torchpic.nn.head import SparseCoxHead
from torchpic.nn.loss import SqrtCoxLoss
from torchpic.nn.penalty import PICPenalty, ProximalGradient
from torchpic.options.fit import FitOptions

RiskSets = Literal["cohort", "batch"]

_LONGEST_HEAD_STEP = 0.5
_POWER_ITERATIONS = 8
# A pass over the cohort is dear and a step on its embeddings is cheap, so the head takes many.
_HEAD_STEPS = {"cohort": 20, "batch": 1}
# The purposes that seeds are derived for.
_ORDER, _READING, _DROPOUT = range(3)


@dataclass(frozen=True)
class Schedule:
    """How long the stage lasts and whom it sees, as ``PICCoxModule`` documents them."""

    backbone_epochs: int
    risk_sets: RiskSets
    patience: int | None
    holdout: float
    inner_share: float

    def __post_init__(self) -> None:
        if self.backbone_epochs < 0:
            raise ValueError(f"backbone_epochs is {self.backbone_epochs}; it must be at least 0.")
        if self.risk_sets not in _HEAD_STEPS:
            raise ValueError(f"risk_sets is {self.risk_sets!r}; it must be 'cohort' or 'batch'.")
        if self.patience is not None and self.patience < 1:
            raise ValueError(f"patience is {self.patience}; it must be at least 1, or None.")
        check_share("holdout", self.holdout)
        if check_share("inner_share", self.inner_share) == 0 and self.patience is not None:
            raise ValueError("patience is set, but inner_share is 0. Raise inner_share.")


@dataclass
class _Progress:
    steps: int = 0
    epochs_reviewed: int = 0
    best_epoch: int = 0
    best_loss: float = math.inf
    best_weights: dict[str, Any] | None = None
    lam: float | None = None
    finished: bool = False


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
        schedule: Schedule,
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
        self.schedule, self.options = schedule, options
        whole = schedule.risk_sets == "cohort"
        batches = min(math.ceil(len(rows) / subjects.batch_size), len(rows) // 2)
        self.steps_per_epoch = 1 if whole else batches
        self.head: SparseCoxHead | None = None
        self.progress = _Progress()
        self.logs: dict[str, float] = {}
        self._loss = SqrtCoxLoss(options["ties"])
        self._groups: tuple[int, list[Rows]] | None = None
        self._epoch_reader: Iterator[tuple[Any, Outcomes]] | None = None

    def goes_on(self) -> bool:
        """Review an epoch that has just ended, and say whether another step is due."""
        progress, patience = self.progress, self.schedule.patience
        epochs = progress.steps // self.steps_per_epoch
        if not progress.finished:
            self._review(epochs)
            stalled = patience is not None and epochs - progress.best_epoch >= patience
            if stalled or epochs >= self.schedule.backbone_epochs:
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

    def state_dict(self) -> dict[str, Any]:
        """Return what resuming needs beside the backbone's weights and its optimizer."""
        head = None if self.head is None else dict(self.head.state_dict())
        return {"progress": dict(vars(self.progress)), "head": head}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a ``state_dict``."""
        self.progress = _Progress(**state["progress"])
        if state["head"] is not None:
            self.head = SparseCoxHead(len(state["head"]["weight"])).double()
            self.head.load_state_dict(state["head"])

    def _calibrate(self) -> None:
        """Find the level that λ rises to. It only shapes the training; selection has its own."""
        features, outcomes = self.extractor.embed(self.subjects, self.rows, self.options["seed"])
        self.head = SparseCoxHead(features.shape[1]).double()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PICWarning)
            self.progress.lam = start_fitting(features, outcomes, self.extractor, self.options).lam

    def _batches(self, step: int) -> list[Rows]:
        """Return the batches whose subjects share risk sets in one step."""
        epoch, place = divmod(step, self.steps_per_epoch)
        if self._groups is None or self._groups[0] != epoch:
            order = np.random.default_rng(derived_seed(self.options["seed"], _ORDER, epoch))
            self._groups = epoch, np.array_split(order.permutation(self.rows), self.steps_per_epoch)
        return self.subjects.batches(self._groups[1][place])

    def _read(self, steps: range) -> Iterator[tuple[Any, Outcomes]]:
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
        half = self.schedule.backbone_epochs * self.steps_per_epoch / 2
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
        for _ in range(_HEAD_STEPS[self.schedule.risk_sets]):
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
        risk_sets = self._loss.risk_sets(**self.outcomes.take(rows).columns())
        if len(rows) == len(self.rows):
            return lambda log_hz: self._loss(log_hz, risk_sets)
        shift = self._event_share * math.log(len(self.rows) / len(rows))
        return lambda log_hz: (self._loss.mean_loss(log_hz, risk_sets).clamp(min=0) + shift).sqrt()

    def _review(self, epochs: int) -> None:
        progress = self.progress
        if self.schedule.patience is None or epochs <= progress.epochs_reviewed:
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
        raise ValueError(
            "A batch gave other features when it was replayed, so its gradient would be wrong. "
            "Draw dropout and augmentation from the global generators of torch, NumPy or Python, "
            "which are seeded for each batch, or set risk_sets='batch'."
        )
