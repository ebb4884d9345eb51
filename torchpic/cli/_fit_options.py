"""The options that only ``torchpic fit`` has. They are checked first, so a slip costs no fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from torchpic.data.lookup import one_value_each, rows_of
from torchpic.data.opening import open_main
from torchpic.data.options import named_columns
from torchpic.findings.limits import FOLDS
from torchpic.inference.folds import Folds
from torchpic.inputs.outcomes import Outcomes
from torchpic.lightning import SurvivalDataModule
from torchpic.messages import InputError, listed
from torchpic.metrics.follow_up import shared_end
from torchpic.options.checks import as_given, bad_option, check_count, check_flag, count, number
from torchpic.options.declaring import Checked, Option
from torchpic.results.follow_up import past_follow_up

_BY_SUBJECTS = "under torchrun that divides a table's columns. For a backbone set --trainer.devices"
# For each kind of fit, the options that do not go with it, and why.
_CONFLICTS = {
    "data.causes": {
        # Slides come first, since they set the backbone too.
        "data.slides_path": "a backbone learns from one outcome",
        "model.backbone": "a backbone learns from one outcome",
        "cross_fit": "--cv.folds assesses each cause in folds",
        "ckpt_path": "that fit writes no checkpoint",
        "report.horizon": "its plots show all times",
    },
    "cross_fit": {
        "ckpt_path": "the same command resumes by itself",
        "cv.folds": "that assesses in folds itself",
    },
    "distributed": {
        "data.slides_path": _BY_SUBJECTS,
        "model.backbone": _BY_SUBJECTS,
        "cross_fit": "--cv.folds assesses that fit in folds",
        "ckpt_path": "that fit writes no checkpoint",
    },
}


@dataclass(frozen=True, kw_only=True)
class CrossValidation(Checked):
    """Cross-validation, which repeats everything from the raw table inside each fold."""

    _section: ClassVar[str] = "cv"

    folds: int | str | None = Option(
        None,
        as_given,
        "How many folds to cross-validate in, or the column of the main table that holds your "
        "own, or 0 for none. With several studies, study leaves out one at a time. By default 5, "
        "where that takes seconds.",
        is_common=True,
    ).field()
    repeats: int = Option(1, count(1), "How often to draw the folds.").field()

    @property
    def is_off(self) -> bool:
        """Whether the user wants none."""
        return self.folds in (0, "0", "off", "false")

    @property
    def is_asked_for(self) -> bool:
        """Whether the user wants it, whatever it costs."""
        return not self.is_off and (self.folds is not None or self.repeats != 1)


@dataclass(frozen=True, kw_only=True)
class Report(Checked):
    """The report."""

    _section: ClassVar[str] = "report"

    horizon: float | None = Option(
        None, number(0), "The time of the calibration plot; by default about the median event time."
    ).field()
    figures: bool = Option(
        False, check_flag, "Whether to save every plot as PDF and SVG too, in OUT/report_figures."
    ).field()


def refuse_conflicts(settings: dict[str, Any], trains_backbone: bool) -> None:
    """Refuse an option that does not go with the kind of fit."""
    wanted = CrossValidation(**settings["cv"])

    def is_set(key: str) -> bool:
        if key == "cv.folds":
            return wanted.is_asked_for
        section, _, name = key.rpartition(".")
        return (settings[section] if section else settings)[name] is not None

    for kind in filter(is_set, _CONFLICTS):
        for key in filter(is_set, _CONFLICTS[kind]):
            text = f"--{key} does not go with --{kind}, since {_CONFLICTS[kind][key]}."
            names = [name.rpartition(".")[2] for name in (kind, key)]
            raise InputError("options_conflict", f"{text} Leave it out.", options=names)
    if wanted.is_asked_for and trains_backbone:
        raise InputError(
            "options_conflict",
            "--cv.folds and --cv.repeats do not work with a --model.backbone that is trained: each "
            "fold needs its own. Use --cross_fit, --data.val_share or --model.freeze_backbone.",
            options=["folds", "backbone"],
        )


def read_with_folds(data: SurvivalDataModule, settings: dict[str, Any]) -> Any:
    """Read the data, and return the folds as ``cross_fit`` takes them, or else as ``examine``."""
    wanted, report = CrossValidation(**settings["cv"]), Report(**settings["report"])
    key = "cv.folds"
    folds: Any = FOLDS if wanted.folds is None else wanted.folds
    if settings["cross_fit"] is not None:
        key, folds = "cross_fit", settings["cross_fit"]
    elif not wanted.is_asked_for:
        folds = not wanted.is_off
    if isinstance(folds, str) and not (key == "cross_fit" and _is_path(folds)):
        folds = _read_with_labels(data, settings["data"]["path"], key, folds)
    elif not isinstance(folds, bool | str):
        check_count(key, folds, 2)
    data.setup()
    training = data.train_data
    if report.horizon is not None:
        _check_horizon(report.horizon, training.outcomes)
    if isinstance(folds, list) or (key == "cv.folds" and wanted.is_asked_for):
        ids, seed = None if data.id_column is None else training.ids, settings["model"]["seed"]
        repeats = wanted.repeats if wanted.is_asked_for else 1
        return Folds.of(folds, training.outcomes, ids, seed, repeats=repeats)
    return folds


def _is_path(text: str) -> bool:
    """Tell a file or folder, even a missing one, from the name of a column."""
    path = Path(text).expanduser()
    return path.exists() or text != path.stem


def _read_with_labels(data: SurvivalDataModule, path: Any, key: str, name: str) -> list[Any]:
    """Read the data without a column of folds, and return its value for each training row."""
    if isinstance(path, list) and len(path) > 1:
        return _studies_as_folds(data, key, name)
    path = path[0] if path and isinstance(path, list) else path
    if not path:
        data.setup()  # It says that there is no data.
    table = open_main(path or "", data.read_options)[0]
    if (at := table.index.find(name)) is None:
        kinds = "count, file, folder or column" if key == "cross_fit" else "count or column"
        why = f", which is no {kinds}. The columns are {listed(table.names, 12)}."
        raise bad_option(key, name, why)
    column = table.names[at]
    if column not in named_columns(vars(data.read_options)):
        data.exclude(column)
    data.setup()
    ids = data.train_data.ids
    rows = rows_of(table, data.id_column, ids, data.read_options)
    labels = one_value_each(table.labels(column, "folds"), rows, ids, "the fold")
    if blank := [subject for subject, fold in zip(ids, labels, strict=True) if not fold]:
        text = f"Column {column!r} gives no fold for {listed(blank, 5)}. Fill it in."
        raise InputError("bad_fold", text, column=column, ids=blank)
    return list(labels)


def _studies_as_folds(data: SurvivalDataModule, key: str, name: str) -> list[Any]:
    if name != "study":
        raise bad_option(key, name, ". With several studies, give a count, or the word study.")
    data.setup()
    training = data.train_data
    return list(training.encoder.studies.studies_in(training.outcomes.stratum_names))


def _check_horizon(horizon: float, outcomes: Outcomes) -> None:
    strata = np.zeros(len(outcomes)) if outcomes.strata is None else outcomes.strata
    end = shared_end(pd.Series(outcomes.time).groupby(strata).transform("max").to_numpy())
    if horizon > end:
        raise past_follow_up("report.horizon", horizon, end)
