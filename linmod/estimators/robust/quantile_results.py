"""The results of a quantile regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from linmod.base.model import Model
from linmod.base.records import SavedModel
from linmod.core.fit import Fit
from linmod.design.records.expressions import Functions
from linmod.display import numbers
from linmod.errors import ConvergenceWarning, InferenceWarning, counted, warn
from linmod.estimators.robust.common import RobustResults
from linmod.estimators.robust.sparsity import BANDWIDTHS, KERNELS, describe_estimate
from linmod.inference.covariance import Covariance
from linmod.inference.distributions import ratio
from linmod.linalg.triangle import norms
from linmod.options import checked
from linmod.records.typed import read, write
from linmod.report.notes import degeneracy_note
from linmod.report.summary import Summary
from linmod.types import Floats

# Solutions that lie closer than this many standard errors get a note, but no warning.
_NEGLIGIBLE = 0.1
_FEW = 5
# Ties with the plane get a warning once they pass both this share and this number.
_TIED_SHARE, _MANY_TIED = 0.2, 20


@dataclass(frozen=True, eq=False)
class QuantRegState:
    q: float
    loss: float
    #: The loss of the best constant or, if the model has no constant, of zero.
    null_loss: float
    #: The user's coefficients at another optimum, if there is one.
    rival: Floats | None
    converged: bool
    iterations: int
    #: For "nid", the observations at which the two nearby quantile fits meet or cross.
    n_crossed: int


class QuantRegResults(RobustResults):
    """A fitted `QuantReg`. It has the estimates, tests and predictions of least-squares results.

    Whatever those call a mean is here the conditional quantile.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.QuantReg("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
    >>> fit.is_unique, round(fit.loss, 3)
    (True, 21.041)
    """

    _GLANCE = "nobs rank df_model df_resid q loss prsquared is_unique converged"

    def __init__(
        self, model: Model, fit: Fit, covariance: Covariance, state: QuantRegState
    ) -> None:
        super().__init__(model, fit, covariance)
        self._state = state

    def _record(self) -> SavedModel:
        return replace(super()._record(), details=write(self._state))

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        return cls(
            model, *saved.fit(model._specification, functions), read(QuantRegState, saved.details)
        )

    @property
    def q(self) -> float:
        """The quantile."""
        return self._state.q

    @property
    def loss(self) -> float:
        """The minimum of the weighted check loss; at the median, half of `Σ |residual|`."""
        return self._state.loss

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R²: the share of a constant's loss that the fit removes."""
        return float(np.maximum(1 - ratio(self.loss, self._state.null_loss), 0.0))

    @property
    def is_unique(self) -> bool:
        """Whether no other fitted values have the same loss; False if not converged."""
        return self.converged and self._state.rival is None

    @property
    def converged(self) -> bool:
        """Whether the conditions for an optimum were found to hold."""
        return self._state.converged

    @property
    def iterations(self) -> int:
        """The number of simplex pivots after the interior-point start, which is often none."""
        return self._state.iterations

    @property
    def _setting(self) -> tuple[str, str]:
        return "Quantile", f"{self.q:.12g}"

    @property
    def _fit_options(self) -> dict[str, Any]:
        kernel, rule = next(
            choice
            for choice in product([None, *KERNELS], BANDWIDTHS)
            if describe_estimate(self.cov_type, *choice) == self._covariance.description
        )
        return {"q": self.q, "vcov": self.cov_type, "kernel": kernel, "bandwidth": rule}

    @checked
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The coefficients and the quality of the fit; see `RegressionResults.summary`."""
        quality = [
            ("Check loss", f"{numbers.significant(self.loss)} on {self.df_resid:,} df"),
            ("Pseudo R-squared", numbers.proportion(self.prsquared)),
        ]
        notes = [self._convergence_note(), self._rival()[0], self._degeneracy_note()]
        if self._state.n_crossed and self.loss:
            notes.append(
                "The two nearby quantile fits behind the standard errors meet or cross at "
                f"{counted(self._state.n_crossed, 'observation')}, which they leave out."
            )
        if self.nobs * min(self.q, 1 - self.q) < _FEW and self.loss:
            notes.append(
                f"Fewer than {_FEW} observations are expected beyond this quantile, so the "
                "standard errors are rough."
            )
        if self.rank and not self.k_constant:
            notes.append(
                "The model has no constant, so pseudo R-squared and F compare it with zero."
            )
        if self._fit.sample.offset is not None:
            notes.append("Pseudo R-squared and F describe the response less the offset.")
        return self._summary((yname, xname, title), alpha, quality, [*filter(None, notes)])

    def _convergence_note(self) -> str | None:
        if self.converged:
            return None
        return (
            f"NOT CONVERGED after {counted(self.iterations, 'pivot')}: the conditions for an "
            "optimum do not hold. Raise max_iter, or remove nearly collinear terms."
        )

    def _rival(self) -> tuple[str | None, float]:
        """The note on other solutions, and how many standard errors away one of them lies."""
        if (rival := self._state.rival) is None:
            return None, 0.0
        own, errors = self._fit.coefficients, self._estimates.standard_errors
        # Where standard errors are undefined, any real difference matters.
        gaps = ratio(np.abs(rival - own), norms(self._fit.loadings, axis=1))
        is_moved = gaps > 1e-6 * np.nanmax(gaps)
        distances = np.nan_to_num(ratio(np.abs(rival - own), errors), nan=np.inf)
        column = int(np.where(is_moved, distances, -1.0).argmax())
        digits = numbers.digits_to_resolve(own[column], abs(rival[column] - own[column]))
        note = (
            f"The solution is not unique: {self._fit.layout.names[column]}, for one, is "
            f"{numbers.significant(own[column], digits)} here and "
            f"{numbers.significant(rival[column], digits)} in another fit of the same loss. Of all "
            "such fits, this has the lowest fitted values in total."
        )
        return note, float(distances[column])

    def _degeneracy_note(self) -> str | None:
        if not self.df_resid:
            return degeneracy_note(self._fit)
        if not self.loss:
            return (
                "The fit is perfect, so standard errors and tests are undefined. Check whether "
                "the response is constant, or a term was computed from it."
            )
        if np.isnan(self._estimates.standard_errors[self._fit.aliasing.is_testable]).any():
            other = "nid" if self.cov_type == "ker" else "ker"
            return (
                f"Some standard errors are undefined (NaN), since vcov={self.cov_type!r} finds no "
                "density for the errors at this quantile. That happens with a heavily tied "
                f"response, small groups, or few rows beyond the quantile. Try vcov={other!r}."
            )
        return None

    def _ties_note(self, n_on_plane: int) -> str | None:
        """A continuous response has only as many rows on the plane as there are coefficients."""
        if n_on_plane - self.rank <= max(self.nobs * _TIED_SHARE, _MANY_TIED):
            return None
        return (
            f"{n_on_plane:,} of {self.nobs:,} observations lie exactly on the fit. Standard errors "
            "and tests assume a continuous response, and with so many ties they can be far off."
        )

    def _warn(self, n_on_plane: int) -> None:
        self._warn_of_aliasing()
        if note := self._convergence_note():
            warn(note, ConvergenceWarning)
            return
        note, distance = self._rival()
        doubt = self._degeneracy_note() or self._ties_note(n_on_plane)
        notes = [note if distance > _NEGLIGIBLE else None, doubt]
        if any(notes):
            warn(" ".join(filter(None, notes)), InferenceWarning)

    @checked
    def plot(self, ax: Any = None) -> Any:
        """Draw residuals against fitted values. All along, a share q should be negative."""
        from linmod.plots import robust

        sample = self._fit.sample
        titles = f"Fitted {self.q:.12g} quantile of {sample.response_name}", "Residual"
        return robust.residuals(ax, self._fitted, self._residuals, sample.rows.labels, titles)
