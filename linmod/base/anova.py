"""The table of one fit, or the comparison of several, as statsmodels spells it."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from linmod.errors import ArgumentError, OptionError
from linmod.estimators.linear.results import RegressionResults, compare_results, require_results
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
    """The ANOVA table of one fit, or a comparison of nested fits.

    Parameters
    ----------
    *fits : RegressionResults
        Several fits must share their rows, response and weights, and each must be nested in the
        next. Each is tested against the one before, with the error variance of the largest.
    typ, effect_size
        For one fit, as in `RegressionResults.anova`.
    test : {"F"}
        The test statistic.
    robust : {"hc0", "hc1", "hc2", "hc3", "hc4"}, optional
        A covariance to use in place of the fits' own.
    scale : None
        Accepted for statsmodels scripts. For a known variance, fit with cov_type="fixed scale".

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
    # A fit to a transformed response is tested on that scale.
    fits = tuple(_transformed(fit) for fit in fits)
    if own := next((fit for fit in fits if hasattr(type(fit), "_compared")), None):
        return _by_own_tests(own, fits, typ, effect_size or robust is not None, test)
    test = choose("test", test, (None, "F"))
    if robust is not None:
        fits = tuple(require_results(fit).get_robustcov_results(robust) for fit in fits)
    if len(fits) == 1:
        return require_results(fits[0]).anova(1 if typ is None else typ, effect_size=effect_size)
    if typ not in (None, 1, "I", "sequential") or effect_size:
        raise OptionError("typ and effect_size apply to one fit, not to a comparison of several.")
    for fit in fits:
        if (likelihoods := require_results(fit)._likelihood_table(fits)) is not None:
            if test == "F":
                raise OptionError(
                    "Fits with estimated structures are compared by likelihood ratio. Leave out "
                    "test=, or use compare_f_test()."
                )
            return likelihoods
    return compare_results(fits)


def _transformed(fit: Any) -> Any:
    return fit.transformed if hasattr(fit, "_transformed") else fit


def _by_own_tests(
    own: Any, fits: Sequence[Any], typ: int | str | None, has_other_options: bool, test: str | None
) -> pd.DataFrame:
    """For an estimator that is not least squares. `_COMPARISONS` names its tests between fits."""
    if has_other_options:
        raise OptionError(f"effect_size and robust do not apply to {type(own).__name__}.")
    choose("test", test, (None, *(("F",) if len(fits) == 1 else own._COMPARISONS)))
    if len(fits) > 1 and typ is not None:
        raise OptionError("typ applies to one fit, not to a comparison of several.")
    table: pd.DataFrame = (
        own._compared(fits) if len(fits) > 1 else own.anova() if typ is None else own.anova(typ)
    )
    return table
