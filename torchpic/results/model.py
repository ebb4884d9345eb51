"""What a single fit, competing causes and cross-fitted folds have in common."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from torch import Tensor

from torchpic.files import PathLike
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.vectors import label_text
from torchpic.results import saving
from torchpic.results.paths import Paths
from torchpic.results.prediction import vouched
from torchpic.results.text import Summarised

if TYPE_CHECKING:
    import pandas as pd

    from torchpic.data.recipe import Recipe

# A time may be text, such as "1e3", and then names its column as it was typed.
Times = Sequence[float | str]


class Model(Summarised):
    """What ``torchpic.load`` returns: a ``PICResult``, ``CompetingRisks`` or a ``CrossFit``."""

    @property
    def fits(self) -> Sequence[Any]:
        """The ``PICResult`` itself, or that of each cause or fold."""
        return [self]

    @property
    def recipe(self) -> "Recipe | None":
        """How the training data were read and encoded; ``None`` if they were plain numbers."""
        recipe: Recipe | None = self.fits[0].encoding
        return recipe

    def with_recipe(self, recipe: Any) -> Self:
        """Return a copy that reads and encodes new subjects by this ``Recipe``, or by none."""
        return self._with_fields(encoding=recipe)

    def without_predictor(self) -> Self:
        """Return a copy that holds only the selection."""
        return self._with_fields(mixture=None)

    def vouch_for(self, columns: str | Sequence[str]) -> Self:
        """Return a copy that takes these columns of new data as they are, however odd they look.

        Args:
            columns: Names, or patterns with ``*``. ``"time"`` stands for the outcome's times.
        """
        return self._with_fields(options=vouched(self.fits[0].options, columns))

    def prediction_table(
        self,
        x: Any,
        times: Times = (),
        strata: ArrayLike = None,
        *,
        entry: ArrayLike = None,
        subject: ArrayLike = None,
    ) -> "pd.DataFrame":
        """Return the columns that ``torchpic predict`` writes, with a row for each row of x."""
        design = {"strata": strata, "entry": entry, "subject": subject}
        columns = self._columns("selection", x, times, design)
        if all(fit.has_predictor for fit in self.fits):
            columns |= of_predictor(self._columns("predictor", x, times, design))
        return as_table(columns)

    def validate(self, x: Any, event: ArrayLike, time: ArrayLike, **others: Any) -> Any:
        """Return a ``Validation``, or one for each cause, as ``torchpic.validate`` does."""
        from torchpic.inference.external import validate

        return validate(self, x, event, time, **others)

    def save(self, path: PathLike) -> None:
        """Write the model atomically, as one file. ``torchpic.load`` reads it."""
        saving.write(self.state_dict(), path)

    def state_dict(self) -> dict[str, Any]:
        """Return the model as plain values and tensors, with its format's version."""
        raise NotImplementedError

    def _with_fields(self, **changes: Any) -> Self:
        """Return a copy in which every fit has these fields changed."""
        raise NotImplementedError

    def _columns(self, use: Any, x: Any, times: Times, design: Any) -> dict[str, Tensor]:
        """Return the columns of ``prediction_table`` for the selection, or for the predictor."""
        raise NotImplementedError


def risk_columns(
    model: Any, x: Any, times: Times, strata: ArrayLike, entry: ArrayLike, subject: ArrayLike
) -> dict[str, Tensor]:
    """Return the columns of a model of one hazard. A subject's curve is repeated in all its rows.

    Args:
        model: Anything with ``PICResult``'s ``predict``, ``risk_groups``, ``predict_median`` and
            ``predict_survival``.
    """
    log_hazard = model.predict(x)
    owner = Paths.check(len(log_hazard), entry, subject).owner
    columns = {
        "log_hazard": log_hazard,
        "risk_group": model.risk_groups(x),
        "median_survival": model.predict_median(x, strata, entry=entry, subject=subject)[owner],
    }
    if labelled := labelled_times(times):
        grid = [*labelled.values()]
        survival = model.predict_survival(x, grid, strata, entry=entry, subject=subject)[owner]
        columns |= {f"survival_{label}": survival[:, at] for at, label in enumerate(labelled)}
    return columns


def labelled_times(times: Times) -> dict[str, float]:
    """Return each time under the label that it has in a column's name.

    >>> labelled_times([365.0, "1e3"])
    {'365': 365.0, '1e3': 1000.0}
    """
    return {label_text(time): float(time) for time in times}


def of_predictor(columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Name the predictor's columns, so that only the selection's contain ``survival_``."""
    return {
        f"predictor_{re.sub('^survival_', 'surv_', name)}": values
        for name, values in columns.items()
    }


def as_table(columns: Mapping[str, Tensor]) -> "pd.DataFrame":
    """Put columns side by side."""
    import pandas as pd

    return pd.DataFrame({name: values.numpy(force=True) for name, values in columns.items()})
