"""A fitted model as one plain module, from inputs to log-hazards."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchpic.core.backend import float64_device
from torchpic.data import Slides
from torchpic.deep.batches import COLUMNS, SLIDES, as_tensor, count_subjects, indexable, take
from torchpic.deep.extractor import Extractor, call_backbone, like_weights, reference_weight
from torchpic.deep.fitted import Fitted
from torchpic.inputs.features import is_frame
from torchpic.messages import InputError, listed
from torchpic.options.checks import check_choice
from torchpic.results.terms import Term

Use = Literal["selection", "predictor"]


class _Bent(nn.Module):
    """A curve or an interaction, with its tensors as buffers."""

    def __init__(self, term: Term, device: torch.device) -> None:
        super().__init__()
        self._term, self._features = term, term.features
        for name, values in (vars(term) | vars(term.basis)).items():
            if isinstance(values, Tensor) and values.is_floating_point():
                self.register_buffer(name, values.to(device, copy=True))

    def forward(self, features: Tensor) -> Tensor:
        held: dict[str, Any] = dict(self.named_buffers())
        of_term = {name: held.pop(name) for name in vars(self._term) if name in held}
        # ONNX Runtime gets a transposed matrix times a vector wrong, so the weights are columns.
        for name in of_term.keys() & {"coef", "parent_coef_std"}:
            of_term[name] = of_term[name].unsqueeze(-1)
        term = replace(self._term, basis=replace(self._term.basis, **held), **of_term)
        return term.log_hazard(features[:, self._features])[:, 0]


class LogHazard(nn.Module):
    """A fitted backbone and head. ``PICCoxModule.to_module`` makes one.

    Attributes:
        backbone: A copy of the backbone, or ``None``.
        input_names: The columns of a table, in the order in which a tensor must have them; a
            category is its indicators, such as ``"stage=II"``. Empty if they have no names.
        column_names: The columns of ``columns``, for an input that is no table.
    """

    center: Tensor
    coef: Tensor
    gaps: Tensor | None

    def __init__(self, fitted: Fitted, use: Use) -> None:
        super().__init__()
        extractor, result = fitted.extractor, fitted.selection
        is_predictor = check_choice("use", use, ("selection", "predictor")) == "predictor"
        model = result.predictor if is_predictor else result
        # The compiled wrapper cannot be exported, and gives the same values.
        backbone = getattr(extractor.backbone, "_orig_mod", extractor.backbone)
        self.backbone: nn.Module | None = copy.deepcopy(backbone)
        layout = fitted.layout
        self._extractor = Extractor(None, extractor.bypass, layout)
        self._width = len(result.names) if backbone is None else None
        self._needed = [result.names[at] for at in model.used] if backbone is None else None
        names = list(layout.names or ())
        self.input_names, self.column_names = names, [] if names else [*map(str, extractor.bypass)]
        if layout.slide_width is not None:
            self.input_names, self.column_names = [], names
        means = None if layout.encoder is None or not names else layout.encoder.means_of(names)
        gaps = None if means is None else torch.from_numpy(means)
        device = float64_device(reference_weight(backbone).device)
        buffers = {"center": result.center, "coef": model.risk_coef, "gaps": gaps}
        for name, values in buffers.items():
            self.register_buffer(name, None if values is None else values.to(device, copy=True))
        self.bent = nn.ModuleList(_Bent(term, self.coef.device) for term in model.bent)
        self.requires_grad_(False).eval()

    def forward(self, x: Any, mask: Tensor | None = None, columns: Tensor | None = None) -> Tensor:
        """Return ``(subjects,)`` log-hazards.

        Args:
            x: A batch of inputs, as in training. In a table NaN is a gap, which gets the training
                mean if the table was read from a file.
            mask: For padded bags, ``(subjects, patches)``: true at patches.
            columns: What bypasses the backbone, in the order of ``column_names``, unless ``x`` is
                a dict that holds it.
        """
        if is_frame(x) or isinstance(x, np.ndarray | Slides):
            x = self.encode(x)
        inputs, beside = self._split(x, columns)
        features = inputs if self.backbone is None else self._units(inputs, mask)
        features = torch.cat([part.to(self.coef) for part in (features, *beside)], dim=1)
        # A column that the model does not use may hold anything.
        linear = (torch.where(self.coef != 0, features - self.center, 0) * self.coef).sum(dim=1)
        return sum((term(features) for term in self.bent), linear)

    def encode(self, x: Any) -> Any:
        """Return the tensors that stand for a frame with categories and gaps, or for slides."""
        layout = self._extractor.layout
        if self._needed is not None and self.input_names and is_frame(x):
            frame = replace(layout, names=self._needed).match(x)
            return as_tensor(frame.reindex(columns=self.input_names, fill_value=0.0))
        x = indexable(layout.match(x))
        return take(x, np.arange(count_subjects(x)))

    def _split(self, x: Any, columns: Tensor | None) -> tuple[Any, list[Tensor]]:
        """Part an input as the extractor does, but let ``columns`` come as an argument."""
        extractor = self._extractor
        if extractor.layout.slide_width is not None:
            if isinstance(x, Mapping) and SLIDES in x:
                x, columns = x[SLIDES], x.get(COLUMNS, columns)
            if self.column_names:
                x = {SLIDES: x, COLUMNS: self._filled(self._beside(columns))}
        elif self.backbone is None or self.input_names:
            x = self._filled(_table("x", x, self._width or len(self.input_names), self.input_names))
        elif keys := extractor.bypass:
            in_dict = isinstance(x, Mapping) and all(key in x for key in keys)
            in_table = columns is None and all(isinstance(key, int) for key in keys)
            if not (in_dict or in_table):
                return x, [self._beside(columns)]
        return extractor.split(x)

    def _beside(self, columns: Tensor | None) -> Tensor:
        return _table("columns", columns, len(self.column_names), self.column_names)

    def _filled(self, table: Tensor) -> Tensor:
        if self.gaps is None:
            return table
        table = table.to(self.gaps)
        return torch.where(table.isnan(), self.gaps, table)

    def _units(self, inputs: Any, mask: Tensor | None) -> Tensor:
        assert self.backbone is not None
        if reference_weight(self.backbone).numel():
            inputs = like_weights(inputs, self.backbone)
        units: Tensor = (
            call_backbone(self.backbone, inputs) if mask is None else self.backbone(inputs, mask)
        )
        return units


def _table(argument: str, given: Any, width: int, names: list[str]) -> Tensor:
    if isinstance(given, Tensor) and given.ndim == 2 and given.shape[1] == width:
        return given
    found = tuple(given.shape) if isinstance(given, Tensor) else type(given).__name__
    order = f", with the columns {listed(names)} in this order" if names else ""
    raise InputError(
        "wrong_shape",
        f"{argument} is {found}, but it must be a tensor of (subjects, {width}){order}.",
        argument=argument,
        columns=names,
    )
