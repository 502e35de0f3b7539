"""The mean and the modes of angular bins, under a mask or on a given area.

The mean of bin i is Σ_ℓ (2ℓ + 1)/4π C_ℓ d_i(ℓ), plus the integral constraint, where d_i is
Wigner's d averaged over the bin's pairs.

For the scatter, each kernel is split in two. The share h(ℓ) that a few hundred cells
resolve goes to the mask's own modes (`large_scales.py`). On smaller scales the mask only
sets how many modes and pairs there are, and the rest of the variance is

    2 Σ_ℓ (1 - h²) (2ℓ + 1)/4π d_i(ℓ) d_j(ℓ) (C_ℓ + N)² / √(p_i p_j),

where p_i is the bin's pairs per unit solid angle: the area, for a bin far from any edge.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.bins import SPINS, WIGNER, Bins
from qg_likelihood.fields.binned.footprint import (
    Cells,
    Footprint,
    Rings,
    ring_areas,
    roll_off,
)
from qg_likelihood.fields.binned.large_scales import LargeScales, resolved_share
from qg_likelihood.fields.binned.response import Response, Shells, white_tail
from qg_likelihood.maths.quadratic_forms import Modes
from qg_likelihood.maths.wigner import ring_averages

#: Cells of a mask, without shear and with it, and of a disc that only stands in for one.
#: The time to calibrate grows as the cube of their components, and is then a few seconds.
_CELLS, _SHEAR_CELLS, _STAND_IN_CELLS = 1200, 700, 300
#: The most components that are kept as the map's own pixels: the full sky at nside 16.
_MOST_PIXELS = 3072
#: Against simulated maps, cells get any combination of bins right to about this share of
#: one bin's σ. Bins that hold nearly all pairs have a combination that scatters less, which
#: must not be trusted beyond that.
_CELL_ACCURACY = 0.002
#: B modes have the same power at every ℓ, so that their bands may be wide.
_B_MODE_WIDTH = 0.5
#: On the full sky, each removal takes out so many whole multipoles.
_LOST_MULTIPOLES = {"none": 0, "mean": 1, "dipole": 2}
#: What each kind of pair (counts, mixed, shear) makes of power below a pixel's size. That
#: is white, does not correlate unlike spins, and is shared between shear's E and B modes.
_WHITE_SHARE = np.array([1.0, 0.0, 0.5])
_B_MODE_SIGN = {"xi_plus": 1.0, "xi_minus": -1.0}
#: A bin has no pairs if it has less than this share of those that the area would give.
_NO_PAIRS = 1e-4


@dataclass(frozen=True, kw_only=True, eq=False)
class Sky:
    """Distinct `bins`, with their `edges` in radians, for tracers of these `spins`.

    Attributes
    ----------
    area
        ∫ w, in steradians.
    nodes, spectrum
        The ℓ at which the spectrum is given, and the matrix from there to the C_ℓ of the
        smoothed sky, for ℓ from 0.
    taper
        Whether the sum over ℓ rolls off before its end.
    """

    bins: Bins
    edges: Array
    spins: set[int]
    area: float
    footprint: Footprint | None
    removed: str
    nodes: Array
    spectrum: sparse.csr_array
    taper: bool

    def response(self) -> Response:
        """The mean of each bin."""
        weights = self._shells(self.spectrum.shape[0]).weights(self.taper)
        if self.removed == "none":
            return Response.plain(self.nodes, weights)
        return Response(self.nodes, weights, *self.constraint(self.removed))

    def constraint(self, removed: str) -> tuple[Array, Array]:
        """What taking out the mean or the dipole adds, for each node and for the noise."""
        if self._cells is None:  # on the full sky, it takes out whole multipoles
            scalar = np.isin(self.bins.statistics, ["w", "gamma_t"])[:, None]
            count = _LOST_MULTIPOLES[removed]
            lost = -self._kernels[:, :count] * scalar
            return lost @ self.spectrum[:count], lost.sum(axis=1)
        signal, noise = self._large_scales.constraint(removed, self._kernels)
        if self.footprint is not None and not self._keeps_pixels:
            found = self.footprint.constraint(removed, self.bins.statistics, self.edges)
            if found is not None:  # it is finer than the cells', but blind to the lattice
                rows, spectrum = ~self._large_scales.uneven_bins, self.spectrum.copy()
                spectrum.resize(found[0].shape[1], len(self.nodes))
                signal[rows], noise[rows] = found[0][rows] @ spectrum, found[1][rows]
        return signal + np.outer(noise, self._aliased[0]), noise

    def modes(self, block: int) -> Modes:
        """The modes behind each bin, the first `block` of them kept whole."""
        if self._cells is None:
            return self._small_scales()
        modes = self._large_scales.modes(self.spins, self.removed, block)
        if self._cells.are_pixels:
            return modes
        means = modes.means + self._aliased[:, None]
        modes = replace(modes, means=means, accuracy=np.array(_CELL_ACCURACY))
        if self._aliased.any() and modes.block.size:  # as one more group of multipoles
            white = np.multiply.outer(_WHITE_SHARE, np.eye(modes.block.shape[-1]))
            modes = replace(
                modes,
                block_covariance=np.hstack([modes.block_covariance, white[:, None]]),
                block_means=np.vstack([modes.block_means, self._aliased[0]]),
            )
        return modes.joined(self._small_scales())

    def _small_scales(self) -> Modes:
        """Bands of multipoles: E modes, B modes, and white power beyond the last."""
        count = self._kernels.shape[1]
        if self._on_pixels:
            count = min(count, self._pixel_nyquist)
        whole = self._shells(count)
        share = np.ones(count)
        if self._cells is not None:
            share -= resolved_share(self._cells, whole.k) ** 2
        else:
            share[: _LOST_MULTIPOLES[self.removed]] = 0.0
        rows = np.flatnonzero(share > 0)
        shells = Shells(
            np.maximum(whole.k[rows], 0.5),  # bands are even in log ℓ
            whole.dof[rows],
            whole.kernels[:, rows] * np.sqrt(share[rows]),
            whole.interpolation[rows],
        )
        starts = shells.band_starts()
        pairs, blurring = self._blurred(shells.k[starts])
        shells.kernels[:] *= np.sqrt(self.area / pairs).repeat(
            np.diff(starts, append=len(rows)), axis=1
        )
        modes = shells.bands(starts)
        modes = replace(modes, means=blurring @ modes.means + self._aliased[:, None])
        counted = (whole.kernels / whole.dof) @ whole.kernels.T
        if 2 in self.spins:
            signs = np.array([_B_MODE_SIGN.get(name, 0.0) for name in self.bins.statistics])
            shells.kernels[:] *= signs[:, None]
            b_modes = shells.bands(shells.band_starts(_B_MODE_WIDTH))
            aliased = self._aliased[:, None].repeat(len(b_modes.dof), axis=1)
            modes = modes.joined(replace(b_modes, means=aliased))
            # White noise does not correlate the statistics of different spins.
            kinds = [sum(SPINS[name]) for name in self.bins.statistics]
            counted *= (1 + np.outer(signs, signs)) * np.equal.outer(kinds, kinds)
        # Beyond a map's Nyquist ℓ, the power repeats that below it.
        last = modes.means[:, len(starts) - 1] * _WHITE_SHARE[:, None] * self._on_pixels
        edge = np.sqrt(self.area / self._pairs)
        scale = np.outer(edge, edge)
        return modes.joined(
            white_tail(self._white_variance() * scale, counted * scale, last)
        )

    def _blurred(self, ell: Array) -> tuple[Array, Array]:
        """Modes of multipole ℓ see the mask blurred on their own scale.

        Returns [bin, band]: the pairs of that blurred mask. And [band, band]: the power
        that a band then has. The mask's structure at L > ℓ gives it the power at L.
        """
        if self.footprint is None or self._cells is None:
            return self._pairs[:, None].repeat(len(ell), axis=1), np.eye(len(ell))
        power = self.footprint.power
        kept = roll_off(np.arange(len(power))[:, None] / ell, 0.5, 1.5) * power[:, None]
        kernels = ring_averages(0, 0, self.edges, len(power) - 1)
        ratio = (kernels @ kept) / (kernels @ power)[:, None].clip(1e-300)
        below = kept.sum(axis=0) / power.sum()
        below[-1] = 1.0
        blurring = np.diag(below) + np.triu(
            np.diff(below, prepend=0) * np.ones((len(ell), 1)), 1
        )
        weight = self.footprint.signal_weight(self.edges)
        # Where a bin has few pairs the ratio rings, so it is held near what holes can give.
        return self._pairs[:, None] * ratio.clip(below / 2, 2), weight * blurring

    def _white_variance(self) -> Array:
        """Σ a a′ / ν up to infinite ℓ: bins covary by the solid angle that they share."""
        low, high = 4 * math.pi * np.sin(self.edges.T / 2) ** 2
        shared = np.minimum.outer(high, high) - np.maximum.outer(low, low)
        same = np.equal.outer(self.bins.statistics, self.bins.statistics)
        components = 1 + np.isin(self.bins.statistics, list(_B_MODE_SIGN))
        return (
            same
            * components
            * shared.clip(0)
            / np.outer(high - low, high - low)
            / self.area
        )

    def _shells(self, count: int) -> Shells:
        """The first `count` multipoles."""
        ell, spectrum = np.arange(float(count)), self.spectrum.copy()
        spectrum.resize(count, len(self.nodes))
        dof = (2 * ell + 1) * self.area / (4 * math.pi)
        return Shells(ell, dof, self._kernels[:, :count], spectrum)

    @cached_property
    def _kernels(self) -> Array:
        """[bin, ℓ]: (2ℓ + 1)/4π d_i(ℓ). Noise is counted for as far as the cells reach."""
        count = self.spectrum.shape[0]
        if self._cells is not None:
            count = max(count, math.ceil(self._cells.nyquist))
        kernels = np.empty((len(self.edges), count))
        for row, name, rings in zip(
            kernels, self.bins.statistics, self._rings, strict=True
        ):
            averages = ring_averages(*WIGNER[name], rings.edges, count - 1)
            row[:] = rings.pairs @ averages / rings.pairs.sum()
        kernels *= (2 * np.arange(count) + 1) / (4 * math.pi)
        return kernels

    @cached_property
    def _rings(self) -> list[Rings]:
        """Without a mask, a bin's separations are weighted by their solid angle.

        But a constraint cancels the longest waves only if it and the bin have the same
        pairs, so that then they are those of the disc that stands in.
        """
        if self.footprint is None and (self.removed == "none" or self._cells is None):
            return [Rings(edges[None], np.ones(1)) for edges in self.edges]
        if self.footprint is None:
            density = self._large_scales.pairs_in
            return [Rings.within(low, high, density) for low, high in self.edges]
        distinct, which = np.unique(self.edges, axis=0, return_inverse=True)
        found = self.footprint.rings(distinct, every_pair=self._keeps_pixels)
        rings = [found[index] for index in which.ravel()]
        for row, own in enumerate(rings):
            expected = ring_areas(self.edges)[row] * self.area**2 / (4 * math.pi)
            if own.pairs.sum() < _NO_PAIRS * max(expected, self._least_pairs(row)):
                raise InputError(
                    f"the mask has no pairs for {self.bins.describe(row)}. Check `unit`, "
                    f"and use bins between the size of "
                    f"{'a pixel' if self._on_pixels else 'zero'} and that of the mask."
                )
        return rings

    def _least_pairs(self, row: int) -> float:
        """The pairs of a bin that is far from any edge, where harmonics estimate them."""
        assert self.footprint is not None
        if self._keeps_pixels:
            return 0.0
        return float(ring_areas(self.edges)[row] * self.footprint.power.sum())

    @cached_property
    def _pairs(self) -> Array:
        """p_i."""
        if self.footprint is not None:
            return np.array([own.pairs.sum() for own in self._rings]) / ring_areas(
                self.edges
            )
        if self._cells is None:
            return np.full(len(self.edges), self.area)
        return self._large_scales.pairs

    @cached_property
    def _aliased(self) -> Array:
        """[kind, node]: the white power that scales below a pixel give to pixel centres."""
        if not self._on_pixels or self._keeps_pixels or self.footprint is None:
            return np.zeros((3, len(self.nodes)))
        ell, mask = np.arange(self.spectrum.shape[0]), self.footprint.mask
        variance = (
            (2 * ell + 1) / (4 * math.pi) * (ell >= self._pixel_nyquist) @ self.spectrum
        )
        weight = self.footprint.signal_weight(self.edges)
        return np.outer(_WHITE_SHARE, variance * mask.pixel_area * weight)

    @cached_property
    def _large_scales(self) -> LargeScales:
        assert self._cells is not None
        # Blurring a mask's holes can halve its weight, and so quarter its pairs.
        least = self._pairs / 4 if self.footprint else _NO_PAIRS * self.area
        pixels = self.footprint.mask if self.footprint and self._on_pixels else None
        return LargeScales(
            self._cells, self.bins.statistics, self.edges, self.spectrum, least, pixels
        )

    @cached_property
    def _cells(self) -> Cells | None:
        """None for the whole sky, whose modes are the multipoles."""
        if self.footprint is None:
            if self.area > 4 * math.pi * (1 - 1e-4):
                return None
            return Cells.of_area(self.area, self.edges.max(), _STAND_IN_CELLS)
        if self._keeps_pixels:
            return Cells.of_pixels(self.footprint.mask)
        if np.all(self.footprint.mask.runs[:, 1] == 1) and not self._on_pixels:
            return None
        count = _SHEAR_CELLS if 2 in self.spins else _CELLS
        if self._on_pixels:  # cells finer than the pixels would resolve what is not there
            count = min(count, self.footprint.mask.n_pixels // 2)
        return self.footprint.cells(count)

    @cached_property
    def _keeps_pixels(self) -> bool:
        """Whether a map is small enough to be treated pixel by pixel."""
        if self.footprint is None or not self._on_pixels:
            return False
        components = self.footprint.mask.n_pixels * (1 + (2 in self.spins))
        return components <= _MOST_PIXELS and len(self.edges) * components**2 <= 2**28

    @property
    def _on_pixels(self) -> bool:
        return self.footprint is not None and self.footprint.on_pixels

    @property
    def _pixel_nyquist(self) -> int:
        """The ℓ below which the sky has as many modes as the map has pixels."""
        assert self.footprint is not None
        return round(math.sqrt(12) * self.footprint.mask.nside)
