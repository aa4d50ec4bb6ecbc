"""The covariance of the effects, from which that of every estimate follows."""

from dataclasses import dataclass

import numpy as np

from linmod.core.fit import Fit
from linmod.inference.distributions import ratio
from linmod.linalg.triangle import norms
from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class Covariance:
    """The classical covariance: uncorrelated effects, each with variance `scale`."""

    name: str
    description: str
    scale: float
    #: The degrees of freedom of tests; infinite for z and χ².
    df: float

    def matrix(self, loadings: Floats) -> Floats:
        """The covariance of estimates with these loadings, a row apiece."""
        return self.scale * (loadings @ loadings.T)

    def standard_errors(self, loadings: Floats) -> Floats:
        return np.asarray(np.sqrt(self.scale) * norms(loadings, axis=1))

    def degrees_of_freedom(self, loadings: Floats) -> Floats:
        """Those of the t statistic of each estimate."""
        return np.full(len(loadings), self.df)

    def f_statistic(self, basis: Floats, departures: Floats, given: int = 0) -> tuple[float, float]:
        """Wald's F for effects along orthonormal columns, and its denominator df.

        The first `given` columns are not tested; the rest are tested conditionally on them.
        """
        tested = departures[given:]
        return float(ratio(np.square(tested).sum(), self.scale * len(tested))), self.df


def classical(fit: Fit, use_t: bool) -> Covariance:
    return Covariance("nonrobust", "classical", fit.scale, fit.df_resid if use_t else np.inf)
