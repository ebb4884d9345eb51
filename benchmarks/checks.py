"""Print the tables of docs/measurements/data-checks.md: false alarms, power and cost.

python -m benchmarks.checks [--parts alarms power cost]
"""

import argparse
import collections
import functools
import statistics
import warnings

import numpy as np
from SurvSet.data import SurvLoader

import torchpic
from benchmarks import measure
from torchpic.checks.policy import doubts
from torchpic.data import load_cohort, simulate

PLANTED = {
    "Another endpoint's status": lambda r, event, time: r.random(len(time)) < 0.2 + 0.7 * event,
    "One cause of half the deaths": lambda r, event, time: event & (r.random(len(time)) < 0.5),
    "Months to relapse": lambda r, event, time: time / 30 * r.uniform(0.2, 1, len(time)),
    "A count of visits": lambda r, event, time: r.poisson(6 * time / time.mean()),
}


@functools.cache
def cohorts():
    """Return each cohort's frame, outcomes and design, or why it cannot be read."""
    found = {}
    for name in SurvLoader().df_ds.ds:
        try:
            found[name] = load_cohort(f"survset:{name}")
        except torchpic.PICError as error:
            found[name] = error
    return found


def verdict(x, event, time, **more):
    """Return a fit's refusal, or its result. A λ this large spares the null and the solver."""
    try:
        return torchpic.fit(x, event, time, lam=9.0, **more)
    except torchpic.PICError as error:
        return error


def alarms():
    found = collections.defaultdict(list)
    for name, cohort in cohorts().items():
        result = cohort
        if not isinstance(cohort, torchpic.PICError):
            design = {"entry": cohort.entry, "subject": cohort.subject}
            result = verdict(cohort.features, cohort.event, cohort.time, **design)
        if isinstance(result, torchpic.PICError):
            found[f"Refused: {result.code}"].append(name)
            continue
        for code in {note.code for note in doubts(result.notes)}:
            found[code].append(name)
    print(f"| Finding | Of {len(cohorts())} cohorts | Which |\n|---|---|---|")
    for kind, names in sorted(found.items()):
        print(f"| {kind} | {len(names)} | {', '.join(names)} |")


def is_found(result, code, column=None):
    notes = [result] if isinstance(result, torchpic.PICError) else result.notes
    return any(one.code == code and column in one.fields.get("columns", [None]) for one in notes)


def power():
    narrow = [
        (cohort.features, cohort.event, cohort.time)
        for cohort in cohorts().values()
        if not isinstance(cohort, torchpic.PICError) and cohort.subject is None
        if cohort.entry is None and cohort.features.shape[1] < 100 < len(cohort) < 20_000
    ]
    random = np.random.default_rng(0)
    print(f"\n| Planted in {len(narrow)} cohorts | Found |\n|---|---|")
    for name, make in PLANTED.items():
        tables = ((x.assign(planted=make(random, *outcome)), *outcome) for x, *outcome in narrow)
        print(f"| {name} | {sum(is_found(verdict(*data), 'leak', 'planted') for data in tables)} |")
    coded, numeric = 0, [data for data in narrow if data[0].select_dtypes(float).size]
    for x, *outcome in numeric:
        column = x.select_dtypes(float).nunique().idxmax()
        x = x.assign(**{column: x[column].mask(x.index == 7, -999)})
        coded += is_found(verdict(x, *outcome), "missing_code", column)
    print(f"| One -999, in the column with the most values | {coded} of {len(numeric)} |")
    twice = collections.Counter()
    for x, event, time in narrow:
        rows = np.arange(len(x)).repeat(2)
        result = verdict(x.iloc[rows].reset_index(drop=True), event[rows], time[rows])
        if is_found(result, "repeated_rows"):
            twice["refused" if isinstance(result, torchpic.PICError) else "grouped"] += 1
    print(f"| Each row twice | {twice['grouped']} grouped, {twice['refused']} refused |")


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
