"""The cross-validation of ``torchpic fit``: its options, checked before the fit, and its run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchpic.data.lookup import one_value_each, rows_of
from torchpic.data.opening import open_main
from torchpic.data.options import named_columns
from torchpic.inference.folds import Folds
from torchpic.inference.validation import Validation
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.messages import InputError, Note, listed, option_name, warn
from torchpic.metrics.follow_up import shared_end
from torchpic.options.checks import bad_option, check_count, check_number
from torchpic.report import extras
from torchpic.results.follow_up import past_follow_up


@dataclass(frozen=True)
class CrossValidation:
    """Cross-validation, which repeats everything from the raw table inside each fold.

    Args:
        folds: How many folds, or the column of the main table that holds your own, or 0 for no
            cross-validation. By default 5, where that takes seconds.
        repeats: How often to draw the folds.
    """

    folds: int | str | None = None
    repeats: int = 1

    @property
    def is_off(self) -> bool:
        """Whether the user wants none."""
        return self.folds in (0, "0", "off", "false")

    @property
    def is_asked_for(self) -> bool:
        """Whether the user wants it, whatever it costs."""
        return not self.is_off and (self.folds is not None or self.repeats != 1)


@dataclass(frozen=True)
class Report:
    """The report.

    Args:
        horizon: The time of the calibration plot; by default about the median event time.
        figures: Whether to save every plot as PDF and SVG too, in OUT/report_figures.
    """

    horizon: float | None = None
    figures: bool = False


def read_with_folds(
    module: PICCoxModule | None, data: SurvivalDataModule, settings: dict[str, Any]
) -> Folds | None:
    """Read the data, and return the folds that were asked for. A bad request costs no fit."""
    wanted, horizon = CrossValidation(**settings["cv"]), settings["report"]["horizon"]
    check_count("cv.repeats", wanted.repeats, 1)
    if wanted.is_asked_for and module is not None and module._weights():
        raise InputError(
            "options_conflict",
            f"{option_name('cv.folds')} and {option_name('cv.repeats')} do not work with a "
            f"{option_name('model.backbone')} that is trained: each fold needs its own. Use "
            f"{option_name('cross_fit')}, {option_name('data.val_share')} or "
            f"{option_name('model.freeze_backbone')}.",
            options=["folds", "backbone"],
        )
    folds: Any = extras.FOLDS if wanted.folds is None else wanted.folds
    if is_column := wanted.is_asked_for and isinstance(folds, str):
        path, reading = settings["data"]["path"] or "", data.read_options
        if not path:
            data.setup()
        table = open_main(path, reading)[0]
        if (at := table.index.find(folds)) is None:
            why = f", which is no count and no column of {listed(table.names, 12)}."
            raise bad_option("cv.folds", folds, why)
        column = table.names[at]
        if column not in named_columns(vars(reading)):
            data.exclude(column)
    data.setup()
    training = data.train_data
    if horizon is not None:
        followed = training.outcomes
        strata = np.zeros(len(followed)) if followed.strata is None else followed.strata
        end = shared_end(pd.Series(followed.time).groupby(strata).transform("max").to_numpy())
        if check_number("report.horizon", horizon, 0) > end:
            raise past_follow_up("report.horizon", horizon, end)
    if not wanted.is_asked_for:
        return None
    if is_column:
        rows = rows_of(table, data.id_column, training.ids)
        folds = one_value_each(table.labels(column, "folds"), rows, training.ids, "the fold")
        if blank := [name for name, fold in zip(training.ids, folds, strict=True) if not fold]:
            text = f"Column {column!r} gives no fold for {listed(blank, 5)}. Fill it in."
            raise InputError("bad_fold", text, column=column, ids=blank)
    else:
        check_count("cv.folds", folds, 2)
    ids, seed = None if data.id_column is None else training.ids, settings["model"]["seed"]
    return Folds.of(folds, training.outcomes, ids, seed, repeats=wanted.repeats)


def cross_validated(
    module: PICCoxModule, data: SurvivalDataModule, settings: dict[str, Any], folds: Folds | None
) -> Validation | Note | None:
    """Return the cross-validation or, unless it was turned off, why there is none."""
    if CrossValidation(**settings["cv"]).is_off:
        return None
    table, result, device = data.train_data, module.result, module.result.options["device"]
    training = extras.Subjects(table.x if table.source is None else table.source, table.outcomes)
    if extras.has_fixed_backbone(result) or (folds is not None and result.backbone):
        features = module._ready().features
        training = training._replace(x=module.embed(table.x) if features is None else features)
    if folds is None:
        return extras.quick_validation(result, training, device)
    found = extras.validation_on(result, training, folds, device)
    if isinstance(found, Note):
        warn(found)
    return found
