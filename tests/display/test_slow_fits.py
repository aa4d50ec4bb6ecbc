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


CALLS = {
    "Profile likelihood": lambda fit, _: linmod.transform_both_sides(fit),
    "Variance power": lambda fit, _: linmod.stabilize_variance(fit),
    "Box-Tidwell": lambda fit, _: linmod.box_tidwell(fit, "x"),
    "Transformations": lambda _, data: linmod.ace("y ~ x", data),
    "Robust search": lambda _, data: linmod.RLM("y ~ x", data, norm="mm").fit(),
    "Fitting": lambda _, data: linmod.fit_by("y ~ x", data, "g"),
    "HAC": lambda fit, _: fit.get_robustcov_results("HAC", maxlags=2),
    "CR2": lambda fit, _: fit.get_robustcov_results("CR2", groups="h"),
    "Durbin-Watson": lambda fit, _: linmod.diagnostics.durbin_watson(fit),
    "Diagnosis": lambda fit, _: fit.diagnose(),
    "Comparisons": lambda fit, _: fit.comparisons("g"),
    "Adjusting": lambda fit, _: fit.marginal_means("g").contrast("control", "dunnett"),
    "Degrees of freedom": lambda fit, _: fit.get_robustcov_results("CR2", groups="h").tidy(),
}


@pytest.mark.parametrize("title", CALLS)
def test_a_slow_call_shows_progress(title, capsys, monkeypatch):
    rng, rows = np.random.default_rng(0), np.arange(200)
    data = pd.DataFrame(
        {"x": rng.uniform(1, 5, 200), "g": pd.Categorical(rows % 4), "h": rows // 5}
    )
    data["y"] = (2 + data.x) * rng.lognormal(0, 0.1, 200)
    fit = linmod.OLS("y ~ x + g", data).fit()
    monkeypatch.setattr(progress, "SILENT_SECONDS", 0.0)
    CALLS[title](fit, data)
    assert title in capsys.readouterr().err
