"""A sightline's pixels as a sum of waves, whose variances follow from P(k).

The pixels have the covariance c(r) = (1/π) ∫ P(k) W²(k) cos kr dk (the paper's equation 6,
with the window W of `Quadrature.window`). Each point of a quadrature rule for that integral
is a wave of random phase and the variance P W² Δk / π.

Evenly spaced *fast* waves cover most of the integral, and are summed by FFT. On their own
they would repeat after four times the sightline's length, which is wrong for a red
spectrum. So the lowest k are handed over smoothly to a few *slow* waves, at the points of
Gauss's rule in log k.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, sparse
from scipy.special import erfc, roots_legendre

from qg_likelihood._support.arrays import Array, Indices, in_row_blocks
from qg_likelihood.fields.sightlines.estimator import Estimator
from qg_likelihood.maths.splines import local_cubics

#: At this k times its σ, a resolution leaves only exp(-36) of the power.
RESOLVED = 6
# The step in log k between the nodes at which the theory gives P. A cubic through them has
# an error of about (n × step)⁴ / 40 for a spectral index n: 1e-6 for n = 3.
_K_STEP = 0.025
_LOWEST = 1e-8  # where Gauss's points start, as a fraction of the first node
N_LOWEST = 28  # points below that node

# The slow waves' share of the power is erfc((k / Δk - 5) / 1.3) / 2, where Δk is the step
# of the fast ones. It is within 3e-8 of 1 at k = 0 and of 0 at their end, 10 Δk. Over a
# width of more than one step, it is smooth enough for the fast waves' midpoint rule.
_HANDOVER, _HANDOVER_WIDTH, _SLOW_END = 5, 1.3, 10
_COARSE = 257  # the slow waves of a long sightline are interpolated from so many points
_COARSE_ALIASES = 512  # and the power that is aliased to its fast waves, from so many


def _fading(steps: np.ndarray) -> Array:
    """One kind of wave's share of the power, so many steps Δk past the handover."""
    return erfc(steps / _HANDOVER_WIDTH) / 2


def wave_count(n_pixels: int) -> int:
    """How many fast waves make up a sightline."""
    return fft.next_fast_len(max(2 * n_pixels, 64), real=True)


@dataclass(frozen=True, kw_only=True)
class Quadrature:
    """The wavenumbers at which a field needs P(k), and the window of its pixels.

    All its sightlines share them. Here k is in radians per widest pixel.

    A sightline's power ends at `k_max`, or at `own_k_max` radians per pixel of its own.
    """

    longest: int
    k_max: float
    own_k_max: float
    pixel_window: bool
    rebin: int
    n_trends: int

    @cached_property
    def wavenumbers(self) -> Array:
        """Where P is needed: Gauss's points below the first node, and then the nodes."""
        return np.append(self.lowest[0], self.nodes)

    @cached_property
    def nodes(self) -> Array:
        """Evenly spaced in log k. Between them, P is interpolated."""
        first = np.pi / (2 * wave_count(self.longest))
        steps = math.ceil(math.log(self.k_max / first) / _K_STEP)
        return np.geomspace(first, self.k_max, steps + 1)

    @cached_property
    def lowest(self) -> tuple[Array, Array]:
        """Gauss's points below the first node, and their weights."""
        return gauss_in_log(_LOWEST * self.nodes[0], self.nodes[0], N_LOWEST)

    def with_lowest_k(self, powers: Array) -> Array:
        """Rows of P, with the integral down to k = 0 added to the first of each.

        P is continued as the power law k^n through its first two values. There the
        estimator's response goes as k^(2 n_trends), so the integral is that of k^(ε - 1)
        with ε = n + 2 n_trends + 1. It is infinite unless ε > 0.
        """
        red = powers[:, 0] > self._red_ratio * powers[:, 1]
        if not red.any():
            return powers
        red &= powers[:, 1] > 0
        k, widths = self.lowest
        slope = np.log(powers[red, 1] / powers[red, 0]) / math.log(k[1] / k[0])
        epsilon = np.maximum(slope + 2 * self.n_trends + 1, 1e-300)
        rest = k[0] * (_LOWEST * self.nodes[0] / k[0]) ** epsilon / epsilon
        powers = powers.copy()
        powers[red, 0] *= np.where(epsilon > 1e-6, 1 + rest / widths[0], np.inf)
        return powers

    @cached_property
    def _red_ratio(self) -> float:
        """P_0 / P_1 at ε = 0.9. For a larger ε, the integral below them is under 1e-7."""
        k = self.lowest[0]
        return float((k[1] / k[0]) ** (2 * self.n_trends + 0.1))

    def window(self, k: Array, resolution: float) -> Array:
        """W²(k), the share of the power at k that is left in a pixel of unit width.

            W² = (sin(k/2) / (k/2))² exp(-k² σ²),    for the resolution σ.

        If the pixel is a mean of b = `rebin` point samples, b sin(k / 2b) is the
        denominator.
        """
        window = np.sinc(k / (2 * np.pi))
        if not self.pixel_window:  # leave only the average over `rebin` point samples
            window /= np.sinc(k / (2 * np.pi * self.rebin))
        return window**2 * np.exp(-(np.minimum(k * resolution, 30) ** 2))


def gauss_in_log(low: float, high: float, count: int) -> tuple[Array, Array]:
    """Points and weights for ∫ f(k) dk, by the Gauss-Legendre rule in log k."""
    x, weights = _legendre(count)
    half = math.log(high / low) / 2
    k = low * np.exp(half * (1 + x))
    return k, half * weights * k


_legendre = lru_cache(roots_legendre)


@dataclass(frozen=True)
class Waves:
    """Those of one sightline, whose pixels are `width` times the widest.

    Here k and the resolution are in units of its own pixels.
    """

    quadrature: Quadrature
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
        resolved = max(
            RESOLVED / max(self.resolution, 1e-300), _SLOW_END * np.pi / self._size
        )
        return min(self.quadrature.k_max * self.width, self.quadrature.own_k_max, resolved)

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
        share = _fading(_HANDOVER - 0.5 - index)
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
        shape = size, len(self.quadrature.wavenumbers)
        matrix = sparse.coo_array((values, (rows, N_LOWEST + cubics.indices)), shape)
        return matrix.toarray() if len(values) > math.prod(shape) / 4 else matrix.tocsr()

    @cached_property
    def _slow(self) -> tuple[Array, Array]:
        """The k of each slow wave, and the matrix from P to its variance."""
        dk = np.pi / self._size
        low, high = self.quadrature.nodes[0] * self.width, min(_SLOW_END * dk, self._k_max)
        middle = gauss_in_log(low, high, 16 + math.ceil(5 * math.log(high / low)))
        k, widths = np.hstack([self.width * np.array(self.quadrature.lowest), middle])
        matrix = np.zeros((len(k), len(self.quadrature.wavenumbers)))
        matrix[:N_LOWEST, :N_LOWEST] = np.eye(N_LOWEST)
        matrix[N_LOWEST:, N_LOWEST:] = self._from_nodes(middle[0]).toarray()
        share = _fading(k / dk - _HANDOVER)
        return k, self._variances(k, widths * share)[:, None] * matrix

    def _variances(self, k: Array, widths: Array) -> Array:
        return widths * self.quadrature.window(k, self.resolution) / (np.pi * self.width)

    def _from_nodes(self, k: Array) -> sparse.csr_array:
        return local_cubics(np.log(self.quadrature.nodes), np.log(k / self.width))

    @cached_property
    def _slow_waves(self) -> Array:
        """Cosines and sines, less the trends, which would swamp the slowest in rounding."""
        x = np.linspace(0, self.n_pixels - 1, min(self.n_pixels, _COARSE))
        phase, n_trends = np.outer(self._slow[0], x), self.quadrature.n_trends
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
