"""One fit of every estimator, for the tests that hold for them all."""

import numpy as np
import pandas as pd

import linmod
from tests.support import autoregressive, random_frame

#: It has a factor, a transform that learns, an offset and an aliased column.
FORMULA = "y ~ x + scale(z) + a + I(2*x) + offset(t / 50)"


def frame():
    """With a missing value, labels for the rows, and a column that no model uses."""
    data = random_frame(11, 90).assign(secret=[f"person {k}" for k in range(90)])
    rng = np.random.default_rng(1)
    data["y"] += (
        rng.normal(size=15)[pd.factorize(data.g)[0]] + rng.normal(size=3)[pd.factorize(data.c)[0]]
    )
    data.loc[5, "x"] = np.nan
    return data.set_axis([f"row {k}" for k in range(90)])


def without_offset(formula):
    """An offset has no meaning once the response is transformed."""
    return formula.partition(" + offset")[0]


def weighted(formula, data):
    return linmod.WLS(formula, data, "w").fit()


ESTIMATORS = {
    "OLS": lambda f, d: linmod.OLS(f, d).fit(),
    "WLS": lambda f, d: linmod.WLS(f, d, "1 / w", freq_weights="f").fit(cov_type="HC3"),
    "clustered": lambda f, d: linmod.OLS(f, d).fit(
        cov_type="CR2", cov_kwds={"groups": np.array(d["g"])}
    ),
    "restricted": lambda f, d: weighted(f, d).restrict("a[T.q] = 1"),
    "absorbed": lambda f, d: weighted(f"{f} | c + b[w]", d),
    "one of several": lambda f, d: linmod.MultivariateOLS(
        f.replace("y ~", "cbind(f, y) ~"), d, weights="w"
    ).fit()["y"],
    "GLS": lambda f, d: linmod.GLS(f, d, autoregressive(len(d))).fit(),
    "AR1": lambda f, d: linmod.GLS(
        f, d, linmod.AR1(groups="g") * linmod.VarByGroup(groups="b")
    ).fit(),
    "AR": lambda f, d: linmod.GLS(
        f, d, linmod.AR(2, time=np.arange(len(d))) * linmod.VarPower(covariate="z + 1")
    ).fit(),
    "Exchangeable": lambda f, d: linmod.GLS(f, d, linmod.Exchangeable(groups="g"), weights="w").fit(
        reml=False
    ),
    "Ridge": lambda f, d: linmod.Ridge(f, d, weights="w").fit("gcv"),
    "Lasso": lambda f, d: linmod.Lasso(f, d, weights="w").fit(folds=3),
    "ElasticNet": lambda f, d: linmod.ElasticNet(f, d, weights="w", l1_ratio=0.3).fit(0.1),
    "SCAD": lambda f, d: linmod.SCAD(f, d, weights="w", screen=3).fit(0.1),
    "PCR": lambda f, d: linmod.PCR(f, d, weights="w").fit(2),
    "PLS": lambda f, d: linmod.PLS(f, d, weights="w").fit(folds=3),
    "RLM": lambda f, d: linmod.RLM(f, d, norm="bisquare", weights="w").fit(),
    "MM": lambda f, d: linmod.RLM(f, d, norm="mm", weights="w").fit(subsamples=100),
    "QuantReg": lambda f, d: linmod.QuantReg(f, d, weights="w").fit(0.4),
    "IV": lambda f, d: linmod.IV(f"{f} | w ~ g", d).fit(cov_type="HC1"),
    "MixedLM": lambda f, d: linmod.MixedLM(f"{f} + (1 | g)", d, weights="w").fit(),
    "crossed": lambda f, d: linmod.MixedLM(f"{f} + (1 + x | g) + (1 | c)", d).fit(),
    "lme": lambda f, d: linmod.MixedLM(
        f"{f} + (1 | g)", d, sigma=linmod.AR1() * linmod.VarByGroup(groups="b"), weights="w"
    ).fit(),
    "Kenward-Roger": lambda f, d: linmod.MixedLM(f"{f} + (1 | g) + (1 | c)", d).fit(
        df="kenward-roger"
    ),
    "Additive": lambda f, d: linmod.Additive(f"{f} + s(log(w)) + s(t, df=3)", d, weights="w").fit(),
    "boxcox": lambda f, d: linmod.boxcox(weighted(without_offset(f), d)).refit(),
    "boxcox of AR1": lambda f, d: linmod.boxcox(
        linmod.GLS(without_offset(f), d, linmod.AR1()).fit()
    ).refit(0),
    "stabilized": lambda f, d: linmod.stabilize_variance(
        linmod.OLS(without_offset(f), d).fit(), lambda m: 1 + m
    ).refit(),
    "both sides": lambda f, d: linmod.transform_both_sides(weighted(f, d)),
    "box_tidwell": lambda f, d: linmod.box_tidwell(weighted(f"{f} + w", d), "w").refit(),
    "ace": lambda f, d: linmod.ace(f.partition(" + I(2")[0], d, weights="w"),
    "avas": lambda f, d: linmod.avas(f.partition(" + I(2")[0], d, weights="w"),
}
