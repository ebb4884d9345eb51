"""What ``torchpic fit`` and ``torchpic predict`` both write of a ``Validation``."""

import json
import math
from pathlib import Path
from typing import Any

from torchpic.inference.validation import Validation


def validation_summary(validation: Validation | None) -> dict[str, Any] | None:
    """Return the comparison as plain values, with ``None`` for what could not be estimated."""
    if validation is None:
        return None
    repeats = validation.folds.numel() // validation.n_rows
    folds = {"folds": len(validation.results) // repeats, "repeats": repeats}
    folds["empty_folds"] = validation.empty_folds
    models = {
        model: {name: value if math.isfinite(value) else None for name, value in row.items()}
        for model, row in validation.to_frame().set_index("model").to_dict("index").items()
    }
    return {
        "n": validation.n,
        "events": validation.events,
        **(folds if len(validation.results) > 1 else {}),
        "models": models,
        "notes": list(validation.notes),
    }


def write_json(values: dict[str, Any], path: Path) -> None:
    """Write JSON that people can read too."""
    path.write_text(json.dumps(values, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
