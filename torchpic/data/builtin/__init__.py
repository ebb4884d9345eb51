"""Cohorts known by name: four that ship with the package, and those of SurvSet."""

import warnings
from dataclasses import replace
from importlib import resources

import pandas as pd

from torchpic.data.io.formats import open_table
from torchpic.data.io.frames import table_from_frame
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import ReadOptions
from torchpic.messages import InputError, import_extra, listed, nearest_hint

PREFIXES = ("builtin:", "survset:")

# Each with its study and its event column.
SHIPPED = {
    "pbc": ("Mayo Clinic trial in primary biliary cirrhosis", "death"),
    "lung": ("North Central Cancer Treatment Group", "death"),
    "gbsg": ("German Breast Cancer Study Group", "event"),
    "mgus2": ("Mayo Clinic cohort with monoclonal gammopathy", "status"),
}
# What their sources say of the event column, and the unit of the column "time".
_OUTCOMES = {
    "pbc": ("death", "days"),
    "lung": ("death", "days"),
    "gbsg": ("recurrence-free survival", "days"),
    "mgus2": ("progression or death", "months"),
}
_SURVSET_ALIASES = {"mcl": "mclcleaned"}
# Columns recorded after the outcome: the cause of death, and function at two months or death.
_SURVSET_LEAKS = {"flchain": "fac_chapter", "support2": "fac_sfdm2"}


def open_named(path: str, options: ReadOptions) -> tuple[Table, ReadOptions]:
    """Return the table of ``builtin:NAME`` or ``survset:NAME``, and options naming its outcome."""
    prefix, _, name = path.partition(":")
    table, event = _open_shipped(name, options) if prefix == "builtin" else _open_survset(name)
    table.source = path
    named_id = next((column for column in ("id", "pid") if column in table.names), None)
    if prefix == "survset" and "entry" in table.names:
        options = replace(options, entry=options.entry or "entry", subject=options.subject or "pid")
    elif prefix == "survset" and options.repeated == "refuse":
        # Some cohorts have a row for each eye.
        has_repeats = len(set(table.text(table.column("pid", "id")))) < len(table)
        options = replace(options, subject=options.subject or ("pid" if has_repeats else None))
    if prefix == "builtin" and options.time in (None, "time") and options.start is None:
        endpoint, unit = _OUTCOMES[name.lower()]
        options = replace(options, time_unit=options.time_unit or unit)
        if options.event in (None, event) and options.event_values is None:
            options = replace(options, endpoint=options.endpoint or endpoint)
    return table, replace(
        options,
        time=options.time or "time",
        event=options.event or event,
        id=options.id or named_id,
    )


def _open_shipped(name: str, options: ReadOptions) -> tuple[Table, str]:
    key = name.lower()
    if key not in SHIPPED:
        message = (
            f"There is no built-in cohort {name!r}.{nearest_hint(name, SHIPPED)} There are "
            f"{listed(list(SHIPPED))}, and those of SurvSet as survset:NAME."
        )
        raise InputError("unknown_cohort", message, name=name)
    study, event = SHIPPED[key]
    with resources.as_file(resources.files(__package__) / f"{key}.csv") as file:
        table = open_table(file, "main", options)
    message = f"{study}; from the R package survival, by Terry Therneau (LGPL >= 2)."
    table.notes.add("credit", message)
    return table, event


def _open_survset(name: str) -> tuple[Table, str]:
    loader = import_extra("SurvSet.data", "survset", f"The cohort {name!r}").SurvLoader()
    known = {cohort.lower(): cohort for cohort in loader.df_ds["ds"]}
    cohort = known.get(_SURVSET_ALIASES.get(name.lower(), name.lower()))
    if cohort is None:
        hint = nearest_hint(name, [*SHIPPED, *known.values()])
        message = f"There is no cohort {name!r} in SurvSet.{hint}"
        raise InputError("unknown_cohort", message, name=name)
    with warnings.catch_warnings():
        # Its tables were saved by an older NumPy.
        warnings.filterwarnings("ignore", "numpy.core", DeprecationWarning)
        loaded = loader.load_dataset(cohort)
    frame: pd.DataFrame = loaded["df"].reset_index(drop=True)
    if "time2" in frame:
        frame = frame.rename(columns={"time": "entry", "time2": "time"})
    notes = Notes()
    message = f"From SurvSet, by Erik Drysdale (GPL-3), which took it from {loaded['ref']}"
    notes.add("credit", message)
    if leak := _SURVSET_LEAKS.get(cohort):
        frame = frame.drop(columns=leak)
        message = f"Left out {leak!r}, which gives the event away."
        notes.add("left_out_columns", message, reason="endpoints", columns=[leak])
    roles = [column for column in ("pid", "event", "entry", "time") if column in frame]
    features = [column for column in frame.columns if column not in roles]
    factors = {column: "category" for column in features if column.startswith("fac_")}
    table = table_from_frame(frame[roles + features].astype(factors), cohort)
    # Its features are curated, so none is taken for an id or an endpoint by its name.
    table.matrix_start = len(roles)
    table.notes += notes
    return table, "event"
