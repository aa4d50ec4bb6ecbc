"""Ordinary and weighted least squares."""

from collections.abc import Mapping
from typing import Any

from linmod.base.model import Model, first_arguments, model_of, specification_of
from linmod.base.refit import Change
from linmod.base.specification import RowOptions
from linmod.estimators.linear.least_squares import LinearModel
from linmod.options import checked
from linmod.types import Floats


class OLS(LinearModel):
    """Ordinary least squares: `y = Xβ + ε`, with independent errors of equal variance.

    Parameters
    ----------
    formula : str or array
        A formula such as "log(y) ~ x1*x2 + C(race)", or the response y.
    data : frame or array
        For a formula: a pandas, polars or Arrow frame, a dict of columns, a Dask DataFrame or
        `Chunks`. For an array y: the matrix X, to which no intercept is added; see `add_constant`.
    subset : str, mask or labels, optional
        The rows to use: a condition such as "age > 18", True or False for each row, or labels.
    missing : {"drop", "raise"}
        What to do with rows that have missing values. The summary counts those dropped.
    freq_weights : str, array or Series, optional
        How many identical observations each row stands for. A Series is matched by index.
    eval_env : dict or int, optional
        Where the formula finds the caller's functions and constants: a dict of names, or how
        many stack frames above the caller to look.
    endog, exog : array, optional
        statsmodels' names for y and X.
    hasconst : bool, optional
        Whether the columns span a constant. That is found from them, so this is only checked.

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
        eval_env: Mapping[str, Any] | int | None = None,
        endog: Any = None,
        exog: Any = None,
        hasconst: bool | None = None,
    ) -> None:
        options = RowOptions(subset, missing, freq_weights=freq_weights)
        self._specify(*first_arguments(formula, data, endog, exog), options, eval_env)
        self._check_constant(hasconst)

    def _restated(self, change: Change) -> Model:
        model = super()._restated(change)
        return model if change.weights is None else model_of(WLS, specification_of(model))

    @property
    def weights(self) -> Floats:
        """1 for each row used."""
        return self._per_row(None)


class WLS(LinearModel):
    """Weighted least squares: independent errors with variances `σ² / weights`.

    Parameters
    ----------
    weights : str, array or Series, optional
        Inverse variances, up to a constant: a column's name, an expression such as "1 / x", an
        array, or a Series matched by index. A weight of zero deletes the row.
    formula, data, subset, missing, freq_weights, eval_env, endog, exog, hasconst
        As for `OLS`.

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
        eval_env: Mapping[str, Any] | int | None = None,
        endog: Any = None,
        exog: Any = None,
        hasconst: bool | None = None,
    ) -> None:
        options = RowOptions(subset, missing, weights, freq_weights)
        self._specify(*first_arguments(formula, data, endog, exog), options, eval_env)
        self._check_constant(hasconst)

    @property
    def weights(self) -> Floats:
        """The weight of each row used."""
        return self._per_row(self._specification.whitener.precisions)


ols = OLS.from_formula
wls = WLS.from_formula
