"""``torchpic study``: run one of the paper's experiments."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsonargparse import Namespace

from torchpic.cli._config import Parser
from torchpic.messages import nearest_hint
from torchpic.options.declaring import declared
from torchpic.studies import StudyResult, run_study
from torchpic.studies.api import STUDIES


def main(argv: Sequence[str]) -> None:
    name = _study_name(argv)
    kind = STUDIES[name].settings
    parser = Parser(prog=f"torchpic study {name}", description=f"Study {STUDIES[name].purpose}.")
    add_study_arguments(parser, kind, f"runs/study-{name}")
    keywords = study_keywords(parser.parse_args(list(argv[1:])), kind, f"runs/study-{name}")
    show(run_study(name, **keywords), keywords["out"])


def _study_name(argv: Sequence[str]) -> str:
    parser = argparse.ArgumentParser(
        prog="torchpic study",
        description="Run one of the paper's experiments. Run it again to resume it.",
        epilog="studies:\n"
        + "\n".join(f"  {name:<18}{study.purpose}" for name, study in STUDIES.items())
        + "\n\nRun 'torchpic study NAME --help' for a study's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", metavar="NAME", help="one of the studies below")
    name: str = parser.parse_args(argv[:1]).name
    if name not in STUDIES:
        parser.error(f"unknown study {name!r}.{nearest_hint(name, STUDIES)}")
    return name


def add_study_arguments(parser: Parser, kind: type, usual_out: str) -> None:
    """Add what ``torchpic study`` and ``torchpic compare`` have in common."""
    parser.add_argument("--config", action="config", help="A YAML file of these settings.")
    parser.add_argument(
        "--out",
        type=str | None,
        help=f"Folder for the outputs, and for finished work to resume from; {usual_out} if unset.",
    )
    parser.add_argument("--quick", action="store_true", help="Cut the run down to seconds.")
    parser.add_argument(
        "--jobs", type=int | None, help="Processes for the baselines; one for each core if unset."
    )
    parser.add_argument("--progress", type=bool, default=True, help="Show a progress bar.")
    for name, one in declared(kind).items():
        parser.add_argument(f"--{name}", type=one.kind, default=one.default, help=one.help)


def study_keywords(config: Namespace, kind: type, usual_out: str) -> dict[str, Any]:
    """Turn parsed arguments into the keywords of ``run_study`` or ``compare``."""
    given = config.as_dict()
    # A quick run must not overwrite the tables of a full one.
    out = config.out or usual_out + "-quick" * config.quick
    names = ["quick", "jobs", "progress", *declared(kind)]
    return {name: given[name] for name in names} | {"out": Path(out).expanduser()}


def show(result: StudyResult, out: Path) -> None:
    """Print the table, and where the rest is."""
    written = ", ".join([*(f"{name}.csv" for name in result.tables), "figure.png"])
    print(f"{result.text}\n\nWrote {written} to {out}")
