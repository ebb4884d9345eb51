"""A stand-in for a CUDA device, on any build of torch.

Inside ``with FakeCuda() as gpu``, tensors can be put on ``"cuda"``. They hold real values, obey
CUDA's rules, and are counted. The arithmetic and the random numbers are the CPU's, so this shows
where tensors lie and how often they move, but nothing of a real card's rounding or speed.

Python is told that such a tensor is on ``cuda:0``, and torch's C++ that it is on ``cpu:0``, which
no ordinary tensor is. So autograd and autocast work, and nothing has to be compiled. It has one
card, only the thread that entered it can use that, and a lazy layer must have run before it moves.
"""

import functools
import weakref
from collections import Counter
from contextlib import ExitStack, nullcontext
from types import SimpleNamespace

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
_DISGUISE = torch.device("cpu", 0)

# What raises on CUDA under Trainer(deterministic=True), on some torch from 2.8 up.
_NOT_DETERMINISTIC = ("median.dim", "nanmedian.dim", "kthvalue", "histc", "bincount", "put")
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm", "addmv", "_int_mm"}
# The host waits for these, since it needs a value or the size of the result.
_READ_BACK = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select"),
    *("_unique2", "unique_consecutive", "unique_dim", "_linalg_check_errors", "_linalg_eigh"),
}
_TAKE_HOST_SCALARS = {"masked_fill", "fill", "index_fill", "where", "div", "floor_divide"}
_INDEXING = {"index", "index_put", "_index_put_impl"}
_FROM_DATA = (torch.tensor, torch.as_tensor, torch.asarray)


class FakeCuda:
    """The device, as a context. Leaving it undoes every patch.

    Attributes:
        counts: Of ``kernels`` and ``transfers``. The latter are ``uploads`` and ``downloads``,
            which include every value that the host waits for. ``overlapped_uploads`` are those
            from pinned memory that do not block, and ``uploaded_bytes`` is the size of all.
        calls: Of each operator on the device, by names such as ``randperm`` and ``bmm``.
        flops: Of the matrix products, by the operands' dtype.
        peak: The most bytes held. More than ``memory`` raises ``torch.OutOfMemoryError``.
    """

    def __init__(self, memory=80e9, capability=(8, 0)):
        self.memory, self.capability = memory, capability
        self.counts, self.calls, self.flops = Counter(), Counter(), Counter()
        self.held = self.peak = 0
        self._storages, self._pinned, self._generators = set(), set(), set()
        self._default_generator = torch.Generator().manual_seed(torch.initial_seed())

    def reset(self):
        self.peak = self.held
        for counter in (self.counts, self.calls, self.flops):
            counter.clear()

    def __enter__(self):
        with ExitStack() as stack:
            _patch_torch(self, stack.enter_context(pytest.MonkeyPatch.context()))
            stack.enter_context(_Calls(self))
            stack.enter_context(_Operators(self))
            self._undo = stack.pop_all()
        return self

    def __exit__(self, *error):
        self._undo.close()

    def run(self, operator, args, kwargs):
        tensors = _tensors_in((*args, *kwargs.values()))
        reads_device = any(type(tensor) is CudaTensor for tensor in tensors)
        device, generator = kwargs.get("device"), kwargs.get("generator")
        ends_there = reads_device if device is None else device == _DISGUISE
        if generator is not None and (generator._cdata in self._generators) != ends_there:
            raise RuntimeError(f"The generator of {operator} is on another device")
        is_sent = any(isinstance(value, torch.device) and value == _DISGUISE for value in args)
        if not (reads_device or ends_there or is_sent):
            return operator(*args, **kwargs)
        about = _about(operator)
        if about.is_composite:
            with _Operators(self):
                return operator.decompose(*args, **kwargs)
        _check_devices(about, args, tensors)
        _check_support(about, args, kwargs)
        self._count(about, args, kwargs, ends_there)
        plain = {name: _unwrapped(value) for name, value in kwargs.items()}
        if device is not None:
            plain["device"] = CPU
        out = self._compute(operator, about, _unwrapped(args), plain)
        if about.is_mutable:
            return self._written(out, tensors)
        return self._wrapped(out) if ends_there else out

    def _compute(self, operator, about, args, kwargs):
        if about.name in _PRODUCTS:
            return self._multiply(operator, about, args, kwargs)
        if not about.is_random or kwargs.get("generator") is not None:
            return operator(*args, **kwargs)
        # The device has its own default stream of random numbers.
        host_state = torch.get_rng_state()
        torch.set_rng_state(self._default_generator.get_state())
        out = operator(*args, **kwargs)
        self._default_generator.set_state(torch.get_rng_state())
        torch.set_rng_state(host_state)
        return out

    def _multiply(self, operator, about, args, kwargs):
        operands = _tensors_in(args)
        left = operands[-2]
        if operator._overloadname.startswith("dtype"):
            # Only CUDA has this form, which keeps the float32 sums of half-precision operands.
            out = getattr(torch, about.name)(*(part.float() for part in operands), **kwargs)
        else:
            out = operator(*args, **kwargs)
        self.flops[left.dtype] += 2 * out.numel() * left.shape[-1]
        return out

    def _count(self, about, args, kwargs, ends_there):
        self.calls[about.name] += 1
        if about.name in ("copy", "_to_copy"):
            source = args[about.name == "copy"]
            ends_there = _is_there(args[0]) if about.name == "copy" else ends_there
            if _is_there(source) != ends_there:
                may_overlap = kwargs.get("non_blocking") or args[2:] == (True,)
                return self._count_copy(source, may_overlap)
        indices = _tensors_in(args[1]) if about.name in _INDEXING else []
        is_sized_by_values = any(index.dtype == torch.bool for index in indices) or (
            about.name == "repeat_interleave" and kwargs.get("output_size") is None
        )
        if not all(map(_is_there, indices)):
            self.counts.update(("transfers", "uploads"))
        elif is_sized_by_values or about.name in _READ_BACK:
            self.counts.update(("transfers", "downloads"))
        self.counts["kernels"] += about.is_kernel
        return None

    def _count_copy(self, source, may_overlap):
        if not source.numel():
            return
        self.counts.update(("transfers", "downloads" if _is_there(source) else "uploads"))
        if not _is_there(source):
            self.counts["uploaded_bytes"] += source.nbytes
            self.counts["overlapped_uploads"] += bool(may_overlap and self.is_pinned(source))

    def _wrapped(self, out):
        if isinstance(out, list | tuple):
            return type(out)([self._wrapped(part) for part in out])
        if not isinstance(out, torch.Tensor):
            return out
        self._hold(out.untyped_storage())
        return CudaTensor(out)

    def _written(self, out, operands):
        """Return the operands that were written to, whose shapes may have changed."""
        if isinstance(out, list | tuple):
            return type(out)([self._written(part, operands) for part in out])
        for operand in operands:
            if _unwrapped(operand) is out:
                if operand.shape != out.shape or operand.stride() != out.stride():
                    self._hold(out.untyped_storage())
                    operand.follow_values()
                return operand
        return self._wrapped(out)

    def _hold(self, storage):
        key, size = storage._cdata, storage.nbytes()
        if key in self._storages or not size:
            return
        if self.held + size > self.memory:
            raise torch.OutOfMemoryError(f"CUDA out of memory: {size} bytes on top of {self.held}")
        self._storages.add(key)
        self.held += size
        self.peak = max(self.peak, self.held)
        weakref.finalize(storage, self._release, key, size)

    def _release(self, key, size):
        self._storages.discard(key)
        self.held -= size

    def pin(self, tensor):
        if _is_there(tensor):
            raise RuntimeError("Only dense CPU tensors can be pinned")
        storage = tensor.untyped_storage()
        self._pinned.add(storage._cdata)
        weakref.finalize(storage, self._pinned.discard, storage._cdata)
        return tensor

    def is_pinned(self, tensor):
        return tensor.untyped_storage()._cdata in self._pinned


class CudaTensor(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        # A view that inference mode takes of an ordinary tensor is ordinary too.
        is_ordinary_view = torch.is_inference_mode_enabled() and not values.is_inference()
        with torch.inference_mode(False) if is_ordinary_view else nullcontext():
            layout = values.shape, values.stride(), values.storage_offset()
            made = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=_DISGUISE)
        made.on_host = values
        return made

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        raise RuntimeError(f"{operator} met a tensor that was left on the device")

    @property
    def device(self):
        # Inside torch's own functions nothing would translate "cuda" back.
        return CUDA if torch._C._is_torch_function_mode_enabled() else _DISGUISE

    is_cuda, is_cpu = True, False

    @property
    def data(self):
        return super().data

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.on_host = other.on_host

    def __repr__(self):
        return f"cuda({self.on_host})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        return self.detach().cpu().numpy()

    def data_ptr(self):
        return self.on_host.data_ptr()

    def record_stream(self, stream):
        pass

    def follow_values(self):
        values = self.on_host
        with (
            torch.utils._mode_utils.no_dispatch(),
            torch._C._IncludeDispatchKeyGuard(torch._C.DispatchKey.Meta),
        ):
            self.resize_(values.untyped_storage().nbytes() // values.itemsize)
            self.as_strided_(values.shape, values.stride(), values.storage_offset())

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        vars(copy).update(vars(self) | vars(copy))
        return copy

    def __reduce_ex__(self, protocol):
        # As a real one does, it comes back on the device unless ``map_location`` says otherwise.
        rebuild = torch._utils._rebuild_device_tensor_from_cpu_tensor
        return rebuild, (self.detach().cpu(), self.dtype, str(CUDA), self.requires_grad)


def _is_there(tensor):
    return type(tensor) is CudaTensor


def _tensors_in(values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors_in(value)
    return found


def _unwrapped(value):
    if isinstance(value, list | tuple):
        return [_unwrapped(part) for part in value]
    return value.on_host if type(value) is CudaTensor else value


@functools.cache
def _about(operator):
    name = operator.__name__.partition(".")[0].rstrip("_")
    return SimpleNamespace(
        name=name,
        full_name=operator.__name__,
        is_composite=operator.has_kernel_for_dispatch_key(
            torch._C.DispatchKey.CompositeImplicitAutograd
        ),
        is_mutable=operator._schema.is_mutable,
        is_random=torch.Tag.nondeterministic_seeded in operator.tags,
        is_kernel=not (operator.is_view or "empty" in name or name == "_unsafe_view"),
        takes_host_scalars=torch.Tag.pointwise in operator.tags
        or name in _TAKE_HOST_SCALARS
        or name.startswith("_foreach"),
    )


def _check_devices(about, args, tensors):
    """Refuse operands on the host, but for indices and scalars where CUDA takes them."""
    on_host = [tensor for tensor in tensors if not _is_there(tensor)]
    if not on_host or about.name in ("copy", "_to_copy", "_has_compatible_shallow_copy_type"):
        return
    if about.name in _INDEXING:
        values = _tensors_in(args[2:])
        is_allowed = _is_there(args[0]) and all(_is_there(part) or not part.ndim for part in values)
    else:
        writes_host = about.is_mutable and args[0] is on_host[0]
        are_scalars = not any(tensor.ndim for tensor in on_host)
        is_allowed = about.takes_host_scalars and are_scalars and not writes_host
    if not is_allowed:
        raise RuntimeError(f"Expected all tensors to be on the same device ({about.full_name})")


def _check_support(about, args, kwargs):
    """Refuse what the CPU has a kernel for, and CUDA has not."""
    if about.full_name.startswith(_NOT_DETERMINISTIC):
        raise RuntimeError(f"CUDA has no deterministic {about.full_name}")
    if about.name == "_int_mm":
        (rows, inner), columns = args[0].shape, args[1].shape[1]
        if rows <= 16 or inner % 8 or columns % 8:
            raise RuntimeError("CUDA's _int_mm needs over 16 rows, and other sizes in eights")
    elif about.name in _PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"CUDA has no {about.name} for {args[0].dtype}")
    if about.name == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
        raise RuntimeError("CUDA has no driver but gels for lstsq")


class _Operators(TorchDispatchMode):
    """Sees every operator, in the backward pass too."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Skipping it would import it, which takes seconds.

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            return self.gpu.run(operator, args, kwargs or {})


class _Calls(TorchFunctionMode):
    """Translates the requests for CUDA and for pinned memory, before torch can refuse them."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function in (torch.device, torch._C._nn._parse_to):
            return function(*args, **kwargs)
        if kwargs.pop("pin_memory", False):
            return self.gpu.pin(self.__torch_function__(function, types, args, kwargs))
        if function is torch.Tensor.cuda:
            function, args = torch.Tensor.to, (args[0], CUDA)
        if function is torch.Tensor.to:
            args = [_disguised(value) for value in args]
        if "device" in kwargs:
            kwargs["device"] = _disguised(kwargs["device"])
        # These copy their data without an operator.
        if function is torch.Tensor.new_tensor:
            like, *args = args
            function, kwargs = torch.tensor, {"dtype": like.dtype, "device": like.device} | kwargs
        if function in _FROM_DATA and kwargs.get("device") == _DISGUISE and not _is_there(args[0]):
            return function(*args, **kwargs | {"device": CPU}).to(_DISGUISE)
        return function(*args, **kwargs)


def _disguised(value):
    if isinstance(value, str | torch.device) and torch.device(value).type == "cuda":
        if torch.device(value).index:
            raise RuntimeError("CUDA error: invalid device ordinal")
        return _DISGUISE
    return value


class _Stream:
    """Both a stream and an event. The stand-in's work is done as soon as it is asked for."""

    def __init__(self, *args, **kwargs):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass

    def record_event(self, event=None):
        return event or self

    wait = wait_event = wait_stream = record = synchronize = __init__


def _patch_torch(gpu, patch):
    autocast, load, default = torch.autocast.__init__, torch.load, gpu._default_generator

    class Generator(torch.Generator):
        def __new__(cls, device="cpu"):
            made = super().__new__(cls)
            if _disguised(device) == _DISGUISE:
                gpu._generators.add(made._cdata)
                weakref.finalize(made, gpu._generators.discard, made._cdata)
            return made

        def __init__(self, device="cpu"):
            pass

        @property
        def device(self):
            return CUDA if self._cdata in gpu._generators else CPU

    def autocast_on_host(self, device_type, *args, **kwargs):
        autocast(self, "cpu", *args, **kwargs)

    def load_to(file, map_location=None, **how):
        if _disguised(map_location) is not _DISGUISE:
            if callable(map_location):  # Lightning's keep every tensor on the host, or none.
                stays = map_location(torch.UntypedStorage(), str(CUDA)) is not None
                map_location = "cpu" if stays else None
            return load(file, map_location, **how)
        return tree_map_only(torch.Tensor, torch.Tensor.cuda, load(file, "cpu", **how))

    patch.setattr(torch, "Generator", Generator)
    patch.setattr(torch, "load", load_to)
    patch.setattr(torch.autocast, "__init__", autocast_on_host)
    # Patched on the class, since other threads pin too, and no mode sees their calls.
    patch.setattr(torch.Tensor, "pin_memory", lambda tensor: gpu.pin(tensor.clone()))
    patch.setattr(torch.Tensor, "is_pinned", lambda tensor: gpu.is_pinned(tensor))
    # A module's parameters stay the same objects when it moves, as they do on a real device.
    patch.setattr(torch.__future__, "_swap_module_params_on_conversion", True)
    major, minor = gpu.capability
    card = SimpleNamespace(name="Stand-in", total_memory=gpu.memory, major=major, minor=minor)
    answers = {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "get_device_properties": lambda device=None: card,
        "is_bf16_supported": lambda including_emulation=True: including_emulation or major >= 8,
        "is_current_stream_capturing": lambda: False,
        "mem_get_info": lambda device=None: (gpu.memory - gpu.held, gpu.memory),
        "memory_allocated": lambda device=None: gpu.held,
        "memory_reserved": lambda device=None: gpu.held,
        "max_memory_allocated": lambda device=None: gpu.peak,
        "manual_seed": default.manual_seed,
        "manual_seed_all": default.manual_seed,
        "get_rng_state": lambda device=None: default.get_state(),
        "set_rng_state": lambda state, device=None: default.set_state(state),
    }
    idle = ("synchronize", "set_device", "device", "Stream", "Event", "stream", "current_stream")
    for name, answer in (answers | dict.fromkeys(idle, _Stream)).items():
        patch.setattr(torch.cuda, name, answer)
