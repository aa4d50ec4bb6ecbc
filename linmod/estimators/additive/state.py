"""What a fitted additive model holds besides its parametric fit. Nothing grows with the rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from linmod.core.estimate import Estimate
from linmod.design.matrix import Design
from linmod.linalg.triangle import norms
from linmod.smoothers.basis import Basis
from linmod.types import Floats, Mask


@dataclass(frozen=True)
class TermTest:
    """An F statistic, as a sum of squares that is still to be divided by df and the scale."""

    squares: float
    df: float


@dataclass(frozen=True, eq=False)
class Component:
    """A fitted smooth term."""

    label: str
    #: The label of its x.
    argument: str
    smoother: str
    #: How its smoothness was set: "GCV", "df", or the "size" of its neighbourhoods.
    set_by: str
    basis: Basis
    #: The coefficients in `basis` of its curves, a column apiece. Each has a mean of zero.
    directions: Floats
    #: Its straight line, of length 1 on the fitted rows.
    line: Floats
    #: Where its coefficients start among those of all the smooths.
    start: int
    #: False if the terms before it span its straight line, which it then leaves to them.
    has_line: bool
    edf: float
    #: Whether more knots would let it bend more, and it uses nearly all that it has.
    is_cramped: bool
    whole: TermTest
    nonlinear: TermTest
    #: The worst and the observed concurvity.
    concurvity: tuple[float, float]

    @property
    def own(self) -> slice:
        return slice(self.start, self.start + self.directions.shape[1])

    def rows(self, x: Floats) -> Floats:
        return np.asarray(self.basis.at(x).matrix @ self.directions)


@dataclass(frozen=True, eq=False)
class AdditiveState:
    components: tuple[Component, ...]
    coefficients: Floats
    #: Times its own transpose, the covariance of the coefficients in units of the scale.
    root: Floats
    #: The curves in the orthonormal basis of the parametric columns.
    overlap: Floats
    #: Multiples of that basis, then of each smooth's `line`, that cancel in every fitted row.
    ties: Floats
    edf: float
    #: `2 tr S - tr SS'`, by which the expected residual sum of squares falls short of n.
    df_for_tests: float
    ssr: float
    centered_tss: float
    converged: bool

    def arguments(self, design: Design) -> tuple[Floats, ...]:
        """Each smooth's x in the rows of a design."""
        return design.vectors[len(design.vectors) - len(self.components) :]

    def curve(self, component: Component, x: Floats) -> Floats:
        return component.basis.curve(component.directions @ self.coefficients[component.own], x)

    def total(self, design: Design) -> Floats:
        """The sum of the smooths in each row."""
        pairs = zip(self.components, self.arguments(design), strict=True)
        return sum((self.curve(*pair) for pair in pairs), start=np.zeros(design.n_rows))

    def loadings(self, fit: Estimate, design: Design) -> Iterator[tuple[slice, Floats, Floats]]:
        """For blocks of rows: their loadings on the parametric effects and on the coefficients."""
        both = np.hstack([fit.basis, fit.basis @ self.overlap])
        for rows, block in design.times_in_blocks(both):
            curves = -block[fit.rank :].T
            for component, x in zip(self.components, self.arguments(design), strict=True):
                curves[:, component.own] += component.rows(x[rows])
            yield rows, block[: fit.rank].T, curves

    def unit_errors(self, fit: Estimate, design: Design) -> Floats:
        """The standard error of each row's mean, for a scale of 1."""
        errors = np.empty(design.n_rows)
        for rows, effects, curves in self.loadings(fit, design):
            errors[rows] = np.hypot(norms(effects, axis=1), norms(curves @ self.root, axis=1))
        return errors

    def keeps_ties(self, fit: Estimate, design: Design) -> Mask:
        """Whether each row has the linear dependencies that the fitted rows have."""
        keeps = np.ones(design.n_rows, dtype=bool)
        if not self.ties.size:
            return keeps
        pairs = list(zip(self.components, self.arguments(design), strict=True))
        for rows, block in design.times_in_blocks(fit.basis):
            lines = [each.basis.curve(each.line, x[rows]) for each, x in pairs]
            values = np.vstack([block, *lines]).T
            allowed = 1e-4 * np.outer(norms(values, axis=1), norms(self.ties))
            keeps[rows] = (np.abs(values @ self.ties) <= allowed).all(axis=1)
        return keeps

    def suits(self, rank: int) -> bool:
        """Whether its shapes agree, with so many parametric effects. A file's may not."""
        size = sum(each.directions.shape[1] for each in self.components)
        return (
            self.coefficients.shape == self.root.shape[:1] == (size,)
            and self.overlap.shape == (rank, size)
            and all(len(each.directions) == each.basis.size for each in self.components)
            and all(0 <= each.start <= each.own.stop <= size for each in self.components)
        )
