"""The search for the level with the least criterion."""

import math

import pytest

from linmod.smoothers.search import least


def two_dips(level):
    """The deeper is at 7, and there is another at -9."""
    return -math.exp(-((level - 7) ** 2) / 8) - 0.8 * math.exp(-((level + 9) ** 2) / 8)


@pytest.mark.parametrize("guess", [None, 7.0, 6.5, 8.9, -9.0, 30.0])
def test_a_guess_does_not_change_the_answer(guess):
    assert least(two_dips, (-30, 30), guess=guess) == pytest.approx(7, abs=1e-6)


@pytest.mark.parametrize("guess", [None, 0.0, 2.9])
def test_a_criterion_that_falls_all_the_way_to_a_bound(guess):
    assert least(lambda level: math.exp(-level), (-3, 3), guess=guess) == 3
