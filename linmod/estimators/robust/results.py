"""The results of an M-estimate."""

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
from linmod.display import numbers
from linmod.errors import ConvergenceWarning, InferenceError, InferenceWarning, counted, warn
from linmod.estimators.robust.mm import Search
from linmod.estimators.robust.norms import NORMS, Norm
from linmod.inference.anova import model_test
from linmod.inference.covariance import Sandwich
from linmod.options import checked, choose
from linmod.report.summary import degeneracy_note, overall_test, warn_about
from linmod.types import Floats, Vector, ratio

if TYPE_CHECKING:
    from linmod.canvas import Figure
    from linmod.diagnostics import Diagnosis
    from linmod.estimators.robust.model import RLM


@dataclass(frozen=True, kw_only=True)
class RLMState:
    norm: str
    tuning: tuple[float, ...]
    #: The constant of Huber's proposal 2; None for the MAD.
    scale_tuning: float | None
    #: "estimated" with the coefficients, held at that of the "start", or "given".
    scale_source: str
    scale: float
    #: With a scale of zero, the largest whitened residual that counts as zero.
    zero_within: float
    converged: bool
    iterations: int
    #: The observations with a weight below one half, and with none.
    n_reduced: int
    n_rejected: int
    #: The number of directions in which the coefficients can move without changing the loss.
    n_free: int
    #: How an MM-estimate searched for its start; None for the other norms.
    search: Search | None = None
    #: Whether that search found another start, nearly as good, which leads to a different fit.
    has_rival: bool = False


def final_weights(norm: Norm, residuals: Floats, scale: float, zero_within: float) -> Floats:
    if not scale:
        return (np.abs(residuals) <= zero_within).astype(np.float64)
    return norm.weights(residuals / scale)


class RLMResults(InferenceResults):
    """A fitted `RLM`, with the usual coefficients, tests and predictions.

    Attributes
    ----------
    model : RLM
        The model that was fitted.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.RLM("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
    >>> fit.get_prediction({"air_flow": [60]}).summary_frame().columns.tolist()
    ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
    """

    model: "RLM"
    _GLANCE = (*InferenceResults._GLANCE, "scale", "converged", "iterations")
    _DETAILS = RLMState
    _details: RLMState

    @property
    def norm(self) -> str:
        """The name of the loss function, such as "huber"."""
        return self._details.norm

    @property
    def tuning(self) -> tuple[float, ...]:
        """The constants of the loss function, in units of `scale`."""
        return self._details.tuning

    @property
    def scale(self) -> float:
        """The robust standard deviation of the errors. Unlike that of OLS, it is not squared."""
        return self._details.scale

    @property
    def converged(self) -> bool:
        """Whether the iteration reached a solution within `maxiter` steps."""
        return self._details.converged

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return self._details.iterations

    @property
    def sresid(self) -> Vector:
        """The scaled residuals, `wresid / scale`. They are NaN if the scale is zero."""
        return self._by_row(ratio(self._whitened, self.scale))

    @property
    def weights(self) -> Vector:
        """How much each row counts in the fit, from 1 down to 0 for an extreme outlier.

        These do not include any `weights=` that the model was given.
        """
        return self._by_row(self._weights)

    @property
    def _whitened(self) -> Floats:
        return self._estimate.whitener.whiten_each(self._estimate.residuals)

    @property
    def _weights(self) -> Floats:
        norm = NORMS[self.norm](self.tuning)
        return final_weights(norm, self._whitened, self.scale, self._details.zero_within)

    @property
    def _loss(self) -> tuple[str, str]:
        constants = ", ".join(f"{value:g}" for value in self.tuning)
        return "Norm", f"{NORMS[self.norm].title}, tuning {constants}"

    def _plot_facts(self) -> PlotFacts:
        return PlotFacts(residual="Residual / robust scale", deviation=self.scale, is_robust=True)

    def _sampling(self) -> Sampling:
        parts = self._fitted, self._residuals, self._specification.whitener, self.df_resid
        return Sampling(errors=Errors(*parts, has_mean_zero=False))

    def _refit(self, change: Change) -> "RLMResults":
        state, model = self._details, restate(self.model, change)
        if state.search is not None:
            return model.fit(cov=self.cov_type, use_t=self.use_t, **vars(state.search))
        return model.fit(
            scale_est="mad" if state.scale_tuning is None else "huber",
            scale_tuning=state.scale_tuning,
            cov=self.cov_type,
            update_scale=state.scale_source == "estimated",
            start_scale=(state.scale or None) if state.scale_source == "given" else None,
            use_t=self.use_t,
        )

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        state = self._details
        rule = "MAD" if state.scale_tuning is None else f"proposal 2, tuning {state.scale_tuning:g}"
        rule = {"estimated": rule, "start": "held at its start"}.get(state.scale_source, "as given")
        rule = rule if state.search is None else "S-estimate"
        quality = [
            ("Robust scale", f"{numbers.significant(self.scale)} ({rule}) on {self.df_resid:,} df"),
            ("Low weights", f"{state.n_reduced:,} under 0.5, with {state.n_rejected:,} at zero"),
        ]
        if self.df_model:
            quality.append(overall_test(self._estimate, model_test(self._estimate)))
        doubts = [
            self._convergence_note(),
            self._degeneracy_note(),
            self._rival_note(),
            self._sandwich_note(),
        ]
        return replace(self._usual_parts(names, alpha, self._loss), quality=quality, doubts=doubts)

    def _convergence_note(self) -> str | None:
        if self.converged:
            return None
        others = "" if self._details.search else ", or try scale_est='huber' or update_scale=False"
        return (
            f"NOT CONVERGED after {counted(self.iterations, 'step')}, so these are not the "
            f"estimates. Raise maxiter{others}."
        )

    def _rival_note(self) -> str | None:
        if not self._details.has_rival:
            return None
        return (
            "The search found a different fit with nearly the same robust scale, so the estimates "
            "may depend on the seed. Try other seeds and more subsamples, and compare the fits. "
            "The smallest scale is the best."
        )

    def _sandwich_note(self) -> str | None:
        is_small = self.scale and self.df_model > 1 and self.nobs < 50 * self.rank
        if self.cov_type != "sandwich" or not is_small:
            return None
        return (
            "With under 50 observations for each coefficient, the sandwich's F tests reject too "
            "often. If the errors have equal variances, fit with cov='H1'."
        )

    def _degeneracy_note(self) -> str | None:
        state, covariance = self._details, self._estimate.covariance
        if not self.df_resid:
            return degeneracy_note(self._estimate)
        if not self.scale and not state.n_rejected:
            return (
                "The scale is zero: the fit is perfect, so standard errors and tests are "
                "undefined. Check whether the response is constant, or a term was computed from it."
            )
        if not self.scale:
            other_norm = "" if state.search is None else "use norm='bisquare', and "
            return (
                f"The scale is zero: {self.nobs - state.n_rejected:,} of {self.nobs:,} "
                "observations lie exactly on this fit, and the others have no weight. Standard "
                f"errors and tests are undefined. For a scale of your own, {other_norm}pass "
                "start_scale= with update_scale=False."
            )
        if state.n_free:
            return (
                "The solution is not unique: some coefficients rest only on outlying rows, as for "
                "a small group whose rows lie far apart, and their standard errors are not to be "
                "trusted. Look at the rows with small .weights, or merge small groups."
            )
        if np.isnan(covariance.scale):
            return (
                "Standard errors and tests are undefined, since every row that has any weight "
                "fits exactly."
            )
        if state.search and isinstance(covariance, Sandwich) and len(covariance.unknown_directions):
            return (
                "Some standard errors are undefined: a coefficient rests on a single row, as for "
                "a group with only one row that has any weight. Merge small groups."
            )
        if (n_kept := self.nobs - state.n_reduced) < min(self.nobs / 4, 10 * self.rank):
            return (
                f"Only {n_kept:,} of {self.nobs:,} observations have a weight of 0.5 or more, so "
                "the standard errors may be far too small. Raise tuning or a fixed scale, or use "
                "QuantReg."
            )
        return None

    def _warn(self) -> None:
        warn_about(self._estimate)
        if note := self._convergence_note():
            warn(note, ConvergenceWarning)
        elif note := self._degeneracy_note() or self._rival_note():
            warn(note, InferenceWarning)

    @checked
    def diagnose(self, *, order_by: Any = None) -> "Diagnosis":
        """Check the model's assumptions. Normal errors are not assumed, and so not checked.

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

        return Diagnosis(subjects.robust(self, order_by, np.asarray(self.weights), self.scale))

    @checked
    def plot(self, ax: Any = None, *, kind: str = "residuals") -> "Figure":
        """Draw the scaled residuals against the fitted values, or each row's weight.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        kind : {"residuals", "weights"}
            Which plot to draw. Dashed lines among the residuals mark the tuning constants.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.RLM("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> figure = fit.plot(kind="weights")
        """
        from linmod import canvas

        sample = self._estimate.sample
        if choose("kind", kind, ("residuals", "weights")) == "weights":
            weights, ax = self._weights, canvas.new_axes(ax)
            ax.set_ylim(-0.05, 1.05)
            ax.xaxis.get_major_locator().set_params(integer=True)
            places = np.arange(1.0, len(weights) + 1)
            sizes = np.where(weights < 1, -weights, np.nan)
            canvas.labelled_scatter(ax, places, weights, sizes, sample.rows.labels)
            return canvas.finish(ax, "Robustness weights", "Position among the rows", "Weight")
        if not self.scale:
            raise InferenceError(
                "The scale is zero, so residuals have no unit. Use kind='weights'."
            )
        fitted, scaled, ax = self._fitted, self._whitened / self.scale, canvas.new_axes(ax)
        canvas.reference(ax, 0)
        canvas.reference(ax, *self.tuning, *(-constant for constant in self.tuning), dashed=True)
        canvas.labelled_scatter(ax, fitted, scaled, np.abs(scaled), sample.rows.labels, fitted)
        axes = f"Fitted {sample.response_name}", "Residual over the robust scale"
        return canvas.finish(ax, "Residuals against fitted values", *axes)
