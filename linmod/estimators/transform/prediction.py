"""Predictions and intervals, taken back from a transformed scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.prediction import PredictionResults
from linmod.base.specification import Specification
from linmod.design.data.frames import Frame
from linmod.design.rows import Rows
from linmod.design.whitening import Whitener
from linmod.errors import ArgumentError, InferenceWarning, OptionError, warn
from linmod.estimators.transform.functions import Power, Transformation
from linmod.inference.estimates import Predictions
from linmod.options import checked, choose, flag
from linmod.partitions.sources import is_partitioned
from linmod.types import Floats, Mask

_NODES = 16


@dataclass(frozen=True, eq=False)
class Smearing:
    """A few weighted points that stand in for the residuals in Duan's estimate of a mean.

    They describe the errors of weight 1. They are not rows of data, so a saved model can hold them.
    """

    nodes: Floats
    masses: Floats

    @classmethod
    def of(cls, residuals: Floats, whitener: Whitener) -> "Smearing":
        """The two extremes, which decide whether a mean is finite, and a Gauss rule between."""
        errors = residuals / np.sqrt(whitener.variances)
        counts = whitener.frequencies
        masses = np.ones(len(errors)) if counts is None else counts.astype(np.float64)
        masses /= masses.sum()
        ends = np.unique([errors.argmin(), errors.argmax()])
        end_masses, masses[ends] = masses[ends], 0.0
        nodes, inner_masses = _gauss_rule(errors, masses)
        return cls(np.append(nodes, errors[ends]), np.append(inner_masses, end_masses))

    def means(
        self, transformation: Transformation, centres: Floats, variances: Floats | float
    ) -> Floats:
        """The average of the inverse transformation over the errors, about each centre."""
        deviations, total = np.sqrt(variances), np.zeros(len(centres))
        for node, mass in zip(self.nodes, self.masses, strict=True):
            total += mass * transformation.inverse(centres + node * deviations)
        return total


def _gauss_rule(values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Points and masses with the same first `2 _NODES - 1` moments, by Lanczos's recurrence."""
    total, size = masses.sum(), np.abs(values).max() or 1.0
    if not total:
        return np.empty(0), np.empty(0)
    scaled, current, previous = values / size, np.sqrt(masses / total), np.zeros(len(values))
    diagonal, beside = [], [0.0]
    for _ in range(min(_NODES, int(np.count_nonzero(masses)))):
        following = scaled * current
        following -= beside[-1] * previous
        diagonal.append(float(following @ current))
        following -= diagonal[-1] * current
        beside.append(float(np.sqrt(following @ following)))
        if beside[-1] < 1e-10:
            break
        previous, current = current, following / beside[-1]
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    weights = total * vectors[0] ** 2
    return np.clip(nodes * size, values.min(), values.max())[weights > 0], weights[weights > 0]


def taken_back(
    transformation: Transformation, values: Floats, labels: "pd.Index[Any]", what: str
) -> Floats:
    """The inverse of a value, or of a row of values, for each label."""
    low, high = transformation.range
    result, is_beyond = transformation.inverse(values), (values < low) | (values > high)
    if is_beyond.any():
        rows = Rows(labels).describe(is_beyond.reshape(len(labels), -1).sum(axis=1) > 0)
        ends = " or ".join(f"{end:g}" for end in np.unique(result[is_beyond]))
        warn(
            f"In {rows}, {what} lies beyond all that the transformation can give, so it is "
            f"reported as {ends}, the end of the response's range. The model is a poor guide "
            "there.",
            InferenceWarning,
        )
    return result


def in_memory(specification: Specification, exog: Any) -> Frame | None:
    if is_partitioned(exog):
        raise ArgumentError(
            "Intervals on the original scale need the new rows in memory. Compute them first, or "
            "use predict(), which takes partitions."
        )
    return None if exog is None else specification.new_frame(exog)


def wants_median(which: str, weights: Any) -> bool:
    is_median = choose("which", which, ("median", "mean")) == "median"
    if is_median and weights is not None:
        raise OptionError('weights= does not affect a median. It goes with which="mean".')
    return is_median


class TransformedPrediction:
    """Predicted medians on the original scale, with intervals for them and for new observations.

    An increasing transformation keeps medians and the coverage of intervals, but not means.
    """

    def __init__(
        self, transformed: Predictions, transformation: Transformation, smearing: Smearing
    ) -> None:
        self._transformed, self._errors = PredictionResults(transformed), transformed.errors
        self._transformation, self._smearing = transformation, smearing

    @property
    def row_labels(self) -> "pd.Index[Any]":
        """The label of each row, from the index of the data."""
        return self._transformed.row_labels

    @property
    def estimable(self) -> Mask:
        """For each row, whether the fitted data determine its median."""
        return self._transformed.estimable

    @property
    def predicted_median(self) -> Floats:
        """The predicted median of each row. It is NaN if a value is missing or not `estimable`."""
        centres = self._transformed.predicted_mean
        return taken_back(self._transformation, centres, self.row_labels, "the prediction")

    @property
    def se_median(self) -> Floats:
        """The standard error of each median, by the delta method."""
        centres, (low, high) = self._transformed.predicted_mean, self._transformation.range
        inside = np.where((centres > low) & (centres < high), centres, np.nan)
        slopes = self._transformation._inverse_slope(self._transformation.inverse(inside))
        return np.where(np.isnan(inside), np.nan, self._transformed.se_mean * slopes)

    @property
    def predicted_mean(self) -> Floats:
        """The predicted mean of each row, by Duan's smearing estimate.

        Each residual is added to the prediction on the transformed scale. The results are
        transformed back and averaged.
        """
        variances = self._errors.variances if self._errors else None
        if variances is None:
            warn(
                "The model's errors have unequal variances, and those of the new rows are not "
                "known, so their means assume a weight of 1. Pass weights=, or give the new data "
                "the weights column.",
                InferenceWarning,
            )
            variances = 1.0
        centres = self._transformed.predicted_mean
        means = self._smearing.means(self._transformation, centres, variances)
        if (is_infinite := np.isinf(means)).any():
            warn(
                f"The mean is infinite in {Rows(self.row_labels).describe(is_infinite)}, where "
                "some errors would pass the end of the transformation's range. Use the median.",
                InferenceWarning,
            )
        return means

    @checked
    def conf_int(
        self, obs: bool = False, alpha: float = 0.05, *, adjust: str | None = None
    ) -> Floats:
        """A confidence interval for each median, or a prediction interval for a new observation.

        Parameters
        ----------
        obs : bool
            True gives the wider intervals for new observations.
        alpha, adjust
            As for `summary_frame`.

        Returns
        -------
        ndarray
            A row for each prediction, with its lower and upper limits on the original scale.
        """
        limits = self._transformed.conf_int(obs, alpha, adjust=adjust)
        what = f"a limit for {'a new observation' if flag('obs', obs) else 'the median'}"
        return taken_back(self._transformation, limits, self.row_labels, what)

    @checked
    def summary_frame(self, alpha: float = 0.05, *, adjust: str | None = None) -> pd.DataFrame:
        """The predicted medians with their standard errors and intervals, as a frame.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.
        adjust : {None, "bonferroni", "scheffe"}
            Make the limits hold for all the rows at once.

        Returns
        -------
        DataFrame
            A row for each prediction, with these columns:

            - `median`, `median_se`: the predicted median and its standard error.
            - `median_ci_lower`, `median_ci_upper`: the confidence interval for the median.
            - `obs_ci_lower`, `obs_ci_upper`: the prediction interval for one new observation.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("food ~ income", linmod.datasets.load("engel")).fit()
        >>> predicted = linmod.boxcox(fit).refit(0.5).get_prediction({"income": [1000]})
        >>> predicted.summary_frame()[["median", "obs_ci_lower", "obs_ci_upper"]].round()
           median  obs_ci_lower  obs_ci_upper
        0   606.0         403.0         850.0
        """
        columns = {"median": self.predicted_median, "median_se": self.se_median}
        for name, obs in (("median", False), ("obs", True)):
            limits = self.conf_int(obs, alpha, adjust=adjust)
            columns[f"{name}_ci_lower"], columns[f"{name}_ci_upper"] = limits.T
        return pd.DataFrame(columns, index=self.row_labels)

    def __repr__(self) -> str:
        return f"<Predicted medians for {len(self.row_labels):,} rows; see .summary_frame()>"


class LinearMedians(TransformedPrediction):
    """Predictions whose medians are the linear predictor itself."""

    def __init__(self, linear: Predictions, power: Power, smearing: Smearing) -> None:
        medians, labels = linear.means, linear.labels
        if (is_outside := medians.values + power.shift <= 0).any():
            warn(
                f"The predicted median is too low to have a power in "
                f"{Rows(labels).describe(is_outside)}, so the mean and the limits for a new "
                "observation are NaN there.",
                InferenceWarning,
            )
        inside = np.where(is_outside, np.nan, medians.values)
        errors = medians.standard_errors / power._inverse_slope(inside)
        centres = replace(medians, values=power(inside), standard_errors=errors)
        assert linear.errors is not None
        new_errors = replace(linear.errors, scale=(linear.errors.scale**0.5 / power.divisor) ** 2)
        super().__init__(replace(linear, means=centres, errors=new_errors), power, smearing)
        self._linear = PredictionResults(linear)

    @property
    def predicted_median(self) -> Floats:
        """NaN where a value is missing or the median is not estimable."""
        return self._linear.predicted_mean

    @property
    def se_median(self) -> Floats:
        """The standard error of each median."""
        return self._linear.se_mean

    @checked
    def conf_int(
        self, obs: bool = False, alpha: float = 0.05, *, adjust: str | None = None
    ) -> Floats:
        """Lower and upper limits for each median or, with `obs`, for a new observation."""
        if flag("obs", obs):
            return super().conf_int(obs, alpha, adjust=adjust)
        return self._linear.conf_int(obs, alpha, adjust=adjust)
