"""Gene sets in MSigDB's ``.gmt`` format: a line a set, with its name, a description and genes."""

import codecs
import gzip
import zlib
from pathlib import Path

from torchpic.files import PathLike
from torchpic.messages import FolderError, InputError, MissingFileError, option_name

_LAYOUT = "A line is a set's name, a description and its genes, with tabs between them."


def read_gmt(path: PathLike) -> dict[str, list[str | int]]:
    """Return each set's genes. The file may be gzipped."""
    sets: dict[str, list[str | int]] = {}
    text = _text(Path(path).expanduser()).replace("\r\n", "\n").replace("\r", "\n")
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip() or line.startswith("#"):
            continue
        name, *rest = map(_unquoted, line.split("\t"))
        # Enrichr's files follow a gene with a comma and a weight.
        genes = [gene for cell in rest[1:] if (gene := _without_weight(cell))]
        if not (name and genes):
            fault = "has no tab" if not rest else "has no genes" if name else "has no name"
            raise _malformed(path, number, f"{fault}: {line[:60]!r}. {_LAYOUT}")
        if sets.setdefault(name, [*dict.fromkeys(genes)]) != [*dict.fromkeys(genes)]:
            raise _malformed(path, number, f"gives other genes for {name!r}. Rename one of them.")
    if not sets:
        raise InputError("empty_file", f"{path} holds no gene set. {_LAYOUT}", path=str(path))
    return sets


def _text(path: Path) -> str:
    key = option_name("model.gene_sets")
    if path.is_dir():
        raise FolderError("is_folder", f"{key} is the folder {path}. Give a file.", path=str(path))
    if not path.exists():
        text = f"{key} is {str(path)!r}, which is not there. Give a .gmt file, or a mapping."
        raise MissingFileError("missing_file", text, path=str(path))
    content = path.read_bytes()
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return content.decode("utf-16")
        if b"\0" not in content:
            return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
    except (OSError, EOFError, zlib.error):
        pass
    text = f"{path} is damaged, or no text. Give a .gmt file. {_LAYOUT}"
    raise InputError("damaged_file", text, path=str(path))


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _without_weight(cell: str) -> str:
    gene, comma, weight = cell.rpartition(",")
    return gene if comma and weight.replace(".", "", 1).isdigit() else cell


def _malformed(path: PathLike, line: int, fault: str) -> InputError:
    return InputError(
        "malformed_gmt", f"Line {line:,} of {path} {fault}", path=str(path), line=line
    )
