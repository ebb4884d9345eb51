"""Choosing samples by their ids."""

import re

import numpy as np

from torchpic.data.cells import Mask, Texts, wildcard
from torchpic.data.guards.ids import is_tcga_normal, tcga_patient
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.messages import InputError, counted, listed, option, option_name


def chosen_samples(
    ids: Texts, samples: Texts | None, options: FileOptions, notes: Notes
) -> tuple[Mask, Mask]:
    """Apply ``keep_samples``, and return the rows to keep of the main table and of the features.

    The samples' ids are those of the features file or, if it has none, those of the main table.
    """
    everyone = np.ones(len(ids), dtype=bool)
    if samples is not None:
        return everyone, fitting_samples(samples, options, notes)
    return fitting_samples(ids, options, notes), everyone


def fitting_samples(samples: Texts, options: FileOptions, notes: Notes) -> Mask:
    """Flag the samples that ``keep_samples`` keeps."""
    is_kept = np.full(len(samples), options.keep_samples is None)
    for pattern in options.keep_samples or ():
        fits = re.compile(wildcard(pattern), re.IGNORECASE).fullmatch
        found = np.array([fits(sample) is not None for sample in samples], dtype=bool)
        if not found.any():
            others = [other for other in options.keep_samples or () if other != pattern]
            message = (
                f"{option_name('data.keep_samples')} has {pattern!r}, but no sample's id fits it. "
                f"The ids are {listed(list(samples), 3)}. A pattern must fit a whole id; use * "
                "and ?."
            )
            raise InputError("no_sample_fits", message, pattern=pattern, others=others)
        is_kept |= found
    notes.dropped("keep_samples", samples[~is_kept], "sample", f"by {option('data.keep_samples')}")
    return is_kept


def warn_of_normal_tissue(samples: Texts, notes: Notes) -> None:
    """Warn of TCGA samples that are not tumours, with the pattern that leaves them out."""
    if normal := [sample for sample in samples if is_tcga_normal(sample)]:
        tumours = barcode_pattern(normal[0], "0")
        message = (
            f"By their TCGA barcodes, {counted(len(normal), 'sample')} in use came from normal "
            f"tissue ({listed(normal, 3)}). If you study tumours, set "
            f"{option('data.keep_samples')} to {tumours!r}."
        )
        notes.warn("normal_tissue", message, ids=normal)


def barcode_pattern(barcode: str, code: str) -> str:
    """Return the pattern of the barcodes like this one whose type of sample starts with a code."""
    project, site, patient = tcga_patient(barcode).split("-")
    return barcode[len(project)].join([project, "?" * len(site), "?" * len(patient), f"{code}*"])
