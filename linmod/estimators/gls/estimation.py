"""Estimating the structure of the errors, with its standard errors and Satterthwaite's df."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.design.whitening import Whitener
from linmod.display.progress import Progress
from linmod.errors import DataError, counted
from linmod.estimators.gls.correlations import CorrelationFamily
from linmod.estimators.gls.family import Part, Range
from linmod.estimators.gls.likelihood import ErrorModel, Profile, working_columns
from linmod.estimators.gls.search import Deviance, Optimum, Search
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.gls.structures import Combined, Structure
from linmod.estimators.gls.variances import VarianceFamily, follows_mean, variance_families
from linmod.inference.covariance import SatterthwaiteCovariance
from linmod.inference.likelihood import Likelihood
from linmod.records.typed import recorded
from linmod.types import Floats, Ints, ratio

# The log standard deviations have settled when none moves by more than this.
_SETTLED = 1e-8
# They are taken never to settle if this many rounds fail to halve their least move.
_PATIENCE = 20
_RUNAWAY = (
    "The likelihood is higher towards an end of the structure's range, where some rows are fitted "
    "exactly and it has no peak. The estimate is the highest peak short of that."
)


@dataclass(frozen=True)
class Parameter:
    name: str
    estimate: float
    #: NaN on the boundary, and where the likelihood has no peak.
    std_error: float
    range: Range
    is_on_boundary: bool = False


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """All that results need beyond their model, fit and covariance."""

    #: With every parameter filled in, in the order given.
    structures: tuple[Structure, ...]
    parameters: tuple[Parameter, ...]
    residual_sd: Parameter
    is_reml: bool
    llf: float
    is_converged: bool
    facts: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]

    @property
    def sigma(self) -> Structure | None:
        structures = self.structures
        return Combined(structures) if len(structures) > 1 else next(iter(structures), None)


def estimate(
    specification: StructuredSpecification, solve: Callable[[Whitener], LeastSquaresFit]
) -> "Estimation":
    """Maximize the likelihood of the model that `solve` fits."""
    first = solve(specification.known)
    errors = specification.errors_at(first.fitted)
    is_reml = bool(errors.names) if specification.is_reml is None else specification.is_reml
    columns = cache(lambda: working_columns(first, specification.known))
    profile_of = lru_cache(1)(lambda errors: Profile(errors, columns(), is_reml))

    def means_at(errors: ErrorModel, theta: Floats) -> Floats:
        return solve(errors.whitener(theta)).fitted

    found = maximize(replace(specification, is_reml=is_reml), first, errors, profile_of, means_at)
    if not errors.names:
        return found
    return replace(found, slopes=profile_of(found.errors).gradients(found.optimum.theta)[1] / 2)


def maximize(
    specification: StructuredSpecification,
    first: LeastSquaresFit,
    errors: ErrorModel,
    profile_of: Callable[[ErrorModel], Deviance],
    means_at: Callable[[ErrorModel, Floats], Floats],
) -> "Estimation":
    """Search from the `first` fit, under what is known, and the `errors` at its means.

    Where a variance follows the mean, the means are held fixed during each search, and then
    refitted, until they settle.
    """
    parts, rows, maxiter = specification.parts, specification.sample.rows, specification.maxiter
    _require_residuals(first, len(errors.names))
    optimum = Optimum(np.empty(0), np.empty(0, dtype=bool), np.empty((0, 0)), True)
    means = _Means(first.fitted) if any(follows_mean(part.structure) for part in parts) else None
    passed_runaway = False
    for rounds in itertools.count(1):
        if errors.names:
            with Progress("Estimating sigma", None, "steps") as progress:
                search = Search(errors, profile_of(errors), maxiter, progress)
                optimum = search.run(optimum.theta) if len(optimum.theta) else search.find()
            passed_runaway |= search.passed_runaway
        theta = optimum.theta
        if means is None or means.have_settled(means_at(errors, theta), errors, theta):
            break
        if rounds == maxiter or means.have_stalled:
            optimum = replace(optimum, is_converged=False)
            break
        errors = replace(errors, variances=variance_families(parts, rows, means.values))
    whitener = replace(errors.whitener(theta), follows_mean=means is not None)
    is_reml = bool(specification.is_reml)
    return Estimation(parts, errors, whitener, optimum, np.empty(0), is_reml, passed_runaway)


def _require_residuals(fit: LeastSquaresFit, n_parameters: int) -> None:
    if n_parameters and fit.df_resid <= n_parameters:
        raise DataError(
            f"The structure of the errors has {counted(n_parameters, 'parameter')} and a scale to "
            f"estimate, from only {fit.df_resid} residual df. Use more rows, or fewer parameters."
        )
    if n_parameters and fit.is_perfect:
        raise DataError(
            "The fit is perfect, so there are no errors whose structure could be estimated. Check "
            "whether a term was computed from the response."
        )


class _Means:
    """The means that the variances follow, moved towards each new fit's."""

    def __init__(self, values: Floats) -> None:
        self.values, self._share = values, 1.0
        self._last_move: Floats | None = None
        self._sizes: list[float] = []

    @property
    def have_stalled(self) -> bool:
        return min(self._sizes[-_PATIENCE:]) > min(self._sizes[:-_PATIENCE], default=np.inf) / 2

    def have_settled(self, fitted: Floats, errors: ErrorModel, theta: Floats) -> bool:
        power: float = sum(
            abs(float(family.values(own)[0]))
            for family, own in errors.split(theta)
            if follows_mean(family.part.structure)
        )
        move: Floats = fitted / self.values - 1
        self._sizes.append(float(np.abs(move).max()))
        if self._sizes[-1] <= _SETTLED / max(power, 1.0) + 1e-14:
            return True
        if self._last_move is not None:
            # Aitken's relaxation, which stops the moves from swinging to and fro.
            change = move - self._last_move
            self._share *= -float(self._last_move @ change) / (float(change @ change) or 1.0)
            self._share = min(self._share, 1.0) if self._share > 0.02 else 0.5
        self.values, self._last_move = self.values * (1 + self._share * move), move
        return False


@dataclass(frozen=True, eq=False)
class Estimation:
    parts: tuple[Part, ...]
    errors: ErrorModel
    whitener: Whitener
    optimum: Optimum
    #: The gradient of the log of the residual standard deviation, less the variances' levels.
    slopes: Floats
    is_reml: bool
    passed_runaway: bool

    def record(self, fit: LeastSquaresFit) -> ErrorEstimate:
        """What results keep of the estimate. `fit` is the least-squares fit under `whitener`."""
        return self.record_with(Likelihood.of(fit, is_reml=self.is_reml).value, *self._sigma(fit))

    def record_with(self, llf: float, sigma: float, log_error: float) -> ErrorEstimate:
        """The same for any fit, given its σ and the standard error of log σ."""
        is_known = sigma > 0 and not self.optimum.is_on_boundary.any()
        error = sigma * log_error if is_known else np.nan
        pieces = self.errors.split(self.optimum.theta)
        by_part = {id(family.part): family.structure(own) for family, own in pieces}
        facts = [
            ("Correlation" if isinstance(f, CorrelationFamily) else "Variance", f.describe(own))
            for f, own in pieces
        ]
        notes = [note for family, own in pieces for note in family.notes(own)]
        return ErrorEstimate(
            structures=tuple(by_part[id(part)] for part in self.parts),
            parameters=_parameters(self.errors, self.optimum),
            residual_sd=Parameter("residual_sd", sigma, error, Range(0.0)),
            is_reml=self.is_reml,
            llf=llf,
            is_converged=self.optimum.is_converged,
            facts=tuple(facts),
            notes=(*notes, _RUNAWAY) if self.passed_runaway else tuple(notes),
            doubts=tuple(doubt for family, own in pieces for doubt in family.doubts(own)),
        )

    def log_sigma_slopes(self) -> Floats:
        """The gradient of log σ in θ."""
        return self.slopes - self.errors.level(self.optimum.theta)[1]

    def _sigma(self, fit: LeastSquaresFit) -> tuple[float, float]:
        """The variance of its log has a part for fixed θ, and a part that comes through θ."""
        slopes = self.log_sigma_slopes()
        df = (fit.df_resid if self.is_reml else fit.nobs) or np.nan
        variance = 1 / (2 * df) + slopes @ self.optimum.covariance @ slopes
        return float(np.sqrt(fit.ssr / df)), float(np.sqrt(variance))


def _parameters(errors: ErrorModel, optimum: Optimum) -> tuple[Parameter, ...]:
    """The estimates, with standard errors by the delta method."""
    found: list[Parameter] = []
    names = errors.names
    for family, own in errors.split(optimum.theta):
        if not len(own):
            continue
        places = slice(len(found), len(found) + len(own))
        rises = [family.values(own + s) - family.values(own - s) for s in 1e-5 * np.eye(len(own))]
        jacobian = np.transpose(rises) / 2e-5
        variances = np.einsum("ij,ij->i", jacobian @ optimum.covariance[places, places], jacobian)
        is_stuck = optimum.is_on_boundary[places]
        if isinstance(family, CorrelationFamily):
            is_stuck = np.full(len(own), is_stuck.any())
        deviations = np.where(is_stuck, np.nan, np.sqrt(variances))
        found += [
            Parameter(name, float(value), float(deviation), family.range, bool(stuck))
            for name, value, deviation, stuck in zip(
                names[places], family.values(own), deviations, is_stuck, strict=True
            )
        ]
    return tuple(found)


@recorded("structured")
@dataclass(frozen=True, eq=False)
class StructureCovariance(SatterthwaiteCovariance):
    """The classical covariance with Satterthwaite's df, which allow for the estimated structure.

    Each array has a row for each independent source of error, as `deviations` has.
    """

    #: The error in log σ².
    scale_errors: Floats
    #: For each structure, the errors in twice its log ratios or twice its power, as columns.
    structure_errors: tuple[Floats, ...]

    @classmethod
    def of(cls, fit: LeastSquaresFit, found: Estimation) -> "StructureCovariance | None":
        """None where nothing is estimated, or the search found no peak to take a curvature from."""
        errors, optimum = found.errors, found.optimum
        if not errors.names or np.isnan(optimum.covariance).any():
            return None
        profile = Profile(errors, working_columns(fit, errors.known), found.is_reml)
        slopes = profile.cross_product_slopes(optimum.theta)
        # σ² follows the residual sum of squares, and the effects' covariance the inverse of X'X.
        changes = slopes[:, -1:, -1:] * np.eye(fit.rank) - slopes[:, :-1, :-1]
        variances, axes = np.linalg.eigh(optimum.covariance)
        # A last normal moves σ² alone, as it would with a known structure.
        moves = np.vstack([(axes * np.sqrt(np.maximum(variances, 0))).T, np.zeros(len(axes))])
        alone = np.append(np.zeros(len(axes)), np.sqrt(2 / fit.df_resid))
        by_part, start = {}, 0
        for family in errors.families:
            own, start = moves[:, start : start + len(family.names)], start + len(family.names)
            if isinstance(family, VarianceFamily):
                by_part[id(family.part)] = family.log_variance_errors(own)
        return cls(
            name="nonrobust",
            description="classical",
            df_source="Satterthwaite df",
            scale=fit.scale,
            df=fit.df_resid,
            deviations=np.tensordot(moves, changes, 1) + alone[:, None, None] * np.eye(fit.rank),
            scale_errors=2 * moves @ found.log_sigma_slopes() + alone,
            structure_errors=tuple(by_part.get(id(part), moves[:, :0]) for part in found.parts),
        )

    def df_of_variances(self, terms: Sequence[tuple[int, Ints, Floats]]) -> Floats:
        """The df of rows' error variances, from each structure's place and `variance_terms`."""
        errors = self.scale_errors[:, None]
        for place, columns, multiples in terms:
            # A variance of zero, whose log is infinite, has no share in an interval.
            finite = np.where(np.isinf(multiples), 0.0, multiples)
            errors = errors + self.structure_errors[place][:, columns] * finite
        return ratio(2.0, np.square(errors).sum(axis=0))

    def suits(self, rank: int) -> bool:
        lengths = {len(each) for each in (self.scale_errors, *self.structure_errors)}
        return super().suits(rank) and lengths == {len(self.deviations)}
