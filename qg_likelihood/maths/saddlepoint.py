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

#: The search ends when K′ is within so many σ of x, as an rms over its entries. The errors
#: in log L have either sign, and so add up to a few times as much.
_TOLERANCE = 1e-4
#: K″ costs about a step for each so many entries, and at least a few. BFGS updates it for
#: a round of as many steps, before it is computed afresh.
_ENTRIES_A_STEP, _FEWEST_STEPS = 100, 4
#: Data that a distribution could have produced take under 10 rounds. After the last, the
#: value is an upper bound, which is then far below that of any fit.
_MOST_ROUNDS = 100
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
    here = distribution.untilted
    with np.errstate(all="ignore"):  # a step that overflows is refused
        start = near and distribution.retilt(near.tilt)
        here = start if start and start.s @ x > start.cumulant else here
        factor = first = cholesky(distribution.hessian(here))
        for _ in range(_MOST_ROUNDS):
            if (
                factor is None
                or (found := _quasi_newton(distribution, x, here, factor)) is None
            ):
                return None
            there, settled = found
            if there is here:
                break
            here = there
            if rough and settled:
                break
            factor = cholesky(distribution.hessian(here))
    if (factor := first if rough else factor) is None:
        return None
    rate = float(here.s @ x) - here.cumulant
    return Saddle(here, rate, float(np.log(factor.diagonal()).sum()))


def _quasi_newton(
    distribution: Distribution, x: Array, here: Tilt, factor: Array
) -> tuple[Tilt, bool] | None:
    """A round of BFGS steps, from the `factor` of K″; and whether they have converged."""
    # The inverse of K″ is that of the factor's matrix, plus leftᵀ right.
    left, right = np.empty((2, 2 * max(len(x) // _ENTRIES_A_STEP, _FEWEST_STEPS), len(x)))

    def solve(vector: Array) -> Array:
        return dtrsv(factor, dtrsv(factor, vector, lower=True), lower=True, trans=1)

    step = solve(residual := x - here.mean)
    for used in range(0, len(left), 2):
        if not (distance := step.dot(residual)) < math.inf:
            return None
        if distance <= len(x) * _TOLERANCE**2:
            return here, True
        if (there := _descend(distribution, here, step, x, distance)) is None:
            break
        moved, change, here = there.s - here.s, there.mean - here.mean, there
        if not (curvature := moved.dot(change)) > 0:  # which only rounding can cause
            break
        residual = x - here.mean
        following = solve(residual) + right[:used].dot(residual).dot(left[:used])
        image = step - following
        other = ((1 + change.dot(image) / curvature) / 2 * moved - image) / curvature
        left[used] = right[used + 1] = other
        left[used + 1] = right[used] = moved
        step = following + other * moved.dot(residual) + moved * other.dot(residual)
    return here, False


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
