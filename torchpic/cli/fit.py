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
from torchpic.cli import _fit_causes, _fit_folds
from torchpic.cli._config import Parser
from torchpic.cli._fit_outputs import fit_output, write_outputs
from torchpic.cli._fit_validation import CrossValidation, Report, read_with_folds
from torchpic.cli._paths import RunFolder, data_files, data_name
from torchpic.deep.backbones import PUBLIC_MODULE
from torchpic.files import Output
from torchpic.lightning import AttentionMIL, PICCoxModule, SurvivalDataModule
from torchpic.lightning.namespaces import NAMESPACES
from torchpic.lightning.quiet import interruptible, lightning_quiet
from torchpic.messages import InputError, Note
from torchpic.results.saving import read

if TYPE_CHECKING:
    from pytorch_lightning import Trainer
    from pytorch_lightning.cli import LightningCLI as _Base
else:
    _Base = object

_TRAINER_DEFAULTS = {"max_epochs": -1, "devices": 1, "enable_model_summary": False}
_SLOW_CELLS = 2_000_000


class _Fit(_Base):
    """What the command adds to the ``LightningCLI`` of a namespace."""

    namespace: ModuleType
    model: PICCoxModule
    datamodule: SurvivalDataModule
    parser: Any
    checkpoint: Output | None = None

    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument(
            "--out",
            type=str | None,
            help="Folder for the outputs; by default runs/ and the data's name.",
        )
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help="Resume from this, such as OUT/checkpoints/last.ckpt.",
        )
        parser.add_argument("--cross_fit", type=int | str | None, help=_fit_folds.HELP)
        parser.add_class_arguments(CrossValidation, "cv")
        parser.add_class_arguments(Report, "report")

    def parse_arguments(self, parser: Any, args: Any) -> None:
        # Lightning's own warns whenever it is handed the arguments, as a subcommand must be.
        self.config = parser.parse_args(args)

    def before_instantiate_classes(self) -> None:
        if self.config.data.slides_path is not None and self.config.model.backbone is None:
            pooling = ["--model.backbone", f"{PUBLIC_MODULE}.{AttentionMIL.__name__}"]
            self.config.model.backbone = self.parser.parse_args(pooling).model.backbone

    @cached_property
    def out(self) -> RunFolder:
        data = self.config.data.as_dict()
        return RunFolder(self.config.out, data_name(data["path"]) or "fit", data)

    def instantiate_trainer(self, **kwargs: Any) -> "Trainer":
        given, kinds = self.config_init.trainer, self.namespace.callbacks
        root = given.default_root_dir or self.out.path
        if given.logger in (None, True):
            kwargs["logger"] = self.namespace.loggers.CSVLogger(root, name="logs")
        callbacks = given.callbacks or []
        callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        has_own = any(isinstance(callback, kinds.Checkpoint) for callback in callbacks)
        if self.config.cross_fit is not None and not has_own:
            kwargs["enable_checkpointing"] = False  # It is finished folds that are kept.
        elif given.enable_checkpointing is not False and not has_own:
            latest = kinds.ModelCheckpoint(
                Path(root, "checkpoints"), "last", enable_version_counter=False
            )
            callbacks = [*callbacks, latest]
            if self.config.data.causes is None:
                option = "trainer.default_root_dir" if given.default_root_dir else "out"
                names = ["checkpoints/last.ckpt"]
                self.checkpoint = Output(Path(root), "checkpoint", names, option=option)
        has_own = any(isinstance(callback, kinds.ProgressBar) for callback in callbacks)
        if not has_own and given.enable_progress_bar is None:
            kwargs["enable_progress_bar"] = sys.stdout.isatty()
        if not has_own and kwargs.get("enable_progress_bar", given.enable_progress_bar):
            # The default bar would count towards max_epochs, where the fit stops by itself.
            callbacks = [*callbacks, kinds.TQDMProgressBar()]
        return super().instantiate_trainer(default_root_dir=root, callbacks=callbacks, **kwargs)

    def afresh(self) -> tuple[PICCoxModule, "Trainer"]:
        """Build another module and Trainer."""
        recipe = self.model._recipe
        self.instantiate_classes()
        self.model._recipe = recipe
        return self.model, self.trainer

    def settings(self) -> dict[str, Any]:
        """Return every setting, as a config file that repeats the run from its start."""
        settings: dict[str, Any] = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        return settings | {"ckpt_path": None}


def main(argv: Sequence[str]) -> None:
    """Fit, print the summary, and write the outputs."""
    with ExitStack() as until_written:
        with lightning_quiet(), _errors_on_one_line():
            cli = _parse(argv)
            module, data, settings = cli.model, cli.datamodule, cli.settings()
            # A ready backbone names its public path; any other is described by its config.
            module._recipe = settings["model"]["backbone"] = (
                module._recipe or settings["model"]["backbone"]
            )
            output, is_writer = _output(cli, argv, settings), cli.trainer.is_global_zero
            if is_writer:
                _prepare(cli, output, settings)
                until_written.enter_context(cli.out.reserved())
            if settings["data"]["causes"] is not None:
                _fit_causes.refuse_conflicts(settings | {"ckpt_path": cli.config.ckpt_path})
                if is_writer:
                    _fit_causes.run(module, data, settings, output)
                return
            if settings["cross_fit"] is not None:
                if cli.config.ckpt_path is not None:
                    raise _fit_folds.conflict("ckpt_path", "the same command resumes by itself")
                _fit_folds.run(cli.afresh, data, settings, output, is_writer)
                return
            folds = read_with_folds(module, data, settings)
            if is_writer:
                print(*data.notes, sep="\n", flush=True)
                _announce("Selecting, and then fitting any predictor", data)
            _fit(cli)
        if cli.trainer.is_global_zero:
            _announce("Assessing the fit, and writing the report", data)
            write_outputs(output, module, data, settings, folds)


def _output(cli: _Fit, argv: Sequence[str], settings: dict[str, Any]) -> Output:
    kept = cli.parser.config_to_keep(cli.config, argv, cli.out.path)
    return fit_output(cli.out.path, settings, kept)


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


def _fit(cli: _Fit) -> None:
    trainer, ckpt_path = cli.trainer, cli.config.ckpt_path
    if ckpt_path is not None:
        _check_checkpoint(ckpt_path)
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
    """Take a bad Trainer setting, or a backbone that does not fit the data, for bad input."""
    settings = tuple(one.utilities.exceptions.MisconfigurationException for one in NAMESPACES)
    try:
        yield
    except Exception as error:
        notes = [Note.of(note) for note in getattr(error, "__notes__", ())]
        notes = [note for note in notes if note.code == "backbone_failed"]
        if not (notes or isinstance(error, (ValueError, *settings))):
            raise
        code = getattr(error, "code", notes[0].code if notes else "bad_option")
        raise InputError(code, " ".join(" ".join([*notes, str(error)]).split())) from None
