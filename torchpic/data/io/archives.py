"""Unpacking a tar archive into a temporary folder, and nowhere else."""

import gzip
import lzma
import shutil
import tarfile
import tempfile
import weakref
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from torchpic.data.io import limits
from torchpic.data.io.lines import read_start
from torchpic.data.io.progress import progress
from torchpic.messages import InputError, listed

ENDINGS = (".tar.gz", ".tgz", ".tar", ".tar.bz2", ".tar.xz")
_BLOCK = 2**22
_DAMAGE = (tarfile.TarError, EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile)


def is_archive(path: Path) -> bool:
    """Say whether a file is named as a tar archive."""
    return path.name.lower().endswith(ENDINGS) and path.is_file()


class Folder:
    """The files of a folder or of an archive. An archive's last as long as this object.

    Attributes:
        source: What to call it in messages.
        files: Where each file is, by its path inside.
    """

    def __init__(self, path: Path, is_wanted: Callable[[PurePosixPath], bool], depth: int) -> None:
        self.source = repr(path.resolve().name if path.is_dir() else path.name)
        self.files: dict[PurePosixPath, Path] = {}

        def is_taken(name: PurePosixPath) -> bool:
            # macOS puts a hidden twin beside every file that it packs.
            is_hidden = any(part.startswith((".", "__MACOSX")) for part in name.parts)
            return len(name.parts) <= depth and not is_hidden and is_wanted(name)

        if path.is_dir():
            for level in range(1, depth + 1):
                for file in sorted(path.glob("/".join("*" * level))):
                    name = PurePosixPath(file.relative_to(path).as_posix())
                    if is_taken(name) and file.is_file():
                        self.files[name] = file
            return
        scratch = Path(tempfile.mkdtemp(prefix="torchpic-"))
        remove = weakref.finalize(self, shutil.rmtree, scratch, ignore_errors=True)
        try:
            self._unpack(path, scratch, is_taken)
        except BaseException:
            remove()
            raise

    def _unpack(self, path: Path, scratch: Path, is_taken: Callable[[PurePosixPath], bool]) -> None:
        total = 0
        bar = progress(f"Unpacking {self.source}", path.stat().st_size, "B")
        try:
            with bar, path.open("rb") as file, tarfile.open(fileobj=file, mode="r:*") as archive:
                for number, member in enumerate(archive):
                    total += member.size
                    limits.check_archive(self.source, total, number + 1)
                    name = PurePosixPath(member.name)
                    if name.is_absolute() or ".." in name.parts:
                        message = (
                            f"{self.source} holds {listed([member.name])}, which would lie outside "
                            "its folder. Download it again from a source that you trust."
                        )
                        raise InputError("unsafe_archive", message, member=member.name)
                    # Links are never followed, and a member's own folders are never made.
                    content = archive.extractfile(member) if member.isreg() else None
                    if content is None or not is_taken(name) or set(name.name) & set("\\:"):
                        continue
                    self.files[name] = target = scratch / str(number) / name.name
                    target.parent.mkdir()
                    with target.open("wb") as copy:
                        while block := content.read(_BLOCK):
                            copy.write(block)
                            bar.update(file.tell() - bar.n)
                _check_end(archive)
        except _DAMAGE as error:
            if not isinstance(error, EOFError | zlib.error) and not total:
                # It may be a Git LFS pointer or a web page under the archive's name.
                read_start(path, self.source)
            cause = str(error).partition("\n")[0].rstrip(":")
            message = f"{self.source} is cut short or damaged ({cause}). Download it again."
            raise InputError("damaged_file", message) from None


def _check_end(archive: tarfile.TarFile) -> None:
    """tarfile stops without a word at a missing header, and so never reaches gzip's checksum."""
    rest = 0
    while block := archive.fileobj.read(_BLOCK):
        rest += len(block)
        limits.check_file_size("The archive", rest)
    if rest < tarfile.BLOCKSIZE:
        raise tarfile.ReadError("its end is missing")
