"""A fit as the checks see it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.inference import InferenceResults, estimate_of
from linmod.base.model import specification_of
from linmod.base.refit import Change
from linmod.base.results import refit
from linmod.core.fit import LeastSquaresFit
from linmod.core.within import solve_within
from linmod.design.data.columns import Kind, kind_of
from linmod.design.encoder import FittedVariable
from linmod.design.formula.variables import Variable
from linmod.design.sample import Sample
from linmod.design.whitening import Whitener
from linmod.diagnostics.checks.code import Names, call
from linmod.diagnostics.common import require_residuals, residualized, whitened_residuals
from linmod.diagnostics.deletion import Deletion
from linmod.errors import show
from linmod.inference.sandwich import basis_rows
from linmod.types import Floats, Ints, Mask

LEAST_ROWS = 8
#: With more rows than this, searches are made on a sample of this many.
SAMPLE_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Predictor:
    """A variable of the model, with its values in the rows used."""

    fitted: FittedVariable
    vectors: tuple[Floats, ...]
    codes: Ints | None
    #: The number of the model's terms that it is in; none for a smooth or an absorbed effect.
    n_terms: int
    #: The one column of the data that it comes from, and whether that holds plain numbers.
    column: str | None
    is_number: bool
    is_smooth: bool

    @property
    def variable(self) -> Variable:
        """For a smooth s(x), this is x."""
        variable = self.fitted.recipe.variable
        return Variable.of(variable.tree) if self.is_smooth else variable

    @property
    def label(self) -> str:
        return self.variable.label

    @property
    def n_levels(self) -> int:
        return len(self.fitted.levels or ())

    @property
    def has_few_values(self) -> bool:
        return len(pd.unique(self.vectors[0])) <= 6

    @property
    def is_bare_number(self) -> bool:
        return self.is_number and self.codes is None and self.variable.column_name is not None


@dataclass(frozen=True, eq=False, kw_only=True)
class Subject:
    """What an estimator hands to `Diagnosis`; see `subjects` for each kind."""

    results: InferenceResults
    #: The results' own fit or, for another estimator, one whose residuals stand in for its errors.
    fit: LeastSquaresFit
    #: The names of the checks that have a meaning for it.
    checks: tuple[str, ...]
    names: Names
    order_by: Any = None
    #: What the report must say of the residuals that were examined.
    note: str = ""
    #: The package, if remedies may fit this model with its other estimators.
    estimators: Any = None
    is_transformed: bool = False
    #: Whether the fit is meant to resist outliers, and its residuals in units of its own scale.
    resists_outliers: bool = False
    scaled_residuals: Floats | None = None
    #: Whether the fit has smooths or random effects, which follow neighbouring rows together.
    is_shrunk: bool = False
    #: The group of each row, if order has a meaning only within groups.
    groups: Ints | None = None
    #: The predicted random effects by their title, each over its standard deviation.
    random_effects: Mapping[str, "pd.Series[float]"] = field(default_factory=dict)
    #: The share of each smooth that the other terms could reproduce.
    concurvity: "pd.Series[float] | None" = None

    @property
    def is_own(self) -> bool:
        """Whether public tests of the results would examine this very fit."""
        return self.fit is estimate_of(self.results)

    @property
    def as_given(self) -> Sample:
        """The model's own response and offset, which a fit may have adjusted."""
        return specification_of(self.results.model).sample

    @cached_property
    def is_binary(self) -> bool:
        values = self.as_given.response
        low, high = values.min(), values.max()
        return bool(low < high and ((values == low) | (values == high)).all())

    @cached_property
    def errors(self) -> Floats:
        """The whitened residuals, with a mean square near 1."""
        return whitened_residuals(require_residuals(self.fit, LEAST_ROWS))

    @cached_property
    def deletion(self) -> Deletion:
        return Deletion.of(require_residuals(self.fit, 3))

    @cached_property
    def basis(self) -> Floats | None:
        """Q, the model's whitened columns made orthonormal, if it is small."""
        fit, n_rows = self.fit, len(self.fit.residuals)
        if n_rows * fit.rank > 2e6:
            return None
        return basis_rows(fit, np.arange(n_rows))

    def residualized(self, columns: Floats) -> Floats:
        """Columns whitened, less their projection on the model; zeros where nothing is left."""
        return residualized(self.fit, self.fit.whitener.whiten(columns), self.basis)

    @cached_property
    def predictors(self) -> list[Predictor]:
        sample, design = self.fit.sample, self.fit.design.unswept()
        vectors, codes, found = iter(design.vectors), iter(design.codes), []
        uses = pd.Series([key for term in design.layout.terms for key in term.variables])
        counts = uses.value_counts().to_dict()
        for fitted in sample.encoder.predictors:
            sources = fitted.recipe.columns
            column = min(sources) if len(sources) == 1 else None
            found.append(
                Predictor(
                    fitted,
                    tuple(next(vectors) for _ in range(fitted.n_vectors)),
                    None if fitted.levels is None else next(codes),
                    counts.get(fitted.recipe.variable.key, 0),
                    column,
                    all(kind_of(sample.encoder.columns.column(c)) is Kind.NUMBER for c in sources),
                    # Only smooths and absorbed effects have no columns, and no model has both.
                    fitted.recipe.variable.key not in counts and not design.layout.absorbed,
                )
            )
        return found

    # What the report says and prints.

    def test_call(self, name: str, *arguments: str, **options: Any) -> str:
        """The call of one of the public tests, if that would examine this fit."""
        test = call(f"diagnostics.{name}", **options)
        return test.code(self.names.package, self.names.fit, *arguments) if self.is_own else ""

    def method_call(self, code: str) -> str:
        return f"{self.names.fit}.{code}" if self.is_own else ""

    def labels(self, rows: Ints) -> list[Any]:
        labels = self.fit.sample.rows.labels[rows]
        return sorted(labels.tolist(), key=None if labels.dtype.kind in "iuf" else str)

    def rows(self, rows: Ints, most: int = 10) -> str:
        """Such as "rows 3 and 5", by their labels."""
        labels = self.labels(rows[:most])
        rest = [f"{len(rows) - most:,} more"] if len(rows) > most else []
        return f"row{'s' * (len(rows) > 1)} {joined([*map(show, labels), *rest])}"

    # Other fits.

    @property
    def can_refit(self) -> bool:
        return self.fit is self.fit.unrestricted

    @property
    def estimates_errors(self) -> bool:
        """Whether a refit would work out the errors' variances or correlations anew."""
        return self.fit.whitener.estimated is not None or self.fit.whitener.follows_mean

    @property
    def can_update(self) -> bool:
        return self.can_refit and specification_of(self.results.model).text is not None

    @property
    def has_independent_rows(self) -> bool:
        return self.can_refit and self.fit.whitener.correlation is None

    @property
    def can_drop_rows(self) -> bool:
        """Absorbed effects have few rows each, and could be left with none."""
        return self.has_independent_rows and self.fit.absorbed is None

    def refit_on(self, is_kept: Mask) -> InferenceResults:
        """The user's model, fitted again to some of its rows."""
        rows = self.fit.sample.rows
        subset = np.zeros(len(rows.all_labels), dtype=bool)
        subset[rows.pick(np.arange(len(subset)))[is_kept]] = True
        return refit(self.results, Change(subset=subset))

    def _solved(self, whitener: Whitener, **changes: Any) -> "Subject":
        old = self.fit
        fit = solve_within(replace(old.sample, **changes), whitener, "auto")
        share = old.df_resid / (old.nobs - old.n_parameters)
        return replace(self, fit=replace(fit, df_resid=round(fit.df_resid * share)))

    def less(self, part: Floats) -> "Subject":
        """With something taken off the response."""
        return self._solved(self.fit.whitener, response=self.fit.sample.response - part)

    def reweighted(self, deviations: Floats) -> "Subject":
        old = self.fit.whitener
        return self._solved(Whitener(1 / (old.variances * deviations**2), old.frequencies))

    def on_rows(self, is_kept: Mask) -> "Subject":
        def kept(values: Any) -> Any:
            return None if values is None else values[is_kept]

        sample, old = self.fit.sample, self.fit.whitener
        subject = self._solved(
            Whitener(kept(old.precisions), kept(old.frequencies)),
            design=sample.design.take(np.flatnonzero(is_kept)),
            response=kept(sample.response),
            offset=kept(sample.offset),
            rows=sample.rows.narrowed(is_kept),
        )
        return replace(subject, groups=kept(self.groups))

    def without(self, rows: Ints) -> "Subject":
        """A row that cannot be dropped takes the value that the others predict."""
        is_out = np.zeros(len(self.fit.residuals), dtype=bool)
        is_out[rows] = True
        if self.can_drop_rows:
            return self.on_rows(~is_out)
        misses = self.fit.residuals / self.deletion.remaining
        if (correlation := self.fit.whitener.correlation) is not None:
            misses = (
                self.deletion.errors / self.deletion.remaining / np.sqrt(correlation.precisions)
            )
        return self.less(np.where(is_out, misses, 0.0))

    @cached_property
    def in_sample(self) -> Mask | None:
        """Rows drawn by their rank and not their place, so that the order does not matter."""
        count = len(self.fit.residuals)
        if count <= SAMPLE_ROWS or not self.can_drop_rows:
            return None
        ranks = np.random.default_rng(0).choice(count, SAMPLE_ROWS, replace=False)
        chosen = np.zeros(count, dtype=bool)
        chosen[np.argsort(self.fit.residuals)[ranks]] = True
        return chosen

    @cached_property
    def _sample(self) -> "Subject | None":
        return None if self.in_sample is None else self.on_rows(self.in_sample)

    def shortlist(self, ranked: Callable[["Subject"], list[str]]) -> list[str] | None:
        """With many rows, the names of tests in the order of their strength on a sample."""
        if self._sample is None or self._sample.fit.is_perfect:
            return None
        return ranked(self._sample)


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def unit_range(values: Floats, is_centred: bool = True) -> Floats:
    """Values scaled to lie within 1 of zero, so that their powers stay in range."""
    values = values - values.mean() if is_centred else values
    return np.asarray(values / (np.abs(values).max() or 1.0))
