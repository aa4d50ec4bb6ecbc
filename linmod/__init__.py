"""Linear models written as formulas.

>>> import linmod
>>> wages = linmod.datasets.load("wages")
>>> fit = linmod.OLS("log(wage) ~ education*experience + C(ethnicity)", data=wages).fit()
>>> fit.terms
['education', 'experience', 'C(ethnicity)', 'education:experience']
"""

import importlib
from typing import TYPE_CHECKING

from linmod.errors import did_you_mean
from linmod.estimators import exports
from linmod.version import __version__ as __version__

# Each name loads on first use, which keeps `import linmod` quick.
_PACKAGES = "datasets", "diagnostics", "plots", "smoothers"
_EXPORTS = {
    "base.compare": ("ModelComparison", "compare"),
    "base.prediction": ("PredictionResults",),
    "base.region": ("Ellipsoid",),
    "design.arrays": ("add_constant",),
    "display.frame": ("Table",),
    "errors": (
        *("ArgumentError", "ConvergenceWarning", "DataError", "DataWarning", "DependencyError"),
        *("FormulaError", "FormulaWarning", "InferenceError", "InferenceWarning"),
        *("LinmodError", "LinmodWarning", "ModelFileError", "OptionError", "RankWarning"),
    ),
    "effects.marginal": ("MarginalMeans",),
    "inference.result": ("HypothesisTest",),
    "loading.load": ("load",),
    "partitions.chunks": ("Chunks",),
    "report.summary": ("Summary",),
    "resampling.bootstrap": ("bootstrap",),
    "resampling.results": ("BootstrapResults",),
    "scikit_learn": ("FormulaRegressor",),
    "selection.stepwise": ("StepwiseResults", "stepwise"),
    "selection.subsets": ("BestSubsets", "best_subsets"),
    "selection.validation": ("cross_validate",),
    **{f"estimators.{module}": names for module, names in exports.EXPORTS.items()},
}
# What to use in place of R's functions.
_OTHER_NAMES = {
    "lm": "OLS(formula, data).fit()",
    **dict.fromkeys(("lmer", "lme"), "MixedLM(formula, data).fit()"),
    "rq": "QuantReg(formula, data).fit(q)",
    "gam": "Additive(formula, data).fit()",
    "glmnet": "Lasso, Ridge or ElasticNet",
    "anova": "fit.anova(), or anova_lm() for several fits",
    "step": "stepwise()",
    **dict.fromkeys(("manova", "MANOVA"), "MultivariateOLS(formula, data).fit().manova()"),
}

if TYPE_CHECKING:
    from linmod import (
        datasets as datasets,
        diagnostics as diagnostics,
        plots as plots,
        smoothers as smoothers,
    )
    from linmod.base.compare import ModelComparison as ModelComparison, compare as compare
    from linmod.base.prediction import PredictionResults as PredictionResults
    from linmod.base.region import Ellipsoid as Ellipsoid
    from linmod.design.arrays import add_constant as add_constant
    from linmod.display.frame import Table as Table
    from linmod.effects.marginal import MarginalMeans as MarginalMeans
    from linmod.errors import (
        ArgumentError as ArgumentError,
        ConvergenceWarning as ConvergenceWarning,
        DataError as DataError,
        DataWarning as DataWarning,
        DependencyError as DependencyError,
        FormulaError as FormulaError,
        FormulaWarning as FormulaWarning,
        InferenceError as InferenceError,
        InferenceWarning as InferenceWarning,
        LinmodError as LinmodError,
        LinmodWarning as LinmodWarning,
        ModelFileError as ModelFileError,
        OptionError as OptionError,
        RankWarning as RankWarning,
    )
    from linmod.estimators.exports import *  # noqa: F403
    from linmod.inference.result import HypothesisTest as HypothesisTest
    from linmod.loading.load import load as load
    from linmod.partitions.chunks import Chunks as Chunks
    from linmod.report.summary import Summary as Summary
    from linmod.resampling.bootstrap import bootstrap as bootstrap
    from linmod.resampling.results import BootstrapResults as BootstrapResults
    from linmod.scikit_learn import FormulaRegressor as FormulaRegressor
    from linmod.selection.stepwise import StepwiseResults as StepwiseResults, stepwise as stepwise
    from linmod.selection.subsets import BestSubsets as BestSubsets, best_subsets as best_subsets
    from linmod.selection.validation import cross_validate as cross_validate
else:
    __all__ = sorted([*_PACKAGES, *(name for names in _EXPORTS.values() for name in names)])

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return importlib.import_module(f"linmod.{name}")
        for module, names in _EXPORTS.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"linmod.{module}"), name)
                return globals()[name]
        hint = (
            f" Use {_OTHER_NAMES[name]}." if name in _OTHER_NAMES else did_you_mean(name, __all__)
        )
        raise AttributeError(f"module 'linmod' has no attribute {name!r}.{hint}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
