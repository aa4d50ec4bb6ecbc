"""The covariance of the effects, from which that of every estimate follows."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np

from linmod.linalg.subspaces import Subspace
from linmod.linalg.triangle import norms
from linmod.records.typed import recorded
from linmod.types import Floats, ratio


@recorded("classical")
@dataclass(frozen=True, eq=False)
class Covariance:
    """Uncorrelated effects, each with variance `scale`. A subclass gives any other covariance."""

    #: The `cov_type` that asks for it.
    name: str
    description: str
    #: The variance of an error of weight 1.
    scale: float
    #: The degrees of freedom of tests; infinite for z and χ².
    df: float
    _: KW_ONLY
    #: Where those degrees of freedom come from, if that needs saying.
    df_source: str = ""
    #: Where z tests were asked for, the degrees of freedom that t tests would have.
    t_df: float | None = None

    @property
    def is_classical(self) -> bool:
        """Whether it takes the errors to be as the model says, with their variance estimated."""
        return self.name == "nonrobust"

    @property
    def has_known_scale(self) -> bool:
        return self.name == "fixed scale"

    @property
    def trusts_model(self) -> bool:
        """Whether it holds only if the errors are as the model says, as a likelihood does."""
        return self.is_classical or self.has_known_scale

    @property
    def uses_t(self) -> bool:
        return not np.isinf(self.df)

    def describe(self) -> str:
        has_source = self.df_source and self.uses_t
        return f"{self.description}; t on {self.df_source}" if has_source else self.description

    def for_z_tests(self) -> Self:
        return replace(self, df=np.inf, t_df=self.df) if self.uses_t else self

    def matrix(self, loadings: Floats) -> Floats:
        """The covariance of estimates with these loadings, a row apiece."""
        return self.scale * (loadings @ loadings.T)

    def standard_errors(self, loadings: Floats) -> Floats:
        return np.asarray(np.sqrt(self.scale) * norms(loadings, axis=1))

    def degrees_of_freedom(self, loadings: Floats) -> Floats:
        """Those of the t statistic of each estimate."""
        return np.full(len(loadings), self.df, dtype=np.float64)

    def f_statistic(self, subspace: Subspace) -> tuple[float, float]:
        """Wald's F, and its denominator df."""
        return float(ratio(subspace.sum_of_squares, self.scale * subspace.df)), self.df

    def suits(self, rank: int) -> bool:
        """Whether its shapes are those for so many effects. A file's may not be."""
        return True
