"""Families of contrasts, the single-step adjustment and letters."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import special

from linmod import OLS, OptionError, RankWarning
from linmod.effects.families import letters
from linmod.inference.maximum import maximum_tail
from tests.support import close, random_frame, with_empty_cell

DATA = random_frame(2, 90)
SIZES = np.array([0.5, 1.5, 2.5, 3.5, 6, 12])


@pytest.mark.parametrize("count", [2, 3, 6, 20])
def test_the_tail_for_contrasts_with_a_control(count):
    """Their correlations are products, which leaves an integral in one dimension."""
    shares = np.linspace(0.3, 0.9, count)
    common = np.arange(-20, 20, 0.02)[:, None, None]
    ends = [(sign * shares * common - SIZES[:, None]) / np.sqrt(1 - shares**2) for sign in (1, -1)]
    with np.errstate(divide="ignore"):
        some = -np.expm1(np.log1p(-np.minimum(special.ndtr(ends).sum(axis=0), 1)).sum(axis=2))
    expected = np.exp(-(common.ravel() ** 2) / 2) @ some * 0.02 / np.sqrt(2 * np.pi)
    found = maximum_tail(np.outer(shares, shares) + np.diag(1 - shares**2))(SIZES)
    close(found, expected, rtol=2e-5 if count < 4 else 1e-3)


def test_single_step_is_tukeys_method_in_a_balanced_design():
    data = pd.DataFrame({"g": np.repeat(list("abcde"), 3), "y": DATA.x[:15] + np.arange(15) / 2})
    means = OLS("y ~ g", data).fit().marginal_means("g")
    close(means.pairwise("single-step"), means.pairwise("tukey"), rtol=2e-4, atol=1e-4)


def test_repeated_contrasts_count_once():
    means = OLS("y ~ a + x", DATA).fit().marginal_means("a")
    twice = means.contrast([[1, -1, 0], [-2, 2, 0], [0, 0, 0]], "single-step")
    close(twice.iloc[0], means.contrast([1, -1, 0]))
    with pytest.warns(RankWarning):
        means = OLS("y ~ a * b", with_empty_cell()).fit().marginal_means("a")
    close(means.pairwise("single-step").iloc[2], means.pairwise("none").iloc[2])


def test_named_families():
    fit = OLS("y ~ a * b * c", DATA).fit()
    control = fit.marginal_means("a").contrast("control", reference="q")
    assert control.index.tolist() == ["p - q", "r - q"]
    interactions = fit.marginal_means(["a", "b", "c"]).contrast("interaction")
    close(
        interactions.estimate["(p - q) by (u - v) by (h - k)"], -fit.params["a[T.q]:b[T.v]:c[T.k]"]
    )
    fit = OLS("y ~ C(i)", DATA).fit()
    trends = fit.marginal_means("i").contrast("polynomial")
    books = fit.marginal_means("i").contrast([[-3, -1, 1, 3], [1, -1, -1, 1], [-1, 3, -3, 1]])
    close(trends, books)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.marginal_means("a").contrast("controls"), "control"),
        (lambda fit: fit.marginal_means("a").contrast("interaction"), "two factors"),
        (lambda fit: fit.marginal_means(["a", "b"]).contrast("polynomial"), "one factor"),
        (lambda fit: fit.marginal_means("a").contrast("control", reference="s"), "levels are"),
        (lambda fit: fit.marginal_means("a").contrast("consecutive", reference="p"), "Leave it"),
        (lambda fit: fit.marginal_means("a").pairwise("dunnett"), "control"),
        (lambda fit: fit.slopes("x").contrast("control"), "at least 2"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(OptionError, match=words):
        call(OLS("y ~ a + b + x", DATA).fit())


def test_letters_are_shared_just_by_pairs_that_do_not_differ():
    rng = np.random.default_rng(0)
    for count in rng.integers(2, 9, 200):
        pairs = list(combinations(range(count), 2))
        differing = [pair for pair in pairs if rng.random() < 0.5]
        found = letters(values := rng.normal(size=count), differing)
        assert [(i, j) for i, j in pairs if not set(found[i]) & set(found[j])] == differing
        assert all(found) and "a" in found[values.argmin()]


def test_letters_within_groups():
    data = DATA.assign(y=DATA.x + 3 * (DATA.a == "q") * np.where(DATA.b == "u", 1, -1))
    table = OLS("y ~ a * b", data).fit().marginal_means("a", by="b").letters()
    assert "".join(table.letters) == "ababab"
