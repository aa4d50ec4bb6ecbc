"""Temporary."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Reading:
    residual: str | None = None
    deviation: float = 1.0
    quantile: float | None = None
    has_groups: bool = False
    is_robust: bool = False
    inverse: Any = None


def reading_of(r):
    n = type(r).__name__
    if n == "MixedLMResults":
        return Reading(
            residual="Conditional residual / SD",
            deviation=0 if r._details.has_no_residual else r.scale**0.5,
            has_groups=True,
        )
    if n == "AdditiveResults":
        return Reading(residual="Residual / SD", deviation=r.scale**0.5)
    if n == "RLMResults":
        return Reading(residual="Residual / robust scale", deviation=r.scale, is_robust=True)
    if n == "QuantRegResults":
        return Reading(residual="Residual", quantile=r.q)
    if n == "TransformedResults":
        return Reading(inverse=r.transformation.inverse, quantile=0.5)
    if n == "BothSidesResults":
        return Reading(quantile=0.5)
    return Reading()
