"""A sightline's pixels as a sum of waves, whose variances follow from P(k).

This is a quadrature rule for the integral over k. Evenly spaced *fast* waves cover most of
it, and are summed by FFT. On their own they would repeat after four times the sightline's
length, which is wrong for a red spectrum. So the lowest k are handed over smoothly to a
few *slow* waves, at the points of Gauss's rule in log k.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse
from scipy.special import erfc

from qg_likelihood._support.arrays import Array, Indices, in_row_blocks
from qg_likelihood.fields.sightlines.estimator import Estimator
from qg_likelihood.fields.sightlines.pixels import (
    N_LOWEST,
    RESOLVED,
    Pixels,
    gauss_in_log,
    wave_count,
)
from qg_likelihood.maths.splines import local_cubics

_COARSE = 257  # the slow waves of a long sightline are interpolated from so many points
_COARSE_ALIASES = 512  # and the power that is aliased to its fast waves, from so many


@dataclass(frozen=True)
class Waves:
    """Those of one sightline, whose pixels are `width` times the widest.

    Here k and the resolution are in units of its own pixels.
    """

    pixels: Pixels
    n_pixels: int
    resolution: float
    width: float

    def response(self, estimator: Estimator) -> Array:
        """The matrix that turns P (rows) into the mean of the lag sums (columns)."""
        fast = estimator.signal_response(self._size)
        slow = in_row_blocks(
            lambda rows: estimator.sums(self._spread(rows)),
            self._slow_waves,
            rows=2**19 // self.n_pixels,
        )
        response = self._fast.T @ fast + self._slow[1].T @ slow.sum(axis=0)
        if self._aliased:
            to_waves, from_powers = self._aliased
            response += from_powers.T @ (to_waves.T @ fast)
        return response

    def amplitudes(self, powers: Array) -> tuple[Array, Array]:
        """The scatter of the fast and of the slow waves, for each row of P."""
        fast, slow = powers @ self._fast.T, powers @ self._slow[1].T
        if self._aliased:
            to_waves, from_powers = self._aliased
            fast += powers @ from_powers.T @ to_waves.T
        # Interpolation can take a vanishing power just below zero.
        return np.sqrt(np.maximum(fast, 0)), np.sqrt(np.maximum(slow, 0))

    def draw(
        self, amplitudes: tuple[Array, Array], count: int, rng: np.random.Generator
    ) -> Array:
        """`count` rows of pixels. The `amplitudes` have a row for each, or one for all."""
        fast, slow = (rng.standard_normal((2, count, a.shape[1])) for a in amplitudes)
        fast *= amplitudes[0]
        slow *= amplitudes[1]
        pixels = fft.dct(fast[0], overwrite_x=True)[:, : self.n_pixels]
        pixels[:, 1:] += fft.dst(fast[1], overwrite_x=True)[:, : self.n_pixels - 1]
        waves = self._slow_waves.reshape(2 * slow.shape[2], -1)
        return pixels / 2 + self._spread(np.hstack([*slow]) @ waves)

    @cached_property
    def _size(self) -> int:
        return wave_count(self.n_pixels)

    @cached_property
    def _k_max(self) -> float:
        resolved = max(RESOLVED / max(self.resolution, 1e-300), 10 * np.pi / self._size)
        return min(self.pixels.k_max * self.width, self.pixels.reach, resolved)

    @cached_property
    def _smooth_zones(self) -> int:
        """How many whole zones of width π beyond the first are summed on a coarse grid."""
        is_long = self._size > 2 * _COARSE_ALIASES
        return max(int(self._k_max / np.pi) - 1, 0) if is_long else 0

    @cached_property
    def _fast(self) -> Array | sparse.csr_array:
        """From P to the variance of each fast wave, but for what is `_aliased`."""
        size, dk = self._size, np.pi / self._size
        end, resume = math.ceil(self._k_max / dk - 1e-9), size * (1 + self._smooth_zones)
        index = np.append(np.arange(min(size, end)), np.arange(resume, end))
        share = erfc((4.5 - index) / 1.3) / 2
        return self._folded(index, size, share)

    @cached_property
    def _aliased(self) -> tuple[sparse.csr_array, Array | sparse.csr_array] | None:
        """Two factors of what the `_smooth_zones` add to `_fast`."""
        if not self._smooth_zones:
            return None
        size, coarse = self._size, _COARSE_ALIASES
        k, coarse_k = ((np.arange(n) + 0.5) / n for n in (size, coarse))
        index = np.arange(coarse, coarse * (1 + self._smooth_zones))
        return local_cubics(coarse_k, k), self._folded(index, coarse, coarse / size)

    def _folded(
        self, index: Indices, size: int, share: Array | float
    ) -> Array | sparse.csr_array:
        """From P to `size` waves, to each of which these cells in k add their aliases."""
        dk = np.pi / size
        k, wave = dk * (index + 0.5), index % (2 * size)
        widths = np.minimum(self._k_max - dk * index, dk)  # the last cell may be cut
        cubics = self._from_nodes(k)
        values = cubics.data * np.repeat(self._variances(k, widths * share), 4)
        rows = np.repeat(np.minimum(wave, 2 * size - 1 - wave), 4)
        shape = size, len(self.pixels.wavenumbers)
        matrix = sparse.coo_array((values, (rows, N_LOWEST + cubics.indices)), shape)
        return matrix.toarray() if len(values) > math.prod(shape) / 4 else matrix.tocsr()

    @cached_property
    def _slow(self) -> tuple[Array, Array]:
        """The k of each slow wave, and the matrix from P to its variance."""
        dk = np.pi / self._size
        low, high = self.pixels.nodes[0] * self.width, min(10 * dk, self._k_max)
        middle = gauss_in_log(low, high, 16 + math.ceil(5 * math.log(high / low)))
        k, widths = np.hstack([self.width * np.array(self.pixels.lowest), middle])
        matrix = np.zeros((len(k), len(self.pixels.wavenumbers)))
        matrix[:N_LOWEST, :N_LOWEST] = np.eye(N_LOWEST)
        matrix[N_LOWEST:, N_LOWEST:] = self._from_nodes(middle[0]).toarray()
        share = erfc((k / dk - 5) / 1.3) / 2
        return k, self._variances(k, widths * share)[:, None] * matrix

    def _variances(self, k: Array, widths: Array) -> Array:
        return widths * self.pixels.window(k, self.resolution) / (np.pi * self.width)

    def _from_nodes(self, k: Array) -> sparse.csr_array:
        return local_cubics(np.log(self.pixels.nodes), np.log(k / self.width))

    @cached_property
    def _slow_waves(self) -> Array:
        """Cosines and sines, less the trends, which would swamp the slowest in rounding."""
        x = np.linspace(0, self.n_pixels - 1, min(self.n_pixels, _COARSE))
        phase, n_trends = np.outer(self._slow[0], x), self.pixels.n_trends
        cosines = -2 * np.sin(phase / 2) ** 2 if n_trends else np.cos(phase)
        sines = np.sin(phase)
        if n_trends > 1:
            sines = np.where(phase < 1e-3, -phase * phase * phase / 6, sines - phase)
        return np.array([cosines, sines])

    def _spread(self, coarse: Array) -> Array:
        return coarse if self.n_pixels <= _COARSE else coarse @ self._to_pixels

    @cached_property
    def _to_pixels(self) -> sparse.csc_array:
        x = np.arange(self.n_pixels, dtype=np.float64)
        return local_cubics(np.linspace(0, x[-1], _COARSE), x).T
