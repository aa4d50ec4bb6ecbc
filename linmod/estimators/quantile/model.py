"""Quantile regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from linmod.base.model import Model, first_arguments
from linmod.base.specification import RowOptions
from linmod.core.estimate import Covariance, Estimate
from linmod.core.solver import solve
from linmod.design.whitening import Whitener
from linmod.errors import DataError, OptionError
from linmod.estimators.quantile.columns import Columns, count_of
from linmod.estimators.quantile.covariance import BANDWIDTHS, KERNELS, Densities, bandwidth_by
from linmod.estimators.quantile.linear_program import LinearProgram
from linmod.estimators.quantile.results import QuantRegResults, QuantRegState
from linmod.estimators.quantile.simplex import solve_quantile
from linmod.options import checked, choose, flag, positive, probability, whole_number
from linmod.types import Floats


class QuantReg(Model):
    """Quantile regression: a linear model for the median, or another quantile, of y.

    For the quantile q, it minimizes the sum of `q |r|` over the positive residuals r and
    `(1 - q) |r|` over the negative ones.

    Parameters
    ----------
    formula, data, subset, missing, freq_weights, eval_env, endog, exog
        As for `OLS`.
    weights : str, array or Series, optional
        A multiplier of each row's loss, as in R's `rq`. The efficient weights are the inverses of
        the errors' standard deviations, not of their variances.

    See Also
    --------
    RLM : Another fit that resists outliers in the response.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.QuantReg("stack_loss ~ .", linmod.datasets.load("stackloss")).fit(q=0.5)
    >>> fit.params.round(3).tolist()
    [-39.69, 0.832, 0.574, -0.061]
    """

    @checked
    def __init__(
        self,
        formula: Any = None,
        data: Any = None,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Mapping[str, Any] | int | None = None,
        endog: Any = None,
        exog: Any = None,
    ) -> None:
        options = RowOptions(subset, missing, weights, freq_weights)
        self._specify(*first_arguments(formula, data, endog, exog), options, eval_env)

    @checked
    def fit(
        self,
        q: float = 0.5,
        vcov: str = "nid",
        kernel: str | None = None,
        bandwidth: str = "hsheather",
        max_iter: int | None = None,
        p_tol: float | None = None,
        *,
        use_t: bool = True,
    ) -> QuantRegResults:
        """Fit the model for one quantile. The solution is exact.

        Parameters
        ----------
        q : float
            The quantile, between 0 and 1. At 0.5 this is least absolute deviations.
        vcov : {"nid", "ker", "iid", "robust"}
            How to find the standard errors, which depend on the density of the errors. "nid" and
            "ker" let that density differ between rows, and estimate it from two nearby quantile
            fits or with a kernel. "iid" assumes one density. These three are R's. "robust" is
            statsmodels' default, which also assumes one density.
        kernel : {"gau", "epa", "biw", "cos", "par"}, optional
            The kernel that estimates the density: by default "gau" for "ker", and "epa" for
            "robust". If a kernel is given, "iid" follows statsmodels in place of R.
        bandwidth : {"hsheather", "bofinger", "chamberlain"}
            The rule for the range of probability over which the density is estimated.
        max_iter : int, optional
            The greatest number of steps of the simplex method.
        p_tol : float, optional
            Accepted for statsmodels scripts; the solution is exact, and so meets any tolerance.
        use_t : bool
            False gives z and χ² tests.

        Returns
        -------
        QuantRegResults
            It has the usual coefficients, tests and predictions.

        Examples
        --------
        >>> import linmod
        >>> model = linmod.QuantReg("log(wage) ~ education + age", linmod.datasets.load("wages"))
        >>> [round(float(model.fit(q).params["education"]), 3) for q in (0.1, 0.9)]
        [0.065, 0.099]
        """
        q, vcov = probability("q", q), choose("vcov", vcov, ("nid", "ker", "iid", "robust"))
        rule, kernel = choose("bandwidth", bandwidth, BANDWIDTHS), _read_kernel(kernel, vcov)
        max_iter = None if max_iter is None else whole_number("max_iter", max_iter, 1)
        use_t = flag("use_t", use_t)
        if p_tol is not None:
            positive("p_tol", p_tol)

        fit = solve(self._specification.sample, _squared(self._specification.whitener), "auto")
        program = LinearProgram.of(fit, Columns.of(fit))
        start = fit.working.high[fit.factorization.split.kept]
        solution = solve_quantile(program, q, start, max_iter, seek_rival=True)
        vertex = solution.vertex

        densities = Densities(fit, program, q, vertex, bandwidth_by(rule, q, fit.nobs))
        kernel_name = f", {KERNELS[kernel][0]} kernel" if kernel else ""
        description = f"{vcov}{kernel_name}, {BANDWIDTHS[rule]} bandwidth"
        covariance = Covariance(vcov, description, np.nan, fit.df_resid)
        n_crossed, converged = 0, solution.is_optimal
        if vcov == "nid":
            by_row, are_optimal = densities.by_neighbours()
            converged &= are_optimal
            n_crossed = count_of(by_row == 0, fit.whitener.frequencies)
            covariance = densities.sandwich(by_row, covariance)
        elif vertex.residuals.any():
            covariance = densities.from_residuals(kernel, covariance)

        covariance = covariance if use_t else covariance.for_z_tests()

        def estimate_at(coefficients: Floats) -> Estimate:
            return fit.moved_to(fit.factorization.split.padded(coefficients), covariance)

        target = program.columns.target if fit.has_constant else fit.problem.target
        level = _weighted_quantile(target, program.costs, q) if fit.has_constant else 0.0
        state = QuantRegState(
            q=q,
            kernel=kernel,
            bandwidth=rule,
            loss=program.loss(vertex.residuals, q),
            null_loss=program.loss(target - level, q),
            rival=None if solution.rival is None else estimate_at(solution.rival).coefficients,
            converged=converged,
            iterations=solution.n_pivots,
            n_crossed=n_crossed,
        )
        results = QuantRegResults(self, estimate_at(vertex.coefficients), state)
        results._warn(count_of(vertex.residuals == 0, fit.whitener.frequencies))
        return results


def _read_kernel(kernel: str | None, vcov: str) -> str | None:
    if kernel is None:
        return {"ker": "gau", "robust": "epa"}.get(vcov)
    if vcov == "nid":
        raise OptionError(
            "vcov='nid', the default, uses no kernel. Add vcov='ker', or vcov='robust' for "
            "statsmodels' default."
        )
    return choose("kernel", kernel, KERNELS)


def _squared(whitener: Whitener) -> Whitener:
    """Here a weight multiplies a residual, and so is the root of a precision."""
    if (weights := whitener.precisions) is None:
        return whitener
    if not 1e-140 < weights.min() <= weights.max() < 1e140:
        raise DataError(
            f"weights run from {weights.min():g} to {weights.max():g}, whose squares float64 "
            "cannot hold. Rescale them, and set negligible ones to zero."
        )
    return replace(whitener, precisions=np.square(weights))


def _weighted_quantile(values: Floats, costs: Floats, q: float) -> float:
    """A constant of least loss."""
    if np.all(costs == costs[0]):
        place = min(int(q * len(values)), len(values) - 1)
        return float(np.partition(values, place)[place])
    order = np.argsort(values)
    totals = np.cumsum(costs[order])
    return float(values[order[np.searchsorted(totals, q * totals[-1])]])


quantreg = QuantReg.from_formula
