"""The bootstrap of any fit: choosing what to resample, and refusing what would be wrong."""

from collections.abc import Callable
from typing import Any

from linmod.base.inference import InferenceResults
from linmod.base.model import specification_of, title_of
from linmod.base.results import Results, not_results, sampling_of
from linmod.base.sampling import Sampling
from linmod.errors import InferenceError, OptionError, counted
from linmod.inference.sandwich import Clustering
from linmod.options import checked, choose, whole_number
from linmod.resampling.replicates import Replicates
from linmod.resampling.results import BootstrapResults
from linmod.resampling.schemes import Pairs, Residual, Scheme, Wild
from linmod.resampling.units import clusters_of, is_serial, require_rows, spelt_out

_FEW_CLUSTERS = 20


@checked
def bootstrap(
    fit: Results,
    method: str = "pairs",
    *,
    draws: int = 2000,
    seed: int = 0,
    groups: Any = None,
    statistic: Callable[[Any], Any] | None = None,
) -> BootstrapResults:
    """Standard errors and intervals from fits to resampled data, for any estimator.

    Each draw keeps the fit's options and its columns, such as the knots of a spline.

    Parameters
    ----------
    fit : results
        Those of any estimator, with their rows in memory.
    method : {"pairs", "residual", "wild"}
        "pairs" draws whole rows or clusters with replacement, and assumes only that they are
        independent. The others keep the predictors, and make `y* = fitted + e*`. For "residual",
        e* is drawn from the residuals, so the errors must be alike. For "wild", e* is the residual
        times a random sign for each row or cluster.
    draws : int
        The number of resampled data sets.
    seed : int
        The same seed gives the same draws.
    groups : str, array or Series, optional
        The clusters to resample. By default they are the fit's own: those of its covariance, its
        correlated errors or its random effects. A cluster that is drawn twice counts as two.
    statistic : function, optional
        From the results of a draw to a number, or to several in a list, dict or Series. By default
        the coefficients are resampled.

    Returns
    -------
    BootstrapResults
        With `.draws`, `.bse`, `.conf_int()`, `.plot()` and `.n_failed`.

    See Also
    --------
    RegressionResults.wild_test : A test and an interval that hold with few clusters.

    Examples
    --------
    >>> import linmod
    >>> engel = linmod.datasets.load("engel")
    >>> fit = linmod.OLS("food ~ income", engel).fit()
    >>> linmod.bootstrap(fit, draws=500).draws.shape
    (500, 2)
    >>> quality = linmod.bootstrap(fit, draws=100, statistic=lambda fit: fit.rsquared)
    >>> quality.conf_int().shape
    (1, 2)
    """
    if not isinstance(fit, Results):
        raise not_results(fit, "the results of a fit")
    method = choose("method", method, ("pairs", "residual", "wild"))
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed, 0)
    if not (statistic is None or callable(statistic)):
        raise OptionError(
            "statistic must be a function of the results, as in statistic=lambda fit: fit.rsquared."
        )
    require_rows(fit)
    sampling = sampling_of(fit)
    if sampling.least_squares is not None and sampling.least_squares.is_perfect:
        raise InferenceError("The fit is perfect, so its draws would differ only by rounding.")
    if is_serial(sampling) and (groups is None or method == "residual"):
        raise InferenceError(
            f"With cov_type={sampling.options.cov_type!r} the rows are a time series, which cannot "
            'be resampled as if they were independent. Use method="pairs" or "wild", with groups= '
            "naming blocks of consecutive periods."
        )
    if method == "residual":
        _refuse_clusters(sampling, groups)
    clusters = None if method == "residual" else clusters_of(fit, sampling, groups)
    if clusters is None:
        sampling = sampling_of(fit := spelt_out(fit))
    scheme = _scheme(fit, sampling, method, clusters)
    units = counted(scheme.width, "row" if clusters is None else "cluster")
    facts = [
        ("Model", title_of(fit.model)),
        ("Method", f"{method}, on {units}" + ("" if clusters is None else f" of {clusters.label}")),
    ]
    replicates = Replicates(fit, sampling, scheme, statistic)
    return BootstrapResults(
        replicates, draws, seed, facts, _caution(sampling, clusters), _notes(fit, sampling)
    )


def _refuse_clusters(sampling: Sampling, groups: Any) -> None:
    """Residuals are drawn one by one, so only a whitener can allow for their correlation."""
    errors = sampling.errors
    is_whitened = errors is not None and errors.whitener.correlation is not None
    if (
        groups is not None
        or sampling.options.groups is not None
        or (sampling.groups and not is_whitened)
    ):
        raise InferenceError(
            "The residual bootstrap draws each row's error on its own, so it would lose the "
            'correlation within groups. Use method="pairs" or "wild", which keep them whole.'
        )


def _scheme(fit: Results, sampling: Sampling, method: str, clusters: Clustering | None) -> Scheme:
    specification, errors = specification_of(fit.model), sampling.errors
    if method == "pairs":
        whitener = specification.whitener if errors is None else errors.whitener
        if whitener.correlation is not None and not sampling.groups:
            raise InferenceError(
                "The model's errors are correlated, as in a time series, so its rows cannot be "
                'resampled as if they were independent. Use method="residual" or "wild", which '
                "resample the whitened residuals."
            )
        return Pairs(len(specification.sample.rows), clusters)
    if errors is None:
        raise InferenceError(
            f"The {method} bootstrap needs one response, whose errors add to the fitted values "
            "and are independent of the predictors. This model is not of that kind. Use "
            'method="pairs".'
        )
    if method == "residual":
        return Residual(errors)
    if not errors.allows_signs:
        raise InferenceError(
            "Random signs would centre the errors on their median, and this fit is of another "
            'quantile. Use method="pairs".'
        )
    return Wild(errors, clusters, holds_groups=bool(sampling.groups))


def _caution(sampling: Sampling, clusters: Clustering | None) -> str | None:
    """Why the intervals may cover less often than they claim."""
    if clusters is None or clusters.count >= _FEW_CLUSTERS:
        return None
    text = f"With only {clusters.count} clusters, bootstrap intervals tend to be too narrow."
    if sampling.least_squares is None:
        return text
    return f"{text} Prefer wild_test(...).conf_int(), from a fit with these clusters."


def _notes(fit: Results, sampling: Sampling) -> list[str]:
    if isinstance(fit, InferenceResults) or sampling.first is not None:
        return []
    return [
        "The intervals show how much the estimates vary. They do not allow for bias, such as that "
        "of shrinkage, so they need not cover the true values."
    ]
