"""Choosing samples by their ids, and leaving out normal tissue."""

import re
from collections.abc import Callable

import numpy as np

from torchpic.data.cells import Mask, Texts, wildcard
from torchpic.data.cohort.sources import StudyTable
from torchpic.data.guards.ids import is_tcga_normal, tcga_parts, tcga_patient
from torchpic.data.io.columns import FrameReader
from torchpic.data.io.frames import Frame, table_from_frame
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.messages import InputError, listed, option, option_name

EVERY_SAMPLE = "*"

_SAMPLE_TYPE = re.compile(r"(?:samples?\W)?sample[\W_]?type(?:\Wsamples?)?", re.IGNORECASE)
_NORMAL_TYPES = {
    "solid tissue normal",
    "blood derived normal",
    "buccal cell normal",
    "bone marrow normal",
    "ebv immortalized normal",
}
# In a GEO series, the words are the submitter's. A normal karyotype is a tumour's.
_TISSUE = re.compile(r"(?:tissue|sample)[ _]type|tissue|source_name", re.IGNORECASE)
_NO_TUMOR = re.compile(
    r"(?!.*(?:karyo|cytogen|like)).*\b(?:normal|healthy|adjacent|non.?(?:tumo|malig|cancer|neopl))",
    re.IGNORECASE,
)


def normal_tissue(ids: Texts, table: Table | None = None) -> Mask:
    """Flag normal tissue by TCGA barcodes: these ids or, if they do not tell, a table's column.

    The portals' words in a column such as ``sample_type`` count too.
    Barcodes without any tumour are passed over, since they list the tumours' matched normals.
    """
    barcodes = ids
    if table is not None and not any(map(_tells_tissue, ids)):
        columns = (table.verbatim(at) for at in table.texts if _starts_with_barcodes(table, at))
        barcodes = next((texts for texts in columns if any(map(_is_tumor, texts))), ids)
    is_normal = np.array([*map(is_tcga_normal, barcodes)], dtype=bool)
    # A study has chosen its samples by their types already.
    if table is not None and not isinstance(table, StudyTable):
        for at in _sample_types(table):
            is_normal |= [text.casefold() in _NORMAL_TYPES for text in table.texts[at]]
    if table is not None and table.is_series:
        for at in (at for at in table.texts if _TISSUE.fullmatch(table.names[at])):
            found = np.array([bool(_NO_TUMOR.match(text)) for text in table.texts[at]])
            # A series of nothing else is a study of such tissue.
            is_normal |= found & ~found.all()
    return is_normal


def normal_rows(frame: Frame) -> Mask | None:
    """Flag a frame's normal tissue, if its row labels or its columns of text tell of tissue."""
    columns = FrameReader(frame)
    words = columns.frame.iloc[:, columns.not_plain()]
    top = table_from_frame(words.head(), "")
    if not _sample_types(top) and not any(_starts_with_barcodes(top, at) for at in top.texts):
        return None
    table = table_from_frame(words, "")
    return normal_tissue(table.ids(None), table)


def _sample_types(table: Table) -> list[int]:
    return [at for at in table.texts if _SAMPLE_TYPE.fullmatch(table.names[at])]


def _tells_tissue(sample: str) -> bool:
    return len(tcga_parts(sample)) > 1


def _is_tumor(sample: str) -> bool:
    return _tells_tissue(sample) and not is_tcga_normal(sample)


def _starts_with_barcodes(table: Table, position: int) -> bool:
    return any(_tells_tissue(str(text).strip()) for text in table.texts[position][:5])


def fitting(
    options: FileOptions, samples: Texts, spelt: Callable[[str], str] = str
) -> dict[str, Mask]:
    """Flag the ids that each pattern of ``keep_samples`` fits. One that fits none is left out.

    Args:
        spelt: Brings a pattern to the form of the ids.
    """
    fits = {}
    for pattern in options.keep_samples or ():
        form = re.compile(wildcard(spelt(pattern)), re.IGNORECASE)
        fits[pattern] = np.array([bool(form.fullmatch(sample)) for sample in samples], dtype=bool)
    return {pattern: found for pattern, found in fits.items() if found.any()}


def all_fitting(
    options: FileOptions, samples: Texts, spelt: Callable[[str], str] = str
) -> dict[str, Mask]:
    """Do as ``fitting`` does, but refuse a pattern that fits no id."""
    fits, patterns = fitting(options, samples, spelt), options.keep_samples or ()
    if idle := [pattern for pattern in patterns if pattern not in fits]:
        message = (
            f"{option_name('data.keep_samples')} has {idle[0]!r}, but no sample's id fits it. "
            f"The ids are {listed(list(samples), 3)}. A pattern must fit a whole id; use * and ?."
        )
        others = [pattern for pattern in patterns if pattern != idle[0]]
        raise InputError("no_sample_fits", message, pattern=idle[0], others=others)
    return fits


def choose(samples: Texts, is_normal: Mask, fits: dict[str, Mask], noun: str, notes: Notes) -> Mask:
    """Flag the samples that fit any pattern, or all if there is none, but for normal tissue.

    A pattern keeps normal tissue only if it is * or fits nothing else: one for a hospital's
    barcodes does not ask for it.
    """
    is_chosen, is_barred = np.full(len(samples), not fits), is_normal.copy()
    for pattern, found in fits.items():
        is_chosen |= found
        if pattern == EVERY_SAMPLE or is_normal[found].all():
            is_barred &= ~found
    if is_barred.any() and is_barred[is_chosen].all():
        message = (
            f"Every {noun}, such as {samples[is_chosen][0]!r}, is of normal tissue, which is left "
            f"out by default. To study it, set {option('data.keep_samples', EVERY_SAMPLE)}."
        )
        raise InputError("only_normal_tissue", message)
    detail = f" (see {option('data.keep_samples')})"
    notes.dropped("keep_samples", samples[~is_chosen], noun, "of a kind not chosen", detail)
    notes.dropped("normal_tissue", samples[is_chosen & is_barred], noun, "of normal tissue", detail)
    return np.asarray(is_chosen & ~is_barred)


def barcode_pattern(barcode: str, code: str) -> str:
    """Return the pattern of the barcodes like this one whose type of sample starts with a code."""
    project, site, patient = tcga_patient(barcode).split("-")
    return barcode[len(project)].join([project, "?" * len(site), "?" * len(patient), f"{code}*"])
