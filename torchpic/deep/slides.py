"""Slides from files, as a module takes them."""

import os
import shutil
from pathlib import Path
from typing import Any, Literal

from torchpic.data import Encoder, Slides
from torchpic.data.cohort.slides import SlideOptions
from torchpic.data.io.frames import Frame
from torchpic.data.recipe import Recipe
from torchpic.deep import saving
from torchpic.deep.backbones import PUBLIC_MODULE
from torchpic.files import PathLike
from torchpic.messages import InputError
from torchpic.results.result import PICResult

_MOST_WORKERS = 4
# Workers start anew for each pass, which costs more than reading smaller batches does.
_LEAST_VALUES_FOR_WORKERS = 1 << 22
_SHARED_MEMORY = Path("/dev/shm")


def read_slides(
    result: PICResult,
    slides_path: PathLike,
    path: PathLike | Frame | None = None,
    *,
    slide: str | None = None,
    slides_key: str | None = None,
    missing_slides: Literal["refuse", "drop"] = "refuse",
    **options: Any,
) -> Slides:
    """Check new slides for a model that was fitted on slides. No outcome is needed.

    Args:
        result: That model.
        slides_path: The folder of feature files.
        path: A table that names the slides and their patients, and holds the columns that joined
            the head. Without one, each file is a patient.
        slide: As in ``SurvivalDataModule``, like the next two.
        **options: ``patient``, ``strata`` and the fields of ``torchpic.data.FileOptions``.

    Returns:
        What the module takes as its input, with the patients' ``ids`` in the order of its scores.
    """
    if (width := patch_width(result)) is None:
        raise InputError("not_for_slides", "The model was not fitted on slides.")
    slides = SlideOptions(os.fspath(slides_path), slide, slides_key, missing_slides)
    recipe = result.recipe or Recipe(Encoder.unchanged([]))
    return recipe.read_slides(path, slides, width, **options)


def patch_width(result: PICResult) -> int | None:
    """Return the width of a patch, if a model was fitted on slides or on bags alone."""
    saved = result.backbone
    if (width := saving.layout_of(result).slide_width) is not None or saved is None:
        return width
    is_pooling = (saved["recipe"] or {}).get("class_path") == f"{PUBLIC_MODULE}.AttentionMIL"
    if not is_pooling or saved["bypass"]:
        return None
    return int(saved["weights"]["project.weight"].shape[1])


def suitable_workers(slides: Slides, batch_size: int) -> int:
    """Return how many processes should load slides, given their size, the cores and the memory."""
    values = slides.mean_size * batch_size
    if values < _LEAST_VALUES_FOR_WORKERS or not _SHARED_MEMORY.is_dir():
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    # A worker keeps two batches in shared memory, of which a container often has only 64 MB, and
    # the loaders for training and validation may both be at work.
    room = shutil.disk_usage(_SHARED_MEMORY).free / (4 * values * 8)
    return int(min(_MOST_WORKERS, cores - 1, room))
