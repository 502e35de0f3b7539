"""The correlation functions of HEALPix maps, as exact sums over pairs of pixels.

    ξ_i = Σ w_p w_q d_p d_q / Σ w_p w_q,

over the distinct pixels p and q whose separation is in bin i. Each end has its own tracer's
weights. Shear is γ = γ1 + iγ2 in HEALPix's basis (e_θ, e_φ), like Q + iU. With
γ' = γ exp(-2iα), where α is the angle from e_θ to the arc that joins the pair, d_p d_q is

    ξ+: Re γ'_p γ'_q*,      ξ-: Re γ'_p γ'_q,      γ_t: -d_p Re γ'_q.

Pixels lie on rings of constant θ, and for two rings an edge is a limit on Δφ. The rings
of the equatorial belt are equally long, so one FFT correlates two of them at every Δφ. A
pixel of a polar cap takes its partners on a ring as the difference of two running sums.
Only shear in the caps is summed pair by pair.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from tqdm import tqdm

from qg_likelihood._support.arrays import Array, Flags, Indices
from qg_likelihood._support.threads import ordered_map
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.bins import Bins
from qg_likelihood.fields.binned.mask import ducc, edge_cosines, ranges
from qg_likelihood.fields.binned.tracer import Tracer

#: Pairs, or numbers of a work array, that are held at once.
_BLOCK = 2**20
#: With fewer, the work of one ring is too short to leave the GIL free.
_PIXELS_FOR_THREADS = 2**19
#: Rough costs in nanoseconds. They choose between equal ways, and refuse endless work.
_PER_LAG, _PER_LIMIT, _PER_PAIR, _PER_SUM = 6.0, 30.0, 150.0, 0.8


class _Product(NamedTuple):
    """One term of a statistic: the spins at p and q, and whether q is conjugated."""

    statistic: str
    p: int
    q: int
    conjugate: bool = False


_SCALARS = _Product("w", 0, 0)
_PRODUCTS = (
    _SCALARS,
    _Product("xi_plus", 2, 2, conjugate=True),
    _Product("xi_minus", 2, 2),
    _Product("gamma_t", 0, 2),
    _Product("gamma_t", 2, 0),
)
#: For each spin, w d with the axes (pixel, tracer, map). Pixel 0 stands for masked ones.
_Values = dict[int, np.ndarray]
#: A product, and some of its sums, with the axes (interval, tracer at p, at q, map).
_Sums = Iterator[tuple[_Product, np.ndarray]]


class MapEstimator:
    """Measures these `bins`, whose unit is `radians`, on maps of a field's `observed`."""

    def __init__(self, tracers: Sequence[Tracer], bins: Bins, radians: float) -> None:
        self.tracers, self.bins = tracers, bins
        self.spins = np.array([tracer.spin for tracer in tracers])
        self.nside: int = tracers[0].mask.nside
        #: The pixels that have weight in any mask, in RING order.
        self.pixels: Indices = reduce(np.union1d, (t.mask.pixels for t in tracers))
        #: Where each tracer's own pixels are among them.
        self.places = [self.pixels.searchsorted(t.mask.pixels) for t in tracers]
        #: [tracer, pixel]
        self.weights = np.zeros((len(tracers), len(self.pixels)))
        for row, places, tracer in zip(self.weights, self.places, tracers, strict=True):
            row[places] = tracer.mask.kept_weights
        #: How many maps to `measure` at once: they share the geometry, but fill the cache.
        self.batch = int(np.clip(_BLOCK // self.weights.size // len(tracers), 1, 64))
        edges, ends = np.unique(bins.edges, return_inverse=True)
        self._low, self._high = ends.reshape(-1, 2).T
        self._rings = _Latitudes(self.nside, self.pixels, edge_cosines(edges * radians))
        self._products = [each for each in _PRODUCTS if each.statistic in bins.statistics]

    def seconds(self, batch: int) -> float:
        """Roughly how long a map takes on one core, among so many at once."""
        tracers = np.bincount(self.spins, minlength=3)
        return self._rings.seconds(self._products, tracers, batch)

    @cached_property
    def pairs(self) -> Array:
        """Σ w_p w_q of each entry. It is 0 if the masks have no pair in that bin."""
        values = {0: np.pad(self.weights.T, [(1, 0), (0, 0)])[..., None]}
        return self._denominators(self._sums(values, [_SCALARS], False)["w"][..., 0])

    def measure(self, maps: Array, *, progress: bool = False) -> Array:
        """ξ of each of some `maps`, with the axes (map, component, pixel in `pixels`).

        The tracers' components follow each other: one for spin 0, and γ1, γ2 for spin 2.
        What a tracer holds outside its own mask is not looked at.
        """
        sums = self.sums(maps, progress=progress)
        if not self.pairs.all():
            raise InputError(self.why_empty(self.pairs == 0))
        return sums / self.pairs

    def sums(self, maps: Array, *, progress: bool = False) -> Array:
        """The numerators of `measure`."""
        # The denominators are the same sums for maps of ones, which ride along if they can.
        ride = "pairs" not in vars(self) and not self.spins.any()
        count = len(maps) + 1 if ride else len(maps)
        values = {
            spin: np.zeros((len(self.pixels) + 1, np.sum(self.spins == spin), count), dtype)
            for spin, dtype in [(0, float), (2, complex)]
        }
        # Each tracer's place among those of its spin.
        place = [np.sum(self.spins[:n] == spin) for n, spin in enumerate(self.spins)]
        components = np.cumsum([tracer.n_components for tracer in self.tracers])
        for number, own in enumerate(np.split(maps, components[:-1], axis=1)):
            tracer, places = self.tracers[number], self.places[number]
            weights = self.weights[number, places]
            own = tracer.without_fitted(own[..., places])
            own = own[:, 0] + 1j * own[:, 1] if tracer.spin else own[:, 0]
            values[tracer.spin][places + 1, place[number], : len(maps)] = (own * weights).T
        if ride:
            values[0][1:, :, -1] = self.weights.T
        totals = self._sums(values, self._products, progress)
        if ride:
            self.pairs = self._denominators(totals["w"][..., -1])
        sums = np.empty((len(self.bins), len(maps)))
        for (statistic, *pair), rows in self.bins.blocks().items():
            a, b = (place[t - 1] for t in sorted(pair, key=lambda t: self.spins[t - 1]))
            total = totals[statistic][:, a, b, : len(maps)]
            sums[rows] = total[self._high[rows]] - total[self._low[rows]]
        return sums.T

    def why_empty(self, entries: Flags) -> str:
        """The message for these entries, which have no `pairs`."""
        size = math.degrees(math.sqrt(self.tracers[0].mask.pixel_area))
        return (
            f"no two pixels under the mask are in the bin of "
            f"{self.bins.describe(int(entries.argmax()))}. The pixels are {size:.3g} "
            f"degrees wide. Check the unit, and widen that bin or leave it out."
        )

    def _denominators(self, totals: Array) -> Array:
        """Running sums leave rounding in an empty bin, which is made 0."""
        (a, b), norms = self.bins.pairs.T - 1, np.linalg.norm(self.weights, axis=1)
        high, low = totals[self._high, a, b], totals[self._low, a, b]
        return np.where(high - low > 1e-12 * (high + norms[a] * norms[b]), high - low, 0.0)

    def _sums(
        self, values: _Values, products: list[_Product], progress: bool
    ) -> dict[str, Array]:
        """Over the ordered pairs from the first edge to each: (edge, a, b, map)."""
        n_edges = len(self._rings.cosines)
        halves = {
            term: np.zeros((n_edges, values[term.p].shape[1], *values[term.q].shape[1:]))
            for term in products
        }
        each = ordered_map if len(self.pixels) > _PIXELS_FOR_THREADS else map
        for part in _Belt, _Caps:
            work = part(self._rings, values, products)
            targets = tqdm(work.targets, work.label, unit=" rings", disable=not progress)
            for found in each(partial(_listed, work), map(int, targets)):
                for product, sums in found:
                    halves[product][1:] += sums.real
        totals = {}
        for product, half in halves.items():
            if product.p <= product.q:  # p and q change places in the other half
                other = halves[product._replace(p=product.q, q=product.p)]
                total = (half + other.swapaxes(1, 2)).cumsum(axis=0)
                totals[product.statistic] = -total if product.p != product.q else total
        return totals


def _listed(work: "_Belt | _Caps", target: int) -> list[tuple[_Product, np.ndarray]]:
    return list(work.sums(target))


class _Latitudes:
    """The geometry of HEALPix's rings, and where the edges cut pairs of them."""

    def __init__(self, nside: int, pixels: Indices, cosines: Array) -> None:
        rings = ducc().healpix.Healpix_Base(nside, "RING").sht_info()
        self.nside, self.cosines, self.theta = nside, cosines, rings["theta"]
        self.z, self.sine = np.cos(self.theta), np.sin(self.theta)
        self.length = rings["nphi"].astype(np.intp)
        self.start = rings["ringstart"].astype(np.intp)
        #: Pixel j of a ring is at φ = 2π (j + shift) / length.
        self.shift = np.where(rings["phi0"] > 0, 0.5, 0.0)
        self.pixels = pixels
        self.counts = np.diff(pixels.searchsorted(self.start), append=len(pixels))
        #: The ring of each pixel that has weight, and its j.
        self.ring_of = np.arange(len(self.z), dtype=np.int32).repeat(self.counts)
        self.j_of = pixels.astype(np.int32) - self.start.astype(np.int32)[self.ring_of]
        self.in_belt = self.length == 4 * nside

    def row(self, pixels: Indices) -> Indices:
        """Each pixel's row among the values."""
        places = self.pixels.searchsorted(pixels)
        return np.where(self.pixels.take(places, mode="clip") == pixels, places + 1, 0)

    def near(self, rings: Indices, target: int) -> np.ndarray:
        """Which of these rings come within the last edge of the `target` ring."""
        return np.cos(self.theta[rings] - self.theta[target]) > self.cosines[-1] - 1e-12

    def half_widths(self, rings: Indices, target: int) -> Array:
        """The |Δφ| / 2π below which a pair is within each edge; ∞ if every pair is.

        It solves cos θ_p cos θ_q + sin θ_p sin θ_q cos Δφ = cos(edge).
        """
        z, sine = self.z[rings, None], self.sine[rings, None]
        cosine = (self.cosines - z * self.z[target]) / (sine * self.sine[target])
        return np.where(cosine < -1, np.inf, np.arccos(cosine.clip(-1, 1)) / (2 * math.pi))

    def phases(
        self, rings: Indices, target: int, turns: Array, products: list[_Product]
    ) -> tuple[Array, dict[_Product, np.ndarray]]:
        """cos(separation) and each product's phase, where φ_q - φ_p is 2π `turns`."""
        cos, sin = np.cos(2 * math.pi * turns), np.sin(2 * math.pi * turns)
        z_p, s_p = self.z[rings], self.sine[rings]
        z_q, s_q = self.z[target], self.sine[target]
        # Each pixel's direction in the other's basis, as sin(separation) exp(-iα).
        at_p = z_p * s_q * cos - s_p * z_q - 1j * s_q * sin
        at_q = z_q * s_p * cos - s_q * z_p + 1j * s_p * sin
        square = at_p.real**2 + at_p.imag**2
        cosine = z_p * z_q + s_p * s_q * cos
        # Every arc joins antipodes. Averaged over them, only ξ- is left.
        joined = square > 1e-20
        scale = joined / np.maximum(square, 1e-20)
        at_p, at_q = at_p**2 * scale, at_q**2 * scale
        phases = {}
        for each in products:
            phase = at_p if each.p else at_q
            if each.p and each.q:
                phase = at_p * at_q.conj() if each.conjugate else at_p * at_q
            if each.statistic == "xi_minus":
                phase = phase + (~joined & (cosine < 0))
            phases[each] = phase
        return cosine, phases

    def seconds(self, products: list[_Product], tracers: Indices, batch: int) -> float:
        """A rough time for one map, from a sample of the rings."""
        used = np.flatnonzero(self.counts)
        scalar = 1 + tracers[0] ** 2
        spinning = sum(tracers[p.p] * tracers[p.q] for p in products if p != _SCALARS)
        shared = len(_Caps.symmetries(self, 2))
        per_pair, times = _PER_PAIR / batch if spinning else 0.0, []
        for target in used[:: 1 + len(used) // 100]:
            rings = used[self.near(used, target)]
            belt, caps = rings[self.in_belt[rings]], rings[~self.in_belt[rings]]
            caps = caps[self.length[caps] <= self.length[target]]
            lags = len(belt) / 2 * self.window[2] if self.in_belt[target] else 0
            widths, counts = self.half_widths(caps, target), self.counts[caps]
            limits = counts @ ((widths > 0) & (widths < np.inf)).sum(axis=1)
            spans = np.minimum(2 * widths[:, -1] * self.length[target], self.counts[target])
            times.append(
                lags * (_PER_LAG * (scalar + 3 * spinning) + per_pair / 2)
                + limits * (_PER_LIMIT / shared + _PER_SUM * scalar)
                + counts @ spans * (per_pair / shared + 2 * spinning)
            )
        # A single map has a map of ones beside it, and fills no vector of the processor.
        return 1e-9 * len(used) * float(np.mean(times)) * (1 + 2 / batch)

    @cached_property
    def window(self) -> tuple[int, int, int]:
        """For the belt: the first j in use, the longest lag in a bin, and the FFT's size.

        A patch needs only its own part of each ring, padded by the longest lag.
        """
        full = 4 * self.nside
        columns = np.flatnonzero(np.bincount(self.j_of[self.in_belt[self.ring_of]]))
        if not len(columns):
            return 0, 0, 0
        gaps = np.diff(columns, prepend=columns[-1] - full)
        width = full - int(gaps.max()) + 1
        # On rings with sin θ ≥ s, sin(separation / 2) ≥ s sin(Δφ / 2).
        least = self.sine[self.in_belt & (self.counts > 0)].min()
        reach = math.sqrt(max(0.0, 1 - self.cosines[-1]) / 2) / least
        lag = min(width, math.ceil(math.asin(min(reach, 1.0)) / math.pi * full) + 1)
        size = fft.next_fast_len(width + lag + 1, real=True)
        if size >= full:
            return 0, full // 2, full
        return int(columns[gaps.argmax()]), lag, size


def _span(centre: Array, half_width: Array, length: int) -> tuple[Indices, Indices]:
    """The first j and the one past the last with |j - centre| < half_width × length."""
    reach = np.minimum(half_width, 0.5) * length
    low = np.floor(centre - reach).astype(np.intp) + 1
    high = np.maximum(np.ceil(centre + reach).astype(np.intp), low)
    return low, np.where(half_width > 0.5, low + length, high)


class _Belt:
    """Each pair of pixels in the equatorial belt, once."""

    label = "Pairs in the belt"

    def __init__(
        self, rings: _Latitudes, values: _Values, products: list[_Product]
    ) -> None:
        self.rings, self.products = rings, products
        self.targets = np.flatnonzero(rings.in_belt & (rings.counts > 0))
        first, self.lag, self.size = rings.window
        j = (first + np.arange(self.size)) % (4 * rings.nside)
        rows = rings.row(rings.start[self.targets, None] + j)
        #: For each spin: (ring, tracer, map, j).
        self.values = {s: np.moveaxis(v[rows], 1, -1) for s, v in values.items() if v.size}

    def sums(self, target: int) -> _Sums:
        rings, length = self.rings, 4 * self.rings.nside
        last = int(self.targets.searchsorted(target)) + 1
        rows = slice(last - int(rings.near(self.targets[:last], target).sum()), last)
        sources = self.targets[rows]
        offsets = (rings.shift[target] - rings.shift[sources])[:, None]
        # A lag is j_q - j_p. These ends count it from the most negative one.
        widths = rings.half_widths(sources, target)
        ends = np.hstack(_span(self.lag - offsets, widths, length))
        n_lags = min(2 * self.lag + 1, self.size)
        if self.size < length:
            ends = ends.clip(0, n_lags)
        if _SCALARS in self.products:
            yield _SCALARS, self._of_scalars(rows, ends)
        if spinning := [each for each in self.products if each != _SCALARS]:
            turns = (np.arange(n_lags) - self.lag + offsets) / length
            phases = rings.phases(sources[:, None], target, turns, spinning)[1]
            for product in spinning:
                yield product, self._with_shear(product, rows, ends, phases[product])

    def _of_scalars(self, rows: slice, ends: Indices) -> Array:
        """Correlate with the last ring's running sum: without its mean, it is periodic."""
        own = self.values[0][rows][-1]
        mean, spectra = own.mean(axis=-1), self._real_spectra[rows]
        running = np.roll(np.cumsum(own - mean[..., None], axis=-1), self.lag + 1, axis=-1)
        by_lag = fft.irfft(
            spectra[:, :, None] * fft.rfft(running), self.size, overwrite_x=True
        )
        at_ends = by_lag[np.arange(len(ends))[:, None], ..., ends % self.size]
        # A ring meets itself in both orders.
        shares = np.append(np.ones(len(ends) - 1), 0.5)
        total = np.tensordot(shares, at_ends, 1)
        total += np.tensordot(ends.T * shares, spectra[..., 0].real, 1)[:, :, None] * mean
        low, high = np.split(total, 2)
        inside = high - low
        inside[self.rings.cosines < 1] -= np.einsum("amj,bmj->abm", own, own) / 2  # p = q
        return np.diff(inside, axis=0)

    def _with_shear(
        self, product: _Product, rows: slice, ends: Indices, phases: np.ndarray
    ) -> Array:
        """Correlate with the last ring, turn each lag by its phase, and add the lags up."""
        own = self.values[product.q][rows][-1]
        own = np.roll(own.conj() if product.conjugate else own, self.lag, axis=-1)
        spectra = self._spectra[product.p][rows, :, None] * fft.fft(own)
        by_lag = fft.ifft(spectra, overwrite_x=True)[..., : phases.shape[1]]
        by_lag *= phases[:, None, None, None]
        by_lag[-1] /= 2  # a ring meets itself in both orders
        running = np.cumsum(by_lag.real, axis=-1)  # p = q has no phase, and adds nothing
        laps, ends = np.divmod(ends - 1, phases.shape[1])
        total = running[np.arange(len(ends))[:, None], ..., ends].sum(axis=0)
        low, high = np.split(total + np.tensordot(laps.T, running[..., -1], 1), 2)
        return np.diff(high - low, axis=0)

    @cached_property
    def _real_spectra(self) -> np.ndarray:
        return fft.rfft(self.values[0]).conj()

    @cached_property
    def _spectra(self) -> _Values:
        return {spin: fft.fft(v.conj()).conj() for spin, v in self.values.items()}


class _Caps:
    """Each pair of a pixel p in a polar cap and a pixel q no nearer to a pole, once.

    The grid has 16 symmetries. If the mask is wide, p runs over a sixteenth of the caps,
    and each pair that is found serves all 16 images of the maps.
    """

    label = "Pairs with the caps"

    def __init__(
        self, rings: _Latitudes, values: _Values, products: list[_Product]
    ) -> None:
        self.rings, self.products = rings, products
        self.values = {spin: v for spin, v in values.items() if v.size}
        self.images = self.symmetries(rings, sum(v[0].size for v in self.values.values()))
        self.ring, j = self.sources(rings, folded := len(self.images) > 1)
        self.turns = (j + 0.5) / rings.length[self.ring]
        self.at_p = self._gathered(self._rows(self.ring, j))
        if folded:  # a pixel on a mirror is its own image
            for array in self.at_p.values():
                array[8 * j + 4 == rings.length[self.ring]] /= 2
        self.source_rings, starts = np.unique(self.ring, return_index=True)
        self.bounds = np.append(starts, len(j))
        used = rings.counts > 0
        used = used | used[::-1] if folded else used
        self.targets = np.flatnonzero(used if len(j) else [])
        if len(j) and _SCALARS in products:
            self.ring_totals = np.add.reduceat(self.at_p[0], starts)

    @staticmethod
    def sources(rings: _Latitudes, folded: bool) -> tuple[Indices, Indices]:
        """The ring and the j of each p: in the north and below φ = π/4, if `folded`."""
        in_caps = ~rings.in_belt[rings.ring_of]
        ring, j = rings.ring_of[in_caps], rings.j_of[in_caps]
        if not folded:
            return ring, j
        quarter = rings.length[ring] // 4
        j = np.minimum(j % quarter, quarter - 1 - j % quarter)
        used = np.zeros((rings.nside, rings.nside), bool)
        used[quarter - 1, j] = True
        ring, j = np.nonzero(used)
        return ring, j

    @classmethod
    def symmetries(cls, rings: _Latitudes, columns: int) -> Indices:
        """Rows of (north ↔ south, φ ↔ -φ, quarter turns): all 16, or the identity."""
        plain = len(cls.sources(rings, False)[0]) * (_PER_LIMIT + _PER_SUM * columns)
        folded = len(cls.sources(rings, True)[0]) * (_PER_LIMIT + _PER_SUM * columns * 16)
        return np.argwhere(np.ones((2, 2, 4) if folded < plain else (1, 1, 1)))

    def _rows(self, ring: Indices | int, j: Indices) -> Indices:
        """Among the values, of each image of these pixels."""
        rings, (south, mirror, quarters) = self.rings, self.images.T
        ring, j = np.reshape(ring, (-1, 1)), j[:, None]
        length = rings.length[ring]
        j = np.where(mirror, -j - (rings.shift[ring] > 0), j) + quarters * (length // 4)
        return rings.row(rings.start[np.where(south, -1 - ring, ring)] + j % length)

    def _gathered(self, rows: Indices) -> _Values:
        """With the axes (pixel, tracer, image and map). A reflection conjugates shear."""
        gathered = {}
        for spin, values in self.values.items():
            array = values.take(rows, axis=0)
            if spin:
                array.imag[:, self.images[:, 0] != self.images[:, 1]] *= -1
            shape = len(rows), values.shape[1], rows.shape[1] * values.shape[2]
            gathered[spin] = array.swapaxes(1, 2).reshape(shape)
        return gathered

    def sums(self, target: int) -> _Sums:
        rings, length = self.rings, int(self.rings.length[target])
        lengths = rings.length[self.source_rings]
        wanted = rings.near(self.source_rings, target) & (lengths <= length)
        if not wanted.any():
            return
        rows = self._rows(target, np.arange(length))
        j = np.flatnonzero(rows.any(axis=1))
        at_q = self._gathered(rows[j])
        # Over three laps, how many of the ring's pixels in use come before each j.
        before = np.append(0, np.tile(rows.any(axis=1), 3).cumsum())
        widths = rings.half_widths(self.source_rings, target)
        widths[~wanted] = 0.0
        share = np.where(lengths == length, 0.5, 1.0)  # equal rings meet in both orders
        ring = _Target(target, j, at_q, before, widths, share)
        parts = [self._running_sums(ring)] if _SCALARS in self.products else []
        if spinning := [each for each in self.products if each != _SCALARS]:
            parts.append(self._pair_by_pair(ring, spinning))
        for part in parts:
            for product, sums in part:
                yield product, sums.reshape(*sums.shape[:3], len(self.images), -1).sum(3)

    def _ends(self, ring: "_Target", p: Indices, widths: Array) -> tuple[Indices, Indices]:
        """The partners of each p, as a slice of three laps of the ring's pixels in use."""
        length = int(self.rings.length[ring.number])
        centres = (self.turns[p] + 1) * length - self.rings.shift[ring.number]
        low, high = _span(centres, widths, length)
        return ring.before[low], ring.before[high]

    def _running_sums(self, ring: "_Target") -> _Sums:
        """Σ_p d_p (F[high] - F[low]), with F the running sum of the ring."""
        at_p, at_q, n_edges = self.at_p[0], ring.values[0], ring.widths.shape[1]
        whole = (ring.widths == np.inf) * ring.share[:, None]
        inside = np.tensordot(whole, self.ring_totals, (0, 0))[:, :, None] * at_q.sum(0)
        source, edge = np.nonzero((ring.widths > 0) & (ring.widths < np.inf))
        if len(source):
            counts = np.diff(self.bounds)[source]
            p = ranges(self.bounds[source], counts)
            low, high = self._ends(ring, p, ring.widths[source, edge].repeat(counts))
            first, size = low.min(), high.max() - low.min() + 1
            base = (edge * size - first).repeat(counts)
            share = ring.share[source].repeat(counts)
            places = np.concatenate([base + high, base + low]), np.tile(p, 2)
            signs = sparse.coo_array(
                (np.concatenate([share, -share]), places), (n_edges * size, len(at_p))
            )
            piles = signs @ at_p.reshape(len(at_p), -1)
            running = at_q.take(np.arange(first - 1, first - 1 + size), 0, mode="wrap")
            piles = piles.reshape(n_edges, size, *at_p.shape[1:])
            inside += np.einsum("ekac,kbc->eabc", piles, running.cumsum(axis=0))
        if len(own := np.flatnonzero(self.ring == ring.number)):  # a pixel and itself
            same = ring.j.searchsorted(self.turns[own] * self.rings.length[ring.number] - 1)
            squares = np.einsum("pac,pbc->abc", at_p[own], at_q[same])
            inside[self.rings.cosines < 1] -= squares / 2
        yield _SCALARS, np.diff(inside, axis=0)

    def _pair_by_pair(self, ring: "_Target", products: list[_Product]) -> _Sums:
        rings, size, n_edges = self.rings, len(ring.j), ring.widths.shape[1]
        source = np.arange(len(ring.widths)).repeat(np.diff(self.bounds))
        near = np.flatnonzero(ring.widths[source, -1] > 0)
        low, high = self._ends(ring, near, ring.widths[source[near], -1])
        turns = (ring.j + rings.shift[ring.number]) / rings.length[ring.number]
        blocks = 1 + int((high - low).sum()) * 8 // _BLOCK
        for block in np.array_split(np.arange(len(near)), blocks):
            counts = high[block] - low[block]
            p, q = near[block].repeat(counts), ranges(low[block], counts) % size
            cosine, phases = rings.phases(
                self.ring[p], ring.number, turns[q] - self.turns[p], products
            )
            # Pairs outside the edges go to a first and a last interval, which are dropped.
            rows = (-rings.cosines).searchsorted(-cosine, "right") * size + q
            for product, phase in phases.items():
                at_p, at_q = self.at_p[product.p], ring.values[product.q]
                matrix = sparse.coo_array(
                    (phase * ring.share[source[p]], (rows, p)),
                    ((n_edges + 1) * size, len(at_p)),
                )
                piles = matrix @ at_p.reshape(len(at_p), -1)
                piles = piles.reshape(n_edges + 1, size, *at_p.shape[1:])[1:-1]
                at_q = at_q.conj() if product.conjugate else at_q
                yield product, np.einsum("ekac,kbc->eabc", piles, at_q)


class _Target(NamedTuple):
    """The ring of q: its pixels in use, and how each ring of p meets it."""

    number: int
    j: Indices
    values: _Values
    before: Indices
    widths: Array
    share: Array
