"""PIC-Cox in PyTorch: find the few features that drive survival, with no cross-validation."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Names are imported on first use, because importing torch takes seconds.
_HOMES = {
    "CensoringCheck": "model.censoring",
    "CoefficientPath": "model.resampling",
    "Guarantee": "model.result",
    "PICPenalty": "nn.penalty",
    "PICResult": "model.result",
    "PICWarning": "messages",
    "ProximalGradient": "nn.penalty",
    "Refit": "model.hazard_ratios",
    "SparseCoxHead": "nn.head",
    "SqrtCoxLoss": "nn.loss",
    "Status": "model.result",
    "check_censoring": "model.censoring",
    "coefficient_path": "model.resampling",
    "fit": "model.fitting",
    "fit_batch": "model.batch",
    "lambda_pdb": "model.levels",
    "load": "model.result",
    "null_statistics": "model.levels",
    "selection_stability": "model.resampling",
    "refit": "model.refit",
    "split_refit": "model.refit",
    "zero_threshold": "model.levels",
}
_SUBMODULES = ("data", "lightning", "metrics", "report", "sklearn", "studies")

__all__ = [
    "CensoringCheck",
    "CoefficientPath",
    "Guarantee",
    "PICPenalty",
    "PICResult",
    "PICWarning",
    "ProximalGradient",
    "Refit",
    "SparseCoxHead",
    "SqrtCoxLoss",
    "Status",
    "check_censoring",
    "coefficient_path",
    "fit",
    "fit_batch",
    "lambda_pdb",
    "load",
    "null_statistics",
    "refit",
    "selection_stability",
    "split_refit",
    "zero_threshold",
]

if TYPE_CHECKING:
    from torchpic.messages import PICWarning
    from torchpic.model.batch import fit_batch
    from torchpic.model.censoring import CensoringCheck, check_censoring
    from torchpic.model.fitting import fit
    from torchpic.model.hazard_ratios import Refit
    from torchpic.model.levels import lambda_pdb, null_statistics, zero_threshold
    from torchpic.model.refit import refit, split_refit
    from torchpic.model.resampling import CoefficientPath, coefficient_path, selection_stability
    from torchpic.model.result import Guarantee, PICResult, Status, load
    from torchpic.nn.head import SparseCoxHead
    from torchpic.nn.loss import SqrtCoxLoss
    from torchpic.nn.penalty import PICPenalty, ProximalGradient
else:

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__all__, *_SUBMODULES, "__version__"})
