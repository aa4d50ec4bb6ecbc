"""Ordinary and weighted least squares, and what GLS shares with them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod.base.model import Model, first_arguments, model_of, specification_of
from linmod.base.refit import Change
from linmod.base.specification import RowOptions
from linmod.core.fit import LeastSquaresFit
from linmod.core.within import solve_within
from linmod.design.store import InPartitions
from linmod.errors import (
    ArgumentError,
    InferenceError,
    InferenceWarning,
    OptionError,
    look_up,
    warn,
)
from linmod.estimators.linear.compatibility import ModelData, read_design_rows
from linmod.estimators.linear.results import RegressionResults
from linmod.inference.absorbed import refuse_absorbed
from linmod.inference.covariance_types import FitOptions, with_covariance
from linmod.inference.sandwich import basis_rows
from linmod.options import checked, choose, flag
from linmod.report.summary import warn_about
from linmod.types import Floats

_REMEDIES = {
    "fit_regularized": "Use linmod.Lasso, Ridge or ElasticNet, which leave the intercept free.",
    "loglike": "The results' .llf is its maximum, and lr_test() compares that with others.",
    "whiten cholsigmainv": "Use .wendog and .wexog, or the results' .wresid.",
    "summary params": "Call .fit() first; that belongs to its results.",
}


class LinearModel(Model):
    """A linear model that is ready to be fitted by least squares."""

    _was_solved = False

    @checked
    def fit(
        self,
        method: str = "auto",
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> RegressionResults:
        """Fit the model by least squares.

        Parameters
        ----------
        method : {"auto", "cholesky", "qr", "svd"}
            How to solve the equations. "auto" uses the Cholesky decomposition where that is as
            accurate as QR, and otherwise QR. "cholesky" also changes to QR, with a warning, if the
            design is too ill conditioned. "svd", or "pinv", gives the solution of least length, in
            which no aliased coefficient is NaN.
        cov_type, cov_kwds, use_t
            The covariance of the estimates; see `RegressionResults.get_robustcov_results`.

        Returns
        -------
        RegressionResults
            Start with its `summary()`, and check the assumptions with its `diagnose()`.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.params.round(3).to_dict()
        {'Intercept': -44.132, 'air_flow': 1.02}
        """
        method = choose("method", method, ("auto", "cholesky", "qr", "svd", "pinv"))
        fit = self._solved(method.replace("pinv", "svd"))
        options = FitOptions.of(method, cov_type, cov_kwds, use_t)
        fit, source = with_covariance(fit, options, self._specification.source)
        # A partition can be too small for Cholesky, however sound the whole design is.
        is_at_fault = fit.sample.has_rows or fit.factorization.condition > 1000
        if method == "cholesky" and fit.method != method and is_at_fault and not fit.aliasing:
            warn(
                "The design is too ill conditioned for Cholesky to be accurate, so QR was used. "
                'method="auto" makes this choice quietly.',
                InferenceWarning,
            )
        warn_about(fit)
        if isinstance(fit.sample.store, InPartitions):
            from linmod.estimators.linear.partitioned import PartitionedResults

            return PartitionedResults(self, fit, options)
        return RegressionResults(self, fit, options, source)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return look_up(self, name, _REMEDIES)

    def _solved(self, method: str = "auto") -> LeastSquaresFit:
        sample = self._specification.sample
        # The first fit usually follows the checksums at once, and is spared a second pass for them.
        if self._was_solved and sample.has_rows:
            sample.check_unchanged()
        self._was_solved = True
        return solve_within(sample, self._specification.whitener, method)

    def _check_constant(self, hasconst: bool | None) -> None:
        if hasconst is None:
            return
        has_intercept = self._specification.sample.design.layout.intercept is not None
        if flag("hasconst", hasconst) != (has_intercept or self._solved().has_constant):
            raise OptionError(
                f"hasconst={hasconst}, but {'no' if hasconst else 'a'} combination of the columns "
                "is constant, so R-squared and F would be wrong. Leave it out. An intercept "
                "comes from add_constant(X) or the formula, and '- 1' removes it."
            )

    @property
    def data(self) -> ModelData:
        """The model's data and the labels of its rows and columns, under statsmodels' names."""
        return ModelData(self)

    @property
    def rank(self) -> int:
        """The rank of the design matrix. This fits the model, so prefer `results.rank`."""
        return self._solved().n_parameters

    @property
    def k_constant(self) -> int:
        """1 with a constant, else 0. This fits the model, so prefer `results.k_constant`."""
        return int(self._solved().has_constant)

    @property
    def df_model(self) -> int:
        """The model's degrees of freedom. This fits the model, so prefer `results.df_model`."""
        return self._solved().df_model

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom. This fits the model, so prefer `results.df_resid`."""
        return self._solved().df_resid

    @property
    def pinv_wexog(self) -> Floats:
        """The pseudoinverse of the design matrix, for statsmodels' `OLSInfluence`.

        It is refused for a model with weights, correlated errors or an offset.
        """
        sample, whitener = self._specification.sample, self._specification.whitener
        sample.check_unchanged()
        if any(
            part is not None for part in (whitener.weights, whitener.correlation, sample.offset)
        ):
            raise InferenceError(
                "statsmodels' measures of influence are wrong with weights, sigma or an offset. "
                "Use the results' get_influence()."
            )
        fit = self._solved("svd")
        refuse_absorbed(fit, "The pseudoinverse")
        return fit.factorization.loadings @ basis_rows(fit, np.arange(len(sample.rows))).T

    @checked
    def predict(self, params: Any, exog: Any = None) -> Floats:
        """Predictions from coefficients of your own: `exog @ params`.

        To predict from the fitted coefficients, use `model.fit().predict(new)`.

        Parameters
        ----------
        params : array or Series
            A coefficient for each column of the design matrix. A Series whose labels are the
            columns' names is matched by name.
        exog : array or frame, optional
            Rows of the design matrix; by default, those that are fitted.

        Returns
        -------
        ndarray
            A prediction for each row.
        """
        specification = self._specification
        if specification.sample.design.layout.absorbed:
            raise ArgumentError(
                "The coefficients leave out the absorbed effects. Use .fit().predict(new)."
            )
        labels = specification.column_labels
        if isinstance(params, pd.Series) and set(params.index) == set(labels):
            params = params.reindex(labels)
        values = np.asarray(params)
        is_numeric = values.dtype.kind in "iuf"
        if values.shape != labels.shape or not is_numeric or np.isnan(values).any():
            raise ArgumentError(
                f"A model's predict() takes its {len(labels)} coefficients first, with none "
                "aliased. To predict for new data, use .fit().predict(new)."
            )
        if exog is not None:
            return np.asarray(read_design_rows(specification, exog).matrix @ values)
        offset = specification.sample.offset
        return np.asarray(self.exog @ values + (0.0 if offset is None else offset))


def _row_options(
    subset: Any, missing: str, weights: Any, freq_weights: Any, singletons: str
) -> RowOptions:
    singletons = choose("singletons", singletons, ("drop", "keep"))
    return RowOptions(subset, missing, weights, freq_weights, singletons=singletons)


class OLS(LinearModel):
    """Ordinary least squares, the usual linear regression.

    The model is `y = Xβ + ε`. Here y is the response, X is the design matrix that the formula
    makes, and the errors ε are independent with equal variance. The estimate of the coefficients β
    is `(X'X)⁻¹ X'y`, which minimizes the sum of the squared residuals.

    Parameters
    ----------
    formula : str or array
        A formula such as "log(y) ~ x1*x2 + C(race)", or the response y. Factors after a bar, as in
        "y ~ x | firm + state:year + id[t]", are absorbed: fitted, but given no coefficients.
    data : frame or array
        For a formula: a pandas, polars or Arrow frame, a dict of columns, a Dask DataFrame or
        `Chunks`. For an array y: the matrix X, to which no intercept is added; see `add_constant`.
    subset : str, mask or labels, optional
        The rows to use: a condition such as "age > 18", True or False for each row, or labels.
    missing : {"drop", "raise"}
        What to do with rows that have missing values. The summary counts those dropped.
    freq_weights : str, array or Series, optional
        How many identical observations each row stands for. A Series is matched by index.
    singletons : {"drop", "keep"}
        With absorbed effects, what to do with a row that is alone in its level. It says nothing
        of the coefficients. Dropping goes on until none is left, and the summary counts them.
    eval_env : dict or int, optional
        Where the formula finds the caller's functions and constants: a dict of names, or how
        many stack frames above the caller to look.
    endog, exog : array, optional
        statsmodels' names for y and X.
    hasconst : bool, optional
        Whether the columns span a constant. That is found from them, so this is only checked.

    See Also
    --------
    RegressionResults : Everything that a fit can tell you.
    WLS, GLS : For errors that have unequal variances, or are correlated.
    RLM : For data with outliers.

    Examples
    --------
    >>> import linmod
    >>> wages = linmod.datasets.load("wages")
    >>> fit = linmod.OLS("log(wage) ~ education + experience", data=wages).fit()
    >>> round(fit.rsquared, 4)
    0.2115
    """

    _takes_partitions = True

    @checked
    def __init__(
        self,
        formula: Any = None,
        data: Any = None,
        *,
        subset: Any = None,
        missing: str = "drop",
        freq_weights: Any = None,
        singletons: str = "drop",
        eval_env: Mapping[str, Any] | int | None = None,
        endog: Any = None,
        exog: Any = None,
        hasconst: bool | None = None,
    ) -> None:
        options = _row_options(subset, missing, None, freq_weights, singletons)
        self._specify(*first_arguments(formula, data, endog, exog), options, eval_env)
        self._check_constant(hasconst)

    def _restated(self, change: Change) -> Model:
        model = super()._restated(change)
        return model if change.weights is None else model_of(WLS, specification_of(model))

    @property
    def weights(self) -> Floats:
        """The weight of each row used, which is always 1."""
        return self._per_row(None)


class WLS(LinearModel):
    """Weighted least squares, for errors whose variances differ in a known way.

    The model is that of `OLS`, except that a row of weight w has the error variance `σ² / w`. The
    fit minimizes `Σ w r²`, where r is the row's residual.

    Parameters
    ----------
    formula, data, subset, missing, freq_weights, singletons, eval_env, endog, exog, hasconst
        As for `OLS`.
    weights : str, array or Series, optional
        Inverse variances, up to a constant: a column's name, an expression such as "1 / x", an
        array, or a Series matched by index. A weight of zero deletes the row.

    See Also
    --------
    GLS : Can estimate the variances, with `VarPower` or `VarByGroup`.

    Examples
    --------
    >>> import linmod
    >>> plant = linmod.datasets.load("stackloss")
    >>> fit = linmod.WLS("stack_loss ~ air_flow", plant, weights="1 / air_flow").fit()
    >>> fit.df_resid
    19
    """

    _takes_partitions = True

    @checked
    def __init__(
        self,
        formula: Any = None,
        data: Any = None,
        weights: Any = None,
        *,
        subset: Any = None,
        missing: str = "drop",
        freq_weights: Any = None,
        singletons: str = "drop",
        eval_env: Mapping[str, Any] | int | None = None,
        endog: Any = None,
        exog: Any = None,
        hasconst: bool | None = None,
    ) -> None:
        options = _row_options(subset, missing, weights, freq_weights, singletons)
        self._specify(*first_arguments(formula, data, endog, exog), options, eval_env)
        self._check_constant(hasconst)

    @property
    def weights(self) -> Floats:
        """The weight of each row used."""
        return self._per_row(self._specification.whitener.precisions)


ols = OLS.from_formula
wls = WLS.from_formula
