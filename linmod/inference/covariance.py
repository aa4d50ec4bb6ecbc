"""Covariances of the effects other than the classical one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from linmod.core.estimate import Covariance
from linmod.display.progress import shown
from linmod.linalg.subspaces import Subspace
from linmod.linalg.triangle import norms
from linmod.records.typed import are_within, recorded
from linmod.types import Floats, Ints, Mask, ratio

# A variance this small beside the largest is rounding: the sandwich is singular there.
_SINGULAR = 1e-13
# Links enter the df by their products, so a coordinate this small changes no digit.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class ClusterSpectra:
    """The eigenvectors of each cluster's `Q_g'Q_g`, a row apiece, with eigenvalues below 1.

    They give CR2's degrees of freedom, which match two moments of the estimated variance under
    independent errors of equal whitened variance: Bell and McCaffrey's (2002) for one contrast,
    and Pustejovsky and Tipton's (2018) approximate Hotelling test for several.
    """

    vectors: Floats
    values: Floats
    #: Where each cluster's rows start.
    starts: Ints
    #: With absorbed effects the vectors are longer than the effects, whose directions this gives.
    embedding: Floats | None = None

    def df(self, contrasts: Floats) -> float:
        """The df of the Wishart distribution nearest to that of the contrasts' covariance."""
        count = contrasts.shape[1]
        along = self.vectors @ (contrasts if self.embedding is None else self.embedding @ contrasts)
        expected = (along.T * self.values) @ along
        variances, axes = np.linalg.eigh(expected)
        if not variances[0] > 1e-12 * np.square(contrasts).sum():
            return np.nan
        along = along @ (axes / np.sqrt(variances))

        # Cluster g adds a linear form of the errors to each contrast. `own` holds the covariances
        # of those forms within a cluster; between clusters they are minus products of `links`.
        own = np.add.reduceat(np.einsum("k,ks,kt->kst", self.values, along, along), self.starts)
        places, ends = np.arange(len(along)), np.append(self.starts, len(along))
        by_cluster = (sparse.csr_array((column, places, ends)) for column in along.T)
        links = np.stack([each @ self._stretched for each in by_cluster], axis=1)
        between = _spread_of_pairs(links) - _spread(links @ links.swapaxes(1, 2))
        return float(count * (count + 1) / (_spread(own) + max(between, 0.0)))

    @cached_property
    def _stretched(self) -> Floats:
        """The vectors as they enter the links, in as few coordinates as keep their products.

        Effects that lie within one cluster link no two clusters, and so take no coordinate.
        """
        stretched = self.vectors * (self.values / np.sqrt(1 - self.values))[:, None]
        _, singular, axes = np.linalg.svd(np.linalg.qr(stretched, mode="r"), full_matrices=False)
        return np.asarray(stretched @ axes[singular >= min(_NEGLIGIBLE, singular[0])].T)

    def suits(self, rank: int) -> bool:
        if self.embedding is not None:
            is_matrix = self.embedding.shape[1:] == (rank,)
            return is_matrix and replace(self, embedding=None).suits(len(self.embedding))
        shape = (*self.values.shape, rank)
        return self.vectors.shape == shape and are_within(self.starts, max(shape[0], 1))


def _spread(blocks: Floats) -> float:
    """What blocks of covariances add to the total variance of the estimated matrix's entries."""
    traces = np.trace(blocks, axis1=1, axis2=2)
    return float(np.einsum("gst,gts->", blocks, blocks) + traces @ traces)


def _spread_of_pairs(links: Floats) -> float:
    """`_spread` of the products of the links of every two clusters, and of each with itself."""
    count, width = links.shape[1:]
    if count == 1:
        flat = links[:, 0]
        return 2 * float(np.square(flat.T @ flat if len(flat) > width else flat @ flat.T).sum())
    # The sum needs only the cross-product of the links, which a triangle has too.
    if len(links) > count * width:
        triangle = np.asarray(np.linalg.qr(links.reshape(len(links), -1), mode="r"))
        links = triangle.reshape(-1, count, width)
    rows = links.reshape(-1, width)
    return sum(_spread((rows @ link.T).reshape(-1, count, count)) for link in links)


@dataclass(frozen=True, eq=False)
class SatterthwaiteCovariance(Covariance):
    """A covariance with several estimated parts. Each test has its own df, unless `df` is inf."""

    #: The standardized effects' covariance errs by D times a standard normal, for each D here.
    deviations: Floats

    def _standardized(self, loadings: Floats) -> Floats:
        """Loadings on effects that are uncorrelated and have equal variances."""
        return loadings

    def degrees_of_freedom(self, loadings: Floats) -> Floats:
        if np.isinf(self.df):
            return super().degrees_of_freedom(loadings)
        standardized = self._standardized(loadings)
        return self._df_along(ratio(standardized, norms(standardized, axis=1)[:, None]))

    def _df_along(self, directions: Floats) -> Floats:
        """Twice the squared variance over the variance's own variance, for unit directions."""
        errors = [np.einsum("ij,ij->i", directions @ d, directions) for d in self.deviations]
        return ratio(2.0, np.square(errors).sum(axis=0))

    def f_statistic(self, subspace: Subspace) -> tuple[float, float]:
        """The df match the mean of F, to first order, however the hypothesis is stated."""
        statistic, df = super().f_statistic(subspace)
        if np.isinf(df):
            return statistic, df
        basis = subspace.tested.basis
        return statistic, float(
            2 * subspace.df / np.square(basis.T @ self.deviations @ basis).sum()
        )

    def suits(self, rank: int) -> bool:
        return self.deviations.shape[1:] == (rank, rank)


@recorded("sandwich")
@dataclass(frozen=True, eq=False)
class Sandwich(Covariance):
    """A covariance of the effects that was estimated from the rows' scores."""

    meat: Floats
    #: Unit directions, as rows, whose variance is unknown since a row of leverage 1 sets them.
    unknown_directions: Floats
    #: What gives each test its own degrees of freedom, for CR2.
    spectra: ClusterSpectra | None = None

    @cached_property
    def _floor(self) -> float:
        return _SINGULAR * float(np.abs(np.diag(self.meat)).max(initial=self.scale))

    def _is_unknown(self, directions: Floats) -> Mask:
        return np.asarray((np.abs(directions @ self.unknown_directions.T) > 1e-8).any(axis=1))

    def matrix(self, loadings: Floats) -> Floats:
        is_known = ~self._is_unknown(_directions(loadings))
        product = loadings @ self.meat @ loadings.T
        return np.where(np.outer(is_known, is_known), (product + product.T) / 2, np.nan)

    def standard_errors(self, loadings: Floats) -> Floats:
        directions, lengths = _directions(loadings), norms(loadings, axis=1)
        variances = np.einsum("ij,ij->i", directions @ self.meat, directions)
        is_known = ((variances > self._floor) | (lengths == 0)) & ~self._is_unknown(directions)
        return np.asarray(lengths * np.sqrt(np.where(is_known, variances, np.nan)))

    def degrees_of_freedom(self, loadings: Floats) -> Floats:
        if self.spectra is None or not self.uses_t:
            return super().degrees_of_freedom(loadings)
        rows = shown("Degrees of freedom", _directions(loadings), "estimates")
        return np.array([self.spectra.df(row[:, None]) for row in rows])

    def f_statistic(self, subspace: Subspace) -> tuple[float, float]:
        basis, departures, given = subspace.basis, subspace.departures, subspace.given
        inner = basis.T @ self.meat @ basis
        if self._is_unknown(basis.T).any() or np.linalg.eigvalsh(inner)[0] <= self._floor:
            return np.nan, self.df
        # Take out of the tested directions what the assumed ones predict of them.
        predicted = np.linalg.solve(inner[:given, :given], inner[:given, given:])
        contrasts = np.vstack([-predicted, np.eye(subspace.df)])
        values = departures @ contrasts
        statistic = values @ np.linalg.solve(contrasts.T @ inner @ contrasts, values) / subspace.df
        if self.spectra is None or not self.uses_t:
            return float(statistic), self.df
        # Wald's statistic is then approximately Hotelling's T².
        wishart_df = self.spectra.df(basis @ contrasts)
        df = wishart_df - subspace.df + 1
        return (float(statistic * df / wishart_df), df) if df > 0 else (np.nan, np.nan)

    def suits(self, rank: int) -> bool:
        shapes = self.meat.shape, self.unknown_directions.shape[1:]
        return shapes == ((rank, rank), (rank,)) and (not self.spectra or self.spectra.suits(rank))


def _directions(loadings: Floats) -> Floats:
    lengths = norms(loadings, axis=1)
    return loadings / np.where(lengths > 0, lengths, 1.0)[:, None]
