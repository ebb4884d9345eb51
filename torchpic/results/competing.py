"""A model for each of several competing causes, and what follows from them together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import torch
from torch import Tensor

from torchpic.files import PathLike
from torchpic.inputs.causes import Cause
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.labels import check_aligned
from torchpic.messages import counted
from torchpic.options.checks import check_choice
from torchpic.results import saving
from torchpic.results.follow_up import within_follow_up
from torchpic.results.incidence import cumulative_incidence
from torchpic.results.paths import Paths
from torchpic.results.result import Guarantee, PICResult
from torchpic.results.text import Summarised, p_text, wrapped

if TYPE_CHECKING:
    import pandas as pd

    from torchpic.data.recipe import Recipe


@dataclass(frozen=True, eq=False, repr=False)
class CompetingRisks(Summarised):
    """A sparse Cox model of each cause's own hazard. ``fit_competing`` makes it.

    Attributes:
        results: Each cause's fit, with the others censored and an equal share of ``alpha``. Its
            survival curve is that of a world without the others: use ``predict_incidence``.
        alpha: The chance of selecting anything, for any cause, when no feature matters.
        codes: The cause that each code of the training data stands for, or ``"censored"``.
    """

    results: dict[Cause, PICResult]
    alpha: float
    codes: dict[str, Cause]

    @property
    def selected_names(self) -> dict[Cause, list[str]]:
        """The names of each cause's selected features."""
        return {cause: result.selected_names for cause, result in self.results.items()}

    @property
    def selected_terms(self) -> dict[Cause, list[str]]:
        """The names of each cause's selected terms."""
        return {cause: result.selected_terms for cause, result in self.results.items()}

    @property
    def p_value(self) -> float | None:
        """The p-value of "no feature matters to any cause"; ``None`` without a guarantee."""
        each = [one.p_value for one in self.results.values() if one.p_value is not None]
        return min(1.0, len(each) * min(each)) if len(each) == len(self.results) else None

    @property
    def guarantee(self) -> Guarantee:
        """The weakest of the causes' guarantees."""
        return max((one.guarantee for one in self.results.values()), key=list(Guarantee).index)

    @property
    def guarantee_text(self) -> str:
        """The guarantee for all causes together, or why there is none."""
        if self.guarantee == Guarantee.NONE:
            void = (one for one in self.results.values() if one.guarantee == Guarantee.NONE)
            return next(void).guarantee_text
        return (
            f"{self.guarantee.value.capitalize()}: if no penalised feature matters to any cause, "
            f"the chance of selecting any is at most {self.alpha:g}. Each cause has "
            f"{self.alpha / len(self.results):.3g} of that, under the conditions of its own "
            "guarantee, in which the other causes count as censoring."
        )

    @property
    def fits(self) -> list[PICResult]:
        """Each cause's fit, in order."""
        return [*self.results.values()]

    @property
    def recipe(self) -> "Recipe | None":
        """How the training data were read and encoded, which is alike for all causes."""
        return self.fits[0].recipe

    def with_recipe(self, recipe: "Recipe | None") -> Self:
        """Return a copy that reads and encodes new subjects by this recipe."""
        results = {cause: result.with_recipe(recipe) for cause, result in self.results.items()}
        return replace(self, results=results)

    def vouch_for(self, columns: str | Sequence[str]) -> Self:
        """As ``PICResult.vouch_for``, for every cause."""
        results = {cause: result.vouch_for(columns) for cause, result in self.results.items()}
        return replace(self, results=results)

    def predict_incidence(
        self,
        x: ArrayLike,
        times: ArrayLike,
        strata: ArrayLike = None,
        *,
        entry: ArrayLike = None,
        subject: ArrayLike = None,
        use: Literal["selection", "predictor"] = "selection",
    ) -> dict[Cause, Tensor]:
        """Return the chance of having failed by each cause by the times, ``(n, len(times))`` each.

        One minus their sum is the chance of no event.

        Args:
            x: Features, as ``PICResult.predict`` takes them.
            times: As in ``PICResult.predict_survival``.
            strata: Needed if the fit had strata.
            entry: As in ``PICResult.predict_survival``.
            subject: Likewise.
            use: Whether to take each cause's selection, or its predictor.
        """
        check_aligned(x=x, strata=strata, entry=entry, subject=subject)
        is_dense = check_choice("use", use, ("selection", "predictor")) == "predictor"
        models = [one.predictor if is_dense else one for one in self.results.values()]
        log_hz = torch.stack([model.predict(x) for model in models])
        paths = Paths.check(log_hz.shape[1], entry, subject)
        baselines = [model._parts()[1].baseline for model in models]
        found = cumulative_incidence(baselines, log_hz.cpu(), times, strata, paths)
        found = within_follow_up(found, baselines, times, strata, paths)
        return dict(zip(self.results, found.to(log_hz.device), strict=True))

    def to_frame(self, all_features: bool = False) -> "pd.DataFrame":
        """Return each cause's ``to_frame``, one under another, with a column ``cause``."""
        return by_cause({cause: one.to_frame(all_features) for cause, one in self.results.items()})

    def summary(self) -> str:
        """Describe the fits in plain text."""
        lines = [f"Competing risks: {counted(len(self.results), 'cause')}, each by its own hazard"]
        if self.p_value is not None:
            lines.append(f"P-value of 'no feature matters to any cause': {p_text(self.p_value)}")
        lines.append(f"Guarantee: {self.guarantee_text[0].lower()}{self.guarantee_text[1:]}")
        each = (f"== Cause {cause!r} ==\n{one.summary()}" for cause, one in self.results.items())
        return "\n\n".join(["\n".join(map(wrapped, lines)), *each])

    def save(self, path: PathLike) -> None:
        """Write the models atomically, in one file. ``torchpic.load`` reads it."""
        saving.write(self.state_dict(), path)

    def state_dict(self) -> dict[str, Any]:
        """Return the models as plain values and tensors, with their format's version."""
        return saving.causes_to_state(self.results, self.alpha, self.codes)

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Self:
        """Rebuild the models from their ``state_dict``."""
        each, alpha, codes = saving.causes_from_state(state)
        return cls({cause: PICResult(**fields) for cause, fields in each.items()}, alpha, codes)

    def __repr__(self) -> str:
        return f"CompetingRisks(selected_terms={self.selected_terms}, alpha={self.alpha:g})"


def by_cause(tables: dict[Cause, "pd.DataFrame"]) -> "pd.DataFrame":
    """Put the causes' tables one under another."""
    import pandas as pd

    filled = {cause: table for cause, table in tables.items() if len(table)} or tables
    return pd.concat(filled, names=["cause"]).reset_index(level=0).reset_index(drop=True)
