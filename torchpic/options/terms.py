"""The options that make terms out of columns. What they name is looked up in ``inputs.terms``."""

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypedDict

from torchpic.options.checks import as_list, as_plain, columns_in, is_list, refused_option
from torchpic.options.declaring import Option, declared
from torchpic.options.gmt import read_gmt

_Column = str | int
_Labels = bool | Sequence[_Column | None] | Mapping[_Column, _Column | Sequence[_Column]] | None


def _label(key: str, label: Any) -> _Column | None:
    label = as_plain(label)
    if label is None or isinstance(label, str):
        return None if label is None else str(label)
    if isinstance(label, float) and not label.is_integer():
        return None if label != label else str(label)
    if isinstance(label, numbers.Real):
        return str(label) if isinstance(label, bool) else int(label)  # type: ignore[call-overload,no-any-return]
    remedy = "Give a name or a whole number for each column, or {label: [columns]}."
    raise refused_option(key, f"holds {str(label)[:60]}, which is no label. {remedy}")


def check_labels(key: str, given: Any) -> Any:
    """Return a label for each column as a plain list or mapping, or a switch."""
    if hasattr(given, "iloc") and given.ndim == 1 and given.index.dtype.kind not in "iu":
        given = dict(zip(map(str, given.index), given.tolist(), strict=True))
    if (given := as_plain(given)) is False or (given is True and key.endswith("groups")):
        return given
    if isinstance(given, Mapping):
        return {
            _label(key, name): (columns_in if is_list(as_plain(part)) else _label)(key, part)
            for name, part in given.items()
        }
    if not is_list(given) or isinstance(given, set | frozenset):
        remedy = "Give a label for each column, {column: label} or {label: [columns]}."
        raise refused_option(key, f"is {str(given)[:60]}. {remedy}")
    return [label if type(label) in (int, str) else _label(key, label) for label in given]


def _check_smooth(key: str, given: Any) -> bool | list[_Column]:
    return given if isinstance(given := as_plain(given), bool) else columns_in(key, given)


def _check_interactions(key: str, given: Any) -> Any:
    if isinstance(given := as_plain(given), bool):
        return given
    items = as_list(sorted(given, key=str) if isinstance(given, set) else given)
    if not any(map(is_list, items)):
        return columns_in(key, items)
    pairs = [columns_in(key, item) for item in items]
    if odd := [pair for pair in pairs if len(pair) != 2]:
        remedy = "List only pairs, or only columns."
        raise refused_option(key, f"holds {odd[0]}, which is no pair. {remedy}")
    return pairs


def _check_gene_sets(key: str, given: Any) -> dict[str, list[_Column]]:
    if isinstance(given, str | os.PathLike):
        # Read at once, so that checkpoints, caches and saved models hold the sets and no path.
        return read_gmt(given)
    if hasattr(given, "iloc") and given.ndim == 1 and given.index.is_unique:
        given = given.to_dict()
    if not isinstance(given, Mapping) or not given:
        remedy = "Give {name: [columns]}, or a .gmt file."
        raise refused_option(key, f"is {str(given)[:60]}. {remedy}")
    return {str(name): columns_in(key, genes) for name, genes in given.items()}


class TermOptions(TypedDict, total=False):
    """Which terms there are, beside or in place of single columns."""

    groups: Annotated[
        _Labels,
        Option(
            None,
            check_labels,
            "Columns that enter or leave together: a label for each column, {column: label} or "
            "{label: [columns]}. True makes a group of each categorical column of a table.",
        ),
    ]
    blocks: Annotated[
        _Labels,
        Option(
            None,
            check_labels,
            "Each column's data type, in the forms that groups takes. A type gets an equal share "
            "of α, its own scale of null and its own prior variance in the predictor. A study's "
            "types and those of several files are blocks by default; False turns that off.",
        ),
    ]
    smooth: Annotated[
        bool | Sequence[_Column] | None,
        Option(
            None,
            _check_smooth,
            "The columns that get a curve beside their line; True for every continuous one.",
        ),
    ]
    interactions: Annotated[
        bool | Sequence[_Column | Sequence[_Column]] | None,
        Option(
            None,
            _check_interactions,
            "True for all pairs of features, a list of columns for the pairs among them, or a "
            'list of pairs. The pair ["treatment", "*"] pairs the treatment with each feature.',
        ),
    ]
    gene_sets: Annotated[
        str | Mapping[str, Sequence[_Column]] | None,
        Option(
            None,
            _check_gene_sets,
            "{name: [columns]}, or a .gmt file. Each set is a term beside the single genes.",
        ),
    ]


WITHOUT_TERMS: Any = dict.fromkeys(declared(TermOptions))


def asked_for(options: Mapping[str, Any]) -> list[str]:
    """Return the names of those of these options that are set."""
    return [name for name in WITHOUT_TERMS if options.get(name) not in (None, False)]
