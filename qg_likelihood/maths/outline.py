"""How far a point is from a cloud of points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear

from qg_likelihood._support.arrays import Array


@dataclass(frozen=True)
class Outline:
    """The region that some points span, which may be curved."""

    points: Array

    @cached_property
    def diameter(self) -> float:
        """Roughly the largest distance between two of the points."""
        end = self.points[np.argmax(self._distances(self.points[0]))]
        return float(self._distances(end).max())

    def distance(self, point: Array) -> float:
        """How far a point is from the convex hull of its 48 nearest neighbours."""
        offsets = self.points[np.argsort(self._distances(point))[:48]] - point
        # Weights that add up to t give |Σ w offset|² + (t - 1)², least at D² / (1 + D²).
        target = np.append(np.zeros(len(point)), 1.0)
        matrix = np.vstack([offsets.T, np.ones(len(offsets))])
        weights = lsq_linear(matrix, target, (0, np.inf), method="bvls").x
        return float(np.linalg.norm(weights @ offsets) / weights.sum())

    def _distances(self, point: Array) -> Array:
        return np.linalg.norm(self.points - point, axis=1)
