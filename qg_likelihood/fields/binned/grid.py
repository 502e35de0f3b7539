"""The survey as Gaussian data on a grid, with a quadratic form for each bin.

A point p of weight W_p holds the datum d_p, which is complex for shear. Between the
footprints u and v, a bin is

    ξ = Re (Π_u d)† W_u B W_v (Π_v d′) / Σ W_u B W_v.

B selects the bin's separations, and turns shear to the line between the pair. Π takes out
the fitted maps. The data are a sum of harmonics, a white part for the power beyond those,
and noise. There are two grids:

- A map's own pixels, where B is exact.
- Cells, where B is the part that they resolve, h(ℓ) times its transform. A diagonal makes
  each row's sum that of the true B, since that is all that a long wave sees.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.fields.binned.bins import ROW_SPIN, WIGNER, BinMatrices
from qg_likelihood.fields.binned.footprint import (
    UNEVEN_RANGE,
    Cells,
    Footprints,
    Masks,
    Rings,
    spread,
)
from qg_likelihood.fields.binned.mask import edge_cosines
from qg_likelihood.fields.binned.response import roll_off
from qg_likelihood.maths.harmonics import Harmonics
from qg_likelihood.maths.wigner import ring_averages

#: The partners in a narrow bin are counted around so many pixels. A smaller map has them
#: counted further out, for the same work.
_CENTRES = 2**16
#: A combination of bins is left out if it holds less than this of their resolved part.
_NEGLIGIBLE = 1e-4


class Operator(NamedTuple):
    """B / Σ W B W = `scale` × `matrix`, plus the convolution with this `kernel`[ℓ]."""

    statistic: str
    ends: tuple[int, int]
    matrix: sparse.sparray
    scale: float = 1.0
    kernel: Array | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Grid:
    """Matrix i is Σ `mixing`[i, k] `operators`[k]. `flipped`[k] is k's transpose.

    Attributes
    ----------
    weights, noise
        [footprint, point]: W in steradians, and the variance for a noise power of 1.
    white
        [point]: the variance for a white power of 1.
    fitted
        For each footprint, [point, map]: the T of Π = 1 - T T† W.
    fade, blur
        The ranges of ℓ over which power turns white, and over which h falls to 0. Only
        cells have the second.
    """

    harmonics: Harmonics
    spins: Indices
    weights: Array
    noise: Array
    white: Array
    fitted: list[np.ndarray]
    operators: list[Operator]
    flipped: Indices
    mixing: Array
    fade: tuple[float, float]
    blur: tuple[float, float] | None = None

    @property
    def uneven_noise(self) -> Indices:
        """The footprints whose noise is not simply more of the white part."""
        alike = np.isclose(self.noise, self.white, rtol=1e-6, atol=0) | (self.weights == 0)
        return np.flatnonzero(~alike.all(axis=1))

    def project(self, footprint: int, maps: np.ndarray) -> np.ndarray:
        """Π d, for maps with the axes (point, map)."""
        fitted, weights = self.fitted[footprint], self.weights[footprint, :, None]
        return maps - fitted @ inner(weights * fitted, maps) if fitted.size else maps

    def project_back(self, footprint: int, maps: np.ndarray) -> np.ndarray:
        """Π† g."""
        fitted, weights = self.fitted[footprint], self.weights[footprint, :, None]
        return maps - weights * fitted @ inner(fitted, maps) if fitted.size else maps

    def observe(self, coefficients: Array) -> list[np.ndarray]:
        """What each footprint keeps of the skies with these harmonics, as E modes."""
        skies = {s: self.harmonics.synthesis(coefficients, s) for s in set(self.spins)}
        return [self.project(u, skies[spin]) for u, spin in enumerate(self.spins)]

    def observe_back(self, maps: Sequence[np.ndarray]) -> Array:
        """The adjoint of `observe`."""
        totals: dict[int, np.ndarray] = {}
        for u, spin in enumerate(self.spins):
            totals[spin] = totals.get(spin, 0) + self.project_back(u, maps[u])
        return np.sum([self.harmonics.analysis(t, s) for s, t in totals.items()], axis=0)

    def apply(
        self, maps: Sequence[np.ndarray], some: Sequence[Operator] = ()
    ) -> list[np.ndarray]:
        """W_u B W_v d / Σ W B W for each operator, given the maps d of each footprint."""
        weighted = [w[:, None] * own for w, own in zip(self.weights, maps, strict=True)]
        products: dict[tuple[int, int], np.ndarray] = {}
        results = []
        for statistic, (u, v), matrix, scale, kernel in some or self.operators:
            if not (values := weighted[v]).any():
                results.append(np.zeros(values.shape, complex if self.spins[u] else float))
                continue
            turned = np.conj if statistic == "xi_minus" else np.asarray
            if (
                key := (id(matrix), v)
            ) not in products:  # footprints share a map's matrices
                single = np.complex64 if self.spins[u] or self.spins[v] else np.float32
                products[key] = matrix @ turned(values).astype(single)
            result = np.float64(scale) * products[key]
            if kernel is not None:
                if (key := (0, v)) not in products:  # E modes, and then B modes
                    both = np.hstack([values, -1j * values]) if self.spins[v] else values
                    products[key] = self.harmonics.analysis(both, self.spins[v])
                count, spin = values.shape[1], self.spins[u]
                modes = products[key] if spin else products[key][:, :count]
                smooth = self.harmonics.synthesis(
                    self.harmonics.spread(kernel) * modes, spin
                )
                result += smooth[:, :count]
                if smooth.shape[1] > count:
                    result += turned(1j) * smooth[:, count:]
            results.append(
                self.weights[u, :, None] * (result if self.spins[u] else result.real)
            )
        return results


def inner(left: np.ndarray, right: np.ndarray) -> Array:
    """Re left† right."""
    return (left.conj().T @ right).real


def pixel_operators(
    masks: Masks, matrices: BinMatrices, edges: Array, pairs: Array
) -> list[Operator]:
    """One for each matrix, given Σ W B W. Single precision halves the work."""
    keys = [
        (str(name), *own) for name, own in zip(matrices.bins.statistics, edges, strict=True)
    ]
    parts: dict[tuple, list[sparse.csr_array]] = {key: [] for key in keys}
    points, start = masks.points(), 0
    for p, q, cosines in masks.pairs(np.arange(len(points)), edges.max()):
        end = p[-1] + 1 if len(p) else start
        for (name, *own), found in parts.items():
            upper, lower = edge_cosines(np.array(own))
            inside = np.flatnonzero((cosines <= upper) & (cosines > lower))
            rows, columns = p[inside], q[inside]
            phases = _phases(name, points, rows, columns)
            pointers = rows.searchsorted(np.arange(start, end + 1)).astype(np.int32)
            phases = phases.astype(np.float32 if name == "w" else np.complex64)
            block = phases, columns.astype(np.int32), pointers
            found.append(sparse.csr_array(block, (end - start, len(points))))
        start = end
    stacked = {key: sparse.vstack(parts.pop(key), "csr") for key in list(parts)}
    for matrix in stacked.values():
        matrix.resize(len(points), len(points))
    operators = [
        Operator(key[0], (u, v), stacked[key], 1 / total)
        for key, (u, v), total in zip(keys, matrices.ends, pairs, strict=True)
    ]
    return [
        own if k <= other else _transposed(operators[other])
        for k, (own, other) in enumerate(zip(operators, matrices.flipped, strict=True))
    ]


def on_pixels(
    masks: Masks,
    matrices: BinMatrices,
    operators: list[Operator],
    fade: tuple[float, float],
) -> Grid:
    """The map's own pixels."""
    return Grid(
        harmonics=masks.harmonics(math.ceil(fade[1])),
        spins=masks.spins,
        weights=masks.weights * masks.point_area,
        noise=_ratio(masks.noise, masks.weights**2) / masks.point_area,
        white=np.full(len(masks.pixels), 1 / masks.point_area),
        fitted=masks.fitted,
        operators=operators,
        flipped=matrices.flipped,
        mixing=np.eye(len(operators)),
        fade=fade,
    )


def on_cells(
    footprints: Footprints,
    cells: Cells,
    matrices: BinMatrices,
    edges: Array,
    rings: list[Rings],
) -> Grid:
    """Bins far smaller than a cell look alike, so that fewer operators will do."""

    def binned(maps: np.ndarray) -> np.ndarray:
        return footprints.point_area * (cells.shares @ maps.T).T

    weights, blocks, flipped = binned(footprints.weights), [], []
    operators: list[Operator] = []
    sums = _row_sums(footprints, cells, matrices, edges)
    for rows in matrices.alike():
        name, (u, v) = str(matrices.bins.statistics[rows[0]]), matrices.ends[rows[0]]
        kernels, diagonals = zip(
            *(_resolved(cells, weights[[u, v]], name, rings[k], sums.get(k)) for k in rows),
            strict=True,
        )
        # These metrics make a row's length the root of the variance for white noise.
        modes = (2 * cells.harmonics.ell + 1) * cells.harmonics.strides / (4 * math.pi)
        scaled = np.hstack(
            [
                kernels * np.sqrt(modes * weights[u].sum()),
                diagonals * np.sqrt(weights[u] * weights[v]),
            ]
        )
        norms = np.linalg.norm(scaled, axis=1, keepdims=True).clip(1e-300)
        scaled /= norms
        squares, vectors = np.linalg.eigh(inner(scaled.T, scaled.T))
        vectors = vectors[:, squares > _NEGLIGIBLE**2]
        own = [
            Operator(name, (u, v), sparse.diags_array(row @ diagonals), 1.0, row @ kernels)
            for row in (vectors / norms).T
        ]
        places = list(range(len(operators), len(operators) + len(own)))
        operators += own
        blocks.append(np.eye(len(edges))[:, rows] @ (vectors * norms))
        if u != v:
            operators += map(_transposed, own)
            blocks.append(blocks[-1][matrices.flipped])
            flipped += [place + len(own) for place in places]
        flipped += places
    mean = footprints.mean_weights
    return Grid(
        harmonics=cells.harmonics,
        spins=footprints.spins,
        weights=weights,
        noise=_ratio(binned(footprints.noise), weights**2),
        white=binned(mean**2) / binned(mean) ** 2,
        fitted=[
            _ratio(
                binned(_in_axes_of(cells, footprints, u).T * footprints.weights[u]), own
            ).T
            for u, own in enumerate(weights)
        ],
        operators=operators,
        flipped=np.array(flipped),
        mixing=np.hstack(blocks),
        fade=(cells.harmonics.ell[-1], cells.harmonics.ell[-1] + 1),
        blur=cells.blur,
    )


def _resolved(
    cells: Cells, weights: Array, name: str, rings: Rings, counted: np.ndarray | None
) -> tuple[Array, np.ndarray]:
    """A bin's kernel and its diagonal. `counted` is its true Σ_q B W_q in each cell."""
    harmonics, spin, total = cells.harmonics, ROW_SPIN[name], rings.pairs.sum()
    kernel, plain = (
        _ratio(rings.pairs, rings.density)
        @ ring_averages(*indices, rings.edges, harmonics.ell[-1])[:, harmonics.ell]
        * roll_off(harmonics.ell, *cells.blur)
        for indices in (WIGNER[name], WIGNER[name if spin else "w"])
    )
    mask = harmonics.analysis(weights[1, :, None], 0)
    smooth = harmonics.synthesis(harmonics.spread(plain) * mask, spin)[:, 0]
    # Only a cell that both footprints fill can stand for their near pairs.
    shared = np.minimum(*weights / weights.max(axis=1, keepdims=True))
    diagonal = 0 * smooth if counted is None else np.nan_to_num(counted - smooth) * shared
    diagonal *= weights[0].max()
    if not spin:  # holes that are finer than the cells change the number of pairs
        diagonal += _ratio(shared, shared.sum()) * (
            total - weights[0] @ smooth - diagonal.sum()
        )
    return kernel / total, _ratio(diagonal, weights.prod(axis=0)) / total


def _row_sums(
    footprints: Footprints, cells: Cells, matrices: BinMatrices, edges: Array
) -> dict[int, np.ndarray]:
    """Σ_q B W_q of the bins that are a few pixels wide, averaged in each cell; or NaN.

    HEALPix's pixels change shape with latitude, and so such a bin weights the sky unevenly,
    and some directions more than others.
    """
    if not (isinstance(masks := footprints, Masks) and masks.is_map):
        return {}
    centres = spread(len(masks.pixels), _CENTRES)
    reach = UNEVEN_RANGE * masks.pixel_size * math.sqrt(_CENTRES / len(centres))
    if not len(near := np.flatnonzero(edges[:, 1] < reach)):
        return {}
    sums = np.zeros((len(near), len(centres)), complex)
    for p, q, cosines in masks.pairs(centres, edges[near].max()):
        turns = np.ones(len(p))
        if masks.spins.any():
            here = masks.points(p)
            turns = _turn(here, masks.points(q)) * _turn(here, cells.pole).conj()
        for row, k in zip(sums, near, strict=True):
            upper, lower = edge_cosines(edges[k])
            inside = (cosines <= upper) & (cosines > lower)
            phases = (-turns[inside]) ** (ROW_SPIN[matrices.bins.statistics[k]] // 2)
            terms = masks.weights[matrices.ends[k, 1], q[inside]] * phases
            np.add.at(row, centres.searchsorted(p[inside]), terms)
    shares, found = cells.shares[:, centres], {}
    for row, k in zip(sums, near, strict=True):
        own = masks.weights[matrices.ends[k, 0], centres]
        row = row if ROW_SPIN[matrices.bins.statistics[k]] else row.real
        with np.errstate(invalid="ignore"):
            found[int(k)] = masks.point_area * (shares @ (own * row)) / (shares @ own)
    return found


def _in_axes_of(cells: Cells, footprints: Footprints, footprint: int) -> np.ndarray:
    """The fitted maps. Those of shear are turned to the meridians of the cells' pole."""
    fitted = footprints.fitted[footprint]
    if not (fitted.size and footprints.spins[footprint]):
        return fitted
    return fitted * _turn(footprints.points(), cells.pole).conj()[:, None]


def _transposed(operator: Operator) -> Operator:
    """All but γ_t are their own transposes, as real operators."""
    matrix = (
        operator.matrix.conj().T if operator.statistic == "gamma_t" else operator.matrix
    )
    return operator._replace(ends=operator.ends[::-1], matrix=matrix)


def _phases(name: str, points: Array, p: Indices, q: Indices) -> np.ndarray:
    """The entries of B between these points."""
    if name == "w":
        return np.ones(len(p))
    here, there = points[p], points[q]
    if name == "gamma_t":
        return -_turn(here, there)
    first, second = _turn(here, there), _turn(there, here)
    # Every arc joins antipodes. Averaged over them, only ξ- is left.
    return first * second.conj() if name == "xi_plus" else first * second + (first == 0)


def _turn(here: Array, there: Array) -> np.ndarray:
    """exp(2iα), where α is the angle from the meridian to the other point; 0 if none."""
    (x, y, z), (a, b, c) = here.T, there.T
    square = x**2 + y**2
    bearing = (z * (x * a + y * b) - square * c + 1j * (x * b - y * a)) ** 2
    return _ratio(bearing, np.abs(bearing) * (np.abs(bearing) > 1e-20 * square))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A quotient that is 0 where there is nothing below."""
    return above / np.where(below > 0, below, np.inf)
