"""What a fit knows of the effects that it absorbed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from linmod.absorbing.dummies import Dummies
from linmod.absorbing.equations import NormalEquations
from linmod.absorbing.projection import Projection, subtract
from linmod.design.absorbed import SweptDesign, groupings_of
from linmod.design.matrix import Design, design_of_columns
from linmod.design.store import NEEDS_ROWS, absent
from linmod.memory import require_matrices
from linmod.types import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Absorbed:
    """The regression of the working columns W and the target y on the dummies D.

    The fit is that of their residuals. So its Q is the part of the dummy fit's Q that is orthogonal
    to D, and its effects, rank and covariance are those of that part.
    """

    equations: NormalEquations
    #: The coefficients on D, with a column for each of `[W y]`.
    coefficients: Floats
    #: The length of the rounding error that the residuals of each of `[W y]` may carry.
    noise: Floats
    #: The sums of squares of y that the mean explains, and that D explains beyond the mean.
    mean_squares: float
    between: float
    #: On the rows at hand.
    projection: Projection

    @property
    def rank(self) -> int:
        return self.equations.rank

    def effects(self, working: Floats) -> Floats:
        """The coefficients on D that go with these working coefficients."""
        return np.asarray(self.coefficients @ np.append(-working, 1.0))

    def dummies_of(self, design: Design) -> Dummies:
        return Dummies.coded(self.equations.cross.terms, groupings_of(design))

    def on_part(self, design: Design, target: Floats) -> tuple["Absorbed", SweptDesign, Floats]:
        """For some of the fitted rows: these effects, and the rows with them swept out."""
        dummies, columns = self.dummies_of(design), columns_of(design, target)
        subtract(dummies, self.coefficients, columns)
        own = replace(self, projection=Projection(dummies, absent(NEEDS_ROWS), self.equations))
        return own, swept_design(design, columns[:-1]), columns[-1]

    def terms_behind(self, working: Floats) -> list[int]:
        """The terms that make up a combination of the working columns which D absorbs."""
        cross, noise = self.equations.cross, 10 * self.noise[:-1] @ np.abs(working)
        made, first = (
            self.coefficients[:, :-1] @ working / (noise or 1.0),
            cross.terms[0].indicators,
        )
        made[first] -= cross.times(made[:, None])[first].sum() / cross.diagonal[first].sum()
        sums = cross.times(made[:, None])[:, 0]
        if not (total := made @ sums) > 1:
            return []
        # The share that each column explains alone. Those of one term add up.
        shares = sums**2 / np.where(cross.diagonal > 0, cross.diagonal, 1.0) / total
        for place, term in enumerate(cross.terms):
            if shares[term.start : term.stop].sum() > 1 - 1e-10:
                return [place]
        for term in cross.terms:
            own = term.indicators
            made[own] -= np.average(made[own], weights=cross.diagonal[own])
        sizes = made**2 * cross.diagonal / total
        return [k for k, t in enumerate(cross.terms) if sizes[t.start : t.stop].sum() > 1e-12]


def columns_of(design: Design, target: Floats) -> list[Floats]:
    """A new vector for each working column, and for the target."""
    remedy = "Move a large factor after the bar, or pass the data as Chunks."
    require_matrices(2.5, design.n_rows, design.n_columns, "Absorbing", remedy)
    return [*design.dense().T, target.copy()]


def swept_design(design: Design, columns: Sequence[Floats]) -> SweptDesign:
    return SweptDesign.of(design, design_of_columns(design.layout.names, columns, design.n_rows))
