"""The records of a fit: its weighting, factorization, estimate and sums of squares."""

from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any, Literal

import numpy as np

from linmod.core.fit import Fit
from linmod.core.problem import Problem
from linmod.core.restricted import RestrictedFit
from linmod.core.streaming import CountedWhitener, mass_of
from linmod.core.whitening import Whitener
from linmod.design.absent import NOT_SAVED, absent
from linmod.design.origin import Origin
from linmod.design.records.columns import checked_origin
from linmod.design.sample import Sample
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.rank import RankSplit
from linmod.linalg.triangle import invert
from linmod.records.arrays import order_of
from linmod.records.typed import require
from linmod.types import Floats, Ints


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
        names = (field.name for field in fields(Whitener))
        by_row = tuple(name for name in names if getattr(whitener, name) is not None)
        totals = whitener.count(n_rows), mass_of(whitener, n_rows), whitener.log_determinant
        return cls(*totals, by_row)

    def whitener(self) -> Whitener:
        """It has no rows, and says so if they are asked for."""
        require(self.nobs > 0, "the counts of rows")
        gone: dict[str, Any] = dict.fromkeys(self.by_row, absent(NOT_SAVED))
        return CountedWhitener(
            **gone,
            nobs=self.nobs,
            known_log_determinant=self.log_determinant,
            known_mass=self.total_weight,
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

    method: Literal["cholesky", "qr", "svd"]
    triangle: Floats
    #: How to compute the inverse again, or else the inverse itself.
    inversion: _Inversion | None = None
    inverse: Floats | None = None
    aliased: _Aliased | None = None
    #: Coefficients of the kept columns that give a column of ones.
    constant: Floats | None = None
    #: Where it is not that of the design.
    origin: Origin | None = None

    @classmethod
    def of(cls, fit: Fit) -> "FactorizationRecord":
        split, method = fit.split, fit.method
        inversion = _Inversion.that_gave(split)
        aliased = _Aliased(split.aliased, split.dependencies, split.tolerances, split.distances)
        return cls(
            method=method,  # type: ignore[arg-type]
            triangle=split.triangle,
            inversion=inversion,
            inverse=None if inversion else split.inverse,
            aliased=aliased if split.aliased.size else None,
            constant=None if isinstance(fit.constant, float) else fit.constant,
            origin=None if fit.origin is fit.sample.design.origin else fit.origin,
        )

    def split(self, n_columns: int, sums: "SumsOfSquaresRecord") -> RankSplit:
        rank, none = len(self.triangle), np.empty(0)
        aliased = self.aliased or _Aliased(np.arange(0), np.empty((rank, 0)), none, none)
        kept = np.setdiff1d(np.arange(n_columns), aliased.columns)
        require(
            self.triangle.shape == (len(kept), len(kept))
            and aliased.dependencies.shape == (rank, n_columns - rank)
            and aliased.columns.shape == (n_columns - rank,)
            and aliased.tolerances.shape == aliased.distances.shape == aliased.columns.shape
            and sums.effects.shape == (rank,)
            and (self.constant is None or self.constant.shape == (rank,)),
            "the factorization and the columns",
        )
        inverse = self.inversion.inverse_of(self.triangle) if self.inversion else self.inverse
        if inverse is None or inverse.shape != self.triangle.shape:
            raise ValueError("the triangle has no inverse")
        return RankSplit(
            kept,
            aliased.columns,
            self.triangle,
            inverse,
            sums.effects,
            sums.residual_norm,
            aliased.dependencies,
            aliased.tolerances,
            aliased.distances,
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
    df_resid: int

    @classmethod
    def of(cls, fit: Fit) -> "EstimateRecord":
        free = fit.unrestricted
        constraints = _Constraints(fit.rows, fit.values) if isinstance(fit, RestrictedFit) else None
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
    """Those of least squares, before any constraints."""

    residual: float
    #: The centred response in the orthonormal basis of the kept columns, and the length left over.
    effects: Floats
    residual_norm: float
    #: The response's about its mean, where no columns give a constant.
    about_mean: float | None = None
    offset_norm: float = 0.0

    @classmethod
    def of(cls, fit: Fit) -> "SumsOfSquaresRecord":
        return cls(
            residual=fit.unrestricted.computed_ssr,
            effects=fit.split.effects,
            residual_norm=fit.split.residual_norm,
            about_mean=fit.constant if isinstance(fit.constant, float) else None,
            offset_norm=fit.problem.offset_size,
        )


def restored_fit(
    sample: Sample,
    whitener: Whitener,
    factorization: FactorizationRecord,
    estimate: EstimateRecord,
    sums: SumsOfSquaresRecord,
) -> Fit:
    """The fit before any constraints."""
    design, constant = sample.design, factorization.constant
    if factorization.origin is not None:
        design = replace(design, origin=checked_origin(factorization.origin, design.layout))
    require(
        estimate.working.shape == estimate.remainders.shape == (design.n_columns,)
        and (constant is None) != (sums.about_mean is None),
        "the estimate and the columns",
    )
    return Fit(
        sample,
        Problem(design, absent(NOT_SAVED), estimate.centre, whitener, sums.offset_norm),
        factorization.method,
        factorization.split(design.n_columns, sums),
        DoubleDouble(estimate.working, estimate.remainders),
        sums.residual,
        float(sums.about_mean or 0.0) if constant is None else constant,
        estimate.is_refined,
    )
