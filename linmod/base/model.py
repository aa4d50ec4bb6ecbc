"""What every model has before it is fitted."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

import numpy as np

from linmod.base.refit import Change, restated
from linmod.base.specification import RowOptions, Specification, specify, specify_partitioned
from linmod.design.draws import Draw
from linmod.design.formula.scope import caller_scope
from linmod.design.model_specs import formula_text
from linmod.design.store import NotKept
from linmod.errors import ArgumentError, InferenceError
from linmod.partitions.sources import is_partitioned, open_partitions
from linmod.records.typed import Json, read, write
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.base.records import SavedModel
    from linmod.design.records.expressions import Functions

M = TypeVar("M", bound="Model")


class Model:
    """A formula, its data and its options. Each estimator adds a constructor and `fit`."""

    _specification: Specification
    #: The frozen dataclass of the constructor's own options, if it has any, and those options.
    _OPTIONS: ClassVar[type[Any] | None] = None
    _options: Any
    #: Whether the estimator needs only the triangle R of X = QR, so that data may be in partitions.
    _takes_partitions: ClassVar[bool] = False
    #: For a bootstrap draw, the model that it was drawn from.
    _parent: "Model | None" = None

    def _specify(
        self, formula: Any, data: Any, options: RowOptions, eval_env: Mapping[str, Any] | int | None
    ) -> None:
        formula = formula_text(formula)
        scope = caller_scope(eval_env)
        if self._takes_partitions and is_partitioned(data):
            self._specification = specify_partitioned(
                None, formula, open_partitions(data), options, scope
            )
        else:
            self._specification = specify(formula, data, options, scope)

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **options: Any) -> Self:
        """Make the model as statsmodels does. This is the same as calling the class.

        Parameters
        ----------
        formula, data, subset, **options
            As for the class itself.

        Returns
        -------
        Model
            A model of this class, ready for `fit()`.
        """
        model: Self = cls(formula, data, subset=subset, **options)  # type: ignore[call-arg]
        return model

    def _restated(self, change: Change) -> "Model":
        """The changed model. An estimator overrides this if it reads more from the data."""
        return with_specification(
            self, restated(self._specification, change, self._takes_partitions)
        )

    def _drawn(self, draw: Draw) -> "Model":
        """The model of a bootstrap draw. An estimator overrides this if it holds more rows."""
        return with_specification(self, self._specification.drawn(draw))

    def _record(self) -> Json | None:
        """The options that a saved model holds, beside the specification."""
        return None if self._OPTIONS is None else write(self._options)

    @classmethod
    def _from_record(cls, saved: "SavedModel", functions: "Functions") -> Self:
        """The model without its rows."""
        model = model_of(cls, saved.design.specification(functions))
        if cls._OPTIONS is not None:
            model._options = read(cls._OPTIONS, saved.options)
        return model

    @property
    def formula(self) -> str | None:
        """The formula as text, or None for a model made from arrays."""
        return self._specification.text

    @property
    def endog(self) -> Floats:
        """The response y, with a value for each row used in the fit."""
        self._specification.sample.check_unchanged()
        return self._specification.sample.response.copy()

    @property
    def exog(self) -> Floats:
        """The design matrix X: a row for each row used, and a column for each coefficient.

        It is built each time that you ask for it, and may be large.
        """
        self._specification.sample.check_unchanged()
        return self._specification.sample.design.unshifted().dense()

    @property
    def wendog(self) -> Floats:
        """The whitened response: `endog`, rescaled so that its errors are alike and uncorrelated.

        With weights, each value is multiplied by the square root of its weight.
        """
        return self._specification.whitener.whiten_each(self.endog)

    @property
    def wexog(self) -> Floats:
        """The whitened design matrix: `exog`, with its rows rescaled as for `wendog`."""
        return self._specification.whitener.whiten_each(self.exog)

    @property
    def endog_names(self) -> str:
        """The name of the response, such as "log(wage)"."""
        return self._specification.sample.response_name

    @property
    def exog_names(self) -> list[str]:
        """The name of each column of the design matrix, and so of each coefficient."""
        return list(self._specification.sample.design.layout.names)

    @property
    def nobs(self) -> int:
        """The number of observations: the rows used, or the sum of their frequency weights."""
        return self._specification.whitener.count(len(self._specification.sample.rows))

    @property
    def freq_weights(self) -> Floats:
        """How many observations each row used stands for. All are 1 without `freq_weights=`."""
        return self._per_row(self._specification.whitener.frequencies)

    def _per_row(self, values: Floats | None) -> Floats:
        return np.ones(len(self._specification.sample.rows)) if values is None else values.copy()

    def __repr__(self) -> str:
        return f"<{title_of(self)}>"


def first_arguments(formula: Any, data: Any, endog: Any, exog: Any) -> tuple[Any, Any]:
    """A model's first two arguments, which may be given by statsmodels' names."""
    if (formula is not None and endog is not None) or (data is not None and exog is not None):
        raise ArgumentError("endog and exog stand for the first two arguments; give each once.")
    return endog if formula is None else formula, exog if data is None else data


# Code outside a model's own package sees it through the functions below.


def specification_of(model: Model) -> Specification:
    return model._specification


def title_of(model: Model) -> str:
    return f"{type(model).__name__}: {model._specification.describe()}"


def model_of(kind: type[M], specification: Specification) -> M:
    """A model of a specification that is already made, with no options of its own."""
    model = kind.__new__(kind)
    model._specification = specification
    return model


def with_specification(model: M, specification: Specification) -> M:
    """The model's own options, on another specification."""
    other = copy.copy(model)
    other._specification = specification
    return other


def restate(model: M, change: Change) -> M:
    """The model after a change, ready to be fitted."""
    if isinstance(model._specification.sample.store, NotKept):
        raise InferenceError(
            "A saved model does not hold the rows of data, or options with a value for each row, "
            "so it cannot be refitted. Make a new model from its .formula."
        )
    if change.draw is not None:
        drawn = model._drawn(change.draw)
        drawn._parent = model
        return cast(M, drawn)
    drawn_from = model._specification.sample.rows.drawn_from
    if model._parent is not None and drawn_from is not None and change.data is None:
        return cast(M, _restated_draw(model._parent, drawn_from[1], change))
    return cast(M, model._restated(change))


def _restated_draw(parent: Model, draw: Draw, change: Change) -> Model:
    """The same draw, from the changed model."""
    if change.subset is None and change.weights is None:
        changed = restate(parent, replace(change, keeps_rows=True))
        old, new = parent._specification.sample, changed._specification.sample
        has_response = draw.response is None or new.formula.response == old.formula.response
        if has_response and new.rows.labels.equals(old.rows.labels):
            return restate(changed, Change(draw=draw))
    raise InferenceError(
        "A bootstrap draw can be refitted only with the same rows and weights and, unless it is "
        "of pairs, the same response. Bootstrap a fit that has those that you need."
    )
