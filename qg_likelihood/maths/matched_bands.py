"""Bands of modes matched to a given covariance."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from qg_likelihood._support.arrays import Array
from qg_likelihood.maths.effective_modes import fit_dof
from qg_likelihood.maths.wishart import Bands

#: The most of the variance that the modes may supply in any direction. The rest is
#: Gaussian, which lets a tilt reach every mean, and keeps it from trusting a quiet band
#: more than a mask allows.
MODES_SHARE = 0.95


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
        self.bands = bands = fit_dof(bands, covariance, MODES_SHARE)
        sigma = np.sqrt(covariance.diagonal())
        scale = np.outer(sigma, sigma)
        share, vectors = scipy.linalg.eigh(bands.covariance() / scale, covariance / scale)
        self.whitener, self._covariance = vectors.T / sigma, covariance
        shrink = np.sqrt(MODES_SHARE / np.maximum(share, MODES_SHARE))
        #: From the bands' statistic to its part of z.
        self.response = shrink[:, None] * self.whitener
        self._gaussian = 1 - share.clip(0, MODES_SHARE)
        zero = np.zeros(len(sigma))
        self.origin = Tilted(zero, 0.0, zero, bands.spectra)

    @cached_property
    def log_det_whitener(self) -> float:
        """The log of the Jacobian from x to z."""
        return float(np.linalg.slogdet(self.whitener)[1])

    def with_bands(self, bands: Bands) -> Self:
        """The same response and Gaussian, for other bands."""
        result = copy.copy(self)
        result.bands = bands
        result.origin = self.origin._replace(spectra=bands.spectra)
        return result

    def with_spectra(self, spectra: Array) -> Self:
        """The same, with the bands at other spectra. z is then about their own mean."""
        return self.with_bands(replace(self.bands, spectra=spectra))

    def covariance_along(self, directions: Array) -> Array:
        """The covariance of ``directions @ z``, which is cheap for a few of them."""
        strains = np.array([self.bands.strain(s) for s in directions @ self.response])
        modes = np.einsum("aijb,cijb,b->ac", strains, strains, self.bands.dof / 2)
        return modes + (directions * self._gaussian) @ directions.T

    def mean(self, s: Array, shift: Array) -> Array:
        """The mean z, were the Gaussian tilted by s and the spectra moved by `shift`."""
        return self.response @ self.bands.project(shift) + self._gaussian * s

    def at(self, s: Array) -> Tilted | None:
        """The distribution under the tilt s, or None if that has none."""
        found = self.bands.cumulant(s @ self.response)
        if found is None:
            return None
        cumulant, mean, spectra = found
        shift = self._gaussian * s
        return Tilted(
            s, cumulant + 0.5 * float(s @ shift), self.response @ mean + shift, spectra
        )

    def factor(self, spectra: Array, second: Array | None = None) -> Array | None:
        """The lower Cholesky factor of K″: of the covariance of z, given these spectra."""
        modes = self.response @ self.bands.covariance(spectra, second) @ self.response.T
        try:  # SciPy has a BLAS of its own, whose threads would compete with NumPy's
            factor = np.linalg.cholesky(modes + np.diag(self._gaussian))
        except np.linalg.LinAlgError:
            return None
        return factor if np.isfinite(factor).all() else None

    def draw(self, spectra: Array, rng: np.random.Generator) -> Array:
        """x less its mean, for each set of the bands' spectra on the first axis."""
        z = self.bands.draw(spectra, rng) @ self.response.T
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
