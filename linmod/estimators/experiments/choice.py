"""Telling repeated measures from other designs, and checking that the labels suit the formula."""

import re

import numpy as np

from linmod.design.formula.variables import Variable
from linmod.errors import DataError, DataWarning, warn
from linmod.estimators.experiments.experiment import Experiment
from linmod.estimators.experiments.notation import factor_column

# Groups that share their subjects' labels look exactly like a treatment of subplots. Where the
# groups are equal in size, only the name of the column tells the two apart.
_A_SUBJECT = re.compile(
    r"(id|pid|sid|s|sub|subj|subjects?|participants?|patients?|person|animal)[._ ]?(id|no|nr)?",
    re.IGNORECASE,
)


def is_repeated_measures(experiment: Experiment, kind: str) -> bool:
    """Whether each term is made of traits of the subject and of the factors in `Error()`."""
    if not experiment.strata or not all(
        set(experiment.strata[0]) <= set(stratum) for stratum in experiment.strata
    ):
        return False
    subject, within = experiment.strata[0], experiment.within
    for name in within:
        if not experiment.varies(name, subject):
            raise DataError(
                f"Error() puts {name} within {experiment.subject}, but {name} never varies within "
                f"one {experiment.subject}. If it is a factor between subjects, take it out of "
                "Error() and keep it among the terms."
            )
    # Plots that have labels of their own are no factor that the blocks share.
    if any(experiment.count([*subject, name]) == experiment.count([name]) for name in within):
        return False
    variables = experiment.formula.predictors
    named = [v for v in variables if experiment.columns_of(v) & set(within)]
    others = [name for name in experiment.sample.encoder.predictor_columns if name not in within]
    if varying := [name for name in others if experiment.varies(name, subject)]:
        _check_labels(experiment, varying, bool(named), kind)
        return False
    if not within:
        return kind != "sequential" or experiment.count(subject) == len(experiment.columns)
    if not named:
        return True
    is_factorial = len(experiment.strata) == 2 ** len(within)
    is_plain = all(factor_column(variable) in within for variable in named)
    return is_factorial and is_plain and (kind != "sequential" or _is_crossed(experiment, named))


def _is_crossed(experiment: Experiment, within: list[Variable]) -> bool:
    """Whether the formula crosses all the factors within subjects with each other term."""
    terms = experiment.formula.terms
    between = {frozenset(term) - set(within) for term in ((), *terms)}
    return bool(len(terms) + 1 == len(between) * 2 ** len(experiment.within))


def _check_labels(experiment: Experiment, varying: list[str], is_named: bool, kind: str) -> None:
    """Look among the columns that vary within subjects for one that was meant to be a group."""
    subject, within, label = experiment.strata[0], experiment.within, experiment.subject
    is_subject = bool(_A_SUBJECT.fullmatch(label))
    predictors = experiment.sample.encoder.predictors
    factors = {name for v in predictors if v.levels is not None for name in v.recipe.columns}
    inner = [name for name in varying if within and experiment.varies(name, [*subject, *within])]
    has_idle_strata = not is_named and inner == varying
    for name in varying:
        if name not in factors and experiment.count([name]) > 2:
            continue
        firsts = np.unique(experiment.units([*subject, name]), return_index=True)[1]
        n_levels = np.bincount(experiment.units(subject)[firsts])
        is_uneven = n_levels.min() < experiment.count([name])
        is_reused = name in inner and (is_subject or has_idle_strata or is_uneven)
        if not (is_reused or (is_subject and np.median(n_levels) == 1)):
            continue
        code, own = (
            Variable.of_column(name).code,
            ":".join(Variable.of_column(n).code for n in subject),
        )
        message = (
            f"{int((n_levels > 1).sum()):,} of the {len(n_levels):,} labels of {label} occur with "
            f"more than one level of {name}. If the groups reuse their labels for different "
            f"subjects, write {code}:{own} in place of {own} in Error(). If {name} does vary "
            "within subjects, add it to the factors there, as in Error(id/(a*b))."
        )
        if kind != "sequential":
            raise DataError(f"{message} If it is a treatment of subplots, pass typ=1.")
        warn(message, DataWarning)
