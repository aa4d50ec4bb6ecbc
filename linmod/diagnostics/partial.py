"""Views of one term or coefficient with the others allowed for."""

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.design.layout import TermColumns
from linmod.errors import InferenceError
from linmod.linalg.triangle import norm
from linmod.types import Floats


def term_contribution(fit: LeastSquaresFit, term: TermColumns) -> Floats:
    """The term's columns times its coefficients, centred if the model has an intercept."""
    coefficients = np.zeros(fit.layout.n_columns)
    coefficients[term.columns] = fit.coefficients[term.columns]
    working = fit.origin.to_user(coefficients, sign=-1.0)
    if fit.layout.intercept is not None:
        working[fit.layout.intercept.columns] = 0.0
    elif fit.absorbed is None:
        return fit.design.times(working)
    values = fit.design.unswept().times(working)
    return values - np.average(values, weights=fit.whitener.frequencies)


def added_variable(fit: LeastSquaresFit, column: int) -> tuple[Floats, Floats]:
    """A column and the response, each less its regression on the other columns, and whitened."""
    length = norm(fit.factorization.loadings[column])
    if not fit.aliasing.is_testable[column] or not length:
        raise InferenceError(f"{fit.layout.names[column]} is aliased or fixed. Choose another.")
    own = fit.design.times(fit.basis @ (fit.factorization.loadings[column] / length)) / length
    whiten = fit.whitener.whiten_each
    return whiten(own), whiten(fit.residuals + fit.coefficients[column] * own)
