"""Against nlme::gls on real data; see tests/reference/gls.R."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.estimators.gls import structures
from tests.support import REFERENCE, close, reference


@cache
def load(name):
    if name not in ("huron", "ovary"):
        return linmod.datasets.load(name)
    data = pd.read_csv(REFERENCE / "data" / f"{name}.csv")
    return data.assign(day=data.groupby("mare").cumcount() + 1) if name == "ovary" else data


@pytest.mark.parametrize("case", reference("gls"), ids=lambda case: case["sigma"])
def test_fit(case):
    data = load(case["data"])
    data = data[eval(case["keep"], {"i": np.arange(1, len(data) + 1)})]
    sigma = eval(case["sigma"], dict(vars(structures)))
    fit = linmod.GLS(case["formula"], data, sigma, weights=case["weights"]).fit(reml=case["reml"])
    assert fit.converged and not fit.on_boundary

    # nlme's optimizer leaves five digits or more, and the likelihood is flat at its peak. With a
    # power of the mean it is not at a peak in the coefficients, so their error reaches it.
    slack = 2e-5 if "VarPower()" in case["sigma"] or "VarPower(1)" in case["sigma"] else 1e-8
    close(fit.llf, case["llf"], 0, slack)
    close(fit.params, case["params"], 1e-5)
    close(fit.bse, case["bse"], 1e-5)
    close(fit.anova(1).F[:-1], case["F"], 2e-5)
    # R counts the variance as a parameter.
    close(fit.aic + 2, case["aic"], 0, 2 * slack)
    close(fit.bic + np.log(fit.df_resid if fit.reml else fit.nobs), case["bic"], 0, 2 * slack)

    table, expected = fit.sigma_conf_int(), np.array(case["intervals"])
    close(table.estimate, expected[:, 1], 1e-4)
    if "Exchangeable" not in case["sigma"] and case["data"] != "penguins":
        close(fit.wresid[:6] / table.estimate.iloc[-1], case["normalized"], 0, 1e-4)
    # nlme's intervals for these are on another scale; see docs/reference/differences.md.
    rows = slice(-1, None) if "AR(" in case["sigma"] or "'time'" in case["sigma"] else slice(None)
    limits, expected = table[["lower", "upper"]].to_numpy()[rows], expected[rows][:, [0, 2]]
    # nlme's Hessian is from one-sided differences, and good to about two digits.
    assert np.all(np.abs(limits - expected) < 0.02 * np.ptp(expected, axis=1, keepdims=True))
