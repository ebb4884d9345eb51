"""Settings of the studies. The defaults are the paper's; each field is a flag and a YAML key."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from torchpic.messages import listed
from torchpic.options.checks import check_choice, check_count, check_number
from torchpic.options.fit import check_options

LABELS = {
    "pic-lasso": "PIC-lasso",
    "pic-scad": "PIC-SCAD",
    "pic-refined": "PIC refined",
    "cv-lasso": "CV lasso",
    "bic": "BIC",
    "cox-bh": "Cox+BH",
}
PIC_OPTIONS: dict[str, dict[str, Any]] = {
    "pic-lasso": {"penalty": "lasso"},
    "pic-scad": {"penalty": "scad"},
    "pic-refined": {"penalty": "scad", "refine": True},
}
_QUICK_RUNS = 3


def _check_list(name: str, values: list[Any]) -> None:
    if not isinstance(values, list | tuple) or not values:
        raise ValueError(f"{name} is {values!r}; give a list with at least one entry.")
    if twice := [value for place, value in enumerate(values) if value in values[:place]]:
        raise ValueError(f"{name} holds {listed(twice)} more than once; give each once.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What all studies share.

    Args:
        seed: Fixes the data, the splits, the folds and the null draws.
        alpha: Chance that PIC selects anything on noise.
        n_draws: Null draws that set PIC's penalty level.
    """

    seed: int = 0
    alpha: float = 0.05
    n_draws: int = 2000

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        check_number("alpha", self.alpha, 0, 1)
        check_count("n_draws", self.n_draws, 1)

    def quick(self) -> Self:
        """Return these settings cut down to a run of seconds."""
        return self


@dataclass(frozen=True, kw_only=True)
class MethodSettings(Settings):
    """What the comparisons of selectors share.

    Args:
        methods: Any of pic-lasso, pic-scad, pic-refined, cv-lasso, bic and cox-bh.
        null: PIC's null. The paper's is pivotal; torchpic fit uses permutation.
        folds: Folds of the cross-validated lasso.
        max_steps: Most features that forward BIC may add.
        fdr: Level of the Benjamini-Hochberg step of Cox+BH.
    """

    methods: list[str] = field(default_factory=lambda: list(LABELS))
    null: str = "pivotal"
    folds: int = 10
    max_steps: int = 50
    fdr: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_list("methods", self.methods)
        for method in self.methods:
            check_choice("One of methods", method, list(LABELS))
        check_options({"null": self.null, "alpha": self.alpha, "n_draws": self.n_draws})
        check_count("folds", self.folds, 2)
        check_count("max_steps", self.max_steps, 1)
        check_number("fdr", self.fdr, 0, 1)

    def options_of(self, method: str) -> dict[str, Any]:
        """Return every setting that bears on this method's answer for given data."""
        if method in PIC_OPTIONS:
            shared = ("null", "alpha", "n_draws", "seed")
            return PIC_OPTIONS[method] | {name: getattr(self, name) for name in shared}
        name = {"cv-lasso": "folds", "bic": "max_steps", "cox-bh": "fdr"}[method]
        return {name: getattr(self, name)}


@dataclass(frozen=True, kw_only=True)
class PivotalitySettings(Settings):
    """Null statistics across censoring levels, and their Gaussian limit.

    Args:
        n: Subjects.
        p: Features.
        runs: Null data sets at each censoring level, and draws at each n of the limit.
        censoring: The censoring levels.
        limit_n: Numbers of subjects at which to compare the null with its Gaussian limit.
    """

    n: int = 200
    p: int = 50
    runs: int = 5000
    censoring: list[float] = field(default_factory=lambda: [0.3, 0.5, 0.7, 0.9])
    limit_n: list[int] = field(default_factory=lambda: [50, 200, 1000, 5000, 25000])

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n", self.n, 10)
        check_count("p", self.p, 1)
        check_count("runs", self.runs, 100)
        _check_list("censoring", self.censoring)
        for share in self.censoring:
            check_number("censoring", share, 0, 1)
        _check_list("limit_n", self.limit_n)
        for n in self.limit_n:
            check_count("limit_n", n, 10)

    def quick(self) -> Self:
        return replace(self, runs=min(self.runs, 300), limit_n=sorted(self.limit_n)[:3])


@dataclass(frozen=True)
class Regime:
    """One design of the phase transition.

    Args:
        n: Subjects.
        p: Features.
        s: The numbers of true features to try.
    """

    n: int
    p: int
    s: list[int]

    def __post_init__(self) -> None:
        check_count("n", self.n, 10)
        check_count("p", self.p, 1)
        _check_list("s", self.s)
        for s in self.s:
            check_count("s", s, 0)
            if s > self.p:
                raise ValueError(f"s holds {s}, but p is only {self.p}; lower it.")


def _paper_regimes() -> list[Regime]:
    return [
        Regime(100, 100, [0, 2, 4, 6, 8, 10, 12, 14]),
        Regime(250, 50, [0, 2, 8, 16, 25, 30, 35]),
    ]


@dataclass(frozen=True, kw_only=True)
class PhaseTransitionSettings(MethodSettings):
    """Support recovery as the number of true features grows.

    Args:
        regimes: The designs, each with n, p and a list s.
        runs: Data sets for each s.
        sizes: Range of the true effects, per standard deviation.
        censoring: Expected share of censored subjects.
        correlation: Correlation of neighbouring features.
    """

    regimes: list[Regime] = field(default_factory=_paper_regimes)
    runs: int = 300
    sizes: tuple[float, float] = (1.0, 3.0)
    censoring: float = 0.3
    correlation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        regimes = [Regime(**each) if isinstance(each, dict) else each for each in self.regimes]
        object.__setattr__(self, "regimes", regimes)
        _check_list("regimes", [f"{regime.n} x {regime.p}" for regime in regimes])
        check_count("runs", self.runs, 1)

    def quick(self) -> Self:
        regimes = [replace(regime, s=sorted(regime.s)[:3]) for regime in self.regimes]
        return replace(self, runs=min(self.runs, _QUICK_RUNS), regimes=regimes)


@dataclass(frozen=True, kw_only=True)
class SplitSettings(MethodSettings):
    """Model size and held-out concordance over random splits.

    Args:
        splits: Number of splits, each stratified on the event.
        test_share: Share of subjects held out.
    """

    splits: int = 100
    test_share: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("splits", self.splits, 1)
        check_number("test_share", self.test_share, 0, 1)

    def quick(self) -> Self:
        return replace(self, splits=min(self.splits, _QUICK_RUNS))


@dataclass(frozen=True, kw_only=True)
class CohortsSettings(SplitSettings):
    """The splits of the paper's real cohorts.

    Args:
        cohorts: Built-in cohorts, or survset:NAME.
    """

    cohorts: list[str] = field(default_factory=lambda: ["lung", "gbsg", "pbc", "nki70", "mcl"])

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_list("cohorts", self.cohorts)


@dataclass(frozen=True, kw_only=True)
class PBCSettings(MethodSettings):
    """Every method on all of PBC.

    Args:
        lam: PIC's penalty level; null to draw it. The default is the pivotal level without its
            Monte Carlo error, which matters here because age lies near the boundary.
    """

    lam: float | None = 0.0407

    def options_of(self, method: str) -> dict[str, Any]:
        return super().options_of(method) | ({"lam": self.lam} if method in PIC_OPTIONS else {})


STUDY_SETTINGS: dict[str, type[Settings]] = {
    "pivotality": PivotalitySettings,
    "phase-transition": PhaseTransitionSettings,
    "cohorts": CohortsSettings,
    "pbc": PBCSettings,
}
