"""What is here only for the sake of statsmodels' scripts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod.base.model import Model, specification_of
from linmod.base.specification import Specification
from linmod.core.estimate import Estimate
from linmod.design.arrays import ArrayColumns
from linmod.design.data.columns import numbers
from linmod.design.data.frames import Frame
from linmod.design.rows import Rows
from linmod.errors import (
    DataError,
    InferenceError,
    OptionError,
    RankWarning,
    did_you_mean,
    listing,
    look_up,
    show,
    warn,
)
from linmod.inference.estimates import WaldEstimates, combination_estimates
from linmod.inference.multiplicity import adjusted_p_values
from linmod.inference.result import HypothesisTest
from linmod.memory import require_memory
from linmod.types import Floats, Ints, Mask, Matrix, Vector

RESULTS_REMEDIES = {
    "sigma": "The residual standard deviation is the square root of .scale.",
    "remove_data": "Results never change. save(path) writes them without their rows of data.",
    "load": "Use linmod.load(path).",
    "info_criteria": "Use .aic, .aicc or .bic; for another penalty, start from .llf and .rank.",
    "el_test conf_int_el": 'Without normal errors, use get_robustcov_results("HC3").',
    "cov_kwds": "See .cov_type; the summary describes the covariance.",
    "diagn": "Use diagnose(), or the tests in linmod.diagnostics.",
}


class Unlabelled:
    """Results whose attributes are plain arrays."""

    def __init__(self, results: object) -> None:
        self._labelled = results

    def __getattr__(self, name: str) -> Any:
        value = getattr(object.__getattribute__(self, "_labelled"), name)
        return value.to_numpy() if isinstance(value, pd.Series | pd.DataFrame) else value


_DATA_REMEDIES = {
    "design_info model_spec": "Use linmod.anova_lm in place of statsmodels'. The results' .terms "
    "lists the terms, and their predict() encodes new rows.",
}


class ModelData:
    """What `model.data` holds. Each attribute is a copy."""

    __slots__ = ("_model",)

    def __init__(self, model: Model) -> None:
        self._model = model

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return look_up(self, name, _DATA_REMEDIES)

    @property
    def frame(self) -> pd.DataFrame:
        """The rows of the data in the model's subset, including rows with missing values.

        Rows of weight zero are left out. Once the data have been edited or the model pickled, it
        has only the columns used.
        """
        specification = specification_of(self._model)
        specification.sample.check_unchanged()
        frame = specification.source.frame_for([])
        columns = {name: frame.column(name).array for name in frame.names}
        whole = pd.DataFrame(columns, frame.labels.copy(), copy=True)
        positions = specification.sample.encoder.positions
        return whole if positions is None else whole.take(positions)

    @property
    def row_labels(self) -> "pd.Index[Any]":
        """The label of each row used."""
        return specification_of(self._model).sample.rows.labels.copy()

    @property
    def ynames(self) -> str:
        """The model's `endog_names`."""
        return self._model.endog_names

    @property
    def xnames(self) -> list[str]:
        """The model's `exog_names`."""
        return self._model.exog_names

    param_names = xnames

    @property
    def orig_endog(self) -> "pd.DataFrame | Vector":
        """The model's `endog` with its labels; for a formula, a frame of one column."""
        model = self._model
        if model.formula is not None:
            return pd.DataFrame({self.ynames: model.endog}, self.row_labels)
        values = specification_of(model).labelled(model.endog, self.row_labels)
        return values.rename(self.ynames) if isinstance(values, pd.Series) else values

    @property
    def orig_exog(self) -> Matrix:
        """The model's `exog` with its labels."""
        specification = specification_of(self._model)
        labels = specification.column_labels.copy()
        return specification.labelled(self._model.exog, self.row_labels, labels)


@dataclass(frozen=True, eq=False)
class DesignRows:
    matrix: Floats
    frame: Frame

    def means(self, fit: Estimate) -> tuple[WaldEstimates, Mask]:
        """The predicted means, and which are estimable."""
        is_complete = np.asarray(~np.isnan(self.matrix).any(axis=1))
        matrix = np.where(is_complete[:, None], self.matrix, 0.0)
        working = fit.origin.to_working(matrix)
        centres = fit.centres_of(matrix)
        is_estimable = np.ones(len(matrix), dtype=bool)
        if fit.aliasing:
            is_estimable = fit.aliasing.are_estimable(working @ fit.aliasing.probes)
        if not is_estimable.all():
            warn(
                "The prediction is not estimable in "
                f"{Rows(self.frame.labels).describe(~is_estimable)}, and is NaN there. See "
                ".aliased for the dependencies that these rows break.",
                RankWarning,
            )
        means = combination_estimates(fit, working, centres, fit.rank)
        means.values[~(is_complete & is_estimable)] = np.nan
        means.standard_errors[np.isnan(means.values)] = np.nan
        return means, is_estimable


def read_design_rows(specification: Specification, exog: Any) -> DesignRows:
    """Columns that have names are matched by them, since patsy puts them in another order."""
    sample = specification.sample
    if sample.design.layout.absorbed:
        raise OptionError("Rows of the design matrix lack the absorbed effects. Give the new data.")
    if sample.encoder.offsets:
        raise OptionError("Rows of the design matrix lack the model's offset. Give the new data.")
    if type(exog).__module__.startswith("patsy."):
        exog = dict(zip(exog.design_info.column_names, np.asarray(exog).T, strict=True))
    names = sample.design.layout.names
    is_named = specification.arrays is None or specification.arrays.has_names
    frame = ArrayColumns(names, None, is_named, True, None).new_frame(exog)
    matrix = np.column_stack([numbers(frame.column(name)) for name in names])
    if np.isinf(matrix).any():
        raise DataError("The new data has infinite values. Correct or remove those rows.")
    return DesignRows(matrix, frame)


@dataclass(frozen=True, eq=False, repr=False)
class TermTests:
    """A test of each term. Returned by `wald_test_terms`."""

    #: A row for each term: statistic, pvalue, df_constraint and, for F, df_denom.
    table: pd.DataFrame
    #: "F" or "chi2".
    distribution: str

    @property
    def statistic(self) -> Floats:
        """The F or χ² statistic of each term."""
        return self.table["statistic"].to_numpy(copy=True)

    @property
    def pvalues(self) -> Floats:
        """The p-value of each term."""
        return self.table["pvalue"].to_numpy(copy=True)

    def summary_frame(self) -> pd.DataFrame:
        """The tests as a frame, with statsmodels' headings.

        Returns
        -------
        DataFrame
            A row for each term, with the columns `F`, `P>F`, `df constraint` and `df denom`. For χ²
            tests they are `chi2`, `P>chi2` and `df constraint`.
        """
        names = [self.distribution, f"P>{self.distribution}", "df constraint", "df denom"]
        return self.table.set_axis(names[: self.table.shape[1]], axis=1)

    def __repr__(self) -> str:
        return self.summary_frame().to_string()


@dataclass(frozen=True, eq=False, repr=False)
class PairwiseTests:
    """A test of each pair of a factor's levels. Returned by `t_test_pairwise`."""

    #: A row for each pair of levels. The limits are for one pair at a time.
    result_frame: pd.DataFrame
    #: Each difference as a combination of the coefficients.
    contrasts: Floats

    def __repr__(self) -> str:
        return self.result_frame.to_string()


def term_columns(fit: Estimate, combined: Sequence[str], skip_single: bool) -> dict[str, Ints]:
    """The columns of each term, and then those whose labels contain each text in `combined`."""
    layout = fit.layout
    columns = {term.label: term.columns for term in layout.terms}
    if layout.intercept is not None:
        columns[layout.names[layout.intercept.columns[0]]] = layout.intercept.columns
    fewest = 2 if skip_single else 1
    pairs = [pair for pair in columns.items() if len(pair[1]) >= fewest]
    columns = dict(sorted(pairs, key=lambda pair: int(pair[1][0])))
    for text in combined:
        found = np.flatnonzero([text in name for name in layout.names])
        if not found.size:
            raise InferenceError(
                f"No coefficient's label contains {show(text)}. They are "
                f"{listing(layout.names, 10)}."
            )
        is_taken = text in columns and not np.array_equal(columns[text], found)
        columns[f"{text} (combined)" if is_taken else text] = found
    return columns


def level_differences(fit: Estimate, label: str) -> tuple[list[str], Floats]:
    """Each later level of a factor less each earlier one: labels, and rows of coefficients."""
    levels = {v.label: v.levels for v in fit.sample.encoder.predictors if v.levels is not None}
    factors = {term.label: term for term in fit.layout.terms if term.label in levels}
    if not isinstance(label, str) or label not in factors:
        hint = did_you_mean(str(label), factors) or f" It has {listing(factors) or 'none'}."
        raise InferenceError(
            f"{show(label)} is not a factor that is a term of the model.{hint} For other "
            "comparisons, use marginal_means(...).pairwise()."
        )
    names = levels[label]
    n_pairs = len(names) * (len(names) - 1) // 2
    require_memory(
        8 * n_pairs * fit.layout.n_columns,
        f"Comparing {n_pairs:,} pairs of levels",
        "Test the pairs that matter with t_test.",
    )
    coding = np.zeros((len(names), fit.layout.n_columns))
    for block in factors[label].blocks:
        coding[:, block.columns] = block.matrix.toarray()
    pairs = list(combinations(range(len(names)), 2))
    return (
        [f"{names[later]}-{names[earlier]}" for earlier, later in pairs],
        np.array([coding[later] - coding[earlier] for earlier, later in pairs]),
    )


def pairwise_frame(
    test: HypothesisTest, labels: list[str], methods: Sequence[str], alpha: float
) -> pd.DataFrame:
    frame = test.summary_frame(alpha).set_axis(labels)
    for method in methods:
        adjusted = adjusted_p_values(np.atleast_1d(test.pvalue), method, len(labels))
        frame[f"pvalue-{method}"], frame[f"reject-{method}"] = adjusted, adjusted <= alpha
    return frame


def term_tests(tests: Mapping[str, HypothesisTest], distribution: str) -> TermTests:
    names = ["statistic", "pvalue", "df_constraint", "df_denom"]
    rows = [(t.statistic, t.pvalue, t.df_num, t.df_denom) for t in tests.values()]
    table = pd.DataFrame(rows, list(tests), names).astype({"df_denom": float})
    return TermTests(table if distribution == "F" else table[names[:-1]], distribution)
