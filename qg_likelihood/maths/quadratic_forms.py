"""The scatter of a binned ξ, as quadratic forms in Gaussian modes.

An entry of ξ is x = Σ A_nm u_n^a u_m^b, where u_n^a is mode n of tracer a. The matrix A
splits into two uncorrelated parts, and the cumulant function K(s) = log ⟨exp s·(x - ⟨x⟩)⟩
is taken as the sum of theirs:

- The diagonal, in *bands* of ν modes of like variance. A band's measured powers are
  Wishart about P, so K = -(ν/2) log det(1 - 2 S P / ν) - tr S P, where S sums the band's
  diagonal of Σ s_i A_i.
- All other entries. They add up many products of independent modes, and so are Gaussian:
  K = ½ sᵀ G s, with G quadratic in the bands' powers (`wick.py`).

`SurveyModes` holds what depends on the survey alone. `QuadraticForms` adds the tracers, and
gives the `Distribution` for any spectrum.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qg_likelihood._support.arrays import Array, as_finite
from qg_likelihood.maths.wick import Entries, Products, Wick

#: This share of the covariance is always Gaussian, so that any ξ has a density.
_FLOOR = 1e-9
#: G follows a band up to about so many times the theory's power, which even a single mode
#: exceeds in only 0.2% of skies. Beyond that, G would explain any ξ at no cost.
_HIGHEST = 10.0


@dataclass(frozen=True, kw_only=True, eq=False)
class SurveyModes:
    """The modes behind each matrix.

    Attributes
    ----------
    kernels, dof
        [matrix, band]: the sum of A's diagonal over the band. [band]: its number of modes.
    gaussian
        The bands' powers, and the rest of A.
    exact
        The whole covariance, from a grid, if the modes are only nearly independent.
    """

    kernels: Array
    dof: Array
    gaussian: Products
    exact: Products | None = None

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        """The inverse of `arrays`."""
        names = [f.name for f in fields(Products)]
        parts = {
            part: Products(**{n: as_finite(arrays[f"{part}.{n}"], n) for n in names})
            for part in ("gaussian", "exact")
            if f"{part}.noise" in arrays
        }
        kernels, dof = (as_finite(arrays[name], name) for name in ("kernels", "dof"))
        return cls(kernels=kernels, dof=dof, **parts)

    def arrays(self) -> dict[str, Array]:
        """What a bundle keeps."""
        return {"kernels": self.kernels, "dof": self.dof} | {
            f"{part}.{name}": array
            for part, products in (("gaussian", self.gaussian), ("exact", self.exact))
            for name, array in (vars(products) if products else {}).items()
        }

    def whole_within(self) -> Array:
        """`Products.within` of the last bands, with their diagonal put back."""
        last = slice(len(self.dof) - len(within := self.gaussian.within), None)
        kernels = self.kernels[:, last]
        return within + np.einsum("kb,lb->bkl", kernels / self.dof[last], kernels)

    def joined(self, later: "SurveyModes") -> "SurveyModes":
        """These bands, and then those of `later`."""
        return SurveyModes(
            kernels=np.hstack([self.kernels, later.kernels]),
            dof=np.append(self.dof, later.dof),
            gaussian=self.gaussian.joined(later.gaussian),
        )


class QuadraticForms:
    """These `entries` of a ξ, in terms of a survey's `modes`.

    Bands are on the last axis of every array, which makes NumPy fast on many small
    matrices.
    """

    def __init__(self, modes: SurveyModes, entries: Entries) -> None:
        self.entries, self.n_tracers = entries, len(entries.footprints)
        self.gaussian = Wick(modes.gaussian, entries)
        self.exact = Wick(modes.exact, entries) if modes.exact else None
        used, self._matrices = np.unique(entries.matrices, return_inverse=True)
        #: The bands that have a Wishart part. `Distribution` knows of no others.
        self.skewed = np.flatnonzero(modes.kernels[used].any(axis=0))
        self.dof, self._all_kernels = modes.dof[self.skewed], modes.kernels[:, self.skewed]
        self._kernels = self._all_kernels[used]
        self._cells = entries.pairs[:, 0] * self.n_tracers + entries.pairs[:, 1]

    def at(self, spectra: Array, noise: Array, area: float = 1.0) -> "Distribution":
        """The distribution for spectra[pair, node] and each tracer's noise.

        A survey of `area` times the size has so many independent copies of the modes.
        """
        roots = _band_roots(self.gaussian.powers(spectra, noise)[self.entries.row])
        powers = _squared(roots)[self.entries.upper]
        gaussian = self.gaussian.covariance(powers / math.sqrt(area))
        return Distribution(self, roots.take(self.skewed, axis=-1), powers, gaussian, area)

    def weights(self, s: Array) -> Array:
        """S[a, b, band], such that s·x = Σ S P over the measured powers P of the bands."""
        weights = np.zeros((self.n_tracers**2, len(self._kernels)))
        weights[self._cells, self._matrices] = s
        return (weights @ self._kernels).reshape(
            self.n_tracers, self.n_tracers, len(self.dof)
        )

    def project(self, spectra: Array) -> Array:
        """The x of the bands' spectra[..., a, b, band]."""
        flat = spectra.reshape(*spectra.shape[:-3], self.n_tracers**2, len(self.dof))
        return (flat @ self._kernels.T)[..., self._cells, self._matrices]

    def band_covariance(self, spectra: Array) -> Array:
        """Σ a_i a_j (P^ac P^bd + P^ad P^bc) / ν over the bands, whose kernels are a."""
        parts, powers = [], spectra[self.entries.upper]
        for block, outer in zip(self.entries.blocks, self._outer, strict=True):
            factors = powers[block.factors[0]] * powers[block.factors[1]]
            if outer is None:
                left = self._all_kernels[block.rows] * (factors / self.dof)[:, None]
                terms = left @ self._all_kernels[block.columns].T
            else:
                terms = factors @ outer
            parts.append(terms[block.terms[0]] + terms[block.terms[1]])
        return self.entries.assembled(parts)

    @cached_property
    def one_tracer_kernels(self) -> Array:
        """[entry, band]: each entry's kernel."""
        return self._kernels[self._matrices]

    @cached_property
    def _outer(self) -> list[Array | None]:
        """[band, matrix × matrix]: a_i a_j / ν, if there are enough pairs to repay it."""
        return [
            np.einsum(
                "ib,jb->bij",
                self._all_kernels[block.rows] / self.dof,
                self._all_kernels[block.columns],
            ).reshape(len(self.dof), len(block.rows) * len(block.columns))
            if block.factors.shape[1] > len(block.rows)
            else None
            for block in self.entries.blocks
        ]


class Tilt(NamedTuple):
    """A distribution times exp(s·x), normalised: K(s), K′(s), and the bands' new powers.

    `shift` is G s, the Gaussian part's share of the mean.
    """

    s: Array
    cumulant: float
    mean: Array
    spectra: Array
    shift: Array


@dataclass(frozen=True, eq=False)
class Distribution:
    """That of x less its mean.

    `band_roots` are those of the skewed bands' powers. `gaussian` is G at the `powers` of
    all bands.
    """

    quadratic: QuadraticForms
    band_roots: Array
    powers: Array
    gaussian: Array
    area: float

    @cached_property
    def untilted(self) -> Tilt:
        """The tilt by s = 0."""
        zero = np.zeros(len(self.gaussian))
        return Tilt(zero, 0.0, zero, _squared(self.band_roots), zero)

    @cached_property
    def covariance(self) -> Array:
        """K″(0)."""
        return self._of_bands + self._gaussian

    def tilt(self, s: Array) -> Tilt | None:
        """The tilt by s, or None if exp(s·x) has no finite mean."""
        if (bands := self._tilt_bands(s / self.area)) is None:
            return None
        shift = self._gaussian.dot(s)
        return Tilt(
            s, self.area * bands[0] + 0.5 * s.dot(shift), bands[1] + shift, bands[2], shift
        )

    def retilt(self, tilt: Tilt) -> Tilt:
        """The `tilt` by the same s, from that of a distribution with another G."""
        shift = self._gaussian.dot(tilt.s)
        change = shift - tilt.shift
        return tilt._replace(
            cumulant=tilt.cumulant + 0.5 * tilt.s.dot(change),
            mean=tilt.mean + change,
            shift=shift,
        )

    def hessian(self, tilt: Tilt) -> Array:
        """K″ at a tilt: the covariance of x under it."""
        if tilt is self.untilted:
            return self.covariance
        return self._band_covariance(tilt.spectra) + self._gaussian

    def tilted(self, tilt: Tilt) -> Self:
        """The tilted distribution, about its own mean."""
        return replace(self, band_roots=_band_roots(tilt.spectra))

    def following(self, tilt: Tilt) -> Self:
        """The same bands, with G at the powers that this tilt gives them."""
        quadratic, powers = self.quadratic, self.powers.copy()
        own, theory = (np.einsum("iib->ib", each.spectra) for each in (tilt, self.untilted))
        gains = own / theory.clip(1e-300)
        scales = np.sqrt(np.hypot(_HIGHEST, 1) / np.hypot(_HIGHEST, gains))
        powers[:, quadratic.skewed] = (tilt.spectra * scales * scales[:, None])[
            quadratic.entries.upper
        ]
        result = replace(
            self, gaussian=quadratic.gaussian.covariance(powers / math.sqrt(self.area))
        )
        vars(result).update(untilted=self.untilted, _of_bands=self._of_bands)
        return result

    def skewness(self, directions: Array) -> Array:
        """That of `directions` @ x.

        A band's third cumulant is 8 tr(SP)³/ν². G adds three times its change with the
        tilt.
        """
        sigma = np.sqrt(np.sum(directions @ self.covariance * directions, axis=1))
        result, spectra, step = [], self.untilted.spectra.transpose(2, 0, 1), 1e-4
        for s in directions / sigma[:, None]:
            weights, tilt = self.quadratic.weights(s).T, self.tilt(step * s)
            assert tilt is not None
            x, change = (
                (weights + weights.mT) @ spectra,
                self.following(tilt).gaussian - self.gaussian,
            )
            cubes = np.einsum("bij,bji->b", x @ x, x) @ self.quadratic.dof**-2
            result.append(cubes / self.area**2 + 3 * s @ change @ s / step)
        return np.array(result)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """So many rows of x. G stays at the theory, so only the bands skew them."""
        result = (
            rng.standard_normal((count, len(self.gaussian))) @ psd_root(self.gaussian).T
        )
        rows = max(1, 2**21 // max(self.band_roots.size, 1))
        for part in np.split(result, range(rows, count, rows)):
            part += self.quadratic.project(self._draw_bands(len(part), rng))
        return result

    @cached_property
    def _of_bands(self) -> Array:
        return self._band_covariance(self.untilted.spectra)

    @cached_property
    def _gaussian(self) -> Array:
        return self.gaussian + _FLOOR * self._of_bands

    def _band_covariance(self, spectra: Array) -> Array:
        if self.quadratic.n_tracers > 1:
            return self.quadratic.band_covariance(spectra / math.sqrt(self.area))
        scaled = self.quadratic.one_tracer_kernels * (spectra[0] * self._sigma_per_power)
        return scaled @ scaled.T / self.area

    def _tilt_bands(self, s: Array) -> tuple[float, Array, Array] | None:
        """With P = L Lᵀ and X = 2 Lᵀ S L / ν, the tilted spectra are L (1 - X)⁻¹ Lᵀ."""
        quadratic, root, spectra = self.quadratic, self.band_roots, self.untilted.spectra
        dof = quadratic.dof
        if quadratic.n_tracers == 1:  # the same, in a fifth of the time
            x = s.dot(self._x_per_s)
            if not x.max(initial=0) < 1:
                return None
            log_terms, shift = np.log1p(-x) + x, spectra * (x / (1 - x))
            mean = quadratic.one_tracer_kernels.dot(shift[0, 0])
        else:
            half = np.einsum("kjb,jlb->klb", quadratic.weights(s) / dof, root)
            half = np.einsum("kib,klb->ilb", root, half)
            if (swept := _sweep(half + half.transpose(1, 0, 2))) is None:
                return None
            log_terms, shift = swept[0], np.einsum("ikb,klb->ilb", root, swept[1])
            shift = np.einsum("ilb,jlb->ijb", shift, root)
            mean = quadratic.project(shift)
        return -0.5 * log_terms.dot(dof), mean, spectra + shift

    def _draw_bands(self, count: int, rng: np.random.Generator) -> Array:
        """The bands' measured spectra less their mean, by Bartlett's decomposition.

        No Wishart distribution has a fractional ν below the number of tracers. There the
        nearest whole ν stands in, scaled to the right covariance.
        """
        size, wanted = self.quadratic.n_tracers, self.area * self.quadratic.dof
        dof = np.where(wanted > size - 1, wanted, np.maximum(wanted.round(), 1))[:, None]
        left = np.maximum(dof - np.arange(size), 0)
        factor = np.tril(rng.standard_normal((count, len(dof), size, size)), -1)
        factor *= left[:, None, :] > 0
        diagonal = np.einsum("...ii->...i", factor)
        diagonal += np.sqrt(2 * rng.gamma(left / 2, size=diagonal.shape))
        root = np.moveaxis(self.band_roots, -1, 0)
        modes = root @ factor
        scatter = modes @ modes.mT / dof[..., None] - root @ root.mT
        return np.moveaxis(scatter * np.sqrt(dof / wanted[:, None])[..., None], 1, -1)

    @cached_property
    def _x_per_s(self) -> Array:
        return self.quadratic.one_tracer_kernels * (
            self.untilted.spectra[0] * self._sigma_per_power**2
        )

    @cached_property
    def _sigma_per_power(self) -> Array:
        return np.sqrt(2 / self.quadratic.dof)


def correlations(matrices: Array) -> tuple[Array, Array]:
    """Each matrix on the last two axes scaled to a unit diagonal, and the scales."""
    sigma = np.sqrt(np.maximum(np.einsum("...ii->...i", matrices), 0))
    safe = np.where(sigma > 0, sigma, np.inf)
    return matrices / safe[..., None] / safe[..., None, :], sigma


def psd_root(matrices: Array) -> Array:
    """L with L Lᵀ = each matrix, which may be singular. Negative eigenvalues count as 0."""
    try:
        return np.asarray(np.linalg.cholesky(matrices), np.float64)
    except np.linalg.LinAlgError:
        scaled, sigma = correlations(matrices)
        values, vectors = np.linalg.eigh(scaled)
        return sigma[..., None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _band_roots(spectra: Array) -> Array:
    if len(spectra) == 1:
        return np.sqrt(np.maximum(spectra, 0))
    return np.ascontiguousarray(psd_root(spectra.transpose(2, 0, 1)).transpose(1, 2, 0))


def _squared(roots: Array) -> Array:
    return np.einsum("ikb,jkb->ijb", roots, roots)


def _sweep(x: Array) -> tuple[Array, Array] | None:
    """log det(1 - X) + tr X and (1 - X)⁻¹ - 1, or None unless 1 - X is positive definite.

    This is Gauss-Jordan elimination, on the matrix less 1. It never adds the 1 to a pivot
    before taking the logarithm, since X is tiny in a band of many modes.
    """
    a, pivots = x.copy(), np.empty(x.shape[1:])
    for k, row in enumerate(a):
        pivots[k] = row[k]
        scaled = row / (1 - pivots[k])
        a += row[:, None] * scaled
        a[k] = a[:, k] = scaled
    if not pivots.max(initial=0) < 1:
        return None
    return np.log1p(-pivots).sum(axis=0) + x.trace(), a
