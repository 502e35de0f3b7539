"""Wigner's d functions, averaged over rings on the sphere."""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dtbtrs

from qg_likelihood._support.arrays import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(2)  # exact for the lowest ℓ


def ring_averages(m: int, n: int, edges: Array, ell_max: int) -> Array:
    """d^ℓ_mn(θ), averaged over the area between each row's two `edges`, in radians.

    (m, n) is (0, 0), (2, 0), (2, 2) or (2, -2). The result has a column for each ℓ from
    0 to `ell_max`. With x = cos θ, both d and its integral I over a ring obey a recurrence:

        a₊ d₊ + (b - x) d + a₋ d₋ = 0,
        (ℓ + 2) a₊ I₊ + b I - (ℓ - 1) a₋ I₋ = -[(1 - x²) d].

    Unlike the closed forms in Legendre polynomials, this cancels nothing at small angles.
    """
    ell, up, b, down = _coefficients(m, n, ell_max)

    @lru_cache(maxsize=1)  # a ring mostly starts where the last one ended
    def boundary_term(theta: float) -> Array:
        lowest = _lowest(m, n, np.sin(theta / 2) ** 2)
        d = _recur(lowest, up, b - np.cos(theta), down, np.zeros(len(ell)))
        return np.sin(theta) ** 2 * d

    averages = np.zeros((len(edges), ell_max + 1))
    for row, (low, high) in zip(averages, edges, strict=True):
        start, end = np.sin(np.array([low, high]) / 2) ** 2  # (1 - x) / 2
        lowest = _lowest(m, n, start + (end - start) * (1 + _NODES) / 2) @ _WEIGHTS / 2
        source = (boundary_term(low) - boundary_term(high)) / (2 * (start - end))
        row[m:] = _recur(lowest, (ell + 2) * up, b, (1 - ell) * down, source)
    return averages


def _coefficients(m: int, n: int, ell_max: int) -> tuple[Array, Array, Array, Array]:
    """ℓ, a₊, b and a₋ of the recurrence."""
    ell = np.arange(m, ell_max + 1.0)
    up = np.sqrt(((ell + 1) ** 2 - m**2) * ((ell + 1) ** 2 - n**2))
    up /= (ell + 1) * (2 * ell + 1)
    down = np.sqrt((ell**2 - m**2) * (ell**2 - n**2)) / np.maximum(ell, 1) / (2 * ell + 1)
    return ell, up, m * n / np.maximum(ell * (ell + 1), 1), down


def _lowest(m: int, n: int, h: Array) -> Array:
    """d at ℓ = m, in terms of h = sin²(θ/2)."""
    norm = np.sqrt(6) if (m, n) == (2, 0) else 1.0
    return norm * h ** ((m - n) // 2) * (1 - h) ** ((m + n) // 2)


def _recur(first: Array, up: Array, middle: Array, down: Array, source: Array) -> Array:
    """Solve up y₊ + middle y + down y₋ = source upwards, as one banded system."""
    banded = np.array([np.append(1.0, up[:-1]), middle, np.append(down[1:], 0.0)])
    return dtbtrs(banded, np.append(first, source[:-1]), uplo="L")[0]
