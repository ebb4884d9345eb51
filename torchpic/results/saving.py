"""The saved model's format, written and read here alone.

A file holds plain values and tensors, so it loads with ``weights_only=True``. Its keys are the
fields of ``FitRecord`` and of its parts, and their annotations say how to read them back. A new
field needs only a default, which files that lack it get. To rename a released field or change its
meaning, raise ``VERSION``, and add a step to ``migration.STEPS`` and a fixture.
"""

import hashlib
import zipfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from enum import EnumType
from types import UnionType
from typing import Any, BinaryIO, TypeVar, get_args, get_origin

import torch
from torch import Tensor

from torchpic import __version__
from torchpic.files import PathLike, atomic_path
from torchpic.messages import InputError, Note
from torchpic.results import migration
from torchpic.results.record import FitRecord

FORMAT = "torchpic.model"
# A file of several such models, one a fold, which deep.ensemble writes.
FOLDS_FORMAT = "torchpic.folds"
# A file of several such models, one a competing cause.
CAUSES_FORMAT = "torchpic.causes"
VERSION = 3
# The bit that marks an entry of a zip archive as a folder.
_FOLDER = 0x10
_SCALARS = frozenset({str, bool, int, float, bytes, type(None)})

_Record = TypeVar("_Record", bound=FitRecord)


def plain(value: Any) -> Any:
    """Return a value in the types that load with ``weights_only=True``."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, Tensor):
        # A result from a batch views the batch's tensors, and torch.save would write them whole.
        return value.to("cpu", copy=True)
    if isinstance(value, Mapping):
        return {plain(key): plain(held) for key, held in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    if hasattr(value, "tolist"):
        return value.tolist()
    return str(value)


def _field_types(kind: Any) -> dict[str, Any]:
    """Return the fields of a dataclass or a named tuple, and nothing for any other type."""
    if is_dataclass(kind):
        return {field.name: field.type for field in fields(kind)}
    return dict(kind.__annotations__) if hasattr(kind, "_fields") else {}


def _as_dicts(value: Any) -> Any:
    """Return a record, and each record or note inside it, as a dictionary of its fields."""
    if isinstance(value, Note):
        return {"code": value.code, "text": value, "fields": value.fields}
    if names := _field_types(type(value)):
        return {name: _as_dicts(getattr(value, name)) for name in names}
    if isinstance(value, tuple) and value and type(value[0]) not in _SCALARS:
        return [_as_dicts(item) for item in value]
    return value


def _rebuilt(kind: Any, saved: Any) -> Any:
    """Undo ``_as_dicts`` and ``plain`` for a value of an annotated type."""
    if isinstance(kind, UnionType):
        return None if saved is None else _rebuilt(get_args(kind)[0], saved)
    if kind is str and isinstance(saved, dict):
        return Note(saved["code"], saved["text"], **saved["fields"]) if saved["text"] else ""
    if types := _field_types(kind):
        return kind(**{name: _rebuilt(types[name], saved[name]) for name in saved})
    if get_origin(kind) is tuple and isinstance(saved, list):
        return tuple(_rebuilt(get_args(kind)[0], item) for item in saved)
    return kind(saved) if isinstance(kind, EnumType) else saved


def to_state(record: FitRecord) -> dict[str, Any]:
    """Return what a file holds."""
    recipe = record.recipe and record.recipe.state_dict()
    reason, notes = Note.of(record.reason), tuple(map(Note.of, record.notes))
    saved = _as_dicts(replace(record, reason=reason, notes=notes, encoding=None))
    saved = plain(saved | {"encoding": recipe})
    return {"format": FORMAT, "version": VERSION, "torchpic": __version__, "fields": saved}


def from_state(kind: type[_Record], state: Any) -> _Record:
    """Return the record that a file of any version holds."""
    if (found := format_of(state)) in (FOLDS_FORMAT, CAUSES_FORMAT):
        each = "fold" if found == FOLDS_FORMAT else "competing cause"
        text = f"This file holds a model for each {each}. Open it with torchpic.load."
        raise InputError("holds_folds" if found == FOLDS_FORMAT else "holds_causes", text)
    if found != FORMAT:
        raise InputError(
            "not_a_model",
            "This is no torchpic model. Give the model.pt that save() or 'torchpic fit' wrote; "
            "a Lightning checkpoint opens with PICCoxModule.load_from_checkpoint.",
        )
    try:
        saved = plain(migrated(state)["fields"])  # map_location may have put tensors on a GPU.
        record: _Record = _rebuilt(kind, saved)
        if record.encoding is None:
            return record
        # Imported here, since it loads pandas, which a model of arrays does not need.
        from torchpic.data.recipe import Recipe

        return replace(record, encoding=Recipe.from_state_dict(saved["encoding"]))
    except (KeyError, TypeError) as error:
        text = f"The model is damaged ({error!r}). Fit and save it again."
        raise InputError("damaged_file", text) from None


def format_of(state: Any) -> Any:
    """Return the format that a file's contents name, if they name any."""
    return state.get("format") if isinstance(state, dict) else None


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return a stored model or file of folds as the present version would have written it."""
    if state["version"] > VERSION:
        raise InputError(
            "newer_format",
            f"The model has format version {state['version']}, and this release reads up to "
            f"{VERSION}. Upgrade torchpic.",
            version=state["version"],
        )
    for version, step in migration.STEPS[state["format"]].items():
        if version >= state["version"]:
            state = step(state)
    return state | {"version": VERSION}


def content_digest(value: Any) -> str:
    """Return a fingerprint of nested plain values and tensors."""
    state = hashlib.sha256()

    def add(part: Any) -> None:
        # The first two cases are shortcuts for long lists of names, and give the same digest.
        if type(part) in (list, tuple) and _SCALARS.issuperset(map(type, part)):
            state.update(f"[{len(part)}{','.join([*map(ascii, part), ''])}".encode())
        elif type(part) is dict and _SCALARS.issuperset(map(type, [*part, *part.values()])):
            pairs = "".join([f"[2{key!a},{held!a}," for key, held in part.items()])
            state.update(f"[{len(part)}{pairs}".encode())
        elif isinstance(part, Tensor):
            state.update(f"{part.dtype}{tuple(part.shape)}".encode())
            flat = part.detach().cpu().to_dense().flatten().contiguous()
            state.update(flat.view(torch.uint8).numpy().data if len(flat) else b"")
        elif isinstance(part, Mapping | list | tuple):
            state.update(f"[{len(part)}".encode())
            for item in part.items() if isinstance(part, Mapping) else part:
                add(item)
        else:
            state.update(f"{part!a},".encode())

    add(value)
    return state.hexdigest()


def write(state: dict[str, Any], path: PathLike) -> None:
    """Write a state with its digest, leaving an earlier file whole on failure."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save(state | {"digest": content_digest(state)}, file)


def read(path: PathLike) -> Any:
    """Read and verify a file of ``torch.save``, without running anything that it holds."""
    with open(path, "rb") as file:
        try:
            check_container(file)
            state = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # Torch raises a dozen kinds for files that are not its own.
            raise _damaged(path, type(error).__name__) from error
    digest = state.pop("digest", None) if isinstance(state, dict) else None
    if digest is not None and digest != content_digest(state):
        raise _damaged(path, "its contents have changed")
    return state


def check_container(file: BinaryIO) -> None:
    """Raise ``BadZipFile`` unless each part has the checksum that torch stores but never reads."""
    with zipfile.ZipFile(file) as archive:
        parts = archive.infolist()
        # Checksums are all 0 if torch was told to skip them. A part that damage has marked as a
        # folder passes its checksum, but torch would not read it.
        if any(part.external_attr & _FOLDER for part in parts) or (
            any(part.CRC for part in parts) and archive.testzip() is not None
        ):
            raise zipfile.BadZipFile
    file.seek(0)


def _damaged(path: PathLike, sign: str) -> InputError:
    return InputError(
        "damaged_file",
        f"{path} is damaged or no torchpic model ({sign}). Give the model.pt that save() or "
        "'torchpic fit' wrote, from a backup if need be.",
        path=str(path),
    )
