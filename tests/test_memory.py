import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import memory


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setattr(memory, "most_bytes", lambda: 3.9e9)
    rng, rows = np.random.default_rng(0), np.arange(33_000)
    columns = {"x": rng.normal(size=len(rows)), "y": rng.normal(size=len(rows))}
    return pd.DataFrame(columns | {"g": rows % 11_000, "h": rows // 3})


@pytest.mark.parametrize(
    "call",
    [
        lambda d: linmod.MixedLM("y ~ x + (1 | g) + (1 | h)", d).fit(),
        lambda d: linmod.OLS("y ~ C(g % 9999)", d).fit(),
        lambda d: linmod.OLS("y ~ C(g % 9000)", pd.concat([d, d])).exog,
        lambda d: linmod.OLS("y ~ C(g % 600)", d).fit().t_test_pairwise("C(g % 600)"),
        lambda d: linmod.OLS("y ~ C(g % 600) | h", pd.concat([d] * 10)).fit(),
        lambda d: linmod.GLS("y ~ C(g % 600)", pd.concat([d] * 10), linmod.AR1()).fit(),
        lambda d: linmod.GLS("y ~ C(g % 600)", pd.concat([d] * 10), linmod.AR1(0.5)).fit(),
        lambda d: linmod.diagnostics.breusch_godfrey(linmod.OLS("y ~ x", d).fit(), 15_000),
        lambda d: linmod.OLS("y ~ x", d).fit().smoother_weights(d),
        lambda d: linmod.smoothers.Spline().fit(d.x, d.y).smoother_weights(d.x[:6000]),
    ],
)
def test_what_cannot_fit_is_refused(data, call):
    with pytest.raises(linmod.DataError, match=r"GB of memory, and at most 3\.9 GB"):
        call(data)


def test_a_limit_on_the_process_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**6, 10**6))
    assert 0 <= memory.most_bytes() <= 10**6


@pytest.fixture
def wide(monkeypatch):
    """A fit whose design would take 128 kB if it were dense, with room for less."""
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "most_bytes", lambda: 1e5)
    rng, rows = np.random.default_rng(0), np.arange(800)
    data = pd.DataFrame(
        {"y": rng.normal(size=800), "g": pd.Categorical(rows % 20), "h": rows // 40}
    )
    return linmod.OLS("y ~ g", data).fit(), data


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, _: fit.orthogonalize(),
        lambda fit, _: fit.get_influence().dfbetas,
        lambda fit, _: fit.permutation_test("g"),
        lambda fit, _: fit.wild_test("g[T.1] = 0"),
        lambda _, data: linmod.aov("y ~ g + Error(h)", data),
    ],
)
def test_a_dense_design_that_cannot_fit_is_refused(wide, call):
    with pytest.raises(linmod.DataError, match="GB of memory"):
        call(*wide)


def test_what_can_do_without_a_dense_design_does(wide, monkeypatch):
    fit, data = wide
    assert linmod.aov("y ~ g", data).table["F"].iloc[0] == pytest.approx(fit.fvalue)
    assert linmod.plots.dfbetas(fit, "g[T.1]").axes[0].collections
    plt.close("all")
    refitted = linmod.bootstrap(fit, draws=20).draws
    monkeypatch.undo()
    np.testing.assert_allclose(refitted, linmod.bootstrap(fit, draws=20).draws, atol=1e-12)
