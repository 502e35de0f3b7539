"""The wavenumbers at which a field of sightlines needs P(k)."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft
from scipy.special import roots_legendre

from qg_likelihood._support.arrays import Array

#: At this k times its σ, a resolution leaves only exp(-36) of the power.
RESOLVED = 6
_K_STEP = 0.025  # in log k, between the nodes at which the theory gives P
_LOWEST = 1e-8  # where Gauss's points start, as a fraction of the first node
N_LOWEST = 28  # points below that node


def wave_count(n_pixels: int) -> int:
    """How many fast waves make up a sightline."""
    return fft.next_fast_len(max(2 * n_pixels, 64), real=True)


@dataclass(frozen=True, kw_only=True)
class Pixels:
    """What all sightlines of a field share. Here k is in radians per widest pixel.

    A sightline's power ends at `k_max`, or at `reach` radians per pixel of its own.
    """

    longest: int
    k_max: float
    reach: float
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
        """That of the first two powers at ε = 0.9. Above it the rest is under 1e-7."""
        k = self.lowest[0]
        return float((k[1] / k[0]) ** (2 * self.n_trends + 0.1))

    def window(self, k: Array, resolution: float) -> Array:
        """The share of the power at k that reaches a pixel, in units of that pixel."""
        window = np.sinc(k / (2 * np.pi))
        if not self.pixel_window:  # leave only the average over `rebin` point samples
            window /= np.sinc(k / (2 * np.pi * self.rebin))
        return window**2 * np.exp(-(np.minimum(k * resolution, 30) ** 2))


def gauss_in_log(low: float, high: float, count: int) -> tuple[Array, Array]:
    """Points and weights for an integral over k."""
    x, weights = _legendre(count)
    half = math.log(high / low) / 2
    k = low * np.exp(half * (1 + x))
    return k, half * weights * k


_legendre = lru_cache(roots_legendre)
