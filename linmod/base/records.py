"""What a saved model holds, and the records that all estimators share."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd

from linmod.base.specification import Specification
from linmod.core.covariance import Covariance
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.core.records import (
    EstimateRecord,
    FactorizationRecord,
    SumsOfSquaresRecord,
    WeightingRecord,
    restored_estimate,
)
from linmod.design.arrays import ArrayColumns
from linmod.design.records.expressions import Functions
from linmod.design.records.privacy import public_recipe
from linmod.design.records.sample import SampleRecord, WeightsRecord
from linmod.design.sample import Sample
from linmod.design.store import NOT_SAVED, absent
from linmod.inference.constraints import Constraints
from linmod.inference.restriction import restrict
from linmod.records.typed import Json, require, write

_RowOption = Literal["weights", "freq_weights", "sigma"]


@dataclass(frozen=True)
class _Arrays:
    """The columns of X, for a model that was made from arrays."""

    columns: tuple[str, ...]
    constant: str | None = None
    has_names: bool = False
    is_labelled: bool = False
    labels: "pd.Index[Any] | None" = None

    @classmethod
    def of(cls, x: ArrayColumns) -> "_Arrays":
        return cls(x.names, x.constant, x.has_names, x.is_labelled, x.labels)

    def arrays(self) -> ArrayColumns:
        return ArrayColumns(
            self.columns, self.constant, self.has_names, self.is_labelled, self.labels
        )


@dataclass(frozen=True, kw_only=True)
class DesignRecord:
    """A `Specification` without its rows."""

    text: str | None = None
    remark: str | None = None
    sample: SampleRecord
    weighting: WeightingRecord
    weights: dict[_RowOption, WeightsRecord] = field(default_factory=dict)
    arrays: _Arrays | None = None

    @classmethod
    def of(cls, specification: Specification) -> "DesignRecord":
        sample, whitener, x = specification.sample, specification.whitener, specification.arrays
        weights: dict[Any, Any] = dict(specification.row_values)
        return cls(
            text=specification.text,
            remark=specification.remark,
            sample=_sample_record(sample, specification),
            weighting=WeightingRecord.of(whitener, len(sample.rows)),
            weights={option: WeightsRecord.of(each) for option, each in weights.items()},
            arrays=None if x is None else _Arrays.of(x),
        )

    def specification(self, functions: Functions) -> Specification:
        sample, x, gone = self.sample.sample(functions), self.arrays, absent(NOT_SAVED)
        require(
            x is None or x.labels is None or len(x.labels) == sample.design.n_columns,
            "the labels and the columns",
        )
        return Specification(
            sample,
            self.weighting.whitener(),
            self.text,
            None if x is None else x.arrays(),
            gone,
            {option: each.row_values(functions) for option, each in self.weights.items()},
            gone,
            self.remark,
        )


@dataclass(frozen=True, kw_only=True)
class SavedModel:
    """Its fields are a file's keys, within the envelope. See docs/reference/file-format.md."""

    #: The names of the model's class and of the results'.
    estimator: str
    results: str
    #: For other programs. Loading computes them again, from what keeps more digits.
    coefficients: dict[str, float | None] = field(default_factory=dict)
    #: The model's own record.
    options: Json | None = None
    design: DesignRecord
    #: Where the fit was to another response, or under other weights, than the design's.
    working_sample: SampleRecord | None = None
    working_weighting: WeightingRecord | None = None
    estimate: EstimateRecord | None = None
    covariance: Covariance | None = None
    sums_of_squares: SumsOfSquaresRecord | None = None
    #: The results' own record.
    details: Json | None = None
    factorization: FactorizationRecord | None = None

    def with_estimate(self, fit: Estimate, of: Specification) -> "SavedModel":
        sample = self.design.sample if fit.sample is of.sample else _sample_record(fit.sample, of)
        is_own = sample is self.design.sample or write(sample) == write(self.design.sample)
        weighting = WeightingRecord.of(fit.whitener, len(fit.sample.rows))
        return replace(
            self,
            working_sample=None if is_own else sample,
            working_weighting=None if weighting == self.design.weighting else weighting,
            factorization=FactorizationRecord.of(fit.unrestricted.factorization, fit.sample.design),
            estimate=EstimateRecord.of(fit),
            covariance=fit.covariance,
            sums_of_squares=SumsOfSquaresRecord.of(fit)
            if isinstance(fit, LeastSquaresFit)
            else None,
        )

    def restored_estimate(self, of: Specification, functions: Functions) -> Estimate:
        """What `with_estimate` was given, without the rows."""
        if not (self.factorization and self.estimate and self.covariance):
            raise ValueError("it lacks a part of the fit")
        sample = self.working_sample.sample(functions) if self.working_sample else of.sample
        whitener = self.working_weighting.whitener() if self.working_weighting else of.whitener
        factorization = self.factorization.factorization(sample.design)
        fit = restored_estimate(
            sample, whitener, factorization, self.estimate, self.sums_of_squares
        )
        if (imposed := self.estimate.constraints) is not None:
            if not isinstance(fit, LeastSquaresFit):
                raise ValueError("it has constraints, but is not a least-squares fit")
            shape = (*imposed.values.shape, fit.layout.n_columns)
            require(imposed.matrix.shape == shape, "the constraints and the columns")
            fit = restrict(fit, Constraints(imposed.matrix, imposed.values, fit.layout.names))
        require(
            0 <= fit.df_resid == self.estimate.df_resid <= fit.nobs
            and fit.layout.n_columns == of.sample.design.n_columns,
            "the estimate and the design",
        )
        require(self.covariance.suits(fit.rank), "the covariance and the rank")
        return fit.with_covariance(self.covariance)


def _sample_record(sample: Sample, of: Specification) -> SampleRecord:
    for_weights = [recipe for each in of.row_values.values() if (recipe := public_recipe(each))]
    return SampleRecord.of(sample, of.whitener.frequencies, for_weights)
