"""What ``torchpic inspect`` says of a study's files, of columns, and of a matrix or a MAF."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchpic.data import Cohort, ReadOptions
from torchpic.data.cohort.orient import is_label_name
from torchpic.data.cohort.sources import listed_readers
from torchpic.data.data_types import CLINICAL
from torchpic.data.io.formats import is_text_file
from torchpic.data.io.maf import list_kind
from torchpic.data.io.table import Table
from torchpic.data.matrix import sample_of
from torchpic.data.notes import Notes
from torchpic.data.study import Study, is_study
from torchpic.data.study.profiles import best_version
from torchpic.messages import counted, listed
from torchpic.results.text import text_table, wrapped

_LEAST_MATRIX, _MOST_COLUMNS, _MOST_LEVELS = 10, 80, 15
_HOW_TO_JOIN = "Found no endpoint. Inspect the clinical table, with this in --data.features_path."


def describe_study(path: Path, options: ReadOptions) -> tuple[Table, list[str]]:
    """Print a study's data types and their overlap. Return its main table, and ``types``."""
    study = Study(path, options)
    every = [profile for profiles in study.versions.values() for profile in profiles]
    pointers = [profile.file.name for profile in every if profile.file.is_pointer]
    study.versions = versions = {
        kind: real
        for kind, profiles in study.versions.items()
        if (real := [profile for profile in profiles if not profile.file.is_pointer])
    }
    chosen = study.choose()
    table, used = study.table(chosen), [profile.file for profile in chosen.values()]
    sizes = counted(len(table), "patient"), counted(len(study.samples), "sample")
    print(f"The study {study.catalog.source}: {' and '.join(sizes)}")
    rows = [
        [
            profile.file.name,
            kind,
            profile.file.scale[1] if kind not in ("mutation", "fusion") else "changes",
            f"{len(profile.patients(study.samples)):,}",
            "yes" if profile.file in used else "no",
        ]
        for kind, profiles in versions.items()
        for profile in profiles
    ]
    if rows:
        print(f"\nData types\n{text_table(['file', 'type', 'holds', 'patients', 'used'], rows)}")
    if names := listed(pointers, 30):
        print(wrapped(f"  Only Git LFS pointers, until git lfs pull fetches them: {names}."))
    best = {kind: best_version(versions[kind], study.samples) for kind in versions} | chosen
    _print_overlap({kind: profile.patients(study.samples) for kind, profile in best.items()})
    # Where some files are Git LFS pointers, name the real ones: a fit could choose a pointer.
    named = [profile.file.name if pointers else kind for kind, profile in chosen.items()]
    return table, options.types or [CLINICAL, *named]


def _print_overlap(patients: Mapping[str, set[str]]) -> None:
    if len(patients) > 1:
        rows = [
            [kind, *(f"{len(having & others):,}" for others in patients.values())]
            for kind, having in patients.items()
        ]
        print("\nPatients with both types", text_table(["", *patients], rows), sep="\n")


def describe_columns(cohort: Cohort) -> None:
    """Print each clinical feature's range or levels, for writing ``where`` and ``levels``."""
    features = sample_of(cohort.features)
    names = [name for name in features if cohort.types.get(str(name), CLINICAL) == CLINICAL]
    lines = [f"  {name!r}: {_contents(features[name])}" for name in names[:_MOST_COLUMNS]]
    if len(names) > _MOST_COLUMNS:
        lines.append(f"  And {len(names) - _MOST_COLUMNS:,} more.")
    if lines:
        wrapped_lines = (wrapped(line).replace("\n", "\n  ") for line in lines)
        print("\nClinical features" if cohort.types else "\nFeatures", *wrapped_lines, sep="\n")


def _contents(column: "pd.Series[Any]") -> str:
    gaps = f"; {count:,} missing" if (count := column.isna().sum()) else ""
    if column.dtype != "category":
        return f"{column.min():g} to {column.max():g}{gaps}"
    counts = column.value_counts(sort=False)
    shown = counts[counts.index.isin(counts.nlargest(_MOST_LEVELS).index)]
    more = f" and {len(counts) - len(shown):,} more" if len(shown) < len(counts) else ""
    return ", ".join(f"{level!r} ({size:,})" for level, size in shown.items()) + more + gaps


def describe_series(table: Table, has_endpoint: bool) -> None:
    """Print what each characteristic of a GEO series holds, for choosing the endpoint."""
    names = table.names[: table.matrix_start]
    probes = counted(len(table.names) - len(names), "probe")
    print(f"The GEO series {table.source}: {counted(len(table), 'sample')} and {probes}")
    print("\nCharacteristics")
    for at, name in enumerate(names):
        values = listed([*dict.fromkeys(filter(None, table.text(at)))], 4) or "no values"
        print(wrapped(f"  {name!r}: {values}").replace("\n", "\n  "))
    if not has_endpoint:
        print(f"\n{_HOW_TO_JOIN}\nOr name two of these in --data.time and --data.event.")


def describe_changes(name: str, options: ReadOptions) -> bool:
    """Describe a MAF, a folder of them or a like list, and say whether this is one."""
    path = Path(name).expanduser()
    if not is_study(path) and (not is_text_file(path) or list_kind(path, options.encoding) is None):
        return False
    ((kind, read),) = listed_readers(replace(options, features_path=name), ()).items()
    table = read(None, notes := Notes())
    size = f"{counted(len(table), 'sample')} and {counted(len(table.names) - 1, 'gene')}"
    print(f"{table.source}: {kind} data of {size}", *map(wrapped, notes), _HOW_TO_JOIN, sep="\n")
    return True


def describe_matrix(table: Table) -> bool:
    """Describe a table of nothing but labels and numbers, and say whether this is one."""
    labels = [at for at, name in enumerate(table.names) if not at or is_label_name(name)]
    others = [name for at, name in enumerate(table.names) if at not in labels]
    if len(others) < _LEAST_MATRIX or any(table.is_wordy(at) for at in {*table.texts} - {*labels}):
        return False
    rows = listed(list(table.verbatim(0)), 3)
    print(wrapped(f"A matrix, with the rows {rows} and the columns {listed(others, 3)}."))
    print(_HOW_TO_JOIN)
    return True
