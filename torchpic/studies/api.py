"""The two ways in: run one of the paper's studies, or compare the methods on a cohort."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from torchpic import __version__
from torchpic.data.cohort import Cohort
from torchpic.files import Output, PathLike, write_csv
from torchpic.fitting.cache import Cache
from torchpic.messages import InputError
from torchpic.options.checks import check_choice, check_count
from torchpic.studies import settings as kinds
from torchpic.studies.experiments import cohorts, pbc, phase_transition, pivotality
from torchpic.studies.output import StudyResult
from torchpic.studies.runner import Runner

_ALL_TABLES = ("table.csv", "runs.csv", "selected.csv", "limit.csv")


class Experiment(NamedTuple):
    """One of the paper's experiments."""

    run: Callable[[Any, Runner], StudyResult]
    settings: type
    purpose: str
    tables: tuple[str, ...]

    def output(
        self, out: PathLike | None, kept: str | None = None, inputs: Mapping[str, Any] | None = None
    ) -> Output | None:
        """Return the files that it writes, once sure that they replace no file of the user's."""
        if out is None:
            return None
        names = ["config.yaml", "figure.png", "summary.txt", *(f"{t}.csv" for t in self.tables)]
        output = Output(Path(out), "study", names, stale=_ALL_TABLES, kept=kept)
        output.prepare(inputs)
        return output

    def carry_out(
        self,
        given: Mapping[str, Any],
        output: Output | None,
        quick: bool,
        jobs: int | None,
        progress: bool,
        data: Mapping[str, Any] | None = None,
    ) -> StudyResult:
        """Check the settings, run the study, and write its outputs.

        Args:
            data: The options with which a command reads the cohort, for the saved config.
        """
        settings = kinds.check_settings(self.settings, given, quick)
        jobs = (1 if quick else -1) if jobs is None else check_count("jobs", jobs, 1)
        if output is not None:
            # An unusable folder should fail before the work, not after it.
            output.folder.mkdir(parents=True, exist_ok=True)
        cache = Cache(None if output is None else output.folder / "cache")
        cache.clear_scratch()
        result = self.run(settings, Runner(settings, cache, jobs, progress))
        if output is not None:
            write_outputs(result, output, settings | ({"data": data} if data else {}))
        return replace(result, settings=settings)


STUDIES = {
    "pivotality": Experiment(
        pivotality.run,
        kinds.PivotalitySettings,
        "the null statistic at four censoring levels, and its Gaussian limit",
        ("table", "limit", "runs"),
    ),
    "phase-transition": Experiment(
        phase_transition.run,
        kinds.PhaseTransitionSettings,
        "support recovery of six methods as the true features grow in number",
        ("table", "runs"),
    ),
    "cohorts": Experiment(
        cohorts.run,
        kinds.CohortsSettings,
        "model size and held-out C-index on five real cohorts",
        cohorts.TABLES,
    ),
    "pbc": Experiment(
        pbc.run,
        kinds.PBCSettings,
        "every method's coefficients on PBC, and the survival curves",
        ("table",),
    ),
}


def run_study(
    name: str,
    *,
    out: PathLike | None = None,
    quick: bool = False,
    jobs: int | None = None,
    progress: bool = True,
    **settings: Any,
) -> StudyResult:
    """Run one of the paper's experiments.

    Args:
        name: ``"pivotality"``, ``"phase-transition"``, ``"cohorts"`` or ``"pbc"``.
        out: Folder for the tables, the figure and finished work, from which a later call resumes.
            Only an earlier study's unedited files are replaced. By default nothing is written.
        quick: Cut the study down to seconds, to check that it runs.
        jobs: Processes for the baselines; by default, one for each core.
        progress: Show a progress bar.
        settings: The keys that ``torchpic study NAME --help`` lists.
    """
    study = STUDIES[check_choice("name", name, list(STUDIES))]
    return study.carry_out(settings, study.output(out), quick, jobs, progress)


def compare(
    cohort: Cohort,
    *,
    name: str = "cohort",
    out: PathLike | None = None,
    quick: bool = False,
    jobs: int | None = None,
    progress: bool = True,
    **settings: Any,
) -> StudyResult:
    """Compare the methods over random splits of one cohort, as the ``cohorts`` study does.

    Args:
        cohort: From ``torchpic.data.read_cohort``, which also takes a DataFrame.
        name: What the tables and the figure call it.
        out: As in ``run_study``, like ``quick``, ``jobs`` and ``progress``.
        settings: The keys that ``torchpic compare --help`` lists, without those of the data.
    """
    if not isinstance(cohort, Cohort):
        raise InputError(
            "not_a_cohort",
            f"cohort is a {type(cohort).__name__}; make one with "
            "torchpic.data.read_cohort(table, time=..., event=...).",
        )
    study = comparison(name, lambda _: cohort)
    return study.carry_out(settings, study.output(out), quick, jobs, progress)


def comparison(name: str, read: Callable[[str], Cohort]) -> Experiment:
    """Return the ``cohorts`` study of one cohort, which is read only when the study runs."""
    run = partial(cohorts.compare_on, [name], read, {})
    return STUDIES["cohorts"]._replace(run=run, settings=kinds.SplitSettings)


def write_outputs(result: StudyResult, output: Output, settings: Mapping[str, Any]) -> None:
    """Replace the tables, the figure, the text and the settings that repeat them, all together."""
    config = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
    with output.staged() as folder:
        result.figure.savefig(folder / "figure.png", dpi=110)
        for name, table in result.tables.items():
            write_csv(table, folder / f"{name}.csv")
        (folder / "summary.txt").write_text(f"{result.text}\n", encoding="utf-8")
        (folder / "config.yaml").write_text(f"# torchpic=={__version__}\n{config}", "utf-8")
