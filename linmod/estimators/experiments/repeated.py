"""Repeated measures, as a multivariate fit of the subjects with a response for each cell."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg, special

from linmod.base.specification import Specification
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.formula.terms import Term, term_label
from linmod.design.formula.variables import Variable
from linmod.errors import (
    DataError,
    DataWarning,
    counted,
    listing,
    warn,
)
from linmod.estimators.experiments.analysis import Analysis, ErrorStratum, Sphericity, cautions
from linmod.estimators.experiments.experiment import Experiment
from linmod.estimators.experiments.notation import factor_column
from linmod.estimators.multivariate.hypotheses import departures, rounding_of
from linmod.estimators.multivariate.solver import MultivariateFit, solve_together
from linmod.inference.anova import PureEffects, term_subspaces
from linmod.inference.covariance import Sandwich
from linmod.inference.hypotheses import testable_part
from linmod.linalg.subspaces import Subspace
from linmod.linalg.triangle import norm
from linmod.types import EPSILON, Floats, Ints, ratio


@dataclass(frozen=True, eq=False)
class Cells:
    """The complete subjects, with a row for each and a column for each cell."""

    #: The number of levels of each factor within subjects. The last varies fastest.
    shape: list[int]
    means: Floats
    #: A row of the data from each cell.
    rows: Ints
    n_incomplete: int
    notes: list[str]


def _cells_of(experiment: Experiment) -> Cells:
    subjects, label = experiment.units(experiment.strata[0]), experiment.subject
    shape = [experiment.count([name]) for name in experiment.within]
    size, cells = math.prod(shape), experiment.units(experiment.error_columns)
    firsts, counts = np.unique(cells, return_index=True, return_counts=True)[1:]
    is_complete = np.bincount(subjects[firsts]) == size
    crossing = ":".join(experiment.within)
    remedy = f"MixedLM, with a term such as (1 | {label}), can use incomplete subjects."
    if is_complete.sum() < 2:
        raise DataError(
            f"Only {is_complete.sum()} of the {len(is_complete):,} levels of {label} have all "
            f"{size:,} cells of {crossing}, and aov() needs complete subjects. {remedy}"
        )
    response = experiment.sample.response
    means = response[firsts] + np.bincount(cells, response - response[firsts][cells]) / counts
    is_kept, notes = is_complete[subjects[firsts]], []
    if n_incomplete := int((~is_complete).sum()):
        own = experiment.columns[list(experiment.strata[0])].take(firsts[~is_kept])
        names = [":".join(map(str, row)) for row in own.drop_duplicates().to_numpy(object)]
        notes.append(
            f"Dropped for missing cells of {crossing}: {counted(n_incomplete, 'subject')} "
            f"({listing(names)}). {remedy}"
        )
        warn(notes[0], DataWarning)
    if (most := counts[is_kept].max()) > 1:
        unit = ":".join(experiment.error_columns)
        notes.append(f"Replicates were averaged: up to {most:,} rows for each {unit}.")
    return Cells(
        shape,
        means[is_kept].reshape(-1, size),
        firsts[is_kept].reshape(-1, size),
        n_incomplete,
        notes,
    )


def _fit_subjects(experiment: Experiment, cells: Cells, between: list[Term]) -> MultivariateFit:
    # The grand mean is not tested, and would cost the contrasts digits if it were far from zero.
    first, *others = np.ascontiguousarray(cells.means.T - cells.means[0, 0])
    made = experiment.specification(between, cells.rows[:, 0], first)
    formula, encoder = made.sample.formula, made.sample.encoder
    sample = replace(
        made.sample,
        formula=replace(formula, other_responses=(formula.response,) * len(others)),
        encoder=replace(encoder, other_responses=(encoder.response,) * len(others)),
        other_responses=tuple(others),
    )
    fit = solve_together(replace(made, sample=sample))
    if not fit.first.df_resid:
        raise DataError(
            f"No error df are left: the terms fit each of the {len(first):,} complete levels of "
            f"{experiment.subject} exactly. Use fewer terms between subjects, and name "
            f"{experiment.subject} only inside Error()."
        )
    return fit


def _mean_and_terms(fit: LeastSquaresFit, kind: str) -> Iterator[Subspace]:
    """A factor within subjects is tested by the mean of its contrasts: for type III, unweighted."""
    if kind == "partial":
        yield testable_part(fit, PureEffects(fit).rows([(frozenset(), frozenset())]))
    else:
        ones = fit.factorization.constant_effects
        yield Subspace(ones[:, None] / norm(ones), np.array([fit.raw_effects @ ones / norm(ones)]))
    yield from term_subspaces(fit, kind)


def _contrasts(shape: list[int], chosen: tuple[int, ...]) -> Floats:
    """Orthonormal contrasts of the chosen factors, averaged over the others."""
    contrasts: Floats = np.ones((1, 1))
    for place, n_levels in enumerate(shape):
        basis = linalg.helmert(n_levels, full=True).T
        contrasts = np.asarray(
            np.kron(contrasts, basis[:, 1:] if place in chosen else basis[:, :1])
        )
    return contrasts


def _sphericity(roots: Floats, p: int, df: int, n_cells: int) -> Sphericity:
    """From the eigenvalues of the errors' matrix for p contrasts, without those that are zero."""
    if p == 1:
        return Sphericity(1, 1.0, np.nan, 1.0, 1.0)
    shares = ratio(roots, roots.sum())
    gg = float(ratio(1.0, p * np.square(shares).sum()))
    # This is Huynh and Feldt's estimate as Lecoutre corrected it. With 1 df it is 0 over 0.
    hf = float(ratio((df + 1) * p * gg - 2, p * (df - p * gg))) if df > 1 else np.nan
    if len(roots) < p:
        return Sphericity(p, np.nan, np.nan, gg, hf)
    log = float(np.log(p * shares).sum())
    rho = 1 - (2 * p**2 + p + 2) / (6 * p * df)
    # The second term of Box's series. R and car have the number of cells in it, and so do we.
    weight = (p + 2) * (p - 1) * (p - 2) * (2 * p**3 + 6 * p**2 + 3 * n_cells + 2)
    weight_of_second = weight / (288 * (df * p * rho) ** 2)
    f = p * (p + 1) / 2 - 1
    first, second = special.chdtrc([f, f + 4], max(-df * rho * log, 0.0))
    p_value = min(first + weight_of_second * (second - first), 1.0)
    return Sphericity(p, math.exp(log), p_value, gg, hf)


def analyse_repeated(experiment: Experiment, kind: str) -> Analysis:
    formula, cells = experiment.formula, _cells_of(experiment)
    spelt = {factor_column(variable): variable for variable in formula.predictors}
    within = [spelt.get(name) or Variable.of_column(name) for name in experiment.within]
    stripped = (tuple(v for v in term if v not in within) for term in formula.terms)
    fit = _fit_subjects(experiment, cells, list({frozenset(t): t for t in stripped if t}.values()))
    between = [(), *fit.first.sample.formula.terms]
    found = departures(fit, lambda ones: _mean_and_terms(ones, kind))
    written = {frozenset(term): term for term in formula.terms}
    strata, terms, df = [], [], fit.first.df_resid
    noise = norm(rounding_of(fit)) + 4 * EPSILON * norm(cells.means.ravel())
    places = range(len(within))
    for chosen in (each for size in range(len(within) + 1) for each in combinations(places, size)):
        contrasts, tests = _contrasts(cells.shape, chosen), []
        for own, departure in zip(between, found, strict=True):
            if term := (*own, *(within[k] for k in chosen)):
                terms.append(written.get(frozenset(term), term))
                values = departure @ contrasts
                tests.append((term_label(terms[-1]), values.size, float(np.square(values).sum())))
        lengths = linalg.svdvals(fit.residual_triangle @ contrasts)[:df]
        roots, p = np.square(lengths[lengths > noise]), contrasts.shape[1]
        label = ":".join([experiment.subject, *(experiment.within[k] for k in chosen)])
        sphericity = _sphericity(roots, p, df, len(contrasts)) if chosen else None
        strata.append(ErrorStratum(label, df * p, float(roots.sum()), tests, sphericity))
    dfs = [float(len(each)) for each in found[1:]]
    notes = [*cells.notes, *cautions(fit.first, kind, dfs, terms)]
    if set(within) & set(formula.predictors) and len(terms) > len(written):
        added = [term_label(term) for term in terms if frozenset(term) not in written]
        notes.append(
            f"Factors within subjects are crossed with every term, which adds {listing(added)}."
        )
    count = f"{len(cells.means):,}"
    count += f"; {cells.n_incomplete:,} dropped for missing cells" * bool(cells.n_incomplete)
    return Analysis(strata, _CellMeans(experiment, cells, terms, fit), [("Subjects", count)], notes)


@dataclass(frozen=True, eq=False)
class _CellMeans:
    experiment: Experiment
    cells: Cells
    terms: list[Term]
    subjects: MultivariateFit

    def fit(self) -> tuple[Specification, LeastSquaresFit]:
        """A subject's cells have the covariance of the residuals, so sphericity is not assumed."""
        cells, df = self.cells, self.subjects.first.df_resid
        made = self.experiment.specification(self.terms, cells.rows.ravel(), cells.means.ravel())
        fit = solve(made.sample, made.whitener, "auto")
        by_subject = fit.design.times(fit.basis).reshape(*cells.means.shape, fit.rank)
        root = (self.subjects.residual_triangle @ by_subject).reshape(-1, fit.rank)
        covariance = Sandwich(
            name="multivariate",
            description="that of the subjects' residuals, which need not be spherical",
            scale=fit.scale,
            df=df,
            meat=root.T @ root / df,
            unknown_directions=np.empty((0, fit.rank)),
        )
        return made, fit.with_covariance(covariance)
