"""The results of `fit_by`."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod.base.model import model_of
from linmod.base.specification import Specification
from linmod.design.data.frames import Frame
from linmod.design.rows import Rows
from linmod.errors import (
    InferenceError,
    LinmodError,
    RankWarning,
    counted,
    listing,
    look_up,
    show,
    warn,
)
from linmod.estimators.grouped.fitting import NO_ROWS, Predictor
from linmod.estimators.grouped.keys import Keys
from linmod.estimators.grouped.report import summary_of
from linmod.estimators.grouped.sources import GroupedData
from linmod.estimators.grouped.table import FitTable
from linmod.estimators.linear.models import OLS, WLS, LinearModel
from linmod.estimators.linear.results import RegressionResults
from linmod.inference.covariance_types import FitOptions
from linmod.inference.estimates import WaldEstimates
from linmod.options import checked, choose
from linmod.partitions.sources import is_partitioned, over_new_data
from linmod.report.summary import Summary
from linmod.types import Floats

_REMEDIES = {
    "nobs rank df_model df_resid rsquared rsquared_adj scale ssr fvalue f_pvalue llf aic bic": (
        "It is a column of .glance()."
    ),
    "tvalues conf_int": "See the columns of .tidy().",
    "fittedvalues resid": "Use .predict() for the fitted values.",
    "save": "Save one group's results with fits[key].save(path), or write out .tidy().",
    "fit": "fit_by() has already fitted the groups.",
}


class _UnknownGroup(LinmodError, KeyError):
    """Also a KeyError, as for any missing key."""

    def __str__(self) -> str:
        return str(self.args[0])


class GroupedResults:
    """A least-squares fit for each group, from `fit_by`.

    `fits[key]` gives one group's `RegressionResults`. `len(fits)` counts the groups, and a loop
    over `fits` gives their keys in order.
    """

    def __init__(
        self, data: GroupedData, options: FitOptions, table: FitTable, predictor: Predictor
    ) -> None:
        self._data, self._options, self._table, self._predictor = data, options, table, predictor
        self._index, self._names = data.keys.index, data.specification.column_labels

    def _frame(self, values: Floats) -> pd.DataFrame:
        shaped = values.reshape(self._table.values.shape)
        return pd.DataFrame(shaped, self._index.copy(), self._names.copy(), copy=True)

    @cached_property
    def _estimates(self) -> WaldEstimates:
        table = self._table
        flat = table.values.ravel(), table.standard_errors.ravel(), table.df.ravel()
        return WaldEstimates(*flat, len(self._names))

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each group and a column for each coefficient."""
        return self._frame(self._table.values)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of the coefficients, in the shape of `params`."""
        return self._frame(self._table.standard_errors)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-value of each coefficient, not adjusted for the number of groups."""
        return self._frame(self._estimates.p_values)

    @property
    def failures(self) -> "pd.Series[str]":
        """The reason, for each group that lacks a coefficient, a standard error or a test."""
        places = sorted(self._table.failures)
        reasons = [self._table.failures[place] for place in places]
        return pd.Series(reasons, self._index[places], dtype=str, name="reason")

    @checked
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every group's coefficients with their tests and confidence intervals, as one frame.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        DataFrame
            A row for each group and coefficient, indexed by the group and `term`. The columns are
            `estimate`, `std_error`, `statistic`, `df`, `p_value`, `lower` and `upper`.

        Examples
        --------
        >>> import linmod
        >>> penguins = linmod.datasets.load("penguins")
        >>> fits = linmod.fit_by("bill_depth_mm ~ bill_length_mm", penguins, by="species")
        >>> fits.tidy().loc[("Gentoo", "bill_length_mm"), ["lower", "upper"]].round(2).tolist()
        [0.16, 0.25]
        """
        groups = self._index.repeat(len(self._names))
        levels = [groups.get_level_values(place) for place in range(groups.nlevels)]
        terms = self._names[np.tile(np.arange(len(self._names)), len(self))].rename("term")
        index = pd.MultiIndex.from_arrays([*levels, terms])
        return pd.DataFrame(self._estimates.columns(alpha), index, copy=True)

    @checked
    def glance(self) -> pd.DataFrame:
        """The statistics of each group's whole fit.

        Returns
        -------
        DataFrame
            A row for each group. The columns are those of a single fit: `nobs`, `rank`,
            `df_model`, `df_resid`, `rsquared`, `rsquared_adj`, `scale`, `ssr`, `fvalue`,
            `f_pvalue`, `llf`, `aic`, `aicc` and `bic`.

        Examples
        --------
        >>> import linmod
        >>> penguins = linmod.datasets.load("penguins")
        >>> fits = linmod.fit_by("bill_depth_mm ~ bill_length_mm", penguins, by="species")
        >>> fits.glance()["nobs"].to_dict()
        {'Adelie': 151, 'Chinstrap': 68, 'Gentoo': 123}
        """
        return self._table.glance().set_axis(self._index.copy())

    @checked
    def predict(self, exog: Any = None, *, unseen: str = "raise") -> "pd.Series[float]":
        """The predicted response for each row, from the fit of the row's own group.

        Parameters
        ----------
        exog : frame or dict, optional
            New rows, with the predictors and the columns of `by`. By default, the rows used.
        unseen : {"raise", "nan"}
            What to do with a group, or a level of a factor, that was not in the fitted data.

        Returns
        -------
        Series
            It has the index of the rows, and is lazy for data in partitions. It is NaN where a
            value is missing, or where the group's rows do not determine the prediction.

        Examples
        --------
        >>> import linmod
        >>> penguins = linmod.datasets.load("penguins")
        >>> fits = linmod.fit_by("bill_depth_mm ~ bill_length_mm", penguins, by="species")
        >>> new = {"species": ["Adelie", "Gentoo"], "bill_length_mm": [45, 45]}
        >>> fits.predict(new).round(1).tolist()
        [19.5, 14.5]
        """
        unseen, data = choose("unseen", unseen, ("raise", "nan")), self._data
        predict = partial(_predicted, data.specification, data.keys, self._predictor, unseen)
        found: pd.Series[float]
        if exog is None:
            found = data.by_row(self._predictor.fitted)
        elif is_partitioned(exog):
            found = over_new_data(exog, predict, None)
        else:
            found = predict(data.specification.new_frame(exog))
        return found

    @checked
    def summary(self) -> Summary:
        """A report of the rows used, and of how each coefficient varies between the groups.

        Returns
        -------
        Summary
            It prints as text, and shows as a table in a notebook.
        """
        return summary_of(self._data, self._options, self._table)

    def __getitem__(self, key: Hashable) -> RegressionResults:
        if key not in self:
            raise _UnknownGroup(
                f"No group has the key {show(key)}. The keys are {listing(self._index)}."
            )
        group = np.array([self._index.get_loc(key)])
        if not self._table.nobs[group[0]]:
            raise InferenceError(f"The group {show(key)} has no fit. {NO_ROWS}")
        remark = f"This is the fit for the group {show(key)} of {self._data.keys.title}."
        own = replace(next(self._data.alone(group, self._table.nobs[group])), remark=remark)
        kind: type[LinearModel] = OLS if own.whitener.weights is None else WLS
        return model_of(kind, own).fit(**vars(self._options))

    def __contains__(self, key: Hashable) -> bool:
        return (
            isinstance(key, Hashable)
            and key in self._index
            and np.isscalar(self._index.get_loc(key))
        )

    def __iter__(self) -> Iterator[Any]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return look_up(self, name, _REMEDIES)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        groups = f"{counted(len(self), 'group')} of {self._data.keys.title}"
        return f"<Results of {self._data.specification.describe()} in {groups}; see .summary()>"


def _predicted(
    specification: Specification, keys: Keys, predictor: Predictor, unseen: str, frame: Frame
) -> "pd.Series[float]":
    sample, codes = specification.sample, keys.of_new_rows(frame, unseen)
    new = sample.encoder.encode(frame, sample.design, unseen)
    codes = np.where(new.is_complete, codes, -1)
    means = predictor.means(new.design, codes)
    if (is_unknown := np.isnan(means) & (codes >= 0)).any():
        warn(
            f"The prediction is not estimable in {Rows(frame.labels).describe(is_unknown)} and is "
            "NaN there: the rows of the group do not determine it. See .failures.",
            RankWarning,
        )
    return pd.Series(means if new.offset is None else means + new.offset, frame.labels)
