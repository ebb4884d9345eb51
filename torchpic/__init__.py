"""PIC-Cox in PyTorch: find the few features that drive survival, with no cross-validation."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.2.0"

# Names are imported on first use, because importing torch takes seconds.
_HOMES = {
    "CensoringCheck": "fitting.censoring",
    "CoefficientPath": "fitting.resampling",
    "CompetingRisks": "results.competing",
    "Guarantee": "results.record",
    "PICPenalty": "nn.penalty",
    "PICResult": "results.result",
    "PICWarning": "messages",
    "PICError": "messages",
    "Note": "messages",
    "Predictor": "results.predictor",
    "Term": "results.terms",
    "ProximalAdamW": "nn.adamw",
    "ProximalGradient": "nn.penalty",
    "Refit": "inference.hazard_ratios",
    "SparseCoxHead": "nn.head",
    "SqrtCoxLoss": "nn.loss",
    "Status": "results.record",
    "Validation": "inference.validation",
    "adapt": "inference.external",
    "validate": "inference.external",
    "cross_validate": "inference.cross_validation",
    "check_censoring": "fitting.censoring",
    "coefficient_path": "fitting.resampling",
    "fit": "fitting.single",
    "fit_batch": "fitting.batch",
    "fit_competing": "fitting.competing",
    "lambda_pdb": "fitting.thresholds",
    "load": "deep.loading",
    "null_statistics": "fitting.thresholds",
    "selection_stability": "fitting.resampling",
    "refit": "inference.refitting",
    "split_refit": "inference.refitting",
    "stand_ins": "inference.stand_ins",
    "zero_threshold": "fitting.thresholds",
}
_SUBMODULES = ("data", "lightning", "metrics", "report", "sklearn", "studies")

__all__ = [
    "CensoringCheck",
    "CoefficientPath",
    "CompetingRisks",
    "Guarantee",
    "Note",
    "PICError",
    "PICPenalty",
    "PICResult",
    "PICWarning",
    "Predictor",
    "ProximalAdamW",
    "ProximalGradient",
    "Refit",
    "SparseCoxHead",
    "SqrtCoxLoss",
    "Status",
    "Term",
    "Validation",
    "adapt",
    "check_censoring",
    "coefficient_path",
    "cross_validate",
    "fit",
    "fit_batch",
    "fit_competing",
    "lambda_pdb",
    "load",
    "null_statistics",
    "refit",
    "selection_stability",
    "split_refit",
    "stand_ins",
    "validate",
    "zero_threshold",
]

if TYPE_CHECKING:
    from torchpic.deep.loading import load
    from torchpic.fitting.batch import fit_batch
    from torchpic.fitting.censoring import CensoringCheck, check_censoring
    from torchpic.fitting.competing import fit_competing
    from torchpic.fitting.resampling import CoefficientPath, coefficient_path, selection_stability
    from torchpic.fitting.single import fit
    from torchpic.fitting.thresholds import lambda_pdb, null_statistics, zero_threshold
    from torchpic.inference.cross_validation import cross_validate
    from torchpic.inference.external import adapt, validate
    from torchpic.inference.hazard_ratios import Refit
    from torchpic.inference.refitting import refit, split_refit
    from torchpic.inference.stand_ins import stand_ins
    from torchpic.inference.validation import Validation
    from torchpic.messages import Note, PICError, PICWarning
    from torchpic.nn.adamw import ProximalAdamW
    from torchpic.nn.head import SparseCoxHead
    from torchpic.nn.loss import SqrtCoxLoss
    from torchpic.nn.penalty import PICPenalty, ProximalGradient
    from torchpic.results.competing import CompetingRisks
    from torchpic.results.predictor import Predictor
    from torchpic.results.record import Guarantee, Status
    from torchpic.results.result import PICResult
    from torchpic.results.terms import Term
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
