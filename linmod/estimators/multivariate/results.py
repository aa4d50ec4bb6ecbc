"""The results of a fit of several responses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self, cast

import numpy as np
import pandas as pd

from linmod.base import file
from linmod.base.inference import SQUARES
from linmod.base.model import Model, model_of, restate, specification_of
from linmod.base.records import DesignRecord, SavedModel
from linmod.base.refit import Change
from linmod.base.results import Results
from linmod.base.sampling import Sampling
from linmod.base.summary import SummaryParts
from linmod.core.fit import LeastSquaresFit
from linmod.design.data.frames import Frame
from linmod.design.records.expressions import Functions
from linmod.design.store import InPartitions, Part
from linmod.display import numbers
from linmod.display.document import Cells
from linmod.display.frame import Table
from linmod.errors import (
    InferenceError,
    OptionError,
    RankWarning,
    counted,
    did_you_mean,
    listing,
    shorten,
    show,
    warn,
)
from linmod.estimators.linear.models import OLS, WLS
from linmod.estimators.linear.results import RegressionResults
from linmod.estimators.multivariate import hypotheses
from linmod.estimators.multivariate.solver import MultivariateFit, Solutions
from linmod.inference.anova import SUBTITLES, kind_of_table, partly_estimable_notes
from linmod.inference.constraints import are_finite_numbers, read_constraints
from linmod.inference.covariance_types import FitOptions
from linmod.inference.distributions import f_upper_tail
from linmod.inference.estimates import WaldEstimates, coefficient_table, predicted_means
from linmod.inference.multiplicity import adjusted_p_values
from linmod.inference.result import HypothesisTest
from linmod.linalg.triangle import norms
from linmod.options import checked, choose
from linmod.partitions.partitions import empty_result
from linmod.partitions.sources import is_partitioned
from linmod.records.typed import read, require, write
from linmod.report.summary import alias_notes, degeneracy_note
from linmod.types import Floats, ratio

if TYPE_CHECKING:
    from linmod.estimators.multivariate.model import MultivariateOLS

_ADJUSTMENTS = {
    "holm": "Holm's",
    "fdr_bh": "Benjamini and Hochberg's",
    "bonferroni": "Bonferroni's",
}
_MOST_SUMMARIZED = 10
_MOST_SAVED_TOGETHER = 1000


class MultivariateResults(Results):
    """A fitted `MultivariateOLS` model. `fit["y1"]` gives the ordinary results of one response.

    Attributes
    ----------
    model : MultivariateOLS
        The model that was fitted.
    """

    model: "MultivariateOLS"
    _GLANCE = ("nobs", "rank", "df_model", "df_resid", *SQUARES)
    _REMEDIES: ClassVar[Mapping[str, str]] = {
        "conf_int": "Use the columns lower and upper of tidy().",
        "mv_test": "Use manova(), or test() for a hypothesis of your own.",
        "f_test t_test wald_test": "Use test(), or take one response first, as in fit['y1'].",
        "get_prediction get_influence get_robustcov_results diagnose marginal_means cov_params "
        "llf aic bic fvalue f_pvalue": "Take one response first, as in fit['y1'].",
    }

    def __init__(self, model: Model, fit: MultivariateFit) -> None:
        super().__init__(model, fit.solutions)
        self._fit, self._first = fit, fit.first

    def _record(self) -> SavedModel:
        fit, solutions = self._fit, self._fit.solutions
        # With more responses than residual df, the triangle would be little else than the rows.
        if len(fit.names) <= min(self.df_resid, _MOST_SAVED_TOGETHER):
            solutions = replace(solutions, residual_triangle=fit.residual_triangle)
        return SavedModel(
            estimator=file.name_in_files(type(self.model)),
            results=file.name_in_files(type(self)),
            options=self.model._record(),
            design=DesignRecord.of(self._specification),
            details=write(solutions),
        ).with_estimate(self._first, self._specification)

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        specification, found = specification_of(model), read(Solutions, saved.details)
        first = saved.restored_estimate(specification, functions)
        count = len(specification.sample.formula.responses)
        means, triangle = found.about_mean, found.residual_triangle
        require(
            isinstance(first, LeastSquaresFit)
            and found.working.shape == found.remainders.shape == (first.layout.n_columns, count)
            and found.centres.shape == found.ssr.shape == found.is_refined.shape == (count,)
            and (first.has_constant if means is None else means.shape == (count,))
            and (triangle is None or triangle.shape[1:] == (count,)),
            "the solutions and the responses",
        )
        return cls(model, MultivariateFit(specification, cast(LeastSquaresFit, first), found))

    def _sampling(self) -> Sampling:
        return Sampling(first=self._first)

    def _refit(self, change: Change) -> "MultivariateResults":
        return restate(self.model, change).fit()

    def _needs_one_response(self, *_: Any) -> NoReturn:
        raise InferenceError(
            f"This takes the fit of one response. Choose one, as in fit[{self.responses[0]!r}]."
        )

    _column_facts = _plot_facts = _nesting = _row_measures = _needs_one_response

    @checked
    def augment(self, data: Any = None) -> NoReturn:
        """Not available for several responses. Take one first, as in `fit["y1"].augment()`.

        Parameters
        ----------
        data : frame, optional
            As for `RegressionResults.augment`.

        Returns
        -------
        None
            It always raises `InferenceError`.
        """
        self._needs_one_response()

    # The responses, one at a time.

    @property
    def responses(self) -> list[str]:
        """The label of each response."""
        return list(self._fit.names)

    # Python would otherwise iterate by asking for fit[0].
    __iter__ = None

    def __getitem__(self, response: str) -> RegressionResults:
        own, fit = self._fit.of_response(self._place_of(response))
        model = model_of(WLS if "weights" in own.row_values else OLS, own)
        if isinstance(own.sample.store, InPartitions):
            from linmod.estimators.linear.partitioned import PartitionedResults

            return PartitionedResults(model, fit, FitOptions())
        return RegressionResults(model, fit, FitOptions())

    def _place_of(self, response: Any) -> int:
        names = self._fit.names
        if not isinstance(response, str) or response not in names:
            hint = did_you_mean(str(response), names) or f" They are {listing(names, 10)}."
            raise OptionError(f"{show(response)} is not one of the responses.{hint}")
        return names.index(response)

    # The coefficients.

    @cached_property
    def _coefficients(self) -> WaldEstimates:
        """Those of the first response, then those of the second, and so on."""
        first, values = self._first, self._fit.coefficients.copy()
        values[first.aliasing.columns] = np.nan
        lengths = norms(first.factorization.loadings, axis=1)
        errors = np.outer(
            np.sqrt(self._scales), np.where(first.aliasing.is_testable, lengths, np.nan)
        )
        df = np.full(values.size, float(first.df_resid))
        return WaldEstimates(values.T.ravel(), errors.ravel(), df, first.rank)

    @property
    def _scales(self) -> Floats:
        return ratio(self._fit.solutions.ssr, self.df_resid)

    def _by_coefficient(self, values: Floats) -> pd.DataFrame:
        matrix = values.reshape(len(self._fit.names), -1).T
        return pd.DataFrame(matrix, self._names.copy(), self.responses, copy=True)

    @property
    def params(self) -> pd.DataFrame:  # type: ignore[override]
        """The coefficients, with a column for each response. An aliased one is NaN."""
        return self._by_coefficient(self._coefficients.values)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of the coefficients, with a column for each response."""
        return self._by_coefficient(self._coefficients.standard_errors)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Each coefficient over its standard error."""
        return self._by_coefficient(self._coefficients.statistics)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values of the coefficients. `tidy(adjust=...)` adjusts them."""
        return self._by_coefficient(self._coefficients.p_values)

    @checked
    def tidy(self, alpha: float = 0.05, *, adjust: str | None = None) -> pd.DataFrame:
        """The coefficients in long form, with a row for each response and term.

        Parameters
        ----------
        alpha : float
            The limits have confidence `1 - alpha`, one at a time.
        adjust : {"holm", "fdr_bh", "bonferroni"}, optional
            Adjust each coefficient's p-values across the responses. `"fdr_bh"`, or `"BH"`, is
            Benjamini and Hochberg's control of the false discovery rate.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `statistic`, `df`, `p_value`, `lower` and `upper`, indexed by
            `response` and `term`. With `adjust`, also `adjusted_p_value`.
        """
        columns = self._coefficients.columns(alpha)
        if (method := _adjustment(adjust)) is not None:
            columns["adjusted_p_value"] = self._adjusted(columns["p_value"], method)
        return pd.DataFrame(columns, self._long_index(list(self._names)), copy=True)

    def _long_index(self, terms: list[str]) -> pd.MultiIndex:
        # Codes that are in order let pandas look up a response without sorting.
        codes = np.indices((len(self._fit.names), len(terms))).reshape(2, -1).tolist()
        return pd.MultiIndex([self.responses, terms], codes, names=["response", "term"])

    def _adjusted(self, p_values: Floats, method: str) -> Floats:
        """Each term's tests are a family. As in R, a response that has no test does not count."""
        families = p_values.reshape(len(self._fit.names), -1).T
        adjusted = [adjusted_p_values(p, method, int(np.isfinite(p).sum())) for p in families]
        return np.array(adjusted).T.ravel()

    # The size and quality of the fit.

    @property
    def rank(self) -> int:
        """The number of coefficients of each response that are not aliased."""
        return self._first.rank

    @property
    def df_model(self) -> int:
        """The rank, less one for a constant."""
        return self._first.df_model

    @property
    def df_resid(self) -> int:
        """The number of observations less the rank."""
        return self._first.df_resid

    def _by_response(self, values: Floats) -> "pd.Series[float]":
        return pd.Series(values, pd.Index(self.responses, name="response"), copy=True)

    @property
    def rsquared(self) -> "pd.Series[float]":
        """The share of each response's variation that the model explains."""
        return self._by_response(ratio(self._fit.ess, self._fit.ess + self._fit.solutions.ssr))

    @property
    def rsquared_adj(self) -> "pd.Series[float]":
        """Each response's R², adjusted for the number of coefficients."""
        total = ratio(self._fit.ess + self._fit.solutions.ssr, self.df_model + self.df_resid)
        return self._by_response(1 - ratio(self._scales, total))

    @property
    def scale(self) -> "pd.Series[float]":
        """The unbiased estimate of each response's error variance."""
        return self._by_response(self._scales)

    @property
    def ssr(self) -> "pd.Series[float]":
        """Each response's sum of squared whitened residuals."""
        return self._by_response(self._fit.solutions.ssr)

    @property
    def cov_resid(self) -> pd.DataFrame:
        """The unbiased estimate of the covariance among the errors of one row."""
        triangle = self._fit.residual_triangle
        matrix = ratio(triangle.T @ triangle, self.df_resid)
        return pd.DataFrame(matrix, self.responses, self.responses)

    @checked
    def glance(self) -> pd.DataFrame:
        """The size and quality of the fit, with a row for each response.

        Returns
        -------
        DataFrame
            `nobs`, `rank`, `df_model`, `df_resid`, `rsquared`, `rsquared_adj`, `scale` and `ssr`.
        """
        return pd.DataFrame({name: getattr(self, name) for name in self._GLANCE})

    # Tests.

    def _terms(self, typ: int | str) -> tuple[str, list[Floats], list[str]]:
        """The kind of table, each term's departures, and the notes."""
        kind = kind_of_table(choose("typ", typ, (1, 2, 3, "I", "II", "III")))
        found = hypotheses.term_departures(self._fit, kind)
        notes = partly_estimable_notes(self._first, kind, [len(each) for each in found])
        for note in notes if kind == "partial" else []:
            warn(note, RankWarning)
        return kind, found, notes

    @checked
    def manova(self, typ: int | str = 2, test: str = "pillai") -> Table:
        """The multivariate analysis of variance: whether each term affects any of the responses.

        Each statistic is a function of the eigenvalues λ of `E⁻¹H`. H and E hold the sums of
        squares and products of the term and of the residuals.

        Parameters
        ----------
        typ : {1, 2, 3}
            Test each term after those before it (1), after those that do not contain it (2), or
            after all the others (3). The coding of factors does not matter.
        test : {"pillai", "wilks", "hotelling", "roy"}
            The statistic: `Σ λ/(1 + λ)`, `Π 1/(1 + λ)`, `Σ λ` or the largest λ.

        Returns
        -------
        Table
            A row for each term: `df`, `statistic`, `F`, `num_df`, `den_df` and `PR(>F)`.

        See Also
        --------
        anova : The tests of each response alone.
        test : A hypothesis of your own.

        Examples
        --------
        >>> import linmod
        >>> penguins = linmod.datasets.load("penguins")
        >>> model = linmod.MultivariateOLS("cbind(bill_length_mm, bill_depth_mm) ~ sex", penguins)
        >>> model.fit().manova().loc["sex", ["num_df", "den_df"]].tolist()
        [2.0, 330.0]
        """
        test, (kind, found, notes) = choose("test", test, hypotheses.TESTS), self._terms(typ)
        inverse = hypotheses.error_inverse(self._fit, None, self._fit.names)
        rows = [hypotheses.multivariate_test(d @ inverse, self.df_resid, test) for d in found]
        notes.insert(0, f"The statistic is {hypotheses.TESTS[test]}.")
        notes += [hypotheses.ROY_NOTE] if test == "roy" else []
        title = f"MANOVA of {counted(len(self._fit.names), 'response')}{SUBTITLES[kind]}"
        table = Table(rows, self.terms, list(hypotheses.COLUMNS), float, title=title, notes=notes)
        table.attrs["significant"] = ["statistic"]
        return table

    @checked
    def anova(self, typ: int | str = 2, *, adjust: str | None = None) -> Table:
        """The F test of each term for each response alone.

        Parameters
        ----------
        typ : {1, 2, 3}
            As for `manova`.
        adjust : {"holm", "fdr_bh", "bonferroni"}, optional
            Adjust each term's p-values across the responses.

        Returns
        -------
        Table
            `df`, `sum_sq`, `mean_sq`, `F` and `PR(>F)`, indexed by `response` and `term`. With
            `adjust`, also `adjusted_p_value`.
        """
        method, (kind, found, notes) = _adjustment(adjust), self._terms(typ)
        count = len(self._fit.names)
        df = np.tile([float(len(each)) for each in found], count)
        squares = np.array([np.square(each).sum(axis=0) for each in found]).T.ravel()
        statistics = ratio(squares, df * np.repeat(self._scales, len(found)))
        columns = {"df": df, "sum_sq": squares, "mean_sq": ratio(squares, df), "F": statistics}
        columns["PR(>F)"] = f_upper_tail(statistics, df, self.df_resid)
        notes.append(f"Each test has {self.df_resid:,} residual df.")
        if method is not None:
            columns["adjusted_p_value"] = self._adjusted(columns["PR(>F)"], method)
            notes.append(f"Adjusted across the responses by {_ADJUSTMENTS[method]} method.")
        title = f"Analysis of variance of each response{SUBTITLES[kind]}"
        return Table(columns, self._long_index(self.terms), title=title, notes=notes)

    @checked
    def test(self, L: Any, M: Any = None, *, test: str = "pillai") -> HypothesisTest:
        """The test of the general linear hypothesis `L B M = 0`, where B is `params`.

        Parameters
        ----------
        L : str or array-like
            Combinations of the coefficients: text such as `"x = 0, z = 0"`, or a matrix with a
            column for each coefficient. A right side other than 0 holds for each column of `B M`.
        M : str, array-like or DataFrame, optional
            Combinations of the responses: text such as `"y2 - y1, y3 - y2"`, or a matrix with a
            row for each response. By default, each response as it is.
        test : {"pillai", "wilks", "hotelling", "roy"}
            The multivariate statistic, as for `manova`.

        Returns
        -------
        HypothesisTest
            Its `statistic` is the F that the multivariate statistic is converted to.

        Examples
        --------
        >>> import linmod
        >>> penguins = linmod.datasets.load("penguins")
        >>> model = linmod.MultivariateOLS("cbind(bill_length_mm, bill_depth_mm) ~ sex", penguins)
        >>> model.fit().test("sex[T.male] = 0", "bill_length_mm - bill_depth_mm").df
        (1, 331)
        """
        test, names = choose("test", test, hypotheses.TESTS), self._fit.names
        constraints, combinations = read_constraints(L, self._first.layout.names), None
        if M is not None:
            combinations, names = self._combinations(M)
        found = hypotheses.hypothesis_departures(self._fit, constraints, combinations)
        found = found @ hypotheses.error_inverse(self._fit, combinations, names)
        _, statistic, f, *df, p_value = hypotheses.multivariate_test(found, self.df_resid, test)
        facts = [("For each of", shorten(", ".join(names), 200))]
        facts.append((hypotheses.TESTS[test], numbers.significant(statistic)))
        facts += [("Caution", hypotheses.ROY_NOTE)] if test == "roy" else []
        null = ", ".join(constraints.statements())
        return HypothesisTest(
            "Multivariate test", null, float(f), p_value, "F", tuple(df), None, tuple(facts)
        )

    def _combinations(self, given: Any) -> tuple[Floats, list[str]]:
        """M, and what to call each of its columns."""
        names = self._fit.names
        if isinstance(given, pd.DataFrame | pd.Series | Mapping):
            labelled = given if isinstance(given, pd.DataFrame) else pd.Series(given).to_frame()
            places = [self._place_of(label) for label in labelled.index]
            given = np.equal.outer(np.arange(len(names)), places) @ labelled.to_numpy()
        values = np.asarray(given, dtype=object)
        if not (values.size and all(isinstance(value, str) for value in values.flat)):
            is_shaped = values.ndim in (1, 2) and len(values) == len(names) and values.size
            if not (is_shaped and are_finite_numbers(np.array(values.tolist()))):
                raise OptionError(
                    f"M needs a row of numbers for each of the {len(names):,} responses, and a "
                    f"column for each combination of them, not {show(given)}."
                )
            given = values.astype(float).reshape(len(names), -1).T
        combinations = read_constraints(given, names)
        if combinations.values.any():
            raise OptionError("M combines the responses, and has no right side. Put that in L.")
        return combinations.matrix.T, list(combinations.left_sides)

    # Rows.

    def _for_fitted_rows(self, *, is_fitted: bool) -> Any:
        fit, store = self._fit, self._first.sample.store

        def of_part(part: Part | None) -> pd.DataFrame:
            values, sample = fit.residuals(part), (part or fit.first).sample
            if is_fitted:
                values = np.column_stack([sample.response, *sample.other_responses]) - values
            return pd.DataFrame(values, sample.rows.labels.copy(), fit.names)

        if isinstance(store, InPartitions):
            return store.stream.lazily(of_part, empty_result(fit.names))
        return of_part(None)

    @property
    def fittedvalues(self) -> Any:
        """The fitted values, with a column for each response. Lazy for data in partitions."""
        return self._for_fitted_rows(is_fitted=True)

    @property
    def resid(self) -> Any:
        """The responses less their fitted values. Lazy for data in partitions."""
        return self._for_fitted_rows(is_fitted=False)

    @property
    def _fitted(self) -> Floats:
        self._needs_one_response()

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        first, found = self._first, self._fit.solutions
        new = first.sample.encoder.encode(frame, first.problem.design, unseen)
        values = new.design.times(found.working) + found.centres
        if new.offset is not None:
            values += new.offset[:, None]
        values[np.isnan(predicted_means(first, new).values)] = np.nan
        return values

    def _for_rows(self, exog: Any, values: Any) -> Any:
        if is_partitioned(exog):
            return self._lazily(exog, lambda frame: self._for_rows(frame, values), self.responses)
        frame = self._specification.new_frame(exog)
        return pd.DataFrame(values(frame), frame.labels, self.responses)

    @checked
    def score(self, new: Any, *, weights: Any = None, unseen: str = "raise") -> pd.DataFrame:  # type: ignore[override]
        """The error in predicting new data, with a row for each response.

        Parameters
        ----------
        new : DataFrame
            Rows with the responses and the predictors.
        weights : str or array-like, optional
            A weight for each new row.
        unseen : {"raise", "nan"}
            What to do about a level that the fit did not have.

        Returns
        -------
        DataFrame
            `nobs`, `n_missing`, `sse`, `mse`, `rmse`, `mae` and `rsquared`.
        """
        rows = [self[name].score(new, weights=weights, unseen=unseen) for name in self.responses]
        return pd.concat(rows).set_axis(pd.Index(self.responses, name="response"))

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        every, size, tables = self._coefficients, len(names), list[Cells]()
        shown = self._fit.names[:_MOST_SUMMARIZED]
        for place, response in enumerate(shown if names else []):
            own = slice(place * size, (place + 1) * size)
            estimates = WaldEstimates(
                every.values[own], every.standard_errors[own], every.df[own], 0
            )
            tables.append(coefficient_table(names, estimates, alpha))
            tables[-1].header[0] = response
        quality = [
            (
                name,
                f"R-squared {numbers.fixed(r2, 4)}; residual SD {numbers.significant(scale**0.5)}",
            )
            for name, r2, scale in zip(shown, self.rsquared, self.scale, strict=False)
        ]
        notes = alias_notes(self._first, names)
        if rest := len(self._fit.names) - len(shown):
            notes.append(f"See tidy() and glance() for the other {counted(rest, 'response')}.")
        return SummaryParts(
            method=[("Residual df", f"{self.df_resid:,}"), ("Covariance", "classical")],
            tables=tables,
            quality=quality,
            doubts=degeneracy_notes(self._fit),
            notes=notes,
            frame=self.tidy(alpha),
        )


def _adjustment(given: Any) -> str | None:
    method = choose("adjust", given, (None, "none", *_ADJUSTMENTS, "BH", "fdr"))
    return {"none": None, "BH": "fdr_bh", "fdr": "fdr_bh"}.get(str(method), method)


def degeneracy_notes(fit: MultivariateFit) -> list[str]:
    if not fit.first.df_resid:
        return [str(degeneracy_note(fit.first))]
    if not (perfect := [fit.names[place] for place in np.flatnonzero(fit.solutions.ssr == 0)]):
        return []
    return [
        f"The residuals of {counted(len(perfect), 'response')} ({listing(perfect)}) are zero to "
        "within rounding, so tests are undefined there. Check for a response that is constant, or "
        "was computed from the terms."
    ]
