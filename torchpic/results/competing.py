"""A model for each of several competing causes, and what follows from them together."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import torch
from torch import Tensor

from torchpic.inputs.causes import Cause, Endings, check_endings, trained_causes
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, counted, listed
from torchpic.options.checks import check_choice
from torchpic.results import saving
from torchpic.results.follow_up import within_follow_up
from torchpic.results.incidence import cumulative_incidence
from torchpic.results.model import Model, Times, labelled_times
from torchpic.results.paths import Paths
from torchpic.results.predictor import Predictor
from torchpic.results.record import Guarantee
from torchpic.results.result import PICResult
from torchpic.results.text import p_text, wrapped

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class CompetingRisks(Model):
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
    def confirmed_names(self) -> dict[Cause, list[str]]:
        """The names of each cause's confirmed features, at that cause's share of ``alpha``."""
        return {cause: result.confirmed_names for cause, result in self.results.items()}

    @property
    def confirmed_terms(self) -> dict[Cause, list[str]]:
        """The names of each cause's confirmed terms."""
        return {cause: result.confirmed_terms for cause, result in self.results.items()}

    @property
    def p_value(self) -> float | None:
        """The p-value of "no feature matters to any cause"; ``None`` without a guarantee."""
        each = [fit.p_value for fit in self.fits if fit.p_value is not None]
        return min(1.0, len(each) * min(each)) if len(each) == len(self.results) else None

    @property
    def guarantee(self) -> Guarantee:
        """The weakest of the causes' guarantees."""
        return max((fit.guarantee for fit in self.fits), key=list(Guarantee).index)

    @property
    def guarantee_text(self) -> str:
        """The guarantee for all causes together, or why there is none."""
        if self.guarantee == Guarantee.NONE:
            void = (fit for fit in self.fits if fit.guarantee == Guarantee.NONE)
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
        models = self._models(use).values()
        log_hz = torch.stack([model.predict(x) for model in models])
        paths = Paths.check(log_hz.shape[1], entry, subject)
        baselines = [model.parts()[1].baseline for model in models]
        found = cumulative_incidence(baselines, log_hz.cpu(), times, strata, paths)
        found = within_follow_up(found, baselines, times, strata, paths)
        return dict(zip(self.results, found.to(log_hz.device), strict=True))

    def _columns(self, use: Any, x: Any, times: Times, design: Any) -> dict[str, Tensor]:
        models = self._models(use).items()
        columns = {f"log_hazard_{cause}": model.predict(x) for cause, model in models}
        count = len(next(iter(columns.values())))
        owner = Paths.check(count, design["entry"], design["subject"]).owner
        columns |= {f"risk_group_{cause}": model.risk_groups(x) for cause, model in models}
        if not (labelled := labelled_times(times)):
            return columns
        curves = self.predict_incidence(x, [*labelled.values()], **design, use=use)
        for at, label in enumerate(labelled):
            then = {f"incidence_{cause}_{label}": curves[cause][owner, at] for cause in curves}
            event_free = (1 - torch.stack([*then.values()]).sum(dim=0)).clamp(min=0)
            columns |= then | {f"event_free_{label}": event_free}
        return columns

    def _with_fields(self, **changes: Any) -> Self:
        results = {cause: replace(fit, **changes) for cause, fit in self.results.items()}
        return replace(self, results=results)

    def check_endings(
        self, x: ArrayLike, cause: ArrayLike, time: ArrayLike, **design: Any
    ) -> tuple[Endings, Outcomes]:
        """Read how other subjects' rows ended, by the codes of the fit or by the causes' names."""
        codes = {str(name): name for name in self.results} | trained_causes(self.codes)
        try:
            return check_endings(cause, time, codes, x, len(self.fits[0].predict(x)), **design)
        except InputError as error:
            if error.code == "unlisted_cause":
                error.args = (
                    f"cause holds {listed(error.fields['codes'])}, which the fit did not have. "
                    f"Recode it as one of {listed([*self.results])}, or as 0 for a censoring.",
                )
            raise

    def _models(self, use: str) -> dict[Cause, PICResult | Predictor]:
        """Return each cause's selection, or its predictor."""
        is_dense = check_choice("use", use, ("selection", "predictor")) == "predictor"
        return {cause: fit.predictor if is_dense else fit for cause, fit in self.results.items()}

    def to_frame(self, all_features: bool = False) -> "pd.DataFrame":
        """Return each cause's ``to_frame``, one under another, with a column ``cause``."""
        return by_cause({cause: fit.to_frame(all_features) for cause, fit in self.results.items()})

    def term_table(self, all_terms: bool = False) -> "pd.DataFrame":
        """Return each cause's ``term_table``, likewise."""
        return by_cause({cause: fit.term_table(all_terms) for cause, fit in self.results.items()})

    def summary(self) -> str:
        """Describe the fits in plain text."""
        lines = [f"Competing risks: {counted(len(self.results), 'cause')}, each by its own hazard"]
        if self.p_value is not None:
            lines.append(f"P-value of 'no feature matters to any cause': {p_text(self.p_value)}")
        lines.append(f"Guarantee: {self.guarantee_text[0].lower()}{self.guarantee_text[1:]}")
        each = (f"== Cause {cause!r} ==\n{fit.summary()}" for cause, fit in self.results.items())
        return "\n\n".join(["\n".join(map(wrapped, lines)), *each])

    def state_dict(self) -> dict[str, Any]:
        """Return the models as plain values and tensors, with their format's version."""
        # Each model has a version of its own. The first holds the recipe for all.
        models = {
            cause: (fit.with_recipe(None) if at else fit).state_dict()
            for at, (cause, fit) in enumerate(self.results.items())
        }
        shared = {"alpha": self.alpha, "codes": dict(self.codes)}
        return {"format": saving.CAUSES_FORMAT, **shared, "models": models}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Self:
        """Rebuild the models from their ``state_dict``."""
        is_of_causes = saving.format_of(state) == saving.CAUSES_FORMAT
        if not (is_of_causes and state.keys() >= {"alpha", "codes", "models"}):
            text = "This is no model of competing causes, or it is damaged."
            raise InputError("not_a_model", text)
        results = {cause: PICResult.from_state_dict(fit) for cause, fit in state["models"].items()}
        model = cls(results, state["alpha"], state["codes"])
        return model.with_recipe(model.recipe)

    def __repr__(self) -> str:
        return f"CompetingRisks(selected_terms={self.selected_terms}, alpha={self.alpha:g})"


def hazards(model: Model) -> dict[Any, PICResult]:
    """Return the fit of each cause or, under ``None``, a model's only or first fit."""
    return model.results if isinstance(model, CompetingRisks) else {None: model.fits[0]}


def by_cause(tables: dict[Cause, "pd.DataFrame"]) -> "pd.DataFrame":
    """Put the causes' tables one under another."""
    import pandas as pd

    filled = {cause: table for cause, table in tables.items() if len(table)} or tables
    return pd.concat(filled, names=["cause"]).reset_index(level=0).reset_index(drop=True)
