"""Checks of a fit's assumptions. Each test takes results and returns a `HypothesisTest`.

Tests of weighted and generalized fits examine the whitened residuals, which should be
independent and alike.

>>> import linmod
>>> fit = linmod.OLS("wage ~ education + age", linmod.datasets.load("wages")).fit()
>>> linmod.diagnostics.breusch_pagan(fit).df
2
"""

from linmod.diagnostics.collinearity import Collinearity
from linmod.diagnostics.diagnosis import Check, Diagnosis
from linmod.diagnostics.independence import (
    acf,
    breusch_godfrey,
    durbin_watson,
    ljung_box,
    runs_test,
)
from linmod.diagnostics.influence import Influence, LocalInfluence
from linmod.diagnostics.linearity import lack_of_fit, reset
from linmod.diagnostics.normality import (
    anderson_darling,
    jarque_bera,
    lilliefors,
    pearson_chi2,
    shapiro_wilk,
)
from linmod.diagnostics.variance import breusch_pagan, cook_weisberg, levene, white

__all__ = [
    "Check",
    "Collinearity",
    "Diagnosis",
    "Influence",
    "LocalInfluence",
    "acf",
    "anderson_darling",
    "breusch_godfrey",
    "breusch_pagan",
    "cook_weisberg",
    "durbin_watson",
    "jarque_bera",
    "lack_of_fit",
    "levene",
    "lilliefors",
    "ljung_box",
    "pearson_chi2",
    "reset",
    "runs_test",
    "shapiro_wilk",
    "white",
]
