"""Degrees of freedom for the CR2 covariance.

These match two moments of the estimated variance under independent errors of equal whitened
variance: Bell and McCaffrey's (2002) for one contrast, and Pustejovsky and Tipton's (2018)
approximate Hotelling test for several.
"""

from dataclasses import dataclass

import numpy as np

from linmod.records.typed import are_within
from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class ClusterSpectra:
    """The eigenvectors of each cluster's `Q_g'Q_g`, a row apiece, with eigenvalues below 1."""

    vectors: Floats
    values: Floats
    #: Where each cluster's rows start.
    starts: Ints

    def df(self, contrasts: Floats) -> float:
        """The df of the Wishart distribution nearest to that of the contrasts' covariance."""
        count = contrasts.shape[1]
        along = self.vectors @ contrasts
        expected = (along.T * self.values) @ along
        variances, axes = np.linalg.eigh(expected)
        if not variances[0] > 1e-12 * np.square(contrasts).sum():
            return np.nan
        along = along @ (axes / np.sqrt(variances))

        # Cluster g adds a linear form of the errors to each contrast. `own` holds the covariances
        # of those forms within a cluster; between clusters they are minus products of `links`.
        own = np.add.reduceat(np.einsum("k,ks,kt->kst", self.values, along, along), self.starts)
        stretched = along * (self.values / np.sqrt(1 - self.values))[:, None]
        links = np.stack(
            [
                np.add.reduceat(column[:, None] * self.vectors, self.starts)
                for column in stretched.T
            ],
            axis=1,
        )
        # The sum over all pairs of clusters needs only the cross-product of the links.
        flat = links.reshape(len(links), -1)
        if len(flat) > flat.shape[1]:
            flat = np.asarray(np.linalg.qr(flat, mode="r"))
        compact = flat.reshape(len(flat), count, -1)
        all_pairs = sum(_spread(compact @ link.T) for link in compact)
        between = all_pairs - _spread(links @ links.swapaxes(1, 2))
        return float(count * (count + 1) / (_spread(own) + max(between, 0.0)))

    def suits(self, rank: int) -> bool:
        shape = (*self.values.shape, rank)
        return self.vectors.shape == shape and are_within(self.starts, max(shape[0], 1))


def _spread(blocks: Floats) -> float:
    """What blocks of covariances add to the total variance of the estimated matrix's entries."""
    traces = np.trace(blocks, axis1=1, axis2=2)
    return float(np.einsum("gst,gts->", blocks, blocks) + traces @ traces)
