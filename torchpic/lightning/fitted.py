"""A selection, with all that turns a subject's input into the features that it weighs."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchpic.data import Encoder
from torchpic.lightning.batches import by_name, count_subjects, take
from torchpic.lightning.columns import Layout
from torchpic.lightning.extractor import Extractor
from torchpic.lightning.history import restore_history, saved_history
from torchpic.lightning.runtime import copy_weights, evaluating
from torchpic.lightning.saved import FORMAT_VERSION, check_version, rebuild, set_precision
from torchpic.results.result import PICResult


@dataclass
class Fitted:
    """The encoder, then the extractor, then the selection.

    Args:
        selection: A result that takes the extractor's features as they are.
        rows: Positions of the subjects that selection used.
        cohort: The fingerprint of the outcomes of all fitted subjects, if it is known.
        features: The features that selection used, which are not saved.
    """

    selection: PICResult
    extractor: Extractor
    encoder: Encoder | None
    rows: list[int]
    cohort: str | None = None
    features: Any = None
    _result: PICResult | None = field(default=None, init=False, repr=False)

    @property
    def layout(self) -> Layout:
        """The training table's columns."""
        return Layout(self.extractor.columns, self.encoder)

    @property
    def needed(self) -> list[str] | None:
        """The columns that new subjects must have; ``None`` for all, which a backbone takes."""
        if self.extractor.backbone is not None:
            return None
        return [self.selection.names[position] for position in self.selection.used]

    def result(self, recipe: dict[str, Any] | None) -> PICResult:
        """Return a result whose saved file is enough to predict from raw input."""
        if self._result is None:
            backbone, inputs = self.extractor.backbone, self._inputs()
            if backbone is None:
                self._result = replace(self.selection, encoding=inputs["encoding"])
            else:
                weights = copy_weights(backbone)
                saved = {"version": FORMAT_VERSION, "recipe": recipe, "weights": weights, **inputs}
                saved["trained_on"] = saved_history(backbone)
                self._result = replace(self.selection, backbone=saved)
        return self._result

    @classmethod
    def from_result(
        cls, result: PICResult, backbone: nn.Module | None, trust: Collection[str]
    ) -> Self:
        """Undo ``result``."""
        bare, saved = replace(result, encoding=None, backbone=None), result.backbone
        if saved is None:
            if backbone is not None:
                raise ValueError("backbone is given, but the result was fitted without one.")
            inputs: dict[str, Any] = {
                "encoding": result.encoding,
                "bypass": [],
                "columns": list(result.names) if result.named else None,
                "rows": [],
                "cohort": None,
            }
            return cls._assemble(bare, None, inputs)
        check_version(saved)
        backbone = rebuild(saved["recipe"], trust) if backbone is None else backbone
        set_precision(backbone, saved["dtype"])
        try:
            backbone.load_state_dict(saved["weights"])
        except RuntimeError as error:
            problem = " ".join(str(error).split())
            raise ValueError(f"The saved weights do not fit the backbone. {problem}") from None
        restore_history(backbone, saved["trained_on"])
        return cls._assemble(bare, backbone, saved)

    def state_dict(self) -> dict[str, Any]:
        """Return all but the backbone's weights."""
        return {"selection": self.selection.state_dict(), **self._inputs()}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], backbone: nn.Module | None) -> Self:
        """Undo ``state_dict``."""
        return cls._assemble(PICResult.from_state_dict(state["selection"]), backbone, state)

    def embed(self, x: Any, batch_size: int) -> Any:
        """Return the features that ``result`` takes; with no backbone that is the input itself."""
        if self.extractor.backbone is None:
            return x
        if isinstance(x, pd.DataFrame):
            x = self._table(x)
        subjects = count_subjects(x)
        if subjects == 0:
            raise ValueError("x holds no subjects.")
        batches = np.array_split(np.arange(subjects), range(batch_size, subjects, batch_size))
        with evaluating(self.extractor.backbone):
            return torch.cat([self.extractor(take(x, rows), len(rows)) for rows in batches])

    def _table(self, x: pd.DataFrame) -> pd.DataFrame:
        """Return a frame's columns as training had them, matched by name."""
        columns = self.extractor.columns
        encoder, given = self.encoder, set(map(str, x.columns))
        # A frame that has indicator columns in place of their source is encoded already.
        if encoder is not None and (
            given >= set(encoder.columns) or not given >= set(encoder.names)
        ):
            return encoder.transform(x)
        return x if columns is None else by_name(x, columns)

    def _inputs(self) -> dict[str, Any]:
        columns = self.extractor.columns
        return {
            "encoding": None if self.encoder is None else self.encoder.state_dict(),
            "bypass": list(self.extractor.bypass),
            "columns": None if columns is None else list(columns),
            "rows": self.rows,
            "cohort": self.cohort,
            "dtype": str(self.extractor.dtype),
        }

    @classmethod
    def _assemble(
        cls, selection: PICResult, backbone: nn.Module | None, inputs: dict[str, Any]
    ) -> Self:
        encoding = inputs["encoding"]
        encoder = None if encoding is None else Encoder.from_state_dict(encoding)
        extractor = Extractor(backbone, inputs["bypass"], inputs["columns"])
        return cls(selection, extractor, encoder, inputs["rows"], inputs["cohort"])
