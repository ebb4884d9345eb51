"""``load``."""

from typing import Any

from torchpic.files import PathLike
from torchpic.results import saving
from torchpic.results.competing import CompetingRisks
from torchpic.results.result import PICResult


# With Any in place of CompetingRisks, typed callers who expect one model need not narrow.
def load(path: PathLike) -> PICResult | Any:
    """Read what ``PICResult.save`` or ``CompetingRisks.save`` wrote. Nothing in the file is run."""
    state = saving.read(path)
    return (CompetingRisks if saving.holds_causes(state) else PICResult).from_state_dict(state)
