"""Checks of the errors' tails, and of single rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linmod.diagnostics import cooks, normality
from linmod.diagnostics.checks.examination import (
    ALPHA,
    LEAST_ROWS,
    Examination,
    Finding,
    cited,
    quiet,
)
from linmod.diagnostics.common import for_each_observation
from linmod.display.numbers import fixed, p_statement, significant
from linmod.errors import InferenceError
from linmod.inference.distributions import t_two_sided
from linmod.inference.result import HypothesisTest
from linmod.types import Floats, Ints

_LEAST_SKEWNESS, _LEAST_KURTOSIS = 0.5, 1.0


@dataclass
class Tails:
    """Outliers and long tails look alike, so they are judged together."""

    exam: Examination

    @cached_property
    def _studentized(self) -> Floats:
        """The errors on one scale; zero for a row of leverage 1, which has none."""
        return np.nan_to_num(self.exam.errors / np.sqrt(self.exam.deletion.remaining))

    @cached_property
    def _outliers(self) -> tuple[Ints, float]:
        """Rows too large for the rest, and the least p-value. Several may hide each other."""
        fit, values = self.exam.fit, self._studentized
        most = int(np.clip(fit.df_resid // 10, 1, 10 + fit.nobs // 1000))
        top = np.argsort(-np.abs(values))[:most]
        counts = np.ones(len(values)) if self.exam.counts is None else self.exam.counts
        removed = np.cumsum(counts[top])
        squares = counts * self.exam.errors**2
        squares[top] = 0.0
        larger = (counts * self.exam.errors**2)[top]
        left = squares.sum() + np.append(np.cumsum(larger[::-1])[-2::-1], 0.0)
        df = np.where(removed < fit.df_resid, fit.df_resid - removed, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = fit.nobs * t_two_sided(values[top] / np.sqrt(left / df), df)
        found = np.flatnonzero(p_values < ALPHA / 2)
        return top[: found[-1] + 1 if len(found) else 0], float(
            np.fmin.reduce(np.append(p_values, 1.0))
        )

    def _shape(self, without: Ints) -> tuple[bool, HypothesisTest, float, float]:
        is_used = self.exam.deletion.leverage < 1
        is_used[without] = is_used[self.exam.set_aside] = False
        values = for_each_observation(self.exam.fit, np.where(is_used, self._studentized, np.nan))
        values = values[~np.isnan(values)]
        if len(values) < LEAST_ROWS or np.ptp(values) < 1e-9:
            raise InferenceError("Too few residuals vary freely to judge their shape.")
        is_small = len(values) <= normality.MOST_FOR_SHAPIRO_WILK
        test = normality.shapiro_wilk_of(values) if is_small else normality.jarque_bera_of(values)
        skewness, excess = normality.shape_of(values)
        is_large = abs(skewness) >= _LEAST_SKEWNESS or abs(excess) >= _LEAST_KURTOSIS
        return bool(test.pvalue < ALPHA and is_large), test, skewness, excess

    @cached_property
    def _rest_is_normal(self) -> bool:
        _, test, skewness, excess = self._shape(self._outliers[0])
        is_large = abs(skewness) >= _LEAST_SKEWNESS or abs(excess) >= _LEAST_KURTOSIS / 2
        return not (test.pvalue < 0.05 and is_large)

    def normality(self) -> Finding:
        is_concern, test, skewness, excess = self._shape(np.arange(0))
        evidence = f"{cited(test)}; skewness {fixed(skewness)}, excess kurtosis {fixed(excess)}."
        p_value = float(test.pvalue)
        if not is_concern:
            return Finding(False, evidence, quiet(p_value, "non-normality"), "", p_value, skewness)
        if len(self._outliers[0]) and self._rest_is_normal:
            reading = "Apart from the outliers, the errors look normal."
            return Finding(False, evidence, reading, "", p_value, skewness)
        is_skewed = abs(skewness) >= _LEAST_SKEWNESS and skewness**2 > excess / 4
        shape = "skewed" if is_skewed else "heavy-tailed" if excess > 0 else "light-tailed"
        harm = "are wrong; with this many rows, tests and confidence intervals still hold"
        harm = (
            harm if self.exam.fit.df_resid >= 100 else "are wrong, and tests are only approximate"
        )
        reading = f"The errors are {shape}, not normal. Prediction intervals {harm}."
        return Finding(True, evidence, reading, self._remedy(shape), p_value, skewness)

    def _remedy(self, shape: str) -> str:
        if shape == "light-tailed":
            return "Look for a missing factor with linmod.plots.qq(fit)."
        if shape == "heavy-tailed":
            remedy = "linmod.RLM(formula, data).fit() is more precise with such errors."
            return self.exam.with_other_estimator(remedy)
        if self.exam.can_take_power:
            return "linmod.boxcox(fit).refit() finds the power of the response that suits best."
        remedy = "linmod.QuantReg(formula, data).fit() models the median, whatever the shape."
        return self.exam.with_other_estimator(remedy)

    def outliers(self) -> Finding:
        (rows, p_value), jackknife = (
            self._outliers,
            np.nan_to_num(self.exam.deletion.external, posinf=np.inf, neginf=-np.inf),
        )
        largest = np.array([np.abs(jackknife).argmax()])
        size = float(jackknife[largest[0]])
        fit, aside = self.exam.fit, self.exam.set_aside
        aside_p_values = fit.nobs * t_two_sided(jackknife[aside], fit.df_resid - 1)
        is_gross = aside_p_values < ALPHA / 2
        rows, p_value = (
            np.union1d(aside[is_gross], rows),
            float(aside_p_values.min(initial=p_value)),
        )
        evidence = (
            f"The largest jackknife residual is {fixed(size)}, in row "
            f"{self.exam.rows(largest)}; Bonferroni "
            f"{p_statement(min(fit.nobs * float(t_two_sided(size, fit.df_resid - 1)), 1.0))}."
        )
        if not len(rows):
            return Finding(
                False,
                evidence,
                "No row is further out than the other findings and chance explain.",
                "",
                p_value,
                size,
            )
        ordered = np.sort(np.abs(self._studentized))[::-1]
        stands_apart = (
            ordered[0] > 1.5 * ordered[min(len(rows), len(ordered) - 1)] and len(rows) <= 3
        )
        stands_apart |= bool(is_gross.any())
        if not self._rest_is_normal and self._shape(np.arange(0))[0] and not stands_apart:
            return Finding(
                False,
                evidence,
                "The extreme rows belong to the errors' long tail.",
                "",
                p_value,
                size,
            )
        reading = f"Outliers, far from what the other rows predict: {self.exam.rows(rows)}."
        remedy = (
            f"{_without(self.exam, rows)} Or keep them, and fit with linmod.RLM(formula, data, "
            "norm='bisquare') or linmod.QuantReg(formula, data)."
        )
        return Finding(
            True, evidence, reading, self.exam.with_other_estimator(remedy), p_value, size
        )


def check_influence(exam: Examination) -> Finding:
    fit, distances = exam.fit, np.nan_to_num(exam.deletion.cooks)
    if not fit.n_parameters:
        raise InferenceError("The model has no coefficients to be influenced.")
    limit = cooks.f_median(fit.n_parameters, fit.df_resid)
    if distances.max() > limit:
        limit = max(
            limit, cooks.muller_mok(fit.nobs, fit.n_parameters, fit.has_constant, 10 * ALPHA)
        )
    largest, rows = np.array([distances.argmax()]), np.flatnonzero(distances > limit)
    size = float(distances.max())
    evidence = (
        f"The largest Cook's distance is {significant(size, 2)}, in row {exam.rows(largest)}; "
        f"above {significant(limit, 2)} matters."
    )
    pinned = np.flatnonzero(exam.deletion.leverage == 1)
    readings = []
    if len(rows):
        readings.append(
            f"Influential rows, which move the estimates a long way: {exam.rows(rows)}."
        )
    if len(pinned):
        readings.append(
            f"Some coefficients rest wholly on rows of leverage 1: {exam.rows(pinned)}."
        )
    if not readings:
        return Finding(False, evidence, "No single row moves the estimates much.", size=size)
    remedy = _without(exam, np.union1d(rows, pinned))
    remedy = f"Merge levels that have one row. {remedy}" if len(pinned) else remedy
    return Finding(True, evidence, " ".join(readings), remedy, size=size)


def _without(exam: Examination, rows: Ints) -> str:
    sample_rows = exam.fit.sample.rows
    labels = sample_rows.labels[rows].tolist()
    is_plain = sample_rows.all_labels.is_unique and all(isinstance(v, int | str) for v in labels)
    if is_plain and len(labels) <= 10 and exam.can_update and exam.can_take_other_data:
        return f"Check those rows, and compare with fit.update(data=data.drop(index={labels!r}))."
    return "Check those rows in fit.get_influence().flagged(), and refit without them by subset=."
