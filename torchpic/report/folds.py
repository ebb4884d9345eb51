"""The page of a cross-fitting."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import yaml

from torchpic import __version__
from torchpic.deep.ensemble import Ensemble
from torchpic.files import PathLike
from torchpic.inference.validation import Validation
from torchpic.report import evidence, sections
from torchpic.report.cohort import End, cohort
from torchpic.report.markup import bullets, element, section, table
from torchpic.report.page import page
from torchpic.results.text import p_text

_HEADER = ["fold", "rows assessed", "C-index", "p-value", "features selected", "status"]
_APART = (
    "Each fold's model learned its own features, so the selections cannot be pooled or compared "
    "by name. The saved model is the mean of the folds' predictors."
)
_METHODS = (
    "Subjects were split into {folds}. For each, a PIC-Cox model (torchpic {version}) was fitted "
    "without that fold, including any encoding, imputation and training of a backbone, and its "
    "predictor scored the fold. Harrell's C-index counts the pairs within folds. In each fold, "
    "a score test of the out-of-fold risk gave a p-value{combined}."
)
_COMBINED = "; the least was multiplied by their number, which is valid under any dependence"


def write_folds_report(
    path: PathLike,
    folds: Ensemble,
    validation: Validation,
    notes: Sequence[str],
    settings: Mapping[str, Any] | None,
    horizon: float | None,
    figures: PathLike | None,
    described: pd.DataFrame | None = None,
) -> None:
    """Write one self-contained HTML page. A failure leaves an earlier file whole."""
    count, first = len(folds.results), folds.results[0]
    doubts = (note for result in folds.results for note in sections.warnings_in(result, notes))
    urgent = list({note.code: note for note in doubts}.values())
    rows = [
        [str(fold), f"{size:,}", f"{c_index:.3f}", p_text(p_value), str(selected), status]
        for fold, size, c_index, p_value, selected, status in folds.to_frame().to_numpy()
    ]
    methods = _METHODS.format(
        folds=f"{count} folds" if count > 1 else "a training part and one assessed fold",
        version=__version__,
        combined=_COMBINED * (count > 1),
    )
    config = settings and yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True)
    with page(path, "PIC-Cox cross-fitting", figures) as parts:
        parts += [
            *(element("p", note, "warning") for note in urgent),
            element("p", evidence.headline(first, validation), "lead"),
            *(element("p", sentence) for sentence in folds._verdicts()),
            cohort(End(folds.n, folds.events, "assessed", "in no assessed fold"), notes, described),
            evidence.comparison(validation, horizon),
            section("The folds", table(_HEADER, rows), element("p", _APART, "aside")),
            section("Data", bullets(n for n in notes if n not in (*urgent, *validation.notes))),
            section("Methods", element("p", methods)),
            section("Settings", element("pre", config) if config else ""),
        ]
