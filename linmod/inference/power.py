"""The power of a test of `A β = d`, from the noncentral F distribution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.errors import InferenceError, OptionError, counted, show
from linmod.inference.constraints import Constraints
from linmod.inference.covariance import Sandwich
from linmod.inference.distributions import f_critical
from linmod.inference.hypotheses import hypothesis_subspace
from linmod.linalg.subspaces import Subspace
from linmod.options import positive, probability

_MOST_OBSERVATIONS = 10**15


@dataclass(frozen=True)
class PowerCurve:
    """Power against the number of observations, as the fitted design is repeated or thinned."""

    df_num: int
    noncentrality_each: float
    #: The denominator df are `df_each * nobs - df_lost`.
    df_each: float
    df_lost: float
    alpha: float
    rank: int

    @property
    def least_nobs(self) -> int:
        return max(self.rank + 1, int(np.ceil((self.df_lost + 1) / self.df_each - 1e-9)))

    def at(self, nobs: int) -> float:
        from scipy import stats

        df, noncentrality = self.df_each * nobs - self.df_lost, self.noncentrality_each * nobs
        if noncentrality < 1e-14:
            return self.alpha
        critical = float(f_critical(self.alpha, self.df_num, df))
        # SciPy's series stop converging at sizes where the answer is plain.
        noncentrality = min(noncentrality, 1e9)
        if df > 1e8:
            return float(stats.ncx2.sf(critical * self.df_num, self.df_num, noncentrality))
        # Older SciPy divides by zero on its way to the right answer.
        with np.errstate(divide="ignore"):
            return float(stats.ncf.sf(critical, self.df_num, df, noncentrality))

    def nobs_for(self, power: float) -> int:
        power = probability("power", power)
        short, enough = self.least_nobs - 1, self.least_nobs
        while self.at(enough) < power:
            short, enough = enough, 2 * enough
            if enough > _MOST_OBSERVATIONS:
                raise InferenceError(
                    f"No sample reaches a power of {power:g}, since the effect is zero or nearly "
                    "so. Pass the effect that matters as effect=."
                )
        while enough - short > 1:
            middle = (short + enough) // 2
            short, enough = (middle, enough) if self.at(middle) < power else (short, middle)
        return enough


def power_curve(
    fit: LeastSquaresFit,
    constraints: Constraints,
    effect: Any,
    scale: float | None,
    alpha: float,
) -> PowerCurve:
    covariance = fit.covariance
    if scale is not None:
        if isinstance(covariance, Sandwich):
            raise OptionError(f"scale= applies to classical errors, not to {covariance.name}.")
        covariance = replace(covariance, scale=positive("scale", scale))
    subspace = hypothesis_subspace(fit, constraints)
    if effect is not None:
        # The distance between two parallel hypotheses does not depend on the response.
        other = replace(constraints, values=constraints.values + _effects(effect, len(constraints)))
        distances = subspace.departures - hypothesis_subspace(fit, other).departures
        subspace = Subspace(subspace.basis, distances)
    statistic, df = covariance.f_statistic(subspace)
    if np.isnan(statistic):
        raise InferenceError(
            "The fit has no estimate of this test's variance. Pass scale=, the error variance, "
            "with classical errors."
        )
    df_each, df_lost = (np.inf if np.isinf(df) else 1.0), float(fit.rank)
    if np.isfinite(df) and df != fit.df_resid:
        # Clusters multiply along with the rows.
        df_each, df_lost = (df + 1) / fit.nobs, 1.0
    each = statistic * subspace.df / fit.nobs
    return PowerCurve(subspace.df, each, df_each, df_lost, probability("alpha", alpha), fit.rank)


def _effects(effect: Any, count: int) -> Any:
    values = np.ravel(effect)
    if (
        values.dtype.kind not in "fiu"
        or len(values) not in (1, count)
        or not np.isfinite(values).all()
    ):
        raise OptionError(
            f"effect must be one number, or one for each of the {counted(count, 'constraint')}, "
            f"not {show(effect)}."
        )
    return values
