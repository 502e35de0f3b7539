"""A multivariate Gaussian fitted to a sample."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qg_likelihood.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.forms.gaussian import whitener


@dataclass(frozen=True)
class Normal:
    """A mean, and the inverse Cholesky factor of the covariance."""

    mean: Array
    inverse_root: Array

    @classmethod
    def fit(cls, samples: Array) -> Self:
        """The maximum-likelihood Gaussian."""
        return cls.of(samples.mean(axis=0), np.atleast_2d(np.cov(samples.T, bias=True)))

    @classmethod
    def of(cls, mean: Array, cov: Array) -> Self:
        """The Gaussian with these moments, refusing a singular covariance."""
        kept = np.flatnonzero(cov.diagonal() > 0)
        if len(kept) == len(cov):
            kept, inverse_root = whitener(cov)
        if len(kept) < len(cov):
            raise InputError(
                f"column {np.setdiff1d(np.arange(len(cov)), kept)[0]} of the sample is "
                f"constant or determined by the earlier ones; leave it out."
            )
        return cls(mean, inverse_root)

    def whiten(self, values: Array) -> Array:
        """Residuals that are independent unit normals if the Gaussian is right."""
        return (values - self.mean) @ self.inverse_root.T

    def logpdf(self, values: Array) -> Array:
        """The log-density of each vector on the last axis."""
        peak = np.log(self.inverse_root.diagonal() / np.sqrt(2 * np.pi)).sum()
        return peak - 0.5 * np.sum(self.whiten(values) ** 2, axis=-1)
