"""What every model has before it is fitted."""

import copy
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from linmod.base.records import SavedModel
from linmod.base.specification import RowOptions, Specification, specify, specify_parsed
from linmod.design.data.frames import Frame
from linmod.design.formula.scope import caller_scope
from linmod.design.formula.terms import Formula, update_formula
from linmod.design.model_specs import formula_text
from linmod.design.records.expressions import Functions
from linmod.errors import ArgumentError
from linmod.partitions.partitions import is_partitioned, open_partitions
from linmod.records.typed import Json
from linmod.types import Floats


class Model:
    """A formula, its data and its options. Each estimator adds a constructor and `fit`."""

    _specification: Specification
    #: Whether the estimator works from the triangular factor alone.
    _takes_partitions: ClassVar[bool] = False

    def _specify(
        self,
        arguments: tuple[Any, Any],
        by_statsmodels_names: tuple[Any, Any],
        options: RowOptions,
        eval_env: Mapping[str, Any] | int | None,
    ) -> None:
        pairs = list(zip(arguments, by_statsmodels_names, strict=True))
        if any(first is not None and second is not None for first, second in pairs):
            raise ArgumentError("endog and exog stand for the first two arguments; give each once.")
        formula, data = (second if first is None else first for first, second in pairs)
        formula = formula_text(formula)
        if self._takes_partitions and is_partitioned(data):
            from linmod.base.streamed import specify_partitioned

            self._specification = specify_partitioned(
                formula, data, options, caller_scope(eval_env)
            )
        else:
            self._specification = specify(formula, data, options, caller_scope(eval_env))

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **options: Any) -> Self:
        """statsmodels' spelling of the constructor, which takes the same options."""
        model: Self = cls(formula, data, subset=subset, **options)  # type: ignore[call-arg]
        return model

    def _text_to_update(self, change: str | None) -> str:
        if self._specification.text is None:
            raise ArgumentError("update() needs a model made from a formula, not from arrays.")
        if not isinstance(change, str | None):
            raise ArgumentError("update() takes a formula first, and new data as data=.")
        return self._specification.text

    def _updated(self, change: str | None, data: Any) -> Self:
        old, old_text = self._specification, self._text_to_update(change)
        formula = update_formula(old.sample.formula, ". ~ ." if change is None else change)
        scope = ChainMap(old.sample.encoder.kept_names(), dict(caller_scope()))
        text = old_text if change is None else formula.text
        if data is None:
            return self._with(replace(old.on_same_data(formula, text, scope), remark=old.remark))
        options = old.options_for_other_data()
        if self._takes_partitions and is_partitioned(data):
            from linmod.base.streamed import specify_streamed

            return self._with(
                specify_streamed(formula, text, open_partitions(data), options, scope)
            )
        return self._with(specify_parsed(formula, text, Frame(data), options, scope))

    @classmethod
    def _from_specification(cls, specification: Specification) -> Self:
        model = object.__new__(cls)
        model._specification = specification
        return model

    def _record(self) -> Json | None:
        """The options that a saved model holds, beside the specification."""
        return None

    @classmethod
    def _from_record(cls, saved: SavedModel, functions: Functions) -> Self:
        """The model without its rows."""
        return cls._from_specification(saved.design.specification(functions))

    def _on_same_rows(self, formula: Formula, remark: str | None = None) -> Self:
        return self._with(self._specification.on_same_rows(formula, remark))

    def _with(self, specification: Specification) -> Self:
        """This model's other options, on another specification."""
        model = copy.copy(self)
        model._specification = specification
        return model

    @property
    def formula(self) -> str | None:
        """The formula; None for a model made from arrays."""
        return self._specification.text

    @property
    def endog(self) -> Floats:
        """The response in the rows used."""
        self._specification.sample.check_unchanged()
        return self._specification.sample.response.copy()

    @property
    def exog(self) -> Floats:
        """The dense design matrix. It is built on each request, and never for a fit."""
        self._specification.sample.check_unchanged()
        return self._specification.sample.design.unshifted().dense()

    @property
    def wendog(self) -> Floats:
        """The whitened response."""
        return self._specification.whitener.whiten_each(self.endog)

    @property
    def wexog(self) -> Floats:
        """The whitened design matrix."""
        return self._specification.whitener.whiten_each(self.exog)

    @property
    def endog_names(self) -> str:
        """The label of the response."""
        return self._specification.sample.response_name

    @property
    def exog_names(self) -> list[str]:
        """The label of each column of the design."""
        return list(self._specification.sample.design.layout.names)

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._specification.whitener.count(len(self._specification.sample.rows))

    @property
    def freq_weights(self) -> Floats:
        """How many observations each row used stands for."""
        return self._per_row(self._specification.whitener.frequencies)

    def _per_row(self, values: Floats | None) -> Floats:
        return np.ones(len(self._specification.sample.rows)) if values is None else values.copy()

    def _title(self) -> str:
        return f"{type(self).__name__}: {self._specification.describe()}"

    def __repr__(self) -> str:
        return f"<{self._title()}>"
