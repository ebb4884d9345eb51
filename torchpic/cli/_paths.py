"""What the commands make of the paths in ``--data.*``."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torchpic.data.options import as_paths
from torchpic.messages import InputError


def data_name(path: str | None) -> str:
    """Return the data's bare name, after which a default folder is called.

    >>> data_name("studies/brca.tsv.gz"), data_name("builtin:pbc"), data_name("luad/")
    ('brca', 'pbc', 'luad')
    """
    return re.split(r"[:/\\]", (path or "").rstrip("/\\"))[-1].partition(".")[0]


def check_inputs_are_safe(data: Mapping[str, Any], outputs: Iterable[Path]) -> None:
    """Refuse to write over a file that the ``--data.*`` options name."""
    written = {output.resolve() for output in outputs}
    for key in (
        "path",
        "features_path",
        "samples_path",
        "val_path",
        "visits_path",
        "sequenced_path",
    ):
        if any(Path(path).expanduser().resolve() in written for path in as_paths(data.get(key))):
            raise InputError(
                "output_replaces_input",
                f"--data.{key} is {data[key]!r}, which the outputs would replace. Change --out.",
                option=key,
                path=data[key],
            )
