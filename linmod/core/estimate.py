"""Coefficients with their covariance, by any method: what tests and predictions start from."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from linmod.core.absorbed import Absorbed
from linmod.core.factorization import Aliasing, Factorization
from linmod.core.problem import Problem
from linmod.design.exact import exact_product
from linmod.design.layout import Layout
from linmod.design.matrix import Design
from linmod.design.origin import Origin
from linmod.design.sample import Sample
from linmod.design.store import Part
from linmod.design.whitening import Whitener
from linmod.linalg.doubledouble import DoubleDouble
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
        """The degrees of freedom of each estimate's t statistic."""
        return np.full(len(loadings), self.df, dtype=np.float64)

    def f_statistic(self, subspace: Subspace) -> tuple[float, float]:
        """Wald's F, and its denominator df."""
        return float(ratio(subspace.sum_of_squares, self.scale * subspace.df)), self.df

    def suits(self, rank: int) -> bool:
        """Whether its shapes are those for so many effects. A file's may not be."""
        return True


T = TypeVar("T")
#: From a fit with the same residuals to the covariance of its effects.
Covary = Callable[[Any], Covariance]


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A linear predictor fitted to a sample. It makes no claim about sums of squares."""

    sample: Sample
    problem: Problem
    factorization: Factorization
    #: Working coefficients of the centred target; zero for aliased columns.
    working: DoubleDouble
    #: The covariance of the effects.
    covariance: Covariance
    nobs: int
    df_resid: int
    #: Whether the coefficients are good to twice the precision, and so worth exact products.
    is_exact: bool = False
    #: With absorbed effects: what gives this kind of covariance for other directions of the model.
    covary: Covary | None = None

    def with_covariance(self, covariance: Covariance, covary: Covary | None = None) -> Self:
        """A copy that keeps the residuals and whatever else has been worked out."""
        other = copy.copy(self)
        object.__setattr__(other, "covariance", covariance)
        object.__setattr__(other, "covary", covary)
        return other

    def moved_to(self, working: Floats, covariance: Covariance) -> "Estimate":
        """Another method's estimate for the same design and rows."""
        return self._plain(working=DoubleDouble.of(working), covariance=covariance, is_exact=False)

    def _plain(self, **changes: Any) -> "Estimate":
        """A changed copy, without what a subclass adds."""
        shared = {each.name: getattr(self, each.name) for each in fields(Estimate)}
        return Estimate(**shared | changes)

    def on_part(self, part: Part | None) -> Self:
        """The whole estimate, with the rows of one partition for its passes to go over."""
        if part is None:
            return self
        return replace(self, sample=part.sample, problem=self.problem.on_part(part))

    def total(
        self, function: Callable[[Self], T], merge: Callable[[T, T], T], columns: Sequence[str] = ()
    ) -> T:
        """One pass: `function` of the estimate, or of each partition with the results merged."""
        return self.sample.store.total(lambda part: function(self.on_part(part)), merge, columns)

    @property
    def layout(self) -> Layout:
        return self.factorization.layout

    @property
    def origin(self) -> Origin:
        return self.factorization.origin

    @property
    def aliasing(self) -> Aliasing:
        return self.factorization.aliasing

    @property
    def basis(self) -> Floats:
        return self.factorization.basis

    @property
    def rank(self) -> int:
        return self.factorization.rank

    @property
    def absorbed(self) -> Absorbed | None:
        return self.problem.absorbed

    @property
    def absorbed_rank(self) -> int:
        return 0 if self.problem.absorbed is None else self.problem.absorbed.rank

    @property
    def n_parameters(self) -> int:
        """The rank of the whole model. `rank` counts the effects, and so none that are absorbed."""
        return self.rank + self.absorbed_rank

    @property
    def has_constant(self) -> bool:
        return self.factorization.has_constant or self.absorbed is not None

    @property
    def df_model(self) -> int:
        return self.n_parameters - self.has_constant

    @property
    def whitener(self) -> Whitener:
        return self.problem.whitener

    @property
    def design(self) -> Design:
        """The rows, for a further pass."""
        self.sample.check_unchanged()
        return self.problem.design

    @property
    def unrestricted(self) -> Self:
        return self

    @property
    def contains_null_model(self) -> bool:
        """Whether the model includes the one that R² and the overall F compare it with."""
        return True

    @cached_property
    def coefficients(self) -> Floats:
        """The user's coefficients; an aliased one is zero, unless the norm is minimized."""
        return self.reported(self.working)

    def dependencies(self, names: Sequence[str]) -> dict[int, list[str]]:
        """For each aliased column, the columns and absorbed terms that it is a combination of."""
        found = {k: [names[i] for i in rest] for k, rest in self.aliasing.dependencies().items()}
        if self.absorbed is not None and found:
            null = self.origin.to_user(self.aliasing.user_null, sign=-1.0)
            for named, working in zip(found.values(), null.T, strict=True):
                places = self.absorbed.terms_behind(working) or ([] if named else [0])
                named += [self.layout.absorbed[place].label for place in places]
        return found

    def reported(self, working: DoubleDouble) -> Floats:
        exact = self.origin.to_user_exactly(working) if self.is_exact else None
        if exact is None or not np.isfinite(exact.high).all():
            exact = DoubleDouble.of(self.origin.to_user(working.high))
        if self.origin.constant is not None:
            exact += DoubleDouble.of(self.problem.centre * self.origin.constant)
        return self.aliasing.identify(exact.high)

    def centres_of(self, rows: Floats) -> Floats:
        """What the target's centre adds to these combinations of the user's coefficients."""
        constant = self.origin.constant
        return np.zeros(len(rows)) if constant is None else self.problem.centre * (rows @ constant)

    @cached_property
    def anchor(self) -> Floats:
        """The working coefficients less `basis @ effects`, which only a restriction leaves."""
        return np.zeros(self.layout.n_columns)

    @cached_property
    def effects(self) -> Floats:
        """The fitted values of the centred target, in the basis Q."""
        split = self.factorization.split
        return split.triangle @ self.working.high[split.kept]

    @property
    def raw_effects(self) -> Floats:
        """The effects of the target before it was centred."""
        return self.effects + self.problem.centre * self.factorization.constant_effects

    @property
    def explained_effects(self) -> Floats:
        """The effects, of the centred target only if the constant can absorb its centre."""
        return self.effects if self.has_constant else self.raw_effects

    @cached_property
    def fitted(self) -> Floats:
        """Fitted values, with any offset."""
        if self.absorbed is not None:
            self.sample.check_unchanged()
            return self.sample.response - self.residuals
        values = self._exact_fitted
        fitted = self._centred_fitted + self.problem.centre if values is None else values.high
        return fitted if self.sample.offset is None else fitted + self.sample.offset

    @cached_property
    def residuals(self) -> Floats:
        problem, values = self.problem, self._exact_fitted
        self.sample.store.check(only=problem.target)
        if values is not None:
            return (DoubleDouble.of(problem.target) - values).high
        residuals = problem.target - problem.centre
        residuals -= self._centred_fitted
        return residuals

    @cached_property
    def _centred_fitted(self) -> Floats:
        return self.design.times(self.working.high)

    @cached_property
    def _exact_fitted(self) -> DoubleDouble | None:
        if not self.is_exact:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            fitted = exact_product(self.design, self.working, self.problem.centre)
        return fitted if np.isfinite(fitted.high).all() else None
