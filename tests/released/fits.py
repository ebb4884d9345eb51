"""Seeded fits that cover the designs, the module and the commands."""

import json

import numpy as np
import pandas as pd
import torch

import torchpic
from tests.lightning.helpers import arrays, network, train
from torchpic.cli import main
from torchpic.data import load_cohort
from torchpic.lightning import PICCoxModule
from torchpic.sklearn import PICCox

# The options that give release 1's numbers.
OLD = {"sampler": "product", "dip": False, "null": "release1"}
OLD_FLAGS = " ".join(f"--model.{name} {value}".lower() for name, value in OLD.items())


def made_up(n=150, p=12):
    random = np.random.default_rng(2024)
    x = random.normal(size=(n, p))
    time = np.ceil(100 * random.exponential(size=n) / np.exp(x[:, :3] @ [1.0, -0.8, 0.6]))
    design = {
        "strata": random.choice(["north", "south", "west"], n),
        "weight": random.uniform(0.5, 2, n),
        "entry": np.floor(time * random.uniform(0, 0.4, n)),
    }
    return (x, random.random(n) < 0.75, time), design


def facts(result):
    return {
        "selected": result.selected,
        "null": result.null,
        "guarantee": result.guarantee.value,
        "status": result.status.value,
        "lam": result.lam,
        "p_value": result.p_value,
        "coef": result.coef[result.used].tolist(),
        "last_log_hazard": float(result.baseline.log_cumulative_hazard[-1]),
    }


def designed(*parts, p=12, **options):
    def run(_):
        data, design = made_up(p=p)
        given = {part: design[part] for part in parts} | OLD | options
        return facts(torchpic.fit(*data, **given))

    return run


def pbc(_):
    cohort = load_cohort("pbc")
    data = cohort.features, cohort.event, cohort.time
    result = torchpic.fit(*data, **OLD)
    return facts(result) | {
        "se": torchpic.refit(result, *data).se.tolist(),
        "survival": result.predict_survival(data[0][:3], [365, 1825]).flatten().tolist(),
        **torchpic.metrics.assess(result, *data).to_dict(),
    }


def batch(_):
    data, design = made_up()
    subset = np.random.default_rng(1).random((3, 150)) < 0.8
    results = torchpic.fit_batch(*data, subset, strata=design["strata"], **OLD)
    return {f"{key} {at}": v for at, one in enumerate(results) for key, v in facts(one).items()}


def split(_):
    found = torchpic.split_refit(*made_up(300)[0], **OLD)
    return facts(found.selection) | {"refit": found.coef.tolist(), "rows": found.rows[:10]}


def estimator(_):
    (x, event, time), _ = made_up()
    y = np.rec.fromarrays([event, time])
    model = PICCox(penalty="mcp", seed=3, **OLD).fit(x, y)
    return facts(model.result_) | {"score": model.score(x, y)}


def module(backbone, batch_size=None, **options):
    def run(_):
        torch.manual_seed(0)
        made = PICCoxModule(network() if backbone else None, n_draws=199, **OLD, **options)
        fitted = train(made, arrays(batch_size))
        return facts(fitted.result) | {"rows": fitted.selection_rows[:10]}

    return run


def numbers(path):
    table = pd.read_csv(path).select_dtypes("number").head(12).fillna(-1)
    return {f"{path.name} {name}": column.tolist() for name, column in table.items()}


def fit_and_predict(folder):
    (x, event, time), design = made_up(p=5)
    table = pd.DataFrame(x, columns=list("abcde")).assign(days=time, died=event.astype(int))
    table = table.assign(site=design["strata"], grade=np.where(x[:, 0] + x[:, 4] > 0, "hi", "lo"))
    table.loc[:4, "b"] = np.nan
    table.to_csv(path := folder / "cohort.csv", index=False)
    words = f"--data.path {path} --data.time days --data.event died --data.strata site"
    options = f"--model.unpenalized [grade] --data.val_share 0.2 --out {folder} {OLD_FLAGS}"
    assert main(f"fit {words} {options}".split()) == 0
    words = f"--model {folder} --data {path} --times 50 --out {folder / 'scores.csv'}"
    assert main(f"predict {words}".split()) == 0
    summary = json.loads((folder / "summary.json").read_text())
    found = {key: summary[key] for key in ("n", "selected", "lam", "null")} | summary["held_out"]
    for name in ("coefficients.csv", "hazard_ratios.csv", "scores.csv"):
        found |= numbers(folder / name)
    return found


def screen(folder):
    (x, event, time), design = made_up()
    table = pd.DataFrame(x).add_prefix("g").assign(site=design["strata"])
    table = table.assign(a_days=time, a_dead=event * 1, b_days=time[::-1], b_dead=event[::-1] * 1)
    table.to_csv(path := folder / "outcomes.csv", index=False)
    words = f"--data.path {path} --data.time *_days --data.event *_dead --data.cohort site"
    assert main(f"screen {words} --out {folder} {OLD_FLAGS}".split()) == 0
    return numbers(folder / "screen.csv")


FITS = {
    "pbc": pbc,
    "pivotal lasso": designed(null="pivotal", penalty="lasso", seed=5),
    "gaussian mcp": designed(null="gaussian", penalty="mcp", alpha=0.1),
    "streamed and refined": designed(p=4000, refine=True, n_draws=199),
    "strata and efron": designed("strata", ties="efron"),
    "covariates": designed(unpenalized=[0, 5]),
    "weights": designed("weight"),
    "late entry": designed("entry"),
    "every design": designed("strata", "weight", "entry", unpenalized=[1], ties="efron"),
    "unpenalised": designed("weight", lam=0),
    "batch": batch,
    "split refit": split,
    "estimator": estimator,
    "module": module(False),
    "frozen backbone": module(True, 32, freeze_backbone=True),
    "trained backbone": module(True, 32, backbone_epochs=6, training="joint"),
    "backbone by batches": module(
        True, 32, backbone_epochs=3, risk_sets="batch", patience=2, training="joint"
    ),
    "fit and predict": fit_and_predict,
    "screen": screen,
}
