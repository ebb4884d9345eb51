"""Setting subjects aside: for selection, early stopping, validation or an honest refit."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from torchpic.checks.repeats import sketched_columns
from torchpic.checks.rows import grouped
from torchpic.data import Cohort, Encoder, Preparation, ReadOptions, read_cohort
from torchpic.data.cohort.slides import SlideOptions
from torchpic.data.flow import Flow
from torchpic.data.io.frames import as_pandas
from torchpic.data.options import named_columns
from torchpic.data.recipe import Recipe
from torchpic.data.slides import SlideCohort, Slides, read_slide_cohort
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.batches import Rows
from torchpic.deep.external import read_external
from torchpic.deep.options import both_set, check_share
from torchpic.deep.runtime import derived_seed
from torchpic.fitting.resampling import stratified_subsets
from torchpic.inputs.causes import Endings
from torchpic.inputs.clusters import by_subject
from torchpic.inputs.features import check_features, doubts_of, is_frame
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, option_name

# With fewer events than this, a share can neither select nor assess.
LEAST_EVENTS = 5


def set_aside(
    outcomes: Outcomes,
    rows: Rows,
    share: float,
    seed: int,
    key: str,
    endings: Endings | None = None,
) -> tuple[Rows, Rows]:
    """Split rows at random, stratified on the event; return the rest, then the share.

    A subject's rows stay together.

    Args:
        key: The option that asked for the split, such as ``model.holdout``.
        endings: Competing causes, on which to stratify instead.
    """
    if share == 0:
        return rows, rows[:0]
    name = key.rpartition(".")[2]
    outcomes = outcomes.take(rows)
    subject, event = by_subject(outcomes, outcomes.event)
    if endings is not None:
        event = np.full(len(event), -1)
        np.maximum.at(event, subject, endings.places[rows])
    (aside,) = stratified_subsets(event, 1, share, derived_seed(seed, *name.encode()))
    _, counts = by_subject(outcomes, outcomes.event & (outcomes.case_weights > 0))
    inside, outside = int(counts[aside].sum()), int(counts[~aside].sum())
    if min(inside, outside) < LEAST_EVENTS:
        raise InputError(
            "share_has_few_events",
            f"{option_name(key)} sets aside {share:.0%} of {len(event):,} subjects, with {inside} "
            f"events, and leaves {outside}; each part needs at least {LEAST_EVENTS}. Change it, "
            "or use a cohort with more events.",
            option=name,
            events=[inside, outside],
        )
    return rows[~aside[subject]], rows[aside[subject]]


@dataclass(frozen=True)
class Split:
    """Which subjects are kept from the fit, as ``SurvivalDataModule`` documents it."""

    val_share: float
    val_path: str | None
    refit_share: float
    seed: int

    @classmethod
    def check(cls, val_share: float, val_path: str | None, refit_share: float, seed: int) -> Self:
        """Take what a user set."""
        val_share = check_share("data.val_share", val_share)
        refit_share = check_share("data.refit_share", refit_share)
        if val_path is not None and val_share:
            raise both_set("data.val_path", "data.val_share")
        if val_share + refit_share >= 1:
            raise both_set(
                "data.val_share", "data.refit_share", "Lower them, to leave some to fit."
            )
        return cls(val_share, val_path, refit_share, seed)

    def rows(self, outcomes: Outcomes, endings: Endings | None = None) -> tuple[Rows, Rows, Rows]:
        """Return the rows to fit, to validate on and to refit on."""
        rows = np.arange(len(outcomes))
        rows, val = set_aside(outcomes, rows, self.val_share, self.seed, "data.val_share", endings)
        share_of_rest = self.refit_share / (1 - self.val_share)
        rows, refit = set_aside(
            outcomes, rows, share_of_rest, self.seed, "data.refit_share", endings
        )
        return rows, val, refit


@dataclass(frozen=True)
class Shares:
    """A file's subjects, parted, and encoded as the training rows suggest."""

    train: ArrayDataset
    val: ArrayDataset | None
    refit: ArrayDataset | None
    recipe: Recipe
    flow: Flow | None
    notes: tuple[str, ...]


def grouped_in(frame: pd.DataFrame, outcomes: Outcomes) -> Outcomes:
    """Group the rows of a raw table that are plainly one subject's, before any are set aside."""
    if outcomes.subject is not None or not frame.shape[1]:
        return outcomes
    some = frame.iloc[:, sketched_columns(frame.shape[1])]
    encoder, _ = Encoder.learn(some, None, None)
    return grouped(check_features(encoder.transform(some)), outcomes) if encoder.names else outcomes


def with_repeats_grouped(given: ArrayDataset) -> ArrayDataset:
    """Do as ``grouped_in`` does for a frame or a matrix of measurements in memory."""
    if given.placeholders is not None:
        return given
    if is_frame(given.x):
        outcomes = grouped_in(as_pandas(given.x), given.outcomes)
        return replace(
            given, outcomes=replace(outcomes, notes=(*outcomes.notes, *doubts_of(given.x)))
        )
    if (features := given.features) is None or not features.source.block(0, 1).is_floating_point():
        return given
    return replace(given, outcomes=grouped(features, given.outcomes))


def with_frames_encoded(
    train: ArrayDataset, val: ArrayDataset | None
) -> tuple[ArrayDataset, ArrayDataset | None]:
    """Encode frames with words or gaps as a file's are, by what the training rows suggest."""

    def named(part: ArrayDataset) -> pd.DataFrame:
        return as_pandas(part.x).set_axis(part.names or [], axis=1)

    def encoded(part: ArrayDataset) -> ArrayDataset:
        x = Recipe(encoder).encode(named(part), unseen="mean")
        return replace(part, x=x, names=None, encoder=encoder, source=named(part))

    frames = [part for part in (train, val) if part is not None and is_frame(part.x)]
    if not is_frame(train.x) or not any(Encoder.is_needed(part.x) for part in frames):
        return train, val
    encoder = Encoder.fit(named(train))
    return encoded(train), encoded(val) if val is not None and is_frame(val.x) else val


def read_shares(
    path: str,
    options: ReadOptions,
    split: Split,
    slides: SlideOptions | None = None,
    preparation: Preparation | None = None,
) -> Shares:
    """Read, split and encode a file."""
    if slides is None:
        cohort = read_cohort(path, **vars(options))
    else:
        cohort = read_slide_cohort(path, slides, **vars(options))
    outcomes = replace(Outcomes.held_by(cohort), notes=doubts_of(cohort.features))
    # Slides are pooled by patient, and the columns beside them are too few to tell patients apart.
    outcomes = outcomes if slides is not None else grouped_in(cohort.features, outcomes)

    def endings_of(part: Cohort) -> Endings | None:
        if part.cause is None or options.causes is None:
            return None
        return Endings.of_names(part.cause, options.causes, cohort.unlisted_codes)

    train, val, refit = split.rows(outcomes, endings_of(cohort))
    training = cohort if len(train) == len(cohort) else cohort.take(train)
    preparation = (preparation or Preparation()).for_columns(training.features.columns)
    encoder, notes = Encoder.fit(training.features, preparation, cohort.types), list(cohort.notes)
    recipe = Recipe.of(path, options, slides, cohort, encoder, outcomes.take(train))
    roles = {name.casefold(): role for name, role in named_columns(vars(options)).items()}

    def encoded(part: Cohort, outcomes: Outcomes, origin: str = path) -> ArrayDataset:
        # A wide table that encoding leaves as it is need not be held twice.
        is_plain = (
            not (encoder.levels or encoder.prepares) and not part.features.isna().to_numpy().any()
        )
        x: Any = recipe.encode(part.features, unseen="mean")
        return ArrayDataset(
            Slides(features=x, ids=part.ids, files=part.files)
            if isinstance(part, SlideCohort)
            else x,
            outcomes,
            ids=part.ids.tolist(),
            encoder=encoder,
            source=None if is_plain else part.features,
            origin=str(origin),
            roles=roles,
            notes=[*map(Note.of, cohort.notes)],
            endings=endings_of(part),
            subject_ids=part.subject,
        )

    kept_apart: list[tuple[int, str]] = []

    def aside(rows: Rows, purpose: str) -> ArrayDataset | None:
        if not len(rows):
            return None
        count = len(by_subject(outcomes.take(rows), outcomes.event[rows])[1])
        text = f"Set aside {count:,} subjects for {purpose}."
        notes.append(Note("set_aside", text, count=count, purpose=purpose))
        kept_apart.append((count, purpose))
        return encoded(cohort.take(rows), outcomes.take(rows))

    val_data, refit_data = aside(val, "held-out metrics"), aside(refit, "the hazard ratios")
    if split.val_path is not None:
        other = read_external(split.val_path, path, cohort, recipe, slides)
        val_data = encoded(other, Outcomes.held_by(other), split.val_path)
        notes += [Note.of(note).after("Validation data: ") for note in other.notes]
    train_data = encoded(training, outcomes.take(train))
    flow = cohort.flow and replace(cohort.flow, set_aside=tuple(kept_apart))
    if flow is not None:
        notes[0] = flow.attached_to(notes[0])
    return Shares(train_data, val_data, refit_data, recipe, flow, (*notes, *encoder.notes))
