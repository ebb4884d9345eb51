"""Opening files of named arrays, and naming a binary file that cannot be read."""

import json
import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpic.messages import InputError, PICError, import_extra


def is_zarr(path: Path) -> bool:
    """Tell a Zarr store, which is a folder, whatever its ending."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


@contextmanager
def open_arrays(path: Path) -> Iterator[Mapping[str, Any]]:
    """Open a file's arrays by name, mapped from disk where possible. A lone one has no name."""
    suffix, purpose = path.suffix.lower(), f"Reading {path.name!r}"
    if suffix in (".h5", ".hdf5", ".h5ad"):
        extra = "anndata" if suffix == ".h5ad" else "hdf5"
        if suffix == ".h5ad":
            import_extra("anndata", extra, purpose)
        with import_extra("h5py", extra, purpose).File(path, "r") as file:
            yield file
    elif is_zarr(path):
        store = import_extra("zarr", "zarr", purpose).open(path, mode="r")
        yield {"": store} if hasattr(store, "shape") else store
    elif suffix == ".npy":
        yield {"": np.load(path, mmap_mode="c", allow_pickle=False)}
    elif suffix == ".npz":
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            yield archive
    elif suffix == ".safetensors":
        # Through torch, since NumPy has no bfloat16.
        with import_extra("safetensors", "safetensors", purpose).safe_open(path, "pt") as file:
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            # The format has no arrays of text, so ids travel in its metadata as JSON.
            for name, value in (file.metadata() or {}).items():
                if value.startswith("[") and name not in arrays:
                    arrays[name] = json.loads(value)
        yield arrays
    else:
        with warnings.catch_warnings(), torch.serialization.safe_globals(_plain_arrays()):
            warnings.filterwarnings("ignore", message="Detected pickle protocol")
            loaded = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
        yield loaded if isinstance(loaded, Mapping) else {"": loaded}


def _plain_arrays() -> list[Any]:
    """Return what a .pt file needs to hold NumPy arrays of numbers, and of nothing else."""
    rebuild = np.zeros(0).__reduce__()[0]
    names = [(rebuild, f"numpy.{core}.multiarray._reconstruct") for core in ("core", "_core")]
    needed = [*names, np.ndarray, np.dtype, *(type(np.dtype(code)) for code in "efdil")]
    # Leaving the block withdraws them, which must not undo what the caller had allowed.
    allowed = torch.serialization.get_safe_globals()
    return [kind for kind in needed if kind not in allowed]


@contextmanager
def naming_damage(path: Path, source: str, pickle_code: str = "pickle") -> Iterator[None]:
    """Give the many errors of other libraries one plain form, which calls the file ``source``."""
    try:
        yield
    except (PICError, ImportError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0] or type(error).__name__
        if isinstance(error, pickle.UnpicklingError) or re.search("pickle|Python objects", cause):
            text = (
                f"{source} is damaged, or holds pickled Python objects, which can run code and are "
                "never loaded. Save numbers as floats, and ids as text: a list for torch, and "
                "np.array(ids, dtype=str) for NumPy."
            )
            raise InputError(pickle_code, text, path=str(path)) from None
        text = (
            f"{source} could not be read as a {path.suffix} file ({cause}). Check its ending, or "
            "save it again."
        )
        raise InputError("damaged_file", text, path=str(path)) from error
