"""``torchpic visits``: a table of visits in, a table of (entry, time] rows out."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from torchpic.cli._config import Parser
from torchpic.cli._paths import data_files, is_chosen, single_file, source_of
from torchpic.data import ReadOptions, merge_visits
from torchpic.data.visits import FILE_OPTIONS, OUTCOME_OPTIONS
from torchpic.files import write_csv
from torchpic.messages import InputError, not_yet_printed

_USUAL_OUT = "rows.csv"


def _parser() -> Parser:
    parser = Parser(
        prog="torchpic visits",
        description="Cut each follow-up at its visits, carrying values forward and never back.",
    )
    add = parser.add_flag
    parser.add_argument("--config", action="config", help="A YAML file of these options.")
    add("--out", type=str, default=_USUAL_OUT, help="The table to write.")
    add("--data.visits_path", type=str | None, help="A table with a row a visit.")
    add(
        "--data.path",
        type=str | None,
        help="A table with one row for each subject: its outcome, and features that never change. "
        "Not needed if every visit's row repeats the outcome.",
    )
    add("--data.subject", type=str | None, help="Column of ids, in both tables.")
    add("--data.visit_time", type=str | None, help="Column of the visits' times or dates.")
    add(
        "--initial",
        type=dict[str, float | str] | None,
        help="The values that columns have before their first visit, such as {transplant: 0}.",
    )
    add(
        "--before_first",
        type=Literal["missing", "drop"],
        default="missing",
        help="Whether follow-up before the first visit stays, with missing values, or is dropped.",
    )
    parser.add_options(ReadOptions, "data", only=(*OUTCOME_OPTIONS, *FILE_OPTIONS))
    return parser


def main(argv: Sequence[str]) -> None:
    """Write the rows, and say how to fit them."""
    config = _parser().parse_args(list(argv))
    data, out = config.data.as_dict(), Path(config.out).expanduser()
    for name in ("visits_path", "subject", "visit_time"):
        if data[name] is None:
            text = f"--data.{name} is not set. See torchpic visits --help."
            raise InputError("missing_option", text, option=name)
    is_default = not is_chosen(config.out, _USUAL_OUT, argv)
    output = replace(single_file(out, "visits"), source=source_of(data, out), is_default=is_default)
    output.prepare(data_files(data))
    tables = data.pop("visits_path"), data.pop("path")
    rows = merge_visits(*tables, initial=config.initial, before_first=config.before_first, **data)
    with output.staged() as folder:
        write_csv(rows, folder / out.name)
    print(*not_yet_printed(rows.attrs["notes"]), f"Wrote {out}", sep="\n")
    if data["event"] is not None:
        ending = "event" if data["causes"] is None else "cause and its --data.causes"
        print(
            f"Fit it with --data.subject {rows.columns[0]} --data.entry entry --data.time time "
            f"--data.event {ending}"
        )
