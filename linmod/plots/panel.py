"""The standard panel."""

from typing import Any

from linmod import canvas
from linmod.base.inference import InferenceResults
from linmod.diagnostics.common import fit_with_residuals
from linmod.options import checked
from linmod.plots.influence import leverage
from linmod.plots.residuals import qq, residuals_vs_fitted, scale_location
from linmod.smoothers import Smoother


@checked
def panel(
    fit: InferenceResults, ax: Any = None, *, smoother: Smoother | str | None = "loess"
) -> Any:
    """Residuals against fitted values, Q-Q, scale-location and influence, in place of `ax`."""
    fit_with_residuals(fit)
    whole = canvas.new_axes(ax, (10, 7.6))
    figure, grid = whole.figure, whole.get_subplotspec().subgridspec(2, 2)
    whole.remove()
    axes = [figure.add_subplot(grid[place]) for place in range(4)]
    residuals_vs_fitted(fit, axes[0], smoother=smoother)
    qq(fit, axes[1])
    scale_location(fit, axes[2], smoother=smoother)
    leverage(fit, axes[3])
    return figure.figure
