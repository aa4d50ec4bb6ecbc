"""Predictions with their intervals, and their errors on new data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.specification import Specification
from linmod.design.data.frames import Frame
from linmod.design.formula.outcomes import numeric_outcome
from linmod.design.rows import Rows, check_weights, read_numbers
from linmod.display.document import Document
from linmod.display.frame import Table, abridged
from linmod.display.printable import Printable
from linmod.errors import ArgumentError, DataError, OptionError
from linmod.inference.estimates import Predictions
from linmod.options import checked, flag, probability
from linmod.types import Floats, Mask, ratio

_COLUMNS = "mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"


class PredictionResults(Printable):
    """Predicted means, with intervals for the means and for new observations.

    Returned by `get_prediction`. Start with `summary_frame()`, which has a row for each prediction.
    """

    def __init__(self, predictions: Predictions) -> None:
        self._predictions, self._means = predictions, predictions.means

    @property
    def row_labels(self) -> "pd.Index[Any]":
        """The label of each row, from the index of the data."""
        return self._predictions.labels.copy()

    @property
    def predicted_mean(self) -> Floats:
        """The predicted mean of each row. It is NaN if a value is missing or not `estimable`."""
        return self._means.values.copy()

    @property
    def estimable(self) -> Mask:
        """For each row, whether the fitted data determine its mean. Aliasing can prevent that."""
        return self._predictions.is_estimable.copy()

    @property
    def se_mean(self) -> Floats:
        """The standard error of each predicted mean."""
        return self._means.standard_errors.copy()

    @property
    def var_pred_mean(self) -> Floats:
        """The variance of each predicted mean: `se_mean` squared."""
        return self._means.standard_errors**2

    @property
    def se_obs(self) -> Floats:
        """The standard error in predicting one new observation at each row.

        Its square is `var_pred_mean` plus the variance of the new observation's error.
        """
        return self._predictions.observations().standard_errors

    @checked
    def conf_int(
        self, obs: bool = False, alpha: float = 0.05, *, adjust: str | None = None
    ) -> Floats:
        """A confidence interval for each mean, or a prediction interval for each new observation.

        Parameters
        ----------
        obs : bool
            True gives the wider intervals for new observations.
        alpha, adjust
            As for `summary_frame`.

        Returns
        -------
        ndarray
            A row for each prediction, with its lower and upper limits.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.get_prediction({"air_flow": [60]}).conf_int(obs=True).round(2)
        array([[ 8.31, 25.87]])
        """
        return np.column_stack(self._predictions.limits(flag("obs", obs), alpha, adjust))

    @checked
    def summary_frame(self, alpha: float = 0.05, *, adjust: str | None = None) -> pd.DataFrame:
        """The predictions with their standard errors and intervals, as a frame.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.
        adjust : {None, "bonferroni", "scheffe"}
            Make the limits hold for all the rows at once. Scheffé's limits for the mean are the
            Working-Hotelling band, which holds over the whole regression surface.

        Returns
        -------
        DataFrame
            A row for each prediction, with these columns:

            - `mean`, `mean_se`: the predicted mean and its standard error. For `QuantReg`, they
              describe the predicted quantile.
            - `mean_ci_lower`, `mean_ci_upper`: the confidence interval for the mean.
            - `obs_ci_lower`, `obs_ci_upper`: the prediction interval for one new observation. These
              are absent if the estimator has no error variance.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.get_prediction({"air_flow": [60]}).summary_frame().round(2)
            mean  mean_se  mean_ci_lower  mean_ci_upper  obs_ci_lower  obs_ci_upper
        0  17.09      0.9          15.21          18.96          8.31         25.87
        """
        found = self._predictions
        columns = [self.predicted_mean, self.se_mean, *found.limits(False, alpha, adjust)]
        if found.errors is not None:
            columns += found.limits(True, alpha, adjust)
        frame = pd.DataFrame(
            dict(zip(_COLUMNS, columns, strict=False)), self.row_labels, copy=False
        )
        if found.quantity is not None:
            # The columns keep statsmodels' names, so their corner says what they hold.
            frame.columns.name = found.quantity
            frame.attrs["rename"] = dict(
                zip(_COLUMNS, ("Estimate", "Std. error", "Lower", "Upper"), strict=False)
            )
        return frame

    def as_frame(self) -> pd.DataFrame:
        """The predictions as a frame, with 95% intervals.

        Returns
        -------
        DataFrame
            The same as `summary_frame()`.
        """
        return self.summary_frame()

    def _document(self) -> Document:
        title = f"Predicted {self._predictions.quantity or 'mean'}, with 95% limits"
        return abridged(Table(self.summary_frame().rename_axis(columns=None), title=title))


class LazyPredictions:
    """`PredictionResults` for data in partitions. Each result is a lazy collection."""

    def __init__(
        self,
        lazily: Callable[[Callable[[Any], Any], list[str] | None], Any],
        has_errors: bool = True,
    ) -> None:
        self._lazily, self._columns = lazily, list(_COLUMNS if has_errors else _COLUMNS[:4])

    def __getattr__(self, name: str) -> Any:
        if name not in ("predicted_mean", "se_mean", "var_pred_mean", "se_obs"):
            raise AttributeError(f"Lazy predictions have no {name}; see .summary_frame().")
        return self._lazily(lambda part: pd.Series(getattr(part, name), part.row_labels), None)

    @checked
    def summary_frame(self, alpha: float = 0.05, *, adjust: str | None = None) -> Any:
        """As `PredictionResults.summary_frame`."""
        if adjust is not None:
            raise OptionError(
                "Simultaneous limits depend on all the rows together. Compute the new rows first."
            )
        alpha = probability("alpha", alpha)
        return self._lazily(lambda part: part.summary_frame(alpha), self._columns)

    def __repr__(self) -> str:
        return "<Lazy predictions; see .summary_frame()>"


def error_variances(
    specification: Specification, frame: Frame | None, weights: Any
) -> Floats | float | None:
    """The error variance of each new or fitted row, divided by the scale; None if unknown."""
    if frame is None:
        if weights is None:
            return specification.whitener.variances
        frame = Frame(pd.DataFrame(index=specification.sample.rows.labels), "fitted data")
    if weights is not None:
        option, values = "weights", read_numbers("weights", weights, frame, {}).values
    else:
        option = "sigma" if "sigma" in specification.row_values else "weights"
        if (fitted := specification.row_values.get(option)) is None:
            return 1.0 if specification.whitener.correlation is None else None
        if fitted.is_constant:
            return float(fitted.values[0] if option == "sigma" else 1 / fitted.values[0])
        recipe = fitted.recipe
        if recipe is None or not recipe.is_rowwise or not all(c in frame for c in recipe.columns):
            return None
        value = specification.sample.encoder.repeat(recipe, frame)
        values = numeric_outcome(value, option).vectors[0]
    check_weights(option, values, Rows(frame.labels))
    return values.copy() if option == "sigma" else ratio(1.0, values)


@dataclass(frozen=True)
class Score:
    """Weighted totals of the errors in some new rows. The scores of two partitions can be added."""

    n_missing: int = 0
    nobs: int = 0
    mass: float = 0.0
    sse: float = 0.0
    absolute_errors: float = 0.0
    #: The mean response, and the sum of squares about it.
    mean: float = 0.0
    spread: float = 0.0

    def __add__(self, other: "Score") -> "Score":
        mass, gap = self.mass + other.mass, other.mean - self.mean
        share = other.mass / mass if mass else 0.0
        return Score(
            self.n_missing + other.n_missing,
            self.nobs + other.nobs,
            mass,
            self.sse + other.sse,
            self.absolute_errors + other.absolute_errors,
            self.mean + gap * share,
            self.spread + other.spread + self.mass * share * gap * gap,
        )

    def table(self) -> pd.DataFrame:
        if not self.nobs:
            raise DataError(
                "No new row has both a response and a prediction. Check for missing values."
            )
        columns = {
            "nobs": self.nobs,
            "n_missing": self.n_missing,
            "sse": self.sse,
            "mse": self.sse / self.mass,
            "rmse": np.sqrt(self.sse / self.mass),
            "mae": self.absolute_errors / self.mass,
            "rsquared": 1 - float(ratio(self.sse, self.spread)),
        }
        return pd.DataFrame(columns, index=[0])


def score_of(
    specification: Specification, frame: Frame, predictions: Floats, y: object, weights: object
) -> Score:
    sample, rows = specification.sample, Rows(frame.labels)
    if y is not None:
        observed = read_numbers("y", y, frame, {}).values
    elif specification.arrays is not None:
        raise ArgumentError("A model made from arrays needs the new responses too, as y=.")
    else:
        value = sample.encoder.repeat(sample.encoder.response, frame)
        observed = numeric_outcome(value, sample.response_name).vectors[0]
    if (infinite := np.isinf(observed)).any():
        raise DataError(
            f"{sample.response_name} is infinite in {rows.describe(infinite)} of the new data. "
            "Remove them."
        )
    masses = np.ones(len(rows))
    if weights is not None:
        masses = read_numbers("weights", weights, frame, {}).values
    check_weights("weights", masses, rows)
    is_complete = ~np.isnan(observed - predictions + masses)
    is_used = is_complete & (masses > 0)
    n_missing = int((~is_complete).sum())
    if not is_used.any():
        return Score(n_missing)
    observed, masses = observed[is_used], masses[is_used]
    errors, mean = observed - predictions[is_used], float(np.average(observed, weights=masses))
    return Score(
        n_missing,
        len(errors),
        float(masses.sum()),
        float(masses @ errors**2),
        float(masses @ np.abs(errors)),
        mean,
        float(masses @ (observed - mean) ** 2),
    )
