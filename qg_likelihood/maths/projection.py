"""Angular spectra of fields along the line of sight, beyond Limber's approximation.

A tracer is a sum of terms, each with a kernel W(χ) and an amplitude S(k, χ) such as √P:

    Δ_ℓ(k) = Σ ∫ dχ W(χ) S(k, χ) j_ℓ(kχ),      C_ℓ = (2/π) ∫ dk k² Δ_ℓ Δ′_ℓ.

With ν = ℓ + ½, put k = ν/χ on a grid that is even in ln χ. Then C_ℓ = ∫ d ln χ u u′, and
Limber's approximation is u = W S / √χ. The exact u is a convolution of that in ln χ, once
S is split into a function of k and the rest; it is done by FFT, as in FFTLog (Hamilton
2000). The rest is taken at Limber's k, where j_ℓ has its weight. So high multipoles go
over into Limber's nonlinear result, and the spectra are a positive matrix at every ℓ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.special import loggamma

from qg_likelihood._support.arrays import Array

#: In ln χ, the cells reach this far inward: to half a Mpc, or k = 5/Mpc at ℓ = 2.
DEPTH = 9.2
#: And this far outward, for the longest waves. Beyond lies 0.3% of a scale-free dipole.
_MARGIN = 2.5
#: The multipoles at which it may start. A lensing kernel alone would need 30. The last
#: serves a flat shell down to a thickness of 2% of its distance, to 1%.
FIRST_SWITCH, _LAST_SWITCH = 100, 6000
#: The steps in ln ℓ. Baryon wiggles have a period of 0.15 or more, and end at k = 0.5/Mpc.
_FINE_STEP, _STEP, _COARSE_STEP, _LAST_WIGGLE = 0.05, 0.12, 0.25, 3000


def limber_switch(kernel: Array, step: float, tolerance: float) -> float:
    """The multipole above which Limber's approximation holds, for u sampled in ln χ.

    It leaves out the wavenumber along the line of sight, η/χ, where η is conjugate to
    ln χ. For P ∝ k⁻², the relative error is the mean of η² / (η² + ν²) over u's power.
    """
    power = abs(fft.rfft(kernel)) ** 2
    power[1:] *= 2
    eta = 2 * np.pi * fft.rfftfreq(len(kernel), step)
    for nu in np.geomspace(FIRST_SWITCH, _LAST_SWITCH, 60):
        if np.average(eta**2 / (eta**2 + nu**2), weights=power) < tolerance:
            break
    return float(nu)


class Term(NamedTuple):
    """All of a term but its kernel W, by multipole and cell.

    Limber's u is W × `limber`. The exact u is W × `inner`, convolved with the function
    whose transform is `bessel`, times `outer`.
    """

    limber: Array
    inner: Array
    bessel: np.ndarray
    outer: Array


class Projection:
    """The multipoles and cells that give spectra at `wanted` for kernels of this `switch`.

    Attributes
    ----------
    ell
        The multipoles that are computed. The first `n_exact` go up to `exact_to`.
    log_chi
        The cells' centres, from the farthest distance. The first `n_inside` lie within it.
    """

    def __init__(self, wanted: Array, switch: float, exact_to: float) -> None:
        # Averaging over a cell of 3/ν costs what Limber's approximation does at ν, both
        # for a smooth kernel and for one with edges.
        size = fft.next_fast_len(math.ceil((DEPTH + _MARGIN) * switch / 3), real=True)
        self.step = (DEPTH + _MARGIN) / size
        self.n_inside = round(DEPTH / self.step)
        self.log_chi = (np.arange(size) + 0.5 - self.n_inside) * self.step
        # A broad kernel smooths the wiggles. A Gaussian one has the width 13 / switch.
        fine = min(max(40 / switch, _FINE_STEP), _STEP)
        ell = [max(wanted.min(), 1.0)]
        while ell[-1] < wanted.max() or len(ell) < 4:
            step = fine if ell[-1] < _LAST_WIGGLE else _COARSE_STEP
            ell.append(max(round(ell[-1] * math.exp(step)), ell[-1] + 1))
        self.ell = np.array(ell)
        self.n_exact = int((self.ell <= exact_to).sum())
        # ℓ C_ℓ varies least, and a cross spectrum may change its sign.
        spline = CubicSpline(np.log(self.ell), np.diag(self.ell))
        self._to_wanted = spline(np.log(wanted)).T / wanted
        self._transforms: dict[tuple[str, float], np.ndarray] = {}

    def term(
        self, limber: Array, outer: Array, bessel: str = "plain", tilt: float = 0.0
    ) -> Term:
        """The term with S / √χ = `limber`, whose exact rows go with k as `outer` does.

        `bessel` is ``plain`` for j_ℓ(x), ``lensing`` for ν² j_ℓ(x) / x², or ``velocity``
        for -j_ℓ″(x). If `outer` diverges at low k, `tilt` is its slope: the grid is
        periodic, and would otherwise magnify what wraps around.
        """
        if (bessel, tilt) not in self._transforms:
            self._transforms[bessel, tilt] = self._transform(bessel, 1.5 + tilt)
        if tilt:
            outer = outer * np.exp(tilt * self.log_chi)
        inner = limber[: self.n_exact] / outer[:, : self.n_inside]
        if bessel == "velocity":
            limber = np.zeros_like(limber)
        return Term(limber, inner, self._transforms[bessel, tilt], outer)

    def _transform(self, bessel: str, bias: float) -> np.ndarray:
        """√(2/π) ν^(3/2 - s) ∫ dx x^(s-1) j_ℓ(x), at s = bias + iη. It tends to 1."""
        ell = self.ell[: self.n_exact, None]
        s = bias + 2j * np.pi * fft.rfftfreq(len(self.log_chi), self.step)
        gammas = loggamma((ell + s) / 2) - loggamma((3 + ell - s) / 2)
        plain = np.exp(gammas + (s - 1.5) * np.log(2 / (ell + 0.5)))
        if bessel == "plain":
            return plain
        factor = (ell + 0.5) ** 2 if bessel == "lensing" else (1 - s) * (s - 2)
        return plain * factor / ((ell + s - 2) * (3 + ell - s))

    def spectra(self, tracers: Sequence[Sequence[tuple[Array, Term]]]) -> Array:
        """C_ℓ by tracer, tracer and wanted multipole, from each one's kernels and terms."""
        count, size = self.n_exact, len(self.log_chi)
        exact = np.zeros((count, len(tracers), size))
        limber = np.zeros((len(self.ell) - count, len(tracers), self.n_inside))
        for i, terms in enumerate(tracers):
            for kernel, term in terms:
                limber[:, i] += kernel * term.limber[count:]
                modes = np.fft.rfft(kernel * term.inner, size) * term.bessel
                exact[:, i] += term.outer * np.fft.irfft(modes, size)
        products = np.concatenate([u @ u.mT for u in (exact, limber)]) * self.step
        return np.tensordot(products, self._to_wanted, (0, 0))
