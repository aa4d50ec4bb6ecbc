"""The public names of the estimators, each of which loads on first use."""

import importlib
from typing import TYPE_CHECKING, Any

#: By module. A name that is listed here is `linmod.<name>`, and `load` can rebuild it.
EXPORTS = {
    "additive.model": ("Additive",),
    "additive.results": ("AdditiveResults",),
    "alternating.model": ("ace", "avas"),
    "alternating.results": ("AlternatingResults",),
    "components.models": ("PCR", "PLS"),
    "components.results": ("ComponentResults",),
    "experiments.model": ("aov",),
    "experiments.results": ("AovResults",),
    "gls.model": ("GLS", "gls"),
    "gls.results": ("GLSResults",),
    "gls.structures": ("AR", "AR1", "Exchangeable", "VarByGroup", "VarPower"),
    "grouped.model": ("fit_by",),
    "grouped.results": ("GroupedResults",),
    "instrumental.anderson_rubin": ("AndersonRubin",),
    "instrumental.model": ("IV",),
    "instrumental.results": ("IVResults",),
    "linear.anova": ("anova_lm",),
    "linear.compatibility": ("PairwiseTests", "TermTests"),
    "linear.models": ("OLS", "WLS", "ols", "wls"),
    "linear.results": ("Orthogonalization", "RegressionResults"),
    "mixed.model": ("MixedLM", "mixedlm"),
    "mixed.results": ("MixedLMResults",),
    "multivariate.model": ("MultivariateOLS",),
    "multivariate.results": ("MultivariateResults",),
    "penalized.models": ("SCAD", "ElasticNet", "Lasso", "Ridge"),
    "penalized.results": ("PenalizedPath", "PenalizedResults"),
    "quantile.model": ("QuantReg", "quantreg"),
    "quantile.results": ("QuantRegResults",),
    "robust.model": ("RLM", "rlm"),
    "robust.results": ("RLMResults",),
    "transform.both_sides": ("BothSidesResults", "transform_both_sides"),
    "transform.boxcox": ("BoxCox", "boxcox"),
    "transform.functions": ("Transformation",),
    "transform.prediction": ("TransformedPrediction",),
    "transform.results": ("TransformedResults",),
    "transform.stabilize": ("VarianceStabilizer", "stabilize_variance"),
    "transform.tidwell": ("BoxTidwell", "box_tidwell"),
}

# The same again, for editors and type checkers.
if TYPE_CHECKING:
    from linmod.estimators.additive.model import Additive as Additive
    from linmod.estimators.additive.results import AdditiveResults as AdditiveResults
    from linmod.estimators.alternating.model import ace as ace, avas as avas
    from linmod.estimators.alternating.results import AlternatingResults as AlternatingResults
    from linmod.estimators.components.models import PCR as PCR, PLS as PLS
    from linmod.estimators.components.results import ComponentResults as ComponentResults
    from linmod.estimators.experiments.model import aov as aov
    from linmod.estimators.experiments.results import AovResults as AovResults
    from linmod.estimators.gls.model import GLS as GLS, gls as gls
    from linmod.estimators.gls.results import GLSResults as GLSResults
    from linmod.estimators.gls.structures import (
        AR as AR,
        AR1 as AR1,
        Exchangeable as Exchangeable,
        VarByGroup as VarByGroup,
        VarPower as VarPower,
    )
    from linmod.estimators.grouped.model import fit_by as fit_by
    from linmod.estimators.grouped.results import GroupedResults as GroupedResults
    from linmod.estimators.instrumental.anderson_rubin import AndersonRubin as AndersonRubin
    from linmod.estimators.instrumental.model import IV as IV
    from linmod.estimators.instrumental.results import IVResults as IVResults
    from linmod.estimators.linear.anova import anova_lm as anova_lm
    from linmod.estimators.linear.compatibility import (
        PairwiseTests as PairwiseTests,
        TermTests as TermTests,
    )
    from linmod.estimators.linear.models import OLS as OLS, WLS as WLS, ols as ols, wls as wls
    from linmod.estimators.linear.results import (
        Orthogonalization as Orthogonalization,
        RegressionResults as RegressionResults,
    )
    from linmod.estimators.mixed.model import MixedLM as MixedLM, mixedlm as mixedlm
    from linmod.estimators.mixed.results import MixedLMResults as MixedLMResults
    from linmod.estimators.multivariate.model import MultivariateOLS as MultivariateOLS
    from linmod.estimators.multivariate.results import MultivariateResults as MultivariateResults
    from linmod.estimators.penalized.models import (
        SCAD as SCAD,
        ElasticNet as ElasticNet,
        Lasso as Lasso,
        Ridge as Ridge,
    )
    from linmod.estimators.penalized.results import (
        PenalizedPath as PenalizedPath,
        PenalizedResults as PenalizedResults,
    )
    from linmod.estimators.quantile.model import QuantReg as QuantReg, quantreg as quantreg
    from linmod.estimators.quantile.results import QuantRegResults as QuantRegResults
    from linmod.estimators.robust.model import RLM as RLM, rlm as rlm
    from linmod.estimators.robust.results import RLMResults as RLMResults
    from linmod.estimators.transform.both_sides import (
        BothSidesResults as BothSidesResults,
        transform_both_sides as transform_both_sides,
    )
    from linmod.estimators.transform.boxcox import BoxCox as BoxCox, boxcox as boxcox
    from linmod.estimators.transform.functions import Transformation as Transformation
    from linmod.estimators.transform.prediction import (
        TransformedPrediction as TransformedPrediction,
    )
    from linmod.estimators.transform.results import TransformedResults as TransformedResults
    from linmod.estimators.transform.stabilize import (
        VarianceStabilizer as VarianceStabilizer,
        stabilize_variance as stabilize_variance,
    )
    from linmod.estimators.transform.tidwell import (
        BoxTidwell as BoxTidwell,
        box_tidwell as box_tidwell,
    )


def exported(name: str) -> Any:
    """What a public name stands for; None if no estimator has it."""
    for module, names in EXPORTS.items():
        if name in names:
            return getattr(importlib.import_module(f"linmod.estimators.{module}"), name)
    return None


def import_all() -> None:
    for module in EXPORTS:
        importlib.import_module(f"linmod.estimators.{module}")
