"""The coefficients of many least-squares draws at once, from sums and cross-products.

The work is in the orthonormal basis Q, where a draw's cross-product is near the identity. So no
digits are lost, however collinear the user's columns are.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from linmod.base.sampling import Sampling
from linmod.core.fit import LeastSquaresFit
from linmod.design.absorbed import groupings_of
from linmod.design.draws import lies_within
from linmod.inference.sandwich import cluster_totals
from linmod.linalg.threads import inner_products
from linmod.resampling.schemes import Pairs, Residual, Scheme
from linmod.types import Floats, Ints

#: From a row of random numbers for each draw to the change in its effects; NaN asks for a refit.
Shortcut = Callable[[Floats], Floats]

_MOST_PRODUCTS = 20_000_000
# A draw with less information than this in some direction may have lost it, as a refit can tell.
_LEAST_EIGENVALUE = 1e-6


def shortcut_for(sampling: Sampling, scheme: Scheme) -> Shortcut | None:
    """None if each draw needs a refit."""
    fit = sampling.least_squares
    if fit is None or sampling.estimates_whitener or not fit.rank:
        return None
    if isinstance(scheme, Pairs):
        # A level that is drawn whole has the same effect in every draw, so it stays swept out.
        codes, levels = scheme.codes, [each.codes for each in groupings_of(fit.design)]
        is_whole = all(codes is not None and lies_within(each, codes) for each in levels)
        return _CrossProducts(fit, codes) if is_whole else None
    if isinstance(scheme, Residual):
        scores = _basis(fit)
    elif scheme.codes is None:
        scores = _basis(fit) * fit.whitener.whiten(fit.residuals)[:, None]
    else:
        scores = np.vstack(list(cluster_totals(fit, scheme.codes)))[: scheme.width]
    return partial(inner_products, columns=np.ascontiguousarray(scores))


def _basis(fit: LeastSquaresFit) -> Floats:
    return fit.whitener.whiten(fit.design.times(fit.basis))


class _CrossProducts:
    """A draw of pairs weights the cross-product of each row, or cluster, by its count."""

    def __init__(self, fit: LeastSquaresFit, codes: Ints | None) -> None:
        self._rows = np.column_stack([_basis(fit), fit.whitener.whiten(fit.residuals)])
        self._codes, self._rank, n_rows = codes, fit.rank, len(self._rows)
        self._upper = np.triu_indices(fit.rank, m=fit.rank + 1)
        n_units = n_rows if codes is None else int(codes.max()) + 1
        self._products: Floats | None = None
        if n_units * len(self._upper[0]) <= _MOST_PRODUCTS:
            parts = (self._rows[:, k:] * self._rows[:, [k]] for k in range(fit.rank))
            if codes is not None:
                summer = sparse.csc_array((np.ones(n_rows), codes, np.arange(n_rows + 1)))
                parts = (np.asarray(summer @ part) for part in parts)
            self._products = np.ascontiguousarray(np.hstack(list(parts)))

    def __call__(self, counts: Floats) -> Floats:
        step = max(1_000_000 // self._rank**2, 1)
        return np.vstack([self._solved(counts[k : k + step]) for k in range(0, len(counts), step)])

    def _solved(self, counts: Floats) -> Floats:
        cross = np.empty((len(counts), self._rank, self._rank + 1))
        if self._products is None:
            for out, own in zip(cross, counts, strict=True):
                weights = own if self._codes is None else own[self._codes]
                out[:] = (self._rows[:, :-1].T * weights) @ self._rows
        else:
            (down, across), sums = self._upper, inner_products(counts, self._products)
            is_square = across < self._rank
            cross[:, down, across] = sums
            cross[:, across[is_square], down[is_square]] = sums[:, is_square]
        is_full = np.linalg.eigvalsh(cross[:, :, :-1])[:, 0] > _LEAST_EIGENVALUE
        changes = np.full((len(counts), self._rank), np.nan)
        changes[is_full] = np.linalg.solve(cross[is_full, :, :-1], cross[is_full, :, -1:])[:, :, 0]
        return changes
