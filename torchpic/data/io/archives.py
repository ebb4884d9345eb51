"""The files of a folder, or of a tar archive that is unpacked into a temporary folder."""

import gzip
import lzma
import shutil
import tarfile
import tempfile
import weakref
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from tqdm.utils import CallbackIOWrapper

from torchpic.data.io import limits
from torchpic.data.io.progress import progress
from torchpic.files.text import check_is_text
from torchpic.messages import InputError, listed

ENDINGS = (".tar.gz", ".tgz", ".tar", ".tar.bz2", ".tar.xz")
_DAMAGE = (tarfile.TarError, EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile)


def is_archive(path: Path) -> bool:
    """Say whether a file is named as a tar archive."""
    return path.name.lower().endswith(ENDINGS) and path.is_file()


class Folder:
    """The wanted files of a folder or an archive. Unpacked files are deleted with this object.

    Attributes:
        source: What to call it in messages.
        files: Where each file is, by its path inside.
    """

    def __init__(self, path: Path, is_wanted: Callable[[PurePosixPath], bool], depth: int) -> None:
        self.source = repr(path.resolve().name if path.is_dir() else path.name)

        def is_taken(name: PurePosixPath) -> bool:
            # macOS puts a hidden twin beside every file that it packs.
            is_hidden = any(part.startswith((".", "__MACOSX")) for part in name.parts)
            return len(name.parts) <= depth and not is_hidden and is_wanted(name)

        root = path
        if not path.is_dir():
            root = Path(tempfile.mkdtemp(prefix="torchpic-"))
            remove = weakref.finalize(self, shutil.rmtree, root, ignore_errors=True)
            try:
                _unpack(path, root, is_taken)
            except BaseException:
                remove()
                raise
        self.files = {
            name: file
            for level in range(1, depth + 1)
            for file in sorted(root.glob("/".join("*" * level)))
            if is_taken(name := PurePosixPath(file.relative_to(root).as_posix())) and file.is_file()
        }


def _unpack(path: Path, target: Path, is_taken: Callable[[PurePosixPath], bool]) -> None:
    """Extract an archive's regular files, and so no links, if ``is_taken`` accepts their names."""
    source, size = repr(path.name), 0
    try:
        with (
            progress(f"Unpacking {source}", path.stat().st_size, "B") as bar,
            path.open("rb") as file,
            tarfile.open(fileobj=CallbackIOWrapper(bar.update, file)) as archive,
        ):
            for count, member in enumerate(archive, 1):
                size += member.size
                limits.check_archive(source, size, count)
                name = PurePosixPath(member.name)
                if name.is_absolute() or ".." in name.parts:
                    message = (
                        f"{source} holds {listed([member.name])}, which would lie outside its "
                        "folder. Download it again from a source that you trust."
                    )
                    raise InputError("unsafe_archive", message, member=member.name)
                if member.isreg() and is_taken(name):
                    archive.extract(member, target, set_attrs=False, filter="data")
            _check_end(archive, source)
    except _DAMAGE as error:
        # A failed download may have left a Git LFS pointer or a web page under this name.
        with path.open("rb") as file:
            check_is_text(file.read(100), path.name)
        cause = str(error).partition("\n")[0].rstrip(":")
        message = f"{source} is cut short or damaged ({cause}). Download it again."
        raise InputError("damaged_file", message) from None


def _check_end(archive: tarfile.TarFile, source: str) -> None:
    """Read to the end: tarfile stops silently at a missing header, short of gzip's checksum."""
    rest = 0
    while block := archive.fileobj.read(2**22):
        rest += len(block)
        limits.check_file_size(source, rest)
    if rest < tarfile.BLOCKSIZE:
        raise tarfile.ReadError("its end is missing")
