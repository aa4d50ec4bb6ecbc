"""The coefficients of many least-squares draws at once, from sums and cross-products.

The work is in the orthonormal basis Q, where a draw's cross-product is near the identity. So no
digits are lost, however collinear the user's columns are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from linmod.base.sampling import Sampling
from linmod.core.fit import LeastSquaresFit
from linmod.design.absorbed import groupings_of
from linmod.design.draws import lies_within
from linmod.design.matrix import row_blocks
from linmod.inference.sandwich import cluster_totals
from linmod.linalg.threads import inner_products
from linmod.memory import has_room
from linmod.resampling.schemes import Pairs, Residual, Scheme
from linmod.types import Floats, Ints

_MOST_PRODUCTS = 20_000_000
# With more, a refit is quicker, since it sums a factor cell by cell.
_MOST_DUMMIES = 150
_ENTRIES_AT_ONCE = 1_000_000
# A draw with less information than this in some direction may have lost it, as a refit can tell.
_LEAST_EIGENVALUE = 1e-6


@dataclass(frozen=True, eq=False)
class Shortcut:
    #: From a row of random numbers for each draw to the change in its effects. NaN needs a refit.
    changes: Callable[[Floats], Floats]
    draws_at_once: int


def shortcut_for(sampling: Sampling, scheme: Scheme) -> Shortcut | None:
    """None if each draw needs a refit."""
    fit = sampling.least_squares
    if fit is None or sampling.estimates_whitener or not fit.rank:
        return None
    if not has_room(3 * fit.design.n_rows * fit.rank):
        return None
    # A product with few rows would spend its time reading the cross-products.
    step = max(_ENTRIES_AT_ONCE // scheme.width, 8)
    if isinstance(scheme, Pairs):
        narrow = fit.design.narrow.width
        if fit.design.wide and fit.rank - narrow > max(narrow, _MOST_DUMMIES):
            return None
        # A level that is drawn whole has the same effect in every draw, so it stays swept out.
        codes, levels = scheme.codes, [each.codes for each in groupings_of(fit.design)]
        if not all(codes is not None and lies_within(each, codes) for each in levels):
            return None
        products = _CrossProducts(fit, codes)
        return Shortcut(products, min(step, products.draws_at_once))
    if isinstance(scheme, Residual):
        scores = _basis(fit)
    elif scheme.codes is None:
        scores = _basis(fit) * fit.whitener.whiten(fit.residuals)[:, None]
    else:
        scores = np.vstack(list(cluster_totals(fit, scheme.codes)))[: scheme.width]
    return Shortcut(partial(inner_products, columns=np.ascontiguousarray(scores)), step)


def _basis(fit: LeastSquaresFit) -> Floats:
    return fit.whitener.whiten(fit.design.times(fit.basis))


class _CrossProducts:
    """A draw of pairs weights the cross-product of each row, or cluster, by its count."""

    def __init__(self, fit: LeastSquaresFit, codes: Ints | None) -> None:
        self._rows = np.empty((fit.design.n_rows, fit.rank + 1))
        self._rows[:, :-1], self._rows[:, -1] = _basis(fit), fit.whitener.whiten(fit.residuals)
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

    @property
    def draws_at_once(self) -> int:
        """Few enough that their cross-products are small, and that progress can be shown."""
        size = self._rows.size if self._products is None else self._rank**2
        return max(_ENTRIES_AT_ONCE // size, 1)

    def __call__(self, counts: Floats) -> Floats:
        cross = np.empty((len(counts), self._rank, self._rank + 1))
        if self._products is None:
            for out, own in zip(cross, counts, strict=True):
                out[:] = self._cross_product(own if self._codes is None else own[self._codes])[:-1]
        else:
            (down, across), sums = self._upper, inner_products(counts, self._products)
            is_square = across < self._rank
            cross[:, down, across] = sums
            cross[:, across[is_square], down[is_square]] = sums[:, is_square]
        is_full = np.linalg.eigvalsh(cross[:, :, :-1])[:, 0] > _LEAST_EIGENVALUE
        changes = np.full((len(counts), self._rank), np.nan)
        changes[is_full] = np.linalg.solve(cross[is_full, :, :-1], cross[is_full, :, -1:])[:, :, 0]
        return changes

    def _cross_product(self, weights: Floats) -> Floats:
        """Over a third of the rows are not drawn, and the others are taken in blocks."""
        drawn, total = np.flatnonzero(weights > 0), np.zeros((self._rank + 1, self._rank + 1))
        roots = np.sqrt(weights[drawn])
        for part in row_blocks(len(drawn), self._rank):
            block = self._rows.take(drawn[part], axis=0)
            block *= roots[part, None]
            total += block.T @ block
        return total
