"""The Gaussian likelihood in ξ, with the covariance at the fiducial or at θ."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dgeqrf

from qg_likelihood.arrays import Array
from qg_likelihood.bundle import Bundle
from qg_likelihood.forms.base import Form, Settings, usable_powers
from qg_likelihood.noisy_covariance import kernel
from qg_likelihood.partial_correlation import toeplitz_factor
from qg_likelihood.transform import masked_y
from qg_likelihood.whitening import whitener

_LOG_2PI = math.log(2 * math.pi)


class Gaussian(Form):
    """N(ξ_obs; ξ(θ), C_ξ), with C_ξ held at the fiducial (section 4 of the paper)."""

    title = "Gaussian"
    fixed_at_fiducial = ("shape", "amplitude")

    def __init__(self, bundle: Bundle, n_lags: int, settings: Settings) -> None:
        super().__init__(bundle, n_lags, settings)
        root = bundle.xi_cov_root[:, :n_lags] * (np.arange(n_lags) < len(self.lags))
        self.lags, self._whitener = whitener(root)
        log_det = np.log(self._whitener[:, self.lags].diagonal()).sum()
        scatter = kernel(
            len(self.lags), bundle.sample_size - 1, settings.covariance_correction
        )
        self._peak, self._fall = float(log_det) + scatter.log_peak, scatter.fall
        # This form needs no y, so it can accept a steep ξ that only rounding has moved
        # across a bound. A slightly larger ξ0 moves it back.
        self._slack = np.append(1 + 1e-12, np.ones(n_lags - 1))

    @classmethod
    def forecast(cls) -> type[Form]:
        return cls  # the paper puts the fiducial ξ in the place of the data

    def given_data(self, data: Array) -> Callable[[Array], float]:
        def loglike(xi: Array) -> float:
            if toeplitz_factor(xi) is None and toeplitz_factor(xi * self._slack) is None:
                return -math.inf
            z = self._whitener.dot(xi - data)
            return self._peak - self._fall(float(z.dot(z)))

        return loglike

    def given_theories(self, theories: Array) -> Callable[[Array], Array]:
        inside = masked_y(theories * self._slack)[1]
        whitened = np.where(inside[:, None], theories, 0.0) @ self._whitener.T
        peak = np.where(inside, self._peak, -np.inf)

        def loglike(data: Array) -> Array:
            z = whitened - self._whitener @ data
            return peak - self._fall(np.einsum("ij,ij->i", z, z))

        return loglike


class GaussianAtTheta(Form):
    """N(ξ_obs; ξ(θ), C_ξ(θ)), with the covariance of a periodic field at θ.

    C_ξ = Bᵀ B, where row n of B is the scatter that mode n adds to ξ. The QR factor of B
    is the Cholesky factor of C_ξ, found without squaring the condition number.
    """

    title = "Gaussian, covariance at θ"
    needs = "mode_powers"

    def __init__(self, bundle: Bundle, n_lags: int, settings: Settings) -> None:
        super().__init__(bundle, n_lags, settings)
        modes = self.modes
        self._xi_per_power, self._root = modes.xi_per_power, modes.covariance_root

    def given_data(self, data: Array) -> Callable[[Array], float]:
        n = len(self.lags)

        def loglike(powers: Array) -> float:
            if not usable_powers(powers, n):
                return -math.inf
            r = dgeqrf(self._root(powers))[0][:n]
            z = dtrsv(r, data[:n] - powers.dot(self._xi_per_power), trans=1)
            return float(_log_normal(r.diagonal(), z))

        return loglike

    def given_theories(self, theories: Array) -> Callable[[Array], Array]:
        n = len(self.lags)
        usable = usable_powers(theories, n)
        powers = np.where(usable[:, None], theories, 1.0)
        r = np.asarray(np.linalg.qr(self._root(powers), mode="r"))
        usable &= np.diagonal(r, 0, 1, 2).all(axis=1)
        r[~usable] = np.eye(n)
        mean, inverse = powers @ self._xi_per_power, np.linalg.inv(r)
        diagonal = np.diagonal(r, 0, 1, 2).copy()

        def loglike(data: Array) -> Array:
            z = ((data[:n] - mean)[:, None, :] @ inverse)[:, 0]
            return np.where(usable, _log_normal(diagonal, z), -np.inf)

        return loglike


def _log_normal(diagonal: Array, z: Array) -> Array:
    """The log-density, from the diagonal of a Cholesky factor and the residuals."""
    with np.errstate(all="ignore"):  # a factor singular to rounding means -inf
        terms = np.log(np.abs(diagonal)) + 0.5 * (z * z + _LOG_2PI)
        return np.fmax(-terms.sum(axis=-1), -np.inf)
