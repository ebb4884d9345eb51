"""Reading a cohort, or many outcomes on one table of features."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, cast

from torchpic.data import builtin
from torchpic.data.cohort import Cohort, Screen
from torchpic.data.cohort.assembly import assemble
from torchpic.data.cohort.genes import named_alike
from torchpic.data.cohort.outcomes import likely_outcomes, named_outcome, pair_columns
from torchpic.data.cohort.sources import StudyTable
from torchpic.data.io.frames import Frame
from torchpic.data.io.table import Table
from torchpic.data.matrix import Matrix
from torchpic.data.opening import open_main, without_absent_columns
from torchpic.data.options import Outcome, ReadOptions, as_names
from torchpic.data.preparation import Preparation
from torchpic.data.stacking import in_study, stack, with_unaltered_genes
from torchpic.data.study_scales import digest_of, name_parts
from torchpic.files import PathLike
from torchpic.inputs.features import is_frame
from torchpic.messages import InputError, Note, collected_warnings, listed, option

_Source = PathLike | Frame


def read_cohort(
    path: _Source | Sequence[_Source] | Mapping[str, _Source], **options: Any
) -> Cohort:
    """Read one cohort: its outcome, its design and its features.

    Args:
        path: A table with one row a subject: a file, a DataFrame of pandas or Polars,
            ``"builtin:NAME"`` or ``"survset:NAME"``. Or a cBioPortal study's folder or archive.
            Or several of these, as a list or by name. They are stacked, on the features that they
            share, each scaled within its study, and ``strata`` tells the studies apart.
        **options: The fields of ``ReadOptions``. A file needs ``time`` and ``event``. Several
            studies also take the ``transform`` of a ``Preparation``, which comes before scaling.

    Raises:
        ValueError: If the files could be read in more than one way. The message names the cell
            and the option that settles it.

    >>> cohort = read_cohort("builtin:pbc", strata="sex")
    >>> cohort.features.shape, int(cohort.event.sum())
    ((276, 16), 111)
    """
    paths = _by_name(path) if isinstance(path, list | tuple) else None
    # A dictionary of columns is no dictionary of studies.
    if isinstance(path, Mapping) and all(
        isinstance(given, str | os.PathLike) or is_frame(given) for given in path.values()
    ):
        paths = dict(path)
    if paths is not None:
        if len(paths) > 1:
            transform = Preparation(transform=options.pop("transform", None)).transform
            return _read_stacked(paths, ReadOptions.from_keywords(options), transform)
        if not paths:
            raise InputError("no_data", f"{option('data.path')} is empty. Give a study or more.")
        (path,) = paths.values()
    return cohort_of(*open_main(cast(_Source, path), ReadOptions.from_keywords(options)))


def _by_name(paths: Sequence[_Source]) -> dict[str, _Source]:
    """Call each study by its file, with as many of the folders above as tell them apart."""
    parts = [name_parts(path) or [f"study {at}"] for at, path in enumerate(paths, 1)]
    for depth in range(1, max(map(len, parts), default=1) + 1):
        names = ["/".join(each[-depth:]) for each in parts]
        if len({*names}) == len(names):
            return dict(zip(names, paths, strict=True))
    twice = sorted({each[-1] for each in parts if parts.count(each) > 1})
    text = f"Two studies are called {listed(twice)}. Give each once, or rename one."
    raise InputError("repeated_studies", text, studies=twice)


def _read_stacked(paths: Mapping[str, _Source], options: ReadOptions, transform: Any) -> Cohort:
    """Read each study by itself, and stack them."""
    files: Any = options.features_path
    has_file_each = isinstance(files, dict) and files.keys() == paths.keys()
    if options.on_disk or (not has_file_each and isinstance(files, list | dict) and len(files) > 1):
        text = (
            "Several studies are scaled in memory, with one file of features for all or one for "
            f"each. Leave out {option('data.on_disk')}, and give {option('data.features_path')} "
            f"one file, or one under each of the names {listed([*paths], 20)}."
        )
        raise InputError("options_conflict", text, options=["path", "features_path"])
    opened, studies = {}, {}
    # ``stack`` gives the warnings again, each with its study.
    with collected_warnings():
        for name, path in paths.items():
            its_file = files[name] if has_file_each else files
            with in_study(name):
                opened[name] = open_main(
                    path, replace(options, features_path=its_file, on_disk=False)
                )
        _check_endpoint(opened)
        tables = [table for table, _ in opened.values()]
        kinds = [{*table.files} for table in tables if isinstance(table, StudyTable)]
        for name, (table, settings) in opened.items():
            with in_study(name):
                if isinstance(table, StudyTable):
                    shared = {
                        k: file
                        for k, file in table.files.items()
                        if all(k in each for each in kinds)
                    }
                    if shared and len(shared) < len(table.files):
                        # Nobody is to be dropped for lacking a data type that cannot be used.
                        table = open_main(paths[name], settings, files=shared)[0]
                    assert isinstance(table, StudyTable)
                    table.is_one_of_many = True
                opened[name] = table, without_absent_columns(settings, tables, table)
                study = studies[name] = cohort_of(*opened[name])
            if isinstance(study.features, Matrix) or (
                study.is_joined_by_position and not has_file_each
            ):
                text = (
                    f"The features of {name!r} stay on disk, or have no ids and serve all studies, "
                    "so they cannot be stacked. Give each study a table of its features."
                )
                raise InputError("options_conflict", text, options=["path", "features_path"])
        alike = named_alike([*studies.values()])
        for name, study in zip(paths, alike, strict=True):
            with in_study(name):
                others = [other for other in alike if other is not study]
                studies[name] = with_unaltered_genes(study, *opened[name], others)
    options = replace(options, features_path=None) if has_file_each else options
    return stack(studies, options, transform, {name: digest_of(paths[name]) for name in paths})


def _check_endpoint(opened: Mapping[str, tuple[Table, ReadOptions]]) -> None:
    """Refuse an outcome that some study lacks, with what each has."""
    if lacking := [
        name
        for name, (table, options) in opened.items()
        if not (options.time and options.event)
        or any(table.index.find(c) is None for c in (*table.named(options.time), options.event))
    ]:
        each = "; ".join(f"{name!r} has {likely_outcomes(t)}" for name, (t, _) in opened.items())
        text = (
            f"{option('data.time')} and {option('data.event')} must name an endpoint that every "
            f"study has, in one unit of time, and name none of {listed(lacking)}. {each}."
        )
        raise InputError("no_common_endpoint", text, studies=lacking)


def cohort_of(table: Table, options: ReadOptions, **more: Any) -> Cohort:
    """Do as ``read_cohort`` does, for an open table. ``assemble`` takes the other arguments."""
    outcome = named_outcome(table, options)
    read = assemble(table, {outcome.event: outcome}, options, **more)
    shared = {field.name: getattr(read, field.name) for field in fields(Cohort)}
    return Cohort(**shared | {"event": read.event[0], "time": read.time[0]})


def load_cohort(name: str, **options: Any) -> Cohort:
    """Load "pbc", "lung" or "gbsg", or any cohort of the optional package SurvSet, by name.

    Args:
        name: The cohort. ``"survset:pbc"`` is SurvSet's version of a built-in one.
        **options: The fields of ``ReadOptions``; none is needed.

    >>> load_cohort("lung").features.shape
    (168, 7)
    """
    if not name.startswith(builtin.PREFIXES):
        name = f"{'builtin' if name.lower() in builtin.SHIPPED else 'survset'}:{name}"
    return read_cohort(name, **options)


def read_screen(
    path: PathLike | Frame | Table,
    *,
    outcomes: Mapping[str, Outcome | Mapping[str, Any]] | None = None,
    cohort: str | None = None,
    **options: Any,
) -> Screen:
    """Read many problems that share a table of features: each outcome in each cohort.

    A subject who lacks one outcome is left out of that outcome only. An outcome that cannot
    be read or is biased by those it loses, or a column that a pattern leaves without a partner,
    is listed in ``skipped``.

    Args:
        path: As for ``read_cohort``.
        outcomes: Each outcome's columns, by its name. Without it, the options ``time`` and
            ``event`` give one outcome, or many if both have a ``*``, as in ``"*_MONTHS"``.
        cohort: A column that splits the subjects into cohorts.
        **options: The fields of ``ReadOptions``.
    """
    named = {str(name): _as_outcome(name, given) for name, given in (outcomes or {}).items()}
    expected = [
        column for outcome in named.values() for column in (*as_names(outcome.time), outcome.event)
    ]
    table, settings = open_main(path, ReadOptions.from_keywords(options), expected)
    if settings.causes is not None:
        message = (
            f"{option('data.causes')} does not work in a screen. Give each cause as an outcome "
            "with its own event_values, or fit them together with fit_competing or torchpic fit."
        )
        raise InputError("options_conflict", message, options=["causes"])
    unpaired: dict[str, Note] = {}
    if not named:
        outcome = named_outcome(table, settings)
        time, event, named = outcome.time, outcome.event, {str(outcome.event): outcome}
        if isinstance(time, str) and "*" in f"{time}{event}" and table.index.find(time) is None:
            named, unpaired = pair_columns(table, time, event)
    elif as_names(options.get("time")) or options.get("event"):
        message = (
            f"Give either outcomes or {option('data.time')} and {option('data.event')}, not both."
        )
        raise InputError("bad_option", message, option="outcomes")
    return assemble(table, named, settings, cohort=cohort, unpaired=unpaired)


def _as_outcome(name: str, given: Outcome | Mapping[str, Any]) -> Outcome:
    if isinstance(given, Outcome):
        return given
    try:
        return Outcome(**given)
    except TypeError:
        message = (
            f"The outcome {name!r} is {given!r}. It needs the keys time and event, and may have "
            "event_values and start."
        )
        raise InputError("bad_option", message, option="outcomes") from None
