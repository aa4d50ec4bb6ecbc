"""Comparing nested models, after checking that they are nested."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from linmod.core.fit import Fit
from linmod.errors import InferenceError
from linmod.inference.distributions import chi2_upper_tail, f_upper_tail, ratio
from linmod.linalg.triangle import norm, norms
from linmod.types import EPSILON, Floats


def compare_models(fits: Sequence[Fit]) -> pd.DataFrame:
    """Each model against the one before it, with the error variance of the largest."""
    largest = max(fits, key=lambda fit: fit.rank)
    df_diff, ss_diff = [np.nan], [np.nan]
    for place, (before, after) in enumerate(pairwise(fits), start=1):
        small, large = (before, after) if before.rank <= after.rank else (after, before)
        check_nested(small, large, f"Models {place} and {place + 1}")
        if large is not largest:
            check_nested(large, largest, f"Model {fits.index(large) + 1} and the largest")
        df_diff.append(after.rank - before.rank)
        ss_diff.append(np.sign(df_diff[-1]) * extra_sum_of_squares(small, large))
    statistics = ratio(ratio(ss_diff, df_diff), largest.scale)
    return pd.DataFrame(
        {
            "df_resid": [float(fit.df_resid) for fit in fits],
            "ssr": [fit.ssr for fit in fits],
            "df_diff": [0.0, *df_diff[1:]],
            "ss_diff": ss_diff,
            "F": statistics,
            "Pr(>F)": f_upper_tail(statistics, np.abs(df_diff), largest.df_resid),
        }
    )


def likelihood_ratio(small: Fit, large: Fit) -> tuple[float, float, float]:
    """The χ² statistic, its p-value and its degrees of freedom."""
    check_nested(small, large, "The two models")
    df = float(large.rank - small.rank)
    statistic = large.nobs * np.log1p(ratio(extra_sum_of_squares(small, large), large.ssr))
    return float(statistic), float(chi2_upper_tail(statistic, df or np.nan)), df


def extra_sum_of_squares(small: Fit, large: Fit) -> float:
    """The difference of the two ssr, without the digits that subtracting them would lose."""
    return norm(large.whitener.whiten(small.residuals - large.residuals)) ** 2


def check_nested(small: Fit, large: Fit, title: str) -> None:
    first, second = small.sample, large.sample
    if len(first.rows) != len(second.rows) or not first.rows.labels.equals(second.rows.labels):
        raise InferenceError(
            f"{title} were fitted to different rows ({len(first.rows):,} and "
            f"{len(second.rows):,}), often because of missing values. Fit both to the same rows, "
            "for instance with data.dropna(subset=...)."
        )
    if not np.array_equal(first.response, second.response):
        raise InferenceError(
            f"{title} have different responses ({first.response_name} and "
            f"{second.response_name}), so their sums of squares cannot be compared. Fit both to "
            "the same response."
        )
    generator = np.random.default_rng(0)
    probe = generator.normal(size=len(first.rows))
    if small.nobs != large.nobs or not np.allclose(
        small.whitener.weigh(probe), large.whitener.weigh(probe), rtol=1e-10, atol=0
    ):
        raise InferenceError(
            f"{title} have different weights or sigma, so their sums of squares cannot be "
            "compared. Fit both with the same."
        )
    # A random member of the small model lies in the large one only if every member does.
    coefficients = small.basis @ generator.normal(size=small.rank)
    members = [(small.design.times(coefficients), _rounding(small, coefficients))]
    if first.offset is not None or second.offset is not None:
        offsets = [0.0 if sample.offset is None else sample.offset for sample in (first, second)]
        size = norm(large.whitener.whiten(np.abs(offsets[0]) + np.abs(offsets[1])))
        members.append((np.asarray(offsets[0] - offsets[1]), EPSILON * size))
    if not all(_is_in_span(large, values, rounding) for values, rounding in members):
        raise InferenceError(
            f"{title} are not nested: the smaller is not a special case of the larger. Compare "
            "such models by .aic or .bic, or each with a model that holds both."
        )


def effects_of(fit: Fit, values: Floats) -> Floats:
    """The projection of a vector on the model, in the basis of the effects."""
    return fit.design.transposed_times(fit.whitener.weigh(values)) @ fit.basis


def _is_in_span(fit: Fit, values: Floats, rounding: float) -> bool:
    coefficients, remainder = np.zeros(fit.layout.n_columns), values
    for _ in range(2):
        coefficients += fit.basis @ effects_of(fit, remainder)
        remainder = values - fit.design.times(coefficients)
    whiten = fit.whitener.whiten
    allowed = 1e-9 * norm(whiten(values)) + 10 * (rounding + _rounding(fit, coefficients))
    return norm(whiten(remainder)) <= allowed


def _rounding(fit: Fit, coefficients: Floats) -> float:
    lengths = fit.aliasing.padded(norms(fit.split.triangle))
    return float(EPSILON * fit.origin.magnitudes(lengths) @ np.abs(coefficients))
