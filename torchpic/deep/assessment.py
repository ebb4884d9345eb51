"""Metrics on validation or test subjects."""

import math
from dataclasses import replace
from typing import Any

from torchpic.deep.columns import InputLayout
from torchpic.deep.external import warn_of_overlap
from torchpic.deep.fitted import Fitted
from torchpic.deep.history import trained_on
from torchpic.deep.subjects import SubjectReader
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import Roster, seem_among
from torchpic.messages import warn
from torchpic.metrics.assessment import assess_scores
from torchpic.metrics.follow_up import seem_fitted
from torchpic.metrics.pairs import concordance

NO_METRICS = "There are no held-out metrics. "


class Assessor:
    """Scores one set of subjects, again and again as a fit goes on."""

    def __init__(self, subjects: SubjectReader) -> None:
        self.subjects = subjects
        self._embedded: tuple[Any, Outcomes] | None = None

    def align(self, layout: InputLayout, needed: list[str] | None) -> None:
        """Give the subjects the columns of training, before they are first scored."""
        self.subjects = replace(self.subjects, dataset=layout.align(self.subjects.dataset, needed))

    def of_selection(self, fitted: Fitted, *, final: bool) -> dict[str, float]:
        """Return Harrell's C and, for a final model, the far slower integrated Brier score."""
        subjects = self.subjects
        if lack := fitted.layout.lack(subjects.dataset, fitted.needed):
            # The fit is worth more than its metrics, and may yet drop that column.
            if final:
                warn(lack.after(NO_METRICS))
            return {"c_index": math.nan}
        # The backbone no longer changes, so once is enough.
        if self._embedded is None:
            self._embedded = fitted.embed_subjects(subjects)
            if _seem_fitted(fitted, self._embedded[1]):
                warn_of_overlap("The data for assessment")
        features, outcomes = self._embedded
        # Until the fit ends, it may yet drop a column that is in other units.
        selection = fitted.selection if final else fitted.selection.vouch_for("*")
        log_hz = selection.predict(features).cpu()
        metrics = {"c_index": concordance(log_hz.numpy(), outcomes)}
        if final:
            brier = assess_scores(fitted.selection, log_hz, outcomes).integrated_brier_score
            metrics |= {} if brier is None else {"brier": brier}
        return metrics


def _seem_fitted(fitted: Fitted, outcomes: Outcomes) -> bool:
    if fitted.cohort == outcomes.digest():
        return True
    if fitted.cohort is None and seem_fitted(fitted.selection, outcomes):
        return True
    records = trained_on(fitted.extractor.backbone)
    return any(seem_among(outcomes, Roster.unpack(packed).outcomes) for packed in records)
