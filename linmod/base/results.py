"""What the results of every estimator offer."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

import numpy as np
import pandas as pd

from linmod.base.augmentation import augmented
from linmod.base.model import Model, specification_of, title_of
from linmod.base.prediction import Score, score_of
from linmod.base.refit import Change
from linmod.base.sampling import Sampling
from linmod.base.summary import SummaryParts, lay_out
from linmod.design.data.frames import Frame
from linmod.design.formula.scope import caller_scope
from linmod.design.sample import Sample
from linmod.display.html import as_html
from linmod.display.printable import Printable
from linmod.errors import ArgumentError, look_up
from linmod.options import checked, choose
from linmod.partitions.sources import is_partitioned, over_new_data, total_of_new_data
from linmod.records.typed import read, write
from linmod.report.summary import Summary, glimpse
from linmod.types import Floats, Vector

if TYPE_CHECKING:
    from linmod.base.records import SavedModel
    from linmod.design.records.expressions import Functions

R = TypeVar("R", bound="Results")

# linmod's names for what R and scikit-learn call otherwise.
_OTHER_NAMES = {
    "params": "coef coefs coefficients coef_ fixef beta",
    "bse": "se stderr std_error std_errors",
    "pvalues": "p_values pvalue p_value",
    "conf_int": "confint ci",
    "cov_params": "vcov",
    "fittedvalues": "fitted fitted_values",
    "resid": "residuals",
    "rsquared": "r2 r_squared",
    "rsquared_adj": "adj_r2 adj_r_squared",
    "df_resid": "df_residual",
    "llf": "logLik loglik",
    "ssr": "rss deviance sse",
    "random_effects": "ranef",
    "get_influence": "hatvalues cooks_distance influence",
    "marginal_means": "emmeans",
    "slopes": "avg_slopes emtrends margins get_margeff",
    "comparisons": "avg_comparisons",
    "average_predictions": "avg_predictions",
    "delta_method": "deltaMethod nlcom",
}


@dataclass(frozen=True, kw_only=True)
class Nesting:
    """How `anova_lm` compares a fit with others."""

    #: The results to test.
    results: "Results"
    #: The table for several fits. It raises if they cannot be compared.
    compare: Callable[[Sequence[Any]], pd.DataFrame]
    #: What `test=` may be.
    tests: tuple[str, ...] = ("F",)
    #: When fits of several kinds are compared, the highest precedence decides. Least squares has 0.
    precedence: int = 2


@dataclass(frozen=True)
class ColumnFacts:
    """What a fit's column in `compare` needs, beyond `tidy` and `glance`."""

    #: The sample whose response the fit's likelihood and R² describe.
    sample: Sample
    response: str
    #: Notes on this fit, and a last one on how to read any column of this estimator.
    remarks: Sequence[str | None] = ()
    reading: str | None = None


@dataclass(frozen=True, kw_only=True)
class PlotFacts:
    """How plots read the predictions and residuals of a fit that is not plain least squares."""

    #: The name of `wresid / deviation`. None if the residual plots do not apply.
    residual: str | None = None
    deviation: float = 1.0
    #: The quantile that is predicted; None for the mean.
    quantile: float | None = None
    #: Whether the fit sets outliers aside, so that a smooth of its residuals must too.
    is_robust: bool = False
    #: Whether the linear predictor is an average over groups, which have random effects.
    has_groups: bool = False
    #: The function that converts the linear predictor to the scale of the response.
    inverse: Callable[[Floats], Floats] | None = None


class Results(ABC):
    """A fitted model. It never changes, and each attribute is a copy that is safe to edit."""

    # What an estimator declares, down to `_from_record`. See docs/internals.md.

    #: The attributes that `glance` lists.
    _GLANCE: ClassVar[tuple[str, ...]]
    #: The dataclass of everything else that the fit found. It is saved, so it must hold no rows.
    _DETAILS: ClassVar[type[Any]]
    #: What to use in place of attributes that people may look for. See `look_up`.
    _REMEDIES: ClassVar[Mapping[str, str]] = {}

    def __init__(self, model: Model, details: Any) -> None:
        self.model, self._specification, self._details = model, specification_of(model), details

    @property
    @abstractmethod
    def params(self) -> Vector:
        """The estimated coefficients."""

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """The coefficients as a frame.

        Returns
        -------
        DataFrame
            A row for each coefficient. Its value is in the column `estimate`.
        """

    @property
    @abstractmethod
    def _fitted(self) -> Floats:
        """The fitted value of each row used, with any offset."""

    @abstractmethod
    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        """The prediction for each new row; NaN where there is none."""

    @abstractmethod
    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        """The estimator's own share of its summary, with these names for the coefficients."""

    @abstractmethod
    def _refit(self, change: Change) -> "Results":
        """The fit of `restate(self.model, change)`, with the options of this one."""

    def _nesting(self) -> Nesting | None:
        """None if there is no test between fits of this kind."""
        return None

    def _column_facts(self) -> ColumnFacts:
        return ColumnFacts(self._specification.sample, self.model.endog_names)

    def _plot_facts(self) -> PlotFacts:
        return PlotFacts()

    def _sampling(self) -> Sampling:
        return Sampling()

    @property
    def _glanced(self) -> tuple[str, ...]:
        """`_GLANCE`, as it suits this fit."""
        return self._GLANCE

    def _details_to_save(self) -> Any:
        return self._details

    def _record(self) -> "SavedModel":
        # The code for saving loads when it is first used, which keeps the import quick.
        from linmod.base import file
        from linmod.base.records import DesignRecord, SavedModel

        params = self.params
        names = params.index if isinstance(params, pd.Series) else self._names
        pairs = zip(names, np.asarray(params).tolist(), strict=True)
        return SavedModel(
            estimator=file.name_in_files(type(self.model)),
            results=file.name_in_files(type(self)),
            coefficients={str(name): None if np.isnan(value) else value for name, value in pairs},
            options=self.model._record(),
            design=DesignRecord.of(self._specification),
            details=write(self._details_to_save()),
        )

    @classmethod
    def _from_record(cls, model: Model, saved: "SavedModel", functions: "Functions") -> Self:
        """Rebuild the results from a record. `load` reports any error here as a damaged file."""
        return cls(model, read(cls._DETAILS, saved.details))

    # What estimators share.

    def _for_rows(self, exog: Any, values: Callable[[Frame | None], Floats]) -> Vector:
        """A labelled value for each new row, or for each fitted row if `exog` is None."""
        if is_partitioned(exog):
            return cast(Vector, self._lazily(exog, partial(self._for_rows, values=values), None))
        if exog is None:
            return self._by_row(values(None))
        frame = self._specification.new_frame(exog)
        return self._specification.predictions(values(frame), frame)

    def _lazily(
        self, data: Any, function: Callable[[Frame], Any], columns: list[str] | None
    ) -> Any:
        """A lazy collection of what `function` gives for each partition of some new data."""
        if self._specification.arrays is not None:
            raise ArgumentError("A model made from arrays cannot predict for data in partitions.")
        return over_new_data(data, function, columns)

    @property
    def _residuals(self) -> Floats:
        fitted, sample = self._fitted, self._specification.sample
        sample.check_unchanged()
        return sample.response - fitted

    @property
    def nobs(self) -> int:
        """The number of observations: the rows used, or the sum of their frequency weights."""
        return self.model.nobs

    @property
    def _names(self) -> "pd.Index[Any]":
        return self._specification.column_labels

    def _by_row(self, values: Floats) -> Vector:
        return self._specification.labelled(values, self._specification.sample.rows.labels)

    @property
    def formula(self) -> str | None:
        """The formula as text, or None for a model made from arrays."""
        return self._specification.text

    @property
    def terms(self) -> list[str]:
        """The names of the formula's terms, without the intercept. A factor is one term."""
        return [term.label for term in self._specification.sample.design.layout.terms]

    @property
    def fittedvalues(self) -> Vector:
        """The model's prediction for each row used in the fit. It includes any offset."""
        return self._by_row(self._fitted)

    @property
    def resid(self) -> Vector:
        """The residual of each row used: the response minus the fitted value, with no weighting."""
        return self._by_row(self._residuals)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            offered = {
                theirs: f"Use .{own}."
                for own, theirs in _OTHER_NAMES.items()
                if own in dir(type(self))
            }
            return look_up(self, name, {**self._REMEDIES, **offered})

    def _repr_html_(self) -> str:
        return as_html(glimpse(self.summary()))

    def __repr__(self) -> str:
        return f"<Results of {title_of(self.model)}; see .summary()>"

    @checked
    def summary(self) -> Summary:
        """A report of the estimates and the quality of the fit.

        Returns
        -------
        Summary
            Print it, or export it with a method such as `as_latex()`.
        """
        return lay_out(self.model, self._summary_parts(self.model.exog_names, 0.05))

    @checked
    def update(
        self,
        formula: str | None = None,
        data: Any = None,
        *,
        subset: Any = None,
        weights: Any = None,
    ) -> Self:
        """Fit a changed model, with the same options.

        Whatever the first fit estimated is estimated again, such as a structure of the errors or a
        tuned penalty. A transformation from `boxcox(...).refit()` stays as it was chosen. A model
        from `stepwise` or `best_subsets` keeps to the rows of the search, unless it gets new data.

        Parameters
        ----------
        formula : str, optional
            A dot stands for that side of the present formula, as in ". ~ . + z".
        data : frame, optional
            Other data to fit.
        subset : str, mask or labels, optional
            The rows to use, as for `OLS`. It takes the place of any present subset.
        weights : str, array or Series, optional
            Weights in place of any present ones. With them, an OLS model becomes a WLS model.

        Returns
        -------
        Results
            New results, from the same estimator. The present results do not change.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("wage ~ education + age", linmod.datasets.load("wages")).fit()
        >>> fit.update("log(.) ~ . - age + union").formula
        'log(wage) ~ education + union'
        >>> fit.update(subset="age < 30").nobs
        166
        """
        if not isinstance(formula, str | None):
            raise ArgumentError("update() takes a formula first, and new data as data=.")
        scope = caller_scope()
        change = Change(formula=formula, data=data, subset=subset, weights=weights, scope=scope)
        return cast(Self, self._refit(change))

    @checked
    def predict(self, exog: Any = None, *, unseen: str = "raise") -> Vector:
        """The predicted response for each row of new data.

        A row with a missing value gets NaN. So does a row whose prediction the fitted data do not
        determine, with a warning.

        Parameters
        ----------
        exog : frame, dict or array, optional
            New rows, with the columns that the formula's right side uses. For a model made from
            arrays, rows like those of X. By default, the fitted rows.
        unseen : {"raise", "nan"}
            Whether a level of a factor that the fit did not see raises an error or gives NaN.

        Returns
        -------
        Series
            A prediction for each row. It is an array for a model made from arrays, and is lazy for
            Dask data or `Chunks`. For the formula `log(y) ~ x`, it predicts log(y).

        Examples
        --------
        >>> import linmod
        >>> wages = linmod.datasets.load("wages")
        >>> fit = linmod.Ridge("wage ~ education + age", wages).fit(alpha=0.1)
        >>> fit.predict({"education": [12, 16], "age": [30, 30]}).round(2).tolist()
        [7.64, 10.59]
        """
        unseen = choose("unseen", unseen, ("raise", "nan"))
        if exog is None:
            return self.fittedvalues
        return self._for_rows(
            exog, lambda frame: self._fitted if frame is None else self._predicted(frame, unseen)
        )

    @checked
    def glance(self) -> pd.DataFrame:
        """The statistics of the whole fit, as a frame of one row.

        Returns
        -------
        DataFrame
            Each column holds the attribute of the same name, such as `nobs` or `rsquared`. Which
            columns there are depends on the estimator.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.glance()[["nobs", "rsquared", "aic"]].round(2)
           nobs  rsquared     aic
        0    21      0.85  120.74
        """
        return pd.DataFrame({name: [getattr(self, name)] for name in self._glanced})

    @checked
    def augment(self, data: Any = None) -> pd.DataFrame:
        """Rows of data, with their fitted values, residuals and any measures of influence.

        Parameters
        ----------
        data : frame, optional
            Rows to keep with all their columns: the model's data, or new rows. By default, the
            rows and columns that the fit used.

        Returns
        -------
        DataFrame
            The rows, with these columns added. If the data already have one of the names, the new
            column gets a trailing underscore.

            - `fitted`, `resid`: the fitted value and the residual.
            - `hat_diag`, `cooks_d`: the leverage and Cook's distance.
            - `standard_resid`, `student_resid`: the internally and externally studentized
              residuals.

            The last four are for least squares only. After a transformation of the response, they
            are on the transformed scale, and `fitted` and `resid` are on the original scale.

            A row that the fit did not use has its prediction as `fitted`, and a `resid` if it has a
            response. Its other columns are NaN.

        Examples
        --------
        >>> import linmod
        >>> wages = linmod.datasets.load("wages")
        >>> table = linmod.OLS("wage ~ education", wages).fit().augment(data=wages)
        >>> table.groupby("gender")["resid"].mean().round(2).to_dict()
        {'female': -1.15, 'male': 0.97}
        """
        return augmented(self._specification, data, self._row_measures, self.predict)

    def _row_measures(self) -> dict[str, Floats]:
        self._specification.sample.check_unchanged()
        return {"fitted": np.asarray(self.fittedvalues), "resid": np.asarray(self.resid)}

    @checked
    def score(
        self, new: Any, y: Any = None, *, weights: Any = None, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Measure how well the model predicts new data.

        Parameters
        ----------
        new : frame or array
            New rows. For a formula they hold the response too. If the formula transforms the
            response, as in `log(y) ~ x`, the errors are on that scale.
        y : array, optional
            The new responses, for a model made from arrays.
        weights : str, array or Series, optional
            Without them, every new row counts equally.
        unseen : {"raise", "nan"}
            Whether a level of a factor that the fit did not see raises an error or gives NaN.

        Returns
        -------
        DataFrame
            One row, with these columns:

            - `nobs`: the number of rows scored.
            - `n_missing`: the number of rows without a prediction, a response or a weight.
            - `sse`, `mse`, `rmse`: the sum of the squared errors, their mean, and its square root.
            - `mae`: the mean absolute error.
            - `rsquared`: `1 - sse / tss`, where tss is the sum of squares of the new responses
              about their own mean. It can be negative.

        See Also
        --------
        cross_validate

        Examples
        --------
        >>> import linmod
        >>> engel = linmod.datasets.load("engel")
        >>> fit = linmod.OLS("food ~ income", engel[:200]).fit()
        >>> fit.score(engel[200:]).round(2)
           nobs  n_missing        sse      mse   rmse    mae  rsquared
        0    35          0  272076.87  7773.62  88.17  70.25      0.89
        """
        unseen, specification = choose("unseen", unseen, ("raise", "nan")), self._specification

        def of_rows(frame: Frame) -> Score:
            return score_of(specification, frame, self._predicted(frame, unseen), y, weights)

        if is_partitioned(new) and specification.arrays is None:
            return (total_of_new_data(new, of_rows) or Score()).table()
        return of_rows(specification.new_frame(new)).table()

    @checked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a JSON file, which `linmod.load` opens.

        The file does not hold the rows of data. If writing fails, any file that was already there
        stays whole.

        Parameters
        ----------
        path : str or path
            The file to write. An existing file is replaced.

        See Also
        --------
        load : Has an example.
        """
        from linmod.base import file

        rebuild = partial(restored_results, type(self), type(self.model))
        file.save(self._record, rebuild, title_of(self.model), path)


# Code outside an estimator's own package sees its results through the functions below.


def refit(results: R, change: Change) -> R:
    """The results of a changed model, fitted with the same options."""
    return cast(R, results._refit(change))


def summary_parts_of(results: Results, names: Sequence[str], alpha: float) -> SummaryParts:
    return results._summary_parts(names, alpha)


def nesting_of(results: object) -> Nesting | None:
    return results._nesting() if isinstance(results, Results) else None


def plot_facts_of(results: Results) -> PlotFacts:
    return results._plot_facts()


def sampling_of(results: Results) -> Sampling:
    return results._sampling()


def column_facts_of(results: Results) -> ColumnFacts:
    return results._column_facts()


def restored_results(
    kind: type[R], model: type[Model], saved: "SavedModel", functions: "Functions"
) -> R:
    return kind._from_record(model._from_record(saved, functions), saved, functions)


def not_results(value: object, expected: str) -> ArgumentError:
    hint = " Call .fit() on it first." if isinstance(value, Model) else ""
    return ArgumentError(f"Expected {expected}, not {type(value).__name__}.{hint}")


class Choice(Printable):
    """The outcome of a search among models, whose `best` holds results."""
