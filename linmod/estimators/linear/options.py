"""The options of a least-squares fit, which its refits keep."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.design.groups import frame_for_option
from linmod.design.sample import Source
from linmod.inference.clustering import Clustering, read_clusters
from linmod.inference.covariance import Sandwich
from linmod.inference.covariance_types import make_covariance
from linmod.inference.estimates import coefficient_estimates
from linmod.inference.hypotheses import warn_if_undefined


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`."""

    method: str = "auto"
    cov_type: str = "nonrobust"
    cov_kwds: dict[str, Any] | None = None
    use_t: bool | None = None

    @property
    def groups(self) -> Any:
        return (self.cov_kwds or {}).get("groups")

    def with_groups(self, groups: Any) -> "FitOptions":
        """With something else in the place of any clusters. A file must not hold them."""
        if "groups" not in (self.cov_kwds or {}):
            return self
        return replace(self, cov_kwds={**(self.cov_kwds or {}), "groups": groups})


def with_covariance(
    fit: LeastSquaresFit, options: FitOptions, source: Source
) -> tuple[LeastSquaresFit, Source]:
    """The fit with the covariance asked for, and the source with any clusters' columns read."""

    def read_groups(groups: Any) -> list[Clustering]:
        nonlocal source
        frame = frame_for_option(groups, source)
        clusters = read_clusters(groups, frame, fit.sample.rows)
        source = source if frame is source.read else Source(frame)
        return clusters

    covariance = make_covariance(
        fit, options.cov_type, options.cov_kwds, options.use_t, read_groups
    )
    fit = fit.with_covariance(covariance)
    if isinstance(covariance, Sandwich) and not len(covariance.unknown_directions):
        errors = coefficient_estimates(fit).standard_errors
        warn_if_undefined(covariance, np.isnan(errors[fit.aliasing.is_testable]).any())
    return fit, source
