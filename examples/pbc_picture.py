"""Draw the README's picture: python examples/pbc_picture.py [docs/images/pbc.png]."""

import sys

import matplotlib.pyplot as plt

import torchpic
from torchpic import report
from torchpic.data import load_cohort

pbc = load_cohort("pbc")
data = pbc.features, pbc.event, pbc.time
result = torchpic.fit(*data)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
report.plot_null(result, ax=left)
report.plot_hazard_ratios(torchpic.refit(result, *data), ax=middle)
report.plot_risk_groups(result, *data, ax=right).set_xlabel("Days (training subjects)")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "pbc.png", dpi=110)
