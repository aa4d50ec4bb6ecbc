"""What the results say of the absorbed effects themselves."""

from typing import Any

import numpy as np
import pandas as pd

from linmod.core.absorbed import Absorbed
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.design.absorbed import origin_beside_constant
from linmod.design.layout import AbsorbedColumns
from linmod.errors import InferenceError
from linmod.types import ratio


def absorbed_of(fit: Estimate) -> Absorbed:
    if fit.absorbed is None:
        raise InferenceError(
            "This fit has no absorbed effects. Name them after a bar, as in 'y ~ x | firm'."
        )
    return fit.absorbed


def within_r_squared(fit: LeastSquaresFit) -> float:
    noise, whole = absorbed_of(fit).noise[-1], fit.unrestricted
    explained = float(whole.effects @ whole.effects)
    if np.sqrt(total := explained + whole.ssr) <= noise:
        return np.nan
    return float(ratio(explained - (fit.ssr - whole.ssr), total))


def absorbed_effects(fit: Estimate) -> "dict[str, pd.Series[float]]":
    absorbed = absorbed_of(fit)
    cross, working = absorbed.equations.cross, fit.origin.to_user(fit.coefficients, sign=-1.0)
    effects = absorbed.effects(working)
    # Shifting the columns moved a constant into the effects.
    origin = origin_beside_constant(fit.problem.design)
    effects[cross.terms[0].indicators] += origin.to_user(np.append(working, 0.0))[-1]
    effects, found = cross.normalized(effects), {}
    for term, coding in zip(fit.layout.absorbed, cross.terms, strict=True):
        label, index = ":".join(term.factor_labels), _levels(fit, term)
        names = [label, *(f"{label}[{slope}]" for slope in term.slope_labels)]
        values = coding.user_coefficients(effects)
        # A level in which a variable is constant has no slope.
        values[cross.diagonal[coding.start : coding.stop].reshape(values.shape) == 0] = np.nan
        for name, own in zip(names, values, strict=True):
            found[name] = pd.Series(own, index, name=name)
    return found


def _levels(fit: Estimate, term: AbsorbedColumns) -> "pd.Index[Any]":
    factors = [each.levels for each in fit.sample.encoder.predictors if each.levels is not None]
    levels: list[pd.Index[Any]] = [
        pd.Index(factors[factor], tupleize_cols=False) for factor in term.factors
    ]
    if term.cells is None:
        return levels[0].rename(term.factor_labels[0])
    codes = np.unravel_index(term.cells, term.shape)
    return pd.MultiIndex.from_arrays(
        [own[places] for own, places in zip(levels, codes, strict=True)], names=term.factor_labels
    )


def bound_note(fit: Estimate) -> str | None:
    if fit.absorbed is None or not fit.absorbed.equations.is_bound:
        return None
    return (
        f"The absorbed terms overlap in too many ways to count, so their {fit.absorbed.rank:,} df "
        "are an upper bound. Standard errors may be slightly too large, and never too small."
    )
