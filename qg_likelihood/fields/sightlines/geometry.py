"""One sightline as a calibration input describes it: pixels, mask, noise, resolution."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, read_only
from qg_likelihood.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Sightline:
    """`count` independent sightlines that are alike.

    Attributes
    ----------
    masked
        Pixels, counted from 0, and ranges such as ``"10-14"`` that include both ends.
    noise
        The standard deviation of the white noise: one for all pixels, or one for each.
    weights
        What the estimator multiplies the pixels by: one for all, or one for each. A
        weight of 0 masks a pixel.
    resolution
        The σ of the Gaussian that smooths the field, in the unit of 1/k.
    scale
        The field's unit of separation in the unit of 1/k, such as km/s per Å.
    """

    n_pixels: int
    masked: Sequence[int | str] = ()
    noise: float | Sequence[float] | Array = 0.0
    resolution: float = 0.0
    z: float | None = None
    count: int = 1
    weights: float | Sequence[float] | Array = 1.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        n_pixels = options.whole(self.n_pixels, "n_pixels", 1)
        limits.check(n_pixels, limits.PIXELS, "n_pixels", "Rebin or split the sightline.")
        weights = _per_pixel(self.weights, n_pixels, "weights")
        good = _good_pixels(self.masked, n_pixels) & (np.asarray(weights) > 0)
        if not good.any():
            raise InputError("every pixel is masked; remove the sightline.")
        options.set_frozen(
            self,
            n_pixels=n_pixels,
            masked=mask_ranges(good),
            noise=_per_pixel(self.noise, n_pixels, "noise"),
            resolution=options.not_negative(self.resolution, "resolution"),
            z=None if self.z is None else options.not_negative(self.z, "z"),
            count=options.whole(self.count, "count", 1),
            weights=weights,
            scale=options.positive(self.scale, "scale"),
        )

    @cached_property
    def good(self) -> Array:
        """1 for a pixel that was measured, and 0 for a masked one."""
        return read_only(_good_pixels(self.masked, self.n_pixels).astype(np.float64))

    @cached_property
    def sigma(self) -> Array:
        """The noise in each pixel, or 0 where it is masked."""
        return read_only(self.good * np.asarray(self.noise))

    @cached_property
    def pixel_weights(self) -> Array:
        """The weight of each pixel, or 0 where it is masked."""
        return read_only(self.good * np.asarray(self.weights))

    def to_options(self) -> dict[str, Any]:
        """The entry under ``sightlines``, without what is at its default."""
        return options.changed(self)


def mask_ranges(good: NDArray[np.bool_]) -> tuple[int | str, ...]:
    """The option ``masked`` for these pixels."""
    edges = np.flatnonzero(np.diff(~good, prepend=False, append=False)).reshape(-1, 2)
    return tuple(a if b == a + 1 else f"{a}-{b - 1}" for a, b in edges.tolist())


def _good_pixels(masked: Any, n_pixels: int) -> NDArray[np.bool_]:
    good = np.ones(n_pixels, dtype=bool)
    for entry in options.sequence(masked, "masked", "[3, 10-14]"):
        found = re.fullmatch(r"(\d{1,9})(?: ?- ?(\d{1,9}))?", str(entry))
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (1, 0)
        if not first <= last < n_pixels:
            raise InputError(
                f"masked has {entry!r}; give pixels from 0 to {n_pixels - 1}, or ranges "
                f"such as 10-14."
            )
        good[first : last + 1] = False
    return good


def _per_pixel(given: Any, n_pixels: int, name: str) -> float | tuple[float, ...]:
    if not isinstance(given, list | tuple | np.ndarray):
        return options.not_negative(given, name)
    if len(given) != n_pixels:
        raise InputError(
            f"{name} has {len(given)} values for {n_pixels} pixels; give one for each, "
            f"masked pixels too, or one number for all."
        )
    is_floats = isinstance(given, np.ndarray) and (given.dtype, given.ndim) == (float, 1)
    if is_floats and 0 <= np.min(given) <= np.max(given) < np.inf:
        return tuple(np.asarray(given).tolist())  # a survey has millions
    return tuple(options.not_negative(value, name) for value in given)
