"""A multivariate Gaussian fitted to a sample."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.maths.whitening import whitener


@dataclass(frozen=True)
class Normal:
    """A mean, and the inverse Cholesky factor of the covariance."""

    mean: Array
    inverse_root: Array

    @classmethod
    def fit(cls, samples: Array) -> Self:
        """The maximum-likelihood Gaussian. A singular covariance is refused."""
        mean = samples.mean(axis=0)
        kept, inverse_root = whitener((samples - mean) / np.sqrt(len(samples)))
        redundant = np.ptp(samples, axis=0) == 0
        redundant[np.setdiff1d(np.arange(len(mean)), kept)] = True
        if redundant.any():
            raise InputError(
                f"column {np.argmax(redundant)} of the sample is constant or determined by "
                f"the earlier ones; leave it out."
            )
        return cls(mean, inverse_root)

    def whiten(self, values: Array) -> Array:
        """Residuals that are independent unit normals if the Gaussian is right."""
        return (values - self.mean) @ self.inverse_root.T

    def logpdf(self, values: Array) -> Array:
        """The log-density of each vector on the last axis."""
        peak = np.log(self.inverse_root.diagonal() / np.sqrt(2 * np.pi)).sum()
        return peak - 0.5 * np.sum(self.whiten(values) ** 2, axis=-1)
