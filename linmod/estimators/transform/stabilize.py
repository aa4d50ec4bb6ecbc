"""The transformation that makes a variance constant."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from linmod.base.inference import estimate_of
from linmod.base.model import title_of
from linmod.core.estimate import Estimate
from linmod.design.sample import Sample
from linmod.display import numbers
from linmod.display.document import Document, Facts
from linmod.display.printable import Printable
from linmod.errors import ConvergenceWarning, DataError, InferenceError, OptionError, listing, warn
from linmod.estimators.linear.results import RegressionResults, least_squares_fit, options_of
from linmod.estimators.transform import inputs
from linmod.estimators.transform.functions import Arcsine, Power, Transformation, accurate_power
from linmod.estimators.transform.integral import tabulate
from linmod.estimators.transform.results import TransformedResults, fit_transformed
from linmod.estimators.transform.reweighting import VariancePower, estimate_power
from linmod.inference.distributions import t_critical
from linmod.options import checked, choose, probability, whole_number
from linmod.report.summary import Summary
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.canvas import Figure

_POWERS = {"poisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0}


class VarianceStabilizer(Printable):
    """A transformation h that gives the response a constant variance.

    Returned by `stabilize_variance`. Call it to transform values, or use `refit()` to fit the model
    to h(y).
    """

    def __init__(
        self,
        results: RegressionResults,
        transformation: Transformation,
        relation: str,
        power: float | None = None,
        estimate: VariancePower | None = None,
    ) -> None:
        self._results, self._transformation, self._relation = results, transformation, relation
        self._power, self._estimate = power, estimate

    def __call__(self, values: ArrayLike) -> Floats:
        """h of each value; NaN outside its domain."""
        return self._transformation(values)

    def inverse(self, values: ArrayLike) -> Floats:
        """Convert transformed values back to the original scale.

        Parameters
        ----------
        values : number or array
            Values of h.

        Returns
        -------
        ndarray
            The y for which `h(y)` equals each value. A value beyond the range of h gives the nearer
            end of its domain.
        """
        return self._transformation.inverse(values)

    @property
    def power(self) -> float | None:
        """The power p, if the variance is proportional to `mean^p`. Otherwise None."""
        return self._power

    @property
    def lmbda(self) -> float | None:
        """The power of y that has a constant variance: `1 - power / 2`. None if `power` is."""
        return None if self._power is None else 1 - self._power / 2

    @property
    def std_error(self) -> float:
        """The standard error of `power`. It is NaN if that was given, or errors are correlated."""
        return np.nan if self._estimate is None else self._estimate.std_error

    @property
    def converged(self) -> bool:
        """False if `power` was estimated and the search did not finish."""
        return self._estimate is None or self._estimate.converged

    @checked
    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """A confidence interval for an estimated `power`, from its standard error.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        tuple of float
            The lower and upper limits.
        """
        if self._estimate is None:
            raise InferenceError("The relation was given. To estimate it, leave out variance=.")
        margin = float(t_critical(probability("alpha", alpha) / 2, np.inf)) * self.std_error
        return self._estimate.power - margin, self._estimate.power + margin

    @checked
    def refit(self) -> TransformedResults:
        """Fit the model to the transformed response h(y), with the same options.

        Returns
        -------
        TransformedResults
            Its coefficients are on the transformed scale, and its predictions on the original
            scale.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> refit = linmod.stabilize_variance(fit, "poisson").refit()
        >>> refit.predict({"air_flow": [60]}).round(1).tolist()
        [15.9]
        """
        notes = self._notes()
        if self._estimate is not None:
            notes.append("Standard errors, tests and intervals take the estimated power as known.")
        model, options = self._results.model, options_of(self._results)
        return fit_transformed(model, options, self._transformation, "stabilized", notes)

    @checked
    def plot(self, ax: Any = None) -> "Figure":
        """Draw the transformation, and the size of the residuals before and after it.

        The line through the residuals is the mean size that the variance function implies.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw the transformation alone. By default a new figure has all three panels.

        Returns
        -------
        matplotlib Figure
            The figure that holds the panels.
        """
        from linmod import canvas

        before, after = least_squares_fit(self._results), estimate_of(self.refit())
        name, response = before.sample.response_name, before.sample.response
        old, new = (np.abs(f.residuals) / np.sqrt(f.whitener.variances) for f in (before, after))
        size = np.average(new, weights=after.whitener.frequencies)

        def draw(fit: Estimate | None, axes: Any) -> None:
            if fit is None:
                x = np.linspace(response.min(), response.max(), 400)
                y = self(x)
                titles = "Stabilizing transformation", name, self._transformation.describe(name)
            else:
                canvas.points(axes, fit.fitted, old if fit is before else new)
                x, y = np.linspace(fit.fitted.min(), fit.fitted.max(), 400), np.full(400, size)
                if fit is before:
                    x = x[np.isfinite(self(x))]
                    y = size * self._transformation._inverse_slope(x)
                titles = "Before" if fit is before else "After", "Fitted value", "Size of residual"
            axes.plot(x, y, color=canvas.VERMILION, linewidth=1.8, zorder=3)
            canvas.finish(axes, *titles)

        # The first panel belongs to neither fit.
        return canvas.facets([None, before, after], ax, draw)

    def summary(self) -> Summary:
        """A report of how the variance depends on the mean, and of the transformation.

        Returns
        -------
        Summary
            Print it, or export it with a method such as `as_latex()`.
        """
        return Summary(self._document())

    def _notes(self) -> list[str]:
        if self.converged:
            return []
        return [
            "NOT CONVERGED: the power of the variance did not settle, as happens when the fitted "
            "means hardly differ, or one is drawn to zero. Pass a shift=, or give the relation "
            "as variance=."
        ]

    def _document(self) -> Document:
        results, notes, limits = self._results, self._notes(), (np.nan, np.nan)
        if self._estimate is not None:
            notes, limits = notes + inputs.held_structure_notes(results), self.conf_int()
        facts = [*inputs.describe_rows(results), ("Variance", f"proportional to {self._relation}")]
        if not math.isnan(self.std_error):
            lower, upper = map(numbers.significant, limits)
            facts.append(("95% interval for the power", f"{lower} to {upper}"))
        facts.append(("Transformation", self._transformation.describe(results.model.endog_names)))
        row = [self.power, self.std_error, *limits]
        exact = pd.DataFrame([row], ["power"], ["estimate", "std_error", "lower", "upper"], float)
        title = f"Variance stabilization for {title_of(results.model)}"
        return Document(title, [Facts(facts)], notes, exact)


def _for_power(
    results: RegressionResults, power: float, shift: float, estimate: VariancePower | None = None
) -> VarianceStabilizer:
    fit, lmbda = least_squares_fit(results), 1 - power / 2
    values = inputs.shifted_response(fit.sample, shift, allow_zero=lmbda > 0)
    transformation = accurate_power(lmbda, shift, float(values.mean()) or 1.0)
    # The plain power is the familiar one, but near λ = 0 its constant part would swamp the rest.
    if abs(lmbda) >= 0.05:
        is_in_range = abs(lmbda * math.log(values.mean() or 1.0)) < math.log(1e60)
        divisor = 1.0 if is_in_range else transformation.divisor
        transformation = Power(lmbda, shift, divisor, is_plain=True)
    mean = f"(mean {'+' if shift > 0 else '-'} {abs(shift):g})" if shift else "mean"
    relation = f"{mean}^{power:.4g}{'' if estimate is None else ', as estimated'}"
    return VarianceStabilizer(results, transformation, relation, power, estimate)


def _check_proportions(sample: Sample) -> None:
    values, name = sample.response, sample.response_name
    if (wrong := (values < 0) | (values > 1)).any():
        example = f"{sample.formula.response.operand} / n ~ ..."
        raise DataError(
            f'variance="binomial" needs proportions from 0 to 1, but {name} is '
            f"{listing(values[wrong], 3)} in {sample.rows.describe(wrong)}. Divide it by the "
            f"number of trials, as in WLS({example!r}, data, weights='n')."
        )


@checked
def stabilize_variance(
    fit: RegressionResults, variance: Any = None, *, shift: float = 0.0, maxiter: int = 200
) -> VarianceStabilizer:
    """Find the transformation of the response that makes its variance constant.

    If the variance of y is proportional to V(μ), where μ is its mean, the transformation is
    `h(y) = ∫ dμ / sqrt(V(μ))`. For counts, V(μ) = μ and h(y) = 2 sqrt(y).

    Parameters
    ----------
    fit : RegressionResults
        An OLS, WLS or GLS fit. Its weights or sigma are taken to hold on top of V.
    variance : float, str or function, optional
        V, up to a constant: a power p, for `μ^p`; "poisson", "gamma", "inverse_gaussian" or
        "binomial", for proportions; or a function of an array of means. By default a power is
        estimated.
    shift : float
        For a power, `V(μ) = (μ + shift)^p`. With "poisson", 3/8 gives Anscombe's transformation.
    maxiter : int
        The greatest number of steps in estimating the power.

    Returns
    -------
    VarianceStabilizer
        The function h. Its `refit()` fits the model to h(y).

    See Also
    --------
    boxcox : Chooses a power by the likelihood.
    VarPower : Models the variance, and leaves the response as it is.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
    >>> h = linmod.stabilize_variance(fit, "poisson")
    >>> h([4, 9]), h.inverse([4, 6])
    (array([4., 6.]), array([4., 9.]))
    >>> round(linmod.stabilize_variance(fit).power, 2)
    4.06
    """
    results = inputs.least_squares(fit, "stabilize_variance")
    inputs.check_response_can_change(results, "stabilize_variance")
    sample, shift = least_squares_fit(results).sample, inputs.finite_number("shift", shift)
    maxiter = whole_number("maxiter", maxiter, 1)
    if variance is None:
        values = inputs.shifted_response(sample, shift, allow_zero=True)
        estimate = estimate_power(least_squares_fit(results), values, shift, maxiter)
        if estimate.power >= 2 and not values.all():
            raise DataError(
                f"The variance of {sample.response_name} is estimated as mean^{estimate.power:.3g}"
                f", whose transformation is infinite in {sample.rows.describe(values == 0)}. Pass "
                f"a shift= above {0.0 - sample.response.min():.15g}, or a milder relation, such as "
                'variance="poisson".'
            )
        found = _for_power(results, estimate.power, shift, estimate)
        for note in found._notes():
            warn(note, ConvergenceWarning)
        return found
    if isinstance(variance, str):
        name = choose("variance", variance, (*_POWERS, "binomial"))
        if name in _POWERS:
            return _for_power(results, _POWERS[name], shift)
    elif not callable(variance):
        return _for_power(results, inputs.finite_number("variance", variance), shift)
    if shift:
        raise OptionError(
            "shift= goes with a power of the mean. Write it into a variance function."
        )
    if callable(variance):
        return VarianceStabilizer(results, tabulate(variance, sample), "the given function V")
    _check_proportions(sample)
    return VarianceStabilizer(results, Arcsine(), "mean (1 - mean)")
