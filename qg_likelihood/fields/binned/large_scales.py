"""The largest scales under a mask: their modes, and the integral constraint.

A cell p of weight W_p holds the data d_p. In u_p = √W_p d_p the noise is white, and

    ξ_i = uᵀ Π M_i Π u,          M_i,pq = √(W_p W_q) B_i(γ_pq) / Σ W W B_i,
    ⟨u uᵀ⟩ = Σ_ℓ C_ℓ Q_ℓ + N,    Q_ℓ,pq = √(W_p W_q) (2ℓ + 1)/4π P_ℓ(cos γ_pq).

B_i selects the separations γ of bin i, and Π takes out the fitted mean or dipole. Shear
has two components in each cell, which are turned to the line between the pair.

If the cells are the survey's pixels, this is exact. Otherwise B_i keeps only the multipoles
that the cells resolve, and `sky.py` adds the rest.
"""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from qg_likelihood._support import limits
from qg_likelihood._support.arrays import Array, Flags, Indices
from qg_likelihood.fields.binned.bins import SPINS, WIGNER
from qg_likelihood.fields.binned.footprint import Cells, roll_off
from qg_likelihood.fields.binned.mask import Mask, edge_cosines
from qg_likelihood.fields.binned.response import weighted_means
from qg_likelihood.maths.quadratic_forms import Modes
from qg_likelihood.maths.wigner import ring_averages, wigner_d

#: The statistics that make up the covariance of each kind of pair, with their factors.
_COVARIANCE = {0: {"w": 1.0}, 1: {"gamma_t": 1.0}, 2: {"xi_plus": 0.5, "xi_minus": 0.5}}
#: In units of the cells' Nyquist ℓ: where B_i rolls off, and where the spectrum is taken as
#: white. A square lattice aliases nothing below √π = 1.77, the most for the sum of those.
_ROLL_START, _ROLL_END, _WHITE_FROM = 0.45, 0.85, 0.9
#: Any falling spectrum sorts the modes by scale. This slope is that of ℓ + 1.
_SORTING_SLOPE = -1.5
#: Each band has so many times the modes before it: about 12% in ℓ.
_BAND_GROWTH = 1.25
#: A uniform shear and its gradient come from outside, and pair with no mode of the counts.
_UNPAIRED = 4
#: The relative width of the groups of multipoles in the block's covariance.
_GROUP_WIDTH = 0.15
#: Functions of γ are tabulated at so many points to a cell, and interpolated linearly.
_POINTS_PER_CELL = 48
#: Up to so many pixels apart, the number of partners that a pixel has in a bin changes
#: across the sky by more than about 2%. It is counted for maps of up to so many pixels.
_UNEVEN_RANGE, _MOST_COUNTED = 10, 2**17
#: A combination of bins is left out if it holds less than this of their resolved part.
_NEGLIGIBLE = 1e-4


def resolved_share(cells: Cells, ell: Array) -> Array:
    """h(ℓ), the part of each bin's kernel that the cells stand for."""
    return roll_off(ell / cells.nyquist, _ROLL_START, _ROLL_END)


class LargeScales:
    """The matrices above, for distinct bins with these `statistics` and `edges` in radians.

    Parameters
    ----------
    spectrum
        [ℓ, node]: from the spectrum at its nodes to C_ℓ, for ℓ from 0.
    least_pairs
        A floor for each bin's pairs per unit solid angle, which the cells may not resolve.
    pixels
        The mask, if ξ is summed over pixels that are finer than the cells.
    """

    def __init__(
        self,
        cells: Cells,
        statistics: np.ndarray,
        edges: Array,
        spectrum: sparse.csr_array,
        least_pairs: Array | float = 0.0,
        pixels: Mask | None = None,
    ) -> None:
        self._cells, self._statistics, self._edges = cells, statistics, edges
        self._least_pairs, self._spectrum = least_pairs, spectrum.copy()
        self._pixels = pixels
        if not cells.are_pixels:
            count = max(math.ceil(_WHITE_FROM * cells.nyquist), 3) + 1
            self._spectrum.resize(count, spectrum.shape[1])
        self._ell = np.arange(float(self._spectrum.shape[0]))
        self._root = np.sqrt(np.outer(cells.weights, cells.weights))
        self._angles, self._lookup = _tabulation(cells)
        limits.check(
            len(self._angles) * len(self._ell),
            limits.VALUES,
            "the mask's separations times multipoles",
            "Check the area, or set ell_max lower for a map.",
        )
        self._tables: dict[str, Array] = {}

    @cached_property
    def pairs(self) -> Array:
        """Σ W W B_i for each bin, where B_i has a unit integral over the sky."""
        return self.pairs_in(self._edges)

    def pairs_in(self, edges: Array) -> Array:
        """The same for any rings."""
        counts = self._lookup.T @ (self._root**2).ravel()
        power = counts[:-1] @ self._table("w")
        return np.maximum(self._resolved_kernels("w", edges) @ power, self._least_pairs)

    @property
    def uneven_bins(self) -> Flags:
        """Those that are so few pixels wide that their pairs are counted one by one."""
        if self._pixels is None or self._pixels.n_pixels > _MOST_COUNTED:
            return np.zeros(len(self._edges), dtype=bool)
        return self._edges[:, 1] < _UNEVEN_RANGE * math.sqrt(self._pixels.pixel_area)

    def constraint(self, removed: str, kernels: Array) -> tuple[Array, Array]:
        """What Π adds to each bin's mean, for each node of the spectrum and for the noise.

        That is tr[(Π M Π - M) Q_ℓ] and tr(Π M Π - M). Shear loses nothing.

        The result is added to the true `kernels`[bin, ℓ], which differ a little from the
        cells' tr M Q_ℓ. For long waves that difference goes with their gradient, and so it
        is taken out as far as a dipole takes out the gradient.
        """
        templates, (names, _, mixing) = self._templates(removed), self._basis
        signal, noise = np.zeros((len(names), len(self._ell))), np.zeros(len(names))
        for k, name in enumerate(names):
            if name in ("w", "gamma_t"):
                image = self._form(k) @ templates
                if name == "w":  # symmetric, so that the two cross terms are the same
                    inner = templates.T @ image
                    image, noise[k] = 2 * image - templates @ inner, -inner.trace()
                signal[k] = self._traces(name, -image @ templates.T)
        signal = mixing @ signal
        if removed == "dipole" and not self._cells.are_pixels:
            own = [
                self._traces("w", self._form(k)) if name == "w" else 0 * self._ell
                for k, name in enumerate(names)
            ]
            true = kernels[:, : len(self._ell)] * resolved_share(self._cells, self._ell)
            gradient = self._traces("w", templates[:, 1:] @ templates[:, 1:].T)
            varying = self._traces(
                "w", np.eye(len(templates)) - np.outer(*templates.T[[0, 0]])
            )
            share = (gradient / varying.clip(1e-300)).clip(0, 1)
            signal -= (true - mixing @ own) * share * (self._statistics == "w")[:, None]
        return signal @ self._spectrum, mixing @ noise

    def modes(self, spins: set[int], removed: str, block: int) -> Modes:
        """The bins in a basis of modes that are nearly independent for any spectrum."""
        bases, paired = self._bases(spins, removed, block)
        block = min(block, paired)
        starts = _band_starts(paired, max(b.shape[1] for b in bases.values()), block)
        bands = [slice(*ends) for ends in pairwise(starts)]
        names, _, mixing = self._basis
        forms = [
            bases[SPINS[name][0]].T @ self._form(k) @ bases[SPINS[name][1]]
            for k, name in enumerate(names)
        ]
        corner = np.array([form[:block, :block] for form in forms])
        kernels = np.array([_take_out_diagonal(form, bands, block) for form in forms])
        transposed = np.arange(len(forms))
        for k in np.flatnonzero(names == "gamma_t"):
            transposed = np.append(transposed, k)
            transposed[k] = len(forms)
            forms.append(forms[k].T)
        kinds = {(a + b) // 2: (bases[a], bases[b]) for a in spins for b in spins if a >= b}
        means = np.zeros((3, len(bands), self._spectrum.shape[1]))
        for kind, (left, right) in kinds.items():
            for index, band in enumerate(bands):
                if band.stop <= right.shape[1]:
                    powers = self._powers(kind, left[:, band], right[:, band])
                    means[kind, index] = powers @ self._spectrum
        return Modes(
            kernels=mixing @ kernels,
            dof=np.diff(starts).astype(np.float64),
            means=means,
            noise=np.ones(len(bands)),
            across=_products(forms, bands),
            mixing=np.pad(mixing, [(0, 0), (0, len(forms) - len(names))]),
            transposed=transposed.astype(np.float64),
            block=np.tensordot(mixing, corner, 1),
            **(self._block_covariance(kinds, block) if block else {}),
        )

    def _bases(
        self, spins: set[int], removed: str, block: int
    ) -> tuple[dict[int, Array], int]:
        """Orthonormal modes of each spin, largest first; and how many of them are E modes.

        They are the eigenvectors of a sorting spectrum's covariance. With both spins, those
        beyond the block are instead the singular vectors of the covariance between them, so
        that mode n of the counts goes with mode n of the shear. B modes come last.
        """
        sorting = np.minimum(self._ell + 1, self._cells.nyquist) ** _SORTING_SLOPE
        if self._cells.are_pixels:
            sorting *= roll_off(self._ell / self._cells.nyquist, 1.0, 2.0)
        bases, count = {}, len(self._root)
        if 0 in spins:
            kept = scipy.linalg.null_space(self._templates(removed).T)
            bases[0], count = _sorted(kept, self._covariance(0, sorting)), kept.shape[1]
        if 2 in spins:
            bases[2] = _eigenvectors(self._covariance(2, sorting))
            if 0 in spins and (own := max(block, _UNPAIRED)) < count:
                shear, counts = bases[2][:, own:], bases[0][:, own:]
                left, _, right = np.linalg.svd(
                    shear.T @ self._covariance(1, sorting) @ counts
                )
                shear[:], counts[:] = shear @ left, counts @ right.T
            bases[2][:, count:] = _sorted(
                bases[2][:, count:], self._signal("xi_plus", sorting)
            )
        return bases, count

    def _block_covariance(
        self, kinds: dict[int, tuple[Array, Array]], size: int
    ) -> dict[str, Array]:
        """Q of the block's modes, summed over groups of multipoles.

        A group's C_ℓ are weighted by what they add to the block's variance.
        """
        own = kinds[min(kinds)][0][:, :size]
        weights = np.maximum(self._powers(min(kinds), own, own), 1e-300)
        growth = np.arange(1, math.log(len(weights), 1 + _GROUP_WIDTH))
        starts = np.unique([0, *(1 + _GROUP_WIDTH) ** growth // 1, len(weights) - 1])
        starts = starts.astype(np.intp)
        covariance = np.zeros((3, len(starts), size, size))
        for group, (start, end) in enumerate(pairwise([*starts, len(weights)])):
            spectrum = np.where((start <= self._ell) & (self._ell < end), 1.0, 0.0)
            for kind, (left, right) in kinds.items():
                matrix = self._covariance(kind, spectrum)
                covariance[kind, group] = left[:, :size].T @ matrix @ right[:, :size]
        means = weighted_means(weights, starts, self._spectrum)
        return {"block_covariance": covariance, "block_means": means}

    @cached_property
    def _basis(self) -> tuple[np.ndarray, list[Array], Array]:
        """The statistic of each M^k, what defines it, and each bin as a sum of them.

        Bins far smaller than a cell look alike, so fewer M^k than bins will do.
        """
        if self._cells.are_pixels:
            return self._statistics, list(self._edges), np.eye(len(self._edges))
        names, kernels, columns = [], [], []
        for name in dict.fromkeys(self._statistics):
            rows = self._statistics == name
            own = self._resolved_kernels(name, self._edges[rows]) / self.pairs[rows, None]
            scaled = own * np.sqrt(2 * self._ell + 1)
            norms = np.linalg.norm(scaled, axis=1, keepdims=True).clip(1e-300)
            vectors, values, _ = np.linalg.svd(scaled / norms, full_matrices=False)
            vectors = vectors[:, values > _NEGLIGIBLE]
            names += [name] * vectors.shape[1]
            kernels += list(vectors.T @ (own / norms))
            columns.append(np.zeros((len(rows), vectors.shape[1])))
            columns[-1][rows] = vectors * norms
        mixing = np.hstack(columns)
        for row, true in self._lattice_sums().items():
            name = self._statistics[row]
            smooth = self._smooth_form(
                name, mixing[row] @ np.array(kernels[: mixing.shape[1]])
            )
            root = np.sqrt(self._cells.weights)
            sums = (
                smooth.reshape(len(true), len(root), -1, len(root)) @ root / root[:, None]
            )
            names.append(name)
            kernels.append(true - sums.mT)
            columns.append(np.eye(len(mixing))[:, [row]])
        return np.array(names), kernels, np.hstack(columns)

    def _lattice_sums(self) -> dict[int, Array]:
        """For bins a few pixels wide: [component, component, cell], the row sums of M.

        HEALPix's pixels change shape with latitude, and so a bin weights the sky unevenly,
        and some directions more than others. The longest waves see only these sums, so a
        diagonal matrix that makes them right is added to the smooth M.
        """
        if self._pixels is None or not len(rows := np.flatnonzero(self.uneven_bins)):
            return {}
        pixels, count = Cells.of_pixels(self._pixels), len(self._root)
        points, weights = pixels.points, pixels.weights
        cell = KDTree(self._cells.points).query(points)[1]
        pairs = KDTree(points).query_pairs(
            self._edges[rows].max() * 1.001, output_type="ndarray"
        )
        cosines = sum(x[pairs[:, 0]] * x[pairs[:, 1]] for x in points.T)
        found, own = {}, np.bincount(cell, weights, count).clip(1e-300)
        for row in rows:
            upper, lower = edge_cosines(self._edges[row])
            inside = pairs[(cosines <= upper) & (cosines > lower)]
            p, q = np.vstack([inside, inside[:, ::-1]]).T
            terms = weights[p] * weights[q] / (weights[p] @ weights[q])
            phases = np.ones((1, 1, len(p)))
            if (name := self._statistics[row]) != "w":
                turns = (_turn(points[a], points[b]) for a, b in ((p, q), (q, p)))
                phases = _phases(name, *turns)
            sums = [
                [np.bincount(cell[p], terms * f, count) for f in part] for part in phases
            ]
            found[int(row)] = np.array(sums) / own
        return found

    def _form(self, k: int) -> Array:
        """M^k."""
        name, definition = self._basis[0][k], self._basis[1][k]
        if definition.ndim == 3:  # a diagonal
            matrix = np.block([[np.diag(one) for one in part] for part in definition])
            return matrix if name == "gamma_t" else (matrix + matrix.T) / 2
        if not self._cells.are_pixels:
            return self._smooth_form(name, definition)
        (upper, lower), points = edge_cosines(definition), self._cells.points
        inside = ((cosines := points @ points.T) <= upper) & (cosines > lower)
        np.fill_diagonal(inside, False)
        return self._turned(name, inside * self._root / np.sum(inside * self._root**2))

    def _smooth_form(self, name: str, kernel: Array) -> Array:
        return self._radial(name, np.append(self._table(name) @ kernel, 0.0))

    def _resolved_kernels(self, name: str, edges: Array) -> Array:
        averages = ring_averages(*WIGNER[name], edges, len(self._ell) - 1)
        return averages * resolved_share(self._cells, self._ell)

    def _templates(self, removed: str) -> Array:
        """Orthonormal columns T, so that Π = 1 - T Tᵀ."""
        cells = self._cells
        columns = np.column_stack([np.ones(len(cells.points)), cells.points])
        columns = columns[:, : {"none": 0, "mean": 1, "dipole": 4}[removed]]
        return np.asarray(np.linalg.qr(np.sqrt(cells.weights)[:, None] * columns).Q)

    def _covariance(self, kind: int, spectrum: Array) -> Array:
        """Σ_ℓ C_ℓ Q_ℓ for a kind of pair. Shear has only E modes."""
        terms = [f * self._signal(name, spectrum) for name, f in _COVARIANCE[kind].items()]
        return sum(terms[1:], terms[0])

    def _powers(self, kind: int, left: Array, right: Array) -> Array:
        """The mean of e_nᵀ Q_ℓ e′_n over some modes, for each ℓ."""
        product = left @ right.T / left.shape[1]
        terms = [f * self._traces(name, product) for name, f in _COVARIANCE[kind].items()]
        return np.sum(terms, axis=0)

    def _signal(self, name: str, spectrum: Array) -> Array:
        white = spectrum[-1] * self._has_white_part(name)
        return self._radial(name, np.append(self._table(name) @ (spectrum - white), white))

    def _traces(self, name: str, matrix: Array) -> Array:
        """The adjoint of `_signal`: the sum of matrix × that of each single ℓ."""
        if name != "w":
            phases = self._phases[name]
            matrix = np.einsum("apbq,apbq->pq", phases, matrix.reshape(phases.shape))
        sums = self._lookup.T @ (matrix * self._root).ravel()
        traces = sums[:-1] @ self._table(name)
        traces[-1] += (sums[-1] - traces.sum()) * self._has_white_part(name)
        return traces

    def _has_white_part(self, name: str) -> bool:
        """Power below the size of a cell acts as noise, at the level of the last C_ℓ."""
        return not self._cells.are_pixels and name in ("w", "xi_plus")

    def _table(self, name: str) -> Array:
        """[γ, ℓ]: (2ℓ + 1)/4π d^ℓ(γ)."""
        if name not in self._tables:
            d = wigner_d(*WIGNER[name], self._angles, len(self._ell) - 1)
            self._tables[name] = d * (2 * self._ell + 1) / (4 * math.pi)
        return self._tables[name]

    def _radial(self, name: str, values: Array) -> Array:
        """√(W_p W_q) f(γ_pq), for the `values` of f that `_tabulation` asks for."""
        return self._turned(
            name, (self._lookup @ values).reshape(-1, len(self._root)) * self._root
        )

    def _turned(self, name: str, matrix: Array) -> Array:
        """A matrix over cells, as one over the components that the statistic multiplies."""
        if name == "w":
            return matrix
        phases = self._phases[name]
        return (phases * matrix[:, None]).reshape(-1, phases.shape[2] * len(matrix))

    @cached_property
    def _phases(self) -> dict[str, Array]:
        """[component, p, component, q], for each statistic with shear."""
        points = self._cells.points
        turn = _turn(points[:, None], points)
        return {
            name: np.ascontiguousarray(_phases(name, turn, turn.T).swapaxes(1, 2))
            for name in ("xi_plus", "xi_minus", "gamma_t")
        }


def _turn(here: Array, there: Array) -> np.ndarray:
    """exp(2iα), where α is the angle at a point from the meridian to the other point."""
    east = np.cross([0.0, 0.0, 1.0], here)
    east /= np.linalg.norm(east, axis=-1, keepdims=True)
    bearing = np.vecdot(np.cross(east, here), there) + 1j * np.vecdot(east, there)
    # Any great circle joins a point to itself or its antipode. Take the meridian.
    bearing[np.abs(bearing) < 1e-9] = 1.0
    return (bearing / np.abs(bearing)) ** 2


def _phases(name: str, first: np.ndarray, second: np.ndarray) -> Array:
    """[component, component, ...]: γ_t γ_t ± γ_× γ_× or γ_t δ, given each end's `_turn`."""
    along = [np.array([turn.real, turn.imag]) for turn in (first, second)]
    if name == "gamma_t":
        return along[0][:, None]
    cross = [np.array([-turn.imag, turn.real]) for turn in (first, second)]
    sign = 1 if name == "xi_plus" else -1
    return along[0][:, None] * along[1] + sign * cross[0][:, None] * cross[1]


def _tabulation(cells: Cells) -> tuple[Array, sparse.csr_array]:
    """Angles, and the matrix from a function's values there to those of all the pairs.

    It takes one more value: the power of white noise, which only a cell itself has.
    """
    step, count = cells.size / _POINTS_PER_CELL, len(cells.points)
    position = (
        2 * np.arcsin(cdist(cells.points, cells.points).clip(0, 2).ravel() / 2) / step
    )
    below = position.astype(np.intp)
    used = np.zeros(below.max() + 2, dtype=bool)
    used[below] = used[below + 1] = True
    columns, fraction = (used.cumsum() - 1)[below], position - below
    columns = np.column_stack([columns, columns + 1])
    weights = np.column_stack([1 - fraction, fraction])
    columns[:: count + 1, 1] = used.sum()
    weights[:: count + 1, 1] = cells.mean_weights / cells.weights
    starts = np.arange(0, weights.size + 1, 2)
    return np.flatnonzero(used).astype(np.float64) * step, sparse.csr_array(
        (weights.ravel(), columns.ravel(), starts)
    )


def _eigenvectors(matrix: Array) -> Array:
    """From the largest eigenvalue down."""
    return np.ascontiguousarray(np.linalg.eigh(matrix).eigenvectors[:, ::-1])


def _sorted(basis: Array, covariance: Array) -> Array:
    """The eigenvectors of a covariance within the span of a basis."""
    return basis @ _eigenvectors(basis.T @ covariance @ basis)


def _band_starts(e_modes: int, total: int, block: int) -> Indices:
    """The first mode of each band, then `total`. B modes hold noise, and need fewer."""

    def spaced(count: int, growth: float) -> Array:
        return growth ** np.arange(math.log(max(count, 1), growth)) // 1

    b_modes = e_modes + spaced(total - e_modes, _BAND_GROWTH**3)
    starts = [0, *spaced(e_modes, _BAND_GROWTH), block, e_modes, *b_modes, total]
    return np.unique(starts).astype(np.intp)


def _take_out_diagonal(form: Array, bands: list[slice], block: int) -> Array:
    """Each band's sum of the diagonal. `form` is left with its Gaussian entries."""
    form[:block, :block] = 0.0
    sums = np.zeros(len(bands))
    for index, band in enumerate(bands):
        if band.stop <= min(form.shape):
            diagonal = np.einsum("ii->i", form[band, band])
            sums[index] = diagonal.sum()
            diagonal -= diagonal.mean()
    return sums


def _products(forms: list[Array], bands: list[slice]) -> Array:
    """[band, band, k, l]: Σ M^k_nm M^l_nm over n in one band and m in the other."""
    result = np.zeros((len(bands), len(bands), len(forms), len(forms)))
    for i, j in np.ndindex(result.shape[:2]):
        parts = {k: form[bands[i], bands[j]].ravel() for k, form in enumerate(forms)}
        if present := [k for k, part in parts.items() if part.size]:
            rows = np.array([parts[k] for k in present])
            result[i, j][np.ix_(present, present)] = rows @ rows.T
    return result
