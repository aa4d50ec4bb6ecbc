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
