"""The columns that are known to be other endpoints. The test for leaks judges all the rest."""

import re

from torchpic.data.cells import UNKNOWN
from torchpic.data.io.table import Table
from torchpic.data.outcome_words import tells_of_follow_up

_PORTAL_COLUMNS = frozenset(
    # cBioPortal
    {f"{stem}_{part}" for stem in ("os", "dfs", "pfs", "dss") for part in ("months", "status")}
    | {"days_last_followup", "days_to_last_followup"}
    | {"age_current", "current_age", "current_age_deid"}
    | {"person_neoplasm_cancer_status", "new_tumor_event_after_initial_treatment"}
    | {"primary_therapy_outcome_success", "treatment_outcome_first_course", "first_event"}
    | {"overall_survival_(months)", "disease_free_(months)", "progress_free_survival_(months)"}
    # The GDC
    | {"vital_status", "days_to_death", "year_of_death", "cause_of_death"}
    | {"days_to_last_follow_up", "days_to_follow_up", "days_to_recurrence"}
    | {"last_known_disease_status", "days_to_last_known_disease_status"}
    | {"progression_or_recurrence", "disease_response", "lost_to_followup", "consent_type"}
    # Xena, and TCGA's Clinical Data Resource
    | {"death_days_to", "last_contact_days_to", "tumor_status", "new_tumor_event_dx_days_to"}
    | {"new_tumor_event_type", "new_tumor_event_site"}
    | {"_os", "_os_ind", "_rfs", "_rfs_ind", "_event", "_time_to_event"}
    | {"days_to_new_tumor_event_after_initial_treatment", "new_neoplasm_event_type"}
    | {"followup_treatment_success", "followup_case_report_form_submission_reason"}
    | {"lost_follow_up", "_time_to_event_unit", "performance_status_scale_timing"}
)
# Xena pairs each of these with its time, as in OS and OS.time. Alone, it may mean anything.
_XENA_EVENTS = ("os", "dss", "dfi", "pfi", "pfs", "rfs")
# Xena's treatments of a new tumour, and its units, which only those with an outcome have.
_XENA_LATER = re.compile(
    r"(?:days_to_)?additional_(?:surgery_\w+_procedure|(?:pharmaceutical|radiation)_therapy)"
    rf"|_?(?:{'|'.join(_XENA_EVENTS)})_unit"
)
# The GDC puts the name of a column's table before it, and Xena after it.
_GDC_TABLE = re.compile(
    r"^(?:cases|demographic|diagnoses|follow_ups)\.|\.(?:demographic|diagnoses)$"
)
_JOINERS = str.maketrans(" .-", "___")
# cBioPortal's codes of a status, such as 0:CENSORED and 1:PROGRESSION.
_STATUS_CODE = re.compile(r"[01] ?:.*(?:censor|living|alive|dead|deceased|progress|recur|free).*")


def is_endpoint(table: Table, position: int) -> bool:
    """Say whether a column is a portal's endpoint, or one of a pair X_MONTHS and X_STATUS."""
    name = _GDC_TABLE.sub("", table.names[position].casefold()).translate(_JOINERS)
    if name in _PORTAL_COLUMNS:
        return True
    if _XENA_LATER.fullmatch(name):
        return True
    if table.is_series and tells_of_follow_up(table.names[position], _codes(table, position)):
        return True
    if (stem := name.removesuffix("_time")) in _XENA_EVENTS:
        return stem != name or bool(table.index.alike(f"{stem}_time"))
    stem, _, part = name.rpartition("_")
    if stem and part in ("months", "status"):
        times, statuses = (table.index.alike(f"{stem}_{end}") for end in ("months", "status"))
        # SMOKING_MONTHS beside never, former and current is no endpoint.
        if times and statuses and not table.is_wordy(times[0]):
            return len(_codes(table, statuses[0])) <= 2 or _holds_status(table, statuses[0])
    return position in table.texts and _holds_status(table, position)


def _holds_status(table: Table, position: int) -> bool:
    """Say whether a column holds cBioPortal's codes of a status."""
    codes = _codes(table, position)
    return bool(codes) and all(map(_STATUS_CODE.fullmatch, codes))


def _codes(table: Table, position: int) -> set[str]:
    return {text.casefold() for text in set(table.text(position))} - UNKNOWN - {""}
