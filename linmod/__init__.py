"""Linear models written as formulas.

>>> import linmod
>>> wages = linmod.datasets.load("wages")
>>> fit = linmod.OLS("log(wage) ~ education*experience + C(ethnicity)", data=wages).fit()
>>> fit.terms
['education', 'experience', 'C(ethnicity)', 'education:experience']
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from linmod import datasets
from linmod.design.arrays import add_constant
from linmod.errors import (
    ArgumentError,
    DataError,
    DataWarning,
    DependencyError,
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
from linmod.inference.result import HypothesisTest
from linmod.models.linear import GLS, OLS, WLS, gls, ols, wls
from linmod.models.prediction import PredictionResults
from linmod.models.region import Ellipsoid
from linmod.models.results import RegressionResults, anova_lm
from linmod.report.summary import Summary

if TYPE_CHECKING:
    from linmod import diagnostics, plots

__version__ = "0.1.0"

__all__ = [
    "GLS",
    "OLS",
    "WLS",
    "ArgumentError",
    "DataError",
    "DataWarning",
    "DependencyError",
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
    "diagnostics",
    "gls",
    "ols",
    "plots",
    "wls",
]


def __getattr__(name: str) -> ModuleType:
    # These load on first use, which keeps `import linmod` quick.
    if name in ("diagnostics", "plots"):
        return importlib.import_module(f"linmod.{name}")
    raise AttributeError(f"module 'linmod' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
