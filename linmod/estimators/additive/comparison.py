"""Comparing an additive model with a smaller one."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.errors import InferenceError
from linmod.inference.comparison import check_same_data, effects_of, weigh_alike
from linmod.inference.distributions import f_upper_tail
from linmod.linalg.triangle import norm
from linmod.types import Floats, ratio

# A column counts as spanned if no more than this share of it is left over.
_SPANNED = 1e-6


@dataclass(frozen=True, eq=False)
class ComparedFit:
    """An additive or a linear fit."""

    fit: Estimate
    ssr: float
    #: See `AdditiveState.df_for_tests`.
    df_for_tests: float
    #: Each smooth's x in the fitted rows.
    arguments: Sequence[Floats] = ()


def f_table(models: Sequence[ComparedFit]) -> pd.DataFrame:
    """Each model against the one before it, with the covariance of the last."""
    records, covariance = [(0.0, np.nan, np.nan, np.nan)], models[-1].fit.covariance
    for small, large in pairwise(models):
        _check_within(small, large)
        df, saved = large.df_for_tests - small.df_for_tests, small.ssr - large.ssr
        if df < -1:
            raise InferenceError(
                f"The model given as smaller uses {-df:.1f} more df. Give them the other way "
                "round, or compare them by .aic or .gcv."
            )
        # On a fraction of a df, a trivial gain would be significant.
        df = max(df, 1.0)
        statistic = float(ratio(max(saved, 0.0), df * covariance.scale))
        records.append((df, saved, statistic, float(f_upper_tail(statistic, df, covariance.df))))
    table = pd.DataFrame(records, columns=["df_diff", "ss_diff", "F", "Pr(>F)"])
    table.insert(0, "ssr", [model.ssr for model in models])
    table.insert(0, "df_resid", [float(model.fit.df_resid) for model in models])
    table.attrs["notes"] = [
        "The tests are approximate. The added df are those of 2 tr S - tr SS', or 1."
    ]
    return table


def _check_within(small: ComparedFit, large: ComparedFit) -> None:
    """Each term of the small model must be linear in the large, or a function of a smooth's x."""
    fits = small.fit, large.fit
    check_same_data(*fits, "The models")
    if not weigh_alike(small.fit.whitener, large.fit.whitener, len(small.fit.sample.rows)):
        raise InferenceError(
            "The models have different weights or sigma, so their sums of squares cannot be "
            "compared. Fit both with the same."
        )
    formulas = small.fit.sample.formula, large.fit.sample.formula
    if set(formulas[0].offsets) != set(formulas[1].offsets):
        raise InferenceError("The models have different offsets. Give both the same.")
    columns = {
        v.recipe.variable: v.recipe.columns for fit in fits for v in fit.sample.encoder.predictors
    }
    smoothed = [columns[term[0]] for term in formulas[1].terms[len(large.fit.layout.terms) :]]
    linear, generator = small.fit.layout.terms, np.random.default_rng(0)
    for place, term in enumerate(formulas[0].terms):
        used = set().union(*(columns[variable] for variable in term))
        if len(used) == 1 and used in smoothed:
            continue
        if place < len(linear):
            # A random mixture of the term's columns is spanned only if each of them is.
            mixture, own = np.zeros(small.fit.layout.n_columns), linear[place].columns
            mixture[own] = generator.normal(size=len(own))
            is_within = _is_linear_in(large, small.fit.design.times(mixture))
        else:
            x = small.arguments[place - len(linear)]
            is_within = any(np.array_equal(x, other) for other in large.arguments)
        if not is_within:
            raise InferenceError(
                f"The models are not nested: only the one given as smaller has "
                f"{':'.join(v.label for v in term)}. Give the smaller first, or compare such "
                "models by .aic or .gcv."
            )


def _is_linear_in(model: ComparedFit, values: Floats) -> bool:
    """Whether the parametric columns and the smooths' straight lines span the values."""
    fit, whiten = model.fit, model.fit.whitener.whiten

    def beyond_parametric(vector: Floats) -> Floats:
        return whiten(vector - fit.design.times(fit.basis @ effects_of(fit, vector)))

    left = beyond_parametric(values)
    if model.arguments:
        lines = np.transpose([beyond_parametric((x - x[0]) / np.ptp(x)) for x in model.arguments])
        left -= lines @ np.linalg.lstsq(lines, left, rcond=_SPANNED**2)[0]
    return norm(left) <= _SPANNED * norm(whiten(values))
