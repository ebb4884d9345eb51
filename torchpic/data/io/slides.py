"""Files of patch features, one a slide, as CLAM and TRIDENT write them."""

import hashlib
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpic.data.io.arrays import naming_damage, open_arrays
from torchpic.files import PathLike
from torchpic.messages import InputError, MissingFileError, listed, option, option_name

# Of a slide's several files the first of these is read: an .h5 beside a .pt may hold only coords.
SUFFIXES = (".pt", ".pth", ".npy", ".h5", ".hdf5")
# A name may hold other dots, so only what is known to be an extension is taken off.
_EXTENSIONS = re.compile(
    r"(?:\.(?:svs|ome|tiff?|ndpi|mrxs|scn|vm[su]|bif|btf|svslide|czi|isyntax|i2syntax|dcm|qptiff"
    r"|sdpc|kfb|vsi|zarr|png|jpe?g|pth?|npy|h5|hdf5))+$",
    re.IGNORECASE,
)
_CLAM_FOLDERS = {"pt_files", "h5_files"}
_FEATURE_KEYS = ("features", "feats", "embeddings")
_COORDINATE_KEYS = ("coords", "coordinates")


def slide_name(text: str) -> str:
    """Return a slide's name, without its folders and extensions.

    >>> slide_name("scans/TCGA-A1-A0SB-01Z-00-DX1.B34C.svs"), slide_name("12.3.svs.pt")
    ('TCGA-A1-A0SB-01Z-00-DX1.B34C', '12.3')
    """
    return _EXTENSIONS.sub("", re.split(r"[/\\]", text.strip())[-1])


def find_slides(folder: PathLike) -> dict[str, Path]:
    """Return the feature file of each slide in a folder, or in the one place below that has any."""
    root, flag = Path(folder).expanduser(), option_name("data.slides_path")
    if not root.is_dir():
        text = f"{flag} is {str(folder)!r}, which is no folder. Give that of the feature files."
        raise MissingFileError("missing_folder", text, path=str(folder))
    files = _files_in(root)
    if not files:
        # The patches folders of CLAM and TRIDENT hold coordinates alone.
        below = [Path(place) for place, _, _ in os.walk(root) if Path(place).name != "patches"]
        below = sorted({*below, *(root / name for name in _CLAM_FOLDERS)} - {root})
        below = [place for place in below if _files_in(place)]
        names = {place.name for place in below}
        is_clam = names == _CLAM_FOLDERS and below[0].parent == below[1].parent
        if len(below) > 1 + is_clam:
            text = f"Several folders hold feature files. Set {flag} to one of {listed(below)}."
            raise InputError("unclear_folder", text, folders=list(map(str, below)))
        files = [file for place in below for file in _files_in(place)]
    if not files:
        text = f"{flag} is {str(folder)!r}, which holds no .pt, .h5 or .npy file."
        raise MissingFileError("no_slides", text, path=str(folder))
    found: dict[str, Path] = {}
    for file in sorted(files, key=lambda file: (SUFFIXES.index(file.suffix.lower()), file.name)):
        if (first := found.setdefault(slide_name(file.name), file)).stem != file.stem:
            text = f"{first} and {file} would both be the same slide. Rename or move one."
            raise InputError("unclear_slide", text, paths=[str(first), str(file)])
    return dict(sorted(found.items()))


def _files_in(folder: Path) -> list[Path]:
    files = folder.iterdir() if folder.is_dir() else ()
    # Hidden ones, such as the ._ files that a Mac leaves on other disks, are no slides.
    return [file for file in files if file.suffix.lower() in SUFFIXES and file.name[0] != "."]


@dataclass(frozen=True)
class SlideFile:
    """A file that has been read once and found whole, and that is read again when needed.

    Attributes:
        key: The name of its array of features, if the user gave one.
        digest: Of the features, whichever format they are in.
    """

    path: Path
    key: str | None
    patches: int
    width: int
    digest: bytes

    @classmethod
    def check(cls, path: Path, key: str | None) -> "SlideFile":
        """Read a whole file, and refuse it by name if it is damaged, empty or not finite."""
        bag = _read_features(path, key, is_first_time=True)
        # Some thousand patches at a time, so that no copy of a large slide is made.
        checksum, start = 0, 0
        for block in bag.split(2048):
            values = block.float().contiguous().numpy()
            if not np.isfinite(values).all():
                patch = start + int(np.isfinite(values).all(axis=1).argmin())
                text = (
                    f"Patch {patch} of {path} has a feature that is not finite. Extract it again."
                )
                raise InputError("not_finite", text, path=str(path), patch=patch)
            checksum, start = zlib.crc32(values.data, checksum), start + len(block)
        digest = hashlib.blake2b(f"{checksum}{bag[0].tolist()}".encode(), digest_size=8).digest()
        return cls(path.absolute(), key, len(bag), bag.shape[1], digest)

    @property
    def name(self) -> str:
        """The slide's name."""
        return slide_name(self.path.name)

    def features(self) -> Tensor:
        """Return ``(patches, width)`` in the file's precision, mapped from disk where possible."""
        bag = _read_features(self.path, self.key)
        if bag.shape != (self.patches, self.width):
            text = f"{self.path} has changed since it was first read. Start again."
            raise InputError("changed_file", text, path=str(self.path))
        return bag

    def coordinates(self) -> NDArray[Any] | None:
        """Return ``(patches, 2)`` from this file, or from where CLAM or TRIDENT keep them."""
        above, stem = self.path.parent.parent, self.path.stem
        places = [self.path, self.path.with_suffix(".h5"), above / "h5_files" / f"{stem}.h5"]
        places += [above / "patches" / f"{stem}{ending}.h5" for ending in ("_patches", "")]
        for path in filter(Path.is_file, places):
            with _opened(path) as arrays:
                key = next((key for key in _COORDINATE_KEYS if key in arrays), None)
                if key is None:
                    continue
                found = _as_tensor(arrays[key]).numpy()
            if found.ndim != 2 or len(found) != self.patches or found.shape[1] < 2:
                raise InputError(
                    "coordinates_differ",
                    f"The coordinates in {path} have shape {found.shape}, but {self.path} has "
                    f"{self.patches:,} patches. They must come from one run of patching.",
                    path=str(path),
                )
            return found[:, :2]
        return None


def _read_features(path: Path, key: str | None, is_first_time: bool = False) -> Tensor:
    with _opened(path) as arrays:
        # torch does not compare a .pt file with its checksums, and can be told to write none.
        if is_first_time and path.suffix.lower() in (".pt", ".pth") and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if any(part.CRC for part in archive.infolist()) and archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum is wrong")
        bag = _as_tensor(arrays[_feature_key(arrays, key, path)])
    if bag.numel() == 0:
        text = f"{path} holds no patches. Extract them again, or take that slide out."
        raise InputError("empty_bag", text, path=str(path))
    if bag.ndim != 2 or bag.is_complex():
        raise InputError(
            "not_a_bag",
            f"The features in {path} have shape {tuple(bag.shape)}, but must be real numbers, "
            "with a row a patch. One vector a slide is a table, which needs no pooling.",
            path=str(path),
        )
    return bag if bag.is_floating_point() else bag.float()


def _feature_key(arrays: Mapping[str, Any], key: str | None, path: Path) -> str:
    if list(arrays) == [""]:
        return ""
    found = [name for name in (_FEATURE_KEYS if key is None else [key]) if name in arrays]
    if not found and key is None:
        others = [name for name in arrays if not str(name).startswith("coord")]
        found = [name for name in others if len(getattr(arrays[name], "shape", ())) > 1]
        found = found if len(found) == 1 else []
    if not found:
        raise InputError(
            "unclear_key",
            f"{path} has no array {key or _FEATURE_KEYS[0]!r}; it holds "
            f"{listed(list(arrays)) or 'nothing'}. Name the features in "
            f"{option('data.slides_key')}, or give the folder that feature extraction wrote.",
            path=str(path),
        )
    return found[0]


@contextmanager
def _opened(path: Path) -> Iterator[Mapping[str, Any]]:
    try:
        with naming_damage(path, str(path), "damaged_file"), open_arrays(path) as arrays:
            yield arrays
    except (FileNotFoundError, PermissionError) as error:
        text = f"{path} cannot be opened: {os.strerror(error.errno or 0)}."
        raise InputError("unreadable_file", text, path=str(path)) from None


def _as_tensor(array: Any) -> Tensor:
    """Return an array as a dense tensor, without the axis of a batch of one."""
    if not isinstance(array, Tensor):
        array = np.asarray(array)
        array = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    tensor: Tensor = array.detach().to_dense()
    return tensor[0] if tensor.ndim == 3 and len(tensor) == 1 else tensor
