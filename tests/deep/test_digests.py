import hashlib

import numpy as np
import pytest

from torchpic.deep.digests import AS_GIVEN, has_digest
from torchpic.inputs.outcomes import Outcomes

EVENT, TIME = np.array([1, 0, 1, 1]), np.array([3, 5, 8, 9])


def as_format_1(columns):
    text = repr({name: np.asarray(column).tolist() for name, column in columns.items()})
    return AS_GIVEN + hashlib.sha256(text.encode()).hexdigest()


@pytest.mark.parametrize("events", [bool, "uint8", "float32"])
@pytest.mark.parametrize(
    "others",
    [
        {"time": TIME},
        {"time": (TIME / 7).astype("float32"), "strata": ["b", "a", "b", "10"]},
        {"time": TIME * 1.0, "strata": [10, 2, 2, 10], "weight": [1, 0, 2, 2]},
        {"time": TIME, "strata": [0.5, 1.0, 1.0, 0.5], "weight": TIME / 3, "entry": TIME - 0.5},
        {"time": TIME * 1.0, "strata": [True, False, True, True], "entry": TIME - 1},
        {"time": TIME, "strata": ["1", "2", "1", "2"], "weight": [True] * 4},
    ],
)
def test_a_digest_of_either_format_knows_its_outcomes_and_no_others(events, others):
    given = {"event": EVENT.astype(events), **others}
    outcomes, changed = Outcomes.check(**given), Outcomes.check(**given | {"event": 1 - EVENT})
    for digest in (as_format_1(given), outcomes.digest()):
        assert has_digest(outcomes, digest)
        assert not has_digest(changed, digest)
