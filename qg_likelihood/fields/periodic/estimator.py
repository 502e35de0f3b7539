"""The estimator of ξ that wraps round."""

import numpy as np
from scipy import fft

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.lags import checked_estimate, lags_within


def periodic_xi(g: Array, n_lags: int, dims: int) -> Array:
    """The mean of g(x) g(x + m Δx) over the points and the last `dims` axes, wrapped."""
    axes = tuple(range(-dims, 0))
    power = sum(
        np.moveaxis(np.abs(fft.rfft(g, axis=axis)) ** 2, axis, -1).mean(axis=axes[:-1])
        for axis in axes
    )
    return fft.irfft(power, n=g.shape[-1])[..., :n_lags] / (dims * g.shape[-1])


def xi_of_boxes(values: Array, n_lags: int, dims: int, *, remove_mean: bool) -> Array:
    """The estimator of the field kind ``periodic``."""
    n_grid, axes = values.shape[-1], tuple(range(-dims, 0))
    if set(values.shape[-dims:]) != {n_grid}:
        raise InputError(
            f"a periodic field needs the same number of points along each of its {dims} "
            f"axes, and this one has shape {values.shape}."
        )
    if masked := int(np.sum(~np.isfinite(values))):
        raise InputError(
            f"a periodic field cannot be masked, and {masked} pixel(s) are not finite. "
            f"Measure it as non-periodic series."
        )
    n_lags = lags_within(n_lags, n_grid)
    with np.errstate(all="ignore"):
        if remove_mean:
            values = values - values.mean(axis=axes, keepdims=True)
        if n_grid % 2 == 0:
            modes = fft.rfftn(values, axes=axes)
            for axis in axes:
                np.moveaxis(modes, axis, 0)[n_grid // 2] = 0
            values = fft.irfftn(modes, values.shape[-dims:], axes=axes)
        xi = periodic_xi(values, n_lags, dims).reshape(-1, n_lags).mean(axis=0)
    return checked_estimate(xi)


def rebinned_boxes(boxes: Array, factor: int) -> Array:
    """The means of `factor` points along each axis of a stack of boxes."""
    shape = boxes.shape[1:]
    if any(size % factor for size in shape):
        raise InputError(f"--rebin {factor} does not divide the shape {shape}.")
    groups = [part for size in shape for part in (size // factor, factor)]
    return boxes.reshape(-1, *groups).mean(axis=tuple(range(2, 2 * len(shape) + 1, 2)))
