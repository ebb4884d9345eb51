"""What the names and the codes of columns say about outcomes, where people chose them freely."""

import re
from collections.abc import Collection

from torchpic.data.io.names import words
from torchpic.data.naming import without_brackets

DEATH = "death"
# The first that fits holds: "relapse-free survival" is not about death.
_KINDS = {
    kind: re.compile(rf"\b(?:{pattern})\b")
    for kind, pattern in {
        "death of disease": r"[dc]ss|(?:disease|cancer) (?:specific|related)|cause of"
        r"|(?:death|dead|died) (?:of|from|due to) (?!any|all)\w+",
        "metastasis": r"d?mfs|drfs|tdm|metastas[ie]s",
        "any event": r"efs|event free",
        "progression": r"pf[si]|ttp|progress\w*",
        "relapse": r"[dr]f[si]|ttr|disease free|relaps\w*|rec|recur\w*",
        DEATH: r"os|overall|surv|surviv\w*|death|dead|died|deceased|alive|vital|mortality",
    }.items()
}
_JOINED = re.compile(r"\b(os|[dpre]fs|dss|dmfs|surv)(?=bin|cens|event|ind|stat|time)")
_AFTERWARDS = re.compile(
    r"\b(?:follow\w*|fu|futime|fustat|[rd]time|cens\w*|cnsr|events?|outcomes?|prognosis|respon\w+"
    r"|last (?:\w+ )?(?:contact|visit|status|assessment|news))\b"
    r"|^(?:time|days|months|mths|years) (?:to|until|before)\b"
    r"|^(?:patient |current )?(?:status|time|days|months|years)$"
)
_AT_START = re.compile(r"\b(?:at (?:diagnosis|surgery|baseline|presentation)|nodes?|nodal|stage)\b")
_FATE = re.compile(r"\b(?:dead|death|died|deceased|alive|living|dod|ned|awd|(?:non)?survivor)\b")
_FAILURE_OR_NOT = re.compile(
    r"\b(?:\w+ free|(?P<failure>dead|death|died|deceased|do[cd]|non ?surviv\w+|event"
    r"|(?:relaps|recur|progress|metasta)\w*)|alive|living|censor\w*|no[nt]?|ned|awd)\b"
)


def _phrase(text: str) -> str:
    return _JOINED.sub(r"\1 ", " ".join(words(text)))


def kind_of_outcome(name: str, codes: Collection[str] = ()) -> str | None:
    """Return what a time or a status is about, by its name or else by its codes.

    >>> kind_of_outcome("relapse free survival time_days"), kind_of_outcome("status", ["DOD"])
    ('relapse', 'death')
    """
    for phrase in map(_phrase, (without_brackets(name), name)):
        if kind := next((kind for kind in _KINDS if _KINDS[kind].search(phrase)), None):
            return kind
    return DEATH if any(_FATE.search(code.casefold()) for code in codes) else None


def tells_of_follow_up(name: str, codes: Collection[str] = ()) -> bool:
    """Say whether a column seems to hold what became known only during follow-up."""
    if _AFTERWARDS.search(_phrase(without_brackets(name))):
        return True
    kind = kind_of_outcome(name, codes)
    return kind is not None and not (kind == "metastasis" and _AT_START.search(_phrase(name)))


def is_failure(label: str) -> bool | None:
    """Say whether words such as "no recurrence" or "DOD" mean an event, if they show it."""
    # The first such word decides: "alive with relapse", "dead, not of cancer".
    found = _FAILURE_OR_NOT.search(_phrase(label))
    return None if found is None else found["failure"] is not None


def legend_of(name: str) -> dict[str, bool]:
    """Return whether each code means an event, if the column's name spells that out.

    >>> legend_of("status (0=dead, 1=alive)"), legend_of("survival: alive(1)/dead(2)")
    ({'0': True, '1': False}, {'1': False, '2': True})
    """
    pieces = re.split(r"(?<![^\W_])(\d)(?![^\W_])", name)
    labels = pieces[2::2]
    if labels and not words(labels[-1]):
        # Each code follows its label, and the first label follows the name.
        start = re.split(r"[(\[:]", pieces[0].rstrip(" ([:="))[-1]
        labels = [start, *labels[:-1]]
    meanings = dict(zip(pieces[1::2], map(is_failure, labels), strict=True))
    is_clear = {*meanings.values()} == {True, False}
    return {code: bool(meaning) for code, meaning in meanings.items() if is_clear}
