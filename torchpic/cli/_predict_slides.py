"""What ``torchpic predict`` does for a model that was fitted on slides."""

import argparse
import glob
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchpic.data import Slides, Subjects
from torchpic.deep import saving
from torchpic.deep.bags import AttentionMIL
from torchpic.deep.fitted import Fitted
from torchpic.deep.runtime import evaluating
from torchpic.deep.slides import patch_width, read_slides
from torchpic.files import Output, write_csv
from torchpic.messages import InputError, Note, warn
from torchpic.options.checks import bad_option
from torchpic.results.result import PICResult

_HELPS = {
    "slides_path": "The folder of feature files, for a model that was fitted on slides.",
    "slide": "Column that names each row's slides. Found by default.",
    "patient": "Column of the patients, whose slides are pooled. Found by default.",
    "slides_key": "The array that holds the features in those files. Found by default.",
    "missing_slides": "Whether to refuse or to drop the slides that have no file.",
}


def slide_flags(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """Add the flags that only slides need."""
    add = parser.add_argument
    flags = [add(f"--data.{name}", help=text, metavar="X") for name, text in _HELPS.items()]
    text = "A folder in which to write, for each slide, its patches' coordinates and attention."
    return [*flags, add("--attention", help=text, metavar="FOLDER")]


def is_for_slides(
    result: PICResult, arguments: argparse.Namespace, options: dict[str, Any]
) -> bool:
    """Say whether the model takes slides, and refuse the flags of the other kind."""
    if patch_width(result) is not None:
        return True
    given = {f"data.{name}": options.get(name) for name in _HELPS}
    for key, value in (given | {"attention": arguments.attention}).items():
        if value is not None:
            raise bad_option(key, value, ", but the model was not fitted on slides.")
    if arguments.data is None:
        text = "The following arguments are required: --data. See torchpic predict --help."
        raise InputError("bad_option", text, option="data")
    return False


def embed_slides(
    result: PICResult, arguments: argparse.Namespace, options: dict[str, Any]
) -> tuple[Subjects, Any]:
    """Return the patients and their features, and write the attention if it is asked for."""
    fitted = saving.from_result(result, None, arguments.trust)[0]
    slides = attended_slides(result, [fitted], arguments, options)
    return slides, fitted.embed(slides)


def attended_slides(
    result: PICResult,
    models: Sequence[Fitted],
    arguments: argparse.Namespace,
    options: dict[str, Any],
) -> Slides:
    """Return the patients, and write the models' mean attention if it is asked for."""
    table, options = arguments.data, dict(options)
    if "slides_path" not in options and table is not None and Path(table).expanduser().is_dir():
        table, options["slides_path"] = None, table
    if "slides_path" not in options:
        text = "The model was fitted on slides. Give their folder in --data.slides_path."
        raise InputError("bad_option", text, option="slides_path")
    backbones, folder = [one.extractor.backbone for one in models], arguments.attention
    attending = [one for one in backbones if isinstance(one, AttentionMIL)]
    if folder is not None and not attending:
        raise bad_option("attention", folder, ", but the model's backbone is no AttentionMIL.")
    if folder is not None and Path(folder).expanduser().is_file():
        raise bad_option("attention", folder, ", which is a file. Give a folder.")
    slides = read_slides(result, path=table, **options)
    if folder is not None:
        _write_attention(attending, slides, Path(folder).expanduser())
        print(f"Wrote the attention of each slide's patches in {folder}")
    return slides


def _write_attention(backbones: list[AttentionMIL], slides: Slides, folder: Path) -> None:
    unplaced = []
    names = [f"{glob.escape(file.name)}.attention.csv" for files in slides.files for file in files]
    output = Output(folder, "predict --attention", names, option="attention")
    output.prepare()
    with output.staged() as scratch, evaluating(torch.nn.ModuleList(backbones)):
        for row, patient in enumerate(slides.ids.tolist()):
            bag = [slides.bag(row)]
            weights = torch.stack([one.attention(bag)[0] for one in backbones]).mean(dim=0)
            table = slides.patches(row).assign(attention=weights.numpy())
            table.insert(0, "patient", patient)
            for name, patches in table.groupby("slide"):
                write_csv(patches, scratch / f"{name}.attention.csv")
                unplaced += [str(name)] if patches["x"].isna().all() else []
    if unplaced:
        text = (
            f"Found no coordinates for {len(unplaced):,} slides, such as {unplaced[0]!r}, so x "
            "and y are empty. They are read from coords in the slide's own file, or in its .h5 "
            "in h5_files or patches beside its folder."
        )
        warn(Note("no_coordinates", text, slides=unplaced))
