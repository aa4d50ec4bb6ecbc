"""The results of a fit to data in partitions. What has a value for each row is lazy."""

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from linmod.base.model import with_specification
from linmod.base.prediction import LazyPredictions
from linmod.design.store import NEEDS_ROWS, InPartitions, Part
from linmod.diagnostics.cooks import reference_limits
from linmod.errors import InferenceError, OptionError
from linmod.estimators.linear.results import RESIDUAL_KINDS, RegressionResults
from linmod.inference import leverage
from linmod.options import checked, choose, is_number, positive, probability
from linmod.partitions.partitions import empty_result

# Dask cannot tell what a column of objects holds, and so cannot write it to Parquet.
_TEXT = "string" if pd.Series([""]).dtype == object else "str"
_MEASURES = ("cooks_d", "standard_resid", "hat_diag", "dffits_internal", "student_resid", "dffits")
_PER_ROW = (
    "hat_matrix_diag mahalanobis resid_studentized resid_studentized_internal "
    "resid_studentized_external resid_press sigma2_not_obsi cov_ratio resid influence"
)


class PartitionedResults(RegressionResults):
    """Per-row results are Dask collections or `Chunks`, as the data were. They take a pass."""

    def _on_part(self, part: Part) -> RegressionResults:
        specification = replace(self._specification, sample=part.sample, whitener=part.whitener)
        model = with_specification(self.model, specification)
        return RegressionResults(model, self._estimate.on_part(part), self._options)

    def _by_partition(
        self, function: Callable[[Any], Any], columns: Iterable[str] | None = None
    ) -> Any:
        return cast(InPartitions, self._estimate.sample.store).stream.lazily(
            lambda part: function(self._on_part(part)), empty_result(columns)
        )

    @property
    def fittedvalues(self) -> Any:
        """The fitted value of each row used, with any offset."""
        return self._by_partition(operator.attrgetter("fittedvalues"))

    @property
    def resid(self) -> Any:
        """The response less the fitted value."""
        return self.residuals("raw")

    @property
    def wresid(self) -> Any:
        """The whitened residuals."""
        return self.residuals("whitened")

    @checked
    def residuals(self, kind: str = "raw") -> Any:
        """As `RegressionResults.residuals`."""
        kind = choose("kind", kind, RESIDUAL_KINDS)
        return self._by_partition(lambda part: part.residuals(kind))

    @cached_property
    def press(self) -> float:
        """The weighted sum of squared leave-one-out errors."""
        return float(
            self._estimate.total(
                lambda fit: leverage.press(fit, leverage.leverages(fit)), operator.add
            )
        )

    def get_influence(self) -> Any:
        """As `RegressionResults.get_influence`, with lazy collections for arrays and frames."""
        return LazyInfluence(self)

    @checked
    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        weights: Any = None,
        row_labels: Any = None,
        *,
        unseen: str = "raise",
    ) -> Any:
        """As `RegressionResults.get_prediction`."""
        if exog is not None:
            return super().get_prediction(exog, transform, weights, row_labels, unseen=unseen)
        if row_labels is not None:
            raise OptionError("Data in partitions keep their own labels. Leave out row_labels.")
        if not (weights is None or is_number(weights)):
            raise OptionError(
                "With data in partitions, weights for the fitted rows must be one number. To read "
                "them from a column, pass the data again: get_prediction(data, weights='w')."
            )
        choose("unseen", unseen, ("raise", "nan"))
        return LazyPredictions(
            lambda function, columns: self._by_partition(
                lambda part: function(part.get_prediction(weights=weights, unseen=unseen)), columns
            )
        )

    @checked
    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        *,
        order: bool = False,
        cutoff: float | None = None,
    ) -> Any:
        """As `RegressionResults.outlier_test`, by Bonferroni's bound, as a lazy frame."""
        if method not in ("bonf", "bonferroni") or order:
            raise OptionError(
                'With data in partitions, the method must be "bonf", and the rows keep their '
                "order. Give a cutoff, and sort the few rows that are left."
            )
        probability("alpha", alpha)
        limit = np.inf if cutoff is None else positive("cutoff", cutoff)
        names, nobs = ["student_resid", "unadj_p", f"{method}(p)"], self.nobs

        def test(part: RegressionResults) -> pd.DataFrame:
            table = cast(pd.DataFrame, part.outlier_test(method))
            table[names[2]] = np.minimum(nobs * table["unadj_p"], 1.0)
            return table if cutoff is None else table[table[names[2]] < limit]

        return self._by_partition(test, names)


# Messages and saved files know these results by the public name.
PartitionedResults.__name__ = RegressionResults.__name__


class LazyInfluence:
    """`Influence` for data in partitions. Each measure is a lazy Series or frame."""

    def __init__(self, results: PartitionedResults) -> None:
        self._results, self._estimate = results, results._estimate
        self._names = list(self._estimate.layout.names)

    def __repr__(self) -> str:
        return "<Lazy influence; see .summary_frame() and .flagged()>"

    def _measure(
        self, name: str, place: int | None = None, columns: list[str] | None = None
    ) -> Any:
        def labelled(part: RegressionResults) -> Any:
            values = getattr(part.get_influence(), name)
            values = values if place is None else values[place]
            return part._specification.labelled(values, part._estimate.sample.rows.labels, columns)

        return self._results._by_partition(labelled, columns)

    def _frame(self, function: Callable[[Any], Any], columns: Iterable[str]) -> Any:
        return self._results._by_partition(lambda part: function(part.get_influence()), columns)

    def __getattr__(self, name: str) -> Any:
        if name in _PER_ROW.split():
            return self._measure(name)
        if name in ("dfbeta", "dfbetas", "params_not_obsi"):
            return self._measure(name, columns=self._names)
        if name == "cooks_distance":
            return self._measure(name, 0), self._measure(name, 1)
        if name in ("dffits", "dffits_internal"):
            return self._measure(name, 0), 2 * math.sqrt(self._results.rank / self._results.nobs)
        if name == "ess_press":
            return self._results.press
        if name == "local_influence":
            raise InferenceError(NEEDS_ROWS)
        raise AttributeError(f"Influence has no attribute {name!r}.")

    @checked
    def cooks_reference(self, alpha: float = 0.05) -> "pd.Series[float]":
        """As `Influence.cooks_reference`."""
        return reference_limits(self._estimate, alpha)

    def summary_frame(self) -> Any:
        """As `Influence.summary_frame`."""
        columns = [*(f"dfb_{name}" for name in self._names), *_MEASURES]
        return self._frame(lambda influence: influence.summary_frame(), columns)

    def summary_table(self) -> Any:
        """As `Influence.summary_table`."""
        return self._frame(
            lambda influence: influence.summary_table(), ["endog", "fitted", *_MEASURES]
        )

    @checked
    def flagged(
        self,
        *,
        leverage: float | None = None,
        alpha: float = 0.05,
        cooks_d: float | str = "f_median",
        dffits: float | None = None,
    ) -> Any:
        """As `Influence.flagged`."""
        limits = {"leverage": leverage, "alpha": alpha, "cooks_d": cooks_d, "dffits": dffits}
        numbers = ["hat_diag", "student_resid", "cooks_d", "dffits"]
        flags = ["outlying_x", "outlying_y", "influential", "large_dffits"]
        dtypes = {**dict.fromkeys(numbers, float), **dict.fromkeys(flags, bool), "reason": _TEXT}
        return self._frame(lambda influence: influence.flagged(**limits).astype(dtypes), dtypes)
