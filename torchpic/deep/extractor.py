"""From a batch of inputs to the features that the head sees."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from torchpic.deep.backbones import MLP, Standardizing
from torchpic.deep.bags import AttentionMIL, spread_patches
from torchpic.deep.batches import COLUMNS, SLIDES, Rows, as_tensor
from torchpic.deep.columns import InputLayout
from torchpic.deep.runtime import evaluating
from torchpic.deep.subjects import SubjectReader
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, listed, nearest_hint, option_name

# Enough for the patches' means and spreads, which need not cost a pass over every slide.
_BAGS_FOR_SCALE = 64


@dataclass
class Extractor:
    """Runs the backbone, and sets the unpenalised covariates, which bypass it, after its output.

    Args:
        backbone: ``None`` passes a table through unchanged.
        bypass: Columns of a table, by name or position, or keys of a dict.
        layout: The table's columns, if it is one.
        precision: A trainer's autocast or default dtype, which the backbone alone runs in.
    """

    backbone: nn.Module | None
    bypass: Sequence[int | str] = ()
    layout: InputLayout = field(default_factory=InputLayout)
    precision: Callable[[], AbstractContextManager[Any]] = nullcontext

    @property
    def joined(self) -> list[str]:
        """The columns beside slides that go past the backbone too, but are penalised."""
        names = () if self.layout.slide_width is None else self.layout.names or ()
        return [name for name in names if name not in self.bypass]

    def names(self, width: int) -> list[str]:
        """Name the features: the backbone's units, the ``joined`` columns, the covariates."""
        named = self.layout.names
        covariates = [
            key if isinstance(key, str) else named[key] if named else f"x{key}"
            for key in self.bypass
        ]
        return unit_names(self.count_units(width)) + self.joined + covariates

    def count_units(self, width: int) -> int:
        """Return how many of so many features, from the first, are the backbone's."""
        return width - len(self.joined) - len(self.bypass)

    def __call__(self, x: Any, subjects: int) -> Tensor:
        """Return ``(subjects, features)`` on the CPU, in at least float32."""
        if self.backbone is None and self.layout.slide_width is not None:
            text = "Slides need a backbone that pools them. Use PICCoxModule(AttentionMIL())."
            raise InputError("no_backbone", text)
        if self.backbone is None:
            return one_vector_each(x, subjects, "With no backbone, x")
        inputs, covariates = self.split(x)
        inputs = like_weights(inputs, self.backbone)
        try:
            with self.precision():
                output = call_backbone(self.backbone, inputs)
        except (RuntimeError, TypeError, IndexError) as error:
            shapes = apply_to_collection(inputs, (Tensor, str), _shape)
            text = f"The backbone was given input of shape {str(shapes)[:200]}."
            error.add_note(Note("backbone_failed", text))
            raise
        # Weights that autocast cached in a pass with no graph would take no gradient later.
        torch.clear_autocast_cache()
        units = one_vector_each(output, subjects, "The backbone's output")
        return torch.cat([units, *(part.cpu().double() for part in covariates)], dim=1)

    def split(self, x: Any) -> tuple[Any, list[Tensor]]:
        """Part an input into what the backbone takes and the columns that go past it.

        It never asks for a tensor's ``len``, which would fix the batch size of an export.
        """
        if self.layout.slide_width is not None and (names := self.layout.names):
            places = {name: place for place, name in enumerate(names)}
            order = [places[name] for name in self.joined]
            order += [self._position(key, len(names)) for key in self.bypass]
            return x[SLIDES], [x[COLUMNS][:, order]]
        if not self.bypass:
            return x, []
        if isinstance(x, Mapping):
            covariates = [_covariate(x, key) for key in self.bypass]
            rest = {key: part for key, part in x.items() if key not in self.bypass}
            return (rest if len(rest) != 1 else next(iter(rest.values()))), covariates
        if not isinstance(x, Tensor) or x.ndim != 2:
            raise InputError(
                "not_a_table",
                f"unpenalized names {listed(self.bypass)}, but x is not a table. Give x as a dict, "
                'such as {"image": ..., "age": ...}, and name its keys.',
            )
        aside = [self._position(key, x.shape[1]) for key in self.bypass]
        kept = [column for column in range(x.shape[1]) if column not in aside]
        return x[:, kept], [x[:, aside]]

    def embed(self, subjects: SubjectReader, rows: Rows | None = None) -> tuple[Any, Outcomes]:
        """Embed each of some subjects once, or of all, in eval mode; give every rank the features.

        A whole table that needs no backbone is handed on as it lies.
        """
        rows, table = subjects.everyone if rows is None else rows, subjects.arrays
        if self.backbone is None and table is not None and len(rows) == len(table):
            return table.x, table.outcomes
        with nullcontext() if self.backbone is None else evaluating(self.backbone):
            pieces, outcomes = subjects.map(self, rows)
        return self.join(pieces, subjects, rows), outcomes

    def join(self, pieces: Sequence[Tensor], subjects: SubjectReader, rows: Rows) -> Tensor:
        """Put batches of features end to end, and name a subject with one that is not finite."""
        features = join_batches(pieces)
        if self.backbone is not None and not features.isfinite().all():
            row, column = (~features.isfinite()).nonzero()[0].tolist()
            name = self.names(features.shape[1])[column]
            raise InputError(
                "not_finite",
                f"Feature {name!r} of {subjects.label(rows[row])} is "
                f"{features[row, column].item()}. Check that subject's input; if training made "
                f"the backbone diverge, lower {option_name('model.backbone_lr')}.",
                column=column,
                row=int(rows[row]),
            )
        return features

    def prepare(self, subjects: SubjectReader, rows: Rows, *, trained: bool) -> None:
        """Give the backbone what it takes from the data: its input's scale, and lazy layers."""
        assert self.backbone is not None
        if trained and isinstance(self.backbone, MLP):
            table = torch.cat(subjects.map(lambda x, _: as_tensor(self.split(x)[0]), rows, 0)[0])
            if not table.isfinite().all():
                row = int((~table.isfinite()).nonzero()[0, 0])
                raise InputError(
                    "not_finite",
                    f"The input of {subjects.label(rows[row])} is not finite. Impute it first.",
                    row=int(rows[row]),
                )
            self.backbone.standardize_like(table)
        if trained and isinstance(self.backbone, AttentionMIL):
            some = rows[:: len(rows) // _BAGS_FOR_SCALE + 1]
            patches, _ = subjects.map(lambda x, _: spread_patches(self.split(x)[0]), some, 0)
            self.backbone.standardize_like(torch.cat(patches))
        if any(map(nn.parameter.is_lazy, self.backbone.parameters())):
            x, _ = next(subjects.read([rows[:1]], [0]))
            with evaluating(self.backbone):
                self(x, 1)

    def _position(self, key: int | str, width: int) -> int:
        names = list(self.layout.names or ())
        if isinstance(key, str) and key in names:
            return names.index(key)
        if isinstance(key, int) and 0 <= key < width:
            return key
        raise InputError(
            "unknown_column",
            f"{option_name('model.unpenalized')} holds {key!r}, which is not among the {width} "
            f"columns of x.{nearest_hint(key, names)}",
            column=key,
        )


def unit_names(count: int) -> list[str]:
    """Name a network's features."""
    return [f"unit_{unit}" for unit in range(count)]


def join_batches(pieces: Sequence[Tensor]) -> Tensor:
    """Put batches of features end to end."""
    if len(widths := sorted({piece.shape[1] for piece in pieces})) > 1:
        raise InputError(
            "varying_width",
            f"The features are {widths[0]} wide in one batch and {widths[-1]} in another. "
            "Pool over the part whose length varies.",
            widths=widths,
        )
    return torch.cat(list(pieces))


def reference_weight(network: nn.Module | None) -> Tensor:
    """Return a tensor that has a network's device and precision; an empty one if it has none."""
    held = [] if network is None else [*network.parameters(), *network.buffers()]
    return next((tensor for tensor in held if tensor.is_floating_point()), torch.empty(0).double())


def like_weights(inputs: Any, backbone: nn.Module) -> Any:
    """Give the tensors of an input the backbone's device and, if they are real, its precision."""
    # Such a backbone casts after standardising, which keeps the digits of columns far from zero.
    if isinstance(backbone, Standardizing):
        return inputs
    weight = reference_weight(backbone)

    def converted(x: Tensor) -> Tensor:
        is_cast = x.is_floating_point() and weight.numel() > 0
        return x.to(weight.dtype if is_cast else x.dtype).to(weight.device)

    return apply_to_collection(inputs, Tensor, converted)


def call_backbone(backbone: nn.Module, inputs: Any) -> Any:
    """Spread a dict over the backbone's arguments if they fit; otherwise hand it over whole."""
    if isinstance(inputs, Mapping):
        uncompiled = getattr(backbone, "_orig_mod", backbone)
        try:
            inspect.signature(uncompiled.forward).bind(**inputs)
        except TypeError:
            return backbone(inputs)
        return backbone(**inputs)
    return backbone(inputs)


def _shape(part: Tensor | str) -> tuple[int, ...] | str:
    return tuple(part.shape) if isinstance(part, Tensor) else "text"


def _covariate(x: Mapping[Any, Any], key: int | str) -> Tensor:
    if key not in x:
        raise InputError(
            "unknown_column",
            f"unpenalized holds {key!r}, but the keys of x are {listed(list(x))}."
            f"{nearest_hint(key, x)}",
            column=key,
        )
    values = x[key]
    if not isinstance(values, Tensor) or values.shape[1:].numel() != 1:
        raise InputError(
            "wrong_shape",
            f"The unpenalised {key!r} must be one number a subject. Encode it so.",
            column=key,
        )
    return values.reshape(-1, 1)


def one_vector_each(output: Any, subjects: int, what: str) -> Tensor:
    """Return features on the CPU, in at least float32; refuse any shape but a row a subject."""
    if not isinstance(output, Tensor):
        found = f"is a {type(output).__name__}"
    elif output.ndim != 2 or len(output) != subjects or output.shape[1] == 0:
        found = f"has shape {tuple(output.shape)}"
    else:
        exact = torch.float32 if output.is_floating_point() else torch.float64
        return output.cpu().to(torch.promote_types(output.dtype, exact))
    raise InputError(
        "wrong_shape",
        f"{what} {found}, but it must be one vector a subject: a tensor of shape "
        f"({subjects}, features). Pool or flatten to that.",
        shape=tuple(getattr(output, "shape", ())),
    )
