"""What needs the absorbed part of the dummy fit's Q: means, CR2, and a few diagnostics."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object
from scipy import linalg, sparse

from linmod.absorbing.dummies import Dummies
from linmod.absorbing.projection import Projection
from linmod.core.absorbed import Absorbed
from linmod.core.estimate import Covariance, Estimate
from linmod.core.factorization import Factorization
from linmod.core.fit import LeastSquaresFit, TwoStageFit
from linmod.core.problem import Problem
from linmod.design.absorbed import groupings_of
from linmod.design.data.columns import as_text
from linmod.design.groups import Groups
from linmod.design.matrix import Design, design_of_columns
from linmod.design.sample import Sample
from linmod.design.store import Part
from linmod.display.progress import shown
from linmod.errors import InferenceError, holding_warnings
from linmod.inference.covariance import Sandwich
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.rank import split_rank
from linmod.linalg.triangle import norms
from linmod.types import Floats, Ints, Mask

#: The most entries of a dense matrix with a row for each fitted row, and the most work on it.
_MOST_ENTRIES, _MOST_WORK = 50_000_000, 2e10
#: Each robust variance of a mean takes a pass over the rows. This bounds rows times means.
_MOST_PASSED = 200_000_000
_MEANS_AT_ONCE = 64


def needs_dummies(fit: Estimate, subject: str) -> InferenceError:
    """The error for what absorbing cannot give."""
    labels = " + ".join(term.label for term in fit.layout.absorbed)
    return InferenceError(
        f"{subject} needs a coefficient for each level of {labels}, whose effects this fit "
        "absorbs. Fit them as terms before the bar, as in 'y ~ x + C(g)'."
    )


def refuse_absorbed(fit: Estimate, subject: str) -> None:
    if fit.absorbed is not None:
        raise needs_dummies(fit, subject)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Exposed(LeastSquaresFit):
    """Some directions within a fit's model, dressed as a fit so that a sandwich can take them."""

    parent: LeastSquaresFit

    @property
    def spanning(self) -> LeastSquaresFit:
        return self.parent

    @property
    def n_parameters(self) -> int:
        return self.parent.n_parameters

    @property
    def is_perfect(self) -> bool:
        return self.parent.is_perfect


def _with_basis(fit: LeastSquaresFit, columns: Floats, *, is_whole: bool) -> LeastSquaresFit:
    """A fit with the same residuals, whose Q is these columns once they are whitened."""
    count = columns.shape[1]
    design = design_of_columns([f"q{k}" for k in range(count)], list(columns.T), len(columns))
    split = split_rank(np.eye(count + 1), np.zeros(count), count).without_response()
    problem = Problem(design, fit.residuals, 0.0, fit.whitener)
    shared = {
        "sample": fit.sample,
        "factorization": Factorization(
            layout=design.layout, origin=design.origin, split=split, constant=None
        ),
        "working": DoubleDouble.of(np.zeros(count)),
        "covariance": fit.covariance,
        "nobs": fit.nobs,
        "df_resid": fit.df_resid,
        "method": fit.method,
        "computed_ssr": fit.ssr,
        "tss_about_mean": None,
    }
    if is_whole:
        return LeastSquaresFit(problem=problem, **shared)  # type: ignore[arg-type]
    return _Exposed(problem=replace(problem, absorbed=fit.absorbed), parent=fit, **shared)  # type: ignore[arg-type]


def spelt_out(
    fit: LeastSquaresFit, subject: str, remedy: str = "", hidden: Collection[int] = ()
) -> LeastSquaresFit:
    """The fit with all of the dummy fit's Q, but for the span of the `hidden` absorbed terms."""
    if (absorbed := fit.absorbed) is None:
        return fit
    design, terms = fit.design, absorbed.equations.cross.terms
    shown = [np.arange(t.start, t.stop) for place, t in enumerate(terms) if place not in hidden]
    places = np.concatenate([np.arange(0), *shown])
    entries = design.n_rows * (len(places) + fit.rank)
    if entries > _MOST_ENTRIES or entries * len(places) > _MOST_WORK:
        raise InferenceError(
            f"{subject} needs a dense column for each of {len(places):,} absorbed effects, which "
            f"is too many for {design.n_rows:,} rows. {remedy}".strip()
        )
    dummies, rank = absorbed.projection.dummies.matrix()[:, places].toarray(), absorbed.rank
    dummies /= np.maximum(np.sqrt(absorbed.equations.cross.diagonal[places]), 1e-300)
    if hidden:
        groupings = groupings_of(design)
        within = Projection.of([groupings[place] for place in hidden], fit.whitener.weights)
        dummies, rank = within.sweep(dummies), rank - within.rank
    if rank:
        dummies = linalg.qr(fit.whitener.whiten(dummies), mode="economic", pivoting=True)[0]
        dummies /= fit.whitener.whiten(np.ones(design.n_rows))[:, None]
    return _with_basis(fit, np.hstack([design.times(fit.basis), dummies[:, :rank]]), is_whole=True)


def nested_terms(design: Design, clusterings: Sequence[Ints]) -> list[int]:
    """The absorbed terms that have each level within one cluster, of any one clustering."""

    def is_nested(codes: Ints, n_levels: int, clusters: Ints) -> bool:
        own = np.empty(n_levels, dtype=clusters.dtype)
        own[codes] = clusters
        return bool((own[codes] == clusters).all())

    return [
        place
        for place, term in enumerate(groupings_of(design))
        if any(is_nested(term.codes, term.n_levels, clusters) for clusters in clusterings)
    ]


def nested_in_partitions(
    fit: LeastSquaresFit, columns: Sequence[str], read: Callable[[Sample], list[Groups]]
) -> list[int]:
    """As `nested_terms`. Partitions number their clusters differently, so labels are hashed."""

    def extremes(part: Part | None) -> list[Any]:
        """For each term: by clustering and level, the greatest hash and the greatest complement."""
        assert part is not None
        labels = ({v.title: as_text(v.column) for v in way.variables} for way in read(part.sample))
        hashes = [hash_pandas_object(pd.DataFrame(each), index=False).to_numpy() for each in labels]
        found = []
        for term in groupings_of(part.sample.design):
            found.append(np.zeros((len(hashes), 2, term.n_levels), dtype=np.uint64))
            for (greatest, complement), own in zip(found[-1], hashes, strict=True):
                np.maximum.at(greatest, term.codes, own)
                np.maximum.at(complement, term.codes, ~own)
        return found

    found = fit.sample.store.total(extremes, lambda a, b: list(map(np.maximum, a, b)), columns)
    return [k for k, own in enumerate(found) if (own[:, 0] == ~own[:, 1]).all(axis=1).any()]


@dataclass(frozen=True, eq=False)
class AbsorbedRows:
    """Combinations of all the dummy fit's coefficients, a row apiece."""

    fit: LeastSquaresFit | TwoStageFit
    absorbed: Absorbed
    #: The multiples of the absorbed effects.
    dummies: sparse.csr_array
    #: The multiples of the working coefficients, minus the part that the dummies predict.
    swept: Floats
    #: False for a row with a combination of levels that no fitted row has.
    is_seen: Mask

    @classmethod
    def of(cls, fit: Estimate, working: Floats, dummies: sparse.csr_array) -> "AbsorbedRows":
        assert fit.absorbed is not None
        swept = working - dummies @ fit.absorbed.coefficients[:, :-1]
        is_seen = np.ones(len(working), dtype=bool)
        return cls(cast(LeastSquaresFit, fit), fit.absorbed, dummies, swept, is_seen)

    @classmethod
    def of_design(cls, fit: Estimate, design: Design) -> "AbsorbedRows":
        dummies, is_seen = dummy_rows(fit, design)
        return replace(
            cls.of(fit, design.unswept().dense(), dummies), is_seen=np.asarray(is_seen.all(axis=0))
        )

    def values(self) -> Floats:
        return np.asarray(
            self.swept @ self.fit.working.high + self.dummies @ self.absorbed.coefficients[:, -1]
        )

    def are_estimable(self) -> Mask:
        fit, equations = self.fit, self.absorbed.equations
        is_estimable = self.is_seen & equations.are_estimable(self.dummies)
        if aliasing := fit.aliasing:
            # The tolerances are lengths over all rows, and the sweep's errors may lie in a few.
            mean_weight = fit.whitener.mass(fit.problem.design.n_rows) / fit.nobs
            sizes = norms(self.swept @ aliasing.basis, axis=1)
            sizes += 100 * np.asarray(abs(self.dummies).sum(axis=1)).ravel() / np.sqrt(mean_weight)
            allowed = 10 * np.outer(sizes, aliasing.tolerances)
            is_estimable &= ~(np.abs(self.swept @ aliasing.computed_null) > allowed).any(axis=1)
        return is_estimable

    def influence(self, rows: slice | Ints = slice(None)) -> Floats:
        """For each of some rows, a column u over the fitted rows, with the estimate `u'Wy`."""
        absorbed, spanning = self.absorbed, self.fit.spanning
        columns = spanning.design.times(spanning.basis @ (self.swept[rows] @ self.fit.basis).T)
        effects = absorbed.equations.solve(self.dummies[rows].T.toarray())
        return np.asarray(columns + absorbed.projection.dummies.matrix() @ effects)

    def errors_and_df(self, is_wanted: Mask) -> tuple[Floats, Floats]:
        fit, covariance = self.fit, self.fit.covariance
        loadings = fit.factorization.loadings_of(self.swept)
        errors, df = covariance.standard_errors(loadings), np.full(len(loadings), np.nan)
        is_own = np.asarray(abs(self.dummies).sum(axis=1)).ravel() > 0
        rows = np.flatnonzero(is_wanted & is_own)
        if not isinstance(covariance, Sandwich):
            forms = self.absorbed.equations.quadratic_forms(self.dummies[rows])
            errors[rows] = np.hypot(errors[rows], np.sqrt(covariance.scale * forms))
            df[:] = covariance.df
        else:
            df[:] = covariance.df
            df[~is_own] = covariance.degrees_of_freedom(loadings[~is_own])
            errors[rows], df[rows] = self._by_sandwich(rows)
        return np.where(is_wanted, errors, np.nan), df

    def covariance(self) -> Floats:
        """Of rows whose errors `errors_and_df` has given."""
        fit, covariance = self.fit, self.fit.covariance
        within = covariance.matrix(fit.factorization.loadings_of(self.swept))
        if not self.dummies.count_nonzero():
            return within
        if not isinstance(covariance, Sandwich):
            effects = self.absorbed.equations.solve(self.dummies.T.toarray())
            return np.asarray(within + covariance.scale * (self.dummies @ effects))
        sandwich, lengths = self._sandwich_for(slice(None))
        return sandwich.matrix(np.diag(lengths))

    def _sandwich_for(self, rows: slice | Ints) -> tuple[Covariance, Floats]:
        """The covariance along the directions of some rows, and the length of each row."""
        fit, columns = self.fit, self.influence(rows)
        assert fit.covary is not None
        lengths = norms(fit.whitener.whiten(columns))
        with holding_warnings():
            return fit.covary(_with_basis(fit.spanning, columns / lengths, is_whole=False)), lengths

    def _by_sandwich(self, rows: Ints) -> tuple[Floats, Floats]:
        """The fit's own sandwich, worked out again for the directions of these rows."""
        fit, n_rows = self.fit, self.fit.problem.design.n_rows
        errors, df = np.empty(len(rows)), np.empty(len(rows))
        if len(rows) and (fit.covary is None or not fit.sample.has_rows):
            raise InferenceError(
                f"With absorbed effects, the {fit.covariance.name} error of a mean needs the rows "
                "of data in memory. Use predict(), or the fit with classical errors."
            )
        if len(rows) * n_rows > _MOST_PASSED:
            raise InferenceError(
                f"With absorbed effects, the {fit.covariance.name} error of each mean takes a pass "
                f"over the {n_rows:,} rows. Ask for at most {_MOST_PASSED // n_rows:,} means and "
                f"not {len(rows):,}, or use predict(), or the fit with classical errors."
            )
        step = max(min(_MEANS_AT_ONCE, _MOST_ENTRIES // n_rows), 1)
        for start in shown("Standard errors", range(0, len(rows), step), "batches"):
            part = slice(start, start + step)
            sandwich, lengths = self._sandwich_for(rows[part])
            errors[part] = sandwich.standard_errors(np.diag(lengths))
            df[part] = sandwich.degrees_of_freedom(np.diag(lengths))
        return errors, df


def dummy_rows(fit: Estimate, design: Design) -> tuple[sparse.csr_array, Mask]:
    """The rows of D and, with a row for each term, whether the fit had each row's level."""
    assert fit.absorbed is not None
    groupings = groupings_of(design)
    is_seen = np.array([each.codes >= 0 for each in groupings])
    known = [replace(each, codes=np.maximum(each.codes, 0)) for each in groupings]
    return Dummies.coded(fit.absorbed.equations.cross.terms, known).matrix(), is_seen
