"""What ``torchpic fit`` writes and prints, for a model of any kind."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from torchpic import __version__
from torchpic.cli._fit_models import FinishedFit
from torchpic.data.options import as_paths
from torchpic.data.study import is_study
from torchpic.files import Output, write_csv
from torchpic.findings import RUN_FILES, Findings, screen, write_run
from torchpic.findings.examining import examined
from torchpic.findings.summaries import remarks_on, warnings_of
from torchpic.lightning import SurvivalDataModule
from torchpic.messages import not_yet_printed, printed_warnings, warn
from torchpic.options.terms import asked_for
from torchpic.report.describing import usual_table
from torchpic.report.gallery import figure_files
from torchpic.report.page import write_page
from torchpic.results.model import Model

_FILES = ("model.pt", "report.html", "config.yaml", *RUN_FILES, "drivers.csv")
_FIGURES = "report_figures"


def fit_output(out: Path, settings: dict[str, Any], kept: str | None) -> Output:
    """Return the run's files, without those that its settings rule out."""
    data, model = settings["data"], settings["model"]
    has_types = data["features_path"] is not None or any(map(is_study, as_paths(data["path"])))
    is_possible = {
        "terms.csv": has_types or asked_for(model),
        "by_study.csv": isinstance(data["path"], list),
        "genes.csv": model["gene_sets"],
        "drivers.csv": model["backbone"],
    }
    names = [name for name in _FILES if is_possible.get(name, True)]
    names += figure_files(_FIGURES) if settings["report"]["figures"] else []
    return Output(out, "fit", names, stale=[*_FILES, *figure_files(_FIGURES)], kept=kept)


def write_outputs(
    output: Output,
    fit: FinishedFit,
    findings: Sequence[Findings],
    data: SurvivalDataModule,
    settings: dict[str, Any],
) -> str:
    """Replace the outputs as a set, give any warnings that are new, and return the screen."""
    model, notes = examined(fit.model, findings), [*data.notes, *fit.notes]
    ids = pd.Index(data.train_data.ids, dtype=object, name=data.id_column)
    with output.staged() as folder:
        model.save(folder / "model.pt")
        config = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
        (folder / "config.yaml").write_text(f"# torchpic {__version__}\n{config}", encoding="utf-8")
        if fit.drivers is not None:
            write_csv(fit.drivers, folder / "drivers.csv")
        write_run(folder, model, findings, notes, ids)
        write_page(
            folder / "report.html",
            model,
            findings,
            notes=notes,
            flow=data.flow,
            characteristics=_characteristics(model, data),
            horizon=settings["report"]["horizon"],
            figures=folder / _FIGURES if settings["report"]["figures"] else None,
        )
    for note in warnings_of(model, findings, notes):
        warn(note)
    remarks = not_yet_printed(remarks_on(model, findings))
    parts = (
        screen.what_was_found(model, findings),
        screen.what_needs_attention(len(printed_warnings()), remarks),
        screen.where_the_rest_is(output.folder),
    )
    return "\n\n".join(filter(None, parts))


def _characteristics(model: Model, data: SurvivalDataModule) -> pd.DataFrame:
    """Describe each part of the cohort, from its columns as they were read."""
    parts = {"Fitted": data.train_data, "Refit": data.refit_data, "Held out": data.val_data}
    groups = {
        name: (table.as_read, table.outcomes) for name, table in parts.items() if table is not None
    }
    return usual_table(model, groups, data.train_data.encoder)
