"""The mean and covariance of a sample as functions of ξ0 (section 2.4)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support.arrays import Array, as_finite, as_samples, is_increasing
from qg_likelihood.errors import InputError


class BinnedMoments(NamedTuple):
    """Moments in each bin (first axis), with their standard errors."""

    xi0: Array
    size: Array
    mean: Array
    cov: Array
    mean_error: Array
    cov_error: Array


def binned_moments(xi0: ArrayLike, values: ArrayLike, edges: ArrayLike) -> BinnedMoments:
    """The moments of `values` (ξ or y) at the mean ξ0 of each bin.

    The first and last bins take in whatever lies beyond `edges`, so every realisation
    counts. Each bin's linear trend with ξ0 is removed first; otherwise the width of the
    bin would add to the covariance.

    Parameters
    ----------
    xi0
        The zero lag of each realisation.
    values
        One realisation in each row.
    edges
        The increasing edges of the bins in ξ0.

    Returns
    -------
    BinnedMoments
        `xi0`, `size`, `mean`, `cov`, `mean_error` and `cov_error`, with a row for each bin.
    """
    xi0, edges = as_finite(xi0, "xi0"), as_finite(edges, "edges")
    values = as_samples(values, "values")
    if xi0.shape != values.shape[:1]:
        raise InputError(f"xi0 has shape {xi0.shape}; give one for each row of values.")
    if not is_increasing(edges):
        raise InputError("edges must be two or more increasing values of xi0.")
    index = np.digitize(xi0, edges[1:-1])
    counts = np.bincount(index, minlength=len(edges) - 1)
    if counts.min() < 4:
        raise InputError(
            f"xi0 bin {np.argmin(counts)} holds {counts.min()} realisations. Use fewer "
            f"bins, or a larger sample."
        )
    rows = [_moments(xi0[index == i], values[index == i]) for i in range(len(counts))]
    return BinnedMoments(*map(np.array, zip(*rows, strict=True)))


def central_edges(values: Array, tail: float, bins: int) -> Array:
    """Even bins over a sample, leaving out the share `tail` at either end."""
    low, high = np.quantile(values, [tail, 1 - tail])
    return np.linspace(low, high, bins + 1)


def bin_centres(edges: Array) -> Array:
    """The middle of each bin."""
    return (edges[1:] + edges[:-1]) / 2


def _moments(xi0: Array, values: Array) -> tuple:
    size, mean = len(xi0), values.mean(axis=0)
    trend = (xi0 - xi0.mean())[:, None]
    residuals = values - mean - trend @ np.linalg.lstsq(trend, values - mean)[0]
    cov = residuals.T @ residuals / (size - 2)
    spread = (residuals**2).T @ residuals**2 / size - (cov * (size - 2) / size) ** 2
    errors = np.sqrt(cov.diagonal() / size), np.sqrt(np.maximum(spread, 0) / size)
    return xi0.mean(), size, mean, cov, *errors
