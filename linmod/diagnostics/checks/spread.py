"""The check of equal variance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.design.data.columns import Kind, kind_of
from linmod.design.encoder import FittedVariable
from linmod.design.matrix import Design, design_of_factor, design_of_vectors
from linmod.diagnostics import variance
from linmod.diagnostics.checks.examination import (
    ALPHA,
    MOST_PREDICTORS,
    Examination,
    Finding,
    cited,
    quiet,
    unit_range,
)
from linmod.diagnostics.common import chi2_result
from linmod.display.numbers import significant
from linmod.errors import InferenceError
from linmod.inference.grid import fitted_column
from linmod.inference.result import HypothesisTest
from linmod.types import Floats, Ints

_LEAST_RATIO = 1.5
_LEAST_GROUP = 8
_MOST_ABSORBED_LEVELS = 1000
_MEAN = "the fitted values"


@dataclass(frozen=True)
class _Suspect:
    """What the variance may depend on, and the structure for GLS that would model that."""

    name: str
    design: Design
    structure: str | None = None


def check_equal_variance(exam: Examination) -> Finding:
    errors = np.nan_to_num(exam.errors / np.sqrt(exam.deletion.remaining))
    # One wild row must not pass for a trend in the spread.
    limit = 4 * float(np.quantile(np.abs(errors), 0.9)) / 1.645
    errors = np.clip(errors, -limit, limit) if limit else errors
    tried = _tests(exam, errors)
    test, suspect, index = tried[0]
    p_value = min(float(test.pvalue) * len(tried), 1.0)
    ratio = _spread_ratio(np.abs(errors), index)
    evidence = (
        f"On {suspect.name}: {cited(test)}"
        + (f", the strongest of {len(tried)}" if len(tried) > 1 else "")
        + f"; the noisiest rows' residuals are {significant(ratio, 2)} times the quietest rows'."
    )
    if not (p_value < ALPHA and ratio >= _LEAST_RATIO):
        return Finding(False, evidence, quiet(p_value, "unequal variance"), "", p_value, ratio)
    exam.errors = exam.errors / _local_size(exam.errors, index)
    if (kind := exam.fit.covariance.name) not in ("nonrobust", "fixed scale"):
        reading = (
            f"The variance is unequal. The {kind} standard errors allow for that, but prediction "
            "intervals do not."
        )
        return Finding(False, evidence, reading, "", p_value, ratio)
    reading = "The variance is unequal, so standard errors and intervals are wrong."
    guilty = [suspect for each, suspect, _ in tried if each.pvalue < ALPHA]
    return Finding(True, evidence, reading, _remedy(exam, guilty), p_value, ratio)


def _tests(exam: Examination, errors: Floats) -> list[tuple[HypothesisTest, _Suspect, Floats]]:
    """Each suspect's test and the variances that it predicts, the strongest first."""
    fit, estimated, given = exam.fit, exam.fit.whitener.estimated, None
    # Leaving out what was estimated only makes a test cautious, and many groups make it slow.
    if estimated is not None and 0 < estimated.variance_terms.shape[1] <= MOST_PREDICTORS:
        given = estimated.variance_terms.toarray()
    tried, refusal = [], "The model has no predictor for the variance to depend on."
    for suspect in _suspects(fit, exam.follows_mean):
        auxiliary = variance.squares_fit(fit, errors, suspect.design)
        try:
            plain = variance.score_test("Breusch-Pagan", auxiliary, True, given)
        except InferenceError as reason:
            refusal = str(reason)
            continue
        # Residuals carry only df_resid observations' worth of evidence: in pairs, half.
        statistic = plain.statistic * fit.df_resid / fit.nobs
        test = chi2_result(plain.name, plain.null, statistic, plain.df)
        tried.append((test, suspect, auxiliary.fitted))
    if not tried:
        raise InferenceError(refusal)
    return sorted(tried, key=lambda each: (each[0].pvalue, -each[0].statistic))


def _remedy(exam: Examination, guilty: list[_Suspect]) -> str:
    whitener = exam.fit.whitener
    model = f"linmod.WLS with {'known' if whitener.precisions is None else 'better'} weights"
    if structure := next((suspect.structure for suspect in guilty if suspect.structure), None):
        if whitener.estimated:
            model = f"multiply the model's sigma by {structure}"
        else:
            model = f"linmod.GLS(formula, data, sigma={structure}), or {model}"
    remedy = (
        "fit.get_robustcov_results('HC3') mends the standard errors. To gain precision too, model "
        f"the variance: {model}."
    )
    if exam.can_take_power and any(suspect.name == _MEAN for suspect in guilty):
        remedy += (
            " Or transform it away, with linmod.boxcox(fit).refit() or "
            "linmod.stabilize_variance(fit).refit()."
        )
    return exam.with_other_estimator(remedy)


def _suspects(fit: LeastSquaresFit, follows_mean: bool) -> Iterator[_Suspect]:
    def curve(values: Floats) -> Design:
        scaled = unit_range(values)
        return design_of_vectors([scaled, scaled**2])

    if fit.df_model:
        has_power = fit.fitted.min() > 0 and not follows_mean
        yield _Suspect(_MEAN, curve(fit.fitted), "linmod.VarPower()" if has_power else None)
    if np.ndim(variances := fit.whitener.variances):
        yield _Suspect("the weights", curve(np.log(variances)))
    vectors, codes = iter(fit.design.vectors), iter(fit.design.codes)
    for variable in fit.sample.encoder.predictors[:MOST_PREDICTORS]:
        if variable.levels is None:
            own = [next(vectors) for _ in range(variable.n_vectors)]
            design = curve(own[0]) if len(own) == 1 else design_of_vectors(own)
        elif _is_worth_trying(own_codes := next(codes), variable):
            design = design_of_factor(own_codes, len(variable.levels))
        else:
            continue
        yield _Suspect(variable.label, design, _structure_for(fit, variable))


def _is_worth_trying(codes: Ints, factor: FittedVariable) -> bool:
    n_levels = len(factor.levels or ())
    is_too_wide = factor.recipe.variable.is_absorbed and n_levels > _MOST_ABSORBED_LEVELS
    return len(codes) >= _LEAST_GROUP * n_levels and not is_too_wide


def _structure_for(fit: LeastSquaresFit, variable: FittedVariable) -> str | None:
    if len(variable.recipe.columns) != 1:
        return None
    column = fitted_column(fit, name := min(variable.recipe.columns))
    if variable.levels is not None:
        is_same = column.nunique() == len(variable.levels)
        return f"linmod.VarByGroup(groups={name!r})" if is_same else None
    is_positive = kind_of(column) is Kind.NUMBER and column.min() > 0
    return f"linmod.VarPower(covariate={name!r})" if is_positive else None


def _spread_ratio(sizes: Floats, index: Floats) -> float:
    """Between the ends of the index. A small group at either end counts as much as a fifth."""
    shares = [0.2, *(share for share in (0.05, 0.01) if share * len(index) >= 20)]
    lows, highs = np.quantile(index, [shares, 1 - np.array(shares)])
    quietest = [sizes[index <= low].mean() for low in lows]
    noisiest = [sizes[index >= high].mean() for high in highs]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.fmax(max(noisiest) / quietest[0], noisiest[0] / min(quietest)))


def _local_size(errors: Floats, index: Floats) -> Floats:
    """The typical size of the errors among rows with a similar index."""
    n_bins = int(np.clip(len(errors) ** (1 / 3), 3, 50))
    levels, codes, counts = np.unique(index, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[codes]
    bins = (
        codes
        if len(levels) * _LEAST_GROUP <= len(errors)
        else (ranks * n_bins / len(errors)).astype(int)
    )
    counts = np.bincount(bins)
    centres, sizes = (
        np.bincount(bins, v)[counts > 0] / counts[counts > 0] for v in (ranks, np.abs(errors))
    )
    return np.asarray(np.maximum(np.interp(ranks, centres, sizes), 1e-3 * sizes.max()))
