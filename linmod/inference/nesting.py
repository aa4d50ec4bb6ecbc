"""Showing that one fit is a special case of another, from their factors alone."""

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.core.restricted import RestrictedFit
from linmod.errors import InferenceError, listing
from linmod.inference.hypotheses import imposed_on
from linmod.inference.subspace import beyond, testable_part
from linmod.linalg.subspaces import Subspace, independent_rows
from linmod.types import EPSILON


def as_hypothesis(fit: LeastSquaresFit, frame: LeastSquaresFit, title: str) -> Subspace:
    """What must be assumed of an unrestricted `frame` to get `fit`, which is checked to follow."""
    places = {name: place for place, name in enumerate(frame.layout.names)}
    if strangers := [name for name in fit.layout.names if name not in places]:
        raise InferenceError(
            f"{title} cannot be shown to be nested without the rows: the larger has no column "
            f"{listing(strangers)}. Test the larger with f_test(), or compare .aic or .bic."
        )
    identity, own = np.eye(len(places)), [places[name] for name in fit.layout.names]
    imposed, absent = imposed_on(fit), np.delete(identity, own, axis=0)
    rows = np.vstack([absent, imposed.matrix @ identity[own]])
    values = np.append(np.zeros(len(absent)), imposed.values)
    kept = independent_rows(rows)
    subspace = testable_part(frame, rows[kept], values[kept] if values.any() else None)
    # Fits to other rows, responses, offsets or weights would not agree in all of these.
    noise = (
        100 * EPSILON * (frame.response_size + frame.factorization.magnitude(frame.working.high))
    ) ** 2
    pairs = [
        (frame.ssr + subspace.sum_of_squares, fit.ssr),
        (frame.uncentered_tss, fit.uncentered_tss),
    ]
    if (
        (fit.nobs, fit.rank) != (frame.nobs, frame.rank - subspace.df)
        or not np.isclose(fit.whitener.log_determinant, frame.whitener.log_determinant, rtol=1e-9)
        or any(abs(a - b) > 1e-9 * a + 2 * np.sqrt(a * noise) + noise for a, b in pairs)
    ):
        raise InferenceError(
            f"{title} were fitted to different rows ({fit.nobs:,} and {frame.nobs:,}), responses "
            "or weights, so their sums of squares cannot be compared. Fit both to the same."
        )
    return subspace


def difference(
    small: LeastSquaresFit,
    large: LeastSquaresFit,
    frame: LeastSquaresFit,
    title: str = "The models",
) -> Subspace:
    """What the large model adds to the small one, among the effects of a model with both."""
    whole = frame.unrestricted
    outer, inner = (as_hypothesis(fit, whole, title) for fit in (small, large))
    if not np.allclose(np.square(outer.basis.T @ inner.basis).sum(), inner.df, rtol=1e-9):
        raise InferenceError(
            f"{title} are not nested: the smaller is not a special case of the larger."
        )
    shared = outer.basis.T @ inner.basis
    if not np.allclose(outer.departures @ shared, inner.departures, atol=1e-7 * np.sqrt(small.ssr)):
        raise InferenceError(f"{title} are not nested: their constraints have different values.")
    added = beyond(outer, inner).tested
    if not isinstance(frame, RestrictedFit):
        return added
    return Subspace(frame.factorization.freedom.T @ added.basis, added.departures)
