"""The check of equal variance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from linmod.base.model import specification_of
from linmod.design.matrix import Design, design_of_factor, design_of_vectors
from linmod.diagnostics import variance
from linmod.diagnostics.checks.finding import (
    CAUTION,
    CONCERN,
    OK,
    SOME,
    STRONG,
    Cause,
    Finding,
    among,
    cited,
    doubt,
    grade,
    multiplier,
    passed,
)
from linmod.diagnostics.checks.subject import LEAST_ROWS, Predictor, Subject, unit_range
from linmod.diagnostics.common import unweighted_fit
from linmod.display.numbers import significant
from linmod.errors import InferenceError
from linmod.inference.distributions import chi2_upper_tail
from linmod.inference.result import HypothesisTest
from linmod.types import Floats

_LARGE_RATIO = 1.5
_MOST_PREDICTORS, _MOST_LEVELS = 30, 1000
_MEAN = "the fitted values"


@dataclass(frozen=True)
class _Suspect:
    """What the variance may depend on."""

    name: str
    design: Callable[[], Design]
    call: str
    predictors: tuple[Predictor, ...] = ()


@dataclass(frozen=True)
class _Tested:
    suspect: _Suspect
    test: HypothesisTest
    multiplier: float

    @property
    def p_value(self) -> float:
        return min(float(self.test.pvalue) * self.multiplier, 1.0)


def check_equal_variance(subject: Subject) -> Finding:
    tried, count = _search(subject)
    if not tried:
        raise InferenceError("Nothing is left for the variance to depend on.")
    sizes = np.abs(np.nan_to_num(subject.errors / np.sqrt(subject.deletion.remaining)))
    strong = [each for each in tried[:3] if each.p_value < STRONG]
    firm = next((each for each in strong if _is_firm(subject, each, sizes)), None)
    best = firm or tried[0]
    index = unweighted_fit(subject.fit, sizes, best.suspect.design()).fitted
    ratio = _spread_ratio(sizes, index)
    evidence = (
        f"Against {best.suspect.name}: {cited(best.test)}{among(count)}. The noisiest rows' "
        f"residuals are {significant(ratio, 2)} times the size of the quietest rows'."
    )
    status = grade(best.p_value, np.log(ratio), np.log(_LARGE_RATIO))
    changes = f"The spread of the errors changes with {best.suspect.name}"
    advice, is_covered = "Model the variance or transform the response.", False
    if status == OK:
        least = min(float(each.test.pvalue) for each in tried)
        reading = passed("change in the spread", best.p_value, least)
    elif subject.is_own and subject.fit.covariance.name not in ("nonrobust", "fixed scale"):
        is_covered = status == CONCERN
        status = CAUTION if is_covered else OK
        reading = (
            f"{changes}. The {subject.fit.covariance.name} standard errors allow for that, but "
            "prediction intervals do not."
        )
    elif status == CONCERN and firm:
        reading = f"{changes}. That makes standard errors and intervals wrong."
    else:
        few = "The sign rests on a few large residuals."
        status, reading = (
            CAUTION,
            f"{changes}. {few if strong and not firm else doubt(best.p_value)}",
        )
    if subject.is_own and subject.fit.covariance.name == "nonrobust":
        robust = subject.method_call('get_robustcov_results("HC3")')
        advice = f"To mend the standard errors alone, use {robust}."
    cause = Cause(
        "once the unequal spread is allowed for",
        lambda: subject.reweighted(_local_size(sizes, index)),
    )
    return Finding(
        status,
        reading,
        evidence,
        best.suspect.call,
        advice,
        best.p_value,
        ratio,
        tuple(t.suspect.predictors for t in tried if t.suspect.predictors and t.test.pvalue < SOME),
        cause if subject.has_independent_rows else None,
        is_covered=is_covered,
    )


def _search(subject: Subject) -> tuple[list[_Tested], int]:
    """The tests, the strongest first, and how many were tried."""
    fit, errors = subject.fit, subject.errors
    ranked = subject.shortlist(lambda sample: [each.suspect.name for each in _search(sample)[0]])
    given, found = variance.estimated_terms(fit), []
    for suspect in _suspects(subject):
        if ranked is not None and suspect.name not in (*ranked[:2], _MEAN):
            continue
        is_usual = suspect.name == _MEAN
        name = "Cook-Weisberg" if is_usual else "Breusch-Pagan"
        try:
            auxiliary = variance.squares_fit(fit, errors, suspect.design())
            found.append((suspect, variance.score_test(name, auxiliary, not is_usual, given)))
        except InferenceError:
            continue
    names = {*(ranked or ()), *(suspect.name for suspect, _ in found)}
    rest = _MEAN in names, len(names - {_MEAN})
    tried = [_Tested(s, test, multiplier(s.name == _MEAN, *rest)) for s, test in found]
    return sorted(tried, key=lambda t: (t.test.pvalue * t.multiplier, -t.test.statistic)), len(
        names
    )


def _is_firm(subject: Subject, tested: _Tested, sizes: Floats) -> bool:
    """Whether the sizes of the residuals agree, on which one wild row has less hold than squares.

    Residuals carry only df_resid observations' worth of evidence: in pairs, half.
    """
    fit = unweighted_fit(subject.fit, sizes, tested.suspect.design())
    statistic = subject.fit.df_resid * fit.ess / (fit.ess + fit.ssr)
    return bool(chi2_upper_tail(statistic, fit.df_model) * tested.multiplier < SOME / 2)


def _suspects(subject: Subject) -> Iterator[_Suspect]:
    fit = subject.fit

    def curve(values: Floats) -> Design:
        scaled = unit_range(values)
        return design_of_vectors([scaled, scaled**2])

    def on(terms: str) -> str:
        return subject.test_call("breusch_pagan", on=terms) if subject.can_update else ""

    if fit.df_model or fit.absorbed or subject.is_shrunk:
        usual = subject.test_call("cook_weisberg")
        yield _Suspect(_MEAN, lambda: design_of_vectors([fit.fitted]), usual)
    if fit.df_model > 1 and fit.nobs >= 5 * fit.n_parameters:
        whole = subject.test_call("breusch_pagan")
        yield _Suspect("the predictors together", lambda: fit.design, whole)
    if np.ndim(variances := fit.whitener.variances):
        weights = specification_of(subject.results.model).row_values.get("weights")
        recipe = None if weights is None or subject.estimates_errors else weights.recipe
        code = on(f"log({recipe.variable.operand})") if recipe else ""
        yield _Suspect("the weights", lambda: design_of_vectors([np.log(variances)]), code)
    for each in subject.predictors[:_MOST_PREDICTORS]:
        design: Callable[[], Design]
        terms = each.variable.code
        if each.n_levels > min(_MOST_LEVELS, 2 * len(fit.residuals) / LEAST_ROWS):
            continue
        if each.codes is not None:
            design = partial(design_of_factor, each.codes, each.n_levels)
        elif len(each.vectors) == 1 and each.is_number:
            design = partial(curve, each.vectors[0])
            terms += f" + I({each.variable.operand}**2)"
        else:
            design = partial(design_of_vectors, each.vectors)
        yield _Suspect(each.label, design, on(terms), (each,))


def _spread_ratio(sizes: Floats, index: Floats) -> float:
    """Between the ends of the index. A small group at either end counts as much as a fifth."""
    shares = [0.2, *(share for share in (0.05, 0.01) if share * len(index) >= 20)]
    lows, highs = np.quantile(index, [shares, 1 - np.array(shares)])
    # Rows that tie must fall on one side together, whatever the rounding.
    slack = 1e-9 * np.abs(index).max()
    quietest = [sizes[index <= low + slack].mean() for low in lows]
    noisiest = [sizes[index >= high - slack].mean() for high in highs]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.fmax(max(noisiest) / quietest[0], noisiest[0] / min(quietest)))


def _local_size(sizes: Floats, index: Floats) -> Floats:
    """The typical size of the errors among rows with a similar index."""
    n_bins = int(np.clip(len(sizes) ** (1 / 3), 3, 50))
    rounded = np.round(unit_range(index), 9)
    levels, codes, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[codes]
    is_grouped = len(levels) * LEAST_ROWS <= len(sizes)
    bins = codes if is_grouped else (ranks * n_bins / len(sizes)).astype(int)
    counts = np.bincount(bins)
    centres, means = (np.bincount(bins, v)[counts > 0] / counts[counts > 0] for v in (ranks, sizes))
    return np.asarray(np.maximum(np.interp(ranks, centres, means), 1e-3 * means.max()))
