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
    """How sensitive the coefficients are to small changes in the observations' weights.

    Returned by `Influence.local_influence`. Sensitivity is measured by the curvature of the
    likelihood displacement, which is twice the fall in the log-likelihood.

    Attributes
    ----------
    curvature : float
        The greatest curvature, over all ways of changing the weights.
    direction : Series
        The change of weights, of length 1, that gives that curvature. Rows with large entries are
        influential together.
    individual : Series
        The curvature when the weight of each row changes alone.
    """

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
    """How deleting each observation would change the fit. Returned by `get_influence`.

    Start with `flagged()` or `summary_frame()`, which keep the data's own labels. The attributes
    have statsmodels' names and are plain arrays, in the order of the rows used. All measures use
    the classical covariance.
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
        """The residual of each row: the response minus the fitted value."""
        return self._fit.residuals.copy()

    @property
    def influence(self) -> Floats:
        """How far each row moves its own fitted value: that value minus the one without the row."""
        return self._deletion.fitted_changes.copy()

    @property
    def hat_matrix_diag(self) -> Floats:
        """The leverage of each row: how far its fitted value moves if its response rises by 1.

        It is high for a row with unusual values of the predictors.
        """
        return self._deletion.leverage.copy()

    @property
    def mahalanobis(self) -> Floats:
        """The Mahalanobis distance d of each row's predictors from their means.

        For OLS with n observations, the leverage is `1/n + d² / (n - 1)`.
        """
        fit = self._fit
        if not fit.has_constant:
            raise InferenceError("Distance from the mean needs a model with a constant. Add one.")
        squares = self._deletion.fitted_variances * fit.whitener.mass(len(self._labels)) - 1
        return np.asarray(np.sqrt(np.maximum(squares, 0.0) * (1 - 1 / fit.nobs)))

    @property
    def resid_studentized_internal(self) -> Floats:
        """Each residual divided by its standard error. R calls this `rstandard`."""
        return self._deletion.internal.copy()

    resid_studentized = resid_studentized_internal

    @property
    def resid_studentized_external(self) -> Floats:
        """Each residual divided by a standard error that is estimated without its row.

        Returns
        -------
        calls this `rstudent`. With normal errors it has a t distribution on `df_resid - 1` df.
        """
        return self._deletion.external.copy()

    @property
    def resid_press(self) -> Floats:
        """The error in predicting each row from all the other rows."""
        return self._fit.residuals + self._deletion.fitted_changes

    @property
    def ess_press(self) -> float:
        """The fit's `press`: the sum of squared errors in predicting each row from the rest."""
        return leverage.press(self._fit, self._deletion.leverage)

    @property
    def sigma2_not_obsi(self) -> Floats:
        """The estimate of the error variance without each observation."""
        return self._deletion.scales.copy()

    @property
    def dfbeta(self) -> Floats:
        """The coefficients minus their values without each observation, with a row for each."""
        return self._deletion.coefficient_changes()

    @property
    def params_not_obsi(self) -> Floats:
        """The coefficients without each observation, with a row for each."""
        return self._fit.coefficients - self.dfbeta

    @property
    def dfbetas(self) -> Floats:
        """DFBETAS: `dfbeta` in units of each coefficient's standard error.

        That standard error uses the error variance without the observation.
        """
        return self._deletion.scaled_changes()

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
        """A pair: each row's DFFITS, and the usual cut-off `2 sqrt(rank / nobs)`.

        DFFITS is the change in the row's own fitted value when it is deleted, in standard errors.
        The error variance is estimated without the row.
        """
        return self._fitted_changes(self._deletion.scales)

    @property
    def dffits_internal(self) -> tuple[Floats, float]:
        """The same pair as `dffits`, with the error variance estimated from all the rows."""
        return self._fitted_changes(self._fit.scale)

    @property
    def cov_ratio(self) -> Floats:
        """COVRATIO: how deleting each row changes the determinant of the coefficients' covariance.

        It is the determinant without the row, divided by the determinant with it. Above 1, the row
        makes the estimates more precise.
        """
        with np.errstate(over="ignore"):
            return (
                ratio(self._deletion.scales, self._fit.scale) ** self._fit.n_parameters
                / self._deletion.remaining
            )

    @property
    def cooks_distance(self) -> Sequence[Floats]:
        """A pair of arrays: each row's Cook's distance, and its upper tail area under F.

        Cook's distance measures how far all the coefficients move when the row is deleted. For
        independent errors it is `t² h / (rank (1 - h))`, where t is `resid_studentized_internal`
        and h is the leverage. The tail areas are a guide to size, and not the p-values of a test.
        """
        distances, fit = self._deletion.cooks, self._fit
        return _WithPValues(
            distances, lambda: f_upper_tail(distances, fit.n_parameters, fit.df_resid)
        )

    @checked
    def cooks_reference(self, alpha: float = 0.05) -> "pd.Series[float]":
        """Values above which a Cook's distance is large.

        Parameters
        ----------
        alpha : float
            The chance of a false alarm, for "muller_mok".

        Returns
        -------
        Series
            Three values:

            - `one`: the rule of thumb, 1.
            - `f_median`: deleting a row with this distance moves the estimates to the edge of their
              50% confidence region.
            - `muller_mok`: with normal predictors and errors, the largest distance exceeds this
              with a chance of at most alpha.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.get_influence().cooks_reference().round(2).to_dict()
        {'one': 1.0, 'f_median': 0.87, 'muller_mok': 0.91}
        """
        return cooks.reference_limits(self._fit, alpha)

    @checked
    def local_influence(self) -> LocalInfluence:
        """Find the rows whose weights the coefficients are most sensitive to.

        This is Cook's local influence, with the error variance held at its maximum-likelihood
        estimate. It can reveal rows that are influential only together.

        Returns
        -------
        LocalInfluence
            Large entries of its `direction` mark those rows.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.get_influence().local_influence().direction.abs().nlargest(2).round(2).to_dict()
        {20: 0.87, 2: 0.27}
        """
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
        """The main measures of influence, under statsmodels' column names.

        Returns
        -------
        DataFrame
            A row for each row used, with these columns:

            - `dfb_Intercept` and so on: the DFBETAS of each coefficient.
            - `cooks_d`, `hat_diag`: Cook's distance and the leverage.
            - `standard_resid`, `student_resid`: the internally and externally studentized
              residuals.
            - `dffits`, `dffits_internal`: the attributes of those names.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.get_influence().summary_frame()[["hat_diag", "cooks_d"]].head(2).round(2)
           hat_diag  cooks_d
        0      0.28     0.32
        1      0.28     0.00
        """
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
        """The response and the fitted value of each row, with its measures of influence.

        Returns
        -------
        DataFrame
            The columns `endog` (the response) and `fitted`, and then those of `summary_frame`
            except DFBETAS.
        """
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
        """The rows that stand out, and why.

        Even if the model is right, a share of about `alpha` of the rows is outlying in y.

        Parameters
        ----------
        leverage : float, optional
            A row is outlying in x above this leverage; by default, twice the mean.
        alpha : float
            It is outlying in y if its jackknife residual lies outside the central `1 - alpha`.
        cooks_d : float or {"one", "f_median", "muller_mok"}
            It is influential above this Cook's distance; see `cooks_reference`.
        dffits : float, optional
            A row moves its own fitted value much if the size of its DFFITS is above this. By
            default, `2 sqrt(rank / nobs)`.

        Returns
        -------
        DataFrame
            A row for each flagged row, with these columns:

            - `hat_diag`, `student_resid`, `cooks_d`, `dffits`: as in `summary_frame`.
            - `outlying_x`, `outlying_y`, `influential`, `large_dffits`: whether each of those four
              measures passes its limit.
            - `reason`: the same in words.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.get_influence().flagged()["reason"].to_dict()
        {16: 'outlying in x', 20: 'outlying in y'}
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
