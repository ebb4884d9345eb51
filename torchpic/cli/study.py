"""``torchpic study``: run one of the paper's experiments."""

import argparse
from collections.abc import Sequence

from jsonargparse import Namespace

from torchpic.cli._config import Parser
from torchpic.cli._paths import RunFolder, data_files
from torchpic.messages import nearest_hint
from torchpic.options.declaring import declared
from torchpic.studies.api import STUDIES, Experiment


def main(argv: Sequence[str]) -> None:
    name = _study_name(argv)
    parser = Parser(prog=f"torchpic study {name}", description=f"Study {STUDIES[name].purpose}.")
    add_study_flags(parser, STUDIES[name].settings, f"runs/study-{name}")
    run_and_show(parser, argv[1:], parser.parse_args(argv[1:]), f"study-{name}", STUDIES[name])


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


def add_study_flags(parser: Parser, kind: type, usual_out: str) -> None:
    """Add what ``torchpic study`` and ``torchpic compare`` have in common."""
    parser.add_argument("--config", action="config", help="A YAML file of these settings.")
    add = parser.add_flag
    text = f"Folder for the outputs, and for finished work to resume from; {usual_out} if unset."
    add("--out", type=str | None, help=text)
    add("--quick", action="store_true", help="Cut the run down to seconds.")
    add("--jobs", type=int | None, help="Processes for the baselines; one for each core if unset.")
    add("--progress", type=bool, default=True, help="Show a progress bar.", is_common=False)
    parser.add_options(kind)
    # A study has few settings, so --help shows them all.
    parser.common += [name for name in declared(kind) if name not in parser.common]


def run_and_show(
    parser: Parser, argv: Sequence[str], config: Namespace, usual_out: str, study: Experiment
) -> None:
    """Run a study, write its outputs, and print its table."""
    given = config.as_dict()
    settings, data = {name: given[name] for name in declared(study.settings)}, given.get("data", {})
    # A quick run must not overwrite the tables of a full one.
    out = RunFolder(config.out, usual_out + "-quick" * config.quick, data)
    output = study.output(out.path, parser.config_to_keep(config, argv, out.path), data_files(data))
    with out.reserved():
        result = study.carry_out(settings, output, config.quick, config.jobs, config.progress, data)
    written = ", ".join([*(f"{name}.csv" for name in result.tables), "figure.png"])
    print(f"{result.text}\n\nWrote {written} to {out.path}")
