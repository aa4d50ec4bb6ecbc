"""Tests of whether the model's mean has the right form."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.inference import InferenceResults
from linmod.core.fit import LeastSquaresFit
from linmod.diagnostics.common import f_result, fit_with_residuals, residualized, span_of
from linmod.errors import InferenceError, OptionError
from linmod.inference.grid import fitted_column, predictor_columns
from linmod.inference.result import HypothesisTest
from linmod.linalg.doubledouble import group_sums
from linmod.linalg.triangle import norm
from linmod.options import checked, whole_number
from linmod.types import Floats, Ints

NULL = "The model's mean has the right form"
_MOST_INDICATORS = 30_000_000


@checked
def reset(fit: InferenceResults, power: int | Sequence[int] = (2, 3)) -> HypothesisTest:
    """Ramsey's RESET test of whether the model misses a curve.

    It is the F test of adding powers of the fitted values to the model: by default ŷ² and ŷ³, where
    ŷ is the fitted value without any offset.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.
    power : int or list of int
        The powers to add, each from 2 to 10. A single number adds that power alone.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that a curve or an interaction is missing.

    See Also
    --------
    lack_of_fit, linmod.box_tidwell

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("food ~ income", linmod.datasets.load("engel")).fit()
    >>> linmod.diagnostics.reset(fit).evidence()
    'F = 33.88 on 2 and 231 df, p = 1.3e-13'
    """
    solved = fit_with_residuals(fit)
    powers = sorted({whole_number("power", value, 2, 10) for value in np.ravel(power).tolist()})
    if not powers:
        raise OptionError("power must hold at least one whole number, such as 2.")
    added = span_of(residualized(solved, solved.whitener.whiten(fitted_powers(solved, powers))))
    if not added.shape[1]:
        raise InferenceError(
            "Powers of the fitted values add nothing to this model, as when it fits each cell its "
            "own mean. There is no curvature left to test."
        )
    return added_columns_test(solved.whitener.whiten(solved.residuals), added, solved.df_resid)


def fitted_powers(fit: LeastSquaresFit, powers: list[int]) -> Floats:
    values = fit.sample.target() - fit.residuals
    # Centring changes nothing if the constant and every lower power are in the model.
    is_free = fit.has_constant and fit.contains_null_model
    if is_free and powers == list(range(2, len(powers) + 2)):
        values = values - values.mean() if fit.df_model else np.zeros_like(values)
    values = values / (np.abs(values).max() or 1.0)
    return np.array([values**power for power in powers]).T


def added_columns_test(residuals: Floats, added: Floats, df_resid: int) -> HypothesisTest:
    """For whitened residuals, and orthonormal columns that are orthogonal to the model."""
    df = added.shape[1]
    if df_resid <= df:
        raise InferenceError(f"The test needs more than {df} residual df. Use more rows.")
    along = residuals @ added
    rest = norm(residuals - added @ along) ** 2
    return f_result("RESET", NULL, norm(along) ** 2, df, rest, df_resid - df)


@checked
def lack_of_fit(fit: InferenceResults) -> HypothesisTest:
    """Test the model against a separate mean for each set of rows with the same predictors.

    The residual sum of squares splits into pure error, which is the variation within those sets,
    and lack of fit, which is the rest. F is the mean square for lack of fit, divided by the mean
    square for pure error.

    Parameters
    ----------
    fit : results
        A fitted model, in which some rows have the same values of all the predictors.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that the model has the wrong shape.

    See Also
    --------
    reset : Needs no repeated rows.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
    >>> linmod.diagnostics.lack_of_fit(fit).evidence()
    'F = 6.46 on 5 and 14 df, p = 0.0026'
    """
    solved = fit_with_residuals(fit)
    if solved.whitener.frequencies is not None:
        raise InferenceError(
            "Copies that frequency weights make are not replicates, so they give no pure error. "
            "Use the rows as they were observed."
        )
    groups = _replicate_groups(solved)
    n_groups = int(groups.max()) + 1
    if n_groups == solved.nobs:
        raise InferenceError(
            "No two rows have the same predictors, so there is no pure error. Use reset."
        )
    if n_groups <= solved.n_parameters:
        raise InferenceError("The model already fits each set of replicates its own mean.")
    whitener, residuals = solved.whitener, solved.residuals
    if whitener.correlation is None:
        weights = np.ones(len(groups)) if whitener.weights is None else whitener.weights
        means = group_sums(groups, weights * residuals, n_groups) / group_sums(
            groups, weights, n_groups
        )
    elif len(groups) * n_groups > _MOST_INDICATORS:
        raise InferenceError(
            f"With correlated errors the test needs a column for each of the {n_groups:,} sets of "
            "replicates, which is too many. Use reset."
        )
    else:
        indicators = whitener.whiten(np.equal.outer(groups, np.arange(n_groups)) * 1.0)
        means = np.asarray(
            np.linalg.lstsq(indicators, whitener.whiten(residuals), rcond=None)[0], dtype=np.float64
        )
    misfit, pure = (
        norm(whitener.whiten(part)) ** 2 for part in (means[groups], residuals - means[groups])
    )
    if pure <= 1e-26 * misfit:
        raise InferenceError(
            "The replicates are exact copies, so there is no pure error. Use reset."
        )
    return f_result(
        "Lack-of-fit test",
        NULL,
        misfit,
        n_groups - solved.n_parameters,
        pure,
        solved.nobs - n_groups,
    )


def _replicate_groups(fit: LeastSquaresFit) -> Ints:
    def keys() -> Iterator[Any]:
        yield from (fitted_column(fit, name) for name in predictor_columns(fit))
        # A variable such as a lag can differ between rows whose own columns agree.
        if not all(variable.recipe.is_rowwise for variable in fit.sample.encoder.predictors):
            yield from (*fit.design.vectors, *fit.design.codes)

    groups: Ints = np.zeros(len(fit.sample.rows), dtype=np.intp)
    for key in keys():
        codes, levels = pd.factorize(key, use_na_sentinel=False)
        groups = pd.factorize(groups * len(levels) + codes)[0]
        if groups[-1] == len(groups) - 1:
            break
    return groups
