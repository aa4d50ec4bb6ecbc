"""The transformation that makes a variance constant."""

import math
from typing import Any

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

_POWERS = {"poisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0}


class VarianceStabilizer(Printable):
    """A function h with `h'(μ)² V(μ)` constant. Returned by `stabilize_variance`.

    Call it to transform values.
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
        """The y with `h(y)` equal to each value; past the range of h, the end of its domain."""
        return self._transformation.inverse(values)

    @property
    def power(self) -> float | None:
        """The p in `V(μ) = μ^p`, given or estimated; None for another relation."""
        return self._power

    @property
    def lmbda(self) -> float | None:
        """The power of y that stabilizes it, `1 - p / 2`; None for another relation."""
        return None if self._power is None else 1 - self._power / 2

    @property
    def std_error(self) -> float:
        """The standard error of an estimated p; NaN for a given one, or correlated errors."""
        return np.nan if self._estimate is None else self._estimate.std_error

    @property
    def converged(self) -> bool:
        """False if p was estimated and did not settle."""
        return self._estimate is None or self._estimate.converged

    @checked
    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Wald limits for an estimated p."""
        if self._estimate is None:
            raise InferenceError("The relation was given. To estimate it, leave out variance=.")
        margin = float(t_critical(probability("alpha", alpha) / 2, np.inf)) * self.std_error
        return self._estimate.power - margin, self._estimate.power + margin

    @checked
    def refit(self) -> TransformedResults:
        """Fit `h(y)` with the same options, and predict on the original scale."""
        notes = self._notes()
        if self._estimate is not None:
            notes.append("Standard errors, tests and intervals take the estimated power as known.")
        model, options = self._results.model, options_of(self._results)
        return fit_transformed(model, options, self._transformation, "stabilized", notes)

    @checked
    def plot(self, ax: Any = None) -> Any:
        """The transformation, and the spread of the residuals before and after it.

        The line through each spread is the mean size that the relation implies. On a given
        `ax`, only the transformation is drawn.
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
        """The relation and its transformation."""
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
    """The transformation `h(y) = ∫ dμ / sqrt(V(μ))`, whose variance does not depend on the mean.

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
        The most steps in estimating the power.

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
