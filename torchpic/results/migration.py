"""The steps that bring a stored model up to date, one for each version of the format.

No other code knows of earlier formats. A step must not change the dictionary that it is given.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from torchpic.options.fit import DEFAULTS

Fields = dict[str, Any]


def _model_from_version_1(state: Fields) -> Fields:
    """Version 1 had notes without codes, and no option for what then had only one way."""

    def note(text: str) -> Fields:
        return {"code": "text", "text": text, "fields": {}}

    fields = state["fields"]
    options = fields["options"] | {"sampler": "product", "dip": False}
    if options["null"] == "auto":
        options["null"] = "release1"
    notes = [note(text) for text in fields["notes"]]
    changed = {"reason": note(fields["reason"]), "notes": notes, "options": options}
    return state | {"fields": fields | changed}


def _model_from_version_2(state: Fields) -> Fields:
    """Version 2 gained keys as time went by, and kept some facts only in its notes."""
    # A file that does not name its gate's null is from the time when that was the score null.
    fields = {"gate_null": "score"} | state["fields"] | _facts_in_notes(state["fields"])
    fields["model_terms"] = fields.pop("terms", None)
    fields["mixture"] = fields.pop("predictor", None)
    encoding = fields["encoding"]
    if fields["backbone"] is not None:
        fields["backbone"] = dict(fields["backbone"])
        encoding = fields["backbone"].pop("encoding", None)
    fields["encoding"] = encoding and _recipe_from_encoding(encoding)
    fields["options"] = {**DEFAULTS, **fields["options"]}
    if fields["options"]["null"] == "release1":
        # That rule had no gate. Neither has a null that is asked for by name, so the model still
        # states the guarantee that it has, and is refitted under the null that it was fitted under.
        fields["options"]["null"] = fields["null"] or "auto"
    return state | {"fields": fields}


def _recipe_from_encoding(encoding: Fields) -> Fields:
    """How the files were read was one loose dictionary, inside the encoder's state."""
    encoder = dict(encoding)
    options = dict(encoder.pop("reading", {}))
    facts = ("suffix", "files", "episodes", "slide", "slides_key")
    recipe = {name: options.pop(name) for name in facts if name in options}
    id_column, outcome = options.pop("id", None), options.pop("outcome", {})
    return recipe | {"encoder": encoder, "id_column": id_column, "options": options | outcome}


def _facts_in_notes(fields: Fields) -> Fields:
    notes, reason = fields["notes"], fields["reason"]

    def columns(*codes: str) -> tuple[str, ...]:
        named = (note["fields"]["columns"] for note in notes if note["code"] in codes)
        return tuple(dict.fromkeys(name for names in named for name in names))

    behind_backbone = (note["fields"] for note in notes if note["code"] == "behind_backbone")
    training: Fields = next(behind_backbone, {})
    return {
        "leaks": columns("leak"),
        "runaway": tuple(reason["fields"]["columns"]) if reason["code"] == "separated" else (),
        "held_finite": columns("one_sided_category", "covariates_held_finite"),
        "backbone_rows": training.get("trained_on"),
        "with_trained_head": training.get("with_head", False),
    }


def _folds_from_version_1(state: Fields) -> Fields:
    """Version 1 kept the comparison as a table of text, with only the predictor's C in full."""
    findings = dict(state["findings"])
    del findings["has_covariates"]
    figures: Fields = defaultdict(dict)
    for model, c_index, gain, *curves in findings["comparison"][1]:
        for name, cell in (("c_index", c_index), ("gain", gain or "0 (0, 0)")):
            middle, lower, upper = (float(word.strip("(,)")) for word in cell.split())
            figures[name][model], figures[f"{name}_interval"][model] = middle, (lower, upper)
        for name, cell in zip(("integrated_brier_score", "calibration_slope"), curves, strict=True):
            figures[name][model] = float("nan" if cell == "-" else cell)
    for name in ("c_index", "c_index_interval"):
        figures[name]["predictor"] = findings.pop(name)
    figures |= {"n": findings.pop("n"), "events": findings.pop("events")}
    return state | {"findings": findings | {"comparison": dict(figures)}}


# For each kind of file, the step from each version to the next. A version without one is unchanged.
STEPS: dict[str, dict[int, Callable[[Fields], Fields]]] = {
    "torchpic.model": {1: _model_from_version_1, 2: _model_from_version_2},
    "torchpic.folds": {1: _folds_from_version_1},
}
