"""``torchpic compare``: the paper's comparison of selectors, on the user's own cohort."""

from collections.abc import Sequence

from torchpic.cli._config import Parser
from torchpic.cli._paths import data_name
from torchpic.cli.study import add_study_flags, run_and_show
from torchpic.data import Cohort, ReadOptions, read_cohort
from torchpic.messages import InputError, not_yet_printed
from torchpic.studies.api import comparison
from torchpic.studies.settings import SplitSettings


def main(argv: Sequence[str]) -> None:
    """Read the cohort, compare the methods over random splits, and print the table."""
    parser = Parser(
        prog="torchpic compare",
        description="Compare PIC with the usual selectors by model size and held-out C-index.",
    )
    text = "The main table, builtin:NAME or survset:NAME."
    parser.add_flag("--data.path", type=str | None, help=text)
    parser.add_options(ReadOptions, "data")
    add_study_flags(parser, SplitSettings, "runs/compare-NAME")
    config = parser.parse_args(list(argv))
    data = config.data.as_dict()
    if data["path"] is None:
        text = "--data.path is not set. Give your table, or builtin:pbc for a trial."
        raise InputError("missing_option", text, option="path")

    def read(_: str) -> Cohort:
        cohort = read_cohort(**data)
        print(*not_yet_printed(cohort.notes), sep="\n", flush=True)
        return cohort

    name = data_name(data["path"]) or "cohort"
    run_and_show(parser, argv, config, f"compare-{name}", comparison(name, read))
