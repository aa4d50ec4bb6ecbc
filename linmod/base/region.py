"""Joint confidence regions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.display import numbers
from linmod.display.document import Cells, Document
from linmod.display.printable import Printable
from linmod.errors import InferenceError, OptionError, listing, show
from linmod.inference.constraints import Constraints, are_finite_numbers
from linmod.inference.distributions import f_critical
from linmod.inference.hypotheses import hypothesis_subspace, left_side_estimates
from linmod.options import checked, probability, whole_number
from linmod.types import Floats, Mask

if TYPE_CHECKING:
    from linmod.canvas import Figure


class Ellipsoid(Printable):
    """A joint confidence region for coefficients. Returned by `confidence_region`.

    It holds the values v that the F test does not reject at level `alpha`:

        (v - center)' covariance⁻¹ (v - center) <= radius²
    """

    def __init__(self, fit: Estimate, combinations: Constraints, alpha: float) -> None:
        self.alpha = probability("alpha", alpha)
        self._fit, self._combinations, covariance = fit, combinations, fit.covariance
        self._names = combinations.left_sides
        self._title = f"{100 * (1 - self.alpha):.10g}% joint confidence region"
        if combinations.values.any():
            raise OptionError("Name the coefficients or combinations alone, with no constants.")
        subspace = hypothesis_subspace(fit, combinations)
        basis = subspace.basis
        if basis.shape[1] < len(combinations):
            raise InferenceError(
                f"{listing(self._names)} are not independent, so their region is flat. Leave out "
                "those that the others determine."
            )
        # A unit departure shows how this covariance scales Wald's statistic to an F.
        unit = np.eye(len(combinations))[0]
        statistic, df = covariance.f_statistic(replace(subspace, departures=unit))
        if np.isnan(statistic):
            raise InferenceError(
                f"The covariance of {listing(self._names)} is singular or unknown, so they have no "
                "region. Name fewer, or choose another covariance."
            )
        wald = np.linalg.solve(covariance.matrix(basis.T), unit)[0]
        self._critical = float(f_critical(self.alpha, len(combinations), df))
        self.radius = float(np.sqrt(self._critical * wald / statistic))
        self._estimates = left_side_estimates(fit, combinations)
        self._loadings = fit.factorization.loadings_of(fit.origin.to_working(combinations.matrix))

    @property
    def center(self) -> "pd.Series[float]":
        """The estimates, which lie at the centre of the region."""
        return pd.Series(self._estimates.values, self._names, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._fit.covariance.matrix(self._loadings), self._names, self._names)

    @property
    def bounds(self) -> pd.DataFrame:
        """The region's `lower` and `upper` end on each axis. These are Scheffé's intervals."""
        lower, upper = self._estimates.within(np.array([self.radius]))
        return pd.DataFrame({"lower": lower, "upper": upper}, self._names)

    @checked
    def contains(self, point: Any) -> bool | Mask:
        """Whether a point lies in the region.

        Parameters
        ----------
        point : list, array, dict, Series or DataFrame
            A value for each coefficient, or a row of them for each of several points. A dict,
            Series or DataFrame is matched by name.

        Returns
        -------
        bool or array of bool
            One answer for each point.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.confidence_region().contains({"Intercept": -44, "air_flow": 1})
        True
        """
        if isinstance(point, Mapping | pd.Series | pd.DataFrame):
            if absent := [name for name in self._names if name not in point]:
                raise OptionError(f"The point has no value for {listing(absent)}.")
            point = np.transpose([point[name] for name in self._names])
        points = np.atleast_1d(point)
        is_numbers = are_finite_numbers(points)
        if not is_numbers or points.shape[-1] != len(self._names) or points.ndim > 2:
            raise OptionError(
                f"A point is one number for each of {listing(self._names)}, not {show(point)}."
            )
        inside = [self._is_inside(values) for values in np.atleast_2d(points).astype(float)]
        return inside[0] if points.ndim == 1 else np.array(inside)

    def _is_inside(self, values: Floats) -> bool:
        subspace = hypothesis_subspace(self._fit, replace(self._combinations, values=values))
        return self._fit.covariance.f_statistic(subspace)[0] <= self._critical

    @checked
    def boundary(self, points: int = 200) -> pd.DataFrame:
        """Points around the edge of a region in two dimensions.

        Parameters
        ----------
        points : int
            How many points to give. The last repeats the first, to close the curve.

        Returns
        -------
        DataFrame
            A row for each point, and a column for each of the two coefficients.
        """
        if len(self._names) != 2:
            raise InferenceError(f"An ellipse needs two coefficients, not {len(self._names)}.")
        angles = np.linspace(0, 2 * np.pi, whole_number("points", points, 3))
        basis, triangle = np.linalg.qr(self._loadings.T)
        root = triangle.T @ np.linalg.cholesky(self._fit.covariance.matrix(basis.T))
        offsets = self.radius * root @ [np.cos(angles), np.sin(angles)]
        return pd.DataFrame(self._estimates.values + offsets.T, columns=self._names)

    @checked
    def plot(self, ax: Any = None) -> "Figure":
        """Draw a region in two dimensions as an ellipse, with a dot at the estimates.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> figure = fit.confidence_region(["air_flow", "water_temp"]).plot()
        """
        from linmod import canvas

        edge = self.boundary()
        ax = canvas.new_axes(ax)
        ax.fill(
            *edge.to_numpy().T, facecolor=f"{canvas.BLUE}33", edgecolor=canvas.BLUE, linewidth=1.6
        )
        ax.plot(*self.center, "o", color=canvas.BLUE)
        ax.margins(0.12)
        for limits, line in ((ax.get_xlim(), ax.axvline), (ax.get_ylim(), ax.axhline)):
            if limits[0] < 0 < limits[1]:
                line(0, color=canvas.GREY, linewidth=0.8)
        return canvas.finish(ax, self._title, *edge.columns)

    def _document(self) -> Document:
        columns = [self.center, *(column for _, column in self.bounds.items())]
        cells = [numbers.column(each, errors=self._estimates.standard_errors) for each in columns]
        rows = [list(row) for row in zip(self._names, *cells, strict=True)]
        note = "The region is an ellipsoid within these limits; ask .contains() about a point."
        exact = dict(zip(("center", "lower", "upper"), map(np.asarray, columns), strict=True))
        return Document(
            self._title, [Cells(["", "Center", "Lowest", "Highest"], rows, exact)], [note]
        )
