"""What a saved model holds of a structure of the errors."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from linmod.base.specification import Specification
from linmod.core.records import WeightingRecord
from linmod.design.absent import NOT_SAVED, absent
from linmod.estimators.gls.base import ROW_OPTIONS, Structure
from linmod.estimators.gls.estimation import ErrorEstimate
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.gls.variables import NotKept, Part
from linmod.estimators.linear.options import FitOptions


@dataclass(frozen=True, kw_only=True)
class StructureOptions:
    """The structures as they were given, and how they were to be estimated."""

    structures: tuple[Structure, ...]
    known_weighting: WeightingRecord
    is_reml: bool | None = None
    maxiter: int
    df: Literal["residual", "satterthwaite"] | None = None

    @classmethod
    def of(cls, given: StructuredSpecification) -> "StructureOptions":
        return cls(
            structures=tuple(_without_rows(part.structure) for part in given.parts),
            known_weighting=WeightingRecord.of(given.known, len(given.sample.rows)),
            is_reml=given.is_reml,
            maxiter=given.maxiter,
            df=given.df,  # type: ignore[arg-type]
        )

    def added_to(self, plain: Specification) -> StructuredSpecification:
        return StructuredSpecification(
            *(getattr(plain, field.name) for field in fields(Specification)),
            parts=tuple(Part(structure, absent(NOT_SAVED)) for structure in self.structures),
            known=self.known_weighting.whitener(),
            is_reml=self.is_reml,
            maxiter=self.maxiter,
            df=self.df,
        )


@dataclass(frozen=True)
class GLSDetails:
    fit_options: FitOptions
    errors: ErrorEstimate


def without_rows(errors: ErrorEstimate) -> ErrorEstimate:
    return replace(errors, structures=tuple(map(_without_rows, errors.structures)))


def _without_rows(structure: Structure) -> Structure:
    by_row: dict[str, Any] = {
        option: NotKept(option)
        for option in ROW_OPTIONS
        if not isinstance(vars(structure).get(option), str | NotKept | None)
    }
    return replace(structure, **by_row) if by_row else structure
