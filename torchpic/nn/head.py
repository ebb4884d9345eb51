"""A linear Cox head whose weights are per standard deviation of its input."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchpic.core.backend import float64_device
from torchpic.messages import InputError
from torchpic.options.checks import bad_option

_MOMENTUM = 0.1
# A spread this far below the mean is the rounding of float64, so the feature is constant.
_LEAST_RELATIVE_SPREAD = 1e-14


class SparseCoxHead(nn.Module):
    """Standardise the features, with no learned scale, and weigh them into a log-hazard.

    A backbone cannot escape a penalty on ``weight`` by inflating its output. The weights start at
    zero, and ``ProximalGradient`` keeps exact zeros in them. Training mode uses the batch's mean
    and spread and keeps a running average; eval mode, and a batch of one, use that average.
    A constant feature adds nothing and gets no gradient. A call under ``torch.func`` leaves the
    running average as it was.

    Args:
        in_features: Width of the input.

    >>> SparseCoxHead(3)(torch.ones(2, 3)).shape
    torch.Size([2])
    """

    center: Tensor
    scale: Tensor
    batches_seen: Tensor

    def __init__(self, in_features: int) -> None:
        super().__init__()
        if in_features < 1:
            raise bad_option("in_features", in_features, ", but it must be at least 1.")
        self.in_features = in_features
        self.weight = nn.Parameter(torch.zeros(in_features))
        # In float64, so that features near 1e9 keep their spread; beside an Apple GPU, on the CPU.
        home = float64_device(self.weight.device)
        self.register_buffer("center", torch.zeros(in_features, dtype=torch.float64, device=home))
        self.register_buffer("scale", torch.ones(in_features, dtype=torch.float64, device=home))
        self.register_buffer("batches_seen", torch.zeros((), dtype=torch.int64, device=home))

    @classmethod
    def from_coefficients(cls, coef_std: Tensor, center: Tensor, scale: Tensor) -> Self:
        """Return a head in eval mode that gives ``((x - center) / scale) @ coef_std``."""
        if coef_std.ndim != 1 or not coef_std.shape == center.shape == scale.shape:
            raise InputError(
                "wrong_shape",
                "coef_std, center and scale must be vectors of one length, but their shapes are "
                f"{tuple(coef_std.shape)}, {tuple(center.shape)} and {tuple(scale.shape)}.",
            )
        head = cls(len(coef_std)).to(coef_std.device)
        head.weight = nn.Parameter(coef_std.detach().clone())
        head.center.copy_(center.detach())
        head.scale.copy_(scale.detach())
        # Further training then moves the statistics slowly, as it does late in a run.
        head.batches_seen.fill_(round(1 / _MOMENTUM))
        return head.eval()

    @property
    def selected(self) -> list[int]:
        """Positions of the non-zero weights."""
        return [int(position) for position in self.weight.nonzero().flatten().tolist()]

    def standardize(self, x: Tensor) -> Tensor:
        """Return the features as the weights meet them, in at least float32."""
        if x.ndim != 2 or x.shape[1] != self.in_features:
            raise InputError(
                "wrong_shape",
                f"The head takes features of shape (subjects, {self.in_features}), "
                f"but got {tuple(x.shape)}.",
                shape=tuple(x.shape),
            )
        wide = x.to(float64_device(x.device)).to(torch.promote_types(x.dtype, self.center.dtype))
        center, scale = self.center, self.scale
        if self.training and x.shape[0] > 1:
            center, scale = self._measure(wide)
        varies = scale > 0
        standard = (wide - center) * varies / torch.where(varies, scale, 1.0)
        dtype = torch.promote_types(x.dtype, self.weight.dtype)
        return standard.to(torch.promote_types(dtype, torch.float32)).to(x.device)

    def forward(self, x: Tensor) -> Tensor:
        """Map features ``(subjects, in_features)`` to log-hazards ``(subjects,)``."""
        # Not a matrix product, which autocast would run in half precision.
        return (self.standardize(x) * self.weight).sum(dim=1)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}"

    def _measure(self, x: Tensor) -> tuple[Tensor, Tensor]:
        variance, center = torch.var_mean(x, dim=0, correction=0)
        constant = variance <= (_LEAST_RELATIVE_SPREAD * center).square()
        # The inner `where` keeps the root's infinite slope at 0 out of the gradient.
        scale = torch.where(constant, 0.0, torch.where(constant, 1.0, variance).sqrt())
        # A function under torch.func may change nothing outside itself.
        if torch._C._are_functorch_transforms_active():
            return center, scale
        with torch.no_grad():
            self.batches_seen += 1
            # A plain mean at first, so that the starting values leave no trace.
            share = self.batches_seen.to(x.dtype).reciprocal().clamp(min=_MOMENTUM)
            self.center.copy_(torch.lerp(self.center.to(x.dtype), center, share))
            self.scale.copy_(torch.lerp(self.scale.to(x.dtype).square(), variance, share).sqrt())
            self.scale *= self.scale > _LEAST_RELATIVE_SPREAD * self.center.abs()
        return center, scale

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()``, except that the statistics never drop to half precision or to MPS."""
        moved = fn(torch.empty(0, dtype=torch.float32, device=self.weight.device))
        home = float64_device(moved.device)
        statistics = list(self.buffers(recurse=False))

        def follow(tensor: Tensor) -> Tensor:
            stays_exact = moved.element_size() < 4 or home != moved.device
            is_statistic = any(tensor is buffer for buffer in statistics)
            return tensor.to(home) if stays_exact and is_statistic else fn(tensor)

        if home != moved.device and self.weight.dtype == torch.float64:
            self.weight.data = self.weight.data.float()  # MPS cannot hold ``to_head``'s float64.
        super()._apply(follow, recurse)  # type: ignore[no-untyped-call]
        return self
