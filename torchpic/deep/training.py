"""The first stage with a trained backbone: it learns under a head that selection then replaces."""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torchpic.deep import history
from torchpic.deep.batches import Columns, Rows
from torchpic.deep.extractor import Extractor, reference_weight
from torchpic.deep.heads import DenseHead, RootLoss
from torchpic.deep.options import TrainingOptions
from torchpic.deep.runtime import copy_weights, derived_seed, made, seeded, trainable
from torchpic.deep.shares import set_aside
from torchpic.deep.subjects import SubjectReader
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, option, option_name
from torchpic.metrics.pairs import concordance
from torchpic.nn.loss import SqrtCoxLoss
from torchpic.options.fit import FitOptions
from torchpic.results.saving import content_digest

Logs = dict[str, float]

_MOST_EPOCHS = 200
# Without early stopping, so few epochs keep overfitting mild.
_FIXED_EPOCHS = 15
_PATIENCE = 12
# By default an epoch has this many steps, as far as their sizes stay within the bounds.
_STEPS, _LEAST_IN_STEP, _MOST_IN_STEP = 8, 32, 256
# The purposes that seeds are derived for.
_ORDER, _READING, _DROPOUT, _HEAD = range(4)


def _default_rate(options: TrainingOptions) -> float:
    # A whole-cohort step comes once an epoch and has no sampling noise, so it can be far longer.
    return {"cohort": 2e-2, "batch": 1e-3}.get(str(options["risk_sets"]), 3e-3)


@dataclass
class TrainingProgress:
    """What resuming needs beside the backbone's weights, its optimizer and its scheduler.

    Args:
        best_head: The dense head's coefficients at the best epoch.
        inner: The last review's ``inner_loss`` and ``inner_c_index``.
    """

    steps: int = 0
    epochs_reviewed: int = 0
    best_epoch: int = 0
    best_loss: float = math.inf
    best_weights: dict[str, Any] | None = None
    best_head: Tensor | None = None
    inner: dict[str, float] = field(default_factory=dict)
    finished: bool = False


class Training:
    """Gives the backbone's gradient a step at a time, and moves the head.

    Every shuffle, augmentation and dropout mask follows from the seed and the step's number, so a
    resumed run, or one on more ranks, takes the same steps.

    Attributes:
        rows: The subjects that are trained on.
        inner_rows: Those that early stopping watches; with none, there is no such thing.
        held_out: Those that are kept for selection.
        roster: The packed digests of all but these.
    """

    def __init__(
        self,
        extractor: Extractor,
        subjects: SubjectReader,
        epochs: int | None,
        training: TrainingOptions,
        options: FitOptions,
    ) -> None:
        assert extractor.backbone is not None
        self.extractor, self.backbone, self.subjects = extractor, extractor.backbone, subjects
        self.training, outcomes = training, subjects.outcomes
        self.rows, self.inner_rows, self.held_out = rows, inner, _ = _shares(subjects, training)
        if training["risk_sets"] == "batch" and subjects.batch_size < 2:
            raise InputError(
                "batch_of_one",
                f"{option_name('model.risk_sets')} is 'batch', but a batch of one subject has no "
                f"one to compare it with. Raise {option_name('data.batch_size')}, or set "
                f"{option('model.risk_sets', 'auto')}.",
            )
        # Starting ranks resets the global generator, from which lazy layers draw their weights.
        with seeded(_seed_of(self.backbone), reference_weight(self.backbone).device):
            extractor.prepare(subjects, rows, trained=True)
        self.roster = subjects.roster.take(np.concatenate([rows, inner])).packed()
        history.remember_since(history.snapshot(self.backbone), [self.roster])
        if outcomes.weight is not None:
            # The weights' scale changes √ℓ, so give them a mean of 1, as `fit` does.
            outcomes = replace(outcomes, weight=outcomes.weight / outcomes.weight[rows].mean())
        self.outcomes, trained = outcomes, outcomes.take(rows)
        self._event_share = float(np.average(trained.event, weights=trained.weight))
        self._joined = len(extractor.joined)
        self.stops_early = len(inner) > 0
        self.epochs = epochs or (_MOST_EPOCHS if self.stops_early else _FIXED_EPOCHS)
        self.steps_per_epoch = min(math.ceil(len(rows) / self._step_size()), len(rows) // 2)
        self.head: DenseHead | None = None
        self.progress = TrainingProgress()
        self._loss = SqrtCoxLoss(options["ties"])
        self._scheduler: LRScheduler | None = None
        self._groups: tuple[int, list[Rows]] | None = None
        self._epoch_reader: Iterator[tuple[Any, Columns]] | None = None

    def make_optimizer(self, weights: list[Tensor]) -> tuple[Optimizer, LRScheduler | None]:
        """Return the backbone's optimizer, and its scheduler, which ``step`` advances."""
        make, schedule = self.training["optimizer"], self.training["scheduler"]
        rate = self.training["backbone_lr"] or _default_rate(self.training)
        if make is not None:
            optimizer = make(weights)
        elif weights[0].dtype == torch.float16:
            # The usual epsilon and second moments round to 0 there, and the step becomes NaN.
            optimizer = torch.optim.AdamW(weights, rate, betas=(0.9, 0.9), eps=1e-3)
        else:
            optimizer = torch.optim.AdamW(weights, rate)
        self._scheduler = None if schedule is None else schedule(optimizer)
        if isinstance(self._scheduler, ReduceLROnPlateau) and not self.stops_early:
            raise InputError(
                "conflicting_options",
                f"{option_name('model.scheduler')} watches the inner split, but there is none. "
                f"Set {option_name('model.patience')}, or choose another scheduler.",
                options=["scheduler", "patience"],
            )
        return optimizer, self._scheduler

    def review(self) -> dict[str, float]:
        """Score the inner split, and return what it gave, if an epoch has ended since last time."""
        progress = self.progress
        epochs = progress.steps // self.steps_per_epoch
        if not self.stops_early or progress.finished or epochs <= progress.epochs_reviewed:
            return {}
        progress.epochs_reviewed = epochs
        log_hz, _ = self.score(self.subjects, self.inner_rows)
        outcomes = self.outcomes.take(self.inner_rows)
        loss = float(self._loss(log_hz, **outcomes.loss_columns()))
        index = concordance(log_hz.numpy(), outcomes)
        progress.inner = {"inner_loss": loss, "inner_c_index": index}
        if loss < progress.best_loss:
            progress.best_loss, progress.best_epoch = loss, epochs
            progress.best_weights = copy_weights(self.backbone)
            if not self._joined:
                progress.best_head = self._started_head().coef
        return progress.inner

    def goes_on(self) -> bool:
        """Say whether another step is due, and end the stage if not."""
        self.review()
        progress, patience = self.progress, self.training["patience"]
        epochs = progress.steps // self.steps_per_epoch
        wait = patience if isinstance(patience, int) else _PATIENCE
        if epochs >= self.epochs or (self.stops_early and epochs - progress.best_epoch >= wait):
            self.finish()
        return not progress.finished

    def finish(self) -> None:
        """End the stage, with the best weights if early stopping has been watching."""
        if self.progress.finished:
            return
        self.review()
        if self.progress.best_weights is not None:
            self.backbone.load_state_dict(self.progress.best_weights)
        self.subjects.ranks.agree_on_buffers(self.backbone)
        self.progress.best_weights, self._epoch_reader = None, None
        self.progress.finished = True

    def step(self, weights: Sequence[Tensor], loss_scale: float) -> tuple[list[Tensor], Logs]:
        """Move the head; return this rank's part of the gradient in ``weights``, and what to log.

        Args:
            loss_scale: Keeps float16 gradients from underflowing; it is divided out again.
        """
        head = self._started_head()
        step = self.progress.steps
        place = step % self.steps_per_epoch
        if step and not place:
            self._advance_scheduler()
        # One reader for a whole epoch lets its workers read ahead.
        if not place or self._epoch_reader is None:
            self._epoch_reader = self._read(range(step, step - place + self.steps_per_epoch))
        batches = self._batches(step)
        rows = np.concatenate(batches)
        jobs = self.subjects.ranks.share(len(batches))
        keep_graph = not self._is_replayed(batches)
        buffers = [] if keep_graph else [buffer.clone() for buffer in self.backbone.buffers()]
        with torch.set_grad_enabled(keep_graph):
            first_pass = list(self._forward(batches))
        pieces = self.subjects.ranks.merge([piece.detach() for piece in first_pass])
        features = self.extractor.join(pieces, self.subjects, rows).requires_grad_()
        with seeded(self._seed(_HEAD, step)):
            loss = head.step(self._for_head(features), self._root_loss(rows))
        (slopes,) = torch.autograd.grad(loss, features)

        # BatchNorm must count each batch once, so the first pass leaves no trace in it.
        for buffer, before in zip(self.backbone.buffers(), buffers, strict=False):
            buffer.copy_(before)
        slopes_by_batch = (slopes * loss_scale).split([len(batch) for batch in batches])
        totals = [
            torch.zeros_like(w, dtype=torch.promote_types(w.dtype, torch.float32)) for w in weights
        ]
        with_graph = first_pass if keep_graph else self._forward(batches)
        for job, output in zip(jobs, with_graph, strict=True):
            _check_replay(output.detach(), pieces[job])
            parts = torch.autograd.grad(output, weights, slopes_by_batch[job], allow_unused=True)
            for total, part in zip(totals, parts, strict=True):
                if part is not None:
                    total.add_(part, alpha=1 / loss_scale)
        self.progress.steps += 1
        logs = {"train_loss": loss.item(), "head_size": float(head.size)}
        if self.progress.inner:
            logs["inner_loss"] = self.progress.inner["inner_loss"]
        return totals, logs

    def score(self, subjects: SubjectReader, rows: Rows | None = None) -> tuple[Tensor, Outcomes]:
        """Return the log-hazards that the backbone and head give at present."""
        self.subjects.ranks.agree_on_buffers(self.backbone)
        features, outcomes = self.extractor.embed(subjects, rows)
        return self._started_head().scores(self._for_head(features)), outcomes

    def state_dict(self) -> dict[str, Any]:
        """Return the progress and the head, which later steps leave alone."""
        return vars(self.progress) | {"head": self.head and self.head.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a ``state_dict``."""
        self.progress = TrainingProgress(**{key: state[key] for key in state.keys() - {"head"}})
        if (head := state.get("head")) is not None:
            self.head = self._new_head(len(head["weight"]))
            self.head.load_state_dict(head)

    def _seed(self, purpose: int, *place: int) -> int:
        return derived_seed(self.subjects.seed, purpose, *place)

    def _step_size(self) -> int:
        """Return how many subjects share risk sets in one step, at most."""
        asked, subjects = self.training["risk_sets"], len(self.rows)
        if isinstance(asked, int):
            return asked
        usual = min(max(math.ceil(subjects / _STEPS), _LEAST_IN_STEP), _MOST_IN_STEP)
        return {"cohort": subjects, "batch": self.subjects.batch_size, "auto": usual}[asked]

    def _for_head(self, features: Tensor) -> Tensor:
        """Leave out joined columns: a dense head would overfit thousands, and stop the training."""
        if not self._joined:
            return features
        end = features.shape[1] - len(self.extractor.bypass)
        return torch.cat([features[:, : end - self._joined], features[:, end:]], dim=1)

    def _new_head(self, width: int) -> DenseHead:
        return DenseHead(width, len(self.extractor.bypass), _default_rate(self.training))

    def _started_head(self) -> DenseHead:
        """Return the head, which the first time takes a pass to find the features' scale."""
        if self.head is None:
            features = self._for_head(self.extractor.embed(self.subjects, self.rows)[0])
            self.head = self._new_head(features.shape[1])
            with seeded(self._seed(_HEAD)):
                self.head.start(features)
        return self.head

    def _advance_scheduler(self) -> None:
        scheduler = self._scheduler
        if isinstance(scheduler, ReduceLROnPlateau):
            watched = "inner_c_index" if scheduler.mode == "max" else "inner_loss"
            scheduler.step(self.progress.inner[watched])
        elif scheduler is not None:
            scheduler.step()

    def _batches(self, step: int) -> list[Rows]:
        """Return the batches whose subjects share risk sets in one step."""
        epoch, place = divmod(step, self.steps_per_epoch)
        if self._groups is None or self._groups[0] != epoch:
            self._groups = epoch, np.array_split(self._shuffled(epoch), self.steps_per_epoch)
        return self.subjects.batches(self._groups[1][place])

    def _shuffled(self, epoch: int) -> Rows:
        random = np.random.default_rng(self._seed(_ORDER, epoch))
        rows, strata = random.permutation(self.rows), self.outcomes.strata
        if strata is None or 4 * (strata.max() + 1) <= self._step_size():
            return rows
        # Small strata, such as matched sets, stay together, or a step would hold no comparison.
        places: Rows = random.permutation(strata.max() + 1)[strata[rows]]
        return rows[places.argsort(kind="stable")]

    def _is_replayed(self, batches: list[Rows]) -> bool:
        """With one batch a rank its graph can simply be kept; with more, each is read twice."""
        return len(batches) > self.subjects.ranks.count

    def _read(self, steps: range) -> Iterator[tuple[Any, Columns]]:
        batches, seeds = [], []
        for step in steps:
            in_step = self._batches(step)
            jobs = list(self.subjects.ranks.share(len(in_step)))
            for job in jobs * (1 + self._is_replayed(in_step)):
                batches.append(in_step[job])
                seeds.append(self._seed(_READING, step, job))
        return self.subjects.read(batches, seeds)

    def _forward(self, batches: list[Rows]) -> Iterator[Tensor]:
        """Yield the features of this rank's batches; a second call gives the same again."""
        step, device = self.progress.steps, reference_weight(self.backbone).device
        assert self._epoch_reader is not None
        for job in self.subjects.ranks.share(len(batches)):
            x, _ = next(self._epoch_reader)
            with seeded(self._seed(_DROPOUT, step, job), device):
                features = self.extractor(x, len(batches[job]))
            yield features

    def _root_loss(self, rows: Rows) -> RootLoss:
        """Return √ℓ of these subjects on the whole cohort's scale, however few they are."""
        columns: dict[str, Any] = self.outcomes.take(rows).loss_columns()
        risk_sets = self._loss.risk_sets(**columns)
        if len(rows) == len(self.rows):
            return lambda log_hz: self._loss(log_hz, risk_sets)
        shift = self._event_share * math.log(len(self.rows) / len(rows))
        return lambda log_hz: (self._loss.mean_loss(log_hz, risk_sets).clamp(min=0) + shift).sqrt()


def _shares(subjects: SubjectReader, training: TrainingOptions) -> tuple[Rows, Rows, Rows]:
    """Return the rows to train on, those for early stopping, and those for selection."""
    outcomes, seed = subjects.outcomes, subjects.seed
    outcomes.for_fit()  # Refuses too few events before anything is trained.
    rows = subjects.everyone
    rows, held_out = set_aside(outcomes, rows, training["holdout"], seed, "model.holdout")
    rows = rows[outcomes.case_weights[rows] > 0]
    inner_share = 0.0 if training["patience"] is None else training["inner_share"]
    try:
        return *set_aside(outcomes, rows, inner_share, seed, "model.inner_share"), held_out
    except InputError:
        if training["patience"] != "auto":
            raise
        return rows, rows[:0], held_out


def _seed_of(backbone: nn.Module) -> int:
    """Return a seed that follows from the weights drawn so far, and so from the caller's seed."""
    firsts = [weight.detach().flatten()[:8].cpu().float() for weight in made(trainable(backbone))]
    return zlib.crc32(content_digest(firsts).encode())


def _check_replay(again: Tensor, first: Tensor) -> None:
    # Loose enough for half-precision kernels that differ with and without a graph.
    if (again - first).norm() > 0.05 * first.norm():
        raise InputError(
            "replay_differs",
            "A batch gave other features when it was replayed, so its gradient would be wrong. "
            "Draw dropout and augmentation from the global generators of torch, NumPy or Python, "
            f"which are seeded for each batch, or set {option('model.risk_sets', 'batch')}.",
        )
