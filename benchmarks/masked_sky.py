"""Gaussian skies under a mask, made and measured with ducc0 and SciPy alone."""

import math
from collections.abc import Sequence

import ducc0
import numpy as np
from scipy.special import eval_jacobi

ELL_MAX = 200  # of the noise, and so of the maps
_ANALYSED = ELL_MAX + 60  # a mask spreads them
_WIGNER = {"xi_plus": (2, 2), "xi_minus": (2, -2), "gamma_t": (2, 0), "w": (0, 0)}


def wigner_d(m: int, n: int, theta: np.ndarray) -> np.ndarray:
    """d^ℓ_mn from Jacobi's polynomials, with a last axis for ℓ."""
    ell, half = np.arange(_ANALYSED + 1), theta[..., None] / 2
    k = np.maximum(ell - m, 0)
    norm = np.sqrt((k + 3) * (k + 4) / ((k + 1) * (k + 2))) if (m, n) == (2, 0) else 1
    powers = np.sin(half) ** (m - n) * np.cos(half) ** (m + n)
    return (ell >= m) * norm * powers * eval_jacobi(k, m - n, m + n, np.cos(2 * half))


class MaskedSky:
    """A disc with a smooth edge, and perhaps holes, around the pole.

    ξ is the transform of the masked maps' spectra, over that of the mask's. This is the
    usual sum over pairs of weighted pixels, and it is unbiased.
    """

    def __init__(self, field, area: float, holes: int = 0) -> None:
        self.field, self.spins = field, [tracer.spin for tracer in field.tracers]
        radius = math.acos(1 - area * math.radians(1) ** 2 / (2 * math.pi))
        x, weights = np.polynomial.legendre.leggauss(_ANALYSED + 1)
        theta, edge = np.arccos(x), math.radians(2.0)
        inside = theta < radius + edge
        theta, weights = theta[inside], weights[inside]
        m_max = min(_ANALYSED, int(_ANALYSED * math.sin(radius + edge)) + 20)
        n_phi = ducc0.fft.good_size(2 * m_max + 1)
        self._grid = {
            "theta": theta,
            "nphi": np.full(len(theta), n_phi, np.uint64),
            "phi0": np.zeros(len(theta)),
            "ringstart": np.arange(len(theta), dtype=np.uint64) * np.uint64(n_phi),
            "lmax": _ANALYSED,
            "mmax": m_max,
        }
        self._m = np.concatenate([np.full(_ANALYSED + 1 - m, m) for m in range(m_max + 1)])
        self._ell = np.concatenate([np.arange(m, _ANALYSED + 1) for m in range(m_max + 1)])

        t, phi = theta[:, None], np.arange(n_phi) * 2 * math.pi / n_phi
        mask = _step((radius - t) / edge) * np.ones(n_phi)
        for u, v in np.random.default_rng(0).random((holes, 2)):
            at = radius * math.sqrt(u)
            cosine = np.cos(t) * np.cos(at) + np.sin(t) * np.sin(at) * np.cos(
                phi - 6.28 * v
            )
            mask *= _step((np.arccos(cosine.clip(-1, 1)) - edge) / edge)
        self._weights = (mask * weights[:, None] * 2 * math.pi / n_phi).ravel()
        #: In square degrees, without the holes.
        self.area = self._weights.sum() / math.radians(1) ** 2
        self._transforms = self._estimator()

    def _estimator(self) -> np.ndarray:
        """For each bin, the weights of the sums over m of the masked maps' products."""
        alm = self._analyse(np.ones((1, len(self._weights))), 0)[0]
        x, weights = np.polynomial.legendre.leggauss(24)
        low, high = np.cos(self.field.bin_edges.T * self.field.radians)[..., None]
        theta = np.arccos(low + (high - low) * (1 + x) / 2)
        pairs = wigner_d(0, 0, theta) @ self._sum_over_m(alm, alm)
        rows = zip(self.field.statistics, theta, pairs, strict=True)
        return np.array([weights / 2 / p @ wigner_d(*_WIGNER[s], t) for s, t, p in rows])

    def measure(self, spectra: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """ξ of one sky with these C[ℓ, tracer, tracer] up to `ELL_MAX`, and white noise."""
        noise = np.diag([tracer.noise_power for tracer in self.field.tracers])
        e_modes, b_modes = (
            self._draw(c, rng) for c in (spectra + noise, 0 * spectra + noise)
        )
        masked = []
        for spin, e, b in zip(self.spins, e_modes, b_modes, strict=True):
            alm = np.array([e, b] if spin else [e]) * (self._ell >= spin)
            masked.append(
                self._analyse(ducc0.sht.synthesis(alm=alm, spin=spin, **self._grid), spin)
            )
        xi = np.empty(self.field.size)
        for (statistic, a, b), rows in self.field.bins.blocks().items():
            first, second = masked[a - 1], masked[b - 1]
            total = self._sum_over_m(first[0], second[0])
            if statistic.startswith("xi"):
                sign = 1 if statistic == "xi_plus" else -1
                total += sign * self._sum_over_m(first[1], second[1])
            xi[rows] = self._transforms[rows] @ total
        return xi

    def noise_mean(self) -> np.ndarray:
        """What the noise adds to ξ because it ends at `ELL_MAX`."""
        x, weights = np.polynomial.legendre.leggauss(24)
        low, high = np.cos(self.field.bin_edges.T * self.field.radians)[..., None]
        modes = (2 * np.arange(ELL_MAX + 1) + 1) / (4 * math.pi)
        mean = np.zeros(self.field.size)
        for row, theta in enumerate(np.arccos(low + (high - low) * (1 + x) / 2)):
            statistic, (a, b) = self.field.statistics[row], self.field.pairs[row]
            count = {"w": 1, "xi_plus": 2}.get(statistic, 0) * (a == b)
            d = weights / 2 @ wigner_d(*_WIGNER[statistic], theta)[:, : ELL_MAX + 1]
            mean[row] = count * self.field.tracers[a - 1].noise_power * (d @ modes)
        return mean

    def _draw(self, spectra: np.ndarray, rng: np.random.Generator) -> Sequence[np.ndarray]:
        roots = np.zeros((_ANALYSED + 1, *spectra.shape[1:]))
        roots[: ELL_MAX + 1] = np.linalg.cholesky(spectra)
        real, imaginary = rng.standard_normal((2, len(self.spins), len(self._m)))
        unit = np.where(self._m == 0, real, (real + 1j * imaginary) / math.sqrt(2))
        return np.einsum("kab,bk->ak", roots[self._ell], unit)

    def _analyse(self, maps: np.ndarray, spin: int) -> np.ndarray:
        return ducc0.sht.adjoint_synthesis(
            map=maps * self._weights, spin=spin, **self._grid
        )

    def _sum_over_m(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.bincount(self._ell, (first * second.conj()).real * (1 + (self._m > 0)))


def _step(x: np.ndarray) -> np.ndarray:
    """From 0 at x = -1 to 1 at x = 1."""
    return (1 + np.sin(np.pi / 2 * x.clip(-1, 1))) / 2
