"""A run's prior near one point: where it ends, and how it curves."""

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.diagnostics.run import Run


def leeway(run: Run, point: Array) -> Array:
    """How far each parameter can move down (first row) and up before the prior is zero."""
    shifts = run.bounds() - point
    shifts = np.array([np.minimum(shifts[0], 0), np.maximum(shifts[1], 0)])
    for side in shifts:
        inside, outside = np.zeros_like(side), side.copy()
        walled = run.log_prior(point + np.diag(side * (1 - 1e-12))) == -np.inf
        for _ in range(50 * walled.any()):  # an external prior ends sooner
            middle = (inside + outside) / 2
            allowed = run.log_prior(point + np.diag(middle)) > -np.inf
            inside = np.where(allowed, middle, inside)
            outside = np.where(allowed, outside, middle)
        side[walled] = inside[walled]
    return shifts


def pulls(run: Run, point: Array, steps: Array) -> tuple[Array, Array]:
    """The prior as extra measurements: R and u with log p ≈ -|u - R δ|² / 2 + a constant.

    δ is the move from `point` in units of `steps`, which also serve for the differences.
    There is a row for each direction in which the prior falls off like a Gaussian.
    """
    n, shifts = len(point), np.diag(steps)

    def at(offsets: Array) -> Array:
        return run.log_prior((point + offsets).reshape(-1, n)).reshape(offsets.shape[:-1])

    same, opposite = shifts[:, None] + shifts, shifts[:, None] - shifts
    with np.errstate(invalid="ignore"):  # beside an edge, the prior counts as flat
        gradient = (at(shifts) - at(-shifts)) / 2
        curvature = (at(opposite) + at(-opposite) - at(same) - at(-same)) / 4
    smooth = np.isfinite(curvature.diagonal())
    known = np.isfinite(curvature) & smooth & smooth[:, None]
    values, vectors = np.linalg.eigh(np.where(known, curvature, 0.0))
    counts = values > 1e-9
    root, directions = np.sqrt(values[counts]), vectors.T[counts]
    return root[:, None] * directions, directions @ np.where(smooth, gradient, 0.0) / root
