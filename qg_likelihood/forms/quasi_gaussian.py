"""The quasi-Gaussian likelihood, for a measurement and as the paper's forecast."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.bundle import Bundle, FiducialBundle, RangeBundle
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field
from qg_likelihood.forms.base import Distance, Form, Settings
from qg_likelihood.forms.y_density import Y_COVARIANCES, YDensity
from qg_likelihood.maths.partial_correlation import x_of_vector
from qg_likelihood.transform import log_jacobian_of_y, masked_y, xi_to_y, y_to_xi


class QuasiGaussianForm(Form):
    """The density of a measured ξ. This form is ours; the paper has only the forecast.

    With s = ξ0(θ) / ξ0(fid) and u = ξ0_obs / s,

        log L = log p_fid(u) - log s
              + log N(y_obs - y(θ) + y(fid); ȳ(u), C_y(u)) + log |J(ξ_obs)|.

    A change of amplitude enters exactly, and a change of shape as a shift in y.

    But ξ0 itself depends on the shape. With ``scale_by: innovation``, what is rescaled is
    the variance that the earlier lags cannot predict, ξ0 Π (1 - x²), whose scatter does
    not. That multiplies s by a function of y_obs, and leaves the density normalised.
    """

    title = "quasi-Gaussian"
    y_covariances = Y_COVARIANCES

    def __init__(self, bundle: Bundle, field: Field, settings: Settings) -> None:
        super().__init__(bundle, field, settings)
        bundle = at_fiducial(bundle)
        self._n = n = len(self.kept)
        self._density = YDensity.of_bundle(
            bundle, n, settings.y_covariance, settings.covariance_correction
        )
        self._y_fiducial = xi_to_y(bundle.xi_mean[:n])
        self._by_xi0 = (settings.scale_by or bundle.default_scale_by) == "xi0"

    @classmethod
    def for_bundle(cls, bundle: Bundle) -> type[Form]:
        at_fiducial(bundle)
        return cls

    def distances(self, xi: Array) -> dict[str, Distance]:
        return {"shape": Distance(self._from_fiducial(xi)["shape"])}

    @classmethod
    def forecast(cls) -> type[Form]:
        return QuasiGaussianForecast

    def _data_terms(self, data: Array) -> tuple[float, Array, float]:
        """log ξ0_obs, y_obs + y_fid, and the part of log L that is free of θ."""
        y = xi_to_y(data[: self._n])
        constant = log_jacobian_of_y(y, data[0]) + math.log(self.bundle.xi_mean[0])
        return math.log(data[0]), y + self._y_fiducial, float(constant)

    def _log_rescaling(self, shifted: Array) -> Callable[[Array], Any]:
        """What ``scale_by`` adds to log s, given y_obs + y_fid, as a function of y(θ)."""
        if self._by_xi0:
            return lambda y: 0.0

        def log_cosh_pair(y: Array) -> Any:  # 1 - x² = 1 / cosh² y
            return np.log(np.cosh(y) * np.cosh(shifted - y)).sum(axis=-1)

        reference = log_cosh_pair(self._y_fiducial)
        return lambda y: 2 * (reference - log_cosh_pair(y))

    def given_data(self, data: Array) -> Callable[[Array], float]:
        log_xi0_obs, shifted, constant = self._data_terms(data)
        density, n_y = self._density.around(shifted), self._n - 1
        log_rescaling = self._log_rescaling(shifted)

        def loglike(xi: Array) -> float:
            x = x_of_vector(xi)
            if x is None:
                return -math.inf
            y = np.arctanh(x[:n_y])
            log_scale = math.log(xi[0]) + log_rescaling(y)
            return density(log_xi0_obs - log_scale, y) + constant - log_scale

        return loglike

    def given_theories(self, theories: Array) -> Callable[[Array], Array]:
        log_xi0, y, inside = _transform(theories, self._n)

        def loglike(data: Array) -> Array:
            log_xi0_obs, shifted, constant = self._data_terms(data)
            log_scale = log_xi0 + self._log_rescaling(shifted)(y)
            values = self._density(log_xi0_obs - log_scale, shifted - y)
            return np.where(inside, values + constant - log_scale, -np.inf)

        return loglike

    def draw(self, xi: Array, count: int, rng: np.random.Generator) -> Array:
        """Measurements that follow this density for the theory `xi`, at its `kept` lags."""
        t, y_drawn = self._density.draw(count, rng)
        y = xi_to_y(xi[: self._n])
        shifted = y_drawn + y
        xi0 = xi[0] * np.exp(t + self._log_rescaling(shifted)(y))
        return y_to_xi(shifted - self._y_fiducial, xi0)


class QuasiGaussianForecast(Form):
    """Section 4 of the paper: the fiducial density, evaluated at the theory's ξ.

    The "data" are the fiducial ξ, and serve only to fix the Jacobian. As in the paper,
    all the lags count.
    """

    def __init__(self, bundle: Bundle, field: Field, settings: Settings) -> None:
        super().__init__(bundle, field, settings)
        self.kept = field.positions
        self._density = YDensity.of_bundle(
            at_fiducial(bundle),
            field.size,
            settings.y_covariance,
            settings.covariance_correction,
        )

    def given_data(self, data: Array) -> Callable[[Array], float]:
        log_jacobian = float(log_jacobian_of_y(xi_to_y(data), data[0]))
        log_xi0_fiducial = math.log(data[0])
        density = self._density.around(np.zeros(len(data) - 1))

        def loglike(xi: Array) -> float:
            x = x_of_vector(xi)
            if x is None:
                return -math.inf
            t = math.log(xi[0]) - log_xi0_fiducial
            return density(t, -np.arctanh(x)) + log_jacobian

        return loglike

    def given_theories(self, theories: Array) -> Callable[[Array], Array]:
        log_xi0, y, inside = _transform(theories, len(self.kept))

        def loglike(data: Array) -> Array:
            values = self._density(log_xi0 - math.log(data[0]), y)
            values += log_jacobian_of_y(xi_to_y(data), data[0])
            return np.where(inside, values, -np.inf)

        return loglike


def at_fiducial(bundle: Bundle) -> FiducialBundle:
    """What a bundle knows of y at its fiducial."""
    if isinstance(bundle, RangeBundle):
        return bundle.at_fiducial
    if not isinstance(bundle, FiducialBundle):
        raise InputError("its transform to y needs even lags that start at zero.")
    return bundle


def _transform(xi: Array, n_lags: int) -> tuple[Array, Array, np.ndarray]:
    """log ξ0, y_1 .. y_(n_lags-1), and which rows are inside their bounds."""
    y, inside = masked_y(xi)
    log_xi0 = np.log(np.where(inside, xi[:, 0], 1.0))
    return log_xi0, y[:, : n_lags - 1], inside
