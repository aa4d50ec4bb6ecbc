"""Which sets of a fit's rows are independent, and so can be resampled."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from linmod.base.model import specification_of
from linmod.base.refit import Change
from linmod.base.results import Results, refit
from linmod.base.sampling import Sampling
from linmod.design.draws import Draw, lies_within
from linmod.design.groups import frame_for_option
from linmod.design.store import InPartitions
from linmod.display.progress import Progress
from linmod.errors import InferenceError, OptionError, holding_warnings, listing
from linmod.inference.sandwich import Clustering, read_clusters

R = TypeVar("R", bound=Results)

#: The covariances that allow for correlation over time between any two rows.
_SERIAL = ("HAC", "hac-groupsum")
_MOST_OBSERVATIONS = 20_000_000
_ENTRIES_AT_ONCE = 1_000_000


def require_rows(results: Results) -> None:
    sample = specification_of(results.model).sample
    if isinstance(sample.store, InPartitions):
        raise InferenceError(
            "Resampling needs all the rows at once, and the data are in partitions. Use a robust "
            "or clustered covariance, or fit a sample that is small enough for memory."
        )
    sample.check_unchanged()


def is_serial(sampling: Sampling) -> bool:
    options = sampling.options
    name = str(options.cov_type).casefold()
    is_panel_by_time = name == "hac-panel" and options.groups is None
    return is_panel_by_time or name in map(str.casefold, _SERIAL)


def clusters_of(results: Results, sampling: Sampling, given: Any = None) -> Clustering | None:
    """Those given, or else the fit's own. Each holds whole groups of the model."""
    specification = specification_of(results.model)
    if (chosen := sampling.options.groups if given is None else given) is None:
        return _outermost(sampling.groups) if sampling.groups else None
    frame = frame_for_option(chosen, sampling.source or specification.source)
    clusters, *others = read_clusters(chosen, frame, specification.sample.rows)
    if others:
        raise (InferenceError if given is None else OptionError)(
            f"Resampling needs one set of independent clusters, not two: {clusters.label} and "
            f"{others[0].label}. Cluster in one way, or use the fit's own tests and intervals."
        )
    if split := _split_by(clusters, sampling.groups):
        raise OptionError(
            f"The model makes the rows within {listing(split)} correlated, and the clusters of "
            f"{clusters.label} would split them. Leave out the clusters, or give some that hold "
            "those groups whole."
        )
    return clusters


def _outermost(groups: Sequence[Clustering]) -> Clustering:
    coarsest = min(groups, key=lambda each: each.count)
    if split := _split_by(coarsest, groups):
        raise InferenceError(
            f"{coarsest.label} is crossed with {listing(split)}, so no sets of rows are "
            "independent, as resampling needs. Use the fit's own tests and intervals."
        )
    return coarsest


def _split_by(clusters: Clustering, groups: Sequence[Clustering]) -> list[str]:
    return [each.label for each in groups if not lies_within(each.codes, clusters.codes)]


def spelt_out(results: R) -> R:
    """The same fit with each row repeated by its frequency, since copies vary independently."""
    frequencies = specification_of(results.model).whitener.frequencies
    if frequencies is None:
        return results
    if results.nobs > _MOST_OBSERVATIONS:
        raise InferenceError(
            f"The frequency weights stand for {results.nobs:,} observations, and at most "
            f"{_MOST_OBSERVATIONS:,} can be resampled. With so many, use the fit's own tests."
        )
    places = np.repeat(np.arange(len(frequencies)), frequencies.astype(np.intp))
    with holding_warnings():
        return refit(results, Change(draw=Draw(places=places, spells_out=True)))


def batches(title: str, draws: int, width: int) -> Iterator[range]:
    """Runs of draws that fit in the cache, with a progress bar if they take long."""
    step = max(_ENTRIES_AT_ONCE // width, 1)
    with Progress(title, draws, "draws") as progress:
        for start in range(0, draws, step):
            yield range(start, min(start + step, draws))
            progress.show(min(start + step, draws))
