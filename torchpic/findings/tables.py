"""What a run's tables add to the model's own: stand-ins, reasons, and which estimates predict."""

import numpy as np
import pandas as pd

from torchpic.findings.record import Findings
from torchpic.fitting.screening import Cells
from torchpic.results.verdicts import verdict_columns

_MOST_STAND_INS = 10
# Of the refit's table, a screen has these.
_IN_A_SCREEN = (
    *(f"hr_per_{per}{end}" for per in ("unit", "sd") for end in ("", "_lower", "_upper")),
    *("ph_p_value", "cut_time", "early_hr_per_unit", "late_hr_per_unit"),
)


def coefficient_table(found: Findings) -> pd.DataFrame:
    """Return the table of the features in the model."""
    estimates = f"coef is {found.predicts_with}, and predicts"
    if found.result.is_refitted:
        coef = "penalised" if found.result.is_penalised else "unpenalised"
        estimates = f"coef is {coef}; refit_coef, of the {found.predicts_with}, predicts"
    return _with_verdicts(found.result.to_frame(), found).assign(estimates=estimates)


def term_table(found: Findings) -> pd.DataFrame:
    """Return the table of all the terms that were weighed."""
    table = _with_verdicts(found.result.term_table(all_terms=True), found)
    estimates = np.where(table["role"] == "not selected", "", _predicting(found))
    return table.assign(estimates=estimates)


def gene_table(found: Findings) -> pd.DataFrame:
    """Return the table of the selected sets' genes."""
    return found.result.gene_table().assign(estimates=_predicting(found))


def ratio_table(found: Findings) -> pd.DataFrame:
    """Return the table of hazard ratios, of findings that have a refit."""
    assert found.refit is not None
    estimates = "held-out refit" if found.refit.held_out else "refit"
    estimates += "; predicts" if found.ratios_predict else "; coef of coefficients.csv predicts"
    return _with_verdicts(found.refit.to_frame(), found).assign(estimates=estimates)


def by_feature(found: Findings) -> Cells:
    """Return the stand-ins and the main hazard ratios, as the cells of a screen's table."""
    cells: Cells = {"stand_ins": _rival_texts(found)} | {name: {} for name in _IN_A_SCREEN}
    if found.refit is not None:
        table = found.refit.to_frame()
        for name in _IN_A_SCREEN:
            cells[name] = dict(zip(table["feature"], table[name].tolist(), strict=True))
    return cells


def _predicting(found: Findings) -> str:
    return f"{found.predicts_with}; predicts"


def _with_verdicts(table: pd.DataFrame, found: Findings) -> pd.DataFrame:
    """Add what a table of features or terms lacks of the verdicts, and put the confirmed first."""
    names = table["term" if "term" in table else "feature"]
    verdicts = {verdict.term: verdict for verdict in found.result.verdicts}
    columns = verdict_columns([*map(verdicts.get, names)])
    table = table.assign(
        **{name: cells for name, cells in columns.items() if name not in table},
        untested_because=names.map({name: verdict.reason for name, verdict in verdicts.items()}),
        stand_ins=names.map(_rival_texts(found)),
    ).astype({"carriers": "Int64", "carrier_events": "Int64"})
    role, is_confirmed = table["role"].to_numpy(), table["confirmed"].to_numpy(dtype=bool)
    return table.iloc[np.lexsort([role == "not selected", role != "selected", ~is_confirmed])]


def _rival_texts(found: Findings) -> dict[str, str]:
    texts = {}
    for name, rivals in found.rivals.items():
        more = [f"and {len(rivals) - _MOST_STAND_INS:,} more"] * (len(rivals) > _MOST_STAND_INS)
        texts[name] = "; ".join([*rivals[:_MOST_STAND_INS], *more]) or "none"
    return texts
