"""Where a survey is: cells that resolve its largest scales, and the pairs in its bins."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.fields.binned.mask import Mask, ducc, edge_cosines
from qg_likelihood.maths.wigner import ring_averages

#: A bin is split into at most so many rings, to weight its separations by their pairs.
_RINGS = 16
#: Pairs of pixels are counted up to so many pixels apart. Further out, the lattice moves
#: the number in a bin by about 0.1%, and they are as good as continuous.
_LATTICE_RANGE = 24
#: The most pixels whose neighbours are counted. They are spread evenly over the mask.
_CENTRES = 8000
#: A catalogue's mask is refined to this nside, so that its pixels act as areas.
_FINE_NSIDE = 256
#: The integral constraint is summed on a grid of about so many pixels under the mask, up
#: to this nside. It needs at least the last number.
_CONSTRAINT_PIXELS, _CONSTRAINT_NSIDE, _FEWEST_PIXELS = 20_000, 512, 3000
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Cells:
    """A rule for integrals under the mask w: ∫ w f dΩ ≈ Σ `weights` f(`points`).

    Attributes
    ----------
    mean_weights
        ∫ w² / ∫ w over each cell.
    size
        The distance between neighbours, in radians.
    are_pixels
        Whether the cells are the very pixels that ξ is summed over.
    """

    points: Array
    weights: Array
    mean_weights: Array
    size: float
    are_pixels: bool = False

    @classmethod
    def of_area(cls, area: float, widest: float, count: int) -> Self:
        """A Fibonacci lattice on a disc that stands in for an unknown mask.

        If the `widest` bin would leave a disc almost no pairs, the survey must be long,
        and a strip of one and a half times that length stands in.
        """
        along, across = (np.arange(count) + 0.5) / count, np.arange(count) * _GOLDEN % 1
        depth, size = area / (2 * math.pi), math.sqrt(area / count)
        if widest <= 0.9 * 4 * math.asin(math.sqrt(depth / 2)):
            z, phi = 1 - depth * along, 2 * math.pi * across
        else:
            length = max(1.5 * widest, area / 2)
            z, phi = (across - 0.5) * area / length, along * length
            size = max(size, length / count)
        radius = np.sqrt((1 - z) * (1 + z))
        points = np.column_stack([radius * np.cos(phi), radius * np.sin(phi), z])
        return cls(points, np.full(count, area / count), np.ones(count), size)

    @classmethod
    def of_pixels(cls, mask: Mask) -> Self:
        """The mask's own pixels."""
        pixels = np.flatnonzero(weights := mask.weights)
        points, weights = _healpix(mask.nside).pix2vec(pixels), weights[pixels]
        return cls(
            points, weights * mask.pixel_area, weights, _pixel_size(mask.nside), True
        )

    @classmethod
    def of_mask(cls, mask: Mask, count: int) -> Self:
        """About `count` cells of a coarser HEALPix grid, each at its centre of weight."""
        pixels = np.flatnonzero(weights := mask.weights)
        fine, weights = _healpix(mask.nside), weights[pixels]
        nside = mask.nside * math.sqrt(count / len(pixels))
        sample = fine.pix2vec(pixels[:: 1 + len(pixels) // (200 * count)])
        while len(np.unique(_healpix(int(nside)).vec2pix(sample))) > count:
            nside *= 0.97  # cells on the mask's edge are only partly filled
        coarse = _healpix(int(nside))
        ids, sums = [], []
        for start in range(0, len(pixels), 2**20):
            points, w = fine.pix2vec(pixels[start:][: 2**20]), weights[start:][: 2**20]
            found, which = np.unique(coarse.vec2pix(points), return_inverse=True)
            ids.append(found)
            sums.append([np.bincount(which, w * f) for f in (w**0, w, *points.T)])
        which = np.unique(np.concatenate(ids), return_inverse=True)[1]
        total, squares, *centre = np.array(
            [np.bincount(which, row) for row in np.hstack(sums)], float
        )
        points = np.transpose(centre / np.linalg.norm(centre, axis=0))
        return cls(
            points, total * mask.pixel_area, squares / total, _pixel_size(int(nside))
        )

    @property
    def nyquist(self) -> float:
        """The ℓ below which the sky has as many modes as it has such cells."""
        return math.sqrt(4 * math.pi) / self.size


class Rings(NamedTuple):
    """The separations within one bin: each ring's `edges`, and its `pairs`, ∫∫ w w."""

    edges: Array
    pairs: Array

    @classmethod
    def within(cls, low: float, high: float, density: Callable[[Array], Array]) -> Self:
        """Given the pairs per unit solid angle, as a function of rows of edges."""
        walls = np.linspace(low, high, _RINGS + 1)
        edges = np.column_stack([walls[:-1], walls[1:]])
        found = density(edges)
        pairs = found * ring_areas(edges)
        if np.ptp(found) < 0.01 * found.mean():  # so even that one ring will do
            return cls(np.array([[low, high]]), pairs.sum(keepdims=True))
        return cls(edges, pairs)


@dataclass(frozen=True, eq=False)
class Footprint:
    """A mask, and whether ξ is summed over its pixel centres or over points beneath it."""

    mask: Mask
    on_pixels: bool

    def cells(self, count: int) -> Cells:
        """About so many cells."""
        return Cells.of_mask(self._refined(50 * count), count)

    @cached_property
    def power(self) -> Array:
        """Σ_m |w_ℓm|², which sums to ∫ w²."""
        return self._power(1)

    def signal_weight(self, edges: Array) -> float:
        """The w by which small scales' signal outweighs their noise: √(⟨w²w²⟩ / ⟨w w⟩).

        The means are over the pairs of the median bin.
        """
        weights = np.unique(self.mask.runs[:, 1])
        if np.count_nonzero(weights) == 1:
            return float(weights[-1])
        middle = edges[np.argsort(edges[:, 1])[len(edges) // 2]]
        kernel = ring_averages(0, 0, middle[None], len(self.power) - 1)[0]
        ratio = abs((kernel @ self._power(2)) / (kernel @ self.power))
        return min(math.sqrt(ratio), float(weights[-1]))

    def rings(self, edges: Array, *, every_pair: bool) -> list[Rings]:
        """How the pairs of each bin are spread over its separations.

        With `every_pair`, pixel centres are counted at all separations.
        """
        lattice = _LATTICE_RANGE * _pixel_size(self.mask.nside) * self.on_pixels
        lattice = math.pi if every_pair else min(lattice, math.pi)
        counted = self._counted(edges.clip(max=lattice)) if edges.min() < lattice else None
        found = []
        for row, (low, high) in enumerate(edges):
            parts = [counted[row]] if counted else []
            if high > lattice:
                parts.append(Rings.within(max(low, lattice), high, self._density))
            found.append(Rings(*map(np.concatenate, zip(*parts, strict=True))))
        return found

    def constraint(
        self, removed: str, statistics: np.ndarray, edges: Array
    ) -> tuple[Array, Array] | None:
        """What a removed mean or dipole adds to each bin, for each C_ℓ and for the noise.

        Let t_a be the fitted maps, orthonormal under w. Let g_a = w (B * w t_a) / P, where
        B selects the bin and P counts its pairs. With ⟨f, g⟩ = Σ_ℓm C_ℓ f_ℓm g*_ℓm, a bin
        of w(θ) gains

            -2 Σ_a ⟨g_a, w t_a⟩ + Σ_ab (∫ t_a g_b) ⟨w t_a, w t_b⟩ - N Σ_a ∫ t_a g_a,

        and γ_t gains half of the first term. Wide bins must obey this to many digits, since
        it makes a sum of them vanish. None if the mask is too small for the grid.
        """
        mask = self._constraint_mask()
        if mask.n_pixels < _FEWEST_PIXELS:
            return None
        harmonics, weights = _Harmonics(mask.nside, 2 * mask.nside), mask.weights
        fitted = np.ones((1, len(weights)))
        if removed == "dipole":
            fitted = np.vstack(
                [fitted, _healpix(mask.nside).pix2vec(np.arange(len(weights))).T]
            )
        norm = np.linalg.cholesky(fitted * weights @ fitted.T * mask.pixel_area)
        alms = [harmonics.of(weights * t) for t in np.linalg.solve(norm, fitted)]
        cross = np.array([[harmonics.cross(a, b) for a in alms] for b in alms])
        taper = roll_off(np.arange(harmonics.ell_max + 1) / harmonics.ell_max, 0.5, 1.0)
        signal, noise = np.zeros((len(edges), len(taper))), np.zeros(len(edges))
        for row in np.flatnonzero(np.isin(statistics, ["w", "gamma_t"])):
            spin = 2 * (statistics[row] == "gamma_t")
            plain, kernel = (
                ring_averages(m, 0, edges[[row]], harmonics.ell_max)[0] * taper
                for m in (0, spin)
            )
            kernel /= plain @ cross[0, 0] * mask.area
            for alm in alms:
                signal[row] -= harmonics.cross(
                    harmonics.masked(alm, kernel, weights, spin), alm
                )
            if not spin:
                inner = cross @ kernel
                signal[row] = 2 * signal[row] + np.tensordot(inner, cross)
                noise[row] = -inner.trace()
        return signal, noise

    def _constraint_mask(self) -> Mask:
        area = self.mask.n_pixels * self.mask.pixel_area
        wanted = math.sqrt(math.pi / 3 * _CONSTRAINT_PIXELS / area)
        nside = min(2 ** math.ceil(math.log2(max(wanted, 128))), _CONSTRAINT_NSIDE)
        if nside >= self.mask.nside:
            return self.mask if self.on_pixels else self._refined(0, nside)
        weights, sums = self.mask.weights, np.zeros(12 * nside**2)
        pixels = np.flatnonzero(weights)
        for some in np.split(pixels, range(2**20, len(pixels), 2**20)):
            parents = _healpix(nside).ang2pix(_healpix(self.mask.nside).pix2ang(some))
            sums += np.bincount(parents, weights[some], len(sums))
        return Mask.of_weights(sums * (nside / self.mask.nside) ** 2)

    def _density(self, edges: Array) -> Array:
        """Pairs per unit solid angle: Σ_ℓ `power` P_ℓ, with P_ℓ averaged over each ring."""
        return (ring_averages(0, 0, edges, len(self.power) - 1) @ self.power).clip(0)

    def _counted(self, edges: Array) -> list[Rings]:
        """Rings with the mean and the variance of the separations of pixel centres."""
        walls = np.linspace(edges[:, 0], edges[:, 1], _RINGS + 1).T
        distinct, which = np.unique(walls, return_inverse=True)
        weights, grid = self.mask.weights, _healpix(self.mask.nside)
        pixels = np.flatnonzero(weights)
        if len(pixels) > _CENTRES:
            spread = np.arange(_CENTRES) * _GOLDEN % 1
            pixels = pixels[(spread * len(pixels)).astype(np.intp)]
        limits, sums = -edge_cosines(distinct), np.zeros((3, len(distinct) + 1))
        for pixel, centre in zip(pixels, grid.pix2vec(pixels), strict=True):
            ranges = grid.query_disc(grid.pix2ang(np.array(pixel)), distinct[-1] * 1.001)
            lengths = ranges[:, 1] - ranges[:, 0]
            near = (ranges[:, 1] - lengths.cumsum()).repeat(lengths) + np.arange(
                lengths.sum()
            )
            near = near[(weights[near] > 0) & (near != pixel)]
            if len(near):
                cosines = grid.pix2vec(near) @ centre
                slot, angle = limits.searchsorted(-cosines), np.arccos(cosines.clip(-1, 1))
                for power, row in enumerate(sums):
                    terms = weights[pixel] * weights[near] * angle**power
                    row += np.bincount(slot, terms, len(row))
        sums *= self.mask.pixel_area * self.mask.area / weights[pixels].sum()
        found = []
        for slots in which.reshape(walls.shape):
            moments = np.add.reduceat(sums[:, : slots[-1] + 2], slots + 1, axis=1)[:, :-1]
            total, first, second = moments[:, (moments[0] > 0) & (np.diff(slots) > 0)]
            mean = first / total
            half = np.sqrt(3 * (second / total - mean**2).clip(0)) + 1e-4 * mean
            ends = np.column_stack([mean - half, mean + half])
            found.append(Rings(ends.clip(0, math.pi), total))
        return found

    def _power(self, exponent: int) -> Array:
        mask = self.mask if self.on_pixels else self._refined(0, _FINE_NSIDE)
        ell_max = (3 if mask.nside <= 1024 else 1) * mask.nside
        harmonics = _Harmonics(mask.nside, ell_max)
        alm = harmonics.of(mask.weights**exponent)
        power = harmonics.cross(alm, alm)
        return power * roll_off(np.arange(ell_max + 1) / ell_max, 0.5, 1.0)

    def _refined(self, pixels: int, nside: int = 1) -> Mask:
        """The same mask on a finer grid, with at least so many pixels in it."""
        mask, factor = self.mask, 1
        while mask.n_pixels * factor**2 < pixels or mask.nside * factor < nside:
            factor *= 2
        factor = min(factor, max(1, 1024 // mask.nside))
        if factor == 1:
            return mask
        fine = _healpix(mask.nside * factor)
        parents = _healpix(mask.nside).ang2pix(fine.pix2ang(np.arange(fine.npix())))
        return Mask.of_weights(mask.weights[parents])


class _Harmonics:
    """Spherical harmonics up to `ell_max`, as sums over the pixels of a HEALPix grid."""

    def __init__(self, nside: int, ell_max: int) -> None:
        self.ell_max, self._area = ell_max, _pixel_size(nside) ** 2
        self._grid = _healpix(nside).sht_info() | {"lmax": ell_max}
        self._ell = np.concatenate([np.arange(m, ell_max + 1) for m in range(ell_max + 1)])

    def of(self, values: Array, spin: int = 0) -> np.ndarray:
        """The coefficients of a map. For spin 2, those of the E modes of its two rows."""
        alm = ducc().sht.adjoint_synthesis(
            map=np.atleast_2d(values), spin=spin, **self._grid
        )
        return alm[0] * self._area

    def masked(
        self, alm: np.ndarray, kernel: Array, weights: Array, spin: int
    ) -> np.ndarray:
        """Those of a map that is first convolved with a kernel, and then masked."""
        alm = np.outer([1, 0][: 1 + spin // 2], alm * kernel[self._ell])
        return self.of(
            weights * ducc().sht.synthesis(alm=alm, spin=spin, **self._grid), spin
        )

    def cross(self, first: np.ndarray, second: np.ndarray) -> Array:
        """Σ_m a_ℓm b*_ℓm for each ℓ. Only m ≥ 0 are stored, and m = 0 comes first."""
        products = (first * second.conj()).real
        return 2 * np.bincount(self._ell, products) - products[: self.ell_max + 1]


def ring_areas(edges: Array) -> Array:
    """The solid angle between each row's two angles."""
    return 4 * math.pi * np.diff(np.sin(edges / 2) ** 2)[:, 0]


def roll_off(x: Array, start: float, end: float) -> Array:
    """1 up to `start`, and then a cosine down to 0 at `end`."""
    return np.sin(np.pi / 2 * ((end - x) / (end - start)).clip(0, 1)) ** 2


def _healpix(nside: int) -> Any:
    return ducc().healpix.Healpix_Base(max(nside, 1), "RING")


def _pixel_size(nside: int) -> float:
    return math.sqrt(math.pi / 3) / max(nside, 1)
