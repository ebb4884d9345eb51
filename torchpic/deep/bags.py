"""Pooling a bag of patches, such as a slide's, into one vector."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchpic.deep.backbones import PUBLIC_MODULE, Standardizing
from torchpic.messages import InputError
from torchpic.options.checks import check_choice, check_count, check_number

Bags = Tensor | Sequence[Tensor] | Mapping[str, Any]

# Small bags share one matrix product, while a large one is not copied for the sake of it.
_PATCHES_AT_ONCE = 8192
_PATCHES_FOR_SCALE = 128


class AttentionMIL(Standardizing):
    """Gated attention over a bag of patches (Ilse, Tomczak and Welling, 2018), or their mean.

    It takes a list of ``(patches, in_features)`` bags of any lengths, or one tensor of
    ``(subjects, patches, in_features)`` with an optional mask. ``PICCoxModule`` has it
    standardise the patches; in a loop of your own, give ``standardize_like`` some of them.

    Args:
        in_features: Width of a patch; by default it is taken from the data.
        hidden: Width of a patch's embedding, which is what is pooled.
        attention_features: Width of the layers that score a patch.
        out_features: Number of learned features, among which the head selects.
        dropout: Share of a patch's embedding that is dropped in training.
        pooling: "mean" weighs all patches alike, as a baseline.
        max_patches: In training, draw at most so many patches from a bag, anew at each step.
            Selection and prediction use them all.

    >>> import torch
    >>> AttentionMIL(in_features=8)([torch.randn(5, 8), torch.randn(70, 8)]).shape
    torch.Size([2, 32])
    """

    __module__ = PUBLIC_MODULE

    def __init__(
        self,
        in_features: int | None = None,
        hidden: int = 64,
        attention_features: int = 32,
        out_features: int = 32,
        dropout: float = 0.0,
        pooling: Literal["attention", "mean"] = "attention",
        max_patches: int | None = None,
    ) -> None:
        super().__init__()
        width = None if in_features is None else check_count("in_features", in_features, 1)
        most = None if max_patches is None else check_count("max_patches", max_patches, 1)
        self.init_args = {
            "in_features": width,
            "hidden": check_count("hidden", hidden, 1),
            "attention_features": check_count("attention_features", attention_features, 1),
            "out_features": check_count("out_features", out_features, 1),
            "dropout": check_number("dropout", dropout, 0, 1, low_allowed=True),
            "pooling": check_choice("pooling", pooling, ("attention", "mean")),
            "max_patches": most,
        }
        self.pooling, self.max_patches = pooling, most
        self.project = nn.LazyLinear(hidden) if width is None else nn.Linear(width, hidden)
        self.dropout = nn.Dropout(dropout)
        self.score = _GatedScore(hidden, attention_features) if pooling == "attention" else None
        self.output = nn.Linear(hidden, out_features)

    def forward(self, x: Bags, mask: Tensor | None = None) -> Tensor:
        """Return ``(subjects, out_features)``.

        Args:
            x: The bags; or a pair, or a dict, of the padded bags and their mask.
            mask: ``(subjects, patches)``, true at patches and false at padding.
        """
        pooled = torch.cat([pooled for pooled, _ in self._pool(x, mask)])
        features: Tensor = self.output(pooled)
        return features

    def attention(self, x: Bags, mask: Tensor | None = None) -> Tensor | list[Tensor]:
        """Return the patches' weights, which sum to 1 in each bag, laid out as the bags are."""
        weights = [weights for _, weights in self._pool(x, mask, sample=False)]
        return weights[0] if isinstance(_unpacked(x, mask)[0], Tensor) else weights

    def _patch_features(self, x: Bags) -> tuple[Tensor, Tensor, Tensor]:
        """Return, for the first bag, its patches' positions, weights and features.

        The last layer is linear, so the bag's features are the weighted mean of these.
        """
        bags, mask = _unpacked(x, None)
        bag = bags[0]
        positions = torch.arange(len(bag)) if mask is None else mask[0].nonzero()[:, 0]
        embedded, scores = self._embed(bag if mask is None else bag[positions], None)
        return positions, scores.softmax(dim=-1), self.output(embedded)

    def _pool(
        self, x: Bags, mask: Tensor | None, *, sample: bool = True
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the pooled embeddings and the weights, of a whole tensor or of each bag in turn."""
        bags, mask = _unpacked(x, mask)
        _check(bags, mask, self._width())
        most = self.max_patches if self.training and sample else None
        if isinstance(bags, Tensor):
            if most is not None and most < bags.shape[1]:
                bags, mask = _sampled_padded(bags, mask, most)
            yield _weighed(*self._embed(bags, mask))
            return
        for group in _in_groups(bags, most):
            sizes = [len(bag) for bag in group]
            embedded, scores = self._embed(group[0] if len(group) == 1 else torch.cat(group), None)
            for bag, bag_scores in zip(embedded.split(sizes), scores.split(sizes), strict=True):
                pooled, weights = _weighed(bag, bag_scores)
                yield pooled.unsqueeze(0), weights

    def _embed(self, patches: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return each patch's embedding, and its score in at least float32."""
        weight = self.output.weight
        exact = torch.promote_types(patches.dtype, torch.promote_types(weight.dtype, torch.float32))
        if exact != torch.float64 or weight.device.type != "mps":
            patches = patches.to(weight.device)
        center, scale = (part.to(patches.device, exact) for part in (self._center, self._scale))
        standard = patches.to(exact, copy=True).sub_(center).div_(scale)
        if mask is not None:
            # Padding may hold anything, and a weight of 0 would not silence NaN.
            standard = standard.masked_fill(~mask.to(standard.device).unsqueeze(-1), 0)
            mask = mask.to(weight.device)
        embedded = self.dropout(self.project(standard.to(weight.dtype).to(weight.device)).relu())
        scores = torch.zeros_like(embedded[..., 0]) if self.score is None else self.score(embedded)
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
        return embedded, scores if mask is None else scores.masked_fill(~mask, -torch.inf)

    def _width(self) -> int | None:
        if not nn.parameter.is_lazy(self.project.weight):
            return self.project.weight.shape[1]
        return len(self._center) if self._center.ndim else None


class _GatedScore(nn.Module):
    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.both = nn.Linear(width, 2 * inner)
        self.out = nn.Linear(inner, 1, bias=False)  # The softmax would cancel a bias.

    def forward(self, embedded: Tensor) -> Tensor:
        content, gate = self.both(embedded).chunk(2, dim=-1)
        scores: Tensor = self.out(content.tanh() * gate.sigmoid()).squeeze(-1)
        return scores


def spread_patches(x: Bags) -> Tensor:
    """Return a few patches of each bag, from which to learn their scale."""
    bags, mask = _unpacked(x, None)
    _check(bags, mask, None)
    real = bags if mask is None else [bag[keep] for bag, keep in zip(bags, mask, strict=True)]
    patches = torch.cat([bag[:: len(bag) // _PATCHES_FOR_SCALE + 1].cpu() for bag in real])
    # Left in, a gap would spoil every subject, and so hide the one that has it.
    return patches[patches.isfinite().all(dim=1)]


def _weighed(embedded: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    weights = scores.softmax(dim=-1)
    # In float16 the weights of a large bag would round to 0.
    pooled = (embedded.to(weights.dtype) * weights.unsqueeze(-1)).sum(dim=-2)
    return pooled.to(embedded.dtype), weights


def _in_groups(bags: Sequence[Tensor], most: int | None) -> Iterator[list[Tensor]]:
    group: list[Tensor] = []
    patches = 0
    for bag in bags:
        if most is not None and len(bag) > most:
            bag = bag[torch.randperm(len(bag), device=bag.device)[:most]]
        if group and patches + len(bag) > _PATCHES_AT_ONCE:
            yield group
            group, patches = [], 0
        group.append(bag)
        patches += len(bag)
    yield group


def _sampled_padded(bags: Tensor, mask: Tensor | None, most: int) -> tuple[Tensor, Tensor | None]:
    luck = torch.rand(bags.shape[:2], device=bags.device, dtype=torch.float32)
    drawn = (luck if mask is None else luck.masked_fill(~mask, -1)).topk(most, dim=1).indices
    bags = bags.take_along_dim(drawn.unsqueeze(-1), dim=1)
    return bags, None if mask is None else mask.gather(1, drawn)


def _unpacked(x: Any, mask: Tensor | None) -> tuple[Tensor | Sequence[Tensor], Tensor | None]:
    """Return the bags and a boolean mask, from any of the forms that a batch may give them in."""
    if isinstance(x, Mapping):
        masks = [key for key in x if "mask" in str(key)]
        others = [key for key in x if key not in masks]
        if len(others) != 1 or len(masks) > 1:
            raise InputError(
                "wrong_shape",
                f"AttentionMIL takes bags and an optional mask, but its input has the keys "
                f"{list(x)}. Name covariates in unpenalized, so that they bypass it.",
                keys=[str(key) for key in x],
            )
        x, mask = x[others[0]], x[masks[0]] if masks else mask
    elif isinstance(x, list | tuple) and [getattr(part, "ndim", 0) for part in x] == [3, 2]:
        x, mask = x
    elif isinstance(x, tuple) and len(x) == 2 and isinstance(x[0], list):
        # Pairs that were padded to different lengths, or not at all.
        x = [bag[keep.bool()] for bag, keep in zip(*x, strict=True)]
    if isinstance(x, Tensor) and x.is_nested:
        x = x.unbind()
    if isinstance(mask, Tensor) and isinstance(x, Tensor):
        mask = mask.to(x.device) != 0
    return x, mask


def _check(bags: Any, mask: Tensor | None, width: int | None) -> None:
    if isinstance(bags, Tensor):
        shapes = [tuple(bags.shape[1:])]
    else:
        shapes = [tuple(bag.shape) if isinstance(bag, Tensor) else () for bag in bags]
    for at, shape in enumerate(shapes or [()]):
        width = shape[-1] if width is None and shape else width
        if len(shape) != 2 or shape[1] != width:
            raise InputError(
                "wrong_shape",
                f"AttentionMIL takes a tensor of (patches, {width or 'features'}) for each "
                f"subject, but bag {at} of this batch is {shape or 'no tensor'}.",
                shape=shape,
            )
    if mask is not None and not (isinstance(bags, Tensor) and mask.shape == bags.shape[:2]):
        raise InputError(
            "wrong_shape",
            "A mask goes with one padded tensor of (subjects, patches, features), and has the "
            "shape (subjects, patches). A list of bags needs none.",
        )
    if torch.compiler.is_compiling() or torch.jit.is_tracing():  # type: ignore[attr-defined, no-untyped-call]
        return
    sizes = [shape[0] for shape in shapes] if mask is None else mask.sum(dim=1).tolist()
    if 0 in sizes:
        raise InputError(
            "empty_bag",
            f"Bag {sizes.index(0)} of this batch has no patches. Leave that subject out.",
        )
