"""Solving K′(s) = target for bands of modes, near the fiducial or far from it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import scipy.linalg

from qg_likelihood._support.arrays import Array
from qg_likelihood.maths.matched_bands import MatchedBands, Tilted

#: A solution's mean is about this close to its target, in units of the scatter.
_TOLERANCE = 1e-7
#: No tilt is sought beyond this many σ, where float64 cannot tell it from K's edge.
FARTHEST = 1e7
_QUICK_PASSES, _NEWTON_STEPS = 60, 150


def solve_tilt(model: MatchedBands, target: Array) -> Tilted | None:
    """The tilt whose mean z is `target`. None only if that is absurdly far away."""
    with np.errstate(all="ignore"):  # a step that overflows is refused
        if not np.abs(target).max() < FARTHEST:
            return None
        return _quasi_newton(model, target) or _interior_point(model, target)


def _quasi_newton(model: MatchedBands, target: Array) -> Tilted | None:
    """BFGS, which needs no Hessian: at the origin that is 1. None if it is too slow."""
    here, residual = model.origin, target
    left, right = np.empty((2, 2 * _QUICK_PASSES, len(target)))
    direction, length = target, 1.0
    for used in range(0, 2 * _QUICK_PASSES, 2):
        if residual @ residual < (100 * _TOLERANCE) ** 2:  # the last step needs no pass
            rise = float(direction @ (here.mean + target)) / 2
            return Tilted(here.s + direction, here.cumulant + rise, target, here.spectra)
        there = _descend(model, here, direction, target, min(1.0, 4 * length))
        if there is None:
            return None
        step, change = there.s - here.s, there.mean - here.mean
        curvature = step @ change
        if not curvature > 0:
            return None
        length = math.sqrt((step @ step) / (direction @ direction))
        # The inverse Hessian is 1 + leftᵀ right, and gains two rows at each pass.
        image = change + (right[:used] @ change) @ left[:used]
        other = ((1 + change @ image / curvature) / 2 * step - image) / curvature
        left[used : used + 2], right[used : used + 2] = (other, step), (step, other)
        here, residual = there, target - there.mean
        direction = residual + (right[: used + 2] @ residual) @ left[: used + 2]
    return None


def _interior_point(model: MatchedBands, target: Array) -> Tilted | None:
    """The end of `_central_path`; or, where rounding stops that, a point close to it."""
    size, previous, close = float(target @ target), math.inf, None
    with suppress(np.linalg.LinAlgError):
        for s, mu, newton_step in islice(_central_path(model, target), _NEWTON_STEPS):
            if mu > 1e-8 * max(size, 1e6) or (here := model.at(s)) is None:
                continue
            close, distance = here, math.sqrt(abs((target - here.mean) @ newton_step))
            if distance < _TOLERANCE or (mu < _TOLERANCE**2 and distance > previous / 2):
                break
            previous = distance
    return close


def _central_path(
    model: MatchedBands, target: Array
) -> Iterator[tuple[Array, float, Array]]:
    """Each s, μ and Newton step of a primal-dual method with Mehrotra's corrector.

    Newton's method alone jams against the edge of K's domain. This one solves

        mean(s, Y) = target,    Y (1 - X) = ν + μ

    for s and for a matrix Y in each band, while μ falls to 0 and holds it off the edge.
    """
    bands, one = model.bands, np.eye(len(model.bands.spectra))
    dof, s, mu = bands.dof[:, None, None], model.origin.s, float(target @ target)
    dual = (dof + mu) * one

    def strain(s: Array) -> Array:
        return np.moveaxis(bands.strain(s @ model.response), -1, 0)

    def spectra(relative: Array) -> Array:
        return bands.coloured(np.moveaxis(relative, 0, -1))

    def step(aim: Array, factor: Array) -> tuple[Array, Array, Array, float]:
        """The changes of s, X and Y that give Y (1 - X) = aim, and how far they may go."""
        settled = _symmetric(aim @ inverse)
        residual = target - model.mean(s, spectra(settled / dof - one))
        direction = scipy.linalg.cho_solve((factor, True), residual, check_finite=False)
        change = strain(direction)
        shift = settled - dual + _symmetric(dual @ change @ inverse)
        return direction, change, shift, min(_inside(slack, -change), _inside(dual, shift))

    while True:
        slack = one - strain(s)
        inverse = np.asarray(np.linalg.inv(slack), np.float64)
        if (factor := model.factor(spectra(inverse), spectra(dual / dof))) is None:
            return
        direction, change, shift, length = step(dof * one, factor)
        yield s, mu, direction
        kept = max((1 - length) ** 2, 0.01)
        aim = (dof + kept * mu) * one + shift @ change
        direction, _, shift, length = step(aim, factor)
        s, dual = s + length * direction, dual + length * shift
        mu *= 1 - length * (1 - kept)


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _inside(matrices: Array, changes: Array) -> float:
    """How much of the changes, up to all, leaves the matrices well positive definite."""
    whiten = np.linalg.inv(np.linalg.cholesky(matrices))
    fall = -np.linalg.eigvalsh(whiten @ changes @ whiten.mT).min(initial=0)
    return 0.9 / max(float(fall), 0.9)


def _descend(
    model: MatchedBands, here: Tilted, direction: Array, target: Array, length: float
) -> Tilted | None:
    """Halve a step until it stays in K's domain, and lowers the objective."""
    slope, start = (target - here.mean) @ direction, here.objective(target)
    for _ in range(60):
        there = model.at(here.s + length * direction)
        # K is convex, so a slope that still falls shows a descent that rounding hides.
        if there is not None and (
            there.objective(target) <= start - 0.1 * length * slope + 1e-11 * abs(start)
            or (target - there.mean) @ direction >= 0
        ):
            return there
        length /= 2
    return None
