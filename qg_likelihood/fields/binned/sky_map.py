"""Values on some HEALPix pixels, and how they go to another resolution or frame.

Nothing is interpolated. A pixel goes whole to the new pixel that holds its centre, so that
noise stays uncorrelated, and counts stay counts. Memory follows the pixels that are listed.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from qg_likelihood._support.arrays import Array, Flags, Indices, as_floats
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.mask import Mask, ducc

#: The frames by HEALPix's letters, and as astropy names them.
FRAMES = {"C": "equatorial", "G": "galactic", "E": "ecliptic"}
_IN_ASTROPY = {"C": "icrs", "G": "galactic", "E": "barycentricmeanecliptic"}
#: Pixels that are looked up at once.
_BLOCK = 2**20


@dataclass(frozen=True, eq=False)
class SkyMap:
    """`values` has a row for each component, one or γ1 and γ2, in the rising RING `pixels`.

    An `nside` of 0 says that the pixels are those of the mask that it is used with.
    """

    name: str
    nside: int
    pixels: Indices
    values: Array
    frame: str | None = None

    @classmethod
    def from_options(cls, value: Any, name: str, components: int) -> Self:
        """From a `SkyMap`, the result of `to_options`, or whole maps, which get `name`."""
        if isinstance(value, Mapping):
            value = cls(value["name"], 0, np.arange(0), value["values"])
        elif not isinstance(value, cls):
            maps = np.atleast_2d(as_floats(value, name))
            nside = math.isqrt(maps.shape[-1] // 12)
            if not nside or maps.shape[1:] != (12 * nside**2,):
                raise InputError(f"{name} has shape {maps.shape}, not 12 nside² pixels.")
            value = cls(name, nside, np.arange(maps.shape[1]), maps)
        if len(value.values) != components:
            wanted = "one map" if components == 1 else "a pair of maps, for spin 2"
            raise InputError(f"{value.name} has {len(value.values)} row(s). Give {wanted}.")
        return value

    def to_options(self) -> dict[str, Any]:
        """What a bundle records of a map that is `under` its mask."""
        return {"name": self.name, "values": self.values}

    @property
    def pixel_size(self) -> float:
        """The root of a pixel's area, in radians."""
        return math.sqrt(math.pi / 3) / self.nside

    def only(self, kept: Flags | np.bool_) -> Self:
        """With those pixels that are marked as `kept`."""
        if kept.all():
            return self
        return replace(self, pixels=self.pixels[kept], values=self.values[:, kept])

    def under(self, grid: "Mask | SkyMap") -> Self:
        """On just the pixels of a mask or a map, in all of which it must have a value."""
        is_there = not self.nside or self.pixels is grid.pixels
        values = self.values if is_there else self.at(grid)
        if values.shape[1] != len(grid.pixels):
            raise InputError(f"{self.name} was cut to another mask. Give it whole.")
        if len(lacking := grid.pixels[~np.isfinite(values).all(axis=0)]):
            raise InputError(
                f"{self.name} has no value in {len(lacking):,} pixel(s) under the mask, "
                f"such as {lacking[0]} (RING). Mask them, or fill them in."
            )
        return type(self)(self.name, grid.nside, grid.pixels, values, grid.frame)

    def at(self, grid: "Mask | SkyMap") -> Array:
        """Its values in the pixels of another, or NaN. Finer pixels are averaged."""
        own = self.only(np.isfinite(self.values).all(axis=0))
        if own.nside > grid.nside:
            own = own.averaged(np.ones(len(own.pixels)), grid.nside)
        sources, phases = _moved(grid, own.nside, own.frame, len(own.values) == 2)
        places = own.pixels.searchsorted(sources)
        places[np.append(own.pixels, -1)[places] != sources] = -1
        values = np.pad(own.values, [(0, 0), (0, 1)], constant_values=np.nan)[:, places]
        return _turned(values, np.conj(phases))

    def binned(self, nside: int, frame: str | None = None) -> Self:
        """The mean over each pixel of a grid that is no finer, with 0 where it has none."""
        if self.nside % nside:
            raise InputError(
                f"the pixels of {self.name}, at nside {self.nside}, do not tile those of "
                f"nside {nside}. One nside must be a multiple of the other."
            )
        targets, phases = _moved(self, nside, frame, len(self.values) == 2)
        if targets is self.pixels:
            return replace(self, frame=frame or self.frame)
        if len(targets) < nside**2:  # or else a whole map is smaller, and quicker
            pixels, targets = np.unique(targets, return_inverse=True)
            used: Any = slice(None)
        else:
            pixels = used = np.flatnonzero(np.bincount(targets))
        sums = [np.bincount(targets, row)[used] for row in _turned(self.values, phases)]
        means = np.array(sums) * (nside / self.nside) ** 2
        return type(self)(self.name, nside, pixels, means, frame or self.frame)

    def averaged(
        self, weights: Array, nside: int, frame: str | None = None, *, power: int = 1
    ) -> Self:
        """The mean with these weights. A `power` of 2 turns variances into its own."""
        share = (nside / self.nside) ** (2 * power - 2)
        bottom = replace(self, values=weights[None]).binned(nside, frame).values ** power
        top = replace(self, values=self.values * weights**power).binned(nside, frame)
        return replace(top, values=share * top.values / bottom)


def _moved(
    grid: Mask | SkyMap, nside: int, frame: str | None, spinning: bool
) -> tuple[Indices, Any]:
    """The pixel of another grid that holds each centre, and the phase that shear gains.

    That is exp(2iψ), where ψ is the angle of the old e_θ in the new pixel's basis.
    """
    rotates = bool(frame and grid.frame and frame != grid.frame)
    if nside == grid.nside and not rotates:
        return grid.pixels, 1.0
    matrix = _rotation(grid.frame, frame) if rotates else np.eye(3)
    old, new = (ducc().healpix.Healpix_Base(n, "RING") for n in (grid.nside, nside))
    targets = np.empty(len(grid.pixels), np.intp)
    phases = np.ones(len(targets) if spinning else 1, complex)
    for start in range(0, len(targets), _BLOCK):
        some = slice(start, start + _BLOCK)
        centres = old.pix2vec(grid.pixels[some])
        targets[some] = new.vec2pix(centres @ matrix.T)
        if spinning:
            before = _basis(centres).real @ matrix.T
            turn = np.sum(before * _basis(new.pix2vec(targets[some])), axis=1)
            phases[some] = np.exp(2j * np.angle(turn))
    return targets, phases


def _basis(centres: Array) -> np.ndarray:
    """e_θ + i e_φ at these points, times sin θ."""
    east = np.cross([0.0, 0.0, 1.0], centres)
    return np.cross(east, centres) + 1j * east


def _turned(values: Array, phases: Any) -> Array:
    if len(values) == 1:
        return values
    shear = (values[0] + 1j * values[1]) * phases
    return np.array([shear.real, shear.imag])


@lru_cache
def _rotation(old: str, new: str) -> Array:
    """From unit vectors in one frame to the same in another."""
    from astropy.coordinates import SkyCoord

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=_IN_ASTROPY[old])
    return np.array(axes.transform_to(_IN_ASTROPY[new]).cartesian.xyz)
