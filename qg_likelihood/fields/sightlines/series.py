"""The pixels of a user's sightlines, and their ξ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qg_likelihood._support.arrays import Array, as_finite
from qg_likelihood.errors import InputError
from qg_likelihood.fields.lags import checked_estimate, lags_within
from qg_likelihood.fields.sightlines.estimator import masked_lag_sums
from qg_likelihood.fields.sightlines.geometry import Sightline, mask_ranges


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


def xi_of_series(series: Sequence[Series], n_lags: int, *, remove_mean: bool) -> Array:
    """The estimator of the field kind ``sightlines``."""
    longest = max((len(one.values) for one in series if one.good.any()), default=0)
    if not longest:
        raise InputError("every pixel is masked, so there is nothing to measure.")
    n_lags = lags_within(n_lags, longest)
    sums, pixels = np.zeros(n_lags), 0
    for one in series:
        if one.good.any():
            values = as_finite(np.where(one.good, one.values, 0.0), "the field")
            with np.errstate(all="ignore"):
                sums += masked_lag_sums(
                    values, one.good * 1.0, n_lags, remove_mean=remove_mean
                )
            pixels += int(one.good.sum())
    return checked_estimate(sums / pixels)
