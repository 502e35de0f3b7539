"""A survey's mask: the weight of each HEALPix pixel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any, Self

import numpy as np

from qg_likelihood._support import limits
from qg_likelihood._support.arrays import Array, Indices, as_floats, read_only
from qg_likelihood.errors import InputError
from qg_likelihood.maths.wigner import ring_averages

MOST_NSIDE = 4096
#: Depth varies about a mean of 1, and rotation doubles some pixels. Neither reaches this.
_FULL = 1.5
#: Far above the rounding of a cosine, and far below the gap between two pixels' cosines.
_ROUNDING = 1e-13


def ducc() -> ModuleType:
    """The library for HEALPix pixels and harmonic transforms. A chain never needs it."""
    try:
        import ducc0
    except ImportError:
        raise InputError(
            "masks and maps need ducc0. Install it with `pip install 'qg-likelihood[sky]'`."
        ) from None
    return ducc0


def edge_cosines(edges: Array) -> Array:
    """A pair has reached an edge, in radians, if the cosine of its angle is at most this.

    Many HEALPix pairs are exactly 30°, 60° or 90° apart. Whatever the rounding, they go
    to the bin above the edge. A bin that ends at 180° keeps the antipodes.
    """
    return np.where(edges < math.pi * (1 - 1e-9), np.cos(edges) + _ROUNDING, -2.0)


def resampled(values: Array, nside: int) -> Array:
    """A whole RING map at a divisor or multiple of its nside: averaged, or split."""
    own = math.isqrt(len(values) // 12)
    if own == nside:
        return values
    coarse, fine = (ducc().healpix.Healpix_Base(n, "RING") for n in sorted([own, nside]))
    blocks = np.array_split(np.arange(fine.npix()), 1 + fine.npix() // 2**20)
    parents = np.concatenate([coarse.ang2pix(fine.pix2ang(some)) for some in blocks])
    if own < nside:
        return values[parents]
    return np.asarray(np.bincount(parents, values) * (nside / own) ** 2, float)


@lru_cache(maxsize=2)
def pixel_window(nside: int, ell_max: int) -> Array:
    """What averaging over HEALPix pixels multiplies C_ℓ by, for ℓ from 0.

    It is the mean of P_ℓ over pairs of points in one pixel. Pixels have the same shapes at
    every nside, so those of nside 64 are scaled.
    """
    rng, levels = np.random.default_rng(0), 4**10
    pixels = rng.integers(12 * 64**2, size=2**18) * levels
    grid = ducc().healpix.Healpix_Base(64 * 2**10, "NEST")
    first, second = (grid.pix2vec(pixels + rng.integers(levels, size=2**18)) for _ in "12")
    counts, walls = np.histogram(np.linalg.norm(first - second, axis=1) * 64 / nside, 100)
    edges = np.column_stack([walls[:-1], walls[1:]])
    last = min(ell_max, 30 * nside)  # where it is down to the sampling error
    window = counts / counts.sum() @ ring_averages(0, 0, edges.clip(0, 3), last)
    return read_only(np.pad(window.clip(0), (0, ell_max - last)))


@dataclass(frozen=True, eq=False)
class Mask:
    """Weights in RING order, as runs of equal value. A row is (first pixel, weight).

    `frame` is ``C`` (equatorial), ``G`` (galactic), ``E`` (ecliptic), or None if unknown.
    """

    nside: int
    runs: Array
    frame: str | None = None

    @classmethod
    def of_weights(cls, weights: Any, frame: str | None = None) -> Self:
        """From a whole map in RING order."""
        weights = as_floats(weights, "the mask")
        nside = math.isqrt(weights.size // 12)
        if weights.shape != (12 * nside**2,) or not nside:
            raise InputError(
                f"the mask has shape {weights.shape}, but a map has 12 nside² pixels."
            )
        return cls.of_pixels(nside, np.arange(weights.size), weights, frame)

    @classmethod
    def of_pixels(
        cls, nside: int, pixels: Indices, weights: Array, frame: str | None = None
    ) -> Self:
        """From the weights of some pixels, in rising RING order. The others have none."""
        limits.check(nside, MOST_NSIDE, "the mask's nside", "Average it to a lower one.")
        if (bad := ~((weights >= 0) & (weights < np.inf))).any():
            raise InputError(
                f"the mask is {weights[bad][0]:g} in pixel {pixels[bad][0]} (RING). A "
                f"weight must be finite and not negative; give 0 to leave a pixel out."
            )
        if not weights.any():
            raise InputError(
                "the mask is 0 everywhere. Give 1 to the pixels that are kept."
            )
        pixels, weights = pixels[weights > 0], weights[weights > 0]
        first = np.append(True, (np.diff(pixels) > 1) | (np.diff(weights) != 0))
        # After each run comes one of zeros, unless that is empty.
        ends = pixels[np.roll(first, -1)] + 1
        pairs = np.column_stack([pixels[first], weights[first], ends, 0 * ends])
        runs: Array = np.append(np.zeros(2), pairs).reshape(-1, 2)
        return cls(nside, runs[np.diff(runs[:, 0], append=12 * nside**2) > 0], frame)

    @classmethod
    def from_options(cls, value: Any) -> Self:
        """From a `Mask`, the result of `to_options`, or weights in RING order."""
        if isinstance(value, cls):
            return value
        return cls(**value) if isinstance(value, Mapping) else cls.of_weights(value)

    def to_options(self) -> dict[str, Any]:
        """What a bundle records."""
        return {"nside": self.nside, "runs": self.runs, "frame": self.frame}

    @property
    def pixel_area(self) -> float:
        """In steradians."""
        return math.pi / (3 * self.nside**2)

    @property
    def weights(self) -> Array:
        """The whole map, in RING order."""
        return self.runs[:, 1].repeat(self._lengths)

    @cached_property
    def pixels(self) -> Indices:
        """Those that have any weight, in RING order."""
        kept = self.runs[:, 1] > 0
        return ranges(self.runs[kept, 0].astype(np.intp), self._lengths[kept])

    @property
    def kept_weights(self) -> Array:
        """The weights of the `pixels`."""
        return self.runs[:, 1].repeat(self._lengths * (self.runs[:, 1] > 0))

    def filled(self, values: Array) -> Array:
        """Whole maps from their values in the `pixels`, and 0 elsewhere."""
        maps = np.zeros((*values.shape[:-1], 12 * self.nside**2))
        maps[..., self.pixels] = values
        return maps

    @cached_property
    def n_pixels(self) -> int:
        """How many pixels have any weight."""
        return int(self._lengths @ (self.runs[:, 1] > 0))

    @cached_property
    def area(self) -> float:
        """The integral of the weights over the sky, in steradians."""
        return float(self._lengths @ self.runs[:, 1]) * self.pixel_area

    @property
    def is_fraction(self) -> bool:
        """Whether the weights could be shares of a full pixel, rather than sums."""
        mean = self.area / self.pixel_area / self.n_pixels
        return bool(mean < _FULL and self.runs[:, 1].max() > 1 / _FULL**2)

    @property
    def _lengths(self) -> np.ndarray:
        return np.diff(self.runs[:, 0], append=12 * self.nside**2).astype(np.intp)


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The ranges of these lengths from these starts, one after another."""
    return np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)
