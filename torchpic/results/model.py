"""What a single fit, competing causes and cross-fitted folds have in common."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from torchpic.files import PathLike
from torchpic.inputs.features import ArrayLike, Features, OnDisk
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import NEW_STUDY
from torchpic.inputs.vectors import label_text, to_array
from torchpic.messages import InputError, Note, in_command, note_of, option, warn
from torchpic.results import saving
from torchpic.results.backbone_ends import has_ends_alike, refuse_other_end
from torchpic.results.new_data import by_position
from torchpic.results.paths import Paths
from torchpic.results.prediction import vouched
from torchpic.results.text import Summarised

if TYPE_CHECKING:
    import pandas as pd

    from torchpic.data.recipe import Recipe

# A time may be text, such as "1e3", and then names its column as it was typed.
Times = Sequence[float | str] | float | str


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
        """Return the columns that ``torchpic predict`` writes, with a row for each row of x.

        Behind a backbone, x is the backbone's input. If x lacks columns that only the predictor
        uses, the predictor is left out, with a warning.
        """
        design = {"strata": strata, "entry": entry, "subject": subject}
        features = self._embedded(x, **design)
        columns = self._columns("selection", features, times, design)
        if all(fit.has_predictor for fit in self.fits):
            try:
                columns |= of_predictor(self._columns("predictor", features, times, design))
            except InputError as error:
                warn(predictor_left_out(error))
        return as_table(columns, x)

    def validate(self, x: Any, event: ArrayLike, time: ArrayLike, **others: Any) -> Any:
        """Return a ``Validation``, or one for each cause, as ``torchpic.validate`` does.

        Behind a backbone, x is the backbone's input here, where that function takes its output.
        """
        from torchpic.inference.external import validate

        return validate(self, self._embedded(x, event=event, time=time), event, time, **others)

    def _embedded(self, x: Any, **beside: ArrayLike) -> Any:
        """Run any backbone on its input. ``Features`` are its output already."""
        first, width = self.fits[0], len(self.fits[0].names)
        if first.backbone is None or isinstance(x, Features):
            return x
        from torchpic.deep.saving import from_result

        check_aligned(x=x, **beside)
        features = from_result(first, None, trust=())[0].embed(x)
        if has_ends_alike(first) and isinstance(x, Tensor | np.ndarray):
            refuse_other_end(first, by_position(x, width, [*range(width)]), wants_input=True)
        return features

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
        "median_survival": torch.full_like(log_hazard, torch.nan),
    }
    # A new study has no baseline hazard, and so no median.
    if strata is None or not np.char.startswith(to_array(strata).astype(str), NEW_STUDY).all():
        medians = model.predict_median(x, strata, entry=entry, subject=subject)
        columns["median_survival"] = medians[owner]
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
    given = times.tolist() if hasattr(times, "tolist") else times
    each = np.ravel(np.array(given, dtype=object))
    return {label_text(time): float(time) for time in each}


def predictor_left_out(error: InputError) -> Note:
    """Say why a table that serves the selection does not serve the predictor."""
    text = f"The predictor is left out, since it weighs every feature. {note_of(error)}"
    if error.code in ("missing_columns", "unseen_level"):
        switch = option("fill_absent") if in_command() else option("fill_absent", True)
        text += f" Or have the training means stand in, with {switch}."
    return Note("predictor_left_out", text, **{"cause": error.code, **error.fields})


def of_predictor(columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Name the predictor's columns, so that only the selection's contain ``survival_``."""
    return {
        f"predictor_{re.sub('^survival_', 'surv_', name)}": values
        for name, values in columns.items()
    }


def as_table(columns: Mapping[str, Tensor], x: Any) -> "pd.DataFrame":
    """Put columns side by side, under the row labels of x if it is a DataFrame."""
    import pandas as pd

    arrays = {name: values.numpy(force=True) for name, values in columns.items()}
    return pd.DataFrame(arrays, index=x.index if isinstance(x, pd.DataFrame | OnDisk) else None)
