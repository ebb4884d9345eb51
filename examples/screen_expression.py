"""Screen real expression data: the 7,399 genes of DLBCL against several outcomes at once.

The cohort has one endpoint, so the others are its follow-up cut at 2 and 5 years, and shuffled
copies, which should select nothing. Needs the survset extra.

    python examples/screen_expression.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from torchpic.cli import main
from torchpic.data import load_cohort

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/screen-dlbcl")
folder.mkdir(parents=True, exist_ok=True)
dlbcl = load_cohort("survset:DLBCL")

outcomes = {"overall": (dlbcl.time, dlbcl.event)}
for years in (2, 5):
    outcomes[f"within{years}y"] = np.minimum(dlbcl.time, years), dlbcl.event & (dlbcl.time <= years)
for seed in range(3):
    shuffle = np.random.default_rng(seed).permutation(len(dlbcl))
    outcomes[f"shuffled{seed}"] = dlbcl.time[shuffle], dlbcl.event[shuffle]

columns = {}
for name, (time, event) in outcomes.items():
    columns |= {f"{name}_years": time, f"{name}_dead": event.astype(int)}
table = pd.concat([pd.DataFrame(columns), dlbcl.features.reset_index(drop=True)], axis=1)
table.to_csv(folder / "dlbcl.csv", index=False)

config = Path(__file__).parents[1] / "configs" / "screen-dlbcl.yaml"
words = ["--config", str(config), "--data.path", str(folder / "dlbcl.csv"), "--out", str(folder)]
if main(["screen", *words]):
    sys.exit(1)
found = pd.read_csv(folder / "screen.csv")
print(found[["outcome", "events", "p_value", "feature", "coef_std"]].to_string(index=False))
