"""New subjects for ``torchpic predict``, read and encoded as the training data were."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchpic.cli._predict_attention import check_attention, write_attention
from torchpic.cli._predict_flags import Request
from torchpic.data import Encoder, Subjects
from torchpic.data.cohort.slides import SlideOptions
from torchpic.data.lookup import read_episodes
from torchpic.data.recipe import Recipe
from torchpic.data.study import is_study
from torchpic.deep import saving
from torchpic.deep.ensemble import CrossFit
from torchpic.deep.slides import patch_width
from torchpic.inference.external import Adapted, adapted, check_adaptable
from torchpic.messages import InputError, Note, collected_warnings, listed, warn
from torchpic.options.checks import bad_option
from torchpic.results.competing import CompetingRisks
from torchpic.results.model import Model, predictor_left_out
from torchpic.results.paths import Paths


class NewInput:
    """The columns or slides that a model uses, read and passed through any backbone.

    Attributes:
        model: The model, without its predictor if the data cannot serve that.
        table: The subjects' main table, unless they are only a folder of slides.
        features: What ``model.prediction_table`` takes, and what was done to it after reading.
    """

    subjects: Subjects
    features: Adapted

    def __init__(self, model: Model, request: Request) -> None:
        first, path = model.fits[0], request.data
        width = patch_width(first)
        is_folder = path is not None and Path(path).expanduser().is_dir()
        if width is not None and is_folder and "slides_path" not in request.slides:
            request = replace(request, data=None, slides=request.slides | {"slides_path": path})
        self.model, self.request, self.recipe = model, request, _recipe_of(model)
        _check_flags(model, request, has_slides=width is not None)
        path = request.data
        self.table = None if path is None else self.recipe.open(path, **request.reading)
        if width is not None:
            self._read_slides(width)
        elif isinstance(model, CrossFit):
            self._read_for_folds(model)
        elif first.backbone is None:
            self._read_with_any_predictor()
        else:
            self._read_encoded(self.recipe.encoder.names)
            network = saving.from_result(first, None, request.trust)[0]
            self.features = self.features._replace(x=network.embed(self.features.x))
        for note in self.features.cautions:
            warn(note)

    @property
    def conditions(self) -> dict[str, Any]:
        """The options that chose among the table's rows: those given, or else training's."""
        options = vars(self.recipe.options) | self.request.reading
        return {name: options[name] for name in ("where", "levels")}

    def paths(self) -> tuple[dict[str, Any], list[Note]]:
        """Return ``entry`` and ``subject``, with a note, if the rows are subjects' episodes."""
        given, table, were_episodes = self.request.outcome, self.table, self.recipe.episodes
        options = replace(self.recipe.options, **given, **self.conditions)
        entry, subject = options.entry, options.subject
        # The members of a family may have entries too, but do not follow one another.
        is_meant = were_episodes or given.keys() >= {"entry", "subject"}
        has_curves = bool(self.request.times) or not isinstance(self.model, CompetingRisks)
        if not (is_meant and has_curves) or table is None:
            return {}, []
        if any(name is None or table.index.find(name) is None for name in (entry, subject)):
            return {}, []
        try:
            starts, owners = read_episodes(table, self.subjects, options)
            # A lone episode that starts late gets the same curve whether or not others have more.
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

    def _read_slides(self, width: int) -> None:
        """Read and embed slides, and write the attention if it is asked for."""
        model, request, files = self.model, self.request, dict(self.request.slides)
        options = request.reading | {"patient": files.pop("patient", None)}
        if isinstance(model, CrossFit):
            networks, embed = model.fitted, model.embed
        else:
            networks = [saving.from_result(model.fits[0], None, request.trust)[0]]
            embed = networks[0].embed
        backbones = [network.extractor.backbone for network in networks]
        attending = request.attention and check_attention(backbones, request.attention)
        slides = self.recipe.read_slides(request.data, SlideOptions(**files), width, **options)
        if attending and request.attention:
            write_attention(attending, slides, request.attention)
        self.subjects, self.features = slides, Adapted(embed(slides))

    def _read_for_folds(self, model: CrossFit) -> None:
        """Leave the encoding to the folds, each of which has learned its own."""
        frame, encoder = self._read(None), self.recipe.encoder
        if self.request.fill_absent:
            sources = encoder.sources(encoder.names)
            frame = frame.reindex(columns=frame.columns.union(sources, sort=False))
            if empty := [name for name in sources if frame[name].isna().all()]:
                text = f"The training mean stands in for {listed(empty)}, which this cohort does"
                warn(Note("missing_weight", f"{text} not measure.", columns=empty, shares={}))
        self.features = Adapted(model.embed(frame if model.recipe else self.recipe.encode(frame)))

    def _read_with_any_predictor(self) -> None:
        """Read for the selection and the predictor or, if that fails, for the selection alone."""
        fits = self.model.fits
        predictors = [fit.predictor for fit in fits if fit.has_predictor]
        selected, weighed = _columns_of(fits), _columns_of([*fits, *predictors])
        try:
            with collected_warnings() as warnings:
                self._read_encoded(weighed)
                for predictor in predictors:
                    predictor.predict(self.features.x)  # Refuses columns in other units.
        except InputError as error:
            if weighed == selected:
                raise
            self.model, warnings = self.model.without_predictor(), []
            self._read_encoded(selected)
            cautions = (*self.features.cautions, predictor_left_out(error))
            self.features = self.features._replace(cautions=cautions)
        for note in warnings:
            warn(note)
        for fit in fits:
            _warn_of_blank_subjects(self.recipe.encoder.sources(_columns_of([fit])), self.subjects)

    def _read_encoded(self, columns: list[str]) -> None:
        """Read and encode these columns, and put them on the training scale if that is wanted."""
        request, first = self.request, self.model.fits[0]
        frame = self._read(columns, every_type=len(self.model.fits) > 1)
        if request.standardize or request.fill_absent:
            assert self.table is not None
            # Beside a features file the main table is clinical, and the same on any platform.
            is_clinical = "features_path" in request.reading or is_study(request.data)
            names = self.recipe.encoder.names if is_clinical and request.standardize else []
            settings = request.standardize, request.fill_absent, self.table.index.present(names)
            self.features = adapted(self.model, frame, *settings)
            return
        x = self.recipe.encode(frame, columns)
        if not first.named and first.backbone is None:
            # Without names a model takes its columns by position, and so needs them all.
            x = x.reindex(columns=list(first.names), fill_value=0.0)
        self.features = Adapted(x)

    def _read(self, columns: list[str] | None, **more: Any) -> pd.DataFrame:
        """Read the subjects, and return their features as they are in the files."""
        assert self.request.data is not None
        options = self.request.reading | more | {"skip_absent": self.request.fill_absent}
        self.subjects = self.recipe.read(self.request.data, columns, table=self.table, **options)
        return self.subjects.features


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
        if "slides_path" not in request.slides:
            text = "The model was fitted on slides. Give their folder in --data.slides_path."
            raise InputError("bad_option", text, option="slides_path")
        return
    for_slides = {f"data.{name}": value for name, value in request.slides.items()}
    for key, value in (for_slides | {"attention": request.attention}).items():
        if value is not None:
            raise bad_option(key, value, ", but the model was not fitted on slides.")
    if request.data is None:
        text = "The following arguments are required: --data. See torchpic predict --help."
        raise InputError("bad_option", text, option="data")


def _columns_of(models: Sequence[Any]) -> list[str]:
    """Return the encoded columns that any of these fits or predictors uses."""
    return [models[0].names[at] for at in sorted({at for model in models for at in model.used})]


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
