"""Reading a cohort, or many outcomes on one table of features."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from torchpic.data import builtin
from torchpic.data.cohort import Cohort, Screen
from torchpic.data.cohort.assembly import assemble
from torchpic.data.cohort.outcomes import named_outcome, pair_columns
from torchpic.data.io.frames import Frame
from torchpic.data.io.table import Table
from torchpic.data.opening import open_main
from torchpic.data.options import Outcome, ReadOptions, as_names
from torchpic.files import PathLike
from torchpic.messages import InputError, Note, option


def read_cohort(path: PathLike | Frame, **options: Any) -> Cohort:
    """Read one cohort: its outcome, its design and its features.

    Args:
        path: A table with one row a subject: a file, a DataFrame of pandas or Polars,
            ``"builtin:NAME"`` or ``"survset:NAME"``. Or a cBioPortal study's folder or archive.
        **options: The fields of ``ReadOptions``. A file needs ``time`` and ``event``.

    Raises:
        ValueError: If the files could be read in more than one way. The message names the cell
            and the option that settles it.

    >>> cohort = read_cohort("builtin:pbc", strata="sex")
    >>> cohort.features.shape, int(cohort.event.sum())
    ((276, 16), 111)
    """
    return cohort_of(*open_main(path, ReadOptions.from_keywords(options)))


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
