"""The Box-Cox transformation of a response."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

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
        """The maximum-likelihood estimate of λ."""
        return self._peak.lmbda

    @property
    def std_error(self) -> float:
        """The standard error of λ, from the curvature of the profile likelihood."""
        return self._peak.std_error

    @property
    def shift(self) -> float:
        """What is added to the response before its power is taken."""
        return self._profile.shift

    @property
    def converged(self) -> bool:
        """Whether a maximum was found."""
        return self._peak.converged

    @property
    def llf(self) -> float:
        """The greatest log-likelihood. It is that of the response as given, like `fit.llf`."""
        return self._peak.llf

    @property
    def transformation(self) -> Transformation:
        """The transformation at the estimate, as a function with an `inverse`."""
        return accurate_power(self.lmbda, self.shift, self._profile.centre)

    @checked
    def loglike(self, lmbda: Any) -> Any:
        """The profile log-likelihood at a λ, or at each of several."""
        if np.ndim(lmbda) == 0:
            return self._profile.llf(lmbda)
        return np.reshape([self._profile.llf(each) for each in np.ravel(lmbda)], np.shape(lmbda))

    @checked
    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The profile-likelihood interval for λ. A side that the data leave open is infinite."""
        return self._profile.limits(self._peak, alpha)

    @checked
    def test(self, lmbda: float = 1.0) -> HypothesisTest:
        """The likelihood-ratio test of a value: 1 for no transformation, 0 for the logarithm."""
        return self._peak.test(lmbda, self._profile.llf(lmbda))

    @checked
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The profile log-likelihood, with the estimate and its interval."""
        title = f"Box-Cox profile of {self._profile.fit.sample.response_name}"
        return self._profile.plot(self._peak, alpha, title, ax)

    @checked
    def refit(self, lmbda: float | None = None) -> TransformedResults:
        """Fit `(y^λ - 1) / λ` with the same options, and predict on the original scale.

        Parameters
        ----------
        lmbda : float, optional
            By default the estimate. A round value within the interval is easier to interpret.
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
        """The estimate, its interval, and the tests of 0 and 1."""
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
    """Estimate the λ for which `(y^λ - 1) / λ` best follows the model with normal errors.

    Parameters
    ----------
    fit : RegressionResults
        An OLS, WLS or GLS fit. Its weights or sigma are taken to hold on the transformed scale;
        a structure such as `AR1` is estimated afresh at each λ.
    shift : float
        Added to the response first, which must then be positive.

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
