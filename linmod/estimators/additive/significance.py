"""Approximate tests of smooth terms, and how far the other terms can stand in for each."""

import math

import numpy as np

from linmod.estimators.additive.state import TermTest
from linmod.estimators.additive.system import Profile
from linmod.types import Floats, Ints

#: How many of a term's smoothest bends stand for it where its smoothness must play no part.
USUAL_BENDS = 8


def shrunk_test(coefficients: Floats, covariance: Floats, rank: float) -> TermTest:
    """Wald's test that a curve is zero, on only as many directions as it was free to use.

    The others are shrunk to nearly nothing, and would only dilute it (Wood, 2013).
    """
    variances, directions = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    shares = np.clip(max(rank, 1.0) - np.arange(len(variances)), 0.0, 1.0)
    used = (shares > 1e-6) & (variances > 0)
    squares = (coefficients @ directions[:, used]) ** 2 / variances[used]
    return TermTest(float(shares[used] @ squares), float(shares[used].sum()))


def unshrunk_test(profile: Profile, count: int) -> TermTest:
    """What the first few curves of a profile, not shrunk, add to the model without any of them."""
    variances, directions = np.linalg.eigh(profile.effects_covariance[:count, :count])
    used = variances > 1e-7
    squares = (profile.effects[:count] @ directions[:, used]) ** 2 / variances[used]
    return TermTest(float(squares.sum()), float(used.sum()))


def concurvity(gram: Floats, own: Ints, others: Ints, coefficients: Floats) -> tuple[float, float]:
    """The share of a curve's variance that other terms span: at worst, and for the fitted one."""
    if not len(own):
        return 1.0, math.nan
    values, vectors = np.linalg.eigh(gram[np.ix_(others, others)])
    spanned = gram[np.ix_(own, others)] @ vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    shared = np.eye(len(own)) - gram[np.ix_(own, own)] + spanned @ spanned.T
    fitted = coefficients[own]
    observed = fitted @ shared @ fitted / (fitted @ fitted) if fitted.any() else math.nan
    return float(np.clip(np.linalg.eigvalsh(shared)[-1], 0, 1)), float(np.clip(observed, 0, 1))
