"""A penalized model's options and its solution at one alpha, as a saved model holds them."""

from dataclasses import dataclass, field, replace

import pandas as pd

from linmod.base.specification import Specification
from linmod.design.matrix import Design
from linmod.design.origin import Origin
from linmod.design.records.sample import checked_origin
from linmod.records.typed import require
from linmod.types import Floats


@dataclass(frozen=True)
class PenaltyOptions:
    standardize: bool
    screen: int | None = None
    #: Those of the penalty, such as l1_ratio.
    constants: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Tuning:
    criterion: str
    description: str
    table: pd.DataFrame
    converged: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    coefficients: Floats
    working: Floats
    #: The standard deviation of each penalized column, and zero for the others.
    deviations: Floats
    alpha: float
    df: float
    ssr: float
    rsquared: float
    converged: bool
    tuning: Tuning | None = None


@dataclass(frozen=True)
class PenalizedDetails:
    solution: Solution
    #: What was taken off the response, and the origin if it is not that of the design.
    centre: float = 0.0
    origin: Origin | None = None

    def design(self, specification: Specification) -> Design:
        """The design that the working coefficients are those of."""
        design, found = specification.sample.design, self.solution
        shapes = {each.shape for each in (found.coefficients, found.working, found.deviations)}
        require(shapes == {(design.n_columns,)}, "the solution and the columns")
        if self.origin is not None:
            design = replace(design, origin=checked_origin(self.origin, design.layout))
        return design
