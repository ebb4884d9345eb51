"""Print how often a new cohort is refused, for docs/measurements/data-checks.md.

Each SurvSet cohort is split at random. Every column of the first part is in the model, so a false
refusal is likelier than for a sparse one. Models of release 2, which lack the ranges, come second.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from SurvSet.data import SurvLoader

import torchpic
from torchpic.data import Encoder, load_cohort
from torchpic.inputs.outcomes import Outcomes
from torchpic.metrics.follow_up import check_same_unit

MOST_COLUMNS, SPLITS = 60, 2
Trial = tuple[str, Callable[[], Any]]


def is_refused(call: Callable[[], Any]) -> bool:
    """Say whether a call ends in a refusal of units or codes."""
    try:
        call()
    except torchpic.PICError as error:
        if error.code not in ("other_units", "other_time_unit", "missing_code"):
            raise
        return True
    return False


def feature_trials(model: Any, x: pd.DataFrame, rng: np.random.Generator) -> Iterator[Trial]:
    """Yield predictions for sound rows, and for the same with one column changed."""
    ranked = x.iloc[model.vouch_for("*").predict(x).argsort().numpy()]
    sound = {
        "the other part": x,
        "its sickest fifth": ranked[-len(x) // 5 :],
        "its healthiest fifth": ranked[: len(x) // 5],
        "its sickest patient": ranked[-1:],
        "five of its patients": x.sample(5, random_state=rng),
    }
    for name, rows in sound.items():
        yield f"Sound: {name}", partial(model.predict, rows)
    used = [model.names[at] for at in model.used]
    for column in [name for name in used if x[name].nunique() >= 20][:2]:
        values = x[column]
        changed = {f"× {factor:g}": values * factor for factor in (2.2, 17.1, 365)}
        changed |= {f"÷ {factor:g}": values / factor for factor in (2.2, 17.1, 365)}
        changed |= {"logged": np.log(values)} if values.min() > 0 else {}
        changed["with one −999"] = values.mask(np.arange(len(x)) == 0, -999)
        for name, wrong in changed.items():
            yield f"A column {name}", partial(model.predict, x.assign(**{column: wrong}))


def time_trials(model: Any, x: pd.DataFrame, event: Any, time: Any) -> Iterator[Trial]:
    """Yield the checks of sound outcomes, and of the same in other units."""
    log_hz, end = model.vouch_for("*").predict(x).numpy(), np.quantile(time, 0.2)
    is_sick = log_hz >= np.quantile(log_hz, 0.8)

    def check(event: Any, time: Any, rows: Any = slice(None)) -> Callable[[], None]:
        return partial(
            check_same_unit, model, log_hz[rows], Outcomes.check(event[rows], time[rows])
        )

    yield "Sound: its times", check(event, time)
    yield "Sound: the times of its sickest fifth", check(event, time, is_sick)
    yield "Sound: a short follow-up", check(event & (time <= end), time.clip(max=end))
    for factor in (7, 12, 30.4, 365):
        yield f"Times ÷ {factor:g}", check(event, time / factor)
        yield f"Times × {factor:g}", check(event, time * factor)


def as_in_release_2(model: Any) -> Any:
    """Forget the ranges and the end of follow-up."""
    return replace(model, limits=None, baseline=replace(model.baseline, ends=None))


def main() -> None:
    """Print each trial's share of refusals, and the sound cohorts that were refused."""
    listing, refused = SurvLoader().df_ds, defaultdict(list)
    for name in listing.ds[~listing.is_td & (listing.n_ohe + listing.n_num <= MOST_COLUMNS)]:
        cohort = load_cohort(f"survset:{name}", event_values=[1])
        rng = np.random.default_rng(0)
        x = Encoder.fit(cohort.features).transform(cohort.features)
        event, time = np.asarray(cohort.event), np.asarray(cohort.time, dtype=float)
        for _ in range(SPLITS):
            old, new = np.array_split(rng.permutation(len(x))[:1000], 2)
            given = x.iloc[old], event[old], time[old]
            dense = torchpic.fit(*given, lam=1e-4, penalty="lasso", check_data=False, max_iter=3)
            sparse = torchpic.fit(*given, null="gaussian", check_data=False)
            for age, aged in enumerate((lambda model: model, as_in_release_2)):
                trials = [*feature_trials(aged(dense), x.iloc[new], rng)]
                trials += time_trials(aged(sparse), x.iloc[new], event[new], time[new])
                for trial, call in trials:
                    refused[trial, age].append(found := is_refused(call))
                    if found and trial.startswith("Sound"):
                        print(f"{name}, {trial}{', release 2' * age}")
    for trial in sorted({trial for trial, _ in refused}):
        counts = (f"{sum(refused[trial, age])} of {len(refused[trial, age])}" for age in (0, 1))
        print(f"| {trial} | {' | '.join(counts)} |")


def rotterdam_against_gbsg() -> None:
    """Print whether each of two real breast cancer cohorts passes under a model of the other."""
    rotterdam, gbsg = load_cohort("survset:rott2"), load_cohort("gbsg")
    columns = {
        "num_age": "age",
        "num_nodes": "nodes",
        "num_progesterone": "pgr",
        "num_estrogen": "er",
    }
    x = rotterdam.features[[*columns]].rename(columns=columns)
    # Rotterdam's times are in months, and the GBSG's in days.
    cohorts = [
        (x, rotterdam.event, rotterdam.time),
        (gbsg.features[x.columns], gbsg.event, gbsg.time),
    ]
    for factor in (1, 30.44):
        first = (*cohorts[0][:2], cohorts[0][2] * factor)
        for old, new in ((first, cohorts[1]), (cohorts[1], first)):
            found = is_refused(partial(torchpic.validate, torchpic.fit(*old, lam=0), *new))
            print(f"Rotterdam's times × {factor}, fitted on {len(old[0])}: refused {found}")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        rotterdam_against_gbsg()
        main()
