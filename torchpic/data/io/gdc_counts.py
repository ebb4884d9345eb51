"""The GDC's expression files, one for each sample, which only its sample sheet gives an id."""

import io
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchpic.data.cells import Floats
from torchpic.data.io import limits
from torchpic.data.io.archives import Folder, is_archive
from torchpic.data.io.formats import open_table
from torchpic.data.io.lines import read_lines, read_start
from torchpic.data.io.names import made_distinct
from torchpic.data.io.progress import progress
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.inputs.genes import Gene
from torchpic.messages import InputError, counted, listed, option, option_name

_FILE, _SAMPLE, _CASE = "File Name", "Sample ID", "Case ID"
_TISSUES = ("Tissue Type", "Sample Type")
_ENDING, _USUAL = "star_gene_counts.tsv", "tpm_unstranded"
_GENES = ["gene_id", "gene_name"]


def is_sample_sheet(path: Path, encoding: str | None) -> bool:
    """Say whether a text file is a sample sheet of the GDC."""
    lines = (line for line in read_start(path, encoding) if "file" in line.casefold())
    headers = ({cell.strip('" ').title() for cell in re.split("[\t,;]", line)} for line in lines)
    return any(
        {name.title() for name in ("File ID", _FILE, _SAMPLE)} <= header for header in headers
    )


def read_counts(path: Path, options: FileOptions, notes: Notes) -> Table:
    """Return a row for each tumour of a sample sheet, from the files that lie beside it."""
    sheet = open_table(path, "samples", replace(options, key=None), [_FILE, _SAMPLE])
    names, samples = (sheet.text(sheet.column(name, "features_path")) for name in (_FILE, _SAMPLE))
    is_wanted = np.array([name.endswith(_ENDING) for name in names], dtype=bool)
    tissues = [sheet.text(at) for at, name in enumerate(sheet.names) if name.title() in _TISSUES]
    if tissues and options.keep_samples is None:
        is_normal = np.array([re.search(r"\bNormal", text) is not None for text in tissues[0]])
        lost = samples[is_wanted & is_normal]
        notes.dropped("normal_tissue", lost, "sample", "of normal tissue", f" in {sheet.source}")
        is_wanted &= ~is_normal
    # A file of pooled samples lists them all, each with its case.
    if (at := sheet.index.find(_CASE)) is not None:
        is_mixed = np.array([len({*cases.split(", ")}) > 1 for cases in sheet.text(at)])
        why, where = "pooled from several cases", f" in {sheet.source}"
        notes.dropped("pooled_cases", samples[is_wanted & is_mixed], "sample", why, where)
        is_wanted &= ~is_mixed
    if not is_wanted.any():
        message = (
            f"{sheet.source} lists no tumour's *{_ENDING}. For mutations, give the download "
            f"itself in {option_name('data.features_path')}."
        )
        raise InputError("no_rows", message)
    # By barcode, so that a patient's first sample is the primary tumour's first vial.
    rows = sorted(np.flatnonzero(is_wanted).tolist(), key=lambda row: (samples[row], names[row]))
    folders = _downloads(path, set(names[rows]))
    files = {name.name: file for folder in folders for name, file in folder.files.items()}
    if absent := [name for name in names[rows] if name not in files]:
        message = (
            f"{counted(len(absent), 'file')} of {sheet.source} cannot be found, such as "
            f"{absent[0]!r}. Put the whole gdc_download*.tar.gz, or its folders, beside it."
        )
        raise InputError("missing_file", message, files=absent)
    column = options.key or _USUAL
    genes = _read(files[names[rows[0]]], column, options.encoding)[0]
    limits.check_shape(sheet.source, len(rows), len(genes))
    values = np.full((len(rows), len(genes) + 1), np.nan, order="F")
    with progress(f"Reading the files of {sheet.source}", len(rows), "file") as bar:
        for place, name in enumerate(names[rows]):
            found, numbers = _read(files[name], column, options.encoding)
            if not found.equals(genes):
                message = (
                    f"{name!r} has other genes ({len(found):,}) than {names[rows[0]]!r} "
                    f"({len(genes):,}). One may be cut short: download them again."
                )
                raise InputError("damaged_file", message)
            values[place, 1:] = numbers
            bar.update(1)
    message = (
        f"Took {column!r} from {counted(len(rows), 'file')} of {sheet.source} (see "
        f"{option('data.key')})."
    )
    notes.add("gdc_expression", message, column=column)
    symbols = made_distinct(genes["gene_name"].tolist(), genes["gene_id"].tolist())[0]
    ids, numbered = {0: samples[rows]}, sheet.rows[rows]
    table = Table(sheet.source, ["SAMPLE_ID", *symbols], values, ids, numbered, matrix_start=1)
    table.genes = dict(zip(symbols, map(Gene.of, symbols, genes["gene_id"]), strict=True))
    return table


def _downloads(sheet: Path, wanted: Collection[str]) -> list[Folder]:
    """Look in the sheet's folder, and then in its archives until every file is found."""
    folders, left = [], set(wanted)
    for place in (sheet.parent, *filter(is_archive, sorted(sheet.parent.glob("gdc_download*")))):
        if left:
            folders.append(Folder(place, lambda name: name.name in wanted, depth=3))
            left -= {name.name for name in folders[-1].files}
    return folders


def _read(path: Path, column: str, encoding: str | None) -> tuple[pd.DataFrame, Floats]:
    """Return one sample's genes, and its values in one column."""
    source, lines = repr(path.name), read_lines(path, encoding)
    header = next((line for line in lines if not line.startswith("#")), "").strip().split("\t")
    if not {*_GENES} <= {*header}:
        raise InputError("damaged_file", f"{source} has no {listed(_GENES)}. Download it again.")
    if column not in header[3:]:
        message = f"{option_name('data.key')} is {column!r}, but {source} has {listed(header[3:])}."
        raise InputError("unknown_column", message, column=column, option="key")
    # pandas pads a row that was cut short, so the last column is read to show that.
    gaps = {column: [""], header[-1]: [""]}
    frame = pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep="\t",
        comment="#",
        usecols=[*{*_GENES, *gaps}],
        keep_default_na=False,
        na_values=gaps,
    )
    # The first rows count the reads that belong to no gene.
    frame = frame[~frame["gene_id"].astype(str).str.startswith("N_")]
    numbers = frame[[*gaps]].apply(pd.to_numeric, errors="coerce")
    if not len(frame) or numbers.isna().any(axis=None):
        raise InputError("damaged_file", f"{source} is cut short or damaged. Download it again.")
    return frame[_GENES], numbers[column].to_numpy(np.float64)
