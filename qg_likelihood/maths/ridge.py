"""Least squares whose coefficients are shrunk by as much as the data call for."""

import numpy as np
from scipy.linalg import inv

from qg_likelihood._support.arrays import Array, Indices

#: The group of coefficients that are left free.
FREE = 0


class Ridge:
    """Each group of coefficients has a normal prior, whose width the evidence sets.

    The widths follow MacKay's fixed point (1992, Neural Computation 4, 415), and carry
    over from one `solve` to the next. A group that only fits noise shrinks to nothing.
    """

    def __init__(self, groups: Indices) -> None:
        names, self._groups = np.unique(groups, return_inverse=True)
        self._shrunk = names != FREE
        self._precision = np.where(self._shrunk, 10.0, 1e-9)
        #: How many coefficients the last solution is worth.
        self.effective_count = float(len(groups))

    def solve(self, gram: Array, moments: Array) -> Array:
        """The coefficients, given Xᵀ X and Xᵀ y for measurements y of unit variance."""
        for _ in range(3):
            prior = self._precision[self._groups]
            covariance = inv(gram + np.diag(prior), check_finite=False)
            coefficients = covariance @ moments
            measured = np.bincount(self._groups, 1 - prior * covariance.diagonal())
            size = np.bincount(self._groups, coefficients**2) + 1e-30
            self._precision[self._shrunk] = (measured / size).clip(1e-2, 1e10)[self._shrunk]
        self.effective_count = float(measured.sum())
        return coefficients
