"""The results of a quantile regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from linmod.base.inference import InferenceResults
from linmod.base.model import restate
from linmod.base.refit import Change
from linmod.base.results import PlotFacts
from linmod.base.sampling import Errors, Sampling
from linmod.base.summary import SummaryParts
from linmod.design.data.frames import Frame
from linmod.display import numbers
from linmod.errors import ConvergenceWarning, InferenceWarning, counted, warn
from linmod.inference.anova import model_test
from linmod.inference.estimates import Predictions
from linmod.linalg.triangle import norms
from linmod.options import checked
from linmod.report.summary import degeneracy_note, overall_test, warn_about
from linmod.types import Floats, ratio

if TYPE_CHECKING:
    from linmod.canvas import Figure
    from linmod.diagnostics import Diagnosis
    from linmod.estimators.quantile.model import QuantReg

# Solutions that lie closer than this many standard errors get a note, but no warning.
_NEGLIGIBLE = 0.1
_FEW = 5
# Ties with the plane get a warning once they pass both this share and this number.
_TIED_SHARE, _MANY_TIED = 0.2, 20


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantRegState:
    q: float
    #: The options for estimating the density of the errors.
    kernel: str | None = None
    bandwidth: str = "hsheather"
    loss: float
    #: The loss of the best constant or, if the model has no constant, of zero.
    null_loss: float
    #: The user's coefficients at another optimum, if there is one.
    rival: Floats | None
    converged: bool
    iterations: int
    #: For "nid", the observations at which the two nearby quantile fits meet or cross.
    n_crossed: int


class QuantRegResults(InferenceResults):
    """A fitted `QuantReg`, with the usual coefficients, tests and predictions.

    Wherever a method speaks of the predicted mean, it gives the predicted quantile.

    Attributes
    ----------
    model : QuantReg
        The model that was fitted.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.QuantReg("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
    >>> fit.is_unique, round(fit.loss, 3)
    (True, 21.041)
    """

    model: "QuantReg"
    _GLANCE = (*InferenceResults._GLANCE, "q", "loss", "prsquared", "is_unique", "converged")
    _DETAILS = QuantRegState
    _details: QuantRegState

    @property
    def q(self) -> float:
        """The quantile that was fitted: 0.5 for the median."""
        return self._details.q

    @property
    def loss(self) -> float:
        """The sum that the fit minimizes. For the median, it is half the sum of `|resid|`.

        Each row's part is multiplied by its weight.
        """
        return self._details.loss

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R²: `1 - loss / loss0`.

        Here loss0 is the loss of a model with an intercept alone.
        """
        return float(np.maximum(1 - ratio(self.loss, self._details.null_loss), 0.0))

    @property
    def is_unique(self) -> bool:
        """Whether no other fitted values have the same loss. False if the fit did not converge."""
        return self.converged and self._details.rival is None

    @property
    def converged(self) -> bool:
        """Whether the fit reached the least possible loss."""
        return self._details.converged

    @property
    def iterations(self) -> int:
        """The number of steps of the simplex method. It is often 0, since its start is good."""
        return self._details.iterations

    @property
    def _loss(self) -> tuple[str, str]:
        return "Quantile", f"{self.q:.12g}"

    def _plot_facts(self) -> PlotFacts:
        is_weighted = self._estimate.whitener.precisions is not None
        return PlotFacts(
            residual="Weighted residual" if is_weighted else "Residual", quantile=self.q
        )

    def _sampling(self) -> Sampling:
        whitener = self._specification.whitener
        if whitener.precisions is not None:
            # The weights are inverse standard deviations here, not inverse variances.
            whitener = replace(whitener, precisions=whitener.precisions**2)
        parts = self._fitted, self._residuals, whitener
        allows_signs = self._details.q == 0.5
        return Sampling(errors=Errors(*parts, has_mean_zero=False, allows_signs=allows_signs))

    def _refit(self, change: Change) -> "QuantRegResults":
        state, model = self._details, restate(self.model, change)
        return model.fit(state.q, self.cov_type, state.kernel, state.bandwidth, use_t=self.use_t)

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        quality = [
            ("Check loss", f"{numbers.significant(self.loss)} on {self.df_resid:,} df"),
            ("Pseudo R-squared", numbers.proportion(self.prsquared)),
        ]
        notes = [self._convergence_note(), self._rival()[0], self._degeneracy_note()]
        if self._details.n_crossed and self.loss:
            notes.append(
                "The two nearby quantile fits behind the standard errors meet or cross at "
                f"{counted(self._details.n_crossed, 'observation')}, which they leave out."
            )
        if self.nobs * min(self.q, 1 - self.q) < _FEW and self.loss:
            notes.append(
                f"Fewer than {_FEW} observations are expected beyond this quantile, so the "
                "standard errors are rough."
            )
        if self.rank and not self.k_constant:
            notes.append(
                "The model has no constant, so pseudo R-squared and F compare it with zero."
            )
        if self._estimate.sample.offset is not None:
            notes.append("Pseudo R-squared and F describe the response less the offset.")
        if self.df_model:
            quality.append(overall_test(self._estimate, model_test(self._estimate)))
        return replace(self._usual_parts(names, alpha, self._loss), quality=quality, doubts=notes)

    def _convergence_note(self) -> str | None:
        if self.converged:
            return None
        return (
            f"NOT CONVERGED after {counted(self.iterations, 'pivot')}: the conditions for an "
            "optimum do not hold. Raise max_iter, or remove nearly collinear terms."
        )

    def _rival(self) -> tuple[str | None, float]:
        """The note on other solutions, and how many standard errors away one of them lies."""
        if (rival := self._details.rival) is None:
            return None, 0.0
        own, errors = self._estimate.coefficients, self._coefficients.standard_errors
        # Where standard errors are undefined, any real difference matters.
        gaps = ratio(np.abs(rival - own), norms(self._estimate.factorization.loadings, axis=1))
        is_moved = gaps > 1e-6 * np.nanmax(gaps)
        distances = np.nan_to_num(ratio(np.abs(rival - own), errors), nan=np.inf)
        column = int(np.where(is_moved, distances, -1.0).argmax())
        digits = numbers.digits_to_resolve(own[column], abs(rival[column] - own[column]))
        note = (
            f"The solution is not unique: {self._estimate.layout.names[column]}, for one, is "
            f"{numbers.significant(own[column], digits)} here and "
            f"{numbers.significant(rival[column], digits)} in another fit of the same loss. Of all "
            "such fits, this has the lowest fitted values in total."
        )
        return note, float(distances[column])

    def _degeneracy_note(self) -> str | None:
        if not self.df_resid:
            return degeneracy_note(self._estimate)
        if not self.loss:
            return (
                "The fit is perfect, so standard errors and tests are undefined. Check whether "
                "the response is constant, or a term was computed from it."
            )
        if np.isnan(self._coefficients.standard_errors[self._estimate.aliasing.is_testable]).any():
            other = "nid" if self.cov_type == "ker" else "ker"
            return (
                f"Some standard errors are undefined (NaN), since vcov={self.cov_type!r} finds no "
                "density for the errors at this quantile. That happens with a heavily tied "
                f"response, small groups, or few rows beyond the quantile. Try vcov={other!r}."
            )
        return None

    def _ties_note(self, n_on_plane: int) -> str | None:
        """A continuous response has only as many rows on the plane as there are coefficients."""
        if n_on_plane - self.rank <= max(self.nobs * _TIED_SHARE, _MANY_TIED):
            return None
        return (
            f"{n_on_plane:,} of {self.nobs:,} observations lie exactly on the fit. Standard errors "
            "and tests assume a continuous response, and with so many ties they can be far off."
        )

    def _warn(self, n_on_plane: int) -> None:
        warn_about(self._estimate)
        if note := self._convergence_note():
            warn(note, ConvergenceWarning)
            return
        note, distance = self._rival()
        doubt = self._degeneracy_note() or self._ties_note(n_on_plane)
        notes = [note if distance > _NEGLIGIBLE else None, doubt]
        if any(notes):
            warn(" ".join(filter(None, notes)), InferenceWarning)

    @checked
    def diagnose(self, *, order_by: Any = None) -> "Diagnosis":
        """Check the model's assumptions. The spread and shape of the errors are not checked.

        Parameters
        ----------
        order_by : str, array or Series, optional
            The time of each row, if the rows are not in order.

        Returns
        -------
        Diagnosis
            A report to print, as from `RegressionResults.diagnose`.
        """
        from linmod.diagnostics import Diagnosis
        from linmod.diagnostics.checks import subjects

        return Diagnosis(subjects.quantile(self, order_by, self.q))

    @checked
    def plot(self, ax: Any = None) -> "Figure":
        """Draw the residuals against the fitted values.

        If the model is right, about a share q of the residuals is negative in every part of the
        plot.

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
        >>> figure = linmod.QuantReg("food ~ income", linmod.datasets.load("engel")).fit().plot()
        """
        from linmod import canvas

        sample, fitted, residuals = self._estimate.sample, self._fitted, self._residuals
        ax = canvas.new_axes(ax)
        canvas.reference(ax, 0)
        canvas.labelled_scatter(
            ax, fitted, residuals, np.abs(residuals), sample.rows.labels, fitted
        )
        across = f"Fitted {self.q:.12g} quantile of {sample.response_name}"
        return canvas.finish(ax, "Residuals against fitted values", across, "Residual")

    def _predictions(self, frame: Frame | None, weights: Any, unseen: str) -> Predictions:
        found = super()._predictions(frame, weights, unseen)
        return replace(found, quantity=f"{self.q:.12g} quantile")
