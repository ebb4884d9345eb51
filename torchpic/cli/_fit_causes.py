"""``torchpic fit --data.causes``: its run, and what it prints and writes."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchpic import __version__
from torchpic.cli._assessment import validation_summary, write_json
from torchpic.cli._fit_outputs import (
    FIGURES,
    described,
    fit_summary,
    what_was_set,
    what_was_written,
    write_config,
)
from torchpic.cli._fit_validation import CrossValidation, read_with_folds
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.columns import InputLayout, covariate_names
from torchpic.deep.options import terms_for_table
from torchpic.files import Output, write_csv
from torchpic.findings import Findings, Sample, examine
from torchpic.fitting.competing import fit_causes
from torchpic.inputs.causes import Cause
from torchpic.inputs.features import check_features
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.messages import InputError
from torchpic.report.page import write_page
from torchpic.results.associations import association_columns
from torchpic.results.competing import CompetingRisks, by_cause
from torchpic.results.text import wrapped

_REFUSED = {
    "data.slides_path": "a backbone learns from one outcome",  # First, since it sets the backbone.
    "model.backbone": "a backbone learns from one outcome",
    "cross_fit": "--cv.folds assesses each cause in folds",
    "ckpt_path": "that fit writes no checkpoint",
    "report.horizon": "its plots show all times",
}


def run(
    module: PICCoxModule, data: SurvivalDataModule, settings: dict[str, Any], output: Output
) -> None:
    """Fit each cause, replace the outputs as a set, and print the summary."""
    folds = read_with_folds(module, data, settings)
    print(*data.notes, sep="\n")
    table: ArrayDataset = data.train_data
    assert table.endings is not None
    assert table.encoder is not None
    options = terms_for_table(module._options.copy(), table)
    options["unpenalized"] = covariate_names(options["unpenalized"] or (), table) or None
    model = fit_causes(check_features(table.x), table.endings, table.outcomes, options)
    model = model.with_recipe(data.recipe)

    notes = list(data.notes)
    training, honest = _followed(model, table), _followed(model, data.refit_data)
    held_out = _followed(model, _usable(model, table, data.val_data, notes))
    wanted = not CrossValidation(**settings["cv"]).is_off if folds is None else folds
    findings = examine(model, training, held_out, refitting=honest, folds=wanted)
    found = dict(zip(model.results, findings, strict=True))
    with output.staged() as folder:
        model.save(folder / "model.pt")
        _write_tables(folder, model, found)
        write_json(_summary(model, found, notes), folder / "summary.json")
        write_config(folder, settings)
        figures = folder / FIGURES if settings["report"]["figures"] else None
        write_page(
            folder / "report.html",
            model,
            findings,
            notes=notes,
            flow=data.flow,
            settings=what_was_set(settings),
            characteristics=described(model, data),
            figures=figures,
        )
        written = what_was_written(folder, output)
    print(f"\n{model.summary()}")
    for cause, own in found.items():
        refit = own.refit if model.results[cause].used else None
        texts = [one.summary() for one in (refit, *own.validations) if one is not None]
        if texts := [*texts, *map(wrapped, own.notes)]:
            print(f"\n== Cause {cause!r} ==", "\n\n".join(texts), sep="\n")
    print(*(f"\n{wrapped(note)}\n" for note in notes[len(data.notes) :]), sep="", end="")
    print(f"\n{written}")


def refuse_conflicts(settings: dict[str, Any]) -> None:
    """Refuse the options that cannot go with competing causes."""
    for key, why in _REFUSED.items():
        section, _, name = key.rpartition(".")
        if (settings[section] if section else settings)[name] is not None:
            text = f"--{key} does not go with --data.causes, since {why}. Leave it out."
            raise InputError("options_conflict", text, options=["causes", name])


def _usable(
    model: CompetingRisks, training: ArrayDataset, other: ArrayDataset | None, notes: list[str]
) -> ArrayDataset | None:
    """Return the held-out subjects, unless they lack a column that a model uses."""
    layout = InputLayout(training.names, training.encoder)
    table: ArrayDataset | None = layout.align(other, [])
    needed = {one.names[at] for one in model.results.values() for at in one.used}
    if lack := layout.lack(table, needed):
        notes.append(lack.after("There are no held-out metrics: "))
        return None
    # Left as gaps, absent columns would be imputed for the predictor without a word.
    return None if table is None else replace(table, x=table.x.drop(columns=list(table.absent)))


def _followed(model: CompetingRisks, table: ArrayDataset | None) -> Sample | None:
    if table is None or table.endings is None:
        return None
    return Sample(table.x, table.outcomes, table.endings, table.source)


def _comparison_table(found: dict[Cause, Findings]) -> pd.DataFrame | None:
    tables = {}
    for cause, own in found.items():
        kinds = {"out of fold": own.cross_validation, "held out": own.held_out_comparison}
        if each := {kind: one.to_frame() for kind, one in kinds.items() if one is not None}:
            tables[cause] = pd.concat(each, names=["subjects"]).reset_index(level=0)
    return by_cause(tables) if tables else None


def _write_tables(folder: Path, model: CompetingRisks, found: dict[Cause, Findings]) -> None:
    results = model.results.items()
    tables = {
        "coefficients": {cause: one.to_frame() for cause, one in results},
        "terms": {
            c: one.term_table(all_terms=True) for c, one in results if one.candidates is not None
        },
        "genes": {c: genes for c, one in results if len(genes := one.gene_table())},
        "hazard_ratios": {cause: own.refit.to_frame() for cause, own in found.items() if own.refit},
        "predictor": {c: one.predictor.to_frame() for c, one in results if one.has_predictor},
        "associations": {
            c: pd.DataFrame(association_columns(one.by_term)[0]) for c, one in results
        },
    }
    for name, each in tables.items():
        if each:
            write_csv(by_cause(each), folder / f"{name}.csv")
    if (compared := _comparison_table(found)) is not None:
        write_csv(compared, folder / "comparison.csv")


def _summary(
    model: CompetingRisks, found: dict[Cause, Findings], notes: list[str]
) -> dict[str, Any]:
    each = {}
    for cause, result in model.results.items():
        own = found[cause]
        each[str(cause)] = fit_summary(result, [*result.notes, *own.notes], None) | {
            "stand_ins": own.stand_ins,
            "cross_validation": validation_summary(own.cross_validation),
            "held_out_comparison": validation_summary(own.held_out_comparison),
        }
    return {
        "version": 1,
        "torchpic": __version__,
        "alpha": model.alpha,
        "p_value": model.p_value,
        "guarantee": model.guarantee.value,
        "causes": each,
        "notes": notes,
    }
