"""The stage that every fit ends with: calibrating and solving on fixed features."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpic.deep.predictor import steadied
from torchpic.fitting.distributed import shared_cohort
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, option
from torchpic.options.fit import FitOptions
from torchpic.results.result import PICResult
from torchpic.results.saving import plain


class Selector(Fitting):
    """``fit``, a step at a time, on a table or behind a network.

    Args:
        units: How many of the features, from the first, a network has learned. If there are any,
            the caller checks the data, since the fit's own checks are made for measured columns.
        head: The coefficients that training left, if early stopping has validated them.

    Attributes:
        notes: What the result says before the fit's own notes.
        facts: The fields of the result that only the caller knows.
    """

    def __init__(
        self,
        x: Any,
        names: Sequence[str] | None,
        outcomes: Outcomes,
        options: FitOptions,
        units: int = 0,
        head: Tensor | None = None,
    ) -> None:
        self.features, self._outcomes, self._units, self._head = x, outcomes, units, head
        self._vouched = options["vouch"] or ()
        self.notes: list[Note] = []
        self.facts: dict[str, Any] = {}
        self._why_void = ""
        options = options | {"check_data": options["check_data"] and not units}
        features, options = shared_cohort(check_features(x, names), outcomes, options)
        super().__init__(Problem.pose(features, outcomes, options), options)

    def void_guarantee(self, why: str, remedy: str | None, **fields: Any) -> None:
        """Refuse subjects that have shaped the network, or select with no guarantee or verdict.

        Args:
            remedy: What the refusal advises; ``None`` if the user asked for this, so there is none.
        """
        if remedy and "backbone" not in self._vouched:
            text = (
                f"Nothing is selected, since {why}, and then pure noise is usually selected too. "
                f"{remedy} To select all the same, with no guarantee, set "
                f"{option('model.vouch', ['backbone'])}."
            )
            raise InputError("backbone_saw_outcomes", text, **fields)
        text = (
            f"There is no false-selection guarantee: {why}, and then pure noise is usually "
            "selected."
        )
        self.notes.append(Note("backbone_saw_outcomes", text, **fields))
        self._why_void = why

    def resume(self, solver: dict[str, Any], *, same_features: bool) -> None:
        """Go on from a solver's state if it is known to be of these features, or else solve anew.

        Loading refuses the state of another problem, but misses changes such as a column's sign.
        """
        fresh = None if same_features else plain(self.state_dict())
        self.load_state_dict(solver)
        if fresh is not None:
            self.load_state_dict(fresh)
            self.run()

    def results(self, is_last: bool = False, refit: bool = True) -> list[PICResult]:
        """Return the result so far, with what is known about the network."""
        (result,) = super().results(is_last, refit)
        if self._units:
            result = steadied(result, self.features, self._outcomes, self._units, self._head)
        if self._why_void:
            result = result.without_guarantee(self._why_void)
        return [replace(result, notes=(*self.notes, *result.notes), **self.facts)]


def on_gpu_of(device: torch.device, options: FitOptions) -> FitOptions:
    """Have a selection run on a network's GPU, unless the options name a device."""
    if options["device"] is None and device.type == "cuda":
        return options | {"device": str(device)}
    return options
