"""What a saved model holds, and the records that all estimators share."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from linmod.absorbing.dummies import TermCoding
from linmod.absorbing.equations import CrossProduct, NormalEquations
from linmod.base.specification import Specification
from linmod.core.absorbed import Absorbed
from linmod.core.estimate import Covariance, Estimate
from linmod.core.factorization import Factorization
from linmod.core.fit import NO_COVARIANCE, LeastSquaresFit, RestrictedFit
from linmod.core.problem import Problem
from linmod.design.arrays import ArrayColumns
from linmod.design.layout import Layout
from linmod.design.matrix import Design
from linmod.design.origin import Origin
from linmod.design.records.expressions import Functions
from linmod.design.records.privacy import public_recipe
from linmod.design.records.sample import SampleRecord, WeightsRecord, checked_origin
from linmod.design.sample import Sample
from linmod.design.store import NOT_SAVED, absent
from linmod.design.whitening import WeightTotals, Whitener
from linmod.inference.constraints import Constraints
from linmod.inference.hypotheses import restrict
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.rank import RankSplit
from linmod.linalg.triangle import invert
from linmod.records.typed import Json, require, write
from linmod.records.values import order_of
from linmod.types import Floats, Ints

_BY_ROW = "precisions", "frequencies", "correlation", "order", "series", "estimated"
_RowOption = Literal["weights", "freq_weights", "sigma"]


@dataclass(frozen=True)
class WeightingRecord:
    """The totals of a whitener."""

    nobs: int
    #: The squared length of the whitened column of ones.
    total_weight: float
    log_determinant: float = 0.0
    #: What it had a value of for each row.
    by_row: tuple[str, ...] = ()

    @classmethod
    def of(cls, whitener: Whitener, n_rows: int) -> "WeightingRecord":
        by_row = tuple(name for name in _BY_ROW if getattr(whitener, name) is not None)
        totals = whitener.count(n_rows), whitener.mass(n_rows), whitener.log_determinant
        return cls(*totals, by_row)

    def whitener(self) -> Whitener:
        """The whitener of a loaded model. Asking it for a value for each row raises."""
        require(self.nobs > 0, "the counts of rows")
        require(set(self.by_row) <= set(_BY_ROW), "the weights")
        gone: dict[str, Any] = dict.fromkeys(self.by_row, absent(NOT_SAVED))
        return Whitener(
            **gone, totals=WeightTotals(self.nobs, self.total_weight, self.log_determinant)
        )


@dataclass(frozen=True)
class _Inversion:
    """A way to invert the triangle. They differ in the last digit, which a file must keep."""

    by_substitution: bool = False
    order: Literal["C", "F"] = "C"
    #: Whether it had one more column at the time: the trial constant.
    is_bordered: bool = False

    def inverse_of(self, triangle: Floats) -> Floats | None:
        size = len(triangle)
        whole = np.eye(size + self.is_bordered, order=self.order)
        whole[:size, :size] = triangle
        inverse = invert(whole, stably=self.by_substitution)
        return None if inverse is None else inverse[:size, :size].copy(order="K")

    @classmethod
    def that_gave(cls, split: RankSplit) -> "_Inversion | None":
        orders: tuple[Literal["C", "F"], ...] = "C", "F"
        for is_bordered, order in product((False, True), orders):
            # Substitution gives its result by columns.
            way = cls(order_of(split.inverse) == "F", order, is_bordered)
            if np.array_equal(way.inverse_of(split.triangle), split.inverse):  # type: ignore[arg-type]
                return way
        return None


@dataclass(frozen=True)
class _Aliased:
    columns: Ints
    dependencies: Floats
    tolerances: Floats
    distances: Floats


@dataclass(frozen=True, kw_only=True)
class FactorizationRecord:
    """What is known of the design alone."""

    triangle: Floats
    #: How to compute the inverse again, or else the inverse itself.
    inversion: _Inversion | None = None
    inverse: Floats | None = None
    aliased: _Aliased | None = None
    #: Coefficients of the kept columns that give a column of ones.
    constant: Floats | None = None
    #: Where it is not that of the design.
    origin: Origin | None = None
    minimum_norm: bool = False

    @classmethod
    def of(cls, given: Factorization, design: Design) -> "FactorizationRecord":
        split, inversion = given.split, _Inversion.that_gave(given.split)
        aliased = _Aliased(split.aliased, split.dependencies, split.tolerances, split.distances)
        return cls(
            triangle=split.triangle,
            inversion=inversion,
            inverse=None if inversion else split.inverse,
            aliased=aliased if split.aliased.size else None,
            constant=given.constant,
            origin=None if given.origin is design.origin else given.origin,
            minimum_norm=given.minimum_norm,
        )

    def factorization(self, design: Design) -> Factorization:
        rank, n_columns, none = len(self.triangle), design.n_columns, np.empty(0)
        aliased = self.aliased or _Aliased(np.arange(0), np.empty((rank, 0)), none, none)
        kept = np.setdiff1d(np.arange(n_columns), aliased.columns)
        require(
            self.triangle.shape == (len(kept), len(kept))
            and aliased.dependencies.shape == (rank, n_columns - rank)
            and aliased.columns.shape == (n_columns - rank,)
            and aliased.tolerances.shape == aliased.distances.shape == aliased.columns.shape
            and (self.constant is None or self.constant.shape == (rank,)),
            "the factorization and the columns",
        )
        inverse = self.inversion.inverse_of(self.triangle) if self.inversion else self.inverse
        if inverse is None or inverse.shape != self.triangle.shape:
            raise ValueError("the triangle has no inverse")
        dependence = aliased.dependencies, aliased.tolerances, aliased.distances
        return Factorization(
            layout=design.layout,
            origin=checked_origin(self.origin, design.layout) if self.origin else design.origin,
            split=RankSplit(kept, aliased.columns, self.triangle, inverse, *dependence),
            constant=self.constant,
            minimum_norm=self.minimum_norm,
        )


@dataclass(frozen=True, kw_only=True)
class AbsorbedRecord:
    """The regression of the working columns and the target on the absorbed terms' dummies."""

    terms: tuple[TermCoding, ...]
    #: The dummies' weighted cross-product: its diagonal, and the part above it.
    diagonal: Floats
    upper: sparse.csr_array
    coefficients: Floats
    noise: Floats
    mean_squares: float
    between: float

    @classmethod
    def of(cls, absorbed: Absorbed) -> "AbsorbedRecord":
        return cls(
            **vars(absorbed.equations.cross),
            coefficients=absorbed.coefficients,
            noise=absorbed.noise,
            mean_squares=absorbed.mean_squares,
            between=absorbed.between,
        )

    def absorbed(self, layout: Layout) -> Absorbed:
        size, ordered = len(self.diagonal), sorted(self.terms, key=lambda term: term.start)
        require(
            [(t.n_levels, len(t.slopes)) for t in self.terms]
            == [(t.n_levels, len(t.vectors)) for t in layout.absorbed]
            and [0, *(t.stop for t in ordered)] == [*(t.start for t in ordered), size]
            and all(
                slope.multiples.shape == (2, place, term.n_levels)
                for term in self.terms
                for place, slope in enumerate(term.slopes, start=1)
            )
            and self.upper.shape == (size, size)
            and self.coefficients.shape
            == (size, layout.n_columns + 1)
            == (size, *self.noise.shape),
            "the absorbed effects and the terms",
        )
        return Absorbed(
            equations=NormalEquations(CrossProduct(self.terms, self.diagonal, self.upper)),
            coefficients=self.coefficients,
            noise=self.noise,
            mean_squares=self.mean_squares,
            between=self.between,
            projection=absent(NOT_SAVED),
        )


@dataclass(frozen=True)
class _Constraints:
    matrix: Floats
    values: Floats


@dataclass(frozen=True, kw_only=True)
class EstimateRecord:
    """The coefficients of the working columns, before any constraints."""

    working: Floats
    #: What rounding them to float64 lost.
    remainders: Floats
    is_refined: bool = False
    #: What was taken off the response.
    centre: float = 0.0
    constraints: _Constraints | None = None
    df_resid: float

    @classmethod
    def of(cls, fit: Estimate) -> "EstimateRecord":
        free, constraints = fit.unrestricted, None
        if isinstance(fit, RestrictedFit):
            constraints = _Constraints(fit.factorization.rows, fit.values)
        return cls(
            working=free.working.high,
            remainders=free.working.low,
            is_refined=free.is_exact,
            centre=free.problem.centre,
            constraints=constraints,
            df_resid=fit.df_resid,
        )


@dataclass(frozen=True, kw_only=True)
class SumsOfSquaresRecord:
    """The sums of squares of a least-squares fit, before any constraints."""

    method: Literal["cholesky", "qr", "svd"]
    residual: float
    #: The response's about its mean, where no columns give a constant.
    about_mean: float | None = None
    offset_norm: float = 0.0

    @classmethod
    def of(cls, fit: LeastSquaresFit) -> "SumsOfSquaresRecord":
        return cls(
            method=fit.method,  # type: ignore[arg-type]
            residual=fit.unrestricted.computed_ssr,
            about_mean=fit.tss_about_mean,
            offset_norm=fit.problem.offset_size,
        )


def _restored_estimate(
    sample: Sample,
    whitener: Whitener,
    factorization: Factorization,
    record: EstimateRecord,
    sums: SumsOfSquaresRecord | None,
    absorbed: Absorbed | None,
) -> Estimate:
    """The estimate before any constraints, and without its covariance."""
    design = replace(sample.design, origin=factorization.origin)
    require(
        record.working.shape == record.remainders.shape == (design.n_columns,),
        "the estimate and the columns",
    )
    nobs, offset_size = whitener.count(design.n_rows), sums.offset_norm if sums else 0.0
    # It is a fraction only for smooth terms.
    df_resid: Any = record.df_resid if record.df_resid % 1 else int(record.df_resid)
    problem = Problem(
        design, absent(NOT_SAVED), record.centre, whitener, offset_size, sample.store, absorbed
    )
    estimate = Estimate(
        sample=sample,
        problem=problem,
        factorization=factorization,
        working=DoubleDouble(record.working, record.remainders),
        covariance=NO_COVARIANCE,
        nobs=nobs,
        df_resid=nobs - factorization.rank - (absorbed.rank if absorbed else 0)
        if sums
        else df_resid,
        is_exact=record.is_refined,
    )
    if sums is None:
        return estimate
    require(
        estimate.has_constant == (sums.about_mean is None),
        "the sums of squares and the columns",
    )
    return LeastSquaresFit(
        **vars(estimate),
        method=sums.method,
        computed_ssr=sums.residual,
        tss_about_mean=sums.about_mean,
    )


@dataclass(frozen=True)
class _Arrays:
    """The columns of X, for a model from arrays. The fields are in `ArrayColumns`' order."""

    columns: tuple[str, ...]
    constant: str | None = None
    has_names: bool = False
    is_labelled: bool = False
    labels: "pd.Index[Any] | None" = None

    def arrays(self) -> ArrayColumns:
        return ArrayColumns(*vars(self).values())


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
        arrays = None
        if x is not None:
            arrays = _Arrays(x.names, x.constant, x.has_names, x.is_labelled, x.labels)
        return cls(
            text=specification.text,
            remark=specification.remark,
            sample=_sample_record(sample, specification),
            weighting=WeightingRecord.of(whitener, len(sample.rows)),
            weights={option: WeightsRecord.of(each) for option, each in weights.items()},
            arrays=arrays,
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
    """A saved model. Its fields are the file's keys; see docs/reference/file-format.md."""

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
    absorbed: AbsorbedRecord | None = None

    def with_estimate(self, fit: Estimate, of: Specification) -> "SavedModel":
        sample = self.design.sample if fit.sample is of.sample else _sample_record(fit.sample, of)
        is_own = sample is self.design.sample or write(sample) == write(self.design.sample)
        weighting = WeightingRecord.of(fit.whitener, len(fit.sample.rows))
        sums = SumsOfSquaresRecord.of(fit) if isinstance(fit, LeastSquaresFit) else None
        return replace(
            self,
            working_sample=None if is_own else sample,
            working_weighting=None if weighting == self.design.weighting else weighting,
            factorization=FactorizationRecord.of(fit.unrestricted.factorization, fit.sample.design),
            estimate=EstimateRecord.of(fit),
            covariance=fit.covariance,
            sums_of_squares=sums,
            absorbed=AbsorbedRecord.of(fit.absorbed) if fit.absorbed else None,
        )

    def restored_estimate(self, of: Specification, functions: Functions) -> Estimate:
        """What `with_estimate` was given, without the rows."""
        if not (self.factorization and self.estimate and self.covariance):
            raise ValueError("it lacks a part of the fit")
        sample = self.working_sample.sample(functions) if self.working_sample else of.sample
        whitener = self.working_weighting.whitener() if self.working_weighting else of.whitener
        factorization = self.factorization.factorization(sample.design)
        layout = sample.design.layout
        require(bool(self.absorbed) == bool(layout.absorbed), "the absorbed effects and the terms")
        absorbed = self.absorbed.absorbed(layout) if self.absorbed else None
        fit = _restored_estimate(
            sample, whitener, factorization, self.estimate, self.sums_of_squares, absorbed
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
