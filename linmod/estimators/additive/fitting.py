"""Fitting an additive model, with approximate tests of its smooth terms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.sample import Sample
from linmod.design.whitening import Whitener
from linmod.errors import DataError, FormulaError, OptionError, counted
from linmod.estimators.additive.smooths import AdditiveState, Component, TermTest
from linmod.estimators.additive.system import (
    UNSTABLE_DF,
    Profile,
    Reduction,
    SmoothTerm,
    System,
    choose_smoothers,
    left_side,
    reduce_rows,
    solution_map,
)
from linmod.inference.covariance import Sandwich
from linmod.types import Floats

# How many of a term's smoothest bends stand for it where its smoothness must play no part.
_USUAL_BENDS = 8


def fit_additive(
    sample: Sample, whitener: Whitener, terms: Sequence[SmoothTerm], maxiter: int
) -> tuple[Estimate, AdditiveState]:
    """The estimate is that of the parametric terms, with the fitted smooths as an offset."""
    parametric = solve(sample, whitener, "auto")
    if not parametric.has_constant:
        raise FormulaError(
            "Smooths are centred, so an additive model needs a constant. Keep the intercept, or "
            "replace it with a factor, as in 'y ~ 0 + g + s(x)'."
        )
    reduction = reduce_rows(parametric, terms)

    def about(coefficients: Floats) -> LeastSquaresFit:
        offset = np.zeros(len(sample.rows)) + reduction.total(coefficients)
        offset += 0.0 if sample.offset is None else sample.offset
        return solve(replace(sample, offset=offset), whitener, "auto")

    # Starting from the straight lines' residuals keeps a strong trend from costing digits.
    lines, start = reduction.lines, np.zeros(len(reduction.gram))
    among_lines = reduction.gram[lines[:, None], lines]
    start[lines] = np.linalg.solve(among_lines, reduction.effects(parametric)[lines])
    linear = about(start)
    free = parametric.df_resid - len(lines)
    is_perfect = parametric.is_perfect or linear.is_perfect or linear.ssr < 1e-26 * parametric.ssr
    effects = np.zeros(len(start)) if is_perfect else reduction.effects(linear)
    system = System(
        reduction.gram, effects, 0.0 if is_perfect else linear.ssr, free, reduction.bends
    )
    solution = _Solution(reduction, system, start, maxiter)
    edf = parametric.rank + float(solution.edf.sum())
    if parametric.nobs - edf < 0.01:
        raise DataError(
            f"The terms use {edf:.3g} df, which leaves none of the "
            f"{counted(parametric.nobs, 'observation')} to estimate the error. Lower the df, or "
            "use fewer terms."
        )
    fit = about(solution.coefficients)
    state = AdditiveState(
        components=tuple(solution.component(place) for place in range(len(terms))),
        coefficients=solution.coefficients,
        root=solution.root,
        overlap=reduction.overlap,
        ties=reduction.ties,
        edf=edf,
        df_for_tests=parametric.rank + float(solution.df_for_tests.sum()),
        ssr=0.0 if is_perfect else fit.ssr,
        centered_tss=parametric.centered_tss,
        converged=solution.converged,
    )
    # The effects are those of the response, less the overlap times the smooths' coefficients.
    df_resid, carried = fit.nobs - edf, state.overlap @ state.root
    scale, description = state.ssr / df_resid, "Bayesian, at the chosen smoothness"
    meat = scale * (np.eye(len(carried)) + carried @ carried.T)
    covariance = Sandwich("Bayesian", description, scale, df_resid, meat, np.empty((0, len(meat))))
    return fit.without_sums_of_squares(covariance), state


class _Solution:
    """The smooth terms at the smoothness chosen for them."""

    def __init__(self, reduction: Reduction, system: System, start: Floats, maxiter: int) -> None:
        self._reduction, self._system, self._start = reduction, system, start
        self._smoothers, self.converged = choose_smoothers(system, reduction.curves, maxiter)
        mapping = solution_map(self._smoothers, system.gram)
        self.coefficients = start + mapping @ system.effects
        influence = mapping @ system.gram
        #: Each coefficient's share of `tr S`, and of `2 tr S - tr SS'`.
        self.edf = np.diag(influence)
        self.df_for_tests = 2 * self.edf - np.einsum("ij,ji->i", influence, mapping.T @ system.gram)

    @cached_property
    def root(self) -> Floats:
        """Of the coefficients' covariance: their variance, plus an allowance for their bias.

        For splines `L - LL'` is the expected squared bias under the penalty's prior, and the sum
        is the posterior covariance. Other smoothers get the same allowance, where it is positive.
        """
        smoothers, gram = self._smoothers, self._system.gram
        bias = np.zeros_like(gram)
        for own in self._system.bends:
            block = smoothers[own[:, None], own]
            bias[own[:, None], own] = _positive_root((block + block.T) / 2 - block @ block.T)
        sources = np.hstack([smoothers @ _positive_root(gram), bias])
        wide = np.linalg.solve(left_side(smoothers, gram), sources)
        return np.asarray(np.linalg.qr(wide.T, mode="r"), dtype=np.float64).T if wide.size else gram

    def component(self, place: int) -> Component:
        curves, own = self._reduction.curves[place], self._reduction.columns[place]
        bends, term = self._system.bends[place], curves.term
        bends_edf = float(self.edf[bends].sum())
        if bends_edf < UNSTABLE_DF:
            raise DataError(
                f"Backfitting has no stable solution for {term.label}, whose variable is too "
                "closely tied to other terms. Use splines, or smoother curves."
            )
        if (
            curves.df is not None
            and len(bends)
            and self.converged
            and abs(bends_edf - curves.df) > 0.01
        ):
            raise OptionError(
                f"{term.label} cannot have that many df on these rows, given the other terms: it "
                f"comes to {1 + bends_edf:.3g}. Choose another df, or leave it to GCV."
            )
        basis, (whole, nonlinear) = curves.family.rows.basis, self._tests(place)
        has_few_knots = basis.is_cubic and len(basis.knots) < curves.n_distinct
        return Component(
            label=term.label,
            argument=term.argument.label,
            smoother=term.smoother.name,
            set_by="GCV" if curves.is_by_gcv else "df" if curves.level is None else "size",
            basis=basis,
            directions=curves.directions,
            line=curves.line,
            start=int(own[0]) if len(own) else 0,
            has_line=curves.has_line,
            edf=float(self.edf[own].sum()),
            is_cramped=curves.is_by_gcv and has_few_knots and bends_edf > 0.85 * len(bends) > 0,
            whole=whole,
            nonlinear=nonlinear,
            concurvity=self._concurvity(place),
        )

    def _tests(self, place: int) -> tuple[TermTest, TermTest]:
        """Two tests of a smooth: that it is zero, and that it is straight."""
        own, bends = self._reduction.columns[place], self._system.bends[place]
        rank, is_by_gcv = (
            float(self.df_for_tests[own].sum()),
            self._reduction.curves[place].is_by_gcv,
        )
        n_lines = len(own) - len(bends)
        # A test of only the bends that GCV chose would reject too often: it chose them to fit.
        n_bends = max(math.ceil(rank - n_lines - 0.1), _USUAL_BENDS if is_by_gcv else 1)

        system, smoothers = self._system, self._smoothers
        nonlinear = _unshrunk_test(Profile(system, smoothers, bends), n_bends)
        if not n_lines:
            return nonlinear, nonlinear
        if not is_by_gcv:
            with_lines = replace(system, effects=system.effects + system.gram @ self._start)
            whole = _unshrunk_test(Profile(with_lines, smoothers, own), 1 + n_bends)
            return whole, nonlinear
        covariance = self.root[own] @ self.root[own].T
        return _shrunk_test(self.coefficients[own], covariance, rank), nonlinear

    def _concurvity(self, place: int) -> tuple[float, float]:
        """The share of a curve's variance that other terms span: at worst, and as fitted."""
        # Only each term's smoothest curves count. All of a large basis would span nearly anything.
        spans = [
            own[: max(_USUAL_BENDS + 1, math.ceil(self.df_for_tests[own].sum()))]
            for own in self._reduction.columns
        ]
        own, gram = spans.pop(place), self._system.gram
        others = np.concatenate([np.arange(0), *spans])
        if not len(own):
            return 1.0, math.nan
        values, vectors = np.linalg.eigh(gram[others[:, None], others])
        used = values > 1e-9
        spanned = gram[own[:, None], others] @ vectors[:, used] / np.sqrt(values[used])
        shared = np.eye(len(own)) - gram[own[:, None], own] + spanned @ spanned.T
        fitted = self.coefficients[own]
        observed = fitted @ shared @ fitted / (fitted @ fitted) if fitted.any() else math.nan
        return float(np.clip(np.linalg.eigvalsh(shared)[-1], 0, 1)), float(np.clip(observed, 0, 1))


def _positive_root(matrix: Floats) -> Floats:
    """Times its own transpose, a symmetric matrix with any negative eigenvalues made zero."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def _shrunk_test(coefficients: Floats, covariance: Floats, rank: float) -> TermTest:
    """Wald's test that a curve is zero, on only as many directions as it was free to use.

    The others are shrunk to nearly nothing, and would only dilute it (Wood, 2013).
    """
    variances, directions = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    shares = np.clip(max(rank, 1.0) - np.arange(len(variances)), 0.0, 1.0)
    used = (shares > 1e-6) & (variances > 0)
    squares = (coefficients @ directions[:, used]) ** 2 / variances[used]
    return TermTest(float(shares[used] @ squares), float(shares[used].sum()))


def _unshrunk_test(profile: Profile, count: int) -> TermTest:
    """What the first few curves of a profile, not shrunk, add to the model without any of them."""
    variances, directions = np.linalg.eigh(profile.effects_covariance[:count, :count])
    used = variances > 1e-7
    squares = (profile.effects[:count] @ directions[:, used]) ** 2 / variances[used]
    return TermTest(float(squares.sum()), float(used.sum()))
