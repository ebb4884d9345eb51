"""Print the tables about terms in docs/measurements/.

python -m benchmarks.terms [recovery trial pathway types cohorts pairs singles] [--runs 200]
"""

import argparse
import functools
import resource
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import torchpic
from benchmarks.measure import in_new_process, seconds
from torchpic.data import Encoder, load_cohort
from torchpic.metrics import harrell_c

Random = np.random.Generator
Rows = Iterator[list[Any]]

_BENT = {"smooth": True, "interactions": True}
_fit = functools.partial(torchpic.fit, check_data=False)


def _streams(name: str, runs: int) -> Iterator[tuple[int, Random]]:
    return ((run, np.random.default_rng([run, *name.encode()])) for run in range(runs))


def _outcomes(random: Random, log_hz: Any, follow_up: float = 3.0) -> tuple[Any, Any]:
    death = random.exponential(size=len(log_hz)) / np.exp(log_hz - np.mean(log_hz))
    leaving = random.exponential(follow_up, size=len(log_hz))
    return death <= leaving, np.minimum(death, leaving)


def _shares(counts: Counter[Any], keys: Any, runs: int) -> list[str]:
    return [f"{counts[key] / runs:.3f}" for key in keys]


def recovery(runs: int) -> Rows:
    """How often the selected inputs are just the true ones."""
    yield ["Log-hazard", "Terms", "Terms, refined", "Plain"]
    cases: dict[str, tuple[Callable[[Any], Any], int]] = {
        "1.5(abs(x₁) − abs(x₂))": (lambda x: 1.5 * (abs(x[:, 0]) - abs(x[:, 1])), 2),
        "x₁x₂ + 0.7x₃": (lambda x: x[:, 0] * x[:, 1] + 0.7 * x[:, 2], 3),
        "0.4(x₁ + … + x₄)": (lambda x: 0.4 * x[:, :4].sum(axis=1), 4),
        "Noise": (lambda x: 0 * x[:, 0], 0),
    }
    for name, (log_hazard, size) in cases.items():
        exact: Counter[int] = Counter()
        for run, random in _streams(name, runs):
            x = random.standard_normal((300, 50))
            given = x, *_outcomes(random, log_hazard(x))
            found = _fit(*given, seed=run, **_BENT)
            refined = _fit(*given, seed=run, refine=True, **_BENT) if found.selected else found
            for at, result in enumerate([found, refined, _fit(*given, seed=run)]):
                exact[at] += result.selected == list(range(size))
        yield [name, *_shares(exact, range(3), runs)]


def trial(runs: int) -> Rows:
    """A treatment with each of 50 features: the first is prognostic, and the second predictive."""
    yield ["Trial", "Prognostic × treatment", "Predictive × treatment", "Any other pair"]
    for name, effect, treated_share in [
        ("No predictive marker", 0.0, 0.5),
        ("No predictive marker, 3:1 allocation", 0.0, 0.75),
        ("A predictive marker", 0.6, 0.5),
    ]:
        found: Counter[int] = Counter()
        for run, random in _streams(name, runs):
            x, treated = random.standard_normal((400, 50)), random.random(400) < treated_share
            log_hz = 0.8 * x[:, 0] + treated * (effect * x[:, 1] - 0.7)
            given = np.column_stack([x, treated]), *_outcomes(random, log_hz)
            result = _fit(*given, unpenalized=[50], interactions=[(50, "*")], seed=run)
            found.update({min(term.features[1], 2) for term in result.bent})
        yield [name, *_shares(found, range(3), runs)]


def _sets(random: Random, width: int, count: int, size: int) -> dict[str, Any]:
    return {f"set {at}": random.permutation(width)[:size] for at in range(count)}


@functools.cache
def _expression() -> Any:
    features = load_cohort("survset:DLBCL").features
    x = Encoder.fit(features).transform(features).to_numpy()
    return (x - x.mean(axis=0)) / x.std(axis=0)


def pathway(runs: int) -> Rows:
    """Plant 30 weak genes in DLBCL's matrix, as one of 50 sets of 30."""
    yield [
        "The pathway's genes",
        "Its set",
        "Another set",
        "Any gene, with sets",
        "Any gene, plain",
    ]
    x = _expression()
    for name in ("At random, one sign", "Co-expressed", "At random, random signs"):
        found: Counter[int] = Counter()
        for run, random in _streams(name, runs):
            sets = _sets(random, x.shape[1], 50, 30)
            signs = random.choice([-1, 1], 30) if "random signs" in name else np.ones(30)
            if name == "Co-expressed":
                likeness = x.T @ x[:, sets["set 0"][0]]
                sets["set 0"] = random.permutation(np.argsort(-abs(likeness))[:300])[:30]
                signs = np.sign(likeness[sets["set 0"]])
            score = x[:, sets["set 0"]] @ signs
            given = x, *_outcomes(random, 0.4 * score / score.std())
            result = _fit(*given, gene_sets=sets, seed=run, n_draws=399)
            kinds = ((term.kind, term.name == "set 0") for term in result.terms)
            found.update({2 if kind == "column" else 1 - is_true for kind, is_true in kinds})
            found[3] += bool(_fit(*given, seed=run, n_draws=399).selected)
        yield [name, *_shares(found, range(4), runs)]


def types(runs: int) -> Rows:
    """How often one protein of 200 is found beside 800 mutations, each in 1% to 3%."""
    yield ["Follow-up", "Proteins alone", "With mutations", "With mutations and `blocks`"]
    for name, follow_up in [("25% censored", 3.0), ("5% censored", 20.0), ("75% censored", 0.32)]:
        found: Counter[int] = Counter()
        for run, random in _streams(name, runs):
            mutations = random.random((250, 800)) < random.uniform(0.01, 0.03, 800)
            x = np.hstack([random.standard_normal((250, 200)), mutations])
            given = _outcomes(random, 0.3 * x[:, 0] * (1 + 1 / follow_up) ** 0.5, follow_up)
            ways = [(x[:, :200], None), (x, None), (x, {"protein": range(200)})]
            for at, (columns, blocks) in enumerate(ways):
                result = _fit(columns, *given, blocks=blocks, seed=run, n_draws=399)
                found[at] += 0 in result.selected
        yield [name, *_shares(found, range(3), runs)]


def cohorts(runs: int) -> Rows:
    """The terms on all subjects, and the mean test C-index over 70/30 splits."""
    yield ["Cohort", "Options", "Selection", "Predictor", "Terms on all subjects"]
    ways: dict[str, dict[str, Any]] = {"linear": {}, "`smooth`": {"smooth": True}}
    ways |= {"and `interactions`": _BENT, "and `refine`": _BENT | {"refine": True}}
    for name in ("gbsg", "pbc"):
        cohort = load_cohort(name)
        data = cohort.features, cohort.event, cohort.time
        for way, options in ways.items():
            scores = []
            for run, random in _streams(name, runs // 4):
                train = random.permutation(len(cohort.time)) < 0.7 * len(cohort.time)
                result = _fit(*(one[train] for one in data), seed=run, predictor=True, **options)
                x, *outcomes = (one[~train] for one in data)
                scores.append(
                    [harrell_c(m.predict(x), *outcomes) for m in (result, result.predictor)]
                )
            chosen = ", ".join(_fit(*data, **options).selected_terms)
            yield [name.upper(), way, *(f"{c:.3f}" for c in np.mean(scores, axis=0)), chosen]


def _all_pairs(width: int) -> tuple[float, float]:
    random = np.random.default_rng(0)
    x = random.standard_normal((500, width))
    given = _outcomes(random, x[:, 0] * x[:, 1] + 0.7 * x[:, 2])
    _fit(x[:, :10], *given, interactions=True)
    start = time.process_time()
    _fit(x, *given, interactions=True)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def pairs(runs: int) -> Rows:
    """All pairs on 500 subjects. The memory is the whole process's, torch included."""
    yield ["Features", "Pairs", "CPU seconds", "µs a pair", "Peak MB"]
    for width in (125, 250, 500):
        count, (spent, peak) = width * (width - 1) // 2, in_new_process(_all_pairs, width)
        yield [width, f"{count:,}", f"{spent:.1f}", f"{1e6 * spent / count:.0f}", f"{peak:.0f}"]


def singles(runs: int) -> Rows:
    """The time of a fit whose groups have one column each, over that of the plain fit."""
    yield ["Data", "Ratio"]
    random = np.random.default_rng(0)
    x = random.standard_normal((500, 20_000))
    plain = functools.partial(_fit, x, *_outcomes(random, 0.5 * x[:, :5].sum(axis=1)))
    grouped = functools.partial(plain, groups=range(x.shape[1]))
    plain()
    yield [
        "500 × 20,000",
        f"{np.median([seconds(grouped) / seconds(plain) for _ in range(5)]):.2f}",
    ]


def main() -> None:
    every = recovery, trial, pathway, types, cohorts, pairs, singles
    tables = {one.__name__: one for one in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--runs", type=int, default=200, help="Data sets a row.")
    arguments = parser.parse_args()
    # A rare category or mutation that is selected by chance often separates the outcomes.
    warnings.simplefilter("ignore", torchpic.PICWarning)
    for name in arguments.tables:
        header = next(rows := tables[name](arguments.runs))
        print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
        for row in rows:
            print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
