"""New subjects for ``torchpic predict``, read and coded as the training data were."""

import argparse
import math
import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from torchpic.cli._predict_flags import STEPS, flag_words
from torchpic.data import Encoder, FileOptions, Subjects, read_subjects
from torchpic.data.data_types import data_types_in
from torchpic.data.io.table import Table
from torchpic.data.options import as_names, as_paths
from torchpic.data.rules import joined_missing
from torchpic.data.study import is_study
from torchpic.data.subjects import open_new_table
from torchpic.deep import saving
from torchpic.inference.external import adapted, predictor_left_out
from torchpic.messages import InputError, Note, listed, warn
from torchpic.results.result import PICResult


class NewInput(NamedTuple):
    """New subjects, their features as the result takes them, and what was done to those."""

    subjects: Subjects
    x: Any
    notes: Sequence[Note] = ()


def main_table(result: PICResult, path: str | None, options: dict[str, Any]) -> Table | None:
    """Open the table of new subjects, unless a folder of slides stands in its place."""
    has_slides = saving.layout_of(result).slide_width is not None
    if path is None or (has_slides and Path(path).expanduser().is_dir()):
        return None
    known = as_in_training(result, path, options)
    if (kept := saving.reading_of(result).get("keep_samples")) and "keep_samples" not in known:
        print(f"Training kept only samples like {listed(kept)}; to do so, set --data.keep_samples.")
    files = {field.name: known[field.name] for field in fields(FileOptions) if field.name in known}
    named = [*as_names(known["usual_id"]), *as_names(known["strata"])]
    encoder, versions = encoder_of(result), saving.reading_of(result).get("files")
    return open_new_table(path, FileOptions(**files), [*encoder.columns, *named], encoder, versions)


def embed_table(
    result: PICResult, table: Table, arguments: argparse.Namespace, options: dict[str, Any]
) -> NewInput:
    """Read the columns that the model uses, and pass them through its encoder and backbone."""
    encoder, options = encoder_of(result), as_in_training(result, arguments.data, options)
    skips = arguments.fill_absent
    which = arguments.standardize is not None and (flag_words(arguments.standardize) or True)
    # Beside a features file, the main table is clinical, and knows no platform.
    is_beside = "features_path" in options or is_study(arguments.data)
    clinical = table.index.present(encoder.names) if is_beside and which else []
    if result.backbone:
        subjects = read_subjects(table, encoder, skip_absent=skips, **options)
        fitted = saving.from_result(result, None, arguments.trust)[0]
        if not which and not skips:
            return NewInput(subjects, fitted.embed(encoder.transform(subjects.features)))
        inputs, notes = adapted(result, subjects.features, which, skips, clinical)
        return NewInput(subjects, fitted.embed(inputs), notes)

    def read(used: list[int]) -> NewInput:
        needed = [result.names[at] for at in used]
        subjects = read_subjects(table, encoder, needed, skip_absent=skips, **options)
        if not which and not skips:
            x = encoder.transform(subjects.features, needed)
            if not result.named:
                x = x.reindex(columns=list(result.names), fill_value=0.0)
            return NewInput(subjects, x)
        model = result if used is everything else replace(result, mixture=None)
        return NewInput(subjects, *adapted(model, subjects.features, which, skips, clinical))

    everything = sorted({*result.used, *(result.predictor.used if result.has_predictor else ())})
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = read(everything)
            if result.has_predictor:
                result.predictor.predict(found.x)
    except InputError as error:
        if everything == result.used:
            raise
        # What only the predictor lacks must not cost the selection its predictions.
        return (found := read(result.used))._replace(
            notes=[*found.notes, predictor_left_out(error)]
        )
    for one in caught:
        if getattr(one.message, "code", None) != "far_from_training":
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    _warn_of_blank_subjects(result, encoder, found.subjects)
    return found


def _warn_of_blank_subjects(result: PICResult, encoder: Encoder, subjects: Subjects) -> None:
    """The reader looked at all of the predictor's columns, and not at the selection's alone."""
    sources = encoder.sources(result.names[at] for at in result.used)
    gaps = subjects.features.isna()
    is_blank = gaps.reindex(columns=sources, fill_value=True).all(axis=1) & ~gaps.all(axis=1)
    if sources and (blank := subjects.ids[is_blank.to_numpy()].tolist()):
        text = (
            f"Every feature that the selection uses is missing for {listed(blank, 5)}, so its "
            "prediction there is only that of an average subject."
        )
        warn(Note("empty_subjects", text, ids=blank))


def encoder_of(result: PICResult) -> Encoder:
    """Return the model's encoder, or one that changes nothing."""
    layout = saving.layout_of(result)
    if layout.encoder is not None:
        return layout.encoder
    names = layout.names if result.backbone else result.names
    if names is None:
        raise InputError(
            "unnamed_columns",
            "This model's backbone was not fitted on a table with named columns. Predict in "
            "Python, with PICCoxModule.from_result(torchpic.load(path)).",
        )
    # A gap stays one, for the model to fill with its own training mean.
    return Encoder(names, {}, [math.nan] * len(names))


def as_in_training(result: PICResult, path: str, options: dict[str, Any]) -> dict[str, Any]:
    """Complete the user's reading options with those that training used."""
    reading = saving.reading_of(result)
    usual = {name: reading.get(name) for name in ("strata", "na_values", *STEPS)}
    replayed = ("missing_types", "mutation_classes", *["tumors"] * is_study(path))
    # For a model of one plain table or matrix, each sample is scored unless the user chooses.
    has_slides = saving.layout_of(result).slide_width is not None
    if has_slides or is_study(path) or data_types_in(encoder_of(result).types):
        replayed += ("keep_samples", "repeated")
    usual |= {name: reading[name] for name in replayed if name in reading}
    # A layer or an array's name means nothing in a file of another kind.
    if Path(as_paths(options.get("features_path") or path)[0]).suffix.lower() == reading.get(
        "suffix"
    ):
        usual["key"] = reading["key"]
    missing = joined_missing(usual["na_values"], options.get("na_values"))
    return usual | {"usual_id": reading.get("id")} | options | {"na_values": missing}
