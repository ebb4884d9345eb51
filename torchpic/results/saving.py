"""The saved model's format, written and read here alone.

A file holds plain values and tensors, so it loads with ``weights_only=True``. Its keys are the
fields of ``FitRecord`` and of its parts. A new field needs a default, which files that lack it get,
and a line in ``_READERS`` unless it is a plain value or a tensor. To rename a released field or
change its meaning, raise ``VERSION``, and add a step to ``migration.STEPS`` and a fixture.
"""

import dataclasses
import hashlib
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, BinaryIO, TypeVar

import torch
from torch import Tensor

from torchpic import __version__
from torchpic.core.bases import Basis
from torchpic.core.tallies import Marginals
from torchpic.files import PathLike, atomic_path
from torchpic.messages import InputError, Note
from torchpic.results import migration
from torchpic.results.baseline import Baseline
from torchpic.results.record import FitRecord, Guarantee, Linear, Mixture, Status
from torchpic.results.terms import Candidates, Family, Term

FORMAT = "torchpic.model"
# A file of several such models, one a fold, which deep.ensemble writes.
FOLDS_FORMAT = "torchpic.folds"
# A file of several such models, one a competing cause.
CAUSES_FORMAT = "torchpic.causes"
VERSION = 3
# The bit that marks an entry of a zip archive as a folder.
_FOLDER = 0x10
_SCALARS = frozenset({str, bool, int, float, bytes, type(None)})

_Part = TypeVar("_Part")


def plain(value: Any) -> Any:
    """Return a value in the types that load with ``weights_only=True``."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, Tensor):
        # A result from a batch views the batch's tensors, and torch.save would write them whole.
        return value.clone()
    if isinstance(value, Mapping):
        return {plain(key): plain(held) for key, held in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    if hasattr(value, "tolist"):
        return value.tolist()
    return str(value)


def _as_dicts(value: Any) -> Any:
    """Return a record, and each record or note inside it, as a dictionary of its fields."""
    if isinstance(value, Note):
        return {"code": value.code, "text": value, "fields": value.fields}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: _as_dicts(getattr(value, name)) for name in names}
    if isinstance(value, Marginals | Family):
        return value._asdict()
    if isinstance(value, tuple) and value and isinstance(value[0], Note | Term | Family):
        return [_as_dicts(item) for item in value]
    return value


def _note(saved: dict[str, Any]) -> str:
    return Note(saved["code"], saved["text"], **saved["fields"]) if saved["text"] else ""


def _rebuilt(kind: Callable[..., _Part], saved: dict[str, Any], **inner: Any) -> _Part:
    """Make a part of a record from its fields, given those that are parts themselves."""
    return kind(**saved | inner)


def _terms(saved: list[dict[str, Any]]) -> tuple[Term, ...]:
    return tuple(_rebuilt(Term, term, basis=Basis(**term["basis"])) for term in saved)


def _linear(kind: type[Linear], saved: dict[str, Any]) -> Linear:
    baseline = Baseline(**saved["baseline"])
    return _rebuilt(kind, saved, baseline=baseline, bent=_terms(saved.get("bent", [])))


def _recipe(saved: dict[str, Any]) -> Any:
    # Imported here, since it loads pandas, which a model of arrays does not need.
    from torchpic.data.recipe import Recipe

    return Recipe.from_state_dict(saved)


def _candidates(saved: dict[str, Any]) -> Candidates:
    families = tuple(Family(**family) for family in saved["families"])
    return _rebuilt(Candidates, saved, families=families)


# What undoes ``_as_dicts`` and ``plain``, for each field that they change. ``None`` stays ``None``.
_READERS: dict[str, Callable[[Any], Any]] = {
    "encoding": _recipe,
    "status": Status,
    "guarantee": Guarantee,
    "reason": _note,
    "notes": lambda saved: tuple(map(_note, saved)),
    "baseline": lambda saved: Baseline(**saved),
    "marginals": lambda saved: Marginals(**saved),
    "model_terms": _terms,
    "candidates": _candidates,
    "mixture": partial(_linear, Mixture),
    "covariates_alone": partial(_linear, Linear),
}


def to_state(record: FitRecord) -> dict[str, Any]:
    """Return what a file holds."""
    notes = tuple(map(Note.of, record.notes))
    record = dataclasses.replace(record, reason=Note.of(record.reason), notes=notes)
    recipe = None if record.recipe is None else record.recipe.state_dict()
    fields = plain(_as_dicts(dataclasses.replace(record, encoding=None)) | {"encoding": recipe})
    return {"format": FORMAT, "version": VERSION, "torchpic": __version__, "fields": fields}


def from_state(state: Any) -> dict[str, Any]:
    """Return a record's attributes from what a file of any version holds."""
    if isinstance(state, dict) and state.get("format") == FOLDS_FORMAT:
        text = "This file holds a model for each fold. Open it with torchpic.load."
        raise InputError("holds_folds", text)
    if holds_causes(state):
        text = "This file holds a model for each competing cause. Open it with torchpic.load."
        raise InputError("holds_causes", text)
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise InputError(
            "not_a_model",
            "This is no torchpic model. Give the model.pt that save() or 'torchpic fit' wrote; "
            "a Lightning checkpoint opens with PICCoxModule.load_from_checkpoint.",
        )
    try:
        fields = dict(migrated(state)["fields"])
        for name, read_field in _READERS.items():
            if fields.get(name) is not None:
                fields[name] = read_field(fields[name])
        return dict(vars(FitRecord(**fields)))
    except (KeyError, TypeError) as error:
        text = f"The model is damaged ({error!r}). Fit and save it again."
        raise InputError("damaged_file", text) from None


def holds_causes(state: Any) -> bool:
    """Whether a file holds a model for each competing cause."""
    return isinstance(state, dict) and state.get("format") == CAUSES_FORMAT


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
