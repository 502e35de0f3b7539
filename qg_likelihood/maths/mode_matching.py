"""Positive mode means that add up to a given ξ."""

import numpy as np
from scipy.linalg import solve_triangular

from qg_likelihood._support.arrays import Array


def match_modes(cosines: Array, shapes: Array, start: Array, xi: Array) -> Array | None:
    """The m with Σ g_n m_n a_n = ξ and 1/m_n = 1/`start`_n + a_n·s for some s, if any.

    Newton's method minimises s·ξ + Σ g_n log m_n, which runs away exactly when no positive
    modes give ξ. Each step starts afresh from a QR factorisation, so it is slow but
    survives any spectrum that float64 can hold. `start` should give about the right ξ0.
    """
    m, g, root = start, shapes, np.sqrt(shapes)
    floor = 1e-17 * start * (g.sum() / g.max())
    for _ in range(300):
        q, upper = np.linalg.qr((m * root)[:, None] * cosines)
        if not upper.diagonal().all():
            break
        gradient = solve_triangular(upper, (m * g) @ cosines - xi, trans="T")
        change, decrement = q @ gradient / root, np.linalg.norm(gradient)
        if decrement < 1e-3:
            return m * (1 - change)  # this satisfies the constraint to rounding
        if not decrement < 1e100:
            break
        # The damped step always descends; longer ones often do better.
        lengths = 2.0 ** np.arange(12) / (1 + decrement)
        lengths = lengths[(1 + lengths * change.min() > 0) | (lengths == lengths[0])]
        growth = np.maximum(np.outer(lengths, change), 1e-15 - 1)
        gain = np.log1p(growth) @ g - lengths * (change @ g - decrement**2)
        m = m / (1 + growth[np.argmax(gain)])
        if (m < floor).any():
            break
    return None
