"""``torchpic predict``: score new subjects with a saved model."""

import glob
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchpic.cli._paths import data_files, is_chosen, source_of
from torchpic.cli._predict_assessment import assess, assessment_paths
from torchpic.cli._predict_flags import USUAL_OUT, Request, parse_flags
from torchpic.cli._predict_inputs import NewInput
from torchpic.deep.fitted import warn_unless_converged
from torchpic.deep.loading import load
from torchpic.files import Output, write_csv
from torchpic.inputs.features import check_features
from torchpic.messages import InputError, Note, collected_warnings, not_yet_printed, warn
from torchpic.results.model import Model
from torchpic.results.record import Status


def main(argv: Sequence[str]) -> None:
    """Write each subject's id, log-hazard, risk group and survival, and any assessment."""
    request = parse_flags(argv)
    output = _prepared_output(request, argv)
    model = load(request.model, trust=request.trust).vouch_for(request.vouch)
    with collected_warnings() as doubts:
        new = _read(model, request)
        paths, about_paths = new.paths()
        x = new.features.x
        if isinstance(x, Tensor):
            x = check_features(x)  # A backbone has made these, and must not run again.
        table = new.model.prediction_table(x, request.times, new.subjects.strata, **paths)
    table.insert(0, new.subjects.id_column or "id", new.subjects.ids, allow_duplicates=True)
    assessed, about_outcomes = assess(new)
    notes = [*new.subjects.notes, *about_outcomes]
    with output.staged() as folder:
        write_csv(table, folder / request.out.name)
        if assessed is not None:
            assessed.write(assessment_paths(folder / request.out.name), notes)

    # Only now, so that a closed pipe loses no file.
    _warn_unless_converged(new.model)
    _warn_of_each_column_once(doubts)
    lines = not_yet_printed([*notes, *new.features.notes, *about_paths])
    print(*lines, f"Wrote {len(table):,} predictions to {request.out}", sep="\n")
    if assessed is not None:
        page = assessment_paths(request.out)["html"]
        print(f"\n{assessed.summary()}\n\nWrote {page}, and its .csv and .json")


def _prepared_output(request: Request, argv: Sequence[str]) -> Output:
    """Return the predictions' file with those of an assessment, unless that would lose a file."""
    out, model = request.out, str(request.model)
    beside = {kind: glob.escape(path.name) for kind, path in assessment_paths(out).items()}
    figures = beside.pop("figures")
    names = [glob.escape(out.name), *beside.values()]
    if request.figures:
        # Only now, since predicting needs no matplotlib.
        from torchpic.report.gallery import figure_files

        names += figure_files(figures)
    inputs = request.reading | request.slides | {"path": request.data, "model": model}
    output = Output(
        out.parent,
        "predict",
        names,
        [*names, f"{figures}/*"],
        source=source_of(inputs, out),
        is_default=not is_chosen(str(out), USUAL_OUT, argv),
    )
    output.prepare({"model": [model], **data_files(inputs)})
    return output


def _read(model: Model, request: Request) -> NewInput:
    """Read the subjects, without any of training's patterns of samples that fits none of them."""
    is_users_pattern = "keep_samples" in request.reading
    while True:
        try:
            return NewInput(model, request)
        except InputError as error:
            if error.code != "no_sample_fits" or is_users_pattern:
                raise
            others = {"keep_samples": error.fields["others"] or None}
            request = replace(request, reading=request.reading | others)
            text = (
                f"Training kept the samples that fit {error.fields['pattern']!r}, but no new one "
                "does, so that pattern is not applied. Choose others with --data.keep_samples."
            )
            warn(Note("condition_not_applied", text, option="keep_samples"))


def _warn_unless_converged(model: Model) -> None:
    for fit in model.fits:
        warn_unless_converged(fit)
        if fit.has_predictor and fit.predictor.status != Status.CONVERGED:
            text = "The predictor did not converge, so its predictions may be far off."
            warn(Note("predictor_not_converged", text))


def _warn_of_each_column_once(notes: Sequence[Note]) -> None:
    """Skip a warning that only repeats, with another model's numbers, what one has said."""
    said: set[tuple[str, str]] = set()
    for note in sorted(notes, key=lambda note: -len(note.fields.get("columns", ()))):
        topics = {(note.code, column) for column in note.fields.get("columns") or [note]}
        if not topics <= said:
            said |= topics
            warn(note)
