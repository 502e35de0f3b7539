"""How far a sample is from Gaussian, by its third and fourth moments (section 3.1)."""

import numpy as np

from qg_likelihood._support.arrays import Array

#: `non_gaussianity` looks at no more rows and columns than these, for speed.
MOST_ROWS, MOST_COLUMNS = 20_000, 16


def mardia_of_whitened(z: Array) -> tuple[float, float]:
    """Mardia's multivariate skewness and kurtosis, both zero for a Gaussian.

    The skewness is a sum of (z_i·z_j)³ over all pairs of rows. That equals the sum of the
    squared third moments <z_a z_b z_c>², which is linear in the sample size.
    """
    count, d = z.shape
    skew = sum(np.sum(((z.T * column) @ z / count) ** 2) for column in z.T)
    return float(skew), float(np.mean(np.sum(z**2, axis=1) ** 2) - d * (d + 2))


def non_gaussianity(samples: Array) -> Array:
    """The root-mean-square skewness and excess kurtosis of the columns; Mardia's two."""
    samples = samples[:MOST_ROWS, :MOST_COLUMNS]
    centred = samples - samples.mean(axis=0)
    standard = centred / centred.std(axis=0)
    moments = np.array([np.mean(standard**3, axis=0), np.mean(standard**4, axis=0) - 3])
    whitened = np.linalg.qr(standard).Q * np.sqrt(len(samples))
    return np.append(np.sqrt(np.mean(moments**2, axis=1)), mardia_of_whitened(whitened))


def gaussian_floor(rows: int, columns: int) -> Array:
    """What `non_gaussianity` gives on average for a Gaussian sample of this shape."""
    n, d = min(rows, MOST_ROWS), min(columns, MOST_COLUMNS)
    mardia = d * (d + 1) * (d + 2) / n, -2 * d * (d + 2) / (n + 1)
    return np.array([np.sqrt(6 / n), np.sqrt(24 / n), *mardia])
