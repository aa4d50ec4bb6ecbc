"""Ridge, lasso, elastic net and SCAD."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from linmod.base.folds import Folds, Reduced, reduce_whole
from linmod.base.model import Model
from linmod.base.records import SavedModel
from linmod.base.refit import Change
from linmod.base.specification import RowOptions
from linmod.core.problem import Problem
from linmod.design.draws import Draw
from linmod.design.records.expressions import Functions
from linmod.design.store import NOT_SAVED, absent
from linmod.errors import ConvergenceWarning, OptionError, show, warn
from linmod.estimators.penalized.lars import lasso_knots
from linmod.estimators.penalized.penalties import (
    ElasticPenalty,
    LassoPenalty,
    Penalty,
    RidgePenalty,
    ScadPenalty,
    Solutions,
)
from linmod.estimators.penalized.results import (
    PenalizedDetails,
    PenalizedPath,
    PenalizedResults,
    Solution,
)
from linmod.estimators.penalized.standardized import Standardized, problem_to_standardize
from linmod.estimators.penalized.tuning import Tuning, cross_validated, folds_for_tuning
from linmod.inference.likelihood import criterion, extended_bic, profiled
from linmod.options import Default, checked, choose, flag, is_number, whole_number
from linmod.records.typed import require
from linmod.types import Floats, ratio

_CRITERIA = ("cv", "gcv", "bic", "ebic")


@dataclass(frozen=True)
class PenaltyOptions:
    standardize: bool
    screen: int | None = None
    #: The constants of the penalty, such as l1_ratio.
    constants: dict[str, float] = field(default_factory=dict)


class PenalizedModel(Model):
    """Minimizes `SSE / (2n)` plus a penalty on every coefficient but the intercept."""

    _OPTIONS = PenaltyOptions
    _options: PenaltyOptions
    _penalty: Penalty
    #: The attributes that hold the constants of the penalty.
    _CONSTANTS: ClassVar[tuple[str, ...]] = ()
    _takes_partitions = True

    @checked
    def __init__(
        self,
        formula: Any,
        data: Any,
        standardize: bool = True,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        sigma: Any = None,
        subset: Any = None,
        missing: str = "drop",
        screen: int | bool = False,
        eval_env: Mapping[str, Any] | int | None = None,
    ) -> None:
        """
        Parameters
        ----------
        formula, data, weights, freq_weights, sigma, subset, missing, eval_env
            As for `OLS`, `WLS` and `GLS`. Weights are scaled to a mean of 1.
        standardize : bool
            Penalize each coefficient as if its column had variance 1, dividing by n.
            Coefficients are always reported on the original scale.
        screen : bool or int
            Sure independence screening: keep only this many columns, those most correlated with
            the response. True keeps `n / log(n)`.
        """
        standardize = flag("standardize", standardize)
        options = RowOptions(subset, missing, weights, freq_weights, sigma)
        self._specify(formula, data, options, eval_env)
        if screen is True:
            screen = int(self.nobs / math.log(max(self.nobs, 3))) or 1
        most = None if screen is False else whole_number("screen", screen, 1)
        self._options = PenaltyOptions(standardize, most)

    def _restated(self, change: Change) -> Model:
        return _without_problem(super()._restated(change))

    def _drawn(self, draw: Draw) -> Model:
        return _without_problem(super()._drawn(draw))

    @classmethod
    def _from_record(cls, saved: SavedModel, functions: Functions) -> Self:
        model = super()._from_record(saved, functions)
        require(tuple(model._options.constants) == cls._CONSTANTS, "the penalty and its constants")
        if cls._CONSTANTS:
            vars(model).update(model._options.constants, _penalty=absent(NOT_SAVED))
        return model

    @cached_property
    def _problem(self) -> Problem:
        return problem_to_standardize(self._specification)

    def _standardized(self, rows: Reduced | None = None) -> Standardized:
        rows = reduce_whole(self._problem) if rows is None else rows
        return Standardized.of(self._problem, rows, self._options.standardize, self._options.screen)

    def _grid(self, data: Standardized, alphas: Any) -> Floats:
        return self._penalty.grid(data) if alphas is None else _read_alphas("alphas", alphas)

    def _df(self, data: Standardized, solutions: Solutions) -> Floats:
        has_intercept = self._problem.design.layout.intercept is not None
        return self._penalty.df(data, solutions) + has_intercept

    def _warn_of_convergence(self) -> None:
        warn(
            f"{type(self).__name__} did not converge for some alpha, so the results are not exact. "
            "Use a larger alpha, standardize=True, or fewer nearly collinear terms.",
            ConvergenceWarning,
        )

    @checked
    def path(self, alphas: Any = None) -> PenalizedPath:
        """The coefficients at each of many values of the penalty `alpha`.

        Parameters
        ----------
        alphas : array, optional
            The values to use. By default there are 100. For the lasso, the default is each value at
            which a coefficient becomes zero or stops being zero.

        Returns
        -------
        PenalizedPath
            Its `params` has a row for each alpha, and its `plot()` draws them.

        Examples
        --------
        >>> import linmod
        >>> plant = linmod.datasets.load("stackloss")
        >>> linmod.Lasso("stack_loss ~ .", plant).path([5, 1]).params.round(2)
               Intercept  air_flow  water_temp  acid_conc
        alpha
        5.0       -12.22      0.36        0.39        0.0
        1.0       -42.73      0.61        1.11        0.0
        """
        data = self._standardized()
        if alphas is None and isinstance(self._penalty, LassoPenalty):
            solutions = Solutions(*lasso_knots(data.matrix, data.response, data.most_rank))
        else:
            solutions = self._penalty.solve(data, self._grid(data, alphas))
        if not solutions.converged:
            self._warn_of_convergence()
        return PenalizedPath(self, data, solutions, self._df(data, solutions))

    @checked
    def fit(
        self,
        alpha: float | str | None = Default("cv"),
        *,
        bound: float | None = None,
        rule: str = "min",
        folds: Any = None,
        seed: int | None = None,
        groups: Any = None,
        alphas: Any = None,
    ) -> PenalizedResults:
        """Fit the model, with a penalty that is given or chosen from the data.

        Parameters
        ----------
        alpha : float or {"cv", "gcv", "bic", "ebic"}
            The strength of the penalty, or the criterion that chooses it: cross-validation (the
            default), generalized cross-validation, BIC or the extended BIC. "ebic" suits data with
            more columns than rows.
        bound : float, optional
            In place of alpha: least squares subject to `Σ |b| <= bound` for `Lasso`, or to
            `Σ b² <= bound` for `Ridge`. Here b leaves out the intercept, and is per standard
            deviation of its column unless `standardize=False`.
        rule : {"min", "1se"}
            For "cv". "min" takes the alpha with the least error. "1se" takes the largest alpha
            whose error is within one standard error of the least.
        folds, seed, groups
            For "cv", as in `cross_validate`; by default 10 folds and seed 0.
        alphas : array, optional
            The alphas to choose among.

        Returns
        -------
        PenalizedResults
            It has the coefficients as `params`, and the penalty that was used as `alpha`.

        Examples
        --------
        >>> import linmod
        >>> plant = linmod.datasets.load("stackloss")
        >>> linmod.Lasso("stack_loss ~ .", plant).fit(alpha="bic").selected
        ['air_flow', 'water_temp']
        """
        if bound is not None:
            if Default.as_none(alpha) is not None or alphas is not None:
                raise OptionError("bound and alpha both set the penalty. Give one of them.")
            alpha = None
            if not (is_number(bound) and 0 <= bound < np.inf):
                raise OptionError(f"bound must be finite and not negative, not {show(bound)}.")
        elif alpha is None:
            alpha = "cv"
        name = choose("alpha", alpha, _CRITERIA) if isinstance(alpha, str) else None
        if name == "ebic" and not self._penalty.l1_ratio:
            raise OptionError('"ebic" judges a choice of columns, and ridge keeps all. Use "gcv".')
        rule = choose("rule", rule, ("min", "1se"))
        if name != "cv" and (rule != "min" or any(o is not None for o in (folds, seed, groups))):
            raise OptionError('rule, folds, seed and groups apply to alpha="cv" only.')
        if name is None and bound is None and (alphas is not None or not is_number(alpha)):
            raise OptionError(
                f'alpha must be a number, "cv", "gcv", "bic" or "ebic", not {show(alpha)}; and '
                "alphas= does not go with a number."
            )
        parts = None
        if name == "cv":
            parts = folds_for_tuning(self._specification, self._problem, folds, seed, groups)
        data = self._standardized(parts.whole if parts else None)
        if bound is None:
            grid = self._grid(data, alphas) if name else _read_alphas("alpha", alpha)
        else:
            grid = np.array([self._penalty.alpha_for(data, bound)])
        solutions = self._penalty.solve(data, grid)
        df, tuning = self._df(data, solutions), None
        if parts:
            tuning = self._cross_validated(grid, df, parts, rule)
        elif name:
            tuning = self._by_information(name, data, solutions, df)
        if not solutions.converged or (tuning and not tuning.converged):
            self._warn_of_convergence()
        solution = _solution(data, solutions, df, tuning.best_row(rule) if tuning else 0, tuning)
        solution = solution if bound is None else replace(solution, bound=float(bound))
        origin = self._problem.design.origin
        own = None if origin is self._specification.sample.design.origin else origin
        options = {"rule": rule, "folds": folds, "seed": seed, "groups": groups, "alphas": alphas}
        details = PenalizedDetails(solution, self._problem.centre, own)
        return PenalizedResults(self, details, alpha=alpha, bound=bound, **copy.deepcopy(options))

    def _cross_validated(self, grid: Floats, df: Floats, folds: Folds, rule: str) -> Tuning:
        def fit(rows: Reduced) -> tuple[Floats, bool]:
            data = self._standardized(rows)
            solutions = self._penalty.solve(data, grid)
            return data.working_coefficients(solutions.coefficients), solutions.converged

        candidates = pd.DataFrame({"df": df}, pd.Index(grid, name="alpha"))
        return cross_validated(folds, candidates, rule, fit)

    def _by_information(self, name: str, data: Standardized, path: Solutions, df: Floats) -> Tuning:
        """GCV, BIC or EBIC, with the effective df for the number of coefficients."""
        n, ssr = data.rows.nobs, data.ssr(path.coefficients)
        if name == "gcv":
            values = ratio(n * ssr, (n - df) ** 2)
        else:
            llf = profiled(ssr, n, data.problem.whitener.log_determinant)
            if name == "bic":
                values = criterion("bic", llf, df, n)
            else:
                # Columns that screening left out were candidates too.
                layout, n_chosen = data.problem.design.layout, (path.coefficients != 0).sum(axis=1)
                n_candidates = layout.n_columns - (layout.intercept is not None)
                values = extended_bic(llf, df, n, n_chosen, n_candidates)
        # Near interpolation these would reward fitting the noise. Ridge's GCV alone stays sound.
        is_wide = len(data.columns) >= n - 1 and (self._penalty.l1_ratio > 0 or name == "bic")
        columns = {"df": df, name: np.where(df < (n / 2 if is_wide else n), values, np.nan)}
        table = pd.DataFrame(columns, pd.Index(path.alphas, name="alpha"))
        return Tuning(name, name.upper(), table, converged=True)


def _solution(
    data: Standardized, path: Solutions, df: Floats, row: int, tuning: Tuning | None
) -> Solution:
    found = path.coefficients[[row]]
    ssr = float(data.ssr(found)[0])
    return Solution(
        coefficients=data.user_coefficients(found)[0],
        working=data.working_coefficients(found)[:, 0],
        deviations=data.by_column(data.deviations),
        alpha=float(path.alphas[row]),
        df=float(df[row]),
        ssr=ssr,
        rsquared=1 - float(ratio(ssr, data.ssr(0 * found)[0])),
        converged=path.converged and (tuning is None or tuning.converged),
        tuning=tuning,
    )


def _read_alphas(option: str, given: Any) -> Floats:
    values = np.ravel(given)
    has_numbers = values.dtype.kind in "fiu" and values.size
    if not (has_numbers and np.all((values >= 0) & (values < np.inf))):
        raise OptionError(f"{option} must be finite and not negative, not {show(given)}.")
    return np.unique(values.astype(np.float64))[::-1]


class Ridge(PenalizedModel):
    """Ridge regression, which shrinks all the coefficients towards zero.

    Use it to predict from many correlated predictors. It minimizes

        ssr / (2n) + alpha Σ b² / 2

    Here ssr is the residual sum of squares, n counts the observations, and b is each coefficient
    except the intercept.

    See Also
    --------
    Lasso, ElasticNet, PCR

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.Ridge("employed ~ .", linmod.datasets.load("longley")).fit(alpha="gcv")
    >>> round(fit.df, 1)
    6.5
    """

    _penalty = RidgePenalty()


class Lasso(PenalizedModel):
    """The lasso, which shrinks the coefficients and sets some of them to zero.

    Use it to choose among many predictors. It minimizes

        ssr / (2n) + alpha Σ |b|

    Here ssr is the residual sum of squares, n counts the observations, and b is each coefficient
    except the intercept.

    See Also
    --------
    Ridge, ElasticNet, SCAD, stepwise

    Examples
    --------
    >>> import linmod
    >>> linmod.Lasso("stack_loss ~ .", linmod.datasets.load("stackloss")).fit(alpha=1).selected
    ['air_flow', 'water_temp']
    """

    _penalty = LassoPenalty()


class ElasticNet(PenalizedModel):
    """The elastic net, whose penalty mixes those of the lasso and ridge regression.

    It sets some coefficients to zero, and tends to keep correlated predictors together. With the
    symbols of `Lasso`, it minimizes

        ssr / (2n) + alpha (l1_ratio Σ |b| + (1 - l1_ratio) Σ b² / 2)

    Parameters
    ----------
    formula, data, standardize, **options
        As for `Lasso`.
    l1_ratio : float
        The lasso's share of the penalty: 1 gives the lasso, and 0 gives ridge regression.

    See Also
    --------
    Lasso, Ridge

    Examples
    --------
    >>> import linmod
    >>> plant = linmod.datasets.load("stackloss")
    >>> linmod.ElasticNet("stack_loss ~ .", plant).fit(alpha=1).params.round(2).tolist()
    [-34.14, 0.44, 1.09, 0.02]
    """

    _CONSTANTS = ("l1_ratio",)

    def __init__(
        self,
        formula: Any,
        data: Any,
        standardize: bool = True,
        *,
        l1_ratio: float = 0.5,
        **options: Any,
    ) -> None:
        if not (is_number(l1_ratio) and 0 <= l1_ratio <= 1):
            raise OptionError(f"l1_ratio must be from 0 to 1, not {show(l1_ratio)}.")
        super().__init__(formula, data, standardize, **options)
        ends: dict[float, Penalty] = {0: RidgePenalty(), 1: LassoPenalty()}
        self._options = replace(self._options, constants={"l1_ratio": l1_ratio})
        self.l1_ratio, self._penalty = l1_ratio, ends.get(l1_ratio, ElasticPenalty(l1_ratio))


class SCAD(PenalizedModel):
    """A variant of the lasso that does not shrink large coefficients.

    SCAD stands for smoothly clipped absolute deviation. With the symbols of `Lasso`, it minimizes
    `ssr / (2n) + Σ P(|b|)`. The penalty P has the lasso's slope, `alpha`, up to `|b| = alpha`. Its
    slope then falls steadily, and is zero from `|b| = a alpha`.

    Parameters
    ----------
    formula, data, standardize, **options
        As for `Lasso`.
    a : float
        Where the penalty becomes flat, as a multiple of alpha. It must exceed 2.

    See Also
    --------
    Lasso

    Examples
    --------
    >>> import linmod
    >>> plant = linmod.datasets.load("stackloss")
    >>> linmod.SCAD("stack_loss ~ .", plant).fit(alpha=1).params.round(2).tolist()
    [-50.36, 0.67, 1.3, 0.0]
    """

    _CONSTANTS = ("a",)

    def __init__(
        self, formula: Any, data: Any, standardize: bool = True, *, a: float = 3.7, **options: Any
    ) -> None:
        if not (is_number(a) and 2 < a < np.inf):
            raise OptionError(f"a must be a number above 2, not {show(a)}.")
        super().__init__(formula, data, standardize, **options)
        self._options = replace(self._options, constants={"a": a})
        self.a, self._penalty = a, ScadPenalty(a)


def _without_problem(model: Model) -> Model:
    """A copy of a model comes with the cached problem of the old formula and rows."""
    vars(model).pop("_problem", None)
    return model
