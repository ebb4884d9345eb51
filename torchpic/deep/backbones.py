"""Small ready backbones that a YAML file can name."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchpic.core.backend import float64_device
from torchpic.messages import InputError, import_extra
from torchpic.options.checks import check_choice

# Configs, saved models and pickles name a class by its ``__module__``, which thus must not move.
PUBLIC_MODULE = "torchpic.lightning"


class Standardizing(nn.Module):
    """A backbone that centres and scales its input, in the precision that the input came in."""

    def __init__(self) -> None:
        super().__init__()
        self._center = torch.zeros((), dtype=torch.float64, device="cpu")
        self._scale = torch.ones((), dtype=torch.float64, device="cpu")

    def standardize_like(self, x: Tensor) -> None:
        """Centre and scale all later input by these rows, unless that has been done before."""
        if self._center.ndim == 0:
            spread, self._center = torch.std_mean(x.cpu().double(), dim=0, correction=0)
            self._scale = torch.where(spread > 1e-14 * self._center.abs(), spread, 1.0)

    # Extra state, not buffers: half precision must not round it, and its size comes with the data.
    def get_extra_state(self) -> Tensor:
        return torch.stack([self._center, self._scale])

    def set_extra_state(self, state: Tensor) -> None:
        self._center, self._scale = state.cpu().double()


class MLP(Standardizing):
    """A multilayer perceptron for tables, with a ReLU after every layer.

    ``PICCoxModule`` has it standardise its input, by the means and spreads of the subjects that
    it trains on.

    Args:
        in_features: Number of input columns; by default it is taken from the data.
        hidden: Widths of the inner layers.
        out_features: Number of learned features, among which the head selects.
        dropout: Share of each inner layer that is dropped in training.
    """

    __module__ = PUBLIC_MODULE

    def __init__(
        self,
        in_features: int | None = None,
        hidden: Sequence[int] = (64,),
        out_features: int = 32,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        widths = [int(width) for width in (*hidden, out_features)]
        if min(widths) < 1:
            raise InputError(
                "bad_option",
                f"hidden and out_features are {widths}, but each must be at least 1.",
                option="hidden",
                value=widths,
            )
        self.init_args = {
            "in_features": None if in_features is None else int(in_features),
            "hidden": widths[:-1],
            "out_features": widths[-1],
            "dropout": float(dropout),
        }
        first = (
            nn.LazyLinear(widths[0]) if in_features is None else nn.Linear(in_features, widths[0])
        )
        self.layers = nn.Sequential(first, nn.ReLU())
        for width, next_width in pairwise(widths):
            self.layers.extend([nn.Dropout(dropout), nn.Linear(width, next_width), nn.ReLU()])

    def forward(self, x: Tensor) -> Tensor:
        """Map ``(subjects, in_features)`` to ``(subjects, out_features)``."""
        width = self.layers[0].in_features
        if x.ndim != 2 or width not in (0, x.shape[1]):
            raise InputError(
                "wrong_shape",
                f"The MLP takes (subjects, {width or 'columns'}), but its input is "
                f"{tuple(x.shape)}. Unpenalised columns bypass it; leave in_features out to have "
                "it inferred.",
                shape=tuple(x.shape),
            )
        weight, x = next(self.parameters()), x.to(float64_device(x.device))
        standard = (x - self._center.to(x.device)) / self._scale.to(x.device)
        features: Tensor = self.layers(standard.to(weight.dtype).to(weight.device))
        return features


class HuggingFaceBackbone(nn.Module):
    """A pretrained text or image encoder, by its Hugging Face name or folder.

    It takes a list of strings, a dict of tokenised text, or normalised images of shape
    ``(subjects, 3, height, width)``. Only safetensors weights are read, and no remote code runs.

    Args:
        name: For example ``"sentence-transformers/all-MiniLM-L6-v2"``.
        pooling: Average the tokens, padding aside, or take the first one.
        max_length: Strings are cut to this many tokens.
    """

    __module__ = PUBLIC_MODULE

    def __init__(
        self, name: str, pooling: Literal["mean", "first"] = "mean", max_length: int = 256
    ) -> None:
        super().__init__()
        check_choice("pooling", pooling, ("mean", "first"))
        self.init_args = {"name": str(name), "pooling": pooling, "max_length": int(max_length)}
        self.model = _pretrained("AutoModel", str(name), use_safetensors=True).train()
        self._tokenizer: Any = None

    def forward(self, x: Tensor | Mapping[str, Tensor] | Sequence[str]) -> Tensor:
        """Return one vector a subject."""
        if isinstance(x, Tensor):
            inputs = {self.model.main_input_name: x}
        else:
            inputs = dict(x) if isinstance(x, Mapping) else self._tokenize(x)
        tokens: Tensor = self.model(**inputs).last_hidden_state
        if tokens.ndim == 4:  # A convolutional network's map, (subjects, channels, height, width).
            tokens = tokens.flatten(2).transpose(1, 2)
        if self.init_args["pooling"] == "first":
            return tokens[:, 0]
        if "attention_mask" not in inputs:
            return tokens.mean(dim=1)
        mask = inputs["attention_mask"].unsqueeze(-1)
        return (tokens * mask).sum(dim=1) / mask.sum(dim=1)

    def _tokenize(self, texts: Sequence[str]) -> dict[str, Tensor]:
        if self._tokenizer is None:
            self._tokenizer = _pretrained("AutoTokenizer", str(self.init_args["name"]))
        tokens = self._tokenizer(
            list(texts),
            padding=True,
            truncation=True,
            max_length=self.init_args["max_length"],
            return_tensors="pt",
        )
        return dict(tokens.to(self.model.device))


def _pretrained(kind: str, name: str, **options: bool) -> Any:
    transformers = import_extra("transformers", "huggingface", "HuggingFaceBackbone")
    return getattr(transformers, kind).from_pretrained(name, trust_remote_code=False, **options)
