"""Reading cohorts from the files that people have, and encoding them as numbers."""

from torchpic.data.cohort import Cohort, Screen, Subjects
from torchpic.data.encoder import Encoder
from torchpic.data.matrix import Matrix, open_matrix
from torchpic.data.options import FileOptions, Outcome, ReadOptions
from torchpic.data.preparation import Preparation
from torchpic.data.reading import load_cohort, read_cohort, read_screen
from torchpic.data.simulation import Simulation, simulate
from torchpic.data.slides import Slides
from torchpic.data.subjects import read_subjects
from torchpic.data.visits import merge_visits

__all__ = [
    "Cohort",
    "Encoder",
    "FileOptions",
    "Matrix",
    "Outcome",
    "Preparation",
    "ReadOptions",
    "Screen",
    "Simulation",
    "Slides",
    "Subjects",
    "load_cohort",
    "merge_visits",
    "open_matrix",
    "read_cohort",
    "read_screen",
    "read_subjects",
    "simulate",
]
