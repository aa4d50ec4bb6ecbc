"""Least squares on a few combinations of the columns."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from linmod.base.folds import Folds, Reduced, reduce_whole
from linmod.base.model import Model
from linmod.base.specification import RowOptions
from linmod.errors import InferenceWarning, OptionError, counted, warn
from linmod.estimators.components.directions import (
    Components,
    partial_components,
    principal_components,
)
from linmod.estimators.components.results import ComponentDetails, ComponentResults, tie_note
from linmod.estimators.penalized.standardized import Standardized, problem_to_standardize
from linmod.estimators.penalized.tuning import Tuning, cross_validated, folds_for_tuning
from linmod.linalg.triangle import norm, norms
from linmod.options import checked, choose, flag, whole_number
from linmod.types import Floats, ratio


@dataclass(frozen=True)
class ComponentOptions:
    standardize: bool


class ComponentModel(Model):
    """Regresses the response on the first few components of the columns."""

    _OPTIONS = ComponentOptions
    _options: ComponentOptions
    _takes_partitions = True
    #: Gives that many components, or as many as there are.
    _components: ClassVar[Callable[[Standardized, int], Components]]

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
        eval_env: Mapping[str, Any] | int | None = None,
    ) -> None:
        """
        Parameters
        ----------
        standardize : bool
            Scale each column to variance 1 first, so that its units do not matter. The columns
            are centred if the model has an intercept. Coefficients are on the original scale.
        formula, data, weights, freq_weights, sigma, subset, missing, eval_env
            As for `OLS`, `WLS` and `GLS`. The means and variances are weighted too.
        """
        self._options = ComponentOptions(flag("standardize", standardize))
        options = RowOptions(subset, missing, weights, freq_weights, sigma)
        self._specify(formula, data, options, eval_env)

    @checked
    def fit(
        self,
        n_components: int | str = "cv",
        *,
        rule: str = "min",
        folds: Any = None,
        seed: int | None = None,
        groups: Any = None,
    ) -> ComponentResults:
        """Fit with a given number of components, or with the number that predicts best.

        Parameters
        ----------
        n_components : int or "cv"
            From 0, which fits the mean alone, to the rank of the predictors, which is least
            squares. "cv" tries them all, and finds the components again in each fold.
        rule : {"min", "1se"}
            For "cv": the number with the least error, or the fewest within a standard error of it.
        folds, seed, groups
            For "cv", as in `cross_validate`; by default 10 folds and seed 0.

        Returns
        -------
        ComponentResults
            It has the coefficients as `params`, and the number that was used as `n_components`.
        """
        rule, parts = choose("rule", rule, ("min", "1se")), None
        problem = problem_to_standardize(self._specification)
        if isinstance(n_components, str):
            choose("n_components", n_components, ("cv",))
            parts = folds_for_tuning(self._specification, problem, folds, seed, groups)
        elif rule != "min" or any(option is not None for option in (folds, seed, groups)):
            raise OptionError('rule, folds, seed and groups apply to n_components="cv" only.')
        rows = parts.whole if parts else reduce_whole(problem)
        data = Standardized.of(problem, rows, self._options.standardize, None)
        tuning = self._cross_validated(data, parts, rule) if parts else None
        count = tuning.best_row(rule) if tuning else _read_count(n_components, data)
        details = self._details(data, type(self)._components(data, count), tuning)
        if details.is_tied:
            warn(tie_note(count), InferenceWarning)
        options = {"rule": rule, "folds": folds, "seed": seed, "groups": groups}
        return ComponentResults(self, details, n_components=n_components, **copy.deepcopy(options))

    def _cross_validated(self, whole: Standardized, folds: Folds, rule: str) -> Tuning:
        rank = len(whole.spectrum[1])

        def fit(rows: Reduced) -> tuple[Floats, bool]:
            data = Standardized.of(whole.problem, rows, self._options.standardize, None)
            found = type(self)._components(data, rank)
            # Training rows of a lower rank use all the components that they have.
            counts = np.minimum(np.arange(rank + 1), len(found))
            return data.working_coefficients(found.solutions[counts]), True

        candidates = pd.DataFrame(index=pd.Index(np.arange(rank + 1), name="n_components"))
        return cross_validated(folds, candidates, rule, fit)

    def _details(
        self, data: Standardized, found: Components, tuning: Tuning | None
    ) -> ComponentDetails:
        solution, origin = found.solutions[-1:], data.problem.design.origin
        ssr, n = float(data.ssr(solution)[0]), data.rows.nobs
        # Scores are those of columns whose standard deviations have the usual divisor, n - 1.
        rescaling = np.sqrt((n - 1) / n) if self._options.standardize else 1.0
        return ComponentDetails(
            coefficients=data.user_coefficients(solution)[0],
            working=data.working_coefficients(solution)[:, 0],
            deviations=data.by_column(data.deviations),
            loadings=data.by_column(found.loadings.T),
            projection=data.working_combinations(found.rotations * rescaling),
            predictor_shares=ratio(
                found.deviations * norms(found.loadings, axis=1), norm(norms(data.matrix))
            )
            ** 2,
            response_shares=ratio(found.deviations * found.slopes, norm(data.response)) ** 2,
            most_components=len(data.spectrum[1]),
            ssr=ssr,
            rsquared=1 - float(ratio(ssr, data.ssr(0 * solution)[0])),
            is_tied=bool(found.is_last_tied),
            tuning=tuning,
            centre=data.problem.centre,
            origin=None if origin is self._specification.sample.design.origin else origin,
        )


def _read_count(given: Any, data: Standardized) -> int:
    count, rank = whole_number("n_components", given, 0), len(data.spectrum[1])
    if count > rank:
        layout = data.problem.design.layout
        n_columns = layout.n_columns - (layout.intercept is not None)
        raise OptionError(
            f"n_components={count} is more than the rank of the predictors, which is {rank} "
            f"({counted(n_columns, 'column')}, {counted(data.rows.nobs, 'observation')}). "
            f'Use at most {rank}, or "cv".'
        )
    return count


class PCR(ComponentModel):
    """Principal components regression: least squares on the directions in which X varies most.

    If the centred and scaled columns are `Z = U D V'`, the coefficients of Z with k components
    are `Vₖ Dₖ⁻¹ Uₖ' y`. The response plays no part in finding the components.

    See Also
    --------
    PLS : Chooses the components with the response, and usually needs fewer.
    Ridge : Shrinks the same components gradually.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.PCR("employed ~ .", linmod.datasets.load("longley")).fit(3)
    >>> round(fit.rsquared, 3)
    0.986
    """

    _components = principal_components


class PLS(ComponentModel):
    """Partial least squares: least squares on the directions that covary most with the response.

    With centred and scaled columns Z, the coefficients with k components minimize `|y - Z b|`
    among combinations of `Z'y, (Z'Z) Z'y, ..., (Z'Z)ᵏ⁻¹ Z'y`. For one response, the algorithms
    NIPALS and SIMPLS both give this fit.

    See Also
    --------
    PCR : Chooses the components without the response.
    Ridge : Shrinks the coefficients gradually.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.PLS("employed ~ .", linmod.datasets.load("longley")).fit(2)
    >>> round(fit.rsquared, 3)
    0.956
    """

    _components = partial_components
