"""What each stored file gives, and what a command writes. Paths are those in ``release_2/``."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchpic
from tests.lightning.helpers import train
from torchpic.cli import main
from torchpic.data import Encoder
from torchpic.lightning import MLP, CrossFit, PICCoxModule, PICSelection, SurvivalDataModule

FROZEN = Path(__file__).with_name("release_2")
GENES = [f"g{number}" for number in range(1, 7)]
TIMES = [20, 60]
SHOWN = 6


def unpack(folder):
    """Copy the frozen files, and give each bag the file that a slide has."""
    shutil.copytree(FROZEN, folder, dirs_exist_ok=True)
    (folder / "slides").mkdir()
    for number, bag in enumerate(np.load(folder / "bags.npy")):
        np.save(folder / "slides" / f"P{number:03}.npy", bag)


def run(words):
    assert main(shlex.split(words)) == 0


def listed(values):
    return np.asarray(values[:SHOWN], dtype=float).ravel().tolist()


def cohort():
    table = pd.read_csv("cohort.csv")
    x = torch.tensor(table[GENES].to_numpy(), dtype=torch.float32)
    return x, torch.tensor(table["died"] == 1), torch.tensor(table["days"])


def risks(model, x, **design):
    return {
        "log_hazard": listed(model.predict(x)),
        "survival": listed(model.predict_survival(x, TIMES, **design)),
        "risk_group": listed(model.risk_groups(x)),
    }


def facts(result):
    return {
        "names": list(result.names),
        "selected": result.selected_names,
        "terms": result.selected_terms,
        "null": result.null,
        "guarantee": result.guarantee.value,
        "status": result.status.value,
        "counts": [result.n, result.n_rows, result.events],
        "lam": result.lam,
        "p_value": result.p_value,
        "gate_p_value": result.gate_p_value,
        "coef": result.coef.tolist(),
        "z": result.associations()["z"].fillna(0).tolist(),
        "notes": [torchpic.Note.of(note).code for note in result.notes],
    }


def under(prefix, numbers):
    return {f"{prefix} {name}": value for name, value in numbers.items()}


def model(path, x, **design):
    result = torchpic.load(path)
    dense = under("predictor", risks(result.predictor, x, **design)) if result.has_predictor else {}
    return facts(result) | risks(result, x, **design) | dense


def predicted(name, data="cohort.csv"):
    """Return what ``torchpic predict`` writes with a run's model."""
    run(f"predict --model runs/{name} --data {data} --times 20 60 --out {name}.scores.csv")
    table = pd.read_csv(f"{name}.scores.csv").head(SHOWN)
    return {f"column {column}": values.tolist() for column, values in table.items()}


def of_a_run(name, data="cohort.csv"):
    return lambda: facts(torchpic.load(f"runs/{name}/model.pt")) | predicted(name, data)


def causes():
    found = torchpic.load("runs/causes/model.pt")
    incidence = found.predict_incidence(pd.read_csv("cohort.csv"), TIMES)
    numbers = {"p_value": found.p_value} | predicted("causes")
    for cause, result in found.results.items():
        numbers |= under(cause, facts(result) | {"incidence": listed(incidence[cause])})
    return numbers


def folds():
    found = CrossFit.load("runs/folds/model.pt")
    numbers = {"c_index": found.c_index, "p_value": found.p_value}
    return numbers | risks(found, pd.read_csv("cohort.csv")) | predicted("folds")


def checkpoint(path, x):
    module = PICCoxModule.load_from_checkpoint(path)
    return facts(module.result) | {"log_hazard": listed(module(x))}


def trainee(training):
    backbone = MLP(in_features=len(GENES), hidden=[8], out_features=3)
    return PICCoxModule(backbone, backbone_epochs=6, n_draws=99, training=training)


def subjects():
    return SurvivalDataModule.from_arrays(*cohort(), batch_size=32)


def resumed(path, training):
    """Return the backbone's features as they were stored, and once its training has ended."""
    x = cohort()[0]
    stored = PICCoxModule.load_from_checkpoint(path).backbone.eval()(x).detach()
    module = train(trainee(training), subjects(), path)
    final = torch.as_tensor(module.embed(x))
    return {
        "features": listed(stored),
        # The last bias has no gradient but rounding, which Adam scales up.
        "resumed features": listed(final - final.mean(dim=0)),
        "resumed rows": module.selection_rows,
    }


def resumed_selection():
    result = train(PICCoxModule(n_draws=99), subjects(), "mid_selection.ckpt").result
    return {"selected": result.selected, "lam": result.lam, "coef": result.coef.tolist()}


def callback():
    result = PICSelection.load_result("callback.ckpt")
    return facts(result) | risks(result, cohort()[0][:, :3])


def finished_fold():
    result = torchpic.load("fold_0.pt")
    features = PICCoxModule.from_result(result).embed(cohort()[0])
    return facts(result) | under("predictor", risks(result.predictor, features))


def encoder():
    found = Encoder.from_state_dict(torch.load("encoder.pt", weights_only=True))
    encoded = found.transform(pd.read_csv("cohort.csv"))
    return {name: listed(values) for name, values in encoded.items()}


NUMBERS = {
    "arrays": lambda: model("arrays.pt", cohort()[0], strata=pd.read_csv("cohort.csv")["site"]),
    "terms": lambda: model("runs/terms/model.pt", pd.read_csv("cohort.csv")) | predicted("terms"),
    "prepared": of_a_run("prepared"),
    "episodes": of_a_run("episodes", "episodes.csv"),
    "study": of_a_run("study", "study"),
    "backbone": of_a_run("backbone"),
    "slides": of_a_run("slides", "cohort.csv --data.slides_path slides"),
    "causes": causes,
    "folds": folds,
    "finished fold": finished_fold,
    "checkpoint": lambda: checkpoint("last.ckpt", pd.read_csv("cohort.csv")),
    "checkpoint in dense training": lambda: resumed("mid_dense.ckpt", "dense"),
    "checkpoint in joint training": lambda: resumed("mid_joint.ckpt", None),
    "checkpoint in selection": resumed_selection,
    "checkpoint of the callback": callback,
    "encoder": encoder,
}

_FITS = ("terms", "prepared", "episodes", "study", "backbone", "slides", "causes", "folds")
_PREDICT = "predict --data cohort.csv --times 20 --out again/scores.csv --model"
# Each writes into again/. Those with a config repeat a stored run.
COMMANDS = {
    **{f"fit {name}": f"fit --config runs/{name}/config.yaml --out again" for name in _FITS},
    "fit inspected": "fit --config inspected.yaml --cv.folds 0 --out again",
    "screen": "screen --config runs/screen/config.yaml --out again",
    "screen studies": "screen --config runs/screen-studies/config.yaml --out again",
    "compare": "compare --config runs/compare/config.yaml --jobs 1 --out again",
    **{
        f"study {name}": f"study {name} --config runs/study-{name}/config.yaml --jobs 1 --out again"
        for name in ("pbc", "pivotality", "phase-transition", "cohorts")
    },
    "predict": f"{_PREDICT} runs/terms --figures",
    "predict causes": f"{_PREDICT} runs/causes",
    "predict slides": f"{_PREDICT} runs/slides --data.slides_path slides --attention again/maps",
    "inspect": "inspect study --out again/config.yaml",
    "visits": "visits --data.visits_path visits.csv --data.subject id --data.visit_time day "
    "--data.time days --data.event died --out again/rows.csv",
}
# These hold a file for each plot, slide or piece of work, so only the kinds of file are promised.
_OF_MANY = ("report_figures", "scores.assessment_figures", "maps", "finished", "cache")


def outputs(folder):
    """Return each file's name, with a table's columns or a summary's keys."""
    found = {}
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        name = path.relative_to(folder)
        if name.parts[0] in _OF_MANY:
            found[f"{name.parts[0]}/*{path.suffix}"] = []
        elif path.suffix == ".csv":
            found[name.as_posix()] = sorted(pd.read_csv(path, nrows=0))
        else:
            is_json = path.suffix == ".json"
            found[name.as_posix()] = sorted(json.loads(path.read_text())) if is_json else []
    return found


def subjects_read(folder):
    """Return what a fit's config decides without a draw: who was read, and how many features."""
    summary = folder / "summary.json"
    found = json.loads(summary.read_text()) if summary.exists() else {}
    return {key: found[key] for key in ("n", "rows", "events", "features") if key in found}
