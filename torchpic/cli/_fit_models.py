"""The three kinds of model that ``torchpic fit`` makes, each with the subjects to examine it on."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.assessment import NO_METRICS
from torchpic.deep.columns import InputLayout, covariate_names
from torchpic.deep.options import terms_for_table
from torchpic.findings import Sample
from torchpic.fitting.competing import fit_causes
from torchpic.inputs.features import check_features
from torchpic.lightning import PICCoxModule, SurvivalDataModule, cross_fit
from torchpic.lightning.finished_folds import trainer_digest
from torchpic.messages import Note
from torchpic.results.model import Model


@dataclass(frozen=True)
class FinishedFit:
    """A model, and the subjects that ``examine`` takes.

    Attributes:
        notes: Why the held-out subjects are left out, if they are.
        drivers: The subjects at both ends of each selected learned feature.
    """

    model: Model
    training: Sample | None = None
    held_out: Sample | None = None
    refitting: Sample | None = None
    notes: tuple[Note, ...] = ()
    drivers: pd.DataFrame | None = None


def of_module(module: PICCoxModule, data: SurvivalDataModule) -> FinishedFit:
    """Return what a Trainer has fitted."""
    fitted, table, rows = module.fitted, data.train_data, np.array(module.selection_rows)
    # Embedded again on another device, or at another precision, they would not be quite the same.
    x = module.embed(table.subset(rows).x) if fitted.features is None else fitted.features
    source, drivers = table.source, None
    if module.backbone is not None:
        # A row's position among those fitted is not its place in the file.
        source, drivers = None, module.explain(data).drop(columns="row")
    training = Sample(check_features(x), table.outcomes.take(rows), table=source)
    validation, notes = _usable(data.val_data, fitted.layout, fitted.needed)
    held_out, refitting = (_sample(part, module.embed) for part in (validation, data.refit_data))
    return FinishedFit(module.result, training, held_out, refitting, notes, drivers)


def of_causes(module: PICCoxModule, data: SurvivalDataModule) -> FinishedFit:
    """Fit each competing cause, with the module's options."""
    table = data.train_data
    options = terms_for_table(module.fit_options.copy(), table)
    options["unpenalized"] = covariate_names(options["unpenalized"] or (), table) or None
    features = check_features(table.x)
    model = fit_causes(features, table.endings, table.outcomes, options).with_recipe(data.recipe)
    needed = {result.names[at] for result in model.fits for at in result.used}
    validation, notes = _usable(data.val_data, InputLayout(table.names, table.encoder), needed)
    training = Sample(features, table.outcomes, table.endings, table.source)
    return FinishedFit(model, training, _sample(validation), _sample(data.refit_data), notes)


def of_folds(
    build: Callable[[], tuple[PICCoxModule, Any]],
    data: SurvivalDataModule,
    folds: Any,
    settings: dict[str, Any],
    resume_dir: Path,
) -> FinishedFit:
    """Cross-fit, with a new module and a new Trainer from ``build`` for each fold."""
    trainers, seed = _Trainers(build, settings), settings["model"]["seed"]
    model = cross_fit(
        lambda: build()[0], data, folds, trainer=trainers, seed=seed, resume_dir=resume_dir
    )
    assert data.recipe is not None
    return FinishedFit(model.with_recipe(data.recipe))


class _Trainers:
    """Builds each fold's Trainer. Its ``repr`` tells a resumed run whether they are the same."""

    def __init__(
        self, build: Callable[[], tuple[PICCoxModule, Any]], settings: dict[str, Any]
    ) -> None:
        self._build = build
        # These objects cannot be compared between runs, but their configs can.
        built = {name: settings["model"][name] for name in ("backbone", "optimizer", "scheduler")}
        self._digest = trainer_digest(settings["trainer"] | built)

    def __call__(self, fold: int) -> Any:
        # A Trainer that is built before the first has started its processes would start more.
        return self._build()[1]

    def __repr__(self) -> str:
        return self._digest


def _usable(
    table: ArrayDataset | None, layout: InputLayout, needed: Collection[str] | None
) -> tuple[ArrayDataset | None, tuple[Note, ...]]:
    """Return the held-out subjects in the training columns, or say which needed one they lack."""
    if table is None:
        return None, ()
    table = layout.align(table, [])
    if lack := layout.lack(table, needed):
        return None, (lack.after(NO_METRICS).as_warned(),)
    if table.absent:
        # Left as gaps, they would be imputed for the predictor without a word.
        table = replace(table, x=table.x.drop(columns=list(table.absent)))
    return table, ()


def _sample(table: ArrayDataset | None, embed: Callable[[Any], Any] | None = None) -> Sample | None:
    if table is None:
        return None
    return Sample(table.x if embed is None else embed(table.x), table.outcomes, table.endings)
