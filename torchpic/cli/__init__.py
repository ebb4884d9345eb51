"""The ``torchpic`` command. Each subcommand is a module with a ``main(argv)``."""

import argparse
import gc
import importlib
import io
import sys
from collections.abc import Sequence
from types import ModuleType

from torchpic import __version__
from torchpic.messages import nearest_hint, warnings_printed_once, worded_for_command

_COMMANDS = {
    "inspect": "show what a table or a study holds, and print a config for it",
    "fit": "select features for one cohort, and write the model and a report",
    "predict": "score new subjects with a saved model",
    "visits": "turn a table of visits into rows of time-varying features",
    "screen": "fit many outcomes or cohorts at once, into one table",
    "compare": "compare PIC with the usual selectors on your own cohort",
    "study": "run one of the paper's experiments",
    "gpu": "check a GPU against the CPU, and time it",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchpic",
        description="Find the few features that drive survival.",
        epilog="commands:\n"
        + "\n".join(f"  {name:<9}{purpose}" for name, purpose in _COMMANDS.items())
        + "\n\nRun 'torchpic COMMAND --help' for a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torchpic {__version__}")
    parser.add_argument("command", metavar="COMMAND", help="one of the commands below")
    return parser


def _sections(command: str) -> tuple[str, ...]:
    return (
        ("data", "model", "trainer", "cv", "report") if command in ("fit", "screen") else ("data",)
    )


def _load(command: str, *, owns_process: bool) -> ModuleType:
    """Import a command only now, so that --help and --version do not wait for torch."""
    if owns_process:
        # Imports make little garbage, but the collector spends seconds scanning their objects.
        gc.disable()
    try:
        return importlib.import_module(f"torchpic.cli.{command}")
    finally:
        if owns_process:
            gc.freeze()
            gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand; bad input gives one line on standard error and the exit code 1."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    command = parser.parse_args(words[:1]).command
    if command not in _COMMANDS:
        parser.error(f"unknown command {command!r}.{nearest_hint(command, _COMMANDS)}")
    try:
        with warnings_printed_once(), worded_for_command(_sections(command)):
            _load(command, owns_process=argv is None).main(words[1:])
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0
