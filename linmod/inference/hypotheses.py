"""The general linear hypothesis `A β = d`: its tests, their power, and the fit under it."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import linalg

from linmod.core.estimate import Covariance, Estimate
from linmod.core.factorization import Aliasing, Factorization
from linmod.core.fit import LeastSquaresFit, RestrictedFactorization, RestrictedFit
from linmod.errors import (
    InferenceError,
    InferenceWarning,
    OptionError,
    counted,
    listing,
    shorten,
    show,
    warn,
)
from linmod.inference.constraints import Constraints, are_finite_numbers
from linmod.inference.covariance import Sandwich
from linmod.inference.distributions import chi2_upper_tail, f_critical, f_upper_tail, t_upper_tail
from linmod.inference.estimates import WaldEstimates, combination_estimates
from linmod.inference.result import HypothesisTest
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.subspaces import (
    Subspace,
    clean_product,
    independent_rows,
    leading_independent_rows,
    vanishing_combinations,
)
from linmod.linalg.triangle import norms, solve
from linmod.options import choose, positive, probability
from linmod.types import Floats, Ints, ratio

_SIDES = {"two-sided": "two-sided", "greater": "greater", "less": "less"}
_SIDES |= {"two.sided": "two-sided", "larger": "greater", "smaller": "less"}
_MOST_OBSERVATIONS = 10**15


def require_estimable(fit: Estimate, constraints: Constraints) -> None:
    broken = np.argwhere(fit.aliasing.broken_by(constraints.matrix))
    if not len(broken):
        return
    row, place = broken[0]
    names, column = fit.layout.names, int(fit.aliasing.columns[place])
    others = fit.dependencies(names)[column]
    cause = f"a combination of {listing(others, 8)}" if others else "zero in every row"
    raise InferenceError(
        f"{shorten(constraints.left_sides[row])} is not estimable: {names[column]} is {cause}, so "
        "equally good fits give it different values. Test a combination that is estimable (see "
        "is_estimable), remove the aliased term, or settle it with restrict()."
    )


def imposed_on(fit: Estimate) -> Constraints:
    """The constraints that a fit already obeys."""
    if isinstance(fit, RestrictedFit):
        return Constraints(fit.factorization.rows, fit.values, fit.layout.names)
    return Constraints(np.empty((0, fit.layout.n_columns)), np.empty(0), fit.layout.names)


def independent_constraints(fit: Estimate, constraints: Constraints) -> Ints:
    """The constraints that neither the others nor the fit's own restrictions imply."""
    imposed = imposed_on(fit)
    every = imposed.joined(constraints)
    # Rows that differ plainly in one system of coordinates can look parallel in the other.
    matrix = max(
        (every.matrix, fit.origin.to_working(every.matrix)), key=lambda m: len(independent_rows(m))
    )
    # Values that are all zero cannot conflict, and the search would take the square of the rows.
    combinations = (
        vanishing_combinations(matrix) if every.values.any() else np.empty((0, len(every)))
    )
    if (conflicts := np.flatnonzero(clean_product(combinations, every.values))).size:
        involved = every.take(combinations[conflicts[0]] != 0).statements()
        raise InferenceError(
            f"The constraints are contradictory: no coefficients satisfy {listing(involved)}. "
            "Remove or correct one."
        )
    own = matrix[len(imposed) :]
    if len(imposed):
        own = clean_product(own, vanishing_combinations(matrix[: len(imposed)].T).T)
    return independent_rows(own)


def hypothesis_subspace(fit: Estimate, constraints: Constraints) -> Subspace:
    require_estimable(fit, constraints)
    kept = constraints.take(independent_constraints(fit, constraints))
    if not len(kept):
        raise InferenceError(
            f"{listing(constraints.statements())} holds for any coefficients that the model "
            "allows, so there is nothing to test."
        )
    return testable_part(fit, kept.matrix, kept.values)


def left_side_estimates(
    fit: Estimate, constraints: Constraints, less: Floats | float = 0.0
) -> WaldEstimates:
    constants = fit.centres_of(constraints.matrix) - less
    homogeneous = replace(constraints, values=np.zeros(len(constraints)))
    dimension = min(len(independent_constraints(fit.unrestricted, homogeneous)), fit.rank)
    working = fit.origin.to_working(constraints.matrix)
    return combination_estimates(fit, working, constants, dimension)


def t_test(fit: Estimate, constraints: Constraints, alternative: str) -> HypothesisTest:
    side = _SIDES[choose("alternative", alternative, _SIDES)]
    require_estimable(fit, constraints)
    if not constraints.matrix.any(axis=1).all():
        raise InferenceError("A constraint involves no coefficient. Remove or correct it.")
    estimates = left_side_estimates(fit, constraints)
    departures = left_side_estimates(fit, constraints, constraints.values)
    statistics, p_values = departures.statistics, departures.p_values
    if side != "two-sided":
        p_values = t_upper_tail(statistics if side == "greater" else -statistics, departures.df)
    warn_if_undefined(fit.covariance, np.isnan(estimates.standard_errors).any())
    is_z = not fit.covariance.uses_t
    df = estimates.df[0] if np.all(estimates.df == estimates.df[0]) else estimates.df
    return HypothesisTest(
        "z test" if is_z else "t test",
        ", ".join(constraints.statements()) + (", each on its own" if len(constraints) > 1 else ""),
        np.squeeze(statistics)[()],
        np.squeeze(p_values)[()],
        "norm" if is_z else "t",
        df,
        side,
        (("Covariance", fit.covariance.describe()),),
        estimates,
        constraints.left_sides,
    )


def wald_test(fit: Estimate, constraints: Constraints, *, as_f: bool) -> HypothesisTest:
    subspace = hypothesis_subspace(fit, constraints)
    statistic, df_denom = fit.covariance.f_statistic(subspace)
    warn_if_undefined(fit.covariance, np.isnan(statistic))
    facts = [("Covariance", fit.covariance.describe())]
    if subspace.df < len(constraints):
        facts.append(("Redundant", f"{len(constraints) - subspace.df} of the constraints"))
    return HypothesisTest(
        "F test" if as_f else "Wald test",
        ", ".join(constraints.statements()),
        np.float64(statistic if as_f else statistic * subspace.df),
        f_upper_tail(statistic, subspace.df, df_denom)[()],
        "F" if as_f else "chi2",
        (subspace.df, df_denom) if as_f else subspace.df,
        None,
        tuple(facts),
        left_side_estimates(fit, constraints),
        constraints.left_sides,
    )


def likelihood_ratio_test(
    fit: LeastSquaresFit, null: str, extra_squares: float, df: int
) -> HypothesisTest:
    if not fit.covariance.trusts_model:
        raise InferenceError(
            f"The likelihood-ratio test assumes classical errors, but this fit's are "
            f"{fit.covariance.name}. Use f_test() or compare_f_test(), which follow the covariance."
        )
    statistic = np.float64(fit.nobs * np.log1p(ratio(extra_squares, fit.ssr)))
    if fit.covariance.has_known_scale:
        statistic = np.float64(extra_squares / fit.covariance.scale)
    p_value = chi2_upper_tail(statistic, df or np.nan)[()]
    return HypothesisTest("Likelihood-ratio test", null, statistic, p_value, "chi2", df)


def singular_sandwich_note(covariance: Covariance) -> str:
    return (
        f"Some tests are undefined (NaN), since the {covariance.name} covariance is singular, "
        "unknown or negative there. That happens with more constraints than clusters, with terms "
        "that single out one cluster or row, and with two-way clustering. Test fewer terms at "
        "once, or choose another covariance."
    )


def warn_if_undefined(covariance: Covariance, is_undefined: bool | np.bool_) -> None:
    if is_undefined and isinstance(covariance, Sandwich):
        warn(singular_sandwich_note(covariance), InferenceWarning)


def testable_part(fit: Estimate, rows: Floats, values: Floats | None = None) -> Subspace:
    """The estimable part of `rows @ β = values`, for independent rows."""
    working, targets = working_constraints(fit, rows, values)
    if fit.aliasing and len(rows):
        estimable = vanishing_combinations(clean_product(working, fit.aliasing.working_null))
        working, targets = estimable @ working, estimable @ targets
    if not len(working) or not fit.rank:
        return Subspace(np.empty((fit.rank, 0)), np.empty(0))
    # A term of a wide model involves few of the coefficients.
    involved = np.flatnonzero(working.any(axis=0))
    loadings = working[:, involved] @ fit.basis[involved]
    basis, triangle = np.linalg.qr(loadings.T)
    distances = solve(triangle, targets - working @ fit.anchor, transposed=True)
    return Subspace(basis, fit.effects @ basis - distances, stated=loadings)


def beyond(larger: Subspace, smaller: Subspace) -> Subspace:
    """What a hypothesis adds to one that it implies."""
    if not smaller.df:
        return larger
    rotation = linalg.qr(larger.basis.T @ smaller.basis)[0]
    return Subspace(larger.basis @ rotation, larger.departures @ rotation, smaller.df)


def working_constraints(
    fit: Estimate, rows: Floats, values: Floats | None
) -> tuple[Floats, Floats]:
    """The same hypothesis, stated about the working coefficients.

    A move of the origin that maps the rows' span onto itself is applied to the values instead:
    applied to the rows it would make them nearly parallel, and cost digits.
    """
    targets = np.zeros(len(rows)) if values is None else values
    if fit.origin.constant is not None:
        targets = targets - fit.problem.centre * clean_product(rows, fit.origin.constant)
    if values is not None and fit.origin.moves and len(rows):
        # Rows that are predictions far from zero are the other way about: the moves part them.
        direct = fit.origin.to_working(rows)
        if _independence(fit, direct) > _independence(fit, rows):
            return direct, targets
    working = rows
    for move in fit.origin.moves_of(rows):
        lifted = move.lift(rows)
        moved = lifted[lifted.any(axis=1)]
        if not len(moved):
            continue
        if len(independent_rows(np.vstack([rows, moved]))) > len(rows):
            working = working - move.shift * move.lift(working)
        elif targets.any():
            point = np.linalg.lstsq(rows, targets, rcond=0)[0]
            targets = targets + move.shift * (lifted @ point)
    return working, targets


def _independence(fit: Estimate, rows: Floats) -> float:
    """How far the rows are from being dependent, in the units of the working columns."""
    lengths = fit.factorization.split.padded(norms(fit.factorization.split.triangle))
    scaled = rows / np.where(lengths > 0, lengths, 1.0)
    return float(linalg.svdvals(scaled / norms(scaled, axis=1)[:, None])[-1])


def restrict(fit: LeastSquaresFit, more: Constraints) -> RestrictedFit:
    """The estimable part of the constraints changes the fit; the rest picks among solutions."""
    constraints = imposed_on(fit).joined(more.take(independent_constraints(fit, more)))
    parent = fit.unrestricted
    rows, values = constraints.matrix, constraints.values

    binding = testable_part(parent, rows, values)
    freedom = np.eye(parent.rank)
    if binding.df:
        freedom = np.linalg.qr(binding.basis, mode="complete")[0][:, binding.df :]
    coefficients = parent.working - DoubleDouble.of(
        parent.basis @ (binding.basis @ binding.departures)
    )
    basis, aliasing, binding_values = parent.basis @ freedom, parent.aliasing, values

    row_sizes = norms(parent.basis, axis=1)
    if parent.aliasing and len(rows):
        working, targets = working_constraints(parent, rows, values)
        null = aliasing.working_null
        gaps = clean_product(working, null)
        # Slide along as many null vectors as the constraints settle, the earliest first.
        settling = independent_rows(gaps)
        moved = leading_independent_rows(gaps[settling].T)
        slide = null[:, moved] @ np.linalg.inv(gaps[np.ix_(settling, moved)])
        working, targets = working[settling], targets[settling]
        coefficients -= DoubleDouble.of(slide @ (working @ coefficients.high - targets))
        basis = basis - slide @ (working @ basis)
        row_sizes = row_sizes + np.abs(slide) @ (np.abs(working) @ row_sizes)
        aliasing = _remaining(aliasing, vanishing_combinations(gaps.T).T)
        user_gaps = clean_product(rows, parent.aliasing.user_null)
        binding_values = clean_product(vanishing_combinations(user_gaps), values)

    whole = parent.factorization
    factorization = RestrictedFactorization(
        **{field.name: getattr(whole, field.name) for field in fields(Factorization)},
        parent=whole,
        rows=rows,
        freedom=freedom,
        free_basis=basis,
        row_sizes=row_sizes,
        remaining_aliasing=aliasing,
    )
    changes: dict[str, Any] = {
        "factorization": factorization,
        "working": coefficients,
        "df_resid": parent.df_resid + binding.df,
        "computed_ssr": parent.ssr + binding.sum_of_squares,
    }
    same = {field.name: getattr(parent, field.name) for field in fields(LeastSquaresFit)}
    return RestrictedFit(
        **same | changes, parent=parent, values=values, allows_zero=not binding_values.any()
    ).classical()


def _remaining(aliasing: Aliasing, mixture: Floats) -> Aliasing:
    """The aliasing that is left when only these combinations of null vectors stay free."""
    return replace(
        aliasing,
        computed_null=clean_product(aliasing.working_null, mixture),
        tolerances=aliasing.tolerances @ np.abs(mixture),
        errors=aliasing.errors @ np.abs(mixture),
        known_columns=None if mixture.size else np.arange(0),
    )


@dataclass(frozen=True)
class PowerCurve:
    """Power against the number of observations, as the fitted design is repeated or thinned."""

    df_num: int
    noncentrality_each: float
    #: The denominator df are `df_each * nobs - df_lost`.
    df_each: float
    df_lost: float
    alpha: float
    rank: int

    @property
    def least_nobs(self) -> int:
        return max(self.rank + 1, int(np.ceil((self.df_lost + 1) / self.df_each - 1e-9)))

    def at(self, nobs: int) -> float:
        from scipy import stats

        df, noncentrality = self.df_each * nobs - self.df_lost, self.noncentrality_each * nobs
        if noncentrality < 1e-14:
            return self.alpha
        critical = float(f_critical(self.alpha, self.df_num, df))
        # SciPy's series stop converging at sizes where the answer is plain.
        noncentrality = min(noncentrality, 1e9)
        if df > 1e8:
            return float(stats.ncx2.sf(critical * self.df_num, self.df_num, noncentrality))
        # Older SciPy divides by zero on its way to the right answer.
        with np.errstate(divide="ignore"):
            return float(stats.ncf.sf(critical, self.df_num, df, noncentrality))

    def nobs_for(self, power: float) -> int:
        power = probability("power", power)
        short, enough = self.least_nobs - 1, self.least_nobs
        while self.at(enough) < power:
            short, enough = enough, 2 * enough
            if enough > _MOST_OBSERVATIONS:
                raise InferenceError(
                    f"No sample reaches a power of {power:g}, since the effect is zero or nearly "
                    "so. Pass the effect that matters as effect=."
                )
        while enough - short > 1:
            middle = (short + enough) // 2
            short, enough = (middle, enough) if self.at(middle) < power else (short, middle)
        return enough


def power_curve(
    fit: LeastSquaresFit, constraints: Constraints, effect: Any, scale: float | None, alpha: float
) -> PowerCurve:
    covariance = fit.covariance
    if scale is not None:
        if isinstance(covariance, Sandwich):
            raise OptionError(f"scale= applies to classical errors, not to {covariance.name}.")
        covariance = replace(covariance, scale=positive("scale", scale))
    subspace = hypothesis_subspace(fit, constraints)
    if effect is not None:
        # The distance between two parallel hypotheses does not depend on the response.
        other = replace(constraints, values=constraints.values + _effects(effect, len(constraints)))
        distances = subspace.departures - hypothesis_subspace(fit, other).departures
        subspace = Subspace(subspace.basis, distances)
    statistic, df = covariance.f_statistic(subspace)
    if np.isnan(statistic):
        raise InferenceError(
            "The fit has no estimate of this test's variance. Pass scale=, the error variance, "
            "with classical errors."
        )
    df_each, df_lost = (np.inf if np.isinf(df) else 1.0), float(fit.n_parameters)
    if np.isfinite(df) and df != fit.df_resid:
        # Clusters multiply along with the rows.
        df_each, df_lost = (df + 1) / fit.nobs, 1.0
    each = statistic * subspace.df / fit.nobs
    return PowerCurve(
        subspace.df, each, df_each, df_lost, probability("alpha", alpha), fit.n_parameters
    )


def _effects(effect: Any, count: int) -> Any:
    values = np.ravel(effect)
    if len(values) not in (1, count) or not are_finite_numbers(values):
        raise OptionError(
            f"effect must be one number, or one for each of the {counted(count, 'constraint')}, "
            f"not {show(effect)}."
        )
    return values
