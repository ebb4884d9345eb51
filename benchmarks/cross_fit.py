"""How often cross_fit's p-value is small, on noise and on a signal, under each rule of combining.

python -m benchmarks.cross_fit SETTING RUNS [FIRST_SEED]
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks.bags import write_slides
from torchpic.lightning import MLP, AttentionMIL, PICCoxModule, SurvivalDataModule, cross_fit

SUBJECTS, FEATURES, FOLDS = 150, 5, 3
# The true log-hazard's coefficient, and the most rows of a subject; none stands for slides.
SETTINGS = {"noise": (0.0, 1), "rows": (0.0, 4), "slides": (0.0, None), "signal": (0.7, 1)}
LEVELS = (0.05, 0.2)


def table(effect: float, most_rows: int, seed: int) -> SurvivalDataModule:
    """Simulate subjects, and give each some near copies of its row."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(SUBJECTS, FEATURES))
    death, end = random.exponential(np.exp(-effect * x[:, 0])), random.exponential(3, SUBJECTS)
    ids = np.repeat(np.arange(SUBJECTS), random.integers(1, most_rows + 1, SUBJECTS))
    rows = x[ids] + 0.1 * random.normal(size=(len(ids), FEATURES))
    outcome = (death < end)[ids], np.minimum(death, end)[ids]
    return SurvivalDataModule.from_arrays(rows, *outcome, subject=ids if most_rows > 1 else None)


def one_run(effect: float, most_rows: int | None, seed: int) -> dict[str, float]:
    """Cross-fit a tiny network on one simulated cohort, and return each rule's p-value."""

    def make_module() -> PICCoxModule:
        backbone = MLP(FEATURES, [16], 8) if most_rows else AttentionMIL(8, 16, 8, 8)
        return PICCoxModule(
            backbone, backbone_epochs=3, backbone_lr=0.03, n_draws=100, check_data=False
        )

    with tempfile.TemporaryDirectory() as folder:
        if most_rows is None:
            data = write_slides(Path(folder), SUBJECTS, effect, seed)
        else:
            data = table(effect, most_rows, seed)
        folds = cross_fit(make_module, data, FOLDS, seed=seed, progress=False)
    lower, upper = folds.c_index_interval
    assert folds.p_value is not None
    return {
        "K times the least": folds.p_value,
        "twice the mean": 2 * float(np.mean(folds.fold_p_values)),
        "e times the geometric mean": float(np.exp(1 + np.log(folds.fold_p_values).mean())),
        "C-index": folds.c_index,
        "interval holds 0.5": lower <= 0.5 <= upper,
    }


def main(setting: str, runs: str, first: str = "0") -> None:
    """Print the counts so far after every ten runs."""
    warnings.simplefilter("ignore")
    found = []
    for seed in range(int(first), int(first) + int(runs)):
        found.append(one_run(*SETTINGS[setting], seed))
        if len(found) % 10 == 0 or len(found) == int(runs):
            *rules, c_index, covers = ([one[name] for one in found] for name in found[0])
            print(f"{setting}, {len(found)} runs: mean C-index {np.mean(c_index):.3f}", end="; ")
            print(f"its interval holds 0.5 in {sum(covers)}")
            for name, p_values in zip(found[0], rules, strict=False):
                counts = (f"{sum(p <= level for p in p_values)} at {level}" for level in LEVELS)
                print(f"  {name}: {', '.join(counts)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
