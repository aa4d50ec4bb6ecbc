"""Tests of whether neighbouring errors are independent."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linmod.base.inference import InferenceResults
from linmod.base.model import specification_of
from linmod.base.specification import Specification
from linmod.core.fit import LeastSquaresFit
from linmod.design.data.columns import Kind, factorize, kind_of, numbers
from linmod.design.data.text import not_numbers
from linmod.design.groups import frame_for_option, read_variable
from linmod.design.matrix import row_blocks
from linmod.diagnostics.common import (
    chi2_result,
    fit_with_residuals,
    residualized,
    span_of,
    whitened_residuals,
)
from linmod.display.progress import shown
from linmod.errors import DataError, InferenceError, OptionError
from linmod.inference.absorbed import spelt_out
from linmod.inference.distributions import t_two_sided
from linmod.inference.result import HypothesisTest
from linmod.inference.sandwich import basis_rows
from linmod.memory import require_memory
from linmod.options import checked, choose, flag, whole_number
from linmod.types import Floats, Ints, Mask

_NULL = "The errors are not autocorrelated"
_TOO_SHORT = "The series are too short to show a correlation beyond that of the structure."
_EXACT_BELOW, _MOST_EXACT = 100, 3000
#: What knows the rows in use and their whitener.
_Fitted = LeastSquaresFit | Specification


def in_order(results: InferenceResults, order_by: Any) -> tuple[LeastSquaresFit, Ints]:
    """The fit, and its rows in order of time: by default, that of any autoregression."""
    fit = fit_with_residuals(results, 4)
    return fit, order_of(results, fit, order_by)


def order_of(results: InferenceResults, fit: _Fitted, order_by: Any) -> Ints:
    if fit.whitener.frequencies is not None:
        raise InferenceError("Rows with frequency weights have no order in time. Repeat the rows.")
    if order_by is None:
        return _own_order(fit)
    return np.argsort(times_of(results, fit, order_by), kind="stable")


def times_of(results: InferenceResults, fit: _Fitted, order_by: Any) -> Floats | Ints:
    """For each row used, a number that sorts as its value of `order_by` does."""
    rows = fit.sample.rows
    frame = frame_for_option(order_by, specification_of(results.model).source)
    column = read_variable("order_by", order_by, frame, {}, rows).column
    if kind_of(column) is Kind.TEXT:
        raise not_numbers("order_by", column, "an order needs numbers, dates or categories")
    if (missing := column.isna().to_numpy()).any():
        raise DataError(f"order_by is missing in {rows.describe(missing)}. Fill it in.")
    return factorize(column)[0] if kind_of(column) is Kind.CATEGORY else numbers(column)


def _own_order(fit: _Fitted) -> Ints:
    return np.arange(len(fit.sample.rows)) if fit.whitener.order is None else fit.whitener.order


def _in_one_series(fit: LeastSquaresFit, rows: Ints, lag: int) -> Mask:
    """For each row from `lag` on, whether the one that many before it is of the same series."""
    series = fit.whitener.series
    if series is None or not np.array_equal(rows, _own_order(fit)):
        return np.ones(len(rows) - lag, dtype=bool)
    return np.asarray(series[lag:] == series[:-lag])


def _refuse_estimated_lags(fit: LeastSquaresFit, name: str) -> None:
    if fit.whitener.n_estimated_lags:
        raise InferenceError(
            f"The {name} test looks for the correlation of neighbours, which the estimated "
            "autoregression has already taken out. Use breusch_godfrey or ljung_box, which allow "
            "for that."
        )


@checked
def durbin_watson(
    fit: InferenceResults,
    alternative: str = "greater",
    *,
    exact: bool | None = None,
    order_by: Any = None,
) -> HypothesisTest:
    """The Durbin-Watson test of whether each error is correlated with the one before.

    The statistic is `Σ (r[t] - r[t-1])² / Σ r[t]²`, where r[t] is the residual at time t. It is
    near 2 for independent errors, and lower if they are positively correlated.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.
    alternative : {"greater", "two-sided", "less"}
        The correlation to look for: "greater" is positive, and "less" is negative.
    exact : bool, optional
        True gives an exact p-value, as is the default below 100 rows. False gives a normal
        approximation with the exact mean and variance.
    order_by : str, array or Series, optional
        The time of each row, if the rows are not in order.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence of autocorrelation.

    See Also
    --------
    breusch_godfrey : Tests more lags, and allows a lagged response as a term.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("employed ~ gnp + population", linmod.datasets.load("longley")).fit()
    >>> linmod.diagnostics.durbin_watson(fit).evidence()
    'DW = 1.301, p = 0.0224'
    """
    solved, order = in_order(fit, order_by)
    _refuse_estimated_lags(solved, "Durbin-Watson")
    side = choose("alternative", alternative, ("greater", "two-sided", "two.sided", "less"))
    is_exact = len(order) < _EXACT_BELOW if exact is None else flag("exact", exact)
    if is_exact and len(order) > _MOST_EXACT:
        raise OptionError(
            f"exact=True takes up to {_MOST_EXACT:,} rows; past that it is not needed."
        )
    return durbin_watson_of(
        solved, whitened_residuals(solved), order, side.replace(".", "-"), is_exact
    )


def durbin_watson_of(
    fit: LeastSquaresFit, residuals: Floats, order: Ints, side: str, is_exact: bool
) -> HypothesisTest:
    statistic = np.square(np.diff(residuals[order])).sum() / np.square(residuals).sum()
    remedy = 'To allow for correlation within a level, use cov_type="cluster".'
    fit = spelt_out(fit, "The Durbin-Watson test", remedy)
    if is_exact:
        residual_basis = np.linalg.qr(basis_rows(fit, order), mode="complete")[0][:, fit.rank :]
        steps = np.diff(residual_basis, axis=0)
        eigenvalues = np.linalg.eigvalsh(steps.T @ steps)
        mean = float(eigenvalues.mean())
        # The smaller tail is the one to compute, and the other follows.
        sign = 1 if statistic < mean else -1
        tail = _chance_of_negative(sign * (eigenvalues - statistic))
        below, above = (tail, 1 - tail)[::sign]
    else:
        mean, variance = _durbin_watson_moments(fit, order)
        below, above = special.ndtr(np.array([1, -1]) * (statistic - mean) / np.sqrt(variance))
    p_value = {"greater": below, "less": above}.get(side, 2 * min(below, above))
    return HypothesisTest(
        "Durbin-Watson test", _NULL, statistic, np.float64(p_value), "DW", None, side
    )


def _chance_of_negative(weights: Floats) -> float:
    """P(Σ wᵢ zᵢ² < 0) for independent standard normal z.

    The moment generating function is inverted along a line through its saddlepoint, where the
    integrand does not cancel, so a small probability keeps its digits.
    """
    from scipy import integrate, optimize

    if weights.min() > -1e-13:
        return 0.0

    def log_integrand(point: complex) -> Any:
        return -np.log(1 + 2 * point * weights).sum() / 2 - np.log(point)

    pole = -0.5 / weights.min()
    saddle = (
        pole
        * optimize.minimize_scalar(
            lambda share: log_integrand(share * pole), bounds=(0, 1), method="bounded"
        ).x
    )
    peak = log_integrand(saddle)
    width = 1 / np.sqrt(2 * np.square(weights / (1 + 2 * saddle * weights)).sum() + saddle**-2)

    def along_line(step: float) -> float:
        point = saddle + 1j * width * np.sinh(step)
        return float(np.exp(log_integrand(point) - peak).real * np.cosh(step))

    area = integrate.quad(along_line, 0, 45, epsabs=1e-13, epsrel=1e-11, limit=200)[0]
    return float(min(np.exp(peak) * width * area / np.pi, 1.0))


def _durbin_watson_moments(fit: LeastSquaresFit, order: Ints) -> tuple[float, float]:
    """From the traces of MA and (MA)², for A the matrix of squared differences."""
    n, df = len(order), fit.df_resid
    inner, bends = np.zeros((fit.rank, fit.rank)), 0.0
    for padded in _padded_basis_blocks(fit, order):
        steps = np.diff(padded, axis=0)
        inner += steps[1:].T @ steps[1:]
        bends += np.square(np.diff(steps, axis=0)).sum()
    first = 2 * (n - 1) - np.trace(inner)
    second = 2 * (3 * n - 4) - 2 * bends + np.square(inner).sum()
    return float(first / df), float(2 * (second - first**2 / df) / (df * (df + 2)))


def _padded_basis_blocks(fit: LeastSquaresFit, order: Ints) -> Iterator[Floats]:
    """Blocks of Q's rows with a neighbour on each side; the end rows are their own neighbours."""
    n = len(order)
    is_whole = fit.whitener.correlation is not None
    blocks = [slice(0, n)] if is_whole else list(row_blocks(n, fit.rank))
    for rows in shown("Durbin-Watson", blocks, "blocks"):
        yield basis_rows(fit, order[np.clip(np.arange(rows.start - 1, rows.stop + 1), 0, n - 1)])


@checked
def runs_test(fit: InferenceResults, *, order_by: Any = None) -> HypothesisTest:
    """Wald and Wolfowitz's test of whether the signs of the residuals are in random order.

    A run is a stretch of residuals with the same sign. The statistic is
    `z = (runs - expected) / sd`, with the mean and standard deviation that the number of runs has
    in a random order.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.
    order_by : str, array or Series, optional
        The time of each row, if the rows are not in order.

    Returns
    -------
    HypothesisTest
        The test is two-sided. A negative `statistic` means too few runs, as with positive
        autocorrelation.

    See Also
    --------
    durbin_watson

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("employed ~ gnp + population", linmod.datasets.load("longley")).fit()
    >>> linmod.diagnostics.runs_test(fit).evidence()
    'z = -0.52, p = 0.6048'
    """
    solved, order = in_order(fit, order_by)
    _refuse_estimated_lags(solved, "runs")
    residuals = whitened_residuals(solved)[order]
    signs = residuals[np.abs(residuals) > 1e-12] > 0
    n, runs = len(signs), 1 + int(np.count_nonzero(np.diff(signs)))
    expected = 1 + 2 * int(signs.sum()) * int((~signs).sum()) / n
    if expected <= 2:
        raise InferenceError("The runs test needs several residuals of each sign.")
    statistic = (runs - expected) / np.sqrt((expected - 1) * (expected - 2) / (n - 1))
    facts = (("Runs", f"{runs:,}, against {expected:,.1f} expected"),)
    null, p_value = (
        "The signs of the errors are in random order",
        t_two_sided(statistic, np.inf)[()],
    )
    return HypothesisTest("Runs test", null, statistic, p_value, "norm", None, "two-sided", facts)


@checked
def acf(fit: InferenceResults, lags: int | None = None, *, order_by: Any = None) -> pd.DataFrame:
    """The autocorrelation of the residuals at each lag.

    At lag k it is `Σ r[t] r[t-k] / Σ r[t]²`, where r[t] is the centred residual at time t. If the
    fit's errors are an autoregression with groups, only pairs within a group count.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.
    lags : int, optional
        The greatest lag. By default it is `10 log10(n)`, for n observations.
    order_by : str, array or Series, optional
        The time of each row, if the rows are not in order.

    Returns
    -------
    DataFrame
        A row for each lag, with these columns:

        - `estimate`, `std_error`: the autocorrelation, and its standard error for independent
          errors, `1 / sqrt(n)`.
        - `statistic`, `df`, `p_value`: the test of `ljung_box`, for all lags up to this one.

    See Also
    --------
    ljung_box, linmod.plots.acf

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("employed ~ gnp + population", linmod.datasets.load("longley")).fit()
    >>> linmod.diagnostics.acf(fit, lags=2)["estimate"].round(2).to_dict()
    {1: 0.29, 2: -0.24}
    """
    solved, order = in_order(fit, order_by)
    residuals, n = whitened_residuals(solved)[order], len(order)
    residuals -= residuals.mean()
    lags = whole_number(
        "lags", min(int(10 * np.log10(n)), n - 1) if lags is None else lags, 1, n - 1
    )
    each = np.arange(1, lags + 1)
    values, pairs = np.empty(lags), np.empty(lags)
    for lag in range(1, lags + 1):
        is_linked = _in_one_series(solved, order, lag)
        values[lag - 1] = residuals[lag:] * is_linked @ residuals[:-lag] / (residuals @ residuals)
        pairs[lag - 1] = np.count_nonzero(is_linked)
    statistics = n * (n + 2.0) * np.cumsum(values**2 / np.maximum(pairs, 1))
    df = np.maximum(np.cumsum(pairs > 0) - solved.whitener.n_estimated_lags, 0)
    columns = {"estimate": values, "std_error": 1 / np.sqrt(n), "statistic": statistics, "df": df}
    p_values = special.chdtrc(np.where(df > 0, df, np.nan), statistics)
    return pd.DataFrame(columns | {"p_value": p_values}, pd.Index(each, name="lag"))


@checked
def ljung_box(
    fit: InferenceResults, lags: int | None = None, *, order_by: Any = None
) -> HypothesisTest:
    """The Ljung-Box test of whether the first few autocorrelations are all zero.

    The statistic is `n (n + 2) Σ a[k]² / (n - k)`, where n counts the observations and a[k] is the
    residuals' autocorrelation at lag k. It is compared with χ², with a df for each lag. If the fit
    estimated AR(p) errors, there are p fewer df.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.
    lags : int, optional
        How many lags to test. By default 10, or n / 5 if that is less, plus p for AR(p) errors.
    order_by : str, array or Series, optional
        The time of each row, if the rows are not in order.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence of autocorrelation.

    See Also
    --------
    acf, breusch_godfrey

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("employed ~ gnp + population", linmod.datasets.load("longley")).fit()
    >>> linmod.diagnostics.ljung_box(fit).evidence()
    'chi-squared = 3.01 on 3 df, p = 0.3900'
    """
    solved = fit_with_residuals(fit)
    used = solved.whitener.n_estimated_lags
    lags = used + int(np.clip(solved.nobs // 5, 1, 10)) if lags is None else lags
    table = acf(fit, whole_number("lags", lags, used + 1, solved.nobs - 1), order_by=order_by)
    if not (df := int(table["df"].iloc[-1])):
        raise InferenceError(_TOO_SHORT)
    null = f"{_NULL} up to lag {len(table)}"
    return chi2_result("Ljung-Box test", null, table["statistic"].iloc[-1], df)


@checked
def breusch_godfrey(
    fit: InferenceResults, order: int = 1, *, order_by: Any = None
) -> HypothesisTest:
    """The Breusch-Godfrey test of autocorrelation at one or more lags.

    The residuals are regressed on the predictors and on their own earlier values. The statistic is
    `n R²`, for n observations, and is compared with χ² on `order` df. The model may have a lagged
    response as a term.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.
    order : int
        The greatest lag to test.
    order_by : str, array or Series, optional
        The time of each row, if the rows are not in order.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence of autocorrelation.

    See Also
    --------
    durbin_watson, ljung_box

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("employed ~ gnp + population", linmod.datasets.load("longley")).fit()
    >>> linmod.diagnostics.breusch_godfrey(fit, order=2).evidence()
    'chi-squared = 3.23 on 2 df, p = 0.1990'
    """
    solved, rows = in_order(fit, order_by)
    return breusch_godfrey_of(
        solved,
        whitened_residuals(solved),
        rows,
        whole_number("order", order, 1, solved.df_resid - 1),
    )


def _lagged(fit: LeastSquaresFit, values: Floats, rows: Ints, order: int) -> Floats:
    lagged = np.zeros((len(rows), order), order="F")
    for lag in range(1, order + 1):
        lagged[rows[lag:], lag - 1] = values[rows[:-lag]] * _in_one_series(fit, rows, lag)
    return lagged


def breusch_godfrey_of(
    fit: LeastSquaresFit, residuals: Floats, rows: Ints, order: int
) -> HypothesisTest:
    def explained(columns: Floats) -> float:
        return float(np.square(residuals @ span_of(residualized(fit, columns))).sum())

    if not _in_one_series(
        fit, rows, min(order + fit.whitener.n_estimated_lags, len(rows) - 1)
    ).any():
        raise InferenceError(_TOO_SHORT)
    require_memory(
        6 * order * (len(rows) + order),
        f"The Breusch-Godfrey test of {order:,} lags on {len(rows):,} rows",
        "Lower the order, or use ljung_box.",
    )
    lagged, given = _lagged(fit, residuals, rows, order), 0.0
    if n_lags := fit.whitener.n_estimated_lags:
        # The autoregression was itself a regression on these, so only what is added to them counts.
        own = _lagged(fit, fit.residuals / np.sqrt(fit.whitener.variances), _own_order(fit), n_lags)
        lagged, given = np.hstack([own, lagged]), explained(own)
    rest = float(residuals @ residuals) - given
    statistic = len(rows) * max(explained(lagged) - given, 0.0) / rest
    return chi2_result("Breusch-Godfrey test", f"{_NULL} up to lag {order}", statistic, order)
