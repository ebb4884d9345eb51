"""``cross_fit``: every subject trains some models, and is assessed by one that never saw it."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import nn
from tqdm import tqdm

from torchpic.data.splits import Split
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.columns import Layout
from torchpic.deep.ensemble import Ensemble
from torchpic.deep.external import warn_of_overlap
from torchpic.deep.folds import parted, plan_folds
from torchpic.deep.history import trained_on
from torchpic.deep.out_of_fold import assess_folds, assess_mean, score_fold
from torchpic.deep.runtime import Ranks, derived_seed, seeded
from torchpic.deep.subjects import Subjects
from torchpic.files import PathLike
from torchpic.inference.validation import Validation
from torchpic.inputs.features import is_frame
from torchpic.inputs.overlap import Roster
from torchpic.inputs.vectors import label_text, to_array
from torchpic.lightning.datamodule import SurvivalDataModule
from torchpic.lightning.finished_folds import FinishedFolds, module_digests, trainer_digest
from torchpic.lightning.module import PICCoxModule
from torchpic.lightning.namespaces import NAMESPACES
from torchpic.lightning.quiet import interruptible, lightning_quiet
from torchpic.messages import InputError, PICWarning, WrongTypeError, option, option_name, warn
from torchpic.options.checks import check_count, check_number
from torchpic.results.saving import content_digest, plain

_QUIET = {
    "max_epochs": -1,
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
_Trainer = Mapping[str, Any] | Callable[[int], Any] | None


class CrossFit(Ensemble):
    """A model for each fold, how they did on subjects that they never saw, and their mean.

    Each model has learned features of its own, so their selections must not be pooled.

    Attributes:
        out_of_fold: Each row's log-hazard, ``(n,)``, by the predictor that never saw it; NaN if
            no fold assessed it. Those of one fold compare best.
        fold: The fold that assessed each row, from 0; or -1.
        c_index: Harrell's C of these risks, over the pairs within folds.
        c_index_interval: Its 95% interval.
        p_value: Of "the inputs do not matter", or add nothing to the unpenalised covariates: K
            times the least of the K ``fold_p_values``. ``None`` if rows seem to be repeated.
        fold_p_values: Each fold's test of its out-of-fold risks.
        n: The number of subjects assessed.
        events: The number of their events.
        held_out: If the data have ``val_data`` or ``val_path``, the mean predictor's
            ``c_index`` there, with ``c_index_lower``, ``c_index_upper``, ``n`` and ``events``.
        results: Each fold's ``PICResult``.
        validation: The covariates, the selection and the predictor side by side, on the
            assessed rows. It holds the outcomes, and so is not saved: ``None`` after ``load``.
        notes: What looked wrong, and what was left out.
    """

    validation: Validation | None = None

    @cached_property
    def modules(self) -> list[PICCoxModule]:
        """Each fold's module. Its ``selection_rows`` count within that fold's training rows."""
        pairs = zip(self.results, self._fitted, strict=True)
        return [PICCoxModule.from_result(result, one.extractor.backbone) for result, one in pairs]

    def write_report(
        self, path: PathLike, *, horizon: float | None = None, figures: PathLike | None = None
    ) -> None:
        """Write one self-contained HTML page. The options are those of ``write_report``."""
        # Only now, since fitting needs no matplotlib.
        from torchpic.report.folds import write_folds_report

        if self.validation is None:
            text = "A saved file holds no outcomes to plot. Write the report right after cross_fit."
            raise InputError("no_outcomes", text)
        horizon = None if horizon is None else check_number("horizon", horizon, 0)
        settings = plain(dict(self.modules[0].hparams))
        write_folds_report(path, self, self.validation, self.notes, settings, horizon, figures)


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
    subjects = Subjects.from_loader(data.train_dataloader(), Ranks())
    outcomes = subjects.outcomes(seed)
    splits, notes = plan_folds(folds, subjects, outcomes, seed, row_ids(data))
    for note in notes:
        warn(note)
    if data.val_data is not None and (table := subjects.table) is not None:
        # The predictor takes every column, so say now if one is lacking.
        Layout(table.names, table.encoder, table.parts).align(data.val_data, None)
    modules = _fresh_modules(make_module, len(splits), subjects, seed)
    finished = None
    if resume_dir is not None:
        finished = FinishedFolds(resume_dir, _run(subjects, splits, modules, trainer, seed))
    saved = [finished.read(number) if finished else None for number in range(len(splits))]

    scored, warned = [], set[str]()
    bar = tqdm(splits, "Folds", leave=False, disable=None if progress is None else not progress)
    for number, split in enumerate(bar):
        module, options = modules[number], modules[number]._options
        with _in_fold(number), _once(warned), seeded(derived_seed(seed, number, 1)):
            train, test = (_holding(data, part) for part in parted(subjects.dataset, split))
            if (result := saved[number]) is not None:
                module = modules[number] = PICCoxModule.from_result(result, module.backbone)
            elif _fit(module, train, trainer, number) and finished is not None:
                finished.write(number, module.result)
            assessed = Subjects.from_loader(test.train_dataloader(), Ranks())
            scored.append(score_fold(module._ready(), assessed, split[1], options))

    findings, validation = assess_folds(scored, outcomes, notes)
    encoder = subjects.dataset.encoder if isinstance(subjects.dataset, ArrayDataset) else None
    results, fitted = [one.result for one in modules], [one._ready() for one in modules]
    if data.val_data is not None:
        others = Subjects.from_loader(data.val_dataloader(), Ranks())
        with _once(warned):
            findings = replace(findings, held_out=assess_mean(fitted, others, seed))
        if findings.seem_to_include(others.outcomes(seed)):
            warn_of_overlap("The data for assessment")
    whole = CrossFit(results, fitted, findings, encoder)
    whole.validation, whole.modules = validation, modules
    return whole


def row_ids(data: SurvivalDataModule) -> list[str] | None:
    """Return what the rows are called: by ``subject``, in their file, or in a frame's index."""
    ids, table = data._subject, data.train_data
    if ids is None and isinstance(table, ArrayDataset):
        ids = table.x.index if table.ids is None and is_frame(table.x) else table.ids
    return None if ids is None else [label_text(one) for one in to_array(ids).ravel().tolist()]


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
        if getattr(data._split, name):
            raise InputError(
                "options_conflict",
                f"{option_name(f'data.{name}')} sets subjects aside, but cross-fitting assesses "
                "every subject by a model that never saw it. Leave it out.",
                options=[name, "folds"],
            )


def _fresh_modules(
    make_module: Callable[[], PICCoxModule], count: int, subjects: Subjects, seed: int
) -> list[PICCoxModule]:
    """Make all the modules, so that one that cannot serve is refused before any is trained."""
    modules: list[PICCoxModule] = []
    taken: set[int] = set()
    for number in range(count):
        with seeded(derived_seed(seed, number, 0)):
            module = make_module()
        if not isinstance(module, PICCoxModule):
            text = f"make_module returned a {type(module).__name__}, and not a PICCoxModule."
            raise WrongTypeError("wrong_type", text, argument="make_module")
        own = {id(module), *_what_training_changes(module)}
        if not taken.isdisjoint(own):
            raise InputError(
                "shared_backbone",
                "make_module returned the same module or backbone twice, so one fold's training "
                "would carry over into the next. Build the backbone inside make_module, or "
                "copy.deepcopy an untrained one there.",
            )
        earlier = [] if module.backbone is None else trained_on(module.backbone)
        rosters, subject = map(Roster.unpack, earlier), subjects.outcomes(seed).subject
        if any(one.overlaps(subjects.survey(seed)[1], subject) for one in rosters):
            raise InputError(
                "trained_backbone",
                "make_module returned a backbone that has been trained on some of these subjects, "
                "so no fold would be unseen. Build a new one inside make_module.",
            )
        if module._options["predictor"] is False:
            setting = option("model.predictor", False)
            text = f"Cross-fitting assesses the predictor. Leave out {setting}."
            raise InputError("options_conflict", text, options=["predictor", "folds"])
        module._options["predictor"] = module.hparams["predictor"] = True
        taken |= own
        modules.append(module)
    return modules


def _what_training_changes(module: PICCoxModule) -> list[int]:
    """Return the addresses of its weights and running statistics. Frozen layers may be shared."""
    if module.backbone is None or not (weights := module._weights()):
        return []
    running = [one for name, one in module.backbone.named_buffers() if "running_" in name]
    return [
        id(one) if nn.parameter.is_lazy(one) or not one.numel() else one.data_ptr()
        for one in (*weights, *running)
    ]


def _run(
    subjects: Subjects,
    splits: list[Split],
    modules: list[PICCoxModule],
    trainer: _Trainer,
    seed: int,
) -> dict[str, str]:
    return {
        "seed": str(seed),
        **subjects.digests(seed),
        "folds": content_digest([part.tolist() for split in splits for part in split]),
        "batch size": str(subjects.batch_size),
        **module_digests(modules),
        "trainer": trainer_digest(trainer or {}),
    }


def _holding(data: SurvivalDataModule, dataset: Any) -> SurvivalDataModule:
    part = copy.copy(data)
    part.train_data = dataset
    return part


def _fit(module: PICCoxModule, data: SurvivalDataModule, given: _Trainer, number: int) -> bool:
    """Fit a fold's module, and return whether this process is the one that writes."""
    with lightning_quiet():
        trainer = given(number) if callable(given) else _trainer(given or {})
        with interruptible(trainer):
            trainer.fit(module, datamodule=data)
    return bool(trainer.is_global_zero)


def _trainer(given: Mapping[str, Any]) -> Any:
    settings = copy.deepcopy(dict(given))
    parts = [one for v in settings.values() for one in (v if isinstance(v, list | tuple) else [v])]
    roots = [{kind.__module__.split(".")[0] for kind in type(one).__mro__} for one in parts]
    namespace = NAMESPACES[-1 if any(one & {"lightning"} for one in roots) else 0]
    kinds, quiet = namespace.callbacks, dict(_QUIET)
    quiet["enable_checkpointing"] = any(isinstance(one, kinds.Checkpoint) for one in parts)
    quiet["enable_progress_bar"] = any(isinstance(one, kinds.ProgressBar) for one in parts)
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
        for one in caught:
            if (kind := getattr(one.message, "code", str(one.message))) not in warned:
                warned.add(kind)
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
