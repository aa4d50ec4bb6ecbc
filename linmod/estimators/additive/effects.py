"""The predictions of an additive model as a linear function of all its coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from linmod.design.matrix import Design
from linmod.design.rows import Rows
from linmod.effects.predictor import LinearPredictor, Summer
from linmod.estimators.additive.smooths import AdditiveState, warn_of_extrapolation, with_errors
from linmod.inference.estimates import WaldEstimates
from linmod.linalg.triangle import norms
from linmod.types import Floats, Mask


@dataclass(frozen=True, eq=False)
class AdditivePredictor(LinearPredictor):
    """Its rows go on with the smooths' curves, and then with the straight line of each smooth."""

    state: AdditiveState

    def _other_totals(self, design: Design, summer: Summer) -> Floats:
        totals = []
        for smooth, x in zip(self.state.components, self.state.arguments(design), strict=True):
            warn_of_extrapolation(
                smooth, x, np.ones(len(x), dtype=bool), Rows(pd.RangeIndex(len(x)))
            )
            totals.append(summer.of_sparse(smooth.basis.at(x).matrix))
        return self._in_curves(totals, summer)

    def _other_slope_totals(
        self, design: Design, slopes: Mapping[int, Floats], summer: Summer
    ) -> Floats:
        totals, smooths = [], self.state.components
        for place, smooth in enumerate(smooths, len(design.vectors) - len(smooths)):
            totals.append(np.zeros((summer.n_groups, smooth.basis.size)))
            if place in slopes:
                x = design.vectors[place]
                rows = Rows(pd.RangeIndex(len(x)))
                warn_of_extrapolation(smooth, x, np.ones(len(x), dtype=bool), rows)
                chained = Summer(summer.weights * slopes[place], summer.groups, summer.n_groups)
                totals[-1] = chained.of_sparse(smooth.basis.slopes_at(x))
        return self._in_curves(totals, summer)

    def _in_curves(self, totals: list[Floats], summer: Summer) -> Floats:
        """From totals in each smooth's basis."""
        pairs = list(zip(totals, self.state.components, strict=True))
        curves = [own @ smooth.directions for own, smooth in pairs]
        lines = [own @ smooth.line for own, smooth in pairs]
        return np.column_stack([np.empty((summer.n_groups, 0)), *curves, *lines])

    def _parts(self, rows: Floats) -> list[Floats]:
        ends = np.cumsum([self.fit.layout.n_columns, len(self.state.coefficients)])
        return np.split(rows, ends, axis=1)

    def _loadings(self, rows: Floats) -> Floats:
        """On uncorrelated effects, each with the variance of an error."""
        working, curves, _ = self._parts(rows)
        effects = working @ self.fit.basis
        return np.hstack([effects, (curves - effects @ self.state.overlap) @ self.state.root])

    def estimates(self, rows: Floats) -> tuple[WaldEstimates, Mask]:
        working, curves, lines = self._parts(rows)
        parametric, is_estimable = super().estimates(working)
        if self.state.ties.size:
            is_estimable &= self.state.keeps_ties(np.hstack([working @ self.fit.basis, lines]))
        values = parametric.values + curves @ self.state.coefficients
        errors = norms(self._loadings(rows), axis=1)
        return with_errors(self.fit, self.state, values, errors), is_estimable

    def covariance(self, rows: Floats) -> Floats:
        loadings = self._loadings(rows)
        return np.asarray(self.fit.covariance.scale * loadings @ loadings.T)
