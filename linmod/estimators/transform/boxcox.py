"""The Box-Cox transformation of a response."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from linmod.base.model import specification_of, title_of
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.display.document import Document, Facts
from linmod.display.printable import Printable
from linmod.errors import ConvergenceWarning, InferenceWarning, warn
from linmod.estimators.gls.estimation import Estimation, estimate
from linmod.estimators.gls.results import errors_of
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.linear.results import RegressionResults, least_squares_fit, options_of
from linmod.estimators.transform import inputs
from linmod.estimators.transform.functions import (
    Transformation,
    accurate_power,
    power_derivatives,
    power_of_logs,
)
from linmod.estimators.transform.profile import Profile, Solution
from linmod.estimators.transform.results import TransformedResults, fit_transformed
from linmod.inference.comparison import effects_of
from linmod.inference.result import HypothesisTest
from linmod.options import checked
from linmod.report.summary import Summary
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.canvas import Figure

_STARTS = (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0)


class _ResponseProfile(Profile):
    def _solution(self, lmbda: float) -> Solution:
        values, change = power_derivatives(self.logs, lmbda, 1)
        residuals = _unexplained(self.fit, values)
        if self.fit.factorization.condition**2 * (values @ values) > 1e6 * (residuals @ residuals):
            residuals = _unexplained(self.fit, residuals)
        return Solution(residuals, change, values, self.fit.whitener)


class _StructuredProfile(Profile):
    """The structure of the errors is estimated afresh at each λ, by maximum likelihood."""

    def __init__(self, results: RegressionResults, shift: float, may_rescale: bool) -> None:
        super().__init__(least_squares_fit(results), shift, may_rescale)
        specification = cast(StructuredSpecification, specification_of(results.model))
        self._specification = replace(specification, is_reml=False)

    def _solution(self, lmbda: float) -> Solution:
        values, change = power_derivatives(self.logs, lmbda, 1)
        found, fit = self._estimated(values)
        return Solution(fit.residuals, change, values, found.whitener, found.optimum.is_converged)

    def _estimated(self, values: Floats) -> tuple[Estimation, LeastSquaresFit]:
        fit_under = partial(solve, replace(self.fit.sample, response=values), method="auto")
        found = estimate(self._specification, fit_under)
        return found, fit_under(found.whitener)

    def doubts(self, lmbda: float) -> list[str]:
        """What the fit at this λ would warn of, had the user made it."""
        found, fit = self._estimated(power_of_logs(self.logs, lmbda))
        doubts = inputs.structure_doubts(found.record(fit))
        return [f"At lambda = {lmbda:.6g}: {doubt}" for doubt in doubts]


def _unexplained(fit: LeastSquaresFit, values: Floats) -> Floats:
    return values - fit.design.times(fit.basis @ effects_of(fit, values))


class BoxCox(Printable):
    """The power of the response that best suits a model. Returned by `boxcox`."""

    def __init__(self, results: RegressionResults, shift: float) -> None:
        self._results, fit, errors = results, least_squares_fit(results), errors_of(results)
        # Without a constant, the units of the response are part of the model.
        if errors and errors.parameters:
            profile: Profile = _StructuredProfile(results, shift, may_rescale=fit.has_constant)
        else:
            profile = _ResponseProfile(fit, shift, may_rescale=fit.has_constant)
        self._profile, self._peak = profile, profile.peak(_STARTS)
        self._doubts = profile.doubts(self.lmbda) if isinstance(profile, _StructuredProfile) else []
        if results.cov_type != "nonrobust":
            self._doubts.append(
                "The interval and tests for lambda assume independent normal errors; they do not "
                f"follow cov_type={results.cov_type!r}, as the refit does."
            )

    @property
    def lmbda(self) -> float:
        """The maximum-likelihood estimate of the power λ. 1 means no change, and 0 the log."""
        return self._peak.lmbda

    @property
    def std_error(self) -> float:
        """The standard error of λ, from the curvature of the profile likelihood."""
        return self._peak.std_error

    @property
    def shift(self) -> float:
        """The constant that is added to the response before its power is taken."""
        return self._profile.shift

    @property
    def converged(self) -> bool:
        """Whether the search found a maximum of the likelihood."""
        return self._peak.converged

    @property
    def llf(self) -> float:
        """The log-likelihood at `lmbda`. It can be compared with the original fit's `llf`."""
        return self._peak.llf

    @property
    def transformation(self) -> Transformation:
        """The transformation at the estimated power, as a function with an `inverse`."""
        return accurate_power(self.lmbda, self.shift, self._profile.centre)

    @checked
    def loglike(self, lmbda: Any) -> float | Floats:
        """The profile log-likelihood: the best that the model can reach at a given power.

        Parameters
        ----------
        lmbda : float or array
            One power λ, or several.

        Returns
        -------
        float or ndarray
            The log-likelihood at each power.
        """
        if np.ndim(lmbda) == 0:
            return self._profile.llf(lmbda)
        return np.reshape([self._profile.llf(each) for each in np.ravel(lmbda)], np.shape(lmbda))

    @checked
    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """A confidence interval for the power λ: the values that `test` does not reject.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        tuple of float
            The lower and upper limits. A limit is infinite if the data give no bound on that side.
        """
        return self._profile.limits(self._peak, alpha)

    @checked
    def test(self, lmbda: float = 1.0) -> HypothesisTest:
        """Test a value of the power λ, by the likelihood ratio.

        The statistic is `2 (llf - loglike(lmbda))`, which is compared with χ² on 1 df.

        Parameters
        ----------
        lmbda : float
            The value to test: 1 for no transformation, or 0 for the logarithm.

        Returns
        -------
        HypothesisTest
            A small `pvalue` is evidence against that power.

        See Also
        --------
        conf_int

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> linmod.boxcox(fit).test(1).evidence()
        'chi-squared = 10.23 on 1 df, p = 0.0014'
        """
        return self._peak.test(lmbda, self._profile.llf(lmbda))

    @checked
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> "Figure":
        """Draw the profile log-likelihood against λ, with the estimate and its interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> figure = linmod.boxcox(fit).plot()
        """
        title = f"Box-Cox profile of {self._profile.fit.sample.response_name}"
        return self._profile.plot(self._peak, alpha, title, ax)

    @checked
    def refit(self, lmbda: float | None = None) -> TransformedResults:
        """Fit the model to the transformed response `(y^λ - 1) / λ`, with the same options.

        Parameters
        ----------
        lmbda : float, optional
            The power λ, where 0 gives log(y). By default, the estimate. A round value within the
            confidence interval is easier to interpret.

        Returns
        -------
        TransformedResults
            Its coefficients are on the transformed scale, and its predictions on the original
            scale.
        """
        notes = []
        if lmbda is None:
            lmbda = self.lmbda
            notes = [] if self.converged else self._peak.notes()
            notes.append("Standard errors, tests and intervals take the estimated lambda as known.")
        lmbda, results = inputs.finite_number("lmbda", lmbda), self._results
        power = accurate_power(lmbda, self.shift, self._profile.centre)
        return fit_transformed(results.model, options_of(results), power, "boxcox", notes)

    def summary(self) -> Summary:
        """A report of the estimated power, its interval, and the tests of 0 and 1.

        Returns
        -------
        Summary
            Print it, or export it with a method such as `as_latex()`.
        """
        return Summary(self._document())

    def _document(self) -> Document:
        profile, limits = self._profile, self.conf_int()
        power = self.transformation.describe(self._results.model.endog_names)
        setting = [*inputs.describe_rows(self._results), ("Transformation", power)]
        found = self._peak.facts(limits, profile.at(0.0).settled_llf, profile.at(1.0).settled_llf)
        columns = ["estimate", "std_error", "lower", "upper"]
        return Document(
            f"Box-Cox transformation of {title_of(self._results.model)}",
            [Facts(setting), Facts(found)],
            [*self._peak.notes(), *self._doubts],
            pd.DataFrame([[self.lmbda, self.std_error, *limits]], ["lmbda"], columns),
        )


@checked
def boxcox(fit: RegressionResults, *, shift: float = 0.0) -> BoxCox:
    """Estimate the power of the response that best suits a model, by Box and Cox's method.

    The model is `(y^λ - 1) / λ = Xβ + ε`, with log(y) on the left when λ = 0. Here Xβ holds the
    fit's terms, and the errors ε are normal. The power λ is estimated by maximum likelihood.

    Parameters
    ----------
    fit : RegressionResults
        An OLS, WLS or GLS fit. Its weights or sigma are taken to hold on the transformed scale;
        a structure such as `AR1` is estimated afresh at each λ.
    shift : float
        A constant to add to the response first. The sum must be positive.

    Returns
    -------
    BoxCox
        It has the estimate `lmbda` and its `conf_int()`. Its `refit()` fits the transformed model.

    See Also
    --------
    box_tidwell : Finds powers of the predictors.
    transform_both_sides, stabilize_variance

    Examples
    --------
    >>> import linmod
    >>> wages = linmod.datasets.load("wages")
    >>> power = linmod.boxcox(linmod.OLS("wage ~ education + experience", wages).fit())
    >>> [round(value, 2) for value in (power.lmbda, *power.conf_int())]
    [-0.02, -0.15, 0.11]
    >>> power.refit(0).predict({"education": [12], "experience": [10]}).round(2).tolist()
    [6.48]
    """
    results = inputs.least_squares(fit, "boxcox")
    inputs.check_response_can_change(results, "boxcox")
    found = BoxCox(results, inputs.finite_number("shift", shift))
    for note in found._peak.notes():
        warn(note, InferenceWarning if found.converged else ConvergenceWarning)
    for note in found._doubts:
        warn(note, InferenceWarning)
    return found
