"""Duan's smearing estimate of a mean, from a summary of the residuals that holds no rows."""

from dataclasses import dataclass

import numpy as np

from linmod.design.whitening import Whitener
from linmod.estimators.transform.functions import Transformation
from linmod.types import Floats

_NODES = 16


@dataclass(frozen=True, eq=False)
class Smearing:
    """A distribution on a few points that stands for that of the errors of weight 1."""

    nodes: Floats
    masses: Floats

    @classmethod
    def of(cls, residuals: Floats, whitener: Whitener) -> "Smearing":
        """The two extremes, which decide whether a mean is finite, and a Gauss rule between."""
        errors = residuals / np.sqrt(whitener.variances)
        counts = whitener.frequencies
        masses = np.ones(len(errors)) if counts is None else counts.astype(np.float64)
        masses /= masses.sum()
        ends = np.unique([errors.argmin(), errors.argmax()])
        end_masses, masses[ends] = masses[ends], 0.0
        nodes, inner_masses = _gauss_rule(errors, masses)
        return cls(np.append(nodes, errors[ends]), np.append(inner_masses, end_masses))

    def means(
        self, transformation: Transformation, centres: Floats, variances: Floats | float
    ) -> Floats:
        """The average of the inverse transformation over the errors, about each centre."""
        deviations, total = np.sqrt(variances), np.zeros(len(centres))
        for node, mass in zip(self.nodes, self.masses, strict=True):
            total += mass * transformation.inverse(centres + node * deviations)
        return total


def _gauss_rule(values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Points and masses with the same first `2 _NODES - 1` moments, by Lanczos's recurrence."""
    total, size = masses.sum(), np.abs(values).max() or 1.0
    if not total:
        return np.empty(0), np.empty(0)
    scaled, current, previous = values / size, np.sqrt(masses / total), np.zeros(len(values))
    diagonal, beside = [], [0.0]
    for _ in range(min(_NODES, int(np.count_nonzero(masses)))):
        following = scaled * current
        following -= beside[-1] * previous
        diagonal.append(float(following @ current))
        following -= diagonal[-1] * current
        beside.append(float(np.sqrt(following @ following)))
        if beside[-1] < 1e-10:
            break
        previous, current = current, following / beside[-1]
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    weights = total * vectors[0] ** 2
    return np.clip(nodes * size, values.min(), values.max())[weights > 0], weights[weights > 0]
