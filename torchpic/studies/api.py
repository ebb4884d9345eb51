"""The two ways in: run one of the paper's studies, or compare the methods on a cohort."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from torchpic.data.cohort import Cohort
from torchpic.files import PathLike
from torchpic.messages import nearest_hint
from torchpic.options.checks import check_choice, check_count
from torchpic.studies import cohorts, pbc, phase_transition, pivotality
from torchpic.studies.output import StudyResult, write_outputs
from torchpic.studies.runner import Runner
from torchpic.studies.settings import STUDY_SETTINGS, Settings, SplitSettings

_STUDIES: dict[str, Callable[[Any, Runner], StudyResult]] = {
    "pivotality": pivotality.run,
    "phase-transition": phase_transition.run,
    "cohorts": cohorts.run,
    "pbc": pbc.run,
}

S = TypeVar("S", bound=Settings)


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
    check_choice("name", name, list(_STUDIES))
    chosen = _settings(STUDY_SETTINGS[name], settings, quick)
    result = _STUDIES[name](chosen, _runner(out, quick, jobs, progress))
    return _finish(result, chosen, out)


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
        raise ValueError(
            f"cohort is a {type(cohort).__name__}; make one with "
            "torchpic.data.read_cohort(table, time=..., event=...)."
        )
    chosen = _settings(SplitSettings, settings, quick)
    result = cohorts.compare_on({name: cohort}, chosen, _runner(out, quick, jobs, progress))
    return _finish(result, chosen, out)


def _settings(kind: type[S], given: Mapping[str, Any], quick: bool) -> S:
    known = [field.name for field in fields(kind)]
    for name in given:
        if name not in known:
            raise ValueError(f"There is no setting {name!r} here.{nearest_hint(name, known)}")
    return kind(**given).quick() if quick else kind(**given)


def _runner(out: PathLike | None, quick: bool, jobs: int | None, progress: bool) -> Runner:
    if jobs is not None:
        check_count("jobs", jobs, 1)
    if out is not None:
        # An unusable folder should fail before the work, not after it.
        os.makedirs(out, exist_ok=True)
    return Runner(None if out is None else Path(out), jobs or (1 if quick else -1), progress)


def _finish(result: StudyResult, settings: Settings, out: PathLike | None) -> StudyResult:
    result = replace(result, settings=asdict(settings))
    if out is not None:
        write_outputs(result, Path(out))
    return result
