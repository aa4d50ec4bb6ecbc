"""How nearly the columns of a design depend on each other, from the triangular factor."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from linmod.core.fit import LeastSquaresFit
from linmod.diagnostics.perturbation import perturbation_table
from linmod.display import numbers
from linmod.display.document import Cells, Document
from linmod.display.frame import Table
from linmod.display.printable import Printable
from linmod.errors import InferenceError, InferenceWarning, listing, warn
from linmod.inference.absorbed import refuse_absorbed
from linmod.inference.geometry import centred_column_effects, column_effects
from linmod.linalg.triangle import norms
from linmod.options import checked
from linmod.types import Floats, Ints

_HIGH_INDEX = 30

_RULES = {"aliased": "an infinite VIF", "high": "10 or more per df", "moderate": "5 to 10 per df"}


def _log_volume(columns: Floats) -> float:
    """The log determinant of the columns' cross-product."""
    return 2 * float(np.log(np.abs(np.diag(np.linalg.qr(columns, mode="r")))).sum())


def inflation(columns: Floats, loadings: Floats) -> float:
    """The generalized VIF of some centred columns, given the loadings of their coefficients."""
    with np.errstate(over="ignore"):
        return max(float(np.exp(_log_volume(columns) + _log_volume(loadings.T))), 1.0)


def inflation_among(columns: Floats, groups: Sequence[Ints]) -> list[float]:
    """The generalized VIF of each group of independent columns, in a model of just those."""
    order = np.concatenate(groups)
    triangle = np.asarray(np.linalg.qr(columns[:, order], mode="r"))
    loadings = linalg.solve_triangular(triangle, np.eye(len(order)))
    places = np.split(np.arange(len(order)), np.cumsum([len(group) for group in groups])[:-1])
    return [inflation(triangle[:, place], loadings[place]) for place in places]


def user_constant(fit: LeastSquaresFit) -> Floats:
    """The user's coefficients that give a column of ones; zeros if there are none."""
    if not fit.factorization.has_constant:
        return np.zeros(fit.layout.n_columns)
    working = (
        fit.basis @ fit.factorization.constant_effects
        if fit.origin.constant is None
        else fit.origin.constant
    )
    constant = fit.aliasing.identify(fit.origin.to_user(working))
    sizes = np.abs(constant) * norms(column_effects(fit))
    return np.where(sizes > 1e-8 * sizes.max(), constant, 0.0)


def vif_table(fit: LeastSquaresFit) -> Table:
    fit = fit.unrestricted
    if not fit.has_constant and fit.layout.terms:
        warn(
            "The model has no constant, so these VIFs are about zero and not about the means.",
            InferenceWarning,
        )
    columns, constant = centred_column_effects(fit), user_constant(fit)
    is_dependent = np.zeros(len(constant), dtype=bool)
    if fit.aliasing:
        is_dependent |= fit.aliasing.user_null.any(axis=1)
    records = []
    for term in fit.layout.terms:
        own, loadings = term.columns, fit.factorization.loadings[term.columns]
        shares = constant[own]
        is_infinite = is_dependent[own].any() or 0 < np.count_nonzero(shares) < np.count_nonzero(
            constant
        )
        if shares.any() and not is_infinite:
            # The term holds the constant, which centring takes out of it.
            last = int(np.flatnonzero(shares)[-1])
            loadings = np.delete(
                loadings - np.outer(shares / shares[last], loadings[last]), last, 0
            )
            own = np.delete(own, last)
        value = (
            np.inf if is_infinite else inflation(columns[:, own], loadings) if len(own) else np.nan
        )
        per_df = value ** (1 / max(len(own), 1))
        records.append((value, len(own), np.sqrt(per_df)))
    labels = pd.Index([term.label for term in fit.layout.terms], name="term")
    table = pd.DataFrame(records, labels, ["vif", "df", "adjusted"])
    notes = ["Adjusted is VIF^(1 / (2 df)), the factor by which a standard error is inflated."]
    grades = _grades(table)
    for grade, rule in _RULES.items():
        if terms := grades.index[grades == grade].tolist():
            notes.append(f"{grade.capitalize()} ({rule}): {', '.join(terms)}.")
    return Table(table, title="Variance inflation factors", notes=notes)


def _grades(table: pd.DataFrame) -> "pd.Series[str]":
    per_df = table["adjusted"] ** 2
    limits = [per_df == np.inf, per_df >= 10, per_df >= 5, per_df >= 0]
    return pd.Series(np.select(limits, [*_RULES, "low"], ""), table.index, name="grade")


def component_scores(fit: LeastSquaresFit, effects: Floats) -> Floats:
    """The value in each row of combinations of standardized columns, given their effects."""
    design = fit.design
    # The standardized columns have length 1, and not variance 1.
    length = np.sqrt(fit.whitener.mass(design.n_rows) * (1 - 1 / fit.nobs))
    return design.times(fit.basis @ (effects * length))


class Collinearity(Printable):
    """Which columns of the design are nearly dependent. Returned by a fit's `collinearity`.

    Look for a high value in `condition_indices`. The columns with large `variance_proportions` in
    that row are the ones involved. All figures use any weights or sigma, and leave out aliased
    columns.
    """

    def __init__(self, fit: LeastSquaresFit, center: bool) -> None:
        refuse_absorbed(fit, "Collinearity among all the columns")
        self._fit = fit = fit.unrestricted
        names = np.array(fit.layout.names, dtype=object)
        kept = np.delete(np.arange(len(names)), fit.aliasing.columns)
        self._aliased = names[fit.aliasing.columns].tolist()
        raw, centred = column_effects(fit), centred_column_effects(fit)
        constant = user_constant(fit)
        varying = (
            kept
            if np.count_nonzero(constant) != 1
            else np.setdiff1d(kept, np.flatnonzero(constant))
        )
        if not len(varying):
            raise InferenceError("The model has no predictors that could be collinear.")
        self._is_centred, self._has_constant = center, fit.has_constant
        self._predictors = names[varying].tolist()
        self._standardized = centred[:, varying] / norms(centred[:, varying])
        self._names = self._predictors if center else names[kept].tolist()
        scaled = self._standardized if center else raw[:, kept] / norms(raw[:, kept])
        _, singular, self._axes = linalg.svd(scaled, full_matrices=False)
        self._singular = np.maximum(singular, np.finfo(float).eps * singular[0])

    def _numbered(self, count: int, name: str) -> pd.RangeIndex:
        return pd.RangeIndex(1, count + 1, name=name)

    @property
    def condition_indices(self) -> "pd.Series[float]":
        """How near each dimension is to an exact dependency. A value above 30 is high.

        Each column is scaled to length 1. An index is then the largest singular value of the
        design, divided by one of its singular values.
        """
        return pd.Series(
            self._singular[0] / self._singular,
            self._numbered(len(self._singular), "dimension"),
            name="condition_index",
        )

    @property
    def variance_proportions(self) -> pd.DataFrame:
        """The share of each coefficient's variance that comes from each dimension."""
        parts = np.square(self._axes / self._singular[:, None])
        return pd.DataFrame(parts / parts.sum(axis=0), self.condition_indices.index, self._names)

    @property
    def grades(self) -> "pd.Series[str]":
        """The grade of each term's VIF per df, `vif ** (1 / df)`.

        It is "low" below 5, "moderate" below 10, "high" from 10, and "aliased" if it is infinite.
        """
        return _grades(vif_table(self._fit))

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations of the columns other than the intercept."""
        matrix = np.clip(self._standardized.T @ self._standardized, -1, 1)
        np.fill_diagonal(matrix, 1.0)
        return pd.DataFrame(matrix, self._predictors, self._predictors)

    @property
    def principal_components(self) -> pd.DataFrame:
        """The principal components of `correlations`, with a row for each.

        The columns are its `eigenvalue`, its `proportion` of the total, and the `cumulative`
        proportion.
        """
        values = np.square(linalg.svdvals(self._standardized))
        shares = values / values.sum()
        columns = {"eigenvalue": values, "proportion": shares, "cumulative": np.cumsum(shares)}
        return pd.DataFrame(columns, self._numbered(len(values), "component"))

    @property
    def loadings(self) -> pd.DataFrame:
        """The eigenvectors of `correlations`, with a column for each principal component.

        Each has length 1, and its largest entry is positive.
        """
        vectors = linalg.svd(self._standardized, full_matrices=False)[2].T
        signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])
        return pd.DataFrame(
            vectors * signs, self._predictors, self._numbered(len(signs), "component")
        )

    @property
    def scores(self) -> pd.DataFrame:
        """The principal components in each row used: the standardized columns times `loadings`.

        The variance of each is its eigenvalue. Means and variances use the fit's weights.
        """
        fit, loadings = self._fit, self.loadings
        values = component_scores(fit, self._standardized @ loadings.to_numpy())
        return pd.DataFrame(values, fit.sample.rows.labels.copy(), loadings.columns)

    @checked
    def perturb(
        self, noise: float | Mapping[str, float] = 0.01, draws: int = 100, seed: int = 0
    ) -> Table:
        """The spread of the coefficients when small random errors are added to the predictors.

        A coefficient that moves much, or changes its sign, depends on digits that the data may
        not have. The response, the weights and the factors stay as they are.

        Parameters
        ----------
        noise : float or dict
            The standard deviation (SD) of the normal errors. A number is a share of each column's
            own SD, for every numeric column with more than two values. A dict such as
            `{"age": 0.5}` names the columns, and gives each SD in that column's units.
        draws : int
            The number of fits.
        seed : int
            The same seed gives the same errors.

        Returns
        -------
        Table
            A row for each coefficient: its `estimate`; its `mean`, `sd`, `min` and `max` over
            the fits; and `sign_changes`, the share of them in which it has the other sign.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("employed ~ .", linmod.datasets.load("longley")).fit()
        >>> table = fit.collinearity().perturb(noise=0.01)
        >>> bool(table.sign_changes["gnp_deflator"] > 0.1)
        True
        """
        return perturbation_table(self._fit, noise, draws, seed)

    def as_frame(self) -> pd.DataFrame:
        """The condition indices and the variance proportions, as one frame.

        Returns
        -------
        DataFrame
            A row for each dimension, with `condition_index` and then a column for each coefficient.
        """
        indices, proportions = self.condition_indices, self.variance_proportions
        while indices.name in proportions:
            indices = indices.rename(f"{indices.name}_")
        return pd.concat([indices, proportions], axis=1)

    def _document(self) -> Document:
        indices, shares = self.condition_indices.to_numpy(), self.variance_proportions.to_numpy()
        shown = range(max(len(indices) - 6, 0), len(indices))
        rows = [["Condition index", *(numbers.significant(indices[k], 3) for k in shown)]]
        rows += [
            [name, *(numbers.fixed(shares[k, j]) for k in shown)]
            for j, name in enumerate(self._names)
        ]
        notes = ["Below each of the largest indices is its share of each coefficient's variance."]
        for k in np.flatnonzero(indices > _HIGH_INDEX)[::-1][:5]:
            involved = [
                name for name, share in zip(self._names, shares[k], strict=True) if share > 0.5
            ]
            if len(involved) > 1:
                notes.append(
                    f"Dimension {k + 1} is a near dependency among {', '.join(involved[:10])}."
                )
        if not self._is_centred and self._has_constant:
            notes.append(
                "Columns are not centred, so one far from zero counts as near the constant."
            )
        if self._aliased:
            notes.append(f"Left out as aliased: {listing(self._aliased, 10)}.")
        return Document(
            "Collinearity", [Cells(["Dimension", *(str(k + 1) for k in shown)], rows)], notes
        )
