"""What ``torchpic fit`` prints and writes."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from torchpic import __version__
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.assessment import NO_METRICS
from torchpic.deep.saving import with_reading
from torchpic.files import staged, write_csv
from torchpic.inference.refitting import refit_on
from torchpic.inputs.outcomes import Outcomes
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.metrics.assessment import Assessment, assess_scores
from torchpic.report import write_report
from torchpic.results.result import PICResult

OUTPUTS = (
    "model.pt",
    "coefficients.csv",
    "hazard_ratios.csv",
    "summary.json",
    "config.yaml",
    "report.html",
)
# Written only with a backbone.
DRIVERS = "drivers.csv"
# The data options that say how new subjects must be read to mean the same.
_REPLAYED = ("strata", "na_values", "key", "patient", "slide", "slides_key")
# Features as the result takes them, and their outcomes.
_Subjects = tuple[Any, Outcomes]


def write_outputs(
    out: Path, module: PICCoxModule, data: SurvivalDataModule, settings: dict[str, Any]
) -> None:
    """Replace the outputs in ``out`` as a set, and print the summary."""
    result = module.result
    selecting = _selection_subjects(module, data.train_data)
    honest = _subjects(module, data.refit_data)
    hazard_ratios = refit_on(result, *(honest or selecting), held_out=honest is not None)
    fitted = module._ready()
    validation = fitted.layout.align(data.val_data, [])
    # The fit has warned of this already, and its model is worth keeping.
    if lack := fitted.layout.lack(validation, fitted.needed):
        validation, data.notes = None, (*data.notes, lack.after(NO_METRICS))
    held_out = _subjects(module, validation)
    assessment = held_out and assess_scores(result, result.predict(held_out[0]), held_out[1])

    with staged(out) as folder:
        with_reading(result, _reading(data, settings["data"])).save(folder / "model.pt")
        write_csv(result.to_frame(), folder / "coefficients.csv")
        write_csv(hazard_ratios.to_frame(), folder / "hazard_ratios.csv")
        if module.backbone is not None:
            # A row's position among those fitted is not its place in the file.
            write_csv(module.explain(data).drop(columns="row"), folder / DRIVERS)
        summary = json.dumps(_summary(result, data, assessment), indent=2, ensure_ascii=False)
        (folder / "summary.json").write_text(summary + "\n", encoding="utf-8")
        config = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
        (folder / "config.yaml").write_text(f"# torchpic {__version__}\n{config}", encoding="utf-8")
        write_report(
            folder / "report.html",
            result,
            **_named(selecting),
            refit=hazard_ratios,
            held_out=held_out and _named(held_out),
            assessment=assessment,
            notes=data.notes,
            settings=_what_was_set(settings),
        )
    if module.backbone is None:
        (out / DRIVERS).unlink(missing_ok=True)  # An earlier run's.
    # Only now, so that a closed pipe loses no file.
    for part in (result, hazard_ratios if result.used else None, assessment):
        if part is not None:
            print(f"\n{part.summary()}")
    written = OUTPUTS if module.backbone is None else (*OUTPUTS, DRIVERS)
    print(f"\nWrote {', '.join(written)} in {out}")


def _subjects(module: PICCoxModule, table: ArrayDataset | None) -> _Subjects | None:
    return None if table is None else (module.embed(table.x), table.outcomes)


def _named(subjects: _Subjects) -> dict[str, Any]:
    return {"x": subjects[0], **subjects[1].columns()}


def _selection_subjects(module: PICCoxModule, table: ArrayDataset) -> _Subjects:
    rows = np.array(module.selection_rows)
    # Embedded again on another device, or at another precision, they would not be quite the same.
    features = module._ready().features
    if features is None:
        features = module.embed(table.subset(rows).x)
    return features, table.outcomes.take(rows)


def _what_was_set(settings: dict[str, Any]) -> dict[str, Any]:
    """Leave out the many settings that are empty."""
    return {
        name: _what_was_set(value) if name in ("trainer", "model", "data") else value
        for name, value in settings.items()
        if value is not None
    }


def _reading(data: SurvivalDataModule, options: dict[str, Any]) -> dict[str, Any]:
    """Return what ``torchpic predict`` needs to read new subjects alike."""
    suffix = Path(options["features_path"] or options["path"]).suffix.lower()
    return {name: options[name] for name in _REPLAYED} | {"id": data.id_column, "suffix": suffix}


def _summary(
    result: PICResult, data: SurvivalDataModule, assessment: Assessment | None
) -> dict[str, Any]:
    return {
        "version": 1,
        "torchpic": __version__,
        "n": result.n,
        "events": result.events,
        "features": len(result.names),
        "selected": result.selected_names,
        "unpenalized": [result.names[position] for position in result.unpenalized],
        "lam": result.lam,
        "null": result.null,
        "p_value": result.p_value,
        "guarantee": result.guarantee.value,
        "status": result.status.value,
        "kkt": result.kkt,
        "held_out": None
        if assessment is None
        else {"n": assessment.n, "events": assessment.events, **assessment.to_dict()},
        "notes": [*data.notes, *result.notes],
    }
