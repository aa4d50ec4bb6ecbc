"""The specification of a model whose errors have a structure."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NoReturn

from linmod.base.refit import Change, restated
from linmod.base.specification import RowOptions, Specification, refuse_by_position
from linmod.design.arrays import array_model
from linmod.design.data.frames import Frame
from linmod.design.model_specs import formula_text
from linmod.design.whitening import Whitener
from linmod.errors import InferenceError, OptionError, listing
from linmod.estimators.gls.correlations import correlation_family
from linmod.estimators.gls.likelihood import ErrorModel
from linmod.estimators.gls.structures import AR, AR1, Exchangeable
from linmod.estimators.gls.variables import Part, presence, read_parts
from linmod.estimators.gls.variances import variance_families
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
    """Its `whitener` is the estimated one, once there is one. `options.sigma` is what is known."""

    parts: tuple[Part, ...]
    #: The known weights and frequencies.
    known: Whitener
    is_reml: bool | None = None
    maxiter: int = 200
    #: "residual" or "satterthwaite"; None leaves the choice to the structure.
    df: str | None = None

    @classmethod
    def of(cls, plain: Specification, parts: tuple[Part, ...]) -> "StructuredSpecification":
        known = plain.whitener
        _check_compatible(parts, known)
        given = {each.name: getattr(plain, each.name) for each in fields(Specification)}
        given["whitener"] = Whitener(None, known.frequencies, _Unestimated())
        return cls(**given, parts=parts, known=known)

    def restated(self, change: Change) -> "StructuredSpecification":
        """The same structure and way of estimating it, for a changed model."""
        old = self
        if change.data is not None:
            # This refuses what was given by position, before the new data are read with it.
            change.options_for(self)
            structures = (part.structure for part in self.parts)
            old = replace(self, parts=read_parts(structures, Frame(change.data), change.scope))
        made = self.of(restated(old, change), old.parts)
        made = replace(made, is_reml=self.is_reml, maxiter=self.maxiter, df=self.df)
        # Until it is fitted, a model of the very same rows keeps this one's estimate.
        has_same_rows = change.keeps_rows and len(made.sample.rows) == len(self.sample.rows)
        return replace(made, whitener=self.whitener) if has_same_rows else made

    @property
    def knows_errors(self) -> bool:
        return not isinstance(self.whitener.correlation, _Unestimated)

    def errors_at(self, means: Floats) -> ErrorModel:
        rows = self.sample.rows
        correlations = (correlation_family(part, rows) for part in self.parts)
        variances = variance_families(self.parts, rows, means)
        return ErrorModel(self.known, next(filter(None, correlations), None), variances, len(rows))

    def options_for_other_data(self, replaced: Mapping[str, Any]) -> RowOptions:
        for part in self.parts:
            for option in part.variables:
                refuse_by_position(option, getattr(part.structure, option))
        return replace(super().options_for_other_data(replaced), present=presence(self.parts))

    def describe_weighting(self) -> list[tuple[str, str]]:
        facts = Specification.describe_weighting(replace(self, whitener=self.known))
        named = " * ".join(repr(part.structure) for part in self.parts)
        return [*facts, ("Errors", named)] if named else facts


def frame_of(formula: Any, data: Any) -> Frame | None:
    """The rows of a model's first two arguments; None if they are not a model's."""
    if formula is None or data is None or isinstance(data, str):
        return None
    return Frame(data) if isinstance(formula_text(formula), str) else array_model(formula, data)[1]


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
