"""A model's data, under statsmodels' names."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from linmod.base.model import Model, specification_of
from linmod.inference.omitted import look_up

_REMEDIES = {
    "design_info model_spec": "Use linmod.anova_lm in place of statsmodels'. The results' .terms "
    "lists the terms, and their predict() encodes new rows.",
}


class ModelData:
    """What `model.data` holds. Each attribute is a copy."""

    __slots__ = ("_model",)

    def __init__(self, model: Model) -> None:
        self._model = model

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return look_up(self, name, _REMEDIES)

    @property
    def frame(self) -> pd.DataFrame:
        """The data within the subset, with rows that lack values but none of weight zero.

        Once the data have been edited or the model pickled, it has only the columns used.
        """
        specification = specification_of(self._model)
        specification.sample.check_unchanged()
        frame = specification.source.frame_for([])
        columns = {name: frame.column(name).array for name in frame.names}
        whole = pd.DataFrame(columns, frame.labels.copy(), copy=True)
        positions = specification.sample.encoder.positions
        return whole if positions is None else whole.take(positions)

    @property
    def row_labels(self) -> "pd.Index[Any]":
        """The label of each row used."""
        return specification_of(self._model).sample.rows.labels.copy()

    @property
    def ynames(self) -> str:
        """The model's `endog_names`."""
        return self._model.endog_names

    @property
    def xnames(self) -> list[str]:
        """The model's `exog_names`."""
        return self._model.exog_names

    param_names = xnames

    @property
    def orig_endog(self) -> Any:
        """The model's `endog` with its labels; for a formula, a frame of one column."""
        model = self._model
        if model.formula is not None:
            return pd.DataFrame({self.ynames: model.endog}, self.row_labels)
        values = specification_of(model).labelled(model.endog, self.row_labels)
        return values.rename(self.ynames) if isinstance(values, pd.Series) else values

    @property
    def orig_exog(self) -> Any:
        """The model's `exog` with its labels."""
        specification = specification_of(self._model)
        labels = specification.column_labels.copy()
        return specification.labelled(self._model.exog, self.row_labels, labels)
