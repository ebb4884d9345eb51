"""NEVER RUN THIS AGAIN. It wrote release_2/, surface_2.json and stored_2.json, at commit 36f32fa.

It is kept to show how they were made. All the data are made up.
"""

import contextlib
import enum
import inspect
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import yaml
from pytorch_lightning import LightningModule
from pytorch_lightning.callbacks import Checkpoint
from torch.utils.data import DataLoader, TensorDataset

import torchpic
from tests.lightning.helpers import train, trainer
from tests.released import stored, surface
from tests.released.stored import FROZEN, GENES
from torchpic.data import Encoder, Preparation
from torchpic.lightning import PICCoxModule, PICSelection, cross_fit

N = 150
TABLE = {"path": "cohort.csv", "time": "days", "event": "died"}
NETWORK = {
    "backbone": {
        "class_path": "torchpic.lightning.MLP",
        "init_args": {"hidden": [4], "out_features": 3},
    },
    "backbone_epochs": 30,
}
PREPARATION = {
    "transform": {"marker": "log", "g2": "rank_normal"},
    "reference": {"site": "south"},
    "top_variance": 7,
}
FITS = {
    "terms": {
        "data": TABLE | {"exclude": ["ending", "site"]},
        "model": {
            "groups": True,
            "smooth": ["age"],
            "interactions": [["g1", "g2"]],
            "gene_sets": "sets.gmt",
            "unpenalized": ["marker"],
        },
        "cv": {"folds": 2},
        "report": {"figures": True},
    },
    "prepared": {
        "data": TABLE
        | PREPARATION
        | {"exclude": ["ending"], "where": {"age": {"at_least": 42}}, "censor_at": 300}
        | {"levels": {"grade": {"low": ["I", "II"], "high": "III"}}, "val_share": 0.2},
    },
    "episodes": {
        "data": {"path": "episodes.csv", "time": "time", "event": "event"}
        | {"entry": "entry", "subject": "id"},
    },
    "study": {"data": {"path": "study", "time": "OS_MONTHS", "event": "OS_STATUS"}},
    "backbone": {
        "data": TABLE | {"include": [*GENES, "grade"], "batch_size": 32},
        "model": NETWORK,
    },
    "slides": {
        "data": TABLE | {"slides_path": "slides", "clinical": ["g1"], "batch_size": 32},
        "model": {
            "backbone": {
                "class_path": "torchpic.lightning.AttentionMIL",
                "init_args": {"hidden": 4, "attention_features": 2, "out_features": 3},
            },
            "backbone_epochs": 3,
        },
    },
    "causes": {
        "data": TABLE | {"event": "ending", "causes": {1: "relapse", 2: "death"}, "include": GENES},
        "cv": {"folds": 2},
    },
    "folds": {
        "data": TABLE | {"include": GENES, "batch_size": 32},
        "model": NETWORK | {"backbone_epochs": 8},
        "cross_fit": 2,
    },
}
SMALL = "--n_draws 99 --jobs 1 --quick"
OTHERS = {
    "screen": "screen --data.path cohort.csv --data.time days --data.event died "
    "--data.cohort site --data.exclude [ending] --model.n_draws 99",
    "screen-studies": "screen --data.path [study] --model.n_draws 99",
    "compare": "compare --data.path cohort.csv --data.time days --data.event died "
    f"--data.exclude [ending] --methods [pic-scad,cox-bh] {SMALL}",
    "study-pbc": f"study pbc --methods [pic-scad,cox-bh] {SMALL}",
    "study-pivotality": f"study pivotality {SMALL}",
    "study-phase-transition": f"study phase-transition --methods [pic-scad] {SMALL}",
    "study-cohorts": f"study cohorts --cohorts [lung] --methods [pic-scad] {SMALL}",
}


def write_inputs():
    random = np.random.default_rng(2)
    table = pd.DataFrame(random.normal(size=(N, 6)).round(2), columns=GENES)
    table.insert(0, "id", [f"P{number:03}" for number in range(N)])
    table["age"] = random.integers(40, 80, N)
    table["marker"] = random.lognormal(1, 0.5, N).round(1)
    table["grade"] = random.choice(["I", "II", "III"], N)
    table["site"] = random.choice(["north", "south"], N)
    risk = table.eval("0.8 * g1 - 0.6 * g2 + 0.9 * g1 * g2 + 0.45 * (g3 + g4 + g5)")
    risk += ((table["age"] - 60) / 12) ** 2 + 1.3 * (table["grade"] == "III") - 1.3
    death, end = 100 * random.exponential(np.exp(-risk)), random.uniform(100, 600, N)
    table["days"], table["died"] = np.minimum(death, end).round(1) + 1, (death < end) * 1
    table["ending"] = table["died"] * np.where(0.3 * table["g6"] + random.normal(size=N) > 0, 1, 2)
    table.loc[[1, 40], "marker"] = np.nan
    table.to_csv("cohort.csv", index=False)
    Path("sets.gmt").write_text("PATHWAY\tmade up\tg3\tg4\tg5\nOTHER\tmade up\tg2\tg6\n")
    bags = random.normal(size=(N, 3, 2)) + np.c_[risk, 0 * risk][:, None]
    np.save("bags.npy", bags.astype(np.float16))

    first = table[["id", "days", "died", "g1", "g3"]].head(80).assign(day=0)
    later = first[first["days"] > 30].assign(day=30)
    later["g1"] = (later["g1"] + 0.3 * random.normal(size=len(later))).round(2)
    pd.concat([first, later]).sort_values(["id", "day"]).to_csv("visits.csv", index=False)
    write_study(table.head(90), random)


def write_study(table, random):
    def write(name, frame):
        frame.to_csv(f"study/data_{name}.txt", sep="\t", index=False)

    Path("study").mkdir()
    samples = table["id"] + "-01"
    patients = {"PATIENT_ID": table["id"], "AGE": table["age"], "GRADE": table["grade"]}
    patients["OS_MONTHS"] = table["days"]
    patients["OS_STATUS"] = table["died"].map({0: "0:LIVING", 1: "1:DECEASED"})
    write("clinical_patient", pd.DataFrame(patients))
    write("clinical_sample", pd.DataFrame({"PATIENT_ID": table["id"], "SAMPLE_ID": samples}))
    genes = pd.Index(["MKI67", "ESR1", "TP53", "EGFR"], name="Hugo_Symbol")
    expression = pd.DataFrame((8 + table[GENES[:4]].to_numpy().T).round(2), genes, samples)
    write("mrna", expression.reset_index())
    carriers = {
        "TP53": samples[table["g5"] > 0.3],
        "KRAS": samples[random.random(len(table)) < 0.2],
    }
    rows = [(gene, sample, "Missense_Mutation") for gene, of in carriers.items() for sample in of]
    rows += [("TTN", sample, "Silent") for sample in samples]  # All were sequenced.
    columns = ["Hugo_Symbol", "Tumor_Sample_Barcode", "Variant_Classification"]
    write("mutations", pd.DataFrame(rows, columns=columns))


def write_runs():
    stored.run(stored.COMMANDS["visits"].replace("again/rows.csv", "episodes.csv"))
    stored.run("inspect study --out inspected.yaml")
    for name, given in FITS.items():
        config = {"cv": {"folds": 0}} | given | {"model": given.get("model", {}) | {"n_draws": 99}}
        Path("given.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        stored.run(f"fit --config given.yaml --out runs/{name}")
    for name, words in OTHERS.items():
        stored.run(f"{words} --out runs/{name}")
    shutil.copy("runs/backbone/checkpoints/last.ckpt", "last.ckpt")


class SaveAfter(Checkpoint):
    def __init__(self, epoch, path):
        self.epoch, self.path = epoch, path

    def on_train_epoch_end(self, trainer, _):
        if trainer.current_epoch == self.epoch:
            trainer.save_checkpoint(self.path, weights_only=False)


class Net(LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder, self.head = torch.nn.Linear(6, 3), torch.nn.Linear(3, 1)

    def training_step(self, batch, _):
        x, event, time = batch
        return torchpic.SqrtCoxLoss()(self.head(self.encoder(x))[:, 0], event, time)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.1)


def write_from_python():
    table, (x, event, time) = pd.read_csv("cohort.csv"), stored.cohort()
    design = {
        "strata": table["site"],
        "weight": 1 + np.arange(N) % 2,
        "entry": np.arange(N) % 3 / 4,
    }
    options = {"unpenalized": [5], "ties": "efron", "predictor": True, "n_draws": 99}
    torchpic.fit(x, event, time, **design, **options).save("arrays.pt")

    columns = table[["age", "marker", "grade", "site", "g2"]]
    encoder = Encoder.fit(columns, Preparation(**PREPARATION))
    torch.save(encoder.state_dict(), "encoder.pt")

    for name, module, epoch in [
        ("dense", stored.trainee("dense"), 2),
        ("joint", stored.trainee("joint"), 2),
        ("selection", PICCoxModule(n_draws=99), 1),
    ]:
        saver = SaveAfter(epoch, f"mid_{name}.ckpt")
        train(module, stored.subjects(), callbacks=[saver], enable_checkpointing=True)

    cross_fit(lambda: stored.trainee("dense"), stored.subjects(), 2, resume_dir="finished")
    shutil.copy("finished/fold_0.pt", "fold_0.pt")

    training, held_out = (
        DataLoader(TensorDataset(x[rows], event[rows], time[rows]), 75)
        for rows in (slice(75), slice(75, N))
    )
    fitted = trainer(max_epochs=8, callbacks=[PICSelection("encoder", held_out, n_draws=99)])
    fitted.fit(Net(), training)
    fitted.save_checkpoint("callback.ckpt", weights_only=False)


def described(found):
    parts = {}
    if not isinstance(found, enum.EnumType):  # Its arguments are Python's.
        with contextlib.suppress(TypeError, ValueError):
            parts["arguments"] = surface.arguments(found)
    if inspect.isclass(found):
        parts["attributes"] = surface.attributes(found)
    return parts


def write_json(name, sections):
    """Write an entry a line."""
    blocks = []
    for section, entries in sections.items():
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        blocks.append(f' "{section}": {{\n{lines}\n }}')
    FROZEN.with_name(name).write_text("{\n" + ",\n".join(blocks) + "\n}\n")


@contextlib.contextmanager
def in_a_copy():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        stored.unpack(Path(folder))
        yield Path(folder)


def freeze():
    FROZEN.mkdir()  # Fails if the files have been frozen.
    torch.manual_seed(0)
    with contextlib.chdir(FROZEN):
        write_inputs()
    with in_a_copy() as folder:
        write_runs()
        write_from_python()
        kept = ["*.pt", "*.ckpt", "episodes.csv", "inspected.yaml"]
        for pattern in [*kept, "runs/*/model.pt", "runs/*/config.yaml"]:
            for path in folder.glob(pattern):
                (FROZEN / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(path, FROZEN / path.relative_to(folder))
    with in_a_copy():
        numbers = {name: give() for name, give in stored.NUMBERS.items()}
    commands = {}
    for name, words in stored.COMMANDS.items():
        with in_a_copy() as folder:
            stored.run(words)
            again = folder / "again"
            commands[name] = {"files": stored.outputs(again), "read": stored.subjects_read(again)}
    write_json("stored_2.json", {"numbers": numbers, "commands": commands})


def freeze_surface():
    names = {name: described(found) for name, found in surface.public_objects().items()}
    options = {
        command: {"flags": surface.flags(command), "yaml": surface.yaml_defaults(command)}
        for command in surface.COMMANDS
    }
    write_json("surface_2.json", {"names": names, "commands": options})


if __name__ == "__main__":
    freeze()
    freeze_surface()
