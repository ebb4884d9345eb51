"""The part of ``torchpic screen`` that goes through many studies, one at a time."""

import glob
import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchpic.data import ReadOptions, Screen, read_screen
from torchpic.data.cohort.features import idle_text
from torchpic.data.cohort.outcomes import pair_columns
from torchpic.data.cohort.sources import StudyTable
from torchpic.data.data_types import CLINICAL, gene_of
from torchpic.data.io.archives import ENDINGS
from torchpic.data.opening import open_main
from torchpic.data.options import as_names, as_paths
from torchpic.data.preparation import DataOptions, for_reading
from torchpic.data.study import is_study
from torchpic.data.study.catalog import is_study_file
from torchpic.deep.runtime import Ranks
from torchpic.fitting.cache import digest
from torchpic.fitting.screening import Rows, Screened, Screener, bearing_on_numbers, screen_rows
from torchpic.messages import (
    InputError,
    MissingFileError,
    Note,
    collected_warnings,
    listed,
    option_name,
    warn,
)

_CACHE_GROUP = "studies"
_OF_THE_SCREEN = ("outcomes", "cohort")
_USUAL_ENDPOINTS = ("*_MONTHS", "*_STATUS")


def studies_in(given: str | Sequence[str]) -> dict[str, Path]:
    """Return the studies that paths, patterns and folders of studies stand for, by name.

    There are none if ``given`` is one table.
    """
    found: list[Path] = []
    for word in as_names(given):
        matches = [path := Path(word).expanduser()]
        if not path.exists() and {*"*?"} & {*word}:
            matches = [*map(Path, sorted(glob.glob(str(path))))]
        elif isinstance(given, str) and not is_study(path):
            return {}
        if not (matches := [*filter(is_study, matches)]):
            message = f"{option_name('data.path')} has {word!r}, which is no folder and no .tar.gz."
            raise MissingFileError("missing_file", message, option="path")
        found += [study for match in matches for study in _within(match)]
    paths = list({path.resolve(): path for path in found}.values())
    names = [_name(path) for path in paths]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        message = (
            f"Two studies are called {listed(twice)}. Leave out the folder or its archive, or "
            "rename one."
        )
        raise InputError("repeated_studies", message, studies=twice)
    return dict(zip(names, paths, strict=True))


def _name(path: Path) -> str:
    name = path.resolve().name if path.is_dir() else path.name
    return next((name[: -len(end)] for end in ENDINGS if name.lower().endswith(end)), name)


def _within(path: Path) -> list[Path]:
    """Return a study itself, or the studies in a folder of them."""
    inside = sorted(path.iterdir()) if path.is_dir() else []
    if any(is_study_file(entry.name) for entry in inside):
        return [path]
    studies = [entry for entry in inside if is_study(entry) and not entry.name.startswith(".")]
    # An archive beside the folder that it was unpacked into is the same study.
    folders = {entry.name for entry in studies if entry.is_dir()}
    return [entry for entry in studies if entry.is_dir() or _name(entry) not in folders] or [path]


def _fingerprint(path: Path, options: Mapping[str, Any]) -> str:
    """Digest a study's bytes and those of the options' files: far quicker than reading them."""
    others = [*as_paths(options["features_path"]), *as_names(options["sequenced_path"])]
    digests = []
    for root in (path, *(Path(other).expanduser() for other in others)):
        for file in sorted(root.rglob("*")) if root.is_dir() else [root]:
            if file.is_file():
                with file.open("rb") as stream:
                    content = hashlib.file_digest(stream, "sha256").hexdigest()
                digests.append((file.relative_to(root).as_posix(), content))
    return digest(digests)


def _read_study(path: Path, data: Mapping[str, Any]) -> Screen:
    """Read the endpoints that were asked for, or all. One that this study lacks is skipped."""
    options = {key: value for key, value in data.items() if key not in _OF_THE_SCREEN}
    table = open_main(path, ReadOptions(**options))[0]
    assert isinstance(table, StudyTable)
    table.is_one_of_many = True
    for name in [name for name in options["levels"] or () if table.index.find(name) is None]:
        options["levels"] = _without(options["levels"], "levels", name)
    outcomes, absent = dict(data["outcomes"] or {}), {}
    for name, outcome in outcomes.items():
        columns = [*as_names(outcome["time"]), outcome["event"]]
        if lacking := [column for column in columns if table.index.find(column) is None]:
            absent[name] = Note("unknown_column", f"The study has no column {listed(lacking)}.")
    if not (outcomes or data["time"] or data["event"]):
        outcomes = pair_columns(table, *_USUAL_ENDPOINTS)[0]
    present = {name: outcome for name, outcome in outcomes.items() if name not in absent}
    screen = read_screen(table, outcomes=present or outcomes, cohort=data["cohort"], **options)
    return replace(screen, skipped={**screen.skipped, **absent})


def _without(given: Any, flag: str, name: str) -> dict[str, Any] | None:
    warn(Note("idle_option", idle_text(flag, name), option=flag, column=name))
    by_name = given if isinstance(given, Mapping) else {}
    return {key: value for key, value in by_name.items() if key != name} or None


def _fit_study(screen: Screen, screener: Screener) -> list[Screened]:
    """Fit a study's problems, without the steps that are for columns or types that it lacks."""
    while True:
        try:
            return list(screener.problems(screen, range(len(screen.outcomes))))
        except InputError as error:
            flag = error.fields.get("option", "")
            given, name = vars(screener.preparation).get(flag), error.fields.get("column")
            if error.code not in ("unknown_column", "bad_option") or given is None:
                raise
            if isinstance(given, Mapping) and name not in given:
                raise
            fewer: dict[str, Any] = {flag: _without(given, flag, name or error.fields["value"])}
            screener = replace(screener, preparation=replace(screener.preparation, **fewer))


def screen_studies(
    studies: Mapping[str, Path], data: Mapping[str, Any], screener: Screener, ranks: Ranks
) -> tuple[Rows, list[Screened], str]:
    """Screen this rank's studies. Return all ranks' rows and problems, and the readers' notes."""
    data = {key: value for key, value in data.items() if key != "path"}
    DataOptions(**{key: value for key, value in data.items() if key not in _OF_THE_SCREEN})
    names, screened_here = list(studies), []
    for number in ranks.share(len(names)):
        name = names[number]
        settings = bearing_on_numbers(screener.options), screener.examine is None
        key = digest(_fingerprint(studies[name], data), data, *settings)
        if (done := screener.cache.read(_CACHE_GROUP, key)) is None:
            done = _screen_study(studies[name], data, screener)
            # A study that failed is not kept: it may only have run out of memory.
            if done["problems"]:
                kept = [problem._replace(kept=True) for problem in done["problems"]]
                screener.cache.write(_CACHE_GROUP, key, done | {"problems": kept})
        screened_here.append(done)
        print(f"[{number + 1}/{len(names)}] {name}: {done['notes'][-1]}", flush=True)
    everyones = dict(zip(names, ranks.merge(screened_here), strict=True))
    finished = [Screened(*problem) for done in everyones.values() for problem in done["problems"]]
    if not finished:
        message = f"No study could be screened. {names[0]}: {everyones[names[0]]['notes'][-1]}"
        raise InputError("no_studies", message)
    if ranks.rank == 0:
        _warn(everyones)
    rows = [{"study": name} | row for name, done in everyones.items() for row in done["rows"]]
    notes = ("\n  ".join([name, *done["notes"]]) + "\n" for name, done in everyones.items())
    return rows, finished, "\n".join(notes)


def _screen_study(path: Path, data: Mapping[str, Any], screener: Screener) -> dict[str, Any]:
    """Return a study's rows, problems and notes as plain data, or why it was skipped."""
    try:
        with collected_warnings() as caught:
            screen = _read_study(path, for_reading(data))
            finished = _fit_study(screen, screener)
    except (InputError, MissingFileError) as error:
        skipped = {"status": "skipped", "reason": str(error)}
        return {"rows": [skipped], "problems": [], "notes": [f"Skipped. {error}"], "warnings": {}}
    warned = {note.code: str(note) for note in caught}
    notes = [f"Warning: {note}" for note in dict.fromkeys(caught)]
    notes += [str(note) for note in screen.notes if f"Warning: {note}" not in notes]
    rows = screen_rows(screen, finished)
    for row in rows:
        # A feature's name includes its data type only if the gene has several, so add columns.
        name = row.get("feature") or ""
        kind = screen.types.get(name) or screen.types.get(name.partition("=")[0])
        row |= {"type": kind, "gene": gene_of(name, kind) if kind and kind != CLINICAL else None}
    return {"rows": rows, "problems": finished, "notes": notes, "warnings": warned}


def _warn(studies: Mapping[str, Mapping[str, Any]]) -> None:
    """Give each kind of warning once, with the studies that it concerns."""
    for code in dict.fromkeys(code for done in studies.values() for code in done["warnings"]):
        first, *others = [name for name, done in studies.items() if code in done["warnings"]]
        more = f" The same holds for {listed(others)}; see notes.txt." if others else ""
        text = f"In {first!r}: {studies[first]['warnings'][code]}{more}"
        warn(Note(code, text, studies=[first, *others]))
    if skipped := [name for name, done in studies.items() if not done["problems"]]:
        text = f"Skipped {listed(skipped, 20)}. See the reason column."
        warn(Note("skipped_studies", text, studies=skipped))
