"""The derivatives of the functions that formulas can use, on plain arrays."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from linmod.design.formula.functions.registry import Memory
from linmod.errors import holding_warnings
from linmod.types import Floats, Mask

#: Of each function of one argument, under R's name and NumPy's.
_RULES: dict[str, Callable[[Floats], Floats]] = {
    "I offset as.numeric as.double positive": np.ones_like,
    "negative": lambda x: -np.ones_like(x),
    "abs absolute fabs": np.sign,
    "square": lambda x: 2 * x,
    "reciprocal": lambda x: -1 / x**2,
    "sqrt": lambda x: 0.5 / np.sqrt(x),
    "cbrt": lambda x: 1 / (3 * np.cbrt(x) ** 2),
    "exp expm1": np.exp,
    "exp2": lambda x: np.log(2) * np.exp2(x),
    "exp10": lambda x: np.log(10) * 10.0**x,
    "log": lambda x: 1 / x,
    "log2": lambda x: 1 / (np.log(2) * x),
    "log10": lambda x: 1 / (np.log(10) * x),
    "log1p": lambda x: 1 / (1 + x),
    "sin": np.cos,
    "cos": lambda x: -np.sin(x),
    "tan": lambda x: 1 / np.cos(x) ** 2,
    "asin arcsin": lambda x: 1 / np.sqrt((1 - x) * (1 + x)),
    "acos arccos": lambda x: -1 / np.sqrt((1 - x) * (1 + x)),
    "atan arctan": lambda x: 1 / (1 + x**2),
    "sinh": np.cosh,
    "cosh": np.sinh,
    "tanh": lambda x: 1 / np.cosh(x) ** 2,
    "asinh arcsinh": lambda x: 1 / np.hypot(x, 1),
    "acosh arccosh": lambda x: 1 / np.sqrt((x - 1) * (x + 1)),
    "atanh arctanh": lambda x: 1 / ((1 - x) * (1 + x)),
    "qlogis logit": lambda p: 1 / (p * (1 - p)),
    "plogis expit": lambda x: 0.25 / np.cosh(x / 2) ** 2,
    "radians deg2rad": lambda x: np.full_like(x, np.pi / 180),
}
ELEMENTARY = {name: rule for names, rule in _RULES.items() for name in names.split()}
#: The functions that are flat between their jumps.
STEPS = ("sign", "floor", "ceil", "ceiling", "trunc", "round", "rint", "as.integer")


def polynomials_and_slopes(x: Floats, degree: int, memory: Memory) -> tuple[Floats, Floats]:
    """The columns of `poly`, after one of ones, and their derivatives. Raw ones learn nothing."""
    if "recurrence" not in memory:
        powers = np.vander(x, degree + 1, increasing=True)
        return powers, np.roll(powers, 1, axis=1) * np.arange(degree + 1)
    centred, recurrence = x - memory["center"], memory["recurrence"]
    basis, slopes = np.empty((degree + 1, len(x))), np.zeros((degree + 1, len(x)))
    basis[0] = memory["first"]
    for power in range(degree):
        lower, length = recurrence[: power + 1, power], recurrence[power + 1, power]
        basis[power + 1] = (centred * basis[power] - lower @ basis[: power + 1]) / length
        raised = basis[power] + centred * slopes[power]
        slopes[power + 1] = (raised - lower @ slopes[: power + 1]) / length
    basis[0] = 1.0
    return basis.T, slopes.T


def spline_slopes(
    spline: Callable[[Floats], Floats], knots: Floats, degree: int, x: Floats
) -> tuple[Floats, Mask]:
    """The derivatives of columns that are polynomials between knots, and the rows at a corner.

    A polynomial is known exactly from `degree + 1` of its values, so this serves every kind of
    spline and every rule for continuing it. At a corner it gives the mean of the two slopes.
    """
    from scipy.interpolate import PPoly

    low, high = knots[0], knots[-1]
    least, most, span = np.fmin.reduce(x, initial=low), np.fmax.reduce(x, initial=high), high - low
    before, after = [min(least, low - span)], [max(most, high + span)]
    edges = np.concatenate([before * int(least < low), knots, after * int(most > high)])
    starts, widths = edges[:-1, None], np.diff(edges)[:, None]
    points = starts + widths * (chebyshev.chebpts1(degree + 1) + 1) / 2
    with holding_warnings():
        values = spline(points.ravel()).reshape(*points.shape, -1)
    powers = np.arange(degree, -1, -1)
    scaled = np.linalg.solve(((points - starts) / widths)[..., None] ** powers, values)
    pieces = PPoly((scaled / (widths**powers)[..., None]).swapaxes(0, 1), edges).derivative()

    slopes, at_corner = pieces(x), np.zeros(len(x), dtype=bool)
    for place in range(1, len(edges) - 1):
        left = PPoly(pieces.c[:, place - 1 : place], edges[place - 1 : place + 1])(edges[place])
        right = pieces.c[-1, place]
        if edges[place] == high:
            # The last knot belongs to the fitted range, as the first does.
            slopes[x == high] = left
        elif edges[place] != low and np.abs(left - right).max() > 1e-8 * np.abs(left).max():
            at_corner |= (rows := x == edges[place])
            slopes[rows] = (left + right) / 2
    return slopes, at_corner


def numerical_slopes(function: Callable[[Floats], Floats], x: Floats) -> tuple[Floats, Floats]:
    """A row-by-row function's derivatives, and a bound on the error of each.

    Central differences over shrinking steps are extrapolated by Richardson's rule, and each row
    keeps the step whose answer is nearest to the one before. The function gives a matrix.
    """
    best, errors = np.array(np.nan), np.array(np.inf)
    spread = float(np.nanstd(x)) or 1.0
    for scale in (np.full(len(x), spread), np.where(x == 0, 1.0, np.abs(x))):
        wider = earlier = np.array(np.nan)
        for power in range(2, 12):
            above, below = x + scale / 4**power, x - scale / 4**power
            upper, lower, width = function(above), function(below), (above - below)[:, None]
            central = (upper - lower) / width
            refined = central + (central - wider) / 15
            error = np.abs(refined - earlier) + 4e-16 * (np.abs(upper) + np.abs(lower)) / width
            best, errors = np.where(error < errors, refined, best), np.fmin(error, errors)
            wider, earlier = central, refined
    return best, errors
