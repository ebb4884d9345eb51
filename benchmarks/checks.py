"""Print the tables of docs/measurements/data-checks.md: false alarms, power and cost.

python -m benchmarks.checks [--parts alarms power cost]
"""

import argparse
import functools
import statistics
import warnings

import numpy as np
from SurvSet.data import SurvLoader

import torchpic
from benchmarks import measure
from torchpic.data import Encoder, load_cohort, simulate

KINDS = ("leak", "repeated_rows", "wild_cells")
PLANTED = {
    "Another endpoint's status": lambda r, event, time: r.random(len(time)) < 0.2 + 0.7 * event,
    "One cause of half the deaths": lambda r, event, time: event & (r.random(len(time)) < 0.5),
    "Months to relapse": lambda r, event, time: time / 30 * r.uniform(0.2, 1, len(time)),
    "A count of visits": lambda r, event, time: r.poisson(6 * time / time.mean()),
}


@functools.cache
def cohorts():
    listed, found = SurvLoader().df_ds, {}
    for name in listed[~listed.is_td].ds:
        try:
            cohort = load_cohort(f"survset:{name}")
        except torchpic.PICError:
            continue
        x = Encoder.fit(cohort.features).transform(cohort.features)
        found[name] = x, cohort.event, cohort.time
    return found


def notes(x, event, time, kind):
    # A λ this large spares the null and the solver.
    return [note for note in torchpic.fit(x, event, time, lam=9.0).notes if note.code == kind]


def alarms():
    print(f"| Warning | Of {len(cohorts())} cohorts | Which |\n|---|---|---|")
    for kind in KINDS:
        names = [name for name, data in cohorts().items() if notes(*data, kind)]
        print(f"| {kind} | {len(names)} | {', '.join(names)} |")


def power():
    narrow = [data for data in cohorts().values() if data[0].shape[1] < 100 < len(data[0])]
    random = np.random.default_rng(0)
    print(f"\n| Planted in {len(narrow)} cohorts | Found |\n|---|---|")
    for name, make in PLANTED.items():
        found = sum(
            "planted" in note.fields["columns"]
            for x, *outcome in narrow
            for note in notes(x.assign(planted=make(random, *outcome)), *outcome, "leak")
        )
        print(f"| {name} | {found} |")
    twice = [[np.repeat(np.asarray(part), 2, axis=0) for part in data] for data in narrow]
    print(f"| Each row twice | {sum(bool(notes(*data, 'repeated_rows')) for data in twice)} |")


def cost():
    print("\n| 500 × 20,000 | Time with the checks, over time without |\n|---|---|")
    data = simulate(500, 20_000, 10)
    for name, x in {"Gaussian": data.x, "Log-normal": np.exp(data.x)}.items():
        fit = functools.partial(torchpic.fit, x, data.event, data.time)
        without = functools.partial(fit, check_data=False)
        ratios = [measure.seconds(fit) / measure.seconds(without) for _ in range(10)]
        print(f"| {name} | {statistics.median(ratios[1:]):.2f} |")


if __name__ == "__main__":
    parts = {"alarms": alarms, "power": power, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", torchpic.PICWarning)
    for part in parser.parse_args().parts:
        parts[part]()
