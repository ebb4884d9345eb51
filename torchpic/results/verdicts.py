"""The verdict on each selected term, the refit behind it, and the words for both."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpic.messages import counted, listed
from torchpic.results.terms import Term

# Each verdict costs a fit without its term, and a given λ can keep any number of terms.
MOST_COLUMNS_AT_A_GIVEN_LAMBDA = 100
# What a verdict and a false discovery rate both promise, and what neither does.
GUARDS_AGAINST = (
    "This guards against noise. It does not guard against a proxy: a feature that is correlated "
    "with a true one that was missed or not measured."
)


class Verdict(NamedTuple):
    """Whether a selected term holds up, given the others.

    Attributes:
        term: Its name.
        confirmed: Whether ``p_value`` is at most α. Otherwise the term is tentative.
        p_value: That of dropping it from the refit, adjusted for all candidates.
        statistic: The χ² behind that: the likelihood ratio, corrected for crowding and dependence.
        carriers: For an indicator, the subjects, or a family's members, with its higher value.
        carrier_events: Their events.
        reason: Why there is no p-value, if there is none.
    """

    term: str
    confirmed: bool = False
    p_value: float = math.nan
    statistic: float = math.nan
    carriers: int | None = None
    carrier_events: int | None = None
    reason: str = ""

    def withheld(self, reason: str) -> "Verdict":
        """Return the same term as tentative and untested."""
        return self._replace(confirmed=False, p_value=math.nan, statistic=math.nan, reason=reason)

    @property
    def word(self) -> str:
        """``"confirmed"`` or ``"tentative"``."""
        return "confirmed" if self.confirmed else "tentative"

    @property
    def carriers_text(self) -> str:
        """Such as ``"12 carriers, 9 events"``; empty unless the term is an indicator."""
        if self.carriers is None or self.carrier_events is None:
            return ""
        return f"{counted(self.carriers, 'carrier')}, {counted(self.carrier_events, 'event')}"


class Refitted(NamedTuple):
    """The refit's columns, their coefficients per SD, how it was reached, and any terms."""

    used: Tensor
    coef_std: Tensor
    is_firth: bool
    is_done: bool
    terms: tuple[Term, ...] | None = None


def ranked(verdicts: Iterable[Verdict]) -> list[Verdict]:
    """Return the strongest first: so the confirmed, then the tentative, and last the untested."""
    return sorted(verdicts, key=lambda it: (2, 0) if it.reason else (it.p_value, -it.statistic))


def verdict_columns(verdicts: Sequence[Verdict | None]) -> dict[str, Any]:
    """Return a table's columns for some rows, with ``None`` for a row that was not selected."""
    rows = [verdict or Verdict("") for verdict in verdicts]
    return {
        "confirmed": np.array([row.confirmed for row in rows], dtype=bool),
        "joint_p_value": np.array([row.p_value for row in rows], dtype=float),
        "carriers": np.array([row.carriers for row in rows], dtype=float),
        "carrier_events": np.array([row.carrier_events for row in rows], dtype=float),
    }


def untested_texts(verdicts: Sequence[Verdict]) -> list[str]:
    """Give each reason for which terms have no verdict, with those terms."""
    reasons = dict.fromkeys(verdict.reason for verdict in verdicts if verdict.reason)
    terms = ([verdict.term for verdict in verdicts if verdict.reason == why] for why in reasons)
    return [
        f"No verdict on {listed(names)}: {why}." for names, why in zip(terms, reasons, strict=True)
    ]


def meaning(alpha: float, fdr: float | None = None) -> str:
    """Say what it means that a term is confirmed, and what a false discovery rate adds."""
    rate = (
        f" Of all selected terms, about {100 * fdr:g}% or fewer are noise on average."
        if fdr
        else ""
    )
    return (
        f"A confirmed term has an adjusted p-value of at most {alpha:g} given the other selected "
        f"terms, so noise is confirmed in about {100 * alpha:g}% of fits or fewer.{rate} "
        f"{GUARDS_AGAINST}"
    )
