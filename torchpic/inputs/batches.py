"""The shapes that ``fit_batch`` accepts, brought to one input a problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchpic.inputs.features import ArrayLike, Features, check_features, is_frame
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, as_vector, to_array
from torchpic.messages import InputError, Note, note_of, refusal
from torchpic.options.checks import check_number

_NEEDED = ("event", "time")


@dataclass(frozen=True)
class BatchInput:
    """One problem of a batch.

    Attributes:
        features: Its matrix, which it may share.
        outcomes: Those of its rows, or why they cannot be used.
        size: Its number of rows.
        lam: Its λ, if that is given.
        unpenalized: Its covariates, if they are not those of the options.
    """

    features: Features
    outcomes: Outcomes | Note
    size: int
    lam: float | None = None
    unpenalized: list[int] | None = None


def check_batch(
    x: ArrayLike,
    vectors: dict[str, ArrayLike],
    lam: Any,
    names: Sequence[str] | None,
    check_matrix: Callable[[ArrayLike, Sequence[str] | None], Features] = check_features,
) -> list[BatchInput]:
    """Split a batch into its problems. What is given once is shared, and not copied."""
    if isinstance(x, list | tuple) and not x:
        raise InputError("no_problems", "x is an empty list. Give at least one cohort.")
    given = {
        name: values for name, values in vectors.items() if values is not None or name in _NEEDED
    }
    one_matrix = _rank(x) < 3
    checked = {id(x): check_matrix(x, names)} if one_matrix else {}
    length = checked[id(x)].source.shape[0] if one_matrix else None
    parts = {name: _per_problem(name, values, length) for name, values in given.items()}
    parts["x"] = [x] if one_matrix else list(x)
    parts["lam"] = list(to_array(lam).tolist()) if _rank(lam) else [lam]
    counts = {name: len(values) for name, values in parts.items() if len(values) != 1}
    if len(set(counts.values())) > 1 or 0 in counts.values():
        found = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(
            "unclear_batch",
            f"The number of problems is unclear: {found}. Give each argument once for all, "
            "or once for each problem along its first axis.",
            counts=counts,
        )

    inputs = []
    for number in range(max(counts.values(), default=1)):
        arguments = {name: values[number % len(values)] for name, values in parts.items()}
        matrix, lam = arguments.pop("x"), arguments.pop("lam")
        try:
            if id(matrix) not in checked:
                checked[id(matrix)] = check_matrix(matrix, names)
            features = checked[id(matrix)]
            arrays = {
                name: as_vector(name, v, features.source.shape[0]) for name, v in arguments.items()
            }
            rows = _rows(arrays.pop("subset", None))
        except InputError as error:
            raise refusal(note_of(error).after(f"Problem {number}: ", problem=number)) from None
        outcomes: Outcomes | Note
        try:
            doubts = check_aligned(x=matrix, **arguments)
            outcomes = Outcomes.of_columns(arrays, rows)
            outcomes = replace(outcomes, notes=doubts) if doubts else outcomes
        except InputError as error:
            outcomes = note_of(error)
        size = features.source.shape[0] if rows is None else len(rows)
        lam = None if lam is None else check_number("model.lam", lam, 0, low_allowed=True)
        inputs.append(BatchInput(features, outcomes, size, lam))
    reasons = [problem.outcomes for problem in inputs if isinstance(problem.outcomes, Note)]
    if len(reasons) == len(inputs) and all(note.code == "labels_differ" for note in reasons):
        raise refusal(reasons[0].after("Problem 0: ", problem=0))
    return inputs


def _rank(values: ArrayLike) -> int:
    if isinstance(values, list | tuple):
        return 1 + (_rank(values[0]) if values else 0)
    return len(getattr(values, "shape", ()))


def _per_problem(name: str, values: ArrayLike, length: int | None) -> list[ArrayLike]:
    if _rank(values) < 2:
        return [values if hasattr(values, "keys") else to_array(values)]
    if isinstance(values, list | tuple):
        return list(values)
    if is_frame(values) and name == "strata":
        return [values]
    if is_frame(values):
        # A square frame could be read either way, so no frame is guessed at.
        raise InputError(
            "unclear_batch",
            f"{name} is a DataFrame. Give (problems, subjects), such as frame.to_numpy().T for "
            "one column an outcome, or a list of Series.",
            argument=name,
        )
    array = to_array(values)
    if length is not None and array.shape == (length, 1):
        return [array[:, 0]]
    if length is not None and array.shape[1] != length:
        raise InputError(
            "wrong_shape",
            f"{name} has the shape {array.shape}, but x has {length} rows. "
            f"Give (problems, {length}), with one row a problem.",
            argument=name,
            shape=array.shape,
        )
    return list(array)


def _rows(subset: Array | None) -> Array | None:
    if subset is None:
        return None
    if subset.dtype.kind != "b":
        raise InputError(
            "bad_subset",
            f"subset has the type {subset.dtype}. Give booleans, True for each row that is used.",
        )
    return None if subset.all() else np.flatnonzero(subset)
