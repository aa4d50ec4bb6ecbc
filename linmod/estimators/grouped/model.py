"""`fit_by`: the same formula, fitted to each group of rows."""

from collections.abc import Mapping
from typing import Any

from linmod.base.specification import RowOptions
from linmod.design.formula.scope import caller_scope
from linmod.design.model_specs import formula_text
from linmod.errors import ArgumentError, InferenceWarning, warn
from linmod.estimators.grouped.fitting import fit_groups
from linmod.estimators.grouped.report import failure_note
from linmod.estimators.grouped.results import GroupedResults
from linmod.estimators.grouped.sources import GroupedData, GroupsInMemory
from linmod.inference.covariance_types import FitOptions
from linmod.options import checked
from linmod.partitions.sources import is_partitioned


@checked
def fit_by(
    formula: str,
    data: Any,
    by: Any,
    *,
    weights: Any = None,
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, Any] | None = None,
    subset: Any = None,
    missing: str = "drop",
    eval_env: Mapping[str, Any] | int | None = None,
) -> GroupedResults:
    """A separate least-squares fit for each group: `y = Xβ_g + ε` in the rows of group g.

    Each group has its own coefficients and its own error variance. The formula is evaluated once,
    on all the rows. So the groups share the levels of factors, the knots of splines and the
    centres of `scale()`, and a coefficient means the same in every group.

    Parameters
    ----------
    formula : str
        As for `OLS`, without absorbed effects. A dot leaves out the columns of `by`.
    data : frame
        As for `OLS`. In partitions, a group may be spread over any number of them.
    by : str, list, array or Series
        The groups: a column's name, a list of names, an expression, or a value for each row.
    weights : str, array or Series, optional
        Inverse variances, as for `WLS`.
    cov_type, cov_kwds
        The covariance within each group; see `RegressionResults.get_robustcov_results`. The
        classical one and "HC0" to "HC4" are computed for all the groups at once. The others take
        one group at a time, which is slower.
    subset, missing, eval_env
        As for `OLS`. A row whose group is missing counts as a row with a missing value.

    Returns
    -------
    GroupedResults
        `params`, `bse` and `glance()` have a row for each group, and `fits[key]` gives one
        group's ordinary results. What a group's rows cannot give is NaN, with one warning for all
        such groups and the reasons in `failures`.

    See Also
    --------
    OLS : With `y ~ g * x`, it tests whether the groups differ, under one error variance.
    MixedLM : It pulls the coefficients of small groups towards those of the others.

    Examples
    --------
    >>> import linmod
    >>> penguins = linmod.datasets.load("penguins")
    >>> fits = linmod.fit_by("bill_depth_mm ~ bill_length_mm", penguins, by="species")
    >>> fits.params["bill_length_mm"].round(3).to_dict()
    {'Adelie': 0.179, 'Chinstrap': 0.222, 'Gentoo': 0.205}
    >>> round(fits["Gentoo"].rsquared, 3)
    0.414
    """
    text, scope = formula_text(formula), caller_scope(eval_env)
    if not isinstance(text, str) or data is None or by is None:
        raise ArgumentError(
            "fit_by() needs a formula, its data and the groups, as in fit_by('y ~ x', df, by='g')."
        )
    options = FitOptions.of("auto", cov_type, cov_kwds, None)
    rows = RowOptions(subset, missing, weights)
    grouped: GroupedData
    if is_partitioned(data):
        from linmod.estimators.grouped.partitioned import GroupsInPartitions

        by_row = options.by_row if isinstance(cov_kwds, Mapping) else {}
        grouped = GroupsInPartitions.of(text, data, by, rows, scope, by_row)
    else:
        grouped = GroupsInMemory.of(text, data, by, rows, scope)
    table, predictor = fit_groups(grouped, options)
    if note := failure_note(grouped.keys, table):
        warn(note, InferenceWarning)
    return GroupedResults(grouped, options, table, predictor)
