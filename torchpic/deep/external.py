"""Reading a second file for held-out metrics, and making sure that it is held out."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from torchpic.data import Cohort, ReadOptions, builtin, read_cohort
from torchpic.data.cohort.genes import Trained
from torchpic.data.cohort.slides import SlideOptions
from torchpic.data.guards.ids import patient_column, tcga_patient
from torchpic.data.io.table import Table
from torchpic.data.matrix import sample_of
from torchpic.data.opening import open_main, trained_files, without_absent_columns
from torchpic.data.reading import cohort_of
from torchpic.data.recipe import Recipe
from torchpic.data.slides import SlideCohort, read_slide_cohort
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import Roster, input_digests
from torchpic.messages import InputError, Note, listed, option, option_name, warn


def read_external(
    val_path: str, path: str, cohort: Cohort, recipe: Recipe, slides: SlideOptions | None
) -> Cohort:
    """Read ``val_path`` as ``cohort`` was read from ``path``; refuse it if they share subjects."""
    options = recipe.options
    if Path(val_path).expanduser().resolve() == Path(path).expanduser().resolve():
        raise _not_held_out(val_path, "is the training data")
    if cohort.is_joined_by_position:
        raise InputError(
            "features_have_no_ids",
            f"{option_name('data.features_path')} {options.features_path!r} has no ids, so its "
            "rows belong to the training subjects and not to those of "
            f"{option_name('data.val_path')}. Put both cohorts' features in one file with ids, or "
            f"use {option('data.val_share')}.",
            path=options.features_path,
        )
    files = trained_files(cohort.types, recipe.files)
    training_table, table = (_main_table(each, options, files) for each in (path, val_path))
    fitting = options
    if training_table is not None and table is not None:
        fitting = without_absent_columns(options, [training_table], table)
    if slides is not None and isinstance(cohort, SlideCohort):
        width = cohort.files[0][0].width
        other: Cohort = read_slide_cohort(val_path, slides.for_validation(), width, **vars(fitting))
    elif table is None:
        other = read_cohort(val_path, **vars(fitting))
    else:
        other = cohort_of(table, fitting, trained=Trained.of(recipe.encoder))
    trained = _patients(cohort, training_table, options.patient)
    others = _patients(other, table, options.patient)
    shared = [name for name in others if name in trained]
    # Two cohorts may each number their subjects from 1. Such ids count as shared only if most
    # have the same outcome in both, or if one features file serves both.
    if options.features_path is None and all(name.isdigit() for name in shared):
        same = [name for name in shared if trained[name] == others[name]]
        shared = same if 2 * len(same) > len(shared) else []
    if shared:
        raise _not_held_out(
            val_path,
            f"shares {len(shared):,} ids or patients with the training data, such as "
            f"{listed(shared, 3)}",
            " If they are other people, give them ids of their own.",
        )
    if isinstance(cohort, SlideCohort) and isinstance(other, SlideCohort):
        known = {file.digest for files in cohort.files for file in files}
        if same := [file.name for files in other.files for file in files if file.digest in known]:
            raise _not_held_out(val_path, f"has slides of the training data, {listed(same, 3)}")
    _refuse_copies(val_path, cohort, other)
    return other


def warn_of_overlap(what: str) -> None:
    """Say that metrics on these subjects are not held out."""
    text = f"{what} seems to hold subjects that were fitted, so its metrics are optimistic."
    warn(Note("assessed_on_fitted", text))


def _not_held_out(val_path: str, why: str, more: str = "") -> InputError:
    return InputError(
        "not_held_out",
        f"{option_name('data.val_path')} {str(val_path)!r} {why}, so it is not held out. Give "
        f"other subjects, or use {option('data.val_share')}.{more}",
        path=str(val_path),
    )


def _main_table(path: str, options: ReadOptions, files: Mapping[str, str] | None) -> Table | None:
    if str(path).startswith(builtin.PREFIXES):
        return None
    return open_main(path, options, files=files)[0]


def _patients(
    cohort: Cohort, table: Table | None, named: str | None
) -> dict[str, tuple[float, bool]]:
    """Return the outcome under each id and each patient's name. Row numbers are left out.

    Args:
        named: The column of patients, if that option is set.
    """
    outcomes = list(zip(cohort.time.tolist(), cohort.event.tolist(), strict=True))
    by_id = dict(zip(cohort.ids.tolist(), outcomes, strict=True))
    found = {}
    if cohort.id_column is not None or not all(name.isdigit() for name in by_id):
        found = {tcga_patient(name): end for name, end in by_id.items() if name[:4] != "row "}
    if cohort.subject is not None:
        found |= dict(zip(map(str, cohort.subject.tolist()), outcomes, strict=True))
    if table is not None:
        at = patient_column(table) if named is None else table.column(named, "patient")
        id_at = None if cohort.id_column is None else table.index.find(cohort.id_column)
        if at is not None:
            ids = map(str, range(1, len(table) + 1)) if id_at is None else table.text(id_at)
            pairs = zip(table.text(at), ids, strict=True)
            found |= {patient: by_id[name] for patient, name in pairs if patient and name in by_id}
    return found


def _refuse_copies(val_path: str, cohort: Cohort, other: Cohort) -> None:
    """Catch the same subjects under no ids, or under new ones."""
    frames = [sample_of(each.features) for each in (cohort, other)]
    common = sorted(set.intersection(*({*frame.select_dtypes("number")} for frame in frames)))
    trained, others = _roster(frames[0][common], cohort), _roster(frames[1][common], other)
    if trained.has_copies_in(others):
        raise _not_held_out(val_path, "repeats rows of training, in features and outcome alike")
    if trained.overlaps(others):
        warn_of_overlap(f"{option_name('data.val_path')} {str(val_path)!r}")


def _roster(features: pd.DataFrame, cohort: Cohort) -> Roster:
    values = features.to_numpy(dtype=np.float64)
    inputs = input_digests(np.where(np.isnan(values), np.inf, values), len(values))
    return Roster.of(inputs, Outcomes(cohort.event, cohort.time))
