"""The options on terms, as they hold for a training table, and where they cannot."""

from typing import cast

from torchpic.data.data_types import usual_blocks
from torchpic.deep.arrays import ArrayDataset
from torchpic.inputs.terms import for_encoded
from torchpic.messages import InputError, option_name
from torchpic.options.fit import FitOptions
from torchpic.options.terms import asked_for


def terms_for_table(options: FitOptions, table: ArrayDataset | None) -> FitOptions:
    """Return the options with the columns of a table counted before its one-hot coding.

    Its data types are blocks, unless ``blocks`` is set.
    """
    if table is None or table.encoder is None:
        return options
    options = options | {"blocks": usual_blocks(options["blocks"], table.encoder.types)}
    own = for_encoded(options, table.encoder.columns, table.encoder.origins)
    return cast(FitOptions, {**options, **own})


def refuse_terms_of_units(options: FitOptions) -> None:
    """Refuse terms behind a backbone."""
    if asked := asked_for(options):
        raise InputError(
            "options_conflict",
            f"{option_name(f'model.{asked[0]}')} makes terms of a table's columns, but behind a "
            "backbone the selection is among learned features. Leave out one of the two.",
            options=["backbone", asked[0]],
        )
