"""Knowing the outputs of releases 1 and 2, which kept no records, by their content and age."""

import re
from collections.abc import Callable
from pathlib import Path

# The file that marks a folder as a command's. Its run wrote the other tables before it, or at once.
_MARKERS = {"fit": "summary.json", "screen": "screen.csv", "study": "table.csv"}
_AT_ONCE_SECONDS = 1
# A user's own Trainer writes the same checkpoint as a fit, but not these.
_OF_A_FIT = ("logs/version_0", "summary.json")
# These take a while to draw, so their age says nothing.
_DRAWN = ("*.html", "*.pdf", "*.svg", "*.png", "notes.txt")
_MOST_BYTES = 2**24

_PREDICTED = r"(predictor_)?(log_hazard|risk_group|median_surv|surv|incidence|event_free)[^,\n]*"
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
    "*.assessment.csv": ".*,c_index_lower",
    "*.assessment.json": r'(?s)\{.*"torchpic": ',
    "*.attention.csv": "patient,slide,patch,x,y,attention$",
    "*.html": r"(?s)<!doctype html>.*<title>PIC-Cox.*</html>\s*\Z",
    # Unlike most plots, ours hold no date.
    "*.pdf": r"(?s)%PDF(?!.*/CreationDate).*Matplotlib",
    "*.svg": r'(?s)<\?xml(?!.*(<dc:date>|inkscape)).*id="figure_1"',
    "*.png": "(?s).PNG.*Matplotlib",
}
_PREDICTIONS = rf"[^,\n]*,log_hazard[^,\n]*(,{_PREDICTED}){{2,}}$"


def is_from_before_records(
    command: str, folder: Path, path: Path, has_record: Callable[[Path], bool]
) -> bool:
    """Say whether a file that has no record is an earlier release's output, and seems unedited."""
    if command in ("inspect", "visits"):
        return False  # Nothing tells their files from a user's.
    if command == "predict" and ".assessment" not in str(path.relative_to(folder)):
        return _starts_with(path, _PREDICTIONS)
    if command == "checkpoint" and not any((folder / name).exists() for name in _OF_A_FIT):
        return False
    if command in _MARKERS:
        marker = folder / _MARKERS[command]
        if has_record(marker) or not marker.is_file() or not _looks_like_an_output(marker):
            return False
        is_later = path.stat().st_mtime > marker.stat().st_mtime + _AT_ONCE_SECONDS
        if is_later and not any(map(path.match, _DRAWN)):
            return False
    return _looks_like_an_output(path)


def _looks_like_an_output(path: Path) -> bool:
    start = next((start for name, start in _STARTS.items() if path.match(name)), None)
    return start is not None and _starts_with(path, start)


def _starts_with(path: Path, pattern: str) -> bool:
    with path.open(encoding="latin-1") as file:
        return re.match(pattern, file.read(_MOST_BYTES), re.MULTILINE) is not None
