"""What statsmodels' scripts ask of results, where linmod also has a way of its own."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg

from linmod.base.inference import InferenceMethods
from linmod.base.prediction import PredictionResults
from linmod.errors import InferenceError, OptionError
from linmod.estimators.linear.design_rows import read_design_rows
from linmod.inference import coded_terms
from linmod.inference.coded_terms import PairwiseTests, TermTests
from linmod.inference.covariance import Covariance
from linmod.inference.covariance_types import known_scale, make_covariance
from linmod.inference.estimates import coefficient_covariance, coefficient_estimates
from linmod.inference.omitted import look_up
from linmod.inference.p_values import SINGLE_STEP, STEPWISE
from linmod.options import checked, choose, flag
from linmod.types import Floats

_REMEDIES = {
    "remove_data": "Results never change. save(path) writes them without their rows of data.",
    "load": "Use linmod.load(path).",
    "info_criteria": "Use .aic, .aicc or .bic; for another penalty, start from .llf and .rank.",
    "el_test conf_int_el": 'Without normal errors, use get_robustcov_results("HC3").',
    "cov_kwds": "See .cov_type; the summary describes the covariance.",
    "diagn": "Use diagnose(), or the tests in linmod.diagnostics.",
}


class _Unlabelled:
    """Results whose attributes are plain arrays."""

    def __init__(self, results: object) -> None:
        self._labelled = results

    def __getattr__(self, name: str) -> Any:
        value = getattr(object.__getattribute__(self, "_labelled"), name)
        return value.to_numpy() if isinstance(value, pd.Series | pd.DataFrame) else value


class CompatibilityMethods(InferenceMethods):
    """The attributes and methods of `RegressionResults` that are there for those scripts."""

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return look_up(self, name, _REMEDIES)

    @property
    def _results(self) -> _Unlabelled:
        """statsmodels' plots and `OLSInfluence` look for this, and then index by position."""
        if self._fit is not self._fit.unrestricted or self._fit.whitener.frequencies is not None:
            raise InferenceError(
                "statsmodels' functions know nothing of constraints or frequency weights. Use "
                "get_influence(), get_robustcov_results() or linmod.plots."
            )
        return _Unlabelled(self)

    def _sandwich(self, name: str) -> Covariance:
        if name == self.cov_type:
            return self._covariance
        return make_covariance(self._fit, name, None, None, lambda groups: [])

    def _robust_errors(self, name: str) -> Any:
        errors = coefficient_estimates(self._fit, self._sandwich(name)).standard_errors
        return self._specification.labelled(errors, self._names)

    @property
    def HC0_se(self) -> Any:
        """`get_robustcov_results("HC0").bse`."""
        return self._robust_errors("HC0")

    @property
    def HC1_se(self) -> Any:
        """`get_robustcov_results("HC1").bse`."""
        return self._robust_errors("HC1")

    @property
    def HC2_se(self) -> Any:
        """`get_robustcov_results("HC2").bse`."""
        return self._robust_errors("HC2")

    @property
    def HC3_se(self) -> Any:
        """`get_robustcov_results("HC3").bse`."""
        return self._robust_errors("HC3")

    @property
    def cov_HC0(self) -> Floats:
        """`get_robustcov_results("HC0").cov_params()`, as an array."""
        return coefficient_covariance(self._fit, self._sandwich("HC0"))

    @property
    def cov_HC1(self) -> Floats:
        """`get_robustcov_results("HC1").cov_params()`, as an array."""
        return coefficient_covariance(self._fit, self._sandwich("HC1"))

    @property
    def cov_HC2(self) -> Floats:
        """`get_robustcov_results("HC2").cov_params()`, as an array."""
        return coefficient_covariance(self._fit, self._sandwich("HC2"))

    @property
    def cov_HC3(self) -> Floats:
        """`get_robustcov_results("HC3").cov_params()`, as an array."""
        return coefficient_covariance(self._fit, self._sandwich("HC3"))

    @property
    def normalized_cov_params(self) -> Any:
        """The inverse of the whitened `X'X`: the classical covariance over the error variance."""
        matrix = coefficient_covariance(self._fit, known_scale(1.0))
        return self._specification.labelled(matrix, self._names, self._names.copy())

    @property
    def eigenvals(self) -> Floats:
        """The eigenvalues of the whitened `X'X`, largest first; zero for each aliased column."""
        fit = self._fit.unrestricted
        split, values = fit.split, np.zeros(fit.layout.n_columns)
        if fit.rank:
            factor = split.padded(split.triangle.T).T.copy()
            factor[:, split.aliased] = split.triangle @ split.dependencies
            values[: fit.rank] = linalg.svdvals(fit.origin.to_working(factor, sign=-1.0)) ** 2
        return values

    @checked
    def predict(self, exog: Any = None, transform: bool = True, *, unseen: str = "raise") -> Any:
        """The predicted mean for each row of new data, or the fitted values.

        Parameters
        ----------
        exog : frame or array, optional
            The columns that the formula's right side uses, or rows like those of X.
        transform : bool
            If False, `exog` holds rows of the design matrix, as `model.exog` does.
        unseen : {"raise", "nan"}
            What to do with a level that the fit did not see.

        Rows with missing values get NaN, as do rows that are not estimable, with a warning.
        """
        if not self._is_design(exog, transform, unseen):
            return super().predict(exog, unseen=unseen)
        rows = read_design_rows(self._specification, exog)
        values = rows.means(self._fit, self._covariance)[0].values
        return pd.Series(values, rows.frame.labels) if rows.frame.has_labels else values

    @checked
    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        weights: Any = None,
        row_labels: Any = None,
        *,
        unseen: str = "raise",
    ) -> Any:
        """Predictions with confidence and prediction intervals; see `.summary_frame()`.

        Parameters
        ----------
        exog, transform, unseen
            As for `predict`.
        weights : number, str, array or Series, optional
            Inverse variances of the new observations, on the scale of the fitted ones. By
            default they come from the model's weights column, if the new data has it.
        row_labels : sequence, optional
            A label for each row, in place of its own.
        """
        if self._is_design(exog, transform, unseen):
            rows = read_design_rows(self._specification, exog)
            means, is_estimable = rows.means(self._fit, self._covariance)
            # Columns of the design are not those of the data, so they cannot give weights.
            variances = self._new_variances(rows.frame.holding({}), weights)
            found = PredictionResults(
                means, is_estimable, self._covariance.scale, variances, rows.frame.labels
            )
        else:
            found = super().get_prediction(exog, weights=weights, unseen=unseen)
        if row_labels is None:
            return found
        if not isinstance(found, PredictionResults):
            raise OptionError("Data in partitions keep their own labels. Leave out row_labels.")
        return found._relabelled(row_labels)

    def _is_design(self, exog: Any, transform: bool, unseen: str) -> bool:
        """Whether new data bypass a formula. A model from arrays has none to bypass."""
        choose("unseen", unseen, ("raise", "nan"))
        return not flag("transform", transform) and exog is not None and self.formula is not None

    @checked
    def wald_test_terms(
        self,
        skip_single: bool = False,
        *,
        combine_terms: str | Sequence[str] | None = None,
        scalar: bool = True,
    ) -> TermTests:
        """Test that each term's coefficients are zero; see `.table`.

        For a term within an interaction, the hypothesis depends on how the other factors are
        coded. That of `anova(3)` does not.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        combine_terms : str or list of str, optional
            For each text, also test all the coefficients whose labels contain it.
        scalar
            As for `wald_test`.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("wage ~ occupation + age", linmod.datasets.load("wages")).fit()
        >>> fit.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'occupation': 5, 'age': 1}
        """
        texts = [] if combine_terms is None else [str(text) for text in np.ravel(combine_terms)]
        terms = coded_terms.term_columns(self._fit, texts, flag("skip_single", skip_single))
        identity = np.eye(len(self._names))
        tests = {
            label: self.wald_test(identity[columns], scalar=scalar)
            for label, columns in terms.items()
        }
        return TermTests._of(tests, "F" if self.use_t else "chi2")

    @checked
    def t_test_pairwise(
        self, term_name: str, method: str | Sequence[str] = "hs", alpha: float = 0.05
    ) -> PairwiseTests:
        """Compare each pair of a factor's levels by its own coefficients; see `.result_frame`.

        If the factor is in an interaction, this compares the levels where the other columns of
        that are zero. `marginal_means(factor).pairwise()` averages over them.

        Parameters
        ----------
        term_name : str
            The factor, as in `.terms`.
        method : {"hs", "holm", "bonferroni", "sidak", "fdr_bh"}, or a list of them
            How to adjust the p-values. "hs" is Holm's method with Šidák's bound.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species", linmod.datasets.load("penguins")).fit()
        >>> fit.t_test_pairwise("species").result_frame["reject-hs"].to_dict()
        {'Chinstrap-Adelie': False, 'Gentoo-Adelie': True, 'Gentoo-Chinstrap': True}
        """
        given = method if isinstance(method, list | tuple) else [method]
        methods = [choose("method", each, (*SINGLE_STEP, *STEPWISE)) for each in given]
        labels, contrasts = coded_terms.level_differences(self._fit, term_name)
        frame = coded_terms.pairwise_frame(self.t_test(contrasts), labels, methods, alpha)
        return PairwiseTests(frame, contrasts)
