"""Scales so far below the survey's that its mask only sets how many pairs a bin has.

With p(γ) pairs per unit solid angle, and ⟨ ⟩ the mean over a bin's pairs, their covariance
is

    2 Σ_ℓ (2ℓ + 1)/4π ⟨d^ℓ / √p⟩_i ⟨d^ℓ / √p⟩_j (C_ℓ + N)².

On the whole sky that is exact, and these are all the scales.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.fields.binned.bins import SPINS, Forms
from qg_likelihood.fields.binned.footprint import Footprints, Masks, ring_areas
from qg_likelihood.fields.binned.response import BAND_WIDTH, Shells, band_sums, white_tail
from qg_likelihood.maths.quadratic_forms import SurveyModes, correlations
from qg_likelihood.maths.wick import Products

#: A mask mixes nearby multipoles anyway. In so wide a band, ℓ⁻² is within 10% of its mean.
_MASKED_WIDTH = 0.1
#: B modes have the same power at every ℓ, so that their bands may be wide.
_B_MODE_WIDTH = 0.5
_B_MODE_SIGN = {"xi_plus": 1.0, "xi_minus": -1.0}


@dataclass(frozen=True, kw_only=True, eq=False)
class SmallScales:
    """The names that `Sky` also has mean the same.

    Attributes
    ----------
    kernels, pairs
        [form, ℓ]: (2ℓ + 1)/4π ⟨d^ℓ √(area / p)⟩. [form]: Σ W B W.
    kept
        [footprint, ℓ]: 0 for the multipoles that the whole sky has lost.
    """

    forms: Forms
    edges: Array
    footprints: Footprints | None
    spins: Indices
    area: float
    interpolation: sparse.csr_array
    windows: Array
    kernels: Array
    pairs: Array
    kept: Array

    def bands(self, first: int) -> tuple[SurveyModes, Array]:
        """Those of the E modes from ℓ = `first`, of the B modes, and of white power beyond.

        With W_L the share of the mask's power at L, a band's signal is

            own + scattered + aliased = C_ℓ Σ_(L ≤ ℓ) W_L + Σ_(L > ℓ) W_L C_L,

        where the last sum is white, and is split at a map's Nyquist ℓ. Also returns the
        middle ℓ of each band.
        """
        count, power = self._count, self._mask_power
        inside, first = np.arange(len(power)) < count, min(first, count - 1)
        kernels, dof = self.kernels[:, :count], self._dof[:count]
        e_modes, starts = self._banded(
            kernels, first, BAND_WIDTH if self.footprints is None else _MASKED_WIDTH
        )
        lower = (1 - power @ inside + power.cumsum()) * inside
        own = self._summed(self._dof * lower, starts) / e_modes.dof[:, None]
        scattered = self._summed(power * inside, starts) * self._white_share
        scattered = np.flip(np.flip(scattered, 2).cumsum(axis=2), 2) - scattered / 2
        aliased = self.white_power(1.0 * ~inside)
        modes, signal, ell = e_modes, [own + scattered + aliased], [starts]
        counted = (kernels / dof) @ kernels.T
        if 2 in self.spins:
            signs = np.array([_B_MODE_SIGN.get(s, 0.0) for s in self.forms.bins.statistics])
            b_modes, b_starts = self._banded(kernels * signs[:, None], 2, _B_MODE_WIDTH)
            nearest = starts.searchsorted(b_starts).clip(max=len(starts) - 1)
            signal.append(aliased + scattered[:, :, nearest] * (b_starts >= first)[:, None])
            modes, ell = modes.joined(b_modes), [starts, b_starts]
            # White noise does not correlate the statistics of different spins.
            kinds = [sum(SPINS[name]) for name in self.forms.bins.statistics]
            counted *= (1 + np.outer(signs, signs)) * np.equal.outer(kinds, kinds)
        # Beyond a map's Nyquist ℓ, the power repeats that below it.
        repeats = self.footprints is not None and self.footprints.on_pixels
        last = (aliased + repeats * own[:, :, -1:] * self._white_share)[:, :, 0]
        overlaps, _, noise = self._overlaps
        tail = white_tail(
            overlaps * self._white_variance(), overlaps * counted, last, noise
        )
        ell = [(own + np.append(own[1:], count) - 1) / 2 for own in ell]
        products = replace(modes.gaussian, signal=np.concatenate(signal, axis=2))
        return replace(modes, gaussian=products).joined(tail), np.hstack([*ell, np.inf])

    def white_power(self, shares: np.ndarray) -> Array:
        """[footprint, footprint, 1, node]: what the mask makes of these shares of C_ℓ."""
        return self._summed(self._mask_power * shares, np.array([0])) * self._white_share

    def _banded(
        self, kernels: Array, first: int, width: float
    ) -> tuple[SurveyModes, Indices]:
        """Bands from ℓ = `first`, still without their signal; and where each starts."""
        rows, (overlaps, common, noise) = slice(first, self._count), self._overlaps
        ell = np.arange(first, self._count).clip(0.5)  # bands are even in log ℓ
        shells = Shells(ell, self._dof[rows], kernels[:, rows], self.interpolation[rows])
        modes = shells.bands(starts := shells.band_starts(width))
        whole = overlaps * modes.whole_within()
        modes = replace(modes, kernels=common[:, None] * modes.kernels)
        products = Products(
            signal=modes.gaussian.signal,
            noise=noise[:, None] * self.kept[:, first + starts],
            within=whole - modes.whole_within() + modes.gaussian.within,
        )
        return replace(modes, gaussian=products), first + starts

    def _summed(self, weights: Array, starts: Indices) -> Array:
        """[footprint, footprint, band, node]: Σ `weights` C_ℓ between the `starts`."""
        windows, matrix = self.windows * self.kept, self.interpolation
        return np.array(
            [[band_sums(weights * u * v, starts, matrix) for v in windows] for u in windows]
        )

    def _white_variance(self) -> Array:
        """Σ a a′ / ν up to infinite ℓ: bins covary by the pairs that they share."""
        low, high = 4 * math.pi * np.sin(self.edges.T / 2) ** 2
        shared = (np.minimum.outer(high, high) - np.maximum.outer(low, low)).clip(0)
        statistics, scale = self.forms.bins.statistics, np.sqrt(self.pairs * (high - low))
        components = 1 + np.isin(statistics, list(_B_MODE_SIGN))
        same = np.equal.outer(statistics, statistics)
        return same * components * shared / np.outer(scale, scale)

    @cached_property
    def _overlaps(self) -> tuple[Array, Array, Array]:
        """How two forms covary, beside what they would under one mask of 0 and 1.

        For the footprints uv and xy, that is the pairs of w_u w_x with w_v w_y, over the
        forms' own. Also returns the part of it which all share, as c of c cᵀ; and for each
        footprint, the white power that scatters ξ as its noise does.
        """
        ends, size = self.forms.ends, len(self.edges)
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
        """Its share at each ℓ. Pixel centres make it white beyond their Nyquist ℓ."""
        power = np.zeros(len(self._dof))
        if (footprints := self.footprints) is None:
            return power
        mean, area = footprints.mean_weights, footprints.point_area
        own = (footprints.power if footprints.on_pixels else footprints.whole_power)(
            mean, mean
        )
        power[: len(own)] = own[: len(power)].clip(0) / (mean @ mean * area)
        power[self._count :] = self._dof[self._count :] * area / self.area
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
    def _count(self) -> int:
        """How many multipoles the data resolve."""
        if self.footprints is None or not self.footprints.on_pixels:
            return len(self._dof)
        return min(len(self._dof), round(self.footprints.nyquist))
