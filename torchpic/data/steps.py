"""What a preparation learned, and the mark that keeps a frame from being prepared twice."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import pandas as pd

from torchpic.data.preparation import Preparation
from torchpic.data.scales import Scales
from torchpic.messages import InputError

# The key of a frame's ``attrs`` that says which transforms it has had.
PREPARED = "prepared"


@dataclass
class Steps:
    """The part of an ``Encoder`` that comes before coding and imputing.

    Attributes:
        preparation: The settings, to learn from again in a fold.
        merges: The merges of levels, by category.
        pooled: The levels that went into "Other", by category.
        dropped: The option that left out each column.
    """

    preparation: Preparation = field(default_factory=Preparation)
    merges: dict[str, Any] = field(default_factory=dict)
    pooled: dict[str, list[str]] = field(default_factory=dict)
    scales: Scales = field(default_factory=Scales)
    dropped: dict[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.has_changes or self.preparation != Preparation()

    @property
    def has_changes(self) -> bool:
        """Whether any column is transformed or left out."""
        return bool(self.scales or self.dropped)

    @cached_property
    def mark(self) -> str:
        """A fingerprint of the transforms, alike for all encoders that have the same."""
        scales = self.scales
        libraries = [sorted(library) for library in scales.libraries]
        state = hashlib.sha256(ascii([sorted(scales.logged), libraries, scales.ranked]).encode())
        state.update(scales.knots[:, :: max(1, scales.knots.shape[1] // 8)].tobytes())
        return state.hexdigest()[:16]

    def check_not_prepared(self, frame: pd.DataFrame) -> None:
        """Refuse to transform what has been transformed."""
        if self.scales and PREPARED in frame.attrs:
            text = (
                "This frame has been transformed by another Encoder. Give the table as it was "
                "read; or, to transform it a second time, clear its attrs."
            )
            raise InputError("prepared_already", text)

    def scales_for(self, frame: pd.DataFrame, is_encoded: bool) -> Scales:
        """Return the transforms that a frame has yet to get."""
        if not self.scales or frame.attrs.get(PREPARED) == self.mark:
            return Scales()
        self.check_not_prepared(frame)
        return Scales() if is_encoded else self.scales

    def state_dict(self) -> dict[str, Any]:
        """Return the state in the types that a saved model can hold."""
        settings = {
            name: value for name, value in vars(self.preparation).items() if value is not None
        }
        learned = {"merges": self.merges, "pooled": self.pooled, "dropped": self.dropped}
        return {"preparation": settings, "scales": self.scales.state_dict(), **learned}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild the steps."""
        settings, scales = (
            Preparation(**state["preparation"]),
            Scales.from_state_dict(state["scales"]),
        )
        return cls(settings, state["merges"], state["pooled"], scales, state["dropped"])
