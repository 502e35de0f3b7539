"""Estimate ξ from a user's field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from qg_likelihood import options
from qg_likelihood.arrays import Array, as_finite, as_floats
from qg_likelihood.errors import InputError
from qg_likelihood.estimators import masked_lag_sums, periodic_xi
from qg_likelihood.fields.base import lag_count
from qg_likelihood.fields.geometry import Sightline, mask_ranges


@dataclass(frozen=True)
class Series:
    """The pixels of one sightline, with NaN where they are masked.

    `noise` is the σ of each pixel, or None if that is not known.
    """

    values: Array
    noise: Array | None = None
    resolution: float = 0.0
    z: float | None = None

    @cached_property
    def good(self) -> np.ndarray:
        """Which pixels were measured."""
        return ~np.isnan(self.values)

    def rebinned(self, factor: int) -> Self:
        """The means of `factor` pixels. A group with a masked pixel is masked."""

        def groups(values: Array) -> Array:
            return values[: len(values) // factor * factor].reshape(-1, factor)

        noise = self.noise
        if noise is not None:
            noise = np.linalg.norm(groups(noise), axis=1) / factor
        return replace(self, values=groups(self.values).mean(axis=1), noise=noise)

    def sightline(self) -> Sightline:
        """What a calibration needs to know about it. Six digits are plenty for that."""
        sigma = np.zeros(len(self.values)) if self.noise is None else self.noise
        noise = [float(f"{value:.6g}") for value in np.where(self.good, sigma, 0.0)]
        distinct = {value for value, good in zip(noise, self.good, strict=True) if good}
        return Sightline(
            n_pixels=len(self.values),
            masked=mask_ranges(self.good),
            noise=distinct.pop() if len(distinct) == 1 else noise,
            resolution=float(f"{self.resolution:.6g}"),
            z=None if self.z is None else round(self.z, 5),
        )


def measure_xi(
    values: ArrayLike,
    n_lags: int,
    *,
    periodic: bool = False,
    dims: int = 1,
    remove_mean: bool = True,
) -> Array:
    """Estimate ξ_0 .. ξ_(n_lags-1) as the command ``measure`` does.

    The last `dims` axes are the field. Leading axes hold several, which give one ξ.

    Parameters
    ----------
    values
        NaN marks a masked pixel. Every lag is divided by the number of good pixels.
    periodic
        Wrap round, and remove the Nyquist modes, which a periodic field does not have.
        More than one dimension implies it.
    remove_mean
        Subtract from each series its own mean.
    """
    values = as_floats(values, "the field")
    if not 1 <= options.whole(dims, "dims", 1) <= min(values.ndim, 3) or not values.size:
        raise InputError(
            f"an array of shape {values.shape} is no field of {dims} dimensions."
        )
    if periodic or dims > 1:
        return xi_of_boxes(values, n_lags, dims, remove_mean=remove_mean)
    series = [Series(row) for row in values.reshape(-1, values.shape[-1])]
    return xi_of_series(series, n_lags, remove_mean=remove_mean)


def xi_of_series(series: Sequence[Series], n_lags: int, *, remove_mean: bool) -> Array:
    """The estimator of the field kind ``sightlines``."""
    longest = max((len(one.values) for one in series if one.good.any()), default=0)
    if not longest:
        raise InputError("every pixel is masked, so there is nothing to measure.")
    n_lags = _checked_lags(n_lags, longest)
    sums, pixels = np.zeros(n_lags), 0
    for one in series:
        if one.good.any():
            values = as_finite(np.where(one.good, one.values, 0.0), "the field")
            with np.errstate(all="ignore"):
                sums += masked_lag_sums(
                    values, one.good * 1.0, n_lags, remove_mean=remove_mean
                )
            pixels += int(one.good.sum())
    return _checked_result(sums / pixels)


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
    n_lags = _checked_lags(n_lags, n_grid)
    with np.errstate(all="ignore"):
        if remove_mean:
            values = values - values.mean(axis=axes, keepdims=True)
        if n_grid % 2 == 0:
            modes = fft.rfftn(values, axes=axes)
            for axis in axes:
                np.moveaxis(modes, axis, 0)[n_grid // 2] = 0
            values = fft.irfftn(modes, values.shape[-dims:], axes=axes)
        xi = periodic_xi(values, n_lags, dims).reshape(-1, n_lags).mean(axis=0)
    return _checked_result(xi)


def rebinned_boxes(boxes: Array, factor: int) -> Array:
    """The means of `factor` points along each axis of a stack of boxes."""
    shape = boxes.shape[1:]
    if any(size % factor for size in shape):
        raise InputError(f"--rebin {factor} does not divide the shape {shape}.")
    groups = [part for size in shape for part in (size // factor, factor)]
    return boxes.reshape(-1, *groups).mean(axis=tuple(range(2, 2 * len(shape) + 1, 2)))


def _checked_lags(n_lags: int, pixels: int) -> int:
    n_lags = lag_count(n_lags)
    if n_lags > pixels:
        raise InputError(
            f"n_lags is {n_lags}, but the field is {pixels} pixels long; lower it."
        )
    return n_lags


def _checked_result(xi: Array) -> Array:
    if not np.isfinite(xi).all():
        raise InputError("the field's values are too large to square; change its unit.")
    if xi[0] == 0:
        raise InputError("the field does not vary, so it has no correlation function.")
    return xi
