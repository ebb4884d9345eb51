"""``write_run``: the tables and the summaries of a run, which are alike for every kind of model."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchpic.deep.ensemble import CrossFit
from torchpic.files import write_csv, write_json
from torchpic.findings import tables
from torchpic.findings.record import Findings
from torchpic.findings.summaries import full_text, run_summary
from torchpic.inference.validation import Validation
from torchpic.messages import InputError, Note, note_of
from torchpic.results.associations import (
    association_columns,
    write_lists_of_symbols,
    write_ranked_list,
)
from torchpic.results.competing import by_cause
from torchpic.results.model import Model
from torchpic.results.result import PICResult

_Tables = Iterator[tuple[str, pd.DataFrame]]
# Glob patterns for all that ``write_run`` may write.
RUN_FILES = (
    *("summary.json", "summary.txt"),
    *("coefficients.csv", "terms.csv", "genes.csv", "predictor.csv", "associations.csv"),
    *("hazard_ratios.csv", "by_study.csv", "stand_ins.csv", "comparison.csv", "out_of_fold.csv"),
    *("associations.rnk", "cause_[0-9]*_associations.rnk"),
    *("associations_*.rnk", "cause_[0-9]*_associations_*.rnk"),
)


def write_run(
    folder: Path, model: Model, findings: Sequence[Findings], notes: Sequence[str], ids: pd.Index
) -> None:
    """Write the files, and add to the findings a note on whatever those have to leave out.

    Where there are several causes or folds, the first column of each table tells them apart.

    Args:
        notes: What was read and dropped.
        ids: Those of the training rows, under the name of their column.
    """
    if isinstance(model, CrossFit):
        ids = ids[model.fold.numpy() >= 0]
        folds = (_of_fit(Findings(result=result)) for result in model.results)
        _write_stacked(folder, dict(enumerate(folds)), {"cause": "fold"})
    else:
        _write_stacked(
            folder, {found.cause: _with_alleles(_of_fit(found), found) for found in findings}, {}
        )
        for number, found in enumerate(findings, 1):
            opening = "" if found.cause is None else f"cause_{number}_"
            found.notes += _write_ranking(found.result, folder / f"{opening}associations.rnk")
    each = {found.cause: _with_alleles(_of_findings(found, ids), found) for found in findings}
    _write_stacked(folder, each, {"id": ids.name or "id"})
    write_json(run_summary(model, findings, notes), folder / "summary.json")
    text = full_text(model, findings, notes)
    (folder / "summary.txt").write_text(f"{text}\n", encoding="utf-8", errors="backslashreplace")


def _write_stacked(folder: Path, each: dict[Any, _Tables], renamed: dict[str, Any]) -> None:
    """Write the tables of one name under each other. The label of a single hazard is ``None``.

    Columns are ``renamed`` only then, since the user's name for one may be that of another.
    """
    by_name: dict[str, dict[Any, pd.DataFrame]] = {}
    for label, named in each.items():
        for name, table in named:
            by_name.setdefault(name, {})[label] = table
    for name, parts in by_name.items():
        table = parts[None] if None in parts else by_cause(parts)
        write_csv(table.rename(columns=renamed), folder / f"{name}.csv")


def _write_ranking(result: PICResult, path: Path) -> list[Note]:
    """Write the features by their z, and say what the files of associations lack."""
    columns, gap = association_columns(result)
    notes = [] if gap is None else [gap]
    if not np.isnan(columns["z"]).all():
        try:
            write_ranked_list(result.names, columns["z"], path)
            types = {} if result.encoder is None else result.encoder.types
            write_lists_of_symbols(result, columns["z"], types, path)
        except InputError as error:
            notes.append(note_of(error).after(f"There is no {path.name}. " * (not path.exists())))
    return notes


def _with_alleles(named: _Tables, found: Findings) -> _Tables:
    """Follow each variant's name with its counted allele and its other one, as in A/G."""
    encoder = found.result.encoder
    for name, table in named:
        if encoder is not None and encoder.alleles and "feature" in table:
            place = [*table].index("feature") + 1
            table.insert(place, "alleles", table["feature"].map(encoder.alleles))
        yield name, table


def _of_fit(found: Findings) -> _Tables:
    result = found.result
    yield "coefficients", tables.coefficient_table(found)
    if result.candidates is not None:
        yield "terms", tables.term_table(found)
    if len(genes := tables.gene_table(found)):
        yield "genes", genes
    if result.has_predictor:
        yield "predictor", result.predictor.to_frame()
    columns, _ = association_columns(result.by_term)
    if not np.isnan([columns["z"], columns["p_value"]]).all():
        yield "associations", pd.DataFrame(columns)


def _of_findings(found: Findings, ids: pd.Index) -> _Tables:
    if found.refit is not None:
        yield "hazard_ratios", tables.ratio_table(found)
    if found.by_study is not None:
        yield "by_study", found.by_study
    if found.stand_ins:
        rows = [
            (name, candidate, probability, list(candidates) == [name])
            for name, candidates in found.stand_ins.items()
            for candidate, probability in candidates.items()
        ]
        header = ["feature", "candidate", "probability", "pinned_down"]
        yield "stand_ins", pd.DataFrame(rows, columns=header)
    kinds = {"out of fold": found.cross_validation, "held out": found.held_out_comparison}
    if compared := {kind: made.to_frame() for kind, made in kinds.items() if made is not None}:
        yield "comparison", pd.concat(compared, names=["subjects"]).reset_index(level=0)
    if found.cross_validation is not None:
        yield "out_of_fold", _out_of_fold(found.cross_validation, ids)


def _out_of_fold(validation: Validation, ids: pd.Index) -> pd.DataFrame:
    """Return a line for each row in each repeat."""
    repeats, outcomes = validation.repeats, validation.outcomes
    columns: dict[str, Any] = {
        "id": np.tile(ids, repeats),
        "repeat": np.arange(repeats).repeat(len(ids)),
        "fold": validation.folds,
    }
    if outcomes.entry is not None:
        columns["entry"] = np.tile(outcomes.entry, repeats)
    columns["time"] = np.tile(outcomes.time, repeats)
    columns["event"] = np.tile(outcomes.event, repeats).astype(int)
    columns |= {f"{name}_log_hazard": risks for name, risks in validation.out_of_fold.items()}
    columns["risk_group"] = validation.risk_groups()
    return pd.DataFrame({name: np.asarray(values).ravel() for name, values in columns.items()})
