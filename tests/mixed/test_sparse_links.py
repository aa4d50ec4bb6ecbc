import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.estimators.mixed import system
from tests.support import close


@pytest.mark.parametrize("terms", ["(1 | g) + (1 | h)", "(1 + x | g) + (1 + x | h)"])
def test_every_route_for_crossed_factors_gives_the_same_fit(terms, monkeypatch):
    rng = np.random.default_rng(0)
    g, h, x = rng.integers(70, size=500), rng.integers(25, size=500), rng.normal(size=500)
    effects = rng.normal(size=(70, 2))[g] + rng.normal(size=(25, 2))[h]
    y = effects[:, 0] + effects[:, 1] * x + rng.normal(size=500)
    data = pd.DataFrame({"y": y, "x": x, "g": g, "h": h})

    def answers():
        fit = linmod.MixedLM(f"y ~ x + {terms}", data).fit()
        return [fit.llf, *fit.bse_fe, *fit.tidy().df, *fit.fittedvalues]

    dense = answers()
    monkeypatch.setattr(system, "_SMALL", 0)
    monkeypatch.setattr(system, "_FULL", 2.0)
    close(answers(), dense, rtol=1e-6)
    monkeypatch.setattr(system, "_MOST_PAIRS", 0)
    close(answers(), dense, rtol=1e-6)
