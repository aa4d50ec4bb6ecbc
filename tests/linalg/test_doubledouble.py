from fractions import Fraction

import numpy as np
import pytest

from linmod.linalg.doubledouble import DoubleDouble


def exact(values):
    pairs = zip(np.ravel(values.high), np.ravel(values.low), strict=True)
    return np.array([Fraction(high) + Fraction(low) for high, low in pairs])


def draw(rng, size):
    high = rng.normal(size=size) * 10.0 ** rng.integers(-5, 5, size)
    return DoubleDouble.sum_of(high, high * rng.normal(size=size) * 1e-17)


@pytest.mark.parametrize("seed", range(3))
def test_arithmetic_keeps_thirty_digits(seed):
    rng = np.random.default_rng(seed)
    first, second = draw(rng, 200), draw(rng, 200)
    a, b = exact(first), exact(second)
    assert np.all(abs(exact(first * second) - a * b) <= 1e-30 * abs(a * b))
    assert np.all(abs(exact(first - second) - (a - b)) <= 1e-30 * (abs(a) + abs(b)))


@pytest.mark.parametrize("seed", range(3))
def test_sums_survive_cancellation(seed):
    rng = np.random.default_rng(seed)
    values, groups = draw(rng, 1000), rng.integers(0, 4, 1000)
    terms = exact(values)
    assert abs(exact(values.total())[0] - terms.sum()) <= 1e-28 * abs(terms).sum()
    for group, total in enumerate(exact(values.group_totals(groups, 5))):
        members = terms[groups == group]
        assert abs(total - members.sum()) <= 1e-28 * abs(members).sum()
