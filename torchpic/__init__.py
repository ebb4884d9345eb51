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

__all__ = sorted(_HOMES)

# Type checkers take "import a as a" to mean that the name is public here.
if TYPE_CHECKING:
    from torchpic.deep.loading import load as load
    from torchpic.fitting.batch import fit_batch as fit_batch
    from torchpic.fitting.censoring import CensoringCheck as CensoringCheck
    from torchpic.fitting.censoring import check_censoring as check_censoring
    from torchpic.fitting.competing import fit_competing as fit_competing
    from torchpic.fitting.resampling import CoefficientPath as CoefficientPath
    from torchpic.fitting.resampling import coefficient_path as coefficient_path
    from torchpic.fitting.resampling import selection_stability as selection_stability
    from torchpic.fitting.single import fit as fit
    from torchpic.fitting.thresholds import lambda_pdb as lambda_pdb
    from torchpic.fitting.thresholds import null_statistics as null_statistics
    from torchpic.fitting.thresholds import zero_threshold as zero_threshold
    from torchpic.inference.cross_validation import cross_validate as cross_validate
    from torchpic.inference.external import adapt as adapt
    from torchpic.inference.external import validate as validate
    from torchpic.inference.hazard_ratios import Refit as Refit
    from torchpic.inference.refitting import refit as refit
    from torchpic.inference.refitting import split_refit as split_refit
    from torchpic.inference.stand_ins import stand_ins as stand_ins
    from torchpic.inference.validation import Validation as Validation
    from torchpic.messages import Note as Note
    from torchpic.messages import PICError as PICError
    from torchpic.messages import PICWarning as PICWarning
    from torchpic.nn.adamw import ProximalAdamW as ProximalAdamW
    from torchpic.nn.head import SparseCoxHead as SparseCoxHead
    from torchpic.nn.loss import SqrtCoxLoss as SqrtCoxLoss
    from torchpic.nn.penalty import PICPenalty as PICPenalty
    from torchpic.nn.penalty import ProximalGradient as ProximalGradient
    from torchpic.results.competing import CompetingRisks as CompetingRisks
    from torchpic.results.predictor import Predictor as Predictor
    from torchpic.results.record import Guarantee as Guarantee
    from torchpic.results.record import Status as Status
    from torchpic.results.result import PICResult as PICResult
    from torchpic.results.terms import Term as Term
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
