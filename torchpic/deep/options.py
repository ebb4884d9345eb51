"""The options of a backbone's training, which come on top of those of a fit."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, TypedDict, cast

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchpic.messages import InputError, option_name
from torchpic.options.checks import bad_option, check_choice, check_count, choice, number
from torchpic.options.declaring import Option, checked, declared
from torchpic.options.fit import DEFAULTS, PREDICTOR, RELEASE_1, FitOptions, check_options

check_share = number(0, 1, low_allowed=True)
_JOINT_DEFAULTS = {"risk_sets": "cohort", "patience": None}


def _word_or_count(words: tuple[str, ...], low: int) -> Callable[[str, Any], str | int]:
    def check(key: str, value: Any) -> str | int:
        if isinstance(value, str) or value is None:
            return check_choice(key, value, words)
        return check_count(key, value, low)

    return check


def _check_maker(key: str, make: Any) -> Any:
    if not callable(make):
        raise bad_option(key, make, ". Give a function or a class that makes one.")
    return make


class TrainingOptions(TypedDict, total=False):
    """How the first stage trains a backbone, and whom it sees."""

    training: Annotated[
        Literal["dense", "joint"] | None,
        Option(
            None,
            choice(("dense", "joint")),
            'The head that the backbone is trained under: "dense", or with "joint" a sparse one '
            'that takes proximal steps, as in release 1. If left empty it is "dense", or what a '
            "resumed checkpoint began with.",
        ),
    ]
    holdout: Annotated[
        float,
        Option(
            0.3,
            check_share,
            "Share of the subjects that the first stage never sees, and that selection uses. "
            "With 0, both use everyone and there is no guarantee.",
        ),
    ]
    risk_sets: Annotated[
        Literal["auto", "cohort", "batch"] | int,
        Option(
            "auto",
            _word_or_count(("auto", "cohort", "batch"), 2),
            "Who shares risk sets in a step of the first stage: so many subjects, whatever the "
            'batch size; the "cohort", in one exact step an epoch; or a "batch". "auto" is an '
            'eighth of the subjects, but 32 to 256, and "cohort" in joint training.',
        ),
    ]
    backbone_lr: Annotated[
        float | None,
        Option(
            None,
            number(0),
            'AdamW\'s learning rate: by default 0.003, or 0.02 for "cohort" and 0.001 for "batch". '
            "These suit a new network; a pretrained one needs less.",
            changes_result=False,
        ),
    ]
    optimizer: Annotated[
        Callable[[Iterable[Tensor]], Optimizer] | None,
        Option(
            None,
            _check_maker,
            "Makes the backbone's optimizer from its parameters, in AdamW's place.",
            changes_result=False,
        ),
    ]
    scheduler: Annotated[
        Callable[[Optimizer], LRScheduler] | None,
        Option(
            None,
            _check_maker,
            "Makes that optimizer's scheduler, which steps once an epoch. ReduceLROnPlateau "
            'watches the inner split\'s loss, or with mode="max" its C-index.',
            changes_result=False,
        ),
    ]
    patience: Annotated[
        Literal["auto"] | int | None,
        Option(
            "auto",
            lambda key, value: None if value is None else _word_or_count(("auto",), 1)(key, value),
            "End the first stage after so many epochs with no gain on an inner split, and keep "
            'the best weights. If left empty there is no such split. "auto" is 12, but empty in '
            "joint training and where the split would have too few events.",
        ),
    ]
    inner_share: Annotated[
        float, Option(0.15, check_share, "Share of the first stage's subjects in that split.")
    ]


class ModuleOptions(TrainingOptions, FitOptions, total=False):
    """The options of both stages."""

    predictor: Annotated[
        bool | None,
        replace(PREDICTOR, default=None, help=f"{PREDICTOR.help} Behind a backbone, always."),
    ]


def check_stages(given: Mapping[str, Any]) -> tuple[TrainingOptions, FitOptions]:
    """Return the options of training and those of the fit, checked."""
    options: dict[str, Any] = dict(checked(ModuleOptions, given))
    training: Any = {name: options.pop(name) for name in declared(TrainingOptions)}
    if training["optimizer"] is not None and training["backbone_lr"] is not None:
        raise both_set("model.optimizer", "model.backbone_lr", "Give the optimizer its rate.")
    if isinstance(training["patience"], int) and training["inner_share"] == 0:
        share = option_name("model.inner_share")
        text = f"{option_name('model.patience')} is set, but {share} is 0. Raise {share}."
        raise InputError("bad_option", text, option="inner_share", value=0)
    return training, check_options(options)


def settled(given: TrainingOptions, began_as: str | None = None) -> TrainingOptions:
    """Return the options with the kind of training decided, and the defaults that follow from it.

    Args:
        began_as: The kind of a run that is being resumed.
    """
    options: Any = {**given, "training": given["training"] or began_as or "dense"}
    if options["training"] == "joint":
        options |= {name: one for name, one in _JOINT_DEFAULTS.items() if options[name] == "auto"}
    return cast(TrainingOptions, options)


def as_begun(given: FitOptions, began_with: Mapping[str, Any]) -> FitOptions:
    """Return the options with release 1's defaults in place of today's, if a run began so."""
    own: Mapping[str, Any] = given
    defaults: Mapping[str, Any] = DEFAULTS
    old = {k: v for k, v in RELEASE_1.items() if began_with.get(k) == v and own[k] == defaults[k]}
    return cast(FitOptions, {**given, **old})


def both_set(first: str, second: str, remedy: str = "Give one of them.") -> InputError:
    """Return the error for two options that exclude each other."""
    text = f"{option_name(first)} and {option_name(second)} are both set. {remedy}"
    names = [key.rpartition(".")[2] for key in (first, second)]
    return InputError("conflicting_options", text, options=names)
