"""The saved model's format, written and read here alone.

A file holds plain values and tensors, so it loads with ``weights_only=True``. Its keys are those of
``_SCHEMA``, whatever the attributes are called. A new key goes there, with the value that it has in
files that lack it. To change the meaning of a released key, raise ``VERSION``, add a step to
``_MIGRATIONS``, and add a fixture of the new version.
"""

import hashlib
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import torch
from torch import Tensor

from torchpic import __version__
from torchpic.core.bases import Basis
from torchpic.core.tallies import Marginals
from torchpic.files import PathLike, atomic_path
from torchpic.messages import InputError, Note
from torchpic.options.fit import of_release_1
from torchpic.results.baseline import Baseline
from torchpic.results.record import FitRecord, Guarantee, Linear, Mixture, Status
from torchpic.results.terms import Candidates, Family, Term

FORMAT = "torchpic.model"
# A file of several such models, one a fold, which deep.ensemble writes.
FOLDS_FORMAT = "torchpic.folds"
# A file of several such models, one a competing cause.
CAUSES_FORMAT = "torchpic.causes"
VERSION = 2
# The attribute of a folder in a zip archive.
_FOLDER = 0x10
_SCALARS = frozenset({str, bool, int, float, bytes, type(None)})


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


class _Key(NamedTuple):
    """How one key of the file is made from an attribute, and back. ``None`` stays ``None``."""

    attribute: str
    write: Callable[[Any], Any] = lambda value: value
    read: Callable[[Any], Any] = lambda value: value
    absent: Any = ...


def _record(attribute: str, kind: Callable[..., Any], schema: Mapping[str, _Key]) -> _Key:
    """Return the key of a part that has a schema of its own, and that a file may lack."""
    return _Key(
        attribute, partial(_fields, schema), lambda saved: kind(**_attributes(schema, saved)), None
    )


def _records(
    attribute: str, kind: Callable[..., Any], schema: Mapping[str, _Key], absent: Any
) -> _Key:
    """Return the key of a tuple of such parts."""
    one = _record(attribute, kind, schema)
    return _Key(
        attribute,
        lambda all_: [*map(one.write, all_)],
        lambda all_: tuple(map(one.read, all_)),
        absent,
    )


def _keys(*names: str) -> dict[str, _Key]:
    return {name: _Key(name) for name in names}


def _fields(schema: Mapping[str, _Key], record: object) -> dict[str, Any]:
    values = {name: getattr(record, key.attribute) for name, key in schema.items()}
    return {name: None if v is None else schema[name].write(v) for name, v in values.items()}


def _attributes(schema: Mapping[str, _Key], fields: dict[str, Any]) -> dict[str, Any]:
    attributes = {}
    for name, key in schema.items():
        saved = fields[name] if key.absent is ... else fields.get(name, key.absent)
        attributes[key.attribute] = None if saved is None else key.read(saved)
    return attributes


def _write_note(text: str) -> dict[str, Any]:
    note = Note.of(text)
    return {"code": note.code, "text": note, "fields": note.fields}


def _read_note(saved: dict[str, Any]) -> str:
    return Note(saved["code"], saved["text"], **saved["fields"]) if saved["text"] else ""


_BASELINE = {
    "times": _Key("times"),
    "log_cumulative_hazard": _Key("log_cumulative_hazard"),
    "bounds": _Key("bounds"),
    "strata": _Key("strata"),
    "in_days": _Key("in_days", absent=False),
    "ends": _Key("ends", absent=None),
}
_BASIS = _keys("kind", "inputs", "transform", "offset", "knots", "split")
_TERM = _keys("name", "coef", "penalized", "center", "scale") | {
    "basis": _record("basis", Basis, _BASIS)
}
_FAMILY = _keys("block", "kind", "terms", "share", "weight")
_CANDIDATES = {
    **_keys("names", "kinds", "widths", "weights", "scores", "z", "p_values", "repeats"),
    "families": _records("families", Family, _FAMILY, ...),
    "gene_sets": _Key("gene_sets"),
}
_LINEAR = {
    "used": _Key("used"),
    "coef_std": _Key("coef_std"),
    "baseline": _record("baseline", Baseline, _BASELINE),
    "score_quantiles": _Key("score_quantiles"),
    "bent": _records("bent", Term, _TERM, ()),
}
_MIXTURE = _LINEAR | {
    "sparse_share": _Key("sparse_share"),
    "variance": _Key("variance"),
    "converged": _Key("converged"),
}
_MARGINALS = {"z": _Key("z"), "p_values": _Key("p_values")}
_SCHEMA = {
    "names": _Key("names"),
    "named": _Key("named"),
    "center": _Key("center"),
    "scale": _Key("scale"),
    "limits": _Key("limits", absent=None),
    "repeats": _Key("repeats"),
    "selected": _Key("selected"),
    "unpenalized": _Key("unpenalized"),
    "used_coef_std": _Key("used_coef_std"),
    "scores": _Key("scores"),
    "marginals": _record("marginals", Marginals, _MARGINALS),
    "terms": _records("model_terms", Term, _TERM, None),
    "candidates": _record("candidates", Candidates, _CANDIDATES),
    "lam": _Key("lam"),
    "null": _Key("null"),
    "null_draws": _Key("null_draws"),
    "guarantee": _Key("guarantee", read=Guarantee),
    "voided_because": _Key("voided_because"),
    "kkt": _Key("kkt"),
    "steps": _Key("steps"),
    "status": _Key("status", read=Status),
    "reason": _Key("reason", _write_note, _read_note),
    "notes": _Key(
        "notes",
        lambda notes: [*map(_write_note, notes)],
        lambda saved: tuple(map(_read_note, saved)),
    ),
    "gate_p_value": _Key("gate_p_value", absent=None),
    "gate_null": _Key("gate_null", absent="score"),
    "n": _Key("n"),
    "extra_rows": _Key("extra_rows", absent=0),
    "events": _Key("events"),
    "design": _Key("design"),
    "options": _Key("options"),
    "baseline": _record("baseline", Baseline, _BASELINE),
    "score_quantiles": _Key("score_quantiles"),
    "predictor": _record("mixture", Mixture, _MIXTURE),
    "covariates_alone": _record("covariates_alone", Linear, _LINEAR),
    # The encoder and the backbone each write their own part, with a version of its own.
    "encoding": _Key("encoding"),
    "backbone": _Key("backbone"),
}


def _from_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    notes = [*map(_write_note, fields["notes"])]
    options = of_release_1(fields["options"])
    return fields | {"reason": _write_note(fields["reason"]), "notes": notes, "options": options}


# Each step turns the fields of the version that is its key into those of the next.
_MIGRATIONS = {1: _from_version_1}


def to_state(record: FitRecord) -> dict[str, Any]:
    """Return what a file holds."""
    fields = plain(_fields(_SCHEMA, record))
    return {"format": FORMAT, "version": VERSION, "torchpic": __version__, "fields": fields}


def from_state(state: Any) -> dict[str, Any]:
    """Return a record's attributes from what a file of any version holds."""
    if isinstance(state, dict) and state.get("format") == FOLDS_FORMAT:
        text = (
            "This file holds a model for each fold. Open it with torchpic.lightning.CrossFit.load."
        )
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
        return _attributes(_SCHEMA, _current_fields(state))
    except (KeyError, TypeError) as error:
        text = f"The model is damaged ({error!r}). Fit and save it again."
        raise InputError("damaged_file", text) from None


def holds_causes(state: Any) -> bool:
    """Whether a file holds a model for each competing cause."""
    return isinstance(state, dict) and state.get("format") == CAUSES_FORMAT


def causes_to_state(
    records: Mapping[Any, FitRecord], alpha: float, codes: Mapping[str, Any]
) -> dict[str, Any]:
    """Return what a file of competing causes holds. Each model has a version of its own."""
    models = {cause: to_state(record) for cause, record in records.items()}
    return {"format": CAUSES_FORMAT, "alpha": alpha, "codes": dict(codes), "models": models}


def causes_from_state(state: Any) -> tuple[dict[Any, dict[str, Any]], float, dict[str, Any]]:
    """Return each cause's attributes, the α that they share, and their codes."""
    if not holds_causes(state) or not state.keys() >= {"alpha", "codes", "models"}:
        raise InputError("not_a_model", "This is no model of competing causes, or it is damaged.")
    each = {cause: from_state(one) for cause, one in state["models"].items()}
    return each, state["alpha"], state["codes"]


def _current_fields(state: dict[str, Any]) -> dict[str, Any]:
    if state["version"] > VERSION:
        raise InputError(
            "newer_format",
            f"The model has format version {state['version']}, from torchpic {state['torchpic']}, "
            f"and this release reads up to {VERSION}. Upgrade torchpic.",
            version=state["version"],
        )
    fields = dict(state["fields"])
    for version in range(state["version"], VERSION):
        fields = _MIGRATIONS[version](fields)
    return fields


def content_digest(value: Any) -> str:
    """Return a fingerprint of nested plain values and tensors."""
    state = hashlib.sha256()

    def add(part: Any) -> None:
        # The first two cases give what the last two would, and take 40,000 names in one go.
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
            for one in part.items() if isinstance(part, Mapping) else part:
                add(one)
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
        # Torch can be told to leave all checksums 0, and reads nothing of a part marked a folder.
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
