"""Where the tracers are: their weights, noise and templates, and the pairs in their bins.

Tracers share a *footprint* if all of those, their spin and their beam are the same.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qg_likelihood._support.arrays import Array, Indices, checksum
from qg_likelihood.fields.binned.mask import ducc, edge_cosines, ranges, resampled
from qg_likelihood.fields.binned.response import roll_off
from qg_likelihood.fields.binned.tracer import REMOVALS, Tracer
from qg_likelihood.maths.harmonics import Harmonics, directions
from qg_likelihood.maths.wigner import ring_averages

#: A bin is split into so many rings, to weight its separations by their pairs.
_RINGS = 16
#: Pairs of pixels are counted up to so many pixels apart, around so many of the pixels.
#: Further out, the lattice moves the number in a bin by about 0.1%.
_LATTICE_RANGE, _CENTRES = 24, 8000
#: Up to so many pixels apart, the number of partners that a pixel has in a bin changes
#: across the sky by more than about 2%.
UNEVEN_RANGE = 10
#: A catalogue's mask is refined to this nside, so that its pixels act as areas.
_FINE_NSIDE = 256
#: The most numbers in a transform's tables for each cell: thrice what a disc needs.
_TABLE_PER_CELL = 2000
#: A square lattice aliases nothing below √π = 1.77 times its Nyquist ℓ. So on cells, fields
#: may reach the first share of that ℓ, and kernels roll off between the other two.
_FIELD_END, _KERNEL_START, _KERNEL_END = 0.9, 0.45, 0.85
#: Points or pairs that are held at once.
_BLOCK = 2**20
_GOLDEN = (math.sqrt(5) - 1) / 2


class Rings(NamedTuple):
    """The separations within one bin: each ring's `edges`, and its `pairs`, ∫∫ w w.

    `density` is the pairs per unit solid angle, if points were spread evenly under the
    mask.
    """

    edges: Array
    pairs: Array
    density: Array


class Cells(NamedTuple):
    """Squares on rings about a `pole`. `shares`[cell, point] bins a map.

    `blur` is the range of ℓ over which they lose a bin's kernel.
    """

    harmonics: Harmonics
    blur: tuple[float, float]
    pole: Array
    shares: sparse.csr_array


class Footprints(ABC):
    """Points that each stand for the solid angle `point_area`, and maps over them.

    Attributes
    ----------
    weights
        [footprint, point]: the mask w.
    noise
        [footprint, point]: w² times the noise's variance, for a noise power of
        `point_area`.
    fitted
        For each footprint, [point, map]: what was taken out, orthonormal under ∫ w.
    is_map
        Whether ξ is summed over these very points, and not over others between them.
    """

    point_area: float
    weights: Array
    noise: Array
    fitted: list[np.ndarray]
    is_map = False

    def __init__(self, tracers: Sequence[Tracer]) -> None:
        self.spins = np.array([tracer.spin for tracer in tracers])
        self._transforms: dict[str, tuple[np.ndarray, Indices]] = {}

    @abstractmethod
    def points(self, which: Any = slice(None), split: int = 1) -> Array:
        """Unit vectors, as rows. Each point gives way to `split`² finer ones, if it can."""

    @abstractmethod
    def _transform(self, values: Array) -> tuple[np.ndarray, Indices]:
        """Harmonic coefficients, and the ℓ of each."""

    @property
    def nyquist(self) -> float:
        """The ℓ below which the sky has as many modes as it has such points."""
        return math.sqrt(4 * math.pi / self.point_area)

    @cached_property
    def mean_weights(self) -> Array:
        """One mask for all footprints, where each counts alike."""
        return self.weights.T @ (1 / self.weights.sum(axis=1))

    def power(self, first: Array, second: Array) -> Array:
        """Σ_m of the product of two maps' coefficients, for ℓ from 0."""
        (a, ell), (b, _) = map(self._known_transform, (first, second))
        used = np.unique(ell)
        sums = np.bincount(ell, (a * b.conj()).real)[used] / np.gradient(used)
        return np.interp(np.arange(used[-1] + 1), used, sums)

    def _known_transform(self, values: Array) -> tuple[np.ndarray, Indices]:
        if (key := checksum({"": values})) not in self._transforms:
            self._transforms[key] = self._transform(values)
        return self._transforms[key]

    def whole_power(self, first: Array, second: Array) -> Array:
        """The same, rolled off. For areas, edges add a tail of ℓ⁻², up to ∫ f g."""
        power = self.power(first, second)
        ell = np.arange(len(power) * (1 if self.is_map else 8))
        kept = roll_off(ell / len(power), 0.5, 1.0)
        power = np.pad(power, (0, len(ell) - len(power))) * kept
        if self.is_map:
            return power
        edges = (1 - kept) * roll_off(ell / len(ell), 0.5, 1.0) / (ell + 1) ** 2
        return power + edges / edges.sum() * (
            first @ second * self.point_area - power.sum()
        )

    def density(self, power: Array, edges: Array) -> Array:
        """Pairs per unit solid angle: Σ_ℓ `power` P_ℓ, with P_ℓ averaged over each ring."""
        if self.is_map:  # nearer than three half-periods, a pixel would pair with itself
            edges = edges + (3 * math.pi / len(power) - edges[:, :1]).clip(0)
        return (ring_averages(0, 0, edges.clip(max=math.pi), len(power) - 1) @ power).clip(
            0
        )

    def rings(self, edges: Array, ends: Indices, *, all_pairs: bool) -> list[Rings]:
        """How the pairs between two footprints are spread over each bin."""
        power = self.whole_power(*self.weights[ends])
        return [self._even_rings(power, low, high) for low, high in edges]

    def _even_rings(self, power: Array, low: float, high: float) -> Rings:
        walls = np.linspace(low, high, _RINGS + 1)
        edges = np.column_stack([walls[:-1], walls[1:]])
        density = self.density(power, edges)
        rings = Rings(edges, density * ring_areas(edges), density)
        even = np.ptp(density) < 0.01 * density.mean()  # which moves no mean by 0.1%
        return merged(rings) if even else rings

    def cells(self, count: int) -> Cells:
        """About so many cells, or fewer if their transform would be too large."""
        total = self.weights.shape[1]
        sample = self.points(spread(total, 50 * count), 1 + math.isqrt(50 * count // total))
        pole = sample.mean(axis=0) + np.array([0, 0, 1e-6])  # any will do for the full sky
        pole /= np.linalg.norm(pole)
        size = math.sqrt(total * self.point_area / count)
        while True:
            used = np.unique(_cell_of(sample, pole, size))
            if (
                len(used) < 1.2 * count
                and _harmonics(used, size).size < _TABLE_PER_CELL * count
            ):
                break
            size *= 1.1
        # With 25 points to a cell, binning them moves its weight by a few percent.
        split = math.ceil(5 * math.sqrt(self.point_area) / size)
        blocks = np.array_split(np.arange(total), 1 + total * split**2 // _BLOCK)
        found = np.concatenate(
            [_cell_of(self.points(b, split), pole, size) for b in blocks]
        )
        used, each = (
            np.unique(found[np.append(True, np.diff(found) != 0)]),
            len(found) // total,
        )
        shares = sparse.csc_array(
            (
                np.full(len(found), 1 / each),
                used.searchsorted(found),
                each * np.arange(total + 1),
            )
        )
        nyquist = math.sqrt(4 * math.pi) / size
        blur = _KERNEL_START * nyquist, _KERNEL_END * nyquist
        return Cells(_harmonics(used, size), blur, pole, sparse.csr_array(shares))


class StandIn(Footprints):
    """A disc, for a survey that gives only its `area`.

    If the `widest` bin would leave a disc almost no pairs, the survey must be long, and the
    disc is stretched until that bin ends at nine tenths of its length.
    """

    def __init__(self, tracers: Sequence[Tracer], area: float, widest: float) -> None:
        super().__init__(tracers)
        count, radius = 2**16, math.sqrt(area / math.pi)
        # A Fibonacci lattice in Lambert's projection, where stretching keeps the area.
        turns = np.exp(2j * math.pi * _GOLDEN * np.arange(count))
        z = radius * np.sqrt((np.arange(count) + 0.5) / count) * turns
        stretch = max(2 * math.sin(widest / 0.9 / 4) / radius, 1.0)
        z = z.real * stretch + 1j * z.imag / stretch
        self._points = directions(2 * np.arcsin(np.abs(z) / 2), np.angle(z))
        self.point_area = area / count
        self.weights = self.noise = np.ones((len(tracers), count))
        basis = np.linalg.qr(np.column_stack([np.ones(count), self._points])).Q
        basis /= math.sqrt(self.point_area)
        self.fitted = [basis[:, : REMOVALS[t.remove or "none"]] for t in tracers]

    def points(self, which: Any = slice(None), split: int = 1) -> Array:
        return self._points[which]

    def _transform(self, values: Array) -> tuple[np.ndarray, Indices]:
        harmonics, _, _, shares = self.cells(2**16 // 25)
        found = harmonics.analysis(self.point_area * (shares @ values)[:, None], 0)
        return found[:, 0], harmonics.spread(harmonics.ell)[:, 0]


class Masks(Footprints):
    """The HEALPix pixels that any of the masks keeps."""

    def __init__(self, tracers: Sequence[Tracer], is_map: bool) -> None:
        super().__init__(tracers)
        masks, self.is_map = [tracer.mask for tracer in tracers], is_map
        self.nside, self.point_area = masks[0].nside, masks[0].pixel_area
        self.pixels = reduce(np.union1d, (mask.pixels for mask in masks))
        self.weights, self.noise = np.zeros((2, len(masks), len(self.pixels)))
        self.fitted = []
        for row, tracer in enumerate(tracers):
            own, weights = (
                self.pixels.searchsorted(tracer.mask.pixels),
                masks[row].kept_weights,
            )
            self.weights[row, own], self.noise[row, own] = weights, noise_shape(tracer)
            maps = tracer.fitted_maps() / math.sqrt(self.point_area)
            maps = maps[:, 0] + 1j * maps[:, 1] if tracer.spin else maps[:, 0]
            self.fitted.append(np.zeros((len(self.pixels), len(maps)), maps.dtype))
            self.fitted[-1][own] = maps.T

    @property
    def pixel_size(self) -> float:
        """In radians."""
        return math.sqrt(self.point_area)

    def points(self, which: Any = slice(None), split: int = 1) -> Array:
        if split == 1:
            return self._grid.pix2vec(self.pixels[which])
        places = self._grid.pix2xyf(self.pixels[which])[:, None] * [split, split, 1]
        places = places + np.argwhere(np.ones((split, split, 1)))
        fine = ducc().healpix.Healpix_Base(self.nside * split, "RING")
        return fine.pix2vec(fine.xyf2pix(places.reshape(-1, 3)))

    def harmonics(self, ell_max: int) -> Harmonics:
        """Those at the pixel centres."""
        theta, phi = self._grid.pix2ang(self.pixels).T
        return Harmonics(theta, phi, ell_max)

    def pairs(
        self, centres: Indices, reach: float
    ) -> Iterator[tuple[Indices, Indices, Array]]:
        """Blocks of p among the `centres`, q within `reach` of it, and their cosine."""
        most = min(len(self.pixels), 4 * math.ceil(reach / self.pixel_size) ** 2)
        for some in np.array_split(
            centres, min(len(centres), 1 + len(centres) * most // _BLOCK)
        ):
            places = self._grid.pix2ang(self.pixels[some])
            discs = [self._grid.query_disc(place, reach * 1.001) for place in places]
            first, last = self.pixels.searchsorted(np.concatenate(discs).astype(np.intp)).T
            p = (
                np.arange(len(some))
                .repeat([len(disc) for disc in discs])
                .repeat(last - first)
            )
            q = ranges(first, last - first)
            low, high = q.min(), q.max() + 1
            there = (
                self.points(slice(low, high)).take(q - low, 0)
                if high - low < len(q)
                else self.points(q)
            )
            cosines, distinct = (
                np.einsum("ij,ij->i", self.points(some).take(p, 0), there),
                some[p] != q,
            )
            yield some[p[distinct]], q[distinct], cosines[distinct]

    def neighbours(self, centre: int, reach: float) -> tuple[Array, Array]:
        """The cosine and the bearing to each other pixel within `reach`, masked or not."""
        pixel = self.pixels[[centre]]
        first, last = self._grid.query_disc(self._grid.pix2ang(pixel)[0], reach).T.astype(
            int
        )
        others = self._grid.pix2vec(np.setdiff1d(ranges(first, last - first), pixel))
        x, y = np.linalg.svd(here := self._grid.pix2vec(pixel)).Vh[1:] @ others.T
        return others @ here[0], np.arctan2(y, x)

    def rings(self, edges: Array, ends: Indices, *, all_pairs: bool) -> list[Rings]:
        """Near pairs of pixels are counted. With `all_pairs`, all are."""
        reach = min(math.pi if all_pairs else _LATTICE_RANGE * self.pixel_size, math.pi)
        if not self.is_map or edges.min() >= reach:
            return super().rings(edges, ends, all_pairs=all_pairs)
        power, found = self.whole_power(*self.weights[ends]), []
        counted = self._counted(edges.clip(max=reach), ends, all_pairs)
        for (low, high), (own, pairs) in zip(edges, counted, strict=True):
            # A lattice puts at most twice the even number of pairs in a bin a pixel wide.
            least = pairs.sum() / ring_areas(np.array([[low, high]])) / 2
            parts = [Rings(own, pairs, np.maximum(self.density(power, own), least))]
            if high > reach:
                parts.append(self._even_rings(power, max(low, reach), high))
            found.append(Rings(*map(np.concatenate, zip(*parts, strict=True))))
        return found

    def _counted(
        self, edges: Array, ends: Indices, all_pairs: bool
    ) -> list[tuple[Array, Array]]:
        """Rings with the mean and the variance of the pairs' cosines, and their pairs.

        What is left is of third order in a ring's width, which is a quarter of a pixel.
        """
        walls = [
            np.linspace(
                low, high, 1 + max(_RINGS, math.ceil(4 * (high - low) / self.pixel_size))
            )
            for low, high in edges
        ]
        distinct, (own, other) = np.unique(np.concatenate(walls)), self.weights[ends]
        centres = np.flatnonzero(own)
        centres = centres if all_pairs else centres[spread(len(centres), _CENTRES)]
        limits, sums = -edge_cosines(distinct), np.zeros((3, len(distinct) + 1))
        for p, q, cosines in self.pairs(centres, distinct[-1]):
            slot, square = limits.searchsorted(-cosines), (1 - cosines) / 2  # sin²(γ/2)
            terms = own[p] * other[q]
            for row in sums:
                row += np.bincount(slot, terms, len(row))
                terms *= square
        sums *= self.point_area**2 * own.sum() / own[centres].sum()
        found = []
        for slots in map(distinct.searchsorted, walls):
            moments = np.add.reduceat(sums[:, : slots[-1] + 2], slots + 1, axis=1)[:, :-1]
            total, first, second = moments[:, (moments[0] > 0) & (np.diff(slots) > 0)]
            mean = first / total
            half = np.sqrt(3 * (second / total - mean**2).clip(0)) + 1e-7 * mean
            squares = np.column_stack([mean - half, mean + half]).clip(0, 1)
            found.append((2 * np.arcsin(np.sqrt(squares)), total))
        return found

    @cached_property
    def _grid(self) -> Any:
        return ducc().healpix.Healpix_Base(self.nside, "RING")

    def _transform(self, values: Array) -> tuple[np.ndarray, Indices]:
        whole = np.zeros(12 * self.nside**2)
        whole[self.pixels] = values
        nside = self.nside * (1 if self.is_map else math.ceil(_FINE_NSIDE / self.nside))
        whole, ell_max = resampled(whole, nside), (3 if nside <= 1024 else 1) * nside
        rings = ducc().healpix.Healpix_Base(nside, "RING").sht_info()
        used = np.add.reduceat(whole, rings["ringstart"].astype(np.intp)) > 0
        used[0] = True  # a product of masks may be empty
        rings = {name: column[used] for name, column in rings.items()}
        alm = ducc().sht.adjoint_synthesis(map=whole[None], spin=0, lmax=ell_max, **rings)[
            0
        ]
        alm[ell_max + 1 :] *= math.sqrt(2)  # each m > 0 also stands for -m
        ell = ranges(np.arange(ell_max + 1), np.arange(ell_max + 1, 0, -1))
        return alm * (4 * math.pi / len(whole)), ell


def noise_shape(tracer: Tracer) -> Array:
    """`Footprints.noise` in the tracer's pixels. It is w, unless the noise has a map."""
    weights = tracer.mask.kept_weights
    if tracer.pixel_variance is None or not tracer.noise_power:
        return weights
    return (
        weights**2 * tracer.noise_variances() * tracer.mask.pixel_area / tracer.noise_power
    )


def merged(rings: Rings) -> Rings:
    """One ring in the place of adjacent ones."""
    edges, pairs = rings.edges[[0, -1], [0, 1]][None], rings.pairs.sum(keepdims=True)
    return Rings(edges, pairs, pairs / ring_areas(edges))


def ring_areas(edges: Array) -> Array:
    """The solid angle between each row's two angles."""
    return 4 * math.pi * np.diff(np.sin(edges / 2) ** 2)[:, 0]


def spread(total: int, most: int) -> Indices:
    """At most so many of the numbers below `total`, evenly and with no period."""
    if total <= most:
        return np.arange(total)
    return np.unique((np.arange(most) * _GOLDEN % 1 * total).astype(np.intp))


def _cell_of(points: Array, pole: Array, size: float) -> Indices:
    """2³² times each point's ring, plus its cell on that ring."""
    x, y = (points @ np.linalg.svd(pole[None]).Vh[1:].T).T
    y = y * np.linalg.det([*np.linalg.svd(pole[None]).Vh[1:], pole])  # right-handed
    step = math.pi / math.ceil(math.pi / size)
    ring = np.arctan2(np.hypot(x, y), points @ pole).clip(max=math.pi - step / 2) // step
    turns = np.arctan2(y, x) / (2 * math.pi) + 0.5
    length = _ring_length(ring, step)
    return ring.astype(np.intp) << 32 | (turns * length % length).astype(np.intp)


def _ring_length(ring: Array, step: float) -> Array:
    return np.ceil(2 * math.pi * np.sin((ring + 0.5) * step) / step)


def _harmonics(cells: Indices, size: float) -> Harmonics:
    (ring, place), step = np.divmod(cells, 2**32), math.pi / math.ceil(math.pi / size)
    squares = (np.sin(ring * step / 2) ** 2 + np.sin((ring + 1) * step / 2) ** 2) / 2
    phi = 2 * math.pi * (place + 0.5) / _ring_length(ring, step)
    ell_max = math.ceil(_FIELD_END * math.sqrt(4 * math.pi) / size)
    return Harmonics(2 * np.arcsin(np.sqrt(squares)), phi, ell_max)
