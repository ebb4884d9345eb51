"""The options of a backbone's training, which come on top of those of a fit."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, TypedDict

from torch import Tensor
from torch.optim import Optimizer

from torchpic.messages import InputError, option_name
from torchpic.options.checks import choice, count, number
from torchpic.options.declaring import Option, checked, declared
from torchpic.options.fit import PREDICTOR, FitOptions, check_options

check_share = number(0, 1, low_allowed=True)


class TrainingOptions(TypedDict, total=False):
    """How the first stage trains a backbone, and whom it sees."""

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
        Literal["cohort", "batch"],
        Option(
            "cohort",
            choice(("cohort", "batch")),
            'In the first stage, "cohort" takes one exact step an epoch, in two passes; "batch" '
            "takes a step a batch, on that batch's own risk sets.",
        ),
    ]
    backbone_lr: Annotated[
        float | None,
        Option(
            None,
            number(0),
            'AdamW\'s learning rate: by default 0.02 for "cohort" and 0.001 for "batch". Both '
            "suit a new network; a pretrained one needs less.",
            changes_result=False,
        ),
    ]
    optimizer: Annotated[
        Callable[[Iterable[Tensor]], Optimizer] | None,
        Option(
            None,
            lambda _, make: make,
            "Makes the backbone's optimizer from its parameters, in AdamW's place.",
            changes_result=False,
        ),
    ]
    patience: Annotated[
        int | None,
        Option(
            None,
            count(1),
            "End the first stage after so many epochs with no gain on an inner split, and keep "
            "the best weights.",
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
    if training["patience"] is not None and training["inner_share"] == 0:
        share = option_name("model.inner_share")
        text = f"{option_name('model.patience')} is set, but {share} is 0. Raise {share}."
        raise InputError("bad_option", text, option="inner_share", value=0)
    return training, check_options(options)


def both_set(first: str, second: str, remedy: str = "Give one of them.") -> InputError:
    """Return the error for two options that exclude each other."""
    text = f"{option_name(first)} and {option_name(second)} are both set. {remedy}"
    names = [key.rpartition(".")[2] for key in (first, second)]
    return InputError("conflicting_options", text, options=names)
