"""A run's prior near one point: where it ends, and how it curves."""

from collections.abc import Callable

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.diagnostics.run import Run


def leeway(run: Run, point: Array) -> Array:
    """How far each parameter can move down (first row) and up before the prior is zero."""
    shifts = np.where(
        np.isinf(run.support()),
        2 * (run.bounds() - run.bounds().mean(axis=0)),
        run.support() - point,
    )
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
    gradient, curvature = differences(
        lambda moves: run.log_prior(point + moves * steps), len(point)
    )
    values, vectors = np.linalg.eigh(curvature)
    counts = values > 1e-9
    root, directions = np.sqrt(values[counts]), vectors.T[counts]
    return root[:, None] * directions, directions @ gradient / root


def differences(function: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
    """The gradient and minus the Hessian at zero, by unit steps. It takes rows of moves.

    Along an axis where it soon falls to -inf, the gradient is one-sided and the Hessian 0.
    """
    axes, (i, j) = np.eye(size), np.triu_indices(size, 1)
    both = axes[i] + axes[j]
    values = function(np.vstack([np.zeros(size), axes, -axes, both, -both]))
    with np.errstate(invalid="ignore"):
        up, down, rest = np.split(values[1:] - values[0], [size, 2 * size])
        along = up + down
        across = (np.sum(np.split(rest, 2), axis=0) - along[i] - along[j]) / 2
    sides = np.isfinite([up, down])
    gradient = np.where(sides, [up, -down], 0.0).sum(axis=0) / sides.sum(axis=0).clip(1)
    hessian = np.diag(along)
    hessian[i, j] = hessian[j, i] = across
    return gradient, np.where(np.isfinite(hessian), -hessian, 0.0)
