"""PLINK's genotypes: a .bed file of calls, with its .fam of samples and its .bim of variants."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.data.cells import Floats, Mask, Positions, Texts
from torchpic.data.io.stored import MatrixFile
from torchpic.files.text import decoded_lines, unpacked_blocks
from torchpic.messages import InputError, MissingFileError, counted, import_extra, listed

_BY_VARIANT, _BY_SAMPLE = b"\x6c\x1b\x01", b"\x6c\x1b\x00"
# What two bits stand for, in copies of the first allele.
CALLS = np.array([2, np.nan, 1, 0], dtype=np.float32)
# The four codes in each byte, from its lowest bits up.
_CODES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
_UNKNOWN = ("0", ".")
_OTHER_STRAND = str.maketrans("ACGT", "TGCA")


class Packed(NamedTuple):
    """A run of variants, with one number for each sample and group of four variants.

    Attributes:
        bins: The byte of the four calls, plus 256 for each earlier group; ``(samples, groups)``.
        width: The number of variants.
    """

    bins: NDArray[np.int32]
    width: int

    def expanded(self, values: NDArray[Any]) -> NDArray[np.float32]:
        """Replace each call by its variant's number for it, of ``(4, width)`` or ``(4, 1)``."""
        length, groups = self.bins.shape
        of_variant = np.zeros((4 * groups, 4), dtype=np.float32)
        of_variant[: self.width] = values.T
        table = of_variant.reshape(groups, 4, 4)[:, np.arange(4), _CODES].reshape(-1, 4)
        return table.take(self.bins, axis=0).reshape(length, -1)[:, : self.width]

    def sums(self, weights: Floats) -> Floats:
        """Sum ``(k, samples)`` weights over the samples with each call, ``(k, 4, width)``."""
        # Imported here because it is slow to import.
        from scipy import sparse

        (length, groups), size = self.bins.shape, self.bins.size
        parts = (
            np.broadcast_to(1.0, size),
            self.bins.ravel(),
            np.arange(0, size + 1, groups, dtype=np.int32),
        )
        by_byte = sparse.csc_array(parts, (256 * groups, length)) @ weights.T
        has_code = (_CODES[:, :, None] == np.arange(4)).reshape(256, 16).astype(np.float64)
        sums = (by_byte.T.reshape(-1, 256) @ has_code).reshape(len(weights), -1, 4)
        return np.asarray(sums.swapaxes(1, 2)[..., : self.width])


@dataclass(eq=False, kw_only=True)
class BedFile(MatrixFile):
    """Counts of each variant's first allele."""

    reader: Any

    def read(self, columns: slice | Positions, rows: Positions | None = None) -> NDArray[Any]:
        if isinstance(columns, slice):
            return self.packed(columns, rows).expanded(CALLS[:, None])
        with self._reading():
            wanted = slice(None) if rows is None else rows, columns
            return np.asarray(self.reader.read(wanted, dtype="float32"))

    def packed(self, columns: slice, rows: Positions | None) -> Packed:
        """Read a run of variants without decoding it.

        A fit passes over the file four times, and bed-reader's decoding alone would take longer
        than all its other work. Bytes are also far cheaper than floats to transpose, and to choose
        rows of.
        """
        stride, count = _bytes_a_variant(self.shape[0]), columns.stop - columns.start
        packed = np.zeros((-(-count // 4), 2, 2, stride), dtype=np.uint8)
        with self._reading(), self.path.open("rb") as file:
            file.seek(len(_BY_VARIANT) + stride * columns.start)
            file.readinto(packed.reshape(-1)[: stride * count].data)
        # A byte has four samples of a variant, so those of four variants are a 4 × 4 square.
        # Swapping two of its quarters, and then two corners of each quarter, transposes it.
        for upper, lower, shift, mask in (
            (packed[:, 0], packed[:, 1], 4, 0x0F),
            (packed[:, :, 0], packed[:, :, 1], 2, 0x33),
        ):
            differing = (upper >> shift ^ lower) & mask
            lower ^= differing
            upper ^= differing * (1 << shift)
        bins = packed + 256 * np.arange(len(packed), dtype=np.int32).reshape(-1, 1, 1, 1)
        bins = np.ascontiguousarray(bins.transpose(3, 1, 2, 0)).reshape(4 * stride, -1)
        return Packed(bins[: self.shape[0]] if rows is None else bins.take(rows, axis=0), count)


def open_bed(path: Path) -> BedFile:
    """Check that the three files belong together, and read the ids of samples and variants."""
    source = repr(path.name)
    with path.open("rb") as file:
        start = file.read(len(_BY_VARIANT))
    if start != _BY_VARIANT:
        why = (
            "does not start as PLINK's genotypes do; a .bed of genomic intervals is another format"
        )
        if start == _BY_SAMPLE:
            why = "is in PLINK's old layout, by samples"
        text = f"{source} {why}. Write it with plink --make-bed."
        raise InputError("unknown_format", text, path=str(path))
    samples, variants = _lines(path, ".fam", "samples"), _lines(path, ".bim", "variants")
    shape = len(samples), len(variants)
    size, expected = path.stat().st_size, len(start) + _bytes_a_variant(shape[0]) * shape[1]
    if size != expected:
        text = (
            f"{source} is {'cut short' if size < expected else 'too long'}: it has {size:,} bytes, "
            f"but the {counted(shape[0], 'sample')} of its .fam and the "
            f"{counted(shape[1], 'variant')} of its .bim need {expected:,}. Copy all three files "
            "again, from one run of PLINK."
        )
        raise InputError("damaged_file", text, path=str(path), size=size, expected=expected)
    # A sample's id need only be unique within its family.
    families, ids = samples[:, 0], samples[:, 1]
    id_column = "IID" if pd.Index(ids).is_unique else "FID_IID"
    ids = ids if id_column == "IID" else families + "_" + ids
    library = import_extra("bed_reader", "plink", f"Reading {source}")
    found = BedFile(
        path=path,
        shape=shape,
        names=_variant_names(variants),
        ids=ids,
        annotations=pd.DataFrame({id_column: ids}),
        id_column=id_column,
        alleles=variants[:, 4] + "/" + variants[:, 5],
        reader=library.open_bed(path, iid_count=shape[0], sid_count=shape[1]),
    )
    text = f"Each variant of {source} counts the copies of its first allele (A1) in the .bim."
    found.notes.add("counted_allele", text)
    if id_column != "IID":
        text = f"The samples' ids repeat in the .fam, so each follows its family's: {ids[0]!r}."
        found.notes.add("family_ids", text)
    return found


def _bytes_a_variant(samples: int) -> int:
    return (samples + 3) // 4


def _lines(bed: Path, suffix: str, what: str) -> Texts:
    """Return the six fields of each line of a .fam or a .bim."""
    if not (path := bed.with_suffix(suffix)).is_file():
        text = (
            f"{bed.name!r} lacks its {suffix} file, which lists its {what}. Put {path.name!r} "
            "beside it."
        )
        raise MissingFileError("missing_file", text, path=str(path))
    lines = decoded_lines(b"".join(unpacked_blocks(path)), path.name)
    # An id may hold spaces if tabs part the fields. R writes quotes around each.
    cut = (line.strip().split("\t" if line.count("\t") >= 5 else None) for line in lines)
    records = [[field.strip(' "') for field in fields if field] for fields in cut]
    for number, fields in enumerate(records, 1):
        # Some programs add phenotypes to a .fam.
        if 0 < len(fields) < 6 or (len(fields) > 6 and suffix == ".bim"):
            text = (
                f"Line {number} of {path.name!r} has {counted(len(fields), 'field')}, but needs "
                "six, between spaces or tabs. Write it with plink --make-bed."
            )
            raise InputError("damaged_file", text, path=str(path), row=number)
    return np.array([fields[:6] for fields in records if fields], dtype=object).reshape(-1, 6)


def _variant_names(variants: Texts) -> list[str]:
    """Call a variant with no id of its own by its place and its alleles, in no file's order."""
    names = variants[:, 1].copy()
    for at in np.flatnonzero(pd.Index(names).duplicated(keep=False) | (names == ".")):
        chromosome, _, _, position, *alleles = variants[at]
        names[at] = ":".join([chromosome, position, *sorted(alleles)])
    return [*names]


def are_swapped(
    found: Mapping[str, str],
    trained: Mapping[str, str],
    every: Callable[[], Mapping[str, str]],
    source: str,
) -> Mask:
    """Say which variants count the allele that training did not; refuse those with other alleles.

    Args:
        found: The variants' alleles in a file, by name.
        trained: Those of all the variants in training.
        every: Gives those of all the variants in the file.
    """
    ways = {name: _way(pair, trained[name]) for name, pair in found.items() if name in trained}
    if others := [name for name, way in ways.items() if way is None]:
        name = others[0]
        text = (
            f"{source} has other alleles than training for {listed(others, 5)}: {name!r} is "
            f"{found[name]} there, and was {trained[name]}. Put both cohorts on one strand and one "
            "build, as plink --flip does."
        )
        raise InputError("other_alleles", text, columns=others)
    # Where a variant's alleles are A and T, or C and G, the other strand looks like a swap.
    unclear = [name for name in ways if trained[name].upper() in ("A/T", "T/A", "C/G", "G/C")]
    if unclear and (name := _on_other_strand(every(), trained)):
        text = (
            f"{source} has {name!r} on the other strand than training, so it is unclear which "
            f"allele it counts for {listed(unclear, 5)}, whose alleles read alike on both. Put "
            "both cohorts on one strand, as plink --flip does."
        )
        raise InputError("other_alleles", text, columns=unclear)
    return np.array([ways.get(name) == -1 for name in found], dtype=bool)


def _on_other_strand(found: Mapping[str, str], trained: Mapping[str, str]) -> str:
    changed = (name for name, pair in trained.items() if not _way(found.get(name, pair), pair))
    return next((name for name in changed if _way(_flipped(found[name]), trained[name])), "")


def _flipped(pair: str) -> str:
    return pair.upper().translate(_OTHER_STRAND)


def _way(pair: str, trained: str) -> int | None:
    """Return 1 if two pairs of alleles are the same, -1 if they are swapped, and else nothing."""
    if pair == trained:
        return 1
    alleles, before = pair.upper().split("/"), trained.upper().split("/")
    # PLINK writes 0 for an allele that nobody in the file carries.
    for way in (1, -1):
        sides = zip(alleles[::way], before, strict=False)
        if all(new == old or new in _UNKNOWN or old in _UNKNOWN for new, old in sides):
            return way
    return None
