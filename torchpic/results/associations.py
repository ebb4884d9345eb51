"""Each feature's marginal association with the outcome, as a table and as a ranked list."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchpic.core.nulls import NULLS_OF_X_ALONE
from torchpic.core.shares import chi_tail
from torchpic.files import PathLike, as_spreadsheet_text, atomic_path, write_csv
from torchpic.inputs.genes import Genes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, listed, option_name, warn
from torchpic.results.record import FitRecord, Guarantee

if TYPE_CHECKING:
    import pandas as pd


def association_table(
    record: FitRecord, path: PathLike | None, types: Mapping[str, str] | None = None
) -> "pd.DataFrame":
    """Return the table, with a warning if it has gaps, and write it if there is a path."""
    import pandas as pd

    suffix = None if path is None else Path(path).suffix.lower()
    if suffix not in (None, ".csv", ".rnk"):
        text = f"{path} must end in .csv, for the table, or in .rnk, for the ranked list."
        raise InputError("unknown_format", text, path=str(path))
    columns, gap = association_columns(record.by_term)
    if gap is not None:
        needed = ["z"] if suffix == ".rnk" else ["z", "p_adjusted"]
        if all(np.isnan(columns[name]).all() for name in needed):
            raise InputError("no_associations", str(gap), **gap.fields)
        warn(gap)
    table = pd.DataFrame(columns)
    if path is not None and suffix == ".rnk":
        z = association_columns(record)[0]["z"]
        write_ranked_list(record.names, z, path)
        if types is not None:
            write_lists_of_symbols(record, z, types, Path(path))
    elif path is not None:
        write_csv(table, path)
    return table


def association_columns(record: FitRecord) -> tuple[dict[str, Any], Note | None]:
    """Return the columns, of a fit or its ``by_term``, and why some are all NaN, if any are."""
    z, p_values, adjusted = np.full((3, len(record.names)), np.nan)
    widths, kinds = torch.ones_like(record.scores), {}
    if record.candidates is not None and record.candidates.names is record.names:
        widths, kinds = record.candidates.widths.double(), {"kind": record.candidates.kind_names()}
    if record.marginals is not None:
        z = record.marginals.z.where(widths == 1, torch.nan).numpy()
    if (family_wise := record.marginal_p_values) is not None:
        adjusted = family_wise.numpy()
        if record.marginals is not None:
            found = record.marginals.p_values
            if record.null in NULLS_OF_X_ALONE:
                found = chi_tail(record.marginals.z, widths)
            p_values = np.minimum(found.numpy(), adjusted)
    # Duplicates count as one test, and get the q-value of the column that was kept.
    original = np.arange(len(z))
    original[list(record.repeats)] = list(record.repeats.values())
    q = q_values(np.where(original == np.arange(len(z)), p_values, np.nan))[original]
    columns = {"z": z, "p_value": p_values, "q_value": q, "p_adjusted": adjusted}
    gap = None
    if why := _why_incomplete(record):
        missing = [name for name, values in columns.items() if np.isnan(values).all()]
        text = f"The associations have no {', '.join(missing)}: {why}"
        gap = Note("associations_incomplete", text, missing=missing)
    return {"feature": list(record.names), **columns, **kinds}, gap


def write_ranked_list(names: Sequence[str], z: Array, path: PathLike) -> None:
    """Write a name, a tab and z on each line, from the highest z down, leaving out NaN."""
    order = np.argsort(-z, kind="stable")[: np.count_nonzero(~np.isnan(z))].tolist()
    ranked = [names[position] for position in order]
    # The format has no quoting: readers would take these for comments, or join or split lines.
    if bad := [n for n in ranked if not (n.strip() and n.isprintable()) or n[0] in '#"']:
        raise InputError(
            "unwritable_names",
            f"A .rnk file cannot hold the names {listed(bad)}: each is blank, starts with # or a "
            "quote, or has a tab or another control character. Rename them, or write a .csv.",
            columns=bad,
        )
    pairs = zip(map(as_spreadsheet_text, ranked), z[order].tolist(), strict=True)
    with atomic_path(path) as scratch:
        lines = "".join(f"{name}\t{value!r}\n" for name, value in pairs)
        scratch.write_text(lines, encoding="utf-8", newline="\n")


def write_lists_of_symbols(
    record: FitRecord, z: Array, types: Mapping[str, str], path: Path
) -> None:
    """Write a ranked list of each data type beside a path, as in ``NAME_expression.rnk``.

    GSEA takes each symbol once, so of several columns it is the one with the largest ``|z|``.
    """
    # Imported here, since this loads pandas and arrays do not need it.
    from torchpic.data.data_types import CLINICAL, UNNAMED, alteration_of, gene_of

    if record.encoder is not None and record.encoder.alleles:
        return
    genes = Genes() if record.encoder is None else record.encoder.genes
    lists: dict[str, dict[str, int]] = {}
    for at in np.argsort(-np.abs(z), kind="stable")[: np.count_nonzero(~np.isnan(z))].tolist():
        column = record.names[at]
        if (kind := types.get(column, CLINICAL if types else UNNAMED)) != CLINICAL:
            gene = genes.gene(name := gene_of(column, kind))
            itself = [symbol for symbol in gene.symbols if symbol == name]
            symbol = (*itself, *gene.symbols, gene.id or name)[0].partition("|")[0] or name
            label = column[len(name) + 1 :] if alteration_of(column, kind) else kind
            lists.setdefault(re.sub(r"[^\w-]", "_", label), {}).setdefault(symbol, at)
    for label, places in lists.items():
        # Columns of no named type need a list of their own only if their names are no symbols.
        if label != UNNAMED or any(record.names[at] != name for name, at in places.items()):
            write_ranked_list(
                [*places], z[[*places.values()]], path.with_stem(f"{path.stem}_{label}")
            )


def q_values(p_values: Array) -> Array:
    """Adjust by Benjamini and Hochberg's rule; NaN is no test."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    rates = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    q = np.full_like(p_values, np.nan)
    q[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return np.maximum(q, p_values)


def _why_incomplete(record: FitRecord) -> str:
    if record.voided_because:
        return f"the guarantee is withdrawn, since {record.voided_because}."
    if record.guarantee == Guarantee.NONE:
        return f"λ was given, so no null was drawn. Fit without {option_name('model.lam')}."
    if record.marginals is None:
        return "the model was saved by a release that did not keep them. Fit it again."
    return ""
