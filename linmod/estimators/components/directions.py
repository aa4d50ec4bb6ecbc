"""The components of standardized columns. Both kinds start from their principal axes."""

from dataclasses import dataclass

import numpy as np

from linmod.estimators.penalized.standardized import Standardized
from linmod.linalg.rank import FACTOR_NOISE
from linmod.linalg.triangle import norm
from linmod.types import Floats

# Between singular values that agree to this share, rounding decides the principal axes.
_TIE = 1e-8


@dataclass(frozen=True, eq=False)
class Components:
    """Uncorrelated combinations of the columns. Each array has a row for each component."""

    #: The multiples of the columns that add up to the component.
    rotations: Floats
    #: The slope of each column on the component, and that of the response.
    loadings: Floats
    slopes: Floats
    #: The component's standard deviation, with the divisor n.
    deviations: Floats
    #: Whether the data do not settle which of this component and the next comes first.
    is_last_tied: bool = False

    def __len__(self) -> int:
        return len(self.slopes)

    @property
    def solutions(self) -> Floats:
        """The columns' coefficients, a row for each number of components from 0 upwards."""
        steps = self.slopes[:, None] * self.rotations
        return np.cumsum(np.vstack([np.zeros(steps.shape[1]), steps]), axis=0)


def principal_components(data: Standardized, most: int) -> Components:
    """The directions in which the columns vary most. The largest loading of each is positive."""
    left, singular, right = data.spectrum
    is_tied = 0 < most < len(singular) and singular[most] > (1 - _TIE) * singular[most - 1]
    left, singular, right = left[:, :most], singular[:most], right[:most]
    signs = np.array([np.sign(axis[np.abs(axis).argmax()]) for axis in right])
    axes = signs[:, None] * right
    return Components(axes, axes, signs * (data.response @ left) / singular, singular, is_tied)


def partial_components(data: Standardized, most: int) -> Components:
    """PLS components. Each covaries most with the residuals from the earlier components.

    Along the principal axes the columns are a diagonal matrix, so a product with them is cheap.
    """
    left, singular, right = data.spectrum
    count, rank = min(most, len(singular)), len(singular)
    weights, rotations, scores = np.zeros((3, count, rank))
    deviations, slopes = np.zeros((2, count))
    residuals, negligible = data.response @ left, FACTOR_NOISE * norm(data.response)
    for k in range(count):
        if norm(residuals) > negligible:
            weight = singular * (residuals / norm(residuals))
        else:
            # This is least squares already, so go on along the longest axis that is not used up.
            unused = 1 - np.square(weights[:k]).sum(axis=0)
            weight = np.zeros(rank)
            weight[np.where(unused > 0.5 / rank, singular, 0.0).argmax()] = 1.0
        weight = _orthogonalized(weight, weights[:k])[0]
        weights[k] = weight / norm(weight)
        score, removed = _orthogonalized(singular * weights[k], scores[:k])
        rotations[k] = weights[k] - (removed / deviations[:k]) @ rotations[:k]
        deviations[k] = norm(score)
        scores[k] = score / deviations[k]
        effect = scores[k] @ residuals
        residuals, slopes[k] = residuals - effect * scores[k], effect / deviations[k]
    loadings = scores * singular / deviations[:, None]
    return Components(rotations @ right, loadings @ right, slopes, deviations)


def _orthogonalized(vector: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """A vector less its parts along orthonormal rows, and the sizes of those parts."""
    removed = np.zeros(len(basis))
    # A second pass takes off what rounding left in the first.
    for _ in range(2):
        parts = basis @ vector
        vector, removed = vector - parts @ basis, removed + parts
    return vector, removed
