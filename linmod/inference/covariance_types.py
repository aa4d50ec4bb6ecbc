"""From `cov_type` and its options to a covariance."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from linmod.absorbing.equations import NormalEquations
from linmod.core.estimate import Covariance, Estimate
from linmod.core.fit import LeastSquaresFit, TwoStageFit
from linmod.design.data.frames import Frame
from linmod.design.groups import crossed, frame_for_option
from linmod.design.rows import describe_rows
from linmod.design.sample import Source
from linmod.design.store import InPartitions
from linmod.errors import InferenceWarning, OptionError, counted, did_you_mean, show, warn
from linmod.inference.covariance import Sandwich
from linmod.inference.hypotheses import warn_if_undefined
from linmod.inference.panels import Panel
from linmod.inference.sandwich import (
    ClusteredCells,
    ClusteredRows,
    Clustering,
    autocorrelated,
    basis_rows,
    heteroskedastic,
    read_clusters,
)
from linmod.options import choose, flag, positive, whole_number
from linmod.types import Floats

E = TypeVar("E", LeastSquaresFit, TwoStageFit)

_OPTIONS: dict[str, tuple[str, ...]] = {
    "nonrobust": (),
    "fixed scale": ("scale",),
    **{f"HC{variant}": () for variant in range(5)},
    "cluster": ("groups", "use_correction", "df_correction", "count_absorbed"),
    "CR2": ("groups",),
    "HAC": ("maxlags", "kernel", "use_correction"),
    "hac-panel": ("groups", "time", "maxlags", "kernel", "use_correction", "df_correction"),
    "hac-groupsum": ("time", "maxlags", "kernel", "use_correction", "df_correction"),
}


@dataclass(frozen=True)
class FitOptions:
    """The arguments of a least-squares `fit`, which its refits keep."""

    method: str = "auto"
    cov_type: str = "nonrobust"
    cov_kwds: dict[str, Any] | None = None
    use_t: bool | None = None

    @classmethod
    def of(cls, method: str, cov_type: str, cov_kwds: Any, use_t: bool | None) -> "FitOptions":
        """The options, safe from later edits to `cov_kwds`."""
        return cls(method, cov_type, _copied(cov_kwds), use_t)

    @property
    def groups(self) -> Any:
        return (self.cov_kwds or {}).get("groups")

    @property
    def by_row(self) -> dict[str, Any]:
        """The options that give each row's cluster or period."""
        given = self.cov_kwds or {}
        return {name: given[name] for name in ("groups", "time") if name in given}

    def with_groups(self, groups: Any) -> "FitOptions":
        """With something else in the place of clusters and periods. A file must not hold them."""
        if not self.by_row:
            return self
        return replace(self, cov_kwds=(self.cov_kwds or {}) | dict.fromkeys(self.by_row, groups))


def _copied(value: Any) -> Any:
    """Older versions of Dask do not recognize a deep copy of a Series as the same column."""
    if type(value) is dict:
        return {key: _copied(part) for key, part in value.items()}
    if type(value) is list:
        return list(map(_copied, value))
    return value.copy() if hasattr(value, "__dask_graph__") else copy.deepcopy(value)


def with_covariance(fit: E, given: FitOptions, source: Source) -> tuple[E, Source]:
    """The fit with the covariance asked for, and the source with any clusters' columns read."""
    covariance, source = choose_covariance(fit.spanning, given, source)
    covary = partial(_covariance_for, given=given, source=source) if fit.absorbed else None
    fit = fit.with_covariance(covariance, covary)
    if isinstance(covariance, Sandwich) and not len(covariance.unknown_directions):
        errors = covariance.standard_errors(fit.factorization.loadings)
        warn_if_undefined(covariance, np.isnan(errors[fit.aliasing.is_testable]).any())
    return fit, source


def _covariance_for(fit: LeastSquaresFit, given: FitOptions, source: Source) -> Covariance:
    return choose_covariance(fit, given, source)[0]


def choose_covariance(
    fit: LeastSquaresFit, given: FitOptions, source: Source
) -> tuple[Covariance, Source]:
    if str(given.cov_type).casefold() in ("robust", "white", "hc", "sandwich"):
        raise OptionError(
            f"cov_type={given.cov_type!r} does not say which robust covariance to use. For unequal "
            'variances, use "HC3". Stata\'s robust is "HC1".'
        )
    is_alias = isinstance(given.cov_type, str) and given.cov_type == "fixed_scale"
    name = choose("cov_type", "fixed scale" if is_alias else given.cov_type, _OPTIONS)
    options = _checked_options(name, given.cov_kwds)
    use_t = name != "fixed scale" if given.use_t is None else flag("use_t", given.use_t)
    covariance = Covariance(name, "classical", fit.scale, fit.df_resid)
    if name == "fixed scale":
        if use_t:
            raise OptionError(
                "With a known variance, tests are z and chi-squared. Leave out use_t=True."
            )
        covariance = known_scale(options.get("scale", 1.0))
    elif name in ("hac-panel", "hac-groupsum"):
        where = given.groups, options.get("time"), name == "hac-panel"
        if isinstance(store := fit.sample.store, InPartitions):
            panel = Panel.of_partitions(fit, store.stream, *where)
        else:
            frame = _frame_for(given, source)
            panel = Panel.of_rows(fit, frame, *where)
            source = source if frame is source.read else Source(frame)
        covariance = _of_panel(fit, name, panel, options)
    elif "groups" in options and isinstance(store := fit.sample.store, InPartitions):
        cells = ClusteredCells.of(fit, store.stream, given.groups, with_spectra=name == "CR2")
        covariance = _clustered(fit, name, cells, options)
    elif "groups" in options:
        frame = _frame_for(given, source)
        ways = read_clusters(given.groups, frame, fit.sample.rows)
        source = source if frame is source.read else Source(frame)
        covariance = _clustered(fit, name, ClusteredRows(fit, ways), options)
    elif name == "HAC":
        covariance = _autocorrelated(fit, options)
    elif name != "nonrobust":
        covariance = hc_covariance(fit, int(name[-1]))
    return covariance if use_t else covariance.for_z_tests(), source


def _frame_for(given: FitOptions, source: Source) -> Frame:
    """The data, with any columns that the options name."""
    frames = [frame_for_option(value, source) for value in given.by_row.values()]
    return next((each for each in frames if each is not source.read), source.read)


def known_scale(scale: float) -> Covariance:
    scale = positive("scale", scale)
    return Covariance("fixed scale", f"from a known error variance of {scale:g}", scale, np.inf)


def _checked_options(name: str, options: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if not isinstance(options, Mapping | None):
        raise OptionError(
            f"cov_kwds must be a dict, such as {{'groups': 'g'}}, not {show(options)}."
        )
    known = _OPTIONS[name]
    for option in options or ():
        if option not in known:
            takers = [repr(other) for other, theirs in _OPTIONS.items() if option in theirs]
            hint = f" It goes with cov_type={' or '.join(takers)}." if takers else ""
            raise OptionError(
                f"cov_type={name!r} has no option {show(option)}."
                f"{hint or did_you_mean(str(option), known)} It takes {', '.join(known) or 'none'}."
            )
    needed = [option for option in ("groups", "time") if option in known]
    if needed and all((options or {}).get(option) is None for option in needed):
        example = {option: {"groups": "firm", "time": "year"}[option] for option in needed}
        raise OptionError(
            f"cov_type={name!r} needs {' and '.join(needed)}, as in cov_kwds={example}."
        )
    return options or {}


def _sandwich(
    fit: LeastSquaresFit, name: str, description: str, df: float, meat: Callable[[], Floats]
) -> Covariance:
    if fit.is_perfect or not fit.rank:
        return Covariance(name, description, fit.scale, df)
    return Sandwich(name, description, fit.scale, df, meat(), np.empty((0, fit.rank)))


def hc_covariance(fit: LeastSquaresFit, variant: int) -> Covariance:
    name = f"HC{variant}"
    description = f"{name}, robust to unequal variances"
    if fit.is_perfect or not fit.rank:
        return Covariance(name, description, fit.scale, fit.df_resid)

    def of_rows(part: LeastSquaresFit) -> tuple[Floats, Floats, list[Any]]:
        meat, is_pinned = heteroskedastic(part, variant)
        if not is_pinned.any():
            return meat, np.empty((0, part.rank)), []
        unknown_directions = basis_rows(part, np.flatnonzero(is_pinned))
        return meat, unknown_directions, part.sample.rows.labels[is_pinned].tolist()

    meat, unknown_directions, labels = fit.total(
        of_rows, lambda a, b: (a[0] + b[0], np.vstack([a[1], b[1]]), a[2] + b[2])
    )
    if labels:
        warn(
            f"Leverage is 1 in {describe_rows(labels)}, so the residual there says "
            f"nothing of the variance. {name} errors that depend on those rows are NaN. Merge "
            "levels that have a single row, or leave the rows out.",
            InferenceWarning,
        )
    return Sandwich(name, description, fit.scale, fit.df_resid, meat, unknown_directions)


def _clustered(
    fit: LeastSquaresFit,
    name: str,
    clusters: ClusteredRows | ClusteredCells,
    options: Mapping[str, Any],
) -> Covariance:
    clusterings = clusters.ways
    ways = " and ".join(f"{c.label} ({counted(c.count, 'cluster')})" for c in clusterings)
    df = min(clustering.count for clustering in clusterings) - 1
    if name == "CR2":
        if len(clusterings) > 1:
            raise OptionError('CR2 takes one set of groups. For two, use cov_type="cluster".')
        stated = name, f"CR2, clustered by {ways}", fit.scale, df
        if fit.is_perfect or not fit.rank:
            return Covariance(*stated, df_source="Satterthwaite df")
        meat, spectra = clusters.bias_reduced(clusterings[0].codes)
        return Sandwich(
            *stated, meat, np.empty((0, fit.rank)), spectra, df_source="Satterthwaite df"
        )

    is_corrected = flag("use_correction", options.get("use_correction", True))
    df = df if flag("df_correction", options.get("df_correction", True)) else fit.df_resid
    df_left = fit.df_resid + _uncounted(fit, clusters, options)
    signed = [(1, clustering.codes) for clustering in clusterings]
    if len(clusterings) == 2:
        signed.append((-1, crossed(*(clustering.codes for clustering in clusterings))))

    def meat_of_all() -> Floats:
        total = np.zeros((fit.rank, fit.rank))
        for sign, codes in signed:
            count = int(codes.max()) + 1
            correction = count / (count - 1) * (fit.nobs - 1) / df_left if is_corrected else 1
            total += sign * correction * clusters.outer_products(codes)
        return total

    covariance = _sandwich(fit, name, f"clustered by {ways}", df, meat_of_all)
    return replace(covariance, df_source=f"{df:,} df")


def clustered_covariance(fit: LeastSquaresFit, clusters: Clustering) -> Covariance:
    """That of cov_type="cluster", for clusters that are already read."""
    return _clustered(fit, "cluster", ClusteredRows(fit, [clusters]), {})


def _uncounted(
    fit: LeastSquaresFit, clusters: ClusteredRows | ClusteredCells, options: Mapping[str, Any]
) -> int:
    """The absorbed effects that the small-sample correction leaves out, as clusters hold them."""
    if fit.absorbed is None:
        if "count_absorbed" in options:
            choose("count_absorbed", options["count_absorbed"], ("all", "unnested"))
        return 0
    counting = choose(
        "count_absorbed", options.get("count_absorbed", "unnested"), ("all", "unnested")
    )
    if counting == "all" or not (nested := clusters.nested_terms()):
        return 0
    cross = fit.absorbed.equations.cross
    others = [place for place in range(len(cross.terms)) if place not in nested]
    return fit.absorbed.rank - (NormalEquations(cross.of_terms(others)).rank if others else 1)


def _autocorrelated(fit: LeastSquaresFit, options: Mapping[str, Any]) -> Covariance:
    if fit.whitener.frequencies is not None:
        raise OptionError(
            "HAC needs rows in order of time, which frequency weights do not have. Repeat the rows."
        )
    weights, lags = _lag_weights(options, fit.nobs)
    is_corrected = flag("use_correction", options.get("use_correction", False))

    def meat() -> Floats:
        correction = fit.nobs / fit.df_resid if is_corrected else 1
        return autocorrelated(fit, weights) * correction

    return _sandwich(fit, "HAC", f"Newey-West, {lags}", fit.df_resid, meat)


def _lag_weights(options: Mapping[str, Any], n_periods: int) -> tuple[Floats, str]:
    """The weight of each lag from 1 on, and their description."""
    lags = options.get("maxlags")
    if lags is None:
        lags = min(int(4 * (n_periods / 100) ** (2 / 9)), n_periods - 1)
    lags = whole_number("maxlags", lags, 0, n_periods - 1)
    if choose("kernel", options.get("kernel", "bartlett"), ("bartlett", "uniform")) == "uniform":
        return np.ones(lags), f"{counted(lags, 'lag')} with a uniform kernel"
    return 1 - np.arange(1, lags + 1) / (lags + 1), counted(lags, "lag")


def _of_panel(
    fit: LeastSquaresFit, name: str, panel: Panel, options: Mapping[str, Any]
) -> Covariance:
    weights, lags = _lag_weights(options, panel.periods.count)
    if panel.groups is None:
        count, usual = panel.periods.count, "cluster"
        title = f"Driscoll-Kraay over {panel.periods.label} ({counted(count, 'period')})"
    else:
        count, usual = panel.groups.count, "hac"
        title = f"Newey-West within {panel.groups.label} ({counted(count, 'group')})"
    kind = choose("use_correction", options.get("use_correction", usual), ("hac", "cluster", False))
    df = count - 1 if flag("df_correction", options.get("df_correction", True)) else fit.df_resid

    def meat() -> Floats:
        size = fit.nobs if kind == "hac" else count / (count - 1) * (fit.nobs - 1)
        return panel.meat(weights) * (size / fit.df_resid if kind else 1)

    return replace(_sandwich(fit, name, f"{title}, {lags}", df, meat), df_source=f"{df:,} df")


def for_test(fit: Estimate, use_t: bool | None, scale: float | None) -> Estimate:
    """The estimate with the covariance that one test's own options ask for."""
    covariance = fit.covariance
    if scale is not None:
        if not isinstance(fit, LeastSquaresFit):
            raise OptionError("scale= applies to least squares, not to this fit. Leave it out.")
        if isinstance(covariance, Sandwich):
            raise OptionError(f"scale= applies to classical errors, not to {covariance.name}.")
        covariance = known_scale(scale)
    if use_t is not None and not flag("use_t", use_t):
        covariance = covariance.for_z_tests()
    elif use_t and not covariance.uses_t:
        if covariance.t_df is None:
            raise OptionError(
                f"This {covariance.name} covariance has no degrees of freedom for t or F. Leave "
                "the option out, or fit with use_t=True."
            )
        covariance = replace(covariance, df=covariance.t_df, t_df=None)
    return fit.with_covariance(covariance)
