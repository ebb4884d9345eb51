"""Gene sets in MSigDB's ``.gmt`` format: a line a set, with its name, a description and genes."""

import re
from pathlib import Path

from torchpic.files import PathLike
from torchpic.files.text import decoded_lines, unpacked_blocks
from torchpic.messages import FolderError, InputError, MissingFileError, option_name

_LAYOUT = "A line is a set's name, a description and its genes, with tabs between them."
# Enrichr follows a gene with a comma and a weight. After an id only 1 or a decimal is one, since
# 7,157 and 7157,4609 are not. pandas writes the ids of a ragged table's later columns as 7157.0.
_DRESSED = re.compile(r"(\d+)(?:\.0|,1|,-?\d+\.\d+)|([^,]*[^,\d][^,]*),-?\d+(?:\.\d+)?")
_SPLIT_ID = re.compile(r"\d+([,\s]+\d+)+")


def read_gmt(path: PathLike) -> dict[str, list[str | int]]:
    """Return each set's genes. The file is UTF-8, and may be gzipped."""
    sets: dict[str, list[str | int]] = {}
    for number, line in enumerate(_lines(Path(path).expanduser()), start=1):
        if not line.strip() or line.startswith("#"):
            continue
        name, *rest = map(_unquoted, line.split("\t"))
        genes = [gene for cell in rest[1:] if (gene := _bare(cell))]
        if not (name and genes):
            fault = "has no tab" if not rest else "has no genes" if name else "has no name"
            raise _malformed(path, number, f"{fault}: {line[:60]!r}. {_LAYOUT}")
        if joined := [gene for gene in genes if _SPLIT_ID.fullmatch(gene)]:
            raise _malformed(path, number, f"has {joined[0][:60]!r} for one gene. {_LAYOUT}")
        if sets.setdefault(name, [*dict.fromkeys(genes)]) != [*dict.fromkeys(genes)]:
            raise _malformed(path, number, f"gives other genes for {name!r}. Rename one of them.")
    if not sets:
        raise InputError("empty_file", f"{path} holds no gene set. {_LAYOUT}", path=str(path))
    return sets


def _lines(path: Path) -> list[str]:
    key = option_name("model.gene_sets")
    if path.is_dir():
        raise FolderError("is_folder", f"{key} is the folder {path}. Give a file.", path=str(path))
    if not path.exists():
        text = f"{key} is {str(path)!r}, which is not there. Give a .gmt file, or a mapping."
        raise MissingFileError("missing_file", text, path=str(path))
    return decoded_lines(b"".join(unpacked_blocks(path)), path.name)


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _bare(cell: str) -> str:
    found = _DRESSED.fullmatch(cell)
    return (found[1] or found[2]) if found else cell


def _malformed(path: PathLike, line: int, fault: str) -> InputError:
    return InputError(
        "malformed_gmt", f"Line {line:,} of {path} {fault}", path=str(path), line=line
    )
