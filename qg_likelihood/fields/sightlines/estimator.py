"""Estimators of ξ that respect its bounds, and how one responds to signal and noise.

Each divides every lag by the same number. Dividing a lag by its own count of pairs would
be unbiased, but could carry ξ across a bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.errors import InputError


def lag_sums(values: Array, n_lags: int) -> Array:
    """Σ_i g_i g_(i+m) along the last axis, for m below `n_lags`, without wrapping round."""
    n = values.shape[-1]
    if n_lags > 48:
        size = fft.next_fast_len(n + n_lags, real=True)
        return fft.irfft(np.abs(fft.rfft(values, size)) ** 2, size)[..., :n_lags]
    sums = np.zeros((*values.shape[:-1], n_lags))
    for lag in range(min(n, n_lags)):
        sums[..., lag] = np.vecdot(values[..., : n - lag], values[..., lag:])
    return sums


def trend_count(remove_mean: bool, remove_slope: bool) -> int:
    """How many terms of a polynomial each sightline loses."""
    if options.flag(remove_slope, "remove_slope") and not remove_mean:
        raise InputError(
            "a slope cannot be removed while the mean is kept; remove both, or neither."
        )
    if remove_slope:
        return 2
    return 1 if remove_mean else 0


@dataclass(frozen=True)
class Estimator:
    """The lag sums of h = w (g - trend) for one sightline. A masked pixel has w = 0.

    The trend is a polynomial of `n_trends` terms, fitted with the same weights. With q_a
    the weights times polynomials that are orthonormal under them, that makes

        h = w g - Σ_a q_a (q_a · g).
    """

    weights: Array
    n_lags: int
    n_trends: int

    def sums(self, values: Array) -> Array:
        """Σ_i h_i h_(i+m) along the last axis. Masked values must be finite."""
        for polynomial in self._polynomials:
            weighted = self.weights * polynomial
            amount = np.vecdot(values, weighted) / (weighted @ polynomial)
            values = values - amount[..., None] * polynomial
        return lag_sums(values * self.weights, self.n_lags)

    def signal_response(self, size: int) -> Array:
        """The mean of `sums` for a wave of unit variance and random phase.

        There is a row for each of the frequencies π (j + ½) / `size` a pixel, j < `size`.
        With a tilde for the Fourier transform, and u from `_removed`, it is

            cos km Σ_i w_i w_(i+m) - Σ_a Re(ũ_am q̃_a*).
        """
        k = np.pi * (np.arange(size) + 0.5) / size
        response = np.cos(np.outer(k, np.arange(self.n_lags)))
        response *= lag_sums(self.weights, self.n_lags)
        half_step = np.exp(-0.5j * np.pi / size * np.arange(len(self.weights)))

        def transform(rows: Array) -> np.ndarray:
            return fft.fft(rows * half_step, 2 * size)[..., :size]

        conjugates = transform(self._q).conj()
        for lags in self._lag_blocks():
            for u, conjugate in zip(self._removed(lags), conjugates, strict=True):
                response[:, lags] -= (transform(u) * conjugate).real.T
        return response

    def noise_response(self, sigma: Array) -> Array:
        """The mean of `sums` for white noise with this σ in each pixel."""
        response = np.zeros(self.n_lags)
        response[0] = np.sum((self.weights * sigma) ** 2)
        for lags in self._lag_blocks():
            response[lags] -= np.einsum(
                "ami,ai->m", self._removed(lags), self._q * sigma**2
            )
        return response

    @cached_property
    def _polynomials(self) -> Array:
        """1 and x, orthogonal under the weights. One pixel alone has no slope."""
        x = np.arange(len(self.weights), dtype=np.float64)
        both = np.array([np.ones_like(x), x - np.average(x, weights=self.weights)])
        return both[: min(self.n_trends, int(np.count_nonzero(self.weights)))]

    @cached_property
    def _q(self) -> Array:
        weighted = self.weights * self._polynomials
        return weighted / np.sqrt(np.vecdot(weighted, self._polynomials))[:, None]

    def _removed(self, lags: Indices) -> Array:
        """The u_am for which removing the trend lowers lag m by Σ_a (u_am·g)(q_a·g).

        With s_am,i = q_a,(i+m) + q_a,(i-m), they are w s_am - ½ Σ_b (s_am · q_b) q_b.
        """
        q, n, pad = self._q, len(self.weights), self.n_lags
        padded = np.zeros((len(q), n + 2 * pad))
        padded[:, pad:-pad] = q
        pixel = pad + np.arange(n)
        shifted = padded[:, pixel + lags[:, None]] + padded[:, pixel - lags[:, None]]
        return self.weights * shifted - (shifted @ q.T) @ q / 2

    def _lag_blocks(self) -> list[Indices]:
        """The lags, so few at a time that a long sightline's transforms stay small."""
        lags, step = np.arange(self.n_lags), max(1, 2**16 // len(self.weights))
        return [lags[start : start + step] for start in lags[::step]]
