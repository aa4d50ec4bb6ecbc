"""The analysis of variance of an experiment with several error terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from linmod.design.formula.scope import caller_scope
from linmod.design.whitening import Whitener
from linmod.errors import ArgumentError, InferenceWarning, listing, warn
from linmod.estimators.experiments.choice import is_repeated_measures
from linmod.estimators.experiments.experiment import Experiment
from linmod.estimators.experiments.repeated import analyse_repeated
from linmod.estimators.experiments.results import AovResults
from linmod.estimators.experiments.strata import analyse_strata
from linmod.inference.anova import SUBTITLES, kind_of_table
from linmod.options import checked, choose
from linmod.report.summary import describe_observations


@checked
def aov(
    formula: str,
    data: Any,
    typ: int | str = 3,
    *,
    subset: Any = None,
    eval_env: Mapping[str, Any] | int | None = None,
) -> AovResults:
    """The analysis of variance of repeated measures, blocks or split plots.

    `Error()` divides the variation into strata, such as that between subjects and that within
    them. Each term's F is its mean square over the error mean square of its stratum.

    Parameters
    ----------
    formula : str
        The terms and an `Error()`, in which every name is a factor. `"y ~ a*b + Error(id/b)"` has
        `b` within subjects and `a` between them, and `"y ~ a + Error(id/b)"` means the same.
        `"y ~ a*b + Error(block/a)"` is a split plot, if `b` varies within the plots.
    data : DataFrame or dict
        In long form, with a row for each measurement. For repeated measures, replicates in a cell
        are averaged, and a subject who lacks a cell is dropped with a warning.
    typ : {1, 2, 3}
        Test each term after those before it (1), as R's `aov` does; after those that do not
        contain it (2); or after all the others (3), as afex does.
    subset : str or array-like, optional
        The rows to use.
    eval_env : dict or int, optional
        Where the formula finds names that are not columns.

    Returns
    -------
    AovResults
        Print it, or use its `table`, `sphericity` and `marginal_means()`.

    See Also
    --------
    MixedLM : For missing cells, weights, and units of unequal size.
    MultivariateOLS : For tests of several responses, from data in wide form.

    Examples
    --------
    >>> import linmod
    >>> firms = linmod.datasets.load("grunfeld")
    >>> found = linmod.aov("log(invest) ~ year + Error(firm/year)", firms, subset="year < 1938")
    >>> found.table.loc["year", ["df", "df_denom"]].astype(int).tolist()
    [2, 20]
    """
    if not isinstance(formula, str):
        raise ArgumentError(
            "aov() takes a formula and then its data, as in aov('y ~ a*b + Error(id/b)', df). For "
            "the table of a fit, use its anova()."
        )
    kind = kind_of_table(choose("typ", typ, (1, 2, 3, "I", "II", "III")))
    experiment = Experiment.read(formula, data, subset, caller_scope(eval_env))
    analyse = analyse_repeated if is_repeated_measures(experiment, kind) else analyse_strata
    analysis, sample = analyse(experiment, kind), experiment.sample
    notes = list(analysis.notes)
    if empty := [s.label for s in analysis.strata if s.terms and not s.sum_sq]:
        notes.append(
            f"No error is left in the stratum {listing(empty)}, so its terms have no test. They "
            "use all its df, or fit it exactly."
        )
        warn(notes[-1], InferenceWarning)
    facts = [
        ("Model", " ".join(formula.split())),
        ("Observations", describe_observations(sample.rows, Whitener())),
        *analysis.facts,
    ]
    title = f"Analysis of variance of {sample.response_name}{SUBTITLES[kind]}"
    return AovResults(title, replace(analysis, facts=facts, notes=notes))
