"""The plots of a mixed fit."""

from typing import Any

import numpy as np

from linmod.errors import InferenceError
from linmod.estimators.mixed.prediction import PredictionMethods
from linmod.options import checked, choose
from linmod.smoothers import Smoother

_KINDS = ("residuals", "qq")


class PlotMethods(PredictionMethods):
    """Pictures of the residuals and of the predicted effects."""

    @checked
    def plot(
        self, ax: Any = None, *, kind: str | None = None, smoother: Smoother | str | None = "loess"
    ) -> Any:
        """The conditional residuals against the fitted values, and their normal Q-Q plot.

        Both include the random effects, and each residual is divided by its error's standard
        deviation. In small groups shrinkage alone tilts the residuals upward.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw the first panel.
        kind : {"residuals", "qq"}, optional
            Show only this panel.
        smoother
            As for `linmod.plots.residuals_vs_fitted`.
        """
        from linmod.plots import canvas, conditional

        kinds = _KINDS if kind is None else [choose("kind", kind, _KINDS)]
        if self._state.has_no_residual:
            raise InferenceError(
                "The residual variance is zero, so there are no residuals to examine. See "
                "plot_random_effects()."
            )
        sample, whitener = self._fit.sample, self._fit.whitener
        scaled = whitener.whiten_each(self._residuals) / np.sqrt(self.scale)
        residuals = conditional.Residuals(
            sample.response_name, sample.rows.labels, self._fitted, scaled, whitener.frequencies
        )
        return conditional.draw(residuals, kinds, canvas.read_smoother(smoother), ax)

    @checked
    def plot_random_effects(
        self,
        group: str | None = None,
        term: str | None = None,
        ax: Any = None,
        *,
        alpha: float = 0.05,
    ) -> Any:
        """The predicted effects in order of size, with their intervals.

        Parameters
        ----------
        group, term : str, optional
            Show only this grouping factor, or this effect. By default each gets a panel.
        ax : matplotlib Axes, optional
            Where to draw the first panel.
        """
        from linmod.plots.random_effects import Caterpillar, caterpillars

        table = self.tidy_random_effects(alpha)
        for option, name in (("group", group), ("term", term)):
            if name is not None:
                table = table[table[option] == choose(option, name, table[option].unique())]
        panels = [
            Caterpillar(
                str(label),
                str(name),
                rows["level"].tolist(),
                *rows[["estimate", "lower", "upper"]].to_numpy().T,
            )
            for (label, name), rows in table.groupby(["group", "term"], sort=False)
        ]
        return caterpillars(panels, alpha, ax)
