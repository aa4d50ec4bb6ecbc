"""Degrees of freedom that allow for the error in an estimated structure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.estimators.gls.estimation import Estimation
from linmod.estimators.gls.likelihood import Profile, working_columns
from linmod.estimators.gls.variances import VarianceFamily
from linmod.inference.covariance import SatterthwaiteCovariance
from linmod.records.typed import recorded
from linmod.types import Floats, Ints, ratio


@recorded("structured")
@dataclass(frozen=True, eq=False)
class StructureCovariance(SatterthwaiteCovariance):
    """The other arrays have a row for each of the standard normals that `deviations` has."""

    #: The error in log σ².
    scale_errors: Floats
    #: For each structure, the errors in twice its log ratios or twice its power, as columns.
    structure_errors: tuple[Floats, ...]

    @classmethod
    def of(cls, fit: LeastSquaresFit, found: Estimation) -> "StructureCovariance | None":
        """None where nothing is estimated, or the search found no peak to take a curvature from."""
        errors, optimum = found.errors, found.optimum
        if not errors.names or np.isnan(optimum.covariance).any():
            return None
        profile = Profile(errors, working_columns(fit, errors.known), found.is_reml)
        slopes = profile.cross_product_slopes(optimum.theta)
        # σ² follows the residual sum of squares, and the effects' covariance the inverse of X'X.
        changes = slopes[:, -1:, -1:] * np.eye(fit.rank) - slopes[:, :-1, :-1]
        variances, axes = np.linalg.eigh(optimum.covariance)
        # A last normal moves σ² alone, as it would with a known structure.
        moves = np.vstack([(axes * np.sqrt(np.maximum(variances, 0))).T, np.zeros(len(axes))])
        alone = np.append(np.zeros(len(axes)), np.sqrt(2 / fit.df_resid))
        by_part, start = {}, 0
        for family in errors.families:
            own, start = moves[:, start : start + len(family.names)], start + len(family.names)
            if isinstance(family, VarianceFamily):
                by_part[id(family.part)] = family.log_variance_errors(own)
        return cls(
            name="nonrobust",
            description="classical",
            df_source="Satterthwaite df",
            scale=fit.scale,
            df=fit.df_resid,
            deviations=np.tensordot(moves, changes, 1) + alone[:, None, None] * np.eye(fit.rank),
            scale_errors=2 * moves @ found.log_sigma_slopes() + alone,
            structure_errors=tuple(by_part.get(id(part), moves[:, :0]) for part in found.parts),
        )

    def df_of_variances(self, terms: Sequence[tuple[int, Ints, Floats]]) -> Floats:
        """Those of rows' error variances, from each structure's place and `variance_terms`."""
        errors = self.scale_errors[:, None]
        for place, columns, multiples in terms:
            # A variance of zero, whose log is infinite, has no share in an interval.
            finite = np.where(np.isinf(multiples), 0.0, multiples)
            errors = errors + self.structure_errors[place][:, columns] * finite
        return ratio(2.0, np.square(errors).sum(axis=0))

    def suits(self, rank: int) -> bool:
        lengths = {len(each) for each in (self.scale_errors, *self.structure_errors)}
        return super().suits(rank) and lengths == {len(self.deviations)}
