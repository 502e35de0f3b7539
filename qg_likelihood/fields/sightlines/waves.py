"""A sightline's pixels as a sum of waves, whose variances follow from P(k).

This is a quadrature rule for the integral over k. Evenly spaced *fast* waves cover most of
it, and are summed by FFT. On their own they would repeat after four times the sightline's
length, which is wrong for a red spectrum. So the lowest k are handed over smoothly to a
few *slow* waves, at the points of Gauss's rule in log k.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, sparse
from scipy.special import erfc, roots_legendre

from qg_likelihood._support.arrays import Array, in_row_blocks
from qg_likelihood.fields.sightlines.estimator import masked_lag_sums, signal_response
from qg_likelihood.maths.splines import local_cubics

_K_STEP = 0.025  # in log k, between the nodes at which the theory gives P
_LOWEST = 1e-8  # where the integral starts, as a fraction of the first node
_N_LOWEST = 28  # points below that node
_COARSE = 257  # the slow waves of a long sightline are interpolated from so many points


def wave_count(n_pixels: int) -> int:
    """How many fast waves make up a sightline."""
    return fft.next_fast_len(max(2 * n_pixels, 64), real=True)


@dataclass(frozen=True, kw_only=True)
class Pixels:
    """What all sightlines of a field share. Here k is in radians per pixel."""

    longest: int
    k_max: float
    pixel_window: bool
    rebin: int

    @cached_property
    def wavenumbers(self) -> Array:
        """Where P is needed: Gauss's points below the first node, and then the nodes."""
        return np.append(self._lowest[0], self._nodes)

    @cached_property
    def _nodes(self) -> Array:
        first = np.pi / (2 * wave_count(self.longest))
        steps = math.ceil(math.log(self.k_max / first) / _K_STEP)
        return np.geomspace(first, self.k_max, steps + 1)

    @cached_property
    def _lowest(self) -> tuple[Array, Array]:
        return _gauss_in_log(_LOWEST * self._nodes[0], self._nodes[0], _N_LOWEST)

    def waves(self, n_pixels: int, resolution: float) -> "Waves":
        """The waves of a sightline of this length and resolution."""
        size = wave_count(n_pixels)
        dk = np.pi / size

        def variances(k: Array, widths: Array, *, slow: bool) -> sparse.dia_array:
            share = erfc((k / dk - 5) / (1.3 if slow else -1.3)) / 2
            return sparse.diags_array(widths * share * self._window(k, resolution) / np.pi)

        # Beyond the Nyquist frequency, each k adds to the wave that it is an alias of.
        index = np.arange(math.ceil(self.k_max / dk - 1e-9))
        k, wave = dk * (index + 0.5), index % (2 * size)
        aliases = np.ones(len(k)), (np.minimum(wave, 2 * size - 1 - wave), index)
        widths = np.minimum(self.k_max - dk * index, dk)  # the last cell may be cut
        fast = sparse.csr_array(aliases, (size, len(k))) @ variances(k, widths, slow=False)
        fast = sparse.hstack(
            [sparse.csr_array((size, _N_LOWEST)), fast @ self._from_nodes(k)]
        )

        low, high = self._nodes[0], min(10 * dk, self.k_max)
        middle = _gauss_in_log(low, high, 16 + math.ceil(5 * math.log(high / low)))
        k, widths = np.hstack([self._lowest, middle])
        slow = sparse.block_diag([sparse.eye_array(_N_LOWEST), self._from_nodes(middle[0])])
        slow = variances(k, widths, slow=True) @ slow
        return Waves(n_pixels, fast.tocsr(), slow.tocsr(), k)

    def _from_nodes(self, k: Array) -> sparse.csr_array:
        return local_cubics(np.log(self._nodes), np.log(k))

    def _window(self, k: Array, resolution: float) -> Array:
        """The share of the power at k that reaches a pixel."""
        window = np.sinc(k / (2 * np.pi))
        if not self.pixel_window:  # leave only the average over `rebin` point samples
            window /= np.sinc(k / (2 * np.pi * self.rebin))
        return window**2 * np.exp(-(np.minimum(k * resolution, 30) ** 2))


@dataclass(frozen=True)
class Waves:
    """`fast` and `slow` turn P at `Pixels.wavenumbers` into the variance of each wave."""

    n_pixels: int
    fast: sparse.csr_array
    slow: sparse.csr_array
    slow_k: Array

    def response(self, good: Array, n_lags: int, *, remove_mean: bool) -> Array:
        """The matrix that turns P (rows) into the mean of `masked_lag_sums` (columns)."""
        fast = signal_response(good, n_lags, self.fast.shape[0], remove_mean=remove_mean)
        slow = in_row_blocks(
            lambda rows: masked_lag_sums(
                self._spread(rows), good, n_lags, remove_mean=remove_mean
            ),
            self._slow_waves,
            rows=2**22 // self.n_pixels,
        )
        return self.fast.T @ fast + self.slow.T @ slow.sum(axis=0)

    def draw(self, powers: Array, count: int, rng: np.random.Generator) -> Array:
        """`count` rows of pixels. `powers` has a row for each, or one for all."""

        def amplitudes(variances: sparse.csr_array) -> Array:
            """Those of the cosines and of the sines."""
            normals = rng.standard_normal((2, count, variances.shape[0]))
            # Interpolation can take a vanishing power just below zero.
            normals *= np.sqrt(np.maximum(variances @ powers.T, 0)).T
            return normals

        cosines, sines = amplitudes(self.fast)
        pixels = fft.dct(cosines, overwrite_x=True)[:, : self.n_pixels]
        pixels[:, 1:] += fft.dst(sines, overwrite_x=True)[:, : self.n_pixels - 1]
        waves = self._slow_waves.reshape(2 * len(self.slow_k), -1)
        slow = np.hstack([*amplitudes(self.slow)])
        return pixels / 2 + self._spread(slow @ waves)

    @cached_property
    def _slow_waves(self) -> Array:
        x = np.linspace(0, self.n_pixels - 1, min(self.n_pixels, _COARSE))
        phase = np.outer(self.slow_k, x)
        return np.array([np.cos(phase), np.sin(phase)])

    def _spread(self, coarse: Array) -> Array:
        return coarse if self.n_pixels <= _COARSE else coarse @ self._to_pixels

    @cached_property
    def _to_pixels(self) -> sparse.csc_array:
        x = np.arange(self.n_pixels, dtype=np.float64)
        return local_cubics(np.linspace(0, x[-1], _COARSE), x).T


def _gauss_in_log(low: float, high: float, count: int) -> tuple[Array, Array]:
    """Points and weights for an integral over k."""
    x, weights = _legendre(count)
    half = math.log(high / low) / 2
    k = low * np.exp(half * (1 + x))
    return k, half * weights * k


_legendre = lru_cache(roots_legendre)
