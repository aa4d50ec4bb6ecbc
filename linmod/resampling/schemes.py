"""The random part of each kind of bootstrap, and how it becomes a draw of the rows."""

from functools import cached_property

import numpy as np
from scipy import linalg

from linmod.base.sampling import Errors
from linmod.design.draws import Draw
from linmod.errors import InferenceError
from linmod.inference.sandwich import Clustering
from linmod.types import Floats, Ints

_MOST_CORRELATED_ROWS = 5000


class Pairs:
    """Whole rows, or whole clusters, with replacement. A draw is a count for each."""

    def __init__(self, n_rows: int, clusters: Clustering | None) -> None:
        self.codes = None if clusters is None else clusters.codes
        self.width = n_rows if clusters is None else clusters.count

    def random(self, rng: np.random.Generator, out: Floats) -> None:
        out[:] = np.bincount(rng.integers(self.width, size=self.width), minlength=self.width)

    def draw(self, counts: Floats) -> Draw:
        """The rows stay in their order, with the copies of each together."""
        repeats: Ints = counts.astype(np.intp)
        repeats = repeats if self.codes is None else repeats[self.codes]
        places = np.repeat(np.arange(len(repeats)), repeats)
        if self.codes is None:
            return Draw(places=places)
        copies = np.arange(len(places)) - (np.cumsum(repeats) - repeats)[places]
        return Draw(places=places, clusters=self.codes, copies=copies)


class Residual:
    """The fitted values, plus whitened residuals drawn with replacement."""

    def __init__(self, errors: Errors) -> None:
        self._errors, self.width = errors, len(errors.residuals)
        pool = errors.whitener.whiten(errors.residuals)
        if errors.has_mean_zero:
            pool = pool - pool.mean()
        self._pool, self._colouring = pool * _inflation(errors), _Colouring(errors)

    def random(self, rng: np.random.Generator, out: Floats) -> None:
        self._pool.take(rng.integers(self.width, size=self.width), out=out, mode="clip")

    def draw(self, whitened: Floats) -> Draw:
        return Draw(response=self._errors.fitted + self._colouring(whitened))


class Wild:
    """The fitted values, plus the residuals with a random sign for each row or cluster."""

    def __init__(self, errors: Errors, clusters: Clustering | None, holds_groups: bool) -> None:
        """`holds_groups` says that no correlation of the model reaches between clusters."""
        self._errors, self.codes = errors, None if clusters is None else clusters.codes
        self.width = len(errors.residuals) if clusters is None else clusters.count
        self._colouring = None if holds_groups else _Colouring(errors)
        self._size = _inflation(errors) if clusters is None else (1 - 1 / self.width) ** -0.5

    def random(self, rng: np.random.Generator, out: Floats) -> None:
        np.multiply(rng.integers(2, size=self.width) - 0.5, 2 * self._size, out=out)

    def draw(self, multipliers: Floats) -> Draw:
        errors, by_row = (
            self._errors,
            multipliers if self.codes is None else multipliers[self.codes],
        )
        if self._colouring is None:
            return Draw(response=errors.fitted + by_row * errors.residuals)
        whitened = by_row * errors.whitener.whiten(errors.residuals)
        return Draw(response=errors.fitted + self._colouring(whitened))


Scheme = Pairs | Residual | Wild


def _inflation(errors: Errors) -> float:
    """Residuals are smaller than errors, since the fit has followed them."""
    return float(np.sqrt(len(errors.residuals) / errors.df)) if errors.df else 1.0


class _Colouring:
    """Undoes the whitening, which gives errors their variances and correlation again."""

    def __init__(self, errors: Errors) -> None:
        self._whitener, self._n_rows = errors.whitener, len(errors.residuals)

    def __call__(self, whitened: Floats) -> Floats:
        if self._whitener.correlation is None:
            return whitened / self._whitener.whiten(np.ones(self._n_rows))
        return np.asarray(linalg.lu_solve(self._factors, whitened, check_finite=False))

    @cached_property
    def _factors(self) -> tuple[Floats, Ints]:
        if self._n_rows > _MOST_CORRELATED_ROWS:
            raise InferenceError(
                f"Drawing correlated errors takes a matrix of all {self._n_rows:,} rows, and the "
                f"limit is {_MOST_CORRELATED_ROWS:,}. If the errors have groups, use "
                'method="pairs" or "wild". Otherwise use the fit\'s own intervals.'
            )
        factors, pivots = linalg.lu_factor(self._whitener.whiten(np.eye(self._n_rows)))
        return factors, pivots
