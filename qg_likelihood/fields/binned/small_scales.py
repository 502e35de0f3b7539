"""Scales so far below the survey's that its mask only sets how many pairs a bin has.

With p(γ) pairs per unit solid angle, and ⟨ ⟩ the mean over a bin's pairs, their covariance
is

    2 Σ_ℓ (2ℓ + 1)/4π ⟨d^ℓ / √p⟩_i ⟨d^ℓ / √p⟩_j (C_ℓ + N)².

On the whole sky that is exact, and these are all the scales. Elsewhere, C_ℓ is the
spectrum as holes scatter it and as pixels alias it, and a map's lattice adds a little.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.fields.binned.bins import ROW_SPIN, SPINS, BinMatrices
from qg_likelihood.fields.binned.footprint import (
    UNEVEN_RANGE,
    Footprints,
    Masks,
    ring_areas,
    spread,
)
from qg_likelihood.fields.binned.grid import Grid
from qg_likelihood.fields.binned.mask import edge_cosines
from qg_likelihood.fields.binned.response import (
    BAND_WIDTH,
    Shells,
    band_sums,
    roll_off,
    white_tail,
)
from qg_likelihood.maths.quadratic_forms import SurveyModes, correlations
from qg_likelihood.maths.wick import Products

#: A mask mixes nearby multipoles anyway. In so wide a band, ℓ⁻² is within 10% of its mean.
_MASKED_WIDTH = 0.1
#: B modes have the same power at every ℓ, so that their bands may be wide.
_B_MODE_WIDTH = 0.5
#: Directions of ℓ in an eighth of a turn, which a square lattice repeats.
_TURNS = 32
#: The lattice's kernels are sampled at so many ℓ, which is five to a period at the least;
#: and at so many places, which gives their variance to about 5%.
_STEPS, _PLACES = 32, 1000
_B_MODE_SIGN = {"xi_plus": 1.0, "xi_minus": -1.0}
#: An ℓ, and a matrix over the bins.
Excess = tuple[int, Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class SmallScales:
    """The names that `Sky` also has mean the same.

    Attributes
    ----------
    kernels, pairs
        [matrix, ℓ]: (2ℓ + 1)/4π ⟨d^ℓ √(area / p)⟩. [matrix]: Σ W B W.
    kept
        [footprint, ℓ]: 0 for the multipoles that the whole sky has lost.
    """

    matrices: BinMatrices
    edges: Array
    footprints: Footprints | None
    spins: Indices
    area: float
    interpolation: sparse.csr_array
    windows: Array
    kernels: Array
    pairs: Array
    kept: Array

    def bands(self, first: int, grid: Grid | None) -> tuple[SurveyModes, Products | None]:
        """Those of the E modes from ℓ = `first`, of the B modes, and of white power beyond.

        Also returns what they add to the covariance on a `grid` of cells.
        """
        resolved = grid.fade[0] if grid else math.inf
        first, uneven = min(first, self._count - 1), self._uneven(resolved)
        width = BAND_WIDTH if self.footprints is None else _MASKED_WIDTH
        modes, starts = self._banded(np.ones(len(self.edges)), first, width, uneven)
        own, foreign = self._signal(starts, resolved)
        signal, middles = own + foreign, self._middles(starts)
        if 2 in self.spins:  # B modes hold only what comes from other scales
            b_modes, b_starts = self._banded(self._b_signs, 2, _B_MODE_WIDTH, uneven)
            nearest = foreign[:, :, starts.searchsorted(b_starts).clip(max=len(starts) - 1)]
            b_signal = np.where((b_starts >= first)[:, None], nearest, self._aliased)
            modes, signal = modes.joined(b_modes), np.concatenate([signal, b_signal], 2)
            middles = np.append(middles, self._middles(b_starts))
        last = self._aliased
        if self._ends_at_nyquist:  # beyond which the power repeats
            last = last + own[:, :, -1:] * self._white_share
        whole, counted = self._white_variances(uneven)
        tail = white_tail(whole, counted, last[:, :, 0], self._overlaps[2])
        modes = replace(modes, gaussian=replace(modes.gaussian, signal=signal)).joined(tail)
        if not (grid and grid.blur):
            return modes, None
        # Cells hold the share h of a kernel, and so h² of its variance. The tail makes
        # white noise exact, and here it may take away as well as add.
        shares = 1 - roll_off(middles, *grid.blur)[:, None, None] ** 2
        within = np.vstack([modes.whole_within()[:-1] * shares, [whole - counted]])
        return modes, replace(modes.gaussian, within=within)

    def white_power(self, shares: np.ndarray) -> Array:
        """[footprint, footprint, 1, node]: what the mask makes of these shares of C_ℓ."""
        return self._summed(self._mask_power * shares, np.array([0])) * self._white_share

    def lattice(self, ell: int) -> Array:
        """What to add to the `white_power` at this ℓ, since pixels lie on a lattice.

        That aliases only C(|ℓ + G|), for each vector G of the reciprocal lattice. We sum
        the nearest eight of a square one, in place of the white power out to the same
        area. Holes scatter their share of it again.
        """
        every, count = np.arange(len(self._dof)), self._count
        turns = np.exp(0.25j * math.pi * (np.arange(_TURNS) + 0.5) / _TURNS)
        vectors = np.outer([1, 1 + 1j], 1j ** np.arange(4)) * count * math.sqrt(math.pi)
        aliases = np.abs(vectors.reshape(-1, 1) + ell * turns).clip(count).astype(np.intp)
        shares = np.bincount(aliases.ravel(), minlength=len(every))[every] / _TURNS
        shares -= self._mask_power * (every >= count) * (every < 3 * count)
        shares *= self._mask_power[: ell + 1].sum()
        return self._summed(shares, np.array([0])) * self._white_share

    def _signal(self, starts: Indices, resolved: float) -> tuple[Array, Array]:
        """What each band keeps of its own power, and what it gets from other scales.

        With W_L the share of the mask's power at L, and ν_L the number of modes there,

            C_ℓ Σ_(L ≤ ℓ) W_L + Σ_(L > ℓ) W_L C_L + (W_ℓ / ν_ℓ) Σ_(L ≤ ℓ) ν_L (C_L - C_ℓ)

        is the masked spectrum, if either W or C is white or one is far the smoother. The
        terms are `own`, `finer` and `coarser`, as [footprint, footprint, band, node]. The
        last leaves out the waves longer than the survey, and the bands that a grid has.
        """
        inside, power = np.arange(len(self._dof)) < self._count, self._mask_power
        dof = np.add.reduceat(self._dof * inside, starts)[:, None]
        own = self._summed(self._dof * inside * power.cumsum(), starts) / dof
        finer = self._summed(power * inside, starts)
        finer = np.flip(np.flip(finer, 2).cumsum(axis=2), 2) - finer / 2
        waves, walls = self._dof * inside * (self._dof.cumsum() > 1), np.union1d(0, starts)
        coarser, modes = (
            sums.cumsum(axis=-2)[..., -len(starts) :, :]
            for sums in (self._summed(waves, walls), np.add.reduceat(waves, walls)[:, None])
        )
        coarser -= modes * self._summed(self._dof * inside, starts) / dof
        shares = np.add.reduceat(np.append(power[: self._count - 1], 0), starts)
        coarser *= (shares * (starts >= resolved))[:, None] / dof
        foreign = (finer + coarser) * self._white_share + self._aliased
        if self._ends_at_nyquist:
            middles = np.ceil(self._middles(starts)).astype(int)
            foreign += np.concatenate([self.lattice(ell) for ell in middles], axis=2)
        return own, foreign

    def _middles(self, starts: Indices) -> Array:
        return (starts + np.append(starts[1:], self._count) - 1) / 2

    @cached_property
    def _aliased(self) -> Array:
        """The power beyond a map's Nyquist ℓ, if it were all to turn white."""
        return self.white_power(np.arange(len(self._dof)) >= self._count)

    def _banded(
        self, signs: Array, first: int, width: float, uneven: list[Excess]
    ) -> tuple[SurveyModes, Indices]:
        """Bands from ℓ = `first`, still without their signal; and where each starts."""
        rows, (overlaps, common, noise) = slice(first, self._count), self._overlaps
        ell = np.arange(first, self._count).clip(0.5)  # bands are even in log ℓ
        kernels = signs[:, None] * self.kernels[:, rows]
        shells = Shells(ell, self._dof[rows], kernels, self.interpolation[rows])
        modes = shells.bands(starts := shells.band_starts(width))
        for middle, excess in uneven:
            band = max(int(starts.searchsorted(middle - first, "right")) - 1, 0)
            modes.gaussian.within[band] += excess * np.outer(signs, signs)
        whole = overlaps * modes.whole_within()
        modes = replace(modes, kernels=common[:, None] * modes.kernels)
        products = Products(
            signal=modes.gaussian.signal,
            noise=noise[:, None] * self.kept[:, first + starts],
            within=whole - modes.whole_within() + modes.gaussian.within,
        )
        return replace(modes, gaussian=products), first + starts

    def _uneven(self, resolved: float) -> list[Excess]:
        """What a map's lattice adds to Σ a a′ / ν, in steps of ℓ from `resolved` on.

        In a bin of a few pixels, a plane wave's kernel depends on its place and direction.
        The excess is the kernels' covariance over both.
        """
        masks = self.footprints
        if not (isinstance(masks, Masks) and masks.is_map and resolved < self._count):
            return []
        reach = min(UNEVEN_RANGE * masks.pixel_size, math.pi / 2)
        if not (near := self.edges[:, 1:] < reach).any():
            return []
        walls = np.linspace(resolved, self._count, _STEPS + 1)
        ell, (upper, lower) = (walls[1:] + walls[:-1]) / 2, edge_cosines(self.edges.T)
        spins = np.array([[ROW_SPIN[name]] for name in self.matrices.bins.statistics])
        sums, partners = [], []
        for centre in spread(len(masks.pixels), _PLACES):
            cosines, bearings = masks.neighbours(centre, reach)
            bearings += centre  # in radians, so that the waves run in all directions
            inside = near & (cosines <= upper[:, None]) & (cosines > lower[:, None])
            waves = np.cos(np.outer(ell, np.arccos(cosines) * np.cos(bearings)))
            sums.append(waves @ (inside * np.cos(spins * (bearings + math.pi / 2))).T)
            partners.append(inside.sum(axis=1))
        scales = masks.point_area / self.pairs / np.mean(partners, axis=0).clip(1e-9)
        kernels = (sums - np.mean(sums, axis=0)).swapaxes(0, 1) * np.sqrt(scales)
        modes = np.diff(walls**2)[:, None, None] / (4 * math.pi)
        excess = modes * kernels.mT @ kernels / len(sums)
        return list(zip(ell.astype(int), excess, strict=True))

    def _summed(self, weights: Array, starts: Indices) -> Array:
        """[footprint, footprint, band, node]: Σ `weights` C_ℓ between the `starts`."""
        windows, matrix = self.windows * self.kept, self.interpolation
        return np.array(
            [[band_sums(weights * u * v, starts, matrix) for v in windows] for u in windows]
        )

    def _white_variances(self, uneven: list[Excess]) -> tuple[Array, Array]:
        """Σ a a′ / ν up to infinite ℓ, and over the bands alone.

        In the first, bins covary by the pairs that they share. White power does not
        correlate the statistics of different spins.
        """
        low, high = 4 * math.pi * np.sin(self.edges.T / 2) ** 2
        shared = (np.minimum.outer(high, high) - np.maximum.outer(low, low)).clip(0)
        names, scale = self.matrices.bins.statistics, np.sqrt(self.pairs * (high - low))
        whole = np.equal.outer(names, names) * shared / np.outer(scale, scale)
        kernels, spins = self.kernels[:, : self._count], [sum(SPINS[n]) for n in names]
        counted = (kernels / self._dof[: self._count]) @ kernels.T
        counted += sum(excess for _, excess in uneven)
        both = self._overlaps[0] * (1 + np.outer(self._b_signs, self._b_signs))
        return both * whole, both * counted * np.equal.outer(spins, spins)

    @property
    def _b_signs(self) -> Array:
        """Those with which B modes enter each matrix."""
        return np.array([_B_MODE_SIGN.get(s, 0.0) for s in self.matrices.bins.statistics])

    @cached_property
    def _overlaps(self) -> tuple[Array, Array, Array]:
        """How two matrices covary, beside what they would under one mask of 0 and 1.

        For the footprints uv and xy, that is the pairs of w_u w_x with w_v w_y, over the
        bin's own. Also returns the part of it which all share, as c of c cᵀ; and for each
        footprint, the white power that scatters ξ as its noise does.
        """
        ends, size = self.matrices.ends, len(self.edges)
        if not isinstance(masks := self.footprints, Masks):
            return np.ones((size, size)), np.ones(size), np.ones(len(self.spins))
        edges, which = np.unique(self.edges, axis=0, return_inverse=True)

        def density(first: Array, second: Array) -> Array:
            return masks.density(masks.whole_power(first, second), edges)[which.ravel()]

        w, ratios = masks.weights, np.empty((size, size))
        sets = [(*own, (ends == own).all(axis=1)) for own in np.unique(ends, axis=0)]
        for u, v, rows in sets:
            own = np.maximum(density(w[u], w[v]), self.pairs / ring_areas(self.edges) / 2)
            for x, y, columns in sets:
                ratios[np.ix_(rows, columns)] = (density(w[u] * w[x], w[v] * w[y]) / own)[
                    rows, None
                ]
        scaled, scale = correlations(np.sqrt(ratios * ratios.T).clip(1e-9))
        values, vectors = np.linalg.eigh(scaled)
        roots = scale[:, None] * vectors * np.sqrt(values.clip(0))
        noise, signal = (
            [density(x, x).sum() + 1e-300 for x in maps] for maps in (masks.noise, w**2)
        )
        return roots @ roots.T, np.abs(roots[:, -1]), np.sqrt(np.divide(noise, signal))

    @cached_property
    def _mask_power(self) -> Array:
        """Its share at each ℓ, which is white from the end of a map's transform.

        What lies beyond the last resolved ℓ is put there. Further on, the pixel centres
        add a white power of their own.
        """
        ell, count = np.arange(len(self._dof)), self._count
        if (footprints := self.footprints) is None:
            return 1.0 * (ell == 0)
        mean, area = footprints.mean_weights, footprints.point_area
        own = (footprints.power if footprints.is_map else footprints.whole_power)(
            mean, mean
        )
        own = own.clip(0) / (mean @ mean * area)
        power = np.zeros(len(ell))
        if footprints.is_map:
            power += (
                (1 - own.sum()) * (2 * ell + 1) / (footprints.nyquist**2 - len(own) ** 2)
            )
        power[: len(own)] = own[: len(ell)]
        power = power.clip(0)
        power[count - 1] += max(1 - power[:count].sum(), 0)
        power[count:] = self._dof[count:] * area / self.area
        return power

    @property
    def _white_share(self) -> Array:
        """White power does not correlate unlike spins, and shear's E shares it with B."""
        return (np.equal.outer(self.spins, self.spins) / (1 + self.spins // 2))[
            ..., None, None
        ]

    @cached_property
    def _dof(self) -> Array:
        return (2 * np.arange(self.kernels.shape[1]) + 1) * self.area / (4 * math.pi)

    @property
    def _ends_at_nyquist(self) -> bool:
        return self._count < len(self._dof)

    @property
    def _count(self) -> int:
        """How many multipoles have bands: all, or those below a map's Nyquist ℓ."""
        if self.footprints is None or not self.footprints.is_map:
            return len(self._dof)
        return min(len(self._dof), round(self.footprints.nyquist))
