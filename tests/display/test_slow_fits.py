import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.display import progress


@pytest.mark.parametrize(
    ("name", "formula", "title"),
    [
        ("RLM", "y ~ x", "Robust fit"),
        ("QuantReg", "y ~ x", "Quantile fit"),
        ("MixedLM", "y ~ x + (1 | g)", "Mixed model"),
    ],
)
def test_a_slow_fit_counts_its_steps(name, formula, title, capsys, monkeypatch):
    rng, g = np.random.default_rng(0), np.arange(5000) % 80
    data = pd.DataFrame({"x": rng.normal(size=5000), "y": rng.normal(g % 3), "g": g})
    monkeypatch.setattr(progress, "SILENT_SECONDS", 0.0)
    getattr(linmod, name)(formula, data).fit()
    assert title in capsys.readouterr().err
