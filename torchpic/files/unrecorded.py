"""Knowing the outputs of releases 1 and 2, which kept no records, by their content and age."""

import re
from collections.abc import Callable
from pathlib import Path

# The file that marks a folder as a command's. No other table of that run is newer than it.
_MARKERS = {"fit": "summary.json", "screen": "screen.csv", "study": "table.csv"}
_AT_ONCE_SECONDS = 1
# A user's own Trainer writes the same checkpoint as a fit, but not these.
_OF_A_FIT = ("logs/version_0", "summary.json")
# These are written after the marker, and take a while to draw.
_DRAWN = ("*.html", "*.pdf", "*.svg", "*.png", "notes.txt")
_DRAWING_SECONDS = 600
_MOST_BYTES = 2**24

# How the content starts. The first name that fits decides.
_STARTS = {
    "summary.json": r'(?s)\{.*"torchpic": ',
    "model.pt": "PK",
    "config.yaml": "# torchpic|out: ",
    "last.ckpt": "(?s)PK.*has_backbone",
    "coefficients.csv": ".*,coef_std",
    "hazard_ratios.csv": ".*,hr_per_sd",
    "terms.csv": ".*,p_adjusted",
    "genes.csv": ".*,carries",
    "predictor.csv": ".*,coef_std",
    "comparison.csv": ".*,c_index_lower",
    "out_of_fold.csv": ".*,risk_group",
    "associations.csv": ".*,p_adjusted",
    "associations.rnk": r".+\t-?\d",
    "stand_ins.csv": ".*,pinned_down",
    "drivers.csv": "(?=.*rank).*,log_hazard",
    "screen.csv": ".*,guarantee,",
    "notes.txt": r"\S.*\n(  .*\n)*  (Kept|Skipped)",
    "table.csv": ".*,(unsettled|published_|false_selection)",
    "runs.csv": ".*,(cpu_seconds|zero_threshold)",
    "selected.csv": "cohort,method,",
    "limit.csv": ".*,ratio_of_means",
    "summary.txt": "",
    "report.html": r"(?s)<!doctype html>.*<title>PIC-Cox.*</html>\s*\Z",
    "figure.png": "(?s).PNG.*Matplotlib",
    "heat_map.png": "(?s).PNG.*Matplotlib",
    # Unlike most plots, ours hold no date.
    "*.pdf": r"(?s)%PDF(?!.*/CreationDate).*Matplotlib",
    "*.svg": r'(?s)<\?xml(?!.*(<dc:date>|inkscape)).*id="figure_1"',
}


def is_from_before_records(
    command: str, folder: Path, path: Path, has_record: Callable[[Path], bool]
) -> bool:
    """Say whether a file that has no record is an earlier release's output, and seems unedited."""
    if command.startswith(("inspect", "visits", "predict")):
        return False  # Nothing tells their files from a user's copies.
    if command == "checkpoint" and not any((folder / name).exists() for name in _OF_A_FIT):
        return False
    if command in _MARKERS:
        marker = folder / _MARKERS[command]
        if has_record(marker) or not marker.is_file() or not _looks_like_an_output(marker, command):
            return False
        marked = marker.stat()
        latest = marked.st_mtime + _AT_ONCE_SECONDS
        if any(map(path.match, _DRAWN)):
            # The run ended by moving the marker in, which set its ctime. A copy has a later one.
            latest = max(latest, min(marked.st_ctime, marked.st_mtime + _DRAWING_SECONDS))
        if path.stat().st_mtime > latest:
            return False
    return _looks_like_an_output(path, command)


def _looks_like_an_output(path: Path, command: str) -> bool:
    start = next((start for name, start in _STARTS.items() if path.match(name)), None)
    if (command, path.name) == ("fit", "summary.txt"):
        start = r"torchpic \S+\n"  # That of a study may start with anything.
    if start is None:
        return False
    with path.open(encoding="latin-1") as file:
        return re.match(start, file.read(_MOST_BYTES), re.MULTILINE) is not None
