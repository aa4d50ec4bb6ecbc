"""Measures of each observation's influence on a fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from linmod.diagnostics import cooks
from linmod.diagnostics.deletion import Deletion
from linmod.errors import InferenceError, InferenceWarning, look_up, warn
from linmod.inference import leverage, sandwich
from linmod.inference.absorbed import spelt_out
from linmod.inference.distributions import f_upper_tail, t_critical
from linmod.linalg.triangle import norms
from linmod.options import checked, choose, positive, probability
from linmod.types import Floats, ratio

_REMEDIES = {
    "plot_influence": "Use linmod.plots.leverage(fit).",
    "plot_index": "Use linmod.plots.cooks_distance(fit), or plot a column of summary_frame().",
    "get_resid_studentized_external": "Use .resid_studentized_external.",
    "resid_std resid_var": "Use .resid_studentized, which is each residual over its standard "
    "error.",
    "det_cov_params_not_obsi": "Use .cov_ratio, which is that over the determinant with every row.",
}


class LocalInfluence(NamedTuple):
    """The curvature of the likelihood displacement as the observations' weights are varied."""

    #: The greatest curvature.
    curvature: float
    #: The unit direction that has it. Rows with large entries are influential together.
    direction: "pd.Series[float]"
    #: The curvature for each observation's weight alone.
    individual: "pd.Series[float]"


class _WithPValues(Sequence[Floats]):
    """A pair whose second member, which takes far longer, is computed only if it is used."""

    def __init__(self, values: Floats, p_values: Callable[[], Floats]) -> None:
        self._makers = (values.copy, p_values)

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index] if isinstance(index, slice) else self._makers[index]()

    def __repr__(self) -> str:
        return repr(tuple(self))


class Influence:
    """What deleting each observation would do; see `RegressionResults.get_influence`.

    Attributes have statsmodels' names and are plain arrays, in the order of the rows used.
    Methods give frames with the data's own labels. All use the classical covariance.
    """

    def __init__(self, deletion: Deletion) -> None:
        self._deletion, self._fit = deletion, deletion.fit
        self._labels = deletion.fit.sample.rows.labels
        if self._fit.df_resid and (is_pinned := deletion.leverage == 1).any():
            warn(
                f"Leverage is 1 in {self._fit.sample.rows.describe(is_pinned)}: the model fits "
                "them exactly and cannot be fitted without them, so their influence is NaN. Merge "
                "levels that have a single row, or leave the rows out.",
                InferenceWarning,
            )

    def __repr__(self) -> str:
        return f"<Influence of {len(self._labels):,} rows; see .summary_frame() and .flagged()>"

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return look_up(self, name, _REMEDIES)

    @property
    def resid(self) -> Floats:
        """The response less the fitted value."""
        return self._fit.residuals.copy()

    @property
    def influence(self) -> Floats:
        """Each fitted value less the prediction from all the other observations."""
        return self._deletion.fitted_changes.copy()

    @property
    def hat_matrix_diag(self) -> Floats:
        """The leverages."""
        return self._deletion.leverage.copy()

    @property
    def mahalanobis(self) -> Floats:
        """Each row's distance d from the columns' means; for OLS, `h = 1/n + d²/(n - 1)`."""
        fit = self._fit
        if not fit.has_constant:
            raise InferenceError("Distance from the mean needs a model with a constant. Add one.")
        squares = self._deletion.fitted_variances * fit.whitener.mass(len(self._labels)) - 1
        return np.asarray(np.sqrt(np.maximum(squares, 0.0) * (1 - 1 / fit.nobs)))

    @property
    def resid_studentized_internal(self) -> Floats:
        """Each residual over its standard error."""
        return self._deletion.internal.copy()

    resid_studentized = resid_studentized_internal

    @property
    def resid_studentized_external(self) -> Floats:
        """The jackknife residuals (R-student), which have a t distribution on `df_resid - 1` df."""
        return self._deletion.external.copy()

    @property
    def resid_press(self) -> Floats:
        """The response less the prediction from all the other observations."""
        return self._fit.residuals + self._deletion.fitted_changes

    @property
    def ess_press(self) -> float:
        """The results' `press`."""
        return leverage.press(self._fit, self._deletion.leverage)

    @property
    def sigma2_not_obsi(self) -> Floats:
        """The estimate of the error variance without each observation."""
        return self._deletion.scales.copy()

    @property
    def dfbeta(self) -> Floats:
        """The coefficients less those without each observation, a row apiece."""
        return self._deletion.coefficient_changes()

    @property
    def params_not_obsi(self) -> Floats:
        """The coefficients without each observation."""
        return self._fit.coefficients - self.dfbeta

    @property
    def dfbetas(self) -> Floats:
        """`dfbeta` in standard errors, with the variance estimated without the observation."""
        lengths = norms(self._fit.factorization.loadings, axis=1)
        return ratio(self.dfbeta, np.outer(np.sqrt(self._deletion.scales), lengths))

    def _fitted_changes(self, scale: Floats | float) -> tuple[Floats, float]:
        deletion, fit = self._deletion, self._fit
        spreads = np.sqrt(
            np.where(deletion.fitted_variances > 0, deletion.fitted_variances, 1.0) * scale
        )
        return ratio(deletion.fitted_changes, spreads), 2 * float(
            np.sqrt(fit.n_parameters / fit.nobs)
        )

    @property
    def dffits(self) -> tuple[Floats, float]:
        """The change in each row's own fitted value in standard errors, and the usual cut-off."""
        return self._fitted_changes(self._deletion.scales)

    @property
    def dffits_internal(self) -> tuple[Floats, float]:
        """`dffits` with the variance estimated from all the observations."""
        return self._fitted_changes(self._fit.scale)

    @property
    def cov_ratio(self) -> Floats:
        """The determinant of the covariance without each observation, over that with it."""
        with np.errstate(over="ignore"):
            return (
                ratio(self._deletion.scales, self._fit.scale) ** self._fit.n_parameters
                / self._deletion.remaining
            )

    @property
    def cooks_distance(self) -> Sequence[Floats]:
        """Cook's distances, and their upper tail areas under F."""
        distances, fit = self._deletion.cooks, self._fit
        return _WithPValues(
            distances, lambda: f_upper_tail(distances, fit.n_parameters, fit.df_resid)
        )

    @checked
    def cooks_reference(self, alpha: float = 0.05) -> "pd.Series[float]":
        """Values to judge Cook's distance by.

        "one" is the rule of thumb. At "f_median", deleting a row moves the estimates to the edge
        of their 50% region. With normal predictors and errors, the largest distance exceeds
        "muller_mok" with a chance of at most alpha.
        """
        return cooks.reference_limits(self._fit, alpha)

    @checked
    def local_influence(self) -> LocalInfluence:
        """Cook's (1986) local influence on the coefficients, at the maximum-likelihood variance."""
        fit = spelt_out(self._fit, "Local influence")
        deletion = replace(self._deletion, fit=fit)
        if self._fit.is_perfect or not fit.rank:
            raise InferenceError("Local influence needs a fit with coefficients and residuals.")
        if fit.whitener.correlation is None:
            middle = sandwich.heteroskedastic(fit, 0)[0]
        else:
            scores = deletion.pulls(np.eye(fit.rank)) * deletion.errors[:, None]
            middle = scores.T @ scores
        values, vectors = np.linalg.eigh(middle)
        direction = deletion.pulls(vectors[:, -1]) * deletion.errors / np.sqrt(values[-1])
        factor = 2 * fit.nobs / fit.ssr
        return LocalInfluence(
            float(factor * values[-1]),
            pd.Series(direction * np.sign(direction[np.abs(direction).argmax()]), self._labels),
            pd.Series(factor * deletion.leverage * deletion.errors**2, self._labels),
        )

    @checked
    def summary_frame(self) -> pd.DataFrame:
        """DFBETAS and the main measures for each row, under statsmodels' column names."""
        names = [f"dfb_{name}" for name in self._fit.layout.names]
        columns = {
            "cooks_d": self._deletion.cooks,
            "standard_resid": self._deletion.internal,
            "hat_diag": self._deletion.leverage,
            "dffits_internal": self.dffits_internal[0],
            "student_resid": self._deletion.external,
            "dffits": self.dffits[0],
        }
        values = np.column_stack([self.dfbetas, *columns.values()])
        return pd.DataFrame(values, self._labels.copy(), [*names, *columns], copy=False)

    @checked
    def summary_table(self) -> pd.DataFrame:
        """The response, the fitted value and `summary_frame` without DFBETAS."""
        table = self.summary_frame().iloc[:, self._fit.layout.n_columns :].copy()
        table.insert(0, "fitted", self._fit.fitted.copy())
        table.insert(0, "endog", self._fit.sample.response.copy())
        return table

    @checked
    def flagged(
        self,
        *,
        leverage: float | None = None,
        alpha: float = 0.05,
        cooks_d: float | str = "f_median",
        dffits: float | None = None,
    ) -> pd.DataFrame:
        """The rows that stand out, and why. About alpha of any data are outlying in y by chance.

        Parameters
        ----------
        leverage : float, optional
            A row is outlying in x above this leverage; by default, twice the mean.
        alpha : float
            It is outlying in y if its jackknife residual lies outside the central `1 - alpha`.
        cooks_d : float or {"one", "f_median", "muller_mok"}
            It is influential above this Cook's distance; see `cooks_reference`.
        dffits : float, optional
            It moves its own fitted value much above this size of DFFITS; by default, `2 √(p/n)`.
        """
        fit, deletion = self._fit, self._deletion
        high = (
            2 * fit.n_parameters / fit.nobs if leverage is None else positive("leverage", leverage)
        )
        far = t_critical(probability("alpha", alpha) / 2, fit.df_resid - 1)
        if isinstance(cooks_d, str):
            name = choose("cooks_d", cooks_d, ("one", "f_median", "muller_mok"))
            large = (
                cooks.f_median(fit.n_parameters, fit.df_resid)
                if name == "f_median"
                else self.cooks_reference(alpha)[name]
            )
        else:
            large = positive("cooks_d", cooks_d)
        changes, usual = self.dffits
        flags = {
            "outlying_x": (deletion.leverage > high) | (deletion.leverage == 1),
            "outlying_y": np.abs(deletion.external) > far,
            "influential": deletion.cooks > large,
            "large_dffits": np.abs(changes)
            > (usual if dffits is None else positive("dffits", dffits)),
        }
        codes = np.packbits(list(flags.values()), axis=0, bitorder="little")[0]
        words = ("outlying in x", "outlying in y", "influential")
        named = [", ".join(w for k, w in enumerate(words) if code >> k & 1) for code in range(8)]
        # DFFITS mixes the first two rules, so it is the reason only where there is no other.
        reasons = np.array([*named, "large DFFITS", *named[1:]], dtype=object)
        measures = {
            "hat_diag": deletion.leverage,
            "student_resid": deletion.external,
            "cooks_d": deletion.cooks,
            "dffits": changes,
        }
        chosen = codes > 0
        columns = {name: values[chosen] for name, values in {**measures, **flags}.items()}
        return pd.DataFrame({**columns, "reason": reasons[codes[chosen]]}, self._labels[chosen])
