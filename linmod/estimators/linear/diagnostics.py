"""The diagnostics that results offer. Their modules are imported on first use."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod.base.coefficients import CoefficientResults
from linmod.design.formula.outcomes import by_position
from linmod.design.source import Source
from linmod.errors import OptionError
from linmod.inference.distributions import ratio
from linmod.options import checked, choose, flag, probability

if TYPE_CHECKING:
    from linmod.diagnostics import Collinearity, Diagnosis, Influence

_RESIDUALS = {
    "studentized": "resid_studentized_internal",
    "deleted": "resid_press",
    "jackknife": "resid_studentized_external",
}
RESIDUAL_KINDS = ("raw", "whitened", "standardized", *_RESIDUALS)


class DiagnosticMethods(CoefficientResults):
    """The methods of `RegressionResults` that examine the rows and the assumptions."""

    @property
    def _source(self) -> Source:
        return self._specification.source

    @property
    def _can_take_other_data(self) -> bool:
        try:
            self._specification.options_for_other_data()
        except OptionError:
            return False
        return self._source.read.has_labels and self.cov_type not in ("cluster", "CR2")

    @checked
    def get_influence(self) -> "Influence":
        """Leverage, and what deleting each observation would do. Nothing is refitted.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.get_influence().flagged()["reason"].to_dict()
        {16: 'outlying in x', 20: 'outlying in y'}
        """
        from linmod.diagnostics.deletion import Deletion
        from linmod.diagnostics.influence import Influence

        return Influence(Deletion(self._fit, *self._leverages_and_errors))

    @checked
    def residuals(self, kind: str = "raw") -> Any:
        """Residuals of one kind.

        Parameters
        ----------
        kind : {"raw", "whitened", "standardized", "studentized", "deleted", "jackknife"}
            Standardized residuals are the whitened ones over the residual SD. Studentized ones
            allow for leverage too. Deleted (PRESS) ones are errors in predicting each row from
            the others, and jackknife (R-student) ones are those over their standard errors.
        """
        kind = choose("kind", kind, RESIDUAL_KINDS)
        if kind in _RESIDUALS:
            return self._by_row(getattr(self.get_influence(), _RESIDUALS[kind]))
        if kind == "standardized":
            return self._by_row(ratio(self.wresid, np.sqrt(self._fit.scale)))
        return self.resid if kind == "raw" else self.wresid

    @property
    def resid_pearson(self) -> Any:
        """statsmodels' name for the standardized residuals."""
        return self.residuals("standardized")

    @checked
    def partial_residuals(self) -> pd.DataFrame:
        """For each term, the residuals plus its contribution, centred if there is an intercept."""
        from linmod.diagnostics.partial import term_contribution

        fit = self._fit
        columns = {t.label: term_contribution(fit, t) + fit.residuals for t in fit.layout.terms}
        return pd.DataFrame(columns, fit.sample.rows.labels.copy())

    @checked
    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        *,
        order: bool = False,
        cutoff: float | None = None,
    ) -> Any:
        """Test each jackknife residual, allowing for the number of observations.

        A model of plain arrays gives a plain array, unless rows are reordered or left out.

        Parameters
        ----------
        method : {"bonf", "sidak", "holm", "holm-sidak", "fdr_bh"}
            The last controls the false discovery rate, as Benjamini and Hochberg do.
        alpha : float
            As in statsmodels, it does not change these adjusted p-values; see `cutoff`.
        order : bool
            Put the most extreme rows first.
        cutoff : float, optional
            Keep only rows whose adjusted p-value is below this.
        """
        from linmod.diagnostics.outliers import outlier_table

        probability("alpha", alpha)
        table = outlier_table(self.get_influence()._deletion, method, order, cutoff)
        if order or cutoff is not None:
            return table
        return self._specification.labelled(table.to_numpy(), table.index, table.columns)

    @checked
    def augment(self) -> pd.DataFrame:
        """The rows and columns used, with fitted, resid and the main measures of influence.

        An added column whose name the data already has gets a trailing underscore.
        """
        self._fit.sample.check_unchanged()
        fit, deletion = self._fit, self.get_influence()._deletion
        rows = fit.sample.rows
        read = fit.sample.encoder.columns.read_columns()
        columns: dict[str, Any] = {n: by_position(c, n, rows.positions) for n, c in read}
        for name, values in {
            "fitted": self._fitted,
            "resid": self._residuals,
            "hat_diag": deletion.leverage,
            "standard_resid": deletion.internal,
            "student_resid": deletion.external,
            "cooks_d": deletion.cooks,
        }.items():
            while name in columns:
                name += "_"
            columns[name] = values
        return pd.DataFrame(columns, copy=True).set_axis(rows.labels.copy())

    @checked
    def vif(self) -> pd.DataFrame:
        """Variance inflation by term: `vif` (generalized where `df` > 1) and `adjusted`.

        `adjusted` is `vif ** (1 / (2 df))`, the factor by which a term's standard errors grow. A
        term in an exact dependency has an infinite VIF.
        """
        from linmod.diagnostics.collinearity import vif_table

        return vif_table(self._fit)

    @checked
    def collinearity(self, center: bool = False) -> "Collinearity":
        """Condition indices with variance proportions, principal components and correlations.

        Parameters
        ----------
        center : bool
            Centre the columns for the condition indices. Belsley's, the default, are not centred.
        """
        from linmod.diagnostics.collinearity import Collinearity

        return Collinearity(self._fit, flag("center", center))

    @checked
    def diagnose(self) -> "Diagnosis":
        """Check every assumption, and give the evidence, a plain reading and the remedy.

        Examples
        --------
        >>> import linmod
        >>> linmod.OLS("employed ~ .", linmod.datasets.load("longley")).fit().diagnose().concerns
        ['collinearity']
        """
        from linmod.diagnostics.diagnosis import Diagnosis

        self._fit.sample.check_unchanged()
        return Diagnosis(self, self.formula or self._fit.sample.response_name)

    @checked
    def plot(self) -> Any:
        """The standard panel of diagnostic plots, as a matplotlib figure; see `linmod.plots`."""
        from linmod.plots import panel

        return panel(self)
