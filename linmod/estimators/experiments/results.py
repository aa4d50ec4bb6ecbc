"""The table of a designed experiment, and its marginal means."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.model import model_of
from linmod.display.columns import heading, written
from linmod.display.document import Cells, Document, Facts
from linmod.display.frame import Table
from linmod.display.printable import Printable
from linmod.effects.marginal import MarginalMeans
from linmod.estimators.experiments.analysis import Analysis
from linmod.estimators.linear.models import OLS
from linmod.estimators.linear.results import RegressionResults
from linmod.inference.covariance_types import FitOptions
from linmod.inference.distributions import f_upper_tail
from linmod.options import checked
from linmod.types import ratio

_PRINTED = ("stratum", "df", "df_denom", "F", "PR(>F)", "generalized_eta_sq")


class AovResults(Printable):
    """The analysis of variance of a designed experiment. Print it for the table of a paper."""

    def __init__(self, title: str, analysis: Analysis) -> None:
        self._title, self._analysis = title, analysis

    @property
    def table(self) -> Table:
        """A row for each term, which is tested against the error of its stratum.

        The columns are `stratum`, `df`, `sum_sq`, `mean_sq`, the error's `df_denom` and `sse`,
        `F`, `PR(>F)` and `generalized_eta_sq`. With factors within subjects, `gg_epsilon`,
        `gg_p_value`, `hf_epsilon` and `hf_p_value` are the corrections of Greenhouse and Geisser
        and of Huynh and Feldt. An epsilon above 1 counts as 1 in its p-value.
        """
        strata = self._analysis.strata
        labels = [label for stratum in strata for label, _, _ in stratum.terms]
        own = [stratum for stratum in strata for _ in stratum.terms]
        values = [(df, squares, s.df, s.sum_sq) for s in strata for _, df, squares in s.terms]
        df, squares, df_denom, sse = np.array(values, dtype=float).reshape(-1, 4).T
        squares = np.where(df > 0, squares, np.nan)
        f = ratio(ratio(squares, df), ratio(sse, df_denom))
        all_errors = sum(stratum.sum_sq for stratum in strata) or np.nan
        columns = {
            "stratum": [stratum.label for stratum in own],
            "df": df,
            "sum_sq": squares,
            "mean_sq": ratio(squares, df),
            "df_denom": df_denom,
            "sse": sse,
            "F": f,
            "PR(>F)": f_upper_tail(f, df, df_denom),
            "generalized_eta_sq": ratio(squares, squares + all_errors),
        }
        if any(found := [stratum.sphericity for stratum in own]):
            pairs = [(s.greenhouse_geisser, s.huynh_feldt) if s else (np.nan,) * 2 for s in found]
            for name, epsilons in zip(("gg", "hf"), np.array(pairs).T, strict=True):
                shares = np.minimum(epsilons, 1.0)
                columns[f"{name}_epsilon"] = epsilons
                columns[f"{name}_p_value"] = f_upper_tail(f, df * shares, df_denom * shares)
        return Table(columns, labels, title=self._title, notes=self._analysis.notes)

    @property
    def sphericity(self) -> Table:
        """Mauchly's test of each term whose factors within subjects have more than 1 df.

        The columns are `statistic`, which is W, and `p_value`. A small p-value says that the
        uncorrected F test is not to be trusted. Both are NaN if there are too few subjects.
        """
        rows = {
            label: (found.mauchly, found.p_value)
            for stratum in self._analysis.strata
            if (found := stratum.sphericity) is not None and found.dimension > 1
            for label, _, _ in stratum.terms
        }
        note = "It needs a factor within subjects that has three or more levels, as in Error(id/b)."
        table = Table(
            np.array(list(rows.values())).reshape(-1, 2),
            list(rows),
            ["statistic", "p_value"],
            title="Mauchly's test of sphericity",
            notes=[] if rows else [note],
        )
        table.attrs["significant"] = ["statistic"]
        return table

    @property
    def strata(self) -> Table:
        """The error of each stratum: `df`, `sum_sq` and `mean_sq`."""
        strata = self._analysis.strata
        df, squares = np.array([(s.df, s.sum_sq) for s in strata], dtype=float).T
        columns = {"df": df, "sum_sq": squares, "mean_sq": ratio(squares, df)}
        return Table(columns, [s.label for s in strata], title="The error of each stratum")

    def as_frame(self) -> pd.DataFrame:
        """The numbers at full precision.

        Returns
        -------
        DataFrame
            The columns of `table`.
        """
        return self.table.as_frame()

    @cached_property
    def _means(self) -> RegressionResults:
        specification, fit = self._analysis.means.fit()
        return RegressionResults(model_of(OLS, specification), fit, FitOptions())

    @checked
    def marginal_means(
        self,
        factor: Any,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        back_transform: bool = False,
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """The mean at each level of a factor, with errors and contrasts that follow the strata.

        For repeated measures, each contrast has an error of its own, from the covariance of a
        subject's cells. For blocks and split plots, a contrast has the error of its stratum, or
        a mixture of several with Satterthwaite's df.

        Parameters
        ----------
        factor : str or list of str
            The columns whose means are wanted.
        by : str or list of str, optional
            Columns that split the means, and comparisons among them, into groups.
        at : dict, optional
            Values for some columns. By default a covariate stands at its mean.
        weights : {"equal", "proportional"}
            How the levels of other factors are averaged: equally, or as often as they occur.
        back_transform : bool
            For a transformed response, such as `log(y)`, give the means on the scale of y.
        alpha : float
            The intervals have confidence `1 - alpha`.

        Returns
        -------
        MarginalMeans
            Its `table` holds the means. Its `pairwise()` and `contrast()` compare them.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> found = linmod.aov("log(invest) ~ Error(firm/year)", firms, subset="year < 1938")
        >>> found.marginal_means("year").pairwise()["df"].tolist()
        [10.0, 10.0, 10.0]
        """
        return self._means.marginal_means(
            factor, by, at, weights=weights, back_transform=back_transform, alpha=alpha
        )

    def _document(self) -> Document:
        table, notes, names = self.table, list(self._analysis.notes), list(_PRINTED)
        if len(tests := self.sphericity):
            names += ["gg_epsilon", "gg_p_value"]
            notes.append("GG is Greenhouse and Geisser's correction for a lack of sphericity.")
            if rejected := tests.index[tests["p_value"] < 0.05].tolist():
                notes.append(
                    f"Mauchly's test rejects sphericity at 5% for {', '.join(rejected)}, so "
                    "report the corrected p-value."
                )
        cells = zip(table.index, *(written(table[name]) for name in names), strict=True)
        rows, own = [list(row) for row in cells], table["stratum"].tolist()
        rules = [place for place in range(1, len(own)) if own[place] != own[place - 1]]
        body = Cells(["", *map(heading, names)], rows, text_columns=(0, 1), rules=rules)
        return Document(self._title, [Facts(self._analysis.facts), body], notes, table.as_frame())
