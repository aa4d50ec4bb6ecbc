"""Tests of whether the errors have equal variance."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.inference import InferenceResults
from linmod.base.model import specification_of
from linmod.core.fit import LeastSquaresFit
from linmod.design.formula.scope import caller_scope
from linmod.design.formula.terms import update_formula
from linmod.design.groups import frame_for_option, read_groups
from linmod.design.matrix import Design, design_of_vectors, row_blocks
from linmod.design.sample import build_sample
from linmod.design.structure import InterceptColumn
from linmod.diagnostics.common import (
    chi2_result,
    f_result,
    fit_of,
    fit_with_residuals,
    for_each_observation,
    residualized,
    span_of,
    unweighted_fit,
    whitened_residuals,
)
from linmod.errors import InferenceError, OptionError, show
from linmod.inference.absorbed import refuse_absorbed
from linmod.inference.result import HypothesisTest
from linmod.linalg.rank import FACTOR_NOISE, split_rank
from linmod.linalg.triangle import from_blocks, norms
from linmod.options import checked, flag
from linmod.types import Floats

_NULL = "The errors have equal variance"
_MOST_PRODUCTS = 2000


@checked
def breusch_pagan(
    fit: InferenceResults, on: str | None = None, *, studentize: bool = True
) -> HypothesisTest:
    """The Breusch-Pagan test of whether the error variance depends on some terms.

    The squared residuals are regressed on those terms. The statistic is `n R²`, for n observations.
    It is compared with χ², with a df for each of the terms' columns.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.
    on : str, optional
        The terms, as in "x + log(z)". By default, the model's own.
    studentize : bool
        True gives the statistic above, which is Koenker's form. False gives the original form,
        which assumes normal errors; see `cook_weisberg`.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that the variances are unequal.

    See Also
    --------
    white, cook_weisberg, levene

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("food ~ income", linmod.datasets.load("engel")).fit()
    >>> linmod.diagnostics.breusch_pagan(fit).evidence()
    'chi-squared = 109.26 on 1 df, p = 1.4e-25'
    """
    solved = fit_with_residuals(fit)
    design = solved.design if on is None else _design_of(fit, on)
    return score_test(
        "Breusch-Pagan test",
        squares_fit(solved, whitened_residuals(solved), design),
        flag("studentize", studentize),
        estimated_terms(solved),
    )


@checked
def cook_weisberg(fit: InferenceResults, on: str | None = None) -> HypothesisTest:
    """Cook and Weisberg's test of whether the error variance changes with the fitted value.

    The squared residuals are divided by their mean, and regressed on the fitted values. The
    statistic is half the explained sum of squares, which is compared with χ². It assumes normal
    errors.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.
    on : str, optional
        Terms to use in place of the fitted values, as in "x + log(z)".

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that the variances are unequal.

    See Also
    --------
    breusch_pagan : Does not assume normal errors.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
    >>> linmod.diagnostics.cook_weisberg(fit).evidence()
    'chi-squared = 5.71 on 1 df, p = 0.0169'
    """
    solved = fit_with_residuals(fit)
    design = design_of_vectors([solved.fitted]) if on is None else _design_of(fit, on)
    return score_test(
        "Cook-Weisberg test",
        squares_fit(solved, whitened_residuals(solved), design),
        False,
        estimated_terms(solved),
    )


@checked
def levene(fit: InferenceResults, groups: Any = None) -> HypothesisTest:
    """Levene's test of equal variance in groups, about their medians (Brown and Forsythe's form).

    It is the one-way F test of how far each whitened residual lies from its group's median. For a
    model that fits each group its own mean, that is the usual test of the response.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.
    groups : str, list of str, array or Series, optional
        A column, or several whose combinations are the groups; by default, the model's factors.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that the groups' variances differ.

    See Also
    --------
    breusch_pagan, linmod.VarByGroup

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("wage ~ gender", linmod.datasets.load("wages")).fit()
    >>> linmod.diagnostics.levene(fit).df
    (1, 532)
    """
    solved = fit_with_residuals(fit)
    keys, rows = list(solved.design.codes), solved.sample.rows
    if groups is not None:
        frame = frame_for_option(groups, specification_of(fit.model).source)
        found = read_groups(groups, frame, caller_scope(), rows)
        found.require_complete(rows)
        keys = [found.codes]
    elif not keys:
        raise InferenceError("The model has no factor. Name the groups, as in groups='site'.")
    errors = pd.Series(for_each_observation(solved, whitened_residuals(solved)))
    by = [for_each_observation(solved, key.astype(np.float64)) for key in keys]
    distances = (errors - errors.groupby(by).transform("median")).abs()
    means, count = distances.groupby(by).transform("mean"), errors.groupby(by).ngroups
    within = float(np.square(distances - means).sum())
    if count < 2 or within < 1e-20 * len(errors):
        raise InferenceError(
            "Levene's test needs two or more groups, some with three or more rows that differ. "
            "Name other groups with groups=."
        )
    between = float(np.square(means - distances.mean()).sum())
    return f_result("Levene's test", _NULL, between, count - 1, within, len(errors) - count)


def squares_fit(fit: LeastSquaresFit, residuals: Floats, design: Design) -> LeastSquaresFit:
    """The regression of squared residuals, scaled to a mean of 1."""
    squares = residuals**2
    return unweighted_fit(
        fit, squares / np.average(squares, weights=fit.whitener.frequencies), design
    )


def estimated_terms(fit: LeastSquaresFit) -> Floats | None:
    """The columns that an estimated structure has already fitted the log variances on."""
    estimated = fit.whitener.estimated
    if estimated is None or not estimated.variance_terms.shape[1]:
        return None
    return np.asarray(estimated.variance_terms.toarray())


def score_test(
    name: str, auxiliary: LeastSquaresFit, studentize: bool, given: Floats | None = None
) -> HypothesisTest:
    """Of what the auxiliary regression adds to any `given` columns."""
    explained, df, total = auxiliary.ess, auxiliary.df_model, auxiliary.ess + auxiliary.ssr
    _require_testable(df, auxiliary.df_resid, total / auxiliary.nobs)
    if given is not None:
        alone = unweighted_fit(
            auxiliary, auxiliary.problem.target, design_of_vectors(list(given.T))
        )
        whiten = auxiliary.whitener.whiten
        added = span_of(residualized(auxiliary, whiten(given)))
        explained += np.square(whiten(auxiliary.residuals) @ added).sum() - alone.ess
        df, total = df + added.shape[1] - alone.df_model, alone.ssr
        _require_more_than_estimated(df)
    statistic = max(explained, 0.0) * (auxiliary.nobs / total if studentize else 0.5)
    return chi2_result(name, _NULL, statistic, df)


def _require_more_than_estimated(df: int) -> None:
    if not df:
        raise InferenceError(
            "The estimated structure already lets the variance depend on these terms, so nothing "
            "is left to test. Name other terms, as in breusch_pagan(fit, on='z')."
        )


def _require_testable(df: int, df_resid: int, variance_of_squares: float) -> None:
    if not df:
        raise InferenceError("The model has no predictor for the variance to depend on.")
    if df_resid < 1 or variance_of_squares < 1e-20:
        raise InferenceError(
            "The squared residuals are fitted exactly, so the test says nothing. Use more rows, or "
            "cook_weisberg, which has one term."
        )


def _design_of(results: InferenceResults, terms: str) -> Design:
    if not isinstance(terms, str):
        raise OptionError(f"on= takes terms, such as 'x + z', not {show(terms)}.")
    sample = fit_of(results).sample
    formula = update_formula(replace(sample.formula, offsets=(), absorbed=()), terms)
    is_used = np.zeros(len(sample.rows.all_labels), dtype=bool)
    is_used[sample.rows.pick(np.arange(len(is_used)))] = True
    frame = specification_of(results.model).source.frame_for(formula.predictors)
    return build_sample(
        formula,
        frame,
        caller_scope(),
        subset=is_used,
        missing="raise",
        weights={},
        present={},
        intercept=InterceptColumn(),
    ).design


@checked
def white(fit: InferenceResults) -> HypothesisTest:
    """White's test of whether the error variance depends on the predictors.

    The squared residuals are regressed on the model's columns, their squares and their products.
    The statistic is `n R²`, for n observations. It is compared with χ², with a df for each
    independent column.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that the variances are unequal.

    See Also
    --------
    breusch_pagan : Tests fewer columns.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
    >>> linmod.diagnostics.white(fit).evidence()
    'chi-squared = 4.71 on 5 df, p = 0.4518'
    """
    solved = fit_with_residuals(fit)
    refuse_absorbed(solved, "White's test")
    whole, design = solved.unrestricted, solved.design
    first, second = np.triu_indices(whole.rank + (not whole.has_constant))
    if len(first) > _MOST_PRODUCTS:
        raise InferenceError(
            f"White's test would have {len(first):,} terms, and the limit is {_MOST_PRODUCTS:,}. "
            "Use breusch_pagan."
        )
    squares, frequencies = whitened_residuals(solved) ** 2, solved.whitener.frequencies

    given = estimated_terms(solved)
    given = np.empty((design.n_rows, 0)) if given is None else given

    def blocks() -> Iterator[Floats]:
        # Products of any basis span the same space, and an orthonormal one keeps them apart.
        for rows in row_blocks(design.n_rows, len(first)):
            ones = np.ones((1, rows.stop - rows.start))
            columns = design.take(rows).times(whole.basis).T
            columns = columns if whole.has_constant else np.vstack([ones, columns])
            block = np.vstack(
                [ones, given[rows].T, columns[first] * columns[second], squares[rows]]
            )
            yield (block if frequencies is None else block * np.sqrt(frequencies[rows])).T

    triangle = from_blocks(blocks(), given.shape[1] + len(first) + 2)
    noise = FACTOR_NOISE * max(whole.factorization.condition, 100.0) * norms(triangle[:, :-1])
    split = split_rank(triangle, noise, design.n_rows)
    n_given = int((split.kept <= given.shape[1]).sum())
    explained, df = float(np.square(split.effects[n_given:]).sum()), len(split.kept) - n_given
    if given.size:
        _require_more_than_estimated(df)
    total = explained + split.residual_norm**2
    _require_testable(df, solved.nobs - df - n_given, total / solved.nobs)
    return chi2_result("White's test", _NULL, solved.nobs * explained / total, df)
