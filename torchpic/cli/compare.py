"""``torchpic compare``: the paper's comparison of selectors, on the user's own cohort."""

from collections.abc import Sequence

from torchpic.cli._config import Parser
from torchpic.cli._paths import data_name
from torchpic.cli.study import add_study_flags, run_and_show
from torchpic.data import ReadOptions, read_cohort
from torchpic.messages import InputError, not_yet_printed, option_name
from torchpic.studies.api import COMPARISON, Experiment, comparison


def main(argv: Sequence[str]) -> None:
    """Read the cohort, compare the methods over random splits, and print the table."""
    parser = Parser(
        prog="torchpic compare",
        description="Compare PIC with the usual selectors by model size and held-out C-index.",
    )
    parser.add_flag(
        "--data.path", type=str | None, help="The main table, builtin:NAME or survset:NAME."
    )
    parser.add_options(ReadOptions, "data")
    add_study_flags(parser, COMPARISON.settings, "runs/compare-NAME")
    config = parser.parse_args(list(argv))
    data = config.data.as_dict()
    if data["path"] is None:
        raise InputError(
            "missing_option",
            f"{option_name('data.path')} is not set. Give your table, or builtin:pbc for a trial.",
            option="path",
        )
    name = data_name(data["path"]) or "cohort"

    def read() -> Experiment:
        cohort = read_cohort(**data)
        print(*not_yet_printed(cohort.notes), sep="\n", flush=True)
        return comparison(cohort, name)

    run_and_show(parser, argv, config, f"compare-{name}", COMPARISON, read)
