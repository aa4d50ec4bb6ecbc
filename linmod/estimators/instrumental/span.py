"""Regressions among the columns of one fit, which need only its triangle.

The joint fit is that of the response on the controls, the endogenous columns and the instruments
together. Any combination of those columns and the response has *coordinates*: its effects, and then
its part along the joint fit's residuals. Lengths and angles are the same there as among the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from linmod.core.absorbed import swept_design
from linmod.core.factorization import Factorization
from linmod.core.fit import NO_COVARIANCE, LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.solver import column_noise
from linmod.design.absorbed import origin_beside_constant
from linmod.design.layout import TermColumns
from linmod.design.matrix import Design
from linmod.design.origin import choose_origin
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.rank import Reduction, split_rank
from linmod.linalg.triangle import from_blocks, norm, norms
from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Columns:
    """The coordinates of some columns, and the length of the rounding error that each may carry."""

    values: Floats
    noise: Floats

    def __getitem__(self, places: Ints | slice) -> "Columns":
        return Columns(self.values[:, places], self.noise[places])

    def __len__(self) -> int:
        return len(self.noise)

    def beside(self, other: "Columns") -> "Columns":
        return Columns(np.hstack([self.values, other.values]), np.append(self.noise, other.noise))

    def along(self, directions: Floats) -> "Columns":
        """The columns' projections on some orthonormal directions."""
        return Columns(directions @ (directions.T @ self.values), self.noise)

    def split(self, response: Floats | None = None) -> Reduction:
        """The columns' triangle and aliasing, with the effects of any response."""
        last = np.zeros(len(self.values)) if response is None else response
        block = np.asfortranarray(np.column_stack([self.values, last]))
        return split_rank(from_blocks([block], len(self) + 1), self.noise, len(self.values))

    def directions(self) -> Floats:
        """Orthonormal columns Q for which these columns are Q times their triangle."""
        basis, triangle = np.linalg.qr(self.values)
        return np.asarray(basis * np.sign(np.diag(triangle)))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Directions(Factorization):
    """A factorization whose Q spans some directions within the joint fit's Q."""

    own_basis: Floats

    @property
    def rank(self) -> int:
        return int(self.own_basis.shape[1])

    @property
    def basis(self) -> Floats:
        return self.own_basis


@dataclass(frozen=True, eq=False, kw_only=True)
class Auxiliary(LeastSquaresFit):
    """What a covariance needs of a regression: its Q, and residuals that need not be its own."""

    #: The residuals are this multiple of the centred target, less the design times `working`.
    target_share: float

    @cached_property
    def residuals(self) -> Floats:
        residuals = self.design.times(-self.working.high)
        residuals += self.target_share * (self.problem.target - self.problem.centre)
        return residuals

    @cached_property
    def is_perfect(self) -> bool:
        return not (self.computed_ssr and self.df_resid)


@dataclass(frozen=True, eq=False)
class Span:
    joint: LeastSquaresFit

    @cached_property
    def _columns(self) -> Columns:
        split = self.joint.factorization.split
        values = np.zeros((self.joint.rank + 1, self.joint.layout.n_columns))
        values[:-1, split.kept] = split.triangle
        values[:-1, split.aliased] = split.triangle @ split.dependencies
        if (absorbed := self.joint.absorbed) is not None:
            return Columns(values, absorbed.noise[:-1])
        return Columns(values, column_noise(self.joint.problem.design, norms(values)))

    @property
    def ones(self) -> Floats:
        """The column of ones, or zeros if the joint fit does not span it."""
        return np.append(self.joint.factorization.constant_effects, 0.0)

    def response(self, centre: float) -> Floats:
        """The target less a centre."""
        centred = np.append(self.joint.effects, np.sqrt(self.joint.ssr))
        return centred + (self.joint.problem.centre - centre) * self.ones

    def places_of(self, terms: Sequence[TermColumns]) -> Ints:
        """The columns of some terms, after any intercept."""
        first = np.arange(int(self.joint.layout.intercept is not None))
        return np.concatenate([first, *(term.columns for term in terms)])

    def constant_among(self, terms: Sequence[TermColumns]) -> Floats | None:
        """The joint fit's coefficients that give ones, if they use no other terms."""
        constant = self.joint.origin.constant
        is_own = constant is not None and not np.delete(constant, self.places_of(terms)).any()
        return constant if is_own else None

    def mixture(self, terms: Sequence[TermColumns]) -> Floats:
        """The working columns of a model with only these terms, in terms of the joint fit's.

        They can differ, since those may be shifted with the help of other terms. With absorbed
        effects, a last row gives the multiples of the column of ones.
        """
        layout, joint = self.joint.layout, self.joint.origin
        if layout.absorbed:
            joint = origin_beside_constant(self.joint.problem.design)
            layout = layout.with_last_constant()
        own = choose_origin(
            replace(layout, terms=tuple(terms)), joint.shifts, self.constant_among(terms)
        )
        as_given = own.to_user(np.eye(layout.n_columns)[:, self.places_of(terms)])
        mixture = joint.to_user(as_given, -1.0)
        mixture[np.abs(mixture) <= 1e-14 * joint.error_bound(np.abs(as_given))] = 0.0
        return mixture

    def columns_of(self, terms: Sequence[TermColumns]) -> Columns:
        mixture = self.mixture(terms)[: len(self._columns)]
        return Columns(self._columns.values @ mixture, self._columns.noise @ np.abs(mixture))

    def problem_for(self, design: Design) -> Problem:
        """The joint problem, with a design that has only its first terms."""
        problem, terms = self.joint.problem, design.layout.terms
        if (absorbed := problem.absorbed) is None:
            constant = self.constant_among(terms)
            constant = None if constant is None else constant[: design.n_columns]
            shifts = problem.design.origin.shifts[: len(design.origin.shifts)]
            design = replace(design, origin=choose_origin(design.layout, shifts, constant))
            return replace(
                problem, design=design, centre=0.0 if constant is None else problem.centre
            )
        mixture, ones = np.split(self.mixture(terms), [-1])
        coefficients = absorbed.coefficients[:, :-1] @ mixture
        coefficients[absorbed.equations.cross.terms[0].indicators] += ones
        absorbed = replace(
            absorbed,
            coefficients=np.column_stack([coefficients, absorbed.coefficients[:, -1]]),
            noise=np.append(absorbed.noise[:-1] @ np.abs(mixture), absorbed.noise[-1]),
        )
        if self.joint.sample.has_rows:
            swept, is_same = problem.design.operands(), (mixture == np.eye(*mixture.shape)).all()
            vectors = (
                swept.vectors[: design.n_columns] if is_same else tuple(swept.times(mixture).T)
            )
            design = swept_design(design, vectors)
        return replace(problem, design=design, absorbed=absorbed)

    def df_resid(self, rank: int) -> int:
        return self.joint.df_resid + self.joint.rank - rank

    def regression(self, directions: Floats, residuals: Floats) -> Auxiliary:
        """The regression whose Q has these orthonormal directions, with these residuals."""
        joint = self.joint
        share = float(residuals[-1] / np.sqrt(joint.ssr)) if joint.ssr else 0.0
        working = share * joint.working.high - joint.basis @ residuals[:-1]
        basis = joint.basis @ directions[:-1]
        own: dict[str, Any] = {
            "factorization": _Directions(**_fields_of(joint.factorization), own_basis=basis),
            "working": DoubleDouble.of(working),
            "covariance": NO_COVARIANCE,
            "df_resid": self.df_resid(directions.shape[1]),
            "is_exact": False,
            "computed_ssr": norm(residuals) ** 2,
        }
        return Auxiliary(**(_fields_of(joint) | own), target_share=share)


def _fields_of(value: Factorization | LeastSquaresFit) -> dict[str, Any]:
    return {each.name: getattr(value, each.name) for each in fields(value)}


def remainder(values: Floats, directions: Floats) -> Floats:
    """What is left of some coordinates once orthonormal directions are taken out."""
    return values - directions @ (directions.T @ values)
