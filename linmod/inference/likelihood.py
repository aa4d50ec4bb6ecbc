"""The Gaussian likelihood of a fit, and the information criteria that follow from it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from linmod.core.fit import LeastSquaresFit
from linmod.linalg.triangle import norms
from linmod.types import Floats


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """A maximized log-likelihood, with all that the criteria need to know of it."""

    value: float
    #: The parameters other than the residual variance. Smooth terms count by their edf.
    n_parameters: float
    #: The observations that the penalties count.
    nobs: int
    is_reml: bool = False
    #: Whether AIC and BIC count the residual variance too, as R's do.
    counts_variance: bool = False

    @classmethod
    def of(cls, fit: LeastSquaresFit, *, is_reml: bool = False, n_more: int = 0) -> "Likelihood":
        """The likelihood of a least-squares fit, whose errors have `n_more` parameters."""
        value = restricted_log_likelihood(fit) if is_reml else log_likelihood(fit)
        nobs = fit.df_resid if is_reml else fit.nobs
        return cls(value=value, n_parameters=fit.n_parameters + n_more, nobs=nobs, is_reml=is_reml)

    @property
    def n_counted(self) -> float:
        return self.n_parameters + self.counts_variance

    @property
    def aic(self) -> float:
        return float(criterion("aic", self.value, self.n_counted, self.nobs))

    @property
    def aicc(self) -> float:
        plain = criterion("aicc", self.value, self.n_parameters, self.nobs)
        return float(plain) + 2 * self.counts_variance

    @property
    def bic(self) -> float:
        return float(criterion("bic", self.value, self.n_counted, self.nobs))


def criterion(name: str, llf: ArrayLike, n_parameters: ArrayLike, nobs: int) -> Floats:
    """The "aic", "aicc" or "bic" of any number of models."""
    count = np.asarray(n_parameters, dtype=np.float64)
    penalty = count * (np.log(float(nobs or np.nan)) if name == "bic" else 2)
    if name == "aicc":
        # Hurvich and Tsai's correction counts the residual variance.
        spare = nobs - count - 2
        penalty = penalty + 2 * (count + 1) * (count + 2) / np.where(spare > 0, spare, np.nan)
    return np.asarray(-2 * np.asarray(llf) + penalty)


def extended_bic(
    llf: ArrayLike, n_parameters: ArrayLike, nobs: int, n_chosen: ArrayLike, n_candidates: int
) -> Floats:
    """BIC plus twice the log of the number of ways to choose so many of the candidate columns."""
    from scipy import special

    chosen = np.clip(n_chosen, 0, n_candidates)
    log_ways = -np.log1p(n_candidates) - special.betaln(chosen + 1, n_candidates - chosen + 1)
    return np.asarray(criterion("bic", llf, n_parameters, nobs) + 2 * log_ways)


def profiled(ssr: ArrayLike, nobs: int, log_determinant: float) -> Floats:
    """The log-likelihood once the variance is `ssr / nobs`. It is infinite for a perfect fit."""
    with np.errstate(divide="ignore"):
        per_observation = np.log(2 * np.pi * np.asarray(ssr) / nobs) + 1
    return np.asarray(-(nobs * per_observation + log_determinant) / 2)


def log_likelihood(fit: LeastSquaresFit) -> float:
    return float(profiled(fit.ssr, fit.nobs, fit.whitener.log_determinant))


def restricted_log_likelihood(fit: LeastSquaresFit) -> float:
    """The REML log-likelihood. As in R, it leaves out `log |X'X|`, so X's units shift it."""
    if not fit.ssr:
        return np.inf
    if fit.rank == fit.unrestricted.rank:
        log_information = np.log(np.abs(np.diag(fit.factorization.split.triangle))).sum()
    else:
        # The design is then X times an orthonormal basis of the coefficients left free.
        loadings = fit.factorization.loadings
        largest_first = loadings[np.argsort(-norms(loadings, axis=1))]
        factor = linalg.qr(largest_first, mode="r", pivoting=True)[0] if fit.rank else np.eye(0)
        log_information = -np.log(np.abs(np.diag(factor))).sum()
    return float(profiled(fit.ssr, fit.df_resid, fit.whitener.log_determinant) - log_information)
