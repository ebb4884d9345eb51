"""The options of the module, for a backbone's training and the fit, and of the data module."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, TypedDict, cast

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchpic.data.data_types import usual_blocks
from torchpic.data.preparation import DataOptions
from torchpic.deep.arrays import ArrayDataset
from torchpic.inputs.terms import for_encoded
from torchpic.messages import InputError, option_name
from torchpic.options.checks import (
    as_given,
    bad_option,
    check_choice,
    check_count,
    choice,
    count,
    number,
)
from torchpic.options.declaring import Checked, Option, checked, declared
from torchpic.options.fit import PREDICTOR, FitOptions, check_options
from torchpic.options.terms import asked_for

check_share = number(0, 1, low_allowed=True)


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


def _check_training(key: str, value: Any) -> str:
    if value == "joint":
        text = (
            ", but joint training has been removed: a backbone is trained under a dense head. "
            "Leave the option out. A checkpoint of a joint training resumes without it."
        )
        raise bad_option(key, value, text)
    return check_choice(key, value, ("dense",))


class TrainingOptions(TypedDict, total=False):
    """How the first stage trains a backbone, and whom it sees."""

    training: Annotated[
        str | None,
        Option(
            None,
            _check_training,
            'The head that the backbone is trained under. "dense" is the only one.',
            changes_result=False,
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
            "eighth of the subjects, but 32 to 256.",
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
            'the best weights. If left empty there is no such split. "auto" is 12, but empty '
            "where the split would have too few events.",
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


@dataclass(frozen=True, kw_only=True)
class LoadingOptions(Checked):
    """Which subjects are kept from the fit, where their slides are, and how they are loaded."""

    batch_size: int | None = Option(
        None,
        count(1),
        "Subjects that pass through a backbone at once; all of them by default, or as many as hold "
        "some 250 MB of slides.",
    ).field()
    val_share: float = Option(
        0.0,
        check_share,
        "Share of the subjects set aside, stratified on the event, for held-out metrics.",
        is_common=True,
    ).field()
    val_path: str | None = Option(
        None,
        as_given,
        "A table of other subjects, for held-out metrics. Of the features it needs only those that "
        "the model uses.",
        is_common=True,
    ).field()
    refit_share: float = Option(
        0.0,
        check_share,
        "Share of the subjects kept from selection, on which the hazard ratios are then estimated "
        "with honest intervals.",
    ).field()
    seed: int = Option(0, as_given, "Seed of these splits.").field()
    slides_path: str | None = Option(
        None,
        as_given,
        "A folder of .pt, .h5 or .npy files of patch features, one a slide. The table may then "
        "have a row a slide. A patient's slides are pooled into one bag, and the table's features "
        "join the head.",
        is_common=True,
    ).field()
    slide: str | None = Option(
        None, as_given, "Column that names each row's slides. Found by default."
    ).field()
    slides_key: str | None = Option(
        None, as_given, "The array that holds the features in those files. Found by default."
    ).field()
    missing_slides: Literal["refuse", "drop"] = Option(
        "refuse",
        choice(("refuse", "drop")),
        "What to do with the slides that the table names but that have no file.",
    ).field()
    val_slides_path: str | None = Option(
        None, as_given, "The folder of the slides of val_path, if it is another."
    ).field()
    num_workers: int | None = Option(
        None,
        count(0),
        "Processes that load slides. By default up to 4, where the slides are large.",
    ).field()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.val_path is not None and self.val_share:
            raise both_set("data.val_path", "data.val_share")
        if self.val_share + self.refit_share >= 1:
            remedy = "Lower them, to leave some to fit."
            raise both_set("data.val_share", "data.refit_share", remedy)


@dataclass(frozen=True, kw_only=True)
class DataModuleOptions(DataOptions, LoadingOptions):
    """All the options of ``SurvivalDataModule``."""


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


def terms_for_table(options: FitOptions, table: ArrayDataset | None) -> FitOptions:
    """Return the options with the columns of a table counted before its one-hot coding.

    Its data types are blocks, unless ``blocks`` is set.
    """
    if table is None or table.encoder is None:
        return options
    options = options | {"blocks": usual_blocks(options["blocks"], table.encoder.types)}
    encoded = for_encoded(options, table.encoder.columns, table.encoder.origins)
    return cast(FitOptions, {**options, **encoded})


def refuse_terms_of_units(options: FitOptions) -> None:
    """Refuse terms behind a backbone."""
    if asked := asked_for(options):
        raise InputError(
            "options_conflict",
            f"{option_name(f'model.{asked[0]}')} makes terms of a table's columns, but behind a "
            "backbone the selection is among learned features. Leave out one of the two.",
            options=["backbone", asked[0]],
        )


def both_set(first: str, second: str, remedy: str = "Give one of them.") -> InputError:
    """Return the error for two options that exclude each other."""
    text = f"{option_name(first)} and {option_name(second)} are both set. {remedy}"
    names = [key.rpartition(".")[2] for key in (first, second)]
    return InputError("conflicting_options", text, options=names)
