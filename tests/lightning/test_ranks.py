import subprocess
import sys
from pathlib import Path

import torch

from tests.lightning.two_ranks import runs


def test_two_ranks_with_an_odd_cohort_give_one_process_selection_and_gradients(tmp_path):
    command = [sys.executable, "-m", "tests.lightning.two_ranks", str(tmp_path)]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=600)
    alone = runs(1)
    assert alone["raw"]["n"] == 121
    assert len(alone["two passes"]["gradients"]) == 3
    assert all(found["coef"].any() for found in alone.values())
    for rank in (0, 1):
        together = torch.load(tmp_path / f"rank{rank}.pt")
        torch.testing.assert_close(together, alone, atol=1e-7, rtol=1e-6)
