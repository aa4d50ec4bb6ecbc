"""The table of one fit, or the comparison of several, as statsmodels spells it."""

from typing import Any, cast

import pandas as pd

from linmod.base.inference import InferenceResults, estimate_of
from linmod.base.model import specification_of, title_of
from linmod.base.results import nesting_of
from linmod.display.frame import Table
from linmod.errors import ArgumentError, OptionError
from linmod.estimators.linear.results import RegressionResults, require_results
from linmod.inference.hypotheses import imposed_on
from linmod.options import checked, choose


@checked
def anova_lm(
    *fits: RegressionResults,
    typ: int | str | None = None,
    effect_size: bool = False,
    test: str | None = None,
    robust: str | None = None,
    scale: None = None,
) -> pd.DataFrame:
    """Test nested fits against each other, or give the ANOVA table of one fit.

    For least squares, a fit is compared with the one before it by `F = (ss_diff / df_diff) / s²`.
    Here s² is the error variance of the largest fit.

    Parameters
    ----------
    *fits : results
        One fit, or several from smallest to largest. Several fits must share their rows, response
        and weights, and each must be nested in the next.
    typ, effect_size
        For one fit, as in `RegressionResults.anova`.
    test : {"F"}
        The test statistic.
    robust : {"hc0", "hc1", "hc2", "hc3", "hc4"}, optional
        A covariance to use in place of the fits' own.
    scale : None
        Accepted for statsmodels scripts. For a known variance, fit with cov_type="fixed scale".

    Returns
    -------
    Table
        For one fit, the table of its `anova()`. For several least-squares fits, a row for each fit,
        with these columns:

        - `df_resid`, `ssr`: its residual degrees of freedom and residual sum of squares.
        - `df_diff`, `ss_diff`: how much lower those are than in the fit before.
        - `F`, `Pr(>F)`: the test of that difference, and its p-value.

        Other estimators have their own columns. Mixed models, and GLS fits with an estimated
        structure, are compared by likelihood ratio.

    See Also
    --------
    RegressionResults.anova, compare

    Examples
    --------
    >>> import linmod
    >>> small = linmod.OLS("log(wage) ~ education", linmod.datasets.load("wages")).fit()
    >>> linmod.anova_lm(small, small.update(". ~ . + occupation"))["df_diff"].tolist()
    [0.0, 5.0]
    """
    if not fits:
        raise ArgumentError("anova_lm() needs one fitted model, or several nested ones.")
    if scale is not None:
        raise OptionError(
            "scale= would be tested as if it were estimated from these residuals. For a known "
            "variance, fit with cov_type='fixed scale' and cov_kwds={'scale': ...}."
        )
    rules = [nesting_of(fit) for fit in fits]
    models: list[Any] = [
        rule.results if rule else fit for rule, fit in zip(rules, fits, strict=True)
    ]
    rule = max(filter(None, rules), key=lambda rule: rule.precedence, default=None)
    own: Any = rule.results if rule else require_results(fits[0])
    tests = rule.tests if rule and len(models) > 1 else ("F",)
    if test == "F" and not tests:
        raise OptionError(
            "Fits with estimated structures are compared by likelihood ratio. Leave out test=, or "
            "use compare_f_test()."
        )
    choose("test", test, (None, *tests))
    if not isinstance(own, RegressionResults) and (effect_size or robust is not None):
        raise OptionError(f"effect_size and robust do not apply to {type(own).__name__}.")
    if robust is not None:
        robust_fits = (require_results(fit).get_robustcov_results(robust) for fit in models)
        return anova_lm(*robust_fits, typ=typ, effect_size=effect_size, test=test)
    if rule is None or len(models) == 1:
        options = {"typ": typ, "effect_size": effect_size or None}
        return cast(pd.DataFrame, own.anova(**{k: v for k, v in options.items() if v is not None}))
    is_default = typ is None or (
        isinstance(own, RegressionResults) and typ in (1, "I", "sequential")
    )
    if effect_size or not is_default:
        raise OptionError("typ and effect_size apply to one fit, not to a comparison of several.")
    table = Table(rule.compare(models))
    names = [f"Row {place} is {_describe(fit)}." for place, fit in enumerate(models)]
    table.attrs["notes"] = [*names, *table.attrs.get("notes", ())]
    table.attrs.setdefault("title", "F tests of each model against the one before it")
    return table


def _describe(results: InferenceResults) -> str:
    facts = specification_of(results.model).describe_weighting()
    if constraints := imposed_on(estimate_of(results)).statements():
        facts.append(("Constraints", ", ".join(constraints)))
    return "; ".join([title_of(results.model), *(f"{k.lower()} {value}" for k, value in facts)])
