"""The saddlepoint density of a distribution whose cumulant function K is known.

    log p(x) ≈ K(ŝ) - ŝ·x - ½ log det K″(ŝ) - (n/2) log 2π,    where K′(ŝ) = x.

ŝ minimises the convex function K(s) - s·x. No value depends on an earlier call.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from qg_likelihood._support.arrays import Array
from qg_likelihood.maths.quadratic_forms import Distribution, Tilt

#: The search ends when K′ is within so many σ of x. That moves log det K″ by about as much.
_TOLERANCE = 1e-4
#: Data that a distribution could have produced take under 40 steps. At the last step the
#: value is an upper bound, which is then far below that of any fit.
_MOST_STEPS = 400
#: K″ costs a few steps. So BFGS updates it for so many, before it is computed afresh.
_UPDATES = 10
_MOST_HALVINGS = 100


class Saddle(NamedTuple):
    """The tilt whose mean is x, the `rate` ŝ·x - K(ŝ), and ½ log det K″."""

    tilt: Tilt
    rate: float
    log_width: float


def find_saddle(
    distribution: Distribution, x: Array, near: Saddle | None = None, *, rough: bool = False
) -> Saddle | None:
    """Solve K′(s) = x by quasi-Newton steps. None if float64 cannot hold the numbers.

    They start at the saddle of a `near` distribution, if that is better than s = 0. If
    `rough`, the width is that at s = 0, which saves computing K″ at ŝ.
    """
    here, updates = distribution.untilted, 0
    # The inverse of K″ is that of the factor's matrix, plus leftᵀ right.
    left, right = np.empty((2, 2 * _UPDATES, len(x)))

    def solve(vector: Array) -> Array:
        plain = dtrsv(factor, dtrsv(factor, vector, lower=True), lower=True, trans=1)
        return plain + right[:used].dot(vector).dot(left[:used]) if used else plain

    with np.errstate(all="ignore"):  # a step that overflows is refused
        start = near and distribution.tilt(near.tilt.s)
        here = start if start and start.s @ x > start.cumulant else here
        factor = first = cholesky(distribution.hessian(here))
        fresh = True
        for count in range(_MOST_STEPS, -1, -1):
            if factor is None:
                return None
            residual, used = x - here.mean, 2 * updates
            step = solve(residual)
            if not (distance := step.dot(residual)) < math.inf:
                return None
            there = None
            if (
                distance > (_TOLERANCE if fresh else _TOLERANCE / 2) ** 2
                and updates < _UPDATES
                and count
            ):
                there = _descend(distribution, here, step, x, distance)
            settled = rough and distance <= (_TOLERANCE / 2) ** 2
            if there is None and (fresh or settled):
                break
            if there is None:
                factor, fresh, updates = cholesky(distribution.hessian(here)), True, 0
                continue
            moved, change = there.s - here.s, there.mean - here.mean
            image = solve(change)
            here, fresh, updates = there, False, updates + 1
            if not (curvature := moved.dot(change)) > 0:  # which only rounding can cause
                left[used:], right[used:], updates = 0.0, 0.0, _UPDATES
                continue
            other = ((1 + change.dot(image) / curvature) / 2 * moved - image) / curvature
            left[used] = right[used + 1] = other
            left[used + 1] = right[used] = moved
    if (factor := first if rough else factor) is None:
        return None
    rate = float(here.s @ x) - here.cumulant
    return Saddle(here, rate, float(np.log(factor.diagonal()).sum()))


def cholesky(matrix: Array) -> Array | None:
    """L in the lower triangle. The diagonal is raised as far as rounding requires."""
    factor, failed = dpotrf(matrix.T, lower=True, clean=False)
    for lift in 1e-13, 1e-10, 1e-7:
        if failed:
            factor, failed = dpotrf(
                (matrix + np.diag(lift * matrix.diagonal())), lower=True
            )
    return None if failed or not factor.trace() < math.inf else factor


def _descend(
    distribution: Distribution, here: Tilt, step: Array, x: Array, slope: float
) -> Tilt | None:
    """Halve a step until it stays well within K's domain. None if rounding stops it.

    Near the edge of the domain K rises only as a logarithm, but its slope diverges. So a
    step is judged by the slope at its end, which may not have turned up by more than half
    of that at its start.
    """
    length = 1.0
    for _ in range(_MOST_HALVINGS):
        there = distribution.tilt(here.s + length * step)
        if there is not None and (there.mean - x).dot(step) <= slope / 2:
            gain = length * step.dot(x) - there.cumulant + here.cumulant
            if gain > 0 or slope < 1e-3:  # a smaller gain may be lost to rounding
                return there
        length /= 2
    return None
