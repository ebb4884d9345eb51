"""Recognising the columns of other endpoints, which must not become features."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from torchpic.data.cells import UNKNOWN
from torchpic.data.io.names import words
from torchpic.data.io.table import Table

_ENDPOINT = "os|dfs|pfs|dss|rfs|efs|dfi|pfi|dmfs|drfs|mfs|css|bcss|lrfs|ttp|bcr"
# These are endpoints only before a measure, as in PF_STATUS.
_CLIPPED = "pf|df|ttnt|tfi|dmfi|dmf|lrc|dfr|idfs|ddfs|rfi|tte"
_DURATION = "time|months?|days?|years?|weeks?|date"
_MEASURE = f"{_DURATION}|status|event|ind|indicator|cens|censor(?:ed)?|cnsr"
_RELAPSE = "recurrence|recur|recurred|relapsed?|progression|progressed"
_FAILURE = f"{_RELAPSE}|event|surv|fu|lfu"
_WHERE = "local|distant|regional|loco ?regional|nodal|biochemical|tumou?r|disease|any|first|or|and"
# Metastasis alone is a part of the stage; only with a duration is it an endpoint.
_SPREAD = "metastasis|metastases|mets?"
_UNIT = "[dmy]|mos?|mths?|yrs?|wks?"
_HORIZON = rf"\d+ (?:{_UNIT}|{_DURATION})"
_ENDPOINT_NAME = re.compile(
    rf"(?:.* )?(?:{_ENDPOINT}|{_FAILURE}) ?(?:\d )?(?:free )?(?:{_MEASURE})(?: .*)?"
    rf"|(?:.* )?(?:{_CLIPPED}) (?:{_MEASURE})(?: .*)?"
    rf"|(?:{_MEASURE}) (?:to |of )?(?:{_ENDPOINT}|{_FAILURE})(?: .*)?"
    rf"|(?:x )?(?:{_ENDPOINT}|{_FAILURE}) (?:{_UNIT}|[te]|cr|flag|outcome|(?:at )?{_HORIZON})"
    rf"|(?:{_ENDPOINT}) (?:from|since) .*|(?:[te]|(?:x )?{_HORIZON}) (?:{_ENDPOINT}|{_FAILURE})"
    rf"|(?:(?:{_WHERE}|{_RELAPSE}) )*(?:{_RELAPSE})(?: (?:{_WHERE}|{_RELAPSE}|{_SPREAD}))*"
    rf"|(?:.* )?(?:{_DURATION}) (?:.* )?(?:to|until) (?:(?:{_WHERE}) )*(?:{_RELAPSE}|{_SPREAD})"
    rf"(?: .*)?|(?:(?:{_WHERE}) )*(?:{_SPREAD}) (?:free|{_DURATION})(?: .*)?"
    r"|(?:.* )?(?:survival|vital status|death|dead|died|deceased|alive|follow ?ups?|cnsr"
    r"|censor(?:ed|ship|ing)?|last (?:contact|communication|known|seen|visit)"
    r"|new (?:tumou?r|neoplasm) event"
    r"|(?:treatment|therapy) (?:outcome|success)|best (?:overall )?response"
    rf"|(?:disease|event|{_RELAPSE}) free)(?: .*)?"
    rf"|(?:x )?(?:{_FAILURE})|time|status|fustat|[rd] ?time|(?:death|relapse|recur)time"
    r"|person neoplasm cancer status|tumou?r status|(?:(?:date|year|int) )?dod"
    # MSK's current age is that at the last contact, and TCGA took some consents by death.
    r"|age current|current age deid|consent type|days to consent"
    r"|(?:year|int) contact|disease response|(?:durable )?clinical benefit"
    r"|(?:days to )?additional (?:surgery|radiation|pharmaceutical) .*"
    rf"|(?:{_RELAPSE})(?: or (?:{_RELAPSE}))? (?:type|(?:anatomic )?site|location)s?"
    rf"|(?:type|site|location) of (?:(?:{_WHERE}) )*(?:{_RELAPSE})|progress free .*"
)
# The portals' names. In a table of one's own, some of these may well be known at the start.
_LATER_IN_DOWNLOADS = re.compile(
    rf"(?:.* )?(?:first event|most recent|last l?fu|(?:site|sites|number) of (?:{_RELAPSE})s?"
    rf"|age at (?:first )?(?:{_RELAPSE})|platinum (?:status|free|interval)|mortality)(?: .*)?"
    rf"|nte .*|(?:{_ENDPOINT}) .* (?:{_MEASURE})|current age|days to (?:psa|collection)"
    r"|performance status days to|days to performance status.*|(?:current|patient|living) status"
    r"|(?:clinical )?outcome|(?:treatment|tumou?r|recist) response"
    r"|time on treatment|treatment duration|duration of (?:therapy|treatment).*"
)
# PFI, X_RFS or PFI.1; but OS9 and DSS1 are genes.
_ABBREVIATION = re.compile(rf"(?:x?[_.])?({_ENDPOINT})(?:[._]\d\d?)?", re.IGNORECASE)
# What is known at the start of follow-up is a fair feature.
_BASELINE = re.compile(
    r"\b(?:prior|previous|history|family|score|risk|predicted|cell|pathway|signature)\b"
)
# A quick test that spares thousands of gene names the slower one.
_PERHAPS_ENDPOINT = re.compile(
    rf"{_ENDPOINT}|{_FAILURE}|time|status|dea[dt]|died|deceased|alive|follow|cens|cnsr|last|free"
    rf"|met|outcome|success|response|dod|contact|benefit|additional|current|consent|{_CLIPPED}",
    re.IGNORECASE,
)
# The GDC puts the name of a column's table before it, and Xena after it.
_GDC_TABLE = re.compile(
    r"^(?:cases|demographic|diagnoses|treatments)\.|\.(?:demographic|diagnoses)$"
)
# What a status column holds, whatever its name; cBioPortal puts 0: or 1: before each.
_STATUS = re.compile(
    r"[01] ?: ?.*(?:censor|living|alive|dead|deceased|progress|recur|relaps|free|event).*"
    r"|dead|alive|censored|recurred/progressed|diseasefree",
    re.IGNORECASE,
)
_GENE_SYMBOL = re.compile(r"[A-Z][A-Za-z0-9.\-]*(?:\|\d+)?")
_MATRIX_WIDTH = 50
_DURATIONS = ("time", "months", "days")
_STEM = re.compile(rf"(.+)([_. ])(?:{'|'.join(_DURATIONS)})")


def is_endpoint(table: Table, position: int) -> bool:
    """Say whether a column, by its name or its codes, was recorded during follow-up."""
    if position in table.texts and _holds_status(table, position):
        return True
    name = table.names[position]
    if table.is_lenient and _is_endpoint_name(name, _LATER_IN_DOWNLOADS):
        return True
    if not _PERHAPS_ENDPOINT.search(name):
        return False
    found = _ABBREVIATION.fullmatch(name) or _ABBREVIATION.fullmatch(" ".join(words(name)))
    if found is None:
        return _is_endpoint_name(name)
    # EFS and BCR are genes as well, so a bare abbreviation needs more to show.
    short = found[1].lower()
    values = table.values[:, position]
    is_code = len(np.unique(values[~np.isnan(values)])) <= 3
    if (not is_code and (values < 0).mean() > 0.1) or (
        short != "os" and _stands_among_genes(table, position)
    ):
        return False
    if short not in ("efs", "bcr") or (is_code and short == "efs"):
        return True
    partner = re.compile(rf"{short}[\W_]*(?:{_MEASURE})", re.IGNORECASE)
    return any(map(partner.fullmatch, table.names))


def _holds_status(table: Table, position: int) -> bool:
    codes = {text for text in set(table.text(position)) if text and text.casefold() not in UNKNOWN}
    is_status = 1 < len(codes) <= 4 and all(map(_STATUS.fullmatch, codes))
    return is_status and not _BASELINE.search(" ".join(words(table.names[position])))


def _is_endpoint_name(name: str, pattern: re.Pattern[str] = _ENDPOINT_NAME) -> bool:
    phrase = " ".join(words(_GDC_TABLE.sub("", name)))
    return pattern.fullmatch(phrase) is not None and not _BASELINE.search(phrase)


def _stands_among_genes(table: Table, position: int) -> bool:
    """Say whether a column of a wide table has numbers under gene symbols all around it."""
    width = len(table.names)
    if width < _MATRIX_WIDTH or position in table.texts:
        return False
    around = [at for at in range(position - 3, position + 4) if 0 <= at < width]
    names = [table.names[at] for at in around]
    return (
        not any(at in table.texts for at in around)
        and all(_GENE_SYMBOL.fullmatch(name) and not _is_endpoint_name(name) for name in names)
        and sum(_ABBREVIATION.fullmatch(name) is not None for name in names) == 1
    )


def paired_endpoints(names: Sequence[str]) -> set[str]:
    """Return the names that pair up as an endpoint's do, such as MET_MONTHS and MET_STATUS."""
    folded = {name.casefold(): name for name in names}
    paired: set[str] = set()
    for name in folded:
        if name.endswith(_DURATIONS) and (found := _STEM.fullmatch(name)):
            # Some studies drop the last letter: DSS_MONTHS goes with DS_STATUS.
            stems = [found[1], found[1][:-1]] if re.fullmatch(r"\w{2,3}s", found[1]) else [found[1]]
            codes = [found[2].join(pair) for pair in product(stems, ("status", "event", "censor"))]
            # Xena's form, in which OS goes with OS.time.
            codes += [found[1]] if found[2] == "." else []
            if partners := [code for code in codes if code in folded]:
                paired.update(folded[key] for key in (name, *partners))
        # Bioconductor's form, in which t.tdm goes with e.tdm.
        elif name.startswith("t.") and f"e{name[1:]}" in folded:
            paired.update((folded[name], folded[f"e{name[1:]}"]))
    return paired
