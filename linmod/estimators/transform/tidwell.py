"""Box and Tidwell's powers of predictors."""

import ast
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.model import specification_of, title_of
from linmod.core.solver import solve
from linmod.design.formula.variables import Variable
from linmod.design.layout import ColumnBlock
from linmod.display.document import Document, Facts
from linmod.display.printable import Printable
from linmod.errors import (
    ConvergenceWarning,
    DataError,
    InferenceError,
    InferenceWarning,
    OptionError,
    counted,
    did_you_mean,
    listing,
    show,
    warn,
)
from linmod.estimators.linear.results import (
    RegressionResults,
    least_squares_fit,
    model_with_clusters,
    options_of,
)
from linmod.estimators.transform import inputs
from linmod.estimators.transform.tidwell_search import PowerSearch
from linmod.inference.covariance_types import with_covariance
from linmod.inference.distributions import chi2_upper_tail
from linmod.inference.estimates import WaldEstimates, coefficient_estimates, estimates_table
from linmod.options import checked, whole_number
from linmod.report.summary import Summary
from linmod.types import Floats, ratio


class BoxTidwell(Printable):
    """The powers of some predictors that best suit a model. Returned by `box_tidwell`.

    Attributes
    ----------
    converged : bool
        Whether the search ended at a true minimum of the residual sum of squares.
    iterations : int
        The number of Newton steps that led to the estimates.
    """

    def __init__(self, results: RegressionResults, names: list[str], maxiter: int) -> None:
        self._results, self._names = results, names
        self._blocks = [_column_of(results, name, len(names)) for name in names]
        self._search = PowerSearch(least_squares_fit(results), self._blocks)
        self._scores = self._linearized(np.ones(len(names)))[1]
        if (is_spanned := np.isnan(self._scores.values)).any():
            name = names[int(is_spanned.argmax())]
            raise InferenceError(
                f"The other terms already give every curve in {name} that a power could, so its "
                "power is not determined. Leave it out of variables."
            )
        self._ends, self._maxiter = self._search.run(maxiter), maxiter
        best = self._ends[0]
        powers, self.iterations, self.converged = best.powers, best.steps, best.converged
        slopes, added = self._linearized(powers)
        errors = ratio(added.standard_errors, np.abs(slopes))
        # A column that has become an indicator of one row leaves no gradient, but is no minimum.
        self.converged &= not np.isnan(added.values).any()
        self._is_perfect = self.converged and not errors.any()
        errors = errors if self.converged else np.full(len(names), np.nan)
        self._coefficients = WaldEstimates(powers, errors, added.df, len(names))

    def _linearized(self, powers: Floats) -> tuple[Floats, WaldEstimates]:
        """The coefficients of the powers, and estimates for their derivatives as added columns."""
        results, last = self._results, slice(-len(powers), None)
        sample = replace(least_squares_fit(results).sample, design=self._search.design(powers, 1))
        fit = solve(sample, least_squares_fit(results).whitener, "auto")
        source = specification_of(model_with_clusters(results)).source
        found = coefficient_estimates(with_covariance(fit, options_of(results), source)[0])
        added = WaldEstimates(found.values[last], found.standard_errors[last], found.df[last], 1)
        return found.values[[block.columns[0] for block in self._blocks]], added

    @property
    def _index(self) -> "pd.Index[Any]":
        return pd.Index(self._names, name="variable")

    @property
    def powers(self) -> "pd.Series[float]":
        """The maximum-likelihood estimate of each power; 0 stands for the logarithm."""
        return pd.Series(self._coefficients.values, self._index, copy=True)

    @property
    def bse(self) -> "pd.Series[float]":
        """The standard error of each power."""
        return pd.Series(self._coefficients.standard_errors, self._index, copy=True)

    @checked
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """A confidence interval for each power, from its standard error.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        DataFrame
            A row for each variable, with the lower limit in column 0 and the upper in column 1.
        """
        return pd.DataFrame(np.column_stack(self._coefficients.limits(alpha)), self._index)

    @checked
    def score_tests(self) -> pd.DataFrame:
        """Test whether each variable needs a power other than 1.

        A column `x log(x)` is added to the model for every variable x at once. Each test is the t
        test of one added column.

        Returns
        -------
        DataFrame
            A row for each variable, with the columns `statistic`, `df` and `p_value`. A small
            p-value is evidence that the variable's effect is curved.

        See Also
        --------
        conf_int

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("food ~ income", linmod.datasets.load("engel")).fit()
        >>> linmod.box_tidwell(fit, "income").score_tests().round(2)
                  statistic     df  p_value
        variable
        income        -7.44  232.0      0.0
        """
        columns = self._scores.columns(0.05)
        return pd.DataFrame({k: columns[k] for k in ("statistic", "df", "p_value")}, self._index)

    @checked
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The powers with their tests and confidence intervals, as a frame.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        DataFrame
            A row for each variable, with the columns `estimate`, `std_error`, `statistic`, `df`,
            `p_value`, `lower` and `upper`. The statistic and p-value come from `score_tests`, so
            they test a power of 1, and not of 0.
        """
        table = pd.DataFrame(self._coefficients.columns(alpha), self._index)
        return table.assign(statistic=self._scores.statistics, p_value=self._scores.p_values)

    @checked
    def refit(self, powers: Any = None) -> RegressionResults:
        """Fit the model with each variable raised to its power, and the same options.

        Parameters
        ----------
        powers : dict, optional
            Values to use in place of some estimates, such as {"income": 0} for its logarithm.

        Returns
        -------
        RegressionResults
            An ordinary fit. Its standard errors treat the powers as known.
        """
        if not isinstance(powers, dict | pd.Series | None):
            raise OptionError(f"powers must be a dict, such as {{{self._names[0]!r}: 0.5}}.")
        given = {} if powers is None else dict(powers)
        if unknown := [name for name in given if name not in self._names]:
            raise OptionError(
                f"powers names {listing(unknown)}; choose from {listing(self._names)}."
            )
        results, formula = self._results, least_squares_fit(self._results).sample.formula
        terms, changes = list(formula.terms), []
        for place, name in enumerate(self._names):
            # Seven digits keep the labels short, and change the ssr in about its fourteenth.
            power = given.get(name, float(f"{self._coefficients.values[place]:.7g}"))
            index = results.terms.index(name)
            raised = self._raised(terms[index][0], inputs.finite_number("A power", power), place)
            changes.append(f"{name} enters as {raised.label}.")
            terms[index] = (raised if results.formula else replace(raised, label=name),)
        notes = [] if results.formula else changes
        if len(given) < len(self._names):
            notes += self._rival_notes() if self.converged else self._notes()
            notes.append("Standard errors, tests and intervals take the estimated powers as known.")
        formula = replace(formula, terms=tuple(terms))
        model = inputs.rewritten(results.model, formula, " ".join(notes))
        return model.fit(**vars(options_of(results)))

    def _raised(self, variable: Variable, power: float, place: int) -> Variable:
        search, tree = self._search, variable.tree
        if power == 1:
            return variable
        if power == 0 or (search.passes_through_log and abs(power) * search.spans[place] < 1e-7):
            return Variable.of(ast.Call(ast.Name("log"), [tree], []))
        if abs(power * math.log(search.centres[place])) > 100:
            tree = ast.BinOp(tree, ast.Div(), ast.Constant(float(f"{search.centres[place]:.6g}")))
        exponent = ast.parse(f"{power:.15g}", mode="eval").body
        return Variable.of(ast.Call(ast.Name("I"), [ast.BinOp(tree, ast.Pow(), exponent)], []))

    def summary(self) -> Summary:
        """A report of the powers, their intervals and the score tests.

        Returns
        -------
        Summary
            Print it, or export it with a method such as `as_latex()`.
        """
        return Summary(self._document())

    def _notes(self) -> list[str]:
        if self._is_perfect:
            return ["The fit is perfect at these powers, so their intervals have no width."]
        if self.converged:
            return []
        is_extreme = self._search.are_extreme(self._coefficients.values)
        if self.iterations == self._maxiter and not is_extreme.any():
            steps = counted(self.iterations, "step")
            return [f"NOT CONVERGED: the powers had not settled after {steps}. Raise maxiter."]
        names = np.compress(is_extreme if is_extreme.any() else ~is_extreme, self._names)
        note = (
            f"NOT CONVERGED: no best power was found for {listing(names)}. That happens to a "
            "variable with little effect, with a curve that turns, or with an outlier at one end. "
            "Leave it out of variables, or give it a spline."
        )
        return [" ".join([note, *self._rival_notes()])]

    def _rival_notes(self) -> list[str]:
        """The next best minimum, unless the intervals cover it or the data clearly reject it."""
        best, errors = self._ends[0], np.nan_to_num(self._coefficients.standard_errors)
        margins = np.maximum(2 * errors, 0.1 / self._search.spans)
        for end in self._ends[1:]:
            is_apart = (np.abs(end.powers - best.powers) > margins).any()
            if not (end.converged and is_apart) or self._search.are_extreme(end.powers).any():
                continue
            log_ratio = math.log(ratio(end.trial.length, best.trial.length))
            statistic = 2 * self._results.nobs * log_ratio
            if self.converged and chi2_upper_tail(statistic, len(self._names)) < 0.05:
                break
            powers = dict(zip(self._names, (float(f"{p:.4g}") for p in end.powers), strict=True))
            return [
                f"There is a local minimum at refit({powers}), whose log-likelihood is lower by "
                f"{statistic / 2:.3g}."
            ]
        return []

    def _document(self) -> Document:
        covariance = self._results.cov_type.replace("nonrobust", "classical")
        setting = Facts([*inputs.describe_rows(self._results), ("Covariance", covariance)])
        columns = {str(name): values.to_numpy() for name, values in self.tidy().items()}
        table = estimates_table(self._names, columns, 0.05)
        table.header[1] = "Power"
        note = "The statistic and p-value are those of the score test that the power is 1."
        title = f"Box-Tidwell powers for {title_of(self._results.model)}"
        doubts = self._notes() or self._rival_notes()
        notes = [*doubts, *inputs.held_structure_notes(self._results), note]
        return Document(title, [setting, table], notes)


def _column_of(results: RegressionResults, name: str, n_powers: int) -> ColumnBlock:
    """The one column of a numeric term that stands alone."""
    fit = least_squares_fit(results)
    if name not in results.terms:
        raise OptionError(
            f"{show(name)} is not a term of the model.{did_you_mean(name, results.terms)} "
            f"Choose from {listing(results.terms, 10)}."
        )
    term = fit.layout.terms[results.terms.index(name)]
    block = term.blocks[0]
    if len(term.columns) != 1 or block.factors or len(block.vectors) != 1:
        raise OptionError(
            f"{name} is not a single numeric column, so it has no power. Leave it out."
        )
    if crossed := [t.label for t in fit.layout.terms if t.variables > term.variables]:
        raise InferenceError(
            f"{name} is also in {listing(crossed)}, and Box-Tidwell finds powers of main effects "
            "only. Fit the model without that interaction."
        )
    values = fit.design.vectors[block.vectors[0]]
    if (wrong := values <= 0).any():
        code = fit.sample.formula.terms[results.terms.index(name)][0].operand
        raise DataError(
            f"A power needs positive values, but {name} is {listing(values[wrong], 3)} in "
            f"{fit.sample.rows.describe(wrong)}. Add a constant above {0.0 - values.min():.15g} "
            f"to it, as in the term I({code} + {math.floor(-values.min()) + 1}), or exclude "
            "those rows."
        )
    inputs.check_power_is_determined(fit, name, values, n_powers)
    if fit.aliasing and fit.aliasing.user_null[block.columns[0]].any():
        raise InferenceError(
            f"{name} is part of an exact dependency among the columns; see .aliased. Remove one "
            "of them from the model first."
        )
    return block


@checked
def box_tidwell(
    fit: RegressionResults, variables: str | Sequence[str], *, maxiter: int = 100
) -> BoxTidwell:
    """Estimate the powers of predictors that make their effects linear.

    This is Box and Tidwell's method. Each chosen term `b x` of the model becomes `b x^p`, or
    `b log(x)` when p = 0. The powers p and all the coefficients are estimated together by least
    squares.

    Parameters
    ----------
    fit : RegressionResults
        An OLS, WLS or GLS fit. Standard errors and tests follow its covariance.
    variables : str or list of str
        Terms of the model that are positive numbers, and in no interaction.
    maxiter : int
        The greatest number of Newton steps from any one starting point.

    Returns
    -------
    BoxTidwell
        It has the `powers` and their tests. Its `refit()` fits the model with those powers.

    See Also
    --------
    boxcox : Finds a power of the response.
    Additive : Fits curves of any shape.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
    >>> found = linmod.box_tidwell(fit, ["education", "age"])
    >>> found.powers.round(2).to_dict()
    {'education': 1.51, 'age': -2.55}
    >>> found.refit({"education": 1, "age": -3}).formula
    'log(wage) ~ education + I(age ** (-3))'
    """
    results = inputs.least_squares(fit, "box_tidwell")
    names = [variables] if isinstance(variables, str) else variables
    names = [str(name) for name in names] if np.iterable(names) else []
    if not names or len(set(names)) < len(names):
        raise OptionError(
            f"variables must name one term or several distinct ones, not {show(variables)}."
        )
    if least_squares_fit(results).is_flat:
        raise InferenceError(
            f"The response {results.model.endog_names} is constant, so no power fits it better "
            "than another. Check the data."
        )
    found = BoxTidwell(results, names, whole_number("maxiter", maxiter, 1))
    for note in found._notes():
        warn(note, InferenceWarning if found.converged else ConvergenceWarning)
    return found
