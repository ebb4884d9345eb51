"""Writes group_lasso.json: adelie's Cox group lasso, on groups made orthonormal by QR.

It needs adelie (1.1.52 was used), and no torchpic.
"""

import json
from pathlib import Path

import adelie
import numpy as np
from scipy.stats import chi2

WIDTHS = np.array([3, 1, 4, 2, 1, 3])
LEVELS = [0.1, 0.04, 0.01]

random = np.random.default_rng(0)
x = (random.normal(size=(70, 14)) + 0.7 * random.normal(size=(70, 1))).round(2)
time = (random.exponential(size=70) / np.exp(x[:, [0, 1, 3, 8]] @ [0.8, -0.6, 0.5, 0.4])).round(2)
event = random.random(70) < 0.8

starts = WIDTHS.cumsum() - WIDTHS
parts = np.split(x - x.mean(axis=0), starts[1:], axis=1)
q = np.hstack([np.linalg.qr(part)[0] * len(x) ** 0.5 for part in parts])
tail = 0.05 / len(WIDTHS)
state = adelie.grpnet(
    np.asfortranarray(q),
    adelie.glm.cox(np.full(70, -1.0), time, event.astype(float), tie_method="breslow"),
    groups=starts,
    penalty=np.sqrt(chi2.isf(tail, WIDTHS) / chi2.isf(tail, 1)),
    lmda_path=np.array(LEVELS),
    intercept=False,
    early_exit=False,
    progress_bar=False,
    tol=1e-20,
    irls_tol=1e-20,
    newton_tol=1e-14,
)
saved = {
    "x": x.tolist(),
    "event": event.tolist(),
    "time": time.tolist(),
    "groups": np.arange(len(WIDTHS)).repeat(WIDTHS).tolist(),
    "levels": LEVELS,
    "log_hazards": (state.betas @ q.T).round(10).tolist(),
}
Path(__file__).with_suffix(".json").write_text(json.dumps(saved, separators=(",", ":")) + "\n")
