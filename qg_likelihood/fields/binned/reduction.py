"""From Gaussian data and quadratic forms on a grid, to what a likelihood keeps of them.

Write the data as d = Σ_g √p_g F_g z_g, where each z_g is white and p_g is the power of a
*source* g: a group of multipoles, the white part beyond them, or a footprint's noise. With
Q_g = F_g F_gᵀ and a bin's matrix M, the three results are

- the integral constraint, tr[(Πᵀ M Π - M) Q_g];
- the exact covariance, from tr(M Q_g M′ᵀ Q_h);
- the leading modes, which supply the skewness.

`powers`[footprint, footprint, source, node] give the grid's multipoles and then its white
part, from the spectrum at its nodes.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import scipy.linalg

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.fields.binned.grid import Grid, inner
from qg_likelihood.fields.binned.response import roll_off
from qg_likelihood.maths.quadratic_forms import SurveyModes
from qg_likelihood.maths.wick import Products

#: The ratio of a spectrum to the fiducial is linear between nodes so far apart in log ℓ.
#: For a ratio of ℓ^±1, that is right to 0.5%.
_NODE_SPACING = 0.2
#: Between two nodes, the fiducial may change by the exponential of this.
_STEEPEST = 2.5
_MOST_NODES = 64
#: The slopes in ℓ between which the spectrum that sorts the modes is held.
_SLOPES = -6.0, -1.0
#: Each band has so many times the modes before it: about 12% in ℓ.
_BAND_GROWTH = 1.25
#: Eigenvalues below this share of the largest are rounding.
_ROUNDING = 1e-13
#: Numbers in a work array, unless that leaves too few columns for quick matrix products.
_BLOCK, _FEWEST = 2**22, 8


def constraint(grid: Grid) -> tuple[Array, Array]:
    """What Π adds to the mean: [matrix, ℓ and then white], and [matrix] for the noise.

    With the fitted maps T, it is -tr[(M T - ½ W T T†M T)† Q W T] for M and its transpose.
    """
    harmonics, spins = grid.harmonics, grid.spins
    weighted = [w[:, None] * own for w, own in zip(grid.weights, grid.fitted, strict=True)]
    half = np.zeros((len(grid.operators), len(harmonics.ell) + 2))
    for row, image, (_, (u, v), *_) in zip(
        half, grid.apply(grid.fitted), grid.operators, strict=True
    ):
        if not image.size:
            continue
        image = image - weighted[u] @ inner(grid.fitted[u], image) / 2
        modes = [
            harmonics.analysis(*each)
            for each in ((image, spins[u]), (weighted[v], spins[v]))
        ]
        local = np.vecdot(image, weighted[v]).real
        row[:-2] = -harmonics.summed(np.vecdot(*modes))
        row[-2:] = -local @ grid.white, -local @ grid.noise[u] * (u == v)
    both = grid.mixing @ (half + half[grid.flipped])
    return both[:, :-1], both[:, -1]


def leading_modes(
    grid: Grid, fiducial: Array, powers: Array, count: int, rng: np.random.Generator
) -> tuple[SurveyModes, list[np.ndarray], float]:
    """The Karhunen-Loève modes of a sky that all tracers see, their maps and last ℓ.

    They are the eigenvectors v of √C Yᵀ (Σ_u Π_uᵀ W_u Π_u / ∫W_u) Y √C. Footprint u then
    holds Σ_n c_n Π_u Y √C v_n, so that mode n is the same for any mask and spin. The c_n
    are independent for the spectrum C, and nearly so for any other. C is the `fiducial`,
    but falls at least as 1/ℓ, so that the modes are sorted by scale.
    """
    harmonics = grid.harmonics
    x = np.diff(np.log(harmonics.ell + 1.0))
    slopes = np.clip(np.diff(np.log(fiducial)) / x, *_SLOPES)
    slopes[:2] = -1  # a spectrum need have no monopole and no dipole
    spectrum = np.exp(np.append(0, np.cumsum(slopes * x)))
    root = harmonics.spread(np.sqrt(spectrum))
    scales = np.sqrt(grid.weights / grid.weights.sum(axis=1, keepdims=True))[..., None]
    ends = np.cumsum((1 + grid.spins // 2) * len(grid.white))

    def forward(vectors: Array) -> Array:
        maps = [
            s * own for s, own in zip(scales, grid.observe(root * vectors), strict=True)
        ]
        return np.vstack([_real(own) for own in maps])

    def back(stacked: Array) -> Array:
        parts = [_complex(part, len(grid.white)) for part in np.split(stacked, ends[:-1])]
        return root * grid.observe_back(
            [s * own for s, own in zip(scales, parts, strict=True)]
        )

    # Subspace iteration (Halko, Martinsson & Tropp 2011), with half as many modes to spare.
    image = rng.standard_normal((ends[-1], min(count * 3 // 2, ends[-1])))
    for _ in range(3):
        basis = scipy.linalg.qr(image, mode="economic")[0]
        image = np.hstack([forward(back(some)) for some in _columns(basis, len(root))])
    values, vectors = (each[..., ::-1] for each in np.linalg.eigh(basis.T @ image))
    count = min(count, int(np.sum(values > _ROUNDING * values[0])))
    basis = basis @ vectors[:, :count] / np.sqrt(values[:count])
    parts, by_ell = [], []
    for some in _columns(basis, len(root)):
        parts.append(grid.observe(root * (modes := back(some))))
        by_ell.append(harmonics.summed(modes**2).T)
    maps, shares = [np.hstack(own) for own in zip(*parts, strict=True)], np.vstack(by_ell)

    # c_n is Σ_u (W_u / ∫W_u) F_un · d / λ_n. A white map is shared by a spin's footprints.
    duals = scales**2 * maps / values[:count]
    white = len(set(grid.spins)) * sum(
        grid.white @ np.abs(duals[grid.spins == spin].sum(axis=0)) ** 2
        for spin in set(grid.spins)
    )
    looks = np.abs(duals) ** 2
    seen = np.einsum("...p,...pn->...n", grid.noise, looks)
    noise = white * seen / (grid.white @ looks).clip(1e-300)
    starts = np.unique([0, *_BAND_GROWTH ** np.arange(math.log(count, _BAND_GROWTH)) // 1])
    starts, dof = starts.astype(np.intp), np.diff(starts, append=count)
    matrices = np.array(
        [inner(maps[own.ends[0]], image) for own, image in _images(grid, maps)]
    )
    kernels, across = _split(matrices, starts)
    signal = np.add.reduceat(np.column_stack([shares / spectrum, white]), starts)
    products = Products(
        signal=signal / dof[:, None] @ powers,
        noise=np.add.reduceat(noise, starts, axis=1) / dof,
        across=across,
        mixing=grid.mixing,
    )
    last = np.exp(np.mean(shares[-count // 10 :] @ np.log(harmonics.ell + 0.5)))
    return (
        SurveyModes(kernels=grid.mixing @ kernels, dof=dof, gaussian=products),
        maps,
        last,
    )


def _images(grid: Grid, maps: list[np.ndarray]) -> Iterator[tuple]:
    """Each operator, and what it makes of these maps. A few are held at a time."""
    step = max(1, _BLOCK // maps[0].size)
    for start in range(0, len(grid.operators), step):
        some = grid.operators[start : start + step]
        yield from zip(some, grid.apply(maps, some), strict=True)


def _split(matrices: Array, starts: Indices) -> tuple[Array, Array]:
    """Each band's sum of the diagonal, and the products of all that this leaves."""
    diagonal = np.einsum("kii->ki", matrices)
    dof = np.diff(starts, append=matrices.shape[1])
    kernels = np.add.reduceat(diagonal, starts, axis=1)
    diagonal -= (kernels / dof).repeat(dof, axis=1)
    bands = [slice(*ends) for ends in pairwise([*starts, None])]
    across = np.empty((len(bands), len(bands), len(matrices), len(matrices)))
    for g, h in np.ndindex(across.shape[:2]):
        rows = matrices[:, bands[g], bands[h]].reshape(len(matrices), -1)
        across[g, h] = rows @ rows.T
    return kernels, across


def _node_multipoles(ell: Indices, fiducial: Array) -> Indices:
    """Where among these ℓ to sample a spectrum's ratio to the `fiducial`[footprint, ℓ]."""
    changes = np.abs(np.diff(np.log(fiducial))).max(axis=0) / _STEEPEST
    steps = np.maximum(np.diff(np.log(ell + 0.5)) / _NODE_SPACING, changes)
    limit, nodes, total = max(1.0, steps.clip(max=1).sum() * 2 / _MOST_NODES), [0], 0.0
    for index, step in enumerate(steps):
        if total and total + step > limit:
            nodes.append(index)
            total = 0.0
        total += step
    return np.array([*nodes, len(ell) - 1])


def exact_products(
    grid: Grid,
    fiducial: Array,
    spectra: Array,
    white: Array,
    smooth: list[np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> Products:
    """The covariance at any spectrum, to about 1%. `smooth` are the leading modes' maps.

    A group gives footprint u the spectrum `fiducial`[u, ℓ] times a triangle in log ℓ. Its
    power is the ratio of the `spectra` to the fiducial at the triangle's peak.
    """
    ell, uneven = grid.harmonics.ell, grid.uneven_noise
    nodes, x = _node_multipoles(ell, fiducial), np.log(ell + 0.5)
    groups = [np.interp(x, x[nodes], row) for row in np.eye(len(nodes))] * roll_off(
        ell, *grid.fade
    )
    roots, noise = np.sqrt(fiducial[:, nodes, None]), np.full(len(fiducial), len(nodes))
    noise[uneven] += 1 + np.arange(len(uneven))
    parts = [
        spectra[:, :, nodes] / roots / roots[:, None],
        white,
        *[0 * white] * len(uneven),
    ]
    return Products(
        signal=np.concatenate(parts, axis=2),
        noise=np.eye(len(nodes) + 1 + len(uneven))[noise],
        across=_traces(grid, fiducial, groups, smooth, count, rng),
        mixing=grid.mixing,
    )


def _traces(
    grid: Grid,
    fiducial: Array,
    groups: Array,
    smooth: list[np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> Array:
    """[h, g, k, l] for the sources: the groups, the white part, and any uneven noise.

    With `count` columns x of which Σ x xᵀ is Q_g, or estimates it,

        tr(M Q_g M′ᵀ Q_h) = Σ_x (M x)ᵀ Q_h (M′ x).

    This is a sum of squares, so that each combination of bins has the same small relative
    error, however little it scatters. Of two sources, the smoother one gets the columns.
    """
    harmonics, size = grid.harmonics, len(grid.operators)
    roots = np.sqrt(fiducial / fiducial.max(axis=0))
    local = [(-1, grid.white)] + [(u, grid.noise[u]) for u in grid.uneven_noise]
    rows = np.array([own.ends[0] for own in grid.operators])
    sources = [
        _group_maps(grid, group * fiducial.max(axis=0), roots, smooth, count, rng)
        for group in groups
    ]
    sources += [_white_maps(grid, np.sqrt(own), u, smooth, count, rng) for u, own in local]
    across = np.zeros((len(sources), len(sources), size, size))
    for g, source in enumerate(sources):
        by_ell = np.zeros((len(harmonics.ell), size, size))
        operators = grid.operators
        if grid.blur and g >= len(groups):  # the diagonal of cells is only for long waves
            operators = [own._replace(scale=0.0) for own in operators]
        for maps in source:
            images = [
                grid.project_back(u, own)
                for u, own in zip(rows, grid.apply(maps, operators), strict=True)
            ]
            stacked = np.ascontiguousarray(np.array(images).transpose(1, 2, 0))
            for h, (u, variance) in enumerate(local, len(groups)):
                values = (stacked * np.sqrt(variance)[:, None, None]).reshape(-1, size)
                seen = (rows == u) | (u < 0)
                across[h, g] += inner(values, values) * np.outer(seen, seen)
            if g < len(groups):
                by_ell += _products_by_ell(grid, stacked, rows)
        scales = np.sqrt(fiducial[rows]).T
        across[: len(groups), g] = np.tensordot(
            groups, by_ell * scales[..., None] * scales[:, None], 1
        )
    # Keep h > g, where the smoother source had the columns, and transpose for the rest.
    mirror = across.swapaxes(0, 1)[:, :, grid.flipped[:, None], grid.flipped]
    share = (np.tri(len(across)) - np.eye(len(across)) / 2)[..., None, None]
    return share * across + (1 - share) * mirror


def _products_by_ell(grid: Grid, stacked: np.ndarray, rows: Indices) -> Array:
    """[ℓ, k, l]: the cross spectra of maps[point, column, k], summed over the columns."""
    harmonics, size = grid.harmonics, len(rows)
    result, modes = np.zeros((len(harmonics.ell), size, size)), harmonics.starts[-1]
    spins = np.unique(grid.spins[rows])
    for some in _columns(stacked, modes * size):
        parts = []
        for spin in spins:
            maps = some.compress(grid.spins[rows] == spin, axis=-1)
            found = harmonics.analysis(maps.reshape(len(maps), -1), spin)
            parts.append(found.reshape(modes, *maps.shape[1:]))
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        for total, (start, end) in zip(result, pairwise(harmonics.starts), strict=True):
            block = values[start:end].reshape(-1, size)
            total += block.T @ block
    places = np.argsort(np.argsort(grid.spins[rows], kind="stable"))
    return result[:, places[:, None], places]


def _group_maps(
    grid: Grid,
    spectrum: Array,
    roots: Array,
    smooth: list[np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> Iterator[list[np.ndarray]]:
    """Columns for a group of multipoles, as each footprint has them."""
    harmonics = grid.harmonics
    root = harmonics.spread(np.sqrt(spectrum))
    modes = np.flatnonzero(harmonics.real_modes & (root[:, 0] > 0))
    weights = (grid.weights / grid.weights.sum(axis=1, keepdims=True))[..., None]

    def filled(vectors: Array) -> Array:
        coefficients = np.zeros((len(root), vectors.shape[1]))
        coefficients[modes] = root[modes] * vectors
        return coefficients

    def seen_in(maps: list[np.ndarray]) -> Array:
        weighted = [w * own for w, own in zip(weights, maps, strict=True)]
        return root[modes] * grid.observe_back(weighted)[modes]

    # Its strongest modes matter most; or beyond a map's Nyquist ℓ, those that look smooth.
    nyquist = math.inf if grid.blur else math.sqrt(4 * math.pi * grid.white[0])
    aliased = harmonics.ell[spectrum.argmax()] > nyquist

    def sketch() -> Array:
        if aliased:
            return seen_in([own[:, :count] for own in smooth])
        vectors = _columns(rng.standard_normal((len(modes), count)), len(root))
        return np.hstack([seen_in(grid.observe(filled(some))) for some in vectors])

    for some in _columns(_probes(len(modes), count, sketch, not aliased, rng), _work(grid)):
        coefficients = filled(some)
        yield [
            grid.project(u, harmonics.synthesis(harmonics.spread(own) * coefficients, spin))
            for u, (own, spin) in enumerate(zip(roots, grid.spins, strict=True))
        ]


def _white_maps(
    grid: Grid,
    root: Array,
    footprint: int,
    smooth: list[np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> Iterator[list[np.ndarray]]:
    """Columns for the noise of one footprint, or with -1 for the white part of all."""
    seen = [footprint in (-1, u) for u in range(len(grid.spins))]
    kind = complex if grid.spins[seen].any() else float
    size = len(root) * (1 + (kind is complex))

    def sketch() -> Array:
        """Wide bins see mostly the smooth part of the noise."""
        maps = sum(
            (root * grid.weights[u])[:, None] * smooth[u] for u in np.flatnonzero(seen)
        )
        maps = np.asarray(maps, kind)[:, : 2 * count]
        return _real(np.hstack([maps, 1j * maps]) if kind is complex else maps)

    for some in _columns(_probes(size, 4 * count, sketch, False, rng), _work(grid)):
        values = root[:, None] * _complex(some, len(root))
        yield [
            grid.project(u, (values if spin else values.real) * seen[u])
            for u, spin in enumerate(grid.spins)
        ]


def _probes(
    size: int,
    count: int,
    sketch: Callable[[], Array],
    random: bool,
    rng: np.random.Generator,
) -> Array:
    """At most `count` columns x, of which Σ x xᵀ is the identity, or is so on average.

    The directions that stand out in the `sketch` get a column each (as in Hutch++; Meyer et
    al. 2021). The others share columns, with random signs. But if a `random` sketch has
    a lower rank than `count`, it holds all that the mask leaves.
    """
    if size <= count:
        return np.eye(size)
    vectors = sketch()
    squares, turn = (each[..., ::-1] for each in np.linalg.eigh(vectors.T @ vectors))
    rank = int(np.sum(squares > _ROUNDING * squares[0]))
    whole = random and rank < count
    kept = rank if whole else min(int(np.sum(squares > 4 * squares[rank - 1])), count // 2)
    basis = vectors @ turn[:, :kept] / np.sqrt(squares[:kept])
    if whole:
        return basis
    signs = np.zeros((size, count - kept))
    signs[np.arange(size), np.arange(size) % (count - kept)] = rng.choice([-1, 1], size)
    return np.hstack([basis, signs - basis @ (basis.T @ signs)])


def _work(grid: Grid) -> int:
    """The numbers that `Grid.apply` holds for each map."""
    return max(len(grid.operators) * len(grid.white) // 4, grid.harmonics.starts[-1])


def _columns(matrix: np.ndarray, each: int) -> list[np.ndarray]:
    """In blocks, if the work for one column takes `each` numbers."""
    step = max(_FEWEST, _BLOCK // each)
    return [matrix[:, start : start + step] for start in range(0, matrix.shape[1], step)]


def _real(maps: np.ndarray) -> Array:
    return np.vstack([maps.real, maps.imag]) if np.iscomplexobj(maps) else maps


def _complex(stacked: Array, points: int) -> np.ndarray:
    return stacked[:points] + 1j * stacked[points:] if len(stacked) > points else stacked
