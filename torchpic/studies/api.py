"""The two ways in: run one of the paper's studies, or compare the methods on a cohort."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchpic.data.cohort import Cohort
from torchpic.files import PathLike
from torchpic.messages import InputError, option
from torchpic.options.checks import check_choice, check_count
from torchpic.studies import settings as kinds
from torchpic.studies.experiments import cohorts, pbc, phase_transition, pivotality
from torchpic.studies.output import StudyResult, write_outputs
from torchpic.studies.runner import Runner
from torchpic.studies.settings import Settings, SplitSettings, check_settings


class Study(NamedTuple):
    """One of the paper's experiments."""

    run: Callable[[Any, Runner], StudyResult]
    settings: type[Settings]
    purpose: str


STUDIES = {
    "pivotality": Study(
        pivotality.run,
        kinds.PivotalitySettings,
        "the null statistic at four censoring levels, and its Gaussian limit",
    ),
    "phase-transition": Study(
        phase_transition.run,
        kinds.PhaseTransitionSettings,
        "support recovery of six methods as the true features grow in number",
    ),
    "cohorts": Study(
        cohorts.run, kinds.CohortsSettings, "model size and held-out C-index on five real cohorts"
    ),
    "pbc": Study(
        pbc.run, kinds.PBCSettings, "every method's coefficients on PBC, and the survival curves"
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
            By default nothing is written.
        quick: Cut the study down to seconds, to check that it runs.
        jobs: Processes for the baselines; by default, one for each core.
        progress: Show a progress bar.
        settings: The keys that ``torchpic study NAME --help`` lists.
    """
    study = STUDIES[check_choice("name", name, list(STUDIES))]
    chosen = check_settings(study.settings, settings, quick)
    return _finish(study.run(chosen, _runner(out, quick, jobs, progress)), chosen, out)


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
    if cohort.cause is not None:
        text = (
            f"The methods are compared on one outcome. In place of {option('data.causes')}, "
            f"choose one cause with {option('data.event_values')}."
        )
        raise InputError("options_conflict", text, options=["causes"])
    chosen = check_settings(SplitSettings, settings, quick)
    result = cohorts.compare_on({name: cohort}, chosen, _runner(out, quick, jobs, progress))
    return _finish(result, chosen, out)


def _runner(out: PathLike | None, quick: bool, jobs: int | None, progress: bool) -> Runner:
    if jobs is not None:
        check_count("jobs", jobs, 1)
    if out is not None:
        # An unusable folder should fail before the work, not after it.
        Path(out).mkdir(parents=True, exist_ok=True)
    return Runner(None if out is None else Path(out), jobs or (1 if quick else -1), progress)


def _finish(result: StudyResult, settings: Settings, out: PathLike | None) -> StudyResult:
    result = replace(result, settings=dict(settings))
    if out is not None:
        write_outputs(result, Path(out))
    return result
