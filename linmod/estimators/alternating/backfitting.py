"""An additive fit to a response that changes from one sweep to the next."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from linmod.core.fit import LeastSquaresFit
from linmod.design.layout import TermColumns
from linmod.errors import OptionError
from linmod.estimators.alternating.curves import Curve
from linmod.estimators.alternating.grid import Grid, Weights
from linmod.estimators.alternating.supersmoother import Supersmoother
from linmod.inference.comparison import effects_of
from linmod.linalg.triangle import norms
from linmod.smoothers import Smoother
from linmod.types import Floats


class Smoothing:
    """Estimates of `E[values | x]`, as values at the knots of x."""

    def __init__(
        self, label: str, x: Floats, weights: Weights, smoother: Smoother | None, kind: str
    ) -> None:
        self.grid = Grid.of(x, weights)
        self._label, self._x, self._kind = label, x, kind
        self._smoother = Supersmoother(self.grid) if smoother is None else smoother

    def __call__(self, values: Floats, adapt: bool = True) -> Floats:
        grid, smoother = self.grid, self._smoother
        if self._kind == "linear" or len(grid.knots) == 2:
            return self._line(values)
        if isinstance(smoother, Supersmoother):
            smooth = smoother(values, adapt)
        else:
            masses, counts = grid.weights.masses, grid.weights.counts
            try:
                fitted = smoother.fit(self._x, values, weights=masses / counts, freq_weights=counts)
            except OptionError as error:
                raise OptionError(f"The smoother does not suit {self._label}: {error}") from None
            smooth = fitted.predict(grid.knots)
        if self._kind != "monotone":
            return smooth
        both = [
            isotonic_regression(smooth, weights=grid.masses, increasing=up).x
            for up in (True, False)
        ]
        return min(both, key=lambda monotone: float(grid.masses @ (monotone - smooth) ** 2))

    def _line(self, values: Floats) -> Floats:
        grid, weights = self.grid, self.grid.weights
        places = (grid.knots - grid.knots[0]) / np.ptp(grid.knots)
        places -= weights.mean(grid.at_rows(places))
        x = grid.at_rows(places)
        slope = weights.mean(x * values) / weights.mean(x * x)
        return np.asarray(weights.mean(values) + places * slope)


class Backfit:
    """Factors and linear terms are fitted together by least squares, and the rest in turn."""

    def __init__(
        self,
        fit: LeastSquaresFit,
        weights: Weights,
        kinds: Mapping[str, str],
        smoother: Smoother | None,
    ) -> None:
        self._fit, self._weights = fit, weights
        self._smooths = {
            term.label: Smoothing(term.label, self._x(term), weights, smoother, kinds[term.label])
            for term in fit.layout.terms
            if kinds[term.label] in ("smooth", "monotone")
        }
        self._values: dict[str, Floats] = {}
        smoothed = [term.columns[0] for term in fit.layout.terms if term.label in self._smooths]
        self._columns = np.setdiff1d(fit.factorization.split.kept, smoothed)
        triangle = fit.factorization.split.triangle[:, self._columns]
        self._solver = np.linalg.pinv(triangle / norms(triangle)) / norms(triangle)[:, None]
        self._coefficients = np.zeros(fit.layout.n_columns)
        #: The sum of the transformations in each row.
        self.total = np.zeros(len(weights.masses))

    def _x(self, term: TermColumns) -> Floats:
        return self._fit.design.vectors[term.blocks[0].vectors[0]]

    def start(self, target: Floats) -> None:
        """Take the linear fit as the first estimate."""
        fit = self._fit
        self._coefficients = fit.basis @ effects_of(fit, target)
        self.total = fit.design.times(self._coefficients)
        for term in fit.layout.terms:
            if (smooth := self._smooths.get(term.label)) is not None:
                knots, column = smooth.grid.knots, term.columns[0]
                self._values[term.label] = (knots - knots[0]) * self._coefficients[column]

    def sweep(self, target: Floats, adapt: bool, share: float) -> list[float]:
        """Move each term a share of the way to the smooth of the others' residuals.

        Returns the size of each whole step.
        """
        fit, residuals, sizes = self._fit, target - self.total, []
        for label, smooth in self._smooths.items():
            residuals += smooth.grid.at_rows(self._values[label])
            step = smooth(residuals, adapt) - self._values[label]
            sizes.append(smooth.grid.deviation(step))
            self._values[label] += share * step
            residuals -= smooth.grid.at_rows(self._values[label])
        if len(self._columns) == 1:
            residuals -= self._weights.mean(residuals)
        else:
            change = np.zeros(fit.layout.n_columns)
            change[self._columns] = self._solver @ effects_of(fit, residuals)
            self._coefficients += change
            residuals -= fit.design.times(change)
        self.total = target - residuals
        return sizes

    def curve(self, term: TermColumns) -> tuple[Curve, Floats]:
        """A term's transformation, centred, and its value in each row.

        A factor's knots number its levels.
        """
        strip, own = term.blocks[0], self._coefficients[term.columns]
        if strip.factors:
            x = self._fit.design.codes[strip.factors[0]].astype(np.float64)
            curve = Curve(np.arange(float(strip.n_cells)), strip.matrix @ own)
        elif term.label in self._smooths:
            x = self._x(term)
            curve = self._smooths[term.label].grid.curve(self._values[term.label])
        else:
            x = self._x(term)
            ends = np.array([x.min(), x.max()])
            curve = Curve(ends, (ends - ends[0]) * own, is_line=True)
        values = curve(x)
        mean = self._weights.mean(values)
        return replace(curve, values=curve.values - mean), values - mean
