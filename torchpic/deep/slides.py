"""Slides from files, as a module takes them."""

import os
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
