"""Linear models written as formulas.

>>> import linmod
>>> wages = linmod.datasets.load("wages")
>>> fit = linmod.OLS("log(wage) ~ education*experience + C(ethnicity)", data=wages).fit()
>>> fit.terms
['education', 'experience', 'C(ethnicity)', 'education:experience']
"""

import importlib
from typing import TYPE_CHECKING

from linmod import datasets
from linmod.base.anova import anova_lm
from linmod.base.prediction import PredictionResults
from linmod.base.region import Ellipsoid
from linmod.design.arrays import add_constant
from linmod.errors import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    DependencyError,
    FormulaError,
    FormulaWarning,
    InferenceError,
    InferenceWarning,
    LinmodError,
    LinmodWarning,
    ModelFileError,
    OptionError,
    RankWarning,
)
from linmod.estimators.gls.model import GLS, gls
from linmod.estimators.linear.models import OLS, WLS, ols, wls
from linmod.estimators.linear.results import RegressionResults
from linmod.estimators.linear.statistics import Orthogonalization
from linmod.inference.coded_terms import PairwiseTests, TermTests
from linmod.inference.marginal import MarginalMeans
from linmod.inference.result import HypothesisTest
from linmod.report.summary import Summary
from linmod.version import __version__ as __version__

if TYPE_CHECKING:
    from linmod import diagnostics, plots, smoothers
    from linmod.base.compare import ModelComparison, compare
    from linmod.display.frame import Table
    from linmod.estimators.gls.results import GLSResults
    from linmod.estimators.gls.structures import AR, AR1, Exchangeable, VarByGroup, VarPower
    from linmod.estimators.mixed.model import MixedLM, mixedlm
    from linmod.estimators.mixed.results import MixedLMResults
    from linmod.estimators.penalized.models import SCAD, ElasticNet, Lasso, Ridge
    from linmod.estimators.penalized.results import PenalizedPath, PenalizedResults
    from linmod.estimators.robust.quantile import QuantReg, QuantRegResults, quantreg
    from linmod.estimators.robust.rlm import RLM, RLMResults, rlm
    from linmod.loading.load import load
    from linmod.partitions.chunks import Chunks
    from linmod.selection.stepwise import StepwiseResults, stepwise
    from linmod.selection.subsets import BestSubsets, best_subsets
    from linmod.selection.validation import cross_validate


__all__ = [
    "AR",
    "AR1",
    "GLS",
    "OLS",
    "RLM",
    "SCAD",
    "WLS",
    "Additive",
    "AdditiveResults",
    "AlternatingResults",
    "ArgumentError",
    "BestSubsets",
    "BothSidesResults",
    "BoxCox",
    "BoxTidwell",
    "Chunks",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DependencyError",
    "ElasticNet",
    "Ellipsoid",
    "Exchangeable",
    "FormulaError",
    "FormulaWarning",
    "GLSResults",
    "HypothesisTest",
    "InferenceError",
    "InferenceWarning",
    "Lasso",
    "LinmodError",
    "LinmodWarning",
    "MarginalMeans",
    "MixedLM",
    "MixedLMResults",
    "ModelComparison",
    "ModelFileError",
    "OptionError",
    "Orthogonalization",
    "PairwiseTests",
    "PenalizedPath",
    "PenalizedResults",
    "PredictionResults",
    "QuantReg",
    "QuantRegResults",
    "RLMResults",
    "RankWarning",
    "RegressionResults",
    "Ridge",
    "StepwiseResults",
    "Summary",
    "Table",
    "TermTests",
    "Transformation",
    "TransformedPrediction",
    "TransformedResults",
    "VarByGroup",
    "VarPower",
    "VarianceStabilizer",
    "ace",
    "add_constant",
    "anova_lm",
    "avas",
    "best_subsets",
    "box_tidwell",
    "boxcox",
    "compare",
    "cross_validate",
    "datasets",
    "diagnostics",
    "gls",
    "load",
    "mixedlm",
    "ols",
    "plots",
    "quantreg",
    "rlm",
    "smoothers",
    "stabilize_variance",
    "stepwise",
    "transform_both_sides",
    "wls",
]


# These load on first use, which keeps `import linmod` quick.
_LAZY = {
    "display.frame": ("Table",),
    "base.compare": ("ModelComparison", "compare"),
    "selection.stepwise": ("StepwiseResults", "stepwise"),
    "selection.subsets": ("BestSubsets", "best_subsets"),
    "selection.validation": ("cross_validate",),
    "estimators.penalized.models": ("SCAD", "ElasticNet", "Lasso", "Ridge"),
    "estimators.penalized.results": ("PenalizedPath", "PenalizedResults"),
    "loading.load": ("load",),
    "partitions.chunks": ("Chunks",),
    "estimators.gls.structures": ("AR", "AR1", "Exchangeable", "VarByGroup", "VarPower"),
    "estimators.gls.results": ("GLSResults",),
    "estimators.robust.rlm": ("RLM", "RLMResults", "rlm"),
    "estimators.robust.quantile": ("QuantReg", "QuantRegResults", "quantreg"),
    "estimators.mixed.model": ("MixedLM", "mixedlm"),
    "estimators.mixed.results": ("MixedLMResults",),
    "estimators.additive.model": ("Additive",),
    "estimators.additive.results": ("AdditiveResults",),
    "estimators.transform.boxcox": ("BoxCox", "boxcox"),
    "estimators.transform.tidwell": ("BoxTidwell", "box_tidwell"),
    "estimators.transform.both_sides": ("BothSidesResults", "transform_both_sides"),
    "estimators.transform.stabilize": ("VarianceStabilizer", "stabilize_variance"),
    "estimators.transform.functions": ("Transformation",),
    "estimators.transform.prediction": ("TransformedPrediction",),
    "estimators.transform.results": ("TransformedResults",),
    "estimators.alternating.results": ("AlternatingResults",),
    "estimators.alternating.methods": ("ace", "avas"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("diagnostics", "plots", "smoothers"):
            return importlib.import_module(f"linmod.{name}")
        for module, names in _LAZY.items():
            if name in names:
                return getattr(importlib.import_module(f"linmod.{module}"), name)
        raise AttributeError(f"module 'linmod' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
