"""Making a model predict with hazard ratios that were estimated on other subjects."""

from dataclasses import replace

import torch
from torch import Tensor

from torchpic.findings.record import HELD_OUT_RATIOS, Sample
from torchpic.fitting.problems import build_risk_sets
from torchpic.inference.hazard_ratios import Refit
from torchpic.inference.refitting import baseline_at
from torchpic.messages import Note
from torchpic.results.new_data import model_columns
from torchpic.results.record import Status
from torchpic.results.result import PICResult
from torchpic.results.terms import Term
from torchpic.results.verdicts import Refitted

# A column that has no hazard ratio has no effect, which least squares finds only up to this.
_ROUNDING = 1e-12


def predicting_with(refit: Refit, training: Sample) -> PICResult:
    """Return the selection, with the refit's coefficients in place of those that it predicts with.

    The baseline hazard and the risk groups are worked out anew on the selection's own subjects, so
    that the model keeps all its strata and its follow-up.
    """
    result, outcomes = refit.selection, training.outcomes.for_fit()
    rows = slice(None) if outcomes.rows is None else torch.from_numpy(outcomes.rows)
    inputs = [model_columns(training.x, result, term.features)[rows] for term in result.terms]
    wanted = refit.model.vouch_for("*").predict(training.x).cpu()[rows]
    terms = _matched(result.terms, inputs, wanted)
    coef_std, log_hz = torch.zeros_like(result.scale), torch.zeros_like(wanted)
    for term, values in zip(terms, inputs, strict=True):
        coef_std[term.features] += term.feature_coef_std
        log_hz += term.log_hazard(values)
    used, is_done = torch.tensor(result.used), refit.status == Status.CONVERGED
    kept_terms = None if result.model_terms is None else terms
    risk, _ = build_risk_sets([outcomes], result.options["ties"], log_hz.device)
    baseline, quantiles = baseline_at(log_hz, outcomes, risk)
    text = f"The refit that predicts was estimated on {refit.model.n:,} other subjects."
    return replace(
        result,
        refitted=Refitted(used, coef_std[used], refit.is_firth, is_done, kept_terms),
        baseline=baseline,
        score_quantiles=quantiles,
        notes=(*result.notes, Note(HELD_OUT_RATIOS, text, subjects=refit.model.n)),
    )


def _matched(terms: tuple[Term, ...], inputs: list[Tensor], log_hz: Tensor) -> tuple[Term, ...]:
    """Give the terms the coefficients with which they sum to these log-hazards, up to a constant.

    A refit spans the same functions with other columns, so least squares finds them exactly.
    """
    blocks = [torch.ones_like(log_hz).unsqueeze(-1)]
    for term, values in zip(terms, inputs, strict=True):
        is_added = term.parent_coef_std is not None and term.parent_coef_std != 0
        blocks += [term.columns(values), (values - term.center) / term.scale * is_added]
    solved = torch.linalg.lstsq(torch.cat(blocks, dim=-1), log_hz[:, None], driver="gelsd").solution
    solved[solved.abs() < _ROUNDING] = 0
    parts = solved[:, 0].split([block.shape[1] for block in blocks])
    return tuple(
        replace(term, coef=coef, parent_coef_std=None if term.is_linear else parents)
        for term, coef, parents in zip(terms, parts[1::2], parts[2::2], strict=True)
    )
