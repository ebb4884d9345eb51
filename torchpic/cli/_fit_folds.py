"""``torchpic fit --cross_fit``: its options, its run, and what it prints and writes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchpic import __version__
from torchpic.cli._assessment import validation_summary, write_json
from torchpic.cli._fit_outputs import (
    FIGURES,
    described,
    what_was_set,
    what_was_written,
    write_config,
)
from torchpic.cli._fit_validation import CrossValidation, read_with_folds
from torchpic.files import Output, write_csv
from torchpic.findings import examine
from torchpic.fitting.cache import Cache
from torchpic.lightning import CrossFit, PICCoxModule, SurvivalDataModule, cross_fit
from torchpic.lightning.finished_folds import FOLD, trainer_digest
from torchpic.messages import InputError
from torchpic.options.checks import check_count
from torchpic.report.page import write_page

HELP = (
    "Fit a model without each fold, assess it on that fold, and save their mean. Give a count, a "
    "folder of files like splits_0.csv, a table of ids and folds, or a column of the main table. "
    "After a kill, the same command goes on at the fold where it stopped."
)
_FINISHED = "finished_folds"


class _Builder:
    """Builds each fold's module and Trainer from the config."""

    def __init__(
        self, build: Callable[[], tuple[PICCoxModule, Any]], settings: dict[str, Any]
    ) -> None:
        self._build = build
        # A resumption knows these by their config, which tells more than the objects do.
        built = {name: settings["model"][name] for name in ("backbone", "optimizer", "scheduler")}
        self.config = trainer_digest(settings["trainer"] | built)

    def module(self) -> PICCoxModule:
        return self._build()[0]

    def __call__(self, fold: int) -> Any:
        # Only when it is due: built before the first has started its ranks, it would start more.
        return self._build()[1]

    def __repr__(self) -> str:
        return self.config


def run(
    build: Callable[[], tuple[PICCoxModule, Any]],
    data: SurvivalDataModule,
    settings: dict[str, Any],
    output: Output,
    is_writer: bool,
) -> None:
    """Cross-fit, replace the outputs as a set, and print the summary."""
    folds, builder = _read(data, settings), _Builder(build, settings)
    if is_writer:
        print(*data.notes, sep="\n")
    seed, kept = settings["model"]["seed"], output.folder / _FINISHED
    found = cross_fit(builder.module, data, folds, trainer=builder, seed=seed, resume_dir=kept)
    if not is_writer:
        return
    written = _write(output, found, data, settings)
    # They are all in the model now, and would stand in the way of another run.
    Cache(kept).discard(FOLD, range(len(found.results)))
    print(f"\n{found.summary()}\n\n{written}")


def conflict(key: str, why: str) -> InputError:
    """Refuse an option that cannot go with cross-fitting."""
    text = f"--{key} does not go with --cross_fit, since {why}. Leave it out."
    return InputError("options_conflict", text, options=["cross_fit", key.rpartition(".")[2]])


def _read(data: SurvivalDataModule, settings: dict[str, Any]) -> Any:
    """Read the data, and return the folds as ``cross_fit`` takes them."""
    if CrossValidation(**settings["cv"]).is_asked_for:
        raise conflict("cv.folds", "that assesses in folds itself")
    folds, column = settings["cross_fit"], None
    if isinstance(folds, int):
        check_count("cross_fit", folds, 2)
    elif not (path := Path(folds).expanduser()).exists() and folds == path.stem:
        column = folds
    try:
        labels = read_with_folds(None, data, settings | {"cv": {"folds": column}})
    except InputError as error:
        if error.code != "bad_option" or error.fields.get("option") != "folds":
            raise
        text = f"--cross_fit is {folds!r}, which is no count, file, folder or column."
        raise InputError("bad_option", text, option="cross_fit", value=folds) from None
    return folds if labels is None else labels


def _write(
    output: Output, found: CrossFit, data: SurvivalDataModule, settings: dict[str, Any]
) -> str:
    validation, notes = found.validation, [*data.notes, *found.notes]
    assert validation is not None
    found.results = [
        fit.with_recipe(replace(data.recipe, encoder=fit.recipe.encoder)) for fit in found.results
    ]
    with output.staged() as folder:
        found.save(folder / "model.pt")
        write_csv(_out_of_fold(found, data), folder / "out_of_fold.csv")
        write_csv(validation.to_frame(), folder / "comparison.csv")
        write_json(_summary(found, notes), folder / "summary.json")
        write_config(folder, settings)
        write_page(
            folder / "report.html",
            found,
            examine(found),
            notes=notes,
            flow=data.flow,
            settings=what_was_set(settings),
            horizon=settings["report"]["horizon"],
            figures=folder / FIGURES if settings["report"]["figures"] else None,
            characteristics=described(found.results[0], data),
        )
        return what_was_written(folder, output)


def _out_of_fold(found: CrossFit, data: SurvivalDataModule) -> pd.DataFrame:
    assert found.validation is not None
    outcomes = data.train_data.outcomes
    entry = {} if outcomes.entry is None else {"entry": outcomes.entry}
    columns = {"fold": found.fold.numpy(), **entry, "time": outcomes.time}
    columns["event"] = outcomes.event * 1
    table = pd.DataFrame(columns | {"predictor_log_hazard": found.out_of_fold.numpy()})
    table.insert(0, data.id_column or "id", data.train_data.ids, allow_duplicates=True)
    assessed: pd.DataFrame = table[columns["fold"] >= 0]
    return assessed.assign(risk_group=found.validation.risk_groups().numpy())


def _summary(found: CrossFit, notes: list[str]) -> dict[str, Any]:
    numbers = {"c_index": found.c_index, "c_index_lower": found.c_index_interval[0]}
    numbers["c_index_upper"] = found.c_index_interval[1]
    return {
        "version": 1,
        "torchpic": __version__,
        "n": found.n,
        "events": found.events,
        **{name: None if pd.isna(value) else value for name, value in numbers.items()},
        "p_value": found.p_value,
        "folds": found.to_frame().astype(object).where(pd.notna, None).to_dict("records"),
        "cross_validation": validation_summary(found.validation),
        "held_out": found.held_out,
        "notes": list(dict.fromkeys(notes)),
    }
