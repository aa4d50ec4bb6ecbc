"""What an estimator assumes of how its rows arose, which decides how they may be resampled."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from linmod.core.fit import LeastSquaresFit
from linmod.design.sample import Source
from linmod.design.whitening import Whitener
from linmod.inference.covariance_types import FitOptions
from linmod.inference.sandwich import Clustering
from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class Errors:
    """The response as fitted values plus errors that do not depend on the predictors."""

    fitted: Floats
    residuals: Floats
    #: What makes the errors alike.
    whitener: Whitener
    #: The degrees of freedom that the residuals have, if the estimator knows them.
    df: float | None = None
    #: Whether the errors have mean zero. Those of a quantile or a robust fit need not.
    has_mean_zero: bool = True
    #: Whether the estimator would aim at the same thing if errors changed sign at random.
    allows_signs: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling:
    #: None if only whole rows can be drawn.
    errors: Errors | None = None
    #: The groups within which the model itself makes the errors correlated.
    groups: Sequence[Clustering] = ()
    #: The options that name any clusters or lags, and the columns as the fit saw them.
    options: FitOptions = field(default_factory=FitOptions)
    source: Source | None = None
    #: The fit, if the coefficients are those of least squares under its whitener.
    least_squares: LeastSquaresFit | None = None
    #: Whether that whitener was estimated, so that each draw must estimate it again.
    estimates_whitener: bool = False
    #: With several responses, the fit of the first. They all have its aliased columns.
    first: LeastSquaresFit | None = None


def grouped_by(groups: object) -> FitOptions:
    """For an estimator that was told of groups for its cross-validation."""
    return FitOptions(cov_kwds={"groups": groups})
