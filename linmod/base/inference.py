"""The questions of inference that results can answer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from linmod.base.coefficients import CoefficientResults
from linmod.base.region import Ellipsoid
from linmod.errors import OptionError
from linmod.inference import hypotheses
from linmod.inference.covariance import Covariance, Sandwich
from linmod.inference.covariance_types import known_scale, without_df
from linmod.inference.distributions import ratio
from linmod.inference.estimates import coefficient_covariance
from linmod.inference.marginal import MarginalMeans
from linmod.inference.result import HypothesisTest
from linmod.options import checked, choose, flag, whole_number


class InferenceMethods(CoefficientResults):
    """The methods that test and bound the coefficients. They need only the covariance."""

    def _covariance_for_test(self, use_t: bool | None, scale: float | None) -> Covariance:
        covariance = self._covariance
        if scale is not None:
            if isinstance(covariance, Sandwich):
                raise OptionError(f"scale= applies to classical errors, not to {covariance.name}.")
            covariance = known_scale(scale)
        if use_t is None or flag("use_t", use_t) == np.isfinite(covariance.df):
            return covariance
        if not use_t:
            return without_df(covariance)
        if covariance.name == "nonrobust" or covariance.name.startswith("H"):
            return replace(covariance, df=self._fit.df_resid)
        raise OptionError(
            f"This {covariance.name} covariance has no degrees of freedom for t or F. Leave the "
            "option out, or fit with use_t=True."
        )

    @checked
    def conf_int(self, alpha: float = 0.05, *, adjust: str | None = None) -> Any:
        """Confidence limits for each coefficient, in columns 0 and 1.

        Parameters
        ----------
        adjust : {None, "bonferroni", "scheffe"}
            Widen the limits so that they hold for all the coefficients at once.
        """
        return self._specification.labelled(
            np.column_stack(self._estimates.limits(alpha, adjust)), self._names
        )

    @checked
    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: float | None = None
    ) -> Any:
        """The covariance matrix of the coefficients.

        Parameters
        ----------
        r_matrix : optional
            Combinations of the coefficients, as for `f_test`. Their covariance is a plain array.
        column : int, str or list, optional
            The positions or labels of some coefficients. One alone gives its variance.
        scale : float, optional
            The error variance σ², if it is known.
        """
        fit, covariance = self._fit, self._covariance_for_test(None, scale)
        if r_matrix is not None:
            if column is not None:
                raise OptionError("Give r_matrix or column, not both.")
            rows = self._constraints(r_matrix)
            hypotheses.require_estimable(fit, rows)
            return covariance.matrix(fit.loadings_of(fit.origin.to_working(rows.matrix)))
        matrix, names = coefficient_covariance(fit, covariance), self._names
        if column is not None:
            places = [self._place_of(each) for each in np.ravel(np.array(column, dtype=object))]
            matrix, names = matrix[np.ix_(places, places)], names[places]
            if not np.ndim(column):
                return matrix[0, 0]
        return self._specification.labelled(matrix, names, names.copy())

    def _place_of(self, column: Any) -> int:
        names = self._fit.layout.names
        if isinstance(column, str):
            return names.index(column if column in names else choose("column", column, names))
        return whole_number("column", column, -len(names), len(names) - 1)

    @checked
    def corr_params(self) -> Any:
        """The correlation matrix of the coefficients."""
        errors = self._estimates.standard_errors
        unit_loadings = ratio(self._fit.loadings, errors[:, None])
        matrix = np.where(
            np.outer(errors, errors) >= 0, self._covariance.matrix(unit_loadings), np.nan
        )
        return self._specification.labelled(matrix, self._names, self._names.copy())

    @checked
    def is_estimable(self, hypothesis: Any) -> bool:
        """Whether the data determine every combination in a hypothesis; see `f_test`."""
        return not self._fit.aliasing.broken_by(self._constraints(hypothesis).matrix).any()

    @checked
    def t_test(
        self,
        r_matrix: Any,
        *,
        alternative: str = "two-sided",
        use_t: bool | None = None,
        scale: float | None = None,
    ) -> HypothesisTest:
        """Test each constraint of a hypothesis on its own.

        Parameters
        ----------
        r_matrix, scale
            As for `f_test`.
        alternative : {"two-sided", "greater", "less"}
            What the left side is, compared with the right, if the null is false.
        use_t : bool, optional
            False gives a z test.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
        >>> fit.t_test("education = 5*age", alternative="greater").evidence()
        't = 2.38 on 531 df, p = 0.0088'
        """
        covariance = self._covariance_for_test(use_t, scale)
        return hypotheses.t_test(self._fit, covariance, self._constraints(r_matrix), alternative)

    @checked
    def f_test(self, r_matrix: Any, *, scale: float | None = None) -> HypothesisTest:
        """Test the constraints `A β = d` jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array, dict or (array, array)
            Text such as "x1 = 2*x2, x3 = -1e-3" or "x = z = 0"; a matrix A, for d = 0; a dict or
            frame of A's entries by coefficient; or the pair (A, d). Redundant constraints do not
            count. Contradictory ones, and any that are not estimable, raise an error.
        scale : float, optional
            The error variance σ², if it is known.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
        >>> fit.f_test("education = age = 0").df
        (2, 531)
        """
        covariance = self._covariance_for_test(None, scale)
        return hypotheses.wald_test(self._fit, covariance, self._constraints(r_matrix), as_f=True)

    @checked
    def wald_test(
        self,
        r_matrix: Any,
        *,
        use_f: bool | None = None,
        use_t: bool | None = None,
        scale: float | None = None,
        scalar: bool = True,
    ) -> HypothesisTest:
        """`f_test`, or its χ² form when σ² is known or t tests are turned off.

        Parameters
        ----------
        r_matrix, scale
            As for `f_test`.
        use_f, use_t : bool, optional
            Either, if False, gives χ².
        scalar : True
            Accepted for statsmodels scripts; the statistic is always a number.
        """
        if not flag("scalar", scalar) or (None not in (use_f, use_t) and use_f != use_t):
            raise OptionError("scalar must be True, and use_f and use_t must not disagree.")
        covariance = self._covariance_for_test(use_t if use_f is None else use_f, scale)
        as_f = bool(np.isfinite(covariance.df))
        return hypotheses.wald_test(self._fit, covariance, self._constraints(r_matrix), as_f=as_f)

    @checked
    def confidence_region(self, names: Any = None, alpha: float = 0.05) -> Ellipsoid:
        """The joint confidence ellipsoid of some coefficients or combinations; by default, all.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
        >>> fit.confidence_region(["education", "age"]).contains([0.08, 0.01])
        True
        """
        combinations = self._constraints(np.eye(len(self._names)) if names is None else names)
        return Ellipsoid(self._fit, self._covariance, combinations, alpha)

    @checked
    def marginal_means(
        self,
        factor: Any,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """The predicted mean at each level, averaged over other factors, as R's emmeans gives.

        Parameters
        ----------
        factor : str or list of str
            The columns whose means are wanted.
        by : str or list of str, optional
            Columns that split the means, and comparisons among them, into groups.
        at : dict, optional
            Values for some columns. By default a factor takes every level, as does a column of
            only two distinct numbers, and other numbers stand at their mean.
        weights : {"equal", "proportional"}
            How the levels of other factors are averaged: equally, or as often as they occur.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species + sex", linmod.datasets.load("penguins")).fit()
        >>> fit.marginal_means("species").pairwise()[["estimate", "p_value"]].round(3)
                            estimate  p_value
        contrast
        Adelie - Chinstrap   -26.924    0.831
        Adelie - Gentoo    -1377.858    0.000
        Chinstrap - Gentoo -1350.934    0.000
        """
        return MarginalMeans(self._fit, self._covariance, factor, by, at, weights, alpha)
