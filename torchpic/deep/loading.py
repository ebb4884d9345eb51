"""Opening a saved model of any kind."""

from collections.abc import Collection
from typing import Any

from torchpic.files import PathLike
from torchpic.results import saving
from torchpic.results.competing import CompetingRisks
from torchpic.results.result import PICResult


# With Any in place of the other kinds, typed callers who expect a PICResult need not narrow.
def load(path: PathLike, *, trust: Collection[str] = ()) -> PICResult | Any:
    """Open a saved ``PICResult``, ``CompetingRisks`` or ``CrossFit``. Nothing in the file is run.

    Args:
        path: What ``save`` or ``torchpic fit`` wrote.
        trust: Installed packages whose classes a ``CrossFit`` may name as its backbone. For a
            backbone that was built in Python, use ``CrossFit.load``.
    """
    state = saving.read(path)
    kind = state.get("format") if isinstance(state, dict) else None
    if kind == saving.FOLDS_FORMAT:
        # Only now, since a model of arrays needs no pandas.
        from torchpic.deep.ensemble import CrossFit

        return CrossFit.from_state(state, None, trust)
    return (CompetingRisks if kind == saving.CAUSES_FORMAT else PICResult).from_state_dict(state)
