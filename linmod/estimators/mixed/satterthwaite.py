"""The covariance of the fixed effects, with Satterthwaite's degrees of freedom."""

from dataclasses import dataclass, replace

import numpy as np

from linmod.core.estimate import Estimate
from linmod.design.layout import TermColumns
from linmod.display.frame import Table
from linmod.errors import OptionError, RankWarning, warn
from linmod.inference.anova import kind_of_table, partly_estimable_notes, term_subspaces
from linmod.inference.covariance import SatterthwaiteCovariance
from linmod.inference.distributions import f_upper_tail
from linmod.inference.geometry import column_effects
from linmod.linalg import triangle
from linmod.linalg.subspaces import Subspace
from linmod.records.typed import recorded
from linmod.types import Floats

_TITLES = {"sequential": "Type I", "hierarchical": "Type II", "partial": "Type III"}


@recorded("mixed")
@dataclass(frozen=True, eq=False)
class MixedCovariance(SatterthwaiteCovariance):
    """The effects have covariance `root @ root.T`."""

    root: Floats

    def matrix(self, loadings: Floats) -> Floats:
        whitened = loadings @ self.root
        return whitened @ whitened.T

    def standard_errors(self, loadings: Floats) -> Floats:
        return triangle.norms(loadings @ self.root, axis=1)

    def _standardized(self, loadings: Floats) -> Floats:
        return loadings @ self.root

    def f_statistic(self, subspace: Subspace) -> tuple[float, float]:
        tested = subspace.tested
        directions, factor = np.linalg.qr(self.root.T @ tested.basis)
        whitened = triangle.solve(factor, tested.departures, transposed=True)
        statistic = float(whitened @ whitened) / tested.df
        if np.isinf(self.df):
            return statistic, self.df
        # Fai and Cornelius split F into independent t statistics, along principal components.
        rows = tested.basis.T if subspace.stated is None else subspace.stated
        components = np.linalg.svd(rows @ self.root @ directions)[2]
        each = self._df_along(components @ directions.T)
        if each.min() <= 2:
            # F then has no mean to match.
            return statistic, float(each.mean() if np.ptp(each) < 1e-5 else min(each.max(), 2.0))
        return statistic, float(2 + 1 / np.mean(1 / (each - 2)))

    def suits(self, rank: int) -> bool:
        return super().suits(rank) and self.root.shape == (rank, rank)


def term_table(fit: Estimate, typ: int | str) -> Table:
    """An F test of each term. The hypotheses are those of least squares."""
    kind = kind_of_table(typ)
    if kind not in _TITLES:
        raise OptionError("A mixed model has no sums of squares to total. Choose typ 1, 2 or 3.")
    df, statistics, df_denom = tests = np.full((3, len(fit.layout.terms)), np.nan)
    for place, subspace in enumerate(term_subspaces(fit, kind)):
        df[place] = subspace.df
        if subspace.df:
            stated = _stated(fit, fit.layout.terms[place], kind, subspace)
            tests[1:, place] = fit.covariance.f_statistic(stated)
    columns = {"df": df, "df_denom": df_denom, "F": statistics}
    columns["PR(>F)"] = f_upper_tail(statistics, df, df_denom)
    notes = partly_estimable_notes(fit, kind, df.tolist())
    for note in notes if kind == "partial" else []:
        warn(note, RankWarning)
    title = f"{_TITLES[kind]} tests of the fixed terms for {fit.sample.response_name}"
    labels = [term.label for term in fit.layout.terms]
    return Table(columns, labels, title=title, notes=[*notes, "df_denom is Satterthwaite's."])


def _stated(fit: Estimate, term: TermColumns, kind: str, subspace: Subspace) -> Subspace:
    """The hypothesis in the rows that lmerTest shows for it, on which the df depend a little.

    In the term's own coefficients those rows are the identity, or else a unit triangle.
    """
    terms = fit.layout.terms
    is_outermost = not any(term.variables < other.variables for other in terms)
    is_last = len(terms) > 1 and (kind == "partial" or (kind == "hierarchical" and is_outermost))
    if is_last and subspace.stated is not None:
        return subspace
    basis = subspace.tested.basis
    columns = column_effects(fit)[:, np.setdiff1d(term.columns, fit.aliasing.columns)]
    rotation, factor = np.linalg.qr(basis.T @ columns)
    if factor.shape != (subspace.df, subspace.df) or not np.diag(factor).all():
        return subspace
    divisor = factor if is_last else np.diag(np.diag(factor))
    return replace(subspace, stated=triangle.solve(divisor, (basis @ rotation).T))
