"""Estimators of ξ that respect its bounds, and how one responds to signal and noise.

Each divides every lag by the same number. Dividing a lag by its own count of pairs would
be unbiased, but could carry ξ across a bound.
"""

import numpy as np
from scipy import fft

from qg_likelihood._support.arrays import Array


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


def masked_lag_sums(values: Array, good: Array, n_lags: int, *, remove_mean: bool) -> Array:
    """`lag_sums` over the pixels where `good` is 1. Those where it is 0 must be finite."""
    if remove_mean:
        values = values - (np.vecdot(values, good) / good.sum())[..., None]
    return lag_sums(values * good, n_lags)


def signal_response(good: Array, n_lags: int, size: int, *, remove_mean: bool) -> Array:
    """The mean of `masked_lag_sums` for a wave of unit variance and random phase.

    There is a row for each of the frequencies π (j + ½) / `size` a pixel, with j < `size`.
    With w the mask, N = Σ w and u_i = w_i (w_(i+m) + w_(i-m)), removing the mean gives

        pairs_m cos km - Re(ũ w̃*) / N + pairs_m |w̃|² / N².
    """
    k, pairs = np.pi * (np.arange(size) + 0.5) / size, lag_sums(good, n_lags)
    response = pairs * np.cos(np.outer(k, np.arange(n_lags)))
    if remove_mean:
        half_step = np.exp(-0.5j * np.pi / size * np.arange(len(good)))
        w = fft.fft(good * half_step, 2 * size)[:size] / good.sum()
        for lag in range(n_lags):
            u = fft.fft(_partners(good, lag) * half_step, 2 * size)[:size]
            response[:, lag] += ((pairs[lag] * w - u) * w.conj()).real
    return response


def noise_response(good: Array, sigma: Array, n_lags: int, *, remove_mean: bool) -> Array:
    """The mean of `masked_lag_sums` for white noise with this σ in each pixel."""
    variance = good * sigma**2
    response = np.append(variance.sum(), np.zeros(n_lags - 1))
    if remove_mean:
        shared = np.array([_partners(good, lag) @ variance for lag in range(n_lags)])
        mean_variance = variance.sum() / good.sum()
        response += (lag_sums(good, n_lags) * mean_variance - shared) / good.sum()
    return response


def _partners(good: Array, lag: int) -> Array:
    """How many of the pairs at this lag each pixel is an end of."""
    padded = np.pad(good, lag)
    return good * (padded[: len(good)] + padded[2 * lag :])
