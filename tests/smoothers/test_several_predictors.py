import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.smoothers import NearestNeighbours, Spline
from tests.support import close


def sample(n=120, on_grid=False):
    rng = np.random.default_rng(0)
    x = rng.integers(4, size=(n, 3)) if on_grid else rng.uniform(0, 4, size=(n, 3))
    return x, np.sin(x[:, 0]) + x[:, 1] + rng.normal(size=n), rng.uniform(0.5, 2, n)


def brute_force(x, targets, k, weights):
    squares = np.square(targets[:, None] - x).sum(axis=2)
    reach = np.sort(squares, axis=1)[:, [int(np.ceil(k)) - 1]]
    inside, tied = squares < reach, squares == reach
    shares = (inside + tied * ((k - inside.sum(axis=1)) / tied.sum(axis=1))[:, None]) * weights
    return shares / shares.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("k", [1, 2.5, 9, 120])
@pytest.mark.parametrize("on_grid", [False, True])
def test_agrees_with_brute_force(k, on_grid):
    x, y, w = sample(on_grid=on_grid)
    curve, new = NearestNeighbours(k=k).fit(x, y, weights=w), x[:30] + 0.5
    hat = brute_force(x, x, k, w)
    close(curve.fittedvalues, hat @ y)
    close(curve.df, np.trace(hat))
    close(curve.predict(new), brute_force(x, new, k, w) @ y)
    close(curve.smoother_weights(new), brute_force(x, new, k, w), 1e-12)


@pytest.mark.parametrize("unit", [0.1, 1e-200, 1e200])
def test_ties_survive_a_change_of_units(unit):
    x, y, _ = sample(on_grid=True)
    smoother = NearestNeighbours(k=7)
    close(smoother.fit((x + 100) * unit, y).fittedvalues, smoother.fit(x, y).fittedvalues)


def test_one_column_is_one_predictor_and_frequencies_repeat_rows():
    x, y, _ = sample()
    smoother, counts = NearestNeighbours(k=6), np.arange(120) % 3
    close(smoother.fit(x[:, :1], y).fittedvalues, smoother.fit(x[:, 0], y).fittedvalues)
    counted = smoother.fit(x, y, freq_weights=counts)
    repeated = smoother.fit(x.repeat(counts, axis=0), y.repeat(counts))
    close(counted.fittedvalues, repeated.predict(x))
    close(counted.gcv, repeated.gcv)


def test_df_and_gcv_set_the_size():
    x, y, w = sample()
    close(NearestNeighbours(df=9).fit(x, y, weights=w).df, 9)
    scores = {k: NearestNeighbours(k=k).fit(x, y).gcv for k in range(2, 60)}
    assert NearestNeighbours().fit(x, y).k == min(scores, key=scores.get)


def test_columns_are_matched_by_name():
    x, y, _ = sample()
    frame = pd.DataFrame(x, columns=["a", "b", "c"])
    curve = NearestNeighbours(k=5).fit(frame, y)
    close(curve.predict(frame[["c", "a", "b"]].assign(other="text")), curve.fittedvalues)
    close(curve.predict({"c": [1, 1], "b": [2, np.nan], "a": [3, 3]})[1], np.nan)
    with pytest.raises(linmod.DataError, match=r"lacks .?b"):
        curve.predict(frame[["a", "c"]])
    with pytest.raises(linmod.DataError, match="with 3 columns"):
        curve.predict([1, 2, 3])


def test_bad_input():
    x, y, _ = sample()
    frame = pd.DataFrame(x, columns=["a", "b", "c"])
    for bad, message in [
        (frame.assign(b="text"), "Column 'b' of x must be real numbers"),
        (frame.assign(c=np.nan), "Column 'c' of x is nan at position 0"),
        (0 * x, "two distinct values"),
    ]:
        with pytest.raises(linmod.DataError, match=message):
            NearestNeighbours(k=3).fit(bad, y)
    with pytest.raises(linmod.OptionError, match="more than the 120 observations"):
        NearestNeighbours(k=121).fit(x, y)
    with pytest.raises(linmod.DataError, match="one column"):
        Spline().fit(x, y)
