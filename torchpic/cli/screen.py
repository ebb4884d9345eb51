"""``torchpic screen``: many outcomes or cohorts in, one table out, on one rank or many."""

import datetime
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import pandas as pd
import torch.distributed as dist

from torchpic import __version__
from torchpic.cli._config import Parser
from torchpic.cli._paths import RunFolder, data_files, is_chosen
from torchpic.cli._screen_studies import screen_studies, studies_in
from torchpic.data import Outcome, Preparation, Screen, read_screen
from torchpic.data.preparation import DataOptions, for_reading
from torchpic.deep.runtime import Ranks
from torchpic.files import Output, write_csv
from torchpic.findings.examining import screen_cells
from torchpic.findings.screen import paragraph
from torchpic.fitting.batch import progress_bar
from torchpic.fitting.cache import Cache
from torchpic.fitting.screening import Rows, Screened, Screener, screen_rows, screen_table
from torchpic.messages import InputError, Note, counted, not_yet_printed, warn
from torchpic.options.checks import check_count
from torchpic.options.fit import FitOptions, check_options
from torchpic.results.verdicts import GUARDS_AGAINST

# Ranks meet only at the end, and after a resumption one may finish days before another.
_LONGEST_WAIT = datetime.timedelta(days=30)
_MOST_EXAMINED = 100
_USUAL_OUT = "runs/screen"
_OF_STUDIES = ("heat_map.png", "notes.txt")
_DOUBTS = {
    "not_adjusted": "could not be adjusted for a covariate",
    "leak": "have a column that may give the outcome away, but is not in their model",
    "repeated_rows": "had rows of one subject, which were grouped",
    "similar_rows": "have a few rows that may repeat others",
    "few_subjects": "have too few subjects, and so no guarantee",
    "wild_cells": "have very skewed columns",
    "one_sided_category": "have a category with no events or no survivors",
    "covariates_held_finite": "have covariates that separate the outcomes",
    "separated": "have a feature that separates the outcomes, such as a gene with no deaths. Its "
    "coef means nothing, but its refit_coef and hazard ratio are finite",
}


def _parser() -> Parser:
    parser = Parser(
        prog="torchpic screen",
        description="Fit many outcomes, cohorts or studies into one table. Run it again to resume, "
        "or under torchrun to share the work.",
    )
    add = parser.add_flag
    add(
        "--data.path",
        type=list[str] | str | None,
        help="The main table, builtin:NAME or survset:NAME. Or studies: their folders or archives, "
        "a pattern such as 'studies/*_tcga', or the folder that holds them.",
    )
    add(
        "--data.outcomes",
        type=dict[str, Outcome] | None,
        help="Each outcome's name, with its time and event columns. Or put a * in both "
        "--data.time and --data.event, as in '*_MONTHS' and '*_STATUS'.",
    )
    add("--data.cohort", type=str | None, help="A column whose values are fitted apart.")
    parser.add_options(DataOptions, "data")
    parser.add_options(FitOptions, "model")
    # Most problems of a screen are empty.
    parser.set_defaults({"model.early_stop": True})
    parser.add_argument("--config", action="config", help="A YAML file of these options.")
    add("--out", type=str, default=_USUAL_OUT, help="The folder for screen.csv.")
    add(
        "--examine",
        type=bool | None,
        help="Whether to add hazard ratios and stand-ins, which can take far longer than the fits. "
        f"By default they are added for studies, and for up to {_MOST_EXAMINED} problems.",
    )
    text = "The most problems fitted at once, between two saves. By default the memory decides."
    add("--block_size", type=int | None, help=text, is_common=False)
    return parser


def main(argv: Sequence[str]) -> None:
    """Fit this rank's share of the problems; the first rank writes the table."""
    parser = _parser()
    config = parser.parse_args(argv)
    data = config.data.as_dict()
    if data["path"] is None:
        text = "--data.path is not set. Give the table that holds the outcomes."
        raise InputError("missing_option", text, option="path")
    if idle := [name for name in ("endpoint", "time_unit") if data[name] is not None]:
        text = f"--data.{idle[0]} is for a report, which a screen does not write. Leave it out."
        raise InputError("options_conflict", text, options=idle)
    studies = studies_in(data["path"])
    options = check_options(config.model.as_dict())
    if options["predictor"]:
        raise InputError(
            "options_conflict",
            "--model.predictor does not work in a screen, which writes no model. "
            "Leave it out, and run torchpic fit on the outcomes that you want to predict.",
            options=["predictor"],
        )
    options["predictor"] = False
    block_size = None if (most := config.block_size) is None else check_count("block_size", most, 1)
    if options["device"] == "cuda" and "LOCAL_RANK" in os.environ:
        options["device"] = f"cuda:{os.environ['LOCAL_RANK']}"
    chosen = config.out if is_chosen(config.out, _USUAL_OUT, argv) else None
    out = RunFolder(chosen, Path(_USUAL_OUT).name, data)
    more = _OF_STUDIES if studies else ()
    kept = parser.config_to_keep(config, argv, out.path)
    output = Output(out.path, "screen", ["screen.csv", "config.yaml", *more], _OF_STUDIES, kept)
    cache, examine = Cache(out.path / "finished"), None if config.examine is False else screen_cells
    screener = Screener(options, Preparation.among(data), cache, block_size, examine)
    is_writer = _is_alone() or os.environ.get("RANK") == "0"
    if is_writer:
        gene_sets = config.model.gene_sets
        sets = {"model.gene_sets": [gene_sets]} if isinstance(gene_sets, str) else {}
        output.prepare(data_files(data) | sets)
        screener.cache.clear_scratch()

    with out.reserved() if is_writer else nullcontext():
        with _ranks() as ranks:
            if studies:
                rows, finished, notes = screen_studies(studies, data, screener, ranks)
            else:
                screen = read_screen(**for_reading(data))
                if config.examine is None and len(screen.outcomes) > _MOST_EXAMINED:
                    screener = replace(screener, examine=None)
                rows, finished = _of_one_table(screen, screener, ranks)
                notes = None
        if is_writer:
            table = screen_table(rows)
            _write(output, table, f"# torchpic {__version__}\n{parser.dump(config)}", notes)
            print(*map(paragraph, _claims(table, finished, options)), sep="\n")
            _report(finished, [str(out.path / "screen.csv"), *more])


def _write(output: Output, table: pd.DataFrame, config: str, notes_of_studies: str | None) -> None:
    with output.staged() as folder:
        write_csv(table, folder / "screen.csv")
        (folder / "config.yaml").write_text(config, encoding="utf-8")
        if notes_of_studies is not None:
            # Only now, since a table's screen needs no matplotlib.
            from torchpic.report.heat_map import write_heat_map

            write_heat_map(table, folder / "heat_map.png")
            (folder / "notes.txt").write_text(notes_of_studies, encoding="utf-8")


def _of_one_table(screen: Screen, screener: Screener, ranks: Ranks) -> tuple[Rows, list[Screened]]:
    if ranks.rank == 0:
        print(*not_yet_printed(screen.notes), sep="\n", flush=True)
    share, fitted_here = ranks.share(len(screen.outcomes)), []
    with progress_bar(len(share), shown=ranks.rank == 0) as bar:
        for problem in screener.problems(screen, share):
            fitted_here.append(problem)
            bar.update()
    finished = [problem for part in ranks.gather(fitted_here) for problem in part]
    return screen_rows(screen, finished), finished


def _is_alone() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) == 1


@contextmanager
def _ranks() -> Iterator[Ranks]:
    if _is_alone():
        yield Ranks()
        return
    # Only table rows travel between ranks, so Gloo serves for GPUs too.
    dist.init_process_group("gloo", timeout=_LONGEST_WAIT)
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()


def _claims(table: pd.DataFrame, finished: list[Screened], options: FitOptions) -> Iterator[str]:
    """Count the verdicts, and say what holds for each problem and what for the whole screen."""
    alpha, fdr = options["alpha"], options["fdr"]
    selected, confirmed = int((table["role"] == "selected").sum()), int(table["confirmed"].sum())
    if not selected:
        yield "Nothing was selected."
        return
    fitted = sum(problem.rows[0]["size"] is not None for problem in finished)
    having = sum(any(row["confirmed"] for row in problem.rows) for problem in finished)
    yield (
        f"Confirmed: {counted(confirmed, 'term')}, in {having:,} of {counted(fitted, 'problem')}. "
        f"Tentative: {selected - confirmed:,}. Each verdict holds for its problem alone, so chance "
        f"may confirm noise in about {100 * alpha:g}% of the problems."
    )
    if fdr:
        each = "With a guarantee, a" if (table["guarantee"] == "none").any() else "Each"
        yield f"{each} problem's list has a false discovery rate of {fdr:g}; pooled, they do not."
    rate = fdr or alpha
    passing = int((table["joint_q_value"] <= rate).sum())
    yield (
        f"For a false discovery rate of {rate:g} over the whole screen, keep the "
        f"{counted(passing, 'term')} with a joint_q_value of at most that. {GUARDS_AGAINST}"
    )
    if "stand_ins" not in table:
        yield "--examine true would add each term's stand-ins, and its hazard ratio's interval."


def _report(finished: list[Screened], written: list[str]) -> None:
    firsts = [problem.rows[0] for problem in finished]
    kept = sum(problem.kept for problem in finished)
    print(
        f"{counted(len(finished), 'problem')}: {len(finished) - kept:,} fitted now, {kept:,} kept "
        f"from before. {sum(bool(row['size']) for row in firsts):,} selected something. "
        f"Wrote {', '.join(written)}"
    )
    for code, count in Counter(code for problem in finished for code in problem.doubts).items():
        what = _DOUBTS.get(code, "need care")
        where = "reason" if code == "separated" else "notes"
        warn(Note(code, f"{count:,} problems {what}. See the {where} column.", count=count))
    statuses = (it.rows[0]["status"] for it in finished if "separated" not in it.doubts)
    trouble = Counter(status for status in statuses if status != "converged")
    if count := trouble.pop("invalid", 0):
        text = f"{count:,} problems were refused. See the reason column."
        warn(Note("problems_refused", text, count=count))
    if trouble:
        counts = ", ".join(f"{count:,} {status}" for status, count in trouble.items())
        text = f"Some problems did not converge ({counts}). See the status and reason columns."
        warn(Note("problems_not_converged", text, statuses=dict(trouble)))
