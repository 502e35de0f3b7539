"""Bands of modes matched to a given covariance, and the tilt that moves their mean."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qg_likelihood._support.arrays import Array
from qg_likelihood.maths.wishart import Bands

#: The most of the variance that the modes may supply in any direction. The rest is
#: Gaussian, which lets a tilt reach every mean.
MODES_SHARE = 0.98
#: A solution's mean is this close to its target, in units of the scatter.
_TOLERANCE = 1e-7
#: No tilt is sought beyond this many σ, where float64 cannot tell it from K's edge.
FARTHEST = 1e7
_QUICK_PASSES, _NEWTON_STEPS = 80, 400


class Tilted(NamedTuple):
    """A tilt s, with K(s), K′(s) and the spectra of the bands under it."""

    s: Array
    cumulant: float
    mean: Array
    spectra: Array

    def objective(self, target: Array) -> float:
        """K - s·target, which is least where the mean is the target."""
        return self.cumulant - float(self.s @ target)


class MatchedBands:
    """The bands' statistic plus an independent Gaussian, with exactly this covariance.

    Everything is in coordinates z = `whitener` @ x, where the given covariance is 1 and
    the bands' is diagonal. Where the bands' exceeds `MODES_SHARE`, they are shrunk.
    """

    def __init__(self, bands: Bands, covariance: Array) -> None:
        self.bands = bands
        sigma = np.sqrt(covariance.diagonal())
        scale = np.outer(sigma, sigma)
        share, vectors = scipy.linalg.eigh(bands.covariance() / scale, covariance / scale)
        self.whitener, self._covariance = vectors.T / sigma, covariance
        #: The part of each coordinate's variance that is the modes'.
        self.share = share.clip(0, MODES_SHARE)
        self._shrink = np.sqrt(MODES_SHARE / np.maximum(share, MODES_SHARE))
        self._response = self._shrink[:, None] * self.whitener
        self._gaussian = 1 - self.share
        zero = np.zeros(len(sigma))
        self._origin = Tilted(zero, 0.0, zero, bands.spectra)

    @cached_property
    def log_det_whitener(self) -> float:
        """The log of the Jacobian from x to z."""
        return float(np.linalg.slogdet(self.whitener)[1])

    def at(self, s: Array) -> Tilted | None:
        """The distribution under the tilt s, or None if that has none."""
        found = self.bands.cumulant(s @ self._response)
        if found is None:
            return None
        cumulant, mean, spectra = found
        shift = self._gaussian * s
        return Tilted(
            s, cumulant + 0.5 * float(s @ shift), self._response @ mean + shift, spectra
        )

    def factor(self, tilted: Tilted) -> Array | None:
        """The lower Cholesky factor of K″, the covariance of z under a tilt."""
        modes = self._response @ self.bands.covariance(tilted.spectra) @ self._response.T
        factor, failed = scipy.linalg.lapack.dpotrf(
            modes + np.diag(self._gaussian), lower=1
        )
        return None if failed or not np.isfinite(factor).all() else factor

    def draw(self, spectra: Array, rng: np.random.Generator) -> Array:
        """x less its mean, for each set of the bands' spectra on the first axis."""
        z = self.bands.draw(spectra, rng) @ self._response.T
        z += np.sqrt(self._gaussian) * rng.standard_normal(z.shape)
        return z @ self._colouring

    def draw_at(self, spectra: Array, count: int, rng: np.random.Generator) -> Array:
        """`draw`, so many times for one set of spectra."""
        sizes = np.diff([*range(0, count, max(1, 2**21 // max(spectra.size, 1))), count])
        blocks = [
            self.draw(np.broadcast_to(spectra, (n, *spectra.shape)), rng) for n in sizes
        ]
        return np.concatenate(blocks)

    def skewness(self) -> Array:
        """That of each x, from the second difference of K′ along it."""
        directions = self._colouring.T / np.sqrt(self._covariance.diagonal())[:, None]
        result = np.zeros(len(directions))
        for row, s in enumerate(directions):
            up, down = self.at(1e-3 * s), self.at(-1e-3 * s)
            result[row] = s @ (up.mean + down.mean) * 1e6 if up and down else np.inf
        return result

    @cached_property
    def _colouring(self) -> Array:
        return self.whitener @ self._covariance

    def solve(self, target: Array) -> Tilted | None:
        """The tilt whose mean z is `target`. None only if that is absurdly far away."""
        with np.errstate(all="ignore"):  # a step that overflows is refused
            if not np.abs(target).max() < FARTHEST:
                return None
            return self._quasi_newton(target) or self._follow_path(target)

    def _quasi_newton(self, target: Array) -> Tilted | None:
        """BFGS, which needs no Hessian: at the origin that is 1. None if it is too slow."""
        here, residual = self._origin, target
        left, right = np.empty((2, 2 * _QUICK_PASSES, len(target)))
        direction, length = target, 1.0
        for used in range(0, 2 * _QUICK_PASSES, 2):
            if residual @ residual < _TOLERANCE**2:
                return here
            there = self._descend(here, direction, target, min(1.0, 4 * length))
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
            left[used], left[used + 1], right[used], right[used + 1] = (
                other,
                step,
                step,
                other,
            )
            here, residual = there, target - there.mean
            direction = residual + (right[: used + 2] @ residual) @ left[: used + 2]
        return None

    def _follow_path(self, target: Array) -> Tilted | None:
        """Newton's method, on a target that moves out in stages.

        Aimed at a distant target at once, its steps would jam against the edge of K's
        domain. Near the path of solutions they do not.
        """
        here, part = self._origin, min(1.0, 3 / float(np.linalg.norm(target)))
        previous = math.inf
        for _ in range(_NEWTON_STEPS):
            if (factor := self.factor(here)) is None:
                return None
            newton = _solver(factor)
            decrement = _decrement(newton, part * target - here.mean)
            if part == 1 and (decrement < _TOLERANCE or previous / 2 < decrement < 1e-2):
                return here  # in the second case, rounding allows no better
            previous = decrement if part == 1 else math.inf
            if part < 1 and decrement < 1:
                part = min(1.0, 3 * part)
            aim = part * target
            if (there := self._descend(here, newton(aim - here.mean), aim, 1.0)) is None:
                return here if part == 1 and decrement < 1e-2 else None
            here = there
        return None

    def _descend(
        self, here: Tilted, direction: Array, target: Array, length: float
    ) -> Tilted | None:
        """Halve a step until it stays in K's domain, and lowers the objective."""
        slope, start = (target - here.mean) @ direction, here.objective(target)
        for _ in range(60):
            there = self.at(here.s + length * direction)
            # K is convex, so a slope that still falls shows a descent that rounding hides.
            if there is not None and (
                there.objective(target) <= start - 0.1 * length * slope + 1e-11 * abs(start)
                or (target - there.mean) @ direction >= 0
            ):
                return there
            length /= 2
        return None


def _solver(factor: Array) -> Callable[[Array], Array]:
    return lambda vector: scipy.linalg.cho_solve((factor, True), vector, check_finite=False)


def _decrement(newton: Callable[[Array], Array], residual: Array) -> float:
    """The distance to the target, in units of the scatter under the present tilt."""
    return math.sqrt(max(float(residual @ newton(residual)), 0.0))
