"""The residuals that plots show, for each kind of fit, and how they are scattered."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from linmod import canvas
from linmod.base.inference import InferenceResults, estimate_of
from linmod.base.model import specification_of
from linmod.base.results import PlotFacts, Results, not_results, plot_facts_of
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.design.data.columns import Column
from linmod.design.groups import frame_for_option, read_variable
from linmod.diagnostics.common import fit_with_residuals, for_each_observation
from linmod.diagnostics.deletion import Deletion
from linmod.errors import InferenceError, counted
from linmod.inference.distributions import t_critical
from linmod.options import probability
from linmod.smoothers import Smoother
from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class Residuals:
    fit: Estimate
    name: str
    values: Floats
    fitted: Floats
    #: The df of the t distribution that they should have; infinite for the normal.
    df: float
    facts: PlotFacts
    #: What deleting each row does, which is known for least squares only.
    deletion: Deletion | None = None

    @property
    def quantile(self) -> float | None:
        """The quantile that should be zero; None for the mean, which outliers would drag away."""
        return 0.5 if self.facts.is_robust else self.facts.quantile

    def repeated(self, values: Floats) -> Floats:
        """Values for each row, repeated by any frequency weights."""
        return for_each_observation(cast(LeastSquaresFit, self.fit), values)

    def draw_limits(self, ax: Any, alpha: float = 0.05) -> None:
        """Zero, and the central `1 - alpha` of their distribution."""
        limit = float(t_critical(probability("alpha", alpha) / 2, self.df))
        canvas.reference(ax, 0)
        if self.facts.quantile is None:
            canvas.reference(ax, -limit, limit, dashed=True)

    def draw(self, ax: Any, x: Floats, y: Floats, smoother: Smoother | None) -> None:
        """Values for each row against x, with the extreme rows labelled, and a smooth."""
        canvas.labelled_scatter(ax, x, y, np.abs(y), self.fit.sample.rows.labels, x)
        canvas.smooth(ax, x, y, self.fit.whitener.frequencies, smoother, quantile=self.quantile)


def column_of(results: Results, option: str, given: Any) -> Column:
    """A column of the data, an expression or the user's own values, in the rows used."""
    specification = specification_of(results.model)
    frame = frame_for_option(given, specification.source)
    return read_variable(option, given, frame, {}, specification.sample.rows).column


def pinned_notes(deletion: Deletion | None) -> list[str]:
    """A row of leverage 1 is fitted exactly, and has no jackknife residual or influence."""
    count = 0 if deletion is None else int(np.count_nonzero(deletion.leverage == 1))
    return [f"Not shown: {counted(count, 'row')} of leverage 1."] if count else []


def _is_least_squares(results: Results) -> bool:
    if not isinstance(results, Results):
        raise not_results(results, "a fitted linmod model")
    return isinstance(results, InferenceResults) and isinstance(
        estimate_of(results), LeastSquaresFit
    )


def residuals_of(results: Results) -> Residuals:
    """Jackknife residuals for least squares, and otherwise those that the estimator declares."""
    if _is_least_squares(results):
        deletion = Deletion.of(fit := fit_with_residuals(results))
        df = fit.df_resid - 1
        return Residuals(
            fit, "Jackknife residual", deletion.external, fit.fitted, df, PlotFacts(), deletion
        )
    facts = plot_facts_of(results)
    if facts.residual is None or not isinstance(results, InferenceResults):
        raise InferenceError(
            f"The residuals of {type(results).__name__} can show a pattern even if the model is "
            "right, so this plot would mislead. Use plots.fit(), or the results' own .resid."
        )
    if not facts.deviation > 0:
        raise InferenceError("The errors' scale is zero, so there are no residuals to examine.")
    values, fitted = (
        np.asarray(results.wresid) / facts.deviation,
        np.asarray(results.fittedvalues),
    )
    return Residuals(estimate_of(results), facts.residual, values, fitted, np.inf, facts)


def normal_residuals_of(results: Results) -> Residuals:
    """The residuals, if the model takes most of its errors to be normal and alike."""
    residuals = residuals_of(results)
    if residuals.facts.quantile is not None:
        raise InferenceError(
            "A quantile regression assumes neither normal errors nor equal variances, so this plot "
            "has nothing to check. Use plots.residuals_vs_fitted() or residuals_vs_predictor()."
        )
    return residuals


def least_squares_of(results: Results, reason: str) -> LeastSquaresFit:
    """The fit, for a plot that holds for least squares only."""
    if not _is_least_squares(results):
        raise InferenceError(
            f"{reason} for least squares only, so this plot would mislead for "
            f"{type(results).__name__}. Use plots.fit() or plots.effect(), or examine an OLS fit."
        )
    return fit_with_residuals(results)
