"""What the results of every estimator offer."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from linmod.base import file
from linmod.base.model import Model
from linmod.base.records import DesignRecord, SavedModel
from linmod.base.scoring import Score, score_of
from linmod.design.data.frames import Frame
from linmod.design.records.expressions import Functions
from linmod.errors import ArgumentError
from linmod.options import checked, choose
from linmod.partitions.partitions import is_partitioned
from linmod.report.summary import Summary
from linmod.types import Floats


class Results(ABC):
    """A fitted model. It never changes, and each attribute is a copy that is safe to edit."""

    #: The attributes that `glance` lists.
    _GLANCE: ClassVar[str]

    def __init__(self, model: Model) -> None:
        self.model, self._specification = model, model._specification

    @property
    @abstractmethod
    def params(self) -> Any:
        """The coefficients."""

    @abstractmethod
    def summary(self) -> Summary:
        """The estimates and the quality of the fit, for a terminal or a notebook."""

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """A row for each coefficient."""

    @property
    @abstractmethod
    def _fitted(self) -> Floats:
        """The fitted value of each row used, with any offset."""

    @abstractmethod
    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        """The prediction for each new row; NaN where there is none."""

    def _lazily(
        self, data: Any, function: Callable[[Frame], Any], columns: list[str] | None
    ) -> Any:
        """A lazy collection of what `function` gives for each partition of some new data."""
        from linmod.partitions.new_data import over_new_data

        if self._specification.arrays is not None:
            raise ArgumentError("A model made from arrays cannot predict for data in partitions.")
        return over_new_data(data, function, columns)

    @property
    def _residuals(self) -> Floats:
        fitted = self._fitted
        return self._specification.sample.response - fitted

    @property
    def nobs(self) -> int:
        """The number of observations: the rows used, or the sum of their frequency weights."""
        return self.model.nobs

    @property
    def _names(self) -> "pd.Index[Any]":
        return self._specification.column_labels

    def _by_row(self, values: Floats) -> Any:
        return self._specification.labelled(values, self._specification.sample.rows.labels)

    @property
    def formula(self) -> str | None:
        """The formula; None for a model made from arrays."""
        return self._specification.text

    @property
    def terms(self) -> list[str]:
        """The labels of the terms, without the intercept."""
        return [term.label for term in self._specification.sample.design.layout.terms]

    @property
    def fittedvalues(self) -> Any:
        """The fitted value of each row used, with any offset."""
        return self._by_row(self._fitted)

    @property
    def resid(self) -> Any:
        """The response less the fitted value."""
        return self._by_row(self._residuals)

    def __repr__(self) -> str:
        return f"<Results of {self.model._title()}; see .summary()>"

    @checked
    def predict(self, exog: Any = None, *, unseen: str = "raise") -> Any:
        """The predicted mean for each row of new data, or the fitted values.

        Parameters
        ----------
        exog : frame or array, optional
            The columns that the formula's right side uses, or rows like those of X.
        unseen : {"raise", "nan"}
            What to do with a level that the fit did not see.

        Rows with missing values get NaN, as do rows that are not estimable, with a warning.
        """
        unseen = choose("unseen", unseen, ("raise", "nan"))
        if exog is None:
            return self.fittedvalues
        if is_partitioned(exog):
            return self._lazily(exog, lambda data: self.predict(data, unseen=unseen), None)
        frame = self._specification.new_frame(exog)
        return self._specification.predictions(self._predicted(frame, unseen), frame)

    @checked
    def glance(self) -> pd.DataFrame:
        """One row that describes the model. Its columns are named as the attributes are."""
        return pd.DataFrame({name: [getattr(self, name)] for name in self._GLANCE.split()})

    @checked
    def score(
        self, new: Any, y: Any = None, *, weights: Any = None, unseen: str = "raise"
    ) -> pd.DataFrame:
        """The error in predicting new data: nobs, n_missing, sse, mse, rmse, mae and rsquared.

        Parameters
        ----------
        new : frame or array
            New rows. For a formula they hold the response too, which is scored as transformed.
        y : array, optional
            The new responses, for a model made from arrays.
        weights : str, array or Series, optional
            Without them, every new row counts equally.
        unseen
            As for `predict`. Rows without a prediction or a response are counted in n_missing.
        """
        unseen, specification = choose("unseen", unseen, ("raise", "nan")), self._specification

        def of_rows(frame: Frame) -> Score:
            return score_of(specification, frame, self._predicted(frame, unseen), y, weights)

        if is_partitioned(new) and specification.arrays is None:
            from linmod.partitions.new_data import total_of_new_data

            return (total_of_new_data(new, of_rows) or Score()).table()
        return of_rows(specification.new_frame(new)).table()

    @checked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results as JSON, without the rows of data, for `linmod.load` to open.

        If writing fails, a file that was there already stays whole.
        """

        def rebuild(saved: SavedModel, functions: Functions) -> Results:
            return self._from_record(self.model._from_record(saved, functions), saved, functions)

        file.save(self._record, rebuild, self.model._title(), path)

    def _record(self) -> SavedModel:
        """What a file holds. Each estimator adds its `details`, which may hold no rows."""
        params = self.params
        names = params.index if isinstance(params, pd.Series) else self._names
        pairs = zip(names, np.asarray(params).tolist(), strict=True)
        return SavedModel(
            estimator=file.name_in_files(type(self.model)),
            results=file.name_in_files(type(self)),
            coefficients={str(name): None if np.isnan(value) else value for name, value in pairs},
            options=self.model._record(),
            design=DesignRecord.of(self._specification),
        )

    @classmethod
    @abstractmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        """The results that gave this record. It may be damaged, and any error reports that."""
