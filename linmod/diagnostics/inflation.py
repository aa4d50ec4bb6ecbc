"""The grades of variance inflation factors, and the rows' scores on the principal components."""

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.types import Floats

#: The least VIF per degree of freedom that earns each grade.
_GRADES = {"aliased": np.inf, "high": 10.0, "moderate": 5.0, "low": 0.0}
GRADE_NOTE = "The grade is moderate if vif^(1 / df) is at least 5, and high if it is at least 10."


def grade(vif_per_df: float) -> str:
    """It is empty where there is no VIF."""
    return next((name for name, least in _GRADES.items() if vif_per_df >= least), "")


def component_scores(fit: LeastSquaresFit, effects: Floats) -> Floats:
    """The value in each row of combinations of standardized columns, given their effects."""
    design = fit.design
    # The standardized columns have length 1, and not variance 1.
    length = np.sqrt(fit.whitener.mass(design.n_rows) * (1 - 1 / fit.nobs))
    return design.times(fit.basis @ (effects * length))
