import warnings

import torchpic


def codes(*data, **options):
    """Return the codes of a fit's warnings, or of its refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            torchpic.fit(*data, n_draws=39, **options)
        except torchpic.PICError as error:
            return [error.code]
    return [warning.message.code for warning in caught]


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=torchpic.PICWarning):
        return call(*arguments, **options)
