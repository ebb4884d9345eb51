"""The tables of a run. Where there are several causes or folds, a first column tells them apart."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchpic.deep.ensemble import CrossFit
from torchpic.findings.record import AnyModel, Findings, StandIns
from torchpic.inference.validation import Validation
from torchpic.results.associations import association_columns
from torchpic.results.competing import by_cause
from torchpic.results.result import PICResult

TABLES = (
    *("coefficients", "terms", "genes", "predictor", "associations"),
    *("hazard_ratios", "stand_ins", "comparison", "out_of_fold"),
)
_Tables = Iterator[tuple[str, pd.DataFrame]]


def tables_of(
    model: AnyModel, findings: Sequence[Findings], ids: pd.Index
) -> dict[str, pd.DataFrame]:
    """Return those of ``TABLES`` that the model has, by name."""
    if isinstance(model, CrossFit):
        fits = _stacked({fold: _of_fit(result) for fold, result in enumerate(model.results)})
        fits = {name: table.rename(columns={"cause": "fold"}) for name, table in fits.items()}
        ids = ids[model.fold.numpy() >= 0]
    else:
        fits = _stacked({found.cause: _of_fit(found.result) for found in findings})
    tables = fits | _stacked({found.cause: _of_findings(found, ids) for found in findings})
    if "out_of_fold" in tables:
        # Only now, since the ids' column may have the name of another.
        tables["out_of_fold"] = tables["out_of_fold"].rename(columns={"id": ids.name or "id"})
    return tables


def _stacked(each: Mapping[Any, _Tables]) -> dict[str, pd.DataFrame]:
    """Put the tables of one name under each other. The label of a single hazard is ``None``."""
    by_name: dict[str, dict[Any, pd.DataFrame]] = {}
    for label, tables in each.items():
        for name, table in tables:
            by_name.setdefault(name, {})[label] = table
    return {
        name: parts[None] if None in parts else by_cause(parts) for name, parts in by_name.items()
    }


def _of_fit(result: PICResult) -> _Tables:
    yield "coefficients", result.to_frame()
    if result.candidates is not None:
        yield "terms", result.term_table(all_terms=True)
    if len(genes := result.gene_table()):
        yield "genes", genes
    if result.has_predictor:
        yield "predictor", result.predictor.to_frame()
    columns, _ = association_columns(result.by_term)
    if not np.isnan([columns["z"], columns["p_value"]]).all():
        yield "associations", pd.DataFrame(columns)


def _of_findings(found: Findings, ids: pd.Index) -> _Tables:
    if found.refit is not None:
        yield "hazard_ratios", found.refit.to_frame()
    if found.stand_ins:
        yield "stand_ins", _stand_ins(found.stand_ins)
    kinds = {"out of fold": found.cross_validation, "held out": found.held_out_comparison}
    if compared := {kind: made.to_frame() for kind, made in kinds.items() if made is not None}:
        yield "comparison", pd.concat(compared, names=["subjects"]).reset_index(level=0)
    if found.cross_validation is not None:
        yield "out_of_fold", _out_of_fold(found.cross_validation, ids)


def _stand_ins(stand_ins: StandIns) -> pd.DataFrame:
    rows = [
        (name, candidate, probability, list(candidates) == [name])
        for name, candidates in stand_ins.items()
        for candidate, probability in candidates.items()
    ]
    return pd.DataFrame(rows, columns=["feature", "candidate", "probability", "pinned_down"])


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
