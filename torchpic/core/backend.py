"""What depends on the device: precision, blocks, products, random generators and permutations."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

# Below this length one batched sort beats a call of randperm per draw on a CPU.
_SORTED_PERMUTATIONS_BELOW = 256
_WITHOUT_FLOAT64 = ("mps",)
_FEW_VECTORS, _SLICES = 3, 4
# The most numbers in a chunk of problems: what a CPU's cache holds, or what keeps a GPU busy.
_CPU_CHUNK, _GPU_CHUNK = 1 << 20, 1 << 27
_USES_UNITS = ContextVar("uses_units", default=True)


def float64_device(device: torch.device) -> torch.device:
    """Return where to do a device's float64 work: there or, for Apple's GPUs, on the CPU."""
    return torch.device("cpu") if device.type in _WITHOUT_FLOAT64 else device


def has_matrix_units(device: torch.device) -> bool:
    """Return whether a device has tensor cores or AMX tiles for bfloat16 products."""
    if not _USES_UNITS.get():
        return False
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    # Older versions of torch cannot tell, and so stay in float32.
    capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return device.type == "cpu" and bool(capabilities.get("amx_bf16"))


@contextmanager
def without_matrix_units() -> Iterator[None]:
    """Keep every product in float32, so that the units can be compared with it."""
    token = _USES_UNITS.set(False)
    try:
        yield
    finally:
        _USES_UNITS.reset(token)


def chunk_elements(device: torch.device) -> int:
    """Return how many scores and columns' numbers the problems of one chunk may have in all."""
    return _CPU_CHUNK if device.type == "cpu" else _GPU_CHUNK


@contextmanager
def full_precision(device: torch.device, *, exact_products: bool = True) -> Iterator[None]:
    """Keep autocast, a half default dtype, and TF32 and bfloat16 kernels away from float32 work.

    Args:
        exact_products: False still allows TF32 and bfloat16 kernels, for a user's network.
    """
    with ExitStack() as stack:
        stack.enter_context(torch.autocast(device.type, enabled=False))
        if (default := torch.get_default_dtype()).itemsize < 4:
            torch.set_default_dtype(torch.float32)
            stack.callback(torch.set_default_dtype, default)
        if exact_products:
            _hold_products_exact(stack)
        yield


def _hold_products_exact(stack: ExitStack) -> None:
    # The bound on a bfloat16 product's error needs its partial sums to be float32.
    cublas, rounds_sums = torch.backends.cuda.matmul, "allow_bf16_reduced_precision_reduction"
    stack.callback(setattr, cublas, rounds_sums, getattr(cublas, rounds_sums))
    setattr(cublas, rounds_sums, False)
    # Torch has an old and a new switch, and refuses to read the old once the new is in use.
    try:
        if (before := torch.get_float32_matmul_precision()) != "highest":
            stack.callback(torch.set_float32_matmul_precision, before)
            torch.set_float32_matmul_precision("highest")
    except RuntimeError:
        for switch in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined,unused-ignore]
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
            switch.fp32_precision = "ieee"


def spans(start: int, stop: int, step: int) -> list[slice]:
    """Cut a range into slices of ``step``, of which the last may be shorter."""
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def few_times(vectors: Tensor, matrix: Tensor) -> Tensor:
    """Return ``vectors @ matrix``, for a large matrix that lies by rows or by columns.

    Some CPU libraries use one thread if there are few vectors. A batch of slices gets them all.
    """
    rows, (length, width) = vectors.flatten(0, -2), matrix.shape
    if matrix.device.type != "cpu" or len(rows) > _FEW_VECTORS or min(length, width) < _SLICES:
        return vectors @ matrix
    if matrix.stride(1) == 1:
        cut = length - length % _SLICES
        some = rows[:, :cut].unflatten(1, (_SLICES, -1)).transpose(0, 1)
        product = some.bmm(matrix[:cut].unflatten(0, (_SLICES, -1))).sum(dim=0)
        product.addmm_(rows[:, cut:], matrix[cut:])
    else:
        cut = width - width % _SLICES
        most = matrix.T[:cut].unflatten(0, (_SLICES, -1)).bmm(rows.T.expand(_SLICES, -1, -1))
        product = torch.cat([most.flatten(0, 1).T, rows @ matrix[:, cut:]], dim=1)
    return torch.reshape(product, (*vectors.shape[:-1], width))


def hadamard(order: int, device: torch.device) -> Tensor:
    """Return Sylvester's float32 Hadamard matrix, whose order is a power of two."""
    index = torch.arange(order, device=device)
    bits = index.unsqueeze(-1) >> index[: order.bit_length()] & 1
    return 1 - 2 * (bits.float() @ bits.float().T % 2)


def seeded_generator(seed: int, purpose: str, device: torch.device) -> torch.Generator:
    """Make a private generator on the data's device.

    The seed is hashed, so the draws share no stream with data simulated from the same seed.
    """
    digest = hashlib.sha256(f"{purpose}:{seed}".encode()).digest()
    return torch.Generator(device=device).manual_seed(int.from_bytes(digest[:7], "little"))


def permutations(
    count: int, length: int, generator: torch.Generator, few_kernels: bool = False
) -> Tensor:
    """Draw uniform permutations, ``(count, length)``, by ``randperm`` or by one batched sort.

    Args:
        few_kernels: Whether to sort on a GPU too, and on a CPU up to twice the usual length.
    """
    device, sorts = generator.device, few_kernels
    if device.type == "cpu":
        sorts = length < _SORTED_PERMUTATIONS_BELOW * (2 if few_kernels else 1)
    if sorts:
        # Float32 keys would tie, and a sort breaks ties by position.
        keys = torch.rand(count, length, dtype=torch.float64, device=device, generator=generator)
        return keys.argsort(dim=-1)
    drawn = torch.empty(count, length, dtype=torch.int64, device=device)
    for row in drawn.unbind():
        torch.randperm(length, generator=generator, device=device, out=row)
    return drawn


def shuffled(values: Tensor, orders: Tensor) -> Tensor:
    """Shuffle the last axis of values by uniform permutations, against which they broadcast.

    A GPU scatters, as the paper does, and a CPU gathers. One is the other's inverse, so both are
    uniform.
    """
    values, orders = torch.broadcast_tensors(values, orders)
    if values.device.type == "cpu":
        return values.gather(-1, orders)
    return values.new_empty(values.shape).scatter_(-1, orders, values)
