"""Tests of the instruments. Each is Wald's test in an auxiliary regression."""

from dataclasses import dataclass, replace

import numpy as np

from linmod.core.estimate import Covariance
from linmod.design.sample import Source
from linmod.errors import holding_warnings
from linmod.estimators.instrumental.span import Columns, remainder
from linmod.estimators.instrumental.stages import Stages
from linmod.inference.covariance_types import FitOptions, choose_covariance
from linmod.linalg.subspaces import Subspace
from linmod.linalg.triangle import norm, norms
from linmod.types import Floats, ratio

#: Staiger and Stock's rule of thumb.
WEAK_BELOW = 10


@dataclass(frozen=True)
class Wald:
    """An F statistic. It has no df if there is nothing to test."""

    statistic: float = np.nan
    df: int = 0
    df_denom: float = np.nan


@dataclass(frozen=True)
class Strength:
    """How well the instruments predict one endogenous column."""

    test: Wald
    effective_f: float
    conditional_f: float
    partial_r2: float

    @property
    def least_f(self) -> float:
        return float(np.fmin(self.effective_f, self.conditional_f))


@dataclass(frozen=True)
class InstrumentTests:
    #: The endogenous columns, and the strength for each.
    names: tuple[str, ...]
    strengths: tuple[Strength, ...]
    endogeneity: Wald
    #: Its statistic times its df is chi-squared.
    overidentification: Wald


@dataclass(frozen=True, eq=False)
class Tester:
    """The auxiliary regressions of one fit, under its covariance."""

    stages: Stages
    options: FitOptions
    source: Source

    def covariance(self, directions: Floats, residuals: Floats) -> Covariance:
        regression = self.stages.span.regression(directions, residuals)
        # A warning would describe a regression that the user never sees.
        with holding_warnings():
            return choose_covariance(regression, self.options, self.source)[0]

    def on_instruments(self, values: Floats, noise: float = 0.0) -> tuple[Wald, Floats]:
        """The test of the instruments' effects on a column, and the covariance of those effects."""
        exogenous, n_controls = self.stages.exogenous, self.stages.n_controls
        residuals = remainder(values, exogenous)
        is_exact = norm(residuals) <= noise
        covariance = self.covariance(exogenous, residuals * (not is_exact))
        test = _of_last(covariance, exogenous, n_controls, values)
        if is_exact and self.stages.span.df_resid(exogenous.shape[1]):
            test = replace(test, statistic=np.inf)
        return test, covariance.matrix(np.eye(exogenous.shape[1])[n_controls:])


def _of_last(covariance: Covariance, directions: Floats, start: int, values: Floats) -> Wald:
    """The test that a column has no effect along the directions from `start` on."""
    tested = Subspace(np.eye(directions.shape[1])[:, start:], values @ directions[:, start:])
    statistic, df_denom = covariance.f_statistic(tested)
    return Wald(float(statistic), tested.df, float(df_denom))


def instrument_tests(tester: Tester) -> InstrumentTests:
    names = tuple(tester.stages.endogenous_names)
    strengths = tuple(_strength(tester, place) for place in range(len(names)))
    return InstrumentTests(names, strengths, _endogeneity(tester), _overidentification(tester))


def _strength(tester: Tester, place: int) -> Strength:
    stages = tester.stages
    columns, noise = stages.endogenous.values, stages.endogenous.noise[place]
    effects = stages.instruments.T @ columns
    test, variances = tester.on_instruments(columns[:, place], 10 * noise)
    explained = norm(effects[:, place]) ** 2
    unexplained = norm(remainder(columns[:, place], stages.exogenous)) ** 2
    effective = float(ratio(explained, np.maximum(np.trace(variances), 0.0)))
    conditional = test.statistic
    if len(others := np.delete(np.arange(columns.shape[1]), place)):
        # Sanderson and Windmeijer's: first take out the other columns by two-stage least squares.
        lengths = norms(effects[:, others])
        slopes = np.linalg.lstsq(effects[:, others] / lengths, effects[:, place], rcond=0)[0]
        rest = columns[:, place] - columns[:, others] @ (slopes / lengths)
        conditional = tester.on_instruments(rest, 10 * noise)[0].statistic
        conditional *= test.df / (test.df - len(others))
    effective = np.inf if np.isinf(test.statistic) else effective
    return Strength(test, effective, conditional, explained / (explained + unexplained))


def _endogeneity(tester: Tester) -> Wald:
    """Wu and Hausman's: do the first stage's residuals add anything to least squares?"""
    stages = tester.stages
    endogenous, rank = stages.endogenous, len(stages.regressors)
    added = Columns(remainder(endogenous.values, stages.exogenous), 10 * endogenous.noise)
    both = stages.regressors.beside(added)
    directions = both[both.split().kept].directions()
    if directions.shape[1] == rank:
        return Wald()
    covariance = tester.covariance(directions, remainder(stages.residuals, directions))
    return _of_last(covariance, directions, rank, stages.residuals)


def _overidentification(tester: Tester) -> Wald:
    """Sargan's or Hansen's: do the instruments that are to spare predict the residuals?"""
    stages = tester.stages
    used = stages.instruments.T @ stages.projected
    spare = np.linalg.svd(used)[0][:, len(stages.endogenous) :]
    directions, residuals = stages.instruments @ spare, stages.residuals
    if not spare.shape[1]:
        return Wald()
    if stages.estimate.covariance.trusts_model:
        covariance = Covariance("", "", norm(residuals) ** 2 / stages.estimate.nobs, np.inf)
    else:
        plain = _uncorrected(stages.estimate.covariance.name, tester.options)
        covariance = replace(tester, options=plain).covariance(directions, residuals)
    return _of_last(covariance, directions, 0, residuals)


def _uncorrected(name: str, options: FitOptions) -> FitOptions:
    """Hansen's J takes the covariance of the moments with no correction for the sample's size."""
    if name in ("HC0", "HC1", "HC2", "HC3", "HC4"):
        return FitOptions(cov_type="HC0", use_t=False)
    given = {**(options.cov_kwds or {}), "use_correction": False}
    return FitOptions(cov_type=name.replace("CR2", "cluster"), cov_kwds=given, use_t=False)
