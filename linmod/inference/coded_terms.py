"""Tests of a term's coefficients as they are coded, in the shapes that statsmodels gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.errors import InferenceError, did_you_mean, listing, show
from linmod.inference.multiplicity import adjusted_p_values
from linmod.inference.result import HypothesisTest
from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class TermTests:
    """What `wald_test_terms` returns."""

    #: A row for each term: statistic, pvalue, df_constraint and, for F, df_denom.
    table: pd.DataFrame
    #: "F" or "chi2".
    distribution: str

    @property
    def statistic(self) -> Floats:
        """That of each term."""
        return self.table["statistic"].to_numpy(copy=True)

    @property
    def pvalues(self) -> Floats:
        """That of each term."""
        return self.table["pvalue"].to_numpy(copy=True)

    def summary_frame(self) -> pd.DataFrame:
        """The table, with headings that name the distribution."""
        names = [self.distribution, f"P>{self.distribution}", "df constraint", "df denom"]
        return self.table.set_axis(names[: self.table.shape[1]], axis=1)

    def __repr__(self) -> str:
        return self.summary_frame().to_string()


@dataclass(frozen=True, eq=False, repr=False)
class PairwiseTests:
    """What `t_test_pairwise` returns."""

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
    coding = np.zeros((len(names), fit.layout.n_columns))
    for strip in factors[label].blocks:
        coding[:, strip.columns] = strip.matrix.toarray()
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
    rows = [(t.statistic, t.pvalue, t.df_num, float(t.df_denom)) for t in tests.values()]
    table = pd.DataFrame(rows, list(tests), names)
    return TermTests(table if distribution == "F" else table[names[:-1]], distribution)
