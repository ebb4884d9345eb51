"""Naming fusions, and making indicators of amplification and deletion out of copy number."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpic.data.cohort.join import Layer
from torchpic.data.data_types import (
    ALTERATIONS,
    AMPLIFICATION,
    COPY_NUMBER,
    DELETION,
    FUSION,
    alteration_of,
    data_types_in,
    gene_of,
    type_in,
)
from torchpic.data.io import limits
from torchpic.data.io.formats import is_text_file
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions

# MSK writes -1.5 for the deep deletion of a part of a gene, which cBioPortal loads as -2.
_CALLS, _DEEP = (-2, -1.5, -1, 0, 1, 2), 1.5


def has_lone_alterations(options: FileOptions) -> bool:
    """Say whether the only file of features is text that is named for a kind of alteration."""
    # Only a matrix with no data type gives a patient a row for each sample.
    if not isinstance(given := options.features_path, str) or vars(options).get("subject"):
        return False
    return type_in(Path(given).name) in ALTERATIONS and is_text_file(Path(given).expanduser())


def name_alterations(
    layers: Sequence[Layer], trained: Mapping[str, str], is_new: bool, notes: Notes
) -> None:
    """Give the layers of fusions and of discrete copy number a column for each kind of alteration.

    Args:
        trained: For new subjects, the data type of each column that the model was given.
        is_new: Whether the subjects are read for a model to score.
    """
    is_typed = bool(data_types_in(trained))
    kinds = data_types_in(trained) or [str(layer.kind) for layer in layers]
    copy_numbers = [kind for kind in kinds if type_in(kind) == COPY_NUMBER]
    for layer in layers:
        if layer.kind == FUSION and not is_typed:
            layer.names = [name and f"{gene_of(name, FUSION)}:{FUSION}" for name in layer.names]
        if (kind := layer.kind) is None or kind not in copy_numbers:
            continue
        if is_typed and not any(alteration_of(n, kind) for n in trained if trained[n] == kind):
            continue
        table = layer.table
        genes = [at for at, name in enumerate(layer.names) if name and at not in table.texts]
        calls = table.values[:, genes]
        is_discrete = (np.isin(calls, _CALLS) | np.isnan(calls)).all()
        # With no deep call, the file is on another scale, such as 0 and 1 for any alteration.
        if is_discrete and (is_typed or (np.abs(calls) >= _DEEP).any()):
            suffix = f":{kind}" * (kind != copy_numbers[0])
            # A model that knows no data types may have been given either form.
            _split(layer, genes, suffix, keeps_calls=is_new and not is_typed)
            message = (
                f"Each gene of {table.source} has an indicator of amplification (2) and one of "
                "deep deletion (-2). A gain (1) or a shallow loss (-1) counts as neither."
            )
            notes.add("copy_number_calls", message)


def _split(layer: Layer, genes: list[int], suffix: str, *, keeps_calls: bool) -> None:
    """Put two indicators for each of these columns after the layer's other columns."""
    table, kind = layer.table, str(layer.kind)
    kept = sorted({*range(len(table.names))} - (set() if keeps_calls else {*genes}))
    limits.check_shape(table.source, len(table), len(kept) + 2 * len(genes))
    values, calls = np.empty((len(table), len(kept) + 2 * len(genes)), order="F"), table.values
    values[:, : len(kept)], calls = calls[:, kept], calls[:, genes]
    for start, is_altered in enumerate([calls >= _DEEP, calls <= -_DEEP], len(kept)):
        values[:, start::2] = np.where(np.isnan(calls), np.nan, is_altered)
    names = [
        f"{gene_of(layer.names[at], kind)}:{alteration}{suffix}"
        for at in genes
        for alteration in (AMPLIFICATION, DELETION)
    ]
    texts = {place: table.texts[at] for place, at in enumerate(kept) if at in table.texts}
    layer.table = replace(
        table,
        names=[*(table.names[at] for at in kept), *names],
        values=values,
        texts=texts,
        written=None,
        categories={},
        matrix_start=table.matrix_start or len(kept),
    )
    layer.names = [*(layer.names[at] for at in kept), *names]
    layer.id_at = None if layer.id_at is None else kept.index(layer.id_at)
