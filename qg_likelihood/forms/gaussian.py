"""The Gaussian likelihood in ξ, with the covariance at the fiducial or at θ."""

import math

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dgeqrf
from scipy.spatial.distance import cdist

from qg_likelihood._support.arrays import Array
from qg_likelihood.bundle import Bundle
from qg_likelihood.fields import Field
from qg_likelihood.forms.base import Form, PowersForm, Settings, Step, Table
from qg_likelihood.forms.validity import Distance
from qg_likelihood.maths.noisy_covariance import whitened_density

_LOG_2PI = math.log(2 * math.pi)


class GaussianForm(Form):
    """The usual likelihood, as in section 4 of Wilking & Schneider (2013).

        log L = -½ χ² - ½ log det 2πC,    χ² = (ξ_obs - ξ(θ))ᵀ C⁻¹ (ξ_obs - ξ(θ)).

    The covariance C of ξ is held at the fiducial. If it comes from a sample,
    `whitened_density` corrects for its noise.
    """

    title = "Gaussian"

    def __init__(self, bundle: Bundle, field: Field, settings: Settings) -> None:
        super().__init__(bundle, field, settings)
        self.kept, self._whitener = bundle.whitener(field)
        log_det = np.log(self._whitener[:, self.kept].diagonal()).sum()
        scatter = whitened_density(
            len(self.kept), bundle.sample_size - 1, settings.covariance_correction
        )
        self._peak, self._penalty = float(log_det) + scatter.log_peak, scatter.penalty

    @classmethod
    def forecast(cls) -> type[Form]:
        return cls  # the paper puts the fiducial ξ in the place of the data

    def distances(self, xi: Array) -> dict[str, Distance]:
        return {name: Distance(value) for name, value in self._from_fiducial(xi).items()}

    def _table(self, data: Array) -> Table:
        with np.errstate(all="ignore"):  # data that overflow get -inf
            observed = data @ self._whitener.T

        def log_l(theories: Array) -> Array:
            inside = np.asarray(self.field.allows_mean(theories))
            means = np.where(inside[:, None], theories, 0.0) @ self._whitener.T
            chi2 = cdist(observed, means, "sqeuclidean")
            return np.where(inside, self._peak, -np.inf) - self._penalty(chi2)

        return log_l

    def _step(self, data: Array) -> Step:
        def log_l(xi: Array) -> float:
            if not self.field.allows_mean(xi):
                return -math.inf
            z = self._whitener.dot(xi - data)
            return self._peak - self._penalty(float(z.dot(z)))

        return log_l


class GaussianAtThetaForm(PowersForm):
    """The Gaussian whose covariance C(θ) is that of a periodic field at the theory.

        log L = -½ z·z - Σ log |R_ii| - (n/2) log 2π,    Rᵀ z = ξ_obs - ξ(θ).

    C(θ) = Bᵀ B, where each row of B is the scatter that one mode adds to the n lags. R is
    the QR factor of B: the Cholesky factor of C, without squaring the condition number.
    """

    title = "Gaussian, covariance at θ"

    def _table(self, data: Array) -> Table:
        n, modes = len(self.kept), self.modes

        def log_l(theories: Array) -> Array:
            usable = self.field.usable(theories)
            powers = np.where(usable[:, None], theories, 1.0)
            r = np.asarray(np.linalg.qr(modes.covariance_root(powers), mode="r"))
            usable &= np.diagonal(r, 0, 1, 2).all(axis=1)
            r[~usable] = np.eye(n)
            mean, inverse = powers @ modes.xi_per_power, np.linalg.inv(r)
            diagonal = np.diagonal(r, 0, 1, 2).copy()
            whitened = (((xi[:n] - mean)[:, None, :] @ inverse)[:, 0] for xi in data)
            return np.where(usable, [_log_normal(diagonal, z) for z in whitened], -np.inf)

        return log_l

    def _step(self, data: Array) -> Step:
        n, modes = len(self.kept), self.modes

        def log_l(powers: Array) -> float:
            if not self.field.usable(powers):
                return -math.inf
            r = dgeqrf(modes.covariance_root(powers))[0][:n]
            z = dtrsv(r, data[:n] - powers.dot(modes.xi_per_power), trans=1)
            return float(_log_normal(r.diagonal(), z))

        return log_l


def _log_normal(diagonal: Array, z: Array) -> Array:
    """The log-density, from the diagonal of a Cholesky factor and the residuals."""
    with np.errstate(all="ignore"):  # a factor singular to rounding means -inf
        terms = np.log(np.abs(diagonal)) + 0.5 * (z * z + _LOG_2PI)
        return np.fmax(-terms.sum(axis=-1), -np.inf)
