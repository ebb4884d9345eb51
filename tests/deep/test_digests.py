import numpy as np
import pytest

from torchpic.deep.subjects import changed_columns, column_digests
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes

EVENT, TIME = np.array([1, 0, 1, 1]), np.array([3, 5, 8, 9])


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
def test_a_digest_knows_its_outcomes_and_no_others(events, others):
    given = {"event": EVENT.astype(events), **others}
    outcomes, changed = Outcomes.check(**given), Outcomes.check(**given | {"event": 1 - EVENT})
    assert outcomes.digest() == Outcomes.check(**given | {"event": EVENT}).digest()
    assert outcomes.digest() != changed.digest()


@pytest.mark.parametrize("rows", [2, 300])
def test_column_digests_name_any_changed_column_and_no_other(rows):
    def digests(values):
        return column_digests(check_features(values), np.arange(rows))

    x = np.random.default_rng(0).integers(1, 9, size=(rows, 500)) + np.arange(rows)[:, None] * 9
    assert digests(x) == digests(np.asfortranarray(x, dtype="float32"))
    assert digests(0.0 * x) == digests(-0.0 * x)
    changed = x.astype(float)
    changed[:, 3] *= -1
    changed[:, 250] *= 2
    changed[[0, 1], 251] = changed[[1, 0], 251]
    changed[1, 499] = np.nextafter(changed[1, 499], np.inf)
    assert changed_columns(digests(x), digests(changed)) == [3, 250, 251, 499]
