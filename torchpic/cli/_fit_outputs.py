"""What ``torchpic fit`` prints and writes."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from torchpic import __version__
from torchpic.cli._staging import staged
from torchpic.files import write_csv
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.model.result import PICResult

_OUTPUTS = (
    "model.pt",
    "coefficients.csv",
    "hazard_ratios.csv",
    "summary.json",
    "config.yaml",
    "report.html",
)
# The data options that say how new subjects must be read to mean the same.
_REPLAYED = ("strata", "na_values", "key")


def write_outputs(
    out: Path, module: PICCoxModule, data: SurvivalDataModule, settings: dict[str, Any]
) -> None:
    """Print the summary, and replace the outputs in ``out`` as a set."""
    result = module.result
    print(f"\n{result.summary()}\n")
    with staged(out, _OUTPUTS) as folder:
        _with_reading(result, data, settings["data"]).save(folder / "model.pt")
        write_csv(result.to_frame(), folder / "coefficients.csv")
        summary = json.dumps(_summary(result, data), indent=2, ensure_ascii=False, allow_nan=False)
        (folder / "summary.json").write_text(summary + "\n", encoding="utf-8")
        config = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
        (folder / "config.yaml").write_text(f"# torchpic {__version__}\n{config}", encoding="utf-8")
        written = [name for name in _OUTPUTS if (folder / name).exists()]
    print(f"Wrote {', '.join(written)} in {out}")


def _with_reading(
    result: PICResult, data: SurvivalDataModule, options: dict[str, Any]
) -> PICResult:
    """Store, beside the encoder, what ``torchpic predict`` needs to read new subjects alike."""
    reading = {name: options[name] for name in _REPLAYED} | {"id": data.id_column}
    reading["suffix"] = Path(options["features_path"] or options["path"]).suffix.lower()
    if result.backbone is None:
        return replace(result, encoding={**(result.encoding or {}), "reading": reading})
    encoding = {**result.backbone["encoding"], "reading": reading}
    return replace(result, backbone={**result.backbone, "encoding": encoding})


def _summary(result: PICResult, data: SurvivalDataModule) -> dict[str, Any]:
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
        "notes": [*data.notes, *result.notes],
    }
