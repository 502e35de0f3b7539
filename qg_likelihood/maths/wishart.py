"""Statistics that are linear in the measured spectra of independent bands of modes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qg_likelihood._support.arrays import Array, Flags, Indices


@dataclass(frozen=True, eq=False)
class Bands:
    """x_i = Σ_b kernels[rows[i], b] Ĉ_b[pairs[i]], less its mean.

    Ĉ_b is a matrix over the tracers. It is Wishart, with `dof`[b] degrees of freedom and
    the mean `spectra`[..., b]. The bands are on the last axis of every array, which makes
    NumPy fast on many small matrices.
    """

    kernels: Array
    rows: Indices
    pairs: Indices
    dof: Array
    spectra: Array

    def only(self, bands: Flags) -> Self:
        """The part that comes from these bands."""
        return replace(
            self,
            kernels=self.kernels[:, bands],
            dof=self.dof[bands],
            spectra=self.spectra[..., bands],
        )

    def cumulant(self, s: Array) -> tuple[float, Array, Array] | None:
        """K(s), K′(s) and the spectra that s tilts the bands to. None outside K's domain.

        With S_b = Σ_i s_i ∂x_i/∂Ĉ_b and C_b = L Lᵀ,

            K = -Σ_b (ν_b / 2) [log det(1 - X_b) + tr X_b],    X_b = 2 Lᵀ S_b L / ν_b.
        """
        if len(self.spectra) == 1:
            return self._scalar_cumulant(s)
        swept = _sweep(self.strain(s))
        if swept is None:
            return None
        log_terms, excess = swept
        shift = self.coloured(excess)
        return -0.5 * float(log_terms @ self.dof), self.project(shift), self.spectra + shift

    def strain(self, s: Array) -> Array:
        """X of each band, which is linear in s. K's domain is where all are below 1."""
        size, root = len(self.spectra), self._roots
        weights = np.zeros((size * size, len(self.kernels)))
        weights[self._cells, self.rows] = s
        half = (weights @ self.kernels).reshape(size, size, -1) / self.dof
        x = np.einsum("kib,klb->ilb", root, np.einsum("kjb,jlb->klb", half, root))
        return x + x.transpose(1, 0, 2)

    def coloured(self, relative: Array) -> Array:
        """L R Lᵀ for each band: the spectra that are R times the bands' own."""
        root = self._roots
        return np.einsum("ilb,jlb->ijb", np.einsum("ikb,klb->ilb", root, relative), root)

    def project(self, spectra: Array) -> Array:
        """The x of these spectra, which may have leading axes."""
        flat = spectra.reshape(*spectra.shape[:-3], -1, spectra.shape[-1])
        return (flat @ self.kernels.T)[..., self._cells, self.rows]

    def covariance(
        self, spectra: Array | None = None, second: Array | None = None
    ) -> Array:
        """The covariance of x, for the bands' own spectra or for others.

        It is quadratic in them. With `second` spectra, this is its bilinear form.
        """
        c = self.spectra if spectra is None else spectra
        result = np.zeros((len(self.rows), len(self.rows)))
        d, (lower, upper) = c if second is None else second, self.pairs.T
        for cell in np.unique(self._cells):  # one pair against itself and all later ones
            a, b = divmod(cell, len(c))
            product = (c[a][:, None] * d[b] + d[a][:, None] * c[b]) / (2 * self.dof)
            product = product + product.transpose(1, 0, 2)
            own = np.flatnonzero(self._cells == cell)
            later = np.flatnonzero(
                (self._cells >= cell) & product.any(axis=-1)[lower, upper]
            )
            right = self.kernels[self.rows[later]]
            right *= product[lower[later], upper[later]]
            block = self.kernels[self.rows[own]] @ right.T
            result[np.ix_(own, later)], result[np.ix_(later, own)] = block, block.T
        return result

    def draw(self, spectra: Array, rng: np.random.Generator) -> Array:
        """One x for each set of spectra on the first axis, by Bartlett's decomposition.

        No Wishart distribution has a fractional ν below the number of tracers. There the
        next whole ν stands in, scaled to the right covariance.
        """
        size = len(self.spectra)
        same = len(spectra) > 1 and not np.ptp(spectra, axis=0).any()
        mean = np.moveaxis(spectra[:1] if same else spectra, -1, 1)
        dof = np.where(self.dof > size - 1, self.dof, np.ceil(self.dof))[:, None]
        left = np.maximum(dof - np.arange(size), 0)
        factor = np.tril(rng.standard_normal((len(spectra), *mean.shape[1:])), -1)
        factor *= left[:, None, :] > 0
        diagonal = np.einsum("...ii->...i", factor)
        diagonal += np.sqrt(2 * rng.gamma(left / 2, size=diagonal.shape))
        root = psd_roots(mean)
        modes = root @ factor
        scatter = modes @ modes.mT / dof[..., None] - root @ root.mT
        scatter *= np.sqrt(dof / self.dof[:, None])[..., None]
        return self.project(np.moveaxis(scatter, 1, -1))

    def _scalar_cumulant(self, s: Array) -> tuple[float, Array, Array] | None:
        """`cumulant` for one tracer, in a third of the time."""
        x = s @ self._scalar_strains
        if not x.max(initial=0) < 1:
            return None
        rise = x / (1 - x)
        cumulant = -0.5 * float((np.log1p(-x) + x) @ self.dof)
        return (
            cumulant,
            self._scalar_strains @ (rise * self.dof) / 2,
            self.spectra * (1 + rise),
        )

    @cached_property
    def _scalar_strains(self) -> Array:
        return self.kernels[self.rows] * (2 * np.maximum(self.spectra[0, 0], 0) / self.dof)

    @cached_property
    def _cells(self) -> Indices:
        return self.pairs[:, 0] * len(self.spectra) + self.pairs[:, 1]

    @cached_property
    def _roots(self) -> Array:
        roots = psd_roots(np.moveaxis(self.spectra, -1, 0))
        return np.ascontiguousarray(np.moveaxis(roots, 0, -1))


def correlations(matrices: Array) -> tuple[Array, Array]:
    """Each matrix on the last two axes scaled to a unit diagonal, and the scales."""
    sigma = np.sqrt(np.maximum(np.einsum("...ii->...i", matrices), 0))
    safe = np.where(sigma > 0, sigma, np.inf)
    return matrices / safe[..., None] / safe[..., None, :], sigma


def psd_roots(matrices: Array) -> Array:
    """L with L Lᵀ = each matrix, which may be singular. Negative eigenvalues count as 0."""
    scaled, sigma = correlations(matrices)
    values, vectors = np.linalg.eigh(scaled)
    return sigma[..., None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _sweep(x: Array) -> tuple[Array, Array] | None:
    """log det(1 - X) + tr X and (1 - X)⁻¹ - 1, or None unless 1 - X is positive definite.

    This is Gauss-Jordan elimination. It never adds the 1 to a pivot before taking the
    logarithm, since X is tiny in a band of many modes.
    """
    a, log_terms = -x, np.einsum("iib->b", x).copy()
    for k in range(len(a)):
        pivot = a[k, k].copy()
        if not pivot.min(initial=math.inf) > -1:
            return None
        log_terms += np.log1p(pivot)
        inverse = 1 / (1 + pivot)
        row = a[k] * inverse
        a -= a[k][:, None] * row
        a[k] = a[:, k] = row
        a[k, k] = -inverse
    np.einsum("iib->ib", a)[...] += 1
    return log_terms, -a
