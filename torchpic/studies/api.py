"""The two ways in: run one of the paper's studies, or compare the methods on a cohort."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torchpic.data.cohort import Cohort
from torchpic.files import Output, PathLike
from torchpic.messages import InputError, option
from torchpic.options.checks import check_choice, check_count
from torchpic.studies import settings as kinds
from torchpic.studies.experiments import cohorts, pbc, phase_transition, pivotality
from torchpic.studies.output import StudyResult, study_output, write_outputs
from torchpic.studies.runner import Runner
from torchpic.studies.settings import Settings, SplitSettings, check_settings


class Experiment(NamedTuple):
    """One of the paper's experiments."""

    run: Callable[[Any, Runner], StudyResult]
    settings: type[Settings]
    purpose: str
    tables: tuple[str, ...]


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
# The cohorts study, which ``comparison`` turns to a user's cohort.
COMPARISON = STUDIES["cohorts"]._replace(settings=SplitSettings)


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
    chosen = check_settings(study.settings, settings, quick)
    return carry_out(study, chosen, _prepared(study, out), quick, jobs, progress)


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
    study = comparison(cohort, name)
    chosen = check_settings(SplitSettings, settings, quick)
    return carry_out(study, chosen, _prepared(study, out), quick, jobs, progress)


def comparison(cohort: Cohort, name: str) -> Experiment:
    """Return the ``cohorts`` study for one cohort."""
    if not isinstance(cohort, Cohort):
        raise InputError(
            "not_a_cohort",
            f"cohort is a {type(cohort).__name__}; make one with "
            "torchpic.data.read_cohort(table, time=..., event=...).",
        )
    if cohort.cause is not None:
        text = (
            f"The methods are compared on one outcome. In place of {option('data.causes')}, "
            f"choose one cause with {option('data.event_values')}."
        )
        raise InputError("options_conflict", text, options=["causes"])
    return COMPARISON._replace(run=partial(cohorts.compare_on, {name: cohort}))


def _prepared(study: Experiment, out: PathLike | None) -> Output | None:
    if out is None:
        return None
    output = study_output(Path(out), study.tables)
    output.prepare()
    return output


def carry_out(
    study: Experiment,
    settings: Settings,
    output: Output | None,
    quick: bool,
    jobs: int | None,
    progress: bool,
    data: Mapping[str, Any] | None = None,
) -> StudyResult:
    """Run a study with checked settings, and write its outputs.

    Args:
        data: The options with which the command read the cohort, for the saved config.
    """
    if jobs is not None:
        check_count("jobs", jobs, 1)
    folder = None if output is None else output.folder
    if folder is not None:
        # An unusable folder should fail before the work, not after it.
        folder.mkdir(parents=True, exist_ok=True)
    runner = Runner(folder, jobs or (1 if quick else -1), progress)
    result = replace(study.run(settings, runner), settings=dict(settings))
    if output is not None:
        write_outputs(result, output, result.settings | ({"data": data} if data else {}))
    return result
