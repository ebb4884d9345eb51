"""A dataset whose rows are not all of different subjects."""

from collections.abc import Sized
from typing import Any

import numpy as np
from torch.utils.data import IterableDataset, Subset

from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.batches import Rows
from torchpic.inputs.vectors import Array, as_vector, code_strata
from torchpic.messages import InputError


class Grouped(Subset[Any]):
    """Some rows of a dataset, and a code for the subject of each."""

    def __init__(self, dataset: Any, rows: Rows, subject: Array | None) -> None:
        super().__init__(dataset, rows.tolist())
        self.subject = subject


def with_subject(dataset: Any, subject: Any) -> Any:
    """Return a dataset that knows the subject of each of its rows."""
    if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
        text = "subject names rows by position, so the dataset needs a length and an index."
        raise InputError("not_indexable", text, argument="subject")
    ids = as_vector("subject", subject, len(dataset), "the dataset")
    return Grouped(dataset, np.arange(len(ids)), code_strata(ids, name="subject")[0])


def subject_of(dataset: Any) -> Array | None:
    """Return the code of each row's subject, if a dataset has these."""
    if isinstance(dataset, ArrayDataset):
        return dataset.outcomes.subject
    if isinstance(dataset, Grouped):
        return dataset.subject
    if isinstance(dataset, Subset) and (codes := subject_of(dataset.dataset)) is not None:
        return codes.take(list(dataset.indices))
    return None
