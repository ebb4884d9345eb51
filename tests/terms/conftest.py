import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def outcomes_of():
    def outcomes(log_hz, seed=0):
        random = np.random.default_rng([seed, 1])
        death = random.exponential(size=len(log_hz)) / np.exp(np.asarray(log_hz))
        leaving = random.exponential(3, size=len(log_hz))
        return death <= leaving, np.minimum(death, leaving)

    return outcomes


@pytest.fixture(scope="session")
def table(outcomes_of):
    """A category, a U-shaped age and a product matter. Site, noise and sex do not."""
    random = np.random.default_rng(5)
    frame = pd.DataFrame(random.normal(size=(260, 4)), columns=["age", "bili", "dose", "noise"])
    frame["stage"] = random.choice(["I", "II", "III", "IV"], 260)
    frame["site"] = random.choice(["a", "b", "c"], 260)
    frame["sex"] = random.integers(2, size=260)
    stage = frame["stage"].map({"I": 0, "II": 1.5, "III": -0.5, "IV": 1.2})
    log_hz = stage + 1.4 * frame["age"].abs() + 0.9 * frame["bili"] * frame["dose"] - 1.5
    frame["age"] = 60 + 10 * frame["age"]
    return frame, *outcomes_of(log_hz)
