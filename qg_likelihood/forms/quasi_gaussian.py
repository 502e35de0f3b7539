"""The quasi-Gaussian likelihood: at one fiducial, over a range, and as a forecast.

Wilking & Schneider (2013), "the paper", map ξ to its zero lag ξ0 and to y = atanh x, where
x_n is the place of ξ_n / ξ0 between its bounds (equation 16). Unlike ξ, y is close to
Gaussian. With J = ∂y/∂ξ, the density is then (equation 22)

    p(ξ) = p(ξ0) N(y; ȳ(ξ0), C_y(ξ0)) |J(ξ)|.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood.bundle import Bundle, FiducialBundle, RangeBundle
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields import Field
from qg_likelihood.forms.base import BATCH_VALUES, Form, Settings, Step, Table
from qg_likelihood.forms.validity import MAX_DISTANCE, Distance
from qg_likelihood.forms.y_density import YDensity
from qg_likelihood.maths.partial_correlation import x_of_vector, z_of_vector
from qg_likelihood.maths.range_density import LocalHull, RangeDensity
from qg_likelihood.maths.range_fit import Suite, fit
from qg_likelihood.transform import (
    first_of_z,
    log_jacobian,
    log_jacobian_of_y,
    masked_y,
    masked_z,
    xi_to_y,
    y_to_xi,
    z_to_xi,
)

#: The draws that carry a range over to fewer lags: as many as ``calibrate --over`` makes.
_DRAWS = 20_000
#: A fit is trusted beyond its range by at most this share of the range's own diameter.
_MARGIN = 1 / 20
#: Outside the range the scatter stops growing, which cuts the tail of a posterior. So
#: even a small share out there may be what is left of a large one.
_SHARE_OUTSIDE = 0.02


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
    def require(cls, bundle: Bundle) -> None:
        at_fiducial(bundle)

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
        """What ``scale_by`` adds to log s, given y_obs + y_fid, as a function of y(θ).

        For ``innovation``, with h(y) = Π (1 - x²) and y′ = y_obs - y(θ) + y(fid), it is

            log [h(y(θ)) h(y′) / (h(y(fid)) h(y_obs))].
        """
        if self._by_xi0:
            return lambda y: 0.0

        def log_cosh_pair(y: Array) -> Any:  # 1 - x² = 1 / cosh² y
            return np.log(np.cosh(y) * np.cosh(shifted - y)).sum(axis=-1)

        reference = log_cosh_pair(self._y_fiducial)
        return lambda y: 2 * (reference - log_cosh_pair(y))

    def _table(self, data: Array) -> Table:
        terms = [self._data_terms(xi) for xi in data]

        def log_l(theories: Array) -> Array:
            log_xi0, y, inside = _transform(theories, self._n)
            values = np.empty((len(data), len(theories)))
            for row, (log_xi0_obs, shifted, constant) in zip(values, terms, strict=True):
                log_scale = log_xi0 + self._log_rescaling(shifted)(y)
                density = self._density(log_xi0_obs - log_scale, shifted - y)
                row[:] = density + constant - log_scale
            return np.where(inside, values, -np.inf)

        return log_l

    def _step(self, data: Array) -> Step:
        log_xi0_obs, shifted, constant = self._data_terms(data)
        density, n_y = self._density.around(shifted), self._n - 1
        log_rescaling = self._log_rescaling(shifted)

        def log_l(xi: Array) -> float:
            x = x_of_vector(xi)
            if x is None:
                return -math.inf
            y = np.arctanh(x[:n_y])
            log_scale = math.log(xi[0]) + log_rescaling(y)
            return density(log_xi0_obs - log_scale, y) + constant - log_scale

        return log_l

    def draw(self, xi: Array, count: int, rng: np.random.Generator) -> Array:
        """Measurements that follow this density for the theory `xi`, at its `kept` lags."""
        t, y_drawn = self._density.draw(count, rng)
        y = xi_to_y(xi[: self._n])
        shifted = y_drawn + y
        xi0 = xi[0] * np.exp(t + self._log_rescaling(shifted)(y))
        return y_to_xi(shifted - self._y_fiducial, xi0)


class QuasiGaussianForecast(Form):
    """Section 4 of the paper: the fiducial density, evaluated at the theory's ξ.

        log L = log p_fid(ξ0(θ)) + log N(y(θ); ȳ(ξ0(θ)), C_y) + log |J(ξ_fid)|.

    The "data" are the fiducial ξ, and serve only to fix the Jacobian. As in the paper,
    all the lags count.
    """

    title = QuasiGaussianForm.title

    def __init__(self, bundle: Bundle, field: Field, settings: Settings) -> None:
        super().__init__(bundle, field, settings)
        self.kept = field.positions
        self._density = YDensity.of_bundle(
            at_fiducial(bundle),
            field.size,
            settings.y_covariance,
            settings.covariance_correction,
        )

    def _table(self, data: Array) -> Table:
        def log_l(theories: Array) -> Array:
            log_xi0, y, inside = _transform(theories, len(self.kept))
            values = [self._density(log_xi0 - math.log(xi[0]), y) for xi in data]
            return np.where(inside, values, -np.inf)

        return log_l

    def _step(self, data: Array) -> Step:
        log_xi0_fiducial = math.log(data[0])
        density = self._density.around(np.zeros(len(data) - 1))

        def log_l(xi: Array) -> float:
            x = x_of_vector(xi)
            if x is None:
                return -math.inf
            return density(math.log(xi[0]) - log_xi0_fiducial, -np.arctanh(x))

        return log_l

    def _constant(self, data: Array) -> float:
        return float(log_jacobian_of_y(xi_to_y(data), data[0]))


class RangeForm(Form):
    """The quasi-Gaussian of a bundle over a range, whose scatter follows the theory.

        log L = log p(z_obs | z(θ)) + log |∂z/∂ξ|,    z = (y, log ξ0 Π (1 - x²)).

    The last entry of z is the log of the innovation variance. p is the bundle's
    `RangeDensity`, which was fitted to simulations at many theories.
    """

    title = QuasiGaussianForm.title

    def __init__(self, bundle: RangeBundle, field: Field, settings: Settings) -> None:
        super().__init__(bundle, field, settings)
        if settings.scale_by or settings.y_covariance != "conditional":
            logger.warning(
                "scale_by and y_covariance do nothing for a bundle with a range."
            )
        self._n = n = field.n_free
        self._hull = LocalHull(first_of_z(bundle.range_theories, n))
        self._density = (
            bundle.density if n == bundle.field.n_free else _at_fewer_lags(bundle, n)
        )

    @classmethod
    def forecast(cls) -> type[Form]:
        return QuasiGaussianForecast

    def distances(self, xi: Array) -> dict[str, Distance]:
        z = z_of_vector(xi[: self._n])
        value = math.inf if z is None else self._hull.distance(z)
        limit = min(MAX_DISTANCE, _MARGIN * self._hull.diameter)
        return {"range": Distance(value, limit, _SHARE_OUTSIDE)}

    def _table(self, data: Array) -> Table:
        observed = masked_z(data[:, : self._n])[0]

        def log_l(theories: Array) -> Array:
            z, inside = masked_z(theories[:, : self._n])
            if len(observed) == 1:  # which does not repay a matrix for each theory
                values = self._density.residuals(z, observed)[1][None]
            else:
                values = self._density.given_theories(z)(observed)
            return np.where(inside, values, -np.inf)

        return log_l

    def _step(self, data: Array) -> Step:
        n = self._n
        density = self._density.given_data(masked_z(data[:n])[0])

        def log_l(xi: Array) -> float:
            z = z_of_vector(xi[:n])
            return -math.inf if z is None else density(z)

        return log_l

    def _constant(self, data: Array) -> float:
        """log |∂z/∂ξ|."""
        return float(log_jacobian(data[: self._n])) - math.log(data[0])

    def batch_size(self) -> int:
        return max(1, BATCH_VALUES // (self._n * max(self._n, 16)))

    def draw(self, xi: Array, count: int, rng: np.random.Generator) -> Array:
        theory, r = masked_z(xi[None, : self._n])[0], rng.standard_normal((count, self._n))
        return z_to_xi(self._density.from_normal(theory, np.zeros(count, np.intp), r))


def _at_fewer_lags(bundle: RangeBundle, n_lags: int) -> RangeDensity:
    """The density at fewer lags, fitted to draws from the bundle's.

    The innovation variance depends on all the lags, so this is not a leading block.
    """
    theories = bundle.range_theories
    which = np.arange(_DRAWS) % len(theories)
    # NumPy promises these raw bits in every version, and so a chain can resume.
    bits = np.random.PCG64(0).random_raw((_DRAWS, theories.shape[1]))
    r = ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
    z = bundle.density.from_normal(theories, which, r)
    suite = Suite(first_of_z(theories, n_lags), which, first_of_z(z, n_lags))
    return fit(suite, bundle.flexibility)[0]


def at_fiducial(bundle: Bundle) -> FiducialBundle:
    """What a bundle knows of y at its fiducial."""
    if isinstance(bundle, RangeBundle):
        return bundle.at_fiducial
    if not isinstance(bundle, FiducialBundle):
        raise InputError("its transform to y needs even lags that start at zero.")
    return bundle


def _transform(xi: Array, n_lags: int) -> tuple[Array, Array, Flags]:
    """log ξ0, y_1 .. y_(n_lags-1), and which rows are inside their bounds."""
    y, inside = masked_y(xi)
    log_xi0 = np.log(np.where(inside, xi[:, 0], 1.0))
    return log_xi0, y[:, : n_lags - 1], inside
