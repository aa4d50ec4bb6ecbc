"""Which sets of a fit's rows are independent, and so can be resampled."""

from collections.abc import Iterator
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
SERIAL = ("HAC", "hac-groupsum")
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
    return is_panel_by_time or name in map(str.casefold, SERIAL)


def clusters_of(results: Results, sampling: Sampling, given: Any = None) -> Clustering | None:
    """Those given, or else the fit's own. Each holds whole groups of the model."""
    specification = specification_of(results.model)
    source, stated = sampling.source or specification.source, sampling.options.groups
    chosen = stated if given is None else given
    ways = []
    if chosen is not None:
        ways = read_clusters(chosen, frame_for_option(chosen, source), specification.sample.rows)
    if given is not None and len(ways) > 1:
        raise OptionError(
            "groups must be one set of clusters. For a cluster for each combination, join the "
            "names as in 'a:b'."
        )
    every = [*ways, *sampling.groups]
    if not every:
        return None
    coarsest = ways[0] if given is not None else min(every, key=lambda each: each.count)
    split = [
        w.label for w in every if w is not coarsest and not lies_within(w.codes, coarsest.codes)
    ]
    if split and given is not None:
        raise OptionError(
            f"The model makes the rows within {listing(split)} correlated, and the clusters of "
            f"{coarsest.label} would split them. Leave out groups=, or give clusters that hold "
            "those groups whole."
        )
    if split:
        raise InferenceError(
            f"{coarsest.label} is crossed with {listing(split)}, so no sets of rows are "
            "independent, as resampling needs. Use the fit's own tests and intervals"
            + ("." if sampling.groups else ", or cluster in one way.")
        )
    return coarsest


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
