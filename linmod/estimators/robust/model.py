"""Robust linear models by M-estimation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.model import Model, first_arguments
from linmod.base.specification import RowOptions
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.errors import ArgumentError, OptionError, show
from linmod.estimators.quantile.columns import count_of
from linmod.estimators.robust.descent import ZERO_RESIDUAL, Descent, ScaleRule
from linmod.estimators.robust.mm import (
    Search,
    is_rival,
    s_estimates,
    sandwich,
    second_stage,
    weighted_h1,
)
from linmod.estimators.robust.norms import NORMS, Huber, is_from_statsmodels, read_norm
from linmod.estimators.robust.results import RLMResults, RLMState, final_weights
from linmod.options import Default, checked, choose, flag, positive, whole_number
from linmod.types import Floats


@dataclass(frozen=True)
class RLMOptions:
    norm: str
    tuning: tuple[float, ...]


class RLM(Model):
    """Robust linear regression, in which outliers count for less than in least squares.

    It minimizes `Σ ρ(r / s)`. Here r is a residual, s is a robust estimate of the errors' standard
    deviation, and the loss ρ grows more slowly than a square.

    Parameters
    ----------
    formula, data, subset, missing, freq_weights, eval_env, endog, exog
        As for `OLS`.
    norm : {"huber", "bisquare", "hampel", "mm"}
        The loss ρ.

        - "huber", the default, limits the pull of any one row.
        - "bisquare" and "hampel" let that pull fall to zero. They start from the median regression.
        - "mm" is the only one that also resists outliers in the predictors. It is the bisquare,
          with the start and the scale of an S-estimate: the fit whose residuals have the least
          robust scale. R's `lmrob` does the same.
    tuning : float or three floats, optional
        The norm's constants, in units of the scale: by default 1.345, 4.685, (2, 4, 8) and
        4.685061. Smaller ones resist outliers more, and lose efficiency on normal errors.
    weights : str, array or Series, optional
        Inverse variances, as for `WLS`.
    M : optional
        statsmodels' name for `norm`. Either takes its `HuberT`, `TukeyBiweight` and `Hampel`.

    See Also
    --------
    QuantReg : The median, or another quantile, of the response.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.RLM("stack_loss ~ .", linmod.datasets.load("stackloss"), "bisquare").fit()
    >>> fit.weights.nsmallest(2).round(2).to_dict()
    {20: 0.0, 3: 0.34}
    """

    _OPTIONS = RLMOptions
    _options: RLMOptions

    @checked
    def __init__(
        self,
        formula: Any = None,
        data: Any = None,
        norm: Any = None,
        *,
        tuning: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Mapping[str, Any] | int | None = None,
        M: Any = None,
        endog: Any = None,
        exog: Any = None,
    ) -> None:
        if norm is not None and M is not None:
            raise ArgumentError("M stands for norm; give one of them.")
        given = M if norm is None else norm
        self._options = RLMOptions(*read_norm("huber" if given is None else given, tuning))
        options = RowOptions(subset, missing, weights, freq_weights)
        self._specify(*first_arguments(formula, data, endog, exog), options, eval_env)

    @checked
    def fit(
        self,
        maxiter: int = 500,
        tol: float = 1e-10,
        scale_est: Any = Default("mad"),
        *,
        scale_tuning: float | None = None,
        cov: str | None = Default("H1"),
        update_scale: bool = True,
        start_params: Any = None,
        start_scale: float | None = None,
        use_t: bool = True,
        conv: str = "coefs",
        seed: int | None = None,
        subsamples: int | None = None,
    ) -> RLMResults:
        """Estimate the coefficients and the scale together.

        `norm="mm"` has its own start and scale, and takes no options for them.

        Parameters
        ----------
        maxiter : int
            The greatest number of steps.
        tol : float
            Stop once the coefficients are within about `tol` standard errors of their solution, and
            the scale has a relative error of about `tol`.
        scale_est : {"mad", "huber"}
            By default the median absolute residual over 0.6745. "huber" is Huber's proposal 2,
            which statsmodels' `HuberScale` also selects.
        scale_tuning : float, optional
            The constant of proposal 2; by default 1.345.
        cov : {"H1", "H2", "H3", "sandwich"}
            One of Huber's three covariances, which assume errors that are alike; by default H1.
            "mm" takes "sandwich", its default, which allows unequal variances, or "H1", which is
            better with few rows for each coefficient.
        update_scale : bool
            False keeps the scale at its starting value.
        start_params, start_scale : optional
            Where to start: a value for each coefficient, and a scale.
        use_t : bool
            False gives z and χ² tests.
        conv : {"coefs", "dev", "sresid", "weights"}
            Accepted for statsmodels scripts; the test of convergence covers all four.
        seed, subsamples : int, optional
            For "mm", whose search starts from random subsamples of the rows: by default seed 0,
            and 500 of them.

        Returns
        -------
        RLMResults
            It has the usual coefficients, tests and predictions. Its `weights` show the outliers.

        Examples
        --------
        >>> import linmod
        >>> model = linmod.RLM("stack_loss ~ .", linmod.datasets.load("stackloss"))
        >>> round(model.fit().scale, 3), round(model.fit(scale_est="huber").scale, 3)
        (2.44, 2.855)
        """
        scale_est, cov = Default.as_none(scale_est), Default.as_none(cov)
        maxiter, tol = whole_number("maxiter", maxiter, 1), positive("tol", tol)
        choose("conv", conv, ("coefs", "dev", "sresid", "weights"))
        update_scale, use_t = flag("update_scale", update_scale), flag("use_t", use_t)
        norm, search, constant = NORMS[self._options.norm](self._options.tuning), None, None
        if self._options.norm == "mm":
            _refuse_with_mm(
                scale_est=scale_est,
                scale_tuning=scale_tuning,
                update_scale=None if update_scale else False,
                start_params=start_params,
                start_scale=start_scale,
            )
            search = Search(
                whole_number("seed", 0 if seed is None else seed, 0),
                whole_number("subsamples", 500 if subsamples is None else subsamples, 1, 10**6),
            )
        elif seed is not None or subsamples is not None:
            raise OptionError("seed and subsamples go with norm='mm'. No other norm is random.")
        else:
            constant = _read_scale("mad" if scale_est is None else scale_est, scale_tuning)
        covariances = ("H1", "H2", "H3") if search is None else ("sandwich", "H1")
        cov = choose("cov", covariances[0] if cov is None else cov, covariances)
        start_scale = None if start_scale is None else positive("start_scale", start_scale)

        fit = solve(self._specification.sample, self._specification.whitener, "auto")
        counts, has_rival = fit.whitener.frequencies, False
        if search is None:
            descent = Descent(fit, norm, ScaleRule(constant, counts, fit.df_resid))
            start, scale = descent.start(self._read_start(fit, start_params))
            found = descent.run(start, start_scale or scale, update_scale, maxiter, tol)
            covariance, n_free = descent.covariance(found, cov)
        else:
            (descent, first), *others = s_estimates(fit, search, maxiter, tol)
            fit, descent = descent.fit, descent.with_norm(norm)
            found = second_stage(descent, first, maxiter, tol)
            has_rival = any(is_rival(d.with_norm(norm), each, found, maxiter) for d, each in others)
            covariance, n_free = (
                weighted_h1(descent, found) if cov == "H1" else sandwich(descent, first, found)
            )

        zero_within = ZERO_RESIDUAL * descent.rounding(found.coefficients)
        weights = final_weights(norm, found.residuals, found.scale, zero_within)
        state = RLMState(
            norm=self._options.norm,
            tuning=self._options.tuning,
            scale_tuning=constant,
            scale_source="estimated" if update_scale else "given" if start_scale else "start",
            scale=found.scale,
            zero_within=zero_within,
            converged=found.converged,
            iterations=found.iterations,
            n_reduced=count_of(weights < 0.5, counts),
            n_rejected=count_of(weights == 0, counts),
            n_free=n_free,
            search=search,
            has_rival=has_rival,
        )
        working = fit.factorization.split.padded(found.coefficients)
        estimate = fit.moved_to(working, covariance if use_t else covariance.for_z_tests())
        results = RLMResults(self, estimate, state)
        results._warn()
        return results

    def _read_start(self, fit: LeastSquaresFit, given: Any) -> Floats | None:
        """The user's coefficients, as those of the kept working columns."""
        if given is None:
            return None
        labels = self._specification.column_labels
        is_named = isinstance(given, pd.Series) and set(given.index) == set(labels)
        try:
            values = np.array(given.reindex(labels) if is_named else given, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape == (len(labels),):
            values[fit.aliasing.columns] = np.nan_to_num(values[fit.aliasing.columns])
        if values.shape != (len(labels),) or not np.isfinite(values).all():
            raise OptionError(
                f"start_params must hold a finite number for each of the {len(labels)} "
                f"coefficients, not {show(given)}."
            )
        if fit.origin.constant is not None:
            values -= fit.problem.centre * fit.origin.constant
        working, split = fit.origin.to_user(values, -1.0), fit.factorization.split
        return working[split.kept] + split.dependencies @ working[split.aliased]


def _refuse_with_mm(**options: Any) -> None:
    for option, value in options.items():
        if value is not None:
            raise OptionError(
                f"norm='mm' has its own start and scale. Leave out {option}=, or use "
                "norm='bisquare'."
            )


def _read_scale(scale_est: Any, tuning: float | None) -> float | None:
    """The constant of proposal 2, or None for the MAD."""
    if is_from_statsmodels(scale_est) and type(scale_est).__name__ == "HuberScale":
        if tuning is not None:
            raise OptionError("HuberScale() holds its own constant. Leave out scale_tuning=.")
        return positive("HuberScale's d", scale_est.d)
    if choose("scale_est", scale_est, ("mad", "huber", "proposal 2")) != "mad":
        return Huber.defaults[0] if tuning is None else positive("scale_tuning", tuning)
    if tuning is not None:
        raise OptionError("scale_tuning goes with scale_est='huber'; the MAD has no constant.")
    return None


rlm = RLM.from_formula
