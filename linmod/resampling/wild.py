"""The wild bootstrap-t test with the hypothesis imposed, from sums within clusters.

Let B be the whitened directions that the hypothesis tests, and d the fit's departures along them.
The residuals under the hypothesis are `u = e + B d`. With a multiplier v for each cluster, a draw's
departures are `Σ v_g B_g'u_g`, and cluster h's score is `v_h B_h'u_h - B_h'Q_h Σ v_g Q_g'u_g`. So
no draw looks at a row. Both are linear in d, which makes the interval cheap too.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from linmod.base.results import Results, sampling_of
from linmod.core.fit import LeastSquaresFit
from linmod.design.absorbed import groupings_of
from linmod.design.draws import lies_within
from linmod.display import numbers
from linmod.display.document import Document, Facts
from linmod.errors import InferenceError, counted
from linmod.inference.constraints import Constraints
from linmod.inference.covariance_types import clustered_covariance, hc_covariance
from linmod.inference.estimates import estimates_table
from linmod.inference.hypotheses import hypothesis_subspace, left_side_estimates
from linmod.inference.result import HypothesisTest
from linmod.inference.sandwich import Clustering, cluster_totals
from linmod.memory import require_memory
from linmod.options import checked, choose, probability, whole_number
from linmod.resampling.absorbed import AbsorbedScores
from linmod.resampling.units import batches, clusters_of, is_serial, require_rows, spelt_out
from linmod.types import Floats, Ints, Mask

_MULTIPLIERS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.outer([-1.0, 1.0], np.sqrt([0.5, 1.0, 1.5])).ravel(),
}
# Some draws give the observed statistic again, and rounding must not break that tie.
_TIE = 1 - 1e-9
# The sizes of t at which the search for a limit starts. The p-value need not fall steadily.
_GRID = np.concatenate([np.arange(0, 8, 0.04), np.geomspace(8, 1e8, 120)])


@dataclass(frozen=True)
class _Patterns:
    """The multipliers of the clusters in each draw."""

    values: Floats
    n_clusters: int
    draws: int
    seed: int

    @property
    def is_complete(self) -> bool:
        return self.n_clusters < 63 and len(self.values) ** self.n_clusters <= self.draws

    @property
    def count(self) -> int:
        return int(len(self.values) ** self.n_clusters) if self.is_complete else self.draws

    def in_batches(self, width: int) -> Iterator[Floats]:
        """A column for each draw."""
        rng, base = np.random.default_rng(self.seed), len(self.values)
        for batch in batches("Wild test", self.count, width):
            if self.is_complete:
                yield self.values[
                    np.array(batch) // base ** np.arange(self.n_clusters)[:, None] % base
                ]
            else:
                yield self.values[rng.integers(base, size=(len(batch), self.n_clusters))].T

    def p_value(self, n_extreme: int) -> float:
        # Among all the patterns, the observed one is counted already.
        own = not self.is_complete
        return (n_extreme + own) / (self.count + own)


class _ClusterSums:
    """All that draws need of the rows, for the residuals e and for each tested direction."""

    def __init__(self, fit: LeastSquaresFit, codes: Ints, basis: Floats) -> None:
        self._basis, count = basis, int(codes.max()) + 1
        require_memory(
            (basis.shape[1] + 1) * (len(codes) + 2 * count * fit.rank),
            f"A wild test of {fit.rank:,} columns with {count:,} independent units",
            "Use t_test() or f_test().",
        )
        vectors = [fit.residuals, *fit.design.times(fit.basis @ basis).T]
        #: `Q_g'` times each vector: vectors by clusters by effects.
        self._totals = np.array(
            [np.vstack(list(cluster_totals(fit, codes, each)))[:count] for each in vectors]
        )
        self.width = count * basis.shape[1]
        # Effects that lie within clusters take nothing from a draw.
        is_nested = all(lies_within(each.codes, codes) for each in groupings_of(fit.design))
        self._absorbed = None if is_nested else AbsorbedScores(fit, codes, vectors)

    def scores(self, mixture: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        """The departures and the clusters' scores, if u is this combination of the vectors.

        The first is directions by draws, and the second directions by clusters by draws.
        """
        totals = np.tensordot(mixture, self._totals, 1)
        effects = totals.T @ multipliers
        scores = (totals @ self._basis).T[:, :, None] * multipliers - self._totals[1:] @ effects
        if self._absorbed is not None:
            for place in np.flatnonzero(mixture).tolist():
                scores -= mixture[place] * self._absorbed.of(place, multipliers)
        return self._basis.T @ effects, scores

    def observed_scores(self) -> Floats:
        return np.asarray(self._totals[0] @ self._basis)


@dataclass(frozen=True, eq=False)
class _Curve:
    """The p-value of one constraint, as a function of its uncorrected t statistic."""

    #: For each draw, the coefficients of the polynomials in t that give t* and its variance.
    departures: Floats
    variances: Floats
    patterns: _Patterns
    #: The uncorrected standard error of the constraint's left side.
    unit: float

    @classmethod
    def of(cls, sums: _ClusterSums, patterns: _Patterns, length: float) -> "_Curve":
        error, found = float(np.linalg.norm(sums.observed_scores())), []
        for multipliers in patterns.in_batches(sums.width):
            (level, fixed), (slope, moving) = (
                sums.scores(mixture, multipliers) for mixture in np.diag([1 / error, 1.0])
            )
            # Equal multipliers only rescale the residuals, which must hold however large t is.
            is_equal = _are_equal(multipliers)
            level[:, is_equal], moving[:, :, is_equal] = 0.0, 0.0
            pairs = (fixed, fixed), (2 * fixed, moving), (moving, moving)
            found.append([level[0], slope[0], *(np.einsum("jgb,jgb->b", *pair) for pair in pairs)])
        whole = np.hstack(found)
        return cls(whole[:2], whole[2:], patterns, error * length)

    def p_value(self, t: float) -> float:
        (level, slope), (constant, linear, square) = self.departures, self.variances
        variances = constant + t * (linear + t * square)
        is_extreme = (level + t * slope) ** 2 >= _TIE * t * t * variances
        return self.patterns.p_value(int(np.count_nonzero(is_extreme)))

    def farthest(self, sign: float, alpha: float) -> float:
        """The largest t of this sign that is not rejected."""
        last = max(k for k, t in enumerate(_GRID) if not k or self.p_value(sign * t) > alpha)
        if last == len(_GRID) - 1:
            return sign * np.inf
        inside, outside = sign * _GRID[last : last + 2]
        for _ in range(45):
            middle = (inside + outside) / 2
            is_kept = self.p_value(middle) > alpha
            inside, outside = (middle, outside) if is_kept else (inside, middle)
        return float(inside)


def _are_equal(multipliers: Floats) -> Mask:
    return np.asarray((multipliers == multipliers[0]).all(axis=0))


def _joint_p_value(sums: _ClusterSums, patterns: _Patterns, departures: Floats) -> float:
    observed, count = sums.observed_scores(), 0
    wald = departures @ np.linalg.solve(observed.T @ observed, departures)
    for multipliers in patterns.in_batches(sums.width):
        moved, scores = sums.scores(np.append(1.0, departures), multipliers)
        variances, axes = np.linalg.eigh(np.einsum("igb,jgb->bij", scores, scores))
        with np.errstate(divide="ignore", invalid="ignore"):
            found = (np.einsum("ib,bij->bj", moved, axes) ** 2 / np.abs(variances)).sum(axis=1)
        count += int(np.count_nonzero(~(found < _TIE * wald) | _are_equal(multipliers)))
    return patterns.p_value(count)


@dataclass(frozen=True, eq=False, repr=False)
class _WildTest(HypothesisTest):
    _curve: _Curve | None = None
    _notes: list[str] = field(default_factory=list)

    @checked
    def conf_int(self, alpha: float = 0.05, *, adjust: str | None = None) -> Floats:
        """The least and the greatest value of the left side that the test does not reject."""
        if self._curve is None or adjust is not None:
            raise InferenceError(
                "A wild test gives an interval for one constraint, with no adjustment. Test each "
                "on its own; for Bonferroni's intervals, divide alpha by their number."
            )
        alpha, curve = probability("alpha", alpha), self._curve
        reaches = np.array([[curve.farthest(sign, alpha) for sign in (1.0, -1.0)]])
        return np.asarray(self.effect[0] - curve.unit * reaches)

    def _document(self) -> Document:
        facts = [("Null hypothesis", self.null), *self._facts]
        if self._curve is None:
            return Document(self.name, [Facts([*facts, ("Result", self.evidence())])], self._notes)
        table = estimates_table(self._labels, self._columns(0.05), 0.05)
        return Document(self.name, [Facts(facts), table], self._notes)

    def _columns(self, alpha: float) -> dict[str, Floats]:
        return super()._columns(alpha) | {"df": np.array([np.nan])}


def wild_test(
    results: Results, constraints: Constraints, draws: int, weights: str, seed: int
) -> HypothesisTest:
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    weights = choose("weights", weights, _MULTIPLIERS)
    fit, clusters = _studentized(results)
    subspace = hypothesis_subspace(fit, constraints)
    statistic = fit.covariance.f_statistic(subspace)[0]
    if fit.is_perfect or np.isnan(statistic):
        raise InferenceError(
            "The wild test needs a robust standard error, and this hypothesis has none. That "
            "happens with a perfect fit, with as many constraints as clusters, "
            "and with terms that single out a cluster or a row."
        )
    codes = np.arange(fit.nobs) if clusters is None else clusters.codes
    patterns = _Patterns(_MULTIPLIERS[weights], int(codes.max()) + 1, draws, seed)
    how = f"all {patterns.count:,} patterns" if patterns.is_complete else f"{draws:,}, seed {seed}"
    facts = (
        ("Covariance", fit.covariance.description),
        ("Draws", f"{how}; {weights.capitalize()} weights"),
    )
    notes = []
    if patterns.is_complete and patterns.count < 1000:
        least = numbers.significant(len(patterns.values) / patterns.count, 2)
        finer = ' weights="webb" gives finer p-values.' * (weights != "webb")
        units = counted(patterns.n_clusters, "row" if clusters is None else "cluster")
        notes.append(f"With {units}, the p-value cannot be below {least}.{finer}")
    name = f"Wild {'' if clusters is None else 'cluster '}bootstrap test"
    null = ", ".join(constraints.statements())
    if len(constraints) > 1:
        sums = _ClusterSums(fit, codes, subspace.basis)
        p_value = np.float64(_joint_p_value(sums, patterns, subspace.departures))
        df = subspace.df, np.inf
        return _WildTest(
            name, null, np.float64(statistic), p_value, "F", df, None, facts, _notes=notes
        )
    assert subspace.stated is not None
    # The direction in which the left side grows.
    length = float(subspace.stated[0] @ subspace.basis[:, 0])
    sums = _ClusterSums(fit, codes, np.sign(length) * subspace.basis)
    curve = _Curve.of(sums, patterns, abs(length))
    departure = length * float(subspace.departures[0])
    return _WildTest(
        name,
        null,
        np.float64(np.sign(departure) * np.sqrt(statistic)),
        np.float64(curve.p_value(departure / curve.unit)),
        "t",
        None,
        "two-sided",
        facts,
        left_side_estimates(fit, constraints),
        constraints.left_sides,
        curve,
        notes,
    )


def _studentized(results: Results) -> tuple[LeastSquaresFit, Clustering | None]:
    """The fit with the covariance that each draw uses, and its clusters."""
    require_rows(results)
    sampling = sampling_of(results)
    if is_serial(sampling):
        raise InferenceError(
            f"With cov_type={sampling.options.cov_type!r} the rows are a time series, and the wild "
            "test would treat them as independent. Use t_test(), or cluster on blocks of "
            "consecutive periods."
        )
    if (clusters := clusters_of(results, sampling)) is None:
        sampling = sampling_of(spelt_out(results))
    fit = sampling.least_squares
    assert fit is not None
    if clusters is None:
        return fit.with_covariance(hc_covariance(fit, 1)), None
    if fit.covariance.name == "cluster":
        return fit, clusters
    return fit.with_covariance(clustered_covariance(fit, clusters)), clusters
