"""The flow of subjects from the files to the fit."""

from typing import NamedTuple

from torchpic.data.flow import Flow
from torchpic.deep.ensemble import CrossFit
from torchpic.messages import counted
from torchpic.results.competing import CompetingRisks
from torchpic.results.model import Model


class Stage(NamedTuple):
    """How many were lost since the stage before, and why; and how many are left."""

    losses: list[tuple[int, str]]
    left: str


class Analysed(NamedTuple):
    """Those who reached the model, what was done with them, and what with the rest."""

    subjects: int
    events: int | None
    done: str = "fitted"
    rest: str = "not given to the fit"

    @classmethod
    def by(cls, model: Model) -> "Analysed":
        """Count a model's subjects."""
        if isinstance(model, CrossFit):
            return cls(model.n, model.events, "assessed", "in no assessed fold")
        if isinstance(model, CompetingRisks):
            return cls(model.fits[0].n, sum(result.events for result in model.fits))
        (fit,) = model.fits
        events = None if fit.baseline is None else fit.events
        if fit.backbone is None or fit.has_fixed_backbone:
            return cls(fit.n, events)
        return cls(fit.n, events, "used for selection", "used to train the backbone only")


def stages(flow: Flow, analysed: Analysed) -> list[Stage]:
    """Account for every row of the files."""
    lost = [dropped for dropped in flow.dropped if dropped.noun in ("subject", "row")]
    losses = [(len(dropped.ids), dropped.why) for dropped in lost]
    repeats = flow.rows - sum(count for count, _ in losses) - flow.kept_rows
    if repeats > 0:
        losses.append((repeats, "further rows of the same subjects"))
    has_episodes = flow.kept_rows != flow.subjects
    noun = "row" if repeats or has_episodes or _lost_rows(flow) else "subject"
    found = [Stage([], f"{counted(flow.rows, noun)} in the files")]

    aside = [(count, f"set aside for {purpose}") for count, purpose in flow.set_aside]
    if (rest := flow.subjects - sum(count for count, _ in aside) - analysed.subjects) > 0:
        aside.append((rest, analysed.rest))
    if (aside and losses) or has_episodes:
        rows = f"{counted(flow.kept_rows, 'row')} of " if has_episodes else ""
        found.append(Stage(losses, f"{rows}{counted(flow.subjects, 'subject')} in the cohort"))
        losses = []
    events = "" if analysed.events is None else f", with {counted(analysed.events, 'event')}"
    last = f"{counted(analysed.subjects, 'subject')} {analysed.done}{events}"
    return [*found, Stage(aside or losses, last)]


def _lost_rows(flow: Flow) -> bool:
    """Whether any row that was left out may be of a subject who has others.

    That is also so where ``keep_samples`` chose among the rows of the main table.
    """
    chosen = (dropped for dropped in flow.dropped if dropped.reason == "keep_samples")
    samples = {name for dropped in chosen for name in dropped.ids}
    return any(
        dropped.noun == "row" or (dropped.noun == "subject" and not samples.isdisjoint(dropped.ids))
        for dropped in flow.dropped
    )
