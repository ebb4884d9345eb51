"""Which steps are taken unasked: those that are valid for the fit, and take only seconds.

Costs are guessed from sizes. A clock would make the files differ from one run to the next.
"""

from functools import partial

from torchpic.messages import Note, in_command, option
from torchpic.options.fit import DEFAULTS
from torchpic.results.record import Guarantee, Status
from torchpic.results.result import PICResult

FOLDS = 5
# The path and the stability take tens of fits, each of at most this ``_work``.
_PATH_WORK, _STABILITY_WORK = 2_000_000, 250_000
# In multiplications, of which two cores do this many in about ten seconds.
_FOLDS_WORK = 3e11
_STAND_IN_CELLS = 5e8
_TERMS_OVERHEAD = 500
_SLOW = "that would take more than seconds"


def allows_path(result: PICResult) -> bool:
    """Whether to compute the coefficient path."""
    return _is_calibrated(result) and _work(result) <= _PATH_WORK


def allows_stability(result: PICResult) -> bool:
    """Whether to repeat the selection on subsamples."""
    more_draws = max(1, result.options["n_draws"] / DEFAULTS["n_draws"])
    return _is_calibrated(result) and _work(result) * more_draws <= _STABILITY_WORK


def why_no_predictor(result: PICResult) -> Note | None:
    """Say why the fit has no predictor, if that was left to its cost."""
    if result.options["predictor"] is not None or result.has_predictor:
        return None
    remedy = option("model.predictor", "true" if in_command() else True)
    return _omission("predictor_skipped", "No predictor", _SLOW, f"{remedy} fits it.")


def why_no_stand_ins(result: PICResult) -> Note | None:
    """Say why stand-ins are not sought, if they are not."""
    omission = partial(_omission, "no_stand_ins", "Stand-ins were not sought")
    if result.selected and not is_usable(result):
        return omission("the fit did not converge")
    if result.n * len(result.names) * len(result.selected) > _STAND_IN_CELLS:
        return omission(_SLOW, "torchpic.stand_ins finds them.")
    return None


def why_no_folds(result: PICResult) -> Note | None:
    """Say why the fit is not cross-validated by default, if it is not."""
    omission = partial(_omission, "not_cross_validated", "Not cross-validated")
    if result.backbone is not None and not result.has_fixed_backbone:
        way = "--cross_fit" if in_command() else "torchpic.lightning.cross_fit"
        return omission("each fold needs a backbone of its own", f"{way} trains those.")
    if result.voided_because:
        return omission(f"it would be optimistic, since {result.voided_because.rstrip('.')}")
    if not is_usable(result):
        return omission("the fit did not converge")
    if result.events < 2 * FOLDS:
        return omission(f"{result.events} events are too few for {FOLDS} folds")
    n, p = result.n, _width(result)
    draws = max(result.options["n_draws"], DEFAULTS["n_draws"])
    if FOLDS * n * (p + 1000) * (draws + result.has_predictor * min(n, p)) > _FOLDS_WORK:
        remedy = option("cv.folds", FOLDS) if in_command() else "torchpic.cross_validate"
        return omission(_SLOW, f"{remedy} does it.")
    return None


def _omission(code: str, what: str, why: str, remedy: str = "") -> Note:
    """The report words such a note from ``why`` alone, since its readers cannot apply a remedy."""
    return Note(code, f"{what}: {why}. {remedy}".rstrip(), why=why)


def is_usable(result: PICResult) -> bool:
    """Whether the selection was finished, and the model that predicts has finite coefficients."""
    return result.status in (Status.CONVERGED, Status.SEPARATED) and result.predicts_soundly


def _is_calibrated(result: PICResult) -> bool:
    return is_usable(result) and result.guarantee != Guarantee.NONE


def _work(result: PICResult) -> int:
    """Guess the cost of one fit."""
    fitted = sum(len(term.coef) for term in result.terms)
    has_intervals = not {"strata", "entry"}.isdisjoint(result.design)
    return result.n * (_width(result) + 60 + fitted**2) * (6 if has_intervals else 1)


def _width(result: PICResult) -> int:
    """Count the columns that a fit weighs. Terms cost more, as their fits run one at a time."""
    if result.candidates is None:
        return len(result.names)
    return 2 * int(result.candidates.widths.sum()) + _TERMS_OVERHEAD
