"""``torchpic fit``: a ``LightningCLI`` that fits one cohort, and writes the model and a report."""

import importlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import yaml

from torchpic import __version__
from torchpic.cli import _fit_models
from torchpic.cli._config import Parser
from torchpic.cli._fit_options import CrossValidation, Report, read_with_folds, refuse_conflicts
from torchpic.cli._fit_outputs import fit_output, write_outputs
from torchpic.cli._paths import RunFolder, data_files, data_name
from torchpic.deep.backbones import PUBLIC_MODULE
from torchpic.deep.options import DataModuleOptions, ModuleOptions
from torchpic.deep.runtime import placed
from torchpic.files import Output
from torchpic.findings import examine, screen
from torchpic.fitting.cache import Cache
from torchpic.fitting.distributed import count_ranks, is_first_rank, together
from torchpic.lightning import AttentionMIL, PICCoxModule, SurvivalDataModule
from torchpic.lightning.finished_folds import FOLD
from torchpic.lightning.loops import device_after
from torchpic.lightning.namespaces import NAMESPACES
from torchpic.lightning.quiet import interruptible, lightning_quiet
from torchpic.messages import InputError, Note, collected_warnings, not_yet_printed
from torchpic.results.saving import read

if TYPE_CHECKING:
    from pytorch_lightning import Trainer
    from pytorch_lightning.cli import LightningCLI as _Base
else:
    _Base = object

_TRAINER_DEFAULTS = {"max_epochs": -1, "devices": 1, "enable_model_summary": False}
_SLOW_CELLS = 2_000_000
_FINISHED_FOLDS = "finished_folds"


class _Fit(_Base):
    """What the command adds to the ``LightningCLI`` of a namespace."""

    namespace: ModuleType
    model: PICCoxModule
    datamodule: SurvivalDataModule
    parser: Any
    checkpoint: Output | None = None

    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.common.append("data.path")
        parser.note_options(DataModuleOptions, "data")
        parser.note_options(ModuleOptions, "model")
        parser.common.append("model.backbone")
        parser.add_flag(
            "--out",
            type=str | None,
            help="Folder for the outputs; by default runs/ and the data's name.",
        )
        parser.add_flag(
            "--ckpt_path",
            type=str | None,
            help="Resume from this, such as OUT/checkpoints/last.ckpt.",
            is_common=False,
        )
        parser.add_flag(
            "--cross_fit",
            type=int | str | None,
            help="Fit a model without each fold, assess it on that fold, and save their mean. Give "
            "a count, a folder of files like splits_0.csv, a table of ids and folds, or a column "
            "of the main table. After a kill, the same command goes on where it stopped.",
        )
        parser.add_flag(
            "--distributed",
            type=bool | None,
            help="Whether the ranks under torchrun share one fit, each with a range of the "
            "columns. By default they do, unless the Trainer has several devices or nodes.",
            is_common=False,
        )
        parser.add_options(CrossValidation, "cv")
        parser.add_options(Report, "report")

    def parse_arguments(self, parser: Any, args: Any) -> None:
        # Lightning's method warns if it is given arguments, which a subcommand always is.
        self.config = parser.parse_args(args)

    def before_instantiate_classes(self) -> None:
        if self.config.data.slides_path is not None and self.config.model.backbone is None:
            pooling = ["--model.backbone", f"{PUBLIC_MODULE}.{AttentionMIL.__name__}"]
            self.config.model.backbone = self.parser.parse_args(pooling).model.backbone

    @cached_property
    def out(self) -> RunFolder:
        data = self.config.data.as_dict()
        return RunFolder(self.config.out, data_name(data["path"]) or "fit", data)

    @cached_property
    def is_distributed(self) -> bool:
        """Whether several ranks are to divide the columns."""
        trainer, wanted = self.config.trainer, self.config.distributed
        # The ranks of such a Trainer divide the subjects, and each then fits all the columns.
        has_own_ranks = str(trainer.devices) != "1" or trainer.num_nodes > 1
        if wanted and has_own_ranks:
            raise InputError(
                "options_conflict",
                "--distributed does not go with --trainer.devices or --trainer.num_nodes, since "
                "torchrun gives each rank its device. Leave those out.",
                options=["distributed", "devices"],
            )
        return wanted is not False and not has_own_ranks and count_ranks() > 1

    def instantiate_trainer(self, **kwargs: Any) -> "Trainer":
        given, kinds = self.config_init.trainer, self.namespace.callbacks
        root = given.default_root_dir or self.out.path
        if given.logger in (None, True):
            kwargs["logger"] = self.namespace.loggers.CSVLogger(root, name="logs")
        callbacks = given.callbacks or []
        callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        has_checkpoints = any(isinstance(callback, kinds.Checkpoint) for callback in callbacks)
        if self.is_distributed and has_checkpoints:
            raise InputError(
                "options_conflict",
                "A fit that the ranks share writes no checkpoint. Leave that callback out of "
                "--trainer.callbacks.",
                options=["distributed", "callbacks"],
            )
        if self.is_distributed:
            kwargs["enable_checkpointing"] = False
        elif self.config.cross_fit is not None and not has_checkpoints:
            kwargs["enable_checkpointing"] = False  # The finished folds are kept instead.
        elif given.enable_checkpointing is not False and not has_checkpoints:
            latest = kinds.ModelCheckpoint(
                Path(root, "checkpoints"), "last", enable_version_counter=False
            )
            callbacks = [*callbacks, latest]
            if self.config.data.causes is None:
                option = "trainer.default_root_dir" if given.default_root_dir else "out"
                names = ["checkpoints/last.ckpt"]
                self.checkpoint = Output(Path(root), "checkpoint", names, option=option)
        has_bar = any(isinstance(callback, kinds.ProgressBar) for callback in callbacks)
        if not has_bar and given.enable_progress_bar is None:
            kwargs["enable_progress_bar"] = sys.stdout.isatty()
        if not has_bar and kwargs.get("enable_progress_bar", given.enable_progress_bar):
            # The default bar would count towards max_epochs, where the fit stops by itself.
            callbacks = [*callbacks, kinds.TQDMProgressBar()]
        return super().instantiate_trainer(default_root_dir=root, callbacks=callbacks, **kwargs)

    def afresh(self) -> tuple[PICCoxModule, "Trainer"]:
        """Build another module and Trainer."""
        blueprint = self.model.blueprint
        self.instantiate_classes()
        self.model.blueprint = blueprint
        return self.model, self.trainer

    def settings(self) -> dict[str, Any]:
        """Return every setting, as a config file that repeats the run from its start."""
        settings: dict[str, Any] = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        return settings | {"ckpt_path": None}


def main(argv: Sequence[str]) -> None:
    """Fit, examine the model, write the outputs, and print one screen."""
    with ExitStack() as until_written:
        with lightning_quiet(), _errors_on_one_line(), ExitStack() as until_fitted:
            cli = _parse(argv)
            until_fitted.enter_context(together(cli.is_distributed))
            if not is_first_rank():
                until_fitted.enter_context(collected_warnings())  # The first rank prints them.
            module, data, settings = cli.model, cli.datamodule, cli.settings()
            # A backbone of this package names its public path; any other is known by its config.
            module.blueprint = module.blueprint or settings["model"]["backbone"]
            settings["model"]["backbone"] = module.blueprint
            kept = cli.parser.config_to_keep(cli.config, argv, cli.out.path)
            output = fit_output(cli.out.path, settings, kept)
            is_writer = cli.trainer.is_global_zero and is_first_rank()
            trains_backbone = bool(module.trained_weights())
            run = {"ckpt_path": cli.config.ckpt_path, "distributed": cli.is_distributed or None}
            refuse_conflicts(settings | run, trains_backbone)
            if is_writer:
                _prepare(cli, output, settings)
                until_written.enter_context(cli.out.reserved())
            folds = read_with_folds(data, settings)
            if is_writer:
                print(screen.what_was_read(not_yet_printed(data.notes), data.flow), flush=True)
                _announce("Selecting, and then fitting any predictor", data)
            fit = _fit(cli, data, folds, settings, is_writer)
        if fit is None:
            return
        _announce("Assessing the fit, and writing the report", data)
        findings = examine(
            fit.model,
            fit.training,
            fit.held_out,
            refitting=fit.refitting,
            folds=folds,
            device=fit.model.fits[0].options["device"],
        )
        found = write_outputs(output, fit, findings, data, settings)
        if settings["cross_fit"] is not None:
            # They are all in the model now, and would stand in the way of another run.
            Cache(output.folder / _FINISHED_FOLDS).discard(FOLD, range(len(fit.model.fits)))
        # Only now, so that a closed pipe loses no file.
        print(f"\n{found}")


def _fit(
    cli: _Fit, data: SurvivalDataModule, folds: Any, settings: dict[str, Any], is_writer: bool
) -> _fit_models.FinishedFit | None:
    """Fit the kind of model that the settings ask for. Of several processes, one gets it."""
    if settings["data"]["causes"] is not None:
        fit = _fit_models.of_causes(cli.model, data) if is_writer or cli.is_distributed else None
        return fit if is_writer else None
    if settings["cross_fit"] is not None:
        resume_dir = cli.out.path / _FINISHED_FOLDS
        fit = _fit_models.of_folds(cli.afresh, data, folds, settings, resume_dir)
        return fit if is_writer else None
    _train(cli)
    # The Trainer has left the backbone on the CPU, and there are subjects still to embed.
    with placed(cli.model.backbone, device_after(cli.trainer)):
        return _fit_models.of_module(cli.model, data) if is_writer else None


def _prepare(cli: _Fit, output: Output, settings: dict[str, Any]) -> None:
    """Refuse a run that would lose a file."""
    others = {"model.gene_sets": settings["model"]["gene_sets"], "cross_fit": settings["cross_fit"]}
    # A backbone may start from the weights of an earlier run.
    for name, given in (settings["model"]["backbone"] or {}).get("init_args", {}).items():
        others[f"model.backbone.{name}"] = given
    inputs = {key: [given] for key, given in others.items() if isinstance(given, str)}
    output.prepare(data_files(settings["data"]) | inputs)
    if cli.checkpoint is not None:
        # --ckpt_path may be this very file, since a run that resumes takes it further.
        cli.checkpoint.prepare()


def _announce(step: str, data: SurvivalDataModule) -> None:
    """Name a step that takes a while on this table. A log has no bar to show it."""
    encoder = data.train_data.encoder
    if encoder is not None and len(data.train_data) * len(encoder.names) > _SLOW_CELLS:
        print(f"{step} ...", file=sys.stderr, flush=True)


def _parse(argv: Sequence[str]) -> _Fit:
    """Build the Trainer of the namespace that the config's callbacks and loggers are from."""
    refused: list[InputError] = []
    for namespace in NAMESPACES:
        try:
            return _parse_in(namespace, argv)
        except InputError as error:
            if error.code != "wrong_class":
                raise
            refused.append(error)
    paths = [error.fields["path"] for error in refused]
    if paths[0] == paths[-1]:
        raise refused[0]
    raise InputError(
        "mixed_namespaces",
        f"No Trainer takes both {paths[0]} and {paths[-1]}. Take all callbacks, loggers and "
        "plugins from pytorch_lightning, or all from lightning.pytorch.",
        paths=paths,
    )


def _parse_in(namespace: ModuleType, argv: Sequence[str]) -> _Fit:
    cli = importlib.import_module(f"{namespace.__name__}.cli")
    found: _Fit = type("FitCLI", (_Fit, cli.LightningCLI), {"namespace": namespace})(
        PICCoxModule,
        SurvivalDataModule,
        save_config_callback=None,
        trainer_defaults=_TRAINER_DEFAULTS,
        seed_everything_default=0,
        parser_class=type("FitParser", (Parser, cli.LightningArgumentParser), {}),
        parser_kwargs={
            "prog": "torchpic fit",
            "description": "Select features for one cohort, and write the model and a report.",
            "dump_header": [f"torchpic=={__version__}"],
        },
        args=list(argv),
        run=False,
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
    )
    return found


def _train(cli: _Fit) -> None:
    trainer, ckpt_path = cli.trainer, cli.config.ckpt_path
    if ckpt_path is not None:
        _check_checkpoint(ckpt_path)
    if cli.is_distributed and trainer.strategy.root_device.type == "cuda":
        # Every rank's Trainer has the first GPU, but plain "cuda" gives each rank its own.
        cli.model.fit_options["device"] = cli.model.fit_options["device"] or "cuda"
    checkpoint = cli.checkpoint if trainer.is_global_zero else None
    with checkpoint.in_place() if checkpoint else nullcontext(), interruptible(trainer):
        trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=ckpt_path, weights_only=True)


def _check_checkpoint(path: str) -> None:
    try:
        saved = read(path)
    except ValueError:
        saved = None
    if not isinstance(saved, dict) or "pytorch-lightning_version" not in saved:
        raise InputError(
            "not_a_checkpoint",
            f"--ckpt_path is {path!r}, which is no checkpoint or is damaged. Give the "
            "checkpoints/last.ckpt of a run.",
            path=path,
        )


@contextmanager
def _errors_on_one_line() -> Iterator[None]:
    """Report a bad Trainer setting, or a backbone that does not fit the data, as bad input."""
    misconfigured = [space.utilities.exceptions.MisconfigurationException for space in NAMESPACES]
    try:
        yield
    except Exception as error:
        notes = [Note.of(note) for note in getattr(error, "__notes__", ())]
        notes = [note for note in notes if note.code == "backbone_failed"]
        if not (notes or isinstance(error, (ValueError, *misconfigured))):
            raise
        code = getattr(error, "code", notes[0].code if notes else "bad_option")
        raise InputError(code, " ".join(" ".join([*notes, str(error)]).split())) from None
