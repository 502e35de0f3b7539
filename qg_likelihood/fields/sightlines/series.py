"""The pixels of a user's sightlines, and their ξ."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qg_likelihood._support.arrays import Array, as_finite
from qg_likelihood.errors import InputError
from qg_likelihood.fields.lags import checked_estimate, lags_within
from qg_likelihood.fields.sightlines.estimator import Estimator, trend_count
from qg_likelihood.fields.sightlines.geometry import Sightline, SightlineTable, mask_ranges

_READABLE = 20_000  # numbers in a YAML file, which then takes a second or two to parse


@dataclass(frozen=True)
class Series:
    """The pixels of one sightline, with NaN where they are masked.

    `noise` is the σ of each pixel, or None if that is not known. The other attributes
    are those of a `Sightline`.
    """

    values: Array
    noise: Array | None = None
    resolution: float = 0.0
    z: float | None = None
    scale: float = 1.0
    weights: Array | None = None

    @cached_property
    def good(self) -> np.ndarray:
        """Which pixels were measured."""
        return ~np.isnan(self.values)

    @property
    def pixel_weights(self) -> Array:
        """The weight of each pixel, or 0 where it is masked."""
        return np.where(self.good, 1.0 if self.weights is None else self.weights, 0.0)

    @property
    def sigma(self) -> Array:
        """The noise in each pixel, or 0 where it is masked or not known."""
        return np.where(self.good, 0.0 if self.noise is None else self.noise, 0.0)

    def rebinned(self, factor: int) -> Self:
        """The means of `factor` pixels. A group with a masked pixel is masked."""
        assert self.weights is None, "weights are given to the final pixels"

        def groups(values: Array) -> Array:
            return values[: len(values) // factor * factor].reshape(-1, factor)

        noise = self.noise
        if noise is not None:
            noise = np.linalg.norm(groups(noise), axis=1) / factor
        return replace(self, values=groups(self.values).mean(axis=1), noise=noise)

    def sightline(self) -> Sightline:
        """What a calibration needs to know about it. Six digits are plenty for that."""
        return Sightline(
            n_pixels=len(self.values),
            masked=mask_ranges(self.good),
            noise=self._short(self.sigma),
            weights=self._short(self.pixel_weights),
            **self._own_options(),
        )

    def _short(self, values: Array) -> float | list[float]:
        if np.ptp(values[self.good]) == 0:
            return float(f"{values[self.good][0]:.6g}")
        short = [float(f"{value:.6g}") for value in values]
        distinct = {value for value, good in zip(short, self.good, strict=True) if good}
        return distinct.pop() if len(distinct) == 1 else short

    def _own_options(self) -> dict[str, Any]:
        return {
            "resolution": float(f"{self.resolution:.6g}"),
            "z": None if self.z is None else round(self.z, 5),
            "scale": float(f"{self.scale:.6g}"),
        }


def describe_series(series: Sequence[Series]) -> Sequence[Sightline]:
    """A field's ``sightlines``: a list while that is short to read, and else a table."""
    alike: Counter[Sightline] = Counter()
    numbers = 0
    for one in series:
        if (line := one.sightline()) not in alike:
            numbers += 5 + len(line.masked) + np.size(line.noise) + np.size(line.weights)
        alike[line] += 1
        if numbers > _READABLE:
            return survey_of_series(series)
    return [replace(line, count=count) for line, count in alike.items()]


def survey_of_series(series: Sequence[Series]) -> SightlineTable:
    """One sightline for each, in the same order."""
    own = [one._own_options() for one in series]
    return SightlineTable(
        {
            "n_pixels": [len(one.values) for one in series],
            "weights": np.concatenate([one.pixel_weights for one in series]),
            "noise": np.concatenate([one.sigma for one in series]),
            **{k: [o[k] for o in own] for k, v in own[0].items() if v is not None},
        }
    )


def xi_of_series(
    series: Sequence[Series], n_lags: int, *, remove_mean: bool, remove_slope: bool = False
) -> Array:
    """The estimator of the field kind ``sightlines``: ξ_m = Σ h_i h_(i+m) / Σ w_i².

    The sums run over all pixels of all series, and `Estimator` defines h and w.
    """
    n_trends = trend_count(remove_mean, remove_slope)
    series = [one for one in series if one.good.any()]
    if not series:
        raise InputError("every pixel is masked, so there is nothing to measure.")
    n_lags = lags_within(n_lags, max(len(one.values) for one in series))
    sums, pixels = np.zeros(n_lags), 0.0
    with np.errstate(all="ignore"):
        for one in series:
            values = as_finite(np.where(one.good, one.values, 0.0), "the field")
            weights = one.pixel_weights
            sums += Estimator(weights, n_lags, n_trends).sums(values)
            pixels += float(weights @ weights)
        return checked_estimate(sums / pixels)


def with_weights(series: Sequence[Series], signal: Array) -> list[Series]:
    """Give each pixel w = √S / (S + N), for its noise N and its sightline's `signal` S.

    A product of two pixels has a mean in proportion to S, and a variance in proportion to
    (S + N)². So this w² is the best weight for an amplitude, if pixels are independent.
    """
    varies = signal > 1e-9 * signal.max()  # one or two pixels are all trend
    signal = np.where(varies, signal, np.median(signal[varies]))
    weights = [
        np.sqrt(own) / (own + one.sigma**2) for one, own in zip(series, signal, strict=True)
    ]
    largest = max(w[one.good].max() for one, w in zip(series, weights, strict=True))
    return [
        replace(one, weights=_four_digits(w / largest))
        for one, w in zip(series, weights, strict=True)
    ]


def _four_digits(values: Array) -> Array:
    """So that a YAML file holds the very weights that were used. None is rounded to 0."""
    values = np.maximum(values, 1e-20)
    unit = 10 ** np.floor(np.log10(values) - 3)
    return np.rint(values / unit) * unit
