"""Blocks and split plots: the model is fitted to the part of the data in each stratum."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from linmod.base.specification import Specification
from linmod.core.estimate import Covariance
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.matrix import row_blocks
from linmod.errors import DataError, InferenceError, InferenceWarning, RankWarning, listing, warn
from linmod.estimators.experiments.analysis import Analysis, ErrorStratum, cautions
from linmod.estimators.experiments.experiment import Experiment
from linmod.inference.anova import term_subspaces
from linmod.linalg.rank import FACTOR_NOISE
from linmod.linalg.triangle import from_blocks, norm
from linmod.memory import require_matrices
from linmod.types import EPSILON, Floats, Ints, ratio

# The columns of Q have length 1, so a part of one that is shorter than this is rounding.
_NEGLIGIBLE = 1e-7
_MOST_CROSSED_UNITS = 4000
_REMEDY = "MixedLM, with a random term for each stratum,"


def _refines(fine: Ints, coarse: Ints) -> bool:
    """Whether each unit of the first kind lies in one unit of the second."""
    parents = np.empty(fine.max() + 1, dtype=np.intp)
    parents[fine] = coarse
    return bool((parents[fine] == coarse).all())


def _fitted_by_units(kinds: list[Ints], values: Floats) -> tuple[Floats, int]:
    """The projection of the columns on the indicators of every kind of unit, and its rank."""
    finest: list[Ints] = []
    for units in kinds:
        if not any(_refines(other, units) for other in finest):
            finest = [*(other for other in finest if not _refines(units, other)), units]
    rows = np.arange(len(values))
    parts = [sparse.csr_array((np.bincount(u)[u] ** -0.5, (rows, u))) for u in finest]
    indicators = sparse.hstack(parts, format="csr")
    totals = np.asarray(indicators.T @ values)
    if len(finest) == 1:
        return np.asarray(indicators @ totals), len(totals)
    if len(totals) > _MOST_CROSSED_UNITS:
        raise DataError(
            f"The crossed strata of Error() have {len(totals):,} units, and the limit is "
            f"{_MOST_CROSSED_UNITS:,}. {_REMEDY} takes more."
        )
    roots, vectors = np.linalg.eigh((indicators.T @ indicators).toarray())
    roots, vectors = roots[roots > 1e-10], vectors[:, roots > 1e-10]
    return indicators @ ((vectors / roots) @ (vectors.T @ totals)), len(roots)


@dataclass(frozen=True, eq=False)
class _Part:
    """What lies in one stratum, rotated into few rows."""

    label: str
    units: Ints
    df: int
    #: The part of Q's columns, and that of the response.
    design: Floats
    response: Floats

    def fitted(self, without: Floats) -> tuple[Floats, int]:
        """The fit of the model that lacks these directions of the effects, and its rank."""
        kept = np.linalg.qr(without, mode="complete")[0][:, without.shape[1] :]
        vectors, lengths, _ = np.linalg.svd(self.design @ kept, full_matrices=False)
        basis = vectors[:, lengths > _NEGLIGIBLE]
        return basis @ (basis.T @ self.response), basis.shape[1]


def _only_part(fit: LeastSquaresFit) -> _Part:
    """With no Error() all but the mean is one stratum, which the fit has already rotated."""
    ones = fit.factorization.constant_effects / norm(fit.factorization.constant_effects)
    design = np.eye(fit.rank + 1, fit.rank) - np.outer(np.append(ones, 0.0), ones)
    response = design @ fit.effects
    response[-1] = np.sqrt(fit.ssr)
    return _Part("Within", np.arange(fit.nobs), fit.nobs - 1, design, response)


def _parts(experiment: Experiment, fit: LeastSquaresFit) -> Iterator[_Part]:
    """As in R, each stratum holds what its units add to those of the strata before it."""
    if not experiment.strata:
        yield _only_part(fit)
        return
    require_matrices(4, fit.nobs, fit.rank, "The strata of Error()", f"{_REMEDY} needs less.")
    values = np.column_stack([fit.design.times(fit.basis), fit.problem.target - fit.problem.centre])
    values -= values.mean(axis=0)
    kinds = [*map(experiment.units, experiment.strata), np.arange(len(values))]
    labels = [*map(":".join, experiment.strata), "Within"]
    before, rank_before = np.zeros_like(values), 1
    for place, label in enumerate(labels):
        is_last = place == len(experiment.strata)
        fitted, rank = (
            (values, len(values)) if is_last else _fitted_by_units(kinds[: place + 1], values)
        )
        if rank > rank_before:
            blocks = (fitted[rows] - before[rows] for rows in row_blocks(*values.shape))
            triangle = from_blocks(blocks, values.shape[1])
            yield _Part(label, kinds[place], rank - rank_before, triangle[:, :-1], triangle[:, -1])
        before, rank_before = fitted, rank


def _hypotheses(fit: LeastSquaresFit, kind: str) -> list[tuple[Floats, Floats]]:
    """For each term, the directions that the models with it and without it leave out."""
    found = list(term_subspaces(fit, kind))
    if kind != "sequential":
        return [(each.basis[:, : each.given], each.basis) for each in found]
    bases = [*(each.basis for each in found), np.empty((fit.rank, 0))]
    return [(np.hstack(bases[k + 1 :]), np.hstack(bases[k:])) for k in range(len(found))]


def analyse_strata(experiment: Experiment, kind: str) -> Analysis:
    response = experiment.sample.response
    made = experiment.specification(experiment.formula.terms, np.arange(len(response)), response)
    fit = solve(made.sample, made.whitener, "auto")
    labels, hypotheses = [term.label for term in fit.layout.terms], _hypotheses(fit, kind)
    noise = FACTOR_NOISE * np.sqrt(fit.tss) + 4 * EPSILON * norm(response)
    parts, strata = list(_parts(experiment, fit)), []
    for part in parts:
        tests = []
        for label, hypothesis in zip(labels, hypotheses, strict=True):
            (larger, rank), (smaller, rank_without) = map(part.fitted, hypothesis)
            if rank > rank_without:
                tests.append((label, rank - rank_without, norm(larger - smaller) ** 2))
        fitted, rank = part.fitted(np.empty((fit.rank, 0)))
        length = norm(part.response - fitted) if part.df > rank else 0.0
        strata.append(ErrorStratum(part.label, part.df - rank, length**2 * (length > noise), tests))
    dfs = [float(without.shape[1] - given.shape[1]) for given, without in hypotheses]
    notes = cautions(fit, kind, dfs, experiment.formula.terms)
    tested = [label for stratum in strata for label, _, _ in stratum.terms]
    if untested := [label for label in labels if label not in tested]:
        notes.append(f"No stratum can tell {listing(untested)} from the other terms.")
        strata[-1].terms.extend((label, 0, np.nan) for label in untested)
        warn(notes[-1], RankWarning)
    if (imbalance := _imbalance(parts)) is not None:
        notes.append(f"{imbalance}, so the tests are approximate. {_REMEDY} allows for that.")
        warn(notes[-1], InferenceWarning)
    if shared := [label for label in labels if tested.count(label) > 1]:
        notes.append(
            f"More than one stratum has a test of {listing(shared)}. {_REMEDY} combines them."
        )
    return Analysis(
        strata, _StrataMeans(made, fit, parts, strata), notes=notes + _reading(experiment)
    )


def _imbalance(parts: list[_Part]) -> str | None:
    for part in parts:
        sizes = np.bincount(part.units)
        if short := int((sizes < sizes.max()).sum()):
            units = f"{short:,} of the {len(sizes):,} levels of {part.label}"
            return f"The largest unit has {sizes.max():,} rows, but {units} have fewer"
    return None


def _reading(experiment: Experiment) -> list[str]:
    """What someone who expected repeated measures must know."""
    used = experiment.sample.encoder.predictor_columns
    if not experiment.strata:
        return []
    note = "The terms are fitted as written, with no correction for a lack of sphericity."
    idle = [name for name in experiment.within if name not in used]
    return [note + f" To test {listing(idle)}, add it to the terms." * bool(idle)]


@dataclass(frozen=True, eq=False)
class StrataCovariance(Covariance):
    """A sum of the strata's mean squares, each times a matrix, with Satterthwaite's df."""

    multiples: Floats
    mean_squares: Floats
    error_df: Floats

    def _variances(self, loadings: Floats) -> Floats:
        """Each stratum's share of each estimate's variance. An unknown one may take no part."""
        shares = ((loadings @ self.multiples) * loadings).sum(axis=2).T
        takes_part = np.abs(shares) > 1e-12 * np.square(loadings).sum(axis=1)[:, None]
        return np.where(takes_part, shares * self.mean_squares, 0.0)

    def matrix(self, loadings: Floats) -> Floats:
        whole = np.tensordot(np.nan_to_num(self.mean_squares), self.multiples, 1)
        is_known = ~np.isnan(self.standard_errors(loadings))
        return np.where(np.outer(is_known, is_known), loadings @ whole @ loadings.T, np.nan)

    def standard_errors(self, loadings: Floats) -> Floats:
        # With crossed strata some multiples are negative, and so the estimate can be.
        variances = self._variances(loadings).sum(axis=1)
        return np.sqrt(np.where(variances >= 0, variances, np.nan))

    def degrees_of_freedom(self, loadings: Floats) -> Floats:
        variances = self._variances(loadings)
        spread = (np.square(variances) / np.maximum(self.error_df, 1)).sum(axis=1)
        # Rounding keeps whole df whole, so that equal ones are seen to be equal.
        return np.round(ratio(np.square(variances.sum(axis=1)), spread), 10)


@dataclass(frozen=True, eq=False)
class _StrataMeans:
    specification: Specification
    ordinary: LeastSquaresFit
    parts: list[_Part]
    strata: list[ErrorStratum]

    def fit(self) -> tuple[Specification, LeastSquaresFit]:
        """Least squares is efficient if each direction of the model lies in one stratum."""
        fit, parts = self.ordinary, self.parts
        shares = np.array([part.design.T @ part.design for part in parts])
        is_orthogonal = np.abs(shares @ shares - shares).max() < 1e-9
        if reason := _imbalance(parts) or (not is_orthogonal and "A term lies in several strata"):
            raise InferenceError(
                f"{reason}, so no one error term suits the means. {_REMEDY} gives marginal means."
            )
        # A stratum's mean square holds the variances of its own units and of all finer ones. The
        # grand mean's holds every variance once, which is this combination of the mean squares.
        holds = np.array([[_refines(other.units, own.units) for other in parts] for own in parts])
        weights = np.linalg.solve(holds.T.astype(float), np.ones(len(parts)))
        ones = fit.factorization.constant_effects / norm(fit.factorization.constant_effects)
        df = np.array([float(stratum.df) for stratum in self.strata])
        covariance = StrataCovariance(
            "strata",
            "that of the error strata",
            fit.scale,
            fit.df_resid,
            shares + weights[:, None, None] * np.outer(ones, ones),
            ratio([stratum.sum_sq for stratum in self.strata], df),
            df,
            df_source="Satterthwaite's df",
        )
        return self.specification, fit.with_covariance(covariance)
