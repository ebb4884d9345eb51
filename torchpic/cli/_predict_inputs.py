"""New subjects for ``torchpic predict``, read and encoded as the training data were."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchpic.cli._predict_attention import check_attention, write_attention
from torchpic.cli._predict_flags import Request
from torchpic.data import Encoder, Slides, Subjects
from torchpic.data.cohort.slides import SlideOptions
from torchpic.data.io.table import Table
from torchpic.data.lookup import read_episodes
from torchpic.data.recipe import Recipe
from torchpic.data.study import is_study
from torchpic.deep import saving
from torchpic.deep.ensemble import CrossFit
from torchpic.deep.slides import patch_width
from torchpic.inference.external import adapted, check_adaptable, doubts, predictor_left_out
from torchpic.messages import InputError, Note, collected_warnings, listed, warn
from torchpic.options.checks import bad_option
from torchpic.results.competing import CompetingRisks
from torchpic.results.model import Model
from torchpic.results.paths import Paths
from torchpic.results.result import PICResult


@dataclass(frozen=True)
class NewInput:
    """New subjects, ready for a model.

    Attributes:
        model: The model, without its predictor if the data cannot serve that.
        table: Their main table, unless they are only a folder of slides.
        x: Their features, as ``model.prediction_table`` takes them.
        notes: What was done to the features after reading.
    """

    model: Model
    recipe: Recipe
    table: Table | None
    subjects: Subjects
    x: Any
    notes: Sequence[Note] = ()


def read_input(model: Model, request: Request) -> NewInput:
    """Read the columns or slides that a model uses, and pass them through any backbone."""
    first, recipe = model.fits[0], _recipe_of(model)
    width = patch_width(first)
    _check_flags(model, request, has_slides=width is not None)
    if width is not None:
        return _from_slides(model, recipe, width, request)
    assert request.data is not None
    table = recipe.open(request.data, **request.reading)
    if isinstance(model, CrossFit):
        return _for_folds(model, recipe, table, request)
    assert isinstance(model, PICResult | CompetingRisks)
    if first.backbone is None:
        new = _with_any_predictor(model, recipe, table, request)
    else:
        new = _encoded(model, recipe, table, recipe.encoder.names, request)
        new = replace(new, x=saving.from_result(first, None, request.trust)[0].embed(new.x))
    for note in doubts(new.notes):
        warn(note)
    return new


def read_paths(new: NewInput, request: Request) -> tuple[dict[str, Any], list[Note]]:
    """Return ``entry`` and ``subject`` if the rows are episodes of their subjects, and a note."""
    options = vars(new.recipe.options) | request.outcome
    entry, subject, were_episodes = options["entry"], options["subject"], new.recipe.episodes
    # The members of a family may have entries too, but do not follow one another.
    is_meant = were_episodes or request.outcome.keys() >= {"entry", "subject"}
    has_curves = bool(request.times) or not isinstance(new.model, CompetingRisks)
    if not (is_meant and has_curves) or new.table is None:
        return {}, []
    if any(name is None or new.table.index.find(name) is None for name in (entry, subject)):
        return {}, []
    try:
        starts, owners = read_episodes(new.table, new.subjects, options)
        # A lone episode that starts late gets the same curve whether or not others have several.
        if len(set(owners)) == len(owners) and not (were_episodes and (starts > 0).any()):
            return {}, []
        paths = Paths.check(len(starts), starts, owners)
    except InputError as error:
        problem = str(error)
        if error.code == "rows_overlap":
            who = error.fields["subject"]
            problem = f"Several rows of {who!r} have the same {entry!r}. Give each its own."
        remedy = f"To predict each row alone from time 0, give a table without {entry!r}."
        raise InputError(error.code, f"{problem} {remedy}", **error.fields) from None
    text = (
        f"The curves follow each {subject!r} through its rows from its first {entry!r}, and "
        "hold its last values from then on. They are the same in all its rows."
    )
    return {"entry": paths.start, "subject": paths.owner}, [Note("along_paths", text)]


def _recipe_of(model: Model) -> Recipe:
    """Return the recipe that reads every column which any of a model's fits may use."""
    first, recipe = model.fits[0], model.recipe
    if recipe is not None and isinstance(model, CrossFit):
        # A column that the whole cohort's filters drop may pass those of a fold.
        encoders = [fit.recipe.encoder for fit in model.fits if fit.recipe is not None]
        return replace(recipe, encoder=recipe.encoder.widened(encoders))
    if recipe is not None:
        return recipe
    names = saving.layout_of(first).names if first.backbone else first.names
    if names is None and patch_width(first) is None:
        raise InputError(
            "unnamed_columns",
            "This model's backbone was not fitted on a table with named columns. Predict in "
            "Python, with PICCoxModule.from_result(torchpic.load(path)).",
        )
    return Recipe(Encoder.unchanged(names or ()))


def _check_flags(model: Model, request: Request, *, has_slides: bool) -> None:
    """Refuse the flags that do not go with this kind of model."""
    if request.horizon is not None and isinstance(model, CompetingRisks):
        text = "--horizon does not work with competing causes, whose plots show all times."
        raise InputError("options_conflict", text, options=["horizon", "model"])
    if request.standardize or (request.fill_absent and not isinstance(model, CrossFit)):
        check_adaptable(model)
    if has_slides:
        return
    for_slides = {f"data.{name}": value for name, value in request.slides.items()}
    for key, value in (for_slides | {"attention": request.attention}).items():
        if value is not None:
            raise bad_option(key, value, ", but the model was not fitted on slides.")
    if request.data is None:
        text = "The following arguments are required: --data. See torchpic predict --help."
        raise InputError("bad_option", text, option="data")


def _from_slides(model: Model, recipe: Recipe, width: int, request: Request) -> NewInput:
    """Read and embed slides, and write the attention if it is asked for."""
    path, files = request.data, dict(request.slides)
    patient = files.pop("patient", None)
    if "slides_path" not in files and path is not None and Path(path).expanduser().is_dir():
        path, files["slides_path"] = None, path
    if "slides_path" not in files:
        text = "The model was fitted on slides. Give their folder in --data.slides_path."
        raise InputError("bad_option", text, option="slides_path")
    if isinstance(model, CrossFit):
        networks, embed = model.fitted, model.embed
    else:
        networks = [saving.from_result(model.fits[0], None, request.trust)[0]]
        embed = networks[0].embed
    backbones = [network.extractor.backbone for network in networks]
    attending = None if request.attention is None else check_attention(backbones, request.attention)
    table = None if path is None else recipe.open(path, **request.reading)
    options = request.reading | {"patient": patient}
    slides: Slides = recipe.read_slides(path, SlideOptions(**files), width, **options)
    if attending is not None and request.attention is not None:
        write_attention(attending, slides, request.attention)
    return NewInput(model, recipe, table, slides, embed(slides))


def _for_folds(model: CrossFit, recipe: Recipe, table: Table, request: Request) -> NewInput:
    """Leave the encoding to the folds, each of which has learned its own."""
    subjects = _read(recipe, table, None, request)
    features = subjects.features
    if request.fill_absent:
        sources = recipe.encoder.sources(recipe.encoder.names)
        features = features.reindex(columns=features.columns.union(sources, sort=False))
        if empty := [name for name in sources if features[name].isna().all()]:
            text = f"The training mean stands in for {listed(empty)}, which this cohort does not"
            warn(Note("missing_weight", f"{text} measure.", columns=empty, shares={}))
    if model.recipe is None:
        features = recipe.encode(features)
    return NewInput(model, recipe, table, subjects, model.embed(features))


def _with_any_predictor(
    model: PICResult | CompetingRisks, recipe: Recipe, table: Table, request: Request
) -> NewInput:
    """Read for the selection and the predictor or, if that fails, for the selection alone."""
    predictors = [fit.predictor for fit in model.fits if fit.has_predictor]
    selected, weighed = _columns_of(model.fits), _columns_of([*model.fits, *predictors])
    try:
        with collected_warnings() as warnings:
            new = _encoded(model, recipe, table, weighed, request)
            for predictor in predictors:
                predictor.predict(new.x)  # Refuses columns in other units.
    except InputError as error:
        if weighed == selected:
            raise
        new = _encoded(model.without_predictor(), recipe, table, selected, request)
        new, warnings = replace(new, notes=[*new.notes, predictor_left_out(error)]), []
    for note in warnings:
        warn(note)
    for fit in model.fits:
        _warn_of_blank_subjects(recipe.encoder.sources(_columns_of([fit])), new.subjects)
    return new


def _columns_of(models: Sequence[Any]) -> list[str]:
    """Return the encoded columns that any of these fits or predictors uses."""
    return [models[0].names[at] for at in sorted({at for model in models for at in model.used})]


def _read(
    recipe: Recipe, table: Table, columns: list[str] | None, request: Request, **more: Any
) -> Subjects:
    assert request.data is not None
    options = request.reading | more
    return recipe.read(
        request.data, columns, table=table, skip_absent=request.fill_absent, **options
    )


def _encoded(
    model: PICResult | CompetingRisks,
    recipe: Recipe,
    table: Table,
    columns: list[str],
    request: Request,
) -> NewInput:
    """Read and encode these columns, and put them on the training scale if that is asked for."""
    first = model.fits[0]
    subjects = _read(recipe, table, columns, request, every_type=len(model.fits) > 1)
    if request.standardize or request.fill_absent:
        # Beside a features file the main table is clinical, and does not depend on the platform.
        is_clinical = "features_path" in request.reading or is_study(request.data)
        names = recipe.encoder.names if is_clinical and request.standardize else []
        settings = request.standardize, request.fill_absent, table.index.present(names)
        return NewInput(
            model, recipe, table, subjects, *adapted(model, subjects.features, *settings)
        )
    x: pd.DataFrame = recipe.encode(subjects.features, columns)
    if not first.named and first.backbone is None:
        # Without names a model takes its columns by position, and so needs them all.
        x = x.reindex(columns=list(first.names), fill_value=0.0)
    return NewInput(model, recipe, table, subjects, x)


def _warn_of_blank_subjects(sources: list[str], subjects: Subjects) -> None:
    """Warn of subjects who have none of a selection's columns, but some of the others read."""
    gaps = subjects.features.isna()
    is_blank = gaps.reindex(columns=sources, fill_value=True).all(axis=1) & ~gaps.all(axis=1)
    if sources and (blank := subjects.ids[is_blank.to_numpy()].tolist()):
        text = (
            f"Every feature that the selection uses is missing for {listed(blank, 5)}, so its "
            "prediction there is only that of an average subject."
        )
        warn(Note("empty_subjects", text, ids=blank))
