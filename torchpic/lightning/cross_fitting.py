"""``cross_fit``: every subject trains some models, and is assessed by one that never saw it."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn
from torch.utils.data import Subset
from tqdm import tqdm

from torchpic.data import Slides
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.columns import InputLayout
from torchpic.deep.ensemble import CrossFit
from torchpic.deep.external import warn_of_overlap
from torchpic.deep.history import seen_in, trained_on
from torchpic.deep.out_of_fold import assess_folds, assess_mean, score_fold, too_small_to_test
from torchpic.deep.runtime import derived_seed, placed, seeded
from torchpic.deep.subjects import SubjectReader
from torchpic.files import PathLike
from torchpic.inference.folds import FoldRows, Folds
from torchpic.inputs.features import OnDisk, is_frame, needs_memory
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.vectors import label_text, to_array
from torchpic.lightning.datamodule import SurvivalDataModule
from torchpic.lightning.finished_folds import FOLD, finished_folds
from torchpic.lightning.loops import device_after
from torchpic.lightning.module import PICCoxModule
from torchpic.lightning.namespaces import NAMESPACES
from torchpic.lightning.quiet import interruptible, lightning_quiet
from torchpic.messages import InputError, PICWarning, WrongTypeError, option, option_name, warn
from torchpic.options.checks import check_count
from torchpic.results.result import PICResult

_QUIET = {
    "max_epochs": -1,
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
_Trainer = Mapping[str, Any] | Callable[[int], Any] | None


def cross_fit(
    make_module: Callable[[], PICCoxModule],
    data: SurvivalDataModule,
    folds: Any = 5,
    *,
    trainer: _Trainer = None,
    seed: int = 0,
    resume_dir: PathLike | None = None,
    progress: bool | None = None,
) -> CrossFit:
    """Fit a module without each fold, assess it on that fold, and keep all as one predictor.

    Each model splits the other folds into its own shares for training and for selection, and a
    file's categories and gaps are encoded from those folds alone.

    Args:
        make_module: Gives a new ``PICCoxModule``, with a new backbone, each time it is called.
        data: The cohort, without ``val_share`` or ``refit_share``.
        folds: How many, stratified on the event. Or your own: a label for each row, a list of
            ``(train, test)`` positions, one of scikit-learn's splitters, a file like CLAM's
            splits_0.csv or a folder of such, or a table of ids and their ``fold``.
        trainer: Settings for each fold's Trainer, which by default shows and writes nothing.
            Callbacks and loggers may be of either namespace, and are copied for each fold. Or a
            function from a fold's number to its Trainer.
        seed: Seeds the folds, and each backbone's first weights.
        resume_dir: A folder in which each finished fold is kept. Called again with the same data
            and settings, the run goes on at the fold where it stopped.
        progress: Whether to show a bar; by default on a terminal.
    """
    seed = check_count("cross_fit.seed", seed, 0)
    _check_arguments(make_module, data, trainer)
    data.setup()
    subjects = SubjectReader.from_loader(data.train_dataloader(), seed)
    outcomes, table = subjects.outcomes, subjects.table
    if table is not None and isinstance(table.x, OnDisk):
        raise needs_memory("Cross-fitting, unlike cross-validation,")
    if table is not None and table.encoder is None and is_frame(table.x) and not is_frame(folds):
        check_aligned(x=table.x, folds=folds)
    names, encoding = _row_names(data), data.read_options.encoding
    folds = Folds.of(folds, outcomes, names, seed, partial=True, encoding=encoding)
    notes = [*folds.notes, *too_small_to_test(folds, outcomes)]
    for note in notes:
        warn(note)
    if data.val_data is not None and table is not None:
        # The predictor takes every column, so say now if one is lacking.
        InputLayout.of(table).align(data.val_data, None)
    modules = _fresh_modules(make_module, len(folds.splits), subjects)
    finished = finished_folds(resume_dir, subjects, folds, modules, trainer)
    # Reading them all first refuses another run's folder before any training.
    saved = [finished.read(FOLD, number) for number in range(len(modules))]

    scored, warned, device = [], set[str](), None
    hidden = None if progress is None else not progress
    for number, split in enumerate(tqdm(folds.splits, "Folds", leave=False, disable=hidden)):
        module, options = modules[number], modules[number].fit_options
        with _in_fold(number), _once(warned), seeded(derived_seed(seed, number, 1)):
            train, test = _parted(data, subjects.dataset, split)
            if saved[number] is not None:
                result, saved[number] = PICResult.from_state_dict(saved[number]), None
                module = modules[number] = PICCoxModule.from_result(result, module.backbone)
            else:
                is_writer, device = _fit(module, train, trainer, number)
                if is_writer and resume_dir is not None:
                    finished.clear_scratch(FOLD)
                    finished.write(FOLD, number, module.result.state_dict())
            assessed = SubjectReader.from_loader(test.train_dataloader(), options["seed"])
            with placed(module.backbone, device):
                scored.append(score_fold(module.fitted, assessed, split.test, options))

    findings, fitted = assess_folds(scored, outcomes, notes), [m.fitted for m in modules]
    if data.val_data is not None:
        others = SubjectReader.from_loader(data.val_dataloader(), seed)
        with _once(warned):
            findings.held_out = assess_mean(fitted, others, device)
        if findings.seem_to_include(others.outcomes):
            warn_of_overlap("The data for assessment")
    encoder = subjects.dataset.encoder if isinstance(subjects.dataset, ArrayDataset) else None
    whole = CrossFit([module.result for module in modules], fitted, findings, encoder)
    whole.modules = modules
    return whole


def _row_names(data: SurvivalDataModule) -> list[list[str]] | None:
    """Return what a file of folds may call each row: its id, its slides, or its subject."""
    ids, table = data.subject, data.train_data
    is_table = isinstance(table, ArrayDataset)
    if ids is None and is_table:
        ids = table.x.index if table.ids is None and is_frame(table.x) else table.ids
    if ids is None:
        return None
    rows = [[label_text(name)] for name in to_array(ids).ravel().tolist()]
    if is_table and isinstance(table.x, Slides):
        for names, files in zip(rows, table.x.files, strict=True):
            names += [file.name for file in files if file.name not in names]
    subjects = table.subject_ids.tolist() if is_table and table.subject_ids is not None else []
    # Where rows and subjects are numbered alike, a number means the row.
    if subjects and set(subjects).isdisjoint(name for names in rows for name in names):
        rows = [[*names, subject] for names, subject in zip(rows, subjects, strict=True)]
    return rows


def _check_arguments(make_module: Any, data: Any, trainer: Any) -> None:
    if isinstance(make_module, nn.Module) or not callable(make_module):
        text = "make_module must give a new module for each fold, as lambda: PICCoxModule(MLP())."
        raise WrongTypeError("wrong_type", text, argument="make_module")
    if not isinstance(data, SurvivalDataModule):
        text = (
            f"data is a {type(data).__name__}. Give a SurvivalDataModule, such as from_dataset's."
        )
        raise WrongTypeError("wrong_type", text, argument="data")
    if not (trainer is None or isinstance(trainer, Mapping) or callable(trainer)):
        text = "Each fold needs a Trainer of its own, so give trainer a dict of its settings."
        raise WrongTypeError("wrong_type", text, argument="trainer")
    for name in ("val_share", "refit_share"):
        if getattr(data.options, name):
            raise InputError(
                "options_conflict",
                f"{option_name(f'data.{name}')} sets subjects aside, but cross-fitting assesses "
                "every subject by a model that never saw it. Leave it out.",
                options=[name, "folds"],
            )


def _fresh_modules(
    make_module: Callable[[], PICCoxModule], count: int, subjects: SubjectReader
) -> list[PICCoxModule]:
    """Make all the modules, so that one that cannot serve is refused before any is trained."""
    modules: list[PICCoxModule] = []
    taken: set[int] = set()
    for number in range(count):
        with seeded(derived_seed(subjects.seed, number, 0)):
            module = make_module()
        if not isinstance(module, PICCoxModule):
            text = f"make_module returned a {type(module).__name__}, and not a PICCoxModule."
            raise WrongTypeError("wrong_type", text, argument="make_module")
        addresses = {id(module), *_what_training_changes(module)}
        if not taken.isdisjoint(addresses):
            raise InputError(
                "shared_backbone",
                "make_module returned the same module or backbone twice, so one fold's training "
                "would carry over into the next. Build the backbone inside make_module, or "
                "copy.deepcopy an untrained one there.",
            )
        earlier = trained_on(module.backbone)
        if earlier and seen_in(earlier, subjects.roster, subjects.outcomes.subject):
            raise InputError(
                "trained_backbone",
                "make_module returned a backbone that has been trained on some of these subjects, "
                "so no fold would be unseen. Build a new one inside make_module.",
            )
        if module.fit_options["predictor"] is False:
            setting = option("model.predictor", False)
            text = f"Cross-fitting assesses the predictor. Leave out {setting}."
            raise InputError("options_conflict", text, options=["predictor", "folds"])
        module.fit_options["predictor"] = module.hparams["predictor"] = True
        taken |= addresses
        modules.append(module)
    return modules


def _what_training_changes(module: PICCoxModule) -> list[int]:
    """Return the addresses of its weights and running statistics. Frozen layers may be shared."""
    if module.backbone is None or not (weights := module.trained_weights()):
        return []
    running = [buffer for name, buffer in module.backbone.named_buffers() if "running_" in name]
    return [
        id(tensor) if nn.parameter.is_lazy(tensor) or not tensor.numel() else tensor.data_ptr()
        for tensor in (*weights, *running)
    ]


def _parted(data: SurvivalDataModule, dataset: Any, split: FoldRows) -> list[SurvivalDataModule]:
    """Return a fold's two sides. A table's encoding is learned from the training rows."""
    sides = split.train, split.test
    if isinstance(dataset, ArrayDataset):
        parts: list[Any] = [dataset.subset(rows) for rows in sides]
    else:
        parts = [Subset(dataset, rows.tolist()) for rows in sides]
    if isinstance(dataset, ArrayDataset) and dataset.encoder is not None:
        encoder = dataset.encoder.refit(parts[0].as_read)
        # A rare category of the cohort may be new to one fold's model.
        with warnings.catch_warnings(action="ignore", category=PICWarning):
            parts = [part.encoded(encoder) for part in parts]
    train, test = copy.copy(data), copy.copy(data)
    train.train_data, test.train_data = parts
    return [train, test]


def _fit(
    module: PICCoxModule, data: SurvivalDataModule, given: _Trainer, number: int
) -> tuple[bool, torch.device | None]:
    """Fit a fold's module. Return whether this process writes, and where it may embed."""
    with lightning_quiet():
        trainer = given(number) if callable(given) else _trainer(given or {})
        with interruptible(trainer):
            trainer.fit(module, datamodule=data)
    return bool(trainer.is_global_zero), device_after(trainer)


def _trainer(given: Mapping[str, Any]) -> Any:
    """Build a quiet Trainer, of the namespace that the given callbacks and loggers are of."""
    settings = copy.deepcopy(dict(given))
    parts = [p for v in settings.values() for p in (v if isinstance(v, list | tuple) else [v])]
    roots = {kind.__module__.split(".")[0] for part in parts for kind in type(part).__mro__}
    namespace = NAMESPACES[-1 if "lightning" in roots else 0]
    kinds, quiet = namespace.callbacks, dict(_QUIET)
    quiet["enable_checkpointing"] = any(isinstance(part, kinds.Checkpoint) for part in parts)
    quiet["enable_progress_bar"] = any(isinstance(part, kinds.ProgressBar) for part in parts)
    return namespace.Trainer(**quiet | settings)


@contextmanager
def _in_fold(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args, error.fields["fold"] = (f"In fold {number}: {error}",), number
        raise


@contextmanager
def _once(warned: set[str]) -> Iterator[None]:
    """Give each kind of warning once for all the folds."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PICWarning)
            yield
    finally:
        for given in caught:
            if (kind := getattr(given.message, "code", str(given.message))) not in warned:
                warned.add(kind)
                warnings.warn_explicit(given.message, given.category, given.filename, given.lineno)
