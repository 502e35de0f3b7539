"""The mean and the scatter of angular bins, under masks or on a given area.

The mean of bin i is Σ_ℓ (2ℓ + 1)/4π C_ℓ d_i(ℓ), plus the integral constraint, where d_i is
Wigner's d averaged over the bin's pairs (`footprint.py`).

For the rest, the survey is put on a grid (`grid.py`): a small map's own pixels, or else
coarser cells. `reduction.py` takes from that the constraint, the covariance and the leading
modes. `small_scales.py` adds the further modes, and the covariance that cells do not
resolve.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned import reduction
from qg_likelihood.fields.binned.bins import WIGNER, BinMatrices
from qg_likelihood.fields.binned.footprint import (
    Footprints,
    Masks,
    Rings,
    StandIn,
    merged,
    ring_areas,
    spread,
)
from qg_likelihood.fields.binned.grid import (
    Grid,
    Operator,
    on_cells,
    on_pixels,
    pixel_operators,
)
from qg_likelihood.fields.binned.response import Response, roll_off
from qg_likelihood.fields.binned.small_scales import SmallScales
from qg_likelihood.fields.binned.tracer import REMOVALS, Tracer
from qg_likelihood.maths.quadratic_forms import SurveyModes
from qg_likelihood.maths.wigner import ring_averages


class Resolution(NamedTuple):
    """How many cells, leading modes, and columns for each group of multipoles."""

    cells: int
    modes: int
    columns: int


#: For a mask, and for a disc that only stands in for one.
MASK, STAND_IN = Resolution(4000, 300, 48), Resolution(400, 100, 24)
#: A map keeps its own pixels if its bins hold no more pairs than the sky has at nside 32,
#: and the tables of its transform at most so many numbers. They then take 2 GB.
MOST_PAIRS, _MOST_TABLE = 12288**2, 5e7
#: Harmonics follow a map's power to so many times its Nyquist ℓ, which is past the first
#: or the second ring of its lattice's aliases. The second is for maps where ℓ = 256 does
#: it.
_ALIASES, _CHEAP = (2, 4), 256
#: A small map gets at least so many columns times pixels, for a scatter of about 1%.
_PROBED = 30_000
#: The fiducial is held above this share of its peak in ℓ² C_ℓ, so that ratios to it exist.
_FAINTEST = 1e-10
#: A bin has no pairs if it has less than this share of those that the area would give.
_NO_PAIRS = 1e-4


@dataclass(frozen=True, kw_only=True, eq=False)
class Sky:
    """These `matrices`, with `edges` in radians, and one of the `tracers` per footprint.

    Attributes
    ----------
    area
        ∫ w of the widest footprint, in steradians.
    nodes, interpolation
        The ℓ at which the spectrum is given, and the matrix from there to C_ℓ from 0.
    windows
        [footprint, ℓ]: what the beam and the pixels multiply a_ℓm by.
    taper
        Whether the sum over ℓ rolls off before its end.
    """

    matrices: BinMatrices
    edges: Array
    tracers: list[Tracer]
    area: float
    is_map: bool
    nodes: Array
    interpolation: sparse.csr_array
    windows: Array
    taper: bool

    def response(self) -> Response:
        """The mean of each matrix."""
        (first, second), count = self.matrices.ends.T, self.windows.shape[1]
        kernels = self._kernels[0, :, :count]
        taper = roll_off(np.linspace(0, 1, count), 0.5, 1.0) if self.taper else 1.0
        smoothed = kernels * self.windows[first] * self.windows[second]
        weights = smoothed * taper @ self.interpolation
        if self._footprints is None:  # the fitted maps are whole multipoles
            lost = (self._small.kept[first] * self._small.kept[second] - 1)[:, :count]
            signal = smoothed * lost @ self.interpolation
            return Response(self.nodes, weights, signal, np.vecdot(kernels, lost))
        if not any(fitted.size for fitted in self._footprints.fitted):
            return Response.plain(self.nodes, weights)
        # The constraint takes only a few maps, and so can afford cells of half the size.
        grid = self._grid(4 * self._resolution.cells)
        (by_ell, noise), powers = reduction.constraint(grid), self._powers_on(grid)
        signal = [
            own @ powers[*ends]
            for own, ends in zip(by_ell, self.matrices.ends, strict=True)
        ]
        return Response(self.nodes, weights, np.array(signal), noise)

    def modes(self, fiducial: Array) -> SurveyModes:
        """The scatter. It is best near the shapes of `fiducial`[footprint, node]."""
        if self._footprints is None:
            return self._small.bands(0, None)[0]
        squares = (1.0 + np.arange(self.windows.shape[1])) ** 2
        variances = (self.interpolation @ fiducial.T).T.clip(0) * self.windows**2 * squares
        variances /= variances.max(axis=1, keepdims=True).clip(1e-300)
        reach = np.flatnonzero(variances.max(axis=0) > _FAINTEST).max(initial=0)
        cells, count, columns = self._resolution
        grid, rng = self._grid(cells, float(reach)), np.random.default_rng(0)
        ell, powers = grid.harmonics.ell, self._powers_on(grid)
        shapes = (_at(variances, ell) + _FAINTEST) / (1 + ell) ** 2
        # Probes scatter as one over the root of their number times that of the modes.
        if self._keeps_pixels:
            columns = max(columns, _PROBED // len(grid.white))
        # Cells blur all but the first quarter of their modes.
        count = min(count, math.ceil(len(grid.white) / (2 if self._keeps_pixels else 4)))
        modes, maps, last = reduction.leading_modes(
            grid, shapes.sum(axis=0), powers, count, rng
        )
        exact = reduction.exact_products(
            grid, shapes, self._spectra(ell), powers[:, :, -1:], maps, columns, rng
        )
        # No mask has fewer modes below some ℓ than its area says.
        fitted = max(own.shape[1] for own in grid.fitted)
        by_area = math.sqrt((modes.dof.sum() + fitted) * 4 * math.pi / self.area)
        small, unresolved = self._small.bands(round(min(last, by_area)), grid)
        exact = exact.joined(unresolved) if unresolved else exact
        return replace(modes.joined(small), exact=exact)

    def _grid(self, cells: int, reach: float = math.inf) -> Grid:
        """The map's pixels, for spectra that end at ℓ = `reach`; or else so many cells."""
        footprints = self._footprints
        assert footprints is not None
        if isinstance(footprints, Masks) and self._keeps_pixels:
            start, end = footprints.nyquist, _last_alias(footprints)
            fade = (
                (start, end) if reach > end else (max(start, reach), max(start, reach) + 1)
            )
            return on_pixels(footprints, self.matrices, self._pixel_operators, fade)
        if self.is_map:  # cells finer than the pixels would resolve what is not there
            cells = min(cells, footprints.weights.shape[1] // 2)
        return on_cells(
            footprints, footprints.cells(cells), self.matrices, self.edges, self._rings
        )

    def _powers_on(self, grid: Grid) -> Array:
        """[footprint, footprint, the grid's ℓ and then its white part, node]."""
        ell, every = grid.harmonics.ell, np.arange(self._kernels.shape[2])
        harmonic = self._spectra(ell) * roll_off(ell, *grid.fade)[:, None]
        white = self._small.white_power(1 - roll_off(every, *grid.fade))
        if grid.blur and self.is_map:
            white += self._small.lattice(ell[-1] // 2)
        return np.concatenate([harmonic, white], axis=2)

    def _spectra(self, ell: Array) -> Array:
        """[footprint, footprint, ℓ, node]: from the nodes to C_ℓ with the windows."""
        windows, rows = (
            _at(self.windows, ell)[..., None],
            ell.clip(max=len(self.windows.T) - 1),
        )
        return windows * windows[:, None] * self.interpolation[rows].toarray()

    @cached_property
    def _small(self) -> SmallScales:
        ell = np.arange(self._kernels.shape[2])
        lost = [math.isqrt(REMOVALS[t.remove or "none"]) for t in self.tracers]
        return SmallScales(
            matrices=self.matrices,
            edges=self.edges,
            footprints=self._footprints,
            spins=np.array([tracer.spin for tracer in self.tracers]),
            area=self.area,
            interpolation=self.interpolation[ell.clip(max=len(self.windows.T) - 1)],
            windows=_at(self.windows, ell),
            kernels=self._kernels[1],
            pairs=self._pairs,
            kept=1.0 * (ell >= np.array(lost)[:, None] * (self._footprints is None)),
        )

    @cached_property
    def _kernels(self) -> Array:
        """[use, matrix, ℓ]: (2ℓ + 1)/4π ⟨d(ℓ)⟩ for the mean, then `SmallScales.kernels`.

        Noise needs them for as far as any cells reach, even if the spectrum ends sooner.
        """
        count = self.windows.shape[1]
        if self._footprints is not None:
            count = max(
                count if self.taper else count + 1,  # the zero after an `ell_max`
                math.ceil(math.sqrt(4 * math.pi * self._resolution.cells / self.area)),
            )
        kernels = np.empty((2, len(self.edges), count))
        for rows in self.matrices.alike():
            for row in rows:
                rings = self._rings[row]
                shares, name = (
                    rings.pairs / rings.pairs.sum(),
                    self.matrices.bins.statistics[row],
                )
                weights = shares, shares * np.sqrt(self.area / rings.density.clip(1e-300))
                kernels[:, row] = weights @ ring_averages(
                    *WIGNER[name], rings.edges, count - 1
                )
            kernels[:, self.matrices.flipped[rows]] = kernels[:, rows]
        return kernels * (2 * np.arange(count) + 1) / (4 * math.pi)

    @cached_property
    def _rings(self) -> list[Rings]:
        """Without a mask, a bin's separations are weighted by their solid angle.

        But a constraint cancels the longest waves only if it and the bin have the same
        pairs, so that then they are those of the disc that stands in.
        """
        areas, area = ring_areas(self.edges), np.array([self.area])
        if (footprints := self._footprints) is None:
            return [
                Rings(e[None], a * area, area)
                for e, a in zip(self.edges, areas, strict=True)
            ]
        found: dict[Any, Rings] = {}
        ends, w = np.sort(self.matrices.ends), footprints.weights
        for own in np.unique(ends, axis=0):
            rows = np.flatnonzero((ends == own).all(axis=1))
            edges, which = np.unique(self.edges[rows], axis=0, return_inverse=True)
            rings = footprints.rings(edges, own, all_pairs=self._keeps_pixels)
            found |= {
                row: rings[index] for row, index in zip(rows, which.ravel(), strict=True)
            }
        # Harmonics give the pairs only to a share of those that are far from any edge.
        roots = np.sqrt(np.vecdot(w, w) * footprints.point_area * (not self._keeps_pixels))
        for row, least in enumerate(_NO_PAIRS * areas * roots[ends].prod(axis=1)):
            if found[row].pairs.sum() <= least:
                raise InputError(
                    f"the mask has no pairs for {self.matrices.bins.describe(row)}. Check "
                    f"`unit`, and use bins between the size of "
                    f"{'a pixel' if self.is_map else 'zero'} and that of the mask."
                )
        plain = isinstance(footprints, StandIn) and not any(
            f.size for f in footprints.fitted
        )
        return [merged(found[row]) if plain else found[row] for row in range(len(found))]

    @property
    def _pairs(self) -> Array:
        return np.array([rings.pairs.sum() for rings in self._rings])

    @cached_property
    def _pixel_operators(self) -> list[Operator]:
        assert isinstance(self._footprints, Masks)
        return pixel_operators(self._footprints, self.matrices, self.edges, self._pairs)

    @cached_property
    def _footprints(self) -> Footprints | None:
        """None for the whole sky, whose modes are the multipoles."""
        if self.tracers[0].mask is None:
            whole = self.area > 4 * math.pi * (1 - 1e-4)
            return None if whole else StandIn(self.tracers, self.area, self.edges.max())
        plain = all(
            np.all(t.mask.runs[:, 1] == 1) and not t.templates and t.pixel_variance is None
            for t in self.tracers
        )
        return None if plain and not self.is_map else Masks(self.tracers, self.is_map)

    @cached_property
    def _keeps_pixels(self) -> bool:
        """Whether a map is small enough to be treated pixel by pixel."""
        if not (isinstance(masks := self._footprints, Masks) and self.is_map):
            return False
        centres = spread(len(masks.pixels), 50)
        pairs = sum(len(p) for p, *_ in masks.pairs(centres, self.edges.max()))
        in_all = pairs * len(masks.pixels) / len(centres)
        return keeps_pixels(self.tracers, set(self.matrices.bins.statistics), in_all)

    @property
    def _resolution(self) -> Resolution:
        return STAND_IN if self.tracers[0].mask is None else MASK


def keeps_pixels(tracers: Sequence[Tracer], statistics: set[str], pairs: float) -> bool:
    """Whether maps can be treated pixel by pixel, if their bins hold so many `pairs`."""
    if pairs * sum(1 if name == "w" else 2 for name in statistics) > MOST_PAIRS:
        return False
    masks = Masks(tracers, is_map=True)
    return masks.harmonics(int(_last_alias(masks))).size < _MOST_TABLE


def _last_alias(masks: Masks) -> float:
    return float(np.clip(_CHEAP, *np.multiply(_ALIASES, masks.nyquist)))


def _at(values: Array, ell: np.ndarray) -> Array:
    """Rows over ℓ from 0, at these ℓ. They are 0 beyond their end."""
    return np.pad(values, [(0, 0), (0, 1)])[:, ell.clip(max=values.shape[1])]
