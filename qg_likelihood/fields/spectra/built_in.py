"""The spectra that are given by a formula."""

from collections.abc import Callable

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.fields.base import SpectralField
from qg_likelihood.fields.spectra.base import Spectrum


class GaussianSpectrum(Spectrum):
    """P(k) = A 100 / (L k0) exp(-(k / k0)²), from section 4 of the paper."""

    required = ("A", "k0")

    def on(self, field: SpectralField) -> Callable[..., Array]:
        minus_k2, norm = -(field.wavenumbers**2), 100 / field.extent
        return lambda A, k0: np.exp(minus_k2 / k0**2) * (A * norm / k0)


class PowerLawSpectrum(Spectrum):
    """P(k) = A k^n."""

    required = ("A", "n")

    def on(self, field: SpectralField) -> Callable[..., Array]:
        k = field.wavenumbers
        return lambda A, n: A * k**n


class ExponentialSpectrum(Spectrum):
    """P(k) = 2 A r0 / (1 + k² r0²), the transform in a line of ξ(r) = A exp(-r / r0)."""

    required = ("A", "r0")

    def on(self, field: SpectralField) -> Callable[..., Array]:
        k2 = field.wavenumbers**2
        return lambda A, r0: 2 * A * r0 / (1 + k2 * r0**2)


class LyaSpectrum(Spectrum):
    """The Lyα forest's flux power (Palanque-Delabrouille et al. 2013, A&A 559, A85).

        k P / π = A_F (k / k_p)^(3 + n_z + α_F ln(k / k_p)) ((1 + z) / 4)^B_F,
        n_z = n_F + β_F ln((1 + z) / 4),

    with k in s/km. As in the package cup1d, P is held flat below its maximum in k.
    """

    required = ()
    optional = ("A_F", "n_F", "alpha_F", "B_F", "beta_F", "z")
    _K_PIVOT = 0.009

    def on(self, field: SpectralField) -> Callable[..., Array]:
        log_k = np.log(field.wavenumbers / self._K_PIVOT)
        own_log_z = None if field.redshifts is None else np.log((1 + field.redshifts) / 4)

        def power(
            A_F: float = 0.064,
            n_F: float = -2.55,
            alpha_F: float = -0.1,
            B_F: float = 3.55,
            beta_F: float = -0.28,
            z: float = 3.0,
        ) -> Array:
            log_z = np.log((1 + z) / 4) if own_log_z is None else own_log_z
            slope = 2 + n_F + beta_F * log_z
            u = np.maximum(log_k, slope / (-2 * alpha_F)) if alpha_F < 0 else log_k
            shape = np.exp((slope + alpha_F * u) * u + B_F * log_z)
            return shape * (A_F * np.pi / self._K_PIVOT)

        return power
