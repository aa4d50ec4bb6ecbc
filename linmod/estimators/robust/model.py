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
from linmod.estimators.robust.norms import NORMS, Huber, is_from_statsmodels, read_norm
from linmod.estimators.robust.results import RLMResults, RLMState, final_weights
from linmod.options import checked, choose, flag, positive, whole_number
from linmod.types import Floats


@dataclass(frozen=True)
class RLMOptions:
    norm: str
    tuning: tuple[float, ...]


class RLM(Model):
    """A robust linear model: minimize `Σ ρ(residual / scale)`, so that outliers in y count less.

    Parameters
    ----------
    norm : {"huber", "bisquare", "hampel"}
        The loss ρ. Huber's, the default, bounds the pull of a row. The other two let it fall to
        zero, and start from the median regression.
    tuning : float or three floats, optional
        The norm's constants, in units of the scale: by default 1.345, 4.685 and (2, 4, 8). Smaller
        ones resist outliers more, and lose efficiency on normal errors.
    weights : str, array or Series, optional
        Inverse variances, as for `WLS`.
    M : optional
        statsmodels' name for `norm`. Either takes its `HuberT`, `TukeyBiweight` and `Hampel`.
    formula, data, subset, missing, freq_weights, eval_env, endog, exog
        As for `OLS`.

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
        scale_est: Any = "mad",
        *,
        scale_tuning: float | None = None,
        cov: str = "H1",
        update_scale: bool = True,
        start_params: Any = None,
        start_scale: float | None = None,
        use_t: bool = True,
        conv: str = "coefs",
    ) -> RLMResults:
        """Estimate the coefficients and the scale together.

        Parameters
        ----------
        maxiter, tol
            Stop after this many steps, or once the coefficients are within about `tol` standard
            errors of their solution, and the scale within that share of its own.
        scale_est : {"mad", "huber"}
            The median absolute residual over 0.6745, or Huber's proposal 2, which statsmodels'
            `HuberScale` also selects.
        scale_tuning : float, optional
            The constant of proposal 2; by default 1.345.
        cov : {"H1", "H2", "H3"}
            Which of Huber's three covariances to use. Each assumes errors that are alike.
        update_scale : bool
            False keeps the scale at its starting value.
        start_params, start_scale : optional
            Where to start: a value for each coefficient, and a scale.
        use_t : bool
            False gives z and χ² tests.
        conv : {"coefs", "dev", "sresid", "weights"}
            Accepted for statsmodels scripts; the test of convergence covers all four.

        Examples
        --------
        >>> import linmod
        >>> model = linmod.RLM("stack_loss ~ .", linmod.datasets.load("stackloss"))
        >>> round(model.fit().scale, 3), round(model.fit(scale_est="huber").scale, 3)
        (2.44, 2.855)
        """
        maxiter, tol = whole_number("maxiter", maxiter, 1), positive("tol", tol)
        cov, constant = choose("cov", cov, ("H1", "H2", "H3")), _read_scale(scale_est, scale_tuning)
        choose("conv", conv, ("coefs", "dev", "sresid", "weights"))
        update_scale, use_t = flag("update_scale", update_scale), flag("use_t", use_t)
        start_scale = None if start_scale is None else positive("start_scale", start_scale)

        fit = solve(self._specification.sample, self._specification.whitener, "auto")
        norm, counts = NORMS[self._options.norm](self._options.tuning), fit.whitener.frequencies
        descent = Descent(fit, norm, ScaleRule(constant, counts, fit.df_resid))
        start, scale = descent.start(self._read_start(fit, start_params))
        found = descent.run(start, start_scale or scale, update_scale, maxiter, tol)

        covariance, n_free = descent.covariance(found, cov)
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
