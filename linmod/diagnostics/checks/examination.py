"""What the checks of one fit share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linmod.base.inference import InferenceResults
from linmod.base.model import specification_of
from linmod.diagnostics import cooks
from linmod.diagnostics.common import (
    fit_of,
    fit_with_residuals,
    residualized,
    span_of,
    whitened_residuals,
)
from linmod.diagnostics.deletion import Deletion
from linmod.errors import listing
from linmod.inference.distributions import t_two_sided
from linmod.inference.result import HypothesisTest
from linmod.types import Floats, Ints

#: Small enough that all the checks together seldom raise a false alarm.
ALPHA = 0.002
LEAST_ROWS = 8
#: A check tries no more predictors than this, one by one.
MOST_PREDICTORS = 30


@dataclass(frozen=True)
class Finding:
    is_concern: bool
    evidence: str
    reading: str
    remedy: str = ""
    p_value: float = np.nan
    size: float = np.nan


def quiet(p_value: float, fault: str) -> str:
    if p_value < ALPHA:
        return f"{fault.capitalize()} is detectable with this many rows, but too slight to matter."
    return f"No {'clear ' if p_value < 0.05 else ''}sign of {fault}."


def cited(test: HypothesisTest) -> str:
    return f"{test.name.removesuffix(' test')} {test.evidence()}"


class Examination:
    """The state of the checks of one fit, which are run in the order of `Diagnosis.checks`."""

    def __init__(self, results: InferenceResults, is_transformed: bool) -> None:
        self.results, self.fit = results, fit_of(results)
        #: Whether the response was transformed, and whether the variance is a power of the mean.
        self.is_transformed, self.follows_mean = is_transformed, self.fit.whitener.follows_mean
        self.counts = self.fit.whitener.frequencies

    @cached_property
    def errors(self) -> Floats:
        """Whitened residuals, from which the checks take out what they find."""
        return self.aside(whitened_residuals(fit_with_residuals(self.results, LEAST_ROWS)))

    @cached_property
    def set_aside(self) -> Ints:
        """The few rows that move the fit so far that they would pass for other faults."""
        fit, distances = self.fit, np.nan_to_num(self.deletion.cooks)
        rows = np.flatnonzero(distances > cooks.f_median(fit.n_parameters, fit.df_resid))
        if fit.whitener.correlation is not None:
            # Whitening smears an outlier over its neighbours.
            sizes = np.nan_to_num(np.abs(self.deletion.external))
            if fit.nobs * t_two_sided(sizes.max(), fit.df_resid - 1) < ALPHA:
                rows = np.union1d(rows, [sizes.argmax()])
        most = min(3, fit.df_resid // 8) if self.counts is None else 0
        return rows[np.argsort(-distances[rows])][:most]

    def aside(self, whitened: Floats) -> Floats:
        """Residual columns as they would be if each row set aside had a term of its own."""
        if not len(self.set_aside):
            return whitened
        indicators = np.equal.outer(np.arange(len(whitened)), self.set_aside).astype(np.float64)
        own = span_of(residualized(self.fit, self.fit.whitener.whiten(indicators)))
        return whitened - own @ (own.T @ whitened)

    @cached_property
    def deletion(self) -> Deletion:
        return Deletion.of(fit_with_residuals(self.results))

    def rows(self, rows: Ints) -> str:
        return listing(self.fit.sample.rows.labels[rows])

    @property
    def roots(self) -> Floats | float:
        """What turns one observation's whitened values into its row's."""
        return 1.0 if self.counts is None else np.sqrt(self.counts)

    @property
    def can_update(self) -> bool:
        return self.results.formula is not None and self.fit is self.fit.unrestricted

    def update(self, change: str, otherwise: str) -> str:
        return f"fit.update({change!r})" if self.can_update else otherwise

    @property
    def can_take_other_data(self) -> bool:
        specification = specification_of(self.results.model)
        if specification.has_options_by_position:
            return False
        is_clustered = self.results.cov_type in ("cluster", "CR2", "hac-panel", "hac-groupsum")
        return specification.source.read.has_labels and not is_clustered

    @property
    def plain_name(self) -> str:
        """What a remedy calls the ordinary results that are being checked."""
        return "fit.transformed" if self.is_transformed else "fit"

    @property
    def can_take_power(self) -> bool:
        """Whether `boxcox` and `stabilize_variance` would accept these results."""
        fit = self.fit
        return bool(
            fit is fit.unrestricted
            and fit.sample.offset is None
            and fit.sample.response.min() > 0
            and not fit.covariance.has_known_scale
            and not (self.is_transformed or self.follows_mean)
        )

    def with_other_estimator(self, remedy: str) -> str:
        """A remedy that starts from a formula, which knows nothing of a transformation."""
        if not self.is_transformed:
            return remedy
        return (
            f"{remedy} For a new model to keep the transformation, give it "
            "fit.transformation(y) as its response."
        )


def unit_range(values: Floats) -> Floats:
    """Values centred, and scaled to lie within 1 of zero."""
    centred = values - values.mean()
    return np.asarray(centred / (np.abs(centred).max() or 1.0))
