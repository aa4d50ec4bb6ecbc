"""The specification of a model whose errors have a structure, and its record in a saved model."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal, NoReturn

import numpy as np

from linmod.base.records import WeightingRecord
from linmod.base.refit import Change, restated
from linmod.base.specification import RowOptions, Specification, is_by_position
from linmod.design.data.frames import Frame
from linmod.design.draws import Draw
from linmod.design.store import NOT_SAVED, absent
from linmod.design.whitening import Whitener
from linmod.errors import InferenceError, OptionError, listing
from linmod.estimators.gls.correlations import correlation_family
from linmod.estimators.gls.family import Part, as_saved, presence
from linmod.estimators.gls.likelihood import ErrorModel
from linmod.estimators.gls.structures import AR, AR1, Exchangeable, Structure
from linmod.estimators.gls.variances import variance_families
from linmod.inference.sandwich import Clustering
from linmod.types import Floats


class _Unestimated:
    """A `Correlation` that refuses every use, so that nothing can ignore the structure."""

    def _refuse(self, *_: object) -> NoReturn:
        raise InferenceError(
            "The structure of the errors is not known until the model is fitted. Call .fit(), and "
            "use the results or their .model."
        )

    whiten = whiten_transposed = _refuse
    log_determinant = variances = precisions = property(_refuse)


@dataclass(frozen=True, eq=False, kw_only=True)
class StructuredSpecification(Specification):
    """A specification with a structure of the errors.

    Once the structure is estimated, `whitener` follows it. `options.sigma` is the known part.
    """

    parts: tuple[Part, ...]
    #: The known weights and frequencies.
    known: Whitener
    is_reml: bool | None = None
    maxiter: int = 200
    #: None leaves the choice to the structure.
    df: Literal["residual", "satterthwaite"] | None = None

    @classmethod
    def of(cls, plain: Specification, parts: tuple[Part, ...]) -> "StructuredSpecification":
        known = plain.whitener
        _check_compatible(parts, known)
        given = {each.name: getattr(plain, each.name) for each in fields(Specification)}
        given["whitener"] = Whitener(None, known.frequencies, _Unestimated())
        return cls(**given, parts=parts, known=known)

    def restated(self, change: Change) -> "StructuredSpecification":
        """The same structure and way of estimating it, for a changed model."""
        old = replace(self, parts=parts_after(change, self.parts, self))
        made = self.of(restated(old, change), old.parts)
        made = replace(made, is_reml=self.is_reml, maxiter=self.maxiter, df=self.df)
        # Until it is fitted, a model of the very same rows keeps this one's estimate.
        has_same_rows = change.keeps_rows and len(made.sample.rows) == len(self.sample.rows)
        return replace(made, whitener=self.whitener) if has_same_rows else made

    def drawn(self, draw: Draw) -> "StructuredSpecification":
        known = self.known.drawn(draw)
        whitener = Whitener(None, known.frequencies, _Unestimated())
        return replace(self, sample=self.sample.drawn(draw), known=known, whitener=whitener)

    def correlated_groups(self) -> list[Clustering]:
        """The groups of the structure of correlation, if it has any."""
        found = []
        for part in self.parts:
            if isinstance(part.structure, AR1 | AR | Exchangeable) and part.groups is not None:
                codes = np.unique(
                    self.sample.rows.pick_groups(part.groups.codes), return_inverse=True
                )[1]
                found.append(Clustering(part.groups.title, codes, int(codes.max()) + 1))
        return [each for each in found if each.count > 1]

    @property
    def knows_errors(self) -> bool:
        return not isinstance(self.whitener.correlation, _Unestimated)

    def errors_at(self, means: Floats) -> ErrorModel:
        rows = self.sample.rows
        correlations = (correlation_family(part, rows) for part in self.parts)
        variances = variance_families(self.parts, rows, means)
        return ErrorModel(self.known, next(filter(None, correlations), None), variances, len(rows))

    def options_for_other_data(self) -> RowOptions:
        return replace(super().options_for_other_data(), present=presence(self.parts))

    @property
    def has_options_by_position(self) -> bool:
        own = (is_by_position(value) for _, value in _row_options(self.parts))
        return super().has_options_by_position or any(own)

    def describe_weighting(self) -> list[tuple[str, str]]:
        facts = Specification.describe_weighting(replace(self, whitener=self.known))
        return [*facts, ("Errors", self.describe_errors())] if self.parts else facts

    def describe_errors(self) -> str:
        return " * ".join(repr(part.structure) for part in self.parts)


def _row_options(parts: tuple[Part, ...]) -> list[tuple[str, Any]]:
    return [(name, getattr(part.structure, name)) for part in parts for name in part.variables]


def parts_after(change: Change, parts: tuple[Part, ...], old: Specification) -> tuple[Part, ...]:
    """The same structures, with their variables read from any new data."""
    if change.data is None or not parts:
        return parts
    for option, value in _row_options(parts):
        change.check_carried(option, value, old)
    frame = Frame(change.data)
    return tuple(Part.read(part.structure, frame, change.scope) for part in parts)


def _check_compatible(parts: tuple[Part, ...], known: Whitener) -> None:
    correlations = [p.structure for p in parts if isinstance(p.structure, AR1 | AR | Exchangeable)]
    if len(correlations) > 1:
        raise OptionError(
            f"sigma can have one structure of correlation, but has {listing(correlations)}. "
            "Choose one."
        )
    if parts and known.correlation is not None:
        raise OptionError(
            "A structure can go with known variances, but not with a whole matrix. Give one or "
            "the other."
        )
    if correlations and known.frequencies is not None:
        raise OptionError(
            f"freq_weights cannot go with {correlations[0]!r}, which does not say how copies of a "
            "row are correlated. Repeat the rows, each with its own group or time."
        )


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
            structures=tuple(as_saved(part.structure) for part in given.parts),
            known_weighting=WeightingRecord.of(given.known, len(given.sample.rows)),
            is_reml=given.is_reml,
            maxiter=given.maxiter,
            df=given.df,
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
