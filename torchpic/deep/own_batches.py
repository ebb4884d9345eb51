"""Reading the batches of a user's own training, whose form is not ours to choose."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchpic.deep.batches import Columns, as_mapping, as_tensor, checked_parts, split_batch
from torchpic.deep.extractor import one_vector_each
from torchpic.inputs.overlap import Roster, input_digests
from torchpic.inputs.vectors import to_array
from torchpic.messages import InputError, Note, nearest_hint

Embed = Callable[..., Any] | str

# A part with more numbers a subject than an event and a time is taken for input.
_OUTCOME_WIDTH = 2


def own_parts(batch: Any) -> tuple[Any, dict[str, Any]]:
    """Part a batch into its input and its outcomes by name, which are none if they are unclear."""
    try:
        x, given = checked_parts(batch, by_name=True)
    except InputError:
        return (batch[0] if isinstance(batch, list | tuple) else batch), {}
    # Three parts by position may also be three inputs, but outcomes have one number a subject.
    is_named = not isinstance(as_mapping(batch), list | tuple) or isinstance(batch[1], Mapping)
    return x, given if is_named or all(_is_narrow(given[k], 1) for k in ("event", "time")) else {}


def roster_of(batch: Any) -> Roster | None:
    """Digest a batch's subjects; ``None`` if it holds no arrays."""
    x, given = own_parts(batch)
    parts = list(_leaves(x if given else batch))
    arrays: list[Any] = [part for part in (given.get("time"), *parts) if getattr(part, "ndim", 0)]
    if not arrays:
        return None
    count = len(arrays[0])
    # Ids and positions are left out, since they differ between two datasets of the same subjects.
    wide = [part for part in parts if not _is_narrow(part, 1 if given else _OUTCOME_WIDTH)]
    inputs = input_digests(tuple(wide or parts), count)
    if given:
        event, time = (to_array(given[name]).ravel() for name in ("event", "time"))
        if len(event) == len(time) == count and time.dtype.kind in "iuf":
            return Roster.of_columns(inputs, event != 0, time)
    real = (part for part in parts if isinstance(part, Tensor) and part.is_floating_point())
    narrow = tuple(part for part in real if _is_narrow(part, _OUTCOME_WIDTH))
    return Roster(inputs, input_digests(narrow, count))


class Embedder:
    """Calls ``embed`` in whichever way it takes a batch, which the first batch settles."""

    def __init__(self, embed: Embed, module: nn.Module) -> None:
        function = _member(module, embed) if isinstance(embed, str) else embed
        is_layer = isinstance(function, nn.Module)
        self._function: Callable[..., Any] = function
        self._lead = () if is_layer or not _takes_module(function) else (module,)
        self._ways = [self._on_batch, self._on_input][:: -1 if is_layer else 1]

    def __call__(self, batch: Any, as_read: Any) -> tuple[Tensor, Columns]:
        """Return the features, on the CPU, and the outcomes.

        Args:
            as_read: The batch before it was moved or cast, and so with its exact times.
        """
        failures = []
        for way in self._ways:
            try:
                features, returned = own_parts(way(batch))
                found = _checked(features, returned or own_parts(as_read)[1])
            except Exception as error:  # A user's function fails in any way on the wrong form.
                failures.append(error)
            else:
                self._ways = [way]
                return found
        # An InputError means that embed ran and only its output was wrong, so it says the most.
        failure = next((error for error in failures if isinstance(error, InputError)), failures[0])
        for other in (error for error in failures if error is not failure):
            text = (
                "embed was tried on a whole batch and on its input alone. The other attempt gave "
                f"{type(other).__name__}: {other}"
            )
            failure.add_note(Note("embed_failed", text))
        raise failure

    def _on_batch(self, batch: Any) -> Any:
        return self._function(*self._lead, batch)

    def _on_input(self, batch: Any) -> Any:
        x, function = own_parts(batch)[0], self._function
        signature = _signature(getattr(function, "forward", function))
        if isinstance(x, Mapping):
            named = {key: part for key, part in x.items() if key in signature.parameters}
            if named and _binds(signature, *self._lead, **named):
                return function(*self._lead, **named)
            wide = [part for part in x.values() if isinstance(part, Tensor) and part.ndim > 1]
            x = wide[0] if len(wide) == 1 else x
        elif isinstance(x, list | tuple) and not _binds(signature, *self._lead, x):
            return function(*self._lead, *x)
        return function(*self._lead, x)


def _checked(features: Any, given: dict[str, Any]) -> tuple[Tensor, Columns]:
    if not isinstance(features, Tensor | np.ndarray):
        text = f"embed gave a {type(features).__name__}, but it must give a tensor of features."
        raise InputError("wrong_shape", text)
    if not given:
        raise InputError(
            "bad_batch",
            "The outcomes are not found: a batch is not (x, event, time) or (x, (event, time)), "
            'and has no keys "event" and "time". Have embed return (features, event, time).',
        )
    _, columns = split_batch((None, given.pop("event"), given.pop("time"), given))
    features, subjects = as_tensor(features).detach(), len(columns["event"])
    if features.ndim == 1 and (subjects == 1 or len(features) == subjects):
        features = features.reshape(subjects, -1)
    # A copy, since embed may write the next batch's features into the same tensor.
    return one_vector_each(features, subjects, "The output of embed").clone(), columns


def _member(module: nn.Module, name: str) -> Any:
    try:
        return attrgetter(name)(module)
    except AttributeError:
        hint = nearest_hint(name, [*dict(module.named_modules()), *vars(type(module))])
        text = f"embed is {name!r}, but the module has no such method or submodule.{hint}"
        raise InputError("bad_option", text, option="embed", value=name) from None


def _takes_module(function: Callable[..., Any]) -> bool:
    if isinstance(getattr(function, "__self__", None), nn.Module):
        return False
    signature = _signature(function)
    return _binds(signature, None, None) and not _binds(signature, None)


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # Compiled code has none.
        return inspect.signature(lambda *_: None)


def _binds(signature: inspect.Signature, /, *args: Any, **kwargs: Any) -> bool:
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def _is_narrow(part: Any, most: int) -> bool:
    if isinstance(part, Tensor | np.ndarray):
        return not getattr(part, "is_nested", False) and bool(np.prod(part.shape[1:]) <= most)
    return np.isscalar(part) or (isinstance(part, list) and all(map(np.isscalar, part)))


def _leaves(x: Any) -> Iterator[Any]:
    """Yield a batch's arrays, and its lists that have a string or a bag for each subject."""
    x = as_mapping(x)
    if isinstance(x, Mapping):
        x = tuple(x[key] for key in sorted(x, key=str))
    if not isinstance(x, list | tuple):
        yield x
    elif _is_one_a_subject(x):
        yield list(x)
    else:
        for part in x:
            yield from _leaves(part)


def _is_one_a_subject(parts: list[Any] | tuple[Any, ...]) -> bool:
    if all(isinstance(part, str) for part in parts):
        return True
    are_bags = isinstance(parts, list) and all(getattr(part, "ndim", 0) == 2 for part in parts)
    return are_bags and len({part.shape[1] for part in parts}) == 1
