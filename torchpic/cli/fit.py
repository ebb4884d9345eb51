"""``torchpic fit``: a ``LightningCLI`` that fits one cohort, and writes the model and a report."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelCheckpoint, ProgressBar, TQDMProgressBar
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.trainer.states import TrainerStatus
from pytorch_lightning.utilities.exceptions import SIGTERMException

from torchpic import __version__
from torchpic.cli._config import Parser
from torchpic.cli._fit_outputs import OUTPUTS, write_outputs
from torchpic.cli._paths import check_inputs_are_safe, data_name
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.lightning.extractor import BACKBONE_FAILED
from torchpic.results.saving import read

_TRAINER_DEFAULTS = {"max_epochs": -1, "devices": 1, "enable_model_summary": False}


class _FitCLI(LightningCLI):
    model: PICCoxModule
    datamodule: SurvivalDataModule

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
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

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        # Lightning's own warns whenever it is handed the arguments, as a subcommand must be.
        self.config = parser.parse_args(args)

    @property
    def out(self) -> Path:
        if self.config.out is not None:
            return Path(self.config.out).expanduser()
        return Path("runs", data_name(self.config.data.path) or "fit")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config_init.trainer
        root = given.default_root_dir or self.out
        if given.logger in (None, True):
            kwargs["logger"] = CSVLogger(root, name="logs")
        callbacks = given.callbacks or []
        callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        has_own = any(isinstance(callback, Checkpoint) for callback in callbacks)
        if given.enable_checkpointing is not False and not has_own:
            latest = ModelCheckpoint(
                Path(root, "checkpoints"), "last", enable_version_counter=False
            )
            callbacks = [*callbacks, latest]
        has_own = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if not has_own and given.enable_progress_bar is None:
            kwargs["enable_progress_bar"] = sys.stdout.isatty()
        if not has_own and kwargs.get("enable_progress_bar", given.enable_progress_bar):
            # The default bar would count towards max_epochs, where the fit stops by itself.
            callbacks = [*callbacks, TQDMProgressBar()]
        return super().instantiate_trainer(default_root_dir=root, callbacks=callbacks, **kwargs)

    def settings(self) -> dict[str, Any]:
        """Return every setting, as a config file that repeats the run from its start."""
        settings: dict[str, Any] = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        return settings | {"ckpt_path": None}


def main(argv: Sequence[str]) -> None:
    """Fit, print the summary, and write the outputs."""
    with _lightning_quiet(), _errors_on_one_line():
        cli = _FitCLI(
            PICCoxModule,
            SurvivalDataModule,
            save_config_callback=None,
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=Parser,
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
        module, data, settings = cli.model, cli.datamodule, cli.settings()
        module._recipe = settings["model"]["backbone"]
        if cli.out.exists() and not cli.out.is_dir():
            raise ValueError(f"--out is {str(cli.out)!r}, which is a file. Give a folder.")
        check_inputs_are_safe(settings["data"], [cli.out / name for name in OUTPUTS])
        data.setup()
        if cli.trainer.is_global_zero:
            print(*data.notes, sep="\n")
        _fit(cli.trainer, module, data, cli.config.ckpt_path)
    if cli.trainer.is_global_zero:
        write_outputs(cli.out, module, data, settings)


def _fit(
    trainer: Trainer, module: PICCoxModule, data: SurvivalDataModule, ckpt_path: str | None
) -> None:
    if ckpt_path is not None:
        _check_checkpoint(ckpt_path)
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, datamodule=data, ckpt_path=ckpt_path, weights_only=True)
    except SystemExit as stop:
        # Lightning turns an interruption into an exit, and SIGTERM into one that reports success.
        if isinstance(stop, SIGTERMException) or trainer.state.status is TrainerStatus.INTERRUPTED:
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        raise


def _check_checkpoint(path: str) -> None:
    try:
        saved = read(path)
    except ValueError:
        saved = None
    if not isinstance(saved, dict) or "pytorch-lightning_version" not in saved:
        raise ValueError(
            f"--ckpt_path is {path!r}, which is no checkpoint or is damaged. Give the "
            "checkpoints/last.ckpt of a run."
        )


@contextmanager
def _errors_on_one_line() -> Iterator[None]:
    """Take a bad Trainer setting, or a backbone that does not fit the data, for bad input."""
    try:
        yield
    except Exception as error:
        notes = [note for note in getattr(error, "__notes__", ()) if BACKBONE_FAILED in note]
        if notes or isinstance(error, MisconfigurationException | ValueError):
            raise ValueError(" ".join(" ".join([*notes, str(error)]).split())) from None
        raise


@contextmanager
def _lightning_quiet() -> Iterator[None]:
    """Leave out Lightning's tips and its list of hardware; its warnings stay."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
            warnings.filterwarnings("ignore", category=FutureWarning, module="pytorch_lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
