"""``torchpic predict --attention``: how much each patch of each slide counted."""

import glob
from collections.abc import Sequence
from pathlib import Path

import torch

from torchpic.data import Slides
from torchpic.deep.bags import AttentionMIL
from torchpic.deep.runtime import evaluating
from torchpic.files import Output, write_csv
from torchpic.messages import Note, warn
from torchpic.options.checks import bad_option


def check_attention(backbones: Sequence[object], folder: str) -> list[AttentionMIL]:
    """Refuse the flag where it cannot work, before any slide is read."""
    attending = [backbone for backbone in backbones if isinstance(backbone, AttentionMIL)]
    if not attending:
        raise bad_option("attention", folder, ", but the model's backbone is no AttentionMIL.")
    if Path(folder).expanduser().is_file():
        raise bad_option("attention", folder, ", which is a file. Give a folder.")
    return attending


def write_attention(backbones: list[AttentionMIL], slides: Slides, folder: str) -> None:
    """Write a table for each slide, with the mean attention of the backbones."""
    unplaced = []
    names = [f"{glob.escape(file.name)}.attention.csv" for files in slides.files for file in files]
    output = Output(Path(folder).expanduser(), "predict --attention", names, option="attention")
    output.prepare()
    with output.staged() as scratch, evaluating(torch.nn.ModuleList(backbones)):
        for row, patient in enumerate(slides.ids.tolist()):
            bag = [slides.bag(row)]
            weights = torch.stack([backbone.attention(bag)[0] for backbone in backbones])
            table = slides.patches(row).assign(attention=weights.mean(dim=0).numpy())
            table.insert(0, "patient", patient)
            for name, patches in table.groupby("slide"):
                write_csv(patches, scratch / f"{name}.attention.csv")
                unplaced += [str(name)] if patches["x"].isna().all() else []
    print(f"Wrote the attention of each slide's patches in {folder}")
    if unplaced:
        text = (
            f"Found no coordinates for {len(unplaced):,} slides, such as {unplaced[0]!r}, so x "
            "and y are empty. They are read from coords in the slide's own file, or in its .h5 "
            "in h5_files or patches beside its folder."
        )
        warn(Note("no_coordinates", text, slides=unplaced))
