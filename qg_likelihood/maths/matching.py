"""Giving a distribution another covariance, by the linear map that moves it least.

With V′ w = λ V w and Wᵀ V W = 1, the map V W √λ Wᵀ takes a residual of covariance V to one
of covariance V′. It only stretches the axes that the two share, and so depends on neither
the order nor the units of the bins.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dsyevd, dtrtri

from qg_likelihood._support.arrays import Array
from qg_likelihood.maths.quadratic_forms import Distribution
from qg_likelihood.maths.saddlepoint import cholesky

#: The least λ, as a share of the largest. Below it there is only rounding.
_ROUNDING = 1e-14


class LinearMap(NamedTuple):
    """A linear map, where None is the identity, and the log of its determinant."""

    matrix: Array | None = None
    log_det: float = 0.0

    @classmethod
    def between(cls, source: Array, target: Array) -> "LinearMap":
        """From one covariance to another. Raises `LinAlgError` if either is not finite."""
        if (factor := cholesky(source)) is None:
            raise np.linalg.LinAlgError
        inverse = dtrtri(factor := np.tril(factor), lower=True)[0]
        values, vectors, failed = dsyevd(inverse @ target @ inverse.T)
        if failed or not 0 < values[-1] < np.inf:
            raise np.linalg.LinAlgError
        roots = np.sqrt(np.maximum(values, _ROUNDING * values[-1]))
        matrix = (factor @ vectors * roots) @ (vectors.T @ inverse)
        return cls(matrix, float(np.log(roots).sum()))

    def apply(self, rows: Array) -> Array:
        """To each row."""
        return rows if self.matrix is None else rows @ self.matrix.T

    def after(self, first: "LinearMap") -> "LinearMap":
        """The two in turn."""
        if self.matrix is None or first.matrix is None:
            return first if self.matrix is None else self
        return LinearMap(self.matrix @ first.matrix, self.log_det + first.log_det)


@dataclass(frozen=True, eq=False)
class Matched:
    """The distribution of a residual r of ξ, which the map takes to that of the `modes`."""

    modes: Distribution
    linear_map: LinearMap

    @property
    def covariance(self) -> Array:
        """That of r."""
        return self._inverse @ self.modes.covariance @ self._inverse.T

    def skewness(self) -> Array:
        """That of each entry of r."""
        return self.modes.skewness(self._inverse)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """So many rows of r."""
        return self.modes.draw(count, rng) @ self._inverse.T

    @cached_property
    def _inverse(self) -> Array:
        matrix, size = self.linear_map.matrix, len(self.modes.gaussian)
        if matrix is None:
            return np.eye(size)
        sigma = np.sqrt(self.modes.covariance.diagonal())  # bins may differ in their units
        return sigma[:, None] * scipy.linalg.inv(matrix * sigma / sigma[:, None]) / sigma
