"""What a fit found, and what can be done with it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from torch import Tensor

from torchpic.core.bases import GENE_SET
from torchpic.files import PathLike
from torchpic.messages import InputError, listed, option
from torchpic.results import saving, summary, term_tables
from torchpic.results.associations import association_table
from torchpic.results.baseline import Baseline
from torchpic.results.model import Model, Times, risk_columns
from torchpic.results.prediction import RiskModel
from torchpic.results.predictor import Predictor
from torchpic.results.record import FitRecord, Guarantee, Linear

if TYPE_CHECKING:
    import pandas as pd

    from torchpic.nn.head import SparseCoxHead


class PICResult(FitRecord, RiskModel, Model):
    __doc__ = FitRecord.__doc__

    @property
    def guarantee_text(self) -> str:
        """The guarantee, with its conditions, or why there is none."""
        return summary.guarantee_text(self)

    @property
    def has_predictor(self) -> bool:
        """Whether ``predictor`` was fitted."""
        return self.mixture is not None

    @property
    def predictor(self) -> Predictor:
        """The best risk score, beside the selection. It is fitted with ``predictor=True``."""
        self._fitted_baseline()
        if self.mixture is None:
            text = f"This model has no predictor. Fit it with {option('model.predictor', True)}."
            raise InputError("no_predictor", text)
        return Predictor(self, self.mixture)

    def summary(self) -> str:
        """Describe the fit in plain text."""
        return summary.summarise(self)

    def to_frame(self, all_features: bool = False) -> "pd.DataFrame":
        """Return one row for each feature in the model, or for every feature.

        ``coef`` is the selection's, and a calibrated fit predicts with ``refit_coef``. The
        ``joint_p_value`` is given the other selected terms, and decides what is ``confirmed``.
        After a fit on terms, the column ``terms`` names those that each feature is in. Its
        ``score`` and p-values are then those of its strongest term, and not its own.
        """
        import pandas as pd

        positions = list(range(len(self.names))) if all_features else self.used
        columns = summary.feature_columns(self, positions)
        if self.candidates is not None:
            within: dict[int, list[str]] = {}
            for term in self.terms:
                for at in term.features:
                    within.setdefault(at, []).append(term.name)
            columns["terms"] = ["; ".join(within.get(at, ())) for at in positions]
        return pd.DataFrame(columns)

    def term_table(self, all_terms: bool = False) -> "pd.DataFrame":
        """Return one row for each term in the model, or for every term that was weighed.

        Returns:
            ``term``, ``kind``, ``role``, ``df`` (its columns), ``weight`` (on λ), ``size`` (as in
            ``Term``), ``score``, ``p_adjusted`` (by itself), and the columns of its verdict, as in
            ``to_frame``; with gene sets, ``genes_found`` and ``genes_listed``.
        """
        import pandas as pd

        return pd.DataFrame(summary.term_columns(self, all_terms))

    def gene_table(self) -> "pd.DataFrame":
        """Return one row for each gene of each selected gene set, the set's strongest first.

        Returns:
            ``gene_set``, ``gene``, ``coef_std`` (within that term), the gene's own ``z``, its
            ``share`` of the set's score, and whether it ``carries`` the set: whether it is among
            the fewest genes that make up 80% of that score.
        """
        import pandas as pd

        sets = (term for term in self.terms if term.kind == GENE_SET)
        rows = [row for term in sets for row in term_tables.gene_rows(self, term)]
        return pd.DataFrame(rows, columns=["gene_set", "gene", "coef_std", "z", "share", "carries"])

    def associations(
        self, path: PathLike | None = None, *, types: Mapping[str, str] | None = None
    ) -> "pd.DataFrame":
        """Return each feature's marginal association with the outcome, given the covariates.

        A feature that is merely correlated with a driver is associated too. Covariates and columns
        that they or the strata determine, constants among them, are no tests and have NaN.
        Duplicates count as one test. Where a whole column is not valid it is NaN, with a warning.

        Args:
            path: Where to write it as well: a ``.csv`` table, or a ``.rnk`` list of z for GSEA.
            types: Each column's data type, as in ``Cohort.types``. Beside a ``.rnk``, each type
                then gets a list of bare symbols, such as ``genes_expression.rnk``.

        Returns:
            A row a feature, in column order. ``z`` is the score in standard deviations of its null,
            positive for a higher hazard. ``p_value`` is the feature's own, two-sided. ``q_value``
            is Benjamini and Hochberg's, and ``p_adjusted`` is ``marginal_p_values``. After a fit
            on terms there is a row a term, with its ``kind``: features and groups in column order,
            and then the others. A term of several columns has no sign, so its ``z`` is NaN.
        """
        self.require_fitted("This problem was not fitted, so it has no associations. ")
        return association_table(self, path, types)

    def to_head(self) -> "SparseCoxHead":
        """Return a module in eval mode that gives the same log-hazards."""
        from torchpic.nn.head import SparseCoxHead

        self._fitted_baseline()
        if bent := [term.name for term in self.bent]:
            text = (
                f"A head is linear, so it cannot hold {listed(bent)}. Use predict, or fit a "
                "PICCoxModule and call its to_module."
            )
            raise InputError("not_linear", text, terms=bent)
        return SparseCoxHead.from_coefficients(self.risk_coef_std, self.center, self.scale)

    def without_guarantee(self, why: str) -> "PICResult":
        """Return a copy that promises nothing, as for features learned on these outcomes."""
        return replace(self, guarantee=Guarantee.NONE, voided_because=why)

    def state_dict(self) -> dict[str, Any]:
        """Return the model as plain values and tensors, with its format's version."""
        return saving.to_state(self)

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "PICResult":
        """Rebuild a model from its ``state_dict``."""
        return saving.from_state(cls, state)

    def __repr__(self) -> str:
        chosen = f"selected_names={self.selected_names}"
        if self.candidates is not None:
            chosen = f"selected_terms={self.selected_terms}"
        return (
            f"PICResult(status={self.status.value!r}, {chosen}, "
            f"lam={self.lam:.4g}, guarantee={self.guarantee.value!r})"
        )

    def _with_fields(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def _columns(self, use: Any, x: Any, times: Times, design: Any) -> dict[str, Tensor]:
        return risk_columns(self.predictor if use == "predictor" else self, x, times, **design)

    def _fitted_baseline(self) -> Baseline:
        return self.require_fitted("This problem was not fitted, so it cannot predict. ")

    def parts(self) -> tuple[FitRecord, Linear]:
        """Return the fit itself, and the selected model's coefficients and baseline."""
        used, baseline = self._positions(self.used), self._fitted_baseline()
        coef = self.used_risk_coef_std
        return self, Linear(used, coef, baseline, self.score_quantiles, bent=self.bent)
