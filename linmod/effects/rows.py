"""The rows that effects are averaged over, as they are and with some columns set."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.design.data.columns import Column
from linmod.design.data.frames import Frame
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.differentiation import Derivative, differentiate
from linmod.design.formula.outcomes import Factor, Numeric, by_position
from linmod.design.layout import AbsorbedColumns, ColumnBlock
from linmod.design.matrix import Design
from linmod.design.rows import Rows
from linmod.design.sample import Sample
from linmod.effects.predictor import with_vectors
from linmod.effects.quantities import label
from linmod.errors import DataError, InferenceError
from linmod.types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """Rows of data with their design. Only the variables that use a column follow its setting."""

    encoder: Encoder
    design: Design
    offset: Floats | None
    #: How often each row counts; None for once.
    frequencies: Floats | None
    #: The data, and the places in it of these rows; None for all.
    frame: Frame
    positions: Ints | None
    #: The columns that have been set. One of length 1 holds the value of every row.
    settings: Mapping[str, Column] = field(default_factory=dict)
    #: Whether the rows are new data, and how many of those lack a value that the model needs.
    is_new: bool = False
    n_incomplete: int = 0

    @classmethod
    def of_fit(cls, fit: Estimate, sample: Sample, frame: Frame | None = None) -> "Scenario":
        """The rows used. `frame` is their data, if it has more columns than the model read."""
        sample.check_unchanged()
        own = sample.design
        return cls(
            encoder=sample.encoder,
            design=Design(fit.layout, fit.origin, own.vectors, own.codes, own.n_rows),
            offset=sample.offset,
            frequencies=fit.whitener.frequencies,
            frame=sample.encoder.columns if frame is None else frame,
            positions=sample.rows.positions,
        )

    @classmethod
    def of_data(cls, fit: Estimate, frame: Frame, settings: Mapping[str, Column]) -> "Scenario":
        """The complete rows of new data, which need not have the columns that will be set."""
        encoder = fit.sample.encoder
        given = {n: frame.column(n) for n in encoder.predictor_columns if n not in settings}
        filled = {name: _spread(value, len(frame)) for name, value in settings.items()}
        new = encoder.encode(frame.holding(given | filled), fit.problem.design, "raise")
        has_gap = np.zeros(len(frame), dtype=bool)
        for column in given.values():
            has_gap |= column.isna().to_numpy()
        if (is_undefined := ~new.is_complete & ~has_gap).any():
            raise DataError(
                f"The model's terms are undefined in {Rows(frame.labels).describe(is_undefined)} "
                f"of the data given{_with(settings)}. Correct those values, or remove the rows."
            )
        if not len(kept := np.flatnonzero(new.is_complete)):
            raise DataError("No row of the data given has all the values that the model needs.")
        return cls(
            encoder=encoder,
            design=new.design.take(kept),
            offset=None if new.offset is None else new.offset[kept],
            frequencies=None,
            frame=frame,
            positions=kept,
            is_new=True,
            n_incomplete=len(frame) - len(kept),
        )

    def column(self, name: str) -> Column:
        if name in self.settings:
            return _spread(self.settings[name], self.design.n_rows)
        self.frame.check([name])
        return by_position(self.frame.column(name), name, self.positions)

    @property
    def _labels(self) -> "pd.Index[int]":
        return self.frame.labels if self.positions is None else self.frame.labels[self.positions]

    def take(self, rows: Ints) -> "Scenario":
        """Some of the rows. Any settings must be the same in all."""
        return replace(
            self,
            design=self.design.take(rows),
            offset=None if self.offset is None else self.offset[rows],
            frequencies=None if self.frequencies is None else self.frequencies[rows],
            positions=rows if self.positions is None else self.positions[rows],
        )

    def factors_beside(self, name: str) -> list[Ints] | None:
        """The codes of the factors on which a column's effect depends; None if numbers matter."""
        encoder, layout = self.encoder, self.design.layout
        columns = (each.recipe.columns for each in (*encoder.predictors, *encoder.offsets))
        if any(name in each and len(each) > 1 for each in columns):
            return None
        own = [(v, place) for v, place in places_of(encoder) if name in v.recipe.columns]
        factors = {place for v, place in own if v.levels is not None}
        vectors = {place + k for v, place in own for k in range(v.n_vectors)}
        every: list[ColumnBlock | AbsorbedColumns] = [*layout.blocks, *layout.absorbed]
        terms = [t for t in every if factors & set(t.factors) or vectors & set(t.vectors)]
        if any(set(term.vectors) - vectors for term in terms):
            return None
        # A new row has no effect at all if an absorbed term lacks its combination of levels.
        terms += layout.absorbed if self.is_new else []
        return [self.design.codes[k] for k in {k for t in terms for k in t.factors} - factors]

    def setting(self, values: Mapping[str, Column]) -> "Scenario":
        changed = replace(self, settings={**self.settings, **values})
        vectors: dict[int, Floats] = {}
        codes, offset = list(self.design.codes), self.offset
        for variable, place in places_of(self.encoder):
            if variable.recipe.columns.isdisjoint(values):
                continue
            if isinstance(outcome := changed._outcome(variable), Factor):
                codes[place] = self._on_each_row(outcome.codes)
            else:
                vectors |= dict(enumerate(map(self._on_each_row, outcome.vectors), place))
        if any(variable.recipe.columns & values.keys() for variable in self.encoder.offsets):
            outcomes = map(changed._outcome, self.encoder.offsets)
            amounts = [each.vectors[0] for each in outcomes if isinstance(each, Numeric)]
            offset = np.sum(list(map(self._on_each_row, amounts)), axis=0)
        design = replace(with_vectors(self.design, vectors), codes=tuple(codes))
        return replace(changed, design=design, offset=offset)

    def _on_each_row(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, self.design.n_rows)

    def _frame_for(self, variable: FittedVariable) -> Frame:
        """The columns that a variable uses: just one row of them, if all rows are alike."""
        if not self.encoder.is_repeatable(variable):
            raise InferenceError(
                f"The value of {variable.label} in a row depends on the other rows, so its columns "
                "cannot be changed row by row. Make it a column of the data, and fit again."
            )
        names = sorted(variable.recipe.columns)
        if all(len(self.settings.get(name, ())) == 1 for name in names):
            return Frame({name: self.settings[name] for name in names})
        columns = {name: self.column(name) for name in names}
        return Frame(pd.DataFrame(index=self._labels)).holding(columns)

    def _outcome(self, variable: FittedVariable) -> Numeric | Factor:
        outcome = self.encoder.outcome(variable, self._frame_for(variable), "raise")
        self._require(
            outcome.codes >= 0
            if isinstance(outcome, Factor)
            else np.logical_and.reduce([np.isfinite(vector) for vector in outcome.vectors]),
            lambda rows: (
                f"{variable.label} is undefined in {rows}{_with(self.settings)}. Choose "
                "other values, or other rows with data=."
            ),
        )
        return outcome

    def _require(self, holds: Mask, message: Callable[[str], str]) -> None:
        if not holds.all():
            rows = "every row" if not holds.any() else Rows(self._labels).describe(~holds)
            raise InferenceError(message(rows))

    def derivative(self, variable: FittedVariable, name: str) -> Derivative:
        """Of a variable in a column, on each row."""
        if variable.levels is not None:
            return Derivative(None, has_steps=True)
        if variable.recipe.variable.column_name == name:
            return Derivative(np.broadcast_to(1.0, (self.design.n_rows, 1)))
        columns = self.encoder.inputs(variable.recipe, self._frame_for(variable))
        found = differentiate(variable.recipe, columns, name)
        if found.slopes is None:
            return found
        self._require(
            np.asarray(np.isfinite(found.slopes).all(axis=1)),
            lambda rows: (
                f"{variable.label} has no finite slope in {rows}{_with(self.settings)}. "
                f"Use comparisons({name!r}), or choose other values of {name} with at= or data=."
            ),
        )
        shape = self.design.n_rows, variable.n_vectors
        return replace(found, slopes=np.broadcast_to(found.slopes, shape))


def places_of(encoder: Encoder) -> Iterator[tuple[FittedVariable, int]]:
    """Each predictor, with the place in a design of its codes or of its first vector."""
    n_vectors = n_factors = 0
    for variable in encoder.predictors:
        yield variable, n_vectors if variable.levels is None else n_factors
        n_vectors += variable.n_vectors
        n_factors += variable.levels is not None


def _spread(column: Column, n_rows: int) -> Column:
    if len(column) == n_rows:
        return column
    return column.take(np.zeros(n_rows, dtype=np.intp)).reset_index(drop=True)


def _with(settings: Mapping[str, Column]) -> str:
    parts = [
        f"{name} = {label(column.tolist()[0])}" if len(column) == 1 else f"{name} one unit higher"
        for name, column in settings.items()
    ]
    return f", with {' and '.join(parts)}" if parts else ""
