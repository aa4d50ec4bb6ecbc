"""The changes to a model that its findings suggest. To add one, add a line to `_suggestions`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from linmod.base.inference import InferenceResults
from linmod.base.model import specification_of
from linmod.base.refit import Change
from linmod.base.results import refit
from linmod.design.formula.variables import called_name
from linmod.diagnostics.checks.code import Call, call, literal
from linmod.diagnostics.checks.finding import CONCERN, Finding
from linmod.diagnostics.checks.order import panel_unit
from linmod.diagnostics.checks.shape import LARGE_SKEWNESS
from linmod.diagnostics.checks.subject import Predictor, Subject, joined

OF_THE_MEAN = ("linearity", "interactions")
_SPREAD, _ROWS = "equal variance", ("outliers", "influence")
_OF_SCALE = (*OF_THE_MEAN, _SPREAD, "normality", "outliers", "response")
#: The powers that people use, with their names and their spelling.
_POWERS = {
    2.0: ("the square", "I({}**2)"),
    0.5: ("the square root", "sqrt({})"),
    1 / 3: ("the cube root", "I({}**(1/3))"),
    0.0: ("the log", "log({})"),
    -0.5: ("the reciprocal square root", "I(1/sqrt({}))"),
    -1.0: ("the reciprocal", "I(1/{})"),
}
_SHORT_FORMULA = 60


@dataclass(frozen=True)
class Remedy:
    title: str
    #: The checks that it is meant for.
    aims: tuple[str, ...]
    #: How much harder it makes the model to explain. Of equally good remedies the least leads.
    cost: float
    #: From the results, the new results and the code that gives them.
    apply: Callable[[InferenceResults], tuple[Any, str]]
    #: For a new formula: the log of the derivative of the new response, given the old one.
    log_slope: Callable[[Any], Any] | None = None


def suggested(subject: Subject, findings: dict[str, Finding]) -> list[Remedy]:
    faults = {name: f for name, f in findings.items() if f.is_flagged and not f.is_explained}
    found = (each for each in _suggestions(subject, faults) if each is not None)
    return [each for each in found if faults.keys() & set(each.aims)]


def _suggestions(subject: Subject, faults: dict[str, Finding]) -> Iterator[Remedy | None]:
    fit, whitener = subject.fit, subject.fit.whitener
    formula, other = partial(_new_formula, subject), partial(_other_estimator, subject)
    errors = partial(_other_covariance, subject)

    def suspects(name: str) -> tuple[tuple[Predictor, ...], ...]:
        return faults[name].suspects[:2] if name in faults else ()

    yield errors(
        "Use standard errors that allow for unequal variance", (_SPREAD, "response"), "HC3"
    )
    if subject.is_binary:
        return
    if not fit.has_constant:
        yield formula("Add an intercept", OF_THE_MEAN, 0.5, ". ~ . + 1")
    if faults.keys() & {*_OF_SCALE, "influence"}:
        yield from _transformations(subject)
    curved = [each for (each,) in suspects("linearity")]
    skewed = [each for each in subject.predictors if "influence" in faults and _is_skewed(each)]
    for each in filter(_can_take_log, dict.fromkeys(curved + skewed[:2])):
        aims = (*OF_THE_MEAN, "influence")
        yield formula(f"Take the log of {each.label}", aims, 1, f". ~ .{_logs([each])}")
    for each in curved:
        yield from _curves(subject, each)
    for first, second in suspects("interactions"):
        term = f"{first.variable.code}:{second.variable.code}"
        yield formula(
            f"Add the interaction {first.label}:{second.label}", OF_THE_MEAN, 1, f". ~ . + {term}"
        )

    if fit.df_model and fit.fitted.min() > 0:
        yield other("Let the variance follow the mean", (_SPREAD,), "GLS", sigma=call("VarPower"))
    for (each,) in suspects(_SPREAD):
        title, column = f"Let the variance depend on {each.column}", each.column
        if each.codes is not None and column and each.n_levels <= 30:
            yield other(title, (_SPREAD,), "GLS", sigma=call("VarByGroup", groups=column))
        elif each.is_number and column and fit.sample.column(column).min() > 0:
            yield other(title, (_SPREAD,), "GLS", sigma=call("VarPower", covariate=column))

    unit = panel_unit(subject) if "independence" in faults else None
    groups = None if unit is None else unit.column
    if groups is not None:
        title = f"Cluster the standard errors by {groups}"
        yield errors(title, ("independence",), "cluster", groups=groups)
    if isinstance(subject.order_by, str | None) and subject.in_sample is None:
        series = call("AR1", time=subject.order_by, groups=groups)
        yield other(
            "If the rows are a time series, model that", ("independence",), "GLS", sigma=series
        )
    if subject.order_by is None and whitener.order is None:
        title = "If the rows are a time series, use standard errors that allow for that"
        yield errors(title, ("independence",), "HAC")

    # A robust fit to skewed errors estimates neither the mean nor the median.
    is_skewed = "normality" in faults and abs(faults["normality"].size) >= LARGE_SKEWNESS
    if is_skewed and not ("outliers" in faults and faults["outliers"].status == CONCERN):
        yield other("Model the median in place of the mean", ("normality",), "QuantReg")
    else:
        is_heavy = "normality" in faults and np.mean(subject.errors**4) > 3
        yield other(
            "Use a robust fit", (*_ROWS, "normality") if is_heavy else _ROWS, "RLM", norm="mm"
        )


def _new_formula(
    subject: Subject, title: str, aims: tuple[str, ...], cost: float, change: str
) -> Remedy | None:
    def apply(results: InferenceResults) -> tuple[Any, str]:
        new = refit(results, Change(formula=change))
        text = min(str(new.formula), change, key=lambda each: max(len(each), _SHORT_FORMULA))
        return new, f"{subject.names.fit}.update({literal(text)})"

    return Remedy(title, aims, cost, apply, np.zeros_like) if subject.can_update else None


def _other_covariance(
    subject: Subject, title: str, aims: tuple[str, ...], kind: str, **options: str
) -> Remedy | None:
    def apply(results: Any) -> tuple[Any, str]:
        code = call("get_robustcov_results", **options).code(subject.names.fit, literal(kind))
        return results.get_robustcov_results(kind, **options), code

    is_plain = subject.is_own and subject.fit.covariance.name == "nonrobust"
    return Remedy(title, aims, 2.5, apply) if is_plain else None


def _other_estimator(
    subject: Subject, title: str, aims: tuple[str, ...], name: str, **options: Any
) -> Remedy | None:
    """The same formula, rows and weights, if they can all be written down."""
    specification, names = specification_of(subject.results.model), subject.names
    weights = {key: vars(specification.options)[key] for key in ("weights", "freq_weights")}
    if not (
        subject.estimators
        and subject.can_update
        and subject.fit.covariance.name == "nonrobust"
        and specification.options.sigma is None
        and not (subject.estimates_errors or subject.fit.whitener.correlation)
        and all(isinstance(value, str | None) for value in weights.values())
    ):
        return None
    model: Call = call(name, **options, **weights)
    data = names.data or f"{names.fit}.model.data.frame"
    code = model.code(names.package, literal(specification.text), data) + ".fit()"

    def apply(results: Any) -> tuple[Any, str]:
        scope = specification.sample.encoder.kept_names()
        made = model.make(
            subject.estimators, results.formula, results.model.data.frame, eval_env=scope
        )
        return made.fit(), code

    return Remedy(title, aims, 3, apply)


def _can_take_log(each: Predictor) -> bool:
    return each.is_bare_number and each.n_terms == 1 and each.vectors[0].min() > 0


def _is_skewed(each: Predictor) -> bool:
    return _can_take_log(each) and each.vectors[0].max() > 5 * np.median(each.vectors[0])


def _logs(predictors: list[Predictor]) -> str:
    codes = [each.variable.code for each in predictors]
    return "".join(f" - {code}" for code in codes) + "".join(f" + log({code})" for code in codes)


def _curves(subject: Subject, each: Predictor) -> Iterator[Remedy | None]:
    formula, code = partial(_new_formula, subject), each.variable.code
    if len(each.vectors) == 1 and each.is_number:
        square = f"I({each.variable.operand}**2)"
        yield formula(f"Add the square of {each.label}", OF_THE_MEAN, 2, f". ~ . + {square}")
    if len(each.vectors) == 1 and each.n_terms == 1 and subject.fit.df_resid >= 20:
        is_few = each.has_few_values
        title = f"Treat {each.label} as a factor" if is_few else f"Use a spline in {each.label}"
        curve = f"C({each.variable.operand})" if is_few else f"ns({each.variable.operand}, 4)"
        yield formula(title, OF_THE_MEAN, 3.5, f". ~ . - {code} + {curve}")
        if not is_few and subject.fit.df_resid >= 100 and len(subject.predictors) <= 3:
            curve = f"ns({each.variable.operand}, 8)"
            yield formula(
                f"Use a supple spline in {each.label}", OF_THE_MEAN, 4, f". ~ . - {code} + {curve}"
            )


def _transformations(subject: Subject) -> Iterator[Remedy]:
    """The log of the response, the power that Box and Cox's likelihood prefers, and all logs."""
    sample = subject.as_given
    response, values = sample.formula.response, sample.response
    is_free = called_name(response.tree) in (None, "I") and not subject.is_transformed
    if not is_free or sample.offset is not None or values.min() < 0 or not subject.can_update:
        return
    if values.min() == 0:
        powers = [0.5]
    elif subject.is_own and subject.in_sample is None:
        scaled = values / np.exp(np.log(values).mean())
        columns = np.array(
            [scaled**power / power if power else np.log(scaled) for power in _POWERS]
        )
        losses = np.square(subject.residualized(columns.T)).sum(axis=0)
        powers = list(dict.fromkeys([0.0, list(_POWERS)[losses.argmin()]]))
    else:
        powers = [0.0, 0.5]

    def remedy(title: str, cost: float, power: float, more: str = "") -> Remedy:
        change = f"{_POWERS[power][1].format(response.operand)} ~ .{more}"
        found = _new_formula(
            subject, title, (*_OF_SCALE, "influence") if more else _OF_SCALE, cost, change
        )
        assert found is not None
        # At zero a root has no derivative, so a small value stands in.
        least = values[values > 0].min() / 4
        return replace(
            found,
            log_slope=lambda y: (
                np.log(abs(power) or 1) + (power - 1) * np.log(np.maximum(y, least))
            ),
        )

    for power in powers:
        yield remedy(f"Take {_POWERS[power][0]} of {response.label}", 1.5 if power else 1.25, power)
    logged = [
        each for each in subject.predictors if _can_take_log(each) and not each.has_few_values
    ]
    if 0 < len(logged) <= 4 and values.min() > 0:
        labels = joined([response.label, *(each.label for each in logged)])
        yield remedy(f"Take the logs of {labels}", 1.75, 0.0, _logs(logged))
