"""Linear models written as formulas.

>>> import linmod
>>> wages = linmod.datasets.load("wages")
>>> fit = linmod.OLS("log(wage) ~ education*experience + C(ethnicity)", data=wages).fit()
>>> fit.terms
['education', 'experience', 'C(ethnicity)', 'education:experience']
"""

from linmod import datasets
from linmod.design.arrays import add_constant
from linmod.errors import (
    ArgumentError,
    DataError,
    DataWarning,
    FormulaError,
    FormulaWarning,
    InferenceError,
    InferenceWarning,
    LinmodError,
    LinmodWarning,
    OptionError,
    RankWarning,
)
from linmod.inference.marginal import MarginalMeans
from linmod.inference.region import Ellipsoid
from linmod.inference.result import HypothesisTest
from linmod.models.linear import GLS, OLS, WLS, gls, ols, wls
from linmod.models.prediction import PredictionResults
from linmod.models.results import RegressionResults, anova_lm
from linmod.report.summary import Summary

__version__ = "0.1.0"

__all__ = [
    "GLS",
    "OLS",
    "WLS",
    "ArgumentError",
    "DataError",
    "DataWarning",
    "Ellipsoid",
    "FormulaError",
    "FormulaWarning",
    "HypothesisTest",
    "InferenceError",
    "InferenceWarning",
    "LinmodError",
    "LinmodWarning",
    "MarginalMeans",
    "OptionError",
    "PredictionResults",
    "RankWarning",
    "RegressionResults",
    "Summary",
    "add_constant",
    "anova_lm",
    "datasets",
    "gls",
    "ols",
    "wls",
]
