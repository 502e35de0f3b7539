"""HEALPix pixels: a survey's mask, and the maps that go with it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any, Self

import numpy as np

from qg_likelihood._support import limits
from qg_likelihood._support.arrays import Array, Indices, as_floats, read_only
from qg_likelihood.errors import InputError, naming
from qg_likelihood.maths.wigner import ring_averages

MOST_NSIDE = 4096
#: Pixels that are looked up at once.
_BLOCK = 2**20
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


def resampled(maps: Array, nside: int) -> Array:
    """RING maps on the last axis, at another `nside`: pixels are averaged, or split."""
    own = math.isqrt(maps.shape[-1] // 12)
    coarse, fine = sorted([own, nside])
    if fine % coarse:
        raise InputError(
            f"the pixels of nside {fine} do not tile those of nside {coarse}. One nside "
            f"must be a multiple of the other."
        )
    if own == nside:
        return maps
    grids = [ducc().healpix.Healpix_Base(each, "RING") for each in (coarse, fine)]
    parents = np.empty(12 * fine**2, np.int32)
    for start in range(0, len(parents), _BLOCK):
        places = grids[1].pix2xyf(np.arange(start, min(start + _BLOCK, len(parents))))
        places[:, :2] //= fine // coarse
        parents[start : start + _BLOCK] = grids[0].xyf2pix(places)
    if own < nside:
        return maps[..., parents]
    sums = np.array([np.bincount(parents, row) for row in maps.reshape(-1, len(parents))])
    return sums.reshape(*maps.shape[:-1], -1) / (fine // coarse) ** 2


def weighted_means(values: Array, weights: Array, nside: int, power: int = 1) -> Array:
    """`resampled` with these weights, and 0 where there are none.

    With a `power` of 2, `values` are variances, and so is the result.
    """
    totals = resampled(np.where(weights > 0, values, 0.0) * weights**power, nside)
    totals *= (12 * nside**2 / len(weights)) ** (power - 1)
    weights = resampled(weights, nside)
    return np.divide(totals, weights**power, out=totals, where=weights > 0)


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
        limits.check(nside, MOST_NSIDE, "the mask's nside", "Average it to a lower one.")
        if (bad := ~((weights >= 0) & (weights < np.inf))).any():
            raise InputError(
                f"the mask is {weights[bad][0]:g} in pixel {bad.argmax()} (RING). A weight "
                f"must be finite and not negative; give 0 to a pixel that is left out."
            )
        if not weights.any():
            raise InputError(
                "the mask is 0 everywhere. Give 1 to the pixels that are kept."
            )
        starts = np.flatnonzero(np.append(True, weights[1:] != weights[:-1]))
        return cls(nside, np.column_stack([starts, weights[starts]]), frame)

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
    def _lengths(self) -> np.ndarray:
        return np.diff(self.runs[:, 0], append=12 * self.nside**2).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Layer:
    """A map that goes with a mask, such as a template.

    `values` have the axes (component, pixel in RING order), and are NaN where unknown.
    They cover the sky, or once `trimmed` the mask's `pixels`.
    """

    name: str
    values: Array
    frame: str | None = None
    trimmed: bool = False

    @classmethod
    def from_options(cls, value: Any, name: str, components: int) -> Self:
        """From a `Layer`, the result of `to_options`, or whole maps, which get `name`."""
        if isinstance(value, Mapping):
            value = cls(**value)
        elif not isinstance(value, cls):
            value = cls(name, np.atleast_2d(as_floats(value, name)))
        shape = value.values.shape
        pixels = (
            shape[-1] if value.trimmed else 12 * max(1, math.isqrt(shape[-1] // 12)) ** 2
        )
        if shape != (components, pixels):
            wanted = "one map" if components == 1 else "a pair of maps"
            raise InputError(
                f"{value.name} has shape {shape}. Give {wanted} of 12 nside² pixels."
            )
        return value

    def to_options(self) -> dict[str, Any]:
        """What a bundle records."""
        return dict(vars(self))

    def under(self, mask: Mask, *, resample: bool = True) -> Self:
        """Its values in the mask's `pixels`. Finer pixels are averaged where known."""
        if self.trimmed:
            if self.values.shape[1] != mask.n_pixels:
                raise InputError(f"{self.name} was cut to another mask. Give it whole.")
            return self
        if self.frame and mask.frame and self.frame != mask.frame:
            raise InputError(
                f"the frame of {self.name} is {self.frame}, but that of the mask is "
                f"{mask.frame}. Rotate it, or let `qg-likelihood measure --write-input` do "
                f"that."
            )
        if not resample and self.values.shape[1] != 12 * mask.nside**2:
            raise InputError(f"{self.name} must have the mask's nside, {mask.nside}.")
        known = np.where(np.isfinite(self.values).all(axis=0), 1.0, 0.0)
        with naming(self.name):
            lacking = mask.pixels[resampled(known, mask.nside)[mask.pixels] == 0]
        if len(lacking):
            raise InputError(
                f"{self.name} has no value in {len(lacking):,} pixel(s) under the mask, "
                f"such as {lacking[0]} (RING). Mask them, or fill them in."
            )
        values = weighted_means(self.values, known, mask.nside)[:, mask.pixels]
        return type(self)(self.name, read_only(values), trimmed=True)


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The ranges of these lengths from these starts, one after another."""
    return np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)
